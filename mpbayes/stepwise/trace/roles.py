"""What a model does with its free variables, where that can mislead a search or a reader."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant

from mpbayes.stepwise.compat import pm

_JUMPS = r"[LG][TE]|Floor|Ceil|Trunc|Round.*|Sign|IntDiv|Mod|SearchsortedOp"
_STEPS = r"Sigmoid|Tanh|Erfc?"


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
    inputs = [each for rv in model.basic_RVs for each in rv.owner.inputs]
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
