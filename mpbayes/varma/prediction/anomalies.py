"""The part of a process that prediction works on: its series of mean 0, in units of σ."""

from dataclasses import dataclass

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.parts.domain import Times
from mpbayes.parts.spatial import SpatialLaw
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.state_space import StateSpace
from mpbayes.varma.process import Process, Unchanged

_FORGOTTEN = 1e-8


@dataclass(frozen=True, eq=False)
class Anomalies:
    dynamics: StateSpace
    spatial: SpatialLaw
    active: np.ndarray

    @cached_property
    def reach(self) -> int:
        """How many time steps away data can be and still matter."""
        fading = np.clip(self.dynamics.memory, 0.3, 1 - 1e-9)
        return int(np.log(_FORGOTTEN) / np.log(fading)) + self.dynamics.state_shape[0]

    def run(
        self, rng: np.random.Generator, ticks: np.ndarray, state: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A run (time, site), from a state or from the stationary law, and its last state."""
        values = np.empty((len(ticks), len(self.active)))
        return values, self._process.run(rng, Times.at(ticks), values, state)

    def runs(
        self, generators: list[np.random.Generator], ticks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Stationary runs as (time, site, run), and their last states as (entry, site, run)."""
        runs = np.empty((len(generators), len(ticks), len(self.active)))
        states = np.empty((len(generators), *self.dynamics.state_shape))

        def work(k: int) -> None:
            runs[k], states[k] = self.run(generators[k], ticks)

        map_blocks(work, range(len(generators)))
        return np.moveaxis(runs, 0, -1), np.moveaxis(states, 0, -1)

    @cached_property
    def _process(self) -> Process:
        temporal = LinearLaw.standard(self.dynamics, self.active)
        return Process(Unchanged(self.active), temporal, self.spatial)
