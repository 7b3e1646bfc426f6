"""The range of each parameter, and intervals for estimates that lie on its edge."""

import numpy as np

from mpbayes.stepwise.fitted import Fitted, Group
from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.optimize.problems import Problems

Bounds = dict[str, np.ndarray]  # by name: (lower and upper, *the shape of the estimate)

NEAR_AN_END = 7.0  # on the unconstrained scale


def limits_of(fitted: Fitted) -> Bounds:
    """The range of each scalar estimate: where its transform takes it at either extreme."""
    limits = {
        name: np.multiply.outer([-np.inf, np.inf], np.ones(a.shape))
        for name, a in fitted.arrays.items()
    }
    for step in fitted.structure.steps:
        for group in fitted.groups(step):
            problems = group.problems()
            if len(problems.x) > MOST_DENSE:
                continue
            everything = np.ones((len(problems.objectives[0].starts), 1, problems.count))
            found = problems.outputs(everything * np.array([[-700], [700]]))
            for name, ends in found.items():
                own = problems.owners == name
                # A vector's entries may constrain each other, so only scalars have a fixed range.
                simple = own.sum() == 1 and problems.bounded[own].all()
                ends[:] = np.sort(ends, axis=0) if simple else np.nan
                ends[np.abs(ends) < 1e-280] = 0
                ends[0], ends[1] = np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf)
            group.store(limits, found)
    return limits


def from_edges(fitted: Fitted, z: float) -> Bounds:
    """For scalars on a boundary, from there to where the log density is z²/2 lower; else NaN.

    Replicates drawn on a boundary may all stay on it, as when no event was seen.
    """
    found = {name: np.full((2, *a.shape), np.nan) for name, a in fitted.arrays.items()}
    for step in fitted.structure.steps:
        for group in fitted.groups(step):
            on_edge = group.partition.stack(fitted.status[step.name])[group.rows] == "boundary"
            if on_edge.any():
                some = group.subset(on_edge)
                some.store(found, _reached(some, z))
    return found


def _reached(group: Group, z: float) -> Bounds:
    problems = group.problems()
    x = group.at_estimates(problems)
    found = {name: np.full((2, *v.shape), np.nan) for name, v in problems.estimates(x).items()}
    for i, name in enumerate(problems.owners.tolist()):
        if name in group.names and problems.bounded[i] and found[name].ndim == 2:
            inner = _inward(problems, x, i, z**2 / 2)
            ends = np.sort([problems.estimates(each)[name] for each in (x, inner)], axis=0)
            found[name] = np.where((np.abs(x[i]) > NEAR_AN_END) & (inner[i] != x[i]), ends, np.nan)
    return found


def _inward(problems: Problems, x: np.ndarray, i: int, drop: float) -> np.ndarray:
    """The points at which one parameter has lowered the density so, if it is level at first."""
    rows, sign = np.arange(problems.count), -np.sign(x[i])

    def moved(distance: np.ndarray) -> np.ndarray:
        return x + np.where(np.arange(len(x))[:, None] == i, sign * distance, 0)

    with np.errstate(all="ignore"):
        value = problems.loss(rows, x)[0]
        level = problems.loss(rows, moved(np.ones(len(rows))))[0] - value < 0.01
        near, far = np.zeros(len(rows)), np.abs(x[i]) + 30
        for _ in range(16):
            middle = (near + far) / 2
            within = problems.loss(rows, moved(middle))[0] - value < drop
            near, far = np.where(within, middle, near), np.where(within, far, middle)
    return moved(near * level)
