"""The Matérn log-likelihood and its gradient in α, κ and the nugget: exact, and Vecchia's."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.spatial import dense
from mpbayes.spatial.matern import vecchia
from mpbayes.spatial.matern.correlation import (
    JITTER,
    Table,
    as_matrix,
    at_distances,
    with_derivatives,
)
from mpbayes.stepwise.kernels.kernel import LogDensityOp
from mpbayes.stepwise.kernels.portable import as_rows

_SITES_A_BLOCK = 500
_MOST_STACKED, _STACKED_PAIRS = 40, 3000


def exact(
    alpha: float, kappa: float, nugget: float, distances: np.ndarray, *grouped: np.ndarray
) -> list[Any]:
    """``distances`` are those of SciPy's ``pdist``, and ``grouped`` comes from `dense.grouped`."""
    return _through_matrix(
        alpha, kappa, nugget, distances, lambda r: dense.logpdf_and_gradient(r, *grouped)
    )


def batch_exact(*arrays: np.ndarray) -> list[np.ndarray]:
    """`exact` with leading batch axes, as for the refits of a bootstrap."""
    batch, problems = as_rows(arrays, [0, 0, 0, 1, 2, 1, 1])
    alpha, kappa, nugget, distances, rows, edges, counts = problems
    alike = (distances == distances[0]).all() and not np.isnan(rows).any()
    if alike and edges.shape[1] == 2 and rows.shape[2] <= _MOST_STACKED:
        with suppress(np.linalg.LinAlgError):
            blocks = slices(len(alpha), _STACKED_PAIRS // max(len(np.unique(distances[0])), 50))
            columns = alpha, kappa, nugget, rows, counts[:, 0]
            parts = [_stacked(distances[0], *(column[at] for column in columns)) for at in blocks]
            return [output.reshape(batch) for output in np.hstack(parts)]
    results = list(map(exact, alpha, kappa, nugget, distances, rows, edges.astype(int), counts))
    return [output.reshape(batch) for output in np.transpose(results)]


def _stacked(
    distances: np.ndarray,
    alpha: np.ndarray,
    kappa: np.ndarray,
    nugget: np.ndarray,
    rows: np.ndarray,
    count: np.ndarray,
) -> np.ndarray:
    """(4, problem) for a few sites without gaps, where Python would cost more than the algebra.

    ``distances`` are (pair,), ``rows`` are (problem, row, site), and the others (problem,).
    """
    distinct, which = np.unique(distances, return_inverse=True)
    by_distance = with_derivatives(distinct, *_in_range(alpha, kappa))
    size = rows.shape[2]
    (i, j), matrix = np.triu_indices(size, 1), np.ones((len(rows), size, size))
    correlation, *slopes = by_distance[..., which]
    matrix[:, i, j] = matrix[:, j, i] = (1 - nugget - JITTER)[:, None] * correlation
    root = np.linalg.cholesky(matrix)
    whitener = np.linalg.inv(root)  # the matrix's own inverse is too rough for a smooth field
    white = rows @ whitener.mT
    inverse, solved = whitener.mT @ whitener, white @ whitener
    loglik = -count * (np.log(np.einsum("nii->ni", root)).sum(1) + size * np.log(2 * np.pi) / 2)
    by_pair = (solved.mT @ solved - count[:, None, None] * inverse)[:, i, j]
    gradients = [(1 - nugget) * np.vecdot(by_pair, slope) for slope in slopes]
    loglik -= np.einsum("nri,nri->n", white, white) / 2
    return np.array([loglik, *gradients, -np.vecdot(by_pair, correlation)])


def _through_matrix(
    alpha: float, kappa: float, nugget: float, distances: np.ndarray, density: Callable[..., Any]
) -> list[Any]:
    correlation, *slopes = at_distances(distances, *_in_range(alpha, kappa))
    loglik, gradient, *rest = density(as_matrix(correlation, nugget))
    by_pair = 2 * squareform(gradient, checks=False)
    return [loglik, *((1 - nugget) * by_pair @ s for s in slopes), -by_pair @ correlation, *rest]


def approximate(
    alpha: float,
    kappa: float,
    nugget: float,
    values: np.ndarray,
    points: np.ndarray,
    neighbors: np.ndarray,
    span: np.ndarray,
    in_values: bool = False,
) -> list[Any]:
    """``values`` are (site, replicate), with sites in the order of the conditioning.

    Or they are each site's `sums.set_products`, and the number of replicates follows ``span``.
    """
    table = Table.of(span[:2], *_in_range(alpha, kappa))
    points, neighbors, values = (
        np.require(a, None, ["C", "W"]) for a in (points, neighbors, values)
    )
    products: np.ndarray = np.zeros((0, 0, 0))
    length = 0.0
    if values.ndim == 3:
        values, products, length = np.zeros((len(values), 0)), values, float(span[2])
    arrays = points, neighbors, values, np.isnan(values.sum(axis=1)), products, length, table.powers
    scalars = table.origin, float(nugget) + JITTER

    def work(block: slice) -> tuple[np.ndarray, np.ndarray]:
        d_values = np.zeros(values.shape if in_values else (0, 0))
        totals = vecchia.loglik_and_gradient(block.start, block.stop, *arrays, *scalars, d_values)
        return totals, d_values

    # With the gradient in the values, each block holds an array of their size.
    size = max(_SITES_A_BLOCK, -(-len(points) // 4) if in_values else 0)
    parts = map_blocks(work, slices(len(points), size))
    totals, d_values = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    return [*totals, d_values] if in_values else list(totals)


def _in_range(alpha: Any, kappa: Any) -> tuple[Any, Any]:
    """A sampler's wildest proposals overflow their transforms."""
    return np.clip(alpha, 1e-150, 1e150), np.maximum(kappa, 1e-150)


class ExactLoglik(LogDensityOp):
    n_gradients = 3
    function = exact
    gufunc_signature = "(),(),(),(d),(r,s),(e),(g)->(),(),(),()"
    gufunc_spec = (f"{__name__}.batch_exact", 7, 4)


class VecchiaLoglik(LogDensityOp):
    n_gradients = 3
    function = approximate


class ExactJointLoglik(LogDensityOp):
    """With a gradient in the (replicate, site) values too."""

    n_gradients = 4

    @staticmethod
    def function(alpha: Any, kappa: Any, nugget: Any, values: Any, distances: Any) -> list[Any]:
        return _through_matrix(
            alpha, kappa, nugget, distances, lambda r: dense.with_both_gradients(r, values)
        )


class VecchiaJointLoglik(LogDensityOp):
    """With a gradient in the (site, replicate) values too."""

    n_gradients = 4
    function = partial(approximate, in_values=True)
