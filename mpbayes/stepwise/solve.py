"""Fitting one candidate of one step to all of its subsets."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.stepwise.inputs import Units
from mpbayes.stepwise.objective import CACHE_BYTES, Objective, Program, program
from mpbayes.stepwise.optimize import minimize
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.threads import map_blocks, slices
from mpbayes.stepwise.trace import PlanError, Trace, build, placeholder, trace

_LARGEST_BLOCK = 4096  # subsets that share the Python overhead of an iteration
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


class Problem:
    """A step's model, with the arrays of every subset and their starting values."""

    def __init__(
        self,
        step: Step,
        settings: Mapping[str, Any],
        arrays: Mapping[str, xr.DataArray],
        starts: Mapping[str, xr.DataArray],
        units: Units,
        parameters: Collection[str],
    ) -> None:
        self._step, self._settings, self._parameters = step, settings, parameters
        self._count = units.count
        self._repeated = {name: units.repeats(array) for name, array in arrays.items()}
        self._arrays = {
            name: _in_double(units.stack(array) if self._repeated[name] else array.values)
            for name, array in arrays.items()
        }
        tries = max((start.sizes.get("start", 1) for start in starts.values()), default=1)
        self._starts = {}  # (subset, start, ...)
        self._usable = np.ones((units.count, tries), dtype=bool)
        for name, start in starts.items():
            start = start if "start" in start.dims else start.expand_dims(start=tries)
            self._starts[name] = values = units.stack(start.transpose("start", ...)).astype(float)
            self._usable &= ~np.isnan(values).reshape(units.count, tries, -1).any(axis=2)

    def solve(self, advance: Callable[[int], None]) -> Solution:
        """Fit every subset. ``advance`` is told how many more are done."""
        try:
            traced = self._trace_symbolic()
        except PlanError:
            raise
        except Exception as error:  # the function may need actual numbers
            return self._solve_one_by_one(error, advance)
        repeated = [*self._repeated.values(), *[False] * len(traced.held)]
        compiled = program(traced, repeated, many=self._count > 1)

        def work(block: slice) -> Solution:
            data = [
                np.ascontiguousarray(array[block]) if self._repeated[name] else array
                for name, array in self._arrays.items()
            ]
            solution = self._solve_block(compiled, traced, [*data, *traced.held], block, advance)
            advance(block.stop - block.start)
            return solution

        blocks = slices(self._count, self._block_size())
        return self._gather(blocks, map_blocks(work, blocks))

    def model(self, unit: int) -> Any:
        """The PyMC model of one subset, its data as constants."""
        values = self._values(unit)
        try:
            return self._build(
                {name: pt.constant(v, name=name, dtype=v.dtype) for name, v in values.items()}
            )
        except Exception:  # as in `solve`
            return self._build(values)

    def _build(self, arguments: Mapping[str, Any]) -> Any:
        return build(self._step, {**arguments, **self._settings})

    def _values(self, unit: int) -> dict[str, np.ndarray]:
        return {
            name: np.array(array[unit] if self._repeated[name] else array)[()]
            for name, array in self._arrays.items()
        }

    def _trace(self, model: Any, data: list[Any], lift_constants: bool = False) -> Trace:
        shapes = {name: start.shape[2:] for name, start in self._starts.items()}
        return trace(self._step, model, data, shapes, self._parameters, lift_constants)

    def _trace_symbolic(self) -> Trace:
        tensors = {
            name: placeholder(array.dtype, array.shape[self._repeated[name] :], name)
            for name, array in self._arrays.items()
        }
        return self._trace(self._build(tensors), list(tensors.values()))

    def _solve_one_by_one(self, why: Exception, advance: Callable[[int], None]) -> Solution:
        """Build a model of plain arrays for each subset. They share one compiled function."""
        blocks, solutions, built, refused = slices(self._count, 1), [], 0, 0
        for block in blocks:
            solution = Solution.blank(1)
            if self._usable[block].any():
                try:
                    model = self._build(self._values(block.start))
                    traced = self._trace(model, [], lift_constants=True)
                except Exception as error:  # a user's function may raise anything
                    error.add_note(f"Given tensors in place of arrays, it raised: {why!r}")
                    solution.status[:], solution.error = Status.FAILED, error
                    refused += 1
                    if refused == _PATIENCE and not built:
                        raise
                else:
                    built += 1
                    compiled = program(traced, [False] * len(traced.held), many=False)
                    solution = self._solve_block(compiled, traced, traced.held, block, advance)
            solutions.append(solution)
            advance(1)
        return self._gather(blocks, solutions)

    def _block_size(self) -> int:
        unit_bytes = sum(a[0].nbytes for name, a in self._arrays.items() if self._repeated[name])
        return int(np.clip(4 * CACHE_BYTES // max(unit_bytes, 1), 1, _LARGEST_BLOCK))

    def _solve_block(
        self,
        compiled: Program,
        traced: Trace,
        data: Sequence[np.ndarray],
        block: slice,
        advance: Callable[[int], None],
    ) -> Solution:
        solution = Solution.blank(block.stop - block.start)
        solution.dims, solution.coords = traced.dims, traced.coords
        objective = Objective(compiled, data)
        units, tries = np.nonzero(self._usable[block])
        # With nothing to fit, one subset is still evaluated, for the shapes of the estimates.
        shown = (units, tries) if units.size else (np.zeros(1, int),) * 2
        with np.errstate(all="ignore"):
            x, bounded = objective.start(shown[0], [s[block][shown] for s in self._starts.values()])
        solution.n_parameters[:] = len(x)

        def loss(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            advance(0)  # keeps the bar's clock running
            return objective.loss(units[rows], x)

        found, value = np.zeros(0, int), np.zeros(0)
        if units.size:
            point, status = minimize(loss, x, bounded)
            ranked = np.lexsort((point.value, np.maximum(status, Status.BOUNDARY), units))
            best = ranked[np.diff(units[ranked], prepend=-1) > 0]
            for row in best[status[best] == Status.FAILED]:
                if self._is_degenerate(block.start + units[row], np.isfinite(point.value[row])):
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
        whole = Solution.blank(self._count)
        for block, solution in zip(blocks, solutions, strict=True):
            whole.put(block, solution)
        if whole.error is not None and (whole.status > Status.BOUNDARY).all():
            whole.error.add_note(f"Raised by the model of step {self._step.name!r}.")
            raise whole.error
        return whole

    def _is_degenerate(self, unit: int, had_density: bool) -> bool:
        """Whether missing or constant input explains why a subset failed."""
        for name, array in self._arrays.items():
            values = array[unit] if self._repeated[name] else array
            own = self._repeated[name] or self._count == 1
            if not had_density and values.dtype.kind == "f" and not np.isfinite(values).all():
                return True
            if own and math.prod(values.shape) > 1 and (values == values.flat[0]).all():
                return True
        return False


def _in_double(array: np.ndarray) -> np.ndarray:
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array
