"""What the past of a field's modes adds to its sites' own series.

A coupled autoregression x is the sum of two: a, which is each site's own autoregression of the
same innovations, and c, which the modes drive. The past settles c. So all that holds for sites
that follow only their own past, from gaps to kriging, holds for x - c.

All are (time, site), in units of each site's σ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.linalg import block_diag

from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.coupled.modes import Modes
from mpbayes.temporal.state_space import StateSpace, stacked

Noise = Callable[[np.random.Generator, np.ndarray], np.ndarray]  # fields of innovations at ticks

_VALUES = 2e7  # that one Monte Carlo estimate draws
_LONGEST = 2000


class Uncoupled:
    """Sites that follow only their own past."""

    entries = 0  # of the state
    memory = 0.0  # the slowest factor by which a disturbance fades

    def __bool__(self) -> bool:
        return self.entries > 0

    def given(self, noise: Noise) -> "Uncoupled":
        return self

    def driven(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The c of series with gaps, and its (entry, site) state after them."""
        return np.zeros((1, 1)), np.zeros((0, x.shape[1]))

    def add(self, a: np.ndarray, state: np.ndarray) -> None:
        """Replace a by x, and c's ``state`` by the next."""

    @property
    def variance(self) -> np.ndarray:
        """(site,): how much more of it x has than a."""
        return np.zeros(1)

    def forecast_variance(self, ticks: np.ndarray) -> np.ndarray:
        """The same for forecasts at these ticks, from a state that is known."""
        return np.zeros((len(ticks), 1))

    @property
    def burn_in(self) -> int:
        fading = np.log(np.clip(self.memory, 1e-9, 1 - 1e-9))
        return min(int(np.log(1e-2) / fading) + 2, _LONGEST) if self else 0


