"""Optima that lie at infinity, as Student's nu does on light tails.

On the way there, rounding error in the density grows until it hides the slope, and the search
fails or stops at random. So such a parameter is held where the density has levelled off but is
still accurate, and the others are fitted beside it.
"""

import numpy as np

from mpbayes.stepwise.optimize.bfgs import FLAT_VARIANCE, Point, minimize
from mpbayes.stepwise.optimize.curvature import Loss
from mpbayes.stepwise.status import Status

_FAR = 9.0  # on a log scale, from the start
_LEVEL = 0.01  # the most that the log density may still rise
_STRIDE = 2.0
_END = 300.0  # about where a square underflows


def settle_at_infinity(
    loss: Loss, start: np.ndarray, point: Point, status: np.ndarray, bounded: np.ndarray
) -> None:
    """Turns those failures into estimates on a boundary, in place."""
    travelled = np.where(bounded[:, None], point.x - start, 0)
    for i in np.flatnonzero(bounded).tolist():
        rows = np.flatnonzero((np.abs(travelled[i]) > _FAR) & (status != Status.DEGENERATE))
        if not rows.size:
            continue
        outward = np.sign(travelled[i, rows])
        back, halfway, near, further = (
            _with(point.x[:, rows], i, value)
            for value in (
                point.x[i, rows] - outward,
                point.x[i, rows] - outward / 3,
                start[i, rows] + outward * _FAR,
                start[i, rows] + outward * (_FAR + _STRIDE),
            )
        )
        # Rounding error can also pass for curvature, and so a level stretch for a peak.
        change = np.abs([loss(rows, x)[0] - point.value[rows] for x in (back, halfway)])
        level = (change.max(axis=0) < _LEVEL / 10) & (status[rows] != Status.FAILED)
        status[rows[level]] = Status.BOUNDARY
        # Still steep where the floating-point numbers end, so the density has no upper bound.
        status[rows[~level & (np.abs(point.x[i, rows]) > _END)]] = Status.FAILED
        noisy = (status[rows] != Status.BOUNDARY) | (np.abs(travelled[i, rows]) > 2 * _FAR)
        if (rest := np.flatnonzero(~level & noisy)).size:
            values = (loss(rows[rest], x[:, rest])[0] for x in (near, further))
            rest = rest[np.abs(np.subtract(*values)) < 1]  # unlike a scale in large or small units
        if rest.size:
            _walk_out(loss, rows[rest], near[:, rest], i, outward[rest], point, status, bounded)


def off_plateaus(
    loss: Loss, x: np.ndarray, value: np.ndarray, bounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Marks the points on a level stretch, and gives each the lowest point along it.

    It goes by values alone, for a loss whose gradient is too rough to show such a stretch.
    """
    level, best, lowest = np.zeros(len(value), dtype=bool), x.copy(), value.copy()
    everyone = np.arange(len(value))
    for i in np.flatnonzero(bounded).tolist():
        beside = [loss(everyone, _with(x.copy(), i, x[i] + step))[0] for step in (-1, 1)]
        rows = np.flatnonzero(np.abs(beside - value).min(axis=0) < _LEVEL / 10)
        level[rows] = True
        for step in np.outer([-1, 1], np.arange(3, 31, 3)).ravel() if rows.size else ():
            trial = _with(x[:, rows], i, x[i, rows] + step)
            found = loss(rows, trial)[0]
            lower = found < lowest[rows] - _LEVEL / 10
            best[:, rows[lower]], lowest[rows[lower]] = trial[:, lower], found[lower]
    return level, best


def levelled(
    loss: Loss, x: np.ndarray, value: np.ndarray, hessian: np.ndarray, bounded: np.ndarray
) -> np.ndarray:
    """The Hessians, without the rounding error of parameters along which the density is level."""
    for i in np.flatnonzero(bounded).tolist():
        if (rows := np.flatnonzero(np.abs(x[i]) > _FAR)).size:
            inward = loss(rows, _with(x[:, rows], i, x[i, rows] - np.sign(x[i, rows])))[0]
            rows = rows[np.abs(inward - value[rows]) < _LEVEL / 10]
            hessian[i][:, rows] = hessian[:, i][:, rows] = 0
            hessian[i, i, rows] = 0.1 / FLAT_VARIANCE
    return hessian


def _with(x: np.ndarray, i: int, values: np.ndarray) -> np.ndarray:
    x[i] = values
    return x


def _walk_out(
    loss: Loss,
    rows: np.ndarray,
    x: np.ndarray,
    held: int,
    outward: np.ndarray,
    point: Point,
    status: np.ndarray,
    bounded: np.ndarray,
) -> None:
    free, before = np.arange(len(x)) != held, np.full(len(rows), np.inf)

    def profile(which: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole = x[:, which]
        whole[free] = others
        value, gradient = loss(rows[which], whole)
        return value, gradient[free]

    for _ in range(4):
        here = Point(x[free], *profile(np.arange(len(rows)), x[free]))
        reached = np.isfinite(here.value)
        if free.any():
            here, outcome = minimize(profile, here, bounded[free])
            reached = outcome <= Status.BOUNDARY
        x[free], gain = here.x, before - here.value
        level = reached & (gain > -1e-6) & (gain < _LEVEL)
        if level.any():
            point.put(rows[level], Point(x[:, level], *loss(rows[level], x[:, level])))
            status[rows[level]] = Status.BOUNDARY
        going = ~level & reached & (gain > 0)
        if not going.any():
            return
        rows, x, outward, before = rows[going], x[:, going], outward[going], here.value[going]
        x[held] += _STRIDE * outward
