"""The `Dynamics` of sites that also follow the past of the field's modes.

Series are (time, site), in units of each site's σ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.linalg import block_diag

from mpbayes.parts.dynamics import Dynamics, Noise
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal import periodic
from mpbayes.temporal.coupled.modes import Modes
from mpbayes.temporal.state_space import StateSpace, stacked

_VALUES = 2e7  # that one Monte Carlo estimate draws
_LONGEST = 2000


@dataclass(frozen=True, eq=False)
class Coupled:
    """x[t] = Σ ar[i] x[t-1-i] + amplitudes(x[t-1]) · loadings + u[t].

    What the modes add to the variance of x depends on how u is correlated. It is ``assumed`` until
    `given` says.
    """

    own: StateSpace
    ar: np.ndarray  # (site, lag): as in ``own``, but without lags at sites that no mode drives
    modes: Modes
    loadings: np.ndarray  # (mode, site)
    assumed: np.ndarray  # (site,)
    noise: Noise | None = None
    is_coupled = True

    def extended(self, new: StateSpace, loadings: np.ndarray) -> "Coupled":
        """With further sites, which follow the modes but have no part in them."""
        patterns, weights, count = self.modes.patterns, self.modes.weights, len(new.ar)
        return Coupled(
            self.own.joined(new),
            stacked([self.ar, new.ar]),
            Modes(np.hstack([patterns, 0 * loadings]), np.pad(weights, (0, count))),
            np.hstack([self.loadings, loadings]),
            np.pad(self.assumed, (0, count)),
        )

    def since(self, tick: int) -> "Coupled":
        own = self.own.since(tick)
        return self if own is self.own else replace(self, own=own)

    def given(self, noise: Noise) -> "Coupled":
        return replace(self, noise=noise)

    @property
    def order(self) -> int:
        return max(self.own.order, 1)

    @property
    def memory(self) -> float:
        return max(self.own.memory, self.growth)

    @property
    def burn_in(self) -> int:
        return max(self.own.burn_in, self._settling)

    @cached_property
    def growth(self) -> float:
        """The factor by which a disturbance of the driven share changes in a step, in the end."""
        state, logs = np.zeros((self._entries, len(self.ar))), [0.0]
        state[0] = np.random.default_rng(0).standard_normal(len(self.ar))
        while abs(logs[-1]) < 25 and len(logs) < _LONGEST:
            self.add_driven(np.zeros((5, len(self.ar))), state)
            if not (size := np.linalg.norm(state)):
                return 0.0
            state /= size
            logs.append(logs[-1] + np.log(size))
        half = max(len(logs) // 2, 1)
        return float(np.exp((logs[-1] - logs[-1 - half]) / (5 * half)))

    def first_state(self, noise: Callable[[int], np.ndarray]) -> np.ndarray:
        return np.pad(self.own.first_state(noise), [(0, self._entries), (0, 0)])

    def advance(self, state: np.ndarray, innovations: np.ndarray) -> None:
        self.own.advance(state[: -self._entries], innovations)
        self.add_driven(innovations, state[-self._entries :])

    def variance_at(self, ticks: np.ndarray) -> np.ndarray:
        return self.own.variance_at(ticks) + self._added_variance

    def driven(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pushes = self.amplitudes(x) @ self.loadings
        share, state = np.zeros(x.shape), np.zeros((self._entries, *x.shape[1:]))
        share[1:], ar = pushes[:-1], np.tile(self.ar, (x[0].size // len(self.ar), 1))
        StateSpace(ar, ar[:, :0]).advance(state.reshape(-1, len(ar)), share.reshape(-1, len(ar)))
        state[0] += pushes[-1]
        return share, state

    def amplitudes(self, x: np.ndarray) -> np.ndarray:
        """(time, [run,] mode). A gap is its forecast, moved as far as the others' errors say."""
        modes, filled = self.modes, np.array(np.nan_to_num(x), order="C")
        missing = np.isnan(x if x.ndim == 2 else x[:, 0]) & (modes.weights > 0)
        amplitudes = filled @ modes.projection
        for t in np.flatnonzero(missing.any(axis=1)).tolist():
            recent, gaps = filled[max(t - len(self._lags), 0) : t][::-1], missing[t]
            expected = np.einsum("ks,k...s->...s", self._lags[: len(recent)], recent)
            expected += amplitudes[t - 1] @ self.loadings if t else 0
            errors = np.where(gaps, 0, filled[t] - expected)
            change = modes.despite(gaps, errors @ modes.projection)
            filled[t] = np.where(gaps, expected + change @ modes.patterns, filled[t])
            amplitudes[t] = filled[t] @ modes.projection
        return amplitudes

    def add_driven(self, own: np.ndarray, state: np.ndarray) -> None:
        for x in own:
            x += self._next(state, 0)
            state[0] += x @ self.modes.projection @ self.loadings

    def driven_variance(self, ticks: np.ndarray) -> np.ndarray:
        near = ticks[: self._settling]
        runs = int(np.clip(_VALUES / (len(near) * len(self.ar)), 100, 10_000))
        return np.array(
            [*self._excesses(near, runs), *(self._added_variance for _ in ticks[len(near) :])]
        )

    @property
    def _entries(self) -> int:
        """Of the driven share's state."""
        return max(self.ar.shape[1], 1) + 1

    @property
    def _settling(self) -> int:
        """The steps in which the driven share forgets its start."""
        return min(int(np.log(1e-2) / np.log(np.clip(self.growth, 1e-9, 1 - 1e-9))) + 2, _LONGEST)

    @cached_property
    def _added_variance(self) -> np.ndarray:
        if self.noise is None:
            return self.assumed
        runs = int(np.clip(1e5 / len(self.ar), 1, 100))
        length = int(np.clip(_VALUES / (runs * len(self.ar)), 400, 1000))
        steps = self._excesses(np.arange(self._settling + length), runs)
        return sum(islice(steps, self._settling, None), np.zeros(len(self.ar))) / length

    def _excesses(self, ticks: np.ndarray, runs: int) -> Iterator[np.ndarray]:
        """The mean of x² - own² at each tick of some runs from rest. It is far surer than x²."""
        assert self.noise is not None
        rng, states = np.random.default_rng(0), np.zeros((2, self._entries, runs, len(self.ar)))
        for tick in ticks.tolist():
            own = self._next(states[0], self.noise(rng, np.full(runs, tick)))
            self.add_driven((x := own.copy())[None], states[1])
            yield (x**2 - own**2).mean(axis=0)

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


def joined(systems: Sequence[Dynamics]) -> Dynamics:
    """The sites of each in turn. Each group follows its own modes, if it has any."""
    own = periodic.joined([system.own for system in systems])
    if not any(system.is_coupled for system in systems):
        return own
    parts = [s if isinstance(s, Coupled) else _without_modes(s.own) for s in systems]
    modes = Modes(
        block_diag(*(part.modes.patterns for part in parts)),
        np.concatenate([part.modes.weights for part in parts]),
    )
    ar, loadings = stacked([p.ar for p in parts]), block_diag(*(p.loadings for p in parts))
    return Coupled(own, ar, modes, loadings, np.concatenate([part.assumed for part in parts]))


def _without_modes(own: StateSpace) -> Coupled:
    none, zeros = np.zeros((0, len(own.ar))), np.zeros(len(own.ar))
    return Coupled(own, none.T, Modes(none, zeros), none, zeros)
