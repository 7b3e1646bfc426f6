"""Posteriors and priors of users' own models, against closed forms and quadrature."""

import signal
import threading

import matplotlib
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import by_site, flags_allowed, modelled
from scipy import special, stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.sample import importance, nuts
from mpbayes.stepwise.sample.separate import reordering, sampler

DRAWS = ("chain", "draw")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def planned(y, *steps, **others):
    arrays = {k: (("site", f"{k}_time"), v) for k, v in others.items()}
    return mp.Plan(steps), xr.Dataset({"y": (("site", "time"), y), **arrays})


def step(body, name, **options):
    return mp.Step(modelled(body), name=name, **options)


def counts(y):
    pm.Poisson("obs", pm.Gamma("rate", 1, 1), observed=y)


def distances(draws, law):
    """Kolmogorov's, by site."""
    ranks = np.sort(law.cdf(draws.values.reshape(-1, draws.shape[-1])), axis=0)
    return np.abs(ranks - np.linspace(0, 1, len(ranks))[:, None]).max(axis=0)


def test_rare_counts_at_many_sites_with_any_number_of_workers(rng):
    y = rng.poisson(0.1, (310, 10))
    with flags_allowed():
        fit = by_site(counts, "rate", y=y)
    tree = fit.sample(seed=1, workers=1)
    assert distances(tree.posterior["rate"], stats.gamma(1 + y.sum(1), scale=1 / 11)).max() < 0.08
    checks = tree["diagnostics"]["rate"]
    assert checks.sel(diagnostic="pareto_k").max() <= 0.7
    assert checks.sel(diagnostic="ess_bulk").min() > 400
    assert "importance" in tree.posterior.attrs["sampler"]
    np.testing.assert_array_equal(
        tree.posterior["rate"], fit.sample(seed=1, workers=2).posterior["rate"]
    )


def test_ranks_of_the_truth_are_uniform_for_a_small_sample(rng):
    def gumbel(y):
        pm.Gumbel("obs", pm.Normal("mu", 0, 2), pm.Gamma("beta", 4, 4), observed=y)

    truth = {"mu": rng.normal(0, 2, 300), "beta": rng.gamma(4, 1 / 4, 300)}
    y = rng.gumbel(truth["mu"], truth["beta"], (8, 300)).T
    posterior = by_site(gumbel, list(truth), y=y).sample(200, seed=1, propagate=False).posterior
    for name, values in truth.items():
        assert stats.kstest((posterior[name] < values).mean(DRAWS), "uniform").pvalue > 0.001


@pytest.mark.slow
def test_compiled_chains_at_each_site_with_gaps(rng):
    y = rng.poisson([[0.2], [3], [40]], (3, 6)).astype(float)
    y[1, :2] = np.nan
    with flags_allowed():
        fit = by_site(counts, "rate", y=y)
        tree = fit.sample(seed=1, method="nuts", propagate=False, target_accept=0.9)
    exact = stats.gamma(1 + np.nansum(y, 1), scale=1 / (1 + np.isfinite(y).sum(1)))
    assert distances(tree.posterior["rate"], exact).max() < 0.12
    statistics = [each for name, each in tree.sample_stats.items() if name.endswith("_n_steps")]
    assert statistics[0].dims == (*DRAWS, "site")
    if nuts.sampler_name() == "nutpie":
        assert any(any(each.values()) for each in nuts._models.values())


@pytest.mark.slow
def test_an_audit_finds_a_quick_way_that_is_wrong(rng, monkeypatch):
    weighed = importance.weighed

    def biased(problems, rows, x, rng):
        whole, log_density = weighed(problems, rows, x, rng)
        return whole, log_density + 8 * x[:, 0]

    monkeypatch.setattr(importance, "weighed", biased)
    y = rng.poisson(3, (2, 10))
    with pytest.warns(mp.FitWarning, match="disagreed with NUTS, so NUTS drew"):
        tree = by_site(counts, "rate", y=y).sample(300, seed=1, propagate=False)
    assert distances(tree.posterior["rate"], stats.gamma(1 + y.sum(1), scale=1 / 11)).max() < 0.15


