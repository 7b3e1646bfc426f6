"""The search for each problem's mode: from its starts, and from others where those will not do."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpbayes.stepwise.compile.objective import defined, jittered
from mpbayes.stepwise.optimize.bfgs import MOST_DENSE, Point, descend, minimize
from mpbayes.stepwise.optimize.curvature import Loss, hessian
from mpbayes.stepwise.optimize.infinity import settle_at_infinity
from mpbayes.stepwise.status import Status


@dataclass
class Optimum:
    """The last axis of each array is the problem. ``value`` is inf if no start was defined."""

    x: np.ndarray
    value: np.ndarray
    status: np.ndarray

    def improve(self, rows: np.ndarray, point: Point, status: np.ndarray) -> None:
        """Keep the best of each problem's attempts: the lowest that has an estimate."""
        rank = np.maximum(status, Status.BOUNDARY)
        ranked = np.lexsort((point.value, rank, rows))
        best = ranked[np.diff(rows[ranked], prepend=-1) > 0]
        at, before = rows[best], np.maximum(self.status[rows[best]], Status.BOUNDARY)
        lower = point.value[best] < self.value[at] - 1e-6
        better = (rank[best] < before) | ((rank[best] == before) & lower)
        at, best = at[better], best[better]
        self.x[:, at], self.value[at] = point.x[:, best], point.value[best]
        self.status[at] = status[best]


def search(
    loss: Loss,
    starts: np.ndarray,
    usable: np.ndarray,
    bounded: np.ndarray,
    persist: bool,
    widths: Sequence[np.ndarray] = (),
) -> Optimum:
    """From the ``usable`` ones of (parameter, problem, try) starts.

    With ``persist``, a problem that fails, or whose start cannot tell two parameters apart, is
    tried again from further points. So is a mixture, whose scales ``widths`` mark.
    """
    count = len(usable)
    found = Optimum(
        starts[..., 0].copy(), np.full(count, np.inf), np.full(count, Status.FAILED, np.int8)
    )

    persist = persist and len(starts) <= MOST_DENSE

    def on(rows: np.ndarray) -> Loss:
        return lambda which, x: loss(rows[which], x)

    def begun(rows: np.ndarray, x: np.ndarray) -> Point:
        first = Point(x, *loss(rows, x))
        if (lost := np.flatnonzero(np.isinf(first.value))).size:
            moved = defined(loss, rows[lost], x[:, lost], bounded)
            first.put(lost, Point(moved, *loss(rows[lost], moved)))
        return first

    def attempt(rows: np.ndarray, first: Point) -> None:
        point, status = minimize(on(rows), first, bounded, rivals=rows)
        if len(starts) <= MOST_DENSE:
            settle_at_infinity(on(rows), first.x, point, status, bounded)
        found.improve(rows, point, status)

    with np.errstate(all="ignore"):
        rows, tries = np.nonzero(usable)
        if not rows.size:
            return found
        first = begun(rows, starts[:, rows, tries])
        if persist and (tied := np.flatnonzero(_is_symmetric(first))).size:
            # Parted any sooner, one component of a mixture could take all the data on the way.
            parted = _parted(on(rows[tied]), first.take(tied), bounded)
            for own in widths:
                parted[0, own] = parted[0, own].mean(axis=0) - 0.7
            first.put(tied, begun(rows[tied], parted[0]))
            attempt(rows[tied], begun(rows[tied], parted[1]))
        attempt(rows, first)
        if persist and widths:  # a component that starts wide may stay so, and swallow others
            narrow = found.x[:, rows]
            for own in widths:
                narrow[own] = narrow[own].min(axis=0)
            attempt(rows, begun(rows, narrow))
        failed = np.flatnonzero((found.status[rows] == Status.FAILED) & np.isfinite(first.value))
        if persist and failed.size:
            attempt(rows[failed], begun(rows[failed], jittered(first.x[:, failed], bounded, 0)))
    return found


def _is_symmetric(start: Point) -> np.ndarray:
    """Two parameters with one value and one slope would stay equal, as in a mixture."""
    order = np.argsort(start.gradient, axis=0)
    x, slope = (np.take_along_axis(each, order, axis=0) for each in (start.x, start.gradient))
    alike = np.abs(np.diff(slope, axis=0)) < 1e-10 * np.abs(slope[1:])
    return (alike & (np.diff(x, axis=0) == 0) & (np.abs(slope[1:]) > 1e-6)).any(axis=0)


def _parted(loss: Loss, point: Point, bounded: np.ndarray) -> np.ndarray:
    """Two points some standard errors from the best symmetric one, in any units of the data."""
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
        measured = hessian(loss, rows, point.x, loss(rows, point.x)[1], bounded)
        together = np.einsum("ijn,jkn,kln->iln", average, measured, average, optimize=True)
        curvature = np.abs(np.einsum("iin->in", together) * tied.sum(axis=1))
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
