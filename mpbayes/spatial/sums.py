"""Statistics of (replicate, site) innovations, which are summed where they lie if lazy."""

import operator
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from mpbayes.compute.chunks import Index, Values, fold, gathered, is_lazy
from mpbayes.spatial.dense import grouped
from mpbayes.stepwise.kernels.kernel import kernel

Grouped = tuple[np.ndarray, np.ndarray, np.ndarray]


def counts(values: Values) -> np.ndarray:
    """Of each site's values."""
    return np.concatenate(fold(_counts, values, merge=operator.add))


def _counts(chunk: np.ndarray, index: Index) -> np.ndarray:
    return (~np.isnan(chunk)).sum(axis=0)


def columns(values: Values, sites: np.ndarray) -> np.ndarray:
    """The values of some sites, in memory."""
    if not is_lazy(values):
        return values[:, sites]
    distinct, which = np.unique(sites, return_inverse=True)
    what = f"The innovations of {len(distinct):,} sites"
    instead = "Use fewer members; or a period without gaps, whose innovations can be summed."
    return gathered(values[:, distinct], what, instead)[:, which]


def by_pattern(values: Values, sites: np.ndarray) -> Grouped:
    """`dense.grouped` for some sites."""
    return fold(partial(_grouped, sites), values, whole=[1], merge=_regrouped)[0]


def _grouped(sites: np.ndarray, chunk: np.ndarray, index: Index) -> Grouped:
    return grouped(chunk[:, sites])


def _regrouped(*parts: Grouped) -> Grouped:
    shares = [np.repeat(count / np.diff(edges), np.diff(edges)) for _, edges, count in parts]
    return grouped(np.concatenate([part[0] for part in parts]), np.concatenate(shares))


def worth_summing(values: Values, neighbors: np.ndarray) -> bool:
    """Whether values are lazy, and outweigh their products."""
    return is_lazy(values) and len(values) > (neighbors.shape[1] + 1) ** 2


def set_products(
    values: Values, sites: np.ndarray, neighbors: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """For any of ``sites``, by position: the sums of products among its neighbours, then itself.

    The sets overlap, so each pair is summed only once. An absent neighbour's products are 0.
    """
    sets = np.column_stack([neighbors, np.arange(len(sites))])
    rows, ranks = np.nonzero(sets >= 0)
    membership = sparse.csr_array((np.ones(len(rows), bool), (rows, sets[rows, ranks])))
    pairs = sparse.tril(membership.T @ membership, format="csr")
    pairs.sort_indices()
    work = partial(_products, sites, pairs.indptr, pairs.indices.astype(np.int32))
    sums = fold(work, values, whole=[1], merge=operator.add)[0]
    table = sparse.csr_array((sums, pairs.indices, pairs.indptr), shape=pairs.shape)

    def of(at: np.ndarray) -> np.ndarray:
        a, b = sets[at, :, None], sets[at, None, :]
        high, low = np.maximum(a, b), np.minimum(a, b)
        return table[high.ravel(), low.clip(0).ravel()].reshape(low.shape) * (low >= 0)

    return of


def _products(
    sites: np.ndarray, edges: np.ndarray, partners: np.ndarray, chunk: np.ndarray, index: Index
) -> np.ndarray:
    return _pair_sums(np.array(chunk.T[sites], order="C"), np.array(edges), np.array(partners))


@kernel
def _pair_sums(values: np.ndarray, edges: np.ndarray, partners: np.ndarray) -> np.ndarray:
    sums = np.empty(len(partners))
    for site in range(len(values)):
        for pair in range(edges[site], edges[site + 1]):
            total, other = 0.0, partners[pair]
            for t in range(values.shape[1]):
                total += values[site, t] * values[other, t]
            sums[pair] = total
    return sums
