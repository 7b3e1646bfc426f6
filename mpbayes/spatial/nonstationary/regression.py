"""Each site's regression on its neighbours, under a normal prior that decays with their rank.

On the eigenvectors of the neighbours' sums of products, scaled by that prior, the posterior is
independent from one direction to the next, and the likelihood with the weights integrated out is a
sum over those directions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpbayes.compute.chunks import Values
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.spatial import sums
from mpbayes.spatial.nonstationary import doubt, priors
from mpbayes.spatial.nonstationary.network import Network
from mpbayes.spatial.nonstationary.priors import NOISES, NoisePrior, WeightPrior

_SAMPLE, _BLOCK_VALUES, _EM_ROUNDS = 400, 1_000_000, 8
_COPY = 1e-6  # the share of a site's variance that one neighbour leaves, if it is a copy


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
    spread = noise * xp.sqrt(1 + used / xp.maximum(count - used, 1e-3))
    return signal * xp.sqrt(strength) / total, noise[..., None] / xp.sqrt(total), spread


@dataclass(frozen=True)
class Sets:
    """What the regressions need of the data."""

    neighbors: np.ndarray
    count: np.ndarray  # of each site's degrees of freedom
    log_spacing: np.ndarray  # from the nearest earlier site, over the usual one
    products: Callable[[np.ndarray], np.ndarray]  # as `sums.set_products` gives
    length: int = 1  # that it goes over for each site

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
        found = map_blocks(lambda block: self.used(sites[block]), self.blocks(len(sites)))
        products, copies = (np.concatenate(part) for part in zip(*found, strict=True))
        telling = ~copies & (self.neighbors[sites] >= 0).any(axis=1)
        if not telling.any():
            return WeightPrior(1, 0), NoisePrior()
        sites = sites[telling]
        return priors.choose(self.count[sites], products[telling], self.log_spacing[sites])


@dataclass(frozen=True)
class Regressions:
    """The first axis is the site."""

    count: np.ndarray
    rest: np.ndarray  # the sum of squares that no weights could explain
    strength: np.ndarray  # (site, direction): the variance that the prior gives the fitted values
    signal: np.ndarray  # (site, direction): the data's component
    basis: np.ndarray  # (site, rank, direction): from directions to weights
    usual_log_noise: np.ndarray  # its prior's mean
    noise_precision: np.ndarray  # and precision; 0 for a copy

    @classmethod
    def of(cls, sets: Sets, weights: WeightPrior, noise: NoisePrior) -> "Regressions":
        count, size = sets.neighbors.shape
        rest, precision = np.empty((2, count))
        (strength, signal), basis = np.empty((2, count, size)), np.empty((count, size, size))
        root = weights.root(size)

        def work(block: slice) -> None:
            products, copies = sets.used(np.arange(count)[block])
            scale = root * (np.einsum("nii->ni", products)[:, :-1, None] > 0)
            eigenvalues, vectors = np.linalg.eigh(scale.mT @ products[:, :-1, :-1] @ scale)
            real = eigenvalues > 1e-14 * eigenvalues[:, -1:] + 1e-300
            strength[block] = np.where(real, eigenvalues, 0)
            projected = (vectors.mT @ (scale.mT @ products[:, :-1, -1:]))[..., 0]
            signal[block] = np.where(real, projected / np.sqrt(np.where(real, eigenvalues, 1)), 0)
            rest[block] = np.maximum(products[:, -1, -1] - (signal[block] ** 2).sum(axis=1), 0)
            basis[block], precision[block] = scale @ vectors, ~copies / noise.sd**2

        map_blocks(work, sets.blocks(count))
        # The mean that was taken out leaves the last directions all but empty.
        spare = np.arange(size, 0, -1) > sets.count[:, None]
        strength[spare], signal[spare] = 0, 0
        usual = noise.centre(sets.log_spacing)
        return cls(sets.count, rest, strength, signal, basis, usual, precision)

    def best_noise(self) -> np.ndarray:
        """Each site's best on a grid."""
        arrays = self.count, self.rest, self.strength, self.signal
        densities = [
            marginal_loglik(noise, *arrays)
            - self.noise_precision * (np.log(noise) - self.usual_log_noise) ** 2 / 2
            for noise in NOISES
        ]
        return NOISES[np.argmax(densities, axis=0)]

    def network(self, neighbors: np.ndarray) -> Network:
        mean, _, spread = posterior(self.best_noise(), self.count, self.strength, self.signal)
        return Network(neighbors, (self.basis @ mean[..., None])[..., 0], spread)


