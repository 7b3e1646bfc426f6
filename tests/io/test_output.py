"""Files for other tools. CDO is the judge, where it is installed."""

import shutil
import subprocess

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpbayes as mp

CRS = {
    "grid_mapping_name": "lambert_azimuthal_equal_area",
    "latitude_of_projection_origin": 52.0,
    "longitude_of_projection_origin": 10.0,
}
PLACES = {
    "lonlat": {"lat": [40.0, 45, 50], "lon": [0.0, 5]},
    "projection": {
        "y": ("y", [0.0, 1e3, 2e3], {"units": "m"}),
        "x": ("x", [0.0, 1e3], {"units": "m"}),
        "crs": ((), 0, CRS),
    },
    "unstructured": {
        "site": list("abc"),
        "lat": ("site", [1.0, 2, 4]),
        "lon": ("site", [3.0, 1, 2]),
    },
}
needs_cdo = pytest.mark.skipif(not shutil.which("cdo"), reason="CDO is not installed")


def fitted(grid, folder, calendar="standard"):
    coords = xr.Dataset(coords=PLACES[grid])
    coords["time"] = xr.date_range("2000", periods=48, freq="MS", calendar=calendar)
    dims = ["time", *(dim for dim in PLACES[grid] if dim in coords.dims)]
    values = np.random.default_rng(0).normal(size=[coords.sizes[dim] for dim in dims])
    attrs = {"units": "K", "cell_methods": "time: maximum"}
    attrs |= {"grid_mapping": "crs"} if "crs" in coords else {}
    coords.assign(tas=(dims, values, attrs)).to_netcdf(folder / "in.nc")
    mp.DiagonalVARMA().fit(mp.read(folder / "in.nc")).save(folder / "fit.nc")
    return mp.load(folder / "fit.nc")


def cdo(*words):
    return subprocess.run(["cdo", "-s", *map(str, words)], capture_output=True, check=True).stdout


def test_runs_keep_their_description(tmp_path):
    runs = fitted("projection", tmp_path).simulate(2, seed=5)
    (path,) = mp.write(runs, tmp_path / "runs.nc")
    with netCDF4.Dataset(path) as file:
        assert file["tas"].dimensions == ("time", "member", "y", "x")
        assert file["tas"].cell_methods == "time: maximum"
        assert file[file["tas"].grid_mapping].__dict__.items() >= CRS.items()
        assert (file["time"].axis, file["member"].standard_name) == ("T", "realization")
        assert file.source.startswith("mpbayes")
    np.testing.assert_array_equal(mp.read(path).transpose(*runs.dims), runs)


@needs_cdo
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("grid", PLACES)
def test_cdo_sees_the_grid_the_dates_and_the_values(grid, calendar, tmp_path):
    runs = fitted(grid, tmp_path, calendar).simulate(2, seed=1)
    runs["member"] = ["r1", "ré2"]
    paths = mp.write(runs, tmp_path / "run-{member}.nc")
    assert f"gridtype  = {grid}".encode() in cdo("griddes", paths[0])
    months = pd.date_range("2000", periods=48, freq="MS").strftime("%Y-%m-%d").tolist()
    assert cdo("showdate", paths[1]).decode().split() == months
    cdo("ensmean", *paths, tmp_path / "mean.nc")
    for path, expected in [
        (tmp_path / "mean.nc", runs.mean("member").max("time")),
        (mp.write(runs, tmp_path / "all.nc")[0], runs.max("time")),
    ]:
        found = np.array(cdo("outputf,%.9g", "-timmax", path).split(), float)
        np.testing.assert_allclose(found, expected.values.ravel(), rtol=1e-6)


def test_what_cannot_be_written_is_explained(tmp_path):
    fit = fitted("lonlat", tmp_path)
    with pytest.raises(TypeError, match=r"use \.save"):
        mp.write(fit, tmp_path / "a.nc")
    with pytest.raises(ValueError, match="no members"):
        mp.write(fit.quantile(0.5).squeeze(drop=True), tmp_path / "{member}.nc")


@pytest.mark.parametrize(
    "labels",
    [pd.Categorical(["a", "b"]), pd.array([4, 2]), np.array([1, "b"], object), ["é", "ab"]],
)
def test_any_labels_are_written(labels, tmp_path):
    runs = xr.DataArray(np.ones((3, 2)), {"time": [1, 2, 3], "station": labels}, name="v")
    found = mp.read(mp.write(runs, tmp_path / "a.nc")[0])
    assert list(map(str, found.station.values)) == list(map(str, labels))


def test_runs_are_not_written_over_their_training_data(tmp_path):
    fitted("lonlat", tmp_path)
    runs = mp.DiagonalVARMA().fit(mp.read(tmp_path / "in.nc")).simulate()
    with pytest.raises(ValueError, match="one of the inputs"):
        mp.write(runs, tmp_path / "in.nc")
