"""Recognising how a table is laid out, and turning it into a DataArray."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.data import calendars
from mpbayes.data.names import plain
from mpbayes.io.tables.dates import as_times, month_number, time_columns
from mpbayes.io.tables.header import are_dates, has_data
from mpbayes.io.tables.numbers import as_numbers, is_numeric, is_text
from mpbayes.io.tables.qualifiers import check_one_kind
from mpbayes.io.tables.roles import column_role, is_mark, is_never_values, is_quantity
from mpbayes.io.tables.soundness import check_filled, check_times
from mpbayes.io.tables.stations import coordinates, labels, placed, position_columns, positions
from mpbayes.io.tables.table import Table

_HOW = "Say which is which with `columns` (--columns on the command line), as in"
_INLINE_ROWS = 10  # at either end of a wide table, which may hold the positions


def from_frame(table: Table, placed_later: bool = False) -> xr.DataArray:
    """From a `settled` table: ([member,] time, station), or a grid if the rows form one.

    With ``placed_later``, the positions of stations that have ids are not read.
    """
    table = _with_time_column(table)
    times = time_columns(table)
    check_one_kind(table)
    on_sphere = table.column("lat") and table.column("lon")
    if table.column("station") or on_sphere or _has_plane(table, times):
        array = _long(table, times, _value_column(table), placed_later)
    else:
        array = _wide(table, times)
    if "/" in str(array.name):  # which netCDF would take for a group
        array = array.assign_attrs(long_name=array.name).rename(str(array.name).replace("/", "_"))
    return array


def _has_plane(table: Table, times: dict[str, str]) -> bool:
    """Whether x is a position, as repeated times show, and not the name of a station."""
    return table.column("x") is not None and table.frame.duplicated([*times.values()]).mean() > 0.4


def _with_time_column(table: Table) -> Table:
    """The table with times down its rows, if they ran across its header."""
    frame = table.frame
    months = [column for column in frame if month_number(column)]
    dated = [c for c in frame if c[:1].isdigit() or (month_number(c[:3]) and c[-4:].isdigit())]
    if len(months) == 12:
        _check_calendar_years(table, months)
        across, role = months, "month"
    elif time_columns(table):
        return table
    elif len(dated) > 1 and any(map(table.column, ("station", "member", "lat"))):
        across, role = dated, "date"
    elif are_dates(dated) and not has_data([str(cell) for cell in frame.iloc[:20, 0]]):
        raise ValueError(
            f"{table.source} has times across its header, but it is unclear what tells its rows "
            f"apart. {_HOW} {{'station': ..., 'member': ...}}. {table.listing}"
        )
    elif table.column("station") or table.column("lat"):
        raise ValueError(
            f"{table.source} has no time column. {_HOW} {{'time': ...}}. {table.listing}"
        )
    else:
        return replace(table, assumed={"time": (frame.columns[0],)})
    kept = [column for column in table.taken if column not in across]
    name = table.spelling.var or "value"
    if name in frame or role in kept:
        raise ValueError(
            f"{table.source} has times across its header, so rename its column {name!r}."
        )
    return table.holding(frame.melt(kept, across, role, name, ignore_index=False))


def _check_calendar_years(table: Table, months: list[str]) -> None:
    numbers = np.array([month_number(month) for month in months])
    if numbers[0] != 1 and (np.diff(numbers) % 12 == 1).all():
        raise ValueError(
            f"The rows of {table.source} run from {months[0]} to {months[-1]}, over two calendar "
            "years. Give each value its date in pandas, with .melt, and pass that DataFrame."
        )
    if not table.column("year"):
        raise ValueError(
            f"{table.source} has a column for each month, but none for the year. {_HOW} "
            f"{{'year': ...}}. {table.listing}"
        )


def _value_column(table: Table) -> str:
    if table.values is not None:
        return table.values
    free = [n for n in table.frame if n not in table.taken and not is_never_values(n)]
    free = [name for name in free if name in table.measured or not column_role(name)]
    numeric = [name for name in free if is_numeric(table, name)] or free
    if table.spelling.var is not None or len(numeric) != 1:
        raise _which_column(table, numeric)
    return numeric[0]


def _which_column(table: Table, candidates: list[str]) -> ValueError:
    var = table.spelling.var
    problem = f"has no column {var!r}" if var else "does not have exactly one column of values"
    return ValueError(
        f"{table.source} {problem}. Choose with `var` (--var on the command line) from: "
        f"{', '.join(candidates or table.frame)}."
    )


def _long(table: Table, times: dict[str, str], value: str, placed_later: bool) -> xr.DataArray:
    key = table.column("station")
    columns = {} if key and placed_later else position_columns(table)
    if key:
        ids = labels(table, "station")
    else:
        points = pd.DataFrame(coordinates(table, columns))
        ids = points.groupby(list(points), dropna=False).ngroup().to_numpy()
    array = _pivot(table, as_times(table, times), ids[:, None], as_numbers(table, [value]))
    array = array.sortby("station").rename(value)
    if columns:
        places = positions(table, columns, ids).reindex(array["station"].values)
        array = placed(array, "station", places, table.source)
        if not key and len(columns) == 2 and 2 * len(places) > np.prod(places.nunique()) > 3:
            return array.drop_vars("station").set_index(station=[*columns]).unstack("station")
        if not key and len(places) == 1:  # so that files of other places can join it
            return array.drop_vars("station")
    return array


def _wide(table: Table, times: dict[str, str]) -> xr.DataArray:
    stations = [table.values] if table.values else _station_columns(table, times)
    # Rows labelled lat and lon, in place of a time, hold the positions.
    frame, first = table.frame, next(iter(times.values()))
    inline, cells = np.zeros(len(frame), bool), frame[first]
    for ends in (slice(_INLINE_ROWS), slice(-_INLINE_ROWS, None)):
        inline[ends] = [column_role(cell) in ("lat", "lon", *"xyz") for cell in cells.iloc[ends]]
    body = table.holding(frame[~inline]) if inline.any() else table
    array = _pivot(body, as_times(body, times), np.array([stations]), as_numbers(body, stations))
    if inline.any():
        listed = table.holding(frame[inline].set_index(first)[stations].T.reset_index(drop=True))
        places = positions(listed, position_columns(listed), np.array(stations))
        array = placed(array, "station", places, table.source)
    var = table.spelling.var
    only = stations[0] if len(stations) == 1 else "value"
    array = array.rename(table.values or var or only)
    array.encoding["unnamed"] = len(stations) == 1
    return array


def _station_columns(table: Table, times: dict[str, str]) -> list[str]:
    """Those of a wide table. Ids, flags and remarks are not, nor are different quantities."""
    beside_a_date = ("year", "month", "day", "day_of_year") if {"date", "time"} & set(times) else ()
    others = [
        name
        for name in table.frame
        if name not in (*times.values(), *table.roles.get("member", ()))
        and column_role(name) not in beside_a_date
    ]
    stations = [name for name in others if not is_never_values(name) and not is_text(table, name)]
    if not stations:
        raise ValueError(f"{table.source} has no column of values. {table.listing}")
    var = table.spelling.var
    quantities = sum(is_quantity(name, len(stations)) for name in stations)
    if var is not None and is_quantity(var) and quantities:
        raise _which_column(table, stations)
    if var is None and len(stations) > 1:
        units = {unit for name in stations for unit in re.findall(r"[(\[](.*)[)\]]", name)}
        # One station's file has one id, or flags for some columns, where a network's has neither.
        ids = [name for name in others if is_mark(name) and plain(name).endswith("id")]
        if quantities > 1 or ids or (len(units) > 1 and any(re.search("[°%/]", u) for u in units)):
            raise _which_column(table, stations)
    return stations


def _pivot(table: Table, stamps: np.ndarray, ids: np.ndarray, values: np.ndarray) -> xr.DataArray:
    """Put (row, column) values in their cells. A repeated cell must have the same value.

    ``stamps`` are (row,). ``ids`` are (row, 1) in a long table, and (1, column) in a wide one.
    """
    key = table.column("member")
    member, members = _coded(labels(table, "member"), True) if key else (np.zeros(1, int), [0])
    (time, times), (station, stations) = pd.factorize(stamps, sort=True), _coded(ids.ravel())
    shape = (len(members), len(times), len(stations))
    check_times(table, stamps)
    if key or ids.size == len(stamps):
        series = member * len(stations) + station if ids.size == len(stamps) else member
        check_filled(table, pd.factorize(series)[0], time)
    what = f"{shape[1]:,} times at {shape[2]:,} stations"
    require_memory(8 * np.prod(shape, dtype=float), what, "Round the times to a common step.")
    index = member[:, None], time[:, None], station.reshape(ids.shape)
    cells = np.ravel_multi_index(index, shape)
    seen, filled = ~np.isnan(values), np.full(shape, np.nan)
    filled.put(cells[seen], values[seen])
    if (clash := seen & (filled.take(cells) != values)).any():
        row, column = np.argwhere(clash)[0]
        other = np.argwhere(seen & (cells == cells[row, column]))[-1]
        name = stations[cells[row, column] % len(stations)]
        raise ValueError(
            f"Station {name} has two values at {calendars.describe(stamps[row])}: "
            f"{values[row, column]:g} on {table.at(table.frame.index[row])}, and "
            f"{values[tuple(other)]:g} on {table.at(table.frame.index[other[0]])}. "
            + _advice(table, row, other[0], cells[:, column])
        )
    array = xr.DataArray(filled, {"member": members, "time": times, "station": stations})
    return array if key else array.isel(member=0, drop=True)


def _coded(ids: np.ndarray, in_order: bool = False) -> tuple[np.ndarray, np.ndarray]:
    codes, names = pd.factorize(ids, sort=in_order)
    return codes, names.astype(str) if names.dtype.kind == "O" else names


def _advice(table: Table, row: int, other: int, cells: np.ndarray) -> str:
    """For two rows of one station and time. Another column may be what tells them apart."""
    frame, taken = table.frame, {table.values, *table.taken}
    differing = frame.columns[(frame.iloc[row].astype(str) != frame.iloc[other].astype(str))]
    most = max(len(frame) / 3, 2)  # so that it is a label, and not a second measurement
    telling = [
        name
        for name in differing
        if name not in taken
        and frame[name].nunique() <= most
        and not pd.DataFrame({"cell": cells, "label": frame[name].to_numpy()}).duplicated().any()
    ]
    if not telling:
        return (
            f"If they are of other stations or times: {_HOW} {{'station': ...}}. If the clocks "
            f"went back, give the times their offsets. If one is a mistake, correct it. "
            f"{table.listing}"
        )
    name = min(telling, key=lambda name: frame[name].nunique())
    kinds = ", ".join(map(str, frame[name].unique()[:5]))
    return (
        f"They differ in the column {name!r} ({kinds}). To keep them as separate series, pass "
        f"columns={{'station': {[*table.roles.get('station', []), name]}}}. If they are different "
        f"quantities, select one in pandas, and pass that DataFrame. If it is part of the time, "
        f"name it in `columns`. {table.listing}"
    )
