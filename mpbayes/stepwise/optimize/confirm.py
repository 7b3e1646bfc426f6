"""Whether the point at which a search has stopped is a proper optimum, judged by values.

Derivatives cannot tell: they vanish at a saddle, on a plateau and towards infinity, they do not
vanish at a kink, and their rounding error can pass for curvature. One more value confirms an
ordinary peak. Any other point is examined. The last axis of every array is the problem.
"""

import numpy as np

from mpbayes.stepwise.optimize.bfgs import FAR, FLAT_VARIANCE, Point, descend, negligible, tolerance
from mpbayes.stepwise.optimize.curvature import (
    Curvature,
    Loss,
    diagonal,
    hessian,
    invert,
    sharpened,
    weakest_direction,
)
from mpbayes.stepwise.status import Status

MOVED = -1  # in place of a `Status`: the search goes on
_PROBE = 0.3  # standard errors
_HOPS = 6  # along a ridge, of about a standard error each
_LEVEL = 1e-4  # a rise of the loss that counts as none
_END = 300.0  # a transformed parameter, about where its square underflows
# Pairs of distances along a line. On a log scale, the way out to the bound comes last, as
# rounding error there can pass for lower ground.
_LOG_LADDER = np.r_[1, -1, 3:37:3, -3:-37:-3].reshape(-1, 2)
_LADDER = np.outer(4.0 ** np.arange(len(_LOG_LADDER)), [1, -1])


