"""Whether data lie where a positive family can have values."""

import numpy as np

from mpbayes.data import calendars
from mpbayes.data.panel import Panel

_ROUNDING, _COMPRESSION = 1e-3, 1e-2  # negatives, as a share of the largest value
_MANY = 10  # different negatives, which no code for missing data would give


def check_positive(data: Panel, family: str, zeros: bool) -> list[str]:
    """Refuse values outside the support, or return a note on negatives that count as zero."""
    lows = data.survey.low[data.survey.count > 0]
    varying = data.survey.low[data.usable > 0]
    least, largest = lows.min(), np.nanmax(data.survey.high)
    limit = _COMPRESSION if len(np.unique(lows[lows < 0])) >= _MANY else _ROUNDING
    if least < 0 and (-least > limit * largest or least % 1 == 0):
        raise ValueError(
            f"The {family} family has no negative values, but {_first(data, below=0)}. If they "
            "are codes for missing data, use data.where(data >= 0); if they are noise, "
            "data.clip(min=0) with zeros=True. Or else use 'sinh_arcsinh' or 'gev'."
        )
    if not zeros and (varying <= 0).any():
        raise ValueError(
            f"The {family} family has only values above 0, but {_first(data, below=5e-324)}. "
            "Pass zeros=True to the Margin, which gives 0 a probability of its own."
        )
    if least < 0:
        return [
            f"margin: negative values at the level of rounding, down to {least:.2g}, count as 0"
        ]
    return []


def _first(data: Panel, below: float) -> str:
    site = int(np.argmax(data.survey.low < below))
    own = np.asarray(data.values[..., site], dtype=float)
    member, tick = np.argwhere(own < below)[0]
    when = calendars.describe(data.layout.time.stamps_at(np.array([tick]))[0])
    return (
        f"{np.count_nonzero(data.survey.low < below):,} site(s) have such values; the first is "
        f"{own[member, tick]:g}, at time {when}, {data.layout.space.describe(site)}"
    )
