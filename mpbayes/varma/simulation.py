"""Ensembles from a process, laid out like the user's data: in memory, or lazily."""

import copy
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import check_chunks, chunk_bytes
from mpbayes.compute.memory import require_memory
from mpbayes.compute.tasks import alone, constant, task
from mpbayes.compute.threads import Seed, map_blocks, spawn
from mpbayes.data.covariates import Covariates, on_steps
from mpbayes.data.panel import Layout
from mpbayes.stepwise.settings import whole_number
from mpbayes.temporal.mean import Mean
from mpbayes.varma.process import Process

Position = tuple[np.random.Generator, np.ndarray | None]  # where a run has got to


def simulate(
    process: Process,
    mean: Mean,
    layout: Layout,
    stamps: np.ndarray,
    covariates: Covariates,
    members: int | None,
    seed: Seed,
    chunks: Any = None,
) -> xr.DataArray:
    """Independent runs at the given stamps. A member depends only on the seed and its number."""
    if chunks is not None:
        check_chunks(chunks, dict.fromkeys([layout.member_dim or "member", *layout.dims]))
    wanted = layout.time.locate(stamps, "`time`")
    check_size(members, int(wanted[-1] - wanted[0] + 1), layout.space.size, covariates, chunks)
    labels = _member_labels(members, covariates)
    steps = np.arange(wanted[0], wanted[-1] + 1)
    needed = np.isin(steps, wanted)
    design = mean.design(steps, on_steps(covariates, layout.time, steps, labels, needed))
    draw = _in_memory if chunks is None else _lazily
    values = draw(process, design, spawn(seed, len(labels)))
    runs = layout.ensemble(values if needed.all() else values[:, needed], stamps, labels)
    return runs if chunks is None else runs.copy(data=_rechunked(runs, chunks))


def check_size(
    members: int | None, steps: int, sites: int, covariates: Covariates, chunks: Any
) -> None:
    """``steps`` counts those between the wanted ones, which are drawn too."""
    driven = max((series.sizes.get("member", 1) for series in covariates.values()), default=1)
    count = driven if members is None else whole_number("members", members, 1)
    what = f"{count:,} member(s) of {steps:,} steps"
    require_memory(100.0 * (steps + count), f"The labels of {what}", "Draw fewer at a time.")
    if chunks is None:
        instead = "Draw fewer at a time, or draw them lazily with chunks='auto'."
        require_memory(8.0 * count * steps * sites, what, instead)


def _in_memory(process: Process, design: np.ndarray, generators: list[Any]) -> np.ndarray:
    values = np.empty((len(generators), design.shape[1], len(process.sites.sigma)))
    map_blocks(
        lambda m: process.run(generators[m], design[m % len(design)], values[m]), range(len(values))
    )
    return values


def _lazily(process: Process, design: np.ndarray, generators: list[Any]) -> Any:
    """A long run is a chain of tasks, each of which goes on from the state that the last left."""
    import dask.array as da

    sites, shared = len(process.sites.sigma), constant(process)
    length = process.block_steps * max(chunk_bytes() // (8 * sites * process.block_steps), 1)
    runs = []
    for m, rng in enumerate(generators):
        position, pieces = (rng, None), []
        for first in range(0, design.shape[1], length):
            terms = design[m % len(design), first : first + length]
            values, position = task(_continued, shared, position, terms, results=2)
            pieces.append(da.from_delayed(values, (len(terms), sites), float))
        runs.append(da.concatenate(pieces))
    return da.stack(runs)


def _continued(process: Process, start: Position, design: np.ndarray) -> tuple[Any, Position]:
    rng, state = copy.deepcopy(start)  # a task may be run again
    values = np.empty((len(design), len(process.sites.sigma)))
    return values, (rng, alone(process.run, rng, design, values, state))


def _rechunked(runs: xr.DataArray, chunks: Any) -> Any:
    """With "auto", the chunks in which the runs are drawn. Zarr needs all but the last equal."""
    regular = runs.chunk({dim: max(sizes) for dim, sizes in runs.chunksizes.items()})
    return (regular if chunks == "auto" else regular.chunk(chunks)).data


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
