"""BFGS on many small problems at once, each with its own steps and its own stop.

The search runs in rounds. Each begins with a measured Hessian, so the stopping rule, the Newton
decrement g'H⁻¹g, is in log-density units and does not depend on how parameters are scaled.
The last axis of every array is the problem.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from mpbayes.stepwise.optimize.curvature import Curvature, Loss, hessian, invert
from mpbayes.stepwise.status import Status

_TOLERANCE = 1e-9  # on the decrement: within 3e-5 standard errors of the optimum
_STALL_TOLERANCE = 1e-4  # accepted where rounding error allows no further progress
_ROUNDS, _ITERATIONS = 25, 25
LARGEST_BLOCK = 16_384  # problems that share the Python overhead of an iteration
MOST_DENSE = 150  # parameters of a problem whose Hessian is measured
_LONGEST_STEP = 2.0  # of a transformed parameter; longer ones land on plateaus near its bounds
_SHARPEST = 1e26  # a parameter over its standard error, squared
FLAT_VARIANCE = 1e4  # of a transformed parameter: the density is level towards its bound


@dataclass
class Point:
    """Where each problem's search stands."""

    x: np.ndarray  # (parameter, problem)
    value: np.ndarray
    gradient: np.ndarray

    def take(self, which: np.ndarray) -> "Point":
        return Point(self.x[:, which], self.value[which], self.gradient[:, which])

    def put(self, which: np.ndarray, other: "Point") -> None:
        self.x[:, which] = other.x
        self.value[which] = other.value
        self.gradient[:, which] = other.gradient


def minimize(
    loss: Loss, first: Point, bounded: np.ndarray, rivals: np.ndarray | None = None
) -> tuple[Point, np.ndarray]:
    """Minimise every problem from its start, and return the end points and their `Status`.

    ``bounded`` marks the parameters that are transforms of constrained ones. Problems with the
    same number in ``rivals`` are one problem from several starts, of which only the best matters.
    """
    start, first_value = first.x, first.value
    size, count = start.shape
    status = np.full(count, Status.FAILED, dtype=np.int8)
    with np.errstate(all="ignore"):
        point = Point(start.copy(), first_value.copy(), first.gradient.copy())
        if size > MOST_DENSE:
            for row in np.flatnonzero(np.isfinite(point.value)).tolist():
                status[row] = _limited_memory(loss, row, point)
            return point, status
        rivals = np.arange(count) if rivals is None else rivals
        unfinished, resting = np.isfinite(point.value), np.zeros(count, dtype=bool)
        for _ in range(_ROUNDS):
            # To confirm an optimum costs a Hessian, which a beaten one is not worth.
            rows = np.flatnonzero(unfinished & ~resting)
            if resting.any():
                contending = unfinished | (status <= Status.BOUNDARY)
                leading = _leading(np.where(contending, point.value, np.inf), rivals)
                rows = np.flatnonzero(unfinished & (leading | ~resting))
            if not rows.size:
                break
            here = point.take(rows)
            finished, resting[rows], outcome = _round(loss, rows, here, bounded)
            point.put(rows, here)
            status[rows[finished]], unfinished[rows] = outcome[finished], ~finished

        # Unconstrained parameters have a boundary too, at infinity, as in separated logits.
        rows = np.flatnonzero((status == Status.CONVERGED) & (first_value - point.value > 2))
        if rows.size:
            beyond, _ = loss(rows, 1.25 * point.x[:, rows] - 0.25 * start[:, rows])
            status[rows[np.abs(beyond - point.value[rows]) < 1e-6]] = Status.BOUNDARY
    return point, status