def test_a_second_mode_is_weighed_named_and_mapped(rng):
    def square(y):
        pm.Normal("obs", pm.Normal("a", 0.25, 1) ** 2, 1, observed=y)

    y, a = rng.normal(4, 1, (20, 30)), np.linspace(-3, 3, 6001)[:, None]
    with pytest.warns(mp.FitWarning, match="20 of 20 .* several modes"):
        tree = by_site(square, "a", y=y).sample(seed=1, propagate=False)
    mass = special.softmax(-15 * (a**2 - y.mean(1)) ** 2 - (a - 0.25) ** 2 / 2, axis=0)
    np.testing.assert_allclose((tree.posterior["a"] > 0).mean(DRAWS), mass[3000:].sum(0), atol=0.06)
    matplotlib.use("agg")
    legend = mp.plot_sampling(tree).get_legend()
    assert [each.get_text() for each in legend.get_texts()] == ["several modes: 20"]
    matplotlib.pyplot.close("all")


def test_a_site_without_a_mode_has_its_posterior_and_one_without_data_its_prior(rng):
    def chance(y):
        pm.Bernoulli("obs", pm.Beta("p", 0.5, 0.5), observed=y)

    y = 1.0 * (rng.random((3, 20)) < 0.3)
    y[0], y[1] = 0, np.nan
    with flags_allowed():
        tree = by_site(chance, "p", y=y).sample(seed=1)
    exact = stats.beta(0.5 + np.nansum(y, 1), 0.5 + np.nansum(1 - y, 1))
    assert distances(tree.posterior["p"], exact).max() < 0.08


def test_latent_values_are_not_left_at_laplaces_normal(rng):
    def effects(y):
        rates = pm.Gamma("rates", 1, 1, shape=2)
        pm.Poisson("obs", rates, observed=y[:2])
        pm.Normal("other", pm.Normal("mu"), 1, observed=y[2:])

    y = np.array([[0, 1, 0, 1], [2, 0, 1, 1]])
    plan, data = planned(y, step(effects, "own", over="site", latent="rates"))
    with flags_allowed():
        rates = plan.fit(data).sample(seed=1, propagate=False).posterior["rates"]
    assert distances(rates[..., 0], stats.gamma(1 + y[:, 0], scale=1 / 2)).max() < 0.09


def test_an_earlier_scale_and_an_earlier_bound_reach_a_later_step(rng):
    def blanks(y):
        pm.Normal("obs", 0, pt.sqrt(pm.InverseGamma("v", 3, 3)), observed=y)

    def level(w, v):
        pm.Normal("readings", pm.Normal("mu", 0, 100), pt.sqrt(v), observed=w)
        pm.Uniform("part", 0, v)

    y, w = rng.normal(0, 2, (4, 4)), rng.normal(5, 2, (4, 3))
    steps = step(blanks, "first", over="site"), step(level, "later", over="site", needs="v")
    plan, data = planned(y, *steps, w=w)
    with flags_allowed():
        draws = plan.fit(data).sample(seed=1).posterior
    z = (draws["mu"] - w.mean(1)) / np.sqrt(draws["v"] / 3)
    assert distances(z, stats.norm()).max() < 0.07
    assert distances(draws["part"] / draws["v"], stats.uniform()).max() < 0.07


def test_a_later_step_whose_shape_changes_with_the_earlier_draw(rng):
    def first(y):
        pm.Normal("obs", pm.Normal("a", 0, 10), 1, observed=y)

    def later(w, a):
        pm.Poisson("events", pm.Gamma("rate", pt.exp(a), 1), observed=w)

    y, w = rng.normal(1, 1, (2, 4)), np.array([[0, 1], [1, 1]])
    plan, data = planned(
        y, step(first, "one", over="site"), step(later, "two", over="site", needs="a"), w=w
    )
    draws = plan.fit(data).sample(seed=1).posterior
    exact = stats.gamma(np.exp(draws["a"].values.reshape(-1, 2)) + w.sum(1), scale=1 / 3)
    assert distances(draws["rate"], exact).max() < 0.06


