"""Picking a spatial model for a user who named none."""

from contextlib import suppress

import xarray as xr

from mpbayes.data.panel import as_panel
from mpbayes.spatial.axial import AxiallySymmetric
from mpbayes.spatial.independent import Independent
from mpbayes.spatial.matern import Matern
from mpbayes.spatial.protocol import SpatialModel
from mpbayes.spatial.unstructured import Unstructured


def suited_to(data: xr.DataArray) -> SpatialModel:
    """The first model that accepts the data: global grids, placed sites, then any sites."""
    panel = as_panel(data)
    space, usable = panel.layout.space, panel.usable()
    # Sites that have coordinates get Matérn's complaint about a bad one, not another model.
    placed = (space.on_sphere or space.name("x")) and usable.any(axis=0).sum() > 1
    with suppress(ValueError):
        AxiallySymmetric()._check(space, usable)
        return AxiallySymmetric()
    if placed:
        return Matern()
    with suppress(ValueError):
        Unstructured()._check(space, usable)
        return Unstructured()
    return Independent()
