"""Which of a model's arguments its observed variables and Potentials are made of."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.shape import Shape, Shape_i

from mpbayes.stepwise.graph import Observed, Term
from mpbayes.stepwise.trace.recording import StandIn
from mpbayes.stepwise.trace.terms import uncast


class Origins:
    """``real`` are the arguments whose values the function had, and not just stand-ins for.

    Attributes
    ----------
    observed, potentials_of_data, prior_arguments
        As in `Trace`.
    prior_potentials
        The names of those that read no argument, and so belong to the prior.
    """

    def __init__(
        self,
        model: Any,
        terms: Mapping[str, Term],
        real: Mapping[str, Any],
        contained: Mapping[Any, StandIn],
    ) -> None:
        laws, potentials = model.observed_RVs, model.potentials
        values = [terms[rv.name].observed for rv in laws]
        if contained:
            filled = clone_replace([*laws, *values, *potentials], contained, rebuild_strict=False)
            count = len(laws)
            laws, values, potentials = filled[:count], filled[count:][:count], filled[2 * count :]
        self.observed = {
            rv.name: _origin(law, uncast(value), real)
            for rv, law, value in zip(model.observed_RVs, laws, values, strict=True)
        }
        # Numbers from real arrays leave no mark in a graph, so then any may be of the data.
        unmarked = any(each.ndim for each in real.values())
        self.prior_potentials = [
            own.name
            for own, each in zip(model.potentials, potentials, strict=True)
            if laws and not (unmarked or _stand_ins(each))
        ]
        self.potentials_of_data = any(not laws or _arrays_in(each) for each in potentials)
        inputs = [each for rv in model.free_RVs if not is_flat(rv) for each in rv.owner.inputs]
        read = [each for graph in inputs for each in _stand_ins(graph)] + list(contained.values())
        self.prior_arguments = {*real, *(name for each in read for name in each._recipe.arguments)}


def is_flat(rv: Any) -> bool:
    return getattr(rv.owner.op, "name", "") in ("flat", "half_flat")


def _stand_ins(graph: Any) -> list[StandIn]:
    """Those whose values the graph reads, and not just their shapes."""
    roots = {root for root in graph_inputs([graph]) if isinstance(root, StandIn)}
    shapes = [v for v in ancestors([graph]) if v.owner and isinstance(v.owner.op, Shape | Shape_i)]
    return [variable for variable in ancestors([graph], blockers=shapes) if variable in roots]


def _arrays_in(graph: Any) -> list[StandIn]:
    return [each for each in _stand_ins(graph) if each.ndim]


def _origin(rv: Any, values: Any, real: Mapping[str, Any]) -> Observed:
    def arguments(found: Collection[StandIn]) -> set[str]:
        return {name for each in found for name in each._recipe.arguments}

    discrete = not rv.dtype.startswith("float")
    made_of, given = arguments(_stand_ins(values)), arguments(_arrays_in(rv))
    if made_of or not real:
        function = values._recipe.function if isinstance(values, StandIn) else None
        return Observed(function if isinstance(function, str) else None, made_of, given, discrete)
    # Nothing was recorded, so only equal values show which argument it is.
    numbers = {name: each for name, each in real.items() if each.dtype.kind in "biuf"}
    held = values.get_value() if hasattr(values, "get_value") else getattr(values, "data", np.nan)
    same = next((k for k, v in numbers.items() if np.array_equal(v, held, equal_nan=True)), None)
    made_of = {same} if same else set(numbers)
    return Observed(same, made_of, given | {k for k in real if real[k].ndim} - made_of, discrete)
