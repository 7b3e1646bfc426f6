"""Scenarios: runs that may share a history, and paths of covariates to simulate from."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Values
from mpbayes.data.names import find_dim

SCENARIO, JOINER = "scenario", "/"

_COMPARED_SITES = 64
_FEWEST_VALUES = 12  # distinct ones that two runs must share, for that to be no chance


def as_members(array: xr.DataArray) -> xr.DataArray:
    """With each scenario's members as members, labelled like "ssp585/r1"."""
    member, scenarios = find_dim(array, "member"), array[SCENARIO].values.astype(str)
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


def paths_of(covariates: Any) -> dict[Any, dict[Any, Any]]:
    """Covariates with a scenario dim, by scenario, each over the times that it covers."""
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
    return {label: {**named, **{k: path(a, label) for k, a in varying.items()}} for label in labels}


def shared_history(values: Values, present: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Marks the (member, time) at which a member, from its start, repeats another."""
    repeated, sites = np.zeros(present.shape, dtype=bool), np.flatnonzero(usable)
    if len(present) < 2 or not sites.size:
        return repeated
    sites = np.sort(sites[np.argsort(-usable[sites], kind="stable")][: 16 * _COMPARED_SITES])
    sites, firsts = sites[:: len(sites) // _COMPARED_SITES + 1], present.argmax(axis=1)
    # One time tells most members apart, so lazy data are seldom read again in full.
    starts = np.unique(firsts)
    opening, whole = np.asarray(values[:, starts][..., sites]), None
    for a, b in combinations(np.argsort(firsts, kind="stable").tolist(), 2):
        if not _same(*opening[[a, b], np.searchsorted(starts, firsts[b])]):
            continue
        whole = np.asarray(values[..., sites]) if whole is None else whole
        mine, theirs = whole[a, firsts[b] :], whole[b, firsts[b] :]
        length = int(np.argmin(np.r_[_same(mine, theirs), False]))
        if len(np.unique(mine[:length])) >= _FEWEST_VALUES:
            repeated[b, firsts[b] : firsts[b] + length] = True
    return repeated & present


def _same(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return ((a == b) | (np.isnan(a) & np.isnan(b))).all(axis=-1)
