"""BFGS on many small problems at once, each with its own steps and its own stop.

The last axis of every array is the problem.
"""

from dataclasses import dataclass

import numpy as np

from mpbayes.stepwise.optimize.curvature import Loss, diagonal

LARGEST_BLOCK = 16_384  # problems that share the Python overhead of an iteration
MOST_DENSE = 150  # parameters of a problem whose Hessian is measured
FLAT_VARIANCE = 1e4  # of a transformed parameter: the density is level towards its bound
FAR = 12.0  # a transformed parameter beyond which rounding error may soon hide its slope
_LONGEST_STEP = 2.0  # of a transformed parameter; longer ones land on plateaus near its bounds
_UNBRACKETED = np.array([[0], [np.inf]])  # lengths of a step known to be too short and too long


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


def tolerance(value: np.ndarray) -> np.ndarray:
    """On the Newton decrement, g'H⁻¹g: within 3e-5 standard errors of the optimum, in any units."""
    return 1e-9 + 1e-14 * np.abs(value)


def negligible(value: np.ndarray) -> np.ndarray:
    """A gain not worth following towards a bound. Like rounding error, it grows with the data."""
    return np.minimum(3e-4 + 1e-6 * np.abs(value), 0.01)


def descend(
    loss: Loss,
    rows: np.ndarray,
    point: Point,
    inverse: np.ndarray,
    bounded: np.ndarray,
    iterations: int,
) -> np.ndarray:
    """BFGS in place, marking who converged. An iteration is a trial step of every live problem."""
    converged = np.zeros(len(rows), dtype=bool)
    live: np.ndarray = np.arange(len(rows))
    x, value, gradient = point.x, point.value, point.gradient
    length: np.ndarray = np.ones(len(rows))
    bracket = _UNBRACKETED * length
    for iteration in range(iterations + 1):
        moving = _moving(Point(x, value, gradient), inverse, bounded)
        direction = -np.einsum("ijn,jn->in", inverse, gradient * moving) * moving
        decrement = -np.einsum("in,in->n", direction, gradient)
        arrived = np.abs(decrement) < tolerance(value)
        stop = arrived | ~(decrement > 0) | (length < 1e-12) | (iteration == iterations)
        if stop.any():
            point.put(live[stop], Point(x, value, gradient).take(stop))
            converged[live[arrived]] = True
            if not (keep := np.flatnonzero(~stop)).size:
                break
            state = live, x, value, gradient, inverse, direction, decrement, length, bracket
            live, x, value, gradient, inverse, direction, decrement, length, bracket = (
                array.take(keep, axis=-1) for array in state
            )

        reach = np.maximum(_LONGEST_STEP, np.abs(x[bounded]) / 4) / np.abs(direction[bounded])
        length = np.minimum(length, reach.min(axis=0, initial=1))
        step, slope = length * direction, -length * decrement
        new_value, new_gradient = loss(rows[live], x + step)
        new_slope = np.einsum("in,in->n", new_gradient, step)

        # Near the optimum a change in value drowns in rounding error, but the slope does not.
        lower = (new_value <= value + 1e-4 * slope) | (
            (new_value <= value + tolerance(value)) & (np.abs(new_slope) < -0.9 * slope)
        )
        # Wolfe's weak condition: a step that ends short of a kink would learn nothing of it.
        short = (
            lower & (new_slope < 0.9 * slope) & (1.001 * length < bracket[1]) & (bracket[1] <= 1)
        )
        accept = lower & ~short
        change = (new_gradient - gradient) * ((step != 0) | ~bounded[:, None])
        inverse = _updated(inverse, step, change, -length * gradient, accept)
        bracket = np.where([short, ~lower], length, np.where(accept, _UNBRACKETED, bracket))
        parabola = np.fmin(np.fmax(-slope / (2 * (new_value - value - slope)), 0.1), 0.5)
        length = np.select([accept, bracket[0] > 0], [1, bracket.mean(axis=0)], length * parabola)
        x = np.where(accept, x + step, x)
        value = np.where(accept, new_value, value)
        gradient = np.where(accept, new_gradient, gradient)
    return converged


def _moving(point: Point, inverse: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """All parameters but those far on the way to a bound, with next to nothing left to gain.

    Further out, as with Student's nu on light tails, rounding error would decide the outcome.
    """
    if not (far := bounded[:, None] & (np.abs(point.x) > FAR)).any():
        return ~far
    outward = -np.sign(point.x) * point.gradient
    level = (outward > 0) & (outward < negligible(point.value))
    return ~(far & level & (diagonal(inverse) > 100))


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
