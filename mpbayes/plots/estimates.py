"""A plan's estimates, subset by subset."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from mpbayes.data.names import find_coord
from mpbayes.data.space import Space
from mpbayes.plots import maps
from mpbayes.plots.panels import DATA, MODEL, Panels, panels, plain, returned, titled
from mpbayes.stepwise.result import PlanFit, contents, unpooled

_KINDS = ("auto", "map", "forest", "shrinkage")
_MOST_PANELS, _MOST_NAMED, _MOST_DRAWN = 12, 40, 2000
_ERRORS = 1.96


def plot_estimates(
    result: PlanFit,
    names: str | Sequence[str] | None = None,
    kind: str = "auto",
    *,
    ax: Panels = None,
) -> Panels:
    """Draw the estimates that a plan has for each subset.

    Parameters
    ----------
    result
        From `Plan.fit`.
    names
        Of the estimates. A vector has a panel for each entry. By default, the first few.
    kind
        A "map" needs a grid, or coordinates or columns such as ``lat`` and ``lon``, or ``x`` and
        ``y``. A "forest" has each estimate ± 1.96 standard errors, in order of size. "shrinkage"
        joins each to what the subset's own values would give without any prior. "auto" is a map if
        there can be one, and otherwise a forest.
    ax
        Axes to draw on: one for each panel.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them.

    Examples
    --------
    >>> mp.plot_estimates(result, "slope", "forest").get_title()
    'slope'
    """
    if not isinstance(result, PlanFit):
        raise TypeError("plot_estimates takes the result of a Plan. A built-in model has fit.plot.")
    if kind not in _KINDS:
        raise ValueError(f"`kind` must be one of {_KINDS}; got {kind!r}.")
    shown = list(_entries(result, names))[: None if names else _MOST_PANELS]
    spaces = [_space(result, values) for _, _, values in shown]
    on_maps = all(maps.is_map(space, item[2]) for space, item in zip(spaces, shown, strict=True))
    if kind == "map" and not on_maps:
        raise ValueError("A map needs the subsets' positions, as `lat` and `lon`, or `x` and `y`.")
    if kind == "map" or (kind == "auto" and on_maps):
        axes = panels(ax, len(shown), maps.panel_size(spaces[0]))
        for panel, space, (name, entry, values) in zip(axes, spaces, shown, strict=True):
            low, high = np.nanquantile(values, [0.1, 0.9])
            scale = maps.scale_for(values.values, signed=low < 0 < high)
            maps.field(panel, space, values, _title(name, entry, result), scale)
        return returned(axes)
    other = unpooled(result) if kind == "shrinkage" else result.stderr()
    height = 1.2 + 0.17 * min(max(values.size for _, _, values in shown), _MOST_NAMED // 2 + 5)
    axes = panels(ax, len(shown), (4.2, height))
    for panel, (name, entry, values) in zip(axes, shown, strict=True):
        (_shrinkage if kind == "shrinkage" else _forest)(panel, values, other[name].isel(entry))
        titled(panel, _title(name, entry, result))
    return returned(axes)


def _entries(result: PlanFit, names: Any) -> Iterator[tuple[str, dict[Any, int], xr.DataArray]]:
    """Each estimate's name, an index of its own dims, and its values on the subsets' dims."""
    params = result.params
    over = {n: step.over for step in contents(result)[0].outlines for n in step.estimates}
    offered = [
        name
        for name, dims in over.items()
        if dims and set(dims) <= set(params[name].dims) and params[name].dtype.kind in "iuf"
    ]
    wanted = offered if names is None else [names] if isinstance(names, str) else list(names)
    if not offered:
        raise ValueError("No estimate differs between subsets, so there is nothing to draw.")
    if not wanted or set(wanted) - set(offered):
        raise ValueError(f"The estimates that differ by subset are {offered}; got {wanted}.")
    for name in wanted:
        sizes = {dim: size for dim, size in params[name].sizes.items() if dim not in over[name]}
        for index in np.ndindex(*sizes.values()):
            entry = dict(zip(sizes, index, strict=True))
            yield name, entry, params[name].isel(entry, drop=True)


def _title(name: str, entry: dict[Any, int], result: PlanFit) -> str:
    labels = ", ".join(str(result.params[dim].values[at]) for dim, at in entry.items())
    return f"{name}[{labels}]" if entry else name


def _space(result: PlanFit, values: xr.DataArray) -> Space:
    """With any positions among the data's variables that are the same within each subset."""
    fitted, dims = contents(result)[1], list(map(str, values.dims))
    data = xr.Dataset() if fitted is None else fitted.data
    for role in ("lat", "lon", "x", "y"):
        if (name := find_coord(data.variables, role)) is None or name in values.coords:
            continue
        if data[name].dims and set(data[name].dims) <= set(dims):
            values = values.assign_coords({name: data[name].variable.compute()})
        elif len(dims) == 1 and dims[0] in data and data[dims[0]].dims == data[name].dims:
            grouped = pd.Series(data[name].values).groupby(data[dims[0]].values)
            if (grouped.nunique() <= 1).all():
                by_subset = grouped.first().reindex(values[dims[0]].values).to_numpy()
                values = values.assign_coords({name: (dims[0], by_subset)})
    return Space.of(values, dims)


def _in_order(ax: Axes, values: xr.DataArray, other: xr.DataArray) -> tuple[Any, ...]:
    """The heights, both values at each, and the marks' size. Of very many subsets, a sample."""
    table = pd.DataFrame({"own": values.to_series(), "other": other.to_series()})
    table = table.dropna(subset="own").sort_values("own")
    heights = np.arange(len(table))[:: len(table) // _MOST_DRAWN + 1]
    if len(table) <= _MOST_NAMED:
        ax.set_yticks(heights, map(plain, table.index), fontsize="x-small")
    order = ", in order" * (len(table) > _MOST_NAMED)
    ax.set_ylabel(plain(" × ".join(map(str, values.dims))) + order)
    size = min(1.0, _MOST_NAMED / max(len(heights), 1)) ** 0.5
    return heights, *table.to_numpy(float)[heights].T, size


def _forest(ax: Axes, values: xr.DataArray, errors: xr.DataArray) -> None:
    heights, x, sd, size = _in_order(ax, values, errors)
    ax.hlines(heights, x - _ERRORS * sd, x + _ERRORS * sd, color="0.6", linewidth=1.2 * size)
    ax.plot(x, heights, "o", color=MODEL, markersize=1 + 3 * size)
    ax.set_xlabel(f"estimate ± {_ERRORS} standard errors")


def _shrinkage(ax: Axes, values: xr.DataArray, alone: xr.DataArray) -> None:
    heights, shrunk, raw, size = _in_order(ax, values, alone)
    ax.hlines(heights, raw, shrunk, color="0.7", linewidth=size)
    ax.plot(raw, heights, "o", color=DATA, markersize=1 + 3 * size, fillstyle="none", label="alone")
    ax.plot(shrunk, heights, "o", color=MODEL, markersize=1 + 3 * size, label="estimate")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
