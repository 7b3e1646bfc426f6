"""A wet day's amount from two fields, with its margin kept exactly.

A day is wet if the standard normal z is above a limit. Its amount then rises with the *mixture*
h = w z + √(1 - w²) e, where e is a second standard normal, and w the weight. The day's normal score
is the one that is passed as often as a wet day passes h. With w = 1 that is z. Arrays broadcast.
"""

import numpy as np
from scipy import special

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_WET_SCORES = -5, 30  # beyond these, rounding decides
_NEWTON_STEPS = 4

Array = np.ndarray | float


def log_density(z: Array) -> np.ndarray:
    """The standard normal's."""
    return -(np.square(z) + np.log(2 * np.pi)) / 2


def mean_above(limit: Array) -> np.ndarray:
    """Of a standard normal."""
    return np.sqrt(2 / np.pi) / special.erfcx(limit / np.sqrt(2))


def both_above(a: Array, b: Array, correlation: Array) -> np.ndarray:
    """The chance that two standard normals pass these, by Sheppard's integral."""
    angle, squares, product = np.arcsin(correlation), (a * a + b * b) / 2, a * b
    total = np.zeros(np.broadcast(product, angle).shape)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        sine = np.sin(angle * (node + 1) / 2)
        total += weight * np.exp((product * sine - squares) / (1 - sine**2))
    return special.ndtr(-a) * special.ndtr(-b) + total * angle / (4 * np.pi)


def score_of(mixture: Array, limit: Array, weight: Array) -> np.ndarray:
    """A wet day's normal score."""
    return -special.ndtri(np.clip(both_above(limit, mixture, weight), 1e-300, 1 - 1e-16))


def among_wet(score: Array, limit: Array) -> np.ndarray:
    """A wet day's normal score among the wet days alone."""
    return -special.ndtri_exp(np.minimum(special.log_ndtr(-score) - special.log_ndtr(-limit), 0))


def mixture_at(wet_score: Array, limit: Array, weight: Array) -> np.ndarray:
    """That of a day with this score `among_wet`. It is nearly linear in that, as Newton needs."""
    wanted, wet, mean = np.clip(wet_score, *_WET_SCORES), special.ndtr(-limit), mean_above(limit)
    lowest = weight * limit + np.sqrt(1 - weight**2) * wanted
    mixture = weight * mean + np.sqrt(1 - weight**2 * mean * (mean - limit)) * wanted
    for _ in range(_NEWTON_STEPS):
        mixture = np.maximum(mixture, lowest)
        share = both_above(limit, mixture, weight) / wet
        found = -special.ndtri(np.clip(share, 1e-300, 1 - 1e-16))
        slope = np.exp(log_wet_density(mixture, limit, weight) - log_density(found)) / wet
        mixture = mixture + (wanted - found) / slope
    return mixture


def log_wet_density(mixture: Array, limit: Array, weight: Array) -> np.ndarray:
    """That of a day being wet, with this mixture."""
    wet = special.log_ndtr((weight * mixture - limit) / np.sqrt(1 - weight**2))
    return log_density(mixture) + wet


def mixed_scores(
    z: np.ndarray, e: np.ndarray, limits: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The normal scores of (…, site) values of the two fields. ``weights`` is (site,)."""
    scores, limits = z.copy(), np.broadcast_to(limits, z.shape)
    for weight in np.unique(weights[weights < 1]):
        wet = (z > limits) & (weights == weight)
        mixture = weight * z[wet] + np.sqrt(1 - weight**2) * e[wet]
        scores[wet] = score_of(mixture, limits[wet], weight)
    return scores
