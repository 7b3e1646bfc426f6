"""Statistics by season, for `diagnose`. Values are (member, time, site)."""

import numpy as np
import xarray as xr

from mpbayes.data.space import OTHER, VARIABLE, Space
from mpbayes.parts.domain import SEASON, Seasons

MEANING = {
    "seasonal_mean": "mean in each season",
    "seasonal_sd": "standard deviation about the fitted mean, in each season",
    "seasonal_memory": "lag-1 correlation about the fitted mean, in each season",
    "seasonal_offset": "mean about the fitted mean, in each season",
    "variable_correlation": "correlation of two variables at one site, about their fitted means",
}


def of_sites(
    values: np.ndarray, anomalies: np.ndarray, ticks: np.ndarray, space: Space, seasons: Seasons
) -> dict[str, xr.DataArray]:
    season, rows = seasons.of(ticks), []
    for k in range(seasons.count):
        now, later = season == k, np.flatnonzero(season[1:] == k) + 1
        memory = _correlation(anomalies[:, later], anomalies[:, later - 1])
        own = anomalies[:, now]
        rows.append([mean_of(values[:, now]), mean_of(own**2) ** 0.5, memory, mean_of(own)])
    return {
        name: space.unflatten(each, SEASON).assign_coords({SEASON: seasons.labels})
        for name, each in zip(MEANING, np.swapaxes(rows, 0, 1), strict=False)
    }


def between_variables(
    anomalies: np.ndarray, ticks: np.ndarray, space: Space, seasons: Seasons | None
) -> xr.DataArray:
    parts = [anomalies[..., space.sites_of(name)] for name in space.variables]
    season = np.zeros(len(ticks)) if seasons is None else seasons.of(ticks)
    found = [
        [[_correlation(a[:, season == k], b[:, season == k]) for b in parts] for a in parts]
        for k in range(1 if seasons is None else seasons.count)
    ]
    pairs = {dim: list(space.variables) for dim in (VARIABLE, VARIABLE + OTHER)}
    array = space.single.unflatten(np.array(found), SEASON, *pairs).assign_coords(pairs)
    return array[0] if seasons is None else array.assign_coords({SEASON: seasons.labels})


def mean_of(values: np.ndarray, axis: int | tuple[int, ...] = (0, 1)) -> np.ndarray:
    """Without NaN; NaN where there is nothing else."""
    count = (~np.isnan(values)).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)


def _correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a + 0 * b, b + 0 * a  # only where both are known
    a, b = a - mean_of(a), b - mean_of(b)
    scale = np.sqrt(mean_of(a**2) * mean_of(b**2))
    return mean_of(a * b) / np.where(scale > 0, scale, np.nan)
