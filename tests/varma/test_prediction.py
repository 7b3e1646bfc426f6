"""Forecasts, imputation and new places, against dense Gaussian conditioning."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    GLOBAL,
    STATIONS,
    axial_correlation,
    flags_allowed,
    global_data,
    joint_covariance,
    matern_correlation,
    positions,
    station_data,
    station_params,
    years,
)

import mpbayes as mp
from mpbayes.varma.prediction import neighborhoods, smoother

AHEAD = 3


def conditioned(params, correlation, values):
    """The mean and covariance of all (time, site) values, and of AHEAD more steps."""
    sites = params.sigma.size
    values = np.r_[values.reshape(-1, sites), np.full((AHEAD, sites), np.nan)]
    lags = [
        params[n].values.reshape(sites, -1) if n in params else np.zeros((sites, 0))
        for n in ("phi", "theta")
    ]
    covariance = joint_covariance(params.sigma.values.ravel(), *lags, correlation, len(values))
    trend = params.trend.values.ravel() if "trend" in params else np.zeros(sites)
    mean = (params.mu.values.ravel() + np.outer(np.arange(len(values)), trend)).ravel()
    seen = ~np.isnan(values.ravel())
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    mean = mean + weights @ (values.ravel() - mean)[seen]
    return mean.reshape(values.shape), covariance - weights @ covariance[seen]


def stations():
    data = station_data(5, 40, members=2, missing=0.2)
    data[0, -2:, 1] = data[0, :3, 2] = data[0, 20] = data[1, -4:] = np.nan
    model = mp.DiagonalVARMA(mp.ARMA(p=range(3), q=range(2), criterion="aic"), mp.Matern())
    fit = model.fit(data)
    spatial = (float(fit.params[name]) for name in ("alpha", "kappa", "nugget"))
    return data, fit, matern_correlation(positions(data), *spatial)


def grid():
    data = global_data(30, lat=(10.0, -10.0, 0.0), n_lon=6)
    data[0, -1, 1, 2] = data[:, 5:8, 0, 0] = np.nan
    fit = GLOBAL.fit(data)
    return data, fit, axial_correlation(fit.params)


def steady():
    data = station_data(4, 150)
    data[0, 10:140, 1] = np.nan
    fit = mp.DiagonalVARMA(mp.ARMA(p=1), mp.Matern(kappa=1.2)).fit(data)
    return (
        data,
        fit,
        matern_correlation(positions(data), float(fit.params.alpha), 1.2, float(fit.params.nugget)),
    )


@pytest.fixture(scope="module", params=[stations, grid, steady])
def case(request):
    with flags_allowed():
        return request.param()


@pytest.mark.parametrize("segment_bytes", [200e6, 5e3])
def test_impute_and_forecast_equal_dense_conditioning(case, segment_bytes, monkeypatch):
    monkeypatch.setattr(smoother, "_SEGMENT_BYTES", segment_bytes)
    data, fit, correlation = case
    whole = xr.concat([fit.impute(), fit.forecast(AHEAD)], "time")
    assert whole.expected.dims == data.dims
    for member, values in enumerate(data.values):
        mean, covariance = conditioned(fit.params, correlation, values)
        np.testing.assert_allclose(whole.expected[member].values.ravel(), mean.ravel(), atol=1e-5)
        np.testing.assert_allclose(
            whole.sd[member].values.ravel() ** 2, np.diag(covariance), atol=1e-6
        )


def test_joint_draws_have_the_conditional_covariance(case):
    data, fit, correlation = case
    mean, covariance = conditioned(fit.params, correlation, data.values[0])
    size = data[0].size
    for result, cells in [
        (fit.impute(draws=1500, seed=0), np.arange(size)),
        (fit.forecast(AHEAD, draws=1500, seed=0), np.arange(size, mean.size)),
    ]:
        draws = result.draws[:, 0].values.reshape(1500, -1) - mean.ravel()[cells]
        unknown = np.diag(covariance)[cells] > 1e-8
        assert np.abs(draws[:, ~unknown]).max(initial=0) < 1e-8
        expected = covariance[np.ix_(cells[unknown], cells[unknown])]
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        found = draws[:, unknown].T @ draws[:, unknown] / 1500
        np.testing.assert_allclose(found / scale, expected / scale, atol=0.15)


def test_a_loaded_fit_forecasts_but_needs_its_data_to_impute(case, tmp_path):
    data, fit, _ = case
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        loaded.forecast(4, draws=2, seed=1), fit.forecast(4, draws=2, seed=1)
    )
    with pytest.raises(ValueError, match="`impute` needs the training data"):
        loaded.impute()
    xr.testing.assert_identical(mp.load(tmp_path / "fit.nc", data).impute(), fit.impute())


@pytest.mark.parametrize("spatial", [mp.Matern(neighbors=20), mp.Independent()])
def test_a_large_model_conditioned_on_neighbours_is_close_to_the_exact_answer(spatial, monkeypatch):
    data = station_data(220, 40, missing=0.05, theta=0.0)
    model = mp.DiagonalVARMA(mp.ARMA(p=1), spatial)
    results = []
    for limit in (1000, 10):
        monkeypatch.setattr(neighborhoods, "MOST_EXACT_STATES", limit)
        with flags_allowed():
            fit = model.fit(data)
        results.append(xr.concat([fit.impute(), fit.forecast(1)], "time"))
    exact, local = (result.where(results[0].sd > 0) for result in results)
    assert np.sqrt((((local.expected - exact.expected) / exact.sd) ** 2).mean()) < 0.15
    assert 1 - 1e-6 < (local.sd / exact.sd).min() <= (local.sd / exact.sd).mean() < 1.02


def test_forecasts_continue_the_calendar_and_need_future_covariates():
    forcing = xr.DataArray(np.random.default_rng(0).normal(size=62), {"time": years(62)}, name="f")
    noise = xr.DataArray(np.random.default_rng(1).normal(0, 1e-3, (60, 2)), dims=("time", "site"))
    fit = mp.DiagonalVARMA().fit((3 * forcing[:60] + noise).drop_isel(time=5), covariates=forcing)
    np.testing.assert_allclose(fit.forecast(2).expected[:, 0], 3 * forcing[60:], atol=0.01)
    assert (fit.forecast(2).time == forcing.time[60:]).all()
    assert fit.impute().expected[5, 0] == pytest.approx(3 * float(forcing[5]), abs=0.01)
    with pytest.raises(ValueError, match="no value of the covariate 'f' at 1 time step"):
        fit.forecast(3)
    later = xr.DataArray([1.0, 2, 3], {"time": years(3, first=2010)})
    np.testing.assert_allclose(
        fit.forecast(3, covariates=later).expected[:, 0], [3, 6, 9], atol=0.01
    )


@pytest.fixture(scope="module")
def held_out():
    params = station_params(100, nugget=0.05)
    local = np.random.default_rng(1).normal(size=(3, 100))
    params = params.assign(
        mu=2 * params.x + np.sin(params.y) + 0.3 * local[0],
        sigma=np.exp(0.05 * params.y + 0.05 * local[1]),
        phi=0.3 + 0.04 * params.x + 0.02 * local[2],
        theta=0.3,
    )
    data = STATIONS.simulate(params, time=300, seed=0)[0].drop_vars("member")
    return STATIONS.fit(data[:, :60]), data


def test_predictions_at_new_places_are_calibrated(held_out):
    fit, data = held_out
    result = fit.predict(data[:, 60:], draws=60, seed=0)
    errors = result.expected - data[:, 60:]
    assert result.expected.dims == ("time", "site")
    assert np.sqrt((errors**2).mean()) < 0.6 * data.std("time").mean()
    assert 0.92 < (abs(errors) < 1.96 * result.sd).mean() < 0.98
    assert (result.draws.var("draw") / result.sd**2).mean() == pytest.approx(1, abs=0.1)
    regional = errors.mean("site") / result.draws.mean("site").std("draw")
    assert np.sqrt((regional**2).mean()) == pytest.approx(1, abs=0.25)


def test_the_error_of_interpolating_the_mean_is_in_sd():
    mu = np.random.default_rng(0).normal(0, 10, 40)
    fit = STATIONS.fit(station_data(40, 150, mu=("site", mu)))
    np.testing.assert_allclose(fit.predict({"x": 5, "y": 5}).sd, 10, rtol=0.3)


def test_places_come_in_several_forms_and_at_chosen_times(held_out):
    fit, _ = held_out
    table = pd.DataFrame({"x": [2.0, 7.0], "y": [3.0, 3.0]}, index=["a", "b"])
    whole = fit.predict(table)
    assert whole.site.values.tolist() == ["a", "b"]
    on_grid = fit.predict(xr.Dataset(coords={"y": [3.0], "x": [2.0, 7.0]}), time=[150, 299, 301])
    assert on_grid.expected.dims == ("time", "y", "x")
    np.testing.assert_allclose(on_grid.expected[:2, 0], whole.expected[[150, 299]], atol=1e-6)
    np.testing.assert_allclose(on_grid.sd[:2, 0], whole.sd[[150, 299]], atol=1e-6)
    assert (on_grid.sd[2] > 1.5 * on_grid.sd[1]).all()


def test_requests_that_cannot_be_met_are_explained(held_out):
    fit, _ = held_out
    with pytest.raises(ValueError, match="must have the coordinates x and y"):
        fit.predict({"lat": 1, "lon": 2})
    with pytest.raises(ValueError, match="`steps` must be"):
        fit.forecast(0)
    with pytest.raises(MemoryError, match="fewer draws"):
        fit.forecast(10, draws=10**12)
    with pytest.raises(MemoryError, match="Draw fewer"):
        fit.simulate(members=10**9)
