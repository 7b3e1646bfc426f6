"""The objects that users pass as data, as one DataArray."""

import itertools
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import unlabelled
from mpbayes.data.names import find_coord, role_of_name
from mpbayes.data.panel import PROVENANCE
from mpbayes.io.conventions import conventional
from mpbayes.io.netcdf import pick_variable
from mpbayes.io.network import with_spellings_merged
from mpbayes.io.provenance import credits_in
from mpbayes.io.tables.dates import time_columns
from mpbayes.io.tables.shapes import from_frame
from mpbayes.io.tables.soundness import settled
from mpbayes.io.tables.table import Spelling, Table

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def as_array(data: Any, coords: Mapping[str, Any] | None = None) -> xr.DataArray:
    """From a DataArray, a Dataset with one field, a table, or an array with ``coords``."""
    if isinstance(data, np.ndarray | list):
        data = _labelled(np.ma.filled(np.ma.asarray(data, dtype=float), np.nan), dict(coords or {}))
    elif coords is not None:
        raise ValueError("`coords` is for a plain array. Use .assign_coords, or mpbayes.read.")
    elif isinstance(data, xr.Dataset):
        credits = credits_in(data.attrs)
        data = pick_variable(data, None, "The Dataset", how="Pass one, as in dataset['tas'],")
        data = data.copy(deep=False)
        data.encoding.setdefault(PROVENANCE, credits)
    elif isinstance(data, pd.DataFrame | pd.Series):
        table = settled(Table.of(data, Spelling()))
        data = from_frame(table)
        data = with_spellings_merged(data) if "station" in data.indexes else data
        clocks = (table.frame[name] for name in time_columns(table).values())
        zoned = next((times for times in clocks if getattr(times.dtype, "tz", None)), None)
        data.encoding["zoned"] = None if zoned is None else pd.Index(zoned.unique())
    elif not isinstance(data, xr.DataArray):
        raise TypeError(
            f"The data must be a DataArray, a Dataset, a DataFrame or an array, not "
            f"{type(data).__name__}. Open files with mpbayes.read."
        )
    if data.dtype.kind not in "iuf":
        raise TypeError(f"The data must be real numbers, not {data.dtype}. Use .astype(float).")
    if {"scale_factor", "add_offset", "_FillValue", "missing_value"} & set(data.attrs):
        # Opened without decoding: these attributes would otherwise have moved to `encoding`.
        holder = xr.Dataset({"values": data.variable})
        decoded = xr.decode_cf(holder, decode_times=False, decode_timedelta=False)
        data = data.copy(data=unlabelled(decoded["values"]))
    return conventional(without_multiindex(data))


def without_multiindex(data: Labelled) -> Labelled:
    """The levels of a stacked dim as plain coordinates, which a file can hold."""
    stacked = [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    return data.reset_index(stacked) if stacked else data


def _labelled(values: np.ndarray, coords: dict[str, Any]) -> xr.DataArray:
    """Axes are ([member,] time, site), or ([member,] time, lat, lon) for a grid."""
    coords = {role_of_name(name) or name: np.asarray(labels) for name, labels in coords.items()}
    along_sites = [name for name in coords if name not in ("time", "member")]
    layouts = {("time",): {}, ("time", "site"): dict.fromkeys(along_sites, "site")}
    for first, second in [("lat", "lon"), ("y", "x")]:
        if set(along_sites) == {first, second}:
            layouts["time", first, second] = {first: first, second: second}
    # A leading member axis has to be shown: by its labels, or by those of the time.
    leading = [(), ("member",)] if {"time", "member"} & set(coords) else [()]
    readings = []
    for first_dims, (last_dims, placed) in itertools.product(leading, layouts.items()):
        dims, where = first_dims + last_dims, {"time": "time", "member": "member"} | placed
        sizes = dict(zip(dims, values.shape, strict=False))
        fits = all(c.shape == (sizes.get(where.get(name, "")),) for name, c in coords.items())
        if len(dims) == values.ndim and fits:
            readings.append(
                xr.DataArray(values, {n: (where[n], c) for n, c in coords.items()}, dims)
            )
    if len(readings) != 1:
        lengths = {name: labels.shape for name, labels in coords.items()}
        raise ValueError(
            f"An array of shape {values.shape} with coords of shapes {lengths} "
            f"{'can be read in several ways' if readings else 'cannot be read'} as ([member,] "
            "time, site) or ([member,] time, lat, lon). Name its dims: "
            "xr.DataArray(values, dims=...)."
        )
    return readings[0]


def without_seam(array: xr.DataArray) -> xr.DataArray:
    """Drop grid columns that repeat others 360° away, as some files have for plotting."""
    lon, lat = (find_coord(array.coords.variables, role) for role in ("lon", "lat"))
    if lon is None or lat is None or array[lon].ndim != 1 or array[lon].dims[0] in array[lat].dims:
        return array
    (dim,), turned = array[lon].dims, np.round(array[lon].values.astype(float) % 360, 3) % 360
    _, first, original = np.unique(turned, return_index=True, return_inverse=True)
    copies = np.flatnonzero(first[original] != np.arange(len(turned)))
    for copy in copies:
        one, other = (array.isel({dim: k}) for k in (first[original[copy]], copy))
        if not np.allclose(one, other, rtol=1e-5, atol=0, equal_nan=True):
            raise ValueError(
                f"The longitudes {one[lon].item():g} and {other[lon].item():g} are one meridian, "
                f"but their values differ. Keep one: data.drop_isel({dim}={copy})."
            )
    return array.isel({dim: np.sort(first)}) if copies.size else array
