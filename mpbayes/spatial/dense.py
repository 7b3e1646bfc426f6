"""Gaussian densities and draws with a full covariance matrix, gaps marginalised."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, cho_solve

from mpbayes.compute.patterns import patterns
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.parts.spatial import SpatialLaw
from mpbayes.spatial import lapack
from mpbayes.stepwise.compat import cached_property

_PATTERNS_A_BLOCK = 64


def grouped(
    values: np.ndarray, shares: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(replicate, site) values sorted by their pattern of gaps: rows, group edges and counts.

    A group with more replicates than sites becomes fewer rows with the same sums of products.
    If the values are already such rows, ``shares`` says how many replicates each stands for.
    """
    groups, counts = [np.zeros((0, values.shape[1]))], []
    for missing, replicates in patterns(np.isnan(values)):
        if not missing.all():
            rows = values[replicates]
            if len(rows) > (seen := int((~missing).sum())):
                rows[:seen, ~missing] = np.linalg.qr(rows[:, ~missing], mode="r")
            groups.append(rows[:seen])
            counts.append(len(replicates) if shares is None else round(shares[replicates].sum()))
    return np.concatenate(groups), np.cumsum([len(g) for g in groups]), np.array(counts, float)


def dense_work(values: np.ndarray) -> float:
    """Roughly the arithmetic in one call of `logpdf_and_gradient`."""
    return sum(float((~missing).sum()) ** 3 for missing, _ in patterns(np.isnan(values)))


def logpdf_and_gradient(
    covariance: np.ndarray,
    rows: np.ndarray,
    edges: np.ndarray,
    counts: np.ndarray,
    d_rows: np.ndarray | None = None,
) -> tuple[float, np.ndarray]:
    """The log density of `grouped` values, and its gradient in the (site, site) covariance.

    ``rows`` are (row, site), ``edges`` (group + 1,) and ``counts`` (group,). The gradient in the
    rows is written to ``d_rows``, if that is given.
    """

    def work(block: slice) -> tuple[float, np.ndarray]:
        total, upper = 0.0, np.zeros(covariance.size)
        for group in range(block.start, block.stop):
            values, count = rows[edges[group] : edges[group + 1]], counts[group]
            seen = np.flatnonzero(~np.isnan(values[0]))
            cells, values = seen[:, None] * len(covariance) + seen, values[:, seen]
            part = covariance.take(cells)
            if not lapack.cholesky(part):
                return -np.inf, upper
            solved = cho_solve((part.T, True), values.T, check_finite=False)
            total -= count * (np.log(part.diagonal()).sum() + len(seen) * np.log(2 * np.pi) / 2)
            total -= np.vdot(solved.T, values) / 2
            if d_rows is not None:
                d_rows[edges[group] : edges[group + 1], seen] = -solved.T
            lapack.invert_from_cholesky(part)
            part = blas.dsyrk(0.5, solved, -count / 2, part.T, lower=True, overwrite_c=True).T
            upper.put(cells, upper.take(cells) + part)
        return total, upper

    if not np.isfinite(covariance).all():
        return -np.inf, np.zeros(covariance.shape)
    # Few blocks, because each holds a whole matrix.
    size = max(_PATTERNS_A_BLOCK, len(counts) // 16)
    parts = map_blocks(work, slices(len(counts), size))
    upper = sum((part[1] for part in parts), np.zeros(covariance.size))
    triangle = np.triu(upper.reshape(covariance.shape))
    return sum(part[0] for part in parts), triangle + triangle.T - np.diag(triangle.diagonal())


def with_both_gradients(
    covariance: np.ndarray, values: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density of (replicate, site) values, and its gradient in each argument."""
    groups = [rows for missing, rows in patterns(np.isnan(values)) if not missing.all()]
    order, counts = np.concatenate(groups), np.array([len(rows) for rows in groups])
    d_values, d_rows = np.zeros(values.shape), np.zeros((len(order), values.shape[1]))
    edges = np.cumsum([0, *counts])
    loglik, d_covariance = logpdf_and_gradient(covariance, values[order], edges, counts, d_rows)
    d_values[order] = d_rows
    return loglik, d_covariance, d_values


@dataclass(frozen=True, eq=False)
class DenseLaw(SpatialLaw):
    """The spatial law of a full correlation matrix, which suits up to a few thousand sites.

    Parameters
    ----------
    has_density
        (site,): marks the sites that it covers, such as ``domain.active``.
    matrix
        The correlations among those.
    """

    has_density: np.ndarray
    matrix: np.ndarray

    def __post_init__(self) -> None:
        count, matrix = np.count_nonzero(self.has_density), np.asarray(self.matrix)
        if matrix.shape != (count, count):
            raise ValueError(
                f"DenseLaw covers {count} sites, but its matrix has the shape {matrix.shape}. "
                "Take those sites' rows and columns, as with space.points[domain.active]."
            )
        if (np.abs(matrix.diagonal() - 1) > 0.05).any() or (np.abs(matrix - matrix.T) > 1e-6).any():
            raise ValueError(
                "DenseLaw needs a correlation matrix: symmetric, with a diagonal of 1."
            )

    def logpdf(self, innovations: np.ndarray) -> float:
        return logpdf_and_gradient(self.matrix, *grouped(innovations[:, self.has_density]))[0]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        fields = np.full((count, len(self.has_density)), np.nan)
        fields[:, self.has_density] = rng.standard_normal((count, len(self.matrix))) @ self._root.T
        return fields

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        at = np.cumsum(self.has_density)[sites] - 1
        return self.matrix[np.ix_(at, at)]

    @cached_property
    def _root(self) -> np.ndarray:
        try:
            return np.linalg.cholesky(self.matrix)
        except np.linalg.LinAlgError:  # singular to working precision, but still drawable
            values, vectors = np.linalg.eigh(self.matrix)
            return vectors * np.sqrt(np.maximum(values, 0))
