"""Joining the contents of several files as periods, members, stations or variables."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mpbayes.data.calendars import describe
from mpbayes.data.names import find_dim, site_dims
from mpbayes.data.scenarios import JOINER
from mpbayes.data.space import Space
from mpbayes.data.time import common_axis
from mpbayes.data.units import same_units
from mpbayes.io.network import Files, as_stations, side_by_side
from mpbayes.io.panels import on_every_tick
from mpbayes.io.provenance import Provenance

_LEVELS = "plev lev level pressure_level isobaricinhpa depth height"
_SEPARATELY = "Read each member's files separately, and use xr.concat(..., 'member')."


@dataclass(frozen=True, eq=False)
class _Piece:
    """Consecutive steps of one member."""

    source: str
    origin: Provenance
    label: object
    ticks: np.ndarray
    values: np.ndarray  # (time, site), perhaps lazy

    def clashes(self, other: "_Piece") -> bool:
        """Whether they share steps, and have not the very same values there."""
        _, mine, theirs = np.intersect1d(self.ticks, other.ticks, return_indices=True)
        # The last shared step tells most members apart, without reading the others.
        return bool(mine.size) and not all(
            np.array_equal(np.asarray(self.values[a]), np.asarray(other.values[b]), equal_nan=True)
            for a, b in [(mine[-1:], theirs[-1:]), (mine, theirs)]
        )

    def barely_overlaps(self, other: "_Piece") -> bool:
        shared = np.intersect1d(self.ticks, other.ticks).size
        return 0 < shared < min(len(self.ticks), len(other.ticks)) / 2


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
        pieces += [_Piece(source, origin, k, ticks, space.flatten(a, time_dim)) for k, a in parts]

    members = _members(_by_scenario(pieces))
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

    def record(history: list[_Piece]) -> np.ndarray:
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
    return joined.transpose(..., *first.dims).assign_attrs(first.attrs)


def _by_scenario(pieces: list[_Piece]) -> list[_Piece]:
    """With several scenarios, each of a member's is a run, after the history that leads to it."""
    futures = [piece for piece in pieces if piece.origin.scenario]
    scenarios = {piece.origin.scenario for piece in futures}
    if len(scenarios) < 2 or any(piece.label is None for piece in pieces):
        return pieces
    runs, unused = [], {id(piece): piece for piece in pieces if not piece.origin.scenario}
    for scenario, label in dict.fromkeys((piece.origin.scenario, piece.label) for piece in futures):
        run = [p for p in futures if (p.origin.scenario, p.label) == (scenario, label)]
        past = [p for p in pieces if not p.origin.scenario and p.label == label]
        start = min(piece.ticks[0] for piece in run)
        if past and min(p.ticks[0] for p in past) < start <= max(p.ticks[-1] for p in past) + 1:
            run, unused = past + run, {k: p for k, p in unused.items() if p not in past}
        runs += [replace(piece, label=f"{scenario}{JOINER}{label}") for piece in run]
    return runs + [replace(p, label=f"historical{JOINER}{p.label}") for p in unused.values()]


def _members(pieces: list[_Piece]) -> dict[object, list[_Piece]]:
    """The pieces of each member, by its label."""
    labels = {piece.label for piece in pieces}
    if None in labels and len(labels) > 2:
        bare = next(piece.source for piece in pieces if piece.label is None)
        named = next(piece.source for piece in pieces if piece.label is not None)
        raise ValueError(
            f"{bare} does not say which member it is, as {named} does. Check that both belong to "
            f"these data. {_SEPARATELY}"
        )
    members: dict[object, list[_Piece]] = {}
    for piece in pieces:
        key = piece.label
        if None in labels:
            free = (k for k, past in members.items() if _may_follow(piece, past))
            key = next(free, len(members))
        if clash := next(filter(piece.clashes, members.get(key, [])), None):
            raise ValueError(
                f"{clash.source} and {piece.source} both hold member {key} for the same times. "
                "Pass one scenario of one model, or read them separately and use xr.concat."
            )
        members.setdefault(key, []).append(piece)
    if None in labels:
        _check_unlabelled(pieces, list(members.values()))
    for history in members.values():
        _check_one_run(history)
    return members


def _may_follow(piece: _Piece, past: list[_Piece]) -> bool:
    return not any(other.source == piece.source or piece.clashes(other) for other in past)


def _check_unlabelled(pieces: list[_Piece], histories: list[list[_Piece]]) -> None:
    if len(histories) == 1:
        return
    for piece in pieces:
        other = next(filter(piece.barely_overlaps, pieces), None)
        if other is not None and piece.clashes(other):
            raise ValueError(
                f"{piece.source} and {other.source} overlap by a few steps, at which their values "
                "differ. If they are one run, cut those steps from one. If they are members: "
                + _SEPARATELY
            )
    if len(set(map(len, histories))) > 1:
        raise ValueError(
            "The files have no ensemble labels, and their periods do not show which belong to "
            f"one member. {_SEPARATELY}"
        )
    if len(histories[0]) > 1 and len({piece.source for piece in pieces}) == len(pieces):
        example = " + ".join(piece.source for piece in histories[0][:3])
        warnings.warn(
            "The files have no ensemble labels, so their order decided which periods are one "
            f"member: {example}. If that is wrong: {_SEPARATELY}",
            stacklevel=5,
        )


def _check_one_run(history: list[_Piece]) -> None:
    for kind in ("model", "scenario"):
        sources = {getattr(piece.origin, kind): piece.source for piece in history}
        if len(named := [f"{path} ({name})" for name, path in sources.items() if name]) > 1:
            raise ValueError(
                f"{named[0]} and {named[1]} would be joined into one member, but are of different "
                f"{kind}s. Pass the files of one {kind}, or read them separately and use xr.concat."
            )
