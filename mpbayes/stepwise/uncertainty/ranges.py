"""The range of each parameter, and intervals for estimates that lie on its edge."""

import numpy as np

from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.optimize.curvature import Loss
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.uncertainty.shared import SharedFit, shared_fits

Bounds = dict[str, np.ndarray]  # by name: (lower and upper, *the shape of the estimate)

NEAR_AN_END = 7.0  # on the unconstrained scale


def limits_of(fitted: FittedPlan) -> Bounds:
    """The range of each scalar estimate: where its transform takes it at either extreme."""
    limits = {
        name: np.multiply.outer([-np.inf, np.inf], np.ones(a.shape))
        for name, a in fitted.arrays.items()
    }
    for group in fitted.all_groups():
        problems = group.problems()
        if len(problems.x) > MOST_DENSE:
            continue
        extremes = np.ones((len(problems.whole), 1, problems.count)) * np.array([[-700], [700]])
        by_name = problems.outputs(extremes)
        for name, ends in by_name.items():
            own = problems.owners == name
            # A vector's entries may constrain each other, so only scalars have a fixed range.
            simple = own.sum() == 1 and problems.bounded[own].all()
            ends[:] = np.sort(ends, axis=0) if simple else np.nan
            ends[np.abs(ends) < 1e-280] = 0
            ends[0], ends[1] = np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf)
        group.store(limits, by_name)
    return limits


def from_edges(fitted: FittedPlan, z: float) -> Bounds:
    """For scalars on a boundary, from there to where the log density is z²/2 lower; else NaN.

    Replicates drawn on a boundary may all stay on it, as when no event was seen.
    """
    bounds = {name: np.full((2, *a.shape), np.nan) for name, a in fitted.arrays.items()}
    for group in fitted.all_groups():
        if (on_edge := group.outcomes == "boundary").any():
            some = group.subset(on_edge)
            some.store(bounds, _reached(some, z))
    for fit in shared_fits(fitted):
        _store_shared(fit, z, bounds)
    return bounds


def _store_shared(fit: SharedFit, z: float, bounds: Bounds) -> None:
    theta, part = fit.theta, fit.population.parts[0]
    for i, name in enumerate(fit.population.shared.owners.tolist()):
        on_log = part.problems.bounded[part.shared][i]
        if on_log and abs(theta[i, 0]) > NEAR_AN_END and bounds[name].ndim == 1:
            inner = _inward(fit.population.loss, theta, i, z**2 / 2)
            ends = part.completed(np.zeros(2, int), np.hstack([theta, inner]))
            values = np.sort(part.problems.outputs(ends, rows=np.zeros(1, int))[name])
            bounds[name][:] = values if inner[i] != theta[i] else np.nan


def _reached(group: Group, z: float) -> Bounds:
    problems = group.problems()
    x = group.at_estimates(problems)
    bounds = {name: np.full((2, *v.shape), np.nan) for name, v in problems.estimates(x).items()}
    for i, name in enumerate(problems.owners.tolist()):
        is_own = name in group.names and name not in group.step.shared
        if is_own and problems.bounded[i] and bounds[name].ndim == 2:
            inner = _inward(problems.loss, x, i, z**2 / 2)
            ends = np.sort([problems.estimates(each)[name] for each in (x, inner)], axis=0)
            bounds[name] = np.where((np.abs(x[i]) > NEAR_AN_END) & (inner[i] != x[i]), ends, np.nan)
    return bounds


def _inward(loss: Loss, x: np.ndarray, i: int, drop: float) -> np.ndarray:
    """(parameter, row), with parameter ``i`` moved inward until the loss rises by ``drop``.

    A row stays where it is unless the density is level at first.
    """
    rows, sign = np.arange(x.shape[1]), -np.sign(x[i])

    def moved(distance: np.ndarray) -> np.ndarray:
        return x + np.where(np.arange(len(x))[:, None] == i, sign * distance, 0)

    with np.errstate(all="ignore"):
        value = loss(rows, x)[0]
        level = loss(rows, moved(np.ones(len(rows))))[0] - value < 0.01
        near, far = np.zeros(len(rows)), np.abs(x[i]) + 30
        for _ in range(16):
            middle = (near + far) / 2
            within = loss(rows, moved(middle))[0] - value < drop
            near, far = np.where(within, middle, near), np.where(within, far, middle)
    return moved(near * level)
