"""The memory of sites and of areas, from one step to a decade, for `diagnose`."""

import numpy as np
import xarray as xr

from mpbayes.data.space import Space
from mpbayes.varma.checks.cycles import in_blocks, mean_of

MEANING = {
    "global_mean_memory": "autocorrelation of the global mean about its fitted value",
    "regional_mean_memory": "autocorrelation of each region's mean about its fitted value",
    "global_mean_spectrum": "spectral density of the global mean; its mean is the variance",
    "regional_mean_spectrum": "spectral density of each region's mean; its mean is the variance",
    "site_sum_sd": "standard deviation of each site's sums over a span, about a straight line",
    "global_sum_sd": "standard deviation of the global mean's sums over a span, likewise",
    "regional_sum_sd": "standard deviation of each regional mean's sums over a span, likewise",
}
_YEARS = {"week": 7 / 365.25, "month": 1 / 12, "year": 1.0, "decade": 10.0}
_FEWEST_SPANS = 4
_LAGS, _LONGEST_WINDOW = 10, 64


def of_means(means: np.ndarray) -> dict[str, xr.DataArray]:
    """Of (member, time, region) means with gaps, the whole first."""
    length = means.shape[1]
    window = int(np.clip(2 * np.sqrt(length), 2, min(_LONGEST_WINDOW, length)))
    lags = np.arange(max(window, min(_LAGS + 1, length)))
    covariance = np.array([mean_of(means[:, lag:] * means[:, : length - lag]) for lag in lags])
    memory = covariance[1 : _LAGS + 1] / np.where(covariance[0] > 0, covariance[0], np.nan)
    # Bartlett's estimate, which needs only the covariances, and so takes gaps.
    frequency = np.linspace(0, 0.5, window + 1)
    taper = np.maximum(1 - lags / window, 0) * np.where(lags, 2, 1)
    waves = taper * np.cos(2 * np.pi * np.outer(frequency, lags))
    spectrum = np.maximum(waves @ np.nan_to_num(covariance), 0) + 0 * covariance[0]
    along = {
        "memory": (memory, xr.Variable("lag", lags[1 : _LAGS + 1], {"units": "time steps"})),
        "spectrum": (spectrum, xr.Variable("frequency", frequency, {"units": "cycles a step"})),
    }
    found: dict[str, xr.DataArray] = {}
    for name, (values, labels) in along.items():
        both = xr.DataArray(values, {labels.dims[0]: labels}, (*labels.dims, "region"))
        found |= {f"global_mean_{name}": both[:, 0], f"regional_mean_{name}": both[:, 1:].T}
    return found


def spans_of(steps_a_year: float | None, length: int, fewest: int) -> dict[str, int]:
    """The time steps in each span of which so long a record has ``fewest`` or more."""
    sizes = {f"{size} steps": size for size in (10, 100)}
    if steps_a_year:
        sizes = {name: round(years * steps_a_year) for name, years in _YEARS.items()}
    return {name: size for name, size in sizes.items() if 2 <= size <= length // fewest}


def of_sums(
    anomalies: np.ndarray, means: np.ndarray, space: Space, steps_a_year: float | None
) -> dict[str, xr.DataArray]:
    """Of (member, time, site) values, and their means as for `of_means`."""
    if not (spans := spans_of(steps_a_year, means.shape[1], _FEWEST_SPANS)):
        return {}
    sites, areas = (np.array([_sum_sd(x, n) for n in spans.values()]) for x in (anomalies, means))
    labels = {"span": list(spans)}
    both = xr.DataArray(areas, labels, ("span", "region"))
    return {
        "site_sum_sd": space.unflatten(sites, "span").assign_coords(labels),
        "global_sum_sd": both[:, 0],
        "regional_sum_sd": both[:, 1:],
    }


def _sum_sd(values: np.ndarray, size: int) -> np.ndarray:
    """A span counts if half of it is known.

    A fitted mean absorbs the level and trend of its own record but not those of a run, so they are
    taken from both.
    """
    blocks = in_blocks(values, size)
    count = (~np.isnan(blocks)).sum(axis=2)
    sums = size * np.nansum(blocks, axis=2) / np.where(2 * count >= size, count, np.nan)
    rise = np.arange(sums.shape[1])[:, None] + 0 * sums
    sums, rise = sums - mean_of(sums), rise - mean_of(rise)
    rest = sums - rise * mean_of(rise * sums) / (mean_of(rise**2) + 1e-300)
    known = (~np.isnan(sums)).sum(axis=(0, 1))
    freedom = np.where(known >= _FEWEST_SPANS, known - 2, np.nan)
    return np.sqrt(np.nansum(rest**2, axis=(0, 1)) / freedom)
