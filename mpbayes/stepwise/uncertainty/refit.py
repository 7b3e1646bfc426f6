"""Variants of the data, and the plan's estimates on them. Chosen settings are kept."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from mpbayes.compute.threads import slices
from mpbayes.stepwise import joint
from mpbayes.stepwise.fitted import Fitted, Group, Versions
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.run.inputs import Scope
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.structure import JOINT

_BYTES_AT_ONCE = 20e6


def batches(fitted: Fitted, count: int) -> list[slice]:
    """As many variants at a time as memory comfortably holds."""
    return slices(count, min(int(_BYTES_AT_ONCE / max(fitted.data.nbytes, 1)), 100))


def cluster_size(fitted: Fitted) -> int:
    dim = fitted.structure.cluster
    if dim not in fitted.data.dims:
        raise ValueError(
            f"The data have no dim {dim!r}. Name the dim of their independent replicates with "
            "Plan(..., cluster=...)."
        )
    return fitted.data.sizes[dim]


def replicate(fitted: Fitted, rng: np.random.Generator) -> xr.Dataset:
    """New data from the fitted model; without a way to simulate, resampled clusters."""
    if fitted.structure.simulate is not None:
        return fitted.data.assign(fitted.simulated(rng, fitted.arrays))
    size = cluster_size(fitted)
    return fitted.data.isel({fitted.structure.cluster: rng.integers(size, size=size)})


def without(fitted: Fitted, dropped: np.ndarray) -> xr.Dataset:
    """The data less the marked clusters."""
    if fitted.structure.leave_out is not None:
        return fitted.structure.leave_out(fitted.data, dropped)
    return fitted.data.isel({fitted.structure.cluster: ~dropped})


def refit(fitted: Fitted, variants: Sequence[xr.Dataset]) -> Versions:
    """Every stage on each variant, started from the estimates; NaN where a step fails."""
    versions = fitted.versions(len(variants))
    if fitted.structure.is_refined(fitted.status):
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
            problems, x = solved(group, scopes)
            group.store(versions, problems.estimates(x))
    return versions


def solved(
    group: Group, scopes: Sequence[Scope], weak: object = None
) -> tuple[Problems, np.ndarray]:
    """The group under each scope, and its modes: of the posterior, given ``weak`` priors."""
    problems = group.problems(scopes, "mode" if weak is None else "posterior", weak)
    x, status = problems.modes()
    return problems, np.where(status <= Status.BOUNDARY, x, np.nan)
