"""Labels that nearly match, which a join of xarray objects would keep apart."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import is_lazy


def on_same_labels(variables: Mapping[Any, Any]) -> dict[Any, Any]:
    """Labels that differ by no more than single precision become the first exact ones."""
    arrays = {name: value for name, value in variables.items() if isinstance(value, xr.DataArray)}
    floats = [(k, d, i) for k, a in arrays.items() for d, i in a.indexes.items() if _is_float(i)]
    exact = {dim: index for _, dim, index in reversed(floats) if index.dtype == float}
    for name, dim, given in floats:
        if dim in exact and not given.equals(exact[dim]):
            nearest, is_near = _nearest(given, exact[dim])
            labels = dim, np.where(is_near, nearest, given), arrays[name][dim].attrs
            arrays[name] = arrays[name].assign_coords({dim: labels})
    return {**variables, **_without_clashes(arrays, set(variables))}


def _without_clashes(arrays: dict[Any, xr.DataArray], names: set[Any]) -> dict[Any, xr.DataArray]:
    """A coordinate that labels no dim gives way to a variable, or to its like on an earlier one."""
    seen: dict[Any, xr.DataArray] = {}
    for name, array in arrays.items():
        for key, coord in array.coords.items():
            if key in array.indexes:
                continue
            first = seen.setdefault(key, coord)
            if key in names or (first is not coord and _repeats(first, coord)):
                arrays[name] = arrays[name].drop_vars([key])
    return arrays


def _repeats(first: xr.DataArray, other: xr.DataArray) -> bool:
    if first.dims != other.dims or not first.dtype.kind == other.dtype.kind == "f":
        return False
    return np.allclose(*xr.align(first, other), rtol=2e-7, atol=0, equal_nan=True)


def near_misses(data: xr.Dataset) -> list[str]:
    """A line for each pair of variables that a join has left on different labels of one dim."""
    floats = {k: a for k, a in data.items() if a.dtype.kind == "f" and not is_lazy(a)}
    gappy = {k: a for k, a in floats.items() if len(floats) > 1 and np.isnan(a.values.sum())}
    lines = []
    for dim, index in data.indexes.items():
        held = {
            name: array.notnull().any(set(array.dims) - {dim}).values
            for name, array in gappy.items()
            if dim in array.dims
        }
        for (one, mine), (other, theirs) in combinations(held.items(), 2):
            if pair := _alike(index[mine & ~theirs], index[theirs & ~mine], index[mine & theirs]):
                lines.append(
                    f"{one} and {other} have labels along {dim!r} that do not match, such as "
                    f"{pair[0]} and {pair[1]}, so their values do not meet. Give both the same ones"
                )
    return lines


def _alike(labels: pd.Index, others: pd.Index, shared: pd.Index) -> tuple[Any, Any] | None:
    """Two labels that were probably meant to be one."""
    if not (len(labels) and len(others)):
        return None
    if _is_float(labels) and _is_float(others):
        nearest, is_near = _nearest(labels, others)
        if is_near.any():
            return labels[is_near][0], nearest[is_near][0]
    if labels.dtype.kind in "fM" and len(shared) > 1 and not (labels.hasnans or others.hasnans):
        known = others.unique().sort_values()
        nearest = known[known.get_indexer(labels, method="nearest")]
        if (is_near := abs(nearest - labels) < np.median(np.diff(np.unique(shared))) / 20).any():
            return labels[is_near][0], nearest[is_near][0]
    plain = {str(label).strip().lower(): label for label in others}
    for label in labels:
        if (twin := plain.get(str(label).strip().lower())) is not None:
            return repr(label), repr(twin)
    return None if len(shared) else (labels[0], others[0])


def _is_float(index: pd.Index) -> bool:
    return index.dtype.kind == "f" and not index.hasnans and not index.empty


def _nearest(labels: pd.Index, others: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """For each label: the nearest of the others, and whether only rounding parts the two."""
    known = others.unique().sort_values()
    nearest = known[known.get_indexer(labels.astype(known.dtype), method="nearest")]
    spacing = min(np.diff(np.unique(index)).min(initial=np.inf) for index in (labels, known))
    return nearest, np.abs(nearest - labels) <= min(2e-7 * np.abs(known).max(), spacing / 100)
