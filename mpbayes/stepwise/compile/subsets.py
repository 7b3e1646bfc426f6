"""A step's function together with the plain arrays of the subsets that it is to fit."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.stepwise.compile.trace import Target, Trace, build, placeholder, trace
from mpbayes.stepwise.run.units import Units
from mpbayes.stepwise.step import Step

_traces: dict[Hashable, Trace] = {}
_MOST_TRACES = 256


@dataclass(frozen=True)
class Subsets:
    step: Step
    settings: Mapping[str, Any]  # one candidate of ``step.choose``
    parameters: Collection[str]  # of the whole plan
    count: int
    arrays: Mapping[str, Any]  # those that are repeated may be lazy
    repeated: Collection[str]  # the arrays that have a leading axis for the subsets
    only: bool  # whether the step has just one subset

    @classmethod
    def of(
        cls,
        step: Step,
        settings: Mapping[str, Any],
        parameters: Collection[str],
        arrays: Mapping[str, xr.DataArray],
        units: Units,
    ) -> "Subsets":
        repeated = {name for name, array in arrays.items() if units.repeats(array)}
        shared = gathered(
            {name: array for name, array in arrays.items() if name not in repeated},
            f"What the subsets of step {step.name!r} share",
            "Reduce it to statistics in `prepare`.",
        )
        plain = {
            name: units.stack(array) if name in repeated else _doubles(shared[name].values)
            for name, array in arrays.items()
        }
        return cls(step, settings, parameters, units.count, plain, repeated, units.count == 1)

    @property
    def bytes_each(self) -> int:
        return sum(8 * math.prod(self.arrays[name].shape[1:]) for name in self.repeated)

    @property
    def ragged(self) -> bool:
        """Whether the subsets differ in size, so that they cannot be evaluated as one array."""
        return any(_is_ragged(self.arrays[name]) for name in self.repeated)

    def part(self, index: slice | np.ndarray) -> "Subsets":
        count = len(range(self.count)[index] if isinstance(index, slice) else index)
        return replace(
            self, count=count, arrays=dict(zip(self.arrays, self.rows(index), strict=True))
        )

    def rows(self, index: slice | np.ndarray) -> list[np.ndarray]:
        """The arguments of some subsets, each subset's values together in memory."""
        return [
            _doubles(np.ascontiguousarray(array[index])) if name in self.repeated else array
            for name, array in self.arrays.items()
        ]

    def trace_all(self, starts: Mapping[str, tuple[int, ...]], target: Target = "mode") -> Trace:
        """One trace for every subset. It raises if the function needs actual numbers."""
        tensors = {name: self._placeholder(name) for name in self.arrays}
        types = tuple((name, tensor.type) for name, tensor in tensors.items())
        key = (self.step.key, repr(self.settings), types, tuple(starts.items()), target)
        if self.step.key is not None and key in _traces:
            return _traces[key]
        model = build(self.step, {**tensors, **self.settings})
        traced = trace(self.step, model, list(tensors.values()), starts, self.parameters, target)
        if self.step.key is not None:
            if len(_traces) >= _MOST_TRACES:
                _traces.clear()
            _traces[key] = traced
        return traced

    def _placeholder(self, name: str) -> Any:
        array = self.arrays[name]
        if name in self.repeated and _is_ragged(array):
            return placeholder(array[0].dtype, np.max([part.shape for part in array], axis=0), name)
        return placeholder(_dtype(array), array.shape[name in self.repeated :], name)

    def trace_one(
        self, unit: int, starts: Mapping[str, tuple[int, ...]], target: Target = "mode"
    ) -> Trace:
        """The trace of a model built on one subset's numbers, which become its held inputs."""
        model = build(self.step, {**self._values(unit), **self.settings})
        return trace(self.step, model, [], starts, self.parameters, target, lift_constants=True)

    def model(self, unit: int) -> Any:
        """The PyMC model of one subset, its data as constants."""
        values = self._values(unit)
        try:
            tensors = {name: pt.constant(v, name=name, dtype=v.dtype) for name, v in values.items()}
            return build(self.step, {**tensors, **self.settings})
        except Exception:  # the function may need plain arrays
            return build(self.step, {**values, **self.settings})

    def is_degenerate(self, unit: int, had_density: bool) -> bool:
        """Whether missing or constant input explains why a subset failed."""
        for name, values in self._values(unit).items():
            if not had_density and values.dtype.kind == "f" and not np.isfinite(values).all():
                return True
            own = name in self.repeated or self.only
            if own and math.prod(values.shape) > 1 and (values == values.flat[0]).all():
                return True
        return False

    def _values(self, unit: int) -> dict[str, np.ndarray]:
        return {
            name: _doubles(np.array(array[unit] if name in self.repeated else array))[()]
            for name, array in self.arrays.items()
        }


def _is_ragged(array: Any) -> bool:
    return array.dtype == object and array.ndim == 1 and isinstance(array[0], np.ndarray)


def _dtype(array: Any) -> np.dtype:
    return np.dtype(float) if array.dtype.kind == "f" else array.dtype


def _doubles(array: np.ndarray) -> np.ndarray:
    return array.astype(_dtype(array), copy=False)