def hierarchy(y):
    def alone(y):
        pm.Normal("obs", pm.Normal("raw", 0, 100), 2, observed=y)

    def population(raw):
        sd = pt.sqrt(pm.HalfNormal("tau", 2) ** 2 + 0.5)
        pm.Normal("raws", pm.Normal("centre", 0, 10), sd, observed=raw)

    def shrunk(y, centre, tau):
        pm.Normal("obs", pm.Normal("theta", centre, tau), 2, observed=y)

    return planned(
        y,
        step(alone, "alone", over="site"),
        step(population, "population", needs="raw"),
        step(shrunk, "shrunk", over="site", needs=["centre", "tau"]),
    )


def test_a_population_counts_its_members_errors_once(rng):
    y = rng.normal(2, 0.7, (200, 1)) + rng.normal(0, 2, (200, 8))
    plan, data = hierarchy(y)
    fit, tau = plan.fit(data), np.linspace(0.001, 3, 3000)
    variance = tau**2 + 0.5
    logp = -199 * np.log(variance) / 2 - 100 * y.mean(1).var() / variance - tau**2 / 8
    exact = np.interp([0.05, 0.5, 0.95], np.cumsum(special.softmax(logp)), tau)
    draws = fit.sample(seed=1, var_names="tau").posterior
    assert list(draws.data_vars) == ["tau"]
    np.testing.assert_allclose(np.quantile(draws["tau"], [0.05, 0.5, 0.95]), exact, atol=0.025)
    with pytest.warns(mp.FitWarning, match=r"(?s)prior's pull.*theta: use sample"):
        fit.intervals(replicates=39, seed=0)


def test_a_later_prior_is_drawn_given_earlier_prior_draws(rng):
    plan, data = hierarchy(rng.normal(25, 1, (5, 8)))
    tree = plan.sample_prior(data, 1000, seed=1)
    prior = tree.prior
    assert distances((prior["theta"] - prior["centre"]) / prior["tau"], stats.norm()).max() < 0.07
    assert prior["centre"].std() == pytest.approx(10, rel=0.1)
    assert (tree.prior_predictive["obs"] - prior["theta"]).std() == pytest.approx(2, rel=0.05)


def test_a_prior_heeds_a_potential_and_an_ordering(rng):
    def held(y):
        a = pm.Normal("a", 0, 10)
        pm.Potential("near zero", -50 * a**2)
        pair = pm.Normal(
            "pair", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1]
        )
        pm.Normal("obs", a + pair.sum(), 1, observed=y)

    plan, data = planned(rng.normal(size=(2, 5)), step(held, "own", over="site"))
    prior = plan.sample_prior(data, 1000, seed=1).prior
    assert prior["a"].std() == pytest.approx(0.1, rel=0.1)
    assert prior["pair"][..., 1].mean() == pytest.approx(np.pi**-0.5, abs=0.08)


def test_a_flat_variable_has_no_prior_to_draw(rng):
    plan, data = planned(
        rng.normal(size=(2, 5)), step(lambda y: pm.Normal("obs", pm.Flat("mu"), observed=y), "own")
    )
    with pytest.raises(ValueError, match=r"'mu'.* is flat"):
        plan.sample_prior(data)


def test_a_potential_that_the_pointwise_likelihood_lacks_is_named(rng):
    def survival(y):
        pm.Exponential("obs", rate := pm.Gamma("rate", 1, 1), observed=y[:5])
        pm.Potential("alive", -rate * y[5:])

    fit = by_site(survival, "rate", y=rng.exponential(size=(2, 9)))
    with pytest.warns(mp.FitWarning, match="leaves out a Potential"):
        fit.sample(20, seed=1, method="laplace", propagate=False, log_likelihood=True)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_the_chains(workers, rng, monkeypatch):
    fit, chain = by_site(counts, "rate", y=rng.poisson(3, (1, 10))), nuts.chain
    timer = threading.Timer(
        0.5, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]
    )
    once = threading.Lock()

    def announced(*arguments):
        if once.acquire(blocking=False):
            timer.start()
        return chain(*arguments)

    monkeypatch.setattr(nuts, "chain", announced)
    monkeypatch.setattr(sampler, "_WORTH_COMPILING", np.inf)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit.sample(100_000, method="nuts", workers=workers, max_hours=np.inf)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, usual)


