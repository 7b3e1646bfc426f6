"""The Matérn function and its derivatives, directly or from a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree
from scipy.spatial.distance import squareform
from scipy.special import digamma, gamma, gammaln, kve

from mpbayes.stepwise.kernels.kernel import kernel

LARGEST_KAPPA = 20.0  # beyond this, the function is the Gaussian one in all but name
JITTER = 1e-11  # added to the nugget, so that rounding cannot make R indefinite

# Quintics through six knots of log distance: accurate to about 1e-12.
_SPACING = 0.01
_TO_POWERS = np.linalg.inv(np.vander(np.arange(-2, 4), increasing=True)).T


def matern(x: np.ndarray, kappa: float) -> np.ndarray:
    """2^(1-κ) / Γ(κ) · x^κ K_κ(x), which is 1 at x = 0."""
    x = np.minimum(x, 700)
    with np.errstate(all="ignore"):
        values = 2 / gamma(kappa) * (x / 2) ** kappa * kve(kappa, x) * np.exp(-x)
    return np.where(np.isfinite(values) & ((values > 0) | (x > 1)), values, 1)


def with_derivatives(distances: np.ndarray, alpha: Any, kappa: Any) -> np.ndarray:
    """(3, *the shape of α and κ, distance): the correlation, and its derivatives in α and in κ.

    SciPy has no derivative in a Bessel function's order. But `matern` is the mean of exp(-x² / 4u)
    for u ~ Gamma(κ), and the trapezoid rule in log u gives all three to rounding error.
    """
    alpha, kappa = (np.asarray(value, float)[..., None] for value in (alpha, kappa))
    quarter = np.clip(alpha * distances / 2, 1e-140, 1e140) ** 2
    lowest = np.log(np.fmin.reduce(quarter[..., distances > 0], None, initial=1)) - 4
    step = 0.125 if (kappa > 2).any() else 0.25  # a larger κ has a narrower peak
    s = step * np.arange(np.fmax(lowest, -40 / kappa.min()) // step, 4.75 / step)
    weight = step * np.exp(kappa * s - np.exp(s) - gammaln(kappa))
    weights = np.stack([weight, weight * np.exp(-s), weight * (s - digamma(kappa))], axis=-2)
    with np.errstate(over="ignore"):
        terms = np.maximum(-np.exp(-s)[:, None] * quarter[..., None, :], -500)
    integrals = np.moveaxis(weights @ np.exp(terms, out=terms), -2, 0)
    integrals[1] *= -2 * quarter / alpha
    integrals[..., distances == 0] = np.reshape([1, 0, 0], (3, *[1] * alpha.ndim))
    return integrals * (quarter < 1e4)


@dataclass(frozen=True)
class Table:
    """`with_derivatives` as piecewise polynomials of log distance."""

    powers: np.ndarray  # (interval, quantity, power)
    origin: float

    @classmethod
    def of(cls, span: np.ndarray, alpha: float, kappa: float) -> "Table":
        """For distances between the two in ``span``."""
        low, high = np.log(span)
        knots = low + _SPACING * np.arange(-2, (high - low) / _SPACING + 5)
        values = with_derivatives(np.exp(knots), alpha, kappa)
        powers = sliding_window_view(values, 6, axis=1) @ _TO_POWERS
        return cls(np.ascontiguousarray(powers.transpose(1, 0, 2)), float(low))


@kernel
def look_up(powers: np.ndarray, origin: float, squared: float) -> tuple[float, float, float]:
    """The three quantities of a `Table` at a squared distance."""
    if squared == 0:
        return 1.0, 0.0, 0.0
    position = max((0.5 * np.log(squared) - origin) / _SPACING, 0.0)
    row = min(int(position), len(powers) - 1)
    f = position - row
    value = d_alpha = d_kappa = 0.0
    for power in range(5, -1, -1):
        value = value * f + powers[row, 0, power]
        d_alpha = d_alpha * f + powers[row, 1, power]
        d_kappa = d_kappa * f + powers[row, 2, power]
    return value, d_alpha, d_kappa


@kernel
def _look_up_all(powers: np.ndarray, origin: float, distances: np.ndarray) -> np.ndarray:
    result = np.empty((3, len(distances)))
    for i in range(len(distances)):
        result[0, i], result[1, i], result[2, i] = look_up(powers, origin, distances[i] ** 2)
    return result


def at_distances(distances: np.ndarray, alpha: float, kappa: float) -> np.ndarray:
    """`with_derivatives`, directly or by a table, whichever takes fewer integrals."""
    if len(distances) < 1000 or not distances.any():
        distinct, which = np.unique(distances, return_inverse=True)
        return with_derivatives(distinct, alpha, kappa)[:, which]
    table = Table.of(np.array([distances[distances > 0].min(), distances.max()]), alpha, kappa)
    return _look_up_all(table.powers, table.origin, np.array(distances))


def as_matrix(correlations: np.ndarray, nugget: float) -> np.ndarray:
    """R from the Matérn function at each pair of sites, in the order of SciPy's ``pdist``."""
    matrix = squareform((1 - nugget - JITTER) * correlations, checks=False)
    np.fill_diagonal(matrix, 1)
    return matrix


def distance_span(points: np.ndarray) -> np.ndarray:
    """Bounds on the positive distances between points."""
    distinct = np.unique(points + 0.0, axis=0)
    if len(distinct) < 2:
        return np.ones(2)
    closest = KDTree(distinct).query(distinct, 2)[0][:, 1].min()
    return np.array([closest, np.linalg.norm(np.ptp(distinct, axis=0))])
