"""Picking a spatial model for a user who named none."""

from contextlib import suppress

import numpy as np

from mpbayes.data.panel import Panel
from mpbayes.spatial.axial import AxiallySymmetric
from mpbayes.spatial.independent import Independent
from mpbayes.spatial.matern import Matern
from mpbayes.spatial.protocol import SpatialModel
from mpbayes.spatial.unstructured import Unstructured


def suited_to(panel: Panel) -> SpatialModel:
    """The first model that accepts the data: global grids, placed sites, then any sites."""
    space = panel.layout.space
    # Sites that have coordinates get Matérn's complaint about a bad one, not another model.
    placed = (space.on_sphere or space.name("x")) and np.count_nonzero(panel.survey.usable) > 1
    with suppress(ValueError):
        AxiallySymmetric()._check(panel)
        return AxiallySymmetric()
    if placed:
        return Matern()
    with suppress(ValueError):
        Unstructured()._check(panel)
        return Unstructured()
    return Independent()
