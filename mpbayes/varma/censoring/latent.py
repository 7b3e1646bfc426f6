"""What some values say of the normal series behind them. Arrays are (member, time, site)."""

from dataclasses import dataclass

import numpy as np

from mpbayes.margins import mixture
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import AmountField, MarginLaw
from mpbayes.varma import whitening
from mpbayes.varma.process import Process

AT_MOST, ABOVE = 1, -1


def bounded(
    law: MarginLaw, values: np.ndarray, scores: np.ndarray, times: Times
) -> tuple[np.ndarray, np.ndarray]:
    """The first field's scores or their limits, and the side of each limit; 0 where it is exact."""
    sides = (law.censored(values) & ~np.isnan(scores)).astype(np.int8)
    if law.amounts is None:
        return scores, sides
    sides[law.amounts.active & (sides == 0) & ~np.isnan(scores)] = ABOVE
    return np.where(sides == ABOVE, limits_of(law, values, times), scores), sides


def limits_of(law: MarginLaw, values: np.ndarray, times: Times) -> np.ndarray:
    """The score at or below which each value would have been censored."""
    level = np.max(values, axis=(0, 1), where=law.censored(values), initial=-np.inf)
    level = np.broadcast_to(np.where(np.isinf(level), 0, level), values.shape[1:])
    found = [law.to_normal(level, times.select(m)) for m in range(len(times.table))]
    return np.broadcast_to(found, values.shape)


@dataclass(frozen=True)
class Mixtures:
    """value = slope · x + the second field's share, wherever x is `ABOVE` a limit."""

    values: np.ndarray  # NaN elsewhere
    slopes: np.ndarray
    scales: np.ndarray  # (site,): what the second field's own series is multiplied by
    log_slopes: np.ndarray  # of the values in the normal scores


@dataclass(frozen=True)
class Latent:
    """Of the sites' own series x, which are the anomalies less the share that others drive."""

    x: np.ndarray  # a value or a limit, and NaN at gaps
    sides: np.ndarray
    driven: np.ndarray | float = 0.0
    mixtures: Mixtures | None = None

    @classmethod
    def of(
        cls, process: Process, values: np.ndarray, times: Times, means: np.ndarray | None = None
    ) -> "Latent":
        """For the driven share, censored scores are at ``means``, or at theirs given each value."""
        law, scores = process.linear("predict"), whitening.scores(process.margin, values, times)
        members = [times.select(member) for member in range(len(values))]

        def anomalies(scores: np.ndarray) -> np.ndarray:
            return np.stack(list(map(law.anomalies, scores, members)))

        known, sides = bounded(process.margin, values, scores, times)
        x = anomalies(known)
        sides[np.isnan(x)] = 0
        expected = np.where(sides, -mixture.mean_above(-known), known) if sides.any() else known
        if amounts := process.amounts:
            wet = sides == ABOVE
            mixtures, log_slopes, expected[wet] = _of_wet(amounts, scores, known, wet)
        expected = expected if means is None else np.where(sides, means, expected)
        driven: np.ndarray | float = 0.0
        if law.system.is_coupled:
            system = law.system.since(times.ticks[0])
            driven = np.stack([system.driven(own)[0] for own in anomalies(expected)])
        if not amounts:
            return cls(x - driven, sides, driven)
        slopes = np.stack([np.broadcast_to(law.scale(when), x[0].shape) for when in members])
        slopes = np.nan_to_num(slopes * amounts.weights)
        mixtures += slopes * (x - driven) - amounts.weights * known
        scales = np.sqrt(1 - amounts.weights**2) * amounts.innovation_sd
        return cls(x - driven, sides, driven, Mixtures(mixtures, slopes, scales, log_slopes))


def _of_wet(
    amounts: AmountField, scores: np.ndarray, limits: np.ndarray, wet: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mixtures, their log slopes, and at the ``wet`` values alone, the first field's mean."""
    mixtures, log_slopes = np.full(wet.shape, np.nan), np.zeros(wet.shape)
    means = np.zeros(wet.shape)
    for weight in np.unique(amounts.weights[amounts.active]):
        at, rest = wet & (amounts.weights == weight), np.sqrt(1 - weight**2)
        score, limit = scores[at], limits[at]
        mixtures[at] = own = mixture.mixture_at(mixture.among_wet(score, limit), limit, weight)
        log_slopes[at] = mixture.log_density(score) - mixture.log_wet_density(own, limit, weight)
        means[at] = weight * own + rest * mixture.mean_above((limit - weight * own) / rest)
    return mixtures, log_slopes, means[wet]