def _leading(value: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """Marks the first of each group of rivals that is, to the tolerance, its lowest."""
    lowest, leading = np.full(rivals.max() + 1, np.inf), np.zeros(len(value), dtype=bool)
    np.minimum.at(lowest, rivals, value)
    level = np.flatnonzero(value <= lowest[rivals] + 10 * _tolerance(lowest[rivals]))
    leading[level[np.unique(rivals[level], return_index=True)[1]]] = True
    return leading


def _limited_memory(loss: Loss, row: int, point: Point) -> Status:
    """SciPy's L-BFGS on one problem that has too many parameters for a Hessian, in place."""
    rows, first_value = np.array([row]), point.value[row]

    def gain(x: np.ndarray) -> tuple[float, np.ndarray]:
        # SciPy's tolerance is relative to the value, which a log density's constant would swamp.
        value, gradient = loss(rows, x[:, None])
        return min(value[0] - first_value, 1e12), gradient[:, 0]

    options = {"ftol": 1e-12, "gtol": 1e-5, "maxcor": 20, "maxiter": 10_000}
    found = scipy.optimize.minimize(
        gain, point.x[:, row], jac=True, method="L-BFGS-B", options=options
    )
    point.put(rows, Point(found.x[:, None], *loss(rows, found.x[:, None])))
    decrement = found.jac @ found.hess_inv.matvec(found.jac)
    return Status.CONVERGED if decrement < _STALL_TOLERANCE else Status.FAILED


def _round(
    loss: Loss, rows: np.ndarray, point: Point, bounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measure the curvature and descend, in place.

    Returns who has finished, who has at least come to rest, and the outcomes.
    """
    measured = hessian(loss, rows, point.x, point.gradient, bounded)
    curvature = invert(measured)
    decrement = np.einsum("in,ijn,jn->n", point.gradient, curvature.inverse, point.gradient)
    origin, first_value = point.x.copy(), point.value.copy()
    converged = descend(
        loss, rows, point, curvature.inverse, bounded, _ITERATIONS + 2 * len(bounded)
    )

    # A stop counts only close to where the curvature was measured; otherwise measure again.
    travelled = np.abs(point.x - origin)[bounded].max(axis=0, initial=0)
    close = curvature.definite & (decrement < 2) & (travelled < 0.5)
    stalled = first_value - point.value <= _tolerance(point.value)
    level = stalled & (decrement < _STALL_TOLERANCE)
    finished = (converged & close) | level | (stalled & ~converged)

    variances = np.einsum("iin->in", curvature.inverse) * bounded[:, None]
    flat = variances.max(axis=0) > FLAT_VARIANCE
    # A peak as narrow as rounding error is where an unbounded density ran out of digits.
    sharpness = (np.abs(np.einsum("iin->in", measured)) * point.x**2).max(axis=0)
    spike = sharpness > np.where(converged & close, _SHARPEST, _SHARPEST * 1e-6)
    outcome = np.select(
        [~(converged | level) | spike, flat, curvature.singular],
        [Status.FAILED, Status.BOUNDARY, Status.DEGENERATE],
        Status.CONVERGED,
    )
    if (suspect := np.flatnonzero(finished & (flat | ~curvature.definite))).size:
        direction = _weak_direction(curvature, variances, flat)[:, suspect]
        escaped = suspect[_escape(loss, rows, point, suspect, direction)]
        finished[escaped] = converged[escaped] = False
    return finished, converged, outcome


def _weak_direction(curvature: Curvature, variances: np.ndarray, flat: np.ndarray) -> np.ndarray:
    loosest = np.arange(len(variances))[:, None] == variances.argmax(axis=0)
    return np.where(flat, loosest, curvature.weakest)


def _escape(
    loss: Loss, rows: np.ndarray, point: Point, suspect: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """Look along a direction for lower ground, which a saddle or a plateau would hide."""
    lengths = np.outer([-1, 1], [0.1, 1, 3, 6, 12, 18, 24, 30]).ravel()
    trials = point.x[:, suspect, None] + direction[..., None] * lengths
    trials = trials.reshape(len(trials), -1)
    tried = Point(trials, *loss(np.repeat(rows[suspect], len(lengths)), trials))
    best = tried.value.reshape(-1, len(lengths)).argmin(axis=1)
    best += len(lengths) * np.arange(len(suspect))
    reached = point.value[suspect]
    escaped = tried.value[best] < reached - 1e-6 - _tolerance(reached)
    point.put(suspect[escaped], tried.take(best[escaped]))
    return escaped


def descend(
    loss: Loss,
    rows: np.ndarray,
    point: Point,
    inverse: np.ndarray,
    bounded: np.ndarray,
    iterations: int,
) -> np.ndarray:
    """BFGS with backtracking, in place. One iteration is one trial step of every live problem."""
    converged = np.zeros(len(rows), dtype=bool)
    live: np.ndarray = np.arange(len(rows))
    x, value, gradient = point.x, point.value, point.gradient
    length: np.ndarray = np.ones(len(rows))
    for iteration in range(iterations + 1):
        direction = -np.einsum("ijn,jn->in", inverse, gradient)
        decrement = -np.einsum("in,in->n", direction, gradient)
        arrived = np.abs(decrement) < _tolerance(value)
        stop = arrived | ~(decrement > 0) | (length < 1e-12) | (iteration == iterations)
        if stop.any():
            point.put(live[stop], Point(x, value, gradient).take(stop))
            converged[live[arrived]] = True
            keep = np.flatnonzero(~stop)
            if not keep.size:
                break
            live, x, value, gradient, inverse, direction, decrement, length = (
                array.take(keep, axis=-1)
                for array in (live, x, value, gradient, inverse, direction, decrement, length)
            )

        reach = np.maximum(_LONGEST_STEP, np.abs(x[bounded]) / 4) / np.abs(direction[bounded])
        length = np.minimum(length, reach.min(axis=0, initial=1))
        step, slope = length * direction, -length * decrement
        new_value, new_gradient = loss(rows[live], x + step)
        new_slope = np.einsum("in,in->n", new_gradient, step)

        # Near the optimum a change in value drowns in rounding error, but the slope does not.
        accept = (new_value <= value + 1e-4 * slope) | (
            (new_value <= value + _tolerance(value)) & (np.abs(new_slope) < -0.9 * slope)
        )
        inverse = _updated(inverse, step, new_gradient - gradient, -length * gradient, accept)
        parabola = -slope / (2 * (new_value - value - slope))
        length = np.where(accept, 1, length * np.fmin(np.fmax(parabola, 0.1), 0.5))
        x = np.where(accept, x + step, x)
        value = np.where(accept, new_value, value)
        gradient = np.where(accept, new_gradient, gradient)
    return converged


def _updated(
    inverse: np.ndarray, step: np.ndarray, change: np.ndarray, expected: np.ndarray, use: np.ndarray
) -> np.ndarray:
    """The BFGS update where ``use`` is true, with Powell's damping to keep it definite."""
    seen, predicted = np.einsum("in,in->n", step, change), np.einsum("in,in->n", step, expected)
    weight = np.where(seen < 0.2 * predicted, 0.8 * predicted / (predicted - seen), 1)
    change = weight * change + (1 - weight) * expected
    rho = 1 / np.einsum("in,in->n", step, change)
    mapped = np.einsum("ijn,jn->in", inverse, change)
    half = rho * ((1 + rho * np.einsum("in,in->n", change, mapped)) / 2 * step - mapped)
    cross = np.where(use & np.isfinite(half).all(axis=0), half, 0)[:, None] * step[None]
    return inverse + cross + cross.transpose(1, 0, 2)


def _tolerance(value: np.ndarray) -> np.ndarray:
    return _TOLERANCE + 1e-14 * np.abs(value)
