"""Scenarios: runs that may share a history, and paths of covariates to simulate from."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Values
from mpbayes.data.names import find_dim
from mpbayes.data.survey import Survey

SCENARIO, JOINER = "scenario", "/"

_COMPARED_SITES, _ROUNDING = 64, 2e-7
_FEWEST_VALUES = 12  # distinct ones that two runs must share, for that to be no chance


def as_members(array: xr.DataArray) -> xr.DataArray:
    """With each scenario's members as members, labelled like "ssp585/r1"."""
    member, scenarios = find_dim(array, "member"), list(map(str, array[SCENARIO].values))
    if member is None:
        return array.rename({SCENARIO: "member"}).assign_coords(member=scenarios)
    labels = [f"{a}{JOINER}{b}" for a in scenarios for b in array[member].values]
    bare = array.drop_vars([k for k, c in array.coords.items() if {SCENARIO, member} & {*c.dims}])
    runs = xr.concat([bare.isel({SCENARIO: k}) for k in range(len(scenarios))], member)
    return runs.assign_coords({member: labels})


def positions_of(members: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Where each member is among some labels: whole, or by its scenario or its run; or -1."""
    known = {str(label): k for k, label in enumerate(labels)}
    names = ([name, *name.split(JOINER)] for name in map(str, members))
    return np.array([next((known[n] for n in each if n in known), -1) for each in names])


@dataclass(frozen=True)
class Path:
    covariates: Any
    time: xr.DataArray  # that it covers
    by_member: bool


def paths_of(covariates: Any) -> dict[Any, Path]:
    """Covariates with a scenario dim, by scenario."""
    if isinstance(covariates, xr.DataArray):
        covariates = {covariates.name: covariates}
    named = covariates if isinstance(covariates, Mapping) else {}
    varying = {k: a for k, a in named.items() if SCENARIO in getattr(a, "dims", ())}

    def path(array: xr.DataArray, label: Any) -> xr.DataArray:
        if label not in array[SCENARIO].values:
            raise ValueError(f"Only some covariates have the scenario {label!r}. Give it to all.")
        own = array.assign_coords({SCENARIO: array[SCENARIO]}).sel({SCENARIO: label}, drop=True)
        return own.dropna(find_dim(own, "time") or "time", how="all")

    labels = dict.fromkeys(k for array in varying.values() for k in array[SCENARIO].values.tolist())
    paths = {}
    for label in labels:
        own = {name: path(array, label) for name, array in varying.items()}
        shortest = min((a[find_dim(a, "time") or "time"] for a in own.values()), key=len)
        every = {**named, **own}
        by_member = any(
            isinstance(a, xr.DataArray) and find_dim(a, "member") for a in every.values()
        )
        paths[label] = Path(every.get(None, every), shortest, by_member)
    return paths


def shared_history(values: Values, survey: Survey) -> np.ndarray:
    """Marks the (member, time) at which a member, from its start, repeats another.

    Either may have gaps of its own, or be in single precision. The fuller copy of a time is kept.
    """
    present, usable = survey.present, survey.usable
    repeated, sites = np.zeros(present.shape, dtype=bool), np.flatnonzero(usable)
    if len(present) < 2 or not sites.size:
        return repeated
    sites = sites[2 * usable[sites] >= np.median(usable[sites])]
    sites, firsts = sites[:: len(sites) // _COMPARED_SITES + 1], present.argmax(axis=1)
    low, high = survey.low[sites], survey.high[sites]
    slack = np.minimum(_ROUNDING * np.maximum(abs(low), abs(high)), 1e-4 * (high - low))
    # One time tells most members apart, so lazy data are seldom read again in full.
    starts = np.unique(firsts)
    opening, whole = np.asarray(values[:, starts][..., sites]), None
    for a, b in combinations(range(len(present)), 2):
        first = max(firsts[a], firsts[b])
        at = np.searchsorted(starts, first)
        if (abs(opening[a, at] - opening[b, at]) > slack).any():
            continue
        whole = np.asarray(values[..., sites]) if whole is None else whole
        apart = abs(whole[a, first:] - whole[b, first:])
        length = int(np.argmax(np.r_[(apart > slack).any(axis=-1), True]))
        span, both = slice(first, first + length), ~np.isnan(apart[:length])
        if len(np.unique(whole[a, span][both])) >= _FEWEST_VALUES:
            mine, theirs = (~np.isnan(whole[[a, b], span])).sum(axis=-1)
            repeated[a, span] |= both.any(axis=-1) & (mine < theirs)
            repeated[b, span] |= both.any(axis=-1) & (mine >= theirs)
    return repeated
