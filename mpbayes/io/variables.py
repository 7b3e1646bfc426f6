"""Several variables that were read one by one, on the same times and sites."""

from collections.abc import Mapping

import xarray as xr

from mpbayes.data.names import find_dim
from mpbayes.data.space import Space
from mpbayes.data.time import common_axis


def merged(arrays: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Times are matched by calendar period. A time, member or station that one lacks is a gap."""
    first = next(iter(arrays.values()))
    time_dim = str(find_dim(first, "time"))
    site_dims = [str(d) for d in first.dims if d not in (time_dim, find_dim(first, "member"))]
    labelled = len(site_dims) == 1 and site_dims[0] in first.indexes
    arrays = {
        name: array.rename({find_dim(array, "time"): time_dim}).sortby(time_dim)
        for name, array in arrays.items()
    }
    axis = common_axis({name: array[time_dim].values for name, array in arrays.items()})
    space, aligned = Space.of(first, site_dims), {}
    for name, array in arrays.items():
        stamps = axis.stamps_at(axis.locate(array[time_dim].values, repr(name)))
        if not labelled:
            array = space.align(array, repr(name)).assign_coords(space.coords)
        scalars = [key for key, coord in array.coords.items() if not coord.ndim]
        aligned[name] = array.drop_vars(scalars).assign_coords({time_dim: stamps}).rename(name)
    try:
        return xr.merge(
            aligned.values(), "no_conflicts", "outer", combine_attrs="override"
        ).drop_attrs(deep=False)
    except xr.MergeError as error:
        detail = str(error).partition(". ")[0]
        raise ValueError(
            f"The variables {list(arrays)} disagree on their stations ({detail}). Read them one by "
            "one, and pass an xr.Dataset of them."
        ) from None
