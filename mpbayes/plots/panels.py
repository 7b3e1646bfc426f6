"""Axes to draw on, and their labels."""

import math
import textwrap
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panels: TypeAlias = Any  # one Axes, an array of them, or None for new ones

DATA, MODEL = "#1f6fb4", "#c8362d"  # the colours of what was observed and of what was fitted


def panels(ax: Panels, count: int, size: tuple[float, float], columns: int = 3) -> list["Axes"]:
    """The user's axes, or so many new ones of this size in inches."""
    if ax is not None:
        if len(given := np.ravel(np.asarray(ax, dtype=object)).tolist()) != count:
            raise ValueError(f"This figure has {count} panel(s), but `ax` has {len(given)} axes.")
        return given
    import matplotlib.pyplot as plt

    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def returned(axes: list["Axes"]) -> Panels:
    """One Axes, or an array of them, as ``plt.subplots`` gives."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def plain(text: object) -> str:
    """A user's text, which matplotlib is not to read as mathematics."""
    return str(text).replace("$", r"\$")


def units(array: xr.DataArray) -> str:
    text = array.attrs.get("units", "1")
    return "" if text == "1" else plain(text)


def with_units(name: object, array: xr.DataArray) -> str:
    return plain(name) + (f" ({units(array)})" if units(array) else "")


def titled(ax: "Axes", text: object) -> None:
    ax.set_title(textwrap.fill(plain(text), 48), fontsize="medium")
