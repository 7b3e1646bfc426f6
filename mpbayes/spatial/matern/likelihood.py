"""The Matérn log-likelihood and its gradient in α, κ and the nugget: exact, and Vecchia's."""

import numpy as np
from scipy.spatial.distance import squareform

from mpbayes.spatial import dense
from mpbayes.spatial.matern import vecchia
from mpbayes.spatial.matern.correlation import JITTER, Table, as_matrix, at_distances
from mpbayes.stepwise.kernel import LogDensityOp
from mpbayes.stepwise.threads import map_blocks, slices

_SITES_A_BLOCK = 500


def exact(
    alpha: float, kappa: float, nugget: float, distances: np.ndarray, *grouped: np.ndarray
) -> list[float]:
    """``distances`` are those of SciPy's ``pdist``, and ``grouped`` comes from `dense.grouped`."""
    if not (0 < alpha < np.inf and kappa > 0):
        return [-np.inf, 0, 0, 0]
    correlation, *slopes = at_distances(distances, float(alpha), float(kappa))
    loglik, gradient = dense.logpdf_and_gradient(as_matrix(correlation, nugget), *grouped)
    by_pair = 2 * squareform(gradient, checks=False)
    return [loglik, *((1 - nugget) * by_pair @ s for s in slopes), -by_pair @ correlation]


def approximate(
    alpha: float,
    kappa: float,
    nugget: float,
    points: np.ndarray,
    neighbors: np.ndarray,
    values: np.ndarray,
    span: np.ndarray,
) -> list[float]:
    """``values`` are (site, replicate), with sites in the order of the conditioning."""
    if not (0 < alpha < np.inf and kappa > 0):
        return [-np.inf, 0, 0, 0]
    table = Table.of(span, float(alpha), float(kappa))
    points, neighbors, values = (
        np.require(a, None, ["C", "W"]) for a in (points, neighbors, values)
    )
    arrays = points, neighbors, values, np.isnan(values.sum(axis=1))

    def work(block: slice) -> np.ndarray:
        return vecchia.loglik_and_gradient(
            block.start, block.stop, *arrays, table.powers, table.origin, float(nugget) + JITTER
        )

    return list(np.sum(map_blocks(work, slices(len(points), _SITES_A_BLOCK)), axis=0))


class ExactLoglik(LogDensityOp):
    n_gradients = 3
    function = exact


class VecchiaLoglik(LogDensityOp):
    n_gradients = 3
    function = approximate
