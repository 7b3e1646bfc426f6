"""The Gaussian law of sites that are each a regression on earlier sites."""

import heapq
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpbayes.compute.patterns import patterns
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.kernels.kernel import kernel

_NEGLIGIBLE = 1e-5  # an ancestor with less influence than this is not followed further


@dataclass(frozen=True)
class Network:
    """u[i] = Σ weights[i, k] u[neighbors[i, k]] + spread[i] z[i]. Values are (replicate, site)."""

    neighbors: np.ndarray  # (site, rank): earlier sites, or -1
    weights: np.ndarray  # (site, rank)
    spread: np.ndarray  # (site,): the standard deviation given the neighbours

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        fields = rng.standard_normal((len(self.spread), count))
        _build(fields, self.neighbors, self.weights, self.spread)
        return fields.T

    def logpdf(self, values: np.ndarray) -> float:
        """With NaN marginalised exactly."""
        values, correction = self.complete(values)
        constant = np.log(self.spread).sum() + len(self.spread) * np.log(2 * np.pi) / 2
        squares = ((self.whitener @ values.T) ** 2).sum()
        return float(correction - len(values) * constant - squares / 2)

    def complete(
        self, values: np.ndarray, rng: np.random.Generator | None = None
    ) -> tuple[np.ndarray, float]:
        """Fill NaN with its conditional mean, or with a draw by ``rng``.

        Also returns what to add to the log density of mean-filled values to marginalise the gaps.
        """
        missing = np.isnan(values)
        if not missing.any():
            return values, 0.0
        filled = np.nan_to_num(values)
        errors = -(self.whitener @ filled.T)
        if rng is not None:
            errors += rng.standard_normal(errors.shape)
        gradient, precision = self.whitener.T @ errors, (self.whitener.T @ self.whitener).tocsc()

        def work(pattern: tuple[np.ndarray, np.ndarray]) -> float:
            at, rows = np.flatnonzero(pattern[0]), pattern[1]
            if not at.size:
                return 0.0
            factor = splu(precision[:, at][at].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            filled[np.ix_(rows, at)] = factor.solve(gradient[np.ix_(at, rows)]).T
            log_determinant = np.log(np.abs(factor.U.diagonal())).sum()
            return len(rows) * (len(at) * np.log(2 * np.pi) - log_determinant) / 2

        return filled, sum(map_blocks(work, patterns(missing)))

    @cached_property
    def whitener(self) -> sparse.csr_array:
        """The matrix that turns values into their z."""
        size, (row, rank) = len(self.spread), np.nonzero(self.neighbors >= 0)
        entries = np.r_[np.ones(size), -self.weights[row, rank]]
        rows = np.r_[np.arange(size), row]
        columns = np.r_[np.arange(size), self.neighbors[row, rank]]
        return sparse.csr_array((entries / self.spread[rows], (rows, columns)), shape=(size, size))

    def with_unit_variance(self) -> "Network":
        """Each site divided by its standard deviation."""
        sites, arrays = np.arange(len(self.spread)), (self.neighbors, self.weights, self.spread)
        parts = map_blocks(lambda at: _variances(sites[at], *arrays), slices(len(sites), 2000))
        sd = np.sqrt(np.concatenate(parts))
        weights = self.weights * sd[self.neighbors] / sd[:, None]
        return Network(self.neighbors, weights, self.spread / sd)

    def covariance(self, sites: np.ndarray) -> np.ndarray:
        """(site, site), among some site numbers."""
        arrays, influence = (self.neighbors, self.weights, self.spread), np.zeros(len(self.spread))
        rows = [_loadings(site, *arrays, influence, 1e-9) for site in sites.tolist()]
        columns, values = (np.concatenate(part) for part in zip(*rows, strict=True))
        edges = np.cumsum([0, *(len(part[0]) for part in rows)])
        loadings = sparse.csr_array((values, columns, edges), shape=(len(sites), len(self.spread)))
        return (loadings @ loadings.T).toarray()


@kernel
def _build(
    noise: np.ndarray, neighbors: np.ndarray, weights: np.ndarray, spread: np.ndarray
) -> None:
    """Turn standard normal ``noise`` (site, replicate) into fields, in place."""
    for site in range(len(noise)):
        row = noise[site]
        for t in range(len(row)):
            row[t] *= spread[site]
        for k in range(neighbors.shape[1]):
            if neighbors[site, k] >= 0:
                other, weight = noise[neighbors[site, k]], weights[site, k]
                for t in range(len(row)):
                    row[t] += weight * other[t]


@kernel
def _loadings(
    site: int,
    neighbors: np.ndarray,
    weights: np.ndarray,
    spread: np.ndarray,
    influence: np.ndarray,
    negligible: float,
) -> tuple[np.ndarray, np.ndarray]:
    """A site as a sum of its ancestors' z, latest first. ``influence`` is scratch, left zero."""
    ancestors, loadings, queue = [site][:0], [1.0][:0], [-site]
    influence[site] = 1.0
    while queue:
        latest = -heapq.heappop(queue)
        share, influence[latest] = influence[latest], 0.0
        if abs(share) > negligible:
            ancestors.append(latest)
            loadings.append(share * spread[latest])
            for k in range(neighbors.shape[1]):
                earlier = neighbors[latest, k]
                if earlier >= 0:
                    if influence[earlier] == 0:
                        heapq.heappush(queue, -earlier)
                    influence[earlier] += share * weights[latest, k]
    return np.array(ancestors), np.array(loadings)


@kernel
def _variances(
    sites: np.ndarray, neighbors: np.ndarray, weights: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    variances, influence = np.zeros(len(sites)), np.zeros(len(spread))
    for i in range(len(sites)):
        for loading in _loadings(sites[i], neighbors, weights, spread, influence, _NEGLIGIBLE)[1]:
            variances[i] += loading * loading
    return variances
