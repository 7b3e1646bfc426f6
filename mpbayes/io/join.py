"""Joining the contents of several files as periods, members, stations or variables."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from mpbayes.data.calendars import describe
from mpbayes.data.names import find_dim, site_dims
from mpbayes.data.space import Space
from mpbayes.data.time import common_axis
from mpbayes.data.units import same_units
from mpbayes.io.conventions import with_projection
from mpbayes.io.network import Files, as_stations, side_by_side
from mpbayes.io.panels import on_every_tick
from mpbayes.io.provenance import Provenance
from mpbayes.io.runs import Piece, by_member

_LEVELS = "plev lev level pressure_level isobaricinhpa depth height"


def join(arrays: Files, origins: Mapping[str, Provenance], placed: bool) -> xr.DataArray:
    """One array from several, keyed by file name. ``placed`` says that a list gives positions.

    Files of different stations stand side by side. Otherwise, those that cover the same period are
    members, and those that follow each other are one member's history.
    """
    _check_names_are_ids(origins.values())
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    lacking = [source for source, origin in origins.items() if origin.lacks_var]
    if 0 < len(lacking) < len(origins):
        raise ValueError(
            f"{lacking[0]} has no column {arrays[lacking[0]].name!r}, which other files have. "
            "Leave it out, or rename its column."
        )
    if len(names := {str(array.name) for array in arrays.values()}) > 1:
        raise ValueError(
            f"The files hold different variables, {sorted(names)}. Choose one with `var`. If those "
            "are the names of stations, give `var` a new name for them all."
        )
    units = {source: array.attrs.get("units") for source, array in arrays.items()}
    first, usual = next(iter(units.items()))
    for source, unit in units.items():
        if not same_units(unit, usual) or bool(unit) != bool(usual):
            raise ValueError(
                f"{source} is in {unit!r}, but {first} is in {usual!r}. Read them separately and "
                "convert one."
            )
    if (stations := as_stations(arrays, origins)) is not None:
        return side_by_side(stations, placed)
    _check_one_level(arrays)
    return _as_runs(arrays, origins)


def merged(arrays: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Times are matched by calendar period. A time, member or station that one lacks is a gap."""
    first = next(iter(arrays.values()))
    time_dim = str(find_dim(first, "time"))
    space = Space.of(first, site_dims(first))
    labelled = len(space.dims) == 1 and space.dims[0] in first.indexes
    arrays = {
        name: array.rename({find_dim(array, "time"): time_dim}).sortby(time_dim)
        for name, array in arrays.items()
    }
    axis = common_axis({name: array[time_dim].values for name, array in arrays.items()})
    aligned = {}
    for name, array in arrays.items():
        stamps = axis.stamps_at(axis.locate(array[time_dim].values, repr(name)))
        if not labelled:
            array = space.align(array, repr(name)).assign_coords(space.coords)
        scalars = [key for key, coord in array.coords.items() if not coord.ndim]
        scalars = [key for key in scalars if key != array.attrs.get("grid_mapping")]
        aligned[name] = array.drop_vars(scalars).assign_coords({time_dim: stamps}).rename(name)
    try:
        dataset = xr.merge(aligned.values(), "no_conflicts", "outer", combine_attrs="override")
    except xr.MergeError as error:
        detail = str(error).partition(". ")[0]
        raise ValueError(
            f"The variables {list(arrays)} disagree on their stations ({detail}). Read them one by "
            "one, and pass an xr.Dataset of them."
        ) from None
    return dataset.drop_attrs(deep=False)


def _check_names_are_ids(origins: Iterable[Provenance]) -> None:
    ids: dict[tuple[str, str], str] = {}
    for name, column, label in sorted({entry for origin in origins for entry in origin.other_ids}):
        if (other := ids.setdefault((name, column), label)) != label:
            raise ValueError(
                f"The station {name} has the {column} {other} and also {label}. Say which column "
                f"tells stations apart, as with columns={{'station': {column!r}}}."
            )


def _check_one_level(arrays: Files) -> None:
    first: dict[object, tuple[str, float]] = {}
    for source, array in arrays.items():
        for name, level in array.coords.variables.items():
            vertical = str(name).lower() in _LEVELS.split() or "positive" in level.attrs
            if vertical and level.size == 1 and level.dtype.kind in "iuf":
                other, usual = first.setdefault(name, (source, level.values.item()))
                if not np.isclose(level.values.item(), usual, equal_nan=True):
                    raise ValueError(
                        f"{other} is at {name}={usual:g}, but {source} at {level.values.item():g}. "
                        "Read the files of one level at a time."
                    )


def _as_runs(arrays: Files, origins: Mapping[str, Provenance]) -> xr.DataArray:
    first = next(iter(arrays.values()))
    time_dim = str(find_dim(first, "time"))
    member_dim = find_dim(first, "member") or "member"
    space = Space.of(first, site_dims(first))
    stamps = {source: array[find_dim(array, "time")].values for source, array in arrays.items()}
    axis = common_axis(stamps)

    pieces = []
    for source, array in arrays.items():
        origin, own_members = origins[source], find_dim(array, "member")
        array = space.align(array, source).rename({find_dim(array, "time"): time_dim})
        array = array.sortby(time_dim)
        ticks = axis.locate(array[time_dim].values, source)
        if own_members is None:
            parts = [(origin.member, array)]
        else:
            labels = array[own_members].values.tolist()
            known = labels if own_members in array.coords else [None] * len(labels)
            parts = [(label, array.isel({own_members: k})) for k, label in enumerate(known)]
        pieces += [Piece(source, origin, k, ticks, space.flatten(a, time_dim)) for k, a in parts]

    members = by_member(pieces, axis)
    counted = all(times.dtype.kind in "iuf" and times.min() in (0, 1) for times in stamps.values())
    if counted and len(members) > 1 and pieces[0].label is None and member_dim not in first.dims:
        warnings.warn(
            f"Each file counts its times from {describe(axis.stamps[0])}, so they were read as "
            "members. If they are periods that follow each other, give them dates, or open them "
            "with xarray and use xr.concat(..., 'time').",
            stacklevel=3,
        )
    ticks = np.unique(np.concatenate([piece.ticks for piece in pieces]))
    dtype = np.result_type(np.float32, *(piece.values.dtype for piece in pieces))

    def record(history: list[Piece]) -> np.ndarray:
        history = sorted(history, key=lambda piece: piece.ticks[0])  # of an overlap, the earlier
        flat = np.concatenate([piece.values for piece in history])
        covered, once = np.unique(
            np.concatenate([piece.ticks for piece in history]), return_index=True
        )
        in_order = np.array_equal(once, np.arange(len(flat)))
        return on_every_tick(flat if in_order else flat[once], covered, ticks, dtype)

    values = np.stack([record(history) for history in members.values()])

    joined = space.unflatten(values, member_dim, time_dim).rename(first.name)
    joined = joined.assign_coords({member_dim: list(members), time_dim: axis.stamps_at(ticks)})
    if len(members) == 1 and member_dim not in first.dims:
        joined = joined.isel({member_dim: 0}, drop=True)
    joined = joined.transpose(..., *first.dims).assign_attrs(first.attrs)
    return with_projection(joined, first.coords.to_dataset())
