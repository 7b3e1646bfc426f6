"""Plain misses of a fit on its own training data, found from a sample and without simulating."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from mpbayes.compute.chunks import is_lazy
from mpbayes.data.panel import Panel
from mpbayes.data.time import TimeAxis
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.temporal.linear import LinearLaw
from mpbayes.varma.checks.cycles import in_blocks, mean_of, weighted_means
from mpbayes.varma.checks.memory import spans_of

Advice = Callable[[str], str]  # on a fault, as `remedies` names it

_SITES, _MEMBERS, _FIELDS = 128, 8, 12_000  # the most that are sampled
_FALSE_ALARM = 1e-6  # nominal, for each test
_DAILY_SHARE, _FEWEST_DAYS = 0.1, 4
_FEWEST_SPANS, _WORSE_MEAN = 10, 1.5
_SLOW, _SLOWER_THAN_SITES = 1.7, 1.5  # ratios of variances; the first leaves runs 77% of the sd
_FEWEST_FOR_SPREAD, _SURE_SLOPE, _LARGE_SLOPE, _MANY_SITES = 50, 4.0, 0.4, 0.05
_TOTALS = 0.04  # the error in their log that is let pass, besides chance


@np.errstate(all="ignore")
def misses(
    margin: MarginLaw, law: LinearLaw, panel: Panel, times: Times, linked: bool, advice: Advice
) -> list[str]:
    """Lines for the warning about one variable. ``linked`` tells if it has a spatial model."""
    sites, values = _sample(panel)
    own_margin, own_law = margin.select(sites), law.uncoupled.select(sites)
    if own_margin is None or own_law is None or not (active := own_law.active).any():
        return []
    time = panel.layout.time
    when = [times.select(m, slice(values.shape[1]), sites) for m in range(len(values))]
    scores = [_scores(own_margin, *pair) for pair in zip(values, when, strict=True)]
    if (
        margin.is_identity
        and own_law.scaling is not None
        and (lines := _on_mean(own_law, values, when))
    ):
        return lines
    if (day := time.steps_a_day) and day.is_integer():
        anomalies = np.stack([y - own_law.mean(t) for y, t in zip(scores, when, strict=True)])
        if share := _daily_cycle(anomalies[..., active], int(day)):
            return [
                f"the mean lacks a daily cycle, which is {share:.0%} of the variance within a day "
                f"and which runs will not have. {advice('daily cycle')}"
            ]
    if margin.censors:  # the innovations of censored scores are not known
        is_whole = values.shape[:2] == panel.values.shape[:2]
        return _on_totals(own_margin, values, when) if is_whole else []
    check_memory = linked and active.sum() > 1 and not law.system.is_coupled
    check_spread = bool(times.names) and not margin.is_identity
    if not (check_memory or check_spread):
        return []
    errors = np.stack([own_law.innovations(*pair) for pair in zip(scores, when, strict=True)])
    errors[:, : law.lags], errors[..., ~active] = np.nan, np.nan
    lines = _on_spread(errors, when, advice) if check_spread else []
    if check_memory:
        lines += _on_memory(
            errors[..., active], panel.layout.space.area[sites][active], time, advice
        )
    return lines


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


def _scores(margin: MarginLaw, values: np.ndarray, times: Times) -> np.ndarray:
    """A censored one is its mean below the limit, so that all have the mean 0 under the model."""
    scores = margin.to_normal(values, times)
    if margin.censors:
        below = -np.sqrt(2 / np.pi) / special.erfcx(-scores / np.sqrt(2))
        scores = np.where(margin.censored(values), below, scores)
    return np.where(np.isfinite(scores), scores, np.nan)


def _on_mean(law: LinearLaw, values: np.ndarray, when: list[Times]) -> list[str]:
    """With long memory, a false mean times a changing spread can pass for terms that it lacks."""
    anomalies = np.stack([y - law.mean(t) for y, t in zip(values, when, strict=True)])
    worse = mean_of(anomalies**2) > _WORSE_MEAN * mean_of((values - mean_of(values)) ** 2)
    if not (count := np.count_nonzero(worse & law.active)):
        return []
    return [
        f"temporal: at {count / law.active.sum():.0%} of the sites the fitted mean is further from "
        "the data than a constant is, so runs will be far off. Drop `variance_harmonics` or "
        "`variance_covariates`, or give the mean the same harmonics"
    ]


def _daily_cycle(anomalies: np.ndarray, steps: int) -> float:
    """The usual site's share of its variance within a day that repeats every day, if plain."""
    days = np.concatenate(in_blocks(anomalies, steps))
    days = days - mean_of(days, 1)[:, None]
    count = (~np.isnan(days)).sum(axis=(0, 1)) / steps
    share = mean_of(mean_of(days, 0) ** 2, 0) / mean_of(days**2)
    if not (known := (count >= _FEWEST_DAYS) & np.isfinite(share)).any():
        return 0.0
    # A day's values go together, so at worst they are worth one value.
    chance = special.betaincinv(0.5, np.median(count[known]) / 2, 1 - _FALSE_ALARM)
    usual = float(np.median(share[known]))
    return usual if usual > max(_DAILY_SHARE, chance) else 0.0


