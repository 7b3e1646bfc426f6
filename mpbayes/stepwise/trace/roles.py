"""What a model does with its free variables, where that can mislead a search or a reader."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorConstant

from mpbayes.stepwise.compat import pm

_JUMPS = r"[LG][TE]|Floor|Ceil|Trunc|Round.*|Sign|IntDiv|Mod|SearchsortedOp"
_STEPS = r"Sigmoid|Tanh|Erfc?"
_LINEAR = ("Subtensor", "DimShuffle", "Reshape", "CumOp", "SpecifyShape", "ViewOp", "Join")
_NO_RANDOM_EFFECT = ("flat", "half_flat", "dirichlet")


def sources(model: Any, graphs: list[Any]) -> list[str]:
    """The names of the free variables that some graphs are made of."""
    reached = set(ancestors(graphs, model.free_RVs))
    return [rv.name for rv in model.free_RVs if rv in reached]


def roles(model: Any, latent: Collection[str]) -> dict[str, list[str]]:
    """The names of the variables in each role.

    - "compared": or rounded, so that the density may jump.
    - "shifts": taken from data inside a sigmoid, as a smooth change point is.
    - "logs": flat, and exponentiated. They are positive parameters, transformed by hand.
    - "centred": Bambi's intercept, if its predictors were centred, which only its own fit undoes.
    - "widths": the positive vectors of a mixture, which are probably its components' scales.
    - "idle": normal variables that nothing else in the density depends on.
    """
    free = model.free_RVs
    inputs = [variable for rv in model.basic_RVs for variable in rv.owner.inputs]
    graph = list(ancestors([*inputs, *model.potentials], free))

    def made_by(pattern: str, variables: Any) -> list[Any]:
        ops = {v: getattr(v.owner.op, "scalar_op", v.owner.op) for v in variables if v.owner}
        return [v for v, op in ops.items() if re.fullmatch(pattern, type(op).__name__)]

    differences = made_by("Sub", ancestors(made_by(_STEPS, graph), free))
    operands = [v.owner.inputs for v in differences]
    of_data = [v for pair in operands if not all(sources(model, [v]) for v in pair) for v in pair]
    mixtures = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, pm.Mixture.rv_type)]
    mixed, used = sources(model, mixtures), set(graph)
    positive = [rv for rv in free if getattr(model.rvs_to_transforms[rv], "name", "") == "log"]
    normal = [rv for rv in free if isinstance(rv.owner.op, pm.Normal.rv_type)]
    idle = [rv.name for rv in normal if rv not in used and not sources(model, rv.owner.inputs)]
    exponents = {v.owner.inputs[0] for v in made_by("Exp", graph)}
    flat = [rv for rv in free if getattr(rv.owner.op, "name", "") == "flat"]
    tables = (np.asarray(v.data) for v in graph if isinstance(v, TensorConstant))
    is_centred = "__obs__" in model.coords and any(
        a.ndim == 2 and len(a) > 1 and (np.abs(a.mean(axis=0)) < 1e-9 * a.std(axis=0)).all()
        for a in tables
    )
    return {
        "compared": sources(model, made_by(_JUMPS, graph)),
        "shifts": sources(model, of_data),
        "widths": [rv.name for rv in positive if rv.ndim and rv.name in mixed],
        "idle": [] if latent else idle,
        "logs": [rv.name for rv in flat if rv in exponents],
        "centred": [rv.name for rv in free if rv.name == "Intercept" and is_centred],
    }


def random_effects(model: Any, latent: Collection[str], shared: Collection[str]) -> list[str]:
    """The vectors, other than ``latent``, whose prior or whose scale has parameters.

    Beside ``shared`` variables, each subset's own scalar is an entry of a vector. These are random
    effects or states, whose joint mode with their scale is no estimate of it.
    """
    free = set(model.free_RVs)
    vectors = {rv for rv in free if rv.ndim or (shared and rv.name not in shared)}
    vectors = {rv for rv in vectors if getattr(rv.owner.op, "name", "") not in _NO_RANDOM_EFFECT}
    # A parameter that the data see directly, as in a conjugate prior, cannot run away.
    direct = set(ancestors(model.observed_RVs + model.potentials, blockers=free))
    effects = {rv for rv in vectors if (free - direct) & set(ancestors(rv.owner.inputs))}
    unbounded = {rv for rv in vectors if _is_unbounded(model.rvs_to_transforms[rv])}
    effects |= _scaled(unbounded, free, model.observed_RVs + model.potentials)
    return [rv.name for rv in model.free_RVs if rv in effects and rv.name not in latent]


def _is_unbounded(transform: Any) -> bool:
    return transform is None or transform.name == "zerosum"


def _scaled(vectors: set[Any], free: set[Any], outputs: list[Any]) -> set[Any]:
    """Those that are multiplied by other parameters, as in a non-centred model."""
    depends = {rv: {rv} for rv in free}
    linear_in = {rv: {rv} for rv in vectors}
    scaled: set[Any] = set()
    for node in toposort(outputs, blockers=free):
        name = type(getattr(node.op, "core_op", node.op)).__name__
        varying = [each for each in node.inputs if depends.get(each) and name != "Shape"]
        is_product = name == "Dot" or isinstance(getattr(node.op, "scalar_op", None), scalar.Mul)
        if is_product and len(varying) > 1:
            scaled |= {rv for each in varying for rv in linear_in.get(each, ())}
        for output in node.outputs:
            depends[output] = set().union(*(depends[each] for each in varying))
            if len(varying) == 1 and (is_product or any(part in name for part in _LINEAR)):
                linear_in[output] = linear_in.get(varying[0], set())
    return scaled
