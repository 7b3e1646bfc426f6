"""Statistics by season and by time of day, for `diagnose`. Values are (member, time, site)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.data.calendars import DAY, in_seconds
from mpbayes.data.space import OTHER, VARIABLE, Space
from mpbayes.data.time import TimeAxis
from mpbayes.parts.domain import SEASON, Seasons

MEANING = {
    "seasonal_mean": "mean in each season",
    "seasonal_sd": "standard deviation about the fitted mean, in each season",
    "seasonal_memory": "lag-1 correlation about the fitted mean, in each season",
    "seasonal_offset": "mean about the fitted mean, in each season",
    "hourly_mean": "mean at each time of day",
    "hourly_sd": "standard deviation about the fitted mean, at each time of day",
    "hourly_offset": "mean about the fitted mean, at each time of day",
    "variable_correlation": "correlation of two variables at one site, about their fitted means",
    "variable_lag_correlation": "the same, with the other variable one time step later",
}


@dataclass(frozen=True)
class Calendar:
    """The cycles that a time axis has."""

    steps_a_year: float | None
    seasons: Seasons | None
    hours: Seasons | None  # the day, in up to 24 parts

    @classmethod
    def of(cls, time: TimeAxis, seasons: Seasons | None) -> "Calendar":
        hours = None
        if steps := time.steps_a_day:
            # The second added keeps a stamp on the hour from being rounded into the hour before.
            phase = (in_seconds(time.stamps[:1])[0] + 1) % DAY / DAY
            hours = Seasons(min(int(steps), 24), steps, phase)
        return cls(time.steps_a_year, seasons, hours)


def of_sites(
    values: np.ndarray, anomalies: np.ndarray, ticks: np.ndarray, space: Space, calendar: Calendar
) -> dict[str, xr.DataArray]:
    found = {}
    if seasons := calendar.seasons:
        for name, rows in _by_phase(values, anomalies, ticks, seasons).items():
            array = space.unflatten(rows, SEASON)
            found[f"seasonal_{name}"] = array.assign_coords({SEASON: seasons.labels})
    if hours := calendar.hours:
        starts = np.arange(hours.count) * 24 / hours.count
        for name, rows in _by_phase(values, anomalies, ticks, hours).items():
            found[f"hourly_{name}"] = space.unflatten(rows, "hour").assign_coords(hour=starts)
    return {name: array for name, array in found.items() if name in MEANING}


def _by_phase(
    values: np.ndarray, anomalies: np.ndarray, ticks: np.ndarray, cycle: Seasons
) -> dict[str, np.ndarray]:
    """Statistics as (part of the cycle, site)."""
    phase, rows = cycle.of(ticks), []
    for k in range(cycle.count):
        now, later = phase == k, np.flatnonzero(phase[1:] == k) + 1
        memory = _correlation(anomalies[:, later], anomalies[:, later - 1])
        own = anomalies[:, now]
        rows.append([mean_of(values[:, now]), mean_of(own**2) ** 0.5, memory, mean_of(own)])
    return dict(zip(["mean", "sd", "memory", "offset"], np.swapaxes(rows, 0, 1), strict=True))


def between_variables(
    anomalies: np.ndarray, ticks: np.ndarray, space: Space, seasons: Seasons | None
) -> xr.Dataset:
    parts = [anomalies[..., space.sites_of(name)] for name in space.variables]
    season = np.zeros(len(ticks)) if seasons is None else seasons.of(ticks)
    pairs = {dim: list(space.variables) for dim in (VARIABLE, VARIABLE + OTHER)}

    def at_lag(lag: int) -> xr.DataArray:
        found = []
        for k in range(1 if seasons is None else seasons.count):
            now = np.flatnonzero(season[: len(ticks) - lag] == k)
            found.append([[_correlation(a[:, now], b[:, now + lag]) for b in parts] for a in parts])
        array = space.single.unflatten(np.array(found), SEASON, *pairs).assign_coords(pairs)
        return array[0] if seasons is None else array.assign_coords({SEASON: seasons.labels})

    return xr.Dataset({"variable_correlation": at_lag(0), "variable_lag_correlation": at_lag(1)})


def weighted_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the sites that have values, for each column of (site, region) weights."""
    total = ~np.isnan(values) @ weights
    return np.nan_to_num(values) @ weights / np.where(total > 0, total, np.nan)


def in_blocks(values: np.ndarray, size: int) -> np.ndarray:
    """As (member, block, time, site), without the times after the last whole block."""
    count = values.shape[1] // size
    return values[:, : count * size].reshape(len(values), count, size, values.shape[2])


def mean_of(values: np.ndarray, axis: int | tuple[int, ...] = (0, 1)) -> np.ndarray:
    """Without NaN; NaN where there is nothing else."""
    count = (~np.isnan(values)).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)


def _correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a + 0 * b, b + 0 * a  # only where both are known
    a, b = a - mean_of(a), b - mean_of(b)
    scale = np.sqrt(mean_of(a**2) * mean_of(b**2))
    return mean_of(a * b) / np.where(scale > 0, scale, np.nan)
