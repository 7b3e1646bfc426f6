"""Ensembles from a process, laid out like the user's data."""

import numpy as np
import xarray as xr

from mpbayes.data.covariates import Covariates, on_steps
from mpbayes.data.panel import Layout
from mpbayes.memory import require_memory
from mpbayes.stepwise.settings import whole_number
from mpbayes.stepwise.threads import Seed, map_blocks, spawn
from mpbayes.temporal.mean import Mean
from mpbayes.varma.process import Process


def simulate(
    process: Process,
    mean: Mean,
    layout: Layout,
    stamps: np.ndarray,
    covariates: Covariates,
    members: int | None,
    seed: Seed,
) -> xr.DataArray:
    """Independent runs at the given stamps. A member depends only on the seed and its number."""
    count = 1 if members is None else whole_number("members", members, 1)
    what = f"{count:,} member(s) of {len(stamps):,} steps"
    require_memory(8 * count * len(stamps) * layout.space.size, what, "Draw fewer at a time.")
    labels = _member_labels(members, covariates)
    wanted = layout.time.locate(stamps, "`time`")
    steps = np.arange(wanted[0], wanted[-1] + 1)
    needed = np.isin(steps, wanted)
    design = mean.design(steps, on_steps(covariates, layout.time, steps, labels, needed))
    values = np.empty((len(labels), len(steps), layout.space.size))
    generators = spawn(seed, len(labels))
    map_blocks(
        lambda m: process.run(generators[m], design[m % len(design)], values[m]), range(len(labels))
    )
    return layout.ensemble(values if needed.all() else values[:, needed], stamps, labels)


def _member_labels(members: int | None, covariates: Covariates) -> np.ndarray:
    for name, series in covariates.items():
        if "member" in series.dims:
            if members not in (None, series.sizes["member"]):
                raise ValueError(
                    f"The covariate {name!r} differs between its {series.sizes['member']} "
                    f"members, so it cannot drive {members}. Pass `covariates` without a member "
                    "dim, such as their mean, or leave `members` out."
                )
            return series["member"].values
    return np.arange(members or 1)
