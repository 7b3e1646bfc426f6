"""A field's leading patterns, and their amplitudes in fields that may have gaps."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import svds

from mpbayes.compute.patterns import patterns
from mpbayes.stepwise.compat import cached_property

_SHRINKAGE = 0.1  # of an amplitude, for the share of its pattern that lies in gaps
_NEGLIGIBLE = 0.5  # of the amplitude that independent sites would give
_FILLINGS, _LARGEST_DENSE = 3, 1500


@dataclass(frozen=True, eq=False)
class Modes:
    """Amplitudes are those that fit a field best, by weighted least squares."""

    patterns: np.ndarray  # (mode, site)
    weights: np.ndarray  # (site,): 0 at one that is not used

    @classmethod
    def leading(
        cls, fields: np.ndarray, weights: np.ndarray, first: np.ndarray, count: int
    ) -> "Modes":
        """A ``first`` pattern, and those that best explain what it leaves of (field, site) values.

        There are up to ``count``, all orthogonal, and their amplitudes have a variance of 1.
        """
        filled, missing = np.nan_to_num(fields), np.isnan(fields)
        by_chance = np.linalg.norm(first * weights) / (first**2 @ weights)
        for left in reversed(range(_FILLINGS if missing[:, weights > 0].any() else 1)):
            level = filled @ (first * weights) / (first**2 @ weights)
            rest = filled - np.outer(level, first)
            # Data from which the area mean was taken out have no first pattern to speak of.
            size = np.sqrt(np.mean(level**2))
            own = [first * size] if size > _NEGLIGIBLE * by_chance else []
            found = _amplitudes(rest * np.sqrt(weights), count - len(own)).T @ rest / len(rest)
            signs = np.sign(found[np.arange(len(found)), np.abs(found).argmax(axis=1)])
            found = np.vstack([*own, found * signs[:, None]])
            modes = cls(found * (weights > 0), weights)
            if left:
                filled = np.where(missing, modes.amplitudes(fields) @ modes.patterns, fields)
        return modes

    def large_scales(self, maps: np.ndarray) -> np.ndarray:
        """Of each mode's map, (mode, site): the part along the first pattern and along its own.

        There may be maps for only the first few modes.
        """
        along = maps @ self.projection
        kept = (np.eye(*along.shape) > 0) | (np.arange(along.shape[1]) == 0)
        return (along * kept) @ self.patterns

    @cached_property
    def projection(self) -> np.ndarray:
        """(site, mode): from a complete field to its amplitudes."""
        weighted = self.patterns * self.weights
        return weighted.T @ np.linalg.pinv(weighted @ self.patterns.T, hermitian=True)

    def amplitudes(self, fields: np.ndarray) -> np.ndarray:
        """(field, mode)."""
        found = np.nan_to_num(fields) @ self.projection
        missing = np.isnan(fields) & (self.weights > 0)
        for gaps, rows in patterns(missing) if missing.any() else ():
            found[rows] = self.despite(gaps, found[rows])
        return found

    def despite(self, gaps: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Amplitudes that were taken with 0 in some gaps, corrected for that."""
        lost = self.patterns[:, gaps] @ self.projection[gaps]
        return np.linalg.solve((np.eye(len(lost)) - (1 - _SHRINKAGE) * lost).T, amplitudes.T).T

    def coverage(self, fields: np.ndarray) -> np.ndarray:
        """(field,): the share of the patterns that is not in gaps."""
        shares = np.einsum("ks,sk->s", self.patterns, self.projection)
        return ~np.isnan(fields) @ shares / len(self.patterns)


def _amplitudes(fields: np.ndarray, count: int) -> np.ndarray:
    """(field, mode), of the leading singular vectors that are more than rounding."""
    if not count:
        return fields[:, :0]
    if min(fields.shape) > _LARGEST_DENSE and 2 * count < min(fields.shape):
        vectors, sizes, _ = svds(fields, count, tol=1e-4, v0=np.cos(np.arange(min(fields.shape))))
    elif len(fields) <= fields.shape[1]:
        squares, vectors = np.linalg.eigh(fields @ fields.T)
        sizes = np.sqrt(np.maximum(squares, 0))
    else:
        vectors = fields @ np.linalg.eigh(fields.T @ fields)[1][:, -count:]
        sizes = np.linalg.norm(vectors, axis=0)
    order = np.argsort(-sizes)[:count]
    vectors = vectors[:, order[sizes[order] > 1e-5 * len(fields) ** 0.5]]
    return vectors / np.sqrt((vectors**2).mean(axis=0))
