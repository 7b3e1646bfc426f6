"""A step's outputs at its new rows, under the estimates or under each of a posterior's draws."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np

from mpbayes.compute.threads import slices
from mpbayes.stepwise.graph import DRAWN, Target
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.predict.cohort import Cohort
from mpbayes.stepwise.predict.extension import Extension, Growths
from mpbayes.stepwise.predict.subsets import points_of, with_own_drawn
from mpbayes.stepwise.results.fitted import FittedPlan, Versions
from mpbayes.stepwise.sample.links import ancestors
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.observations import Observation, observations, responses_of

Values = dict[str, dict[Cohort, np.ndarray]]  # by name and cohort: (draw, subset, ...)

Bindings = Callable[[Cohort, Target | None], Problems]  # without a target, those of the fit
_BYTES_AT_ONCE = 3e7  # of the data, once for each draw


def predicting(fitted: FittedPlan) -> list[Step]:
    """The steps whose models are of the data, but for those that another makes needless."""
    every = [law for law in observations(fitted) if not law.of_estimates]
    kept = {one.step for one in every if not any(_replaces(fitted, other, one) for other in every)}
    for step in fitted.structure.steps:
        by_potential = not (step.needs or step.approximate or observations(fitted, [step]))
        if by_potential and any(group.trace.terms for group in fitted.groups(step)):
            kept.add(step)
    if not kept:
        raise ValueError("No step of the plan has a fitted model of the data themselves.")
    return [step for step in fitted.structure.steps if step in kept]


def _replaces(fitted: FittedPlan, other: Observation, one: Observation) -> bool:
    """Whether the ``other`` model of some data makes ``one`` needless.

    It does if it observes the values untransformed, or is a fuller model of the same part of them.
    """
    steps = fitted.structure.steps
    if responses_of(fitted, other.step, other.name) != responses_of(fitted, one.step, one.name):
        return False
    if other.variable and other.step is not one.step:
        return not one.variable or steps.index(other.step) > steps.index(one.step)
    alike = not one.variable and one.source.discrete == other.source.discrete
    return alike and one.step in ancestors(fitted, [other.step])


def evaluated(
    extension: Extension,
    growths: Mapping[Target, Growths],
    posterior: Versions | None,
    draws: int,
    rng: np.random.Generator,
) -> Iterator[Values]:
    """Some draws at a time. All targets have the same draws of the parameters."""
    step = extension.step
    varying = [name for name in step.needs if name in (posterior or ())]
    lacking = set(step.needs) & set(extension.fitted.continuous) - set(varying)
    if posterior is not None and lacking:
        raise ValueError(f"The posterior has no {min(lacking)!r}, which step {step.name!r} needs.")
    fixed = None if varying else _bindings(extension, {}, None)
    size = sum(array.nbytes for array in extension.now.workspace.data.values())
    for batch in slices(draws, 1 if varying else int(_BYTES_AT_ONCE / size)):
        some = None if posterior is None else {name: a[batch] for name, a in posterior.items()}
        needs = {name: some[name][0] for name in varying} if some else {}
        bindings = fixed or _bindings(extension, needs, some)
        outputs: Values = defaultdict(dict)
        for cohort in extension.cohorts:
            if some is not None:
                x = points_of(cohort.group, bindings(cohort, None), some)
            else:
                first = bindings(cohort, None).whole if cohort.is_new else extension.points[cohort]
                x = np.tile(first, batch.stop - batch.start)
            if cohort.is_new:
                x = with_own_drawn(bindings(cohort, "unit draws"), bindings(cohort, None), x, rng)
            x = x.reshape(len(x), batch.stop - batch.start, -1)  # (parameter, draw, subset)
            lost = np.isnan(x).any(axis=0)
            x = np.where(lost, extension.points[cohort][:, None], x)  # a draw would raise
            for target, every in growths.items():
                values = bindings(cohort, target).outputs(x, rng if target in DRAWN else None)
                for name, growth in every[cohort].items():
                    values[name][lost] = np.nan
                    outputs[name][cohort] = growth.of(values[name])
        yield outputs


def _bindings(extension: Extension, needs: Versions, one_draw: Versions | None) -> Bindings:
    """Under one value of the earlier estimates. Each cohort's problems are made once."""
    fitted, scopes, (now, before) = extension.fitted, None, extension.under(needs)
    if one_draw is not None:
        versions = fitted.versions(1) | one_draw
        scopes = [fitted.scope(fitted.workspace(), extension.step, versions, 0)]

    @cache
    def problems(cohort: Cohort, target: Target | None) -> Problems:
        return cohort.problems(target, now, before) if target else cohort.group.problems(scopes)

    return problems
