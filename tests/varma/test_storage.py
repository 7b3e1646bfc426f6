"""Saving and loading."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import GLOBAL, global_data, series

import mpbayes as mp

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def fit():
    data = global_data().assign_coords(member=["r1", "r2"])
    forcing = data.mean(["lat", "lon"]).rename("gmt") ** 2
    model = mp.DiagonalVARMA(
        mp.ARMA(p=2, trend=True, priors={"phi": mp.Prior("Normal", mu=[0.3, 0], sigma=1)}),
        mp.AxiallySymmetric(priors={"kappa": mp.Prior("Gamma", alpha=2, beta=1)}),
    )
    return model.fit(data, covariates=forcing), data


def assert_same(loaded, fit):
    assert loaded.model == fit.model
    xr.testing.assert_identical(loaded.params, fit.params)
    xr.testing.assert_identical(loaded.status, fit.status)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    xr.testing.assert_identical(loaded.simulate(seed=1), fit.simulate(seed=1))


def test_a_fit_comes_back_whole_without_its_data(fit, tmp_path):
    fit, data = fit
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert_same(loaded, fit)
    assert loaded.score(data) == fit.score(data)
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert (
            max(v.size for node in tree.subtree for v in node.variables.values()) < data.size / 25
        )
    with pytest.raises(ValueError, match=r"mpbayes.load\(path, data=...\)"):
        loaded.marginal_model("latitudinal")


def test_the_data_can_be_included_or_given_later(fit, tmp_path):
    fit, data = fit
    fit.save(tmp_path / "with.nc", include_data=True)
    fit.save(tmp_path / "without.nc")
    for loaded in (mp.load(tmp_path / "with.nc"), mp.load(tmp_path / "without.nc", data=data)):
        xr.testing.assert_identical(loaded.residuals, fit.residuals)
    with pytest.raises(ValueError, match="not the data that"):
        mp.load(tmp_path / "without.nc", data=data + 1e-9)


@pytest.mark.parametrize(
    "time",
    [
        np.arange(30) + 1850.5,
        pd.date_range("2000-01-31", periods=30, freq="ME"),
        pd.to_timedelta(np.arange(30), "h"),
        xr.date_range("0001-01-16", periods=30, freq="30D", calendar="360_day", use_cftime=True),
        xr.date_range("2290-01-01", periods=30, freq="YS", calendar="standard", use_cftime=True),
    ],
)
def test_times_and_site_labels_survive(time, tmp_path):
    values = np.random.default_rng(0).normal(size=(30, 2))
    data = series(values, time=time, site=["007", "Å"], lat=("site", [1.0, 2.0], {"odd": None}))
    fit = mp.DiagonalVARMA().fit(data)
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc", data=data)
    xr.testing.assert_equal(loaded.simulate(time=40, seed=0), fit.simulate(time=40, seed=0))


def test_a_failed_write_leaves_the_old_file_whole(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    fit[0].save(path)
    before, write = path.read_bytes(), xr.Dataset.dump_to_store

    def disk_fills_up(self, store, **options):
        if store.ds.path != "/":
            raise OSError("No space left on device")
        write(self, store, **options)

    monkeypatch.setattr(xr.Dataset, "dump_to_store", disk_fills_up)
    with pytest.raises(OSError, match="No space"):
        GLOBAL.fit(global_data()).save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_truncated_foreign_and_newer_files_are_explained(fit, tmp_path):
    fit[0].save(tmp_path / "fit.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:9000])
    fit[1].to_netcdf(tmp_path / "data.nc")
    with netCDF4.Dataset(shutil.copy(tmp_path / "fit.nc", tmp_path / "new.nc"), "a") as file:
        file.mpbayes_format = 99
    for name, message in {"cut": "cut short", "data": "not a saved", "new": "upgrade"}.items():
        with pytest.raises(ValueError, match=message):
            mp.load(tmp_path / f"{name}.nc")


def by_innovations(fit, data):
    """The score if each error were one innovation, which holds without gaps."""
    (panel, times), process = fit._emulator.held_out(data, None), fit._emulator.process
    errors, log_slopes = (
        a[:, process.temporal.lags :] for a in process.whiten(panel.values, times)
    )
    scored = ~np.isnan(errors) & process.spatial.has_density
    rows = np.where(scored, errors, np.nan).reshape(-1, errors.shape[-1])
    return (process.spatial.logpdf(rows) + log_slopes[scored].sum()) / scored.sum()


WHEN_SAVED = json.loads((FIXTURES / "expected.json").read_text())


@pytest.mark.parametrize("name", WHEN_SAVED)
def test_files_of_every_format_still_mean_what_they_did(name):
    fit, expected = mp.load(FIXTURES / name), WHEN_SAVED[name]
    assert (repr(fit.model), fit.summary().index.tolist()) == (
        expected["model"],
        expected["stages"],
    )
    data, forecast = fit.impute().pipe(lambda d: d.expected.where(d.sd == 0)), fit.forecast(2)
    assert by_innovations(fit, data) == pytest.approx(expected["score"])
    assert fit.score(data) == pytest.approx(expected["score"], abs=0.01)
    assert forecast.expected.sum() == pytest.approx(expected["forecast"])
    assert forecast.sd.sum() == pytest.approx(expected["forecast_sd"])
    assert mp.load(FIXTURES / name, data=data).score(data) == fit.score(data)
    with pytest.raises(ValueError, match="not the data"):
        mp.load(FIXTURES / name, data=data + 1e-9)


def test_two_fields_and_odd_labels_open_with_data_that_were_rounded_otherwise():
    fit = mp.load(FIXTURES / "format4_weather.nc")
    assert fit.params["Nr/Code"].values.tolist() == [7, "a", "b"]
    assert fit.params.pr_margin_amount_weight.max() < 1
    data = fit.impute().expected.to_dataset("variable")
    assert float(fit.forecast(2).expected.sum()) == pytest.approx(2.3854, rel=1e-4)
    mp.load(FIXTURES / "format4_weather.nc", data=data * (1 + 1e-15))


def test_a_changed_value_is_noticed(fit, tmp_path):
    fit[0].save(path := tmp_path / "fit.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["sigma"][0, 0] *= 1 + 1e-12
    with pytest.raises(ValueError, match="damaged"):
        mp.load(path)


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(["1990-01-01", "2001-02-03"]).values,
        pd.to_timedelta([1, 2], "D").values,
        xr.date_range("2001", periods=2, calendar="noleap", use_cftime=True).values,
        np.array([True, False]),
        np.array([3, 200], np.uint8),
        np.array([b"a", b"bc"]),
        np.array(["a", None], object),
    ],
)
def test_coordinates_keep_their_type(labels, tmp_path):
    coords = {"member": labels, "time": np.arange(30), "opened": ("site", labels)}
    values = np.random.default_rng(0).normal(size=(2, 30, 2))
    fit = mp.DiagonalVARMA().fit(xr.DataArray(values, coords, ("member", "time", "site")))
    fit.save(tmp_path / "fit.nc")
    before, after = fit.forecast(1), mp.load(tmp_path / "fit.nc").forecast(1)
    xr.testing.assert_identical(after, before)
    assert [after[name].dtype for name in coords] == [before[name].dtype for name in coords]
