"""Ensembles from a process, laid out like the user's data: in memory, or lazily."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Values, check_chunks, chunk_bytes
from mpbayes.compute.memory import require_memory
from mpbayes.compute.tasks import alone, constant, require_dask, task
from mpbayes.compute.threads import Seed, map_blocks, spawn
from mpbayes.data.coarse import Periods
from mpbayes.data.covariates import Covariates, periods_of
from mpbayes.data.panel import Layout
from mpbayes.data.space import OTHER, VARIABLE, Space
from mpbayes.data.time import TimeAxis, requested_stamps
from mpbayes.parts.domain import Times
from mpbayes.parts.parameters import DATA_UNITS, Parameter
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.status import warn_once
from mpbayes.varma.chain import Chain, Parts, for_variable, named_variables
from mpbayes.varma.emulator import times_at
from mpbayes.varma.process import Process
from mpbayes.varma.several.names import Prefixed

Position = tuple[np.random.Generator, Any]  # where a run has got to
Chunks = str | dict[str, int] | None

_TASK_BYTES = 30_000  # of Dask's graph, for each piece of a lazy run
_OTHER_START = "Seasons and trends count from the first of `time`, and not from the fit's."
# The usual names of dims that are not the sites', so that parameters may have some to spare.
_NOT_SITES = (
    "covariate",
    "harmonic",
    "_lag",
    "_pair",
    "_rank",
    "_term",
    "_driver",
    "_dim_0",
    "cross_variable",
    "cross_mode",
    "_dim_1",
    OTHER,
)


def simulate(
    process: Process,
    layout: Layout,
    stamps: np.ndarray,
    covariates: Covariates,
    members: int | None,
    seed: Seed,
    chunks: Chunks = None,
    vet: Callable[[Times], None] = lambda times: None,
) -> Any:
    """Independent runs at the given stamps. A member depends only on the seed and its number.

    ``vet`` is shown the times first.
    """
    if chunks is not None:
        check_chunks(chunks, dict.fromkeys([layout.member_dim or "member", *layout.dims]))
    wanted = layout.time.locate(stamps, "`time`")
    check_size(members, int(wanted[-1] - wanted[0] + 1), layout.space.size, covariates, chunks)
    labels = _member_labels(members, covariates)
    ticks = np.arange(wanted[0], wanted[-1] + 1)
    needed = np.isin(ticks, wanted)
    times = times_at(layout, covariates, ticks, labels, needed)
    vet(times.select(time=needed))
    draw = _in_memory if chunks is None else _lazily
    values = draw(process, times, spawn(seed, len(labels)))
    runs = layout.ensemble(values if needed.all() else values[:, needed], stamps, labels)
    return layout.by_variable(runs if chunks is None else runs.copy(data=_rechunked(runs, chunks)))


def requested(time: Any, axis: TimeAxis, covariates: Covariates) -> np.ndarray:
    """The stamps of a ``time=``. By default the axis's, or those of covariates that lack some."""
    if isinstance(time, int | np.integer):
        require_memory(100.0 * time, f"The labels of {time:,} steps", "Ask for fewer at a time.")
        return axis.stamps_at(np.arange(whole_number("time", time, 1)))
    if time is not None:
        return requested_stamps(time, axis)
    stamps = axis.stamps
    for name, series in covariates.items():
        own = series["time"].values if "time" in series.coords else stamps
        if periods := periods_of(series, axis):
            own = axis.stamps_at(periods.ticks())
        if not np.isin(axis.ticks, ticks := axis.locate(own, f"the covariate {name!r}")).all():
            stamps = own
            _on_skipped_steps(name, ticks, axis)
    return stamps


def covered(time: xr.DataArray, axis: TimeAxis) -> Any:
    """The times of a scenario's path; or if those are coarser than the axis's, all within them."""
    periods = Periods.of(requested_stamps(time), axis)
    return axis.stamps_at(periods.ticks()) if periods else time


def _on_skipped_steps(name: str, ticks: np.ndarray, axis: TimeAxis) -> None:
    """A path by decade would give only Januaries, which might pass for whole years."""
    if (axis.steps_a_year or 1) >= 2 and len(ticks) > 2 and (gap := np.diff(ticks).min()) > 1:
        line = (
            f"the values of {name!r} are {gap:,} or more time steps apart. For every step, "
            "interpolate it to one value a year or a step; or pass `time` to keep these"
        )
        warn_once([line], "The result has only the times of a covariate.")


