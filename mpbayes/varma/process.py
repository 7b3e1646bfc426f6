"""The joint model at given parameters: its density, and draws from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.parts.spatial import SpatialLaw, by_law
from mpbayes.parts.temporal import TemporalLaw
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.linear import LinearLaw
from mpbayes.varma import whitening
from mpbayes.varma.censoring import density

NOTHING_TO_SCORE = (
    "There is nothing to score: the data need values at fitted sites, after each member's first p "
    "steps."
)

_BLOCK_VALUES = 250_000
_MANY_SITES = 2000  # from here on, each block of times has its own generator, and may have a thread
_BLOCKS_AT_ONCE = 16
_FOR_GAPS, _FORGOTTEN = 20, 1e-6
_ROUNDING = 0.01  # of the largest value: how far below 0 a censored one may lie
_NODES = np.linspace(-5.6, 5.6, 41)  # even, as a kink at 0 would spoil Gauss's rule


@dataclass(frozen=True, eq=False)
class Unchanged(MarginLaw):
    """The margin of a model that has none."""

    active: np.ndarray

    def to_normal(self, values: np.ndarray, times: Times) -> np.ndarray:
        return values

    def from_normal(self, scores: np.ndarray, times: Times) -> np.ndarray:
        return scores

    def log_jacobian(self, values: np.ndarray, times: Times) -> np.ndarray:
        return np.zeros(values.shape)

    def select(self, sites: slice) -> "Unchanged":
        return Unchanged(self.active[sites])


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

    @property
    def block_length(self) -> int:
        """How many times are drawn at once."""
        return max(_BLOCK_VALUES // len(self.active), 1)

    @property
    def lead(self) -> int | None:
        """How many earlier times settle a value's innovation; None if that is not known."""
        if not isinstance(law := self.temporal, LinearLaw):
            return None
        if not (law.coupling or law.dynamics.ma.any() or self.margin.censors):
            return law.lags + _FOR_GAPS
        memory = np.clip(max(law.dynamics.memory, law.coupling.memory), 0.3, 1 - 1e-9)
        return law.lags + int(np.log(_FORGOTTEN) / np.log(memory))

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
        found = np.empty(values.shape, dtype=bool)
        for member, own in enumerate(values):
            found[member] = np.isinf(self.margin.to_normal(own, times.select(member)))
        if self.margin.censors:  # such as a code of -999 where only 0 is meant
            found |= self.margin.censored(values) & (values < -_ROUNDING * np.nanmax(values))
        constant = self.margin.from_normal(
            np.zeros(values.shape[1:])[:1], times.select(0, slice(1))
        )
        moved = (np.abs(values - constant) > 0) & ~(self.margin.censored(values) & (constant == 0))
        return np.where(self.margin.active, found & self.active, moved)

    def scorable(self, values: np.ndarray, times: Times) -> np.ndarray:
        """Marks the values that have a density, given each member's first few."""
        return self._scorable(values, times, self.whiten(values, times)[0])

    def score(self, values: np.ndarray, times: Times, among: np.ndarray | bool = True) -> float:
        """The mean log density of the `scorable` values, or of those ``among`` some."""
        total, count = self.log_density(values, times, among)
        if not count:
            raise ValueError(NOTHING_TO_SCORE)
        return total / count

    def log_density(
        self, values: np.ndarray, times: Times, among: np.ndarray | bool = True
    ) -> tuple[float, int]:
        """That of the same values together, and their number."""
        innovations, log_slopes = self.whiten(values, times)
        scored = self._scorable(values, times, innovations) & among
        if not (count := int(scored.sum())):
            return 0.0, 0
        if self.margin.censors:
            usable = among & self.spatial.has_density & ~self.impossible(values, times)
            first = ~whitening.after_lags(self.temporal, whitening.presence(values))[..., None]
            given = np.where(usable | first, values, np.nan)
            return float(self.censored_densities(given, times)[scored].sum()), count
        used = scored.any(axis=-1)
        rows, ticks = np.where(scored, innovations, np.nan)[used], times.ticks[np.nonzero(used)[1]]
        total = sum(law.logpdf(rows[at]) for law, at in by_law(self.spatial, ticks))
        return float(total + log_slopes[scored].sum()), count

    def censored_densities(
        self, values: np.ndarray, times: Times, neighbors: int = density.NEIGHBORS
    ) -> np.ndarray:
        """The log density of each value given earlier ones; of a censored one, its probability."""
        law, (x, censored) = self.linear("score data with zeros"), self.anomalies(values, times)
        x = x - self.driven(x, censored, times)
        terms = density.log_densities(
            law.dynamics, self.spatial, x, censored, times.ticks, neighbors
        )
        for member, own in enumerate(values):
            when = times.select(member)
            log_slopes = self.margin.log_jacobian(own, when) - np.log(law.scale(when))
            terms[member] += np.where(censored[member], 0, log_slopes)
        return terms

    def linear(self, purpose: str) -> LinearLaw:
        """The temporal law, for work that needs it to be linear."""
        if not isinstance(self.temporal, LinearLaw):
            raise ValueError(
                f"This temporal model cannot {purpose}, as its law is not a "
                "mpbayes.extend.LinearLaw. It can still simulate."
            )
        return self.temporal

    def anomalies(self, values: np.ndarray, times: Times) -> tuple[np.ndarray, np.ndarray]:
        """The x of a `LinearLaw`, and a mask of those that are only its upper limits."""
        law, scores = self.linear("predict"), whitening.scores(self.margin, values, times)
        x = np.stack([law.anomalies(own, times.select(m)) for m, own in enumerate(scores)])
        return x, self.margin.censored(values) & ~np.isnan(x)

    def driven(self, x: np.ndarray, censored: np.ndarray, times: Times) -> np.ndarray:
        """The share of `anomalies` that other sites' past gives; a censored one is its mean."""
        if not (law := self.linear("predict")).coupling:
            return np.zeros(1)
        found = []
        for member, own in enumerate(x):
            when = times.select(member)
            sd = law.spread(when) / np.where(law.active, law.scale(when), np.nan)
            below = -sd * np.sqrt(2 / np.pi) / special.erfcx(-own / sd / np.sqrt(2))
            found.append(law.coupling.driven(np.where(censored[member], below, own))[0])
        return np.stack(found)

    def mean(self, times: Times) -> np.ndarray:
        """(time, site): what one member's values vary about."""
        centre = np.broadcast_to(self.temporal.mean(times), (len(times.ticks), len(self.active)))
        if isinstance(self.margin, Unchanged):
            return centre
        return mean_and_variance(self.margin, centre, np.ones(1), times)[0]

    def _scorable(self, values: np.ndarray, times: Times, innovations: np.ndarray) -> np.ndarray:
        later = whitening.after_lags(self.temporal, whitening.presence(values))[..., None]
        found = later & self.spatial.has_density & ~np.isnan(innovations)
        return found & ~self.impossible(values, times) if self.margin.censors else found

    def run(
        self,
        rng: np.random.Generator,
        times: Times,
        out: np.ndarray,
        state: np.ndarray | None = None,
    ) -> np.ndarray:
        """Fill ``out`` (time, site) with one member's run, and return its last state.

        Going on from that after a multiple of `block_length`, with the same generator, gives the
        same values as one longer run.
        """
        state = self._first_state(rng, times) if state is None else state
        for block, innovations in self._drawn(rng, times.ticks):
            when = times.select(time=block)
            scores, state = self.temporal.advance(state, innovations, when)
            out[block] = self.margin.from_normal(scores, when)
        return state

    def run_like(self, rng: np.random.Generator, values: np.ndarray, times: Times) -> np.ndarray:
        """A run for each member of some values, with the same gaps."""
        drawn = np.empty(values.shape)
        for member, out in enumerate(drawn):
            self.run(rng, times.select(member), out)
        drawn[np.isnan(values)] = np.nan
        return drawn

    def _first_state(self, rng: np.random.Generator, times: Times) -> np.ndarray:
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


def mean_and_variance(
    margin: MarginLaw, centre: np.ndarray, sd: np.ndarray, times: Times
) -> tuple[np.ndarray, np.ndarray]:
    """Of the (time, site) values whose scores are normal with this mean and sd."""
    weights, median = np.exp(-(_NODES**2) / 2), margin.from_normal(centre, times)

    def term(k: int) -> np.ndarray:
        change = margin.from_normal(centre + sd * _NODES[k], times) - median
        return weights[k] / weights.sum() * np.array([change, change**2])

    first, second = np.zeros((2, *median.shape))
    for batch in slices(len(_NODES), 4):
        for change, square in map_blocks(term, range(len(_NODES))[batch]):
            first, second = first + change, second + square
    return median + first, np.maximum(second - first**2, 0)
