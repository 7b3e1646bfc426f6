"""What a margin's parameter follows: covariates, the trend, the season, and their products."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from mpbayes.parts.domain import SEASON, Times
from mpbayes.temporal.mean import drivers, waves


@dataclass(frozen=True)
class Terms:
    """``names`` are as the user gave them. Each that has the season is several columns."""

    names: tuple[str, ...]
    harmonics: int
    period: float | None

    @property
    def labels(self) -> list[str]:
        """Those of the columns, such as "gmt", "cos1" and "cos1:gmt"."""
        return [":".join(factors) for factors in self._columns]

    def design(self, times: Times, centres: dict[str, float]) -> np.ndarray:
        """(member or 1, time, column, site or 1), with each driver taken from its centre."""
        values = {name: each - centres.get(name, 0) for name, each in drivers(times).items()}
        values |= {k: v[None, :, None] for k, v in self._waves(times.ticks).items()}
        columns = []
        for first, *others in self._columns:
            columns.append(values[first] * values[others[0]] if others else values[first])
        if not columns:
            return np.zeros((1, len(times.ticks), 0, 1))
        return np.stack(np.broadcast_arrays(*columns), axis=2)

    def _waves(self, ticks: np.ndarray) -> dict[str, np.ndarray]:
        seasonal = any(SEASON in factors_of(name) for name in self.names)
        return waves(self.harmonics if seasonal else 0, self.period, ticks)

    @property
    def _columns(self) -> list[list[str]]:
        found = []
        for name in self.names:
            others = [factor for factor in factors_of(name) if factor != SEASON]
            seasonal = SEASON in factors_of(name)
            found += (
                [[wave, *others] for wave in self._waves(np.zeros(0))] if seasonal else [others]
            )
        return found


def factors_of(term: str) -> list[str]:
    return [factor.strip() for factor in term.split(":")]


def moved(value: Any, effect: Any, limits: Sequence[float], xp: Any = np) -> Any:
    """A parameter after an effect is added to it, or to its log or logit if it is bounded."""
    low, high = limits
    if np.isinf(low) and np.isinf(high):
        return value + effect
    if np.isinf(low) or np.isinf(high):
        end, sign = (low, 1) if np.isinf(high) else (high, -1)
        return end + (value - end) * xp.exp(sign * effect)
    logit = xp.log(value - low) - xp.log(high - value) + effect
    return low + (high - low) * (special.expit(logit) if xp is np else pt.sigmoid(logit))
