"""A model's likelihood term by term, so that gaps can be left out; and what each is made of."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Shape, Shape_i

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate.rewriting import as_tensor
from mpbayes.stepwise.graph import Observed, Term
from mpbayes.stepwise.trace.recording import StandIn


def term_of(model: Any, variable: Any, logp: Any) -> Term:
    logp = as_tensor(logp)
    if variable not in model.observed_RVs:
        if logp.owner and isinstance(logp.owner.op, Sum) and logp.dtype.startswith("float"):
            logp = logp.owner.inputs[0].astype(logp.dtype)
        return Term(logp, logp)
    value, op = model.rvs_to_values[variable], variable.owner.op
    value = as_tensor(value)
    gappy = logp
    if isinstance(op, pm.AR.rv_type) and not variable.owner.inputs[2].owner.op.ndim_supp:
        (logp,) = (gappy,) = model.replace_rvs_by_values([_by_time(variable.owner, value)])
    elif getattr(op, "name", "") == "multivariate_normal":
        mean, covariance = op.dist_params(variable.owner)
        (gappy,) = model.replace_rvs_by_values([_marginal(mean, covariance, value)])
    hides_gaps = logp.ndim == value.ndim or not value.dtype.startswith("float")
    return Term(logp, gappy, as_tensor(uncast(value)), hides_gaps)


def uncast(value: Any) -> Any:
    """A tensor as it was before any casts and copies."""
    while value.owner and (
        isinstance(value.owner.op, ViewOp)
        or type(value.owner.op).__name__ in ("TensorFromXTensor", "XTensorFromTensor")
        or isinstance(getattr(value.owner.op, "scalar_op", None), scalar.Cast | scalar.Identity)
    ):
        value = value.owner.inputs[0]
    return value


def _by_time(node: Any, value: Any) -> Any:
    """Each value of an autoregression given those before it, which PyMC adds up."""
    (rho, sigma, initial), order = node.inputs[:3], node.op.ar_order
    mean = rho[..., :1] if node.op.constant_term else 0.0
    for lag in range(1, order + 1):
        mean = mean + rho[..., lag - order - 1, None] * value[..., order - lag : -lag]
    later = pm.logp(pm.Normal.dist(0, sigma[..., None]), value[..., order:] - mean)
    return pt.concatenate([pm.logp(initial, value[..., :order]), later], axis=-1)


def _marginal(mean: Any, covariance: Any, value: Any) -> Any:
    """A multivariate normal of the values seen. The others become standard normals at 0."""
    seen = ~pt.isnan(value)
    both = seen[..., :, None] & seen[..., None, :]
    errors = pt.where(seen, value, 0) - pt.where(seen, mean, 0)
    apart = pt.where(both, covariance, pt.eye(value.shape[-1]))
    whole = pm.logp(pm.MvNormal.dist(pt.zeros_like(errors), apart), errors)
    return whole + (~seen).sum(axis=-1) * np.log(2 * np.pi) / 2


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
        self.potentials_of_data = any(not laws or _arrays_in(potential) for potential in potentials)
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
    return [stand_in for stand_in in _stand_ins(graph) if stand_in.ndim]


def _origin(rv: Any, values: Any, real: Mapping[str, Any]) -> Observed:
    def arguments(stand_ins: Collection[StandIn]) -> set[str]:
        return {name for each in stand_ins for name in each._recipe.arguments}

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
