"""Coherence by latitude, seasonal variance, and the checks of an emulator."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    ARIMA,
    GLOBAL,
    axial_correlation,
    find_map,
    flags_allowed,
    gaussian_logpdf,
    global_data,
    global_params,
    logp_at,
    series,
    station_params,
)
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera

import mpbayes as mp

BY_LATITUDE = mp.DiagonalVARMA(GLOBAL.temporal, mp.AxiallySymmetric(coherence="latitude"))


@pytest.mark.slow
def test_each_pair_of_rings_has_its_own_coherence(tmp_path):
    xi = [0.99, 0.9, 0.97]
    truth = global_params(lat=(30.0, 20.0, 5.0, 0.0), n_lon=16).assign(xi=("lat_pair", xi))
    data = BY_LATITUDE.simulate(truth, time=400, members=2, seed=0)
    fit = BY_LATITUDE.fit(data)
    assert fit.params.lat_pair.values.tolist() == [25, 12.5, 2.5]
    np.testing.assert_allclose(fit.params.xi, xi, atol=0.01)
    assert fit.score(data) > GLOBAL.fit(data).score(data) + 0.02
    assert fit.refine().score(data) > fit.score(data)

    pair = fit.params.isel(lat=[1, 2]).assign(xi=0.9, tau=0.1)
    values = fit.residuals[:, 2:, 1:3].values.reshape(-1, 32)
    model = fit.marginal_model("latitudinal", lat=12)
    assert logp_at(model, xi=0.9, tau=0.1) == pytest.approx(
        gaussian_logpdf(values, axial_correlation(pair))
    )
    fit.save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc").score(data) == fit.score(data)


def test_a_pole_row_has_no_pair_but_is_simulated():
    data = global_data(lat=(-90.0, -60, -30, 0))
    data[:, :, 0] = data[:, :, 0, 0].drop_vars("lon")
    with flags_allowed():
        fit = BY_LATITUDE.fit(data)
    assert fit.params.xi.isnull().values.tolist() == [True, False, False]
    assert fit.simulate(seed=0).notnull().all()


SEASONAL = mp.DiagonalVARMA(mp.ARMA(harmonics=2, variance_harmonics=1), mp.Matern(kappa=1.2))


@pytest.fixture(scope="module")
def monthly():
    truth = station_params(12, beta=("covariate", [5.0, 0, 1, 0]), gamma=("harmonic", [0.5, -0.2]))
    data = SEASONAL.simulate(truth, time=pd.date_range("1950", periods=720, freq="MS"), seed=0)[0]
    data[100:103, 0] = np.nan
    return SEASONAL.fit(data), data


def test_seasonal_variance_is_recovered_and_is_the_scaled_arma_likelihood(monthly):
    fit, data = monthly
    np.testing.assert_allclose(fit.params.gamma.mean("site"), [0.5, -0.2], atol=0.06)
    site, angle = fit.params.isel(site=0), 2 * np.pi * np.arange(720) / 12
    waves = np.transpose([f(k * angle) for k in (1, 2) for f in (np.cos, np.sin)])
    scale = np.exp(waves[:, :2] @ site.gamma.values)
    x = (data.values[:, 0] - float(site.mu) - waves @ site.beta.values) / scale
    filtered = ARIMA(x, order=(1, 0, 0), trend="n").filter(np.r_[site.phi, site.sigma**2])
    model = fit.marginal_model("temporal", site=0)
    expected = filtered.llf - np.log(scale[~np.isnan(x)]).sum()
    assert logp_at(model, **site[["mu", "beta", "sigma", "phi", "gamma"]]) == pytest.approx(
        expected
    )
    np.testing.assert_allclose(find_map(model)["gamma"], site.gamma, atol=1e-3)
    np.testing.assert_allclose(
        fit.forecast(12).sd[:, 0], filtered.get_forecast(12).se_mean * scale[:12]
    )


def test_seasonal_variance_reaches_runs_new_places_and_the_joint_model(monthly):
    fit, data = monthly
    spread = fit.simulate(30, seed=0).std("member").groupby("time.month").mean(...)
    assert spread.sel(month=1) / spread.sel(month=7) == pytest.approx(np.e, rel=0.15)
    sd = fit.predict({"x": 5, "y": 5}, time=data.time[360:372]).sd[:, 0]
    assert sd[0] > 1.1 * sd[6]
    data = fit.simulate(seed=1)[0]
    refined = fit.model.fit(data).refine()
    assert refined.summary().loglik["joint"] == pytest.approx(
        refined.score(data) * int(data[1:].count()), abs=0.01
    )


@pytest.fixture(scope="module")
def emulators():
    train, test = (global_data(150, 2, seed, n_lon=16) for seed in (1, 2))
    return GLOBAL.fit(train), mp.DiagonalVARMA(mp.ARMA(p=0, trend=True)).fit(train), test


def test_diagnose_passes_the_true_model_and_fails_a_wrong_one(emulators):
    right, wrong, test = emulators
    good, bad = right.diagnose(test), wrong.diagnose(test)
    assert good.score == right.score(test)
    assert good.variance_ratio.dims == ("lat", "lon")
    assert good.variance_ratio.median() == pytest.approx(1, abs=0.1)
    for name in [
        "global_mean_sd",
        "global_innovation_sd",
        "regional_mean_sd",
        "north_south_contrast",
        "east_west_contrast",
        "lag1_correlation",
    ]:
        ratios = [
            float((d[name].sel(source="simulated") / d[name].sel(source="real")).median())
            for d in (good, bad)
        ]
        assert abs(ratios[0] - 1) < 0.16 < abs(ratios[1] - 1), name
    assert (good.whiteness_p < 0.05).mean() < 0.3 < (bad.whiteness_p < 0.05).mean()


def test_the_real_statistics_equal_direct_ones(emulators):
    fit, _, test = emulators
    test = test[:1]
    found = fit.diagnose(test, runs=1)
    x = test - fit.params.mu - fit.params.trend * xr.DataArray(np.arange(150), dims="time")
    mean = x.weighted(np.cos(np.radians(x.lat))).mean(["lat", "lon"])
    assert found.global_mean_sd.sel(source="real") == pytest.approx(
        float(np.sqrt((mean**2).mean()))
    )
    np.testing.assert_allclose(
        found.east_west_contrast[0], (x.diff("lon") ** 2).mean(["member", "time", "lon"])
    )
    own, residuals = (
        fit.diagnose(global_data(150, 2, 1, n_lon=16), runs=1),
        fit.residuals[:, :, 1, 2],
    )
    assert own.normality_p[1, 2] == pytest.approx(jarque_bera(residuals.values.ravel())[1])
    lone = mp.DiagonalVARMA().fit(test[0, :, 0, :1])
    expected = acorr_ljungbox(lone.residuals.values[:, 0], [10]).lb_pvalue.item()
    assert lone.diagnose(test[0, :, 0, :1], runs=1).whiteness_p.item() == pytest.approx(expected)


def test_compare_ranks_fits_on_the_same_values(emulators):
    right, wrong, test = emulators
    table = mp.compare([wrong, right], test, runs=2)
    assert table.index[0] == "ARMA(p=2, trend=True), AxiallySymmetric()"
    assert table.score.tolist() == pytest.approx([right.score(test), wrong.score(test[:, 2:])])
    assert table.global_mean_sd_ratio.iloc[1] < 0.5


def test_a_scenario_on_another_baseline_draws_a_warning():
    data = series(np.random.default_rng(0).normal(size=(50, 3)))
    gmt = xr.DataArray(288 + np.linspace(0, 1, 50), {"time": data["time"]}, name="gmt")
    fit = mp.DiagonalVARMA().fit(data := data + 3 * (gmt - 288), covariates=gmt)
    assert fit.simulate(covariates=gmt + 8).notnull().all()  # a strong warming is no mistake
    for call in (fit.simulate, partial(fit.quantile, 0.5), partial(fit.score, data)):
        with pytest.warns(mp.FitWarning, match="another baseline.*\n.*0 to 1 here, and 288 to 289"):
            call(covariates=gmt - 288)
