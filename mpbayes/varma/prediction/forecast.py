"""The times after the data."""

import numpy as np

from mpbayes.compute.threads import spawn
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.conditioning import Moments
from mpbayes.varma.prediction.origin import estimate

_CHECKED_VALUES = 4e6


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
    runs, driven_errors = process.as_seen(runs, observed, ticks[0] - len(observed))
    system = process.system.since(ticks[0])
    columns = np.concatenate([np.zeros((*observed.shape, 1)), runs], axis=2)
    estimated, covariance = estimate(process, columns, observed, before)
    draws = np.empty((len(generators), len(ticks), state.shape[1]))
    for k, rng in enumerate(generators):
        start = np.ascontiguousarray(
            state[..., k % state.shape[-1]] + true_states[..., k] - estimated[..., k + 1]
        )
        draws[k], _ = process.run(rng, ticks, start)
        system.add_driven(draws[k], driven[..., k % state.shape[-1]] + driven_errors[..., k])
    dynamics, length = process.dynamics.since(ticks[0]), len(ticks)
    mean = state.mean(axis=-1)
    apart = state - mean[..., None]
    covariance = covariance + np.einsum("isv,jsv->ijs", apart, apart) / state.shape[-1]
    expected, variance = (
        dynamics.response(mean, length),
        dynamics.forecast_variance(covariance, length),
    )
    system.add_driven(expected, driven.mean(axis=-1))
    # For the modes, the forecast began after the last field that had any value.
    since = len(observed) - np.flatnonzero(np.r_[True, observed.any(axis=1)])[-1]
    added = process.system.driven_variance(ticks[0] + np.arange(-since, length))[since:]
    if process.system.window and not observed[:, process.active].all():
        unknown = _through_gaps(process, observed, before, length)
        added = np.maximum(added, process.system.driven_variance(ticks) + unknown)
    versions = [dynamics.response(each.copy(), length) for each in np.moveaxis(apart, -1, 0)]
    return Moments(expected, variance + added, draws, np.stack(versions))


def _through_gaps(
    process: Anomalies, observed: np.ndarray, before: np.ndarray, length: int
) -> np.ndarray:
    """(time, site): the variance that gaps add by way of the driven share, from seeded runs."""
    count = int(np.clip(_CHECKED_VALUES / observed.size, 20, 400))
    runs, states = process.runs(spawn(0, count), before)
    seen, driven_errors = process.as_seen(runs, observed, before[0])
    estimated, _ = estimate(process, np.concatenate([runs, seen], axis=2), observed, before)
    dynamics, errors = process.dynamics.since(before[-1] + 1), np.tile(states, 2) - estimated
    responses = [dynamics.response(state, length) for state in np.moveaxis(errors, -1, 0)]
    without, coupled = np.split(np.stack(responses, axis=1), 2, axis=1)
    process.system.since(before[-1] + 1).add_driven(coupled, driven_errors.mT)
    return (coupled**2 - without**2).mean(axis=1)
