"""Running ARMA recursions forward, from innovations to series.

Here the state is what the past contributes to the next r values: the Kalman filter's state
without its newest innovation. Series are in units of σ.
"""

from itertools import combinations_with_replacement

import numpy as np

from mpbayes.stepwise.kernels.kernel import kernel
from mpbayes.temporal.kernels.stationary import is_stationary


def state_form(phi: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """φ and (1, θ) of (series, lag) as (r + 1, series), padded with zeros."""
    r = max(phi.shape[1], theta.shape[1] + 1)
    ar, ma = np.zeros((2, r + 1, len(phi)))
    ar[: phi.shape[1]], ma[0], ma[1 : theta.shape[1] + 1] = phi.T, 1, theta.T
    return ar, ma


def orders(coefficients: np.ndarray) -> np.ndarray:
    """The last lag of each (series, lag) row that is not zero."""
    return (np.arange(1, coefficients.shape[1] + 1) * (coefficients != 0)).max(axis=1, initial=0)


def state_sizes(phi: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Each series' own r."""
    return np.maximum(orders(phi), orders(theta) + 1)


def stationary_covariance(phi: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Of each state over σ², as (r + 1, r + 1, series); that of white noise if there is none.

    It is in NumPy, so that an autoregression need not compile the Kalman filter's kernels.
    """
    valid = is_stationary(phi)[:, None]
    ar, ma = state_form(np.where(valid, phi, 0), theta)
    r = len(ar) - 1
    system, column = np.repeat(np.eye(r, r + 1)[..., None], len(phi), axis=2), np.zeros(ar.shape)
    for i, last in combinations_with_replacement(range(r), 2):
        d = last - i
        system[i, 0] -= ar[i + d] * ar[d]
        system[i, d + 1] -= ar[i + d]
        system[i, i + d + 1] -= ar[d]
        column[i] += ma[i + d] * ma[d]
    solved = np.linalg.solve(system[:, :r].transpose(2, 0, 1), column[:r].T[..., None])
    column[:r] = solved[..., 0].T
    cov = np.zeros((r + 1, r + 1, len(phi)))
    for i in reversed(range(r)):
        shared = ar[i] * (ar[:r] * column[0] + column[1:]) + ar[:r] * column[i + 1]
        cov[i, :r] = shared + ma[i] * ma[:r] + cov[i + 1, 1:]
    return cov


def autocovariance(phi: np.ndarray, theta: np.ndarray, lags: int) -> np.ndarray:
    """Over σ², as (series, lag from 0)."""
    column = stationary_covariance(phi, theta)[:, 0]
    values = np.zeros((lags + 1, len(phi)))
    ar, ma = state_form(phi, theta)
    advance(column.copy(), values, ar[None], ma)
    return values.T


def stationary_root(phi: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The symmetric square root of each state's stationary covariance, (series, r, r)."""
    _, ma = state_form(phi, theta)
    covariance = stationary_covariance(phi, theta)
    return root_of(covariance - ma[:, None] * ma[None])


def root_of(covariance: np.ndarray) -> np.ndarray:
    """(series, r, r), from (r + 1, r + 1, series)."""
    values, vectors = np.linalg.eigh(covariance[:-1, :-1].T)
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT


def longest_memory(phi: np.ndarray) -> float:
    """The largest modulus among the inverse roots of all the AR polynomials."""
    low, high = 0.0, 1.0
    lags = np.arange(1, phi.shape[1] + 1)
    # Bisection on stationarity is far cheaper than the eigenvalues of every site.
    for _ in range(14 if phi.size else 0):
        middle = (low + high) / 2
        beyond = ~is_stationary(phi / middle**lags)
        low, high, phi = (middle, high, phi[beyond]) if beyond.any() else (low, middle, phi)
    return high if phi.size else 0.0


@kernel
def advance(state: np.ndarray, values: np.ndarray, columns: np.ndarray, ma: np.ndarray) -> None:
    """Replace the innovations in ``values`` (time, series) by the series; update ``state``.

    ``columns`` are the AR terms out of each time, (time or 1, entry, series).
    """
    length, count = values.shape
    innovation = np.empty(count)
    for t in range(length):
        ar = columns[min(t, len(columns) - 1)]
        for s in range(count):
            innovation[s] = values[t, s]
            values[t, s] += state[0, s]
        for i in range(len(state) - 1):
            for s in range(count):
                state[i, s] = (
                    ar[i, s] * values[t, s] + state[i + 1, s] + ma[i + 1, s] * innovation[s]
                )


def first_state(root: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """A stationary state, (r + 1, series), from `stationary_root` and (r, series) normals."""
    state = np.zeros((len(normals) + 1, len(root)))
    state[:-1] = np.einsum("sij,js->is", root, normals)
    return state


@kernel
def add_scaled(factor: float, values: np.ndarray, out: np.ndarray) -> None:
    """``out += factor * values`` for vectors, which as such takes seconds to compile."""
    for k in range(len(values)):
        out[k] += factor * values[k]
