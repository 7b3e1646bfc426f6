"""Which of a model's arguments its observed variables and Potentials are made of."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.shape import Shape, Shape_i

from mpbayes.stepwise.graph import Observed, Term
from mpbayes.stepwise.trace.recording import StandIn
from mpbayes.stepwise.trace.terms import uncast


def has_likelihood_potential(model: Any) -> bool:
    """Whether a Potential reads the data, and so is not just a prior."""
    return any(not model.observed_RVs or _arrays_in(each) for each in model.potentials)


def _stand_ins(graph: Any) -> list[StandIn]:
    """Those whose values the graph reads, and not just their shapes."""
    roots = {root for root in graph_inputs([graph]) if isinstance(root, StandIn)}
    shapes = [v for v in ancestors([graph]) if v.owner and isinstance(v.owner.op, Shape | Shape_i)]
    return [variable for variable in ancestors([graph], blockers=shapes) if variable in roots]


def _arrays_in(graph: Any) -> list[StandIn]:
    return [each for each in _stand_ins(graph) if each.ndim]


def origin_of(rv: Any, term: Term, real: Mapping[str, Any]) -> Observed:
    """``real`` are the arguments that the model was given as they are, and not as stand-ins."""

    def arguments(found: Collection[StandIn]) -> set[str]:
        return {name for each in found for name in each._recipe.arguments}

    values, discrete = term.observed, not rv.dtype.startswith("float")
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


def hiding_gaps(model: Any) -> set[str]:
    """The arguments whose NaN the model would take for a value, in a comparison or a cast."""
    # PyMC's own cast of counts is not among them, and a skipped term needs no predictor.
    values = [uncast(model.rvs_to_values[rv]) for rv in model.observed_RVs]
    skipped = {each._recipe.function for each in values if isinstance(each, StandIn)}
    graphs = [*model.observed_RVs, *model.potentials, *values]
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
