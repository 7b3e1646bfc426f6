"""Which pieces of files make up each run: its periods, and the experiments that lead to it."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np

from mpbayes.data.calendars import describe
from mpbayes.data.scenarios import JOINER
from mpbayes.data.time import TimeAxis
from mpbayes.io.provenance import Provenance

_OWN_TIMES = re.compile("control|spinup")  # so that its dates do not lead up to a child's
_SEPARATELY = "Read each member's files separately, and use xr.concat(..., 'member')."


@dataclass(frozen=True, eq=False)
class Piece:
    """Consecutive steps of one member."""

    source: str
    origin: Provenance
    label: object
    ticks: np.ndarray
    values: np.ndarray  # (time, site), perhaps lazy

    def clashes(self, other: "Piece") -> bool:
        """Whether they share steps, and have not the very same values there."""
        _, mine, theirs = np.intersect1d(self.ticks, other.ticks, return_indices=True)
        # The last shared step tells most members apart, without reading the others.
        return bool(mine.size) and not all(
            np.array_equal(np.asarray(self.values[a]), np.asarray(other.values[b]), equal_nan=True)
            for a, b in [(mine[-1:], theirs[-1:]), (mine, theirs)]
        )

    def barely_overlaps(self, other: "Piece") -> bool:
        shared = np.intersect1d(self.ticks, other.ticks).size
        return 0 < shared < min(len(self.ticks), len(other.ticks)) / 2

    def before(self, tick: int) -> "Piece":
        count = int(np.searchsorted(self.ticks, tick))
        return replace(self, ticks=self.ticks[:count], values=self.values[:count])


def by_member(pieces: list[Piece], axis: TimeAxis) -> dict[object, list[Piece]]:
    """With several scenarios, each of a member's is a run, after the experiments that led to it."""
    futures = [piece for piece in pieces if piece.origin.scenario]
    pasts = [piece for piece in pieces if not piece.origin.scenario]
    is_one = len({piece.origin.scenario for piece in futures}) < 2
    is_one &= not {"historical", "esm-hist"} <= {piece.origin.experiment for piece in pasts}
    if is_one or any(piece.label is None for piece in pieces):
        if futures and pasts and _is_stranger(futures[0], pasts):
            _warn(
                f"{futures[0].source} names {futures[0].origin.parent} as its parent, but was "
                f"joined to {pasts[0].origin.experiment}, so the run may jump where they meet."
            )
        _on_other_members(futures if pasts else [])
        return _members(pieces, axis)
    runs, used, orphans = [], set(), {}
    for scenario, label in dict.fromkeys((piece.origin.scenario, piece.label) for piece in futures):
        run = [p for p in futures if (p.origin.scenario, p.label) == (scenario, label)]
        first = min(run, key=lambda piece: piece.ticks[0])
        while first.origin.scenario and (past := _parents(first, pieces)):
            _on_other_members([first] * (past[0].label != first.origin.parent_member))
            used |= {(piece.source, piece.label) for piece in past}
            run, first = past + run, min(past, key=lambda piece: piece.ticks[0])
        if first.origin.scenario and _has_parent(first) and pasts:
            orphans[f"{scenario}{JOINER}{label}"] = first.origin.parent
        runs += [replace(piece, label=f"{scenario}{JOINER}{label}") for piece in run]
    if orphans:
        listed = ", ".join(f"{run} ({parent})" for run, parent in orphans.items())
        _warn(f"These runs have no history, as no file of their parent leads up to them: {listed}.")
    for piece in (piece for piece in pasts if (piece.source, piece.label) not in used):
        name = "esm-hist" if piece.origin.experiment == "esm-hist" else "historical"
        runs.append(replace(piece, label=f"{name}{JOINER}{piece.label}"))
    return _members(runs, axis)


def _has_parent(piece: Piece) -> bool:
    return bool(piece.origin.parent) and not _OWN_TIMES.search(str(piece.origin.parent))


def _on_other_members(futures: list[Piece]) -> None:
    """Of those that follow the history with their own label, if there is one."""
    for piece in filter(_has_parent, futures):
        if piece.origin.parent_member not in (None, piece.label):
            return _warn(
                f"{piece.source} is {piece.label}, but names {piece.origin.parent_member} as its "
                "parent, and does not follow that run here. If the name is right, read the two "
                "separately and use xr.concat."
            )


