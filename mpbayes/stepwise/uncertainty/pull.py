"""How much of an estimate is its prior's, whose pull a refit would take for bias."""

from collections.abc import Collection
from functools import partial

import numpy as np
import xarray as xr

from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.optimize.curvature import hessian
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step, is_frozen
from mpbayes.stepwise.uncertainty.together import Together


def shrunk(fitted: FittedPlan, steps: Collection[Step], most: float) -> list[str]:
    """The variables of which a prior typically gives over some share of the precision."""
    found: list[str] = []
    for step in (s for s in fitted.structure.steps if s in steps and not fitted.is_refined):
        if step.shared and fitted.groups(step):
            found += Together(fitted, step).shrunk(most)
        elif not (step.latent or is_frozen(step)):
            found += [name for group in fitted.groups(step) for name in _of_group(group, most)]
    return list(dict.fromkeys(found))


@double_precision
def without_priors(fitted: FittedPlan) -> xr.Dataset:
    """NaN where a subset's likelihood alone has no proper maximum."""
    versions = fitted.versions(1)
    for group in (group for step in fitted.structure.steps for group in fitted.groups(step)):
        problems = group.problems().with_latent([])
        if not (own := ~problems.shared).any():
            continue
        found = problems.solve(loss=partial(problems.joint, part="likelihood"), free=own)
        values = problems.outputs(found.x)
        for name in set(group.names) - set(group.step.shared):
            values[name][found.status != Status.CONVERGED] = np.nan
        group.store(versions, values)
    return fitted.labelled({name: versions[name][0] for name in fitted.continuous})


def _of_group(group: Group, most: float) -> list[str]:
    if set(group.trace.free) <= set(group.trace.flat):
        return []
    problems = (some := group.spread(50)).problems()
    if len(problems.x) > MOST_DENSE:
        return []
    x, rows = some.at_estimates(problems), np.arange(problems.count)
    of_prior = partial(problems.joint, part="priors")
    with np.errstate(all="ignore"):
        pull = hessian(of_prior, rows, x, of_prior(rows, x)[1], problems.bounded)
        share = np.einsum("ijn,jin->in", problems.curvature(x).inverse, pull)
    return problems.owners[np.median(np.nan_to_num(share), axis=1) > most].tolist()
