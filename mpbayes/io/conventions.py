"""The habits of particular models and archives, brought to the plain form of a field."""

from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import is_lazy
from mpbayes.data.names import find_coord, find_dim, plain, role_of

_RADIANS = ("rad", "radian", "radians")
_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}
_MAPPING = {"grid_mapping_name", "crs_wkt"}
_NEVER_SITES = "variable variables var element parameter expver statistic quantile"
_FORECAST_STEPS = "step lead lead_time leadtime forecast_period"


def conventional(array: xr.DataArray) -> xr.DataArray:
    array = in_degrees(_along_forecast(_without_versions(array)))
    return _with_fixed_positions(array)


def in_degrees(holder: xr.DataArray) -> xr.DataArray:
    """With any latitude or longitude in radians converted."""
    for name, variable in holder.coords.variables.items():
        role, units = role_of(name, variable), str(variable.attrs.get("units")).lower()
        if role in _DEGREES and units in _RADIANS:
            attrs = variable.attrs | {"units": _DEGREES[role]}
            degrees = np.degrees(variable.values.astype(float))
            holder = holder.assign_coords({name: (variable.dims, degrees, attrs)})
    return holder


def with_projection(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """With the variable that its ``grid_mapping`` names as a coordinate, so that it stays by it."""
    name = _mapping_name(array)
    if name not in dataset.variables:
        return array
    mapping = xr.Variable((), np.int32(0), dataset[name].attrs)
    return array.assign_coords({name: mapping}).assign_attrs(grid_mapping=name)


def projection_of(array: xr.DataArray) -> tuple[str, dict[str, Any]] | None:
    """The name of its grid mapping, and that one's attributes as plain values."""
    if (name := _mapping_name(array)) not in array.coords:
        return None
    attrs = {str(key): np.asarray(value) for key, value in array[name].attrs.items()}
    return name, {k: v.tolist() for k, v in attrs.items() if v.dtype.kind in "iufU"}


def _mapping_name(array: xr.DataArray) -> str:
    """CF's longer form is "crs: x y"."""
    named = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    mappings = (k for k, coord in array.coords.variables.items() if _MAPPING & set(coord.attrs))
    return str(named or next(mappings, "")).partition(":")[0].strip()


def unrotated(array: xr.DataArray) -> xr.DataArray:
    """With true latitudes and longitudes, if it has only those about a rotated pole."""
    coords, (_, attrs) = array.coords.variables, projection_of(array) or ("", {})
    x, y = find_coord(coords, "x"), find_coord(coords, "y")
    if "grid_north_pole_latitude" not in attrs or find_coord(coords, "lat") or not (x and y):
        return array
    pole = np.radians(float(attrs["grid_north_pole_latitude"]))
    turned = array[x].variable.to_base_variable() - float(attrs.get("north_pole_grid_longitude", 0))
    lat, lon = np.radians(array[y].variable.to_base_variable()), np.radians(turned)
    up = np.sin(pole) * np.sin(lat) + np.cos(pole) * np.cos(lat) * np.cos(lon)
    forward = np.sin(pole) * np.cos(lat) * np.cos(lon) - np.cos(pole) * np.sin(lat)
    east = np.degrees(np.arctan2(np.cos(lat) * np.sin(lon), forward))
    true = {
        "lat": np.degrees(np.arcsin(up)),
        "lon": (east + attrs["grid_north_pole_longitude"]) % 360 - 180,
    }
    positions = {k: (v.dims, v.values, {"units": _DEGREES[k]}) for k, v in true.items()}
    return array.assign_coords(positions)


def _with_fixed_positions(array: xr.DataArray) -> xr.DataArray:
    """WRF repeats the positions at every time."""
    time_dim = find_dim(array, "time")
    for name, variable in array.coords.variables.items():
        if time_dim in variable.dims and role_of(name, variable) in _DEGREES and variable.ndim > 1:
            first = variable.isel({time_dim: 0})
            if (abs(variable - first) > 1e-3).any():
                raise ValueError(
                    f"{name!r} changes with time, as in a moving nest, but sites must stay in "
                    "place. Interpolate to a fixed grid, or select a period in which they do."
                )
            array = array.assign_coords({name: first})
    return array


def _without_versions(array: xr.DataArray) -> xr.DataArray:
    """ERA5 keeps its final and its preliminary values side by side, each where the other is NaN."""
    if array.sizes.get("expver", 1) == 1:
        return array
    if not is_lazy(array) and (array.count("expver") > 1).any():
        return array  # they compete, which `check_site_dims` reports
    versions = [array.isel(expver=k, drop=True) for k in np.argsort(array["expver"].values)]
    return reduce(xr.DataArray.fillna, versions).assign_attrs(array.attrs)


def _along_forecast(array: xr.DataArray) -> xr.DataArray:
    """One forecast's steps are its time."""
    dim = next((dim for dim in array.dims if plain(dim) in _FORECAST_STEPS.split()), None)
    if dim is None or array.sizes[dim] == 1:
        return array
    times = [k for k, v in array.coords.variables.items() if role_of(k, v) == "time"]
    starts = [k for k in times if array[k].size == 1]
    array = array.squeeze([name for name in starts if name in array.dims])
    dated = starts and array[starts[0]].dtype.kind == "M" and array[dim].dtype.kind == "m"
    if dated and not any(dim in array[name].dims for name in times):
        return array.assign_coords(valid_time=array[starts[0]].variable + array[dim].variable)
    return array


def check_site_dims(array: xr.DataArray, dims: list[str]) -> None:
    """Refuse a dim that the positions do not span, or whose name says that it is no place."""
    coords, placed = array.coords.variables, set(dims)
    for pair in [("x", "y"), ("lat", "lon")]:
        names = [find_coord(coords, role) for role in (*pair, "z")]
        if all(names[:2]) and (spanned := {d for name in names if name for d in coords[name].dims}):
            placed = {str(dim) for dim in spanned}
    never = [*_NEVER_SITES.split(), *_FORECAST_STEPS.split()]
    further = [dim for dim in dims if dim not in placed or plain(dim) in never]
    if dim := next((dim for dim in further if array.sizes[dim] > 1), None):
        raise ValueError(
            f"Besides time, member and the sites, the data have the dim {dim!r}. Select one level "
            f"with .isel({dim}=0), or merge them, as with .combine_first. If they are members or "
            "sites after all, rename it to 'member', or use .stack(site=[...])."
        )
