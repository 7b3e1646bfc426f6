"""`diagnose` on sums, extremes, spells, the day and lags, against pandas and known faults."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import flags_allowed
from scipy import signal

import mpbayes as mp

PLAIN = mp.DiagonalVARMA(mp.ARMA(p=1), mp.Unstructured())


def noise(length, sites, phi, seed=0):
    shocks = np.random.default_rng(seed).standard_normal((length, sites))
    return signal.lfilter([(1 - phi**2) ** 0.5], [1, -phi], shocks, axis=0)


def network(values, freq="D", first="2001"):
    time = pd.date_range(first, periods=len(values), freq=freq)
    return xr.DataArray(values, {"time": time}, ("time", "site"))


def checked(model, data):
    with flags_allowed():
        return model.fit(data).diagnose(data, quiet=True)


def mended(model, verdict):
    """With the first remedy of a verdict."""
    names = {name: getattr(mp, name) for name in ("ARMA", "CoupledAR", "Margin")}
    change = eval(f"dict({re.search(r'Try (.*)[.]$', verdict, re.MULTILINE)[1]})", names)
    parts = {"temporal": model.temporal, "spatial": model.spatial, "margin": model.margin}
    return mp.DiagonalVARMA(**parts | change)


def test_the_statistics_are_those_of_pandas():
    rain = np.maximum(noise(1825, 1, 0.7) + noise(1825, 3, 0.3, 1), 0)
    found = checked(mp.DiagonalVARMA(mp.ARMA(p=0)), network(rain)).sel(source="real")
    table, years = pd.DataFrame(rain), np.arange(1825) // 365
    assert found["span"].values.tolist() == ["week", "month", "year"]
    totals = table.groupby(years).sum()
    expected = signal.detrend(totals.assign(area=totals.mean(axis=1)), axis=0).std(axis=0, ddof=2)
    np.testing.assert_allclose(found.site_sum_sd.sel(span="year"), expected[:3])
    np.testing.assert_allclose(found.global_sum_sd.sel(span="year"), expected[3])
    sums = table.rolling(5).sum()
    np.testing.assert_allclose(found.site_maximum.sel(steps=5), sums.groupby(years).max().mean())
    areal = sums.mean(axis=1).groupby(years).max().mean()
    np.testing.assert_allclose(found.areal_maximum.sel(steps=5), areal)
    high = table > table.quantile(0.99)
    chances = [high[b][high[a]].mean() for a, b in itertools.permutations(range(3), 2)]
    np.testing.assert_allclose(found.joint_exceedance, np.mean(chances))
    spells = [len(list(run)) for dry, run in itertools.groupby((rain == 0).sum(1) > 1) if dry]
    np.testing.assert_allclose(found.areal_dry_spell, np.quantile(spells, 0.99))


def test_slow_memory_has_one_remedy():
    data = network(noise(4000, 1, 0.97) / 2 + noise(4000, 12, 0.2, 1))
    verdict = checked(PLAIN, data).verdict
    assert "Summed over a" in verdict
    assert verdict.count("CoupledAR") == 1


def test_slow_memory_at_one_site_is_mended():
    data = network(noise(6000, 1, 0.97) / 2 + noise(6000, 1, 0.0, 1))
    model = mp.DiagonalVARMA(mp.ARMA(p=1))
    verdict = checked(model, data).verdict
    assert "Summed over a" in verdict
    assert "No check" in checked(mended(model, verdict), data).verdict


@pytest.mark.slow
def test_the_daily_cycle_and_its_spread_are_mended_in_turn():
    wave = np.cos(2 * np.pi * (np.arange(3000)[:, None] + 5) / 24)
    data = network(2 * wave + np.exp(wave / 2) * noise(3000, 2, 0.5), "h", "2001-01-01 05:00")
    model = PLAIN
    for words in ("a daily cycle", "varies over the day"):
        found = checked(model, data)
        assert words in found.verdict
        model = mended(model, found.verdict)
    assert "No check" in checked(model, data).verdict
    expected = data.groupby("time.hour").mean()
    np.testing.assert_allclose(found.hourly_mean.sel(source="real"), expected)


def test_extremes_that_coincide_too_often_are_seen():
    storms = np.random.default_rng(0).random((6000, 1)) < 0.15
    data = network(np.where(storms, noise(6000, 1, 0.0), noise(6000, 5, 0.0, 1)))
    assert "passes its 99% point" in checked(PLAIN, data).verdict


def test_a_lag_between_variables_is_seen():
    first = noise(3001, 2, 0.0)
    second = noise(3000, 2, 0.0, 1) - 0.6 * first[:-1]
    found = checked(PLAIN, xr.Dataset({"rain": network(first[1:]), "heat": network(second)}))
    assert "of rain with heat one step later" in found.verdict
    real = found.variable_lag_correlation.sel(source="real").mean(["season", "site"])
    np.testing.assert_allclose(real, [[0, -0.6 / 1.36**0.5], [0, 0]], atol=0.05)


@pytest.mark.parametrize("freq", ["D", "MS"])
def test_the_true_model_passes(freq):
    for seed in range(2):
        data = network(noise(2000, 1, 0.6, seed) + noise(2000, 4, 0.6, seed + 9), freq)
        assert "No check" in PLAIN.fit(data).diagnose(data, quiet=True).verdict
