"""ArviZ's groups about data, made to agree in their variables and dims."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.sample.predictive import Draws
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.observations import Observation, observations

_PREDICTIVE = {"posterior_predictive", "prior_predictive"}


def about_data(
    posterior: Draws | None, prior: Draws | None, steps: Sequence[Step], pointwise: bool, rng: Any
) -> dict[str, xr.Dataset]:
    """The groups that ArviZ compares with each other, which must have the same variables."""
    first = posterior or prior
    assert first is not None
    fitted, request = first.fitted, first.request
    predicted = {"posterior_predictive": first} if request.posterior_predictive else {}
    predicted |= {"prior_predictive": prior} if prior else {}
    groups, given = {}, fitted.structure.simulate is not None
    if given:
        groups = {name: draws.simulated(rng) for name, draws in predicted.items()}
    if not (pointwise or (predicted and not given)):
        shown = next(iter(groups.values()), fitted.data)
        return groups | {"observed_data": _beside(fitted.data[list(shown)], fitted.data)}

    chosen = _shown_observations(fitted, steps)
    if not chosen and (pointwise or request.posterior_predictive):
        raise ValueError(
            "`log_likelihood` and `posterior_predictive` need a step with an observed variable. "
            "Write the Potential as a pm.CustomDist, or for the draws, give the Plan `simulate=`."
        )
    for name, draws in predicted.items():
        if given:  # its draws of the same variables, under the observed ones' names
            same = {
                k: groups[name][v.variable] for k, v in chosen.items() if v.variable in groups[name]
            }
            groups[name] = _beside(xr.Dataset(same), groups[name]) if same else groups[name]
        elif draws is posterior:
            groups[name] = draws.of_observed(chosen, "predictive", rng)
        else:
            with suppress(ValueError):  # only the prior was asked for
                groups[name] = draws.of_observed(chosen, "predictive", rng)
    if pointwise:
        partly = [s.name for s in steps if any(g.trace.other_potentials for g in fitted.groups(s))]
        warn_once(
            [f"{name}: write its Potential as a pm.Censored or a pm.CustomDist" for name in partly],
            "`log_likelihood` leaves out a Potential that reads the data, and so would `loo`.",
        )
        groups["log_likelihood"] = first.of_observed(chosen, "pointwise").map(_never_constant)
    observed = _beside(first.observed(chosen), fitted.data) if chosen else fitted.data
    return groups | {"observed_data": observed, "constant_data": fitted.data}


def _never_constant(densities: xr.DataArray) -> xr.DataArray:
    """ArviZ's `loo` fails on a term that no parameter moves, such as a series' first value."""
    constant = densities.max(["chain", "draw"]) == densities.min(["chain", "draw"])
    if not constant.any():
        return densities
    shape = densities.sizes["chain"], densities.sizes["draw"]
    ripple = xr.Variable(("chain", "draw"), np.linspace(0, 1e-9, math.prod(shape)).reshape(shape))
    return densities + constant * ripple * np.maximum(abs(densities), 1)


def with_whole_counts(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Draws of a discrete law as integers, and its observed values too, as ArviZ expects."""
    typed = dict(groups)
    for drawn in _PREDICTIVE & set(groups):
        for name in groups[drawn].data_vars.keys() & groups["observed_data"].data_vars.keys():
            arrays = {group: typed[group][name] for group in (drawn, "observed_data")}
            if all(a.dtype.kind == "f" and (a % 1 == 0).all() for a in arrays.values()):
                typed |= {g: typed[g].assign({name: a.astype(np.int64)}) for g, a in arrays.items()}
    return typed


def _beside(shown: xr.Dataset, others: xr.Dataset) -> xr.Dataset:
    """With other variables as coordinates, where they can be looked up but ArviZ leaves them."""
    fitting = {
        name: variable
        for name, variable in others.variables.items()
        if name not in shown.variables
        and (name not in shown.dims or variable.dims == (name,))
        and all(shown.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
    }
    return shown.assign_coords(fitting)


def _shown_observations(fitted: FittedPlan, steps: Sequence[Step]) -> dict[str, Observation]:
    """By their names in ArviZ's groups: those of the first stage that observes any data.

    Where a later step observes the same variable, its model is the fuller, and is used instead.
    """
    every = [law for law in observations(fitted, steps) if not law.of_estimates]
    every = every or observations(fitted, steps)
    first = [law for law in every if not law.step.needs] or every
    shown: dict[str, Observation] = {}
    for each in first:
        same = [other for other in every if each.variable and other.variable == each.variable]
        fullest = same[-1] if same and same[-1].step.needs else each
        shown[f"{each.step.name}_{each.name}" if each.name in shown else each.name] = fullest
    return shown


def without_gaps(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """ArviZ takes NaN for an observation, so variables with gaps become lists of their values.

    The new dim has the old dims' labels as coordinates.
    """
    result = dict(groups)
    densities = groups.get("log_likelihood", xr.Dataset())
    for name, array in densities.data_vars.items():
        known = array.isel(chain=0, draw=0, drop=True).notnull()
        if known.all():
            continue
        dim = "observation" if len(densities) == 1 else f"{name}_observation"
        places = {
            d: xr.Variable(dim, at)
            for d, at in zip(known.dims, np.nonzero(known.values), strict=True)
        }
        for group in {"observed_data", "log_likelihood", *_PREDICTIVE} & set(result):
            if name in result[group]:
                whole = result[group][name].reset_coords(drop=True)
                listed = whole.assign_coords({d: whole[d] for d in places}).isel(places)
                if len(densities) > 1:
                    listed = listed.rename({d: f"{name}_{d}" for d in places})
                rest = result[group].drop_vars([name]) if len(densities) > 1 else xr.Dataset()
                result[group] = rest.assign(
                    {name: listed.assign_coords({dim: np.arange(listed.sizes[dim])})}
                )
    return result
