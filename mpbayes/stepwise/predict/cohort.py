"""Subsets that have one model, bound to the joined data, and the parts of its outputs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.stepwise.evaluate.vectorize import corner
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.predict.joining import Joined
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.run.partition import Partition
from mpbayes.stepwise.run.workspace import Workspace
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.trace.binding import Bound
from mpbayes.stepwise.trace.replay import Continued
from mpbayes.stepwise.trace.subsets import Subsets


class Changed(ValueError):
    """With the new rows, the model is not the one that was fitted."""


class Arrangement:
    """A step's arguments from some joined data. ``needs`` replace the earlier estimates."""

    def __init__(
        self,
        fitted: FittedPlan,
        step: Step,
        joined: Joined,
        data: xr.Dataset,
        groups: dict[str, np.ndarray] | None = None,
        needs: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.step, self.workspace = step, Workspace(fitted.structure.steps, data)
        workspace, arrays = self.workspace, dict(fitted.arrays)
        workspace.job, workspace.labels = fitted.job, groups or workspace.labels
        arrays |= {name: arrays[name].copy(data=values) for name, values in (needs or {}).items()}
        workspace.estimates = {
            name: joined.estimates(array, workspace.labels, np.nan) if name in step.needs else array
            for name, array in arrays.items()
        }
        workspace.status = {
            str(name): joined.estimates(outcomes, workspace.labels, "converged")
            for name, outcomes in fitted.status.items()
        }
        self.scope = workspace.scope(step)
        self.partition = Partition.of(step, self.scope)

    def subsets(self, settings: Mapping[str, object], rows: np.ndarray) -> Subsets:
        return self.partition.subsets(self.step, settings, self.scope, self.workspace).part(rows)


@dataclass(frozen=True, eq=False)
class Cohort:
    """``rows`` are the subsets' numbers in the joined data. New ones take ``group``'s settings."""

    group: Group
    rows: np.ndarray
    is_new: bool = False
    has_past: bool = True

    def bound(self, target: Target, now: Arrangement, before: Arrangement | None) -> Bound:
        """What the function derives from ``before`` keeps its value."""
        settings, count = self.group.settings, len(self.rows)
        subsets, replay = now.subsets(settings, self.rows), None
        if before is not None:
            rows = self.rows if self.has_past else np.flatnonzero(~before.partition.empty)[:1]
            replay = Continued(subsets, before.subsets(settings, rows), self.has_past)
        bound = Bound.of(subsets, {}, np.ones(count, dtype=bool), target, replay=replay)
        if replay is not None and replay.has_new_level:
            raise ValueError(
                f"The new rows have a new level of what step {now.step.name!r} numbers by "
                "np.unique, for which it has no estimate. Leave those rows out."
            )
        if bound.raised:
            raise Changed(f"raises {bound.error!r}") from bound.error
        return bound

    def problems(self, target: Target, now: Arrangement, before: Arrangement | None) -> Problems:
        bound = self.bound(target, now, before)
        if len(kinds := bound.by_shape() or [bound.examples]) > 1:
            raise Changed("has other parameters")
        return Problems(kinds[0], len(self.rows))


@dataclass(frozen=True)
class Output:
    """One of a model's outputs at one point for each subset, padded with NaN."""

    values: np.ndarray  # (subset, ...)
    shapes: np.ndarray  # (subset, axis)
    counted: np.ndarray  # like ``values``: False at a term's gaps


def outputs(problems: Problems, x: np.ndarray) -> dict[str, Output]:
    """At completed (parameter, subset) points. Raises what the model raises."""
    values, shapes = problems.outputs(x), problems.output_shapes(x)
    counted = {name: np.zeros(array.shape, dtype=bool) for name, array in values.items()}
    for objective in problems.objectives:
        masks = dict(zip(objective.trace.terms, objective.masks, strict=False))
        for name in objective.trace.outputs:
            shape, mask = shapes[name][objective.rows[0]], masks.get(name, np.ones(1, dtype=bool))
            mask = np.expand_dims(mask, tuple(range(mask.ndim, 1 + len(shape))))
            counted[name][:, *corner(shape.tolist())][objective.rows] = mask
    return {name: Output(values[name], shapes[name], counted[name]) for name in values}


def cut(values: np.ndarray, axis: int, firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of (draw, subset, ...) values, some entries of each subset along one of its own axes."""
    at = firsts[:, None] + np.arange(counts.max(initial=0))
    shape = [1] * values.ndim
    shape[1], shape[2 + axis] = at.shape
    within = (at < (firsts + counts)[:, None]).reshape(shape)
    at = np.clip(at, 0, max(values.shape[2 + axis] - 1, 0)).reshape(shape)
    return np.where(within, np.take_along_axis(values, at, 2 + axis), np.nan)


def agree(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-7, 1e-9, equal_nan=True)
