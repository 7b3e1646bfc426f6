"""The functions compiled from a trace, each when it is first used."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any, Literal

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from mpbayes.compute.garbage import uncollected
from mpbayes.stepwise.compat import one_at_a_time
from mpbayes.stepwise.evaluate.numba_backend import jitted
from mpbayes.stepwise.evaluate.rewriting import smoothed, unchecked
from mpbayes.stepwise.evaluate.vectorize import BatchFunction, Scale
from mpbayes.stepwise.graph import Trace

Part = Literal["all", "priors", "likelihood", "shared"]
Masking = Literal["none", "padding", "gaps"]
Shapes = Sequence[tuple[int, ...]]
Graphs = tuple[list[Any], list[Any]]  # inputs and outputs

_programs: dict[Hashable, "Program"] = {}
_MOST_PROGRAMS = 128


def program(trace: Trace, repeated: Sequence[bool], scale: Scale) -> "Program":
    """The program of a trace, reused if the same graphs were compiled before.

    Comparing graphs, not functions, stays right when a notebook changes a global in between.
    """
    with one_at_a_time:
        key = (trace.key, tuple(repeated), scale)
        _programs[key] = _programs.pop(key) if key in _programs else Program(trace, repeated, scale)
        if len(_programs) > _MOST_PROGRAMS:
            del _programs[next(iter(_programs))]
        return _programs[key]


class Program:
    """Each function takes arrays by subset, then the data, of which ``repeated`` vary by subset."""

    def __init__(self, trace: Trace, repeated: Sequence[bool], scale: Scale) -> None:
        self._trace, self._repeated, self._scale = trace, tuple(repeated), scale
        self._functions: dict[Hashable, BatchFunction] = {}
        self._jitted: dict[Hashable, tuple[Any, list[Any]]] = {}

    @property
    def initial(self) -> BatchFunction:
        """From the user's starts to the free variables."""
        return self._once("initial", lambda: (self._trace.starts, self._trace.initial))

    @property
    def report(self) -> BatchFunction:
        """From the free variables to the log prior and the trace's outputs."""
        trace = self._trace

        def graphs() -> Graphs:
            outputs = list(trace.outputs.values())
            outputs = unchecked(outputs) if outputs else []
            return trace.values, [smoothed(trace.log_prior), *outputs]

        return self._once("report", graphs)

    @property
    def log_prior(self) -> BatchFunction:
        trace = self._trace
        return self._once("prior", lambda: (trace.values, [smoothed(trace.log_prior)]))

    @property
    def gaps(self) -> BatchFunction:
        """From the free variables to two masks for each term: missing, and not finite."""
        terms = list(self._trace.terms.values())

        def graphs() -> Graphs:
            undefined = [pt.isnan(t) | pt.isinf(t) for t in unchecked([t.gappy for t in terms])]
            return self._trace.values, [*(term.missing for term in terms), *undefined]

        return self._once("gaps", graphs)

    def loss(self, masks: Masking, part: Part = "all", gradient: bool = True) -> BatchFunction:
        """From the free variables, and any masks of the terms to count, to the loss and gradient.

        There is no gradient if an Op lacks one.
        """
        return self._once((masks, part, gradient), lambda: self._loss(masks, part, gradient))

    def of_one(self, masks: Masking, shapes: Shapes, gradient: bool) -> Graphs:
        """The graph of `loss` for one subset, from a flat point, the masks and the data."""
        values, x = self._trace.values, pt.dvector()
        inputs, (loss, *slopes) = self._loss(masks, "all", gradient)
        slope = pt.join(0, *map(pt.flatten, slopes)) if slopes else x * math.nan
        pieces = dict(zip(values, _pieces(x, shapes), strict=True))
        outputs = clone_replace([loss, slope] if gradient else [loss], pieces)
        return [x, *inputs[len(values) :], *self._trace.data], outputs

    def compiled(self, masks: Masking, shapes: Shapes, gradient: bool) -> tuple[Any, list[Any]]:
        """`of_one`, `jitted`; and its inputs after the point."""
        with one_at_a_time, uncollected():
            if (key := (masks, tuple(shapes), gradient)) not in self._jitted:
                inputs, outputs = self.of_one(masks, shapes, gradient)
                self._jitted[key] = jitted(inputs, outputs), inputs[1:]
            return self._jitted[key]

    def _loss(self, masks: Masking, part: Part, gradient: bool) -> Graphs:
        trace, counted, gradients = self._trace, [], []
        terms = [t.gappy if masks == "gaps" else t.logp for t in trace.terms.values()]
        if masks != "none":
            shapes = [[1 if n == 1 else None for n in term.type.shape] for term in terms]
            counted = [pt.tensor(dtype="bool", shape=shape) for shape in shapes]
            terms = [pt.where(mask, t, 0) for mask, t in zip(counted, terms, strict=True)]
        parts = [term.sum() for term in terms] if part in ("all", "likelihood") else []
        parts += [trace.log_prior, trace.log_latent] if part in ("all", "priors") else []
        parts += [trace.log_shared] if part == "shared" else []
        loss = -smoothed(sum(parts, pt.zeros(())))
        if gradient:
            with suppress(NotImplementedError, NullTypeGradError):
                gradients = pytensor.grad(loss, trace.values, disconnected_inputs="ignore")
        return [*trace.values, *counted], [loss, *gradients]

    def _once(self, name: Hashable, graphs: Callable[[], Graphs]) -> BatchFunction:
        if name not in self._functions:
            with one_at_a_time, uncollected():
                if name not in self._functions:
                    inputs, outputs = graphs()
                    repeated = [*[True] * len(inputs), *self._repeated]
                    self._functions[name] = BatchFunction(
                        [*inputs, *self._trace.data], outputs, repeated, self._scale
                    )
        return self._functions[name]


def _pieces(x: Any, shapes: Shapes) -> list[Any]:
    edges = pairwise(accumulate(map(math.prod, shapes), initial=0))
    return [x[slice(*at)].reshape(shape) for at, shape in zip(edges, shapes, strict=True)]
