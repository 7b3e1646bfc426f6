"""One subset's model as graphs: where tracing ends, and all that evaluators see."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any, Literal

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomGeneratorType

from mpbayes.stepwise.compat import cached_property

# The density is that whose mode is the estimate, except for "posterior" and "prior", which add
# Jacobians, and weak priors for flat ones. These three report the estimates. The others report
# the Deterministics, or for each observed variable: its values, their log densities, or draws.
# "predictive" draws are given the latent variables, and "simulation" draws those anew.
# "prior draws" are of the free variables, on the unconstrained scale, and "unit draws" are the same
# given the shared ones. "derived" are all Deterministics, also those among the estimates.
# "terms" are the pointwise densities, and the Potentials.
Target = Literal[
    "mode",
    "posterior",
    "prior",
    "prior draws",
    "unit draws",
    "deterministics",
    "derived",
    "observed",
    "pointwise",
    "terms",
    "predictive",
    "simulation",
]
_COMPARABLE = ("pytensor", "pymc", "mpbayes")  # packages whose equal Ops compute the same
DRAWN = ("prior draws", "unit draws", "predictive", "simulation")
DENSITIES = ("mode", "posterior", "prior")


@dataclass(frozen=True)
class Term:
    """The log density of an observed variable, or a Potential."""

    logp: Any  # an entry for each value, or each vector of a multivariate law
    gappy: Any  # the same, but marginalised over the NaN in a vector where that can be done
    observed: Any = None  # as given, before any cast lost its NaN
    hides_gaps: bool = False  # whether a finite density is no proof that NaN was dealt with

    @property
    def graphs(self) -> list[Any]:
        return [graph for graph in (self.logp, self.gappy, self.observed) if graph is not None]

    def substituted(self, new: dict[Any, Any]) -> "Term":
        return replace(
            self, logp=new[self.logp], gappy=new[self.gappy], observed=new.get(self.observed)
        )

    @property
    def missing(self) -> Any:
        """Marks the entries of ``logp`` that have no observed value at all."""
        if self.observed is None:
            return pt.zeros_like(self.logp, dtype="bool")
        return pt.isnan(self.observed).all(axis=tuple(range(self.logp.ndim, self.observed.ndim)))


@dataclass(frozen=True)
class Observed:
    """Where an observed variable's values come from, by the names of the model's arguments."""

    argument: str | None  # that it is, unchanged
    made_of: set[str]
    given: set[str]  # the arrays on which its law depends
    discrete: bool


@dataclass(frozen=True)
class Trace:
    """One subset's model as graphs. All are functions of ``data``."""

    target: Target
    data: list[Any]  # the recipes' results, what ``given`` names, and the ``held`` arrays
    recipes: list[Any]  # how the first of ``data`` follow from a subset's arrays
    given: list[str]  # by the caller, for each subset: the weak priors, or a seed
    held: list[np.ndarray]  # numbers that are built into the model
    free: list[str]
    latent: list[str]
    shared: list[str]
    flat: list[str]
    random_effects: list[str]  # that are not latent
    roles: dict[str, list[str]]  # of the free variables that may mislead a search: see roles.py
    sources: dict[str, list[str]]  # the free variables that each output is made of
    starts: list[Any]  # the user's starting values, in the parameters' own units
    values: list[Any]  # the free variables, transformed to be unconstrained
    bounded: list[bool]  # whether each is a transform of a constrained variable
    initial: list[Any]  # of ``starts``: where the search begins
    log_prior: Any  # of ``values``, as are the next four
    log_shared: Any  # the part of that which counts once for all subsets
    log_latent: Any  # the latent variables' density, on their unconstrained scale
    terms: dict[str, Term]
    outputs: dict[str, Any]
    observed: dict[str, Observed]
    potentials_of_data: bool  # whether a Potential reads the data, and so is a likelihood
    other_potentials: list[str]  # those that may read arguments, and so are no part of the prior
    prior_arguments: set[str]  # those that the priors read
    undrawable: list[str]  # the free variables whose draws would not be of their prior
    maybe_priors: list[str]  # Potentials of shared variables alone, which count for each subset
    dims: dict[str, tuple[str, ...]]
    labels: dict[str, Any]  # the coords of the parameters
    circular: list[str]
    is_specific: bool = False  # to some subsets, as the model took a Python value from their data

    def __reduce__(self) -> Any:
        """A process that is sent it again has the same object, and so compiles it once."""
        return _received, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps([getattr(self, each.name) for each in fields(self)])

    @cached_property
    def label_key(self) -> str:
        return repr({dim: list(map(str, labels)) for dim, labels in self.labels.items()})

    @cached_property
    def key(self) -> Hashable:
        """Equal for traces that compute the same, whichever objects their graphs are made of."""
        inputs = [*self.values, *self.starts, *self.data]
        outputs = [self.log_prior, self.log_shared, self.log_latent, *self.initial]
        outputs += self.outputs.values()
        outputs += [graph for term in self.terms.values() for graph in term.graphs]
        number = {variable: position for position, variable in enumerate(inputs)}
        table: dict[Hashable, int] = {}  # numbers each distinct computation as it is first met

        def refer(variable: Any) -> Hashable:
            if not variable.owner and isinstance(variable.type, RandomGeneratorType):
                return "generator"  # only the shape of its draw is used
            return variable.signature() if isinstance(variable, Constant) else number[variable]

        for node in toposort(outputs, blockers=inputs):
            arguments = tuple(map(refer, node.inputs))
            for index, output in enumerate(node.outputs):
                entry = (node.op, _identity(node.op), arguments, index)
                number[output] = table.setdefault(entry, len(inputs) + len(table))
        # A frozenset keeps its hash, which for so many Ops is slow to work out.
        return frozenset(
            [(tuple(v.type for v in inputs), tuple(table), tuple(map(refer, outputs)))]
        )


@lru_cache(32)
def _received(pickled: bytes) -> Trace:
    return Trace(*cloudpickle.loads(pickled))


def _identity(op: Any) -> Hashable:
    """None, unless the Op runs a user's code, whose state its equality need not cover."""
    name, package = type(op).__name__, type(op).__module__.partition(".")[0]
    if package not in _COMPARABLE or name in ("FromFunctionOp", "DifferentialEquation"):
        return object()
    inner = [getattr(op, part, None) for part in ("core_op", "scalar_op", "variable")]
    inner += [node.op for node in op.fgraph.toposort()] if isinstance(op, HasInnerGraph) else []
    return next(filter(None, map(_identity, filter(None, inner))), None)
