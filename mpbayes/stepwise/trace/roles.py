"""What a model does with its free variables, where that can mislead a search or a reader."""

import re
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant

_JUMPS = r"[LG][TE]|Floor|Ceil|Trunc|Round.*|Sign|IntDiv|Mod|SearchsortedOp"
_STEPS = r"Sigmoid|Tanh|Erfc?"


def roles(model: Any) -> dict[str, list[str]]:
    """The names of the variables in each role.

    - "compared": or rounded, so that the density may jump.
    - "shifts": taken from data inside a sigmoid, as a smooth change point is.
    - "logs": flat, and exponentiated. They are positive parameters, transformed by hand.
    - "centred": Bambi's intercept, if its predictors were centred, which only its own fit undoes.
    """
    free = model.free_RVs
    inputs = [each for rv in model.basic_RVs for each in rv.owner.inputs]
    graph = list(ancestors([*inputs, *model.potentials], free))

    def made_by(pattern: str, variables: Any) -> list[Any]:
        ops = {v: getattr(v.owner.op, "scalar_op", v.owner.op) for v in variables if v.owner}
        return [v for v, op in ops.items() if re.fullmatch(pattern, type(op).__name__)]

    def named(variables: list[Any]) -> list[str]:
        reached = set(ancestors(variables, free))
        return [rv.name for rv in free if rv in reached]

    differences = made_by("Sub", ancestors(made_by(_STEPS, graph), free))
    operands = [v.owner.inputs for v in differences]
    exponents = {v.owner.inputs[0] for v in made_by("Exp", graph)}
    flat = [rv for rv in free if getattr(rv.owner.op, "name", "") == "flat"]
    tables = (np.asarray(v.data) for v in graph if isinstance(v, TensorConstant))
    is_centred = "__obs__" in model.coords and any(
        a.ndim == 2 and len(a) > 1 and (np.abs(a.mean(axis=0)) < 1e-9 * a.std(axis=0)).all()
        for a in tables
    )
    return {
        "compared": named(made_by(_JUMPS, graph)),
        "shifts": named(
            [v for pair in operands if not all(named([v]) for v in pair) for v in pair]
        ),
        "logs": [rv.name for rv in flat if rv in exponents],
        "centred": [rv.name for rv in free if rv.name == "Intercept" and is_centred],
    }
