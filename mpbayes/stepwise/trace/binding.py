"""From a step's subsets to the objectives that evaluate them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mpbayes.stepwise.evaluate.gaps import without_gaps
from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.evaluate.padding import merged
from mpbayes.stepwise.graph import DENSITIES, Target
from mpbayes.stepwise.trace.job import Named
from mpbayes.stepwise.trace.replay import Replay
from mpbayes.stepwise.trace.subsets import Subsets
from mpbayes.stepwise.trace.tracer import Tracer


@dataclass
class Bound:
    """The objectives of some subsets, and what was learnt in making them."""

    objectives: list[Objective] = field(default_factory=list)
    examples: list[Objective] = field(default_factory=list)  # also of subsets without data
    raised: list[int] = field(default_factory=list)  # the rows whose model could not be built
    most_lost: float = 0.0  # the largest share of a subset's values that NaN beside them cost
    error: Exception | None = None

    @classmethod
    def of(
        cls,
        subsets: Subsets,
        starts: Named,
        wanted: np.ndarray,
        target: Target = "mode",
        given: Named | None = None,
        replay: Replay | None = None,
    ) -> "Bound":
        """``starts`` are (subset, try, ...), and ``given`` is what the trace asks for by subset."""
        tracer, bound = Tracer(subsets, starts, using=replay), cls()
        for traced, rows in tracer.partition(wanted, target):
            if traced is None:
                bound.raised += rows.tolist()
            else:
                bound._add(partial(tracer.bound, traced, target=target, given=given), rows)
        if target in DENSITIES:
            with np.errstate(all="ignore"):
                bound.objectives = merged(bound.objectives)
        bound.error = tracer.error or bound.error
        return bound

    def _add(self, bind: Callable[[np.ndarray], list[Objective]], rows: np.ndarray) -> None:
        try:
            with np.errstate(all="ignore"):
                whole = bind(rows)
                parts = list(map(without_gaps, whole))
        except MemoryError:
            raise
        except Exception as error:  # it costs only the subset that raised it
            self.error = self.error or error
            if len(rows) == 1:
                self.raised += rows.tolist()
            for half in np.array_split(rows, 2) if len(rows) > 1 else ():
                self._add(bind, half)
            return
        self.examples += whole
        for objectives, lost in parts:
            self.objectives += objectives
            self.most_lost = max(self.most_lost, lost.max())

    def by_shape(self) -> list[list[Objective]]:
        """Grouped so that each group's parameters make vectors of one kind."""
        groups = defaultdict(list)
        for each in self.objectives:
            trace = each.trace
            groups[*trace.free, *each.shapes, *trace.bounded, trace.label_key].append(each)
        return list(groups.values())
