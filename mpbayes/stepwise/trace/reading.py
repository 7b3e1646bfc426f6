"""Reading the graphs that the runner needs off a PyMC model."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate.rewriting import as_tensor, unlabelled
from mpbayes.stepwise.graph import DRAWN, Target, Term, Trace
from mpbayes.stepwise.trace import forward
from mpbayes.stepwise.trace.build import PlanError
from mpbayes.stepwise.trace.declared import estimates_of
from mpbayes.stepwise.trace.recording import StandIn, placeholder
from mpbayes.stepwise.trace.replay import Recipe
from mpbayes.stepwise.trace.roles import random_effects, roles, sources
from mpbayes.stepwise.trace.subsets import Subsets
from mpbayes.stepwise.trace.terms import Origins, is_flat, term_of

Shapes = Mapping[str, tuple[int, ...]]

_UNBOUNDED = ("affine", "zerosum", "sumto1", "circular")  # transforms


class Reading:
    """A model built on stand-ins, and on the ``real`` values of other arguments.

    It takes the density and all numbers at once, so that later edits cannot reach them. A `Trace`
    for any target follows from those. Of the ``peeked`` arguments, some value left for Python.
    """

    def __init__(
        self,
        subsets: Subsets,
        model: Any,
        real: Mapping[str, Any],
        assigned: Mapping[Any, Any],
        peeked: Collection[str],
    ) -> None:
        self.model = model = _snapshot(model)
        self._estimates = estimates_of(subsets.step, model, subsets.parameters)
        self._latent = [rv.name for rv in model.free_RVs if rv.name in subsets.step.latent]
        variables = model.free_RVs + model.observed_RVs + model.potentials
        parts = zip(variables, model.logp(variables, jacobian=False, sum=False), strict=True)
        self._terms = {part.name: term_of(model, part, logp) for part, logp in parts}
        graphs = [graph for term in self._terms.values() for graph in term.graphs]
        graphs += [*variables, *model.deterministics]
        graphs += [v for v in model.rvs_to_initial_values.values() if isinstance(v, Variable)]
        roots = list(graph_inputs(graphs))
        self._given = dict(assigned)
        self._numbers = {root: np.array(_numbers(root)) for root in roots if _has_numbers(root)}
        self.stand_ins = [v for v in map(self._original, roots) if isinstance(v, StandIn)]
        self._origins = Origins(model, self._terms, real, self._given)
        self._shared = [rv.name for rv in model.free_RVs if rv.name in subsets.step.shared]
        self._common, self._maybe_common = self._common_potentials(subsets, peeked)

    def _common_potentials(
        self, subsets: Subsets, peeked: Collection[str]
    ) -> tuple[list[str], list[str]]:
        """Those that are the same for all subsets, and so count once; and those that may be."""
        model, own, common = self.model, set(subsets.repeated), []
        for each in model.observed_RVs + model.potentials if self._shared else ():
            roots = map(self._original, graph_inputs(self._terms[each.name].graphs))
            reads = {name for v in roots if isinstance(v, StandIn) for name in v._recipe.arguments}
            if not reads & own and set() < set(sources(model, [model[each.name]])) <= set(
                self._shared
            ):
                common.append(each.name)
        potentials = [name for name in common if name not in self._origins.observed]
        if own & set(peeked):  # plain numbers leave no mark in a graph
            return [], potentials
        if laws := [name for name in common if name not in potentials]:
            raise PlanError(
                f"{laws[0]!r}, of step {subsets.step.name!r}, is the same for every subset, and "
                "would count once for each. Write it as a pm.Potential, which then counts once."
            )
        return potentials, []

    def trace(self, target: Target, start_shapes: Shapes, lift_constants: bool) -> Trace:
        """With ``lift_constants``, models of different subsets compile to the same function."""
        model, names, latent = self.model, self._estimates, self._latent
        free = {rv.name: rv for rv in model.free_RVs}
        flat = [name for name, rv in free.items() if is_flat(rv) and name not in latent]
        starts = {name: placeholder("float64", shape) for name, shape in start_shapes.items()}
        initial = forward.initial_point(
            model, {free[name]: start for name, start in starts.items()}
        )
        sampled = target in ("posterior", "prior")
        of_prior, origins = target in ("prior", "prior draws", "unit draws"), self._origins
        shared, common = self._shared, self._common
        priors = [name for name in free if name not in latent]
        log_prior = self._log_density(priors, sampled)
        of_priors = list(dict.fromkeys([*common, *origins.prior_potentials]))
        for name in of_priors if of_prior else common:
            log_prior += self._terms[name].logp.sum()
        log_shared = self._log_density(shared, sampled) + self._log_density(common, False)
        log_latent = self._log_density(latent, jacobian=True)
        # Without terms no gap is filled in, so NaN in a predictor reaches the Deterministics.
        counted = () if of_prior or target in ("deterministics", "derived") else self._terms
        terms = {k: self._terms[k] for k in counted if k not in [*free, *common]}

        given = {"seed": pt.lscalar()} if target in DRAWN else {}
        seed = given.get("seed")
        outputs = _outputs(model, [*names, *free], terms, target, seed, latent, shared)
        for name in flat if sampled else []:
            centre, scale = outputs[name].type(), outputs[name].type()
            given |= {f"{name} centre": centre, f"{name} scale": scale}
            weak = (((outputs[name] - centre) / scale) ** 2).sum() / 2
            log_prior -= weak
            log_shared -= weak if name in shared else 0

        values = [model.rvs_to_values[rv] for rv in free.values()]
        graphs = [log_prior, log_shared, log_latent, *initial, *outputs.values()]
        graphs += [graph for term in terms.values() for graph in term.graphs]
        values, plain = unlabelled(values, graphs)
        recipes, held, rebuilt = self._with_own_inputs(plain, lift_constants)
        new = dict(zip(graphs, rebuilt, strict=True))
        transforms = {name: model.rvs_to_transforms[rv] for name, rv in free.items()}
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
            shared=shared,
            flat=flat,
            random_effects=random_effects(model, latent, shared),
            roles=roles(model, latent),
            sources={name: sources(model, [model[name]]) for name in outputs},
            starts=list(starts.values()),
            values=values,
            bounded=[t is not None and t.name not in _UNBOUNDED for t in transforms.values()],
            initial=[new[graph] for graph in initial],
            log_prior=new[log_prior],
            log_shared=new[log_shared],
            log_latent=new[log_latent],
            terms={name: term.substituted(new) for name, term in terms.items()},
            outputs={name: new[graph] for name, graph in outputs.items()},
            observed=self._origins.observed if terms else {},
            potentials_of_data=self._origins.potentials_of_data,
            other_potentials=[p.name for p in model.potentials if p.name not in of_priors],
            prior_arguments=origins.prior_arguments,
            undrawable=[name for name in free if not self._can_be_drawn(name, of_priors)],
            maybe_priors=self._maybe_common,
            dims={name: dims_of(model, name)[: graph.ndim] for name, graph in outputs.items()},
            labels={dim: labels for dim, labels in coords.items() if dim in labelled},
            circular=[name for name, t in transforms.items() if t and t.name == "circular"],
        )

    def _log_density(self, names: list[str], jacobian: bool) -> Any:
        model, parts = self.model, [self._terms[name].logp for name in names]
        for rv in [model[name] for name in names if jacobian]:
            if (transform := model.rvs_to_transforms[rv]) is not None:
                change = transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs)
                parts += model.replace_rvs_by_values([as_tensor(change)])
        return sum((part.sum() for part in parts), pt.zeros(()))

    def _can_be_drawn(self, name: str, potentials: list[str]) -> bool:
        """A transform other than the usual one, such as an ordering, may cut off part of a law."""
        if any(name in sources(self.model, [self.model[potential]]) for potential in potentials):
            return False
        rv = self.model[name]
        usual = pm.distributions.transforms._default_transform(rv.owner.op, rv)
        own = self.model.rvs_to_transforms[rv]
        return not is_flat(rv) and (own is None or type(own) is type(usual))

    def _original(self, root: Any) -> Any:
        """PyMC may have made a copy of a stand-in, or put one into a container."""
        return self._given.get(root, getattr(root.tag, "stands_for", root))

    def _with_own_inputs(
        self, graphs: list[Any], lift_constants: bool
    ) -> tuple[dict[Any, Recipe], dict[Any, np.ndarray], list[Any]]:
        """New inputs with their recipes or their values, and each graph rebuilt on those."""
        recipes, held, replaced = {}, {}, {}
        inputs: dict[Recipe, Any] = {}
        for root in graph_inputs(graphs):
            if isinstance(original := self._original(root), StandIn):
                own = inputs.setdefault(original._recipe, original.type())  # type: ignore[attr-defined]
                recipes[own], replaced[root] = original._recipe, own.astype(root.type.dtype)
            elif _has_numbers(root):
                values = self._numbers[root] if root in self._numbers else _numbers(root)
                # Small integers are axes and sizes, which PyTensor needs to see.
                is_data = root.dtype == "float64" or values.size > 4
                if isinstance(root, SharedVariable) or (lift_constants and is_data):
                    replaced[root] = placeholder(root.dtype, values.shape)
                    held[replaced[root]] = values
                elif values.ndim:  # a constant may share its memory with the user's array
                    replaced[root] = pt.TensorConstant(root.type, values)
            elif isinstance(root, SharedVariable):  # a generator, left behind for its draw's shape
                replaced[root] = Constant(root.type, root.get_value(borrow=True))
            elif original is not root:
                replaced[root] = original
        loosened = any(root.type != new.type for root, new in replaced.items())
        return recipes, held, clone_replace(graphs, replaced, rebuild_strict=not loosened)


def _snapshot(model: Any) -> Any:
    """A model with the same variables, to which the user can add none. A clone has others."""
    twin = object.__new__(type(model))
    for name, part in vars(model).items():
        kind = next((kind for kind in (list, dict) if isinstance(part, kind)), None)
        vars(twin)[name] = kind(part) if kind else part
    return twin


def _has_numbers(root: Any) -> bool:
    return isinstance(root.type, pt.TensorType) and isinstance(root, Constant | SharedVariable)


def _numbers(root: Any) -> np.ndarray:
    return np.asarray(root.data if isinstance(root, Constant) else root.get_value(borrow=True))


def _outputs(
    model: Any,
    estimates: list[str],
    terms: Mapping[str, Term],
    target: Target,
    seed: Any,
    latent: list[str],
    shared: list[str],
) -> dict[str, Any]:
    if target in ("prior draws", "unit draws"):
        return forward.prior_draws(model, seed, shared if target == "unit draws" else ())
    if target in ("predictive", "simulation"):
        return forward.draws(model, seed, latent if target == "simulation" else ())
    if target == "terms":
        return {name: term.gappy for name, term in terms.items()}
    if target in ("observed", "pointwise"):
        chosen = {rv.name: terms[rv.name] for rv in model.observed_RVs}
        return {k: t.observed if target == "observed" else t.gappy for k, t in chosen.items()}
    names = list(dict.fromkeys(estimates))
    if target in ("deterministics", "derived"):
        names = [d.name for d in model.deterministics if target == "derived" or d.name not in names]
    graphs = model.replace_rvs_by_values([model[name] for name in names]) if names else []
    return dict(zip(names, map(as_tensor, graphs), strict=True))


def dims_of(model: Any, name: str) -> tuple[str, ...]:
    named = model.named_vars_to_dims.get(name) or [None] * model[name].ndim
    return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named))
