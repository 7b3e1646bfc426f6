"""`converged` is earned: kinks, ridges, saddles, jumps and infinity, against other answers."""

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import by_site, flags_allowed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm

pytestmark = pytest.mark.outcomes

TIME = np.arange(50.0)
TREATED = TIME % 2
GROUP = np.arange(960) // 6  # 160 groups are too many for a Hessian


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def outcomes(body, estimates, **arrays):
    with flags_allowed():
        return by_site(body, estimates, **arrays).status.model.values


def student(y):
    pm.StudentT("obs", pm.HalfFlat("nu"), mu=pm.Flat("mu"), sigma=pm.HalfFlat("sd"), observed=y)


def student_on_logs(y):
    nu, sd = pt.exp(pm.Flat("nu")), pt.exp(pm.Flat("sd"))
    pm.StudentT("obs", nu, mu=pm.Flat("mu"), sigma=sd, observed=y)


@settings(max_examples=6)
@given(st.sampled_from([student, student_on_logs]), st.integers(0, 999), st.integers(-7, 7))
def test_outcomes_depend_on_neither_units_nor_last_bits(model, seed, exponent):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(30, 80))
    # The likelihood's slope in 1/nu at the normal limit has the sign of the excess kurtosis.
    excess = stats.kurtosis(y, axis=1)
    y, excess = y[np.abs(excess) > 0.03], excess[np.abs(excess) > 0.03]
    for values in (y, 10.0**exponent * y * (1 + 1e-13 * rng.normal(size=y.shape))):
        found = outcomes(model, ["nu", "mu", "sd"], y=values)
        assert found.tolist() == np.where(excess < 0, "boundary", "converged").tolist()


def test_a_long_record_with_light_tails_is_at_a_boundary(rng):
    y = rng.random((4, 20_000))
    assert set(outcomes(student, ["nu", "mu", "sd"], y=y)) == {"boundary"}


def test_any_constant_site_is_degenerate(rng):
    def model(y):
        pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sd"), observed=y)

    levels = np.r_[0, 7, rng.normal(size=20) * 10.0 ** rng.integers(-6, 7, 20)]
    assert set(outcomes(model, ["mu", "sd"], y=np.outer(levels, np.ones(30)))) == {"degenerate"}


def test_two_parameters_that_run_off_together_are_at_a_boundary(rng):
    def model(y):
        pm.BetaBinomial("obs", n=20, alpha=pm.HalfFlat("a"), beta=pm.HalfFlat("b"), observed=y)

    y = rng.binomial(20, 0.3, (60, 60))
    excess = y.var(axis=1) / (y.mean(axis=1) * (1 - y.mean(axis=1) / 20)) - 1
    clear = np.abs(excess) > 0.02
    expected = np.where(excess[clear] < 0, "boundary", "converged")
    assert outcomes(model, ["a", "b"], y=y[clear]).tolist() == expected.tolist()


@pytest.mark.parametrize("x", [TREATED, 1000 * (1 - TREATED)], ids=["axis", "oblique"])
def test_a_group_of_ones_is_at_a_boundary_and_the_other_keeps_its_odds(rng, x):
    def model(y):
        pm.Bernoulli("obs", logit_p=pm.Flat("a") + pm.Flat("b") * x, observed=y)

    y = (rng.random((12, 50)) < 0.5).astype(int)
    y[:6, TREATED == 1] = 1
    with pytest.warns(mp.FitWarning, match="6 of 12 at a boundary"):
        fit = by_site(model, ["a", "b"], y=y)
    assert (fit.status.model[:6] == "boundary").all()
    untreated = special.expit(fit.params.a + fit.params.b * x[0])
    np.testing.assert_allclose(untreated, y[:, ::2].mean(axis=1), atol=1e-4)


def test_data_that_a_plane_separates_are_at_a_boundary(rng):
    X = np.column_stack([np.ones(50), rng.normal(size=(50, 2))])

    def model(y):
        pm.Bernoulli("obs", logit_p=X @ pm.Flat("beta", shape=3), observed=y)

    scores = rng.normal(size=(40, 3)) @ X.T
    y = scores >= np.sort(scores)[:, [-2]]
    assert set(outcomes(model, "beta", y=y)) == {"boundary"}


def test_a_curved_way_to_infinity_is_no_optimum(rng):
    def model(y):
        law = pm.Normal.dist(pm.Flat("mu"), pm.HalfFlat("sd"))
        pm.Truncated("obs", law, lower=0, observed=y)

    # No truncated normal is wider for its mean than its limit, the exponential law.
    y = rng.exponential(size=(40, 40))
    excess = y.std(axis=1) / y.mean(axis=1) - 1
    clear = np.abs(excess) > 0.02
    found = outcomes(model, ["mu", "sd"], y=y[clear])
    assert np.array_equal(found == "converged", excess[clear] < 0)