def spread_of_mean(tree, name, **where):
    return float(tree.posterior[name].isel(where).mean("site").std())


def level(y):
    pm.Normal("observed", pm.Normal("mu", 0, 10), 1, observed=y)


def test_dependence_is_not_read_into_the_order_of_a_table_nor_into_two_times(rng):
    table = pd.DataFrame({"site": np.arange(20).repeat(30), "y": rng.normal(size=600)})
    tree = mp.Plan(step(level, "s", over="site")).fit(table.sort_values("y")).sample(seed=0)
    assert spread_of_mean(tree, "mu") == pytest.approx(600**-0.5, rel=0.15)
    y = xr.DataArray(rng.normal(0, 3, (2, 200)), dims=("time", "site"))
    tree = mp.Plan(step(level, "s", over="site")).fit({"y": y}).sample(seed=0)
    assert spread_of_mean(tree, "mu") == pytest.approx(400**-0.5, rel=0.15)


def test_dependence_of_both_signs_is_carried(rng):
    values = rng.normal(size=(100, 1)) * np.repeat([0.9, -0.9], 10) + rng.normal(0, 0.44, (100, 20))
    y = xr.DataArray(values, dims=("time", "site"))
    tree = mp.Plan(step(level, "s", over="site")).fit({"y": y}).sample(seed=0)
    wanted = values[:, :10].mean(axis=1).std() / 10
    assert spread_of_mean(tree, "mu", site=slice(10)) == pytest.approx(wanted, rel=0.25)


@pytest.mark.slow
def test_a_funnel_keeps_its_shape_at_sites_that_depend_on_each_other():
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def schools(y):
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
        pm.Normal("observed", theta, errors, observed=y)

    def alike(rng, y):
        return {"y": y + errors * rng.normal(size=8)}

    y = xr.DataArray(np.tile(effects, (8, 1)), dims=("site", "school"))
    with flags_allowed():
        fit = mp.Plan(step(schools, "s", over="site"), simulate=alike).fit({"y": y})
    with pytest.warns(mp.FitWarning, match="of any correlation between subsets"):
        theta = fit.sample(seed=0).posterior["theta"]
    # Given tau, all else is normal.
    tau = np.linspace(0.01, 100, 10_000)[:, None]
    weights = 1 / (errors**2 + tau**2)
    precision = weights.sum(axis=1, keepdims=True) + 1 / 25
    mu = (weights @ effects)[:, None] / precision
    exponent = precision * mu**2 - (weights @ effects**2)[:, None]
    density = np.sqrt(np.exp(exponent) * weights.prod(axis=1, keepdims=True) / precision)
    density = (density / (25 + tau**2)).ravel()
    shrunk = errors**2 * weights
    mean, variance = effects + shrunk * (mu - effects), shrunk * tau**2 + shrunk**2 / precision
    first, second = (np.average(a, 0, density) for a in (mean, variance + mean**2))
    found = theta.std(["chain", "draw"]).mean("site")
    np.testing.assert_allclose(found, np.sqrt(second - first**2), rtol=0.1)


def test_one_impossible_point_among_many_spoils_a_reordering(rng):
    class Walled:
        def values(self, rows, x):
            return np.where(x[:, 0] < 9, x[:, 0] ** 2 / 2, np.inf)

    old = rng.normal(size=(2, 1, 1000))
    new = old.copy()
    new[1, 0, 1] = 10
    assert reordering._as_likely(Walled(), np.arange(2), old, new).tolist() == [True, False]


