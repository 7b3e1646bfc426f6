"""Each site's distribution at some times, as a function of the parameters."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.data.covariates import Covariates
from mpbayes.data.space import VARIABLE
from mpbayes.data.units import same_units
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.parts.part import is_built_in
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.structure import Structure
from mpbayes.varma.checks.extrapolation import warn_of_extrapolation
from mpbayes.varma.emulator import Emulator, times_at
from mpbayes.varma.process import linear


@dataclass(frozen=True)
class Marginal:
    """One member's. Arrays are (time, site), or broadcast to that."""

    margin: MarginLaw
    centre: np.ndarray  # of the margin's scores
    sd: np.ndarray
    times: Times

    def values(self, scores: np.ndarray) -> np.ndarray:
        return self.margin.from_normal(self.centre + self.sd * scores, self.times)

    @np.errstate(all="ignore")
    def outward(self, values: np.ndarray) -> np.ndarray:
        """Standard normal scores, which rise towards the tail that the margin is for."""
        values, margin = np.broadcast_to(values, self.centre.shape), self.margin
        scores = (margin.to_normal(values, self.times) - self.centre) / self.sd
        scores[margin.censored(values) & (values < 0)] = -np.inf
        usual = self.values(np.zeros(1))
        certain = np.where(values >= usual, np.inf, -np.inf) + 0 * (values - usual)
        return np.where(margin.active & (self.sd > 0), scores, certain) * margin.tail


class Marginals:
    def __init__(self, emulator: Emulator, stamps: np.ndarray, covariates: Covariates) -> None:
        self._chain, self._stamps, layout = emulator.chain, stamps, emulator.layout
        for series in (each for each in covariates.values() if "member" in each.dims):
            dim, labels = layout.member_dim or "member", series["member"].values
            layout = replace(layout, member_dim=dim, members=labels)
        self._layout = layout
        self.check_size(1)
        self._times = times_at(
            layout, covariates, layout.time.locate(stamps, "`time`"), layout.members
        )
        warn_of_extrapolation(emulator, self._times)
        if not is_built_in(emulator.chain.parts.spatial):  # a user's law may not be normal
            emulator.process.require_gaussian("give quantiles")

    @property
    def size(self) -> int:
        return self._layout.space.size

    def check_size(self, count: int) -> None:
        size = count * self._layout.member_count * len(self._stamps) * self._layout.space.size
        require_memory(32.0 * size, "These values", "Ask for fewer at a time, or pass `time`.")

    def at(self, params: xr.Dataset) -> list[Marginal]:
        """One for each member, or one for all."""
        chain, found = self._chain, []
        margin, law = chain.margin_law(params, check=False), None
        if not chain.has_margin.all():
            process = cache(lambda: chain.process(params, check=False))
            own = chain.temporal_law(params, margin.active, check=False)
            law = linear(own.given(lambda rng, t: process().noise(rng, t)), "give quantiles")
        for times in map(self._times.select, range(len(self._times.table))):
            centre, sd = (law.mean(times), law.spread(times)) if law else (np.zeros(1), np.ones(1))
            centre = np.broadcast_to(centre, (len(times.ticks), len(margin.active)))
            found.append(Marginal(margin, centre, sd, times))
        return found

    def flat(self, value: Any, name: str) -> np.ndarray:
        """(value, time or 1, site or 1), from a user's numbers, or an array on the sites."""
        space, dim = self._layout.space, self._layout.time_dim
        if isinstance(value, xr.Dataset | xr.DataArray):
            value = self._by_variable(value, name)
        if not isinstance(value, xr.DataArray):
            if np.ndim(value) > 1 or np.asarray(value).dtype.kind not in "iuf":
                raise ValueError(f"`{name}` must be a number, a list of them, or a DataArray.")
            return np.reshape(value, (-1, 1, 1)).astype(float)
        if dim in value.dims:
            axis, value = self._layout.time, value.sortby(dim)
            wanted, own = (axis.locate(s, f"`{name}`") for s in (self._stamps, value[dim].values))
            value = value.assign_coords({dim: own}).reindex({dim: wanted})
        if set(value.dims) & set(space.dims):
            lacking = {k: size for k, size in space.sizes.items() if k not in value.dims}
            spread = value.drop_vars(list(lacking), errors="ignore").expand_dims(lacking)
            value = space.align(spread, f"`{name}`")
        leading = [dim] if dim in value.dims else []
        return np.asarray(space.flatten(value, *leading), float).reshape(1, -1, space.size)

    def _by_variable(self, value: xr.Dataset | xr.DataArray, name: str) -> xr.DataArray:
        """With several variables, along a dim of them. One that is not given is NaN."""
        layout, variables = self._layout, list(self._layout.space.variables)
        if (
            isinstance(value, xr.DataArray)
            and value.name in variables
            and VARIABLE not in value.dims
        ):
            value = value.to_dataset()
        if isinstance(value, xr.DataArray):
            arrays = {"": value}
        elif variables and set(value) & set(variables):
            arrays = {each: value[each] for each in variables if each in value}
        elif not variables and (layout.name in value or (len(value) == 1 and not layout.name)):
            arrays = {"": value[layout.name if layout.name in value else next(iter(value))]}
        else:
            raise ValueError(f"`{name}` lacks the fitted {variables or layout.name!r}.")
        for each, array in arrays.items():
            own, fitted = array.attrs.get("units"), layout.of_variable(each).units
            if not same_units(own, fitted):
                raise ValueError(
                    f"`{name}` is in {own!r}, but the data were in {fitted!r}. Convert it, and set "
                    "its `units` attribute."
                )
        if "" in arrays:
            return arrays[""]
        return xr.Dataset(arrays).to_dataarray(VARIABLE).reindex({VARIABLE: variables})

    def labelled(self, values: np.ndarray, *leading: str) -> xr.DataArray:
        """Values of (*leading, member or 1, time, site), laid out like the data."""
        values = np.repeat(values, self._layout.member_count // values.shape[-3], axis=-3)
        return self._layout.on_members(values, self._stamps, *leading)

    def on_sites(self, values: np.ndarray, *leading: str) -> xr.DataArray:
        return self._layout.space.unflatten(values, *leading)

    def needed(self, fitted: FittedPlan) -> FittedPlan:
        """With only the steps whose estimates they depend on."""
        first = {each.name for each in next(iter(self._chain.declared.values()))}
        steps = [step for step in fitted.structure.steps if first & set(step.estimates)]
        if not self._chain.has_margin.all():
            spatial = {each.name for each in self._chain.declared["spatial"]}
            steps = [step for step in fitted.structure.steps if not spatial & set(step.estimates)]
        if fitted.is_refined:
            return fitted
        structure = Structure([[step] for step in steps], fitted.structure.simulate)
        return replace(fitted, structure=structure)
