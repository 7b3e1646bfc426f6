"""Arrays stacked along a dim that a step is repeated over, although their shapes may differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr


@dataclass(frozen=True, eq=False)
class _Held:
    array: xr.DataArray


def stacked(arrays: Sequence[xr.DataArray], labels: pd.Index) -> xr.DataArray:
    """Along a new first dim. If their shapes differ, each is one entry of an array of objects."""
    if len({(array.dims, array.shape) for array in arrays}) > 1:
        return xr.DataArray(np.array([_Held(array) for array in arrays]), [labels])
    values = xr.Variable.concat(
        [array.variable for array in arrays], str(labels.name), combine_attrs="drop_conflicts"
    )
    shared = {
        name: coord
        for name, coord in arrays[0].coords.variables.items()
        if all(name in array.coords and coord.equals(array[name].variable) for array in arrays)
    }
    return xr.DataArray(values, {**shared, labels.name: labels})


def is_ragged(array: xr.DataArray) -> bool:
    return array.dtype.kind == "O" and array.size > 0 and isinstance(array.values.flat[0], _Held)


def entry(array: xr.DataArray, dim: str, position: int) -> xr.DataArray:
    """The reverse of `stacked`. An array without the dim is shared by all."""
    if is_ragged(array):
        return array.values[position].array
    return array.isel({dim: position}, drop=True, missing_dims="ignore")