RIDGES = {
    "product": lambda y: pm.Normal("obs", pm.Flat("a") * pm.Flat("b"), 1, observed=y),
    "curved": lambda y: pm.Normal("obs", pm.HalfFlat("a") + pm.HalfFlat("b"), 1, observed=y),
    "kinked": lambda y: pm.Laplace("obs", pm.Flat("a") + pm.Flat("b"), 1, observed=y),
    "ignored": lambda y: pm.Normal("obs", pm.Flat("a") + 0 * pm.Flat("b"), 1, observed=y),
}


@pytest.mark.parametrize("name", RIDGES)
def test_a_ridge_is_no_optimum(rng, name):
    y = rng.normal(2, 1, (20, 50))
    assert "converged" not in outcomes(RIDGES[name], ["a", "b"], y=y)


def test_collinear_predictors_still_converge(rng):
    years = 1970 + TIME

    def model(y):
        pm.Normal("obs", pm.Flat("a") + pm.Flat("b") * years, pm.HalfFlat("sd"), observed=y)

    y = rng.normal(size=(20, 50))
    fit = by_site(model, ["a", "b", "sd"], y=y)
    np.testing.assert_allclose(fit.params.b, np.polyfit(years, y.T, 1)[0], atol=1e-6)


def test_a_product_leaves_its_saddle(rng):
    def model(y):
        pm.Normal("obs", pm.Normal("a", 0, 2) * pm.Normal("b", 0, 2), 1, observed=y)

    y = rng.normal([[2], [-2]], 1, (2, 50))
    fit = by_site(model, ["a", "b"], y=y)
    # At the mode |a| = |b|, so the priors act as a lasso on the product.
    shrunk = y.mean(axis=1) - np.array([1, -1]) / (4 * 50)
    np.testing.assert_allclose(fit.params.a * fit.params.b, shrunk, atol=1e-4)


@pytest.mark.parametrize(("q", "units"), [(0.5, 1), (0.85, 1e-5), (0.15, 1e5)])
def test_quantile_regression_matches_the_linear_programme(rng, q, units):
    X = np.column_stack([np.ones(50), rng.normal(size=(50, 2))])

    def model(y):
        mu = X @ pm.Flat("beta", shape=3)
        pm.AsymmetricLaplace("obs", mu=mu, b=pm.HalfFlat("rate"), q=q, observed=y)

    y = X @ [1, 2, -1] + rng.standard_t(3, (15, 50))
    fit = by_site(model, ["beta", "rate"], y=units * y)
    # The coefficients are the multipliers of the dual programme's constraints.
    duals = [optimize.linprog(-row, A_eq=X.T, b_eq=np.zeros(3), bounds=(q - 1, q)) for row in y]
    exact = [-dual.eqlin.marginals for dual in duals]
    np.testing.assert_allclose(fit.params.beta / units, exact, atol=1e-4)
    with pytest.warns(mp.FitWarning, match="not smooth at its mode"):
        assert fit.stderr().beta.isnull().all()


def test_a_lasso_on_orthogonal_predictors_is_a_soft_threshold(rng):
    X = 4 * np.linalg.qr(rng.normal(size=(50, 5)))[0]

    def model(y):
        pm.Normal("obs", X @ pm.Laplace("beta", 0, 0.25, shape=5), 1, observed=y)

    y = X[:, 0] + rng.normal(size=(10, 50))
    exact = np.sign(y @ X) * np.maximum(np.abs(y @ X) - 4, 0) / 16
    np.testing.assert_allclose(by_site(model, "beta", y=y).params.beta, exact, atol=1e-4)


def test_the_median_of_an_even_number_lies_between_the_middle_two(rng):
    def model(y):
        pm.Laplace("obs", pm.Flat("mu"), pm.HalfFlat("b"), observed=y)

    y = np.sort(rng.normal(size=(60, 8)))
    found = by_site(model, ["mu", "b"], y=y).params.mu.values
    assert ((y[:, 3] - 1e-6 < found) & (found < y[:, 4] + 1e-6)).all()


