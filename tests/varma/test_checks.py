"""What tells a user that a model is off: `cross_validate`, the verdict and warnings of drift."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import GLOBAL, flags_allowed, global_data, station_data
from scipy import ndimage

import mpbayes as mp

MODELS = {
    "white": mp.DiagonalVARMA(mp.ARMA(p=0)),
    "memory": mp.DiagonalVARMA(mp.ARMA(p=1)),
    "both": mp.DiagonalVARMA(mp.ARMA(p=1), mp.Nonstationary(4)),
}


def test_members_are_held_out_as_compare_would():
    data = global_data(members=2)
    forcing = data.mean(["lat", "lon"]).rename("mean") + np.sin(np.arange(80))[None]
    table = mp.cross_validate([MODELS["memory"]], data, covariates=forcing, runs=1)
    tables = []
    for k in (0, 1):
        fit = MODELS["memory"].fit(data[[k]], covariates=forcing)
        tables.append(mp.compare([fit], data[[1 - k]], covariates=forcing, runs=1))
    pd.testing.assert_frame_equal(table, (tables[0] + tables[1]) / 2)


def test_a_single_run_is_cut_into_blocks_of_time():
    data = station_data(10, 200, theta=0.0)[0].drop_vars("member")
    trend = np.arange(200.0)
    with flags_allowed():
        table = mp.cross_validate(MODELS, data, covariates=trend, folds=4, runs=1)
    assert table.index.tolist() == ["both", "memory", "white"]
    assert table.global_mean_memory_gap["white"] < -0.2
    by_hand = []
    for first in range(0, 200, 50):
        block = data[first : first + 50]
        fit = MODELS["white"].fit(data.where(~data.time.isin(block.time)), covariates=trend)
        by_hand.append(fit.score(block[1:]))
    assert table.score["white"] == pytest.approx(np.mean(by_hand))


def test_what_cross_validate_cannot_do_is_explained():
    data = station_data(10, 12)
    with pytest.raises(ValueError, match="too few for 5 blocks"):
        mp.cross_validate(MODELS, data)
    with pytest.raises(TypeError, match=r"use mpbayes\.compare"):
        mp.cross_validate([MODELS["white"].fit(data)], data)


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (lambda x, t: x + 4 * t / 750, ["drift", "trend=True"]),
        (lambda x, t: x + np.cos(2 * np.pi * t / 365), ["a seasonal cycle", "harmonics="]),
        (lambda x, t: np.exp(x / 2), ["sinh_arcsinh"]),
        (lambda x, t: x * (1 + 0.6 * np.cos(2 * np.pi * t / 365)), ["variance_harmonics"]),
    ],
)
def test_the_verdict_names_what_is_missing(change, advice):
    values = change(np.random.default_rng(0).standard_normal((2, 750, 6)), np.arange(750)[:, None])
    days = {"time": pd.date_range("2001-01-01", periods=750)}
    data = xr.DataArray(values, days, ("member", "time", "site"))
    with flags_allowed():
        verdict = MODELS["memory"].fit(data[:1]).diagnose(data[1:], quiet=True).verdict
    assert all(words in verdict for words in advice)


def test_the_verdict_allows_for_the_fits_own_error():
    for seed in range(4):
        runs = global_data(steps=30, members=6, seed=seed)
        with flags_allowed():
            assert "No check" in GLOBAL.fit(runs[:1]).diagnose(runs[1:], quiet=True).verdict


@pytest.mark.parametrize("change", [1, 4])
def test_fields_that_grow_smoother_are_warned_of(change, recwarn):
    noise = np.random.default_rng(0).standard_normal((2, 40, 12, 16))
    smooth = ndimage.gaussian_filter(noise[0], (0, 3, 3), mode="wrap")
    values = smooth + 0.004 * np.geomspace(change, 1, 40)[:, None, None] * noise[1]
    grid = {"time": 1950 + np.arange(40), "lat": np.arange(12.0), "lon": np.arange(16.0)}
    MODELS["both"].fit(xr.DataArray(values, grid))
    found = [str(each.message) for each in recwarn if "fine-scale variance" in str(each.message)]
    assert len(found) == (change > 1)
    assert all("as large in 1950 to" in message for message in found)


class TestElevation:
    @pytest.fixture(scope="class")
    @classmethod
    def data(cls):
        height = np.random.default_rng(1).uniform(0, 2000, 40)
        plain = station_data(40, 100, theta=0.0)[0]
        data = plain - plain.mean("time") - 0.0065 * height
        return data.assign_coords(elevation=("site", height), code=("site", np.arange(40) % 7))

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls, data):
        with flags_allowed():
            return mp.DiagonalVARMA(spatial=mp.Matern(kappa=1.5)).fit(data[:, 6:])

    def test_is_used_where_both_have_it(self, data, fit):
        new = data[:, :6]
        found, without = fit.predict(new, draws=50, seed=0), fit.predict(new, site_covariates=[])
        errors = found.expected - new
        assert abs(errors.mean("time")).max() < 0.2 < 2 < abs(without.expected - new).mean()
        assert float((errors / found.sd).std()) == pytest.approx(1, abs=0.3)
        table = pd.DataFrame({name: new[name].values for name in ("x", "y", "elevation")})
        np.testing.assert_allclose(fit.predict(table).expected, found.expected, atol=0.3)

    def test_faults_are_named(self, data, fit):
        new = data[:, :6]
        with pytest.raises(ValueError, match=r"names 'slope'.*elevation"):
            fit.predict(new, site_covariates="slope")
        with pytest.raises(ValueError, match="new places lack it"):
            fit.predict(new.drop_vars("elevation"), site_covariates="elevation")
        with pytest.warns(mp.FitWarning, match="as if in other units"):
            fit.predict(new.assign_coords(elevation=new.elevation * 100))
        with pytest.warns(mp.FitWarning, match="same units"):
            fit.predict(new.assign_coords(elevation=new.elevation / 1000))
