"""Latent variables integrated out, against marginal likelihoods worked out by other means."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import by_site, flags_allowed, modelled
from scipy import optimize, special, stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm

GROUPS, EACH = 12, 5
G = np.repeat(np.arange(GROUPS), EACH)
SAME = G[:, None] == G
RNG = np.random.default_rng(1)
Y = 3 + RNG.normal(0, 0.9, (4, GROUPS))[:, G] + RNG.normal(size=(4, GROUPS * EACH))


def centred(y):
    u = pm.Normal("u", pm.Flat("mu"), pm.HalfFlat("tau"), shape=GROUPS)
    pm.Normal("obs", u[G], pm.HalfFlat("sigma"), observed=y)


def noncentred(y):
    u = pm.Flat("mu") + pm.HalfFlat("tau") * pm.Normal("u", shape=GROUPS)
    pm.Normal("obs", pm.Deterministic("effect", u)[G], pm.HalfFlat("sigma"), observed=y)


def maximised(loglik, start):
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxiter": 5000}
    found = optimize.minimize(lambda p: -loglik(*p), start, method="Nelder-Mead", options=options)
    return np.abs(found.x), -found.fun


def dense(y, covariance, mean=0.0):
    seen = ~np.isnan(y)
    return stats.multivariate_normal.logpdf(y[seen] - mean, cov=covariance[np.ix_(seen, seen)])


def intercepts(y):
    return lambda mu, tau, sigma: dense(y, tau**2 * SAME + sigma**2 * np.eye(len(G)), mu)


def assert_matches(fit, names, best, site=1, tolerance=1e-4):
    found = fit.params[names].isel(site=site, missing_dims="ignore").to_dataarray()
    np.testing.assert_allclose(found, best[0], atol=tolerance)
    assert fit.loglik.model.values.ravel()[site] == pytest.approx(best[1], abs=tolerance)


@pytest.mark.parametrize("model", [centred, noncentred])
@pytest.mark.parametrize("gaps", [False, True])
def test_random_intercepts_match_the_dense_marginal_likelihood(model, gaps):
    y = np.where(gaps & (np.arange(len(G)) % 7 < 2), np.nan, Y)
    fit = by_site(model, ["mu", "tau", "sigma"], latent="u", y=y)
    assert_matches(fit, ["mu", "tau", "sigma"], maximised(intercepts(y[1]), [3, 1, 1]))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_do_not_matter(scale):
    plain, scaled = (
        by_site(centred, ["mu", "tau", "sigma"], latent="u", y=Y * s) for s in (1, scale)
    )
    xr.testing.assert_allclose(scaled.params / scale, plain.params, atol=2e-3)


def test_modes_and_errors_are_those_of_the_best_linear_predictor():
    fit = by_site(centred, ["mu", "tau", "sigma", "u"], latent="u", y=Y)
    errors = fit.stderr().isel(site=1)
    theta = fit.params[["mu", "tau", "sigma"]].isel(site=1).to_dataarray().values

    def modes(mu, tau, sigma):
        return mu + (Y[1].reshape(GROUPS, EACH).mean(axis=1) - mu) / (1 + sigma**2 / tau**2 / EACH)

    np.testing.assert_allclose(fit.params.u[1], modes(*theta), atol=1e-5)
    steps, loglik = 1e-3 * np.eye(3), intercepts(Y[1])
    curvature = [
        [
            sum(s * t * loglik(*theta + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(-np.array(curvature) / 4e-6)
    np.testing.assert_allclose(
        errors[["mu", "tau", "sigma"]].to_dataarray() ** 2, np.diag(covariance), rtol=5e-3
    )
    slopes = np.array([modes(*theta + a) - modes(*theta - a) for a in steps]) / 2e-3
    given = 1 / (1 / theta[1] ** 2 + EACH / theta[2] ** 2)
    np.testing.assert_allclose(
        errors.u**2, given + np.diag(slopes.T @ covariance @ slopes), rtol=5e-3
    )


def test_a_local_level_matches_its_dense_likelihood():
    def model(y):
        start = pm.Normal.dist(0, 10)
        level = pm.GaussianRandomWalk("level", sigma=pm.HalfFlat("q"), init_dist=start, shape=60)
        pm.Normal("obs", level, pm.HalfFlat("s"), observed=y)

    y = RNG.normal(0, 0.5, (2, 60)).cumsum(axis=1) + RNG.normal(size=(2, 60))
    walked = np.minimum.outer(range(60), range(60))
    best = maximised(lambda q, s: dense(y[1], 100 + q**2 * walked + s**2 * np.eye(60)), [0.5, 1])
    assert_matches(by_site(model, ["q", "s"], latent="level", y=y), ["q", "s"], best)


def ring(size):
    return np.roll(np.eye(size, dtype=int), 1, 0) + np.roll(np.eye(size, dtype=int), -1, 0)


def test_a_poisson_icar_matches_a_laplace_approximation_with_exact_derivatives():
    W, size = ring(30), 30
    precision = 2 * np.eye(size) - W + 1 / (0.001 * size) ** 2
    y = RNG.poisson(np.exp(2 + 0.5 * np.sin(np.arange(size) / 3)))

    def model(y):
        pm.Poisson(
            "obs", pt.exp(pm.Flat("b") + pm.HalfFlat("sigma") * pm.ICAR("phi", W=W)), observed=y
        )

    def loglik(b, sigma):
        phi = np.zeros(size)
        for _ in range(30):
            rate = np.exp(b + sigma * phi)
            hessian = precision + np.diag(sigma**2 * rate)
            phi += np.linalg.solve(hessian, sigma * (y - rate) - precision @ phi)
        prior = -phi @ precision @ phi / 2 - np.log(np.sqrt(2 * np.pi) * 0.001 * size)
        volume = (size * np.log(2 * np.pi) - np.linalg.slogdet(hessian)[1]) / 2
        return stats.poisson.logpmf(y, rate).sum() + prior + volume

    fit = by_site(model, ["b", "sigma"], latent="phi", y=y[None])
    assert_matches(fit, ["b", "sigma"], maximised(loglik, [2, 0.2]), site=0)


def test_a_positive_latent_variable_is_integrated_with_its_jacobian():
    def model(y):
        rates = pm.Gamma("rates", mu=pm.HalfFlat("mean", initval=30), sigma=4, shape=y.shape[0])
        pm.Poisson("obs", rates, observed=y)

    y = RNG.poisson(RNG.gamma(100, 0.4, (2, 25)))
    exact = maximised(lambda m: stats.nbinom.logpmf(y[1], m**2 / 16, m / (m + 16)).sum(), [40])
    assert_matches(by_site(model, "mean", latent="rates", y=y), ["mean"], exact, tolerance=0.03)


def test_a_table_with_a_different_number_of_levels_in_each_group():
    def model(y, plot):
        levels, index = np.unique(plot, return_inverse=True)
        u = pm.Normal("u", 0, pm.HalfFlat("tau"), shape=len(levels))
        pm.Normal("obs", u[index], 1, observed=y)

    table = pd.DataFrame(
        {"farm": np.repeat(["a", "b"], 60), "plot": np.tile(G, 2), "y": Y[:2].ravel()}
    )
    fit = mp.Plan(mp.Step(modelled(model), estimates="tau", over="farm", latent="u")).fit(
        table[15:]
    )
    means = table[15:].groupby(["farm", "plot"]).y.mean()
    np.testing.assert_allclose(
        fit.params.tau**2, (means**2).groupby("farm").mean() - 1 / EACH, rtol=1e-4
    )
    assert fit.stderr().u.count("u_dim_0").values.tolist() == [9, 12]


@pytest.mark.parametrize("model", [centred, noncentred])
@pytest.mark.outcomes
def test_no_variance_between_groups_is_a_boundary(model):
    y = Y - Y.reshape(4, GROUPS, EACH).mean(axis=2)[:, G]
    with pytest.warns(mp.FitWarning, match="4 of 4 at a boundary"):
        fit = by_site(model, ["mu", "tau", "sigma"], latent="u", y=y)
    np.testing.assert_allclose(fit.params.sigma, y.std(axis=1), rtol=1e-3)


@pytest.mark.parametrize("model", [centred, noncentred])
def test_a_joint_mode_over_a_hierarchy_warns_and_is_never_a_collapsed_estimate(model):
    with pytest.warns(mp.FitWarning, match=r"u has a prior or a scale .* latent=\['u'\]"):
        fit = by_site(model, ["mu", "tau", "sigma", "u"], y=Y)
    assert not (fit.params.tau < 1e-8).any()


def test_a_conjugate_prior_is_no_hierarchy():
    def model(y):
        sigma = pm.HalfFlat("sigma")
        pm.Normal("obs", pm.Normal("b", 0, 10 * sigma, shape=2)[G % 2], sigma, observed=y)

    np.testing.assert_allclose(
        by_site(model, ["b", "sigma"], y=Y).params.sigma, Y.std(axis=1), rtol=0.05
    )


@pytest.mark.slow
def test_intervals_draws_and_simulations_know_of_the_latent_variables():
    fit = by_site(noncentred, ["mu", "tau", "sigma", "effect"], latent="u", y=Y)
    errors, bounds = fit.stderr(), fit.intervals(replicates=100, seed=0)
    np.testing.assert_allclose(bounds.mu.diff("bound")[0], 3.92 * errors.mu, rtol=0.3)
    np.testing.assert_allclose(bounds.effect.diff("bound")[0], 3.92 * errors.effect, rtol=1e-3)
    with flags_allowed():
        tree = fit.sample(200, method="laplace", seed=0, posterior_predictive=True)
    np.testing.assert_allclose(
        tree.posterior["effect"].std(["chain", "draw"]), errors.effect, rtol=0.3
    )
    given = tree.posterior_predictive["obs"].mean(["chain", "draw"])
    np.testing.assert_allclose(given, fit.params.effect.values[:, G], atol=0.3)
    anew = np.mean([fit.simulate(seed=seed).y for seed in range(60)], axis=0)
    np.testing.assert_allclose(anew, np.tile(fit.params.mu, (60, 1)).T, atol=0.7)


def too_many(y):
    pm.Normal("obs", pm.Normal("u", 0, pm.HalfFlat("tau"), shape=2001)[:60], 1, observed=y)


def centred_icar(y):
    pm.Normal("obs", pm.ICAR("u", W=ring(60), sigma=pm.HalfFlat("tau")), 1, observed=y)


def derived(y):
    u = pm.Deterministic("u", pm.HalfFlat("tau") * pm.Normal("z", shape=60))
    pm.Normal("obs", u, 1, observed=y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (too_many, "2,001 latent values in one subset, and the limit is 2,000"),
        (centred_icar, r"Write sigma \* pm.ICAR"),
        (derived, "names the Deterministic 'u'. Name the free variables"),
    ],
)
def test_what_cannot_be_integrated_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        by_site(model, "tau", latent="u", y=Y)


def test_a_poisson_mixed_model_of_influenza_agrees_with_quadrature(real_data):
    def model(cases, season):
        week = season @ pm.Flat("beta", shape=3)
        district = pm.HalfFlat("tau") * pm.Normal("u", shape=cases.shape[1])
        pm.Poisson("obs", pt.exp(week[:, None] + district), observed=cases)

    cases = xr.load_dataset(real_data / "flu/flu.nc")["cases"].transpose("time", ...)
    angle = 2 * np.pi * np.arange(len(cases)) / 52
    season = np.column_stack([np.ones(len(cases)), np.sin(angle), np.cos(angle)])
    step = mp.Step(modelled(model), estimates=["beta", "tau"], latent="u")
    fit = mp.Plan(step).fit({"cases": cases, "season": xr.DataArray(season, dims=("time", "term"))})

    def loglik(beta, tau):
        week, u = season @ beta, np.linspace(-8, 8, 20001)
        own = np.outer(cases.sum("time"), tau * u) - np.exp(week).sum() * np.exp(tau * u)
        rest = week @ cases.values.sum(axis=1) - special.gammaln(cases.values + 1.0).sum()
        return rest + special.logsumexp(own + stats.norm.logpdf(u), axis=1, b=u[1] - u[0]).sum()

    beta, tau = fit.params.beta.values, float(fit.params.tau)
    assert fit.loglik.model == pytest.approx(loglik(beta, tau), abs=0.5)
    best = optimize.minimize_scalar(lambda t: -loglik(beta, t), bounds=(0.3, 3)).x
    assert tau == pytest.approx(best, rel=0.01)
