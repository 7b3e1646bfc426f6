"""How a step depends on earlier ones, which decides how their draws reach it."""

from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.observations import observations


def aggregates(fitted: FittedPlan, step: Step) -> bool:
    """Whether one of its subsets reads the estimates of many, whose errors then do not cancel."""
    owners = (fitted.own.owners[n] for n in step.needs if n not in fitted.own.owners[n].shared)
    return step.approximate or any(set(owner.over) - set(step.over) for owner in owners)


def observed_estimates(fitted: FittedPlan, step: Step) -> set[str]:
    """Its needs from any step whose estimates it takes for data, as a population's model does.

    Their scatter includes their errors already, so draws of them would count those twice. One
    subset's estimates have no such scatter.
    """
    owners, workspace = set(), fitted.own
    for law in observations(fitted, [step]) if aggregates(fitted, step) or step.shared else ():
        data = workspace.sources_of(step, law.source.made_of)
        for name in step.needs:
            if law.source.made_of & {name, *workspace.prepared_from(step, [name])}:
                dims = {*fitted.arrays[name].dims}
                if all(set(fitted.data[other].dims) <= dims for other in data):
                    owners.add(workspace.owners[name])
    return {name for name in step.needs if workspace.owners[name] in owners}


def after_shared(fitted: FittedPlan, step: Step) -> bool:
    """Whether it has shared parameters, or needs a step that has."""
    return any(variable.shared for variable in (step, *ancestors(fitted, [step])))


def ancestors(fitted: FittedPlan, steps: list[Step]) -> set[Step]:
    """The steps that some others need, directly or not."""
    needed: set[Step] = set()
    for step in reversed(fitted.structure.steps):
        if step in steps or step in needed:
            needed |= {fitted.own.owners[name] for name in step.needs}
    return needed
