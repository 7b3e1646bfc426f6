"""PyMC's composite laws, and starts and optima at the edge, against SciPy and statsmodels."""

import numpy as np
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from helpers import by_site, flags_allowed
from scipy import optimize, special, stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def polished(loss, start):
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxiter": 5000}
    return optimize.minimize(loss, start, method="Nelder-Mead", options=options).x


def test_zero_inflation(rng):
    def model(y):
        pm.ZeroInflatedPoisson("obs", pm.Uniform("psi"), pm.HalfFlat("mu"), observed=y)

    y = rng.poisson(3, (3, 100)) * (rng.random((3, 100)) < 0.7)
    fit = by_site(model, ["psi", "mu"], y=y)
    odds, log_mean = sm.ZeroInflatedPoisson(y[2], np.ones(100)).fit(disp=0, gtol=1e-8).params
    expected = [special.expit(-odds), np.exp(log_mean)]
    np.testing.assert_allclose(fit.params.isel(site=2).to_dataarray(), expected, rtol=1e-4)
    assert fit.summary().ran.item() == "vectorised"


def test_a_censored_gamma_whose_gradient_is_a_loop(rng):
    def model(y):
        law = pm.Gamma.dist(pm.HalfFlat("a"), pm.HalfFlat("b"))
        pm.Censored("obs", law, lower=None, upper=10, observed=y)

    y = np.minimum(rng.gamma(2, 3, (3, 100)), 10)
    fit = by_site(model, ["a", "b"], y=y)
    a, _, scale = stats.gamma.fit(stats.CensoredData.right_censored(y[1], y[1] == 10), floc=0)
    np.testing.assert_allclose(fit.params.isel(site=1).to_dataarray(), [a, 1 / scale], rtol=1e-3)
    assert fit.summary().ran.item() == "vectorised"


@pytest.mark.slow
def test_a_covariance_by_lkj(rng):
    def model(y):
        root, _, _ = pm.LKJCholeskyCov("root", n=y.shape[1], eta=1, sd_dist=pm.HalfFlat.dist())
        pm.MvNormal("obs", np.zeros(2), chol=root, observed=y)

    y = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 2]], (3, 2000))
    fit = by_site(model, ["root_corr", "root_stds"], y=y)
    np.testing.assert_allclose(fit.params.root_stds, np.sqrt((y**2).mean(axis=1)), rtol=2e-3)
    assert fit.params.root_corr[2, 0, 1] == pytest.approx(np.corrcoef(y[2].T)[0, 1], abs=2e-3)
    assert fit.summary().ran.item() == "vectorised"


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (288, 3), (0, 1e-5)])
def test_a_mixture_leaves_its_symmetric_start_in_any_units(rng, shift, scale):
    def model(y):
        weights, means = pm.Dirichlet("w", np.ones(2)), pm.Flat("mu", shape=2)
        pm.NormalMixture("obs", weights, means, pm.HalfFlat("sd", shape=2), observed=y)

    z = rng.normal(np.where(rng.random((12, 200)) < 0.35, -2, 2), 1)
    fit = by_site(model, ["w", "mu", "sd"], y=shift + scale * z)
    means = np.sort(fit.params.mu.values - shift) / scale
    np.testing.assert_allclose(means, np.tile([-2, 2], (12, 1)), atol=0.5)
    best = polished(
        lambda p: -np.log(stats.norm.pdf(z[0, :, None], p[1:3], p[3:]) @ [p[0], 1 - p[0]]).sum(),
        [0.35, -2, 2, 1, 1],
    )
    np.testing.assert_allclose(means[0], best[1:3], atol=1e-3)


def gev(y):
    def logp(value, mu, sigma, xi):
        t = 1 + xi * (value - mu) / sigma
        return pt.switch(t > 0, -pt.log(sigma) - (1 + 1 / xi) * pt.log(t) - t ** (-1 / xi), -np.inf)

    parameters = pm.Flat("mu", initval=np.nanmean(y)), pm.HalfFlat("sigma"), pm.Flat("xi")
    pm.CustomDist("obs", *parameters, logp=logp, observed=y)


def test_an_undefined_start_is_moved_the_same_way_each_time(rng):
    y = stats.genextreme.rvs(0.15, 30, 2, size=(4, 70), random_state=rng)
    fit = by_site(gev, ["mu", "sigma", "xi"], y=y)
    best = polished(lambda p: -stats.genextreme.logpdf(y[3], -p[2], *p[:2]).sum(), [30, 2.5, -0.05])
    np.testing.assert_allclose(fit.params.isel(site=3).to_dataarray(), best, atol=1e-4)
    fewer = by_site(gev, ["mu", "sigma", "xi"], y=y[2:])
    np.testing.assert_allclose(fewer.params.xi, fit.params.xi[2:], rtol=1e-9)


def test_a_failure_names_the_variable_and_the_remedy():
    def model(y):
        pm.Gamma("rain", pm.HalfFlat("a"), 1, observed=y)

    with pytest.warns(mp.FitWarning, match="density of 'rain' is not finite at the start.*support"):
        fit = by_site(model, "a", y=np.array([[1, 2, -1.0], [1, 2, 3]]))
    assert fit.status.model.values.tolist() == ["failed", "converged"]


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
@pytest.mark.outcomes
def test_light_tails_send_nu_to_a_boundary_and_keep_the_rest(rng, scale):
    def model(y):
        nu, mu, sigma = pm.HalfFlat("nu"), pm.Flat("mu"), pm.HalfFlat("sigma")
        pm.StudentT("obs", nu, mu=mu, sigma=sigma, observed=y)

    y = scale * rng.uniform(0, 1, (150, 100))
    with pytest.warns(mp.FitWarning, match="150 of 150 at a boundary"):
        fit = by_site(model, ["nu", "mu", "sigma"], y=y)
    np.testing.assert_allclose(fit.params.mu, y.mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(fit.params.sigma, y.std(axis=1), rtol=1e-3)
    limit = stats.norm.logpdf(y.T, y.mean(axis=1), y.std(axis=1)).sum(axis=0)
    np.testing.assert_allclose(fit.loglik.model, limit, atol=0.02)
    errors = fit.stderr()
    assert not (errors.nu < fit.params.nu).any()
    np.testing.assert_allclose(errors.mu, y.std(axis=1) / 10, rtol=0.01)


@pytest.mark.outcomes
def test_counts_without_overdispersion_send_alpha_to_a_boundary(rng):
    def model(y):
        pm.NegativeBinomial("obs", mu=pm.HalfFlat("mu"), alpha=pm.HalfFlat("alpha"), observed=y)

    y = rng.poisson(6, (200, 80))
    with flags_allowed():
        fit = by_site(model, ["mu", "alpha"], y=y)
    np.testing.assert_allclose(fit.params.mu, y.mean(axis=1), rtol=1e-3)
    excess = y.var(axis=1) / y.mean(axis=1) - 1
    clear = np.abs(excess) > 0.01
    assert np.array_equal((fit.status.model == "boundary")[clear], (excess < 0)[clear])
