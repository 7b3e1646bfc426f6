"""Each site's regression on its neighbours, under a normal prior that decays with their rank.

A weight's prior is N(0, variance · exp(-decay · rank)), plus a small term that all the site's
weights share. Without that term their sum is shrunk, and over many generations of neighbours the
field loses its largest scales.

On the eigenvectors of the neighbours' sums of products, scaled by that prior, the posterior is
independent from one direction to the next, and the likelihood with the weights integrated out is a
sum over those directions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpbayes.compute.chunks import Values
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.spatial import sums
from mpbayes.spatial.nonstationary.evidence import Evidence
from mpbayes.spatial.nonstationary.network import Network

LEAST_NOISE = 1e-5  # the standard deviation left to a site that copies its neighbours

_NOISES = np.geomspace(1.5 * LEAST_NOISE, 1.5, 48)
_DECAYS = (0.0, 0.04, 0.08, 0.12, 0.17, 0.25, 0.4)
_VARIANCES = np.geomspace(0.005, 2, 14)
_SHARED = 0.02  # of the first weight's variance
_SAMPLE, _BLOCK_VALUES, _EM_ROUNDS = 400, 1_000_000, 8


def marginal_loglik(
    noise: Any, count: Any, rest: Any, strength: Any, signal: Any, xp: Any = np
) -> Any:
    """The log density of a site's values given its neighbours'; directions on the last axis."""
    variance = noise[..., None] ** 2
    terms = xp.log1p(strength / variance) + signal**2 / (strength + variance)
    return -0.5 * (count * xp.log(2 * np.pi * noise**2) + rest / noise**2 + terms.sum(axis=-1))


def posterior(
    noise: Any, count: Any, strength: Any, signal: Any, xp: Any = np
) -> tuple[Any, Any, Any]:
    """The weights' means and standard deviations by direction, and the error of a new value.

    The last allows for the error of the weights, as leave-one-out residuals would.
    """
    total = strength + noise[..., None] ** 2
    used = (strength / total).sum(axis=-1)
    spread = noise * xp.sqrt(1 + used / xp.maximum(count - used, 1))
    return signal * xp.sqrt(strength) / total, noise[..., None] / xp.sqrt(total), spread


@dataclass(frozen=True)
class WeightPrior:
    variance: float  # of the first weight, apart from the shared term
    decay: float

    def covariance(self, size: int) -> np.ndarray:
        return self.variance * (np.diag(np.exp(-self.decay * np.arange(size))) + _SHARED)


@dataclass(frozen=True)
class Sets:
    """What the regressions need of the data."""

    neighbors: np.ndarray
    count: np.ndarray  # of each site's own values
    products: Callable[[np.ndarray], np.ndarray]  # as `sums.set_products` gives
    length: int = 1  # that it goes over for each site

    @classmethod
    def of(cls, values: np.ndarray, seen: np.ndarray, neighbors: np.ndarray) -> "Sets":
        """From complete (site, replicate) values, on the replicates at which each was ``seen``."""

        def products(at: np.ndarray) -> np.ndarray:
            rows = values[np.column_stack([neighbors[at], at])] * seen[at, None]
            return rows @ rows.mT

        return cls(neighbors, seen.sum(axis=1), products, values.shape[1])


@dataclass(frozen=True)
class Regressions:
    """The first axis is the site."""

    count: np.ndarray  # of its own values
    rest: np.ndarray  # the sum of squares that no weights could explain
    strength: np.ndarray  # (site, direction): the variance that the prior gives the fitted values
    signal: np.ndarray  # (site, direction): the data's component
    basis: np.ndarray  # (site, rank, direction): from directions to weights

    @classmethod
    def of(cls, sets: Sets, prior: WeightPrior, sites: np.ndarray) -> "Regressions":
        size = sets.neighbors.shape[1]
        count, rest = sets.count[sites].astype(float), np.empty(len(sites))
        (strength, signal), basis = (
            np.empty((2, len(sites), size)),
            np.empty((len(sites), size, size)),
        )

        root = np.linalg.cholesky(prior.covariance(size))

        def work(block: slice) -> None:
            products = sets.products(sites[block])
            scale = root * (sets.neighbors[sites[block]] >= 0)[..., None]
            eigenvalues, vectors = np.linalg.eigh(scale.mT @ products[:, :-1, :-1] @ scale)
            real = eigenvalues > 1e-14 * eigenvalues[:, -1:] + 1e-300
            strength[block] = np.where(real, eigenvalues, 0)
            projected = (vectors.mT @ (scale.mT @ products[:, :-1, -1:]))[..., 0]
            signal[block] = np.where(real, projected / np.sqrt(np.where(real, eigenvalues, 1)), 0)
            rest[block] = np.maximum(products[:, -1, -1] - (signal[block] ** 2).sum(axis=1), 0)
            basis[block] = scale @ vectors

        map_blocks(work, slices(len(sites), min(_BLOCK_VALUES // (size * sets.length), 500)))
        return cls(count, rest, strength, signal, basis)

    def best_noise(self) -> np.ndarray:
        """Each site's best on a grid."""
        arrays = self.count, self.rest, self.strength, self.signal
        return _NOISES[np.argmax([marginal_loglik(noise, *arrays) for noise in _NOISES], axis=0)]

    def network(self, neighbors: np.ndarray) -> Network:
        mean, _, spread = posterior(self.best_noise(), self.count, self.strength, self.signal)
        return Network(neighbors, (self.basis @ mean[..., None])[..., 0], spread)


