"""Files as they are downloaded, against what pandas reads in them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpbayes as mp


@pytest.fixture
def agency(real_data):
    return real_data / "agency"


def assert_holds(found, times, stations, values):
    """These values at these times and stations, and no others."""
    expected = pd.DataFrame({"time": times, "station": stations, "v": values})
    expected = expected.dropna(subset="v")
    table = found.to_series().dropna().rename("v").reset_index()
    key = ["station", "time"] if stations is not None else ["time"]
    table, expected = table.sort_values(key), expected.sort_values(key)
    for name in [*key, "v"]:
        np.testing.assert_array_equal(table[name], expected[name])


def test_ecad(agency):
    paths = sorted(agency.glob("ecad/TG_*"))
    with pytest.warns(UserWarning, match="-9999"):
        found = mp.read(paths, stations=agency / "ecad/stations.txt")
    rows = pd.concat(pd.read_csv(path, skiprows=20, skipinitialspace=True) for path in paths)
    rows = rows[rows["TG"] != -9999].reset_index()
    assert_holds(
        found, pd.to_datetime(rows["DATE"].astype(str)), rows["STAID"].astype(str), rows["TG"]
    )
    assert found["lat"].round().values.tolist() == [35, 35, 35]


def test_dwd(agency):
    (path,) = agency.glob("dwd/produkt*")
    rows, found = pd.read_csv(path, sep=";"), mp.read(path, "TT_TU", missing=-999)
    times = pd.to_datetime(rows["MESS_DATUM"].astype(str), format="%Y%m%d%H")
    assert_holds(found, times, "44", rows["TT_TU"].mask(rows["TT_TU"] == -999))

    path = agency / "dwd/regional_averages_tm_01.txt"
    rows, found = pd.read_csv(path, sep=";", skiprows=1).iloc[:, :-1], mp.read(path)
    np.testing.assert_array_equal(found.sel(station=list(rows)[2:]), rows.iloc[:, 2:])
    np.testing.assert_array_equal(found["time"].dt.year, rows["Jahr"])


def test_climate_data_online(agency):
    rows = pd.concat(map(pd.read_csv, agency.glob("cdo/*.csv")), ignore_index=True)
    found = mp.read(agency / "cdo/*.csv", "TAVG")
    assert_holds(found, pd.to_datetime(rows["DATE"]), rows["STATION"], rows["TAVG"])


def test_epa_with_two_monitors_at_a_site(agency):
    path, name = agency / "epa/ad_viz_plotval_data.csv", "Daily Mean PM2.5 Concentration"
    with pytest.raises(ValueError, match=r"\['Site ID', 'POC'\]"):
        mp.read(path, name)
    rows, found = pd.read_csv(path), mp.read(path, name, columns={"station": ["Site ID", "POC"]})
    ids = rows["Site ID"].astype(str) + "-" + rows["POC"].astype(str)
    assert_holds(found, pd.to_datetime(rows["Date"]), ids, rows[name])
    assert set(found["lat"].values) == set(rows["SITE_LATITUDE"])


def test_a_tide_gauge(agency):
    rows = pd.read_csv(path := agency / "CO-OPS_9415020_wl.csv", na_values="-")
    times = pd.to_datetime(rows["Date"] + " " + rows["Time (GMT)"])
    assert_holds(mp.read(path, "Verified (ft)"), times, None, rows["Verified (ft)"])


def test_a_netcdf_dated_yyyymm(agency):
    with xr.open_dataset(path := agency / "Boulder.temp.1897-2014.nc") as raw:
        times = pd.to_datetime(raw["time"].values.astype(int).astype(str), format="%Y%m")
        assert_holds(mp.read(path, "temp"), times, None, raw["temp"].values)
