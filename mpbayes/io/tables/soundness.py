"""Headers only suggest what a column is. Here the cells are asked whether that makes a panel."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mpbayes.data.names import plain
from mpbayes.io.tables.dates import time_columns
from mpbayes.io.tables.numbers import as_numbers
from mpbayes.io.tables.qualifiers import beside
from mpbayes.io.tables.table import Table, as_text, distinct

_CLOCKS_OR_VALUES = ("t", "hr")  # temperature, and relative humidity in several languages
_ROW_NUMBERS = ("id", "code", "number")
_VAGUE = (*_ROW_NUMBERS, "name", "loc", "location", "run")
_FEWEST_ROWS, _LEAST_FILLED = 20, 0.05


def settled(table: Table) -> Table:
    """Without the guesses at roles that the cells belie."""
    for role in ("time", "hour"):
        name = table.column(role)
        if _is_guess(table, role, _CLOCKS_OR_VALUES) and not _tells_time(table, str(name)):
            return settled(replace(table, measured=table.measured | {str(name)}))
    for role in ("station", "member"):
        name = table.column(role)
        if _is_guess(table, role, _ROW_NUMBERS) and _numbers_rows(table, str(name)):
            return settled(table.holding(table.frame.drop(columns=name)))
    if (minute := table.column("minute")) and (found := list(beside(table, "sec(onds?)?"))):
        minutes = as_numbers(table, [minute, found[0]]) @ [1, 1 / 60]
        return table.holding(table.frame.drop(columns=found[0]).assign(**{minute: minutes}))
    return table


def check_filled(table: Table, series: np.ndarray, time: np.ndarray) -> None:
    """Refuse rows that would make a panel of gaps. Both arrays are (row,), and count from 0."""
    roles = [role for role in ("station", "member") if table.column(role)]
    roles += [] if "station" in roles else [r for r in ("lat", "lon", *"xyz") if table.column(r)]
    guessed = [role for role in roles if role not in table.spelling.columns]
    rows, count, steps = len(series), int(series.max()) + 1, int(time.max()) + 1
    if not guessed or rows < _FEWEST_ROWS or min(count, steps) < 2:
        return
    is_sparse = rows < _LEAST_FILLED * count * steps or (count > 0.9 * rows and steps > 2)
    if not is_sparse and steps == rows and any(_is_guess(table, r, _VAGUE) for r in guessed):
        is_sparse = int(np.count_nonzero(np.diff(series[np.argsort(time)]))) > 2 * count  # in turns
    if is_sparse:
        named = {role: table.column(role) for role in guessed}
        raise ValueError(
            f"By {', '.join(map(repr, named.values()))}, the {rows:,} rows of {table.source} make "
            f"{count:,} series at {steps:,} times, which would be {1 - rows / count / steps:.0%} "
            f"gaps. If the rows are one series, pass columns={dict.fromkeys(named)}; or name the "
            f"right columns there. If the gaps are real, confirm it with columns={named}. "
            f"{table.listing}"
        )


def check_times(table: Table, stamps: np.ndarray) -> None:
    """Plain numbers (row,) that are uneven and in no order were measured, and are no times."""
    if stamps.dtype.kind not in "iuf" or len(stamps) < _FEWEST_ROWS:
        return
    rises = np.sign(np.diff(stamps.astype(float)))
    if min((rises > 0).mean(), (rises < 0).mean()) < 0.25 or table.spelling.columns.get("time"):
        return
    steps = np.diff(np.unique(stamps))
    if (abs(steps / np.median(steps) - 1) > 0.2).mean() > 0.25:
        name = next(iter(time_columns(table).values()))
        raise ValueError(
            f"The column {name!r} of {table.source} was taken for the time, but its numbers are "
            f"uneven and in no order. Name the time with columns={{'time': ...}}. {table.listing}"
        )


def _is_guess(table: Table, role: str, headers: tuple[str, ...]) -> bool:
    name = table.column(role)
    return name is not None and role not in table.spelling.columns and plain(name) in headers


def _tells_time(table: Table, name: str) -> bool:
    """Beside a date, a clock has colons; or else it is needed, and keeps to a dial."""
    others = time_columns(replace(table, measured=table.measured | {name}))
    cells = as_text(distinct(table.frame[name])[1])
    if not {"date", "time", "year"} & set(others) or cells.str.contains(":").mean() > 0.5:
        return True
    if plain(name) == "t" and ("hour" in others or "time" in others):
        return False
    sites = [column for column in table.taken if column != name and column not in others.values()]
    is_needed = table.frame.duplicated([*others.values(), *sites]).mean() > 0.25
    numbers = pd.to_numeric(cells, errors="coerce")
    on_dial = ((numbers >= 0) & (4 * numbers % 1 == 0)).mean() > 0.9
    return bool(on_dial and (is_needed or len(cells) == 1))


def _numbers_rows(table: Table, name: str) -> bool:
    """Whether each id is seen at one time only."""
    times = list(time_columns(table).values())
    if not times or (count := table.frame[name].nunique()) < 4:
        return False
    if len(table.frame[times].drop_duplicates()) < 4:
        return False
    return len(table.frame[[name, *times]].drop_duplicates()) <= 1.1 * count