def choose_prior(sets: Sets) -> WeightPrior:
    """The one that gives a sample of the sites the highest likelihood."""
    sites = np.unique(np.linspace(0, len(sets.count) - 1, _SAMPLE).astype(int))
    best = (-np.inf, 0.0, len(_VARIANCES) // 2)
    size = sets.neighbors.shape[1]
    blocks = slices(len(sites), max(_BLOCK_VALUES // (size * sets.length), 1))
    products = np.concatenate(map_blocks(lambda block: sets.products(sites[block]), blocks))
    used = np.column_stack([sets.neighbors[sites] >= 0, np.ones(len(sites), dtype=bool)])
    products = products * used[:, None] * used[..., None]

    def evidence(decay: float) -> Evidence:
        root = np.linalg.cholesky(WeightPrior(1, decay).covariance(size))
        return Evidence.of(sets.count[sites], products, root)

    for decay, found in zip(_DECAYS, map_blocks(evidence, _DECAYS), strict=True):
        loglik, level = _climbed(found, best[2])
        best = max(best, (loglik, decay, level))
    return WeightPrior(_VARIANCES[best[2]], best[1])


def _climbed(evidence: Evidence, level: int) -> tuple[float, int]:
    """The likelihood at its one peak among the variances, and the position of that."""
    logliks = dict.fromkeys((-1, len(_VARIANCES)), -np.inf)
    while True:
        around = level, level - 1, level + 1
        for other in set(around) - set(logliks):
            logliks[other] = evidence.logliks(_NOISES, _VARIANCES[other]).max(axis=0).sum()
        highest = max(around, key=logliks.__getitem__)
        if highest == level:
            return logliks[level], level
        level = highest


def fit_all(
    values: Values, order: np.ndarray, neighbors: np.ndarray
) -> tuple[Regressions, WeightPrior]:
    """The sums under the chosen prior, for the sites of (replicate, site) values in ``order``.

    Gaps among a site's neighbours are marginalised by stochastic EM: they are drawn from the
    network fitted so far, and it is fitted again.
    """
    sites, count = np.arange(len(order)), sums.counts(values)[order]
    if sums.worth_summing(values, count, neighbors):
        sets = Sets(neighbors, count, sums.set_products(values, order, neighbors))
        prior = choose_prior(sets)
        return Regressions.of(sets, prior, sites), prior
    innovations = sums.columns(values, order)
    seen = ~np.isnan(innovations.T)
    sets = Sets.of(_from_nearest(np.array(innovations.T, order="C"), neighbors), seen, neighbors)
    prior, rng = choose_prior(sets), np.random.default_rng(0)
    for left in reversed(range(0 if seen.all() else _EM_ROUNDS)):
        network = Regressions.of(sets, prior, sites).network(neighbors)
        network = Network(neighbors, network.weights, np.where(count == 0, 1, network.spread))
        filled = np.array(network.complete(innovations, rng)[0].T, order="C")
        sets = Sets.of(filled, seen, neighbors)
        prior = choose_prior(sets) if left == 1 else prior
    return Regressions.of(sets, prior, sites), prior


def _from_nearest(values: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Gaps filled from the nearest neighbour that has a value: only where EM starts."""
    given = values.copy()
    for nearest in neighbors.T if np.isnan(values).any() else ():
        values = np.where(np.isnan(values) & (nearest >= 0)[:, None], given[nearest], values)
    return np.nan_to_num(values)
