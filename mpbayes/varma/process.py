"""The joint model at given parameters: its three laws, and draws from them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.margins.mixture import mixed_scores
from mpbayes.parts.domain import Times
from mpbayes.parts.dynamics import horizon
from mpbayes.parts.margin import AmountField, MarginLaw, Unchanged
from mpbayes.parts.spatial import SpatialLaw, by_law
from mpbayes.parts.temporal import LinearSeries, TemporalLaw
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.state_space import StateSpace
from mpbayes.varma import whitening

_BLOCK_VALUES = 250_000
_MANY_SITES = 2000  # from here on, each block of times has its own generator, and may have a thread
_BLOCKS_AT_ONCE = 16
_FOR_GAPS, _FORGOTTEN = 20, 1e-6
_ROUNDING = 0.01  # of the largest value: how far below 0 a censored one may lie


@dataclass(frozen=True, eq=False)
class Process:
    """The three laws of a chain. Values are (member, time, site), with NaN at gaps."""

    margin: MarginLaw
    temporal: TemporalLaw
    spatial: SpatialLaw

    @cached_property
    def active(self) -> np.ndarray:
        """Marks the sites whose values are random."""
        return self.margin.active & self.temporal.active

    @cached_property
    def amounts(self) -> AmountField | None:
        """The margin's second field. It links times or sites only if the first does."""
        if (field := self.margin.amounts) is None or not (field.active & self.active).any():
            return None
        law = self.temporal.as_linear()
        if law and not (law.lags or law.system.own.ma.any()):
            field = replace(field, phi=0 * field.phi)
        return field if self.spatial.links_sites else replace(field, spatial=self.spatial)

    @cached_property
    def second(self) -> "Process":
        """That of `amounts`, in units of its innovations."""
        assert self.amounts is not None
        active, ar = self.amounts.active & self.active, self.amounts.phi[:, None]
        temporal = LinearLaw.standard(StateSpace(ar, ar[:, :0]), active)
        return Process(Unchanged(active), temporal, self.amounts.spatial)

    @property
    def block_length(self) -> int:
        """How many times are drawn at once."""
        return max(_BLOCK_VALUES // len(self.active), 1)

    @property
    def lead(self) -> int | None:
        """How many earlier times settle a value's innovation; None if that is not known."""
        if (law := self.temporal.as_linear()) is None:
            return None
        forgets = not (law.system.is_coupled or law.system.own.ma.any() or self.margin.censors)
        return law.lags + (_FOR_GAPS if forgets else horizon(law.system, _FORGOTTEN))

    def whiten(self, values: np.ndarray, times: Times) -> tuple[np.ndarray, np.ndarray]:
        """Each value's innovation, and the log of its slope in the value."""
        scores = whitening.scores(self.margin, values, times)
        innovations, sd = whitening.whitened(self.temporal, scores, times)
        with np.errstate(divide="ignore", invalid="ignore"):
            log_slopes = -np.log(sd)
            for member, own in enumerate(values):
                log_slopes[member] += self.margin.log_jacobian(own, times.select(member))
        return innovations, log_slopes

    def impossible(self, values: np.ndarray, times: Times) -> np.ndarray:
        """Marks the values that lie beyond a bound of the margin, or leave its constant."""
        beyond = np.empty(values.shape, dtype=bool)
        for member, own in enumerate(values):
            beyond[member] = np.isinf(self.margin.to_normal(own, times.select(member)))
        if self.margin.censors:  # such as a code of -999 where only 0 is meant
            beyond |= self.margin.censored(values) & (values < -_ROUNDING * np.nanmax(values))
        constant = self.margin.from_normal(
            np.zeros(values.shape[1:])[:1], times.select(0, slice(1))
        )
        moved = (np.abs(values - constant) > 0) & ~(self.margin.censored(values) & (constant == 0))
        return np.where(self.margin.active, beyond & self.active, moved)

    def linear(self, purpose: str) -> LinearSeries:
        """The temporal law, for work that needs the scores to be linear in normal innovations."""
        self.require_gaussian(purpose)
        return linear(self.temporal, purpose)

    def require_gaussian(self, purpose: str) -> None:
        if not self.spatial.is_gaussian:
            raise ValueError(
                f"This model cannot {purpose}, as its spatial law is not normal. It can still "
                "simulate, so take what you need from fit.simulate(members=...)."
            )

    def mean(self, times: Times) -> np.ndarray:
        """(time, site): what one member's values vary about."""
        centre = np.broadcast_to(self.temporal.mean(times), (len(times.ticks), len(self.active)))
        return self.margin.moments(centre, np.ones(1), times)[0]

    def run(
        self, rng: np.random.Generator, times: Times, out: np.ndarray, state: Any = None
    ) -> Any:
        """Fill ``out`` (time, site) with one member's run, and return its last state.

        Going on from that after a multiple of `block_length`, with the same generator, gives the
        same values as one longer run. Without `amounts`, a state is the temporal law's.
        """
        if amounts := self.amounts:
            state, own_rng, own_state = state or (None, rng.spawn(1)[0], None)
            own_state = self.second.run(own_rng, times, out, own_state)
        state = self.first_state(rng, times) if state is None else state
        for block, innovations in self._drawn(rng, times.ticks):
            when = times.select(time=block)
            scores, state = self.temporal.advance(state, innovations, when)
            if amounts:
                second = out[block] * amounts.innovation_sd
                scores = mixed_scores(scores, second, self.margin.limits(when), amounts.weights)
            out[block] = self.margin.from_normal(scores, when)
        return (state, own_rng, own_state) if amounts else state

    def run_like(self, rng: np.random.Generator, values: np.ndarray, times: Times) -> np.ndarray:
        """A run for each member of some values, with the same gaps."""
        drawn = np.empty(values.shape)
        for member, out in enumerate(drawn):
            self.run(rng, times.select(member), out)
        drawn[np.isnan(values)] = np.nan
        return drawn

    def first_state(self, rng: np.random.Generator, times: Times) -> np.ndarray:
        before = times.before(self.temporal.burn_in)
        tick = int(times.ticks[0]) - self.temporal.burn_in
        state = self.temporal.initial_state(
            lambda count: self.noise(rng, np.full(count, tick)), tick
        )
        for block, innovations in self._drawn(rng, before.ticks):
            _, state = self.temporal.advance(state, innovations, before.select(time=block))
        return state

    def _drawn(
        self, rng: np.random.Generator, ticks: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Innovations, a block of times at once."""
        size, many = self.block_length, len(self.active) >= _MANY_SITES
        blocks = [slice(first, first + size) for first in range(0, len(ticks), size)]
        at_once = _BLOCKS_AT_ONCE if many else 1
        for first in range(0, len(blocks), at_once):
            batch = blocks[first : first + at_once]
            jobs = list(zip(rng.spawn(len(batch)) if many else [rng], batch, strict=True))
            drawn = map_blocks(lambda job: self.noise(job[0], ticks[job[1]]), jobs)
            yield from zip(batch, drawn, strict=True)

    def noise(self, rng: np.random.Generator, ticks: np.ndarray) -> np.ndarray:
        """A field of innovations for each tick."""
        groups = by_law(self.spatial, ticks)
        if len(groups) == 1:
            fields = np.ascontiguousarray(groups[0][0].draw(rng, len(ticks)))
        else:
            fields = np.empty((len(ticks), len(self.active)))
            for law, at in groups:
                fields[at] = law.draw(rng, len(ticks[at]))
        fields[:, self._inactive] = 0
        return fields

    @cached_property
    def _inactive(self) -> np.ndarray:
        return np.flatnonzero(~self.active)


def linear(law: TemporalLaw, purpose: str) -> LinearSeries:
    if (series := law.as_linear()) is None:
        raise ValueError(
            f"This temporal model cannot {purpose}, as its law is not a mpbayes.extend.LinearLaw "
            "with that class's `whiten` and `advance`. It can still simulate a variable alone, so "
            "take what you need from fit.simulate(members=...)."
        )
    return series
