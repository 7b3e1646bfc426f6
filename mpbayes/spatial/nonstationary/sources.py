"""Each site's sums of products with its neighbours, from innovations whose gaps are filled."""

import itertools
from functools import partial

import numpy as np

from mpbayes.compute.chunks import Index, Values, regrouped, transformed
from mpbayes.compute.threads import slices
from mpbayes.spatial import sums
from mpbayes.spatial.network import Network

_CACHED_VALUES = 80_000


class Held:
    """In memory, as (site, replicate). Each site counts at the replicates at which it was seen."""

    def __init__(self, values: Values, order: np.ndarray, neighbors: np.ndarray) -> None:
        series = np.array(sums.columns(values, order).T, order="C")
        if (empty := np.isnan(series).all(axis=0)).any():  # as just after a gap in all series
            series = np.array(series[:, ~empty], order="C")
        self.filled, self.seen = _from_nearest(series, neighbors), ~np.isnan(series)
        self.neighbors, self.length = neighbors, series.shape[1]
        self.complete = bool(self.seen.all())
        self._rng = np.random.default_rng(0)

    def products(self, at: np.ndarray) -> np.ndarray:
        """As `sums.set_products` gives: (site, size + 1, size + 1), for places in the order."""
        members = np.column_stack([self.neighbors[at], at])
        products = np.empty((*members.shape, members.shape[1]))
        for part in slices(len(at), _CACHED_VALUES // (members.shape[1] * self.length)):
            rows = self.filled.take(members[part], axis=0)
            if not self.complete:
                rows *= self.seen[at[part], None]
            np.matmul(rows, rows.mT, out=products[part])
        return products

    def draw_gaps(self, network: Network) -> None:
        filled, _ = network.complete(np.where(self.seen, self.filled, np.nan).T, self._rng)
        self.filled = np.array(filled.T, order="C")


class Summed:
    """Summed where they lie. A site's own gaps are filled too, and its sums then scaled down."""

    length = 1

    def __init__(
        self, values: Values, order: np.ndarray, neighbors: np.ndarray, count: np.ndarray
    ) -> None:
        self._values, self._order, self._neighbors = regrouped(values, [1]), order, neighbors
        self._share = count / len(values)  # of the replicates, at which each site was seen
        self.complete = bool((self._share == 1).all())
        self._seeds = itertools.count()
        self.draw_gaps(None)

    def products(self, at: np.ndarray) -> np.ndarray:
        return self._sums(at) * self._share[at, None, None]

    def draw_gaps(self, network: Network | None) -> None:
        """Without a network, they are filled from the nearest neighbours."""
        fill = partial(_filled, self._order, self._neighbors, network, next(self._seeds))
        values = self._values if self.complete else transformed(fill, self._values)
        self._sums = sums.set_products(values, self._order, self._neighbors)


def _filled(
    order: np.ndarray,
    neighbors: np.ndarray,
    network: Network | None,
    seed: int,
    chunk: np.ndarray,
    index: Index,
) -> np.ndarray:
    result, ordered = np.zeros(chunk.shape), chunk[:, order]
    if network is None:
        result[:, order] = _from_nearest(ordered.T, neighbors).T
    else:
        result[:, order] = network.complete(ordered, np.random.default_rng([seed, index[0].start]))[
            0
        ]
    return result


def _from_nearest(values: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """(site, replicate) gaps filled from the nearest neighbour with a value, to start EM."""
    site, replicate = np.nonzero(np.isnan(values))
    filled = values.copy() if site.size else values
    for nearest in neighbors.T:
        borrowed = np.where(nearest[site] >= 0, values[nearest[site], replicate], np.nan)
        filled[site, replicate] = np.nan_to_num(borrowed)
        site, replicate = site[np.isnan(borrowed)], replicate[np.isnan(borrowed)]
    return filled
