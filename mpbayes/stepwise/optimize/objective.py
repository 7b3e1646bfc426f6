"""The compiled form of a step: its start, its loss with gradient, and its estimates."""

import math
import threading
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.gradient import NullTypeGradError
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph

from mpbayes.compute.threads import slices
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.compile.batch import Arrays, BatchFunction
from mpbayes.stepwise.compile.trace import Trace

CACHE_BYTES = 3_200_000  # of data in one evaluation, so that its temporaries stay in cache


class Program:
    """The functions compiled from a `Trace`. ``repeated`` marks the data that vary by subset."""

    def __init__(self, trace: Trace, repeated: Sequence[bool], many: bool) -> None:
        self.trace, self.repeated, self.many = trace, tuple(repeated), many

        def compiled(inputs: list[Any], outputs: list[Any]) -> BatchFunction:
            marks = [*[True] * len(inputs), *repeated]
            return BatchFunction([*inputs, *trace.data], outputs, marks, vectorise=many)

        loss = -_smoothed(trace.logp)
        try:
            gradients = pytensor.grad(loss, trace.values, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            gradients = []
        self.initial = compiled(trace.starts, trace.initial)
        self.loss = compiled(trace.values, [loss, *gradients])
        self.report = compiled(
            trace.values, [_smoothed(trace.log_prior), *trace.estimates.values()]
        )


_programs: dict[Hashable, Program] = {}
_MOST_PROGRAMS = 128
_compiling = threading.Lock()


def program(trace: Trace, repeated: Sequence[bool], many: bool) -> Program:
    """The program of a trace, reused if the same graphs were compiled before.

    Comparing graphs, not functions, stays right when a notebook changes a global in between.
    """
    key = (trace.key, tuple(repeated), tuple(trace.bounded), many)
    with _compiling:
        _programs[key] = _programs.pop(key) if key in _programs else Program(trace, repeated, many)
        if len(_programs) > _MOST_PROGRAMS:
            del _programs[next(iter(_programs))]
        return _programs[key]


def _smoothed(logp: Any) -> Any:
    """The log density with -inf for invalid parameters in place of an exception."""
    to_switch = in2out(pm.logprob.utils.local_check_parameter_to_ninf_switch)
    return pm.pytensorf.rewrite_pregrad(rewrite_graph(logp, include=(), custom_rewrite=to_switch))


class Objective:
    """A program bound to the data of some subsets, as a function of one flat vector for each.

    Attributes
    ----------
    error
        The first exception that the model raised. It costs only the subset that raised it.
    """

    def __init__(self, program: Program, data: Arrays) -> None:
        self._program, self._data = program, data
        self._shapes: list[tuple[int, ...]] = []
        marks = zip(data, program.repeated, program.loss.reads[-len(data) :], strict=False)
        unit_bytes = sum(array[0].nbytes for array, repeats, read in marks if repeats and read)
        self._chunk = max(CACHE_BYTES // max(unit_bytes, 1), 1)
        self.error: Exception | None = None

    def start(self, units: np.ndarray, starts: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """The first point, (parameter, unit), and which of its parameters are bounded."""
        values = self._program.initial(
            len(units), [*starts, *self._rows(self._program.initial, units)]
        )
        self._shapes = [value.shape[1:] for value in values]
        sizes = [math.prod(shape) for shape in self._shapes]
        return _flatten(values), np.repeat(self._program.trace.bounded, sizes)

    def owners(self, trace: Trace) -> np.ndarray:
        """The free variable that each parameter belongs to."""
        return np.repeat(trace.free, [math.prod(shape) for shape in self._shapes])

    def loss(self, units: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative log density and its gradient; inf where either is undefined."""
        value, gradient = np.full(len(units), np.inf), np.zeros(x.shape)
        pending = (
            slices(len(units), self._chunk) if len(units) > self._chunk else [slice(0, len(units))]
        )
        while pending:
            part = pending.pop()
            try:
                value[part], gradient[:, part] = self._evaluate(units[part], x[:, part])
            except MemoryError:
                raise
            except Exception as error:  # a user's model may raise anything
                self.error = self.error or error
                middle = (part.start + part.stop) // 2
                if middle > part.start:
                    pending += [slice(part.start, middle), slice(middle, part.stop)]
        undefined = ~(np.isfinite(value) & np.isfinite(gradient).all(axis=0))
        value[undefined], gradient[:, undefined] = np.inf, 0
        return value, gradient

    def report(self, units: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, Arrays]:
        """The log prior and the estimates, in their own units."""
        log_prior, *estimates = self._call(self._program.report, units, x)
        return log_prior, estimates

    def _evaluate(self, units: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, *gradients = self._call(self._program.loss, units, x)
        if gradients:
            return value, _flatten(gradients)
        # The model has an Op without a gradient, so take central differences.
        gradient = np.empty(x.shape)
        for i in range(len(x)):
            step = np.zeros(x.shape)
            step[i] = 1e-5 * np.maximum(np.abs(x[i]), 1)
            (above,), (below,) = (
                self._call(self._program.loss, units, x + s) for s in (step, -step)
            )
            gradient[i] = (above - below) / (2 * step[i])
        return value, gradient

    def _call(self, function: BatchFunction, units: np.ndarray, x: np.ndarray) -> Arrays:
        values, first = [], 0
        for shape in self._shapes:
            last = first + math.prod(shape)
            values.append(np.ascontiguousarray(x[first:last].T).reshape(len(units), *shape))
            first = last
        return function(len(units), [*values, *self._rows(function, units)])

    def _rows(self, function: BatchFunction, units: np.ndarray) -> list[np.ndarray]:
        consecutive = len(units) == 1 or (units[1:] - units[:-1] == 1).all()
        index = slice(units[0], units[-1] + 1) if consecutive else units
        rows, reads = [], function.reads[len(function.reads) - len(self._data) :]
        for array, repeats, read in zip(self._data, self._program.repeated, reads, strict=True):
            if repeats and not read:  # only its shape has to be right, so nothing is copied
                rows.append(np.broadcast_to(array[:1], (len(units), *array.shape[1:])))
            else:
                rows.append(array[index] if repeats else array)
        return rows


def _flatten(arrays: Arrays) -> np.ndarray:
    return np.concatenate([array.reshape(len(array), -1).T for array in arrays], dtype=float)
