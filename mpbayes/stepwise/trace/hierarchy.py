"""Finding random effects and states, whose joint mode with their scale is no estimate of it."""

from collections.abc import Collection
from typing import Any

from pytensor import scalar
from pytensor.graph.traversal import ancestors, toposort

_LINEAR = ("Subtensor", "DimShuffle", "Reshape", "CumOp", "SpecifyShape", "ViewOp", "Join")
_NO_RANDOM_EFFECT = ("flat", "half_flat", "dirichlet")


def random_effects(model: Any, latent: Collection[str], shared: Collection[str]) -> list[str]:
    """The vectors, other than ``latent``, whose prior or whose scale has parameters.

    Beside ``shared`` variables, each subset's own scalar is an entry of a vector.
    """
    free = set(model.free_RVs)
    vectors = {rv for rv in free if rv.ndim or (shared and rv.name not in shared)}
    vectors = {rv for rv in vectors if getattr(rv.owner.op, "name", "") not in _NO_RANDOM_EFFECT}
    # A parameter that the data see directly, as in a conjugate prior, cannot run away.
    direct = set(ancestors(model.observed_RVs + model.potentials, blockers=free))
    found = {rv for rv in vectors if (free - direct) & set(ancestors(rv.owner.inputs))}
    unbounded = {rv for rv in vectors if _is_unbounded(model.rvs_to_transforms[rv])}
    found |= _scaled(unbounded, free, model.observed_RVs + model.potentials)
    return [rv.name for rv in model.free_RVs if rv in found and rv.name not in latent]


def _is_unbounded(transform: Any) -> bool:
    return transform is None or transform.name == "zerosum"


def _scaled(vectors: set[Any], free: set[Any], outputs: list[Any]) -> set[Any]:
    """Those that are multiplied by other parameters, as in a non-centred model."""
    depends = {rv: {rv} for rv in free}
    linear_in = {rv: {rv} for rv in vectors}
    found: set[Any] = set()
    for node in toposort(outputs, blockers=free):
        name = type(getattr(node.op, "core_op", node.op)).__name__
        varying = [each for each in node.inputs if depends.get(each) and name != "Shape"]
        is_product = name == "Dot" or isinstance(getattr(node.op, "scalar_op", None), scalar.Mul)
        if is_product and len(varying) > 1:
            found |= {rv for each in varying for rv in linear_in.get(each, ())}
        for output in node.outputs:
            depends[output] = set().union(*(depends[each] for each in varying))
            if len(varying) == 1 and (is_product or any(part in name for part in _LINEAR)):
                linear_in[output] = linear_in.get(varying[0], set())
    return found
