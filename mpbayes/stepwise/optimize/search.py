"""The search for each problem's mode: from its starts, and from others where those will not do."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpbayes.stepwise.evaluate.objective import defined, jittered
from mpbayes.stepwise.optimize.bfgs import Point, descend
from mpbayes.stepwise.optimize.curvature import Loss, diagonal, hessian, weakest_direction
from mpbayes.stepwise.optimize.minimize import minimize
from mpbayes.stepwise.status import Status

_SLIDES = np.sinh(np.arange(-24, 25) / 4)  # up to 200 standard errors, more finely nearby


@dataclass
class Optimum:
    """The last axis of each array is the problem. ``value`` is inf if no start was defined."""

    x: np.ndarray
    value: np.ndarray
    status: np.ndarray

    def modes(self, worst: Status = Status.BOUNDARY) -> np.ndarray:
        """(parameter, problem); NaN where the outcome is worse than ``worst``."""
        return np.where(self.status <= worst, self.x, np.nan)

    def improve(self, rows: np.ndarray, point: Point, status: np.ndarray) -> None:
        """Keep the best of each problem's attempts: the lowest that has an estimate."""
        rank = np.maximum(status, Status.BOUNDARY)
        best = np.arange(len(rows))
        if (np.diff(rows) < 1).any():
            ranked = np.lexsort((point.value, rank, rows))
            best = ranked[np.diff(rows[ranked], prepend=-1) > 0]
        at, before = rows[best], np.maximum(self.status[rows[best]], Status.BOUNDARY)
        lower = point.value[best] < self.value[at] - 1e-6
        better = (rank[best] < before) | ((rank[best] == before) & lower)
        at, best = at[better], best[better]
        self.x[:, at], self.value[at] = point.x[:, best], point.value[best]
        self.status[at] = status[best]


class Search:
    """Keeps the best that its attempts have ``found``. A problem may have several starts."""

    def __init__(self, loss: Loss, bounded: np.ndarray, count: int, rough: bool) -> None:
        self._loss, self._bounded, self._rough = loss, bounded, rough
        x, status = np.full((len(bounded), count), np.nan), np.full(count, Status.FAILED, np.int8)
        self.found = Optimum(x, np.full(count, np.inf), status)

    def attempt(self, rows: np.ndarray, starts: np.ndarray) -> None:
        """One search from each of the (parameter, attempt) starts, for the problems in ``rows``."""
        self._descend(rows, self._begun(rows, starts))

    def persistently(
        self, rows: np.ndarray, starts: np.ndarray, widths: Sequence[np.ndarray], shifts: np.ndarray
    ) -> None:
        """With further starts wherever there is reason to doubt these.

        ``widths`` mark the scales of a mixture, and ``shifts`` the places of smooth steps.
        """
        first = self._begun(rows, starts)
        if (tied := self._tied(rows, first)).size:
            parted = _parted(self._on(rows[tied]), first.take(tied), self._bounded)
            for own in widths:
                parted[0, own] = parted[0, own].mean(axis=0) - np.log(2)
            first.put(tied, self._begun(rows[tied], parted[0]))
            self.attempt(rows[tied], parted[1])
        self._descend(rows, first)
        if widths:
            self._narrow(np.setdiff1d(rows, rows[tied]), widths)
        for parameter in np.flatnonzero(shifts).tolist():
            ended = np.flatnonzero(self._bounded[parameter] & (np.abs(self.found.x[parameter]) > 6))
            # At a bound, there is no slope to slide by.
            for place in (-2, 0, 2) if ended.size else ():
                x = first.x[:, np.searchsorted(rows, ended)]
                x[parameter] = place
                self.attempt(ended, x)
            self._slide(np.flatnonzero(self.found.status <= Status.BOUNDARY), parameter)
        failed = (self.found.status[rows] == Status.FAILED) & np.isfinite(first.value)
        if failed.any():
            self.attempt(rows[failed], jittered(first.x[:, failed], self._bounded, seed=0))

    def find_ridges(self) -> None:
        """Among problems so large that the search itself does without a Hessian."""
        for row in np.flatnonzero(self.found.status == Status.CONVERGED)[:, None]:
            x = self.found.x[:, row]
            value, gradient = self._loss(row, x)
            measured = hessian(self._loss, row, x, self._bounded, gradient)
            step = 10 * weakest_direction(measured)  # where others rise by tens
            if all(abs(self._loss(row, x + move)[0] - value) < 1e-4 for move in (step, -step)):
                self.found.status[row] = Status.DEGENERATE

    def _tied(self, rows: np.ndarray, first: Point) -> np.ndarray:
        """The positions of the starts that are symmetric, and stay so after a step downhill.

        Harmonics may tie only at the start itself, and are not counted.
        """
        if not (tied := np.flatnonzero(_is_symmetric(first))).size:
            return tied
        moving = np.abs(first.gradient[:, tied]) > 1e-6
        x = first.x[:, tied] - 1e-3 * np.sign(first.gradient[:, tied]) * moving
        there = Point(x, *self._loss(rows[tied], x))
        telling = np.isfinite(there.value) & ((np.abs(there.gradient) > 1e-6) >= moving).all(axis=0)
        return tied[_is_symmetric(there) | ~telling]

    def _narrow(self, rows: np.ndarray, widths: Sequence[np.ndarray]) -> None:
        """A component that starts wide may stay so, and swallow its neighbours."""
        if (rows := rows[np.isfinite(self.found.value[rows])]).size:
            x = self.found.x[:, rows]
            for own in widths:
                x[own] = x[own].min(axis=0)
            self.attempt(rows, x)

    def _slide(self, rows: np.ndarray, parameter: int) -> None:
        """Restart from the best other local mode along a change point, for as long as that gains.

        Chance runs in the data give a change point many local modes.
        """
        while rows.size:
            x, before = self.found.x[:, rows], self.found.value[rows]
            measured = hessian(self._loss, rows, x, self._bounded)
            sd = np.abs(measured[parameter, parameter]) ** -0.5
            step = np.eye(len(x))[:, [parameter]] * np.fmin(sd, np.abs(x[parameter]) / 10 + 0.1)
            values = np.array([self._loss(rows, x + length * step)[0] for length in _SLIDES])
            lengths, inner = _SLIDES[1:-1], values[1:-1]
            dips = (inner < np.minimum(values[:-2], values[2:])) & (lengths[:, None] != 0)
            if (other := dips.any(axis=0)).any():
                x += lengths[np.where(dips, inner, np.inf).argmin(axis=0)] * step
                self.attempt(rows[other], x[:, other])
            rows = rows[self.found.value[rows] < before - 0.01]

    def _begun(self, rows: np.ndarray, x: np.ndarray) -> Point:
        """The (parameter, attempt) starts with their loss, moved where that is undefined."""
        first = Point(x, *self._loss(rows, x))
        if (lost := np.flatnonzero(np.isinf(first.value))).size:
            moved = defined(self._loss, rows[lost], x[:, lost], self._bounded)
            first.put(lost, Point(moved, *self._loss(rows[lost], moved)))
        return first

    def _descend(self, rows: np.ndarray, first: Point) -> None:
        self.found.improve(rows, *minimize(self._on(rows), first, self._bounded, rows, self._rough))

    def _on(self, rows: np.ndarray) -> Loss:
        return lambda which, x: self._loss(rows[which], x)


