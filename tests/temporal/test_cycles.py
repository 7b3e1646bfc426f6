"""Harmonics of the day beside those of the year."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import mpbayes as mp

TIME = pd.date_range("2001-01-01", periods=8 * 400, freq="3h")
DAY = 2 * np.pi * np.arange(len(TIME)) / 8
YEAR = DAY / 365.2425
BOTH = {"year": 1, "day": 2}


def weather(daily=3.0, spread=0.0, phi=0.7):
    shocks = np.random.default_rng(0).standard_normal((len(TIME), 3))
    noise = signal.lfilter([1], [1, -phi], shocks, axis=0) * np.exp(spread * np.sin(DAY))[:, None]
    mean = 10 - 8 * np.cos(YEAR) + daily * np.cos(DAY)
    return xr.DataArray(mean[:, None] + noise, {"time": TIME}, ("time", "site"))


def test_the_mean_is_that_of_least_squares():
    data = weather()
    beta = mp.DiagonalVARMA(mp.ARMA(p=0, harmonics=BOTH)).fit(data).params.beta
    labels = ["cos1", "sin1", "day_cos1", "day_sin1", "day_cos2", "day_sin2"]
    assert beta.covariate.values.tolist() == labels
    waves = [f(angle) for angle in (YEAR, DAY, 2 * DAY) for f in (np.cos, np.sin)]
    expected = np.linalg.lstsq(np.column_stack([np.ones(len(TIME)), *waves]), data.values)[0]
    np.testing.assert_allclose(beta, expected[1:].T, atol=1e-4)


@pytest.mark.parametrize(
    "parts",
    [
        {"temporal": mp.ARMA(harmonics=BOTH, variance_harmonics={"day": 1})},
        pytest.param(
            {
                "temporal": mp.ARMA(
                    harmonics=BOTH, variance_harmonics={"day": 1}, seasonal={"phi": {"day": 1}}
                )
            },
            marks=pytest.mark.slow,
        ),
        {"temporal": mp.CoupledAR(modes=1, harmonics=BOTH, variance_harmonics={"day": 1})},
        {"margin": mp.Margin("sinh_arcsinh", harmonics=BOTH, pool=None)},
    ],
)
def test_a_saved_fit_keeps_the_day(parts, tmp_path):
    mp.DiagonalVARMA(**parts).fit(weather(spread=0.3)).save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert loaded.model == mp.DiagonalVARMA(**parts)
    runs = loaded.simulate(3, time=TIME[3:], seed=0) - (10 - 8 * np.cos(YEAR[3:, None]))
    by_hour = runs.groupby("time.hour")
    np.testing.assert_allclose(by_hour.mean(...), 3 * np.cos(DAY[:8]), atol=0.25)
    np.testing.assert_allclose(by_hour.std(...), np.exp(0.3 * np.sin(DAY[:8])) / 0.51**0.5, 0.1)


def test_a_missing_daily_cycle_is_named():
    model = mp.DiagonalVARMA(mp.ARMA(harmonics=1))
    with pytest.warns(mp.FitWarning, match=r"daily cycle.*harmonics=\{'year': 1, 'day': 2\}"):
        model.fit(weather())
    model.fit(weather(daily=0, phi=0.95))
    mp.DiagonalVARMA(mp.ARMA(harmonics=1, period=8)).fit(weather()[:200])


def test_counts_are_checked():
    assert mp.ARMA(harmonics={"year": 2, "day": 0}) == mp.ARMA(harmonics=2)
    with pytest.raises(ValueError, match="the cycles are 'year' and 'day'"):
        mp.Margin("gev", harmonics={"hour": 1})
    with pytest.raises(ValueError, match=r"Pass harmonics=\{'year': 3, 'day': 1\}"):
        mp.ARMA(harmonics=3, variance_harmonics={"day": 1})
    model = mp.DiagonalVARMA(mp.ARMA(harmonics={"day": 5}))
    with pytest.raises(ValueError, match="room for 4 harmonics"):
        model.fit(weather())
    with pytest.raises(ValueError, match="two or more time steps a day"):
        model.fit(weather()[::8])


def test_a_daily_spread_does_not_upset_the_yearly_mean():
    """The day's range is wider in summer, and anomalies are long-lived."""
    time = pd.date_range("2001", periods=8 * 730, freq="3h")
    year, day = (np.cos(2 * np.pi * np.arange(len(time)) / n) for n in (8 * 365.25, 8))
    noise = signal.lfilter([0.4], [1, -0.99], np.random.default_rng(0).normal(size=len(time)))
    data = xr.DataArray(10 - 8 * year + (3 - 2 * year) * day + noise, {"time": time})
    cycles = mp.ARMA(harmonics={"year": 1, "day": 1}, variance_harmonics={"day": 1})
    mean = mp.DiagonalVARMA(cycles).fit(data).quantile(0.5)
    assert float(((mean - (data - noise)) ** 2).mean()) < 2