def _on_memory(errors: np.ndarray, area: np.ndarray, time: TimeAxis, advice: Advice) -> list[str]:
    """Under the model the innovations' areal mean is white, so its sums vary as their parts do."""
    members, length, _ = errors.shape
    spans = spans_of(time.steps_a_year, length, math.ceil(_FEWEST_SPANS / members) + 1)
    if not spans:
        return []
    series = np.concatenate([weighted_means(errors, area[:, None]), errors], axis=-1)
    series = _less_slow_mean(series, time.steps_a_year)
    for span, size in reversed(spans.items()):
        blocks = in_blocks(series, size)
        squares = np.einsum("mbts,mbts->mbs", blocks, blocks)
        areal, *sites = (blocks.sum(axis=2) ** 2).sum(axis=(0, 1)) / squares.sum(axis=(0, 1))
        freedom = squares[..., 0].sum() ** 2 / (squares[..., 0] ** 2).sum()  # if variances differ
        chance = special.chdtri(freedom, _FALSE_ALARM) / freedom
        # If the sites forget too fast as well, the order that the user chose is the cause.
        usual = np.ma.median(np.ma.masked_invalid(sites))
        if areal > max(_SLOW, chance, _SLOWER_THAN_SITES * usual):
            over = f"a {span}" if span.isalpha() else span
            return [
                f"temporal: the mean over all sites has more memory than the model, so in runs its "
                f"sums over {over} will have about {areal**-0.5:.0%} of the data's sd. If no "
                f"covariate explains that: {advice('slow large scales')}"
            ]
    return []


def _less_slow_mean(series: np.ndarray, steps_a_year: float | None) -> np.ndarray:
    """Without a cubic in time and the seasons, whose absence is no fault of memory; 0 at gaps."""
    length = series.shape[1]
    terms = [*np.polynomial.legendre.legvander(np.linspace(-1, 1, length), 3).T]
    year = steps_a_year or 1
    for k in range(1, min(int(year // 2), 3) + 1):
        angle = 2 * np.pi * k * np.arange(length) / year
        terms += [np.cos(angle), np.sin(angle)]
    design, known = np.transpose(terms), np.nan_to_num(series)
    rest = known - design @ (np.linalg.pinv(design, 1e-6) @ known)
    return np.where(np.isnan(series), 0, rest)


def _on_spread(errors: np.ndarray, when: list[Times], advice: Advice) -> list[str]:
    """Whether the innovations' size follows a covariate, which would carry quantiles astray."""
    size = np.abs(errors) / mean_of(np.abs(errors)) - 1
    count = (~np.isnan(size)).sum(axis=(0, 1))
    if not (long := count >= _FEWEST_FOR_SPREAD).any():
        return []
    for name in when[0].names:
        driver = np.stack([each.covariate(name) for each in when]) + 0 * size
        driver -= mean_of(driver)
        variance, products = mean_of(driver**2), driver * size
        # The larger error holds also for a covariate with a few far values.
        noise = np.maximum(variance * mean_of(size**2), mean_of(products**2)) / count
        covariance = np.abs(mean_of(products))
        change = covariance / variance * np.sqrt(12 * variance)  # over the covariate's range
        plain = (covariance > _SURE_SLOPE * np.sqrt(noise)) & (change > _LARGE_SLOPE)
        if (share := plain[long].mean()) >= _MANY_SITES:
            return [
                f"margin: at {share:.0%} of the sites the spread changes with {name!r} more than "
                f"the model's does, so quantiles will be off there. {advice('driven spread')}"
            ]
    return []


def _on_totals(margin: MarginLaw, values: np.ndarray, when: list[Times]) -> list[str]:
    """Each site's mean, against that of its quantiles at the same times in a shuffled order."""
    members, length, sites = values.shape
    ranks = np.random.default_rng(0).permutation(members * length).reshape(members, length, 1)
    scores = special.ndtri((ranks + 0.5) / ranks.size) + np.zeros(sites)
    drawn = np.stack([margin.from_normal(*pair) for pair in zip(scores, when, strict=True)])
    mean, count = mean_of(values), (~np.isnan(values)).sum(axis=(0, 1))
    ratio = mean_of(drawn + 0 * values) / mean
    error = np.sqrt(mean_of((values / mean - 1) ** 2) / count)
    if not (known := (ratio > 0) & (error > 0)).any():
        return []
    usual, chance = np.median(ratio[known]), np.median(error[known])
    if abs(np.log(usual)) < _TOTALS + 2 * chance:
        return []
    return [
        f"margin: runs will have about {usual:.0%} of the data's totals, as the family cannot suit "
        "both the usual values and the largest, or a covariate also moves the chance of 0. Add it "
        "to terms={'zero': [...]}; or where totals matter most, use 'gamma'"
    ]
