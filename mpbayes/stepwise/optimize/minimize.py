"""From a start to an outcome: rounds of BFGS, each from a measured Hessian, then confirmation."""

import numpy as np
import scipy

from mpbayes.stepwise.optimize.bfgs import FAR, MOST_DENSE, Point, descend, negligible, tolerance
from mpbayes.stepwise.optimize.confirm import MOVED, examine, is_peak, survey
from mpbayes.stepwise.optimize.curvature import Loss, diagonal, hessian, invert, sharpened
from mpbayes.stepwise.status import Status

_ROUNDS, _ITERATIONS = 25, 25
_STALL_TOLERANCE = 1e-4  # on the decrement, where rounding error allows no further progress


def minimize(
    loss: Loss, first: Point, bounded: np.ndarray, rivals: np.ndarray, rough: bool
) -> tuple[Point, np.ndarray]:
    """Minimise every problem from its start, and return the end points and their `Status`.

    ``bounded`` marks the parameters that are transforms of constrained ones. Problems with the
    same number in ``rivals`` are one problem from several starts, of which only the best matters.
    A ``rough`` gradient comes from differences, so its rounding error can pass for curvature.
    """
    point = Point(first.x.copy(), first.value.copy(), first.gradient.copy())
    status = np.where(np.isfinite(point.value), MOVED, Status.FAILED).astype(np.int8)
    resting = np.zeros(len(status), dtype=bool)
    for _ in range(_ROUNDS):
        # To confirm an optimum costs a Hessian, which a beaten one is not worth.
        wanted = status == MOVED
        if resting.any():
            contending = np.where(wanted | (status <= Status.BOUNDARY), point.value, np.inf)
            wanted &= ~resting | _leading(contending, rivals)
        if not (rows := np.flatnonzero(wanted)).size:
            break
        if len(bounded) > MOST_DENSE:
            status[rows] = [
                _large_round(loss, k, point, first.x[:, k], bounded) for k in rows.tolist()
            ]
        else:
            here = point.take(rows)
            status[rows], resting[rows] = _round(loss, rows, here, bounded, rough)
            point.put(rows, here)
    status[status == MOVED] = Status.FAILED
    return point, status


def _leading(value: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """Marks the first of each group of rivals that is, to the tolerance, its lowest."""
    lowest, leading = np.full(rivals.max() + 1, np.inf), np.zeros(len(value), dtype=bool)
    np.minimum.at(lowest, rivals, value)
    level = np.flatnonzero(value <= lowest[rivals] + 10 * tolerance(lowest[rivals]))
    leading[level[np.unique(rivals[level], return_index=True)[1]]] = True
    return leading


def _round(
    loss: Loss, rows: np.ndarray, point: Point, bounded: np.ndarray, rough: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Measure the curvature and descend, in place. Gives the outcomes, and who came to rest."""
    measured = hessian(loss, rows, point.x, bounded, point.gradient)
    curvature = sharpened(loss, rows, point.x, invert(measured), bounded)
    decrement = np.einsum("in,ijn,jn->n", point.gradient, curvature.inverse, point.gradient)
    origin, first_value = point.x.copy(), point.value.copy()
    iterations = _ITERATIONS + 2 * len(bounded)
    resting = descend(loss, rows, point, curvature.inverse, bounded, iterations)

    # A stop counts only close to where the curvature was measured; otherwise measure again.
    travelled = np.abs(point.x - origin)[bounded].max(axis=0, initial=0)
    close = resting & (decrement < 2) & (travelled < 0.5)
    stalled = first_value - point.value <= 1e3 * tolerance(point.value)
    stopped = close | (stalled & (decrement < _STALL_TOLERANCE))
    status = np.full(len(rows), MOVED)
    variances = diagonal(curvature.inverse)
    near_bound = (variances[bounded] > 10) | (np.abs(point.x[bounded]) > FAR)
    ordinary = (
        curvature.definite & ~near_bound.any(axis=0) & (variances > 1e-20 * point.x**2).all(0)
    )
    if (at := np.flatnonzero(stopped & ordinary)).size:
        suspects = np.outer(bounded & rough, stopped)
        # Beside a curved ridge the Hessian is definite, by about the root of the decrement.
        suspects |= point.gradient == 0  # a `switch` may cut a level patch out of a slope
        ridged = np.flatnonzero(curvature.lowest**2 < decrement / 2 + _STALL_TOLERANCE)
        suspects[(variances * diagonal(measured))[:, ridged].argmax(axis=0), ridged] = 1
        peak = is_peak(loss, rows[at], point.take(at), curvature.inverse[..., at], suspects[:, at])
        status[at[peak]] = Status.CONVERGED
    crawling = ~resting & (first_value - point.value < negligible(point.value))  # as along a kink
    if (at := np.flatnonzero((stalled | crawling) & (status == MOVED))).size:
        here = point.take(at)
        status[at] = examine(loss, rows[at], here, measured[..., at], resting[at], bounded)
        point.put(at, here)
        resting[at] = False
    return status, resting


def _large_round(loss: Loss, row: int, point: Point, start: np.ndarray, bounded: np.ndarray) -> int:
    """SciPy's L-BFGS, in place, on one problem that is too large for a Hessian."""
    rows, x, first_value = np.array([row]), point.x[:, row].copy(), point.value[row]

    def gain(x: np.ndarray) -> tuple[float, np.ndarray]:
        # SciPy's tolerance is relative to the value, which a log density's constant would swamp.
        value, gradient = loss(rows, x[:, None])
        return min(value[0] - first_value, 1e12), gradient[:, 0]

    options = {"ftol": 1e-12, "gtol": 1e-5, "maxcor": 20, "maxiter": 10_000}
    result = scipy.optimize.minimize(gain, x, jac=True, method="L-BFGS-B", options=options)
    here = Point(result.x[:, None], *loss(rows, result.x[:, None]))
    newton, status = result.hess_inv.matvec(result.jac), Status.FAILED
    if result.jac @ newton < _STALL_TOLERANCE:
        # Not every direction can be afforded. These are where a saddle or infinity would show.
        travel = np.abs(result.x - start)
        unmoved = (travel == 0) * np.random.default_rng(0).uniform(0.5, 1, len(start))
        furthest = 1.0 * (np.arange(len(start)) == travel.argmax())
        lines = np.column_stack([line for line in (newton, unmoved, furthest) if line.any()])
        lines *= 0.1 / np.abs(lines).max(axis=0)
        status = survey(loss, rows, here, lines[..., None], bounded)[0][0]
    point.put(rows, here)
    return status
