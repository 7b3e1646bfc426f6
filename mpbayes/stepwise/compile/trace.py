"""Reading the graphs that the runner needs off a PyMC model."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs, toposort

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.step import Step

# What a trace's ``logp`` is: the density whose mode is the estimate; or, with Jacobians and with
# weak priors for flat ones, the posterior or the prior. "pointwise" is the first, but reports
# each observation's log density in place of the estimates.
Target = Literal["mode", "posterior", "prior", "pointwise"]

_UNBOUNDED_TRANSFORMS = ("affine", "zerosum", "sumto1")


class PlanError(ValueError):
    """A step's model is not what its `Step` says. No data could make it fit."""


@dataclass(frozen=True)
class Trace:
    """One subset's model as graphs. All are functions of ``data``."""

    data: list[Any]  # the function's arguments, the weak priors', and arrays that the model holds
    held: list[np.ndarray]  # the values of the last
    free: list[str]
    flat: list[str]
    weak: list[str]  # the variables whose priors' centre and scale are among ``data``
    sources: dict[str, list[str]]  # the free variables that each estimate is made of
    starts: list[Any]  # the user's starting values, in the parameters' own units
    values: list[Any]  # the free variables, transformed to be unconstrained
    bounded: list[bool]  # whether each is a transform of a constrained variable
    initial: list[Any]  # of ``starts``: where the search begins
    logp: Any  # of ``values``
    log_prior: Any
    estimates: dict[str, Any]  # of ``values``
    dims: dict[str, tuple[str, ...]]
    coords: dict[str, Any]

    @cached_property
    def key(self) -> Hashable:
        """Equal for traces that compute the same, whichever objects their graphs are made of."""
        inputs = [*self.values, *self.starts, *self.data]
        outputs = [self.logp, self.log_prior, *self.initial, *self.estimates.values()]
        number = {variable: position for position, variable in enumerate(inputs)}
        table: dict[Hashable, int] = {}  # numbers each distinct computation as it is first met

        def refer(variable: Any) -> Hashable:
            return variable.signature() if isinstance(variable, Constant) else number[variable]

        for node in toposort(outputs, blockers=inputs):
            arguments = tuple(map(refer, node.inputs))
            for index, output in enumerate(node.outputs):
                entry = (node.op, arguments, index)
                number[output] = table.setdefault(entry, len(inputs) + len(table))
        return tuple(v.type for v in inputs), tuple(table), tuple(map(refer, outputs))


def placeholder(dtype: Any, shape: Iterable[int], name: str | None = None) -> Any:
    """A tensor of symbolic size, so that one compiled function serves data of any size."""
    return pt.tensor(name, dtype=str(dtype), shape=[1 if n == 1 else None for n in shape])


def build(step: Step, arguments: Mapping[str, Any]) -> Any:
    """Call the step's function, outside any model that the caller has open."""
    open_models = pm.model.core.MODEL_MANAGER.active_contexts
    suspended = open_models.copy()
    open_models.clear()
    try:
        model = step.model(**arguments)
    finally:
        open_models[:] = suspended
    if not isinstance(model, pm.Model):
        raise PlanError(
            f"The function of step {step.name!r} returned {type(model).__name__}, not a "
            "pm.Model. End it with `return model`."
        )
    return model


def trace(
    step: Step,
    model: Any,
    data: list[Any],
    start_shapes: Mapping[str, tuple[int, ...]],
    parameters: Collection[str],
    target: Target = "mode",
    lift_constants: bool = False,
) -> Trace:
    """The graphs of a model built on the tensors ``data``.

    ``parameters`` are those of the whole plan. With ``lift_constants``, numbers built into the
    model become inputs, so that models of different subsets compile to the same function.
    """
    names = _check(step, model, start_shapes, parameters)
    free = {rv.name: rv for rv in model.free_RVs}
    starts = {
        name: placeholder("float64", shape, f"{name} start") for name, shape in start_shapes.items()
    }
    initial = _initial_point(model, {free[name]: start for name, start in starts.items()})
    reported = {name: model[name] for name in [*names, *free]}
    flat = [
        name
        for name, rv in free.items()
        if getattr(rv.owner.op, "name", "") in ("flat", "half_flat")
    ]
    weak = flat if target in ("posterior", "prior") else []
    density = model.logp(
        model.free_RVs if target == "prior" else None, jacobian=target in ("posterior", "prior")
    )
    estimates = dict(
        zip(reported, model.replace_rvs_by_values(list(reported.values())), strict=True)
    )
    for name in weak:
        centre, scale = (free[name].type(f"{name} {part}") for part in ("centre", "scale"))
        density -= (((estimates[name] - centre) / scale) ** 2).sum() / 2
        data = [*data, centre, scale]
    if target == "pointwise":
        terms = model.logp(model.observed_RVs, sum=False) if model.observed_RVs else []
        estimates = {rv.name: term for rv, term in zip(model.observed_RVs, terms, strict=True)}
    outputs = [density, model.varlogp_nojac, *initial, *estimates.values()]

    roots = list(graph_inputs(outputs))
    held = [root for root in roots if _is_held(root, lift_constants)]
    lifted = {root: root.type() for root in held}
    logp, log_prior, *rest = clone_replace(
        outputs, _restored(roots, [*data, *starts.values()]) | lifted
    )
    transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
    dims = {name: _dims(model, name)[: value.ndim] for name, value in estimates.items()}
    return Trace(
        data=[*data, *lifted.values()],
        held=[np.asarray(r.data if isinstance(r, Constant) else r.get_value()) for r in held],
        free=list(free),
        flat=flat,
        weak=weak,
        sources={
            name: [
                k for k, rv in free.items() if rv in set(ancestors([model[name]], model.free_RVs))
            ]
            for name in names
        },
        starts=list(starts.values()),
        values=[model.rvs_to_values[rv] for rv in model.free_RVs],
        bounded=[t is not None and t.name not in _UNBOUNDED_TRANSFORMS for t in transforms],
        initial=rest[: len(initial)],
        logp=logp,
        log_prior=log_prior,
        estimates=dict(zip(estimates, rest[len(initial) :], strict=True)),
        dims=dims,
        coords={dim: list(labels) for dim, labels in model.coords.items() if labels is not None},
    )


