"""The times after the data."""

import numpy as np

from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.conditioning import Moments
from mpbayes.varma.prediction.origin import estimate


def forecast(
    process: Anomalies,
    state: np.ndarray,
    observed: np.ndarray,
    ticks: np.ndarray,
    generators: list[np.random.Generator],
) -> Moments:
    """One member's, from its part of an `Origin`."""
    before = ticks[0] + np.arange(-len(observed), 0)
    state, driven = np.split(state, process.dynamics.state_shape[:1])
    runs, true_states = process.runs(generators, before)
    runs, driven_errors = process.as_seen(runs, observed)
    columns = np.concatenate([np.zeros((*observed.shape, 1)), runs], axis=2)
    estimated, covariance = estimate(process, columns, observed, before)
    draws = np.empty((len(generators), len(ticks), state.shape[1]))
    for k, rng in enumerate(generators):
        start = np.ascontiguousarray(
            state[..., k % state.shape[-1]] + true_states[..., k] - estimated[..., k + 1]
        )
        draws[k], _ = process.run(rng, ticks, start)
        process.system.add_driven(
            draws[k], driven[..., k % state.shape[-1]] + driven_errors[..., k]
        )
    dynamics, length = process.dynamics.since(ticks[0]), len(ticks)
    mean = state.mean(axis=-1)
    apart = state - mean[..., None]
    covariance = covariance + np.einsum("isv,jsv->ijs", apart, apart) / state.shape[-1]
    expected, variance = (
        dynamics.response(mean, length),
        dynamics.forecast_variance(covariance, length),
    )
    process.system.add_driven(expected, driven.mean(axis=-1))
    # For the modes, the forecast began after the last field that had any value.
    since = len(observed) - np.flatnonzero(np.r_[True, observed.any(axis=1)])[-1]
    added = process.system.driven_variance(ticks[0] + np.arange(-since, length))[since:]
    return expected, variance + added, draws
