"""How much each block of time moves each site's estimates.

One Newton step gives the estimate without a block, so no fit is repeated. The same blocks at all
sites show how the sites' errors go together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.run.matching import match
from mpbayes.stepwise.run.partition import Partition
from mpbayes.stepwise.run.workspace import Scope, Workspace, laid_out, model_arrays
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.trace.build import PlanError
from mpbayes.stepwise.trace.subsets import Subsets
from mpbayes.stepwise.trace.tracer import model_of
from mpbayes.stepwise.uncertainty.delta import on_plateau

_BLOCKS, _SHORTEST_BLOCK = 10, 2
_BYTES_AT_ONCE = 8e6
_MOST_LOST = 6.0  # log density, for each cut of a series, that a model with memory may lose by it


@dataclass(frozen=True)
class Errors:
    """Of one parameter. NaN where a subset has no estimate, or no curvature."""

    estimates: np.ndarray  # (subset, entry)
    variances: np.ndarray
    influences: np.ndarray  # (subset, entry, block): they add up to 0
    positive: bool  # whether its range is (0, ∞)


def errors_of(step: Step, scope: Scope, names: Sequence[str], cluster: str) -> dict[str, Errors]:
    """``scope`` holds the arguments of the step's model, and its estimates."""
    partition, workspace = Partition.of(step, scope), Workspace([step], xr.Dataset())
    match(step, scope, workspace)
    scope = laid_out(scope, workspace.job.layouts.get(step.name, {}))
    subsets = partition.subsets(step, {}, scope, workspace)
    axes, length = _time_axes(step, model_arrays(step, scope), partition, cluster)
    estimates = {name: partition.stack(scope[name]) for name in step.estimates}
    rows = np.flatnonzero(~np.isnan(estimates[names[0]].reshape(partition.count, -1)).any(axis=1))
    count = int(np.clip(length // _SHORTEST_BLOCK, 2, _BLOCKS))
    shapes = {name: (partition.count, estimates[name][0].size) for name in names}
    tables = {
        name: [np.full(shape, np.nan), np.full(shape, np.nan), np.full((*shape, count), np.nan)]
        for name, shape in shapes.items()
    }
    positive, losses = dict.fromkeys(names, False), []
    free = [rv.name for rv in model_of(subsets.part(rows[:1])).free_RVs] if rows.size else []

    def work(block: slice) -> None:
        own = rows[block]
        starts = {name: estimates[name][own] for name in free if name in estimates}
        with np.errstate(all="ignore"):
            by_name, lost = _of_subsets(subsets.part(own), starts, names, axes, count)
        for name, each in by_name.items():
            values = each.estimates, each.variances, each.influences
            for whole, part in zip(tables[name], values, strict=True):
                whole[own] = part
            positive[name] = each.positive
        losses.append(lost)

    map_blocks(work, slices(len(rows), int(_BYTES_AT_ONCE / max(subsets.bytes_each, 1))))
    own = [model_arrays(step, scope)[name] for name in axes if name in subsets.repeated]
    series = max(min(array.size for array in own) // (partition.count * length), 1)
    if losses and not np.median(np.concatenate(losses)) < _MOST_LOST * count * series:
        raise PlanError(
            f"To pool, the model of step {step.name!r} is given blocks of {cluster!r}, but their "
            "densities do not add up to that of the whole. Pass it anything that varies with "
            "time as an argument, such as a trend's index, and do not centre the data inside it."
        )
    return {name: Errors(a, b, c, positive[name]) for name, (a, b, c) in tables.items()}


def _time_axes(
    step: Step, arrays: Mapping[str, xr.DataArray], partition: Partition, cluster: str
) -> tuple[dict[str, int], int]:
    """Which axis of each subset's arrays is time, counted from the last; and its usual length."""
    own = {name: [d for d in a.dims if d not in partition.sizes] for name, a in arrays.items()}
    dims = {dim for name, a in arrays.items() if partition.repeats(a) for dim in own[name]}
    dim = cluster if cluster in dims or len(dims) != 1 else min(map(str, dims))
    if dim not in dims:
        raise ValueError(
            f"The data of step {step.name!r} have no dim {cluster!r} to cut into blocks. Name it "
            "with pooled(..., cluster=...)."
        )
    axes = {name: each.index(dim) - len(each) for name, each in own.items() if dim in each}
    length = arrays[next(iter(axes))].sizes[dim]
    return axes, length // partition.count if dim in partition.members else length


def _of_subsets(
    subsets: Subsets,
    starts: Mapping[str, np.ndarray],
    names: Sequence[str],
    axes: Mapping[str, int],
    count: int,
) -> tuple[dict[str, Errors], np.ndarray]:
    """The errors, and the log density that each subset loses by being cut into blocks."""
    problems, rows = Problems.near([subsets], starts), np.arange(subsets.count)
    x = problems.x
    value, gradient = problems.loss(rows, x)
    curvature = problems.curvature(x)
    if not np.median(np.einsum("in,ijn,jn->n", gradient, curvature.inverse, gradient)) < 1e-3:
        x = problems.solve().x  # these were draws of the estimates, or not all of them
        value, curvature = problems.loss(rows, x)[0], problems.curvature(x)
    at, slopes = problems.estimates(x), problems.jacobian(x)
    lost = -value - problems.log_prior(problems.completed(x))

    gradients = np.full((count, *x.shape), np.nan)
    for k in range(count):
        arrays = {name: _block(subsets.arrays[name], axis, k, count) for name, axis in axes.items()}
        try:
            block = Problems.near([subsets.with_arrays(arrays)], {n: at[n] for n in starts})
        except ValueError:  # no subset has a value in this block
            continue
        own = np.where(np.isin(block.owners, list(starts))[:, None] & block.exists, block.x, x)
        value, gradient = block.loss(rows, own)
        if not np.allclose(own, x):  # the model scales its variables by the data that it is given
            ratio = _lengths(slopes) / _lengths(block.jacobian(own))
            gradient = gradient * np.where(np.isfinite(ratio), ratio, 1)
        seen = np.isfinite(value)
        gradients[k] = np.where(seen, gradient, np.nan)
        lost += np.where(seen, value + block.log_prior(block.completed(own)), 0)
    used = np.maximum((~np.isnan(gradients)).sum(axis=0), 1)
    gradients = np.nan_to_num(gradients - np.nansum(gradients, axis=0) / used)
    if not gradients.any():
        lost[:] = np.inf

    flat = on_plateau(curvature.inverse, problems.bounded)
    inverse = np.where(curvature.definite & ~flat.any(axis=0), curvature.inverse, np.nan)
    ends = problems.outputs(problems.completed(x)[:, None, :] * 0 + np.array([[-700], [700]]))
    errors = {
        name: Errors(
            at[name].reshape(len(rows), -1),
            np.einsum("ine,ijn,jne->ne", slopes[name], inverse, slopes[name]),
            -np.einsum("ine,ijn,kjn->nek", slopes[name], inverse, gradients),
            bool((np.abs(ends[name][0]) < 1e-280).all() and (ends[name][1] > 1e280).all()),
        )
        for name in names
    }
    return errors, np.abs(lost)


def _lengths(slopes: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.linalg.norm(np.concatenate(list(slopes.values()), axis=-1), axis=-1)


def _block(array: Any, axis: int, k: int, count: int) -> Any:
    """The k-th of so many stretches of an array, or of each in a list."""
    if isinstance(array, list):
        return [_block(each, axis, k, count) for each in array]
    return np.array_split(array, count, axis)[k]
