"""Picking a spatial model for a user who named none."""

from contextlib import suppress

import numpy as np

from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Times
from mpbayes.parts.spatial import SpatialModel
from mpbayes.spatial.axial import AxiallySymmetric
from mpbayes.spatial.independent import Independent
from mpbayes.spatial.matern import Matern
from mpbayes.spatial.nonstationary import Nonstationary
from mpbayes.spatial.unstructured import Unstructured
from mpbayes.varma.chain import Chain, Parts


def suited_to(panel: Panel) -> SpatialModel:
    """The first model that accepts the data: global grids, placed sites, then any sites."""
    space = panel.layout.space
    domain, times = Chain.of(Parts(), panel.layout, []).domain, Times.at(panel.ticks)
    # Sites that have coordinates get Matérn's complaint about a bad one, not another model.
    placed = (space.on_sphere or space.name("x")) and np.count_nonzero(panel.usable) > 1
    if placed and space.variables:
        return Nonstationary()
    with suppress(ValueError):
        AxiallySymmetric().check_data(domain, panel, times)
        return AxiallySymmetric()
    if placed:
        return Matern()
    with suppress(ValueError):
        Unstructured().check_data(domain, panel, times)
        return Unstructured()
    return Independent()
