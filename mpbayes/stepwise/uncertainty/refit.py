"""The plan's estimates on variants of the data. Chosen settings are kept."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext

import numpy as np
import xarray as xr

from mpbayes.compute.threads import map_blocks, one_blas_thread, slices
from mpbayes.stepwise import joint
from mpbayes.stepwise.fitted import Fitted, Group, Versions
from mpbayes.stepwise.optimize.bfgs import FLAT_VARIANCE, LARGEST_BLOCK
from mpbayes.stepwise.optimize.curvature import covariance_root
from mpbayes.stepwise.optimize.problems import OtherParameters, Problems
from mpbayes.stepwise.run.workspace import Scope, model_arrays
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.structure import JOINT

_BYTES_AT_ONCE = 20e6
_NEAR = 0.05  # Newton's decrement before the last step


def batches(fitted: Fitted, count: int) -> list[slice]:
    """As many variants at a time as memory comfortably holds."""
    return slices(count, min(int(_BYTES_AT_ONCE / max(fitted.data.nbytes, 1)), 100))


def unreached(fitted: Fitted, variant: xr.Dataset) -> list[Step]:
    """The steps whose own data a variant leaves as they were, as when those are estimates.

    Refits show nothing of such a step's own error.
    """
    workspace, found = fitted.workspace(variant), []
    for step in fitted.structure.steps:
        before, after = (model_arrays(step, w.scope(step)) for w in (fitted.own, workspace))
        if all(array.variable.equals(after[name].variable) for name, array in before.items()):
            found.append(step)
    return found


def approximate(fitted: Fitted) -> list[Step]:
    return [step for step in fitted.structure.steps if step.approximate]


def refit(
    fitted: Fitted,
    variants: Sequence[xr.Dataset],
    noisy: Collection[Step] = (),
    rng: np.random.Generator | None = None,
    scale: float = 1.0,
    inverses: Mapping[Group, np.ndarray] | None = None,
) -> Versions:
    """Every stage on each variant, started from the estimates; NaN where a step fails.

    The estimates of ``noisy`` steps get a draw of their own error times ``scale``, which later
    stages then see. A group with its own fit's inverse Hessians in ``inverses`` is `stepped`.
    """
    versions = fitted.versions(len(variants))
    if fitted.is_refined:
        for k, data in enumerate(variants):
            variant = Fitted(fitted.structure, data, fitted.params, fitted.status)
            refined, _, _ = joint.refine(variant, fitted.fixed, progressbar=False, warn=False)
            reached = refined.status[JOINT].isin(["converged", "boundary"])
            for name in fitted.continuous:
                versions[name][k] = refined.arrays[name].values if reached else np.nan
        return versions
    workspaces = [fitted.workspace(data) for data in variants]
    for step in fitted.structure.steps:
        scopes = [fitted.scope(w, step, versions, k) for k, w in enumerate(workspaces)]
        for group in fitted.groups(step):
            try:
                if inverses and group in inverses:
                    problems, x = stepped(group, scopes, inverses[group])
                else:
                    problems, x = solved(group, scopes)
            except OtherParameters:
                group.forget(versions)
                continue
            if rng is not None and step in noisy:
                x = x + scale * own_errors(group, len(variants), rng).reshape(x.shape)
            group.store(versions, problems.estimates(x))
    return versions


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


def solved(
    group: Group, scopes: Sequence[Scope], weak: object = None
) -> tuple[Problems, np.ndarray]:
    """The group under each scope, and its modes: of the posterior, given ``weak`` priors."""
    problems = group.problems(scopes, "mode" if weak is None else "posterior", weak)
    with one_blas_thread() if problems.count > 1 else nullcontext():  # small ones wait for threads
        found = problems.solve()
    return problems, np.where(found.status <= Status.BOUNDARY, found.x, np.nan)


def stepped(
    group: Group, scopes: Sequence[Scope], inverse: np.ndarray
) -> tuple[Problems, np.ndarray]:
    """As `solved`, for data much like the fit's own: by two Newton steps, where they suffice."""
    problems = group.problems(scopes)
    inverse, rows, x = np.tile(inverse, len(scopes)), np.arange(problems.count), problems.x.copy()

    def work(at: slice) -> np.ndarray:
        for _ in range(2):
            value, gradient = problems.loss(rows[at], x[:, at])
            step = np.einsum("ijn,jn->in", inverse[..., at], gradient)
            x[:, at] -= step
        return ~((np.einsum("in,in->n", step, gradient) < _NEAR) & np.isfinite(value))

    with np.errstate(all="ignore"):
        far = np.concatenate(map_blocks(work, slices(problems.count, LARGEST_BLOCK)))
    if far.any():
        modes = problems.solve(far[:, None])
        x[:, far] = np.where(modes.status <= Status.BOUNDARY, modes.x, np.nan)[:, far]
    return problems, x
