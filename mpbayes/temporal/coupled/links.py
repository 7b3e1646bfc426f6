"""Lags between variables: what the last amplitudes of every variable's modes add to a site."""

import math
from dataclasses import dataclass

import numpy as np

from mpbayes.stepwise.compat import cached_property

_PHASES = 8


def seasonal_terms(ticks: np.ndarray | float, period: float | None, harmonics: int) -> np.ndarray:
    """(…, term): 1; and if there is a period, the cosine and the sine of each harmonic."""
    orders = np.arange(1, 2 * harmonics + 2 if period else 2)
    angles = np.multiply.outer(ticks, 2 * math.pi * (orders // 2) / (period or 1))
    return np.cos(angles - math.pi / 2 * (orders % 2) * (orders > 1))


@dataclass(frozen=True, eq=False)
class Links:
    """The amplitudes at a tick, times its `seasonal_terms`, push the values of the next steps."""

    sources: np.ndarray  # (source,): the numbers of those modes, among those of all variables
    loadings: np.ndarray  # (source, term, lag, site)
    period: float | None  # None if they have only a constant term

    @property
    def lags(self) -> int:
        return self.loadings.shape[2]

    @property
    def phases(self) -> np.ndarray:
        """Ticks that are spread over the period."""
        return np.arange(_PHASES) * self.period / _PHASES if self.period else np.zeros(0)

    @property
    def tolerated_growth(self) -> float:
        """In a step at one phase. A disturbance may double in a season, if the others undo that."""
        return 2 ** (4 / self.period) if self.period else 1

    def pushes(self, amplitudes: np.ndarray, seasons: np.ndarray) -> np.ndarray:
        """(lag, …, site), of (…, mode) amplitudes and the `seasonal_terms` at their ticks."""
        terms = amplitudes[..., self.sources, None] * seasons[..., None, :]
        pushes = terms.reshape(-1, self._by_lag.shape[1]) @ self._by_lag
        return pushes.reshape(self.lags, *terms.shape[:-2], -1)

    @cached_property
    def _by_lag(self) -> np.ndarray:
        """(lag, source and term, site)."""
        flat = self.loadings.reshape(-1, *self.loadings.shape[2:])
        return np.ascontiguousarray(flat.swapaxes(0, 1))
