"""Matérn innovations at given parameters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist

from mpbayes.parts.spatial import GaussianLaw, SpatialLaw
from mpbayes.spatial.dense import DenseLaw, dense_work
from mpbayes.spatial.matern import likelihood, vecchia
from mpbayes.spatial.matern.correlation import JITTER, Table, as_matrix, at_distances, distance_span
from mpbayes.spatial.neighbors import conditioning_sets, nearest
from mpbayes.spatial.network import Network
from mpbayes.stepwise.compat import cached_property

_MOST_EXACT_SITES = 1000
_MOST_EXACT_WORK = 2e10  # about a second an evaluation
_USUAL_NEIGHBORS = 30


def neighbor_count(setting: int | str | None, sites: int, values: np.ndarray | None) -> int | None:
    """How many neighbours Vecchia's approximation gets; None for the exact density."""
    if setting == "auto":
        costly = sites > _MOST_EXACT_SITES
        costly = costly or (values is not None and dense_work(values) > _MOST_EXACT_WORK)
        return _USUAL_NEIGHBORS if costly else None
    return None if setting is None else min(int(setting), max(sites - 1, 1))


@dataclass(frozen=True)
class MaternLaw(GaussianLaw):
    """On the sites in ``has_density``; the others are not drawn."""

    has_density: np.ndarray
    points: np.ndarray
    alpha: float
    kappa: float
    nugget: float
    neighbors: int | str | None = "auto"

    def logpdf(self, innovations: np.ndarray) -> float:
        values = innovations[:, self.has_density]
        if neighbor_count(self.neighbors, values.shape[1], values) is None:
            return self._dense.logpdf(innovations)
        sites, neighbors = self._conditioning
        points, ordered = self.points[sites], innovations[:, sites].T
        parameters = self.alpha, self.kappa, self.nugget
        return likelihood.approximate(*parameters, ordered, points, neighbors, self._span)[0]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if neighbor_count(self.neighbors, int(self.has_density.sum()), None) is None:
            return self._dense.draw(rng, count)
        fields = np.full((count, len(self.points)), np.nan)
        fields[:, self._conditioning[0]] = self._network.draw(rng, count)
        return fields

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        distances = pdist(self.points[sites])
        return as_matrix(at_distances(distances, self.alpha, self.kappa)[0], self.nugget)

    def by_distance(self, distances: np.ndarray) -> np.ndarray:
        """The correlation of different sites at these distances."""
        values = at_distances(distances.ravel(), self.alpha, self.kappa)[0]
        return (1 - self.nugget - JITTER) * values.reshape(distances.shape)

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        return nearest(self.points, sites, among, count)

    def extended(self, points: np.ndarray) -> SpatialLaw:
        has_density = np.concatenate([self.has_density, np.ones(len(points), dtype=bool)])
        return replace(self, has_density=has_density, points=np.concatenate([self.points, points]))

    @cached_property
    def _dense(self) -> DenseLaw:
        return DenseLaw(self.has_density, self.correlation(np.flatnonzero(self.has_density)))

    @cached_property
    def _span(self) -> np.ndarray:
        return distance_span(self.points[self.has_density])

    @cached_property
    def _conditioning(self) -> tuple[np.ndarray, np.ndarray]:
        """The sites in maximin order, and each one's earlier neighbours within that order."""
        sites = np.flatnonzero(self.has_density)
        count = neighbor_count(self.neighbors, len(sites), None) or _USUAL_NEIGHBORS
        order, neighbors = conditioning_sets(self.points[sites], count)
        return sites[order], neighbors

    @cached_property
    def _network(self) -> Network:
        sites, neighbors = self._conditioning
        table = Table.of(self._span, self.alpha, self.kappa)
        points, nugget = self.points[sites], self.nugget + JITTER
        weights, spread = vecchia.regressions(points, neighbors, table.powers, table.origin, nugget)
        if np.isnan(spread).any():
            raise ValueError(
                f"With kappa={self.kappa:g} and alpha={self.alpha:g}, nearby sites are identical "
                "to working precision. Add a small nugget, such as 1e-6."
            )
        return Network(neighbors, weights, spread)
