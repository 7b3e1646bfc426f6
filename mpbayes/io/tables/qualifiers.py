"""Columns beside the values that change what those mean: units, time zones, other ids."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mpbayes.data.names import plain
from mpbayes.io.tables.roles import is_station_id
from mpbayes.io.tables.table import Table, as_text

_KINDS = "units?|parameter|element|variable|datatype|pollutant"
_ZONES = "tz|tz_cd|time_?zone|(utc|gmt)_offset"
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-]?)([01]?\d(?:\.\d+)?)(?::([0-5]\d)|(?<=\d\d)([03]0|45))?")
# Hours ahead of UTC, for the USGS's tz_cd alone. Elsewhere, these letters may mean other zones.
_AMERICAN = {"AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10}
_AMERICAN |= {name.replace("ST", "DT"): hours + 1 for name, hours in _AMERICAN.items()}


def beside(table: Table, pattern: str) -> dict[str, pd.Series]:
    """The text of the columns with such a header that have no other job."""
    taken = {table.values, *table.taken}
    return {
        name: as_text(table.frame[name])
        for name in table.frame
        if name not in taken and re.fullmatch(pattern, plain(name))
    }


def rows_of_var(table: Table) -> Table | None:
    """If ``var`` is no column, but an entry of a column of elements: the rows that have it."""
    if (var := table.spelling.var) is None or table.values is not None:
        return None
    for name, cells in beside(table, _KINDS).items():
        if (wanted := cells.str.lower() == var.lower()).any():
            frame = table.frame[wanted].drop(columns=name)
            return replace(table, frame=frame, spelling=replace(table.spelling, var=None))
    return None


def check_one_kind(table: Table) -> None:
    for name, cells in beside(table, _KINDS).items():
        kinds = [kind for kind in cells.unique() if kind.lower() not in ("", "nan", "none")]
        # Numbers under such a header may be the values, unless those are known to be elsewhere.
        are_labels = (table.values and table.column("station")) or not any(
            re.fullmatch(r"[-\d.,]+", kind) for kind in kinds
        )
        if len(set(map(str.lower, kinds))) > 1 and are_labels:
            raise ValueError(
                f"The rows of {table.source} differ in the column {name!r} "
                f"({', '.join(kinds[:5])}). Name elements in `var`, or select rows in pandas. Or "
                "keep them as separate series: "
                f"columns={{'station': {[*table.roles.get('station', []), name]}}}."
            )


def other_ids(table: Table) -> set[tuple[str, str, str]]:
    """Where stations go by their names: each name, with a column of ids and its id there."""
    key = table.column("station")
    if key is None or "name" not in plain(key) or "station" in table.spelling.columns:
        return set()
    return {
        (str(station), column, str(label))
        for column in filter(is_station_id, table.frame)
        for station, label in table.frame[[key, column]].drop_duplicates().to_numpy()
    }


def utc_offsets(table: Table) -> np.ndarray:
    """How far each row's clock is ahead of UTC, if a column says so."""
    for name, cells in beside(table, _ZONES).items():
        hours = {cell: _hours(cell, plain(name) == "tz_cd") for cell in cells.unique()}
        if None not in hours.values():
            return (cells.map(hours).to_numpy(float) * 60).round().astype("m8[m]")
        if len(hours) > 1:
            raise ValueError(
                f"The times of {table.source} are in several zones, by its column {name!r}: "
                f"{', '.join(list(hours)[:5])}. Write those as offsets, such as -05:00."
            )
    return np.zeros(len(table.frame), "m8[m]")


def zone_as_read(table: Table) -> str | None:
    """UTC, if a column let the times be converted; or the name that it gives."""
    for name, cells in beside(table, _ZONES).items():
        zone = cells.iloc[0]
        return zone if _hours(zone, plain(name) == "tz_cd") is None else "UTC"
    return None


def _hours(zone: str, is_american: bool) -> float | None:
    if zone.upper() in ("UTC", "GMT", "Z"):
        return 0
    if offset := _OFFSET.fullmatch(zone):
        minutes = int(offset[3] or offset[4] or 0)
        return (float(offset[2]) + minutes / 60) * (-1 if offset[1] == "-" else 1)
    return _AMERICAN.get(zone) if is_american else None
