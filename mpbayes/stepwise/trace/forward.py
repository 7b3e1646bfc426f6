"""A model run forwards: graphs of its first point, and of draws of its observed variables."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomGeneratorType

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate.batched_ops import register
from mpbayes.stepwise.evaluate.rewriting import as_tensor, inlined, lowered


def draws(model: Any, seed: Any, redrawn: Collection[str]) -> dict[str, Any]:
    """Each observed variable, drawn from ``seed``. So are the free variables in ``redrawn``."""
    given = [rv for rv in model.free_RVs if rv.name not in redrawn]
    # A vague law for a series' first values would start each draw far from where the data are.
    starts = {
        rv.owner.inputs[2]: _first_values(model.rvs_to_values[rv], rv.owner.inputs[2])
        for rv in model.observed_RVs
        if isinstance(rv.owner.op, pm.AR.rv_type)
    }
    values = dict(zip(given, model.replace_rvs_by_values(given), strict=True))
    graphs = clone_replace(model.observed_RVs, values | starts, rebuild_strict=False)
    graphs = inlined(lowered(graphs))
    return dict(zip((rv.name for rv in model.observed_RVs), _seeded(graphs, seed), strict=True))


def prior_draws(model: Any, seed: Any, kept: Collection[str] = ()) -> dict[str, Any]:
    """Each free variable, drawn from ``seed`` unless it is ``kept``, and then transformed."""
    graphs = []
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        graphs.append(as_tensor(transform.forward(rv, *rv.owner.inputs) if transform else rv))
    if given := [model[name] for name in kept]:
        values = dict(zip(given, model.replace_rvs_by_values(given), strict=True))
        graphs = clone_replace(graphs, values, rebuild_strict=False)
    graphs = _seeded(inlined(lowered(graphs)), seed)
    return dict(zip((rv.name for rv in model.free_RVs), graphs, strict=True))


def _first_values(series: Any, like: Any) -> Any:
    first = series[..., : like.shape[-1]]
    known = ~pt.isnan(series)
    level = pt.where(known, series, 0).sum(axis=-1, keepdims=True) / known.sum(-1, keepdims=True)
    return pt.specify_shape(pt.where(pt.isnan(first), level, first), like.type.shape)


def _seeded(graphs: list[Any], seed: Any) -> list[Any]:
    """The graphs with each generator made from the seed, which leaves them without state."""
    new: dict[Any, Any] = {}
    for number, node in enumerate(toposort(graphs)):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, RandomVariable):
            size = pt.as_tensor([], dtype="int64") if _is_none(inputs[1]) else inputs[1]
            like = node.outputs[1].type
            new[node.outputs[1]] = Draw(node.op, number, like)(seed, size, *inputs[2:])
            continue
        for k, each in enumerate(inputs):
            if isinstance(each.type, RandomGeneratorType):
                inputs[k] = _Generator((number, k))(seed)
        new |= zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True)
    return [new.get(graph, graph) for graph in graphs]


def _is_none(size: Any) -> bool:
    return isinstance(size, Constant) and size.data is None


class Draw(Op):
    """A random variable as a function of a seed, its size and its parameters."""

    __props__ = ("variable", "stream", "like")

    def __init__(self, variable: Any, stream: int, like: Any) -> None:
        self.variable, self.stream, self.like = variable, stream, like

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [self.like()])

    def do_constant_folding(self, *arguments: Any) -> bool:
        return False

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        outputs[0][0] = _draw(self, 0, *inputs)


@register(Draw, shared=[1])
def _draw(op: Draw, batch: int, seed: np.ndarray, size: np.ndarray, *given: np.ndarray) -> Any:
    own = op.like.ndim - op.variable.ndim_supp
    parameters, shapes = [], []
    for values, core in zip(given, op.variable.ndims_params, strict=True):
        lacking = batch + own + core - values.ndim
        parameters.append(np.expand_dims(values, tuple(range(batch, batch + lacking))))
        shapes.append(parameters[-1].shape[: batch + own])
    wanted = (*seed.shape, *(size.ravel().tolist() or [1] * own))
    rng = np.random.default_rng([seed.flat[0], op.stream])
    drawn = op.variable.rng_fn(rng, *parameters, np.broadcast_shapes(wanted, *shapes) or None)
    return np.asarray(drawn, op.like.dtype)


class _Generator(Op):
    __props__ = ("stream",)

    def __init__(self, stream: tuple[int, int]) -> None:
        self.stream = stream

    def make_node(self, seed: Any) -> Apply:
        return Apply(self, [seed], [RandomGeneratorType()()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        outputs[0][0] = np.random.default_rng([int(inputs[0]), *self.stream])


def initial_point(model: Any, starts: Mapping[Any, Any]) -> list[Any]:
    """The model's own, or one made from the user's starts."""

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
