"""Moving-average terms, gaps and order selection, against statsmodels."""

import numpy as np
import pytest
import xarray as xr
from helpers import (
    ARIMA,
    INTERPRETED,
    find_map,
    flags_allowed,
    joint_covariance,
    series,
    statsmodels_fit,
)
from scipy.signal import lfilter

import mpbayes as mp
from mpbayes.stepwise.compat import pm
from mpbayes.temporal.kernels.stationary import from_partial


def arma(phi, theta, steps, rng):
    return lfilter(np.r_[1, theta], np.r_[1, -np.array(phi)], rng.normal(size=steps + 300))[300:]


def fit_sites(values, **settings):
    with flags_allowed():
        return mp.DiagonalVARMA(mp.ARMA(**settings)).fit(series(values))


def at_our_estimates(y, site):
    lags = [site[name].values if name in site else [] for name in ("phi", "theta")]
    model = ARIMA(y, order=(len(lags[0]), 0, len(lags[1])), trend="c")
    return model.filter(np.r_[site.mu, lags[0], lags[1], site.sigma**2])


@pytest.mark.slow
def test_300_varied_series_reach_at_least_the_likelihood_of_statsmodels():
    rng, gains = np.random.default_rng(0), []
    for p, q in [(0, 1), (1, 1), (2, 1), (1, 2), (2, 2)]:
        for steps, missing in [(60, 0), (100, 0.15)]:
            partials = rng.uniform(-0.9, 0.9, (30, p + q))
            values = np.transpose(
                [arma(from_partial(r[:p]), -from_partial(r[p:]), steps, rng) for r in partials]
            )
            values[rng.random(values.shape) < missing] = np.nan
            params = fit_sites(values, p=p, q=q).params
            for s, y in enumerate(values.T):
                ours = at_our_estimates(y, params.isel(site=s)).llf
                gains.append(ours - statsmodels_fit(y, (p, q), trend="c").llf)
    assert len(gains) == 300
    assert np.mean(np.array(gains) > -1e-3) >= 0.99


def test_nearly_cancelling_roots_are_found():
    rng = np.random.default_rng(1)
    values = np.transpose([arma([0.97], [-0.9], 3000, rng), arma([-0.97], [0.9], 3000, rng)])
    params = fit_sites(values, p=1, q=1).params
    np.testing.assert_allclose(params.phi[:, 0], [0.97, -0.97], atol=0.03)
    np.testing.assert_allclose(params.theta[:, 0], [-0.9, 0.9], atol=0.04)


@pytest.mark.parametrize("gaps", [[], [3, 40, 41, 77, 79]])
@pytest.mark.parametrize(("p", "q"), [(2, 0), (0, 2), (2, 1)])
def test_forecasts_equal_those_of_statsmodels(p, q, gaps):
    rng = np.random.default_rng(2)
    values = 5 + np.transpose([arma([0.6, 0.1], [theta], 80, rng) for theta in (0.5, -0.99)])
    values[gaps] = np.nan
    fit = fit_sites(values, p=p, q=q)
    forecast = fit.forecast(7)
    assert forecast.time.values.tolist() == list(range(80, 87))
    for s, y in enumerate(values.T):
        theirs = at_our_estimates(y, fit.params.isel(site=s)).get_forecast(7)
        np.testing.assert_allclose(forecast.expected[:, s], theirs.predicted_mean, atol=1e-6)
        np.testing.assert_allclose(forecast.sd[:, s], theirs.se_mean, atol=1e-6)


@pytest.mark.parametrize("criterion", ["bic", "aic", "aicc"])
def test_each_site_gets_the_order_that_the_criterion_prefers(criterion):
    rng = np.random.default_rng(3)
    values = np.transpose([arma([0.3, 0.2], [], 40, rng) for _ in range(12)])
    params = fit_sites(values, p=range(3), criterion=criterion).params
    fits = [[statsmodels_fit(y, (p, 0), trend="c") for p in range(3)] for y in values.T]
    expected = np.argmin([[getattr(fit, criterion) for fit in row] for row in fits], axis=1)
    assert params.p.values.tolist() == expected.tolist()
    assert len(set(expected)) > 1


