"""For each of many subsets, a mixture of Student's t laws to draw from in place of its posterior.

Points are (row, parameter, draw), on the unconstrained scale.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, softmax

from mpbayes.stepwise.compat import cached_property

_LEAST_FREEDOM, _HEAVY = 7, 3  # degrees of freedom
_LEAST_SHARE = 0.02  # of a component, so that a small mode is still visited


@dataclass(frozen=True)
class Proposal:
    """A row with fewer modes than others has components of share 0."""

    shares: np.ndarray  # (row, component)
    centres: np.ndarray  # (row, component, parameter)
    roots: np.ndarray  # (row, component, parameter, parameter), of the scale matrices
    is_heavy: bool = False  # with tails that reach into a funnel

    @classmethod
    def about(cls, centres: np.ndarray, roots: np.ndarray) -> "Proposal":
        return cls(np.ones((len(centres), 1)), centres[:, None], roots[:, None])

    def take(self, rows: np.ndarray) -> "Proposal":
        used = self.shares[rows].any(axis=0)
        parts = (each[rows][:, used] for each in (self.shares, self.centres, self.roots))
        return replace(self, **dict(zip(("shares", "centres", "roots"), parts, strict=True)))

    def widened(self, factors: np.ndarray) -> "Proposal":
        return replace(self, roots=self.roots * factors[:, None, None, None], is_heavy=True)

    @property
    def size(self) -> int:
        return self.centres.shape[2]

    @property
    def _freedom(self) -> int:
        # With many parameters, very heavy tails would waste most draws.
        return _HEAVY if self.is_heavy else max(_LEAST_FREEDOM, round(1.5 * self.size))

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        rows, freedom = len(self.shares), self._freedom
        z = rng.standard_normal((rows, self.size, count))
        z /= np.sqrt(rng.chisquare(freedom, (rows, 1, count)) / freedom)
        x = self.centres[:, 0, :, None] + self.roots[:, 0] @ z
        if self.shares.shape[1] > 1:
            chance = rng.random((rows, 1, count))
            for k, below in enumerate(np.cumsum(self.shares, axis=1).T[:-1], start=1):
                other = self.centres[:, k, :, None] + self.roots[:, k] @ z
                x = np.where(chance > below[:, None, None], other, x)
        return x

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """(row, draw), less a constant that depends only on the number of parameters."""
        parts = self._log_parts(self._whitened(x))
        return parts[:, 0] if parts.shape[1] == 1 else np.logaddexp.reduce(parts, axis=1)

    def adapted(self, x: np.ndarray, log_weights: np.ndarray) -> "Proposal":
        """Moved to the weighted moments of some draws, less what is noise in them."""
        z, size = self._whitened(x), self.size
        weights = softmax(np.maximum(log_weights, -1e300), axis=1)[:, None]
        if self.shares.shape[1] > 1:
            weights = weights * softmax(self._log_parts(z), axis=1)
        mass = weights.sum(axis=2)
        weights = weights / np.maximum(mass, 1e-300)[..., None]
        noise = np.where(mass > 1e-200, (weights**2).sum(axis=2), 1)  # one over the effective size

        mean = (z @ weights[..., None])[..., 0]
        z -= mean[..., None]
        covariance = (z * weights[:, :, None]) @ z.mT
        scale = np.einsum("rkii->rk", covariance) / size
        scale = scale + (1 - scale) * np.minimum(4 * noise, 1)
        shape = covariance / scale[..., None, None] - np.eye(size)
        shape *= _credible((shape**2).sum(axis=(2, 3)), size * (size + 1) * noise)[..., None, None]
        mean *= _credible((mean**2).sum(axis=2), size * noise)[..., None]
        turn = np.linalg.cholesky(scale[..., None, None] * (np.eye(size) + 0.95 * shape))

        shares = np.where(self.shares > 0, np.maximum(mass, _LEAST_SHARE), 0)
        centres = self.centres + (self.roots @ mean[..., None])[..., 0]
        return Proposal(shares / shares.sum(axis=1, keepdims=True), centres, self.roots @ turn)

    def _whitened(self, x: np.ndarray) -> np.ndarray:
        return self._inverses @ (x[:, None] - self.centres[..., None])

    def _log_parts(self, z: np.ndarray) -> np.ndarray:
        freedom, squares = self._freedom, np.einsum("rkin,rkin->rkn", z, z)
        with np.errstate(divide="ignore"):
            level = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        level += gammaln((freedom + self.size) / 2) - gammaln(freedom / 2)
        level -= self.size / 2 * np.log(freedom)
        return level[..., None] - (freedom + self.size) / 2 * np.log1p(squares / freedom)


def _credible(squares: np.ndarray, by_chance: np.ndarray) -> np.ndarray:
    """James and Stein's factor: the part of a measured change that is not noise."""
    return np.maximum(1 - by_chance / np.maximum(squares, 1e-300), 0)
