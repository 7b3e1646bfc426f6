"""The functions compiled from a trace, each when it is first used."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError

from mpbayes.compute.garbage import uncollected
from mpbayes.stepwise.compat import one_at_a_time
from mpbayes.stepwise.evaluate.batch import BatchFunction, Scale
from mpbayes.stepwise.evaluate.rewriting import smoothed, unchecked
from mpbayes.stepwise.graph import Trace

Part = Literal["all", "priors", "likelihood"]
Masking = Literal["none", "padding", "gaps"]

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

    @property
    def initial(self) -> BatchFunction:
        """From the user's starts to the free variables."""
        return self._once("initial", lambda: (self._trace.starts, self._trace.initial))

    @property
    def report(self) -> BatchFunction:
        """From the free variables to the log prior and the trace's outputs."""
        trace = self._trace

        def graphs() -> tuple[list[Any], list[Any]]:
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

        def graphs() -> tuple[list[Any], list[Any]]:
            undefined = [pt.isnan(t) | pt.isinf(t) for t in unchecked([t.gappy for t in terms])]
            return self._trace.values, [*(term.missing for term in terms), *undefined]

        return self._once("gaps", graphs)

    def loss(self, masks: Masking, part: Part = "all") -> BatchFunction:
        """From the free variables, and any masks of the terms to count, to the loss and gradient.

        There is no gradient if an Op lacks one.
        """
        trace = self._trace

        def graphs() -> tuple[list[Any], list[Any]]:
            terms = [t.gappy if masks == "gaps" else t.logp for t in trace.terms.values()]
            counted = []
            if masks != "none":
                counted = [_mask_like(term) for term in terms]
                terms = [pt.where(mask, t, 0) for mask, t in zip(counted, terms, strict=True)]
            parts = [] if part == "priors" else [term.sum() for term in terms]
            parts += [] if part == "likelihood" else [trace.log_prior, trace.log_latent]
            loss = -smoothed(sum(parts, pt.zeros(())))
            try:
                gradients = pytensor.grad(loss, trace.values, disconnected_inputs="ignore")
            except (NotImplementedError, NullTypeGradError):
                gradients = []
            return [*trace.values, *counted], [loss, *gradients]

        return self._once((masks, part), graphs)

    def _once(
        self, name: Hashable, graphs: Callable[[], tuple[list[Any], list[Any]]]
    ) -> BatchFunction:
        if name not in self._functions:
            with one_at_a_time, uncollected():
                if name not in self._functions:
                    inputs, outputs = graphs()
                    repeated = [*[True] * len(inputs), *self._repeated]
                    self._functions[name] = BatchFunction(
                        [*inputs, *self._trace.data], outputs, repeated, self._scale
                    )
        return self._functions[name]


def _mask_like(term: Any) -> Any:
    return pt.tensor(dtype="bool", shape=[1 if n == 1 else None for n in term.type.shape])