@dataclass(frozen=True, eq=False)
class Coupling(Uncoupled):
    """x[t] = Σ ar[i] x[t-1-i] + amplitudes(x[t-1]) · loadings + u[t].

    The variance of x depends on how u is correlated. It is ``assumed`` until `given` says.
    """

    ar: np.ndarray  # (site, lag)
    modes: Modes
    loadings: np.ndarray  # (mode, site)
    assumed: np.ndarray
    noise: Noise | None = None

    @classmethod
    def joined(cls, parts: Sequence[Uncoupled], sizes: Sequence[int]) -> Uncoupled:
        """Of groups of sites that each follow their own modes."""
        if not any(parts):
            return Uncoupled()
        own = [
            p if isinstance(p, cls) else cls._empty(n) for p, n in zip(parts, sizes, strict=True)
        ]
        ar = own[0].ar
        for each in own[1:]:
            ar = stacked(ar, each.ar)
        modes = Modes(
            block_diag(*(each.modes.patterns for each in own)),
            np.concatenate([each.modes.weights for each in own]),
        )
        loadings = block_diag(*(each.loadings for each in own))
        return cls(ar, modes, loadings, np.concatenate([each.assumed for each in own]))

    @classmethod
    def _empty(cls, size: int) -> "Coupling":
        none = np.zeros((0, size))
        return cls(none.T, Modes(none, np.zeros(size)), none, np.zeros(size))

    def extended(self, ar: np.ndarray, loadings: np.ndarray) -> "Coupling":
        """With further sites, which follow the modes but have no part in them."""
        patterns, weights = self.modes.patterns, self.modes.weights
        modes = Modes(np.hstack([patterns, 0 * loadings]), np.pad(weights, (0, len(ar))))
        assumed = np.pad(self.assumed, (0, len(ar)))
        return Coupling(stacked(self.ar, ar), modes, np.hstack([self.loadings, loadings]), assumed)

    def given(self, noise: Noise) -> "Coupling":
        return replace(self, noise=noise)

    @property
    def entries(self) -> int:  # type: ignore[override]
        return max(self.ar.shape[1], 1) + 1

    @cached_property
    def memory(self) -> float:  # type: ignore[override]
        """By following one disturbance; 1 or more if it grows."""
        state, logs = np.zeros((self.entries, len(self.ar))), [0.0]
        state[0] = np.random.default_rng(0).standard_normal(len(self.ar))
        while abs(logs[-1]) < 25 and len(logs) < _LONGEST:
            self.add(np.zeros((5, len(self.ar))), state)
            if not (size := np.linalg.norm(state)):
                return 0.0
            state /= size
            logs.append(logs[-1] + np.log(size))
        half = max(len(logs) // 2, 1)
        return float(np.exp((logs[-1] - logs[-1 - half]) / (5 * half)))

    def driven(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pushes = self.amplitudes(x) @ self.loadings
        c, state = np.zeros(x.shape), np.zeros((self.entries, len(self.ar)))
        c[1:] = pushes[:-1]
        StateSpace(self.ar, self.ar[:, :0]).advance(state, c)
        state[0] += pushes[-1]
        return c, state

    def amplitudes(self, x: np.ndarray) -> np.ndarray:
        """(time, mode). A gap is taken as its forecast, moved as far as the others' errors say."""
        modes, filled = self.modes, np.nan_to_num(x)
        found, missing = filled @ modes.projection, np.isnan(x) & (modes.weights > 0)
        for t in np.flatnonzero(missing.any(axis=1)).tolist():
            recent, gaps = filled[max(t - len(self._lags), 0) : t][::-1], missing[t]
            expected = (self._lags[: len(recent)] * recent).sum(axis=0)
            expected += found[t - 1] @ self.loadings if t else 0
            errors = np.where(gaps, 0, filled[t] - expected)
            change = modes.despite(gaps, errors @ modes.projection)
            filled[t, gaps] = expected[gaps] + change @ modes.patterns[:, gaps]
            found[t] = filled[t] @ modes.projection
        return found

    def add(self, a: np.ndarray, state: np.ndarray) -> None:
        """Both may have an axis of runs before that of the sites."""
        for x in a:
            x += self._next(state, 0)
            state[0] += x @ self.modes.projection @ self.loadings

    @cached_property
    def variance(self) -> np.ndarray:
        if self.noise is None:
            return self.assumed
        runs = int(np.clip(1e5 / len(self.ar), 1, 100))
        length = int(np.clip(_VALUES / (runs * len(self.ar)), 400, 1000))
        steps = self._excesses(np.arange(self.burn_in + length), runs)
        return sum(islice(steps, self.burn_in, None), np.zeros(len(self.ar))) / length

    def forecast_variance(self, ticks: np.ndarray) -> np.ndarray:
        near = ticks[: self.burn_in]
        runs = int(np.clip(_VALUES / (len(near) * len(self.ar)), 100, 10_000))
        far = [self.variance] * (len(ticks) - len(near)) if len(near) < len(ticks) else []
        return np.array([*self._excesses(near, runs), *far])

    def _excesses(self, ticks: np.ndarray, runs: int) -> Iterator[np.ndarray]:
        """The mean of x² - a² at each tick of some runs from rest. It is far surer than x²."""
        assert self.noise is not None
        rng, (own, driven) = (
            np.random.default_rng(0),
            np.zeros((2, self.entries, runs, len(self.ar))),
        )
        for tick in ticks.tolist():
            a = self._next(own, self.noise(rng, np.full(runs, tick)))
            self.add((x := a.copy())[None], driven)
            yield (x**2 - a**2).mean(axis=0)

    def _next(self, state: np.ndarray, innovation: np.ndarray | float) -> np.ndarray:
        """One step of the sites' own autoregressions."""
        value = state[0] + innovation
        state[:-1] = state[1:]
        for entry, weight in zip(state, self._lags, strict=False):
            entry += weight * value
        return value

    @cached_property
    def _lags(self) -> np.ndarray:
        return np.ascontiguousarray(self.ar.T)
