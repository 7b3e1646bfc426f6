"""The joint model at given parameters: its density, and draws from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.spatial.protocol import Law
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal import recursion
from mpbayes.temporal.sites import Sites, presence

_FORGOTTEN = 1e-4  # the error left in a correlation between sites when a run begins
_LONGEST_BURN_IN = 2000
_BLOCK_VALUES = 250_000
_MANY_SITES = 2000  # from here on, each block of steps has its own generator, and may have a thread
_BLOCKS_AT_ONCE = 16


@dataclass(frozen=True)
class Process:
    """A diagonal VARMA on plain arrays."""

    sites: Sites
    law: Law

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self._state_form[0].shape

    @property
    def block_steps(self) -> int:
        """How many steps are drawn at a time."""
        return max(_BLOCK_VALUES // len(self.sites.sigma), 1)

    def scorable(self, values: np.ndarray) -> np.ndarray:
        """Marks the (member, step, site) values that have a density, given the first p steps."""
        later = self.sites.after_first_steps(presence(values))[..., None]
        return later & self.sites.random & self.law.has_density & ~np.isnan(values)

    def score(
        self, values: np.ndarray, design: np.ndarray, scored: np.ndarray | None = None
    ) -> float:
        """The mean log density of the `scorable` values, or of some of them."""
        standardised, variances = self.sites.standardise(values, design)
        scored = self.scorable(values) if scored is None else scored
        if not scored.any():
            raise ValueError(
                "There is nothing to score: the data need values at fitted sites, after each "
                "member's first p steps."
            )
        log_sd = np.log((self.sites.sd(design) ** 2 * variances)[scored]).sum() / 2
        errors = np.where(scored, standardised, np.nan)[scored.any(axis=-1)]
        return float((self.law.logpdf(errors) - log_sd) / scored.sum())

    def run(
        self,
        rng: np.random.Generator,
        design: np.ndarray,
        out: np.ndarray,
        state: np.ndarray | None = None,
    ) -> np.ndarray:
        """Fill ``out`` (step, site) with a run, given the mean's terms (step, term).

        Returns the last state. Going on from it after a multiple of `block_steps`, with the same
        generator, gives the same values as one longer run.
        """
        state = self.stationary_state(rng) if state is None else state
        for block, anomalies in self.anomalies(rng, state, len(out)):
            anomalies *= self.sites.sd(design[block])
            np.add(design[block] @ self.sites.coefficients, anomalies, out=out[block])
        return state

    def run_like(
        self, rng: np.random.Generator, values: np.ndarray, design: np.ndarray
    ) -> np.ndarray:
        """A run for each member of (member, step, site) values, with the same gaps."""
        drawn = np.empty(values.shape)
        for member, out in enumerate(drawn):
            self.run(rng, design[member % len(design)], out)
        return drawn + 0 * values

    def anomalies(
        self, rng: np.random.Generator, state: np.ndarray, steps: int
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Advance ``state``, and yield the series in units of σ, a block of steps at a time."""
        size, many = self.block_steps, state.shape[1] >= _MANY_SITES
        blocks = [slice(first, min(first + size, steps)) for first in range(0, steps, size)]
        while blocks:
            count = min(_BLOCKS_AT_ONCE if many else 1, len(blocks))
            batch = [(own, blocks.pop(0)) for own in (rng.spawn(count) if many else [rng])]
            drawn = map_blocks(
                lambda job: self._innovations(job[0], job[1].stop - job[1].start), batch
            )
            for (_, block), values in zip(batch, drawn, strict=True):
                recursion.advance(state, values, *self._state_form)
                yield block, values

    def stationary_state(self, rng: np.random.Generator) -> np.ndarray:
        """A draw of the state from the stationary law.

        The first draw is exact for each site, and between sites with equal dynamics. A burn-in
        then corrects the correlation of sites whose dynamics differ.
        """
        state = recursion.first_state(self._root, self._innovations(rng, self._root.shape[1]))
        for _ in self.anomalies(rng, state, self._burn_in):
            pass
        return state

    def _innovations(self, rng: np.random.Generator, count: int) -> np.ndarray:
        values = np.ascontiguousarray(self.law.draw(rng, count))
        values[:, self._fixed] = 0
        return values

    @cached_property
    def _fixed(self) -> np.ndarray:
        return np.flatnonzero(~self.sites.random)

    @cached_property
    def _state_form(self) -> tuple[np.ndarray, np.ndarray]:
        return recursion.state_form(self.sites.phi, self.sites.theta)

    @cached_property
    def _root(self) -> np.ndarray:
        return recursion.stationary_root(self.sites.phi, self.sites.theta)

    @cached_property
    def _burn_in(self) -> int:
        memory = recursion.longest_memory(self.sites.phi)
        steps = np.log(_FORGOTTEN) / (2 * np.log(np.clip(memory, 1e-9, 1 - 1e-9)))
        return min(int(steps) + self._root.shape[1], _LONGEST_BURN_IN)
