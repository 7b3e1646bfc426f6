"""What the steps' models say about their observed variables, laid out like the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.stepwise.evaluate.vectorize import corner
from mpbayes.stepwise.graph import Observed
from mpbayes.stepwise.labels import Labels, aligned
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.step import Step

# By group of subsets: values (..., row, *shape), padded with NaN.
ByGroup = Mapping[Group, np.ndarray]


@dataclass(frozen=True)
class Observation:
    """An observed variable of a step's model."""

    step: Step
    name: str
    source: Observed
    variable: str | None  # of the data, if it is one of them unchanged
    of_estimates: bool  # whether earlier estimates go into its values


def observations(fitted: FittedPlan, steps: Sequence[Step] | None = None) -> list[Observation]:
    found = {}
    for step in fitted.structure.steps if steps is None else steps:
        if step.approximate:  # what it observes stands for earlier estimates, and is no data
            continue
        # `prepare` may have given another array the name of a variable.
        prepared = fitted.own.prepared_from(step, None)
        estimated = {*step.needs, *fitted.own.prepared_from(step, step.needs)}
        for group in fitted.groups(step):
            for name, source in group.trace.observed.items():
                plain = source.argument in set(fitted.data.data_vars) - prepared
                found[step.name, name] = Observation(
                    step,
                    name,
                    source,
                    source.argument if plain else None,
                    bool(source.made_of & estimated),
                )
    return list(found.values())


def responses_of(fitted: FittedPlan, step: Step, name: str | None = None) -> set[str]:
    """Those that it observes, or one of its laws does; no predictor, though it masks or scales."""
    laws = (each.source for each in observations(fitted, [step]) if name in (None, each.name))
    return fitted.own.sources_of(
        step, {n for law in laws for n in law.made_of - law.given or law.made_of}
    )


def laid_out(
    fitted: FittedPlan, step: Step, name: str, values: ByGroup, leading: Sequence[str] = ()
) -> xr.DataArray:
    """An observed variable, its log densities or a Deterministic; NaN where there is no fit."""
    first, scope = next(iter(values)), fitted.own.scope(step)
    partition, count = first.partition, len(leading)
    every = {str(dim): list(index) for dim, index in fitted.params.indexes.items()}
    every = {
        dim: every[dim]
        for dim in first.trace.labels
        if dim in every and dim not in fitted.own.kept(step)
    }
    values = {
        group: aligned(each, group.dims_of(name)[: each.ndim - count - 1], group.coords, every)
        for group, each in values.items()
    }
    lead = next(iter(values.values())).shape[:count]
    shape = tuple(np.max([each.shape[count + 1 :] for each in values.values()], axis=0).astype(int))
    table = np.full((partition.count, *lead, *shape), np.nan)
    for group, each in values.items():
        moved = np.moveaxis(each, count, 0)
        table[:, *corner(moved.shape[1:])][group.rows] = moved

    dims = first.dims_of(name)[: len(shape)]
    like = _array_like(values, name, shape, scope)
    if like is not None:
        own = [str(dim) for dim in like.dims if dim not in partition.sizes][: len(shape)]
        unnamed = [dim.startswith(f"{name}_dim_") or bool(partition.members) for dim in dims]
        dims = tuple(
            new if take else old for old, new, take in zip(dims, own, unnamed, strict=True)
        )
    if like is not None and (cut := partition.splits(like)) in dims:
        whole = _scattered(table, partition.members[cut], count + dims.index(cut), like.sizes[cut])
        array = xr.DataArray(whole, dims=(*leading, *dims))
    else:
        array = partition.unstack(table, (*leading, *dims)).transpose(*leading, ...)
    array = _on_all_labels(
        array, fitted, step, ({} if first.trace.is_specific else first.coords) | every
    )
    if like is not None:
        array = array.transpose(*leading, *(dim for dim in like.dims if dim in array.dims), ...)
    return array


def _array_like(
    values: ByGroup, name: str, shape: tuple[int, ...], scope: Mapping[str, xr.DataArray]
) -> xr.DataArray | None:
    """An argument that the observed values are made of, entry by entry."""
    first = next(iter(values))
    partition, source = first.partition, first.trace.observed.get(name)
    made_of = sorted(source.made_of if source else ())
    if source and not source.argument and not all(first.keeps_order(name, k) for k in made_of):
        return None
    for array in (scope[argument] for argument in made_of):
        own = {dim: size for dim, size in array.sizes.items() if dim not in partition.sizes}
        if (cut := partition.splits(array)) is not None:
            lengths = np.array([len(positions) for positions in partition.members[cut]])
            axis = list(own).index(cut)
            if axis >= len(shape) or not all(
                (group.lengths(name, axis) == lengths[group.rows]).all() for group in values
            ):
                continue
            own[cut] = shape[axis]
        if tuple(own.values())[: len(shape)] == shape and partition.repeats(array) == (
            partition.count > 1
        ):
            return array
    return None


def _scattered(table: np.ndarray, members: list[np.ndarray], axis: int, size: int) -> np.ndarray:
    """The groups' values back in the order of the dim that they were cut from."""
    table = np.moveaxis(table, axis + 1, 1)
    whole = np.full((size, *table.shape[2:]), np.nan)
    for own, positions in zip(table, members, strict=True):
        whole[positions[: len(own)]] = own[: len(positions)]
    return np.moveaxis(whole, 0, axis)


def _on_all_labels(
    array: xr.DataArray, fitted: FittedPlan, step: Step, labels: Labels
) -> xr.DataArray:
    """With the data's coordinates, and NaN for the points that the step was not given."""
    for dim, kept in fitted.own.kept(step).items():
        if array.sizes.get(dim) == kept.sum():
            back = np.maximum(np.cumsum(kept) - 1, 0)
            array = array.isel({dim: back}).where(xr.Variable(dim, kept))
    fitting = {dim for dim in array.dims if array.sizes[dim] == fitted.data.sizes.get(dim)}
    coords = {k: v.variable for k, v in fitted.data.coords.items() if set(v.dims) <= fitting}
    own = {dim: list(each) for dim, each in labels.items() if array.sizes.get(dim) == len(each)}
    return array.assign_coords(own | coords)
