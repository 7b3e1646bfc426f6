"""Dynamics as unbounded numbers, which can be averaged between sites and stay valid."""

from dataclasses import dataclass

import numpy as np

from mpbayes.temporal.kernels.stationary import from_partial, to_partial
from mpbayes.temporal.state_space import StateSpace

_MOST_AR, _MOST_MA = 1 - 1e-7, 0.99  # of a partial autocorrelation


@dataclass(frozen=True)
class Coordinates:
    """Fields (field, site): the series' log sd, then its partial autocorrelations, transformed.

    AR and MA terms trade off against each other, so those are turned to their principal ``axes``.
    """

    order: int  # of the AR terms
    axes: np.ndarray

    @classmethod
    def of(cls, dynamics: StateSpace) -> "Coordinates":
        partial = _partial(dynamics)
        centred = partial - partial.mean(axis=1, keepdims=True)
        axes = np.linalg.eigh(centred @ centred.T)[1] if dynamics.ma.any() else np.eye(len(partial))
        return cls(dynamics.ar.shape[1], axes)

    def fields(self, log_sd: np.ndarray, dynamics: StateSpace) -> np.ndarray:
        return np.vstack([log_sd, self.axes.T @ _partial(dynamics)])

    def dynamics(self, fields: np.ndarray) -> tuple[np.ndarray, StateSpace]:
        """σ, and the rest."""
        ar, ma = np.split(np.tanh(self.axes @ fields[1:]).T, [self.order], axis=1)
        dynamics = StateSpace(from_partial(ar), -from_partial(ma))
        return np.exp(fields[0]) / np.sqrt(dynamics.variance), dynamics

    def recoloured(self, x: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """The series that the innovations behind (time, site) ``x`` give under other fields."""
        (_, before), (sigma, after) = self.dynamics(old), self.dynamics(new)
        return sigma * before.recoloured(x, after)


def _partial(dynamics: StateSpace) -> np.ndarray:
    ar = np.clip(to_partial(dynamics.without_seasons.ar), -_MOST_AR, _MOST_AR)
    ma = np.clip(np.nan_to_num(to_partial(-dynamics.ma)), -_MOST_MA, _MOST_MA)
    return np.arctanh(np.hstack([ar, ma]).T)
