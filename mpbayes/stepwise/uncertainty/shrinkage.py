"""How much of an estimate is its prior's, whose pull a refit would take for bias."""

from collections import Counter
from collections.abc import Collection
from functools import partial

import numpy as np
import xarray as xr

from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.optimize.curvature import Curvature, Loss, hessian
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step, is_frozen
from mpbayes.stepwise.uncertainty.shared import SharedFit


def shrunk(fitted: FittedPlan, steps: Collection[Step], most: float) -> list[str]:
    """The variables of which a prior typically gives over some share of the precision."""
    names: list[str] = []
    for step in (s for s in fitted.structure.steps if s in steps and not fitted.is_refined):
        if step.shared and fitted.groups(step):
            names += _of_shared(SharedFit(fitted, step), most)
        elif not (step.latent or is_frozen(step)):
            names += [name for group in fitted.groups(step) for name in _of_group(group, most)]
    return list(dict.fromkeys(names))


@double_precision
def dominated(fitted: FittedPlan) -> Counter[str]:
    """By variable: the number of subsets at which a prior gives most of the precision."""
    counts: Counter[str] = Counter()
    for step in fitted.structure.steps:
        if fitted.is_refined or step.shared or step.latent or is_frozen(step):
            continue
        for group in fitted.groups(step):
            owners, shares = _shares(group)
            for name in set(owners[(shares > 0.5).any(axis=1)].tolist()):
                counts[name] += int((shares[owners == name] > 0.5).any(axis=0).sum())
    return counts


@double_precision
def without_priors(fitted: FittedPlan) -> xr.Dataset:
    """NaN where a subset's likelihood alone has no proper maximum."""
    versions = fitted.versions(1)
    for group in fitted.all_groups():
        problems = group.problems().with_latent([])
        if not (own := ~problems.shared).any():
            continue
        optimum = problems.solve(loss=partial(problems.joint, part="likelihood"), free=own)
        values = problems.outputs(optimum.x)
        for name in set(group.names) - set(group.step.shared):
            values[name][optimum.status != Status.CONVERGED] = np.nan
        group.store(versions, values)
    return fitted.labelled({name: versions[name][0] for name in fitted.continuous})


def _of_group(group: Group, most: float) -> list[str]:
    owners, shares = _shares(group.spread(50))
    return owners[np.median(shares, axis=1) > most].tolist()


def _shares(group: Group) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's variable, and the prior's (parameter, row) share of its precision."""
    are_flat = set(group.trace.free) <= set(group.trace.flat)
    if are_flat or len((problems := group.problems()).x) > MOST_DENSE:
        return np.zeros(0, str), np.zeros((0, 1))
    x, prior = group.at_estimates(problems), partial(problems.joint, part="priors")
    shares = _prior_shares(prior, x, problems.curvature(x), problems.bounded)
    return problems.owners, np.nan_to_num(shares)


def _of_shared(fit: SharedFit, most: float) -> list[str]:
    prior, shared = fit.population.parts[0].prior, fit.population.shared
    shares = _prior_shares(prior, fit.theta, fit.by_model, shared.on_log)[:, 0]
    return shared.owners[(shares > most) & ~fit.is_flat].tolist()


def _prior_shares(prior: Loss, x: np.ndarray, whole: Curvature, bounded: np.ndarray) -> np.ndarray:
    """(parameter, row): the share of the ``whole`` precision that is the prior's."""
    precision = hessian(prior, np.arange(x.shape[1]), x, bounded)
    return np.einsum("ijn,jin->in", whole.inverse, precision)
