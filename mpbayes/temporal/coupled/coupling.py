"""The `Dynamics` of sites that also follow the past of the field's modes.

Series are (time, site), in units of each site's σ.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.linalg import block_diag

from mpbayes.parts.dynamics import Dynamics, Noise
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal import periodic
from mpbayes.temporal.coupled.links import Links, seasonal_terms
from mpbayes.temporal.coupled.modes import Modes
from mpbayes.temporal.coupled.recursion import Window, add_spans, by_run, drive, plain
from mpbayes.temporal.coupled.spans import Spans
from mpbayes.temporal.state_space import StateSpace, stacked

_VALUES = 2e7  # that one Monte Carlo estimate draws
_LONGEST = 2000
_VARIANCE_HARMONICS = 3


@dataclass(frozen=True, eq=False)
class Coupled:
    """x[t] = Σ ar[i] x[t-1-i] + amplitudes(x[t-1]) · loadings + what the spans add + u[t].

    The driven share's state is that of its autoregression, and then the values in the longest span.

    What the modes add to the variance of x depends on how u is correlated. It is ``assumed`` until
    `given` says.

    ``links`` between variables add to x too. They follow the season, so arrays over time begin at
    the tick ``start``.
    """

    own: StateSpace
    ar: np.ndarray  # (site, lag): as in ``own``, but without lags at sites that no mode drives
    modes: Modes
    loadings: np.ndarray  # (mode, site)
    spans: Spans
    assumed: np.ndarray  # (site,)
    noise: Noise | None = None
    links: Links | None = None
    start: int = 0
    is_coupled = True

    def extended(self, new: StateSpace, loadings: np.ndarray, spans: Spans) -> "Coupled":
        """With further sites, which follow the modes but have no part in them."""
        patterns, weights, count = self.modes.patterns, self.modes.weights, len(new.ar)
        return Coupled(
            self.own.joined(new),
            stacked([self.ar, new.ar]),
            Modes(np.hstack([patterns, 0 * loadings]), np.pad(weights, (0, count))),
            np.hstack([self.loadings, loadings]),
            self.spans.with_sites(spans),
            np.pad(self.assumed, (0, count)),
        )

    def with_links(self, links: Links, left: np.ndarray) -> "Coupled":
        """They leave a share of each site's σ, which becomes the unit of its series."""
        more = max(links.lags - self.ar.shape[1], 0)  # the state then has room for their pushes
        variance = StateSpace(self.ar, self.ar[:, :0]).variance
        return Coupled(
            self.own,
            np.pad(self.ar, [(0, 0), (0, more)]),
            Modes(self.modes.patterns / left, self.modes.weights * left**2),
            self.loadings / left,
            replace(self.spans, loadings=self.spans.loadings / left),
            np.nan_to_num((variance + self.assumed) / left**2 - variance),
            links=replace(links, loadings=links.loadings / left),
        )

    def since(self, tick: int) -> "Coupled":
        own = self.own.since(tick)
        unchanged = own is self.own and not self._period
        return self if unchanged else replace(self, own=own, start=int(tick))

    def given(self, noise: Noise) -> "Coupled":
        return replace(self, noise=noise)

    @property
    def order(self) -> int:
        return max(self.own.order, self.links.lags if self.links else 1)

    @property
    def window(self) -> int:
        return self.spans.longest

    @property
    def memory(self) -> float:
        return max(self.own.memory, self.growth)

    @property
    def burn_in(self) -> int:
        return max(self.own.burn_in, self._settling)

    @cached_property
    def growth(self) -> float:
        """The factor by which a disturbance of the driven share changes in a step, in the end.

        With seasonal links, that is as the year goes round. It is also tried with the year held at
        several phases, where it counts if it is beyond the links' `tolerated_growth`.
        """
        phases = self.links.phases if self.links else np.zeros(0)
        state, logs = np.zeros((self._entries, 1 + len(phases), len(self.ar))), [0.0]
        ticks = np.column_stack([np.arange(5), np.tile(phases, (5, 1))])
        state[0] = np.random.default_rng(0).standard_normal(len(self.ar))
        recent = state[: self._ar_entries]
        window = Window.of(self.spans, state[self._ar_entries :])
        parts = recent, window.ring, window.sums
        while abs(logs[-1]) < 25 and len(logs) < _LONGEST:
            self._drive(np.zeros((5, *state.shape[1:])), recent, window, ticks)
            ticks[:, 0] += 5
            for part in parts:
                part[:, 1:] /= self.links.tolerated_growth**5 if self.links else 1
            if not (size := math.hypot(np.linalg.norm(recent), np.linalg.norm(window.ring))):
                return 0.0
            for part in parts:
                part /= size
            logs.append(logs[-1] + np.log(size))
        half = max(len(logs) // 2, 1)
        return float(np.exp((logs[-1] - logs[-1 - half]) / (5 * half)))

    def first_state(self, noise: Callable[[int], np.ndarray]) -> np.ndarray:
        return np.pad(self.own.first_state(noise), [(0, self._entries), (0, 0)])

    def advance(self, state: np.ndarray, innovations: np.ndarray) -> None:
        self.own.advance(state[: -self._entries], innovations)
        self.add_driven(innovations, state[-self._entries :])

    def variance_at(self, ticks: np.ndarray) -> np.ndarray:
        variance = self.own.variance_at(ticks) + self._added_variance(ticks)
        # A few harmonics may undershoot a sharp season, but no variance is below the innovations'.
        return np.maximum(variance, 1) if self._period else variance

    def driven(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share, state = np.zeros(x.shape), np.zeros((self._entries, *x.shape[1:]))
        recent, history = np.split(state, [self._ar_entries])
        amplitudes, slow = self._filtered(x, history)
        pushes, later = amplitudes @ self.loadings + slow, np.zeros((0, *x.shape[1:]))
        if self.links:
            linked = self._linked(amplitudes)
            pushes, later = pushes + linked[: len(x)], linked[len(x) :]
        share[1:], ar = pushes[:-1], np.tile(self.ar, (x[0].size // len(self.ar), 1))
        StateSpace(ar, ar[:, :0]).advance(recent.reshape(-1, len(ar)), share.reshape(-1, len(ar)))
        state[0] += pushes[-1]
        state[1 : 1 + len(later)] += later
        return share, state

    def amplitudes(self, x: np.ndarray) -> np.ndarray:
        """(time, [run,] mode)."""
        return self._filtered(x, np.zeros((self.spans.longest, *x.shape[1:])))[0]

    def add_driven(self, own: np.ndarray, state: np.ndarray) -> None:
        recent, history = np.split(state, [self._ar_entries])
        x, moved, window = by_run(own), by_run(recent), Window.of(self.spans, history)
        self._drive(x, moved, window, self.start + np.arange(len(own)))
        own[:], recent[:] = x.reshape(own.shape), moved.reshape(recent.shape)
        window.write_to(history)

    def driven_variance(self, ticks: np.ndarray) -> np.ndarray:
        near = ticks[: self._settling]
        held = max(len(near), self.spans.longest)
        runs = int(np.clip(_VALUES / (held * len(self.ar)), 100, 10_000))
        variance = np.empty((len(ticks), len(self.ar)))
        variance[: len(near)] = list(self._excesses(near, runs))
        if len(near) < len(ticks):
            variance[len(near) :] = self._added_variance(ticks[len(near) :])
        return variance

    def summed_effect(self, innovations: np.ndarray, leak: float) -> np.ndarray:
        """(field, site): each one's effect on x summed over time, if x also fades by ``leak``."""
        left = np.maximum(1 - self.ar.sum(axis=1) - self.spans.own.sum(axis=0), 0) + leak
        direct, loadings = (
            innovations / left,
            (self.loadings + self.spans.loadings.sum(axis=0)) / left,
        )
        feedback = np.linalg.inv(np.eye(len(loadings)) - loadings @ self.modes.projection)
        return direct + direct @ self.modes.projection @ feedback @ loadings

    def _filtered(self, x: np.ndarray, history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes, and what the spans add after each time. ``history`` moves on too.

        A gap is its forecast, moved as far as the others' errors say.
        """
        modes, spans, filled = self.modes, self.spans, np.array(np.nan_to_num(x), float, order="C")
        used = (modes.weights > 0) | spans.own.any(axis=0)
        missing = np.isnan(x if x.ndim == 2 else x[:, 0]) & used
        amplitudes, has_gaps = filled @ modes.projection, missing.any(axis=1)
        window, done = Window.of(spans, history), 0
        slow = np.zeros(x.shape if spans.longest else (len(x), *(1,) * (x.ndim - 1)))

        def spans_up_to(end: int) -> int:
            if spans.longest and end > done:
                values, out = (
                    a[done:end].reshape(-1, *window.ring.shape[1:]) for a in (filled, slow)
                )
                add_spans(values, self._by_mode[0], tuple(window), out)
            return end

        seasons = self._seasons(self.start + np.arange(len(x)))
        for t in np.flatnonzero(has_gaps).tolist():
            done = spans_up_to(t)
            recent, gaps = filled[max(t - len(self._lags), 0) : t][::-1], missing[t]
            expected = np.einsum("ks,k...s->...s", self._lags[: len(recent)], recent)
            expected += amplitudes[t - 1] @ self.loadings + slow[t - 1] if t else 0
            if self.links:
                for lag, then in enumerate(range(t)[: -self.links.lags - 1 : -1]):
                    expected += self.links.pushes(amplitudes[then], seasons[then])[lag]
            errors = np.where(gaps, 0, filled[t] - expected)
            change = modes.despite(gaps, errors @ modes.projection)
            filled[t] = np.where(gaps, expected + change @ modes.patterns, filled[t])
            amplitudes[t] = filled[t] @ modes.projection
        spans_up_to(len(x))
        window.write_to(history)
        return amplitudes, slow

    def _linked(self, amplitudes: np.ndarray) -> np.ndarray:
        """What the links add after each time, and after the next few as far as they are known."""
        assert self.links is not None
        length, seasons = len(amplitudes), self._seasons(self.start + np.arange(len(amplitudes)))
        by_lag = self.links.pushes(amplitudes, seasons[:, None] if amplitudes.ndim > 2 else seasons)
        total = np.zeros((length + len(by_lag) - 1, *by_lag.shape[2:]))
        for lag, pushes in enumerate(by_lag):
            total[lag : lag + length] += pushes
        return total

    def _drive(self, x: np.ndarray, recent: np.ndarray, window: Window, ticks: np.ndarray) -> None:
        """``ticks`` are (time,) or (time, run)."""
        seasons = by_run(self._seasons(ticks))
        drive(x, recent, seasons, self._lags, *self._by_mode, *self._by_source, tuple(window))

    @cached_property
    def _by_mode(self) -> tuple[np.ndarray, np.ndarray]:
        """The projection and the loadings, each (mode, site)."""
        return plain(self.modes.projection.T), plain(self.loadings)

    @cached_property
    def _by_source(self) -> tuple[np.ndarray, np.ndarray]:
        if self.links is None:
            return np.zeros(0, np.int64), np.zeros((0, 0, 0, 0))
        return np.array(self.links.sources, np.int64), plain(self.links.loadings)

    def _seasons(self, ticks: np.ndarray) -> np.ndarray:
        return seasonal_terms(ticks, self._period, 1)

    @property
    def _period(self) -> float | None:
        return self.links.period if self.links else None

    @cached_property
    def _ar_entries(self) -> int:
        return max(self.ar.shape[1], 1) + 1

    @property
    def _entries(self) -> int:
        """Of the driven share's state."""
        return self._ar_entries + self.spans.longest

    @property
    def _settling(self) -> int:
        """The steps in which the driven share forgets its start."""
        return min(int(np.log(1e-2) / np.log(np.clip(self.growth, 1e-9, 1 - 1e-9))) + 2, _LONGEST)

    def _added_variance(self, ticks: np.ndarray) -> np.ndarray:
        """(site,); or with seasonal links, (time, site)."""
        if self.noise is None:
            return self.assumed
        if not self._period:
            return self._variance_harmonics[0]
        return seasonal_terms(ticks, self._period, _VARIANCE_HARMONICS) @ self._variance_harmonics

    @cached_property
    def _variance_harmonics(self) -> np.ndarray:
        """(term, site): the added variance, regressed on the `seasonal_terms`."""
        runs = int(np.clip(1e5 / len(self.ar), 1, 300 if self._period else 100))
        length = int(np.clip(_VALUES / (runs * len(self.ar)), 400, 1000))
        # A period that is longer than the runs is gone through faster.
        ticks = np.arange(self._settling + length) * math.ceil((self._period or 1) / length)
        terms = seasonal_terms(ticks[self._settling :], self._period, _VARIANCE_HARMONICS)
        weights = np.linalg.pinv(terms, 1e-6).T
        steps = islice(self._excesses(ticks, runs), self._settling, None)
        return sum(map(np.outer, weights, steps), np.zeros((1, len(self.ar))))

    def _excesses(self, ticks: np.ndarray, runs: int) -> Iterator[np.ndarray]:
        """The mean of x² - own² at each tick of some runs from rest. It is far surer than x²."""
        assert self.noise is not None
        rng, fields = np.random.default_rng(0), (runs, len(self.ar))
        alone, recent = np.zeros((2, self._ar_entries, *fields))
        window = Window.of(self.spans, np.zeros((self.spans.longest, *fields)))
        for tick in ticks[:, None]:
            own = self._next(alone, self.noise(rng, tick.repeat(runs)))
            self._drive(x := by_run(own[None]), recent, window, tick)
            yield (x[0] ** 2 - own**2).mean(axis=0)

    def _next(self, state: np.ndarray, innovation: np.ndarray) -> np.ndarray:
        """One step of the sites' own autoregressions."""
        value = state[0] + innovation
        state[:-1] = state[1:]
        for entry, weight in zip(state, self._lags, strict=False):
            entry += weight * value
        return value

    @cached_property
    def _lags(self) -> np.ndarray:
        return plain(self.ar.T)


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
    spans, assumed = Spans.joined([p.spans for p in parts]), [p.assumed for p in parts]
    return Coupled(own, ar, modes, loadings, spans, np.concatenate(assumed))


def _without_modes(own: StateSpace) -> Coupled:
    none, zeros = np.zeros((0, len(own.ar))), np.zeros(len(own.ar))
    return Coupled(own, none.T, Modes(none, zeros), none, Spans.none(*none.shape), zeros)
