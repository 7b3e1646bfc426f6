"""Errors, intervals and posteriors of users' own plans, against closed forms."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from helpers import flags_allowed
from scipy import stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.sample import nuts
from mpbayes.stepwise.uncertainty.bootstrap import Tails

SITES, STEPS = 5, 200
RNG = np.random.default_rng(0)
SHARED = RNG.normal(size=(SITES, STEPS)) + 2 * RNG.normal(size=STEPS)
DATA = xr.Dataset({"y": (("site", "time"), SHARED), "w": ("time", RNG.normal(3, 0.5, STEPS))})


def margin(y):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sd"), observed=y)
    return model


def contrast(w, mu):
    """Its estimate is mean(w) - mean(y), so most of its error comes from the first stage."""
    with pm.Model() as model:
        pm.Normal("obs", pm.Flat("gap") + mu.mean(), 0.5, observed=w)
    return model


def simulate(rng, y, mu, sd, gap):
    noise = (rng.normal(size=y.shape) + 2 * rng.normal(size=STEPS)) / np.sqrt(5)
    return {"y": mu + sd * y.copy(data=noise), "w": rng.normal(gap + mu.mean(), 0.5, STEPS)}


STEPS_OF_PLAN = [
    mp.Step(margin, estimates=["mu", "sd"], over="site"),
    mp.Step(contrast, estimates="gap", needs="mu"),
]
OWN_ERROR = 0.5 / np.sqrt(STEPS)
WHOLE_ERROR = float((DATA.w - DATA.y.mean("site")).std(ddof=1) / np.sqrt(STEPS))


@pytest.fixture(params=[simulate, None], ids=["simulated", "resampled"])
def fit(request):
    return mp.Plan(STEPS_OF_PLAN, simulate=request.param).fit(DATA)


def test_later_errors_include_earlier_ones_and_the_summary_says_which():
    fit = mp.Plan(STEPS_OF_PLAN).fit(DATA)
    before = fit.summary().loc["contrast"]
    assert before["median stderr"] == f"gap {OWN_ERROR:.2g}"
    assert "earlier stages fixed" in before["accounts for"]
    errors = fit.stderr()
    np.testing.assert_allclose(errors.mu, fit.params.sd / np.sqrt(STEPS), rtol=1e-3)
    np.testing.assert_allclose(errors.sd, fit.params.sd / np.sqrt(2 * STEPS), rtol=1e-3)
    assert errors.gap == pytest.approx(WHOLE_ERROR, rel=0.15)
    assert fit.summary().loc["contrast", "accounts for"] == "all stages"


def test_intervals_include_earlier_errors(fit):
    bounds = fit.intervals(0.9, replicates=300, seed=0)
    assert bounds.bound.values.tolist() == ["lower", "upper"]
    expected = float(fit.params.gap) + stats.norm.ppf([0.05, 0.95]) * WHOLE_ERROR
    np.testing.assert_allclose(bounds.gap, expected, atol=0.35 * WHOLE_ERROR)


def test_intervals_correct_for_bias():
    def pooled(y, mu):
        with pm.Model() as model:
            pm.Normal("obs", mu[:, None], pm.HalfFlat("noise"), observed=y)
        return model

    def draw(rng, y, mu, noise):
        return {"y": mu + noise * y.copy(data=rng.normal(size=y.shape))}

    def centre(y):
        with pm.Model() as model:
            pm.Normal("obs", pm.Flat("mu"), 1, observed=y)
        return model

    # With a mean fitted to every ten values, the pooled variance is a tenth too small.
    values = np.random.default_rng(1).normal(size=(600, 10))
    steps = (
        mp.Step(centre, estimates="mu", over="site"),
        mp.Step(pooled, estimates="noise", needs="mu"),
    )
    fit = mp.Plan(steps, simulate=draw).fit(xr.Dataset({"y": (("site", "time"), values)}))
    unbiased = np.sqrt(values.var(axis=1, ddof=1).mean())
    lower, upper = fit.intervals(replicates=80, seed=0).noise.values
    assert fit.params.noise < lower < unbiased < upper
    draws = fit.sample(200, seed=0, stages="pooled").posterior["noise"]
    assert draws.mean() == pytest.approx(unbiased, abs=0.008)


def test_the_streamed_tails_give_the_quantiles_of_all_the_values():
    values = np.random.default_rng(2).normal(size=(150, 4))
    values[:30, 0] = np.nan
    tails = Tails((4,), depth=int(0.05 * 151) + 1)
    for part in np.array_split(values, 7):
        tails.add(part)
    expected = np.nanquantile(values, [0.05, 0.95], axis=0, method="weibull")
    np.testing.assert_allclose(tails.quantiles(0.05), expected)


def test_the_posterior_carries_dependent_errors_forward(fit):
    tree = fit.sample(300, seed=0)
    posterior = tree.posterior
    np.testing.assert_allclose(
        posterior["mu"].std(["chain", "draw"]), fit.params.sd / np.sqrt(STEPS), rtol=0.15
    )
    assert xr.corr(posterior["mu"][..., 0], posterior["mu"][..., 1]) == pytest.approx(0.8, abs=0.1)
    assert posterior["gap"].std() == pytest.approx(WHOLE_ERROR, rel=0.2)
    assert xr.corr(posterior["gap"], posterior["mu"].mean("site")) < -0.9
    assert tree["diagnostics"]["gap"].sel(diagnostic="r_hat") < 1.05
    assert (tree["default_priors"]["mu"].sel(argument="sigma") > 10).all()


def test_without_propagation_earlier_stages_are_fixed():
    posterior = mp.Plan(STEPS_OF_PLAN).fit(DATA).sample(300, seed=0, propagate=False).posterior
    assert posterior["gap"].std() == pytest.approx(OWN_ERROR, rel=0.15)
    assert abs(xr.corr(posterior["mu"][..., 0], posterior["mu"][..., 1])) < 0.2


def counts(y):
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", alpha=1.5, beta=2), observed=y)
    return model


COUNTS = xr.Dataset({"y": (("site", "time"), [[0, 0, 0], [90, 110, 100]])})


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_matches_a_skewed_conjugate_posterior_and_its_prior(sampler, monkeypatch):
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    monkeypatch.setattr(nuts, "sampler_name", lambda: sampler)
    fit = mp.Plan(mp.Step(counts, estimates="rate", over="site")).fit(COUNTS)
    options = {"method": "nuts", "propagate": False, "prior": True, "log_likelihood": True}
    with flags_allowed():  # a chain may diverge once by chance
        tree = fit.sample(600, seed=0, **options)
    draws = tree.posterior["rate"]
    assert (
        stats.kstest(draws[..., 0].values.ravel(), stats.gamma(1.5, scale=1 / 5).cdf).statistic
        < 0.07
    )
    assert (
        stats.kstest(tree.prior["rate"].values.ravel(), stats.gamma(1.5, scale=1 / 2).cdf).statistic
        < 0.07
    )
    expected = stats.poisson.logpmf(COUNTS.y.values, draws.values[..., None])
    np.testing.assert_allclose(tree.log_likelihood["y"], expected)
    assert "default_priors" not in tree


def test_the_laplace_check_tells_a_skewed_site_from_a_normal_one():
    fit = mp.Plan(mp.Step(counts, estimates="rate", over="site")).fit(COUNTS)
    checks = fit.sample(50, seed=0, propagate=False, method="laplace")["diagnostics"]
    skewed, normal = checks["rate"].sel(diagnostic="importance_share").values
    assert skewed < 0.95 < normal


def test_arviz_reads_the_tree():
    fit = mp.Plan(STEPS_OF_PLAN, simulate=simulate).fit(DATA)
    tree = fit.sample(100, seed=0, sites={"site": [1, 3]}, posterior_predictive=True)
    assert tree.posterior_predictive["y"].shape == (2, 100, 2, STEPS)
    assert len(az.summary(tree)) == 5


def test_refine_reaches_the_joint_maximum_or_holds_parameters_fixed():
    def joint(y, w):
        with pm.Model() as model:
            mu = pm.Flat("mu", shape=SITES)
            pm.Normal("y", mu[:, None], pm.HalfFlat("sd", shape=SITES)[:, None], observed=y.values)
            pm.Normal("w", pm.Flat("gap"), 0.5, observed=w.values)
        return model

    fit = mp.Plan(STEPS_OF_PLAN, joint=joint).fit(DATA)
    refined = fit.refine()
    assert refined.params.gap == pytest.approx(float(DATA.w.mean()), abs=1e-5)
    assert refined.stderr().gap == pytest.approx(OWN_ERROR, rel=1e-3)
    assert fit.refine(fixed="gap").params.gap == fit.params.gap


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.refine(), ValueError, "pass `joint`"),
        (lambda fit: fit.intervals(level=95), ValueError, "`level` must be"),
        (lambda fit: fit.intervals(replicates=10), ValueError, "`replicates` must be.*39"),
        (lambda fit: fit.sample(stages="last"), ValueError, "no step 'last'"),
        (lambda fit: fit.sample(sites={"cell": 1}), ValueError, "selects along"),
        (lambda fit: fit.sample(max_hours=1e-9), ValueError, "would take about .* hours"),
        (lambda fit: fit.sample(10**11), MemoryError, "fewer draws"),
    ],
)
def test_requests_that_cannot_be_met_say_so_first(call, error, message):
    with pytest.raises(error, match=message):
        call(mp.Plan(STEPS_OF_PLAN).fit(DATA))


def test_a_later_estimate_on_a_boundary_has_no_standard_error():
    def excess(w, mu):
        with pm.Model() as model:
            pm.Normal("obs", mu.mean() + 10 + pm.HalfFlat("excess"), 0.5, observed=w)
        return model

    with pytest.warns(mp.FitWarning, match="at a boundary"):
        fit = mp.Plan(STEPS_OF_PLAN[0], mp.Step(excess, estimates="excess", needs="mu")).fit(DATA)
    assert fit.stderr().excess.isnull()
    assert fit.intervals(replicates=39, seed=0).excess[0] == pytest.approx(0, abs=1e-6)


def test_a_default_prior_that_matters_is_pointed_out():
    def lognormal(y):
        with pm.Model() as model:
            pm.Normal("y", pm.math.log(pm.HalfFlat("median")), 3, observed=y)
        return model

    fit = mp.Plan(mp.Step(lognormal, estimates="median")).fit(
        xr.Dataset({"y": ("time", [0.0, 0.2])})
    )
    with pytest.warns(mp.FitWarning, match="median: the data say little"):
        fit.sample(50, seed=0)


def test_one_site_whose_prior_decides_is_warned_of():
    def counts(y, x):
        with pm.Model() as model:
            rate = pm.Gamma("usual", 2, 0.5) * pm.math.exp(pm.Normal("slope", 0, 1) * x)
            pm.Poisson("observed", rate, observed=y)
        return model

    y = np.random.default_rng(0).poisson([[0]] + [[8]] * 7, (8, 40))
    data = xr.Dataset({"y": (("site", "time"), y), "x": ("time", np.linspace(0, 1, 40))})
    with pytest.warns(mp.FitWarning) as caught:
        mp.Plan(mp.Step(counts, over="site")).fit(data).intervals(replicates=39, seed=0)
    assert any("slope: at 1 subset(s)" in str(each.message) for each in caught)