def test_an_earlier_estimate_that_is_taken_from_one_reading_keeps_its_error(rng):
    def corrected(z, mu):
        pm.Normal("read", pm.Normal("true", 0, 100), 0.1, observed=z - mu)

    data = xr.Dataset({"y": (("time", "site"), rng.normal(size=(4, 3))), "z": ("site", np.ones(3))})
    steps = step(level, "a", over="site"), step(corrected, "b", over="site", needs="mu")
    with flags_allowed():
        drawn = mp.Plan(steps).fit(data).sample(200, seed=0).posterior["true"]
    np.testing.assert_allclose(drawn.std(["chain", "draw"]), 0.51, rtol=0.15)


def test_estimates_that_a_prior_has_shrunk_are_not_corrected_for_bias(rng):
    def total(z, rate):
        pm.Normal("read", pm.Normal("c", 0, 100) + rate, 0.5, observed=z)

    rate = rng.gamma(2, 1, 100)
    data = xr.Dataset(
        {"y": (("time", "site"), rng.poisson(rate, (2, 100))), "z": ("site", rate + 1)}
    )

    def rates(y):
        pm.Poisson("observed", pm.Gamma("rate", 2, 1), observed=y)

    steps = step(rates, "a", over="site"), step(total, "b", needs="rate")
    with flags_allowed():
        drawn = mp.Plan(steps).fit(data).sample(200, seed=0).posterior["c"]
    assert drawn.mean() == pytest.approx(
        float((data.z - (2 + data.y.sum("time")) / 3).mean()), abs=0.03
    )


def test_latent_values_move_with_the_correction_for_bias(rng):
    def regression(z, mu):
        effects = pm.Normal("e", pm.Flat("m"), 1, shape=2)
        mean = effects[np.arange(60) % 2] + pm.Flat("b") * mu
        pm.Deterministic("fitted", mean.mean())
        pm.Normal("read", mean, 0.5, observed=z)

    mu = rng.normal(10, 1, 60)
    data = xr.Dataset({"y": (("time", "site"), rng.normal(mu, 1, (2, 60))), "z": ("site", 2 * mu)})
    steps = step(level, "a", over="site"), step(regression, "b", needs="mu", latent="e")
    with flags_allowed():
        drawn = mp.Plan(steps).fit(data).sample(50, seed=0, method="laplace").posterior["fitted"]
    assert drawn.mean() == pytest.approx(2 * mu.mean(), abs=0.3)


def test_a_site_without_data_has_prior_draws_and_deterministics_and_a_filled_one_is_named(rng):
    def doubled(y, x):
        mu = pm.Normal("mu", 0, 10)
        pm.Normal("observed", pm.Deterministic("mean", mu * x), 1, observed=y)

    data = xr.Dataset({"y": (("time", "site"), rng.normal(size=(4, 3)))})
    data["x"], data["y"][:, 1] = ("time", [2, 2, 2, np.nan]), np.nan
    plan = mp.Plan(own := step(doubled, "s", over="site"))
    with flags_allowed():
        fit, filled = (
            plan.fit(data),
            mp.Plan(own.replace(finish=lambda mu: {"mu": mu.fillna(0)})).fit(data),
        )
    for drawn in (plan.sample_prior(data, seed=0).prior, fit.sample(seed=0).posterior):
        assert drawn["mu"][..., 1].std() == pytest.approx(10, rel=0.15)
        np.testing.assert_allclose(
            drawn["mean"].values, drawn["mu"].values[..., None] * data.x.values
        )
    with pytest.warns(mp.FitWarning, match="`finish` filled in"):
        filled.sample(20, seed=0)


def test_rows_that_a_model_sorts_are_not_given_the_datas_labels(rng):
    def in_order(y, x):
        order = np.argsort(x)
        pm.Normal("observed", pm.Normal("b") * x[order], 1, observed=y[order])

    table = pd.DataFrame({"site": [0, 1] * 10, "x": rng.random(20), "y": rng.random(20)})
    tree = (
        mp.Plan(step(in_order, "s", over="site")).fit(table).sample(20, log_likelihood=True, seed=0)
    )
    assert "row" not in tree["log_likelihood"]["observed"].dims
