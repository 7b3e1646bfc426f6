"""Whether a model agrees with what its step declares."""

from collections.abc import Collection
from typing import Any

from mpbayes.stepwise.step import Step, is_open
from mpbayes.stepwise.trace.build import PlanError
from mpbayes.stepwise.trace.roles import sources


def estimates_of(step: Step, model: Any, parameters: Collection[str]) -> list[str]:
    """The step's estimates that the model holds. ``parameters`` are those of the whole plan."""
    where = f"The model of step {step.name!r}"
    free = [rv.name for rv in model.free_RVs]
    offered = free + [variable.name for variable in model.deterministics]
    listed = list(dict.fromkeys([*free, *step.shared])) if is_open(step) else step.estimates
    declared = [name for name in listed if name not in step.choose]
    names = [name for name in declared if name in offered]
    # A candidate may do without some of the step's parameters.
    if not free or not names or (names != declared and not step.choose):
        absent = [name for name in declared if name not in offered]
        raise PlanError(
            f"{where} does not estimate {', '.join(absent)}. Its free variables and "
            f"Deterministics are: {', '.join(offered) or 'none'}. Correct "
            f"`{'shared' if set(absent) & set(step.shared) else 'estimates'}`."
        )
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise PlanError(
            f"{where} has the discrete parameter {discrete[0]!r}, which has no gradient. "
            "Sum it out, or list its values in `choose`."
        )
    derived = [model[name] for name in names if name not in free]
    reported = sources(model, derived)
    for rv in model.free_RVs:
        if rv.name in parameters and rv.name not in names:
            raise PlanError(
                f"{where} has {rv.name!r} free, but another step estimates it. Take it as an "
                "argument and list it in `needs`, or rename it."
            )
        if rv.name not in names and rv.name not in reported:
            raise PlanError(
                f"{where} has the free variable {rv.name!r}, which no step estimates. Add it to "
                "`estimates`, or to `latent` if it is a random effect or a state."
            )
        _check_normalised(where, rv, model)
    if derived_latent := [name for name in step.latent if name in names and name not in free]:
        raise PlanError(
            f"`latent` of step {step.name!r} names the Deterministic {derived_latent[0]!r}. Name "
            f"the free variables that it is made of, from: {', '.join(free)}."
        )
    if step.shared:
        _check_shared(where, step, model, names)
    if set(free) <= set(step.latent):
        raise PlanError(
            f"Every free variable of step {step.name!r} is latent, so nothing is left to "
            "estimate. Leave `latent` out to get their joint mode."
        )
    return names


def _check_shared(where: str, step: Step, model: Any, estimates: list[str]) -> None:
    for name in step.shared:
        variable, free = model[name], model.free_RVs
        reached = sources(model, variable.owner.inputs if variable in free else [variable])
        if own := [source for source in reached if source not in step.shared]:
            raise PlanError(
                f"{where} makes the shared {name!r} depend on {own[0]!r}, which is each subset's "
                "own. Add that to `shared`, or take the first out of it."
            )
    if unlisted := [rv.name for rv in model.free_RVs if rv.name not in estimates]:
        raise PlanError(
            f"{where} has the free variable {unlisted[0]!r}. A step with `shared` reports every "
            "one, so add it to `estimates`, `shared` or `latent`."
        )


def check_starts(step: Step, model: Any, starts: Collection[str]) -> None:
    free = [rv.name for rv in model.free_RVs]
    if unknown := [name for name in starts if name not in free]:
        raise PlanError(
            f"`start` of step {step.name!r} gives {unknown[0]!r}, but the model's free variables "
            f"are {', '.join(free)}."
        )


def _check_normalised(where: str, rv: Any, model: Any) -> None:
    if getattr(rv.owner.op, "name", "") != "icar":
        return
    sigma = rv.owner.op.dist_params(rv.owner)[1]
    if sources(model, [sigma]):
        raise PlanError(
            f"{where} estimates the sigma of the ICAR {rv.name!r}, but PyMC's density leaves out "
            "the factor that depends on it, so the estimate would be wrong. Write "
            f"sigma * pm.ICAR({rv.name!r}, W=W)."
        )
