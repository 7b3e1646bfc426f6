"""Which of a model's arguments its observed variables and Potentials are made of."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.shape import Shape, Shape_i

from mpbayes.stepwise.graph import Observed, Term
from mpbayes.stepwise.trace.recording import StandIn
from mpbayes.stepwise.trace.terms import uncast


class Origins:
    """``real`` are the arguments that the model was given as they are, and not as stand-ins.

    Attributes
    ----------
    observed, hiding_gaps, potentials_of_data
        As in `Trace`.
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
        self.hiding_gaps = _hiding_gaps([*laws, *potentials], list(map(uncast, values)))
        self.potentials_of_data = any(not laws or _arrays_in(each) for each in potentials)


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


def _hiding_gaps(densities: list[Any], values: list[Any]) -> set[str]:
    """The arguments whose NaN the model would take for a value, in a comparison or a cast."""
    # PyMC's own cast of counts is not among them, and a skipped term needs no predictor.
    skipped = {each._recipe.function for each in values if isinstance(each, StandIn)}
    graphs = [*densities, *values]
    recipes = {each._recipe for graph in graphs for each in _stand_ins(graph)}
    hidden = {name for recipe in recipes for name in recipe.compared}
    tested = {name for recipe in recipes for name in recipe.tested}
    for node in toposort(graphs):
        op = getattr(node.op, "scalar_op", None)
        to_whole = isinstance(op, scalar.Cast) and not node.outputs[0].dtype.startswith("float")
        if to_whole or isinstance(op, scalar.LogicalComparison | scalar.IsNan):
            given = [each for each in map(uncast, node.inputs) if isinstance(each, StandIn)]
            names = {name for each in given for name in each._recipe.arguments}
            (tested if isinstance(op, scalar.IsNan) else hidden).update(names)
    return hidden - tested - skipped
