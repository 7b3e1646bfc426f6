"""The mode of parameters that many subsets share: their prior once, and every subset's loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np

from mpbayes.compute.threads import map_blocks, one_blas_thread
from mpbayes.stepwise.evaluate.objective import jittered
from mpbayes.stepwise.optimize.confirm import curvature_at
from mpbayes.stepwise.optimize.curvature import Curvature
from mpbayes.stepwise.optimize.profile import Profiler
from mpbayes.stepwise.optimize.search import Optimum, Search
from mpbayes.stepwise.status import Status

Call = Callable[[Any], Any]  # on one part
Runner = Callable[[Sequence[tuple[Call, Any]]], list[Any]]

PART_BYTES = 1_600_000  # of data: enough to outweigh the Python, for which threads wait
_SCOUTS = 400  # subsets, which find the way for many more
_ROUNDS, _JITTERS = 5, 12
_LOWER = 1e-3  # a gain by which a subset's other start shows another mode


def in_threads(calls: Sequence[tuple[Call, Any]]) -> list[Any]:
    with one_blas_thread():
        return map_blocks(lambda pair: pair[0](pair[1]), calls)


@dataclass(frozen=True)
class Shared:
    """What a search needs to know of the shared parameters."""

    owners: np.ndarray
    on_log: np.ndarray
    widths: list[np.ndarray]
    shifts: np.ndarray
    starts: np.ndarray  # (parameter, variant, try)
    exists: np.ndarray  # (variant, subset)
    alone: bool  # whether the subsets have no others, latent ones aside

    @classmethod
    def of(cls, part: Profiler) -> "Shared":
        problems, own = part.problems, part.shared
        exists = problems.exists.reshape(part.variants, -1)
        starts = problems.starts[own].reshape(own.sum(), *exists.shape, -1)
        known = np.ma.masked_invalid(np.where(exists[..., None], starts, np.nan))
        medians = np.ma.filled(np.ma.median(known, axis=2), 0)
        on_log, widths, shifts = problems.search_hints(own)
        return cls(problems.owners[own], on_log, widths, shifts, medians, exists, bool(own.all()))


class Population:
    """Its parts are `Profiler`, or whatever ``run`` takes for them. Each variant is one problem.

    Attributes
    ----------
    counted
        By part, marks the (variant, subset) that are in the sum.
    watch
        Is told of each point of the first variant, and of its loss.
    """

    def __init__(self, parts: Sequence[Any], run: Runner = in_threads) -> None:
        self.parts, self._run = list(parts), run
        every = self.each(Shared.of)
        self.shared = max(every, key=lambda each: each.exists.sum())
        self.counted = [each.exists for each in every]
        self.watch: Callable[[np.ndarray, float], None] = lambda theta, value: None

    def each(self, call: Call) -> list[Any]:
        return self._run([(call, part) for part in self.parts])

    def readings(self, variants: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(reading, column): the loss; the log det of the own parameters' Hessian; the gradient."""
        calls = [methodcaller("sums", counted, variants, theta) for counted in self.counted]
        sums, priors = np.array(self._run(list(zip(calls, self.parts, strict=True)))).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            return sums.sum(axis=0) + np.fmax.reduce(priors, axis=0)

    def loss(self, variants: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss (column) and gradient (parameter, column), for the variant of each column."""
        sums = self.readings(variants, theta)
        defined = np.isfinite(sums).all(axis=0)
        value = np.where(defined, sums[0], np.inf)
        self.watch(theta[:, value.argmin()], value.min())
        return value, np.where(defined, sums[2:], 0)

    def curvature(self, theta: np.ndarray) -> Curvature:
        """At (parameter, variant) points."""
        return curvature_at(self.loss, theta, self.shared.on_log, beyond=0)

    def solve(
        self, starts: np.ndarray | None = None, persist: bool = False, scout: bool = True
    ) -> Optimum:
        """From (parameter, variant, try) starts. A subset counts if it has a mode at the end."""
        starts = (self.shared.starts if starts is None else starts).copy()
        if persist and scout and sum(marks.sum() for marks in self.counted) >= 4 * _SCOUTS:
            starts = self._scouted(starts)
        starts[..., 0] = self._begun(starts[..., 0], persist)
        for _ in range(_ROUNDS):
            optimum = self._searched(starts, persist)
            starts = np.where(np.isnan(optimum.x), starts[..., 0], optimum.x)[..., None]
            if not (changed := self._has_changed(starts[..., 0], optimum.value, persist)).any():
                break
        optimum.status[changed] = Status.FAILED
        return Optimum(starts[..., 0], optimum.value, optimum.status)

    def settle(self, theta: np.ndarray, persist: bool) -> np.ndarray:
        """Count the subsets that have a mode at these values. Gives their number by variant."""
        self.counted = self.each(methodcaller("have_modes", theta, persist))
        return np.sum([marks.sum(axis=1) for marks in self.counted], axis=0)

    def _scouted(self, starts: np.ndarray) -> np.ndarray:
        """The mode of a few subsets, all from one part, as the others would only wait for them."""
        sizes = np.array([marks.sum() for marks in self.counted])
        large = np.flatnonzero(sizes >= min(sizes.max(), _SCOUTS))
        scouts = Population([self.parts[large[len(large) // 2]]], self._run)
        starts = starts.copy()
        starts[..., 0] = scouts._begun(starts[..., 0], persist=True)
        (own,) = scouts.counted
        scouts.counted = [own & (np.arange(own.shape[1]) % max(own.sum() // _SCOUTS, 1) == 0)]
        optimum = scouts._searched(starts, persist=True)
        # On a boundary there is no slope to leave it by, and all subsets may call for that.
        return optimum.x[..., None] if (optimum.status == Status.CONVERGED).all() else starts

    def _begun(self, theta: np.ndarray, persist: bool) -> np.ndarray:
        """A point near this one at which as many subsets as possible are defined."""
        wanted = sum(marks.sum(axis=1) for marks in self.counted)
        best, most = theta.copy(), self.settle(theta, persist)
        kept = self.counted
        for seed in range(_JITTERS):
            # Subsets' own parameters may lack a mode anywhere. They are tried again at the end.
            if not (most < (wanted if self.shared.alone else wanted / 2)).any():
                break
            trial = jittered(theta, self.shared.on_log, seed, 10.0 ** (seed // 4 - 1))
            count = self.settle(trial, persist)
            more = count > most
            best[:, more], most = trial[:, more], np.maximum(count, most)
            kept = [np.where(more[:, None], *pair) for pair in zip(self.counted, kept, strict=True)]
        self.counted = kept
        return best

    def _searched(self, starts: np.ndarray, persist: bool) -> Optimum:
        size, count, tries = starts.shape
        search = Search(self.loss, self.shared.on_log, count, rough=True)
        rows, points = np.arange(count).repeat(tries), starts.reshape(size, -1).copy()
        with np.errstate(all="ignore"):
            if persist:
                search.persistently(rows, points, self.shared.widths, self.shared.shifts)
            else:
                search.attempt(rows, points)
        return search.found

    def _has_changed(self, theta: np.ndarray, value: np.ndarray, persist: bool) -> np.ndarray:
        """By variant: whether other subsets have a mode now, or some have a better one."""
        before = self.counted
        self.settle(theta, persist)
        pairs = zip(before, self.counted, strict=True)
        changed = np.any([(old != new).any(axis=1) for old, new in pairs], axis=0)
        if self.shared.alone or not persist:
            return changed
        return changed | (self.loss(np.arange(len(value)), theta)[0] < value - _LOWER)
