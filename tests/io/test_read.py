"""Reading netCDF files, and checking arrays."""

import numpy as np
import pytest
import xarray as xr
from helpers import global_data

import mpbayes as mp
from mpbayes.io.panels import as_panel

DATA = global_data(steps=10)


@pytest.fixture
def write(tmp_path):
    def write(array, **attrs):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.nc"
        dataset = array if isinstance(array, xr.Dataset) else array.to_dataset()
        dataset.drop_vars("member", errors="ignore").assign_attrs(attrs).to_netcdf(path)
        return path

    return write


def test_one_file(write):
    xr.testing.assert_identical(mp.read(write(DATA[0])), DATA[0].drop_vars("member"))


def test_files_of_one_period_are_members(write, tmp_path):
    xr.testing.assert_identical(mp.read([write(DATA[0]), write(DATA[1])], var="tas"), DATA)
    xr.testing.assert_identical(mp.read(tmp_path / "*.nc"), DATA)


def test_files_that_follow_each_other_join_in_time(write):
    joined = mp.read([write(DATA[0, 6:]), write(DATA[0, :5]), write(DATA[0, 5:6])])
    xr.testing.assert_identical(joined, DATA[0].drop_vars("member"))


def test_labels_decide_which_files_are_one_member(write):
    parts = [(0, slice(6)), (1, slice(6, None)), (1, slice(6)), (0, slice(6, None))]
    joined = mp.read([write(DATA[m, span], variant_label=f"r{m}") for m, span in parts])
    xr.testing.assert_identical(joined, DATA.assign_coords(member=["r0", "r1"]))


def test_members_align_by_period_and_position_and_may_differ_in_length(write):
    other = DATA[1, 3:, ::-1].assign_coords(time=DATA.time[3:] - np.timedelta64(170, "D"))
    expected = DATA.copy()
    expected[1, :3] = np.nan
    xr.testing.assert_identical(mp.read([write(DATA[0]), write(other)]), expected)


def test_stamps_at_the_end_of_their_bounds_belong_to_that_period(write):
    edges = np.array([0, 31, 59, 90])
    attrs = {"units": "days since 2001-01-01", "bounds": "edges"}
    dataset = DATA[0, :3].to_dataset().assign_coords(time=("time", edges[1:], attrs))
    dataset["edges"] = (("time", "side"), np.c_[edges[:-1], edges[1:]])
    assert mp.read(write(dataset)).time.dt.month.values.tolist() == [1, 2, 3]


def test_a_first_record_without_width_keeps_the_step(write):
    attrs = {"units": "days since 2001-01-02", "bounds": "edges"}
    dataset = DATA[0, :4].to_dataset().assign_coords(time=("time", [0, 1, 2, 3], attrs))
    dataset["edges"] = (("time", "side"), [[0, 0], [0, 1], [1, 2], [2, 3]])
    assert mp.read(write(dataset)).time.dt.day.values.tolist() == [1, 2, 3, 4]


def test_files_that_cannot_be_read_or_joined_are_explained(write, tmp_path):
    first = write(DATA[0], variant_label="r1")
    two = write(xr.Dataset({"tas": DATA[0], "pr": DATA[0]}))
    for paths, var, message in [
        (two, None, "several variables.*tas, pr"),
        (first, "pr", "no variable 'pr'.*tas"),
        ([first, first], None, "listed twice"),
        ([first, write(DATA[1], variant_label="r1")], None, "both hold member r1"),
        ([first, write(DATA[1, :, 1:])], None, "4 values of 'lat', not 5"),
        ([first, write(DATA[1].assign_attrs(units="degC"))], None, "is in 'degC'"),
    ]:
        with pytest.raises(ValueError, match=message):
            mp.read(paths, var=var)
    (tmp_path / "text.nc").write_text("not netCDF")
    with pytest.raises(ValueError, match=r"Cannot read .*text\.nc as netCDF"):
        mp.read(tmp_path / "text.nc")
    with pytest.raises(FileNotFoundError, match="no file"):
        mp.read(tmp_path / "absent.nc")


def test_unsorted_times_skipped_steps_and_a_lone_level():
    expected = DATA.values.reshape(2, 10, 60).copy()
    expected[:, 4] = np.nan
    panel = as_panel(DATA.isel(time=[9, 0, 3, 2, 1, 5, 6, 8, 7]).expand_dims(level=[2.0], axis=2))
    np.testing.assert_array_equal(panel.values, expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.isel(time=0), "no time dim"),
        (DATA.expand_dims(level=2), "Select one level"),
        (DATA.where(DATA.lon != 30, np.inf), "100 infinite.*1950-07-01, lat=-50, lon=30"),
        (DATA * np.nan, "Every value"),
        (DATA.assign_coords(lat=DATA.lat * 2), "latitude beyond 90"),
    ],
)
def test_arrays_that_cannot_be_fitted_are_explained(data, message):
    with pytest.raises(ValueError, match=message):
        as_panel(data)
