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
    runs, true_states = process.runs(generators, before)
    columns = np.concatenate([np.zeros((*observed.shape, 1)), runs], axis=2)
    estimated, covariance = estimate(process, columns, observed, before)
    draws = np.empty((len(generators), len(ticks), state.shape[1]))
    for k, rng in enumerate(generators):
        start = np.ascontiguousarray(
            state[..., k % state.shape[-1]] + true_states[..., k] - estimated[..., k + 1]
        )
        draws[k], _ = process.run(rng, ticks, start)
    dynamics, length = process.dynamics.since(ticks[0]), len(ticks)
    mean = state.mean(axis=-1)
    apart = state - mean[..., None]
    covariance = covariance + np.einsum("isv,jsv->ijs", apart, apart) / state.shape[-1]
    return dynamics.response(mean, length), dynamics.forecast_variance(covariance, length), draws
