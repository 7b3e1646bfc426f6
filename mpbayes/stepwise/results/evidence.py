"""Making sure that a result's data and functions still give the densities that were fitted.

A result has its own graphs, and copies of its functions and of small data. This covers the rest:
large or lazy data, modules' attributes, the objects of libraries, and files.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import numpy as np

from mpbayes.compute.checksum import glimpses
from mpbayes.compute.chunks import is_lazy
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import Evidence, FittedPlan, Group
from mpbayes.stepwise.step import Step, is_frozen
from mpbayes.stepwise.trace.build import PlanError
from mpbayes.stepwise.trace.job import Job

_FEW = 10  # subsets


@contextmanager
def unchanged(fitted: FittedPlan) -> Iterator[None]:
    """Raises now if the data have changed; or within, if a changed function has to be called."""
    if (evidence := fitted.evidence) is None:
        yield
        return
    if not fitted.params.equals(evidence.params):  # refined, or edited on purpose
        fitted = replace(fitted, params=evidence.params, prepared={})
    if is_lazy(fitted.data) and glimpses(fitted.data) != evidence.glimpses:
        raise _changed("The files of the data have")
    afresh = Job()
    afresh.layouts = fitted.job.layouts
    fitted.job.before_building = cache(lambda: _verify(replace(fitted, job=afresh), few=True))
    try:
        if not is_lazy(fitted.data):
            _verify(fitted, few=False)
        yield
    finally:
        fitted.job.before_building = afresh.before_building


@double_precision
def _verify(fitted: FittedPlan, few: bool) -> None:
    evidence = fitted.evidence
    for step in fitted.structure.steps:
        if is_frozen(step) or evidence is None or step.name not in evidence.loglik:
            continue
        for group in fitted.groups(step):
            if not _holds(group, evidence, few) and not _is_random(fitted, step):
                raise _changed(f"The data, the model or `prepare` of step {step.name!r} has")


def _holds(group: Group, evidence: Evidence, few: bool) -> bool:
    """By the step's shortcut or by its model, as either may have given a subset its estimate."""
    if few or group.trace.is_specific or set(group.trace.free) - set(group.starts):
        group = group.spread(_FEW)  # each would have to be built, or fitted, again
    name = group.step.name
    recorded = [
        group.of_rows(each[name]) for each in (evidence.loglik, evidence.log_prior) if name in each
    ]
    agrees = group.outcomes != "converged"
    for form in filter(None, [group.by_shortcut([]), group]):
        if not agrees.all():
            problems = form.problems()
            x = form.at_estimates(problems)
            now = [problems.loglik(x), problems.log_prior(problems.completed(x))][: len(recorded)]
            exact = len(recorded) == 2 and set(problems.owners) <= set(form.starts)
            rtol, atol = (1e-8, 1e-5) if exact else (1e-6, 1e-2)
            same = np.isclose(now, recorded, rtol, atol).all(axis=0)
            agrees |= same & form.gives_estimates(problems, x)
    return bool(agrees.all())


def _is_random(fitted: FittedPlan, step: Step) -> bool:
    """Functions that draw numbers never give the same density twice."""
    logliks = []
    for job in (Job(), Job()):
        job.layouts = fitted.job.layouts
        problems = replace(fitted, prepared={}, job=job).groups(step)[0].spread(_FEW).problems()
        logliks.append(problems.loglik(problems.x))
    return not np.allclose(logliks[0], logliks[1], rtol=1e-8, atol=1e-5, equal_nan=True)


def _changed(subject: str) -> PlanError:
    return PlanError(
        f"{subject} changed since the fit, so the answer would belong to another one. Undo the "
        "change, or fit again."
    )