def _restored(roots: list[Any], data: list[Any]) -> dict[Any, Any]:
    """Stand-ins for roots that are not inputs."""
    originals, stand_ins = {variable.name: variable for variable in data}, {}
    for root in roots:
        if isinstance(root, SharedVariable):  # a generator, left behind for its draw's shape
            stand_ins[root] = Constant(root.type, root.get_value(borrow=True))
        elif not isinstance(root, Constant) and originals.get(root.name, root) is not root:
            stand_ins[root] = originals[root.name]  # PyMC's initial point is built on copies
    return stand_ins


def _is_held(root: Any, lift_constants: bool) -> bool:
    if not isinstance(root.type, pt.TensorType):
        return False
    if isinstance(root, Constant):
        # Small integers are axes and sizes, which PyTensor needs to see.
        return lift_constants and (root.dtype == "float64" or root.data.size > 4)
    return isinstance(root, SharedVariable)


def _dims(model: Any, name: str) -> tuple[str, ...]:
    named = model.named_vars_to_dims.get(name) or [None] * model[name].ndim
    return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named))


def _initial_point(model: Any, starts: Mapping[Any, Any]) -> list[Any]:
    def expression(strategies: Mapping[Any, Any], transformed: bool) -> list[Any]:
        return pm.initial_point.make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=strategies,
            return_transformed=transformed,
        )

    # A draw from the prior would make the fit differ from run to run.
    own = {rv: v for rv, v in model.rvs_to_initial_values.items() if not isinstance(v, str)}
    default = expression(own, transformed=True)
    if not starts:
        return default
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


def _check(
    step: Step, model: Any, starts: Collection[str], parameters: Collection[str]
) -> list[str]:
    """The estimates that the model holds, if it agrees with what the step declares."""
    where = f"The model of step {step.name!r}"
    free = [rv.name for rv in model.free_RVs]
    offered = free + [variable.name for variable in model.deterministics]
    declared = [name for name in step.estimates if name not in step.choose]
    names = [name for name in declared if name in offered]
    # A candidate may do without some of the step's parameters.
    if not free or not names or (names != declared and not step.choose):
        absent = [name for name in declared if name not in free]
        raise PlanError(
            f"{where} does not estimate {', '.join(absent)}. Its free variables and "
            f"Deterministics are: {', '.join(offered) or 'none'}. Correct `estimates`."
        )
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise PlanError(
            f"{where} has the discrete parameter {discrete[0]!r}, which has no gradient. "
            "Sum it out, or list its values in `choose`."
        )
    derived = [model[name] for name in names if name not in free]
    reported = set(ancestors(derived, blockers=model.free_RVs))
    for rv in model.free_RVs:
        if rv.name in parameters and rv.name not in names:
            raise PlanError(
                f"{where} has {rv.name!r} free, but another step estimates it. Take it as an "
                "argument and list it in `needs`, or rename it."
            )
        if rv.name not in names and rv not in reported:
            raise PlanError(
                f"{where} has the free variable {rv.name!r}, which no step estimates. Add it to "
                "`estimates`."
            )
    if unknown := [name for name in starts if name not in free]:
        raise PlanError(
            f"`start` of step {step.name!r} gives {unknown[0]!r}, but the model's free variables "
            f"are {', '.join(free)}."
        )
    return names
