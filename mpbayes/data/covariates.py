"""Covariates, matched to the data by calendar period, member label and site."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.compute.memory import require_memory
from mpbayes.data import calendars, decoding
from mpbayes.data.names import find_dim, time_variable
from mpbayes.data.objects import without_seam
from mpbayes.data.scenarios import JOINER, SCENARIO, as_members, positions_of
from mpbayes.data.space import Space
from mpbayes.data.time import TimeAxis

Covariates = dict[str, xr.DataArray]


@dataclass(frozen=True)
class GivenTimes:
    """What the data's times lost in being sorted and turned into UTC."""

    order: np.ndarray  # that sorted them
    zone: Any


def zone_of(times: Any) -> Any:
    """The time zone of an index or a variable, or None."""
    first = np.asarray(times).flat[0] if np.size(times) else None
    return getattr(times.dtype, "tz", None) or getattr(first, "tzinfo", None)


def as_covariates(
    covariates: Any, space: Space, unnamed: str = "covariate", data: GivenTimes | None = None
) -> Covariates:
    """Each covariate by name, on the dims (["member",] "time"[, *sites]), sorted by time.

    One without times follows the ``data`` as those were given, and one without a zone is in theirs.
    """
    if covariates is None:
        return {}
    if isinstance(covariates, xr.DataArray) and "covariate" in covariates.dims:
        covariates = covariates.to_dataset("covariate")
    if isinstance(covariates, pd.DataFrame) and not _is_by_site(covariates, space):
        covariates = dict(covariates.items())
    if not isinstance(covariates, Mapping):
        covariates = {getattr(covariates, "name", None) or unnamed: covariates}
    return {
        str(name): _as_series(str(name), value, space, data) for name, value in covariates.items()
    }


def _is_by_site(table: pd.DataFrame, space: Space) -> bool:
    """Whether its columns are the labels of the sites."""
    space = space.single
    labels = space.coords.get(space.dims[0]) if len(space.dims) == 1 else None
    return (
        labels is not None and space.size > 1 and set(table.columns) == set(labels.values.tolist())
    )


def _as_series(name: str, value: Any, space: Space, data: GivenTimes | None) -> xr.DataArray:
    if isinstance(value, pd.DataFrame) and _is_by_site(value, space):
        columns = [_as_series(name, value[label], space, data) for label in value.columns]
        labels = pd.Index(value.columns, name=space.dims[-1])
        value, data = xr.concat(columns, labels), None
    elif isinstance(value, pd.Series):
        attrs = {key: text for key, text in value.attrs.items() if key == "units"}
        stamps = _stamps(
            name, xr.Variable("time", np.asarray(value.index)), zone_of(value.index), data
        )
        value, data = xr.DataArray(value.to_numpy(), {"time": stamps}, attrs=attrs), None
    elif not isinstance(value, xr.DataArray):
        if np.ndim(value) != 1:
            raise ValueError(
                f"The covariate {name!r} has shape {np.shape(value)}. Pass one value a time "
                "step, or a DataArray with the dim time, and perhaps those of members and sites."
            )
        value = xr.DataArray(np.asarray(value), dims="time")
    if value.sizes.get(SCENARIO, 0) > 1 and SCENARIO not in space.dims:
        value = as_members(value)
    time_dim, member_dim = find_dim(value, "time"), find_dim(value, "member")
    others = [dim for dim in value.dims if dim not in (time_dim, member_dim)]
    value = value.squeeze([dim for dim in others if value.sizes[dim] == 1])
    site_dims = [dim for dim in others if dim in value.dims]
    if time_dim is None or not set(site_dims) <= set(space.dims):
        raise ValueError(
            f"The covariate {name!r} has the dims {value.dims}. It must vary with time, and may "
            f"vary with member and along {space.dims}. Average over other dims, or rename them."
        )
    if value.dtype.kind not in "iufb":
        raise TypeError(f"The covariate {name!r} must hold numbers, not {value.dtype}.")
    if site_dims:
        value = _on_sites(f"The covariate {name!r}", value, space)
    own = [dim for dim in space.dims if dim in value.dims]
    ordered = value.transpose(..., time_dim, *own)
    series = xr.DataArray(
        ordered.values.astype(float),
        dims=[*(["member"] if member_dim else []), "time", *own],
        attrs={key: text for key, text in value.attrs.items() if key == "units"},
    )
    if member_dim in value.coords:
        series["member"] = value[member_dim].values
    if any(variable.dims == (time_dim,) for variable in value.coords.variables.values()):
        times = time_variable(value, time_dim)
        series["time"] = _stamps(name, times, zone_of(times), data)
        return series.sortby("time")
    if data is None or (np.diff(data.order) > 0).all():
        return series
    if series.sizes["time"] != len(data.order):
        raise ValueError(
            f"The data are not in order of time, and the covariate {name!r} has neither times nor "
            "their length. Give it a time coordinate."
        )
    return series.isel(time=data.order)


