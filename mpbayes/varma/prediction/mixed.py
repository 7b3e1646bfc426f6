"""Predictions of two fields, as those of one score. `margins.mixture` has the notation.

Given the data, z and e are taken to be normal together. The day's score is then not normal, but
its quantiles are a rising function of those of z, which is tabulated for each value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mpbayes.margins import mixture
from mpbayes.parts.domain import EVERY, Times
from mpbayes.parts.margin import AmountField, MarginLaw
from mpbayes.varma.prediction.conditioning import Moments

_KNOTS = np.array([-2.5, -1.5, -0.75, 0, 0.75, 1.5, 2.5, 4])[:, None]  # scores among wet days
_APART = 1e-7  # between knots, so that the table can be read backwards


def others(generators: list[np.random.Generator]) -> list[np.random.Generator]:
    """Those of the second field's draws."""
    return [rng.spawn(1)[0] for rng in generators]


@dataclass(frozen=True)
class Warp:
    """Piecewise linear, through (knot, time, site) points, and the identity before the first."""

    x: np.ndarray
    y: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        result = np.minimum(values, self.x[0])
        for k, slope in enumerate(np.diff(self.y, axis=0) / np.diff(self.x, axis=0)):
            end = self.x[k + 1] if k + 2 < len(self.x) else np.inf
            result += slope * (np.clip(values, self.x[k], end) - self.x[k])
        return result


@dataclass(frozen=True, eq=False)
class Warped(MarginLaw):
    """A margin of the warped scores."""

    law: MarginLaw
    warp: Warp

    def to_normal(self, values: np.ndarray, times: Times) -> np.ndarray:
        return Warp(self.warp.y, self.warp.x)(self.law.to_normal(values, times))

    def from_normal(self, scores: np.ndarray, times: Times) -> np.ndarray:
        return self.law.from_normal(self.warp(scores), times)

    def log_jacobian(self, values: np.ndarray, times: Times) -> np.ndarray:
        raise ValueError("A prediction's margin has no density.")


@dataclass(frozen=True)
class Second:
    """What is known of e, and the (site,) weights of z."""

    moments: Moments
    weights: np.ndarray

    @classmethod
    def of(cls, own: Moments, field: AmountField, sites: np.ndarray | slice = EVERY) -> "Second":
        """From its own series at some sites, in units of their innovations."""
        sd = field.innovation_sd[sites]
        return cls(own.scaled(sd, sd * own.mean), field.weights[sites])

    def select(self, time: slice | np.ndarray) -> "Second":
        return Second(self.moments.select(time), self.weights)

    def draws(self, z: Moments, limits: np.ndarray) -> np.ndarray:
        """Of the scores."""
        return mixture.mixed_scores(z.draws, self.moments.draws, limits, self.weights)

    def warp(self, z: Moments, limits: np.ndarray) -> Warp:
        e, at = self.moments, (self.weights < 1) & ~np.isnan(z.mean + limits + self.moments.mean)
        weight, limit = np.broadcast_to(self.weights, at.shape)[at], limits[at]
        rest, sd = np.sqrt(1 - weight**2), np.sqrt(np.maximum(z.variance[at], 1e-12))
        # The data tie the two fields together, and the versions show how.
        shared = np.einsum("vn,vn->n", z.apart[:, at], e.apart[:, at]) / len(z.apart)
        variance = (weight * sd) ** 2 + rest**2 * e.variance[at] + 2 * weight * rest * shared
        spread = np.sqrt(np.maximum(variance, 1e-12))
        correlation = np.clip((weight * sd**2 + rest * shared) / (sd * spread), 0, 0.99)
        edge = np.clip((limit - z.mean[at]) / sd, -8, 6)
        mixtures = spread * mixture.mixture_at(_KNOTS, edge, correlation)
        mixtures += weight * z.mean[at] + rest * e.mean[at]
        normals = -special.ndtri(special.ndtr(-edge) * special.ndtr(-_KNOTS))
        x, y = np.zeros((2, len(_KNOTS) + 1, *at.shape))
        x[:, at] = limit, *(np.maximum(z.mean[at], limit - sd * edge) + sd * normals)
        y[:, at] = limit, *mixture.score_of(mixtures, limit, weight)
        steps = _APART * np.arange(len(x))[:, None, None]
        return Warp(*(np.maximum.accumulate(each) + steps for each in (x, y)))
