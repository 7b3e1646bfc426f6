"""A step's function together with the plain arrays of the subsets that it is to fit."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.stepwise.inputs import Units
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.trace import Target, Trace, build, placeholder, trace

_traces: dict[Hashable, Trace] = {}
_MOST_TRACES = 256


@dataclass(frozen=True)
class Subsets:
    step: Step
    settings: Mapping[str, Any]  # one candidate of ``step.choose``
    parameters: Collection[str]  # of the whole plan
    count: int
    arrays: Mapping[str, np.ndarray]
    repeated: Collection[str]  # the arrays that have a leading axis for the subsets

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
        plain = {n: units.stack(a) if n in repeated else a.values for n, a in arrays.items()}
        plain = {
            n: a.astype(float, copy=False) if a.dtype.kind == "f" else a for n, a in plain.items()
        }
        return cls(step, settings, parameters, units.count, plain, repeated)

    @property
    def bytes_each(self) -> int:
        return sum(self.arrays[name][0].nbytes for name in self.repeated)

    def rows(self, index: slice | np.ndarray) -> list[np.ndarray]:
        """The arguments of some subsets, each subset's values together in memory."""
        return [
            np.ascontiguousarray(array[index]) if name in self.repeated else array
            for name, array in self.arrays.items()
        ]

    def trace_all(self, starts: Mapping[str, tuple[int, ...]], target: Target = "mode") -> Trace:
        """One trace for every subset. It raises if the function needs actual numbers."""
        tensors = {
            name: placeholder(array.dtype, array.shape[name in self.repeated :], name)
            for name, array in self.arrays.items()
        }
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
            own = name in self.repeated or self.count == 1
            if own and math.prod(values.shape) > 1 and (values == values.flat[0]).all():
                return True
        return False

    def _values(self, unit: int) -> dict[str, np.ndarray]:
        return {
            name: np.array(array[unit] if name in self.repeated else array)[()]
            for name, array in self.arrays.items()
        }