def _on_sites(what: str, value: xr.DataArray, space: Space) -> xr.DataArray:
    """In memory, and at the data's sites in their order."""
    lacking = {dim: size for dim, size in space.sizes.items() if dim not in value.dims}
    spread = value.drop_vars(list(lacking), errors="ignore").expand_dims(lacking)
    return gathered(space.align(without_seam(spread), what), what)


def _stamps(name: str, times: xr.Variable, zone: Any, data: GivenTimes | None) -> np.ndarray:
    """In UTC, as the data's are if they have a zone; or else by the clock on the wall."""
    stamps = decoding.decode(times)
    if data is None or stamps.dtype.kind != "M" or (zone is None) == (data.zone is None):
        return stamps
    index = pd.DatetimeIndex(stamps)
    if zone is None:
        options = {"ambiguous": np.ones(len(index), dtype=bool), "nonexistent": "shift_forward"}
        moved = index.tz_localize(data.zone, **options).tz_convert(None).values
    else:
        moved = index.tz_localize("UTC").tz_convert(zone).tz_localize(None).values
    within_days = len(index) > 1 and np.diff(np.sort(stamps)).min() < np.timedelta64(20, "h")
    if within_days and (moved != stamps).any():
        raise ValueError(
            f"Only one of the data and the covariate {name!r} has a time zone, so their hours "
            "cannot be matched. Give both one, with .tz_localize, or neither."
        )
    return moved


def on_ticks(
    covariates: Covariates,
    time: TimeAxis,
    ticks: np.ndarray,
    members: np.ndarray | None,
    needed: np.ndarray | bool = True,
) -> np.ndarray:
    """The covariates as (member or 1, time, covariate, site or 1).

    Where a (member, time) is ``needed``, each has a value at some site.
    """
    varies = any("member" in series.dims for series in covariates.values())
    sites = max((_site_count(series) for series in covariates.values()), default=1)
    shape = len(members) if varies and members is not None else 1, len(ticks), len(covariates)
    if sites > 1:
        instead = "Use fewer of them, or fewer times or members at once."
        require_memory(4 * 8 * math.prod(shape) * sites, "Covariates that vary by site", instead)
    table = np.full((*shape, sites), np.nan)
    wanted = np.broadcast_to(needed, np.broadcast_shapes(np.shape(needed), shape[:2]))
    for column, (name, series) in enumerate(covariates.items()):
        what = f"the covariate {name!r}"
        if "member" in series.dims:
            series = _for_members(series, members, what)
        if "time" in series.coords:
            located = time.locate(series["time"].values, what)
        else:
            located = ticks[wanted.any(axis=0)] if series.sizes["time"] < len(ticks) else ticks
            if series.sizes["time"] != len(located):
                raise ValueError(
                    f"There are {len(located)} time steps, but {what} has {series.sizes['time']} "
                    "values and no time coordinate to match them by."
                )
        _, here, there = np.intersect1d(ticks, located, return_indices=True)
        values = series.values.reshape(-1, series.sizes["time"], _site_count(series))
        table[:, here, column] = values[:, there]
        if (lacking := (wanted & ~np.isfinite(table[:, :, column]).any(axis=-1)).any(axis=0)).any():
            first, last = map(calendars.describe, time.stamps_at(ticks[lacking][[0, -1]]))
            raise ValueError(
                f"There is no value of {what} at {lacking.sum():,} time step(s), from {first} to "
                f"{last}. Pass `covariates` that cover them, or select the period that they do."
            )
    return table


def _site_count(series: xr.DataArray) -> int:
    return math.prod(series.shape[series.dims.index("time") + 1 :])


def _for_members(series: xr.DataArray, members: np.ndarray | None, what: str) -> xr.DataArray:
    count = 1 if members is None else len(members)
    if members is not None and "member" in series.coords:
        positions = series.get_index("member").get_indexer(members)
        if (positions < 0).any() and JOINER in str(members[0]):
            positions = positions_of(members, series["member"].values)
        if (positions >= 0).all():
            return series.isel(member=positions)
    elif series.sizes["member"] == count:
        return series
    raise ValueError(
        f"The members of {what} are {series['member'].values.tolist()}, but values are needed "
        f"for {'one member' if members is None else members.tolist()}. Label them alike, or "
        "pass a covariate that all members share."
    )
