"""A model's likelihood term by term, so that those of missing values can be left out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.tensor.math import Sum

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate.rewriting import as_tensor
from mpbayes.stepwise.graph import Term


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