def _is_stranger(future: Piece, pasts: list[Piece]) -> bool:
    named = {piece.origin.experiment for piece in pasts}
    return bool(future.origin.parent) and not named & {None, future.origin.parent}


def _parents(first: Piece, pieces: list[Piece]) -> list[Piece]:
    """What leads up to a scenario's first piece. If it names no parent, its member's history."""
    parent, start = first.origin.parent, first.ticks[0]
    if parent and not _has_parent(first):
        return []

    def is_parent(piece: Piece) -> bool:
        if parent and piece.origin.experiment:
            extends = parent == "historical" and piece.origin.experiment == "historicalext"
            return piece.origin.experiment == parent or extends
        return not piece.origin.scenario

    earlier = [piece for piece in pieces if is_parent(piece) and piece.ticks[0] < start]
    named = [piece for piece in earlier if piece.label == first.origin.parent_member]
    past = named or [piece for piece in earlier if piece.label == first.label]
    if not past or max(piece.ticks[-1] for piece in past) < start - 1:
        return []
    return [piece.before(start) for piece in past] if parent else past


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=7)


def _shared(one: Piece, other: Piece, axis: TimeAxis) -> str:
    """The times that both have, as text."""
    ticks = np.intersect1d(one.ticks, other.ticks)
    first, last = map(describe, axis.stamps_at(ticks[[0, -1]]))
    return first if len(ticks) == 1 else f"{len(ticks):,} steps from {first} to {last}"


def _members(pieces: list[Piece], axis: TimeAxis) -> dict[object, list[Piece]]:
    """The pieces of each member, by its label."""
    labels = {piece.label for piece in pieces}
    if None in labels and len(labels) > 2:
        bare = next(piece.source for piece in pieces if piece.label is None)
        named = next(piece.source for piece in pieces if piece.label is not None)
        raise ValueError(
            f"{bare} does not say which member it is, as {named} does. Check that both belong to "
            f"these data. {_SEPARATELY}"
        )
    members: dict[object, list[Piece]] = {}
    for piece in pieces:
        key = piece.label
        if None in labels:
            free = (k for k, past in members.items() if _may_follow(piece, past))
            key = next(free, len(members))
        for clash in filter(piece.clashes, members.get(key, [])):
            both, when = f"{clash.source} and {piece.source}", _shared(piece, clash, axis)
            if np.intersect1d(piece.ticks, clash.ticks).size > 1 or not piece.barely_overlaps(
                clash
            ):
                raise ValueError(
                    f"{both} both hold member {key} for the same times, {when}, and differ. Pass "
                    "one scenario of one model, or read them separately and use xr.concat."
                )
            _warn(f"{both} both hold {when}, and differ there. The earlier one's values were kept.")
        members.setdefault(key, []).append(piece)
    if None in labels:
        _check_unlabelled(pieces, list(members.values()), axis)
    for history in members.values():
        _check_one_run(history)
    return members


def _may_follow(piece: Piece, past: list[Piece]) -> bool:
    return not any(other.source == piece.source or piece.clashes(other) for other in past)


def _check_unlabelled(pieces: list[Piece], histories: list[list[Piece]], axis: TimeAxis) -> None:
    if len(histories) == 1:
        return
    for piece in pieces:
        other = next(filter(piece.barely_overlaps, pieces), None)
        if other is not None and piece.clashes(other):
            raise ValueError(
                f"{piece.source} and {other.source} overlap by a few steps, at which their values "
                f"differ: {_shared(piece, other, axis)}. If they are one run, cut those steps from "
                f"one. If they are members: {_SEPARATELY}"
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


def _check_one_run(history: list[Piece]) -> None:
    for kind in ("model", "scenario"):
        parents = {piece.origin.parent for piece in history} - {None}
        own = [p for p in history if kind == "model" or p.origin.experiment not in parents]
        sources = {getattr(piece.origin, kind): piece.source for piece in own}
        if len(named := [f"{path} ({name})" for name, path in sources.items() if name]) > 1:
            raise ValueError(
                f"{named[0]} and {named[1]} would be joined into one member, but are of different "
                f"{kind}s. Pass the files of one {kind}, or read them separately and use xr.concat."
            )
