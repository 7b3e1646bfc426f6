"""The temporal stage, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ARIMA, flags_allowed, series, statsmodels_fit, years
from scipy.signal import lfilter

import mpbayes as mp
from mpbayes.stepwise.evaluate import program as programs


def fit_sites(data, covariates=None, **settings):
    return mp.DiagonalVARMA(mp.ARMA(**settings)).fit(data, covariates=covariates)


def autoregression(phi, shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=(shape[0] + 300, *shape[1:]))
    return lfilter([1], np.r_[1, -np.array(phi)], noise, axis=0)[300:]


def loglik_by_statsmodels(y, site, exog):
    """Their likelihood at our estimates."""
    lags = site.phi.values if "phi" in site else []
    mean = np.concatenate(
        [np.ravel(site[name]) for name in ("mu", "trend", "beta") if name in site]
    )
    model = ARIMA(y - exog @ mean, order=(len(lags), 0, 0), trend="n")
    return model.loglike(np.r_[lags, site.sigma**2])


@pytest.mark.parametrize(
    ("phi", "p"),
    [
        ([], 0),
        ([0.5], 1),
        ([0.999], 1),
        ([1.0], 1),
        ([-0.995], 1),
        ([0.5, 0.25], 2),
        ([1.0], 2),
        ([1.9, -0.9025], 2),
        ([1.98, -0.9801], 2),
        ([0.3, 0, 0, 0, 0.5], 5),
    ],
)
def test_each_site_reaches_at_least_the_likelihood_of_statsmodels(phi, p):
    t = np.arange(95.0)
    values = 10 + 0.05 * t[:, None] + autoregression(phi, (95, 6))
    fit = fit_sites(series(values), p=p, trend=True)
    exog = np.c_[np.ones(95), t]
    ours = [loglik_by_statsmodels(y, fit.params.isel(site=s), exog) for s, y in enumerate(values.T)]
    theirs = [statsmodels_fit(y, (p, 0), exog).llf for y in values.T]
    assert (np.array(ours) >= np.array(theirs) - 1e-4).all()
    assert fit.summary().loglik["temporal"] == pytest.approx(sum(ours), abs=0.01)


def test_harmonics_and_covariates_match_statsmodels():
    time, t = pd.date_range("2001-03-01", periods=150, freq="MS"), np.arange(150)
    forcing = np.random.default_rng(1).normal(287, 0.5, 150)
    waves = [f(2 * np.pi * k * t / 12) for k in (1, 2) for f in (np.cos, np.sin)]
    exog = np.c_[np.ones(150), np.transpose(waves), forcing - 287]
    values = (exog @ [5, 3, -1, 0.5, 0, 2])[:, None] + autoregression([0.6], (150, 3))
    fit = fit_sites(series(values, time=time), pd.Series(forcing, time, name="gmt"), harmonics=2)
    assert fit.params.covariate.values.tolist() == ["cos1", "sin1", "cos2", "sin2", "gmt"]
    for s, y in enumerate(values.T):
        theirs, site = statsmodels_fit(y, (1, 0), exog), fit.params.isel(site=s)
        site["mu"] = site.mu + 287 * site.beta.values[-1]
        assert loglik_by_statsmodels(y, site, exog) >= theirs.llf - 1e-4
        np.testing.assert_allclose(site.beta, theirs.params[1:6], atol=1e-3)


def test_members_are_replicates_whose_likelihoods_add():
    values = 3 + autoregression([0.7], (30, 4, 2))
    fit = fit_sites(xr.DataArray(values, dims=("time", "member", "site")))
    ones = np.ones((30, 1))

    def total(site, s):
        return sum(loglik_by_statsmodels(y, site, ones) for y in values[..., s].T)

    sites = [fit.params.isel(site=s) for s in range(2)]
    best = total(sites[0], 0)
    assert fit.summary().loglik["temporal"] == pytest.approx(best + total(sites[1], 1), abs=0.01)
    for name in ("mu", "sigma", "phi"):
        for step in (-0.003, 0.003):
            assert total(sites[0].assign({name: sites[0][name] + step}), 0) < best


def test_residuals_are_standardised_prediction_errors():
    values = autoregression([0.5, 0.2], (60, 2))
    fit = fit_sites(series(values), p=2, constant=False)
    site = fit.params.isel(site=1)
    filtered = ARIMA(values[:, 1], order=(2, 0, 0), trend="n").filter(
        np.r_[site.phi, site.sigma**2]
    )
    assert "mu" not in fit.params
    assert fit.residuals.dims == ("time", "site")
    np.testing.assert_allclose(fit.residuals[:, 1], filtered.standardized_forecasts_error[0])


def test_a_covariate_may_differ_by_member_and_is_matched_by_label():
    coords = {"member": ["a", "b"], "time": years(200)}
    forcing = xr.DataArray(np.random.default_rng(0).normal(size=(2, 200)), coords, name="gmt")
    noise = xr.DataArray(autoregression([0.3], (200, 2, 3)), dims=("time", "member", "site"))
    fit = fit_sites(2 * forcing + 0.1 * noise, forcing.isel(member=[1, 0]))
    np.testing.assert_allclose(fit.params.beta, 2, atol=0.03)
    data = 2 * forcing + 0.1 * noise
    assert fit.score(data.sel(member="b")) == fit.score(data.sel(member=["b"]))


def test_bad_sites_are_flagged_and_leave_the_others_alone():
    values = autoregression([0.5], (50, 6))
    clean = fit_sites(series(values), trend=True)
    values[:, 1], values[:, 2], values[3:, 3], values[:, 4] = (
        7.25,
        np.nan,
        np.nan,
        np.arange(50) / 10,
    )
    with pytest.warns(
        mp.FitWarning, match="temporal: 3 of 6 with degenerate.*site=1; site=3"
    ) as seen:
        fit = fit_sites(series(values), trend=True)
    assert len(seen) == 1
    expected = ["converged", "degenerate", "masked", "degenerate", "degenerate", "converged"]
    assert fit.status.temporal.values.tolist() == expected
    kept = fit.params.isel(site=[0, 5]), clean.params.isel(site=[0, 5])
    xr.testing.assert_allclose(*kept, atol=1e-5)  # the optimiser's tolerance
    assert fit.params.isel(site=[2, 3]).count().to_dataarray().sum() == 0
    run = fit.simulate(seed=0)[0]
    assert (run[:, 1] == 7.25).all()
    assert run[:, 2:4].isnull().all()
    np.testing.assert_allclose(run[:, 4], values[:, 4], atol=1e-12)


@pytest.mark.parametrize(
    "settings",
    [{"constant": False}, {"p": 0}, {"q": 1, "trend": True, "harmonics": 1, "period": 7}],
)
def test_every_form_of_the_model_is_vectorised(settings, monkeypatch):
    monkeypatch.setattr(programs, "_programs", {})
    with flags_allowed():
        fit_sites(series(autoregression([0.5], (50, 3))), **settings)
    (program,) = programs._programs.values()
    assert [f.vectorised for f in (program.initial, program.loss("none"), program.report)] == [
        True
    ] * 3


def test_a_high_order():
    values = autoregression(np.r_[0.4, np.zeros(10), 0.4], (3000, 2))
    fit = fit_sites(series(values), p=12)
    np.testing.assert_allclose(
        fit.params.phi.sel(ar_lag=[1, 6, 12]), [[0.4, 0, 0.4]] * 2, atol=0.06
    )


def test_a_series_that_an_autoregression_fits_exactly_is_not_passed_off():
    with flags_allowed():
        fit = fit_sites(series(np.sin(np.arange(60.0))[:, None]), p=2, constant=False)
    assert fit.status.temporal.item() != "converged"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"p": -1}, "`p` must be"),
        ({"p": 1.5}, "`p` must be"),
        ({"harmonics": 1, "period": 1}, "`period` must be at least 2"),
        ({"harmonics": 1}, "length of a year is unknown"),
        ({"harmonics": 3, "period": 4}, "room for 2 harmonics"),
        ({"p": 30}, "needs at least 34 values"),
        ({"priors": {"trend": mp.Prior("Normal")}}, "no parameter 'trend'"),
        ({"priors": {"beta": mp.Prior("Normal")}}, "no harmonic or covariate"),
    ],
)
def test_settings_that_cannot_work_are_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        fit_sites(series(autoregression([], (20, 2))), **settings)


def test_a_collinear_covariate_is_named():
    with pytest.raises(ValueError, match="'year' of the mean is collinear with constant, trend"):
        fit_sites(series(autoregression([], (20, 2))), {"year": np.arange(2000, 2020)}, trend=True)
