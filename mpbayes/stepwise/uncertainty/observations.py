"""What the steps' models say about their observed variables, laid out like the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.stepwise.evaluate.vectorize import assembled, padded_shape
from mpbayes.stepwise.graph import Observed
from mpbayes.stepwise.labels import Labels, aligned
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.run.partition import scattered, with_dropped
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
    by_key = {}
    for step in fitted.structure.steps if steps is None else steps:
        if step.approximate:  # what it observes stands for earlier estimates, and is no data
            continue
        # `prepare` may have given another array the name of a variable.
        prepared = fitted.own.prepared_from(step, None)
        estimated = fitted.own.estimated(step)
        for group in fitted.groups(step):
            for name, source in group.trace.observed.items():
                plain = source.argument in set(fitted.data.data_vars) - prepared
                variable = source.argument if plain else None
                derived = bool(source.made_of & estimated)
                by_key[step.name, name] = Observation(step, name, source, variable, derived)
    return list(by_key.values())


def responses_of(fitted: FittedPlan, step: Step, name: str | None = None) -> set[str]:
    """The data's variables that a step observes, or that its observed variable ``name`` does.

    A predictor is not among them, even if it masks or scales the observed values.
    """
    laws = (law.source for law in observations(fitted, [step]) if name in (None, law.name))
    return fitted.own.sources_of(
        step, {n for law in laws for n in law.made_of - law.given or law.made_of}
    )


def laid_out(
    fitted: FittedPlan, step: Step, name: str, values: ByGroup, leading: Sequence[str] = ()
) -> xr.DataArray:
    """An observed variable, its log densities or a Deterministic; NaN where there is no fit."""
    first, scope = next(iter(values)), fitted.own.scope(step)
    partition, count = first.partition, len(leading)
    kept, indexes = fitted.own.kept(step), fitted.params.indexes
    every = {d: list(indexes[d]) for d in first.trace.labels if d in indexes and d not in kept}
    values = {
        group: aligned(each, group.dims_of(name)[: each.ndim - count - 1], group.coords, every)
        for group, each in values.items()
    }
    pieces = [(group.rows, np.moveaxis(array, count, 0)) for group, array in values.items()]
    shape = padded_shape(pieces)[count:]

    dims = first.dims_of(name)[: len(shape)]
    like = _array_like(values, name, shape, scope)
    if like is not None:
        own = [str(dim) for dim in like.dims if dim not in partition.sizes][: len(shape)]
        unnamed = [dim.startswith(f"{name}_dim_") or bool(partition.members) for dim in dims]
        dims = tuple(
            new if take else old for old, new, take in zip(dims, own, unnamed, strict=True)
        )
    if like is not None and (cut := partition.splits(like)) in dims:
        whole = scattered(pieces, partition.members[cut], count + dims.index(cut), like.sizes[cut])
        array = xr.DataArray(whole, dims=(*leading, *dims))
    else:
        table = assembled(pieces, partition.count)
        array = partition.unstack(table, (*leading, *dims)).transpose(*leading, ...)
    labels = ({} if first.trace.is_specific else first.coords) | every
    array = _with_coords(with_dropped(array, kept), fitted.data, labels)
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


def _with_coords(array: xr.DataArray, data: xr.Dataset, labels: Labels) -> xr.DataArray:
    """With those of the data's coordinates, or else of the model's labels, that fit it."""
    fitting = {dim for dim in array.dims if array.sizes[dim] == data.sizes.get(dim)}
    coords = {k: v.variable for k, v in data.coords.items() if set(v.dims) <= fitting}
    own = {dim: list(each) for dim, each in labels.items() if array.sizes.get(dim) == len(each)}
    return array.assign_coords(own | coords)
