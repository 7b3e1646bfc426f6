"""The periodograms of rings, beside their fitted spectra."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from mpbayes.plots import curves
from mpbayes.plots.panels import Panels, panels, returned
from mpbayes.spatial.axial.fitting import stack_of
from mpbayes.spatial.axial.grid import Rings

Known = Mapping[str, xr.DataArray]
Latitudes = float | Sequence[float] | None


def periodogram(rings: Rings, known: Known, lat: Latitudes = None, *, ax: Panels = None) -> Panels:
    shown = _nearest(_fitted_and_empirical(rings, known)["power"], "lat", lat)
    return _draw(ax, shown, "periodogram", ["lat"])


def cross_periodogram(
    rings: Rings, known: Known, lat: Latitudes = None, *, ax: Panels = None
) -> Panels:
    shown = _nearest(_fitted_and_empirical(rings, known)["cross"], "south", lat)
    return _draw(ax, shown, "cross-periodogram", ["south", "north"])


def _draw(ax: Panels, spectra: list[xr.DataArray], name: str, latitudes: list[str]) -> Panels:
    """A panel for each (source, wavenumber) array, titled by its coordinates ``latitudes``."""
    axes = panels(ax, len(spectra), (3.4, 2.9), columns=4)
    for panel, spectrum in zip(axes, spectra, strict=True):
        title = " and ".join(_latitude(spectrum[coord]) for coord in latitudes)
        curves.spectrum(panel, spectrum, name, title)
    return returned(axes)


def _fitted_and_empirical(rings: Rings, known: Known) -> xr.Dataset:
    """The spectra of each ring that varies, and of it with the next to the north."""
    power, count = known["power"].values[rings.order], float(known["count"])
    live = ~np.isnan(power[:, 0])
    stack, lat = stack_of(rings, known).subset(live), rings.latitudes[live]
    cross = np.exp(stack.log_rho + (stack.log_f[1:] + stack.log_f[:-1]) / 2)
    spectra = {
        "power": (("source", "lat", "wavenumber"), [power[live] / count, np.exp(stack.log_f)]),
        "cross": (("source", "south", "wavenumber"), [known["cross_power"].values / count, cross]),
    }
    latitudes = {"lat": lat, "south": lat[:-1], "north": ("south", lat[1:])}
    return xr.Dataset(spectra, {"source": ["empirical", "fitted"], **latitudes})


def _nearest(spectra: xr.DataArray, dim: str, lat: Latitudes) -> list[xr.DataArray]:
    usual = np.unique(np.quantile(spectra[dim], [0.125, 0.375, 0.625, 0.875], method="nearest"))
    wanted = usual if lat is None else np.ravel(lat)
    if not wanted.size or (np.abs(wanted) > 90).any():
        raise ValueError(f"`lat` must be one or more latitudes from -90 to 90; got {lat!r}.")
    return [spectra.sel({dim: latitude}, method="nearest") for latitude in wanted]


def _latitude(value: xr.DataArray) -> str:
    return f"{abs(float(value)):.3g}°{'S' if value < 0 else 'N'}"
