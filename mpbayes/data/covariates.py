"""Covariates, matched to the data by calendar period, member label and site."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.data import calendars
from mpbayes.data.coarse import UTC_OFFSET, Periods
from mpbayes.data.scenarios import JOINER, positions_of
from mpbayes.data.time import TimeAxis

Covariates = dict[str, xr.DataArray]

_HELD = "held"  # the attribute of a covariate that has its one value at all times


def held_at(value: float) -> xr.DataArray:
    return xr.DataArray([value], dims="time", attrs={_HELD: True})


@dataclass(frozen=True)
class GivenTimes:
    """What the data's times lost in being sorted and turned into UTC."""

    order: np.ndarray  # that sorted them
    zone: Any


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
        values = series.values.reshape(-1, series.sizes["time"], _site_count(series))
        if series.attrs.get(_HELD):
            located, values = ticks, values.repeat(len(ticks), axis=1)
        elif periods := periods_of(series, time):
            located, values = ticks, periods.interpolated(values, ticks)
        elif "time" in series.coords:
            located = time.locate(series["time"].values, what)
        else:
            located = ticks[wanted.any(axis=0)] if series.sizes["time"] < len(ticks) else ticks
            if series.sizes["time"] != len(located):
                raise ValueError(
                    f"There are {len(located)} time steps, but {what} has {series.sizes['time']} "
                    "values and no time coordinate to match them by."
                )
        _, here, there = np.intersect1d(ticks, located, return_indices=True)
        table[:, here, column] = values[:, there]
        if (lacking := (wanted & ~np.isfinite(table[:, :, column]).any(axis=-1)).any(axis=0)).any():
            first, last = map(calendars.describe, time.stamps_at(ticks[lacking][[0, -1]]))
            raise ValueError(
                f"There is no value of {what} at {lacking.sum():,} time step(s), from {first} to "
                f"{last}. Pass `covariates` that cover them, or select the period that they do."
            )
    return table


def periods_of(series: xr.DataArray, time: TimeAxis) -> Periods | None:
    """Those of a covariate that is coarser than the data."""
    if "time" not in series.coords:
        return None
    return Periods.of(series["time"].values, time, series.attrs.get(UTC_OFFSET, 0))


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
