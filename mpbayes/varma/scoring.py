"""The scores of some fits, on the values that all of them can score."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.parts.domain import Times
from mpbayes.varma.density import NOTHING_TO_SCORE, log_density, scorable
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.pieces import Piece, over_pieces
from mpbayes.varma.process import Process


@dataclass(frozen=True)
class Score:
    total: float
    count: int
    impossible: np.ndarray  # (site,): how many values lie beyond a bound
    censored: bool  # whether any value counts by its probability

    def __add__(self, other: "Score") -> "Score":
        return Score(
            self.total + other.total,
            self.count + other.count,
            self.impossible + other.impossible,
            self.censored or other.censored,
        )

    @property
    def mean(self) -> float:
        if not self.count:
            raise ValueError(NOTHING_TO_SCORE)
        return self.total / self.count


def scores(fits: Sequence[Emulator], held_out: Sequence[tuple[Panel, Times]]) -> list[Score]:
    processes = [each.process for each in fits]
    work = partial(_of_pieces, processes, [each.layout.space for each in fits])
    return [
        sum(own[1:], own[0]) for own in zip(*over_pieces(work, held_out, processes), strict=True)
    ]


def _of_pieces(processes: list[Process], spaces: list[Space], *pieces: Piece) -> list[Score]:
    each, results = list(zip(processes, spaces, pieces, strict=True)), []
    masks = [
        space.unflatten(scorable(process, piece.values, piece.times), "_member", "_time")
        for process, space, piece in (each if len(each) > 1 else ())
    ]
    for process, space, piece in each:
        among = piece.counted
        for mask in masks:
            among = among & space.flatten(space.align(mask, "A fit"), "_member", "_time")
        impossible = (process.impossible(piece.values, piece.times) & piece.counted).sum(
            axis=(0, 1)
        )
        censored = bool(process.margin.censored(piece.values).any())
        results.append(
            Score(*log_density(process, piece.values, piece.times, among), impossible, censored)
        )
    return results