def fit_all(
    values: Values, order: np.ndarray, neighbors: np.ndarray, points: np.ndarray, spent: float
) -> tuple[Regressions, WeightPrior, np.ndarray]:
    """The sums, the weights' prior and the `doubt`, of the sites of ``values`` in ``order``.

    Earlier stages have ``spent`` some of each site's degrees of freedom. Gaps among a site's
    neighbours are marginalised by stochastic EM: they are drawn from the network fitted so far,
    and it is fitted again.
    """
    count = sums.counts(values)[order]
    freedom = np.maximum(count - round(spent), np.minimum(count, 1))
    spacing, short = _log_spacing(points[order], neighbors), len(values) - spent < doubt.LONG
    if short:
        neighbors = _without_erratic(sums.columns(values, order), neighbors, points[order])
    described = partial(Sets, neighbors, freedom, spacing)
    doubts = doubt.expected(freedom)
    if not short and sums.worth_summing(values, count, neighbors):
        sets = described(sums.set_products(values, order, neighbors))
        chosen = sets.priors()
        return Regressions.of(sets, *chosen), chosen[0], doubts
    innovations = sums.columns(values, order)
    if (empty := np.isnan(innovations).all(axis=1)).any():  # as just after a gap in all series
        innovations = innovations[~empty]
    seen = ~np.isnan(innovations.T)

    def sets_of(filled: np.ndarray) -> Sets:
        return described(partial(_products, filled, seen, neighbors), filled.shape[1])

    filled = _from_nearest(np.array(innovations.T, order="C"), neighbors)
    sets = sets_of(filled)
    chosen, rng = sets.priors(), np.random.default_rng(0)
    for left in reversed(range(0 if seen.all() else _EM_ROUNDS)):
        network = Regressions.of(sets, *chosen).network(neighbors)
        network = Network(neighbors, network.weights, np.where(count == 0, 1, network.spread))
        filled = np.array(network.complete(innovations, rng)[0].T, order="C")
        sets = sets_of(filled)
        chosen = sets.priors() if left == 1 else chosen
    fits = Regressions.of(sets, *chosen)
    if short:
        at = _sample(len(order))
        at = at[(fits.noise_precision[at] > 0) & (neighbors[at] >= 0).any(axis=1)]
        members, noise = np.column_stack([neighbors[at], at]), fits.best_noise()
        spread = posterior(noise, fits.count, fits.strength, fits.signal)[2]
        rows, root = filled[members] * (members >= 0)[..., None], chosen[0].root(neighbors.shape[1])
        found = doubt.measured(rows, seen[at], round(spent), root, noise[at], spread[at])
        doubts = np.maximum(doubts, found)
    return fits, chosen[0], np.where(fits.noise_precision > 0, doubts, 1)


def _without_erratic(values: np.ndarray, neighbors: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A true copy of its nearest neighbour keeps that one."""
    apart = doubt.erratic(values, points)
    dropped = apart[:, None] | apart[neighbors]
    dropped[:, 0] &= (np.abs(values - values[:, neighbors[:, 0]]) > 1e-7).any(axis=0)
    return np.where(dropped, -1, neighbors)


def _sample(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _SAMPLE).astype(int))


def _products(
    values: np.ndarray, seen: np.ndarray, neighbors: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """From complete (site, replicate) values, on the replicates at which each was ``seen``."""
    rows = values[np.column_stack([neighbors[at], at])]
    rows *= seen[at, None]
    return rows @ rows.mT


def _log_spacing(points: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Of the nearest neighbour that lies elsewhere; of a site without one, the widest."""
    some = neighbors[:, :4]
    distances = np.linalg.norm(points[some] - points[:, None], axis=-1)
    nearest = np.where((some >= 0) & (distances > 0), distances, np.inf).min(axis=1)
    if not (known := nearest[np.isfinite(nearest)]).size:
        return np.zeros(len(points))
    return np.log(np.minimum(nearest, known.max()) / np.median(known))


def _from_nearest(values: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """Gaps filled from the nearest neighbour that has a value: only where EM starts."""
    given = values.copy()
    for nearest in neighbors.T if np.isnan(values).any() else ():
        values = np.where(np.isnan(values) & (nearest >= 0)[:, None], given[nearest], values)
    return np.nan_to_num(values)
