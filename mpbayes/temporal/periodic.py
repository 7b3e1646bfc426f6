"""The state-space form of series whose AR terms follow the season."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.kernels import recursion
from mpbayes.temporal.kernels.periodic import FORGOTTEN, Waves, columns_of, pasts_of, table_of
from mpbayes.temporal.kernels.stationary import shrunk_to_stationary
from mpbayes.temporal.state_space import StateSpace, stacked


@dataclass(frozen=True, eq=False)
class PeriodicSpace(StateSpace):
    """A `StateSpace` with ``seasonal`` (site, lag, wave) terms added to ``ar``.

    Its arrays over time begin at the tick ``start``.
    """

    seasonal: np.ndarray = field(kw_only=True)
    waves: Waves = field(kw_only=True)
    start: int = field(default=0, kw_only=True)

    @property
    def period(self) -> float:
        return 2 * math.pi / min(self.waves)[0]

    def since(self, tick: int) -> "PeriodicSpace":
        return self if tick == self.start else replace(self, start=int(tick))

    def select(self, sites: slice | np.ndarray) -> "PeriodicSpace":
        return replace(self, ar=self.ar[sites], ma=self.ma[sites], seasonal=self.seasonal[sites])

    def joined(self, other: StateSpace) -> StateSpace:
        return joined([self, other])

    @cached_property
    def explosive(self) -> np.ndarray:
        return pasts_of(self._lags, self.waves, self.start) < 0

    @cached_property
    def without_seasons(self) -> StateSpace:
        """The constant terms, damped at any site where those alone would be explosive."""
        return StateSpace(shrunk_to_stationary(self.ar, 1, 0.98), self.ma)

    def variance_at(self, ticks: np.ndarray) -> np.ndarray:
        first = int(ticks.min())
        unseen = np.full((ticks.max() - first + 1, len(self.ar)), np.nan)
        return self.since(first).errors(unseen)[1][ticks - first]

    def first_state(self, noise: Callable[[int], np.ndarray]) -> np.ndarray:
        root = recursion.root_of(self._kalman(np.zeros((0, len(self.ar))))[3])
        return recursion.first_state(root, noise(root.shape[1]))

    @cached_property
    def _used(self) -> np.ndarray:
        return np.abs(self._lags).sum(axis=-1)

    @cached_property
    def _fading(self) -> float:
        starts = (np.arange(4) * self.period / 4).astype(int).tolist()
        longest = max(pasts_of(self._lags, self.waves, start).max() for start in starts)
        return FORGOTTEN ** (1 / max(longest, 1))

    @cached_property
    def _lags(self) -> np.ndarray:
        return np.ascontiguousarray(np.concatenate([self.ar[..., None], self.seasonal], axis=-1))

    @cached_property
    def _past(self) -> int:  # type: ignore[override]
        return int(pasts_of(self._lags, self.waves, self.start).max(initial=0)) + self.ma.shape[1]

    def _columns(self, first: int, length: int) -> np.ndarray:
        tick, entries = self.start + first, self.state_shape[0]
        table = table_of(self.waves, tick, tick + length + entries)
        return columns_of(self._lags, table, entries)[:length]


def joined(parts: Sequence[StateSpace]) -> StateSpace:
    """The sites of each in turn. It is periodic if any of them is."""
    ar, ma = stacked([part.ar for part in parts]), stacked([part.ma for part in parts])
    edges = np.cumsum([0, *(len(part.ar) for part in parts)])
    periodic = {k: part for k, part in enumerate(parts) if isinstance(part, PeriodicSpace)}
    if not periodic:
        return StateSpace(ar, ma)
    waves = tuple(dict.fromkeys(wave for part in periodic.values() for wave in part.waves))
    seasonal = np.zeros((*ar.shape, len(waves)))
    for k, part in periodic.items():
        rows = seasonal[edges[k] : edges[k + 1]]
        rows[:, : part.ar.shape[1], list(map(waves.index, part.waves))] = part.seasonal
    return PeriodicSpace(ar, ma, seasonal=seasonal, waves=waves)
