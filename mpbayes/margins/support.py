"""Whether data lie where a family can have values."""

import numpy as np
from scipy import stats

from mpbayes.data import calendars
from mpbayes.data.panel import Panel

_ROUNDING, _COMPRESSION = 1e-3, 1e-2  # negatives, as a share of the largest value
_MANY = 10  # different negatives, which no code for missing data would give
_FEW_ZEROS, _MOST_ZEROS, _SAMPLED_SITES = 0.03, 0.15, 200
_FEWEST_EXTREMES, _OTHER_TAIL = 8, 0.3  # and a skewness that maxima seldom fall below


def check_positive(data: Panel, family: str, zeros: bool) -> list[str]:
    """Refuse values outside the support, or return a note on negatives that count as zero."""
    lows = data.survey.low[data.survey.count > 0]
    varying = data.survey.low[data.usable > 0]
    least, largest = lows.min(), np.nanmax(data.survey.high)
    limit = _COMPRESSION if len(np.unique(lows[lows < 0])) >= _MANY else _ROUNDING
    is_round = least <= -1 and np.isclose(least, np.round(least, 1))
    if least < 0 and (-least > limit * largest or is_round):
        raise ValueError(
            f"The {family} family has no negative values, but {_first(data, 0, 'some')}. If they "
            "are codes for missing data, use data.where(data >= 0); if they are noise, "
            "data.clip(min=0) with zeros=True. Or else use 'sinh_arcsinh' or 'gev'."
        )
    if not zeros and (varying <= 0).any():
        raise ValueError(
            f"The {family} family has no zeros, but {_first(data, 5e-324, 'some')}. "
            "Pass zeros=True to the Margin, which gives 0 a probability of its own."
        )
    if least < 0:
        return [
            f"margin: negative values at the level of rounding, down to {least:.2g}, count as 0"
        ]
    return []


def check_zeros(data: Panel, family: str) -> list[str]:
    """For a family of any values: many zeros make its tails wild, or its likelihood unbounded."""
    sites = np.flatnonzero((data.usable > 0) & (data.survey.low == 0))
    if not sites.size:
        return []
    some = sites[:: len(sites) // _SAMPLED_SITES + 1]
    zeros = np.asarray((data.values[..., some] == 0).sum(axis=(0, 1)))
    shares = (zeros - 1) / data.usable[some]
    found = f"up to {(zeros / data.usable[some]).max():.0%} of a site's values are exactly 0"
    remedy = "Use Margin('extended_gpd', zeros=True), or 'gamma'"
    if np.median(shares) > _MOST_ZEROS and 2 * len(sites) > np.count_nonzero(data.usable):
        raise ValueError(
            f"The {family} family gives no value a probability, but {found}. {remedy}."
        )
    if ((shares > _FEW_ZEROS) & (zeros > 3)).any():
        return [f"margin: {found}, which distorts the tails of the {family} family. {remedy}"]
    return []


def check_extremes(data: Panel, tail: str) -> list[str]:
    """For the GEV: a year that was filled with 0, and extremes of the other tail."""
    sites, notes = np.flatnonzero(data.usable >= _FEWEST_EXTREMES), list[str]()
    if not sites.size:
        return notes
    at_zero = sites[(data.survey.low[sites] == 0) | (data.survey.high[sites] == 0)]
    for site in at_zero[:_SAMPLED_SITES]:
        own = np.abs(np.asarray(data.values[..., site], dtype=float))
        nearest, median = np.quantile(own[own > 0], [0, 0.5])
        if nearest > (median - nearest) / 2:
            return [
                f"margin: the value 0 is far from all others at {data.layout.space.describe(site)}"
                f", and {len(at_zero):,} site(s) have one. It can change the whole tail. If it "
                "stands for a missing year, use data.where(data != 0)"
            ]
    some = sites[:: len(sites) // _SAMPLED_SITES + 1]
    values = np.asarray(data.values[..., some], dtype=float).reshape(-1, len(some))
    skew = np.nanmedian(stats.skew(values, nan_policy="omit")) * (1 if tail == "upper" else -1)
    doubt = np.sqrt(6 / np.median(data.usable[some]) / min(len(some), 9))
    if skew < -_OTHER_TAIL - 2 * doubt:
        other, kind = ("lower", "minima") if tail == "upper" else ("upper", "maxima")
        notes.append(
            f"margin: the values' long tail is the {other} one, as that of {kind} is, and this GEV "
            f"makes it too short. For {kind}, pass tail={other!r}"
        )
    return notes


def _first(data: Panel, below: float, what: str) -> str:
    site = int(np.argmax(data.survey.low < below))
    own = np.asarray(data.values[..., site], dtype=float)
    member, tick = np.argwhere(own < below)[0]
    when = calendars.describe(data.layout.time.stamps_at(np.array([tick]))[0])
    return (
        f"{np.count_nonzero(data.survey.low < below):,} site(s) have {what}; the first is "
        f"{own[member, tick]:g}, at time {when}, {data.layout.space.describe(site)}"
    )
