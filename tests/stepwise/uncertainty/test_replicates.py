"""How a plan's intervals and errors are made by default, against the theory of each model."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import by_site, flags_allowed, modelled
from scipy import signal

import mpbayes as mp
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.uncertainty.replicates import replicates_of


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def persistent(rng, shape, phi=0.6):
    return signal.lfilter([1], [1, -phi], rng.normal(size=shape))


def errors_of(bounds):
    return bounds.diff("bound").squeeze("bound") / 3.92


def kind_of(fit):
    return replicates_of(fit._whole, across=len(fit.status) > 1).kind


def margin(y):
    pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sd"), observed=y)


def autoregression(y):
    start = pm.Normal.dist(0, 100)
    pm.AR("obs", pm.Flat("rho", shape=1), sigma=pm.HalfFlat("sd"), init_dist=start, observed=y)


def lag_regression(y):
    pm.Normal("obs", pm.Flat("rho", shape=1) * y[:-1], pm.HalfFlat("sd"), observed=y[1:])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.slow
def test_an_autoregression_is_simulated_from_where_its_data_start(gaps, rng):
    y = persistent(rng, (10, 200))
    y[:, ::25] *= np.nan if gaps else 1
    fit = by_site(autoregression, ["rho", "sd"], y=y)
    bounds = fit.intervals(replicates=80, seed=0).rho
    assert errors_of(bounds).mean() == pytest.approx(np.sqrt(0.64 / 200), rel=0.12)
    np.testing.assert_allclose(bounds.mean("bound"), fit.params.rho, atol=0.05)


def test_a_series_that_can_be_neither_simulated_nor_resampled_says_so(rng):
    fit = by_site(lag_regression, ["rho", "sd"], y=persistent(rng, (3, 200)))
    with pytest.warns(mp.FitWarning, match="(?s)from the standard errors.*`simulate=`"):
        bounds = fit.intervals(seed=0).rho
    np.testing.assert_allclose(errors_of(bounds), np.sqrt((1 - fit.params.rho**2) / 200), rtol=0.05)


def test_memory_that_the_model_lacks_is_kept_by_blocks(rng):
    fit = by_site(margin, ["mu", "sd"], y=persistent(rng, (30, 400)))
    assert kind_of(fit) == "blocks"
    found = errors_of(fit.intervals(replicates=100, seed=0).mu).mean()
    assert found == pytest.approx(1 / (1 - 0.6) / 20, rel=0.15)  # twice the model's own


def test_the_dim_of_time_may_have_another_name(rng):
    y = xr.DataArray(persistent(rng, (10, 200)), dims=("site", "year"), name="y")
    assert kind_of(mp.Plan(FIRST).fit(y)) == "blocks"
    with pytest.raises(ValueError, match="`cluster` is 'day', but the data's dims and"):
        mp.Plan(FIRST, cluster="day").fit(y).intervals()


def test_overdispersion_that_the_model_lacks_is_kept_by_resampling(rng):
    def counts(y):
        pm.Poisson("obs", pm.HalfFlat("mu"), observed=y)

    poisson, wider = rng.poisson(8, (20, 100)), rng.negative_binomial(2, 0.2, (20, 100))
    assert kind_of(by_site(counts, "mu", y=poisson)) == "models"
    found = errors_of(by_site(counts, "mu", y=wider).intervals(replicates=100, seed=0).mu)
    assert found.mean() == pytest.approx(np.sqrt(40 / 100), rel=0.12)


def population(mu):
    pm.Normal("means", pm.Flat("m"), pm.HalfFlat("tau"), observed=mu)


def of_summaries(means):
    pm.Normal("means", pm.Flat("m"), pm.HalfFlat("tau"), observed=means)


def doubled(m):
    pm.Normal("twice", pm.Flat("double"), 1e-3, observed=2 * m)


FIRST = mp.Step(modelled(margin), estimates=["mu", "sd"], over="site", name="margin")
SECOND = {
    "estimates": mp.Step(modelled(population), estimates=["m", "tau"], needs="mu"),
    "summaries": mp.Step(
        modelled(of_summaries),
        estimates=["m", "tau"],
        needs="sd",
        prepare=lambda y: {"means": y.mean("time")},
    ),
}


@pytest.mark.parametrize("second", SECOND)
def test_a_step_on_estimates_or_summaries_keeps_its_own_error(second, rng):
    y = xr.DataArray(
        rng.normal(rng.normal(5, 2, 30), 1, (100, 30)), dims=("time", "site"), name="y"
    )
    fit = mp.Plan(FIRST, SECOND[second]).fit(y)
    own = float(fit.params.tau) / np.sqrt(30)
    assert fit.stderr().m == pytest.approx(own, rel=0.02)
    assert errors_of(fit.intervals(seed=0).m) == pytest.approx(own, rel=0.2)
    draws = fit.sample(300, method="laplace", seed=0).posterior["m"]
    assert draws.std() == pytest.approx(own, rel=0.15)


def test_that_error_is_passed_on_to_a_third_stage(rng):
    y = xr.DataArray(
        rng.normal(rng.normal(5, 2, 30), 1, (100, 30)), dims=("time", "site"), name="y"
    )
    third = mp.Step(modelled(doubled), estimates="double", needs="m", name="third")
    fit = mp.Plan(FIRST, SECOND["estimates"], third).fit(y)
    twice = 2 * float(fit.params.tau) / np.sqrt(30)
    assert fit.stderr().double == pytest.approx(twice, rel=0.12)
    assert errors_of(fit.intervals(seed=0).double) == pytest.approx(twice, rel=0.2)


def test_the_jackknife_leaves_out_blocks_as_long_as_the_memory(rng):
    def later(w, mu):
        pm.Normal("more", pm.Flat("gap") + 0 * pt.mean(mu), 1, observed=w)

    plan = mp.Plan(FIRST, mp.Step(modelled(later), estimates="gap", needs="mu"))
    data = {
        "y": (("site", "time"), rng.normal(size=(2, 3000))),
        "w": ("time", persistent(rng, 3000, 0.9)),
    }
    assert plan.fit(xr.Dataset(data)).stderr().gap == pytest.approx(10 / np.sqrt(3000), rel=0.35)


def test_dependence_between_sites_rules_out_their_separate_models(rng):
    def pooled(y, sd):
        pm.Normal("obs", pm.Flat("level"), sd[:, None], observed=y)

    plan = mp.Plan(FIRST, mp.Step(modelled(pooled), estimates="level", needs="sd"))
    apart = xr.DataArray(rng.normal(size=(8, 200)), dims=("site", "time"), name="y")
    assert kind_of(plan.fit(apart)) == "models"
    together = apart + rng.normal(size=200)
    found = errors_of(plan.fit(together).intervals(seed=0).level)
    assert found == pytest.approx(float(together.mean("site").std()) / np.sqrt(200), rel=0.2)


def test_a_table_is_resampled_by_its_dates_whatever_the_order_of_its_rows(rng):
    dates = pd.date_range("2000", periods=400)
    wide = pd.DataFrame(persistent(rng, (20, 400)).T, pd.Index(dates, name="date"))
    table = wide.rename_axis(columns="site").stack().rename("y").reset_index()
    fit = mp.Plan(FIRST).fit(table.sample(frac=0.98, random_state=0))
    found = errors_of(fit.intervals(replicates=60, seed=0).mu).mean()
    assert found == pytest.approx(1 / (1 - 0.6) / 20, rel=0.17)


def test_a_kink_at_the_mode_gives_no_standard_error_but_an_interval(rng):
    fit = by_site(
        lambda y: pm.Laplace("obs", pm.Flat("mu"), 1, observed=y),
        "mu",
        y=rng.laplace(size=(20, 101)),
    )
    with pytest.warns(mp.FitWarning, match=r"mu: 20 value.*not smooth.*intervals"):
        assert fit.stderr().mu.isnull().all()
    assert errors_of(fit.intervals(replicates=80, seed=0).mu).mean() == pytest.approx(
        0.105, rel=0.15
    )


def test_an_angles_interval_goes_the_short_way_round(rng):
    def model(y):
        pm.VonMises("obs", pm.VonMises("angle", 0, 1e-3, initval=2.5), 4, observed=y)

    fit = by_site(model, "angle", y=rng.vonmises(np.pi, 4, (6, 50)))
    bounds = fit.intervals(seed=0).angle
    np.testing.assert_allclose(bounds.mean("bound"), fit.params.angle, atol=0.04)
    np.testing.assert_allclose(errors_of(bounds), fit.stderr().angle, rtol=0.25)


def test_no_event_seen_does_not_make_its_chance_certainly_zero():
    with pytest.warns(mp.FitWarning, match="at a boundary"):
        fit = by_site(
            lambda y: pm.Bernoulli("obs", pm.Uniform("p"), observed=y),
            "p",
            y=np.zeros((2, 60), int),
        )
    upper = 1 - np.exp(-(1.96**2) / 2 / 60)
    np.testing.assert_allclose(fit.intervals(seed=0).p[:, 0], [0, upper], atol=1e-4)


def test_intervals_of_a_parameter_that_may_run_to_infinity(rng):
    def model(y):
        pm.StudentT("obs", pm.HalfFlat("nu"), observed=y)

    with flags_allowed():
        fit = by_site(model, "nu", y=rng.standard_t(15, (60, 100)))
        lower, upper = fit.intervals(replicates=100, seed=0).nu
    assert np.isinf(upper[fit.status.model == "boundary"]).all()
    assert ((lower < 15) & (upper > 15)).mean() > 0.85
