"""Grids as files really have them. Each form must give the clean form's values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import GLOBAL, global_data

import mpbayes as mp
from mpbayes.io.objects import as_array
from mpbayes.io.panels import as_panel

CLEAN = global_data(steps=40, members=1)[0].drop_vars("member").round(2)


@pytest.fixture(scope="module")
def clean():
    return GLOBAL.fit(CLEAN)


def by_attributes(data):
    data = data.rename(lat="j", lon="i", time="k")
    return data.assign_coords(
        j=data.j.assign_attrs(units="degrees_north"),
        i=data.i.assign_attrs(standard_name="longitude"),
    )


def positions_as_variables(data):
    dataset = data.rename(lat="row", lon="column").drop_vars(["row", "column"]).to_dataset()
    return dataset.assign(lat=("row", data.lat.values), lon=("column", data.lon.values))


def with_seam(data):
    return xr.concat([data, data.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")


def timed(values, **attrs):
    return lambda data: data.assign_coords(time=("time", values, attrs))


FORMS = {
    "transposed": lambda d: d.transpose("lon", "time", "lat"),
    "common names": lambda d: d.rename(lat="Latitude", lon="LON", time="year"),
    "CF attributes": by_attributes,
    "a lone level": lambda d: d.expand_dims(plev=[85000.0], axis=1),
    "float32 coordinates": lambda d: d.assign_coords(
        lat=d.lat.astype("f4"), lon=d.lon.astype("f4") + np.float32(0.1)
    ),
    "positions as variables": positions_as_variables,
    "north first": lambda d: d.sortby("lat", ascending=False),
    "from -180": lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180).sortby("lon"),
    "rolled": lambda d: d.roll(lon=5, roll_coords=True),
    "past 360": lambda d: d.assign_coords(lon=d.lon.where(d.lon > 80, d.lon + 360)).sortby("lon"),
    "a seam": with_seam,
    "noleap": timed(np.arange(40) * 365 + 182, units="days since 1950-01-01", calendar="noleap"),
    "360_day past 2262": timed(
        np.arange(40) * 360, units="days since 2250-06-01", calendar="360_day"
    ),
    "year 0": timed(np.arange(40) * 365, units="days since 0000-00-00", calendar="365_days"),
    "months since": timed(np.arange(40) * 12 + 5.5, units="months since 1950-1-1"),
    "year numbers": timed(np.arange(1950, 1990)),
    "backwards": lambda d: d.isel(time=slice(None, None, -1)),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_form_gives_the_clean_fit(form, clean, tmp_path):
    data = FORMS[form](CLEAN)
    before = data.copy(deep=True)
    data.to_netcdf(tmp_path / "data.nc")
    for given in (data, mp.read(tmp_path / "data.nc")):
        fit = GLOBAL.fit(given)
        assert fit.params.xi == pytest.approx(float(clean.params.xi), rel=1e-6)
        assert fit.score(given) == pytest.approx(clean.score(CLEAN), rel=1e-6)
    xr.testing.assert_identical(data, before)


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF4", "zarr"])
def test_packed_integers_and_fill_values(version, tmp_path):
    data, path = CLEAN.where(CLEAN.lon != 30), tmp_path / "data"
    encoding = {
        "tas": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    }
    if version == "zarr":
        data.to_dataset().to_zarr(path, encoding=encoding, consolidated=False)
    else:
        data.to_netcdf(path, format=version, encoding=encoding)
        with xr.open_dataarray(path, mask_and_scale=False) as raw:
            xr.testing.assert_allclose(as_array(raw), data)
    xr.testing.assert_allclose(mp.read(path), data)


@pytest.mark.parametrize("code", [-9999.0, -99.9, 1e20, 9.969209968386869e36])
def test_an_undeclared_code_is_never_data_without_a_word(code, tmp_path):
    coded = CLEAN.where(CLEAN.time != CLEAN.time[3], code).astype("f4")
    coded.to_netcdf(tmp_path / "data.nc")
    with pytest.warns(UserWarning, match="60 value.* read as missing"):
        assert mp.read(tmp_path / "data.nc").isnull().sum() == 60
    assert mp.read(tmp_path / "data.nc", missing=code).isnull().sum() == 60
    kept = mp.read(tmp_path / "data.nc", missing=[])
    with pytest.warns(mp.FitWarning, match="looks like a code"):
        mp.DiagonalVARMA().fit(kept)


def test_a_code_among_the_data_is_data(tmp_path):
    pressure = (CLEAN + 700).clip(max=999)
    pressure.to_netcdf(tmp_path / "data.nc")
    assert mp.read(tmp_path / "data.nc").max() == 999


def test_values_outside_the_valid_range_are_missing(tmp_path):
    CLEAN.where(CLEAN.lon != 0, -5).assign_attrs(valid_range=[100.0, 400.0]).to_netcdf(
        tmp_path / "a.nc"
    )
    with pytest.warns(UserWarning, match="200 value.* outside its valid range"):
        assert mp.read(tmp_path / "a.nc").isnull().sum() == 200


def test_a_curvilinear_grid_is_a_set_of_sites():
    lat, lon = (c.values for c in xr.broadcast(CLEAN.lat, CLEAN.lon))
    curved = xr.DataArray(
        CLEAN.values,
        {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)},
        ("time", "y", "x"),
    )
    model = mp.DiagonalVARMA(spatial=mp.Matern(kappa=0.5, nugget=False))
    fit = model.fit(curved)
    assert fit.params.mu.dims == ("y", "x")
    assert fit.params.alpha == pytest.approx(float(model.fit(CLEAN).params.alpha))


def test_a_stacked_grid_is_a_set_of_sites_that_can_be_saved(tmp_path):
    stacked = CLEAN.stack(cell=["lat", "lon"])
    mp.DiagonalVARMA().fit(stacked).save(tmp_path / "fit.nc")
    assert mp.load(tmp_path / "fit.nc").score(stacked) == pytest.approx(
        mp.DiagonalVARMA().fit(CLEAN).score(CLEAN)
    )


def test_plain_arrays_with_coordinates():
    time, lat, lon = (CLEAN[name].values for name in CLEAN.dims)
    xr.testing.assert_equal(
        as_array(CLEAN.values, {"time": time, "latitude": lat, "lon": lon}), CLEAN
    )
    stations = {"time": time, "lat": lat, "lon": lon[:5]}
    assert as_array(np.ones((40, 5)), stations).dims == ("time", "site")
    assert as_array(np.ones((3, 40, 5)), stations).dims == ("member", "time", "site")
    assert as_array(np.ma.masked_equal([[1, 2], [3, 4]], 2)).isnull().sum() == 1
    with pytest.raises(ValueError, match=r"cannot be read.*Name its dims"):
        as_array(CLEAN.values.T, {"time": time, "lat": lat, "lon": lon})
    with pytest.raises(ValueError, match="several ways"):
        as_array(np.ones((5, 5, 5)), stations | {"time": time[:5]})


def test_covariates_in_other_spellings_of_time_align_by_year():
    forcing = pd.Series(np.random.default_rng(0).normal(size=60), range(1940, 2000), name="f")
    by_year = mp.DiagonalVARMA().fit(CLEAN, covariates=forcing)
    xr.testing.assert_equal(
        by_year.params,
        mp.DiagonalVARMA().fit(CLEAN, covariates={"f": forcing.values[10:50]}).params,
    )


def test_damaged_or_contradictory_grids_are_named(tmp_path):
    seamed = with_seam(CLEAN)
    seamed[0, 0, -1] += 1
    with pytest.raises(ValueError, match="0 and 360 are one meridian"):
        as_panel(seamed)
    CLEAN.to_netcdf(tmp_path / "whole.nc", format="NETCDF3_CLASSIC")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "whole.nc").read_bytes()[:9000])
    with pytest.raises(ValueError, match="cut short"):
        mp.read(tmp_path / "cut.nc")
    with pytest.raises(ValueError, match="no Zarr store"):
        mp.read(tmp_path)


def test_a_fit_is_not_saved_over_its_data(tmp_path):
    CLEAN.to_netcdf(tmp_path / "data.nc")
    with pytest.raises(ValueError, match="one of the inputs"):
        mp.DiagonalVARMA().fit(mp.read(tmp_path / "data.nc")).save(tmp_path / "data.nc")


def test_a_dense_matrix_beyond_memory_is_refused_at_once():
    many = xr.DataArray(
        np.random.default_rng(0).random((6, 400_000)),
        {"x": ("site", np.arange(400_000))},
        ("time", "site"),
    )
    with pytest.raises(MemoryError, match="neighbors='auto'"):
        mp.DiagonalVARMA(spatial=mp.Matern(neighbors=None)).fit(many)
