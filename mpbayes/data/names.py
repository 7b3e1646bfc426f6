"""Recognising time, member and position among a user's dims and coordinates."""

import re
from collections.abc import Hashable, Mapping
from functools import lru_cache

import cftime
import xarray as xr

from mpbayes.data.packed import form_in

_NAMES = {
    "time": "time times xtime t date datetime timestamp valid_time time_counter year yr month day",
    "member": "member members member_id ens ensemble ensemble_member ens_member realization "
    "realisation number run replicate variant_label",
    "lat": "lat lats latitude latitudes nav_lat xlat tlat",
    "lon": "lon lons long longitude longitudes lng nav_lon xlong tlong",
    "x": "x easting rlon",
    "y": "y northing rlat",
    "z": "z",
}
_ROLE_OF = {name: role for role, names in _NAMES.items() for name in names.split()}
_STANDARD_NAMES = {
    "time": "time",
    "realization": "member",
    "latitude": "lat",
    "longitude": "lon",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
}
_UNITS = {
    "lat": "degrees_north degree_north degrees_n degree_n degreesn degreen",
    "lon": "degrees_east degree_east degrees_e degree_e degreese degreee",
}


def plain(name: Hashable) -> str:
    """A name in lower case with underscores, and without units in brackets."""
    return _plain(str(name))


@lru_cache(4096)
def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", re.sub(r"[(\[].*", "", name).lower()).strip("_")


def role_of_name(name: Hashable) -> str | None:
    """What a name commonly means: "time", "member", "lat", "lon", "x", "y" or "z"."""
    return _ROLE_OF.get(plain(name))


def role_of(name: Hashable, variable: xr.Variable | None) -> str | None:
    """What a coordinate means, by its CF attributes, then its values, then its name."""
    if variable is not None:
        units = str(variable.attrs.get("units", "")).lower()
        for role, spellings in _UNITS.items():
            if units in spellings.split():
                return role
        if standard := _STANDARD_NAMES.get(str(variable.attrs.get("standard_name"))):
            return standard
        has_time_units = " since " in units or form_in(units)
        if variable.attrs.get("axis") == "T" or has_time_units or _holds_dates(variable):
            return "time"
    return role_of_name(name)


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype == object and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M"


def find_dim(array: xr.DataArray, role: str) -> str | None:
    """The dim that is time, or member."""
    if role in array.dims:
        return role
    variables = array.coords.variables
    dims = [str(dim) for dim in array.dims if role_of(dim, variables.get(dim)) == role]
    if not dims:  # a dim along which such a coordinate runs, as valid_time does along steps
        along = {
            str(variable.dims[0])
            for name, variable in variables.items()
            if variable.ndim == 1 and role_of(name, variable) == role
        }
        dims = [dim for dim in along if dim not in variables or role == "time"]
    if len(dims) > 1:
        raise ValueError(
            f"Both {dims[0]!r} and {dims[1]!r} look like the {role} dim. Rename the right one "
            f"to {role!r}, and select from or stack the other."
        )
    return dims[0] if dims else None


def site_dims(array: xr.DataArray) -> list[str]:
    """The dims that are neither time nor member."""
    others = find_dim(array, "time"), find_dim(array, "member")
    return [str(dim) for dim in array.dims if dim not in others]


def find_coord(coords: Mapping[Hashable, xr.Variable], role: str) -> str | None:
    """The coordinate with a role; one that is called so comes first."""
    names = [str(name) for name, variable in coords.items() if role_of(name, variable) == role]
    return role if role in names else next(iter(names), None)


def time_variable(array: xr.DataArray, dim: str) -> xr.Variable:
    """The stamps along a time dim; 0, 1, 2, … if it has none."""
    along = {name: v for name, v in array.coords.variables.items() if v.dims == (dim,)}
    times = [name for name, variable in along.items() if role_of(name, variable) == "time"]
    # Of several, as WRF has, one that holds dates and not just minutes from the start.
    dated = [name for name in times if along[name].dtype.kind in "MOSU"]
    return array[dim if dim in times else next(iter(dated + times), dim)].variable
