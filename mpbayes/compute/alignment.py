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
    arrays = {name: each for name, each in variables.items() if isinstance(each, xr.DataArray)}
    floats = [(k, d, i) for k, a in arrays.items() for d, i in a.indexes.items() if _is_float(i)]
    exact = {dim: index for _, dim, index in reversed(floats) if index.dtype == float}
    for name, dim, own in floats:
        if dim in exact and not own.equals(exact[dim]):
            nearest, is_near = _nearest(own, exact[dim])
            labels = dim, np.where(is_near, nearest, own), arrays[name][dim].attrs
            arrays[name] = arrays[name].assign_coords({dim: labels})
    return {**variables, **arrays}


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
            if pair := _alike(index[mine & ~theirs], index[theirs & ~mine], (mine & theirs).any()):
                lines.append(
                    f"{one} and {other} have labels along {dim!r} that do not match, such as "
                    f"{pair[0]} and {pair[1]}, so their values do not meet. Give both the same ones"
                )
    return lines


def _alike(own: pd.Index, others: pd.Index, some_match: bool) -> tuple[Any, Any] | None:
    """Two labels that were probably meant to be one."""
    if not (len(own) and len(others)):
        return None
    if _is_float(own) and _is_float(others):
        nearest, is_near = _nearest(own, others)
        if is_near.any():
            return own[is_near][0], nearest[is_near][0]
    plain = {str(label).strip().lower(): label for label in others}
    for label in own:
        if (twin := plain.get(str(label).strip().lower())) is not None:
            return repr(label), repr(twin)
    return None if some_match else (own[0], others[0])


def _is_float(index: pd.Index) -> bool:
    return index.dtype.kind == "f" and not index.hasnans and not index.empty


def _nearest(own: pd.Index, others: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """For each label: the nearest of the others, and whether only rounding parts the two."""
    known = others.unique().sort_values()
    nearest = known[known.get_indexer(own.astype(known.dtype), method="nearest")]
    spacing = min(np.diff(np.unique(each)).min(initial=np.inf) for each in (own, known))
    return nearest, np.abs(nearest - own) <= min(2e-7 * np.abs(known).max(), spacing / 100)
