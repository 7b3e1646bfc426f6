"""Tables as people really write them. Each form must give the clean form's values."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpbayes as mp
from mpbayes.io.objects import as_array

DAYS = pd.date_range("2001-01-08", periods=8)
VALUES = np.round(np.random.default_rng(0).normal(10, 3, (8, 2)), 2)
VALUES[2, 1] = np.nan
EXPECTED = xr.DataArray(
    VALUES,
    {
        "time": DAYS.values,
        "station": ["007", "NA"],
        "lat": ("station", [51.5, 52.25]),
        "lon": ("station", [-8.0, 0.5]),
    },
    ("time", "station"),
)
WIDE = EXPECTED.to_pandas().to_csv()
LONG = EXPECTED.to_dataframe("wind").to_csv()
STATIONS = "station,lat,lon\nNA,52.25,0.5\nunused,,\n007,51.5,-8\n"


@pytest.fixture
def read(tmp_path):
    def read(content, stations=STATIONS, **options):
        (tmp_path / "data.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        (tmp_path / "stations.csv").write_text(stations or "")
        return mp.read(
            tmp_path / "data.csv", stations=stations and tmp_path / "stations.csv", **options
        )

    return read


def shuffled(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *np.random.default_rng(0).permutation(rows)])


def dated(spelling):
    def rewrite(text):
        for day in DAYS:
            text = text.replace(f"{day:%Y-%m-%d}", day.strftime(spelling))
        return text

    return rewrite


FORMS = {
    "clean": lambda t: t,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16 without a mark": lambda t: t.encode("utf-16-be"),
    "legacy title": lambda t: f"Température, en °C\n\n{t}".encode("cp1252"),
    "padded title": lambda t: "Wind speeds,,\n,,\n" + t,
    "compressed": lambda t: gzip.compress(t.encode()),
    "tabs and CRLF": lambda t: t.replace(",", "\t").replace("\n", "\r\n"),
    "semicolons and decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "Excel's hint": lambda t: "sep=|\n" + t.replace(",", "|"),
    "headers": lambda t: (
        t.replace("time", " Date ").replace("station", "Station ID").replace("lat", "LATITUDE")
    ),
    "empty rows": lambda t: t.replace("\n", "\n\n,,\n", 3),
    "trailing commas": lambda t: t.replace("\n", ",\n"),
    "unsorted": shuffled,
    "NA": lambda t: t.replace(",\n", ",NA\n"),
    "a row repeated": lambda t: t + t.splitlines()[1],
    "year, month, day": lambda t: dated("%Y,%m,%d")(t).replace("time", "Year,Month,Day"),
    **{
        s: dated(s)
        for s in [
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%Y%m%d",
            "%Y/%m/%d",
            "%d %b %Y",
            '"%B %d, %Y"',
            "%Y-%m-%dT00:00:00Z",
        ]
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_form_gives_the_clean_values(form, read):
    xr.testing.assert_equal(read(FORMS[form](WIDE)), EXPECTED)
    xr.testing.assert_equal(read(FORMS[form](LONG), stations=None), EXPECTED)


def test_wide_tables_with_coordinates_inline(read):
    header, rows = WIDE.split("\n", 1)
    xr.testing.assert_equal(read(f"{header}\nlat,51.5,52.25\nlon,-8,0.5\n{rows}", None), EXPECTED)
    across = EXPECTED.T.to_pandas().rename(columns=lambda day: f"{day:%Y-%m-%d}")
    xr.testing.assert_equal(
        read(across.assign(lat=EXPECTED.lat, lon=EXPECTED.lon).to_csv(), None), EXPECTED
    )


@pytest.mark.parametrize(
    "text",
    [
        "time,a\n200111,1\n200112,2\n200201,3\n",
        "month,a\n2001-11,1\n2001-12,2\n2002-01,3\n",
        "date,a\n11/2001,1\n12/2001,2\n01/2002,3\n",
        "year,month,a\n2001,Nov,1\n2001,Dec,2\n2002,Jan,3\n",
        "year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n2001,,,,,,,,,,,1,2\n2002,3,,,,,,,,,,,\n",
    ],
)
def test_monthly_spellings(text, read):
    found = read(text, None).dropna("time")
    assert found.time.dt.strftime("%Y%m").values.tolist() == ["200111", "200112", "200201"]
    assert found.values.ravel().tolist() == [1, 2, 3]


def test_year_numbers_clocks_and_members(read):
    assert read("year,a\n1990,1\n1991,2\n", None).time.values.tolist() == [1990, 1991]
    hourly = read("date,time,a\n2001-01-01,23:00,1\n2001-01-02,0:00,2\n", None)
    assert hourly.time.diff("time").item() == np.timedelta64(1, "h")
    assert read("time,member,a\n1,x,1\n1,y,2\n2,x,3\n2,y,4\n", None).sizes["member"] == 2


def test_ids_whose_zeros_a_spreadsheet_dropped(read):
    xr.testing.assert_equal(read(WIDE, STATIONS.replace("007", "7")), EXPECTED)


def test_dataframes():
    long = EXPECTED.to_dataframe("wind")
    for frame in (long, long.reset_index(), long.reset_index().astype({"time": str})):
        xr.testing.assert_equal(as_array(frame), EXPECTED)
    wide = EXPECTED.to_pandas()
    np.testing.assert_array_equal(as_array(wide), EXPECTED)
    listed = long.loc[DAYS[0], ["lat", "lon"]]
    xr.testing.assert_equal(mp.read(wide, stations=listed), EXPECTED)


def test_a_long_table_of_a_grid_is_a_grid():
    grid = xr.DataArray(
        np.arange(24.0).reshape(4, 2, 3),
        {"time": range(4), "lat": [0.0, 10], "lon": [0.0, 120, 240]},
    )
    xr.testing.assert_equal(as_array(grid.to_dataframe("v")), grid)


def test_codes_for_missing_values(read):
    coded = WIDE.replace(",\n", ",-9999\n")
    with pytest.warns(UserWarning, match=r"-9999 look like a code.*missing=\[\]"):
        xr.testing.assert_equal(read(coded), EXPECTED)
    xr.testing.assert_equal(read(WIDE.replace(",\n", ",trace\n"), missing="trace"), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        (
            "date,a\n01/02/2001,1\n01/03/2001,2\n",
            "day from the month.*line 3.*date_format",
            {"date_format": "%d/%m/%Y"},
        ),
        (
            "date,a\n13/02/01,1\n14/02/01,2\n",
            "'13/02/01', on line 2.*four-digit year",
            {"date_format": "%d/%m/%y"},
        ),
        ("t;a\n1;1.234\n2;987\n", "'1.234' could have a decimal mark.*decimal=", {"decimal": ","}),
        ("t,id,rain,wind\n1,a,1,2\n2,a,3,4\n", "Choose with `var`.*rain, wind", {"var": "wind"}),
        (
            "t,a\n1,2\n2,err\n",
            "'err', in the column 'a' on line 3.*missing='err'",
            {"missing": "err"},
        ),
    ],
)
def test_an_ambiguous_table_names_the_argument_that_settles_it(text, message, remedy, read):
    with pytest.raises(ValueError, match=message):
        read(text, None)
    assert read(text, None, **remedy).sizes["time"] == 2


def test_a_guessed_code_page_is_announced_where_it_matters(read):
    content = "t,Łódź\n1,2\n2,3\n".encode("cp1250")
    with pytest.warns(UserWarning, match="Windows-1252.*`encoding`"):
        read(content, None)
    assert read(content, None, encoding="cp1250").station.item() == "Łódź"


@pytest.mark.parametrize(
    ("text", "stations", "message"),
    [
        (WIDE, "station,lat,lon\n007,1,2\n", "1 station.* no coordinates.*: NA"),
        (WIDE, STATIONS.replace("51.5", "151.5"), "007 has latitude 151.5.*line 4"),
        (WIDE, STATIONS + "007,3,3\n", "007 has more than one position"),
        (WIDE.replace(",\n", ",inf\n"), None, "'NA' is infinite on line 4"),
        (
            LONG + "2001-01-08,007,51.5,-8.0,0\n",
            None,
            "007 has two values at 2001-01-08.*line 2.*line 18",
        ),
        (WIDE + "2001-01-16,3", None, "Line 10 .* has 2 field"),
        (WIDE + "Total,3,4", None, "'Total', on line 10"),
        ("date,a\n13/01/2001,1\n01/14/2001,2\n", None, "day from the month.*line 2.*line 3"),
        (WIDE.split("\n", 1)[1], None, "no header"),
        ("time,a,a\n1,2,3\n", None, "Two columns"),
        ("", None, "nor a table"),
    ],
)
def test_a_faulty_table_is_named(text, stations, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, stations)
