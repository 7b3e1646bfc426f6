"""From the stepwise estimates to the mode of the joint model."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.progress import announcing_compilation, progress
from mpbayes.stepwise.compat import Model
from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import FittedPlan, Versions
from mpbayes.stepwise.run.workspace import arguments
from mpbayes.stepwise.status import LABELS, Status, warn_once
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.structure import JOINT
from mpbayes.stepwise.trace.build import build
from mpbayes.stepwise.trace.job import Job
from mpbayes.stepwise.trace.subsets import Subsets

Fixed = str | Sequence[str] | Mapping[str, Any]  # names, or names with the values to hold


@double_precision
def joint_model(fitted: FittedPlan) -> Model:
    """The plan's model of all the data, built on whole DataArrays of data and of estimates."""
    if fitted.structure.joint is None:
        raise ValueError("This needs the model of all the data at once: pass `joint` to the Plan.")
    if clashes := [name for name in fitted.own.owners if name in fitted.data.variables]:
        raise ValueError(f"For `joint`, {clashes[0]!r} is both data and parameter. Rename one.")
    step = Step(fitted.structure.joint, estimates=JOINT, needs=list(fitted.arrays), name=JOINT)
    scope = {str(name): fitted.data[name] for name in fitted.data.variables} | fitted.arrays
    return build(step, arguments(step, step.model, scope))


class Joint:
    """The joint model as one problem.

    An estimate that the model has as a free variable is started at its value. One that it has as
    a Deterministic, of the same size, follows from the model's own initial point.
    """

    def __init__(self, fitted: FittedPlan) -> None:
        model = joint_model(fitted)
        estimated = [name for name in fitted.arrays if name in fitted.own.owners]
        self._arrays = {name: fitted.arrays[name] for name in estimated if name in model.named_vars}
        step = Step(lambda: model, estimates=list(self._arrays), name=JOINT)
        starts = {
            name: array.values[None].astype(float)
            for name, array in self._arrays.items()
            if model[name] in model.free_RVs
        }
        self.problems = Problems.near([Subsets(step, {}, [], 1, {}, (), 1, Job())], starts)
        held = []
        for name in fitted.fixed:
            if name not in self._arrays:
                raise ValueError(
                    f"Cannot fix {name!r}: the joint model has {', '.join(self._arrays)}."
                )
            held += self.problems.trace.sources[name]
        # Entries that the density ignores, such as those of a masked subset, stay as they are.
        nearby = self.problems.x + np.random.default_rng(0).normal(0, 1e-6, self.problems.x.shape)
        value, gradient = self.problems.loss(np.zeros(1, int), nearby)
        if not np.isfinite(value[0]):
            raise self.problems.error or ValueError(
                "The joint model has no density at the estimates."
            )
        self.free = np.flatnonzero(~np.isin(self.problems.owners, held) & (gradient[:, 0] != 0))
        if not self.free.size:
            raise ValueError("Every parameter is fixed, so there is nothing to refine.")

    def shaped(self, outputs: Mapping[str, np.ndarray]) -> Versions:
        """The model's variables like the estimates. NaN is kept where there was no estimate."""
        return {
            name: np.where(estimate.isnull(), np.nan, outputs[name].reshape(estimate.shape))
            for name, estimate in self._arrays.items()
        }

    def solve(self, advance: Callable[[int], None]) -> tuple[np.ndarray, Status]:
        problems, start = self.problems, self.problems.x.copy()
        scale = self._scales() if len(self.free) > MOST_DENSE else np.ones(start.shape)

        def loss(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            advance(1)
            value, gradient = problems.loss(rows, start + scale * (x - start))
            return value, scale * gradient

        optimum = problems.solve(loss=loss, free=self.free)
        return start + scale * (optimum.x - start), Status(optimum.status[0])

    def _scales(self) -> np.ndarray:
        """A standard error for each variable, without which L-BFGS would crawl."""
        problems, row, rng = self.problems, np.zeros(1, int), np.random.default_rng(0)
        scale, (_, gradient) = np.ones(problems.x.shape), problems.loss(row, problems.x)
        for name in np.unique(problems.owners):
            own = problems.owners == name
            step = 1e-6 * rng.choice([-1, 1], scale.shape) * own[:, None]
            change = problems.loss(row, problems.x + step)[1] - gradient
            scale[own] = max(np.vdot(step, change) / np.vdot(step, step), 1) ** -0.5
        return scale


def _with_values(fitted: FittedPlan, values: Mapping[str, Any]) -> xr.Dataset:
    params = fitted.params.copy()
    for name in set(values) & set(fitted.arrays):  # `Joint` reports any other name
        given = params[name].where(~params[name].copy(data=fitted.estimated(name)), values[name])
        params[name] = given.transpose(*params[name].dims).assign_attrs(params[name].attrs)
    return params


@double_precision
def refine(
    fitted: FittedPlan, fixed: Fixed, progressbar: bool, warn: bool = True
) -> tuple[FittedPlan, float, float]:
    """The refined fit, its joint log-likelihood, and the seconds that it took."""
    if JOINT in fitted.status and not fitted.is_refined:
        raise ValueError(f"`refine` adds a stage called {JOINT!r}. Give your step another `name`.")
    began = time.perf_counter()
    fitted = replace(fitted, fixed=(fixed,) if isinstance(fixed, str) else tuple(fixed))
    if isinstance(fixed, Mapping):
        fitted = replace(fitted, params=_with_values(fitted, fixed))
    with announcing_compilation(progressbar), progress(JOINT, None, progressbar) as advance:
        joint = Joint(fitted)
        x, status = joint.solve(advance)
    loglik = joint.problems.loglik(x)[0]
    estimates = joint.shaped(joint.problems.estimates(x))
    moved = {
        name: fitted.arrays[name].copy(
            data=np.where(fitted.estimated(name), values, fitted.arrays[name])
        )
        for name, values in estimates.items()
        if name not in fitted.fixed
    }
    if warn and status != Status.CONVERGED:
        outcome = "ended at a boundary" if status == Status.BOUNDARY else "did not reach a maximum"
        warn_once([f"{JOINT}: {outcome}; the likelihood is no lower than the stepwise one"])
    outcomes = fitted.status.assign({JOINT: LABELS[status]})
    refined = replace(fitted, params=fitted.params.assign(moved), status=outcomes)
    return refined, float(loglik), time.perf_counter() - began
