"""What was read is checked, and a long table's fast way agrees with the plain one."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mpbayes as mp
from mpbayes.io.tables import bulk

DAYS = pd.date_range("2010-03-01", periods=90)
WARMTH = np.random.default_rng(0).normal(4, 5, 90).round(1)


@pytest.fixture
def read(tmp_path):
    def read(table, *var, **options):
        text = table if isinstance(table, str) else pd.DataFrame(table).to_csv(index=False)
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return mp.read(tmp_path / "a.csv", *var, **options)

    return read


@pytest.mark.parametrize("header", ["id", "ID", "code"])
def test_numbers_of_rows_are_no_stations(read, header):
    found = read({header: np.arange(90) + 7, "date": DAYS, "warmth": WARMTH}, "warmth")
    np.testing.assert_array_equal(found.squeeze(), WARMTH)


@pytest.mark.parametrize("header", ["T", "HR"])
def test_a_measurement_does_not_move_the_dates(read, header):
    table = {"date": DAYS, header: np.abs(WARMTH).round(), "wind": WARMTH}
    np.testing.assert_array_equal(read(table, "wind").time, DAYS)


def test_a_panel_of_gaps_is_refused_until_it_is_confirmed(read):
    table = {"station": [f"s{k // 2}" for k in range(90)], "date": DAYS, "warmth": WARMTH}
    with pytest.raises(ValueError, match=r"98% gaps.*columns="):
        read(table)
    assert read(table, columns={"station": "station"}).shape == (90, 45)
    assert read(table, "warmth", columns={"station": None}).size == 90


def test_a_pile_of_an_absurd_value_is_refused_until_it_is_named(read):
    table = {"date": DAYS, "warmth": np.where(np.arange(90) % 9, WARMTH, -777)}
    with pytest.raises(ValueError, match=r"10 values .* missing=\[-777"):
        read(table)
    assert read(table, missing=-777).count() == 80
    assert read(table, missing=[]).min() == -777


@pytest.mark.parametrize("stray", [".", "\t1", "\n1"])
def test_an_id_with_a_stray_character_is_named(read, stray):
    usual = "Alder" if stray == "." else "Alder 1"
    ids = [usual] * 89 + ["Alder" + stray]
    with warnings.catch_warnings(), pytest.raises((ValueError, UserWarning), match="Alder"):
        read({"station": ids, "date": DAYS, "warmth": WARMTH})


def test_a_table_without_a_header_is_given_one(read):
    text = "".join(f"G7,{day:%Y%m%d},{value}\n" for day, value in zip(DAYS, WARMTH, strict=True))
    with pytest.raises(ValueError, match=r"no header.*`header`"):
        read(text)
    found = read(text, header=["station", "date", "warmth"])
    np.testing.assert_array_equal(found.sel(station="G7"), WARMTH)


def test_a_code_in_a_packed_file_is_either_number(tmp_path):
    values = xr.DataArray(np.tile(WARMTH, (2, 1)).T, {"time": DAYS}, ("time", "site"), name="v")
    values[3] = -77.7
    packing = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": 32767}
    values.to_netcdf(tmp_path / "a.nc", encoding={"v": packing})
    for code in (-777, -77.7):
        assert mp.read(tmp_path / "a.nc", missing=code).isnull().sum() == 2


FAULTS = {
    "blank": lambda row, head, mark: f"\n{row}",
    "comment": lambda row, head, mark: f"# checked{mark}twice\n{row}",
    "header": lambda row, head, mark: f"{head}\n{row}",
    "padded header": lambda row, head, mark: f"{head} \n{head}\n{row}",
    "gap": lambda row, head, mark: row.rsplit(mark, 1)[0] + mark + "NA",
    "word": lambda row, head, mark: row.rsplit(mark, 1)[0] + mark + "trace",
    "short": lambda row, head, mark: row.rsplit(mark, 1)[0],
    "long": lambda row, head, mark: f"{row}{mark}1",
    "padded": lambda row, head, mark: row.replace(mark, mark + " ") + " ",
    "quoted": lambda row, head, mark: mark.join(f'"{cell}"' for cell in row.split(mark)),
    "repeated": lambda row, head, mark: f"{row}\n{row}",
}


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    mark=st.sampled_from(",;\t "),
    faults=st.dictionaries(st.integers(0, 179), st.sampled_from(list(FAULTS)), max_size=3),
)
def test_the_fast_way_gives_what_the_plain_one_does(tmp_path_factory, mark, faults):
    head = mark.join(["station", "date", "warmth"])
    rows = [
        mark.join([name, f"{day:%Y-%m-%d}", str(value)])
        for name in ("007", "NA")
        for day, value in zip(DAYS, WARMTH / 3, strict=True)
    ]
    for at, fault in faults.items():
        rows[at] = FAULTS[fault](rows[at], head, mark)
    (path := tmp_path_factory.mktemp("fast") / "a.csv").write_text("\n".join([head, *rows]))

    def outcome():
        try:
            return mp.read(path)
        except (ValueError, UserWarning) as error:
            return str(error)

    fast = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "table_of", lambda *given: None)
        plain = outcome()
    assert fast == plain if isinstance(plain, str) else plain.identical(fast)


def test_a_long_table_takes_under_ten_times_its_size(tmp_path):
    days, names = pd.date_range("1990", periods=2000), [f"gauge{k}" for k in range(40)]
    rows = pd.MultiIndex.from_product([names, days], names=["station", "date"])
    pd.DataFrame({"warmth": np.resize(WARMTH, len(rows))}, rows).to_csv(path := tmp_path / "a.csv")
    mp.read(path)
    tracemalloc.start()
    try:
        mp.read(path)
        assert tracemalloc.get_traced_memory()[1] < 10 * path.stat().st_size
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "clock",
    [
        {"hour": ["6.00", "6.30", "7.00"]},
        {"hour": ["6", "6.5", "7"]},
        {"hour": [6, 6, 7], "minute": [0, 30, 0], "second": 0},
    ],
)
def test_half_hours_however_they_are_written(read, clock):
    found = read({"year": 2010, "month": 3, "day": 1, **clock, "A": WARMTH[:3], "B": WARMTH[3:6]})
    assert found.station.values.tolist() == ["A", "B"]
    np.testing.assert_array_equal(found.time, pd.date_range("2010-03-01 06:00", None, 3, "30min"))


def test_files_in_different_named_zones_are_not_lined_up(tmp_path):
    hours = pd.date_range("2010", periods=90, freq="h")
    for zone in ("EST", "PST"):
        table = {"station": zone, "time": hours, "timezone": zone, "warmth": WARMTH}
        pd.DataFrame(table).to_csv(tmp_path / f"{zone}.csv", index=False)
    with pytest.raises(ValueError, match="several zones: EST"):
        mp.read(tmp_path / "*.csv", "warmth")


@pytest.mark.parametrize("factor", [0.5, np.int32(2)])
def test_every_byte_may_be_a_value(tmp_path, factor):
    stored = np.arange(76, 256, dtype="u1").reshape(90, 2)
    field = xr.DataArray(stored, {"time": DAYS}, ("time", "site"), "v", {"scale_factor": factor})
    field.to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(mp.read(tmp_path / "a.nc"), stored * float(factor))
