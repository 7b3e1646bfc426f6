"""Covariates by year, month or day, for data with shorter steps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpbayes as mp

MODEL = mp.DiagonalVARMA(mp.ARMA(p=0))
ITSELF = xr.Dataset({"mu": 0, "sigma": 1e-12, "beta": ("covariate", [1.0])}, {"x": [0.0]})
MONTHS = pd.date_range("1981", periods=240, freq="MS")


def path(values, first, freq="YS", **options):
    time = pd.date_range(first, periods=len(values), freq=freq, **options)
    return pd.Series(values, time, float, "gmt")


def as_used(covariate, time):
    return MODEL.simulate(ITSELF, time=time, covariates=covariate, seed=0)[0, :, 0]


@pytest.fixture(scope="module")
def data():
    values = 2 * (np.arange(240)[:, None] - 5.5) / 12 + np.random.default_rng(0).normal(
        size=(240, 3)
    )
    return xr.DataArray(values, {"time": MONTHS}, ("time", "site"))


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.fit(data, covariates=path(range(20), "1981"))


@pytest.mark.parametrize(
    ("coarse", "steps", "group"),
    [
        ("YS", MONTHS[:72], "YS"),
        ("YE", MONTHS[:72] + pd.Timedelta(days=14), "YS"),
        ("YS", xr.date_range("1981", periods=2160, calendar="360_day", use_cftime=True), "YS"),
        ("MS", pd.date_range("1981", "1981-06-30"), "MS"),
        ("D", pd.date_range("1981", periods=144, freq="h") + pd.Timedelta("30min"), "D"),
    ],
)
def test_each_period_keeps_its_mean(coarse, steps, group):
    means = [0.0, 1.0, 0.5, 2.0, 2.0, 3.0]
    used = as_used(path(means, "1981", coarse), steps)
    np.testing.assert_allclose(used.resample(time=group).mean(), means, atol=1e-3)
    assert abs(used.diff("time")).max() < 0.2


def test_a_straight_path_fits_as_its_months_do(data, fit):
    monthly = MODEL.fit(data, covariates={"gmt": (np.arange(240) - 5.5) / 12})
    xr.testing.assert_allclose(fit.params, monthly.params, atol=1e-4)
    years = xr.DataArray(np.arange(20.0), {"year": 1981 + np.arange(20)})
    assert monthly.score(data, covariates=years) == pytest.approx(monthly.score(data))


def test_every_month_of_a_new_path_is_given(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    fit, later = mp.load(tmp_path / "fit.nc"), path(range(20, 25), "2001")
    months = pd.date_range("2001", "2005-12", freq="MS")
    assert fit.simulate(covariates=later).indexes["time"].equals(months)
    median = fit.quantile(0.5, covariates=later)
    line = fit.params.mu.values + np.outer((np.arange(240, 300) - 5.5) / 12, fit.params.beta)
    np.testing.assert_allclose(median, line)
    np.testing.assert_allclose(fit.forecast(60, covariates=later).expected, line)
    one = xr.DataArray(later.rename_axis("time"))
    paths = xr.concat([one, one.where(one < 23)], pd.Index(["a", "b"], name="scenario"))
    assert fit.quantile(0.5, covariates=paths).count("time")[:, 0].values.tolist() == [60, 36]


def test_years_begin_by_the_local_clock():
    days = pd.date_range("1981", "1984-12-31", tz="Europe/Berlin")
    noise = np.random.default_rng(0).normal(0, 0.01, (len(days), 2))
    data = pd.DataFrame(np.arange(len(days))[:, None] / 365.25 + noise, days, ["a", "b"])
    fit = MODEL.fit(data, covariates=path(np.arange(4) + 0.5, "1981"))
    np.testing.assert_allclose(fit.params.mu, 0, atol=0.01)
    assert fit.simulate(covariates=path([4.5, 5.5], "1985")).sizes["time"] == 730


def test_holes_are_not_filled(data, fit):
    yearly, monthly = path(range(20), "1981"), path(range(240), "1981", "MS")
    for holed, count in [
        (yearly.drop(yearly.index[3]), 12),
        (yearly.where(yearly != 3), 12),
        (yearly[:-1], 12),
        (monthly.drop(monthly.index[3]), 1),
        (monthly.where(monthly.index.month == 1), 220),
    ]:
        with pytest.raises(ValueError, match=f"no value of the covariate 'gmt' at {count} time"):
            MODEL.fit(data, covariates=holed)
    with pytest.warns(mp.FitWarning, match="120 or more time steps apart"):
        fit.simulate(covariates=path([20, 30, 40], "2001", "10YS"))


def test_water_years_are_not_taken_for_those_of_the_calendar(data):
    with pytest.raises(ValueError, match="no value of the covariate 'gmt'"):
        MODEL.fit(data, covariates=path(np.arange(21), "1980-10", "YS-OCT"))
