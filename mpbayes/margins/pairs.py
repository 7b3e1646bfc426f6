"""The second field's parameters, from the moments of pairs of values.

Wet and dry days give each pair's correlation in the first field. The weight is then how far amounts
rise with the wetness beside them, and the second field's correlation is what the first leaves of
that of two wet days. `mixture` has the notation.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from mpbayes.margins.mixture import both_above, log_density, mean_above, mixture_at
from mpbayes.stepwise.compat import cached_property

_TIMES = 64  # at which the model's moments are taken
_FEWEST_DAYS = 30  # of each kind, for a pair
_LAGS, _ANGLES = 3, 24
_HIGHEST_WEIGHT, _SURE = 0.9, 3  # one field is kept above that, or within so many errors of 1
_BLOCK = 10  # rows, beyond which errors are taken to be independent
_HIGHEST_CORRELATION = 0.98


@dataclass(frozen=True)
class Days:
    """(row, site) arrays, with NaN at gaps. Seasons and covariates are allowed for in both.

    What is derived has columns for the sites, and again for each of the next few rows.
    """

    own_chances: np.ndarray  # of a wet day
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

    @cached_property
    def chances(self) -> np.ndarray:
        return _with_later(self.own_chances)

    @cached_property
    def seen(self) -> np.ndarray:
        return 1.0 * ~np.isnan(self.chances)

    @cached_property
    def wet(self) -> np.ndarray:
        return _with_later(1.0 * ~np.isnan(self.wet_scores))

    @cached_property
    def surprises(self) -> np.ndarray:
        return np.nan_to_num(self.wet - self.chances)

    def mixtures(self, weight: float) -> tuple[np.ndarray, np.ndarray]:
        """Those of wet days, and the same less their means. Both are 0 on other days."""
        wet, found = ~np.isnan(self.wet_scores), np.zeros((2, *self.wet_scores.shape))
        scores, chances = self.wet_scores[wet], self.own_chances[wet]
        limits = -special.ndtri(chances)
        if weight < 1:
            found[0][wet] = mixture_at(scores, limits, weight)
        else:
            found[0][wet] = -special.ndtri(chances * special.ndtr(-scores))
        found[1][wet] = found[0][wet] - weight * mean_above(limits)
        return _with_later(found[0]), _with_later(found[1])


def _with_later(array: np.ndarray) -> np.ndarray:
    return np.hstack([array[lag : len(array) - _LAGS + lag] for lag in range(_LAGS + 1)])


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
        rows = typical_rows(-days.chances, np.flatnonzero(seen.any(axis=1)), _TIMES)
        shares = seen[rows][:, first] * seen[rows][:, second]
        kept = (np.min(counts, axis=0) >= _FEWEST_DAYS) & shares.any(axis=0)
        first, second, shares = first[kept], second[kept], shares[:, kept] / shares[:, kept].sum(0)
        limits = np.nan_to_num(-special.ndtri(days.chances[rows]))
        a, b = limits[:, first], limits[:, second]
        squares = (days.surprises**2).T @ seen
        observed = (days.surprises.T @ days.surprises)[first, second]
        rho = tetrachoric(observed / np.sqrt((squares * squares.T)[first, second]), a, b, shares)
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
    sites = np.arange(len(distances))
    in_time = Pairs.of(days, np.tile(sites, _LAGS), len(sites) + np.arange(_LAGS * len(sites)))
    in_space = Pairs.of(days, *np.triu_indices(len(sites), 1))
    weight = _weight(days, [in_time, in_space]) if weight is None else weight
    if weight == 1:
        return Estimates()
    mixtures = days.mixtures(weight)[0]
    found, counts = in_time.correlations(mixtures, weight)
    counts = counts * (in_time.second < 2 * len(sites))  # one step apart
    phi = np.clip(found @ counts / max(counts.sum(), 1), 0, _HIGHEST_CORRELATION)
    found, counts = in_space.correlations(mixtures, weight)
    curves = np.exp(-np.outer(alphas, distances[in_space.first, in_space.second]))
    sills = curves @ (counts * found) / np.maximum(curves**2 @ counts, 1e-300)
    sills = np.clip(sills, 0, _HIGHEST_CORRELATION)
    best = ((sills[:, None] * curves - found) ** 2 @ counts).argmin()
    return Estimates(weight, float(phi), float(alphas[best]), 1 - float(sills[best]))


def _weight(days: Days, kinds: list[Pairs]) -> float:
    """The lower of those in time and in space: the second field can only add dependence."""
    centred = days.mixtures(1)[1]
    bounds = np.array([pairs.weight(centred) for pairs in kinds]) @ [1, _SURE]
    pairs = kinds[bounds.argmin()]
    if bounds.min() >= 1:
        return 1.0
    if (weight := pairs.weight(days.mixtures(_HIGHEST_WEIGHT)[1])[0]) >= _HIGHEST_WEIGHT:
        return 1.0
    weight = (weight + _HIGHEST_WEIGHT) / 2
    for _ in range(3):  # the mixtures depend on the weight, and whole steps would overshoot
        weight = np.clip(weight, 0, _HIGHEST_WEIGHT)
        weight += 2 / 3 * (pairs.weight(days.mixtures(weight)[1])[0] - weight)
    return float(np.clip(weight, 0, _HIGHEST_WEIGHT))


def tetrachoric(
    observed: np.ndarray, a: np.ndarray, b: np.ndarray, shares: np.ndarray | float = 1.0
) -> np.ndarray:
    """The correlation of two normals, from that of their passing (time, …) limits.

    Sheppard's integral is summed from 0 until it reaches what is ``observed``.
    """
    variances = ((shares * special.ndtr(x) * special.ndtr(-x)).sum(axis=0) for x in (a, b))
    left = np.abs(observed) * np.sqrt(math.prod(variances))
    step, squares, product = np.pi / 2 / _ANGLES, (a * a + b * b) / 2, a * b * np.sign(observed)
    angle = np.zeros(left.shape)
    for sine in np.sin(step * (np.arange(_ANGLES) + 0.5)):
        height = (shares * np.exp((product * sine - squares) / (1 - sine**2))).sum(axis=0)
        area = np.maximum(height * step / (2 * np.pi), 1e-30)
        angle, left = angle + step * np.clip(left / area, 0, 1), left - area
    return np.sign(observed) * np.minimum(np.sin(angle), 0.999)


def typical_rows(limits: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """Some of ``rows``, evenly from the wettest time of year to the driest."""
    rows = rows[np.argsort(np.nanmean(limits[rows], axis=1).round(9), kind="stable")]
    return rows[((np.arange(count) + 0.5) / count * len(rows)).astype(int)]


def _logistic(terms: np.ndarray, wet: np.ndarray) -> np.ndarray:
    """The fitted chances. A weak ridge keeps them finite where a season is always dry."""
    terms = terms / np.maximum(np.sqrt((terms**2).mean(axis=0)), 1e-300)
    ridge, slopes = 0.04 * np.eye(terms.shape[1]), np.zeros(terms.shape[1])
    for _ in range(8):
        chances = special.expit(terms @ slopes)
        curvature = terms.T * (chances * (1 - chances)) @ terms + ridge
        slopes += np.linalg.solve(curvature, terms.T @ (wet - chances) - ridge @ slopes)
    return np.clip(special.expit(terms @ slopes), 1e-4, 1 - 1e-4)