def is_peak(
    loss: Loss, rows: np.ndarray, point: Point, inverse: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """Whether the loss rises as the Hessian predicts, in the directions most likely to fail.

    Those are Newton's step, and the profile of each of the (parameter, problem) ``suspects``.
    ``inverse`` is (parameter, parameter, problem).
    """

    def as_predicted(at: slice | np.ndarray, slope: np.ndarray) -> np.ndarray:
        step = np.einsum("ijn,jn->in", inverse[..., at], slope)
        step *= _PROBE / np.sqrt(np.einsum("in,in->n", step, slope))
        ratio = (loss(rows[at], point.x[:, at] + step)[0] - point.value[at]) / (_PROBE**2 / 2)
        return (ratio > 0.5) & (ratio < 2)

    # On the way to infinity, Newton's step stays long as the slope fades, so this lands far back.
    peak = as_predicted(slice(None), np.where(point.gradient.any(axis=0), point.gradient, 1))
    for axis, suspected in zip(np.eye(len(suspects)), suspects, strict=True):
        if (at := np.flatnonzero(peak & suspected)).size:
            peak[at] = as_predicted(at, np.outer(axis, np.ones(len(at))))
    return peak


def examine(
    loss: Loss,
    rows: np.ndarray,
    point: Point,
    measured: np.ndarray,
    resting: np.ndarray,
    bounded: np.ndarray,
) -> np.ndarray:
    """The outcomes of points in doubt. Those with lower ground near them move there, in place.

    ``measured`` are their (parameter, parameter, problem) Hessians. ``resting`` marks the points at
    which BFGS converged, and did not merely stall.
    """
    # A peak as narrow as rounding error is where an unbounded density ran out of digits.
    spike = loss(rows, point.x * (1 + 1e-13))[0] > point.value + 0.1
    spike |= (np.abs(point.x[bounded]) > _END).any(axis=0)

    sd = np.abs(diagonal(measured)) ** -0.5
    steps = np.where(bounded[:, None], 1, np.fmin(5 * sd, np.maximum(np.abs(point.x), 1) / 4))
    # Where a logistic regression separates its data, only growing in proportion may stay level.
    weakest, radial = weakest_direction(measured), point.x * ~bounded[:, None]
    oblique = np.stack([np.where(radial.any(axis=0), radial, weakest), weakest], axis=1)
    oblique /= np.abs(oblique / steps[:, None]).max(axis=0)
    lines = np.hstack([np.eye(len(steps))[..., None] * steps, oblique])
    status, widths = survey(loss, rows, point, lines, bounded)
    if (at := np.flatnonzero((status == Status.CONVERGED) & ~spike)).size:
        here = point.take(at)
        status[at] = _come_back(loss, rows[at], here, widths[..., at], resting[at], bounded)
        point.put(at, here)
    return np.where(spike, Status.FAILED, status)


def survey(
    loss: Loss, rows: np.ndarray, point: Point, lines: np.ndarray, bounded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Walks both ways along lines, given by first steps (parameter, line, problem), until a rise.

    A line that is level one way leads to a boundary, and one that is level both ways leaves the
    point undetermined. Also gives the steps at which the loss rises by about 1.
    """
    steps, count = lines.reshape(len(lines), -1), len(rows)
    live = np.arange(steps.shape[1])
    owner = live % count
    here = point.take(owner)
    on_log = np.abs(steps[bounded]).max(axis=0, initial=0) > 0.99
    steps = np.where((here.x * steps)[bounded].sum(axis=0) > 0, -steps, steps)  # inward
    rise, reached = np.full((2, len(owner)), -np.inf), np.zeros(len(owner))
    # In large or small units, 0 is no centre. A line that is level beyond it is walked both ways.
    to_zero = np.abs((here.x * steps)[bounded].sum(axis=0))
    turned = np.zeros(len(owner), dtype=bool)
    lowest = point.take(owner)
    lowest.value -= 1e3 * tolerance(here.value)
    for log_rung, rung in zip(_LOG_LADDER, _LADDER, strict=True):
        for length in np.where(on_log[live], log_rung[:, None], rung[:, None]):
            x, outward = here.x[:, live] + length * steps[:, live], (length < 0).astype(int)
            tried, reached[live] = Point(x, *loss(rows[owner[live]], x)), np.abs(length)
            rise[outward, live] = np.maximum(rise[outward, live], tried.value - here.value[live])
            margin = 2 * negligible(tried.value) * outward * on_log[live]
            lower = tried.value + margin < lowest.value[live]
            lowest.put(live[lower], tried.take(lower))
        turned |= on_log & (rise.max(axis=0) < _LEVEL) & (log_rung[0] > to_zero + 1)
        risen = np.where(turned, rise.min(axis=0), rise.max(axis=0))
        # The higher limit passes the end of a level interval, such as that of a median.
        if not (live := live[risen[live] < np.where(on_log[live], 1, 10)]).size:
            break

    level = rise < _LEVEL
    ignored = level.all(axis=0) & ~on_log
    one_way, both = (
        np.reshape(each, (-1, count)).any(axis=0)
        for each in (level.any(axis=0) & ~ignored, ignored)
    )
    status = np.where(one_way, Status.BOUNDARY, np.where(both, Status.DEGENERATE, Status.CONVERGED))
    best = lowest.value.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    moved = (lowest.x[:, best] != point.x).any(axis=0)
    point.put(moved, lowest.take(best[moved]))
    widths = steps * reached / np.sqrt(np.clip(rise.max(axis=0), 1, 1e4))
    return np.where(moved, MOVED, status), widths.reshape(lines.shape)


def _come_back(
    loss: Loss,
    rows: np.ndarray,
    point: Point,
    widths: np.ndarray,
    resting: np.ndarray,
    bounded: np.ndarray,
) -> np.ndarray:
    """Each point's `Status`, from a new descent that starts beside it.

    Unlike a straight line, a descent follows a ridge or the crease of a kink. ``widths`` are the
    (parameter, line, problem) steps that `survey` gives.
    """
    scales = np.abs(diagonal(widths[:, :-2]))
    inverse = np.eye(len(scales))[..., None] * scales**2

    def from_aside(at: np.ndarray, x: np.ndarray) -> tuple[Point, np.ndarray]:
        end = Point(x, *loss(rows[at], x))
        end.put(lost := np.isinf(end.value), point.take(at[lost]))
        return end, descend(loss, rows[at], end, inverse[..., at], bounded, 200 + 100 * len(x))

    at, askew = np.arange(len(rows)), np.random.default_rng(0).uniform(-1, 1, (len(scales), 1))
    first, arrived = from_aside(at, point.x + widths[:, -1] + askew * scales)
    gain, slack = point.value - first.value, 1e3 * tolerance(point.value)
    arrived &= resting | (gain > -_LEVEL)  # a higher optimum says nothing for a stalled search
    # Where values are blurred by rounding, no search can do more than come back to within that.
    beside = [loss(rows, point.x * (1 + k * 1e-13))[0] for k in (-2, -1, 1, 2)]
    blur = np.minimum(10 * np.ptp(beside, axis=0), 0.003)
    arrived |= (blur > slack / 10) & (np.abs(gain) < blur)
    status = np.select(
        [gain > np.fmax(slack, blur), arrived], [MOVED, Status.CONVERGED], Status.FAILED
    )

    # Two optima of one height lie in a short level interval, or on a ridge, which goes on.
    end, before = first, np.zeros(len(rows))
    for _ in range(_HOPS):
        chord = end.x - point.x[:, at]
        distance = np.abs(chord / scales[:, at]).max(axis=0)
        progress = np.clip(before / 10, 0.01, 0.3)
        height = np.abs(end.value - point.value[at])
        going = (height < negligible(end.value)) & (distance > before + progress)
        at, before, height = at[going], distance[going], height[going]
        if not at.size:
            break
        end, _ = from_aside(at, end.x[:, going] + chord[:, going] / before)
    # A ridge that is not quite level leads to infinity.
    status[at] = np.where(height > slack[at], Status.BOUNDARY, Status.DEGENERATE)
    point.put(gain > 0, first.take(gain > 0))
    return status


@np.errstate(all="ignore")
def jumps(loss: Loss, rows: np.ndarray, x: np.ndarray, along: np.ndarray) -> bool:
    """Whether the loss has a jump on the way from x - along to x + along, in any problem."""
    for _ in range(40):
        value, gradient = loss(np.tile(rows, 3), np.hstack([x - along, x, x + along]))
        slopes = (gradient * np.tile(along, 3)).sum(axis=0).reshape(3, -1)
        unexplained = np.diff(value.reshape(3, -1), axis=0) - (slopes[1:] + slopes[:-1]) / 2
        rounding = 1e-6 * np.abs(value).reshape(3, -1).max(axis=0)
        before, after = np.fmax(np.abs(unexplained) - rounding, 0)
        if max(before.max(), after.max()) < 0.01:
            return False
        along = along / 2  # in the half whose change its slopes explain less well
        x = np.where(before > after, x - along, x + along)
    return True


@np.errstate(all="ignore")
def curvature_at(
    loss: Loss, x: np.ndarray, bounded: np.ndarray, beyond: float = 0.75 * FAR
) -> Curvature:
    """The inverse Hessians at (parameter, problem) optima.

    Where the density is level along a transformed parameter that lies ``beyond`` some value, its
    curvature would be rounding error, so it is given a very large variance instead.
    """
    every = np.arange(x.shape[1])
    value, gradient = loss(every, x)
    measured = hessian(loss, every, x, bounded, gradient)
    for i in np.flatnonzero(bounded).tolist():
        if (rows := np.flatnonzero(np.abs(x[i]) >= beyond)).size:
            step = np.eye(len(x))[:, [i]]
            beside = np.minimum(*(loss(rows, x[:, rows] + move)[0] for move in (step, -step)))
            rows = rows[beside - value[rows] < _LEVEL]
            measured[i][:, rows] = measured[:, i][:, rows] = 0
            measured[i, i, rows] = 0.1 / FLAT_VARIANCE
    return sharpened(loss, every, x, invert(measured), bounded)