def _is_symmetric(start: Point) -> np.ndarray:
    """Two parameters with one value and one slope would stay equal, as in a mixture."""
    if not (np.diff(np.sort(start.x.T), axis=1) == 0).any():
        return np.zeros(len(start.value), dtype=bool)
    order = np.argsort(start.gradient, axis=0)
    x, slope = (np.take_along_axis(each, order, axis=0) for each in (start.x, start.gradient))
    alike = np.abs(np.diff(slope, axis=0)) < 1e-10 * np.abs(slope[1:])
    return (alike & (np.diff(x, axis=0) == 0) & (np.abs(slope[1:]) > 1e-6)).any(axis=0)


def _parted(loss: Loss, point: Point, bounded: np.ndarray) -> np.ndarray:
    """Two points some standard errors from the best symmetric one, in any units of the data.

    Parted any sooner, one component of a mixture could take all the data on the way.
    """
    rows = np.arange(len(point.value))
    slope = point.gradient
    tied = (point.x[:, None] == point.x) & np.isclose(slope[:, None], slope, rtol=1e-10, atol=0)
    # Tied parameters move as one, and those without a slope, such as a mixture's weights, stay.
    average = tied / tied.sum(axis=1, keepdims=True) * (np.abs(slope) > 1e-6)

    def symmetric(which: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = loss(which, x)
        return value, np.einsum("ijn,jn->in", average[..., which], gradient)

    for _ in range(25):
        before = point.value.copy()
        measured = hessian(loss, rows, point.x, bounded)
        together = np.einsum("ijn,jkn,kln->iln", average, measured, average, optimize=True)
        curvature = np.abs(diagonal(together) * tied.sum(axis=1))
        inverse = average * np.where(curvature > 0, 1 / curvature, 0)
        descend(symmetric, rows, point, inverse, bounded, iterations=5)
        if not (before - point.value > 0.5).any():
            break
    reach = np.where(bounded[:, None] | ~(curvature > 0), 0.2, 5 / np.sqrt(curvature))
    # No two parameters move alike, and in the first, neighbours move apart.
    rng, spread = np.random.default_rng(0), np.linspace(-1.5, 1.5, len(bounded))
    signs = np.resize([1, -1], len(bounded))
    moves = [signs * (1 + spread / 3), rng.permutation(spread)]
    return point.x + reach * np.array(moves)[..., None]
