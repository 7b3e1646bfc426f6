"""The statistics that `diagnose` takes alike of the data and of each run."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import scipy
import xarray as xr

from mpbayes.data.space import Space
from mpbayes.parts.domain import Times
from mpbayes.spatial.neighbors import maximin_order
from mpbayes.varma import whitening
from mpbayes.varma.checks import cycles, extremes, memory
from mpbayes.varma.checks.cycles import Calendar, mean_of, weighted_means
from mpbayes.varma.process import Process

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

_REGIONS = 12


@dataclass(frozen=True)
class Measure:
    process: Process
    space: Space
    times: Times
    regions: np.ndarray
    means: np.ndarray  # (member or 1, time, site)
    zeros: bool
    calendar: Calendar

    def __call__(self, values: np.ndarray) -> xr.Dataset:
        process, space, law = self.process, self.space, self.process.temporal
        x = np.where(process.active, values - self.means, np.nan)
        errors = process.whiten(values, self.times)[0]
        for member, own in enumerate(errors):
            own *= law.scale(self.times.select(member))
        errors = errors[whitening.after_lags(law, whitening.presence(values))]
        area = space.area
        by_region = area[:, None] * (self.regions[:, None] == np.arange(self.regions.max() + 1))
        rows, variance = x.reshape(-1, space.size), mean_of(x**2)
        found = {
            "variance": space.unflatten(variance),
            "lag1_correlation": space.unflatten(mean_of(x[:, 1:] * x[:, :-1]) / variance),
            "global_mean": xr.DataArray(_variance_of_means(rows, area[:, None])[0]),
            "global_innovation": xr.DataArray(_variance_of_means(errors, area[:, None])[0]),
            "regional_mean": xr.DataArray(_variance_of_means(rows, by_region), dims="region"),
        }
        active = np.where(process.active, values, np.nan)
        found |= {"offset": space.unflatten(mean_of(x)), "level": space.unflatten(mean_of(active))}
        found["areal_level"] = xr.DataArray(mean_of(weighted_means(active, area[:, None]))[0])
        rise = np.linspace(-1, 1, x.shape[1])[:, None] + 0 * x
        rise -= mean_of(rise)
        found["drift"] = space.unflatten(2 * mean_of(rise * x) / (mean_of(rise**2) + 1e-300))
        year, means = self.calendar.steps_a_year, weighted_means(x, np.c_[area, by_region])
        found |= memory.of_means(means) | memory.of_sums(x, means, space, year)
        found |= extremes.tails(active, space, area) | extremes.yearly(active, space, year)
        found |= extremes.spells(active, space) if self.zeros else {}
        found |= cycles.of_sites(active, x, self.times.ticks, space, self.calendar)
        if space.grid_dims:
            field = space.unflatten(rows, "row")
            for name, role, dim in zip(
                ["north_south", "east_west"], ["lat", "lon"], space.grid_dims, strict=True
            ):
                ordered = field.sortby(str(space.name(role)))
                squares = (ordered - ordered.shift({dim: -1})) ** 2
                by_latitude = mean_over(squares, ["row", space.grid_dims[1]])
                found[f"{name}_contrast"] = by_latitude.reindex_like(field)
        return xr.Dataset(found)


def mean_over(values: Labelled, dims: list[str]) -> Labelled:
    """xarray's own silences a warning, which is not safe on several threads."""
    return values.sum(dims) / values.count(dims)


def _variance_of_means(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return mean_of(weighted_means(rows, weights) ** 2, 0)


def regions_of(space: Space, active: np.ndarray) -> np.ndarray:
    """Each site's nearest among a few well-spread sites; one region if there are no positions."""
    regions = np.zeros(space.size, dtype=int)
    if space.on_sphere or space.name("x"):
        placed = active & np.isfinite(space.points).all(axis=1)
        points = space.points[placed]
        some = np.unique(points[:: max(len(points) // 1009, 1)], axis=0)
        count = int(np.clip(len(some) // 5, 1, _REGIONS))
        regions[placed] = scipy.cluster.vq.vq(points, some[maximin_order(some)[:count]])[0]
    return regions
