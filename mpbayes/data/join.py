"""Joining the contents of several files along time, along member, or both."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.data.calendars import calendar_of
from mpbayes.data.names import find_dim
from mpbayes.data.panel import on_every_step
from mpbayes.data.space import Space
from mpbayes.data.time import TimeAxis


@dataclass(frozen=True)
class _Piece:
    """Consecutive steps of one member."""

    source: str
    label: object
    steps: np.ndarray
    array: xr.DataArray

    def overlaps(self, other: "_Piece") -> bool:
        return bool(np.intersect1d(self.steps, other.steps).size)


def join(arrays: dict[str, xr.DataArray]) -> xr.DataArray:
    """One array from several, keyed by file name.

    Files that cover the same period are members, and files that follow each other are one
    member's history. Ensemble labels decide which is which; without them, the files' order does.
    """
    first = next(iter(arrays.values()))
    time_dim = str(find_dim(first, "time"))
    member_dim = find_dim(first, "member") or "member"
    space = Space.of(first, [str(d) for d in first.dims if d not in (time_dim, member_dim)])
    axis = _common_axis([array[find_dim(array, "time")].values for array in arrays.values()])

    pieces = []
    for source, array in arrays.items():
        if array.attrs.get("units") != first.attrs.get("units"):
            raise ValueError(
                f"{source} is in {array.attrs.get('units')!r}, but {next(iter(arrays))} is in "
                f"{first.attrs.get('units')!r}. Read them separately and convert one."
            )
        label, own_members = array.encoding.get("member"), find_dim(array, "member")
        array = space.align(array, source).rename({find_dim(array, "time"): time_dim})
        array = array.sortby(time_dim)
        steps = axis.locate(array[time_dim].values, source)
        if own_members is None:
            pieces.append(_Piece(source, label, steps, array))
        else:
            labelled = own_members in array.coords
            for index, label in enumerate(array[own_members].values.tolist()):
                part = array.isel({own_members: index})
                pieces.append(_Piece(source, label if labelled else None, steps, part))

    members = _members(pieces)
    steps = np.unique(np.concatenate([piece.steps for piece in pieces]))
    dtype = np.result_type(np.float32, *(piece.array.dtype for piece in pieces))

    def record(history: list[_Piece]) -> np.ndarray:
        flat = np.concatenate([space.flatten(piece.array, time_dim) for piece in history])
        return on_every_step(flat, np.concatenate([piece.steps for piece in history]), steps, dtype)

    values = np.stack([record(history) for history in members.values()])

    joined = space.unflatten(values, member_dim, time_dim).rename(first.name)
    joined = joined.assign_coords({member_dim: list(members), time_dim: axis.stamps_at(steps)})
    if len(members) == 1 and member_dim not in first.dims:
        joined = joined.isel({member_dim: 0}, drop=True)
    return joined.transpose(..., *first.dims).assign_attrs(first.attrs)


def _common_axis(stamps: list[np.ndarray]) -> TimeAxis:
    """The axis of all files if they follow each other regularly, or else of the longest."""
    longest = np.sort(max(stamps, key=len))
    kinds = {(times.dtype.kind, calendar_of(times)) for times in stamps}
    if len(kinds) == 1:
        merged = longest
        for times in sorted(stamps, key=min):
            if len(merged) < 2 or times.min() > merged[-1] or times.max() < merged[0]:
                merged = np.union1d(merged, times)
        with suppress(ValueError):  # files that stamp their periods differently
            axis = TimeAxis.of(merged)
            if len(longest) < 2 or axis.length == TimeAxis.of(longest).length:
                return axis
    return TimeAxis.of(longest)


def _members(pieces: list[_Piece]) -> dict[object, list[_Piece]]:
    """The pieces of each member, by its label."""
    members: dict[object, list[_Piece]] = {}
    labelled = all(piece.label is not None for piece in pieces)
    for piece in pieces:
        free = (k for k, past in members.items() if not any(map(piece.overlaps, past)))
        key = piece.label if labelled else next(free, len(members))
        if clash := next(filter(piece.overlaps, members.get(key, [])), None):
            raise ValueError(
                f"{clash.source} and {piece.source} both hold member {key} for the same times. "
                "Pass one scenario of one model, or read them separately and use xr.concat."
            )
        members.setdefault(key, []).append(piece)
    if not labelled and len({len(history) for history in members.values()}) > 1:
        raise ValueError(
            "The files have no ensemble labels, and their periods do not show which belong to "
            "one member. Read each member's files separately, and use xr.concat(..., 'member')."
        )
    return members
