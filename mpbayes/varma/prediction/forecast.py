"""The steps after the data."""

import numpy as np

from mpbayes.temporal import recursion
from mpbayes.varma.prediction.conditioning import free_runs
from mpbayes.varma.prediction.origin import estimate
from mpbayes.varma.process import Process


def forecast(
    process: Process,
    state: np.ndarray,
    observed: np.ndarray,
    steps: int,
    generators: list[np.random.Generator],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One member's mean, variance and draws, zero-mean and in units of σ."""
    ar, ma = recursion.state_form(process.sites.phi, process.sites.theta)

    def response(start: np.ndarray) -> np.ndarray:
        values = np.zeros((steps, start.shape[1]))
        recursion.advance(np.array(start, order="C"), values, ar, ma)
        return values

    runs, true_states = free_runs(process, generators, len(observed))
    columns = np.concatenate([np.zeros((*observed.shape, 1)), runs], axis=2)
    estimated, covariance = estimate(process, columns, observed)

    # The series responds linearly to each entry of the state, and to each new innovation.
    by_entry = np.stack(
        [response(np.outer(unit, np.ones(ar.shape[1]))) for unit in np.eye(len(ar))[:-1]]
    )
    variance = np.einsum("its,ijs,jts->ts", by_entry, covariance[:-1, :-1], by_entry)
    variance += np.cumsum(np.einsum("its,is->ts", by_entry, ma[:-1]) ** 2, axis=0)

    draws = np.empty((len(generators), steps, state.shape[1]))
    for k, rng in enumerate(generators):
        start = np.ascontiguousarray(state + true_states[..., k] - estimated[..., k + 1])
        for block, values in process.anomalies(rng, start, steps):
            draws[k, block] = values
    return response(state), variance, draws
