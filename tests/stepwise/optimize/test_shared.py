"""Steps with `shared`, against statsmodels, dense densities and quadrature."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from helpers import flags_allowed, modelled
from scipy import optimize, stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.optimize import population
from mpbayes.stepwise.run import shared as running
from mpbayes.stepwise.uncertainty import shared as refitting

DRAWS = ("chain", "draw")
SCHOOLS = xr.Dataset(
    {
        "y": ("school", [28.0, 8, -3, 7, -1, 1, 18, 12]),
        "se": ("school", [15.0, 10, 16, 11, 9, 11, 10, 18]),
    }
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def plan(body, shared, latent=(), over="site", cluster="time", **options):
    step = mp.Step(modelled(body), over=over, shared=shared, latent=latent, name="s", **options)
    return mp.Plan(step, cluster=cluster)


def grid(**arrays):
    return xr.Dataset({k: (("site", "time")[: np.ndim(v)], v) for k, v in arrays.items()})


def mixed(y, x):
    level = pm.Normal("level", pm.Flat("mu"), pm.HalfFlat("tau"))
    pm.Normal("observed", level + pm.Flat("slope") * x, pm.HalfFlat("sd"), observed=y)


def not_centred(y, x):
    level = pm.Flat("mu") + pm.HalfFlat("tau") * pm.Normal("level")
    pm.Normal("observed", level + pm.Flat("slope") * x, pm.HalfFlat("sd"), observed=y)


NAMES = ["mu", "slope", "tau", "sd"]
MIXED = plan(mixed, NAMES, "level")


def mixed_data(rng, sites=30, times=8):
    x = rng.normal(size=(sites, times))
    return grid(x=x, y=rng.normal(3, 2, (sites, 1)) + 0.5 * x + rng.normal(size=x.shape))


def dense(data):
    """The mode, the log-likelihood and the errors of the mixed model, from its joint normal law."""
    pairs = [(x[y == y], y[y == y]) for x, y in zip(data.x.values, data.y.values, strict=True)]

    def loglik(p):
        laws = (
            (y, p[0] + p[1] * x, p[2] ** 2 + p[3] ** 2 * np.eye(len(y))) for x, y in pairs if len(y)
        )
        return sum(stats.multivariate_normal.logpdf(*each) for each in laws)

    unit = np.nanstd(data.y)
    found = optimize.minimize(lambda p: -loglik(unit * p), [np.nanmean(data.y) / unit, 0, 1, 0.5])
    curvature = sm.tools.numdiff.approx_hess(found.x, lambda p: -loglik(unit * p))
    mode = unit * np.r_[found.x[:2], abs(found.x[2:])]
    return mode, -found.fun, unit * np.diag(np.linalg.inv(curvature)) ** 0.5


def of(dataset, names=NAMES):
    return np.array([dataset[name].item() for name in names])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_any_mix_of_forms_gaps_units_and_blocks_is_the_dense_model(seed, monkeypatch, tmp_path):
    rng, (body, table, gaps, lazy) = (
        np.random.default_rng(seed),
        np.array([[0, 0, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 1, 1]] * 2)[seed] ^ (seed > 3),
    )
    data, unit = mixed_data(rng, 16, 5), 10.0 ** rng.integers(-2, 4)
    data["y"] = unit * data.y.where(rng.random(data.y.shape) > 0.3 * gaps)
    if seed % 2:
        for module in (running, refitting):
            monkeypatch.setattr(module, "PART_BYTES", 500)
    given = data.chunk(site=8) if lazy else data
    if table:
        given = data.to_dataframe().reset_index().dropna().sample(frac=1, random_state=0)
    own = plan([mixed, not_centred][body], NAMES, "level")
    fit, (mode, loglik, errors) = own.fit(given), dense(data)
    np.testing.assert_allclose(of(fit.params), mode, atol=1e-2 * errors.min())
    assert fit.loglik["s"].sum() == pytest.approx(loglik, abs=1e-4)
    np.testing.assert_allclose(of(fit.stderr()), errors, rtol=0.01)
    fit.save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc", data=given, plan=own).params.equals(fit.params)


def test_the_subsets_modes_and_errors_are_those_of_mixedlm(rng):
    table = mixed_data(rng).to_dataframe().reset_index()
    theirs = sm.MixedLM.from_formula("y ~ x", table, groups="site").fit(reml=False, gtol=1e-9)
    fit = MIXED.fit(table)
    effects = np.ravel(list(theirs.random_effects.values()))
    np.testing.assert_allclose(fit.params.level - fit.params.mu, effects, atol=1e-3)
    given = theirs.random_effects_cov[0].to_numpy().item() ** 0.5
    assert (given < fit.stderr().level).all()
    assert (fit.stderr().level < 1.05 * given).all()


def test_many_subsets_are_scouted_and_give_one_answer_on_any_number_of_threads(rng, monkeypatch):
    data = mixed_data(rng, 200, 4)
    plain = MIXED.fit(data)
    monkeypatch.setattr(population, "_SCOUTS", 20)
    monkeypatch.setattr(running, "PART_BYTES", 4000)
    one, two = (MIXED.fit(data, workers=k) for k in (1, 2))
    assert one.params.equals(two.params)
    xr.testing.assert_allclose(one.params, plain.params, atol=1e-4)


@pytest.mark.slow
def test_own_estimates_beside_shared_ones_are_a_regression_on_dummies(rng):
    def counts(y, x):
        pm.Poisson("observed", pm.math.exp(pm.Flat("level") + pm.Flat("slope") * x), observed=y)

    x = rng.normal(size=(12, 10))
    y = rng.poisson(np.exp(rng.normal(1.5, 0.5, (12, 1)) + 0.3 * x))
    design = np.column_stack([np.eye(12).repeat(10, axis=0), x.ravel()])
    theirs = sm.GLM(y.ravel(), design, sm.families.Poisson()).fit()
    fit = plan(counts, "slope").fit(grid(x=x, y=y))
    for ours, wanted in [(fit.params, theirs.params), (fit.stderr(), theirs.bse)]:
        np.testing.assert_allclose(np.r_[ours.level, ours.slope], wanted, rtol=1e-3)
    tree = fit.sample(seed=0)
    assert tree.posterior["slope"].std() == pytest.approx(theirs.bse[-1], rel=0.1)
    low, high = fit.intervals(replicates=99, seed=0).slope
    assert high - low == pytest.approx(3.92 * theirs.bse[-1], rel=0.25)


@pytest.mark.parametrize("as_potential", [False, True])
def test_a_prior_counts_once(as_potential, rng):
    def pooled(y):
        mu = pm.Flat("mu") if as_potential else pm.Normal("mu", 0, 0.2)
        if as_potential:
            pm.Potential("prior", -((mu / 0.2) ** 2) / 2)
        pm.Normal("observed", mu, 1, observed=y)

    y = rng.normal(2, 1, (6, 4))
    y[0, 0] = np.nan
    fit = plan(pooled, "mu").fit(grid(y=y))
    assert fit.params.mu == pytest.approx(np.nansum(y) / (23 + 25), abs=1e-5)
    assert fit.loglik.s.sum() == pytest.approx(np.nansum(stats.norm.logpdf(y, fit.params.mu)))
    drawn = fit.sample(seed=0).posterior["mu"]
    assert [drawn.mean(), drawn.std()] == pytest.approx([fit.params.mu.item(), 48**-0.5], abs=0.015)


@pytest.mark.parametrize(
    ("body", "shared", "message"),
    [
        (lambda y: pm.Normal("o", pm.Normal("m", y.mean(), 1), 1, observed=y), "m", "priors"),
        (lambda y: pm.Normal("o", pm.Uniform("m", 0, y.max()), 1, observed=y), "m", "different"),
        (lambda y: pm.Normal("o", pm.Normal("m", pm.Flat("k")), 1, observed=y), "m", "depend on"),
        (lambda y: pm.Normal("o", pm.Flat("m"), 1, observed=y), "n", "Correct `shared`"),
        (
            lambda y: pm.Normal("o", pm.Flat("m", shape=int(y[0] > 3) + 1).sum(), 1, observed=y),
            "m",
            "shapes or labels",
        ),
        (
            lambda y: [
                pm.Normal(k, m, observed=v)
                for m in [pm.Flat("m")]
                for k, v in [("o", y), ("c", 1.0)]
            ],
            "m",
            "once for each",
        ),
    ],
)
def test_what_is_not_one_value_for_all_is_refused(body, shared, message, rng):
    with pytest.raises(ValueError, match=message):
        plan(body, shared).fit(grid(y=rng.normal(3, 1, (6, 5))))


def test_a_forgotten_latent_and_a_bias_that_more_subsets_would_not_mend_are_named(rng):
    with pytest.warns(mp.FitWarning, match=r"latent=\['level'\]"):
        plan(mixed, NAMES).fit(mixed_data(rng))

    def own_means(y):
        pm.Normal("observed", pm.Flat("mean"), pm.HalfFlat("sd"), observed=y)

    y = rng.normal(size=(60, 2))
    with pytest.warns(mp.FitWarning, match="sd is biased"):
        plan(own_means, "sd").fit(grid(y=y))
    restricted = plan(own_means, "sd", "mean").fit(grid(y=y))
    assert restricted.params.sd**2 == pytest.approx(y.var(axis=1, ddof=1).mean(), rel=1e-4)


def test_a_subset_that_fails_is_named_and_one_without_data_changes_nothing(rng):
    def waits(y):
        pm.Exponential("observed", pm.HalfFlat("rate"), observed=y)

    y = rng.exponential(size=(6, 5))
    y[2, 0], y[4] = -1, np.nan
    with pytest.warns(mp.FitWarning, match="(?s)failed.*site=2.*without the 1 that failed"):
        fit = plan(waits, "rate").fit(grid(y=y))
    assert fit.status.s.values[[2, 4, 5]].tolist() == ["failed", "degenerate", "converged"]
    assert fit.params.rate == pytest.approx(1 / y[[0, 1, 3, 5]].mean(), rel=1e-4)


def test_parameters_that_stand_in_for_each_other_are_no_estimates(rng):
    def twice(y):
        pm.Normal("observed", pm.Flat("mu") + pm.Flat("own"), 1, observed=y)

    with pytest.warns(mp.FitWarning, match="do not determine"):
        assert plan(twice, "mu").fit(grid(y=rng.normal(size=(5, 6)))).params.mu.isnull()


def schools(centred):
    def body(y, se):
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            return pm.Normal("observed", pm.Normal("theta", mu, tau), se, observed=y)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z"))
        return pm.Normal("observed", theta, se, observed=y)

    return plan(body, ["mu", "tau"], "theta" if centred else "z", "school")


@pytest.mark.parametrize(("centred", "method"), [(True, "auto"), (False, "auto"), (False, "nuts")])
def test_eight_schools_against_quadrature(centred, method):
    with pytest.warns(mp.FitWarning, match="tau is at a boundary"):
        fit = schools(centred).fit(SCHOOLS)
    y, se = SCHOOLS.y.values, SCHOOLS.se.values
    assert fit.stderr().mu == pytest.approx(((se**-2).sum() + 1 / 25) ** -0.5, rel=0.01)
    mu, tau = np.meshgrid(np.linspace(-15, 25, 200), np.linspace(0.05, 60, 600))
    weights = stats.norm.pdf(y, mu[..., None], np.hypot(tau[..., None], se)).prod(axis=2)
    weights *= stats.norm.pdf(mu, 0, 5) * stats.halfcauchy.pdf(tau, 0, 5)
    first = mu + (y[0] - mu) * tau**2 / (tau**2 + se[0] ** 2)
    with flags_allowed():
        drawn = fit.sample(seed=0, method=method).posterior
    found = [drawn["mu"].mean(), drawn["tau"].mean(), drawn["theta"][..., 0].mean()]
    assert found == pytest.approx(
        [np.average(a, weights=weights) for a in (mu, tau, first)], abs=0.6
    )
    assert xr.corr(drawn["tau"], abs(drawn["theta"][..., 0] - drawn["mu"])) > 0.4


@pytest.mark.parametrize("method", ["importance", "nuts"])
def test_the_posterior_is_not_left_at_laplaces_approximation(method, rng):
    def pairs(y):
        pm.Bernoulli("observed", logit_p=pm.HalfNormal("tau", 3) * pm.Normal("z"), observed=y)

    y = rng.random((120, 2)) < stats.logistic.cdf(rng.normal(0, 2.5, (120, 1)))
    tau, (nodes, shares) = np.linspace(0.05, 9, 200), np.polynomial.hermite_e.hermegauss(60)
    p = stats.logistic.cdf(tau[:, None] * nodes)
    chances = np.array([(p**k * (1 - p) ** (2 - k)) @ shares for k in range(3)])
    log_weights = np.log(chances[y.sum(axis=1)]).sum(axis=0) - tau**2 / 18
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(tau, weights=weights)
    sd = np.average((tau - mean) ** 2, weights=weights) ** 0.5
    fit = plan(pairs, "tau", "z").fit(grid(y=y))
    with flags_allowed():
        drawn = fit.sample(seed=0, method=method).posterior["tau"]
    assert abs(drawn.mean() - mean) < 0.25 * sd
    assert mean - fit.params.tau > sd


def test_a_search_that_visits_a_spread_of_nothing_leaves_no_trace(rng):
    data = mixed_data(rng, 6, 5)
    tree = MIXED.fit(data.assign(y=1500 + 20 * data.y)).sample(100, seed=0)
    assert (tree["diagnostics"]["s_way"] == "importance").all()


def test_prior_draws_have_one_population_in_each():
    prior = schools(True).sample_prior(SCHOOLS, 1000, seed=0).prior
    assert prior["mu"].dims == DRAWS
    assert prior["mu"].std() == pytest.approx(5, rel=0.1)
    assert ((prior["theta"] - prior["mu"]) / prior["tau"]).std() == pytest.approx(1, rel=0.05)


def test_the_groups_about_data_and_the_default_priors(rng):
    fit = MIXED.fit(mixed_data(rng, 8, 5))
    tree = fit.sample(100, seed=0, log_likelihood=True, posterior_predictive=True)
    drawn, data = tree.posterior, tree["constant_data"]
    wanted = stats.norm.logpdf(
        data["y"], *xr.broadcast(drawn["level"] + drawn["slope"] * data["x"], drawn["sd"])
    )
    np.testing.assert_allclose(tree["log_likelihood"]["observed"], wanted, atol=1e-8)
    assert tree["default_priors"]["tau"].dims == ("argument",)


def common_slope(y, x):
    pm.Normal("observed", pm.Flat("slope") * x, pm.HalfFlat("sd"), observed=y)


def test_subsets_that_share_their_weather_have_errors_clustered_by_time(rng):
    x = np.tile(rng.normal(size=30), (40, 1))
    data = grid(x=x, y=x + rng.normal(size=30) + rng.normal(size=x.shape))
    fit = plan(common_slope, ["slope", "sd"]).fit(data)
    theirs = sm.OLS(data.y.values.ravel(), x.ravel())
    robust = theirs.fit(cov_type="cluster", cov_kwds={"groups": np.tile(np.arange(30), 40)}).bse[0]
    assert fit.stderr().slope == pytest.approx(robust, rel=0.1)
    assert fit.stderr().slope.attrs["clusters"] >= 10
    assert robust > 3 * theirs.fit().bse[0]
    assert np.ptp(fit.intervals(seed=0).slope.values) == pytest.approx(4.1 * robust, rel=0.12)
    table = data.rename(time="year").to_dataframe().reset_index()
    xr.testing.assert_allclose(
        plan(common_slope, ["slope", "sd"]).fit(table).stderr(), fit.stderr(), 1e-3
    )
    with pytest.warns(mp.FitWarning, match="times too narrow"):
        fit.sample(50, seed=0)


@pytest.mark.parametrize("feature", [lambda t: t - t.mean(), lambda t: np.arange(len(t))])
def test_leaving_times_out_does_not_move_what_a_model_derives_from_them(feature, rng):
    def trend(y, t):
        pm.Normal("observed", pm.Flat("level") + pm.Flat("slope") * feature(t), 1, observed=y)

    data = grid(y=rng.normal(np.arange(12), 1, (30, 12))).assign(t=("time", np.arange(12.0)))
    errors = plan(trend, ["level", "slope"]).fit(data).stderr()
    assert errors.slope == pytest.approx((30 * 12 * data.t.var().item()) ** -0.5, rel=1e-3)


def test_subsets_within_regions_have_errors_clustered_by_those(rng, tmp_path):
    region = np.arange(120) // 4
    x = rng.normal(size=(120, 5))
    y = (1 + rng.normal(size=30)[region, None]) * x + rng.normal(size=x.shape)
    table = grid(x=x, y=y, region=region).to_dataframe().reset_index()
    theirs = sm.OLS(table.y, table.x).fit(cov_type="cluster", cov_kwds={"groups": table.region})
    for data in (table, grid(x=x, y=y, region=region)):
        fit = plan(common_slope, ["slope", "sd"], cluster="region").fit(data)
        assert fit.stderr().slope == pytest.approx(theirs.bse["x"], rel=0.03)
    low, high = fit.intervals(of=lambda each: each.params.slope, seed=0)
    assert high - low == pytest.approx(3.92 * theirs.bse["x"], rel=0.2)
    fit.save(tmp_path / "fit.nc")
    other = mp.load(tmp_path / "fit.nc", data=data, plan=plan(common_slope, ["slope", "sd"]))
    assert other.stderr().slope < theirs.bse["x"] / 2


def test_a_later_step_gets_the_shared_estimates_and_their_error(rng):
    def later(w, mu):
        pm.Normal("read", mu + pm.Flat("offset"), 0.01, observed=w)

    data = mixed_data(rng, 12).assign(w=("reading", [5.0, 5.0]))
    fit = mp.Plan(MIXED.steps, mp.Step(modelled(later), needs="mu", name="later")).fit(data)
    assert fit.params.offset == pytest.approx(5 - fit.params.mu.item())
    assert fit.stderr().offset == pytest.approx(fit.stderr().mu.item(), rel=0.2)
    drawn = fit.sample(100, seed=0).posterior
    assert (drawn["offset"] + drawn["mu"]).std() < 0.02


def test_a_shared_step_is_drawn_given_each_earlier_draw(rng):
    def blanks(b):
        pm.Normal("blank", pm.Flat("zero"), 1, observed=b)

    def readings(y, zero):
        level = pm.Normal("level", pm.Flat("mu"), 1)
        pm.Normal("observed", zero + level, 1, observed=y)

    data = grid(y=rng.normal(size=(20, 4))).assign(b=("trial", [0.3, -0.1]))
    later = mp.Step(modelled(readings), over="site", needs="zero", shared="mu", latent="level")
    steps = mp.Step(modelled(blanks), name="b"), later
    with flags_allowed():
        drawn = mp.Plan(*steps).fit(data).sample(150, seed=0).posterior
    assert (drawn["mu"] + drawn["zero"]).std() == pytest.approx((1.25 / 20) ** 0.5, rel=0.15)
    assert (drawn["level"] + drawn["zero"]).std(DRAWS).mean() == pytest.approx(0.45, rel=0.1)


def test_a_checkpoint_goes_on_is_reused_and_knows_another_model(rng, tmp_path, monkeypatch):
    data, calls, usual, limit = mixed_data(rng), [], population.Population.readings, None

    def counted(self, *arguments):
        calls.append(1)
        if len(calls) == limit:
            raise KeyboardInterrupt
        return usual(self, *arguments)

    monkeypatch.setattr(population.Population, "readings", counted)
    plain = MIXED.fit(data)
    limit, calls = len(calls) - 5, []
    with pytest.raises(KeyboardInterrupt):
        MIXED.fit(data, checkpoint=tmp_path)
    whole, limit, calls = limit + 5, None, []
    resumed = MIXED.fit(data, checkpoint=tmp_path)
    assert len(calls) < whole
    xr.testing.assert_allclose(resumed.params, plain.params, atol=1e-4)
    calls.clear()
    assert MIXED.fit(data, checkpoint=tmp_path).params.equals(resumed.params)
    assert not calls
    with pytest.raises(ValueError, match="another model"):
        plan(not_centred, NAMES, "level").fit(data, checkpoint=tmp_path)


def test_a_saved_result_knows_a_plan_that_shares_otherwise(rng, tmp_path):
    data, estimates = mixed_data(rng), ["slope", "sd"]
    plan(common_slope, "slope", estimates=estimates).fit(data).save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="not the one"):
        mp.load(tmp_path / "fit.nc", data=data, plan=plan(common_slope, (), estimates=estimates))


def test_plots_of_estimates_and_of_how_far_they_were_shrunk(rng):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    data = mixed_data(rng, 12).assign(lat=("site", np.arange(12.0)), lon=("site", rng.random(12)))
    fit = MIXED.fit(data.to_dataframe().reset_index())
    dots = mp.plot_estimates(fit).collections[0]
    np.testing.assert_allclose(dots.get_offsets()[:, 1], data.lat)
    np.testing.assert_allclose(dots.get_array(), fit.params.level)
    alone, shrunk = (line.get_xdata() for line in mp.plot_estimates(fit, kind="shrinkage").lines)
    own = (data.y - fit.params.slope * data.x).mean("time").values
    np.testing.assert_allclose(alone, own[fit.params.level.argsort()], atol=1e-4)
    (line,) = mp.plot_estimates(fit, "level", "forest").lines
    np.testing.assert_allclose(line.get_xdata(), shrunk)
    with pytest.raises(ValueError, match="differ by subset"):
        mp.plot_estimates(fit, "mu")
    plt.close("all")


def test_a_table_of_one_subset_and_of_subsets_with_one_row(rng):
    table = pd.DataFrame({"site": [0, 1, 2, 2, 3, 3, 3], "x": rng.normal(size=7)})
    table["y"] = table.x + rng.normal(size=7)
    for own in (table, table.assign(site=0)):
        fit = plan(common_slope, ["slope", "sd"]).fit(own)
        assert fit.params.slope == pytest.approx(table.x @ table.y / (table.x @ table.x), rel=1e-4)
