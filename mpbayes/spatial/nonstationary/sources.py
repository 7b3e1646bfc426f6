"""Each site's sums of products with its neighbours, from innovations whose gaps are filled."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mpbayes.compute.chunks import Index, Values, regrouped, transformed
from mpbayes.compute.threads import slices
from mpbayes.spatial import sums
from mpbayes.spatial.nonstationary.network import Network
from mpbayes.stepwise.compat import cached_property

_CACHED_VALUES = 80_000


@dataclass(frozen=True, eq=False)
class Held:
    """In memory, as (site, replicate). Each site counts at the replicates at which it was seen."""

    filled: np.ndarray
    seen: np.ndarray
    neighbors: np.ndarray
    rng: np.random.Generator

    @classmethod
    def of(
        cls, values: Values, order: np.ndarray, neighbors: np.ndarray, count: np.ndarray
    ) -> "Held":
        own = np.array(sums.columns(values, order).T, order="C")
        if not (useful := ~np.isnan(own).all(axis=0)).all():  # as just after a gap in all series
            own = np.array(own[:, useful], order="C")
        return cls(
            _from_nearest(own, neighbors), ~np.isnan(own), neighbors, np.random.default_rng(0)
        )

    @cached_property
    def complete(self) -> bool:
        return bool(self.seen.all())

    @property
    def length(self) -> int:
        return self.filled.shape[1]

    def products(self, at: np.ndarray) -> np.ndarray:
        members = np.column_stack([self.neighbors[at], at])
        found = np.empty((*members.shape, members.shape[1]))
        for part in slices(len(at), _CACHED_VALUES // (members.shape[1] * self.length)):
            rows = self.filled.take(members[part], axis=0)
            if not self.complete:
                rows *= self.seen[at[part], None]
            np.matmul(rows, rows.mT, out=found[part])
        return found

    def drawn(self, network: Network) -> "Held":
        filled, _ = network.complete(np.where(self.seen, self.filled, np.nan).T, self.rng)
        return replace(self, filled=np.array(filled.T, order="C"))


@dataclass(frozen=True, eq=False)
class Summed:
    """Summed where they lie. A site's own gaps are filled too, and its sums then scaled down."""

    values: Values
    order: np.ndarray
    neighbors: np.ndarray
    share: np.ndarray  # of the replicates, at which each site was seen
    network: Network | None = None
    round: int = 0
    _sums: Callable[[np.ndarray], np.ndarray] = field(init=False)
    length = 1

    @classmethod
    def of(
        cls, values: Values, order: np.ndarray, neighbors: np.ndarray, count: np.ndarray
    ) -> "Summed":
        return cls(regrouped(values, [1]), order, neighbors, count / len(values))

    @property
    def complete(self) -> bool:
        return bool((self.share == 1).all())

    def products(self, at: np.ndarray) -> np.ndarray:
        return self._sums(at) * self.share[at, None, None]

    def drawn(self, network: Network) -> "Summed":
        return replace(self, network=network, round=self.round + 1)

    def __post_init__(self) -> None:
        fill = partial(_filled, self.order, self.neighbors, self.network, self.round)
        values = self.values if self.complete else transformed(fill, self.values)
        object.__setattr__(self, "_sums", sums.set_products(values, self.order, self.neighbors))


def _filled(
    order: np.ndarray,
    neighbors: np.ndarray,
    network: Network | None,
    seed: int,
    chunk: np.ndarray,
    index: Index,
) -> np.ndarray:
    result, own = np.zeros(chunk.shape), chunk[:, order]
    if network is None:
        result[:, order] = _from_nearest(own.T, neighbors).T
    else:
        result[:, order] = network.complete(own, np.random.default_rng([seed, index[0].start]))[0]
    return result


def _from_nearest(values: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Gaps filled from the nearest neighbour that has a value: only where EM starts."""
    site, replicate = np.nonzero(np.isnan(values))
    filled = values.copy() if site.size else values
    for nearest in neighbors.T:
        found = np.where(nearest[site] >= 0, values[nearest[site], replicate], np.nan)
        filled[site, replicate] = np.nan_to_num(found)
        site, replicate = site[np.isnan(found)], replicate[np.isnan(found)]
    return filled
