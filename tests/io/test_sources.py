"""Files in the manner of weather services and model archives."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpbayes as mp

DAYS = pd.date_range("2001-01-01", periods=20)
MONTHS = pd.date_range("2001-01-01", periods=48, freq="MS")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).round(2)


def field(time=MONTHS, level=0):
    coords = {"time": time, "lat": [10.0, 20.0], "lon": [0.0, 10.0, 20.0]}
    return xr.DataArray(level + noise(len(time), 2, 3), coords, name="tas")


@pytest.fixture
def file(tmp_path):
    """Writes text, a DataFrame or an xarray object under a new name."""

    def write(content, **attrs):
        path = tmp_path / f"f{len(list(tmp_path.iterdir()))}"
        if isinstance(content, xr.DataArray | xr.Dataset):
            whole = content.to_dataset() if isinstance(content, xr.DataArray) else content
            whole.assign_attrs(attrs).to_netcdf(path := path.with_suffix(".nc"))
        else:
            text = content if isinstance(content, str) else content.to_csv(index=False)
            (path := path.with_suffix(".csv")).write_text(text, encoding="utf-8")
        return path

    return write


def stored(path, raw, units="days since 2000-01-01", written=None, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", None)
        file.createDimension("site", raw.shape[1])
        time = file.createVariable("time", "f8", ("time",))
        time[:], time.units = np.arange(len(raw)), units
        values = file.createVariable("v", raw.dtype, ("time", "site"))
        values.set_auto_maskandscale(False)
        values.setncatts(attrs)
        values[: written or len(raw)] = raw[:written]
    return path


# Joining files


def test_a_runs_history_is_joined_to_its_own_future(file):
    parts = [(2, slice(24)), (3, slice(24)), (1, slice(24, 48)), (2, slice(24, 48))]
    data = mp.read([file(field(level=100 * run)[part], realization=run) for run, part in parts])
    levels = (data.mean(["time", "lat", "lon"]) / 100).round()
    assert dict(zip(levels.values, data[..., 0, 0].count("time").values, strict=True)) == {
        1: 24, 2: 48, 3: 24,
    }  # fmt: skip


def test_files_that_share_one_step_are_one_run(file):
    xr.testing.assert_equal(mp.read([file(field()[:25]), file(field()[24:])]), field())


def test_a_netcdf_for_each_station(file):
    places = [field().isel(lat=k % 2, lon=k) for k in range(3)]
    data = mp.read([file(each) for each in places])
    np.testing.assert_array_equal(data, np.transpose(places))
    assert (data["lat"].values.tolist(), data["lon"].values.tolist()) == ([10, 20, 10], [0, 10, 20])


def test_a_table_for_each_station(file):
    tables = [
        pd.DataFrame({"id": name, "date": DAYS, "lat": 50 + k, "lon": k, "v": k + noise(20)})[k:]
        for k, name in enumerate("ABC")
    ]
    data = mp.read([file(table) for table in tables])
    np.testing.assert_allclose(data, pd.concat(tables).pivot(index="date", columns="id")["v"])
    assert data["lat"].values.tolist() == [50, 51, 52]
    with pytest.raises(ValueError, match="different values"):
        mp.read([*map(file, tables), file(tables[1].assign(v=9.0))])


# Columns


@pytest.mark.parametrize(
    ("station", "date"),
    [
        ("STATIONS_ID", "MESS_DATUM"),
        ("STAID", "DATE"),
        ("station", "LOCAL_DATE"),
        ("id", "Date Local"),
    ],
)
def test_headers_that_leave_no_doubt(file, station, date):
    table = pd.DataFrame(
        {station: np.repeat([11, 12], 20), date: np.tile(DAYS.strftime("%Y%m%d"), 2)}
    )
    data = mp.read(file(table.assign(Product="X1", TG=noise(40), Q_TG=0)), "TG")
    np.testing.assert_array_equal(data, noise(40).reshape(2, 20).T)


def test_columns_settles_other_headers(file):
    table = pd.DataFrame({"wo": np.repeat(["a", "b"], 20), "wann": np.tile(DAYS, 2)})
    path = file(table.assign(breite=np.repeat([50, 51], 20), laenge=3, wert=noise(40)))
    with pytest.raises(ValueError, match=r"(?s)columns.*breite|breite.*columns"):
        mp.read(path)
    data = mp.read(
        path, columns={"time": "wann", "station": "wo", "lat": "breite", "lon": "laenge"}
    )
    np.testing.assert_array_equal(data, noise(40).reshape(2, 20).T)
    assert data["lat"].values.tolist() == [50, 51]
    with pytest.raises(ValueError, match="no such column"):
        mp.read(path, columns={"time": "when"})


def test_var_selects_and_marks_are_never_stations(file):
    table = pd.DataFrame({"date": DAYS, "temp": noise(20), "rain": noise(20, seed=1)})
    np.testing.assert_array_equal(mp.read(file(table), "temp").squeeze(), table["temp"])
    table = pd.DataFrame({"STAID": 7, "SOUID": 70, "DATE": DAYS, "TG": noise(20), "Q_TG": 0})
    np.testing.assert_array_equal(mp.read(file(table)).squeeze(), table["TG"])
    table = pd.DataFrame({"date": DAYS, "A": noise(20), "B": 1.5, "Remarks": "seen"})
    assert mp.read(file(table))["station"].values.tolist() == ["A", "B"]


def test_spellings_of_one_id_are_merged(file):
    ids = np.repeat(["Brévi", "Bre\u0301vi", "Dal", "DAL"], 10)
    with pytest.warns(UserWarning, match="read as one station"):
        data = mp.read(file(pd.DataFrame({"id": ids, "date": np.tile(DAYS, 2), "v": noise(40)})))
    np.testing.assert_array_equal(data, noise(40).reshape(2, 20).T)


def test_a_row_of_data_or_of_widths_is_not_the_header(file):
    listed = file("station,state,lat,lon\nA,KS,38.5,-97.5\nB,MO,38.5,-92.5\nC,HR,40.5,-89.5\n")
    wide = file(pd.DataFrame({"date": DAYS, "A": noise(20), "B": 1.5}))
    assert mp.read(wide, stations=listed)["lon"].values.tolist() == [-97.5, -92.5]
    rows = "".join(f"X\t01\t{day:%Y-%m-%d}\t{k}\tA\n" for k, day in enumerate(DAYS))
    text = "agency_cd\tsite_no\tdatetime\tflow\tflow_cd\n5s\t15s\t20d\t14n\t10s\n" + rows
    np.testing.assert_array_equal(mp.read(file(text), "flow").squeeze(), range(20))


def test_rows_of_several_elements_are_not_called_duplicates(file):
    table = pd.DataFrame({"station": "A", "date": np.tile(DAYS, 2), "value": noise(40)})
    with pytest.raises(ValueError, match="element"):
        mp.read(file(table.assign(element=np.repeat(["TMAX", "TMIN"], 20))))


# Times


@pytest.mark.parametrize(
    ("units", "time", "spelling"),
    [
        ("YYYYMM", MONTHS, "%Y%m"),
        ("yyyymmdd", DAYS, "%Y%m%d"),
        ("day as %Y%m%d.%f", DAYS, "%Y%m%d"),
        (None, DAYS, "%Y-%m-%d"),
    ],
)
def test_dates_in_numbers_or_text(file, units, time, spelling):
    text = time.strftime(spelling).to_numpy(str)
    stamps = ("time", text.astype(float), {"units": units}) if units else text
    found = mp.read(file(field(time).assign_coords(time=stamps)))["time"]
    assert found.dt.strftime(spelling).values.tolist() == text.tolist()


@pytest.mark.parametrize(
    ("units", "step"),
    [("days since 20000101", "1D"), ("s since 2000-01-01", "1s"), ("hr since 2000-1-1 0:0", "1h")],
)
def test_short_spellings_of_units(tmp_path, units, step):
    found = mp.read(stored(tmp_path / "a.nc", noise(20, 2), units))["time"]
    np.testing.assert_array_equal(found, pd.date_range("2000", periods=20, freq=step))


def test_hour_24_days_of_the_year_and_30_february(file):
    time = pd.date_range("2001-01-01", periods=48, freq="h")
    clock = [f"{hour + 1:02d}:00" for hour in time.hour]
    table = pd.DataFrame({"date": time.date, "time": clock, "a": noise(48)})
    np.testing.assert_array_equal(mp.read(file(table))["time"], time + pd.Timedelta("1h"))
    table = pd.DataFrame({"year": 2001, "doy": DAYS.day_of_year, "a": noise(20)})
    np.testing.assert_array_equal(mp.read(file(table))["time"], DAYS)
    rows = "".join(f"2001-{m:02d}-{d:02d},{d}.5\n" for m in (1, 2, 3) for d in range(1, 31))
    assert mp.read(file("date,a\n" + rows))["time"].dt.calendar == "360_day"


def test_dekads_go_on_as_dekads():
    time = pd.DatetimeIndex([month.replace(day=day) for month in MONTHS for day in (1, 11, 21)])
    ahead = mp.DiagonalVARMA().fit(field(time[:-10])).forecast(10)
    np.testing.assert_array_equal(ahead["time"], time[-10:])


def test_a_forecasts_steps_are_its_time(file):
    data = field(pd.to_timedelta(np.arange(20), "D")).rename(time="step")
    data = data.assign_coords(time=DAYS[0], valid_time=DAYS[0] + data["step"])
    runs = mp.DiagonalVARMA().fit(mp.read(file(data))).simulate(seed=0)
    assert any(
        np.array_equal(each, DAYS) for each in runs.coords.values() if each.dtype.kind == "M"
    )


def test_a_covariate_without_times_follows_unsorted_data():
    x = noise(48, seed=1)
    data = 0.1 * field(MONTHS[::-1]) + 2 * x[:, None, None]
    beta = mp.DiagonalVARMA().fit(data, covariates={"x": x}).params["beta"]
    np.testing.assert_allclose(beta, 2, atol=0.1)


def test_a_scenario_in_other_units_is_refused():
    gmt = xr.DataArray(288 + noise(48, seed=1), {"time": MONTHS}, name="gmt", attrs={"units": "K"})
    fit = mp.DiagonalVARMA().fit(field(), covariates=gmt)
    with pytest.raises(ValueError, match="degC"):
        fit.simulate(covariates=(gmt - 273.15).assign_attrs(units="degC"))
    same = fit.simulate(seed=0, covariates=gmt.assign_attrs(units="kelvin"))
    xr.testing.assert_equal(same, fit.simulate(seed=0))


# Positions


def test_radians(file):
    turned = {k: (k, np.radians(field()[k].values), {"units": "radian"}) for k in ("lat", "lon")}
    xr.testing.assert_allclose(mp.read(file(field().assign_coords(turned))), field())


def test_degrees_and_minutes_and_a_small_move(file):
    table = pd.DataFrame({"station": "A", "date": DAYS, "v": noise(20)})
    data = mp.read(file(table), stations=file("station,lat,lon\nA,-00:30:00,+003:15:36\n"))
    assert (data["lat"].item(), data["lon"].item()) == pytest.approx((-0.5, 3.26))
    assert mp.read(file(table.assign(lat=np.repeat([50, 50.001], 10), lon=3)))["lat"] == 50.001
    with pytest.raises(ValueError, match="more than one position"):
        mp.read(file(table.assign(lat=np.repeat([50, 51], 10), lon=3)))


def test_wrf(file):
    dims, (lat, lon) = ("Time", "south_north", "west_east"), np.mgrid[40:43, 0:4].astype(float)
    coords = {
        "XLAT": (dims, np.tile(lat, (30, 1, 1)), {"units": "degree_north"}),
        "XLONG": (dims, np.tile(lon, (30, 1, 1)), {"units": "degree_east"}),
        "XTIME": ("Time", 60.0 * np.arange(30), {"units": "minutes since 2001-01-01 00:00:00"}),
    }
    data = mp.read(file(xr.DataArray(noise(30, 3, 4), coords, dims, name="T2")))
    np.testing.assert_array_equal(mp.DiagonalVARMA().fit(data).params["XLAT"], lat)


@pytest.mark.parametrize("pole", [(-162.0, 39.25), (83.0, 42.5), (10.0, -30.0)])
def test_a_rotated_pole_agrees_with_cartopy(file, pole):
    crs = pytest.importorskip("cartopy.crs")
    data = field().rename(lat="rlat", lon="rlon").assign_attrs(grid_mapping="pole")
    data["rlat"].attrs["standard_name"] = "grid_latitude"
    data["rlon"].attrs["standard_name"] = "grid_longitude"
    attrs = {"grid_north_pole_longitude": pole[0], "grid_north_pole_latitude": pole[1]}
    found = mp.read(file(data.to_dataset().assign(pole=((), 0, attrs))))
    x, y = np.meshgrid(data["rlon"], data["rlat"])
    true = crs.PlateCarree().transform_points(crs.RotatedPole(*pole), x, y)
    np.testing.assert_allclose(found["lon"].transpose("rlat", "rlon"), true[..., 0], atol=1e-6)
    np.testing.assert_allclose(found["lat"].transpose("rlat", "rlon"), true[..., 1], atol=1e-6)


def test_a_further_dim_is_not_taken_for_sites(file):
    early = field()["time"] < MONTHS[-3]
    both = xr.concat([field().where(early), field().where(~early)], pd.Index([1, 5], name="expver"))
    xr.testing.assert_equal(mp.read(file(both)), field())
    with pytest.raises(ValueError, match="the dim 'variable'"):
        mp.DiagonalVARMA().fit(field().isel(lat=0, drop=True).expand_dims(variable=["a", "b"]))


def test_near_copies_are_named():
    values = noise(100, 6)
    values[:, 5] = values[:, 0] + 1e-4 * noise(100, seed=1)
    coords = {"lat": 50 + noise(6, seed=2), "lon": noise(6, seed=3)}
    with pytest.warns(UserWarning, match="near copies"):
        mp.DiagonalVARMA(spatial=mp.Matern()).fit(values, coords=coords)


def test_a_stray_longitude_is_to_be_dropped():
    coords = {"time": MONTHS, "lat": [-45.0, 0.0, 45.0], "lon": [*range(15, 360, 30), 360.0]}
    model = mp.DiagonalVARMA(spatial=mp.AxiallySymmetric())
    with pytest.raises(ValueError, match=r"(?i)drop"):
        model.fit(xr.DataArray(noise(48, 3, 13), coords))


@pytest.mark.parametrize(
    ("lon", "chosen"), [(-45, [315]), ([-90, 45], [45, 270]), (slice(-50, 10), [0, 315])]
)
def test_sites_are_chosen_in_any_span_of_longitude(lon, chosen):
    coords = {"time": MONTHS, "lat": [0.0, 10], "lon": np.arange(8) * 45.0}
    fit = mp.DiagonalVARMA().fit(xr.DataArray(noise(48, 2, 8), coords))
    draws = fit.sample(8, sites={"lon": lon}, method="laplace", propagate=False, seed=0)
    assert draws["posterior"]["lon"].values.tolist() == chosen


# Packed values


@pytest.mark.filterwarnings("ignore:.*outside its valid range")
@pytest.mark.parametrize(
    "attrs",
    [
        {"scale_factor": 0.01, "add_offset": 273.15, "written": 49},
        {"_Unsigned": "true", "valid_range": np.array([0, -6], "i2"), "scale_factor": 0.0025},
        {"valid_range": np.array([0, 2000], "i2"), "scale_factor": 0.5, "add_offset": 9000.0},
        {"valid_min": np.int16(-100), "missing_value": np.int16(7)},
    ],
)
def test_masks_are_those_of_netcdf4_and_survive_writing(tmp_path, attrs):
    raw = np.random.default_rng(0).integers(-3000, 3000, (50, 3)).astype("i2")
    raw[0] = 7, -2, -7
    data = mp.read(stored(tmp_path / "a.nc", raw, **attrs))
    data.to_netcdf(tmp_path / "b.nc")
    for name in ("a.nc", "b.nc"):
        with netCDF4.Dataset(tmp_path / name) as file:
            np.testing.assert_allclose(data, file["v"][:].astype(float).filled(np.nan), rtol=1e-6)
    xr.testing.assert_identical(mp.read(tmp_path / "b.nc"), data)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize("lost", [8, 600])
def test_a_file_cut_short_is_refused(tmp_path, form, unlimited, lost):
    whole = field().to_dataset().assign_attrs(history="x" * 1000)
    whole.to_netcdf(tmp_path / "a.nc", format=form, unlimited_dims=unlimited)
    xr.testing.assert_equal(mp.read(tmp_path / "a.nc"), field())
    (tmp_path / "b.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-lost])
    with pytest.raises(ValueError, match="cut"):
        mp.read(tmp_path / "b.nc")


# Columns that change what the values mean


def test_a_file_that_lacks_the_column_is_named(file):
    table = pd.DataFrame({"date": DAYS, "Hoch": 2.5, "Tief": 1.5})
    with pytest.raises(ValueError, match="has no column 'Hoch'"):
        mp.read([file(table), file(table.rename(columns={"Hoch": "Regen"}))], "Hoch")
    with pytest.raises(ValueError, match="has no column 'tmax'"):
        mp.read(file(table.rename(columns={"Hoch": "rain"})), "tmax")


@pytest.mark.parametrize(
    "listing",
    [
        "station,Latitude (°S),Longitude (deg W)\nA,33.5,70.5",
        "station,Latitude South,Longitude (W)\nA,33.5,-70.5",
        "station,lat,NS,lon,EW\nA,33.5,S,70.5,W",
    ],
)
def test_hemispheres(file, listing):
    data = mp.read(file(pd.DataFrame({"date": DAYS, "A": noise(20)})), stations=file(listing))
    assert (data["lat"].item(), data["lon"].item()) == (-33.5, -70.5)


def test_two_stations_of_one_name_are_not_spliced(file):
    table = pd.DataFrame({"Station Name": "London", "date": DAYS, "v": noise(20)})
    paths = [file(table[10 * k : 10 * k + 10].assign(**{"Climate ID": k})) for k in (0, 1)]
    with pytest.raises(ValueError, match="'station': 'Climate ID'"):
        mp.read(paths, "v")
    assert mp.read(paths, "v", columns={"station": "Climate ID"}).shape == (20, 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("datetime,tz_cd,q\n2020-11-01 01:00,EDT,1\n2020-11-01 01:00,EST,2", ["05:00", "06:00"]),
        ("date,utc_offset,q\n2020-11-01 09:00,+0530,1\n2020-11-01 09:00,-3,2", ["03:30", "12:00"]),
        ("date,time,AM/PM,q\n2020-11-01,12:30,AM,1\n2020-11-01,3:00,PM,2", ["00:30", "15:00"]),
        (
            "date,q\n" + "".join(f"2020-11-01 0{k}:00-0{k + 1}:00,1\n" for k in range(3)),
            ["00:00", "01:00", "02:00"],
        ),
    ],
)
def test_times_of_day(file, text, expected):
    assert mp.read(file(text), "q")["time"].dt.strftime("%H:%M").values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("date,q\n2001/02,1\n2002/03,2", ["2001-01-01", "2002-01-01"]),
        ("date,q\n2020-W01,1\n2020-W02,2", ["2019-12-30", "2020-01-06"]),
        ("# Title\n# STN,YYYYMMDD,  q\n#\n260,20010101, 1\n260,20010102, 2", DAYS[:2]),
    ],
)
def test_seasons_weeks_and_a_header_in_a_comment(file, text, expected):
    np.testing.assert_array_equal(mp.read(file(text), "q")["time"], pd.to_datetime(expected))


def test_what_cannot_be_settled_is_said(file):
    with pytest.warns(UserWarning, match="1969 to 2068"):
        mp.read(file("date,a\n01/01/68,1\n01/01/69,2"), date_format="%d/%m/%y")
    with pytest.warns(UserWarning, match="spreadsheet's count of days"):
        mp.read(file("date,a\n36901,1\n36902,2"))
    with pytest.raises(ValueError, match="ppm, ug/m3"):
        mp.read(file("id,date,unit,v\na,2001-01-01,ppm,1\na,2001-01-02,ug/m3,2"))
    with pytest.raises(ValueError, match="two calendar years"):
        mp.read(file(pd.DataFrame({"Year": [2001], **dict.fromkeys(MONTHS[9:21].month_name(), 1)})))
    with pytest.raises(ValueError, match="one level at a time"):
        mp.read([file(field().assign_coords(plev=level)) for level in (850, 500)])


def test_covariates_are_matched_across_time_zones():
    hours = pd.date_range("2001-01-01", periods=200, freq="h", tz="Asia/Tokyo")
    x = pd.Series(noise(200, seed=1), hours)
    data = pd.DataFrame(0.1 * noise(200, 2) + 3 * x.to_numpy()[:, None], hours, ["a", "b"])[20:-20]
    fit = mp.DiagonalVARMA().fit(data, covariates={"x": x.tz_convert("America/New_York")})
    np.testing.assert_allclose(fit.params["beta"], 3, atol=0.05)
    with pytest.raises(ValueError, match="has a time zone"):
        mp.DiagonalVARMA().fit(data, covariates={"x": x.tz_localize(None)})
