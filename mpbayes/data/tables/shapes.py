"""Recognising how a table is laid out, and turning it into a DataArray."""

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.data import calendars
from mpbayes.data.names import plain
from mpbayes.data.tables.dates import as_times, month_number, time_columns
from mpbayes.data.tables.numbers import as_numbers, is_numeric
from mpbayes.data.tables.stations import placed, position_columns, positions
from mpbayes.data.tables.table import Table, column_role

_NOT_VALUES = {"", "unnamed_0", "index", "elev", "elevation", "alt", "altitude", "height"}


def from_frame(table: Table, var: str | None) -> xr.DataArray:
    """An array of ([member,] time, station), or of a grid if the rows form one."""
    table = _with_time_column(table, var or "value")
    times = time_columns(table)
    others = [name for name in table.frame if name not in times.values()]
    if (
        table.column("station")
        or (table.column("lat") and table.column("lon"))
        or _has_plane(table, times)
    ):
        return _long(table, times, _value_column(table, others, var))
    return _wide(table, times, others, var)


def _has_plane(table: Table, times: dict[str, str]) -> bool:
    """Whether x is a position, as repeated times show, and not the name of a station."""
    return table.column("x") is not None and table.frame.duplicated([*times.values()]).mean() > 0.4


def _with_time_column(table: Table, name: str) -> Table:
    """The table with times down its rows, if they ran across its header."""
    frame = table.frame
    months = [column for column in frame if month_number(column)]
    dated = [
        column
        for column in frame
        if column[:1].isdigit() or (month_number(column[:3]) and column[-4:].isdigit())
    ]
    if len(months) == 12 and table.column("year"):
        across, role = months, "month"
    elif time_columns(table):
        return table
    elif len(dated) > 1 and (table.column("station") or table.column("lat")):
        across, role = dated, "date"
    elif table.column("station") or table.column("lat"):
        raise ValueError(
            f"{table.source} has no time column: its columns are {list(frame)}. Call it 'time' or "
            "'date', or use 'year' and 'month'."
        )
    else:
        if (
            all(
                is_numeric(table.holding(pd.DataFrame({"cell": [c]})), "cell")
                for c in frame.columns[1:]
            )
            and frame.columns[0][:1].isdigit()
        ):
            raise ValueError(f"{table.source} has no header. Add one: 'time', then the stations.")
        return table.holding(frame.rename(columns={frame.columns[0]: "time"}))
    kept = [column for column in frame if column not in across and column_role(column)]
    return table.holding(frame.melt(kept, across, role, name, ignore_index=False))


def _value_column(table: Table, others: list[str], var: str | None) -> str:
    free = [name for name in others if not column_role(name) and plain(name) not in _NOT_VALUES]
    numeric = [name for name in free if is_numeric(table, name)] or free
    if var is None:
        chosen = numeric
    else:
        chosen = [var] if var in others else [name for name in others if plain(name) == plain(var)]
    if len(chosen) != 1:
        problem = f"has no column {var!r}" if var else "does not have exactly one column of values"
        raise ValueError(
            f"{table.source} {problem}. Choose with `var` (--var on the command line) from: "
            f"{', '.join(numeric or others)}."
        )
    return chosen[0]


def _long(table: Table, times: dict[str, str], value: str) -> xr.DataArray:
    columns = position_columns(table.holding(table.frame.drop(columns=value)))
    if key := table.column("station"):
        ids = _labels(table, key)
    else:
        ids = np.unique(as_numbers(table, [*columns.values()]), axis=0, return_inverse=True)[1]
    array = _pivot(table, as_times(table, times), ids[:, None], as_numbers(table, [value]))
    array = array.sortby("station").rename(value)
    if columns:
        found = positions(table, columns, ids).reindex(array["station"].values)
        array = placed(array, "station", found, table.source)
        if not key and len(columns) == 2 and 2 * len(found) > np.prod(found.nunique()) > 3:
            return array.drop_vars("station").set_index(station=[*columns]).unstack("station")
    return array


def _wide(table: Table, times: dict[str, str], others: list[str], var: str | None) -> xr.DataArray:
    stations = [
        name
        for name in others
        if name != table.column("member")
        and plain(name) not in ("", "unnamed_0", "index")
        and not (
            len(times) < 3 and "year" not in times and column_role(name) in ("year", "month", "day")
        )
    ]
    if not stations:
        raise ValueError(f"{table.source} has no column of values: it has {list(table.frame)}.")
    # Rows labelled lat and lon, in place of a time, hold the positions.
    frame, first = table.frame, next(iter(times.values()))
    inline = frame[first].map(lambda cell: column_role(cell) in ("lat", "lon", *"xyz"))
    body = table.holding(frame[~inline])
    array = _pivot(body, as_times(body, times), np.array([stations]), as_numbers(body, stations))
    if inline.any():
        listed = table.holding(frame[inline].set_index(first)[stations].T.reset_index(drop=True))
        found = positions(listed, position_columns(listed), np.array(stations))
        array = placed(array, "station", found, table.source)
    if len(stations) == 1 and (var is None or plain(var) == plain(stations[0])):
        return array.rename(stations[0])
    return array.rename(var or "value")


def _labels(table: Table, column: str) -> np.ndarray:
    cells = table.frame[column]
    if (blank := cells.isna() | (cells == "")).any():
        raise ValueError(f"The {column} is empty on {table.at(blank.idxmax())}. Fill it in.")
    return cells.to_numpy(None if cells.dtype.kind in "iu" else str)


def _pivot(table: Table, stamps: np.ndarray, ids: np.ndarray, values: np.ndarray) -> xr.DataArray:
    """Put (row, column) values in their cells. A repeated cell must have the same value."""
    key = table.column("member")
    labels = _labels(table, key) if key else np.zeros(len(stamps))
    (members, member), (times, time) = (np.unique(a, return_inverse=True) for a in (labels, stamps))
    station, stations = pd.factorize(ids.ravel())
    shape = (len(members), len(times), len(stations))
    what = f"{shape[1]:,} times at {shape[2]:,} stations"
    require_memory(8 * np.prod(shape, dtype=float), what, "Round the times to a common step.")
    cells = np.ravel_multi_index(
        (member[:, None], time[:, None], station.reshape(ids.shape)), shape
    )
    seen, filled = ~np.isnan(values), np.full(shape, np.nan)
    filled.put(cells[seen], values[seen])
    if (clash := seen & (filled.take(cells) != values)).any():
        row, column = np.argwhere(clash)[0]
        other = np.argwhere(seen & (cells == cells[row, column]))[-1]
        name = stations[cells[row, column] % len(stations)]
        raise ValueError(
            f"Station {name} has two values at {calendars.describe(stamps[row])}: "
            f"{values[row, column]:g} on {table.at(table.frame.index[row])}, and "
            f"{values[tuple(other)]:g} on {table.at(table.frame.index[other[0]])}. Delete one."
        )
    coords = {"member": members, "time": times, "station": stations}
    array = xr.DataArray(filled, coords)
    return array if key else array.isel(member=0, drop=True)
