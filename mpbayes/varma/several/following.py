"""The process of one variable that follows the others' past, and so cannot be drawn alone."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mpbayes.parts.domain import Times
from mpbayes.varma.process import Process


@dataclass(frozen=True, eq=False)
class Following(Process):
    """Its laws are those of the variable given its own past. Its runs are cut from the whole's."""

    whole: Process = field(kw_only=True)
    sites: slice = field(kw_only=True)

    @classmethod
    def of(cls, own: Process, whole: Process, sites: slice) -> "Following":
        laws = {each.name: getattr(own, each.name) for each in fields(own)}
        return cls(**laws, whole=whole, sites=sites)

    @property
    def block_length(self) -> int:
        return self.whole.block_length

    def run(
        self, rng: np.random.Generator, times: Times, out: np.ndarray, state: Any = None
    ) -> Any:
        values = np.empty((len(out), len(self.whole.active)))
        if times.table.shape[-1] > 1:  # the others' covariates do not reach this variable
            times = replace(times, table=np.tile(times.table, values.shape[1] // out.shape[1]))
        state = self.whole.run(rng, times, values, state)
        out[:] = values[:, self.sites]
        return state
