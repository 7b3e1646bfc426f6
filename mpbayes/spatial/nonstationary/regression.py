"""Each site's regression on its neighbours, under a normal prior that decays with their rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpbayes.compute import memory
from mpbayes.compute.chunks import Values
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.spatial import sums
from mpbayes.spatial.network import Network
from mpbayes.spatial.nonstationary import inflation, priors, reduction
from mpbayes.spatial.nonstationary.priors import NOISES, NoisePrior, WeightPrior, mirrors_of
from mpbayes.spatial.nonstationary.sources import Held, Summed

_SAMPLE, _BLOCK_VALUES, _EM_ROUNDS = 400, 1_000_000, 8
_MOST_HELD = 400e6  # bytes of lazy innovations with gaps
_COPY = 1e-6  # the share of a site's variance that one neighbour leaves, if it is a copy


def spread_of(noise: Any, count: Any, used: Any, xp: Any = np) -> Any:
    """The error of a new value. It allows for that of the weights, as left-out values would."""
    return noise * xp.sqrt(1 + used / xp.maximum(count - used, 1e-3))


@dataclass(frozen=True)
class Sets:
    """What the regressions need of the data."""

    neighbors: np.ndarray
    count: np.ndarray  # of each site's degrees of freedom
    log_spacing: np.ndarray  # from the nearest earlier site, over the usual one
    products: Callable[[np.ndarray], np.ndarray]  # as `sums.set_products` gives
    length: int = 1  # the replicates that `products` reads for each site

    def blocks(self, count: int) -> list[slice]:
        return slices(count, min(_BLOCK_VALUES // (self.neighbors.shape[1] * self.length), 500))

    def used(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their products, with 0 for neighbours that are not used; and a mark on those that copy.

        A short record can be fitted exactly in many ways, so a copy is given its original alone.
        """
        products, used = self.products(sites), self.neighbors[sites] >= 0
        squares, count = np.einsum("nii->ni", products), self.count[sites]
        likeness = used * products[:, -1, :-1] ** 2 / (squares[:, :-1] * squares[:, -1:] + 1e-300)
        copies = (likeness.max(axis=1) > 1 - _COPY) & (count >= 3) & (count < 2 * used.shape[1])
        used[copies] = np.arange(used.shape[1]) == likeness[copies].argmax(axis=1)[:, None]
        if not used.all():
            kept = np.column_stack([used, np.ones(len(sites), dtype=bool)])
            products = products * kept[:, None] * kept[..., None]
        return products, copies

    def priors(self) -> tuple[WeightPrior, NoisePrior]:
        """Chosen on a sample of the sites."""
        sites = _sample(len(self.count))
        parts = map_blocks(lambda block: self.used(sites[block]), self.blocks(len(sites)))
        products, copies = (np.concatenate(part) for part in zip(*parts, strict=True))
        informative = ~copies & (self.neighbors[sites] >= 0).any(axis=1)
        if not informative.any():
            return WeightPrior(1, 0), NoisePrior()
        sites = sites[informative]
        return priors.choose(self.count[sites], products[informative], self.log_spacing[sites])


@dataclass(frozen=True)
class Regressions:
    """The first axis is the site."""

    weights: WeightPrior
    count: np.ndarray
    chains: np.ndarray  # these three are as in `reduction`
    rest: np.ndarray
    mirrors: np.ndarray
    used: np.ndarray  # (site, rank): marks the neighbours that have a weight
    usual_log_noise: np.ndarray  # its prior's mean
    noise_precision: np.ndarray  # and precision; 0 for a copy
    noise: np.ndarray  # near the mode

    @classmethod
    def of(
        cls, sets: Sets, weights: WeightPrior, prior: NoisePrior, rows: np.ndarray | None = None
    ) -> "Regressions":
        """For the sites at the places ``rows`` of the order; by default, in that order."""
        count, size = sets.neighbors.shape
        rows = np.arange(count) if rows is None else rows
        freedom = sets.count[rows]
        (rest, precision, noise), used = np.empty((3, count)), np.empty((count, size), dtype=bool)
        chains, mirrors = np.empty((count, 3, size)), np.zeros((count, mirrors_of(size)))
        usual, factors = prior.centre(sets.log_spacing[rows]), weights.factors(size)

        def work(at: slice) -> None:
            products, copies = sets.used(rows[at])
            reduction.reduce(products, freedom[at], *factors, chains[at], rest[at], mirrors[at])
            used[at] = np.einsum("nii->ni", products)[:, :-1] > 0
            precision[at], noises = ~copies / prior.sd**2, np.tile(NOISES, (len(copies), 1))
            densities = reduction.logliks(noises, freedom[at], rest[at], chains[at])[0]
            densities -= precision[at, None] * (np.log(NOISES) - usual[at, None]) ** 2 / 2
            noise[at] = _peak(densities)

        map_blocks(work, sets.blocks(count))
        return cls(weights, freedom, chains, rest, mirrors, used, usual, precision, noise)

    @property
    def spread(self) -> np.ndarray:
        used = reduction.batch_used(self.noise, self.count, self.rest, self.chains)
        return spread_of(self.noise, self.count, used)

    def network(self, neighbors: np.ndarray) -> Network:
        offset = np.zeros(self.used.shape)
        mean = reduction.directions(offset, self.noise, self.chains, self.mirrors)
        weights = self.used * (mean @ self.weights.root(self.used.shape[1]).T)
        return Network(neighbors, weights, self.spread)


