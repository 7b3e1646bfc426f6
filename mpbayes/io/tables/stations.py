"""Stations' positions, from columns of the data's own table or from a table of their own."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.data.names import plain, site_dims
from mpbayes.io.network import loose, one_position_each
from mpbayes.io.tables.numbers import as_numbers
from mpbayes.io.tables.positions import as_degrees
from mpbayes.io.tables.roles import column_role
from mpbayes.io.tables.table import Table, distinct

_HEIGHT = re.compile(r"(elev|elevation|alt|altitude)(_?(m|ft))?$")


def position_columns(table: Table) -> dict[str, str]:
    """The columns of ``lat`` and ``lon``, or else of ``x`` and perhaps ``y`` and ``z``."""
    columns = {role: name for role in ("lat", "lon") if (name := table.column(role))}
    if len(columns) == 1:
        raise ValueError(
            f"{table.source} has a column for {next(iter(columns))}, but not for the other. Name "
            f"them: columns={{'lat': ..., 'lon': ...}}. {table.listing}"
        )
    if not columns and table.column("x"):
        columns = {role: name for role in "xyz" if (name := table.column(role))}
    return columns


def labels(table: Table, role: str, blank: bool = False) -> np.ndarray:
    """Each row's station or member. Those of several columns are joined by a hyphen."""
    parts = []
    for column in table.roles[role]:
        codes, cells = distinct(table.frame[column])
        if not blank and (empty := cells.isna() | (cells == "")).any():
            raise ValueError(f"The {column} is empty on {table.at(empty.idxmax())}. Fill it in.")
        numbered = cells.dtype.kind in "iu" and len(table.roles[role]) == 1
        parts.append((cells.to_numpy() if numbered else cells.to_numpy(str).astype(object))[codes])
    return reduce(lambda first, second: first + "-" + second, parts)


def coordinates(table: Table, columns: dict[str, str]) -> np.ndarray:
    """As (row, role)."""
    if "lat" in columns:
        return np.column_stack([as_degrees(table, name) for name in columns.values()])
    return as_numbers(table, [*columns.values()])


def positions(table: Table, columns: dict[str, str], ids: np.ndarray) -> pd.DataFrame:
    """One position for each id, which may stand on many rows."""
    rows = pd.DataFrame(coordinates(table, columns), table.frame.index, [*columns])
    if "lat" in rows and (beyond := rows["lat"].abs() > 90).any():
        raise ValueError(
            f"Station {ids[beyond.to_numpy()][0]} has latitude {rows['lat'][beyond].iloc[0]:g}, "
            f"beyond 90°, on {table.at(beyond.idxmax())}. Are latitude and longitude swapped? "
            "Both must be in degrees, and not packed as DDMM."
        )
    return one_position_each(rows.set_axis(ids), table.source)


def placed(array: xr.DataArray, dim: str, places: pd.DataFrame, source: str) -> xr.DataArray:
    """The array with positions that are in the order of its stations."""
    if (lost := places.isna().any(axis=1).to_numpy()).any():
        names = ", ".join(map(str, array[dim].values[lost][:5]))
        raise ValueError(
            f"{lost.sum()} station(s) have no coordinates in {source}: {names}. Add them, or drop "
            "those stations from the data."
        )
    return array.assign_coords({role: (dim, places[role].to_numpy()) for role in places})


def with_stations(array: xr.DataArray, table: Table) -> xr.DataArray:
    dims, columns = site_dims(array), position_columns(table)
    key = table.column("station") or next((c for c in table.frame if not column_role(c)), None)
    if len(dims) != 1:
        raise ValueError(f"`stations` is for data with one dim of sites; these have {array.dims}.")
    if not columns or key is None:
        raise ValueError(
            f"{table.source} must have a column of station ids, and lat and lon (or x and y). Name "
            f"them: columns={{'station': ..., 'lat': ..., 'lon': ...}}. {table.listing}"
        )
    wanted = array[dims[0]].values.astype(str)
    # The data may name their stations by any of the table's labels.
    others = [name for name in table.frame if name not in columns.values()]
    keys = [key, *(name for name in others if "station" in (column_role(name), plain(name)[:7]))]
    listings = [labels(table, "station", blank=True)] if table.column("station") else []
    listings += [table.frame[name].to_numpy(str) for name in keys]
    matches = [_matched(wanted, listed.astype(str).tolist()) for listed in listings]
    ids = max(matches, key=lambda spelt: np.isin(wanted, spelt).sum())
    used = np.isin(ids, wanted)
    places = positions(table.holding(table.frame[used]), columns, ids[used])
    for name in (name for name in table.frame if _HEIGHT.match(plain(name))):
        with suppress(ValueError):  # it is only kept for `predict`, and may hold anything
            heights = pd.Series(as_numbers(table, [name])[used, 0]).groupby(ids[used]).last()
            array = array.assign_coords({name: (dims[0], heights.reindex(wanted).to_numpy())})
    return placed(array, dims[0], places.reindex(wanted), table.source)


def _matched(wanted: np.ndarray, listed: Sequence[str]) -> np.ndarray:
    """Listed ids as the data spell them, where a spreadsheet has dropped zeros or changed case."""
    unmatched = set(wanted) - set(listed)
    spare = pd.Series({label: loose(label) for label in unmatched}, dtype=object)
    spelling = {short: label for label, short in spare.drop_duplicates(keep=False).items()}
    exact = set(wanted)
    return np.array([x if x in exact else spelling.get(loose(x), x) for x in listed])
