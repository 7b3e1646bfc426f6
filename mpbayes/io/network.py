"""Stations that come in several files, or under several spellings, as one network."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.data import calendars
from mpbayes.data.names import find_coord, find_dim, site_dims
from mpbayes.data.time import common_axis
from mpbayes.io.provenance import Provenance

Files = Mapping[str, xr.DataArray]

_ROLES = ("lat", "lon", "x", "y", "z")
_SMALL_MOVE = 0.02  # degrees, about 2 km
# Stops, spaces and invisible marks, unless they part two digits.
_STRAY = re.compile(r"(?<!\d)[\s.,;\u200b-\u200f\xad]+|[\s.,;\u200b-\u200f\xad]+(?!\d)")


def as_stations(files: Files, origins: Mapping[str, Provenance]) -> dict[str, xr.DataArray] | None:
    """Each as (member, time, station), if the files differ in their stations; or else None."""
    known: dict[tuple[float, ...], str] = {}
    names = dict(zip(files, _distinct_names(list(files)), strict=True))
    labelled = {k: _labelled(array, names[k], origins[k], known) for k, array in files.items()}
    arrays = {source: array for source, array in labelled.items() if array is not None}
    if len(arrays) < len(files):
        return None
    sets = {frozenset(array["station"].values.tolist()) for array in arrays.values()}
    if len(sets) == 1 and all(
        origin.unnamed and origin.member is None for origin in origins.values()
    ):
        stamps = np.concatenate([array["time"].values for array in arrays.values()])
        if len(stamps) - len(set(stamps.tolist())) > len(files):  # more than their ends overlap
            return {k: array.assign_coords(station=[names[k]]) for k, array in arrays.items()}
    return arrays if len(sets) > 1 else None


def _labelled(
    array: xr.DataArray, unnamed: str, origin: Provenance, known: dict[tuple[float, ...], str]
) -> xr.DataArray | None:
    """None for a grid, or for sites without labels. ``known`` names the positions seen so far."""
    time_dim, member_dim = find_dim(array, "time"), find_dim(array, "member")
    dims, coords = site_dims(array), array.coords.variables
    places = {
        role: name
        for role in _ROLES
        if (name := find_coord(coords, role)) and time_dim not in coords[name].dims
    }
    named = len(dims) == 1 and dims[0] in coords and dims[0] not in places.values()
    if named and (
        array.sizes[dims[0]] > 1 or coords[dims[0]].dtype.kind in "OUS" or origin.station is None
    ):
        ids = array[dims[0]].values
    elif all(array.sizes[dim] == 1 for dim in dims):
        position = tuple(round(float(array[name].values.item()), 3) for name in places.values())
        ids = np.array([origin.station or known.setdefault(position, unnamed)])
    else:
        return None
    values = array.transpose(*filter(None, [member_dim, time_dim]), ...).values
    members = array[member_dim].values if member_dim else [origin.member]
    labels = {
        role: ("station", np.resize(array[name].values, len(ids))) for role, name in places.items()
    }
    return xr.DataArray(
        values.reshape(len(members), array.sizes[time_dim], len(ids)),
        {"member": members, "time": array[time_dim].values, "station": ids, **labels},
        ("member", "time", "station"),
        array.name,
        array.attrs,
    ).sortby("time")


def _distinct_names(sources: list[str]) -> list[str]:
    stems = [
        Path(source).name.removesuffix(".gz").rpartition(".")[0] or source for source in sources
    ]
    folders = [Path(source).parent.name for source in sources]
    return next(names for names in (stems, folders, sources) if len(set(names)) == len(names))


def side_by_side(arrays: Files, placed: bool) -> xr.DataArray:
    """One array of all the stations. ``placed`` says that their positions will come from a list."""
    first, stamps = next(iter(arrays.values())), {k: a["time"].values for k, a in arrays.items()}
    axis = common_axis(stamps)
    ticks = {source: axis.locate(times, source) for source, times in stamps.items()}
    every = np.unique(np.concatenate(list(ticks.values())))
    numbered = all(array["station"].dtype.kind in "iu" for array in arrays.values())
    ids = {k: a["station"].values.astype(int if numbered else str) for k, a in arrays.items()}
    stations = pd.Index(np.unique(np.concatenate(list(ids.values()))))
    members = list(dict.fromkeys(m for a in arrays.values() for m in a["member"].values.tolist()))
    shape = (len(members), len(every), len(stations))
    what = f"{shape[1]:,} times at {shape[2]:,} stations"
    require_memory(12 * np.prod(shape, dtype=float), what, "Read fewer files at a time.")
    values, file = np.full(shape, np.nan), np.zeros(shape, np.int32)
    for number, (source, array) in enumerate(arrays.items()):
        runs = np.array([members.index(member) for member in array["member"].values.tolist()])
        times = np.searchsorted(every, ticks[source])
        cells = np.ix_(runs, times, stations.get_indexer(ids[source]))
        before, seen = values[cells], ~np.isnan(array.values)
        if (clash := seen & ~np.isnan(before) & (before != array.values)).any():
            at = tuple(np.argwhere(clash)[0])
            raise ValueError(
                f"{list(arrays)[file[cells][at]]} and {source} give station {ids[source][at[2]]} "
                f"different values at {calendars.describe(stamps[source][at[1]])}: {before[at]:g} "
                f"and {array.values[at]:g}. Leave one out, or give each series its own id."
            )
        values[cells] = np.where(seen, array.values, before)
        file[cells] = np.where(seen, number, file[cells])
    labels = stations.to_numpy(ids[source].dtype.kind)
    coords = {"member": members, "time": axis.stamps_at(every), "station": labels}
    joined = xr.DataArray(values, coords, name=first.name, attrs=first.attrs)
    joined = joined if len(members) > 1 else joined.isel(member=0, drop=True)
    roles = [] if placed else [r for r in _ROLES if any(r in a.coords for a in arrays.values())]
    rows = [
        pd.DataFrame({r: a[r].values for r in roles if r in a.coords}, ids[k])
        for k, a in arrays.items()
    ]
    places = one_position_each(pd.concat(rows), "the files").reindex(stations)
    return joined.assign_coords({role: ("station", places[role].to_numpy()) for role in roles})


def one_position_each(rows: pd.DataFrame, source: str) -> pd.DataFrame:
    """By id, from rows indexed by it. A station that moved a little is where it was last."""
    by_station = rows.groupby(level=0, sort=False)
    if (moved := (by_station.max() - by_station.min() > _allowed_moves(rows)).any(axis=1)).any():
        raise ValueError(
            f"Station {moved.idxmax()} has more than one position in {source}. Give it one, with "
            "`stations`, or give each position its own id."
        )
    return by_station.last()


def _allowed_moves(rows: pd.DataFrame) -> pd.Series:
    allowed = 1e-3 * (rows.max() - rows.min()).astype(float)
    return allowed.mask(allowed.index.isin(["lat", "lon"]), _SMALL_MOVE)


def loose(label: object) -> str:
    """An id without the differences that typing or a spreadsheet makes."""
    text = unicodedata.normalize("NFKC", str(label)).casefold().strip().removesuffix(".0")
    return _STRAY.sub("", text).lstrip("0")


def with_spellings_merged(array: xr.DataArray) -> xr.DataArray:
    """Ids that are nearly the same are one station, unless their values or places disagree."""
    spellings = defaultdict(list)
    for k, label in enumerate(array["station"].values.tolist()):
        spellings[loose(label)].append(k)
    placed = [r for r in _ROLES if r in array.coords and array[r].dims == ("station",)]
    places = pd.DataFrame({role: array[role].values for role in placed})
    spare: list[int] = []
    for alike in (alike for alike in spellings.values() if len(alike) > 1):
        if (
            placed
            and (np.ptp(places.iloc[alike].to_numpy(), axis=0) > _allowed_moves(places)).any()
        ):
            continue
        series, labels = array.isel(station=alike), array["station"].values[alike].tolist()
        axis = array.get_axis_num("station")
        low, high = (extreme.reduce(series.values, axis) for extreme in (np.fmin, np.fmax))
        outcome = "were kept apart, as their values differ"
        if np.array_equal(low, high, equal_nan=True):
            array = array.copy()
            array[{"station": alike[0]}], outcome = low, "were read as one station"
            spare += alike[1:]
        warnings.warn(f"The ids {labels} look alike, and {outcome}.", stacklevel=3)
    return array.drop_isel(station=spare) if spare else array