def axis_of(params: xr.Dataset, stamps: np.ndarray) -> TimeAxis:
    """That of the fit which gave some parameters, as its seasons and trend count from its start."""
    if "first_time" not in params.attrs:
        if "mpbayes_format" in params.attrs:  # an older file that xarray opened
            warn_once(["Take the parameters from mpbayes.load(path).params"], _OTHER_START)
        return TimeAxis.of(stamps)
    try:
        (axis := TimeAxis.from_attrs(params.attrs)).locate(stamps, "`time`")
    except ValueError as error:
        warn_once([str(error)], _OTHER_START)
        return TimeAxis.of(stamps)
    return axis


def sites_and_units(parts: Parts, params: xr.Dataset) -> tuple[Space, dict[str, dict[str, str]]]:
    """Those of the data that a user's parameters describe: attributes by variable, or under ""."""
    if not isinstance(params, xr.Dataset):
        raise TypeError(
            f"`params` must be an xarray Dataset like fit.params, not {type(params).__name__}: "
            "xr.Dataset({'mu': 0, 'sigma': 1, ...}, coords={'lat': ..., 'lon': ...})."
        )
    names = params[VARIABLE].values.tolist() if VARIABLE in params.coords else []
    names = names or (named if len(named := named_variables(parts)) > 1 else [])
    own, like_data, attrs = {VARIABLE} if names else set(), list[xr.DataArray](), {}
    for name in names or [""]:
        declared: list[Parameter] = []
        with suppress(ValueError):  # a part may need other sites or covariates than these
            declared = Chain.example(for_variable(parts, name) if name else parts).parameters
        own |= {dim for parameter in declared for dim in parameter.dims}
        declared = Prefixed(name, declared).parameters
        own |= {dim for parameter in declared for dim in parameter.dims}
        found = [
            params[p.name] for p in declared[::-1] if p.units == DATA_UNITS and p.name in params
        ]
        units = next(filter(None, (array.attrs.get("units") for array in found)), None)
        like_data, attrs[name] = like_data or found, {"units": units} if units else {}
    dims = map(str, dict.fromkeys([*(like_data[0].dims if like_data else ()), *params.dims]))
    space = Space.of(params, [d for d in dims if d not in own and not d.endswith(_NOT_SITES)])
    return space.for_variables(names) if names else space, attrs


def check_size(
    members: int | None, length: int, sites: int, covariates: Covariates, chunks: Chunks
) -> None:
    """``length`` counts the times between the wanted ones, which are drawn too."""
    driven = max((series.sizes.get("member", 1) for series in covariates.values()), default=1)
    count = driven if members is None else whole_number("members", members, 1)
    what = f"{count:,} member(s) of {length:,} steps"
    require_memory(100.0 * (length + count), f"The labels of {what}", "Draw fewer at a time.")
    if chunks is None:
        instead = "Draw fewer at a time, or draw them lazily with chunks='auto'."
        require_memory(8.0 * count * length * sites, what, instead)
    else:
        require_dask("`chunks`")
        pieces = count * max(8.0 * length * sites / chunk_bytes(), 1)
        require_memory(_TASK_BYTES * pieces, f"The tasks for {what}", "Draw fewer at a time.")


def _in_memory(process: Process, times: Times, generators: list[np.random.Generator]) -> np.ndarray:
    values = np.empty((len(generators), len(times.ticks), len(process.active)))
    map_blocks(lambda m: process.run(generators[m], times.select(m), values[m]), range(len(values)))
    return values


def _lazily(process: Process, times: Times, generators: list[np.random.Generator]) -> Values:
    """A long run is a chain of tasks, each of which goes on from the state that the last left."""
    import dask.array as da

    sites, shared = len(process.active), constant(process)
    length = process.block_length * max(chunk_bytes() // (8 * sites * process.block_length), 1)
    runs = []
    for member, rng in enumerate(generators):
        position, pieces = (rng, None), []
        for first in range(0, len(times.ticks), length):
            when = times.select(member, slice(first, first + length))
            values, position = task(_continued, shared, position, constant(when), results=2)
            pieces.append(da.from_delayed(values, (len(when.ticks), sites), float))
        runs.append(da.concatenate(pieces))
    return da.stack(runs)


def _continued(process: Process, start: Position, times: Times) -> tuple[np.ndarray, Position]:
    rng, state = copy.deepcopy(start)  # a task may be run again
    values = np.empty((len(times.ticks), len(process.active)))
    return values, (rng, alone(process.run, rng, times, values, state))


def _rechunked(runs: xr.DataArray, chunks: str | dict[str, int]) -> Values:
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
