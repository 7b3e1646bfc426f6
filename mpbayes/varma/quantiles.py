"""Each site's marginal quantiles, such as return levels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import xarray as xr
from scipy import special

from mpbayes.compute.memory import require_memory
from mpbayes.compute.threads import Seed
from mpbayes.data.covariates import Covariates
from mpbayes.parts.domain import Times
from mpbayes.parts.part import is_built_in
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.structure import Structure
from mpbayes.stepwise.uncertainty.bootstrap import intervals_of
from mpbayes.stepwise.uncertainty.replicates import simulated
from mpbayes.varma.chain import Chain
from mpbayes.varma.checks.extrapolation import warn_of_extrapolation
from mpbayes.varma.emulator import Emulator, times_at
from mpbayes.varma.process import linear

Probabilities = float | Sequence[float]


def checked(q: Probabilities, name: str) -> np.ndarray:
    try:
        levels = np.asarray(q, dtype=float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"`{name}` must be one or more probabilities between 0 and 1; got {q!r}. The level "
            "that is passed once in 50 time steps is at 1 - 1/50."
        )
    return levels


class Quantiles:
    """Those of some probabilities at some times, as a function of the parameters."""

    def __init__(
        self, emulator: Emulator, q: Probabilities, stamps: np.ndarray, covariates: Covariates
    ) -> None:
        self._chain, self._q, self._stamps = emulator.chain, checked(q, "q"), stamps
        layout = emulator.layout
        for series in (each for each in covariates.values() if "member" in each.dims):
            dim, labels = layout.member_dim or "member", series["member"].values
            layout = replace(layout, member_dim=dim, members=labels)
        self._layout, ticks = layout, layout.time.locate(stamps, "`time`")
        size = self._q.size * layout.member_count * len(ticks) * layout.space.size
        require_memory(32.0 * size, "These quantiles", "Ask for fewer at a time, or pass `time`.")
        self._times = times_at(layout, covariates, ticks, layout.members)
        warn_of_extrapolation(emulator, self._times)
        if not is_built_in(emulator.chain.parts.spatial):  # a user's law may not be normal
            emulator.process.require_gaussian("give quantiles")

    def __call__(self, params: xr.Dataset) -> np.ndarray:
        """(probability, member or 1, time, site)."""
        return self._at(params, special.ndtri(self._q.ravel()))

    def bounds(
        self, fitted: FittedPlan, level: float, replicates: int, seed: Seed, progressbar: bool
    ) -> np.ndarray:
        """(lower and upper, …): in the order of the probabilities, and none of them impossible.

        A far quantile's error is a factor on its distance from the median. So the bootstrap's bias
        is taken out on a scale that is the log of that distance, except close by.
        """
        low, median, high = self._at(fitted.params, np.array([-1.0, 0.0, 1.0]))
        unit = np.where(high > low, (high - low) / 2, np.abs(self(fitted.params) - median))
        unit, needed = np.where(unit > 0, unit, 1), self._needed(fitted)

        def stretched(params: xr.Dataset) -> np.ndarray:
            return np.arcsinh((self(params) - median) / unit)

        source, order = simulated(needed), np.argsort(self._q.ravel())
        found = intervals_of(needed, source, stretched, level, replicates, seed, progressbar)
        found = np.maximum(median + unit * np.sinh(found), self._floor(fitted.params))
        found[0, order] = np.maximum.accumulate(found[0, order])
        found[1, order[::-1]] = np.minimum.accumulate(found[1, order[::-1]])
        return found

    def _at(self, params: xr.Dataset, scores: np.ndarray) -> np.ndarray:
        members = [self._times.select(m) for m in range(len(self._times.table))]
        return np.stack([_of_member(self._chain, params, scores, each) for each in members], axis=1)

    def _floor(self, params: xr.Dataset) -> np.ndarray:
        """(site,): 0 where the margin has no negative values, and otherwise -inf."""
        margin, when = self._chain.margin_law(params), self._times.select(0, slice(1))
        lowest = margin.from_normal(np.full((1, len(margin.active)), -np.inf), when)[0]
        return np.where(lowest == 0, 0, -np.inf)

    def labelled(self, values: np.ndarray, *leading: str) -> xr.DataArray:
        """Values of (*leading, probability, member or 1, time, site), laid out like the data."""
        values = np.repeat(values, self._layout.member_count // values.shape[-3], axis=-3)
        array = self._layout.on_members(values, self._stamps, *leading, "quantile")
        array = array.assign_coords(quantile=self._q.ravel())
        return array if self._q.ndim else array.isel(quantile=0)

    def _needed(self, fitted: FittedPlan) -> FittedPlan:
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


def _of_member(chain: Chain, params: xr.Dataset, scores: np.ndarray, times: Times) -> np.ndarray:
    margin = chain.margin_law(params, check=False)
    centre, sd = np.zeros((len(times.ticks), chain.domain.space.size)), np.ones(1)
    if not chain.has_margin.all():
        law = chain.temporal_law(params, margin.active, check=False)
        process = cache(lambda: chain.process(params, check=False))
        law = law.given(lambda rng, ticks: process().noise(rng, ticks))
        law = linear(law, "give quantiles")
        centre, sd = law.mean(times), law.spread(times)
    return np.array([margin.from_normal(centre + sd * score, times) for score in scores])
