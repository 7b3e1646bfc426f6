"""Reading the graphs that the runner needs off a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate.rewriting import as_tensor, unlabelled
from mpbayes.stepwise.graph import Target, Term, Trace
from mpbayes.stepwise.trace import forward
from mpbayes.stepwise.trace.declared import estimates_of
from mpbayes.stepwise.trace.hierarchy import random_effects
from mpbayes.stepwise.trace.initial import initial_point
from mpbayes.stepwise.trace.origins import has_likelihood_potential, hiding_gaps, origin_of
from mpbayes.stepwise.trace.recording import StandIn, placeholder
from mpbayes.stepwise.trace.replay import Recipe
from mpbayes.stepwise.trace.roles import roles
from mpbayes.stepwise.trace.subsets import Subsets
from mpbayes.stepwise.trace.terms import term_of

_UNBOUNDED_TRANSFORMS = ("affine", "zerosum", "sumto1", "circular")


def trace(
    subsets: Subsets,
    model: Any,
    start_shapes: Mapping[str, tuple[int, ...]],
    target: Target,
    lift_constants: bool,
    real: Mapping[str, Any],
) -> Trace:
    """The graphs of a model built on stand-ins, and on the ``real`` values of other arguments.

    With ``lift_constants``, numbers built into the model become inputs, so that models of
    different subsets compile to the same function.
    """
    step = subsets.step
    names = estimates_of(step, model, start_shapes, subsets.parameters)
    free = {rv.name: rv for rv in model.free_RVs}
    latent = [name for name in free if name in step.latent]
    flat = [
        name
        for name, rv in free.items()
        if getattr(rv.owner.op, "name", "") in ("flat", "half_flat") and name not in latent
    ]
    starts = {name: placeholder("float64", shape) for name, shape in start_shapes.items()}
    initial = initial_point(model, {free[name]: start for name, start in starts.items()})
    log_prior, log_latent, terms = _density(model, latent, target)

    given: dict[str, Any] = {}
    if target in ("predictive", "simulation"):
        given["seed"] = pt.lscalar()
    outputs = _outputs(model, [*names, *free], terms, target, given.get("seed"), latent)
    for name in flat if target in ("posterior", "prior") else []:
        centre, scale = outputs[name].type(), outputs[name].type()
        given |= {f"{name} centre": centre, f"{name} scale": scale}
        log_prior -= (((outputs[name] - centre) / scale) ** 2).sum() / 2

    values = [model.rvs_to_values[rv] for rv in free.values()]
    graphs = [log_prior, log_latent, *initial, *outputs.values()]
    graphs += [graph for term in terms.values() for graph in term.graphs]
    values, plain = unlabelled(values, graphs)
    recipes, held, rebuilt = _with_own_inputs(plain, lift_constants)
    new = dict(zip(graphs, rebuilt, strict=True))
    transforms = [model.rvs_to_transforms[rv] for rv in free.values()]
    coords = {dim: list(labels) for dim, labels in model.coords.items() if labels is not None}
    labelled = {dim for name in [*names, *free] for dim in dims_of(model, name)}
    return Trace(
        target=target,
        data=[*recipes, *given.values(), *held],
        recipes=list(recipes.values()),
        given=list(given),
        held=list(held.values()),
        free=list(free),
        latent=latent,
        flat=flat,
        widths=_widths(model),
        idle=[] if latent else _idle(model),
        random_effects=random_effects(model, latent),
        roles=roles(model),
        sources={name: _sources(model, name) for name in outputs},
        starts=list(starts.values()),
        values=values,
        bounded=[t is not None and t.name not in _UNBOUNDED_TRANSFORMS for t in transforms],
        initial=[new[graph] for graph in initial],
        log_prior=new[log_prior],
        log_latent=new[log_latent],
        terms={name: term.substituted(new) for name, term in terms.items()},
        outputs={name: new[graph] for name, graph in outputs.items()},
        observed={
            rv.name: origin_of(rv, terms[rv.name], real) for rv in model.observed_RVs if terms
        },
        hiding_gaps=hiding_gaps(model),
        potentials_of_data=has_likelihood_potential(model),
        dims={name: dims_of(model, name)[: graph.ndim] for name, graph in outputs.items()},
        labels={dim: labels for dim, labels in coords.items() if dim in labelled},
        circular=[k for k, t in zip(free, transforms, strict=True) if t and t.name == "circular"],
    )


def _density(model: Any, latent: list[str], target: Target) -> tuple[Any, Any, dict[str, Term]]:
    data = [] if target == "prior" else model.observed_RVs + model.potentials
    jacobian = target in ("posterior", "prior")
    variables = model.free_RVs + data
    parts = dict(zip(variables, model.logp(variables, jacobian, sum=False), strict=True))
    integrated = [model[name] for name in latent]
    if integrated and not jacobian:
        parts |= zip(integrated, model.logp(integrated, True, sum=False), strict=True)

    def total(chosen: list[Any]) -> Any:
        return sum((term_of(model, rv, parts[rv]).logp.sum() for rv in chosen), pt.zeros(()))

    return (
        total([rv for rv in model.free_RVs if rv.name not in latent]),
        total(integrated),
        {variable.name: term_of(model, variable, parts[variable]) for variable in data},
    )


def _outputs(
    model: Any,
    estimates: list[str],
    terms: Mapping[str, Term],
    target: Target,
    seed: Any,
    latent: list[str],
) -> dict[str, Any]:
    if target in ("predictive", "simulation"):
        return forward.draws(model, seed, latent if target == "simulation" else ())
    if target in ("observed", "pointwise"):
        chosen = {rv.name: terms[rv.name] for rv in model.observed_RVs}
        return {k: t.observed if target == "observed" else t.gappy for k, t in chosen.items()}
    names = list(dict.fromkeys(estimates))
    if target == "deterministics":
        names = [each.name for each in model.deterministics if each.name not in estimates]
    graphs = model.replace_rvs_by_values([model[name] for name in names]) if names else []
    return dict(zip(names, map(as_tensor, graphs), strict=True))


def _with_own_inputs(
    graphs: list[Any], lift_constants: bool
) -> tuple[dict[Any, Recipe], dict[Any, np.ndarray], list[Any]]:
    """New inputs with their recipes or their values, and each graph rebuilt on those."""
    recipes, held, replaced = {}, {}, {}
    inputs: dict[Recipe, Any] = {}
    for root in graph_inputs(graphs):
        original = getattr(root.tag, "stands_for", root)  # of which PyMC may have made a copy
        if isinstance(original, StandIn):
            replaced[root] = inputs.setdefault(original._recipe, root.type())
            recipes[replaced[root]] = original._recipe
        elif _is_held(root, lift_constants):
            values = np.asarray(root.data if isinstance(root, Constant) else root.get_value())
            replaced[root] = placeholder(root.dtype, values.shape)
            held[replaced[root]] = values
        elif isinstance(root, SharedVariable):  # a generator, left behind for its draw's shape
            replaced[root] = Constant(root.type, root.get_value(borrow=True))
        elif original is not root:
            replaced[root] = original
    loosened = any(root.type != new.type for root, new in replaced.items())
    return recipes, held, clone_replace(graphs, replaced, rebuild_strict=not loosened)


def _is_held(root: Any, lift_constants: bool) -> bool:
    if not isinstance(root.type, pt.TensorType):
        return False
    if isinstance(root, Constant):
        # Small integers are axes and sizes, which PyTensor needs to see.
        return lift_constants and (root.dtype == "float64" or root.data.size > 4)
    return isinstance(root, SharedVariable)


def _widths(model: Any) -> list[str]:
    mixtures = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, pm.Mixture.rv_type)]
    used = set(ancestors(mixtures, model.free_RVs))
    vectors = [rv for rv in model.free_RVs if rv.ndim and rv in used]
    return [rv.name for rv in vectors if getattr(model.rvs_to_transforms[rv], "name", "") == "log"]


def _idle(model: Any) -> list[str]:
    inputs = [each for rv in model.basic_RVs for each in rv.owner.inputs]
    used = set(ancestors([*inputs, *model.potentials], model.free_RVs))
    normal = [rv for rv in model.free_RVs if isinstance(rv.owner.op, pm.Normal.rv_type)]
    return [
        rv.name
        for rv in normal
        if rv not in used and not set(ancestors(rv.owner.inputs)) & set(model.free_RVs)
    ]


def _sources(model: Any, name: str) -> list[str]:
    reached = set(ancestors([model[name]], model.free_RVs))
    return [rv.name for rv in model.free_RVs if rv in reached]


def dims_of(model: Any, name: str) -> tuple[str, ...]:
    named = model.named_vars_to_dims.get(name) or [None] * model[name].ndim
    return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named))
