"""Values at sites: a mesh for a grid, dots for stations, and a profile if there is no map."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch

from mpbayes.data.space import Space
from mpbayes.plots.coast import draw_coast, placement
from mpbayes.plots.panels import DATA, plain, titled, units, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTCOMES = {
    "converged": "#bcd9ec",
    "boundary": "#e69f00",
    "degenerate": "#7b3294",
    "failed": "#d7191c",
    "masked": "#e6e6e6",
}


def panel_size(space: Space) -> tuple[float, float]:
    """In inches, with room for a colour bar."""
    if (xy := _positions(space)) is None:
        return 4.2, 2.8
    width, height = (np.nanmax(along) - np.nanmin(along) + 1e-9 for along in xy)
    return 4.4, 0.9 + 2.9 * float(np.clip(height / width * _aspect(space, xy[1]), 0.4, 1.1))


def scale_for(values: np.ndarray, signed: bool) -> dict[str, Any]:
    """A colour map and its limits: diverging about 0 if the sign matters and varies."""
    values = values[np.isfinite(values)]
    if not values.size:
        return {"cmap": "viridis", "norm": Normalize(0, 1)}
    low, high = np.quantile(values, [0.01, 0.99] if values.size > 200 else [0, 1])
    if not signed:
        return {"cmap": "viridis", "norm": Normalize(low, high)}
    if low < 0 < high:
        return {"cmap": "RdBu_r", "norm": Normalize(-max(-low, high), max(-low, high))}
    return {"cmap": "YlOrRd" if low >= 0 else "YlGnBu_r", "norm": Normalize(low, high)}


def about_one(ratios: np.ndarray) -> dict[str, Any]:
    """On a log scale, with 1 in the middle."""
    reach = np.exp(np.nanmax(np.abs(np.log(ratios)), initial=np.log(2)))
    return {"cmap": "RdBu_r", "norm": LogNorm(1 / reach, reach)}


def whole_numbers(values: np.ndarray) -> dict[str, Any]:
    """A colour for each of 0, 1, 2 and so on."""
    count = int(np.nanmax(values, initial=0)) + 1
    cmap = mpl.colormaps["cividis"].resampled(max(count, 2))
    return {"cmap": cmap, "norm": BoundaryNorm(np.arange(max(count, 2) + 1) - 0.5, cmap.N)}


def field(
    ax: "Axes", space: Space, values: xr.DataArray, title: str, scale: dict[str, Any]
) -> None:
    titled(ax, title)
    if not is_map(space, values):
        _profile(ax, space, values, DATA)
        ax.set_ylabel(units(values))
        # Estimates on a boundary can be huge, and would flatten the rest.
        if scale["cmap"] == "viridis" and values.max() > 50 * values.median() > 0 <= values.min():
            ax.set_yscale("log")
        return
    artist, norm = _coloured(ax, space, space.flatten(values), scale), scale["norm"]
    beyond = bool((values < norm.vmin).any()) + 2 * bool((values > norm.vmax).any())
    bar = ax.figure.colorbar(
        artist,
        cax=ax.inset_axes((1.03, 0, 0.04, 1)),
        label=units(values),
        extend=["neither", "min", "max", "both"][beyond],
    )
    if isinstance(norm, BoundaryNorm):
        bar.set_ticks(norm.boundaries[1:] - 0.5)
        bar.minorticks_off()


def outcomes(
    ax: "Axes", space: Space, status: xr.DataArray, title: str, key: Mapping[str, Any] = _OUTCOMES
) -> None:
    labels, colours = np.array(list(key)), list(key.values())
    codes = status.copy(data=(status.values[..., None] == labels).argmax(axis=-1))
    titled(ax, title)
    if is_map(space, status):
        scale = {"cmap": ListedColormap(colours), "norm": Normalize(-0.5, len(labels) - 0.5)}
        _coloured(ax, space, space.flatten(codes), scale)
    else:
        _profile(ax, space, codes, [colours[code] for code in codes.values.ravel()])
        ax.set(yticks=range(len(labels)), yticklabels=labels, ylim=(-0.5, len(labels) - 0.5))
    counts = np.bincount(codes.values.ravel(), minlength=len(labels))
    shown = [
        Patch(color=colours[k], label=f"{labels[k]}: {n:,}") for k, n in enumerate(counts) if n
    ]
    ax.legend(
        handles=shown, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )


def matrix(ax: "Axes", values: np.ndarray, title: str) -> None:
    image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    ax.set(xlabel="site number", ylabel="site number")
    titled(ax, title)


def _positions(space: Space) -> tuple[np.ndarray, np.ndarray] | None:
    if space.on_sphere:
        lon = space.along_sites("lon")
        # Of the two usual spans of longitude, the one that does not cut the region in two.
        spans = [lon, lon % 360, (lon + 180) % 360 - 180]
        widths = [np.nanmax(span) - np.nanmin(span) for span in spans]
        is_cut = min(widths) < widths[0] - 30
        return spans[np.argmin(widths)] if is_cut else lon, space.along_sites("lat")
    if space.name("x") and space.name("y"):
        return space.along_sites("x"), space.along_sites("y")
    return None


def is_map(space: Space, values: xr.DataArray) -> bool:
    has_plane = len(space.dims) == 2 or _positions(space) is not None
    return has_plane and set(values.dims) == set(space.dims)


def _aspect(space: Space, y: np.ndarray) -> float:
    return 1 / max(np.cos(np.radians(np.nanmean(y))), 0.2) if space.on_sphere else 1.0


def _coloured(ax: "Axes", space: Space, values: np.ndarray, scale: dict[str, Any]) -> Any:
    shape, xy = tuple(space.sizes.values()), _positions(space)
    if xy is None:  # a grid without positions
        ax.set(ylabel=plain(space.dims[0]), xlabel=plain(space.dims[1]))
        return ax.pcolormesh(values.reshape(shape), **scale)
    artist: Any
    options = scale | (placement(ax) if space.on_sphere else {})
    if (mesh := _as_mesh(*(a.reshape(shape) for a in (*xy, values)))) is not None:
        artist = ax.pcolormesh(*mesh, shading="nearest", rasterized=True, **options)
        ax.set_facecolor("0.8")  # or missing cells would pass for zeros
    else:
        size, edge = np.clip(8000 / space.size, 1, 60), 0.3 * (space.size < 1000)
        artist = ax.scatter(*xy, size, values, edgecolors="0.3", linewidths=edge, **options)
    if space.on_sphere:
        draw_coast(ax)
        ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    else:
        x, y = (xr.DataArray(space.coords[space.name(role)]) for role in "xy")
        ax.set(xlabel=with_units(space.name("x"), x), ylabel=with_units(space.name("y"), y))
    if not placement(ax):
        ax.set_aspect(_aspect(space, xy[1]), "datalim" if mesh is None else "box")
    return artist


def _as_mesh(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Sorted axes and (y, x) values, if the sites form a rectangular grid."""
    if values.ndim == 2 and min(values.shape) > 1:
        for across, up, grid in [(x, y, values), (x.T, y.T, values.T)]:
            if (across == across[0]).all() and (up == up[:, :1]).all():
                columns, rows = np.argsort(across[0]), np.argsort(up[:, 0])
                return across[0, columns], up[rows, 0], grid[np.ix_(rows, columns)]
    return None


def _profile(ax: "Axes", space: Space, values: xr.DataArray, colour: Any) -> None:
    """Against latitude, position on a line, or the sites' labels."""
    dim = values.dims[0] if values.ndim else None
    name = next((n for n in map(space.name, ["lat", "x"]) if n in values.coords), dim)
    along = values[name] if name else xr.DataArray([""])
    numeric = along.dtype.kind in "iuf"
    x = along.values if numeric else np.arange(along.size)
    ax.scatter(x, values.values.ravel(), 14, colour)
    if not numeric and along.size <= 30:
        ax.set_xticks(range(along.size), map(plain, along.values), rotation=90)
    latitude_names = str(space.name("lat")), f"{(space.grid_dims or ' ')[0]}_"  # as in lat_pair
    by_latitude = space.on_sphere and str(name).startswith(latitude_names)
    ax.set_xlabel("latitude (°N)" if by_latitude else with_units(name or "", along))
