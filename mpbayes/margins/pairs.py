"""The second field's parameters, from the moments of pairs of values.

Wet and dry days give each pair's correlation in the first field. The weight is then how far amounts
rise with the wetness beside them, and the second field's correlation is what the first leaves of
that of two wet days. `mixture` has the notation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from mpbayes.margins.mixture import both_above, log_density, mean_above, mixture_at

_TIMES = 64  # at which the model's moments are taken
_FEWEST_DAYS = 30  # of each kind, for a pair
_HIGHEST_WEIGHT, _SURE = 0.9, 2.5  # one field is kept unless the weight is so many errors below
_BLOCK = 10  # rows, beyond which errors are taken to be independent
_HIGHEST_CORRELATION = 0.98


@dataclass(frozen=True)
class Days:
    """(row, column) arrays, with NaN at gaps. Seasons and covariates are allowed for in both."""

    chances: np.ndarray  # of a wet day
    wet_scores: np.ndarray  # normal scores of the amounts' ranks; NaN on dry days too

    @classmethod
    def of(cls, values: np.ndarray, design: np.ndarray) -> "Days":
        """From (row, site) values, and the (row, term, site or 1) terms of the margin."""
        chances, scores = np.full((2, *values.shape), np.nan)
        for site, own in enumerate(values.T):
            terms, seen, wet = design[..., site % design.shape[-1]], ~np.isnan(own), own > 0
            chances[seen, site] = _logistic(terms[seen], wet[seen])
            logs = np.log(own[wet])
            rest = logs - terms[wet] @ np.linalg.lstsq(terms[wet], logs)[0]
            scores[wet, site] = special.ndtri(stats.rankdata(rest.round(9)) / (len(rest) + 1))
        return cls(chances, scores)

    def with_next(self) -> "Days":
        """Each column again, one row later."""
        arrays = (self.chances, self.wet_scores)
        return Days(*(np.hstack([array[:-1], array[1:]]) for array in arrays))

    @property
    def seen(self) -> np.ndarray:
        return 1.0 * ~np.isnan(self.chances)

    @property
    def wet(self) -> np.ndarray:
        return 1.0 * ~np.isnan(self.wet_scores)

    @property
    def surprises(self) -> np.ndarray:
        return np.nan_to_num(self.wet - self.chances)

    def mixtures(self, weight: float) -> tuple[np.ndarray, np.ndarray]:
        """Those of wet days, and the same less their means. Both are 0 on other days."""
        wet, found = self.wet > 0, np.zeros((2, *self.chances.shape))
        limits = -special.ndtri(self.chances[wet])
        found[0][wet] = mixture_at(self.wet_scores[wet], limits, weight)
        found[1][wet] = found[0][wet] - weight * mean_above(limits)
        return found[0], found[1]


@dataclass(frozen=True)
class Pairs:
    """Some pairs of columns, and what the first field's model says of each."""

    days: Days
    first: np.ndarray
    second: np.ndarray
    rise: np.ndarray  # (2, pair): of the first's z with the second's being wet, and the reverse
    product: np.ndarray  # the mean of z z', where both are wet
    difference: np.ndarray  # and of (z - z')²

    @classmethod
    def of(cls, days: Days, first: np.ndarray, second: np.ndarray) -> "Pairs":
        """Without those that have too few days together."""
        seen, wet = days.seen, days.wet
        counts = [(each.T @ each)[first, second] for each in (wet, seen - wet)]
        rows = np.flatnonzero(seen.any(axis=1))
        rows = rows[np.argsort(np.nanmean(days.chances[rows], axis=1).round(9), kind="stable")]
        rows = rows[((np.arange(_TIMES) + 0.5) / _TIMES * len(rows)).astype(int)]
        shares = seen[rows][:, first] * seen[rows][:, second]
        kept = (np.min(counts, axis=0) >= _FEWEST_DAYS) & shares.any(axis=0)
        first, second, shares = first[kept], second[kept], shares[:, kept] / shares[:, kept].sum(0)
        limits = np.nan_to_num(-special.ndtri(days.chances[rows]))
        a, b = limits[:, first], limits[:, second]
        sums, counts = ((each.T @ each)[first, second] for each in (days.surprises, seen))
        rho = _tetrachoric(sums / counts, a, b, shares)
        # Rosenbaum's moments of a bivariate normal above two limits.
        rest, both = np.sqrt(1 - rho**2), both_above(a, b, rho)
        at_a = np.exp(log_density(a)) * special.ndtr((rho * a - b) / rest)
        at_b = np.exp(log_density(b)) * special.ndtr((rho * b - a) / rest)
        corner = rest * np.exp(log_density(a) + log_density((b - rho * a) / rest))
        edges = a * at_a + b * at_b
        product = rho * (both + edges) + corner
        squares = 2 * both + (1 + rho**2) * edges + 2 * rho * corner
        rise = [at_a + rho * at_b - mean_above(a) * both, at_b + rho * at_a - mean_above(b) * both]
        both, product, squares = ((shares * each).sum(axis=0) for each in (both, product, squares))
        difference = (squares - 2 * product) / both
        return cls(days, first, second, (shares * rise).sum(axis=1), product / both, difference)

    def weight(self, centred: np.ndarray) -> tuple[float, float]:
        """An estimate and its error, from `Days.mixtures` less their means."""
        seen, wet, surprises = self.days.seen, self.days.wet, self.days.surprises
        rise = np.zeros((seen.shape[1],) * 2)
        rise[self.first, self.second], rise[self.second, self.first] = self.rise
        if not (expected := (rise**2 * (seen.T @ seen)).sum()):
            return 1.0, np.inf
        usual = wet.T @ surprises / np.maximum(wet.T @ seen, 1)
        terms = (centred @ rise * surprises - centred @ (rise * usual) * seen).sum(axis=1)
        shares = (seen @ rise**2 * seen).sum(axis=1) / expected
        blocks = np.add.reduceat(terms - terms.sum() * shares, np.arange(0, len(terms), _BLOCK))
        return terms.sum() / expected, float(np.linalg.norm(blocks)) / expected

    def correlations(self, mixtures: np.ndarray, weight: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's in the second field, and the number of days that it is from."""
        at, wet, share = (self.first, self.second), self.days.wet, 1 - weight**2
        counts, squares = (wet.T @ wet)[at], (mixtures**2).T @ wet
        product = (mixtures.T @ mixtures)[at] / counts
        difference = (squares + squares.T)[at] / counts - 2 * product
        by_product = (product - weight**2 * self.product) / share
        apart = (difference - weight**2 * self.difference) / (2 * share)
        # Products keep the spread of sums. With storms that all sites share they would ask for 1
        # or more, and near sites could then not differ as much as they do.
        return np.minimum(by_product, 1 - 2 / 3 * apart), counts


@dataclass(frozen=True)
class Estimates:
    weight: float = 1.0
    phi: float = 0.0
    alpha: float = 1.0
    nugget: float = 1.0


def estimate(
    days: Days, distances: np.ndarray, alphas: np.ndarray, weight: float | None
) -> Estimates:
    """``distances`` is (site, site), and ``alphas`` are those to choose from."""
    days, sites = days.with_next(), np.arange(len(distances))
    in_time = Pairs.of(days, sites, sites + len(sites))
    in_space = Pairs.of(days, *np.triu_indices(len(sites), 1))
    weight = _weight(days, [in_time, in_space]) if weight is None else weight
    if weight == 1:
        return Estimates()
    mixtures = days.mixtures(weight)[0]
    found, counts = in_time.correlations(mixtures, weight)
    phi = np.clip(found @ counts / max(counts.sum(), 1), 0, _HIGHEST_CORRELATION)
    found, counts = in_space.correlations(mixtures, weight)
    curves = np.exp(-np.outer(alphas, distances[in_space.first, in_space.second]))
    sills = curves @ (counts * found) / np.maximum(curves**2 @ counts, 1e-300)
    sills = np.clip(sills, 0, _HIGHEST_CORRELATION)
    best = ((sills[:, None] * curves - found) ** 2 @ counts).argmin()
    return Estimates(weight, float(phi), float(alphas[best]), 1 - float(sills[best]))


def _weight(days: Days, kinds: list[Pairs]) -> float:
    """The lower of those in time and in space: the second field can only add dependence."""
    centred = days.mixtures(_HIGHEST_WEIGHT)[1]
    found = np.array([pairs.weight(centred) for pairs in kinds])
    bounds = found @ [1, _SURE]
    if bounds.min() >= _HIGHEST_WEIGHT:
        return 1.0
    pairs, weight = kinds[bounds.argmin()], (_HIGHEST_WEIGHT + found[bounds.argmin(), 0]) / 2
    for _ in range(3):  # the mixtures depend on the weight, and whole steps would overshoot
        weight = np.clip(weight, 0, _HIGHEST_WEIGHT)
        weight += 2 / 3 * (pairs.weight(days.mixtures(weight)[1])[0] - weight)
    return float(np.clip(weight, 0, _HIGHEST_WEIGHT))


def _tetrachoric(
    covariance: np.ndarray, a: np.ndarray, b: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """(pair,): the correlation that gives wet days this covariance, at (time, pair) limits."""
    low, high = np.full((2, len(covariance)), [[-1.0], [1.0]]) * np.arcsin(0.995)
    wanted = covariance + (shares * special.ndtr(-a) * special.ndtr(-b)).sum(axis=0)
    for _ in range(12):
        middle = (low + high) / 2
        under = (shares * both_above(a, b, np.sin(middle))).sum(axis=0) < wanted
        low, high = np.where(under, [middle, high], [low, middle])
    return np.sin((low + high) / 2)


def _logistic(terms: np.ndarray, wet: np.ndarray) -> np.ndarray:
    """The fitted chances. A weak ridge keeps them finite where a season is always dry."""
    terms = terms / np.maximum(np.sqrt((terms**2).mean(axis=0)), 1e-300)
    ridge, slopes = 0.04 * np.eye(terms.shape[1]), np.zeros(terms.shape[1])
    for _ in range(8):
        chances = special.expit(terms @ slopes)
        curvature = terms.T * (chances * (1 - chances)) @ terms + ridge
        slopes += np.linalg.solve(curvature, terms.T @ (wet - chances) - ridge @ slopes)
    return np.clip(special.expit(terms @ slopes), 1e-4, 1 - 1e-4)
