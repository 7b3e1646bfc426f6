"""New places, given in the terms of a fit's own sites."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.data.names import find_coord
from mpbayes.data.space import Space
from mpbayes.io.conventions import in_degrees
from mpbayes.io.objects import without_multiindex


def as_places(sites: Any, fitted: Space) -> Space:
    """The places in an xarray object, a DataFrame or a dict of coordinates."""
    roles = fitted.position_roles
    dim = fitted.dims[0] if len(fitted.dims) == 1 else "site"
    if isinstance(sites, pd.DataFrame):
        coords = {str(name): (dim, column.to_numpy()) for name, column in sites.items()}
        sites = xr.Dataset(coords={dim: sites.index.to_numpy(), **coords})
    elif isinstance(sites, xr.Dataset):
        placing = filter(None, (find_coord(sites.variables, role) for role in roles))
        sites = sites.set_coords([*placing, *(name for name in sites if name in fitted.coords)])
    elif isinstance(sites, Mapping):
        columns = np.broadcast_arrays(*map(np.atleast_1d, sites.values()))
        sites = xr.Dataset(coords={name: (dim, c) for name, c in zip(sites, columns, strict=True)})
    elif not isinstance(sites, xr.DataArray):
        raise TypeError(
            f"`sites` must be a DataFrame, a dict or an xarray object with {' and '.join(roles)}, "
            f"not {type(sites).__name__}."
        )
    sites = in_degrees(without_multiindex(sites))
    names = [find_coord(sites.coords.variables, role) for role in roles]
    if None in names:
        raise ValueError(
            f"`sites` must have the coordinates {' and '.join(roles)}, as the fit's sites do; it "
            f"has {list(sites.coords)}."
        )
    along = {d for name in names for d in sites[name].dims}
    if not along:
        own = [name for name in sites.coords if name in fitted.coords and not sites[name].ndim]
        sites = xr.Dataset(coords={k: (dim, [sites[k].item()]) for k in {*names, *own} - {dim}})
    space = Space.of(sites, [str(d) for d in sites.dims if d in (along or {dim})])
    if space.size == 0 or space.position_roles != roles:
        raise ValueError(
            f"`sites` must hold at least one place, given by {' and '.join(roles)} alone."
        )
    space.check_placed(np.arange(space.size))
    return space
