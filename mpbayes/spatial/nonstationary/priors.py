"""The priors on a site's weights and noise, and their choice by marginal likelihood."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.spatial.nonstationary import reduction

LEAST_NOISE = 1e-5  # the standard deviation left to a site that copies its neighbours
NOISES = np.geomspace(1.5 * LEAST_NOISE, 1.5, 48)

_DECAYS = (0.0, 0.04, 0.08, 0.12, 0.17, 0.25, 0.4, 0.6, 0.9)
_VARIANCES = np.geomspace(0.0005, 2, 19)
_SHARED = 0.02  # of the first weight's variance
_LEAST = 1e-30
_ROUNDS, _EM_STEPS = 3, 10
_NARROWEST = 0.25  # the spacing of `NOISES`


@dataclass(frozen=True)
class WeightPrior:
    """Each weight is N(0, variance · exp(-decay · rank)), plus a small term that they all share.

    Without that term their sum is shrunk, and over many generations of neighbours the field loses
    its largest scales.
    """

    variance: float
    decay: float

    def factors(self, size: int) -> tuple[np.ndarray, float]:
        """Its root is diag(scales) + shared · outer(1, 1 / scales)."""
        shape = np.exp(-self.decay * np.arange(size)) + _LEAST
        total = (1 / shape).sum()
        shared = self.variance * (np.sqrt(1 + _SHARED * total) - 1) / total
        return np.sqrt(self.variance * shape), shared

    def root(self, size: int) -> np.ndarray:
        scales, shared = self.factors(size)
        return np.diag(scales) + shared / scales

    def reduced(self, products: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, ...]:
        """The chains, rests and mirrors of `reduction.reduce`."""
        sites, size = len(products), products.shape[1] - 1
        outputs = np.empty((sites, 3, size)), np.empty(sites), np.zeros((sites, mirrors_of(size)))
        reduction.reduce(products, count, *self.factors(size), *outputs)
        return outputs


def mirrors_of(size: int) -> int:
    return max(size * (size + 1) // 2 - 1, 1)


@dataclass(frozen=True)
class NoisePrior:
    """log noise ~ N(level + power · log spacing, sd²).

    With fewer fields than neighbours, the weights can explain everything, and a site's own
    likelihood hardly tells a small noise from none.
    """

    level: float = -1.5
    power: float = 0.0
    sd: float = 1.0

    def centre(self, log_spacing: np.ndarray) -> np.ndarray:
        return self.level + self.power * log_spacing

    def posterior(self, logliks: np.ndarray, log_spacing: np.ndarray) -> tuple[np.ndarray, float]:
        """Each site's posterior on (noise, site), and the marginal likelihood of them all."""
        prior = np.exp(-(((np.log(NOISES)[:, None] - self.centre(log_spacing)) / self.sd) ** 2) / 2)
        prior += 1e-200
        highest = logliks.max(axis=0)
        joint = np.exp(logliks - highest) * prior / prior.sum(axis=0)
        total = joint.sum(axis=0)
        return joint / total, float((highest + np.log(total)).sum())

    def improved(self, logliks: np.ndarray, log_spacing: np.ndarray) -> "NoisePrior":
        """By some steps of EM."""
        prior, terms = self, np.column_stack([np.ones(len(log_spacing)), log_spacing])
        for _ in range(_EM_STEPS):
            weights, _ = prior.posterior(logliks, log_spacing)
            mean, square = np.log(NOISES) @ weights, np.log(NOISES) ** 2 @ weights
            line = np.linalg.lstsq(terms, mean, rcond=1e-3)[0]
            variance = np.mean(square - mean**2 + (mean - terms @ line) ** 2)
            prior = NoisePrior(line[0], line[1], max(np.sqrt(variance), _NARROWEST))
        return prior


def choose(
    count: np.ndarray, products: np.ndarray, log_spacing: np.ndarray
) -> tuple[WeightPrior, NoisePrior]:
    """The priors that give some sites the highest marginal likelihood, each improved in turn.

    ``products`` are (site, size + 1, size + 1), and the others (site,).
    """
    reduced = map_blocks(lambda decay: WeightPrior(1, decay).reduced(products, count), _DECAYS)
    noises = np.tile(NOISES, (len(count), 1))

    @cache
    def logliks(decay: int, level: int) -> np.ndarray:
        (chains, rest, _), sd = reduced[decay], np.sqrt(_VARIANCES[level])
        return reduction.logliks(noises, count, rest, chains * [[sd], [sd], [1]])[0].T

    noise, best = NoisePrior(), (len(_DECAYS) // 2, 2 * len(_VARIANCES) // 3)
    for _ in range(_ROUNDS):
        noise, totals = noise.improved(logliks(*best), log_spacing), dict[tuple[int, int], float]()
        while best not in totals or not totals.keys() >= set(_around(*best)):
            for point in set(_around(*best)) - set(totals):
                totals[point] = noise.posterior(logliks(*point), log_spacing)[1]
            best = max(totals, key=totals.__getitem__)
    return WeightPrior(_VARIANCES[best[1]], _DECAYS[best[0]]), noise


def _around(decay: int, level: int) -> list[tuple[int, int]]:
    decays = range(max(decay - 1, 0), min(decay + 2, len(_DECAYS)))
    levels = range(max(level - 1, 0), min(level + 2, len(_VARIANCES)))
    return [(a, b) for a in decays for b in levels]
