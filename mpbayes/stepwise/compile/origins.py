"""Which of a model's arguments its observed variables and Potentials are made of."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.shape import Shape, Shape_i

from mpbayes.stepwise.compile.recording import StandIn
from mpbayes.stepwise.compile.terms import Term


@dataclass(frozen=True)
class Observed:
    """Where an observed variable's values come from, by the names of the model's arguments."""

    argument: str | None  # that it is, unchanged
    made_of: set[str]
    given: set[str]  # the arrays on which its law depends
    compared: set[str]  # those of ``made_of`` whose NaN a comparison would hide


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


def origin_of(rv: Any, term: Term) -> Observed:
    def arguments(found: Collection[StandIn]) -> set[str]:
        return {name for each in found for name in each._recipe.arguments}

    sources = _stand_ins(term.observed)
    function = term.observed._recipe.function if isinstance(term.observed, StandIn) else None
    return Observed(
        function if isinstance(function, str) else None,
        arguments(sources),
        arguments(_arrays_in(rv)),
        arguments(sources)
        if term.observed.owner and term.observed.dtype == "bool"
        else {name for each in sources for name in each._recipe.compared},
    )
