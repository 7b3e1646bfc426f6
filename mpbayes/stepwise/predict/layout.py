"""The new entries of a model's outputs, laid out like the new data."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from mpbayes.stepwise.evaluate.vectorize import assembled, padded_shape
from mpbayes.stepwise.predict.cohort import Cohort
from mpbayes.stepwise.predict.extension import Extension
from mpbayes.stepwise.predict.subsets import asked
from mpbayes.stepwise.run.partition import scattered, with_dropped
from mpbayes.stepwise.run.workspace import model_arrays

DRAW = "draw"


def laid_out(
    extension: Extension, name: str, values: Mapping[Cohort, np.ndarray], axis: int | None
) -> xr.DataArray:
    """From (draw, subset, ...), whose own ``axis`` has an entry for each of a subset's new rows."""
    joined, partition = extension.joined, extension.now.partition
    numbers = asked(joined, extension.now)
    place, pieces = np.full(partition.count, -1), []
    place[numbers] = np.arange(len(numbers))
    for cohort, drawn in values.items():
        wanted = place[cohort.rows] >= 0
        pieces.append((place[cohort.rows[wanted]], drawn.swapaxes(0, 1)[wanted]))
    draws, *shape = padded_shape(pieces)  # each is (subset, draw, ...)

    dims, like = _dims(extension, name, len(shape), axis)
    if joined.rows in partition.members:
        members = [extension.places[number] for number in numbers]
        if axis is None:  # the same for all of a subset's rows
            axis, dims, longest = 0, [joined.rows, *dims], max(map(len, members))
            pieces = [
                (rows, np.broadcast_to(a[:, :, None], (len(a), draws, longest, *a.shape[2:])))
                for rows, a in pieces
            ]
        whole = scattered(pieces, members, 1 + axis, joined.count)
    elif (cut := next((dim for dim in dims if dim in partition.members), None)) is not None:
        size = sum(map(len, partition.members[cut]))
        whole = scattered(pieces, partition.members[cut], 1 + dims.index(cut), size)
    else:
        sizes = [len(joined.asked.get(dim, range(n))) for dim, n in partition.sizes.items()]
        table = assembled(pieces, len(numbers))
        whole, dims = table.swapaxes(0, 1).reshape(draws, *sizes, *shape), [*partition.sizes, *dims]
    return _labelled(extension, xr.DataArray(whole, dims=(DRAW, *dims)), like)


def gaps_in(extension: Extension, name: str, like: xr.DataArray) -> xr.Variable:
    """Marks the entries of an output at which a variable of the new data is NaN."""
    variable = extension.joined.new.variables.get(name)
    if variable is None or not dict(variable.sizes).items() <= dict(like.sizes).items():
        return xr.Variable((), False)
    return variable.isnull()


def on_gaps(extension: Extension, outputs: list[xr.DataArray]) -> list[str]:
    """A comparison or a cast takes NaN for a value."""
    joined = extension.joined
    return [
        f"{name} has gaps at which the model still gives values. Unless it sees to NaN, drop them"
        for name in sorted(joined.read - joined.responses)
        if any((each.notnull() & gaps_in(extension, name, each)).any() for each in outputs)
    ]


def _dims(
    extension: Extension, name: str, ndim: int, axis: int | None
) -> tuple[list[Hashable], str | None]:
    """Those of an argument that has the rows on the same axis, and its name; or the model's own."""
    step, group, rows = extension.step, extension.cohorts[0].group, extension.joined.rows
    arrays, source = model_arrays(step, extension.now.scope), group.trace.observed.get(name)
    named: list[Hashable] = list(group.dims_of(name)[:ndim])
    named += [f"{name}_dim_{k}" for k in range(len(named), ndim)]
    likely = sorted(source.made_of if source else extension.joined.responses)
    for argument in (each for each in likely or sorted(arrays) if each in arrays):
        own = [dim for dim in arrays[argument].dims if dim not in step.over]
        fits = len(own) == ndim and (own.index(rows) if rows in own else None) == axis
        if fits and (source or ndim < 2 or all(d in own or "_dim_" in str(d) for d in named)):
            return own, argument
    if axis is not None:
        named[axis] = rows
    return named, None


def _labelled(extension: Extension, array: xr.DataArray, like: str | None) -> xr.DataArray:
    joined, now = extension.joined, extension.now
    kept = now.workspace.kept(extension.step)
    array = with_dropped(array, {dim: mask for dim, mask in kept.items() if dim != joined.rows})
    others = [dim for dim in joined.asked if dim in array.dims and dim not in now.partition.sizes]
    array = array.isel(
        {d: joined.asked[d] for d in others if array.sizes[d] == len(joined.asked[d])}
    )

    def fitting(variables: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
        return {
            name: each
            for name, each in variables.items()
            if each.ndim and all(array.sizes.get(dim) == size for dim, size in each.sizes.items())
        }

    own = extension.cohorts[0].group.coords
    coords = fitting({d: xr.Variable(d, list(v)) for d, v in own.items() if d != joined.rows})
    coords |= fitting(now.partition.coords) if now.partition.members else {}
    old = joined.old.coords.variables
    coords |= fitting({k: v for k, v in old.items() if not set(v.dims) & set(joined.new.dims)})
    groups: dict[Hashable, xr.Variable] = {
        k: joined.new.variables[k] for k in extension.step.over if k in joined.new.variables
    }
    array = array.assign_coords(coords | fitting({**joined.new.coords.variables, **groups}))
    order = joined.old[like].dims if like in joined.old.variables else ()
    order = order or next((joined.old[name].dims for name in sorted(joined.responses)), ())
    return array.transpose(DRAW, *(dim for dim in order if dim in array.dims), ...)