@pytest.mark.parametrize(
    ("prior", "slope"),
    [(lambda: pm.Flat("when", initval=30.5), 0), (lambda: pm.Normal("when", 30, 9), 0.01)],
    ids=["unseen", "partly seen"],
)
def test_a_jump_is_named(rng, prior, slope):
    def model(y):
        when = prior()
        late = pm.Flat("late") + slope * (TIME - when)
        pm.Normal("obs", pt.switch(when > TIME, pm.Flat("early"), late), 1, observed=y)

    with pytest.warns(mp.FitWarning, match="jumps with when.*sigmoid"):
        by_site(model, ["when", "early", "late"], y=rng.normal(3 * (TIME > 12), 1, (4, 50)))


def test_a_hinge_in_a_switch_is_no_jump(rng):
    def model(y):
        when = pm.Normal("when", 25, 10)
        pm.Normal("obs", pt.switch(when > TIME, 0, TIME - when), 0.1, observed=y)

    fit = by_site(model, "when", y=rng.normal(np.maximum(TIME - 12.5, 0), 0.1, (4, 50)))
    np.testing.assert_allclose(fit.params.when, 12.5, atol=0.1)


def test_a_smooth_change_point_finds_the_highest_of_its_modes(rng):
    def model(y):
        step = pm.math.sigmoid(2 * (TIME - pm.Uniform("when", 0, 49)))
        pm.Normal("obs", pm.Flat("level") + pm.Flat("change") * step, 1, observed=y)

    y = rng.normal(2.5 * (rng.uniform(8, 42, (40, 1)) < TIME))
    grid = np.arange(1, 48, 0.05)
    designs = [np.column_stack([np.ones(50), special.expit(2 * (TIME - at))]) for at in grid]
    best = grid[np.argmin([np.linalg.lstsq(X, y.T)[1] for X in designs], axis=0)]
    fit = by_site(model, ["when", "level", "change"], y=y)
    np.testing.assert_allclose(fit.params.when, best, atol=0.05)


@pytest.mark.slow
def test_a_large_step_earns_its_outcome_too():
    def model(y):
        pm.Bernoulli("obs", logit_p=pm.Flat("odds", shape=160)[GROUP], observed=y)

    y = np.tile(np.arange(960) % 3 == 0, (3, 1)).astype(float)
    y[1, GROUP == 7], y[2, GROUP == 7] = 1, np.nan
    assert outcomes(model, "odds", y=y).tolist() == ["converged", "boundary", "degenerate"]


def regression(x, y):
    def linear(y, x):
        with pm.Model() as model:
            pm.Normal("obs", x @ pm.Flat("b", shape=x.shape[1]), 1, observed=y)
        return model

    data = xr.Dataset({"y": (("site", "time"), y), "x": (("time", "term"), x)})
    return mp.Plan(mp.Step(linear, over="site")).fit(data, warn=False)


@pytest.mark.parametrize(("first", "degree"), [(1996, 2), (2011, 2), (1950, 3)])
def test_powers_of_calendar_years_have_their_estimates_and_errors(first, degree):
    years = np.arange(first, 2021.0)
    y = np.random.default_rng(0).normal(size=(6, len(years)))
    fit = regression(np.vander(years, degree + 1), y)
    highest, covariance = np.polyfit(years - years.mean(), y.T, degree, cov="unscaled")
    error = np.sqrt(np.ravel(covariance)[0])
    assert (fit.status.linear == "converged").all()
    np.testing.assert_allclose(fit.params.b[:, 0], highest[0], atol=0.01 * error)
    np.testing.assert_allclose(fit.stderr().b[:, 0], error, rtol=0.01)


@pytest.mark.parametrize("groups", [20, 160])
def test_an_intercept_beside_every_level_is_degenerate_at_any_size(groups):
    x = np.column_stack([np.ones(3 * groups), np.tile(np.eye(groups), (3, 1))])
    y = np.random.default_rng(0).normal(size=(2, len(x)))
    assert "stand in for others" in regression(x, y).warnings[-1]
    assert (regression(x[:, 1:], y).status.linear == "converged").all()


def test_a_column_of_zeros_is_named():
    x = np.column_stack([np.ones(9), np.zeros(9)])
    assert "does not change with b" in regression(x, np.eye(9)[:2]).warnings[-1]


def test_a_level_patch_on_a_slope_is_no_peak():
    def patched(y):
        with pm.Model() as model:
            shift = pm.Flat("shift")
            shift = pm.math.switch(abs(shift) < 1e-8, 0, shift)
            pm.Normal("obs", shift, pm.HalfFlat("sd"), observed=y)
        return model

    y = xr.DataArray(
        np.random.default_rng(0).normal([[-2], [2]], 1, (2, 50)), dims=("site", "time")
    )
    fit = mp.Plan(mp.Step(patched, over="site")).fit({"y": y})
    np.testing.assert_allclose(fit.params["shift"], y.mean("time"), atol=1e-4)
