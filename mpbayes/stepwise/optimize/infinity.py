"""Optima that lie at infinity, as Student's nu does on light tails.

On the way there, rounding error in the density grows until it hides the slope, and the search
fails or stops at random. So such a parameter is held where the density has levelled off but is
still accurate, and the others are fitted beside it.
"""

import numpy as np

from mpbayes.stepwise.optimize.bfgs import Point, minimize
from mpbayes.stepwise.optimize.curvature import Loss
from mpbayes.stepwise.status import Status

_FAR = 9.0  # on a log scale, from the start
_LEVEL = 0.01  # the most that the log density may still rise
_STRIDE = 2.0


def settle_at_infinity(
    loss: Loss, start: np.ndarray, point: Point, status: np.ndarray, bounded: np.ndarray
) -> None:
    """Turns those failures into estimates on a boundary, in place."""
    travelled = np.where(bounded[:, None], point.x - start, 0)
    for i in np.flatnonzero(bounded):
        rows = np.flatnonzero((status == Status.FAILED) & (np.abs(travelled[i]) > _FAR))
        if rows.size:
            x = point.x[:, rows]
            outward = np.sign(travelled[i, rows])
            x[i] = start[i, rows] + outward * _FAR
            _walk_out(loss, rows, x, i, outward, point, status, bounded)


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
