"""However a panel is written, it is read back; and whatever a table holds, nothing crashes."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpbayes as mp

STEPS = {
    "D": ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "parts"],
    "MS": ["%Y-%m", "%Y%m", "%Y-%m-%d", "parts"],
    "6h": ["%Y-%m-%d %H:%M", "%Y%m%d%H", "%Y-%m-%dT%H:%M:%SZ", "parts"],
}
IDS = [["A", "B", "C"], ["0044", "0073", "1078"], ["Brévi", "Köln Bonn", "St. Ann"]]


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _panel(rng):
    step = _pick(rng, list(STEPS))
    time = pd.date_range(f"{rng.integers(1900, 2050)}-03", periods=rng.integers(8, 60), freq=step)
    values = rng.normal(10, 5, (len(time), 3)).round(2)
    values[rng.integers(2, len(time) - 2, 3), rng.integers(3)] = np.nan
    return pd.DataFrame(values, time, _pick(rng, IDS)), _pick(rng, STEPS[step])


def _times(time, spelling):
    if spelling != "parts":
        return {"date": time.strftime(spelling)}
    parts = {"Year": time.year, "Month": time.month, "Day": time.day}
    return parts | ({"Hour": time.hour} if time.hour.any() else {})


def _writer(rng, spelling):
    form = _pick(rng, ["csv", "csv", "csv.gz", "xlsx", "parquet", "nc"])
    long, seed = rng.random() < 0.6, rng.integers(99)
    sep, decimal = _pick(rng, [(",", "."), (";", ","), ("\t", "."), ("|", ".")])
    options = {"encoding": _pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"])}
    options["na_rep"] = _pick(rng, ["", "NA", "-9999"])

    def write(panel, stem):
        path = stem.with_suffix(f".{form}")
        if form == "nc":
            coords = {"time": panel.index.values, "station": panel.columns.to_numpy(str)}
            xr.DataArray(panel.to_numpy(), coords, name="v").T.to_netcdf(path)
            return path
        table = pd.DataFrame(_times(panel.index, spelling))
        if long:
            table = pd.concat(table.assign(station=k, v=panel[k].values, flag=0) for k in panel)
        else:
            table = table.assign(**{k: panel[k].values for k in panel})
        table = table.sample(frac=1, random_state=seed) if seed % 2 else table
        if form.startswith("csv"):
            table.to_csv(path, sep=sep, decimal=decimal, index=False, **options)
        else:
            (table.to_excel if form == "xlsx" else table.to_parquet)(path, index=False)
        return path

    return write


@pytest.mark.filterwarnings("ignore:.*(Windows-1252|-9999)")
@pytest.mark.parametrize("seed", range(150))
def test_a_panel_comes_back_from_any_layout_and_split(seed, tmp_path):
    rng = np.random.default_rng(seed)
    panel, spelling = _panel(rng)
    write, half, shared = _writer(rng, spelling), len(panel) // 2, rng.integers(2)
    periods = _pick(rng, [[panel], [panel[: half + shared], panel[half:]]])
    groups = _pick(rng, [[[0, 1, 2]], [[0], [1], [2]], [[0, 2], [1]]])
    pieces = [period.iloc[:, group] for period in periods for group in groups]
    paths = [write(pieces[k], tmp_path / f"part{k}") for k in rng.permutation(len(pieces))]
    try:
        found = mp.read(paths, "v")
    except ValueError as error:
        if "date_format" not in str(error) or spelling not in ("%d.%m.%Y", "%m/%d/%Y"):
            raise
        found = mp.read(paths, "v", date_format=spelling)
    np.testing.assert_array_equal(found["time"], panel.index)
    assert sorted(found["station"].values) == list(panel)
    np.testing.assert_array_equal(found.sel(station=list(panel)).transpose("time", ...), panel)


HEADERS = "date time year month day doy hour station id lat lon x member v a flag Jan 2001 _ é"
CELLS = (
    "2001-01-01|2001-02-30|20010102|200103|01/02/03|2001|1|12|24|366|-1|0|1.5|1,5|1e400|24:00|9:99|"
    '+50:30:00|50N|A|é|NA|-|inf|True|99999999999999999999|0000-00-00|| |"|\0|#|2001-01-01 24:00|'
    "2001-01-01T00:00+01:00"
)


@pytest.mark.parametrize("seed", range(10))
def test_any_table_gives_a_result_or_a_value_error(seed, tmp_path):
    rng, read = np.random.default_rng(seed), 0
    for _ in range(100):
        headers = list(rng.choice(HEADERS.split(), rng.integers(1, 5))) + ["value"] * rng.integers(
            2
        )
        headers[0] = _pick(rng, [headers[0], "date", "year"])
        count = rng.integers(8)
        sound = {"date": [f"2001-01-0{k + 1}" for k in range(count)], "year": range(2001, 2009)}
        rows = [[str(sound.get(h, range(1, 9))[k]) for h in headers] for k in range(count)]
        for _ in range(rng.integers(3) * bool(rows)):
            _pick(rng, rows)[rng.integers(len(headers))] = _pick(rng, CELLS.split("|"))
        sep = _pick(rng, ",;\t ")
        text = "\n".join(sep.join(row) for row in [headers, *rows])
        (tmp_path / "a.csv").write_text(text[: _pick(rng, [None, None, -2])], encoding="utf-8")
        columns = {_pick(rng, ["time", "station", "lat", "hour"]): _pick(rng, headers)}
        options = _pick(rng, [{}, {}, {"var": headers[-1]}, {"columns": columns}])
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                read += mp.read(tmp_path / "a.csv", **options).dtype.kind == "f"
            except ValueError:
                continue
    assert read > 5
