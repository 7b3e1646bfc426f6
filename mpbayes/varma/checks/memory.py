"""The memory of global and regional means, for `diagnose`."""

import numpy as np
import xarray as xr

from mpbayes.varma.checks.cycles import mean_of

MEANING = {
    "global_mean_memory": "autocorrelation of the global mean about its fitted value",
    "regional_mean_memory": "autocorrelation of each region's mean about its fitted value",
    "global_mean_spectrum": "spectral density of the global mean; its mean is the variance",
    "regional_mean_spectrum": "spectral density of each region's mean; its mean is the variance",
}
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
