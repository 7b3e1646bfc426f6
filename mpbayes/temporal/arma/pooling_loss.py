"""How well a map of AR terms suits neighbouring sites together.

Innovations are often far smoother than any one site's error in ``phi``, and differences in
``phi`` then roughen them. A site's own likelihood does not see that cost.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mpbayes.compute.chunks import Values, gathered
from mpbayes.data.space import Space

_SET, _MOST_SETS, _FEWEST_SETS, _MOST_VALUES = 7, 400, 30, 600_000


@dataclass(frozen=True)
class JointLoss:
    """Of each sampled site's innovation, given those of its neighbours."""

    sets: np.ndarray  # (set, site): the neighbours, and then the site itself
    anomalies: np.ndarray  # (set, site, member, time), with 0 at gaps
    whole: np.ndarray  # (set, member, time): marks where every innovation of a set is known

    @classmethod
    def of(
        cls,
        space: Space,
        values: Values,
        design: np.ndarray,
        coefficients: np.ndarray,
        spread: np.ndarray,
        order: int,
    ) -> "JointLoss | None":
        """None without enough sites that have positions, and values at the same times."""
        if not (space.on_sphere or space.name("x")):
            return None
        usable = (spread > 0) & np.isfinite(space.points).all(axis=1)
        sites = np.flatnonzero(usable & np.isfinite(coefficients).all(axis=0))
        if len(sites) < _SET:
            return None
        count = np.clip(_MOST_VALUES // (_SET * values[..., 0].size), _FEWEST_SETS, _MOST_SETS)
        sample = np.random.default_rng(0).permutation(sites)[:count]
        sets = sites[KDTree(space.points[sites]).query(space.points[sample], _SET)[1][:, ::-1]]
        needed, at = np.unique(sets, return_inverse=True)
        terms = design if design.shape[-1] == 1 else design[..., needed]
        x = gathered(values[..., needed], "Some sites' series")
        x = (x - np.einsum("mtk...,k...->mt...", terms, coefficients[:, needed])) / spread[needed]
        x = np.moveaxis(x, -1, 0)[at.reshape(sets.shape)]
        seen = ~np.isnan(x).any(axis=1)
        whole = seen & (np.arange(x.shape[-1]) >= order)
        for lag in range(1, order + 1):
            whole[..., lag:] &= seen[..., :-lag]
        enough = whole.sum(axis=(1, 2)) >= 4 * _SET
        if enough.mean() < 0.5:
            return None
        return cls(sets[enough], np.nan_to_num(x[enough]), whole[enough])

    def __call__(self, phi: np.ndarray) -> float:
        """``phi`` is (site, lag, block): for each block of time, the estimates without it."""
        x, length = self.anomalies, self.anomalies.shape[-1]
        sizes = [len(part) for part in np.array_split(np.arange(length), phi.shape[-1])]
        errors = x.copy()
        for lag in range(1, phi.shape[1] + 1):
            weights = np.repeat(phi[self.sets, lag - 1], sizes, axis=-1)
            errors[..., lag:] -= weights[:, :, None, lag:] * x[..., :-lag]
        errors = (errors * self.whole[:, None]).reshape(*self.sets.shape, -1)
        counts = self.whole.sum(axis=(1, 2))
        covariance = errors @ errors.mT / counts[:, None, None] + 1e-6 * np.eye(_SET)
        return float(counts @ np.log(np.linalg.cholesky(covariance)[:, -1, -1]))
