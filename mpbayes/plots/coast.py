"""Coastlines, where Cartopy and its data are already at hand. Nothing is downloaded."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.collections import LineCollection

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def placement(ax: "Axes") -> dict[str, Any]:
    """What a drawing call needs to take degrees, if the user's axes have a map projection."""
    return (
        {"transform": import_module("cartopy.crs").PlateCarree()}
        if hasattr(ax, "coastlines")
        else {}
    )


def draw_coast(ax: "Axes") -> None:
    if (path := _shapefile()) is None:
        return
    shapes = import_module("cartopy.io.shapereader").Reader(path)
    lines = [
        np.asarray(line.coords)[:, :2]
        for shape in shapes.geometries()
        for line in getattr(shape, "geoms", [shape])
    ]
    shapes.close()
    turns = [0] if placement(ax) else [-360, 0, 360]  # whichever way the data count longitude
    shifted = [line + np.array([turn, 0]) for line in lines for turn in turns]
    coast = LineCollection(shifted, colors="0.15", linewidths=0.5, **placement(ax))
    ax.add_collection(coast, autolim=False)


def _shapefile() -> Path | None:
    if not find_spec("cartopy"):
        return None
    config = import_module("cartopy").config
    paths = (
        Path(config[key], "shapefiles/natural_earth/physical", f"ne_{scale}_coastline.shp")
        for scale in ("110m", "50m", "10m")
        for key in ("pre_existing_data_dir", "data_dir")
    )
    return next((path for path in paths if path.is_file()), None)