def test_orders_vary_across_space_and_unused_coefficients_are_zero(tmp_path):
    rng = np.random.default_rng(4)
    truths = [([], []), ([0.5, 0.3], []), ([], [0.8]), ([0.7], [0.6])]
    fit = fit_sites(np.transpose([arma(*t, 1500, rng) for t in truths]), p=range(3), q=[0, 1])
    assert (fit.params.p.values.tolist(), fit.params.q.values.tolist()) == (
        [0, 2, 0, 1],
        [0, 0, 1, 1],
    )
    assert (fit.params.phi != 0).sum("ar_lag").values.tolist() == [0, 2, 0, 1]
    model = fit.marginal_model("temporal", site=2)
    assert [rv.name for rv in model.free_RVs] == ["mu", "sigma", "theta"]
    np.testing.assert_allclose(find_map(model)["theta"], fit.params.theta[2], atol=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc").model == fit.model


def test_members_may_differ_in_length():
    rng = np.random.default_rng(5)
    values = np.array([arma([0.6], [0.4], 90, rng) for _ in range(2)])
    values[1, :20] = values[1, 70:] = np.nan
    fit = mp.DiagonalVARMA(mp.ARMA(p=1, q=1)).fit(xr.DataArray(values, dims=("member", "time")))
    expected = sum(at_our_estimates(y[~np.isnan(y)], fit.params).llf for y in values)
    assert fit.summary().loglik["temporal"] == pytest.approx(expected, abs=0.01)


def test_sites_that_cover_little_of_the_record_are_pointed_out():
    values = np.random.default_rng(6).normal(size=(730, 3))
    values[30:, 1] = values[200:, 2] = np.nan
    model = mp.DiagonalVARMA(mp.ARMA(harmonics=2, period=365))
    with pytest.warns(mp.FitWarning, match="(?s)degenerate.*site=1.*unreliable outside it: site=2"):
        assert model.fit(series(values)).params.mu.isnull().values.tolist() == [False, True, False]


def test_the_distribution_draws_from_the_stationary_law():
    draws = pm.draw(
        mp.ARMASeries.dist(1, 2, [0.9], [0.5], shape=(20_000, 3)), random_seed=0, mode=INTERPRETED
    )
    np.testing.assert_allclose(
        np.cov(draws.T), joint_covariance([2], [np.array([0.9])], [[0.5]], 1, 3), rtol=0.04
    )
    assert draws.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_the_distribution_works_with_nuts_and_predictive_draws():
    y = 3 + arma([0.7], [0.4], 300, np.random.default_rng(7))
    y[50:60] = np.nan
    theirs = statsmodels_fit(y, (1, 1), trend="c")
    with pm.Model(coords={"time": range(300)}) as model:
        mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 3)
        phi, theta = pm.Uniform("phi", -1, 1), pm.Uniform("theta", -1, 1)
        mp.ARMASeries("y", mu, sigma, phi, theta, observed=y, dims="time")
    assert len(model.free_RVs) == 4
    options = {
        "model": model,
        "random_seed": 0,
        "progressbar": False,
        "compile_kwargs": {"mode": "NUMBA"},
    }
    trace = pm.sample(300, tune=300, chains=1, compute_convergence_checks=False, **options)
    for k, name in enumerate(["mu", "phi", "theta"]):
        draws = trace.posterior[name]
        assert draws.mean() == pytest.approx(theirs.params[k], abs=0.4 * theirs.bse[k])
        assert draws.std() == pytest.approx(theirs.bse[k], rel=0.35)
    predicted = pm.sample_posterior_predictive(trace, **options).posterior_predictive["y"]
    assert predicted.dims == ("chain", "draw", "time")
    assert predicted.std() == pytest.approx(np.nanstd(y), rel=0.15)
