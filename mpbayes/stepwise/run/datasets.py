"""The forms in which a plan takes its data, and the one in which it keeps them."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.alignment import on_same_labels
from mpbayes.compute.chunks import gathered
from mpbayes.stepwise.run.pitfalls import CHANGED
from mpbayes.stepwise.run.workspace import is_grouping
from mpbayes.stepwise.structure import Structure

Data: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | Mapping[str, xr.DataArray]


def as_dataset(data: Data, structure: Structure) -> xr.Dataset:
    dataset = _as_one(data)
    # As a coordinate, a grouping would clash with the dim that it becomes in the estimates.
    over = {name for step in structure.steps for name in step.over}
    return dataset.reset_coords([name for name in over if is_grouping(name, dataset.coords)])


def as_new(data: Data, old: xr.Dataset) -> xr.Dataset:
    """In memory. One selected label is a dim again, and a table's rows keep their index."""
    dataset = gathered(_as_one(data), "Prediction works in memory, where the new data")
    if isinstance(data, pd.DataFrame):
        if len(old.dims) != 1:
            raise TypeError(
                f"The plan was fitted to arrays on {tuple(old.dims)}, so give it arrays, as "
                "table.set_index([...]).to_xarray() makes."
            )
        (row,), (dim,) = dataset.dims or ["row"], old.dims
        if dim in dataset.variables:
            dataset = dataset.swap_dims({row: dim})
        else:
            dataset = dataset.rename({row: dim}) if row != dim else dataset
            plain = data.index.nlevels == 1 and dim not in old.indexes
            dataset = dataset.assign_coords({dim: data.index.to_numpy()} if plain else {})
    dataset = dataset.expand_dims(
        [d for d in old.dims if d in dataset.coords and d not in dataset.dims]
    )
    if 0 in dataset.sizes.values():
        raise ValueError(f"The new data are empty: their dims are {dict(dataset.sizes)}.")
    return dataset


def _as_one(data: Data) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        if data.name is None:
            raise ValueError("The DataArray has no name for the steps to use; call .rename('y').")
        data = data.to_dataset()
    elif isinstance(data, pd.DataFrame):
        data = _from_table(data)
    elif not isinstance(data, Mapping):
        raise TypeError(
            f"A plan is fitted to an xarray Dataset or a DataFrame, not to {type(data).__name__}."
        )
    dataset = data if isinstance(data, xr.Dataset) else xr.Dataset(on_same_labels(data))
    return dataset.assign_coords(dataset.coords.to_dataset().compute().coords)


def table_of(data: Data | None) -> pd.DataFrame | None:
    """A copy of the data, if they are a table, to give simulations the same form."""
    return data.copy() if isinstance(data, pd.DataFrame) else None


def _from_table(table: pd.DataFrame) -> xr.Dataset:
    """Each column, and each named level of the index, as a variable along the rows."""
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"The DataFrame has two columns called {repeated!r}. Rename one.")
    levels = [name for name in table.index.names if name is not None and name not in table]
    columns = {name: table.index.get_level_values(name).to_series() for name in levels}
    columns |= dict(table.items())
    dim = "row"
    while dim in columns:
        dim += "_"
    return xr.Dataset({str(k): (dim, _plain(each), _lost(each)) for k, each in columns.items()})


def _lost(column: pd.Series) -> dict[str, str]:
    """What `_plain` leaves out that a model may rely on."""
    if isinstance(column.dtype, pd.DatetimeTZDtype) and str(column.dtype.tz) != "UTC":
        return {CHANGED: "comes in UTC. For local times, use .dt.tz_localize(None) on it"}
    if (
        getattr(column.dtype, "ordered", False)
        and not column.cat.categories.is_monotonic_increasing
    ):
        return {CHANGED: "comes without the order of its categories. For that, use .cat.codes"}
    return {}


def _plain(column: pd.Series) -> np.ndarray:
    """As a NumPy array, in which a missing number is NaN."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp().to_numpy()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None).to_numpy()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    known = column.notna().to_numpy()
    values = column.astype(object)[known].infer_objects().to_numpy()
    if values.dtype.kind == "O":
        return column.astype(object).where(known, np.nan).to_numpy()
    if known.all():
        return values
    whole = np.full(len(known), np.nan).astype(values.dtype if values.dtype.kind in "Mm" else float)
    whole[known] = values
    return whole
