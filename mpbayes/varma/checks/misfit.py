"""Plain misses of a fit on its own training data, found from a sample and without simulating."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from mpbayes.compute.chunks import is_lazy
from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.temporal.linear import LinearLaw
from mpbayes.varma.checks.cycles import mean_of

Advice = Callable[[str], str]  # on a fault, as `remedies` names it

_SITES, _MEMBERS, _FIELDS = 128, 8, 12_000  # the most that are sampled
_FALSE_ALARM = 1e-6  # nominal, for each test
_DAILY_SHARE, _FEWEST_DAYS = 0.1, 4


def misses(
    margin: MarginLaw, law: LinearLaw, panel: Panel, times: Times, advice: Advice
) -> list[str]:
    """Lines for the warning about one variable."""
    sites, values = _sample(panel)
    own_margin, own_law = margin.select(sites), law.uncoupled.select(sites)
    if own_margin is None or own_law is None or not own_law.active.any():
        return []
    when = [times.select(m, slice(values.shape[1]), sites) for m in range(len(values))]
    scores = np.stack([_scores(own_margin, *pair) for pair in zip(values, when, strict=True)])
    if (day := panel.layout.time.steps_a_day) and day.is_integer():
        anomalies = np.stack([y - own_law.mean(t) for y, t in zip(scores, when, strict=True)])
        if share := _daily_cycle(anomalies[..., own_law.active], int(day)):
            return [
                f"the mean lacks a daily cycle, which is {share:.0%} of the variance within a day "
                f"and which runs will not have. {advice('daily cycle')}"
            ]
    return []


def _sample(panel: Panel) -> tuple[slice, np.ndarray]:
    """Some sites, and their first (member, time, site) values; of lazy data, in the first chunk."""
    values = panel.values.blocks[0, 0, 0] if is_lazy(panel.values) else panel.values
    members, length, count = values.shape
    stride = math.ceil(count / _SITES)
    while math.gcd(stride, count) > 1:  # or the sample might lie along a few meridians
        stride += 1
    sites, length = slice(0, count, stride), min(length, _FIELDS)
    fields = slice(min(members, _MEMBERS, _FIELDS // length)), slice(length)
    some = np.asarray(values[(*fields, sites)], dtype=float)
    return sites, np.where(panel.repeated[fields][..., None], np.nan, some)


@np.errstate(all="ignore")
def _scores(margin: MarginLaw, values: np.ndarray, times: Times) -> np.ndarray:
    """A censored one is its mean below the limit, so that all have the mean 0 under the model."""
    scores = margin.to_normal(values, times)
    if margin.censors:
        below = -np.sqrt(2 / np.pi) / special.erfcx(-scores / np.sqrt(2))
        scores = np.where(margin.censored(values), below, scores)
    return np.where(np.isfinite(scores), scores, np.nan)


@np.errstate(all="ignore")
def _daily_cycle(anomalies: np.ndarray, steps: int) -> float:
    """The usual site's share of its variance within a day that repeats every day, if plain."""
    days = anomalies[:, : anomalies.shape[1] // steps * steps].reshape(
        -1, steps, anomalies.shape[2]
    )
    days = days - mean_of(days, 1)[:, None]
    count = (~np.isnan(days)).sum(axis=(0, 1)) / steps
    share = mean_of(mean_of(days, 0) ** 2, 0) / mean_of(days**2)
    if not (known := (count >= _FEWEST_DAYS) & np.isfinite(share)).any():
        return 0.0
    # A day's values go together, so at worst they are worth one value.
    chance = special.betaincinv(0.5, np.median(count[known]) / 2, 1 - _FALSE_ALARM)
    usual = float(np.median(share[known]))
    return usual if usual > max(_DAILY_SHARE, chance) else 0.0
