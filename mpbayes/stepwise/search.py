"""The search for the modes of some subsets, from each of their starting values."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mpbayes.compute.garbage import uncollected
from mpbayes.stepwise.compile.subsets import Subsets
from mpbayes.stepwise.compile.trace import PlanError, Trace
from mpbayes.stepwise.optimize.bfgs import minimize
from mpbayes.stepwise.optimize.objective import Objective, Program, program
from mpbayes.stepwise.run.solution import Solution
from mpbayes.stepwise.run.units import Units
from mpbayes.stepwise.status import Status

_tracing = threading.RLock()  # PyTensor changes global settings while it builds a graph


@dataclass(frozen=True)
class Search:
    subsets: Subsets
    starts: Mapping[str, np.ndarray]  # (subset, start, ...)
    usable: np.ndarray  # (subset, start)

    @classmethod
    def of(cls, subsets: Subsets, starts: Mapping[str, xr.DataArray], units: Units) -> "Search":
        tries = max((start.sizes.get("start", 1) for start in starts.values()), default=1)
        stacked, usable = {}, np.repeat(~units.empty[:, None], tries, axis=1)
        for name, start in starts.items():
            if units.labels is not None and units.labels.dims[0] in start.dims:
                raise PlanError(
                    f"`start` of step {subsets.step.name!r} gives {name!r} for each "
                    f"{units.labels.dims[0]}. Give one value for all groups, or one for each."
                )
            start = start if "start" in start.dims else start.expand_dims(start=tries)
            stacked[name] = values = units.stack(start.transpose("start", ...)).astype(float)
            usable &= ~np.isnan(values).reshape(units.count, tries, -1).any(axis=2)
        return cls(subsets, stacked, usable)

    def part(self, block: slice) -> "Search":
        starts = {name: start[block] for name, start in self.starts.items()}
        return replace(
            self, subsets=self.subsets.part(block), starts=starts, usable=self.usable[block]
        )

    def compiled(self) -> tuple[Trace, Program] | Exception:
        """The one program of all subsets; or, if the model needs actual numbers, its complaint."""
        with _tracing, uncollected():
            try:
                traced = self.subsets.trace_all(self._shapes)
            except PlanError:
                raise
            except Exception as error:
                return error
            repeated = [name in self.subsets.repeated for name in self.subsets.arrays]
            many = not (self.subsets.only or self.subsets.ragged)
            return traced, program(traced, repeated + [False] * len(traced.held), many)

    def together(self, traced: Trace, compiled: Program, tick: Callable[[], None]) -> Solution:
        objective = Objective(compiled, [*self.subsets.rows(slice(None)), *traced.held])
        return self._best(objective, traced, tick)

    def on_numbers(self, why: Exception, tick: Callable[[], None]) -> Solution:
        """For a single subset, by a model of plain arrays. Such models share one program."""
        if not self.usable.any():
            return Solution.blank(1)
        with _tracing:
            try:
                traced = self.subsets.trace_one(0, self._shapes)
            except Exception as error:  # a user's function may raise anything
                error.add_note(f"Given tensors in place of arrays, it raised: {why!r}")
                for name, array in self.subsets.arrays.items():
                    if array.dtype.kind in "MmOU":
                        error.add_note(f"{name!r} is not numeric. Convert it in `prepare`.")
                return replace(Solution.blank(1, Status.FAILED), error=error)
            compiled = program(traced, [False] * len(traced.held), many=False)
        return self._best(Objective(compiled, traced.held), traced, tick)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: start.shape[2:] for name, start in self.starts.items()}

    def _best(self, objective: Objective, traced: Trace, tick: Callable[[], None]) -> Solution:
        solution = Solution.blank(self.subsets.count)
        solution.dims, solution.coords = traced.dims, traced.coords
        units, tries = np.nonzero(self.usable)
        # With nothing to fit, one subset is still evaluated, for the shapes of the estimates.
        shown = (units, tries) if units.size else (np.zeros(1, int),) * 2
        with np.errstate(all="ignore"):
            x, bounded = objective.start(shown[0], [s[shown] for s in self.starts.values()])
        solution.n_parameters[:] = len(x)

        def loss(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            tick()
            return objective.loss(units[rows], x)

        found, value = np.zeros(0, int), np.zeros(0)
        if units.size:
            point, status = minimize(loss, x, bounded, rivals=units)
            ranked = np.lexsort((point.value, np.maximum(status, Status.BOUNDARY), units))
            best = ranked[np.diff(units[ranked], prepend=-1) > 0]
            for row in best[status[best] == Status.FAILED]:
                if self.subsets.is_degenerate(units[row], np.isfinite(point.value[row])):
                    status[row] = Status.DEGENERATE
            solution.status[units[best]] = status[best]
            best = best[status[best] <= Status.BOUNDARY]
            found, value = units[best], point.value[best]
            x = point.x[:, best] if best.size else x[:, :1]
        with np.errstate(all="ignore"):
            log_prior, estimates = objective.report(found if found.size else shown[0][:1], x)
        solution.loglik[found] = -value - log_prior[: found.size]
        for name, values in zip(traced.estimates, estimates, strict=True):
            solution.estimates[name] = np.full((len(solution.status), *values.shape[1:]), np.nan)
            solution.estimates[name][found] = values[: found.size]
        if (solution.status > Status.BOUNDARY).any():
            solution.error = objective.error
        return solution