def _peak(densities: np.ndarray) -> np.ndarray:
    """The noise at the top of a parabola through each row's highest, on the grid of `NOISES`."""
    best = densities.argmax(axis=1)
    around = np.clip(best, 1, len(NOISES) - 2).astype(int)[:, None] + np.arange(-1, 2)
    low, middle, high = np.take_along_axis(densities, around, axis=1).T
    shift = (high - low) / np.maximum(2 * (2 * middle - low - high), 1e-300)
    return NOISES[best] * (NOISES[1] / NOISES[0]) ** np.where(around[:, 1] == best, shift, 0)


def fit_all(
    values: Values, order: np.ndarray, neighbors: np.ndarray, points: np.ndarray, spent: float
) -> tuple[Regressions, np.ndarray]:
    """The regressions and variance inflation of the sites of (replicate, site) values in ``order``.

    They come by site number, as the step needs them, and as keeps shared neighbours in cache.

    Earlier stages have ``spent`` some of each site's degrees of freedom. Gaps among a site's
    neighbours are marginalised by stochastic EM: they are drawn from the network fitted so far,
    and it is fitted again.
    """
    count = sums.counts(values)[order]
    freedom = np.maximum(count - round(spent), np.minimum(count, 1)).astype(float)
    spacing, short = _log_spacing(points[order], neighbors), len(values) - spent < inflation.LONG
    if short:
        neighbors = _without_erratic(sums.columns(values, order), neighbors, points[order])
    summed = not short and sums.worth_summing(values, neighbors)
    if summed and (count < len(values)).any():  # `Held` treats gaps better, so it comes first
        summed = 8 * values.size > min(memory.memory_bytes() / 20, _MOST_HELD)
    source = Summed(values, order, neighbors, count) if summed else Held(values, order, neighbors)
    sets = Sets(neighbors, freedom, spacing, source.products, source.length)
    chosen = sets.priors()
    for rounds_left in reversed(range(0 if source.complete else _EM_ROUNDS)):
        network = Regressions.of(sets, *chosen).network(neighbors)
        source.draw_gaps(replace(network, spread=np.where(count == 0, 1, network.spread)))
        chosen = sets.priors() if rounds_left == 1 else chosen
    places = np.argsort(order)
    fits, factors = Regressions.of(sets, *chosen, places), inflation.expected(freedom[places])
    if short and isinstance(source, Held):
        at, row_of = _sample(len(order)), np.argsort(places)
        at = at[(fits.noise_precision[row_of[at]] > 0) & (neighbors[at] >= 0).any(axis=1)]
        members, root = np.column_stack([neighbors[at], at]), chosen[0].root(neighbors.shape[1])
        rows = source.filled[members] * (members >= 0)[..., None]
        noise, spread = fits.noise[row_of[at]], fits.spread[row_of[at]]
        measured = inflation.measured(rows, source.seen[at], round(spent), root, noise, spread)
        factors = np.maximum(factors, measured)
    return fits, np.where(fits.noise_precision > 0, factors, 1)


def _without_erratic(values: np.ndarray, neighbors: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A true copy of its nearest neighbour keeps that one."""
    apart = inflation.erratic(values, points)
    dropped = apart[:, None] | apart[neighbors]
    dropped[:, 0] &= (np.abs(values - values[:, neighbors[:, 0]]) > 1e-7).any(axis=0)
    return np.where(dropped, -1, neighbors)


def _sample(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _SAMPLE).astype(int))


def _log_spacing(points: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Of the nearest neighbour that lies elsewhere; of a site without one, the widest."""
    some = neighbors[:, :4]
    distances = np.linalg.norm(points[some] - points[:, None], axis=-1)
    nearest = np.where((some >= 0) & (distances > 0), distances, np.inf).min(axis=1)
    if not (known := nearest[np.isfinite(nearest)]).size:
        return np.zeros(len(points))
    return np.log(np.minimum(nearest, known.max()) / np.median(known))
