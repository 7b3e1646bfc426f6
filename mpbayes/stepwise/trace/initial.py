"""The graph of a model's first point: its own, or made from the user's starts."""

from collections.abc import Mapping
from typing import Any

import pytensor.tensor as pt

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate.rewriting import as_tensor


def initial_point(model: Any, starts: Mapping[Any, Any]) -> list[Any]:
    def expression(strategies: Mapping[Any, Any], transformed: bool) -> list[Any]:
        point = pm.initial_point.make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=strategies,
            return_transformed=transformed,
        )
        return list(map(as_tensor, point))

    # A draw from the prior would make the fit differ from run to run.
    own = {rv: v for rv, v in model.rvs_to_initial_values.items() if not isinstance(v, str)}
    default = expression(own, transformed=True)
    if not starts:
        return default
    for start in starts.values():
        start.tag.stands_for = start  # PyMC builds the point on copies of its inputs
    shapes = dict(zip(model.free_RVs, default, strict=True))
    if any(start.ndim != rv.ndim for rv, start in starts.items()):
        shapes = dict(zip(model.free_RVs, expression(own, transformed=False), strict=True))
    spread = {
        rv: pt.specify_shape(
            start if start.ndim == rv.ndim else start + pt.zeros_like(shapes[rv]), rv.type.shape
        )
        for rv, start in starts.items()
    }
    # A start outside the support of a prior falls back on the model's own.
    return [
        pt.switch(pt.isnan(given) | pt.isinf(given), fallback, given)
        for given, fallback in zip(expression(own | spread, True), default, strict=True)
    ]
