"""Fitting one candidate of one step to all of its subsets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.stepwise.inputs import Units
from mpbayes.stepwise.objective import CACHE_BYTES, Objective, program
from mpbayes.stepwise.optimize import LARGEST_BLOCK, minimize
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.subsets import Subsets
from mpbayes.stepwise.threads import map_blocks, slices
from mpbayes.stepwise.trace import PlanError, Trace

_PATIENCE = 200  # if this many subsets raise before any builds, the function is at fault


@dataclass
class Solution:
    """What a step found. The first axis of each array is the subset."""

    status: np.ndarray
    loglik: np.ndarray
    n_parameters: np.ndarray
    estimates: dict[str, np.ndarray] = field(default_factory=dict)
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    error: Exception | None = None

    @classmethod
    def blank(cls, count: int, status: Status = Status.DEGENERATE) -> "Solution":
        return cls(np.full(count, status, np.int8), np.full(count, np.nan), np.zeros(count, int))

    def put(self, index: Any, other: "Solution", source: Any = slice(None)) -> None:
        """Take over some subsets of another solution. Shorter estimates are padded with NaN."""
        self.status[index] = other.status[source]
        self.loglik[index] = other.loglik[source]
        self.n_parameters[index] = other.n_parameters[source]
        for values in self.estimates.values():
            values[index] = np.nan
        for name, values in other.estimates.items():
            mine = self.estimates.get(name, np.empty((len(self.status), *[0] * (values.ndim - 1))))
            growth = np.maximum(np.subtract(values.shape[1:], mine.shape[1:]), 0).astype(int)
            if name not in self.estimates:
                mine = np.full((len(self.status), *values.shape[1:]), np.nan)
            elif growth.any():
                mine = np.pad(mine, [(0, 0), *((0, n) for n in growth)], constant_values=np.nan)
            mine[(index, *map(slice, values.shape[1:]))] = values[source]
            self.estimates[name] = mine
        self.dims |= other.dims
        for dim, labels in other.coords.items():
            self.coords[dim] = max(self.coords.get(dim, []), labels, key=len)
        self.error = self.error or other.error


class Solver:
    """Fits each subset from each of its starting values, and keeps the best."""

    def __init__(
        self,
        subsets: Subsets,
        starts: Mapping[str, xr.DataArray],
        units: Units,
        advance: Callable[[int], None],
    ) -> None:
        self._subsets, self._advance = subsets, advance
        tries = max((start.sizes.get("start", 1) for start in starts.values()), default=1)
        self._starts = {}  # (subset, start, ...)
        self._usable = np.ones((units.count, tries), dtype=bool)
        for name, start in starts.items():
            start = start if "start" in start.dims else start.expand_dims(start=tries)
            self._starts[name] = values = units.stack(start.transpose("start", ...)).astype(float)
            self._usable &= ~np.isnan(values).reshape(units.count, tries, -1).any(axis=2)
        self._shapes = {name: start.shape[2:] for name, start in self._starts.items()}

    def solve(self) -> Solution:
        subsets = self._subsets
        try:
            traced = subsets.trace_all(self._shapes)
        except PlanError:
            raise
        except Exception as error:  # the function may need actual numbers
            return self._solve_one_by_one(error)
        repeated = [name in subsets.repeated for name in subsets.arrays] + [False] * len(
            traced.held
        )
        compiled = program(traced, repeated, many=subsets.count > 1)

        def work(block: slice) -> Solution:
            objective = Objective(compiled, [*subsets.rows(block), *traced.held])
            solution = self._solve_block(objective, traced, block)
            self._advance(block.stop - block.start)
            return solution

        size = min(4 * CACHE_BYTES // max(subsets.bytes_each, 1), LARGEST_BLOCK)
        blocks = slices(subsets.count, size)
        return self._gather(blocks, map_blocks(work, blocks))

    def _solve_one_by_one(self, why: Exception) -> Solution:
        """Build a model of plain arrays for each subset. They share one compiled function."""
        blocks, solutions, built, refused = slices(self._subsets.count, 1), [], 0, 0
        for block in blocks:
            solution = Solution.blank(1)
            if self._usable[block].any():
                try:
                    traced = self._subsets.trace_one(block.start, self._shapes)
                except Exception as error:  # a user's function may raise anything
                    error.add_note(f"Given tensors in place of arrays, it raised: {why!r}")
                    for name, array in self._subsets.arrays.items():
                        if array.dtype.kind in "MmOU":
                            error.add_note(f"{name!r} is not numeric. Convert it in `prepare`.")
                    solution.status[:], solution.error = Status.FAILED, error
                    refused += 1
                    if refused == _PATIENCE and not built:
                        raise
                else:
                    built += 1
                    compiled = program(traced, [False] * len(traced.held), many=False)
                    solution = self._solve_block(Objective(compiled, traced.held), traced, block)
            solutions.append(solution)
            self._advance(1)
        return self._gather(blocks, solutions)

    def _solve_block(self, objective: Objective, traced: Trace, block: slice) -> Solution:
        solution = Solution.blank(block.stop - block.start)
        solution.dims, solution.coords = traced.dims, traced.coords
        units, tries = np.nonzero(self._usable[block])
        # With nothing to fit, one subset is still evaluated, for the shapes of the estimates.
        shown = (units, tries) if units.size else (np.zeros(1, int),) * 2
        with np.errstate(all="ignore"):
            x, bounded = objective.start(shown[0], [s[block][shown] for s in self._starts.values()])
        solution.n_parameters[:] = len(x)

        def loss(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self._advance(0)  # keeps the bar's clock running
            return objective.loss(units[rows], x)

        found, value = np.zeros(0, int), np.zeros(0)
        if units.size:
            point, status = minimize(loss, x, bounded)
            ranked = np.lexsort((point.value, np.maximum(status, Status.BOUNDARY), units))
            best = ranked[np.diff(units[ranked], prepend=-1) > 0]
            for row in best[status[best] == Status.FAILED]:
                had_density = np.isfinite(point.value[row])
                if self._subsets.is_degenerate(block.start + units[row], had_density):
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

    def _gather(self, blocks: Sequence[slice], solutions: Sequence[Solution]) -> Solution:
        whole = Solution.blank(self._subsets.count)
        for block, solution in zip(blocks, solutions, strict=True):
            whole.put(block, solution)
        if whole.error is not None and (whole.status > Status.BOUNDARY).all():
            whole.error.add_note(f"Raised by the model of step {self._subsets.step.name!r}.")
            raise whole.error
        return whole
