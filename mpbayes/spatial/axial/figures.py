"""The periodograms of rings, beside their fitted spectra."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.plots import curves
from mpbayes.plots.panels import Panels, panels, returned
from mpbayes.spatial.axial.fitting import stack_of
from mpbayes.spatial.axial.grid import Rings

Known = Mapping[str, xr.DataArray]
Latitudes = float | Sequence[float] | None


@dataclass(frozen=True)
class Spectra:
    rings: Rings

    def periodogram(self, known: Known, lat: Latitudes = None, *, ax: Panels = None) -> Panels:
        rings = _nearest(self._fitted_and_empirical(known)["own"], "lat", lat)
        axes = panels(ax, len(rings), (3.4, 2.9), columns=4)
        for panel, ring in zip(axes, rings, strict=True):
            curves.spectrum(panel, ring, "periodogram", _latitude(ring["lat"]))
        return returned(axes)

    def cross_periodogram(
        self, known: Known, lat: Latitudes = None, *, ax: Panels = None
    ) -> Panels:
        pairs = _nearest(self._fitted_and_empirical(known)["cross"], "south", lat)
        axes = panels(ax, len(pairs), (3.4, 2.9), columns=4)
        for panel, pair in zip(axes, pairs, strict=True):
            title = f"{_latitude(pair['south'])} and {_latitude(pair['north'])}"
            curves.spectrum(panel, pair, "cross-periodogram", title)
        return returned(axes)

    def _fitted_and_empirical(self, known: Known) -> xr.Dataset:
        """The spectra of each ring that varies, and of it with the next to the north."""
        power, count = known["power"].values[self.rings.order], float(known["count"])
        live = ~np.isnan(power[:, 0])
        stack = stack_of(self.rings, known).subset(live)
        cross = np.exp(stack.log_rho + (stack.log_f[1:] + stack.log_f[:-1]) / 2)
        own = np.stack([power[live] / count, np.exp(stack.log_f)])
        between = np.stack([known["cross_power"].values / count, cross])
        lat = self.rings.latitudes[live]
        return xr.Dataset(
            {
                "own": (("source", "lat", "wavenumber"), own),
                "cross": (("source", "south", "wavenumber"), between),
            },
            {
                "source": ["empirical", "fitted"],
                "lat": lat,
                "south": lat[:-1],
                "north": ("south", lat[1:]),
            },
        )


def _nearest(spectra: xr.DataArray, dim: str, lat: Latitudes) -> list[xr.DataArray]:
    usual = np.unique(np.quantile(spectra[dim], [0.125, 0.375, 0.625, 0.875], method="nearest"))
    wanted = usual if lat is None else np.ravel(lat)
    if not wanted.size or (np.abs(wanted) > 90).any():
        raise ValueError(f"`lat` must be one or more latitudes from -90 to 90; got {lat!r}.")
    return [spectra.sel({dim: each}, method="nearest") for each in wanted]


def _latitude(value: xr.DataArray) -> str:
    return f"{abs(float(value)):.3g}°{'S' if value < 0 else 'N'}"
