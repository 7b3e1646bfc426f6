"""The plan's estimates on variants of the data. Chosen settings are kept."""

from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import xarray as xr

from mpbayes.compute.threads import map_blocks, one_blas_thread, slices
from mpbayes.stepwise.optimize.bfgs import FLAT_VARIANCE, LARGEST_BLOCK
from mpbayes.stepwise.optimize.curvature import covariance_root
from mpbayes.stepwise.optimize.problems import OtherParameters, Problems
from mpbayes.stepwise.results import refine
from mpbayes.stepwise.results.fitted import FittedPlan, Group, Versions
from mpbayes.stepwise.run.workspace import Scope, model_arrays
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.structure import JOINT
from mpbayes.stepwise.uncertainty.together import refit_together

Inverses = Callable[[Group], np.ndarray | None]

_BYTES_AT_ONCE = 20e6
_NEAR = 0.05  # Newton's decrement before the last step
_FURTHER_STEPS = 4


def batches(fitted: FittedPlan, count: int) -> list[slice]:
    """As many variants at a time as memory comfortably holds."""
    return slices(count, min(int(_BYTES_AT_ONCE / max(fitted.data.nbytes, 1)), 100))


def unreached(fitted: FittedPlan, variant: xr.Dataset) -> list[Step]:
    """The steps whose own data a variant leaves as they were, as when those are estimates.

    Refits show nothing of such a step's own error.
    """
    workspace, found = fitted.workspace(variant), []
    for step in fitted.structure.steps:
        before, after = (model_arrays(step, w.scope(step)) for w in (fitted.own, workspace))
        if all(array.variable.equals(after[name].variable) for name, array in before.items()):
            found.append(step)
    return found


def approximate(fitted: FittedPlan) -> list[Step]:
    return [step for step in fitted.structure.steps if step.approximate]


def refit(
    fitted: FittedPlan,
    variants: Sequence[xr.Dataset],
    noisy: Collection[Step] = (),
    rng: np.random.Generator | None = None,
    scale: float = 1.0,
    inverse_of: Inverses = lambda group: None,
) -> Versions:
    """Every stage on each variant, started from the estimates; NaN where a step fails.

    The estimates of ``noisy`` steps get a draw of their own error times ``scale``, which later
    stages then see. A group for which ``inverse_of`` gives inverse Hessians takes Newton steps.
    """
    versions = fitted.versions(len(variants))
    if fitted.is_refined:
        for k, data in enumerate(variants):
            variant = replace(fitted, data=data, prepared={})
            refined, _, _ = refine.refine(variant, fitted.fixed, progressbar=False, warn=False)
            reached = refined.status[JOINT].isin(["converged", "boundary"])
            for name in fitted.continuous:
                versions[name][k] = refined.arrays[name].values if reached else np.nan
        return versions
    workspaces = [fitted.workspace(data) for data in variants]
    for step in fitted.structure.steps:
        scopes = [fitted.scope(w, step, versions, k) for k, w in enumerate(workspaces)]
        if step.shared and fitted.groups(step):
            refit_together(fitted, step, scopes, versions, rng if step in noisy else None, scale)
            continue
        for group in fitted.groups(step):
            noise = None
            if rng is not None and step in noisy:
                noise = scale * own_errors(group, len(variants), rng)
            elif quick := group.by_shortcut(scopes):
                lost = _store(quick, scopes, versions, inverse_of(quick))
                if lost.any():  # a shortcut may be undefined where it would be imprecise
                    _store(group.subset(lost), scopes, versions)
                continue
            _store(group, scopes, versions, inverse_of(group), noise)
    return versions


def _store(
    group: Group,
    scopes: Sequence[Scope],
    versions: Versions,
    inverse: np.ndarray | None = None,
    noise: np.ndarray | None = None,
) -> np.ndarray:
    """Refit one group, and mark its rows that failed under any scope."""
    try:
        problems = group.problems(scopes)
    except OtherParameters:
        group.forget(versions)
        return np.ones(len(group.rows), dtype=bool)
    x = modes_of(problems) if inverse is None else _stepped(problems, inverse)
    group.store(versions, problems.estimates(x if noise is None else x + noise.reshape(x.shape)))
    return np.isnan(x).reshape(-1, len(group.rows)).any(axis=0)


def add_up(sums: Versions, changes: Versions) -> None:
    """Add to each parameter's count of refits, the sum of their changes, and that of squares."""
    for name, change in changes.items():
        sums[name] += np.nansum([~np.isnan(change), change, change**2], axis=1)


def own_errors(group: Group, count: int, rng: np.random.Generator) -> np.ndarray:
    """Normal draws (parameter, draw, row) by each row's curvature; none towards a boundary."""
    problems = group.problems()
    covariance = problems.curvature(group.at_estimates(problems)).inverse.transpose(2, 0, 1)
    normals = rng.standard_normal((len(problems.x), count, problems.count))
    flat = (np.einsum("nii->in", covariance) > FLAT_VARIANCE) & problems.bounded[:, None]
    return np.einsum("nij,jdn->idn", covariance_root(covariance), normals) * ~flat[:, None]


def modes_of(problems: Problems) -> np.ndarray:
    """NaN where there is none."""
    with one_blas_thread() if problems.count > 1 else nullcontext():  # small ones wait for threads
        found = problems.solve()
    return np.where(found.status <= Status.BOUNDARY, found.x, np.nan)


def _stepped(problems: Problems, inverse: np.ndarray) -> np.ndarray:
    """As `modes_of`, for data much like the fit's own: by Newton steps, where a few suffice."""
    variants = problems.count // inverse.shape[2]
    inverse = np.tile(inverse, variants) if variants > 1 else inverse
    rows, x = np.arange(problems.count), problems.x.copy()

    def step(at: slice | np.ndarray) -> np.ndarray:
        """Take one, and mark the rows that were still far."""
        value, gradient = problems.loss(rows[at], x[:, at])
        move = np.einsum("ijn,jn->in", inverse[..., at], gradient)
        x[:, at] -= move
        return ~((np.einsum("in,in->n", move, gradient) < _NEAR) & np.isfinite(value))

    with np.errstate(all="ignore"):
        blocks = slices(problems.count, LARGEST_BLOCK)
        far = np.concatenate(map_blocks(lambda at: [step(at), step(at)][1], blocks))
        for _ in range(_FURTHER_STEPS):
            far[far] = step(rows[far]) if far.any() else False
    if far.any():
        modes = problems.solve(far[:, None])
        x[:, far] = np.where(modes.status <= Status.BOUNDARY, modes.x, np.nan)[:, far]
    return x
