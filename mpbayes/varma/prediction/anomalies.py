"""The part of a process that prediction works on: its series of mean 0, in units of σ."""

from dataclasses import dataclass

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.parts.domain import Times
from mpbayes.parts.dynamics import Dynamics, horizon
from mpbayes.parts.margin import Unchanged
from mpbayes.parts.spatial import SpatialLaw
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.state_space import StateSpace
from mpbayes.varma.process import Process

_FORGOTTEN = 1e-8


@dataclass(frozen=True, eq=False)
class Anomalies:
    system: Dynamics
    spatial: SpatialLaw
    active: np.ndarray
    aligned: bool = False  # whether a seed gives the same normals at each time, whatever the memory

    @classmethod
    def of(cls, process: Process) -> "Anomalies":
        law = process.linear("forecast, impute or predict")
        return cls(law.system, process.spatial, process.active)

    @property
    def dynamics(self) -> StateSpace:
        """Those of the sites' own series, of which the runs here are drawn."""
        return self.system.own

    @cached_property
    def reach(self) -> int:
        """How many time steps away data can be and still matter."""
        return horizon(self.system, _FORGOTTEN) + self.dynamics.state_shape[0]

    def run(
        self, rng: np.random.Generator, ticks: np.ndarray, state: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A run (time, site), from a state or from the stationary law, and its last state."""
        values = np.empty((len(ticks), len(self.active)))
        if state is None and self.aligned:
            state = self._process.first_state(rng.spawn(1)[0], Times.at(ticks))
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

    def driven(self, x: np.ndarray, tick: int) -> tuple[np.ndarray, np.ndarray]:
        """`Dynamics.driven` for each of the columns on a last axis. They begin at ``tick``."""
        share, state = self.system.since(tick).driven(x.mT)
        return share.mT, state.mT

    def as_seen(
        self, runs: np.ndarray, observed: np.ndarray, tick: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`runs`, plus the error that gaps leave in the driven share; and that in its state."""
        entries = len(self.system.driven(np.zeros((1, len(self.active))))[1])
        x, state = runs.copy(), np.zeros((entries, *runs.shape[1:]))
        if not state.size:
            return runs, state
        self.system.since(tick).add_driven(x.mT, state.mT)
        c, estimated = self.driven(np.where(observed[..., None], x, np.nan), tick)
        return x - c, state - estimated

    @cached_property
    def _process(self) -> Process:
        temporal = LinearLaw.standard(self.dynamics, self.active)
        return Process(Unchanged(self.active), temporal, self.spatial)
