"""Forecasts, imputations and predictions of a fit, as labelled Datasets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.compute.memory import require_memory
from mpbayes.compute.threads import Seed, spawn
from mpbayes.data.covariates import Covariates
from mpbayes.data.panel import Layout
from mpbayes.data.time import requested_stamps
from mpbayes.io.places import as_places
from mpbayes.parts.domain import Times
from mpbayes.parts.temporal import LinearSeries
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.compat import cached_property
from mpbayes.varma.censoring.density import completions
from mpbayes.varma.checks.extrapolation import warn_of_extrapolation
from mpbayes.varma.emulator import Emulator, times_at
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.conditioning import Moments, smooth
from mpbayes.varma.prediction.forecast import forecast
from mpbayes.varma.prediction.new_places import Interpolated, linked
from mpbayes.varma.prediction.origin import Origin
from mpbayes.varma.prediction.outlook import Outlook
from mpbayes.varma.quantiles import Probabilities, checked

_USUAL_QUANTILES = (0.05, 0.5, 0.95)
_FEWEST_VERSIONS, _MOST_VERSIONS, _VERSION_VALUES = 12, 200, 4e6


def can_predict(emulator: Emulator) -> bool:
    """False if a stage failed, so that there is no joint model, or if its law is not linear."""
    try:
        emulator.process.linear("predict")
    except ValueError:
        return False
    return bool(emulator.chain.has_estimates(emulator.params).any())


@dataclass(frozen=True, eq=False)
class Predictor:
    emulator: Emulator
    covariates: Covariates
    draws: int = 0
    seed: Seed = None
    quantiles: Probabilities | None = None

    @property
    def _law(self) -> LinearSeries:
        return self.emulator.process.linear("forecast, impute or predict")

    @cached_property
    def _q(self) -> np.ndarray:
        """With a margin, an sd alone would mislead, so there are quantiles by default."""
        if self.quantiles is not None:
            return np.atleast_1d(checked(self.quantiles, "quantiles"))
        return np.array(_USUAL_QUANTILES if self.emulator.chain.has_margin.any() else [])

    @cached_property
    def _process(self) -> Anomalies:
        process = self.emulator.process
        return Anomalies(self._law.system, process.spatial, process.active)

    def origin(self) -> Origin:
        process, (values, times) = self._process, self.emulator.training("forecast")

        def last(count: int) -> np.ndarray:
            # Earlier values still tell of the censored ones among these.
            span = slice(-max(count, process.reach * self.emulator.process.margin.censors), None)
            recent = gathered(values[:, span], "The last steps of the data")
            return self._anomalies(recent, times.select(time=span))[:, -count:]

        return Origin.of(process, last, len(times.ticks))

    def forecast(self, origin: Origin, count: int) -> xr.Dataset:
        layout = self.emulator.layout
        count = whole_number("steps", count, 1)
        self._check_size(layout, count + origin.observed.shape[1], "steps")
        ticks = layout.time.size + np.arange(count)
        times = times_at(layout, self.covariates, ticks, layout.members)
        warn_of_extrapolation(self.emulator, times)

        def member(m: int, generators: list[np.random.Generator]) -> Outlook:
            moments = forecast(
                self._process, origin.state[m], origin.observed[m], ticks, generators
            )
            return self._outlook(moments, times.select(m))

        return self._dataset(layout, ticks, member, self.seed)

    def impute(self) -> xr.Dataset:
        process, panel = self._process, self.emulator.data("impute").loaded("impute")
        layout, ticks = panel.layout, panel.ticks
        self._check_size(layout, len(ticks), "members")
        x = self._anomalies(panel.values, self.emulator.training("impute")[1])
        times = times_at(layout, self.covariates, ticks, layout.members, needed=False)

        def member(m: int, generators: list[np.random.Generator]) -> Outlook:
            moments = smooth(process, x[m], ticks, process.active, generators)
            gaps = np.where(np.isnan(panel.values[m]), moments[0], np.nan), *moments[1:]
            return self._outlook(gaps, times.select(m)).keeping(panel.values[m])

        return self._dataset(layout, ticks, member, self.seed)

    def predict(self, sites: Any, time: Any, covariates: Any, site_covariates: Any) -> xr.Dataset:
        emulator, panel = self.emulator, self.emulator.data("predict").loaded("predict")
        old, fitted = panel.layout, emulator.training("predict")[1]
        new = as_places(sites, old.space.single)
        space = new.for_variables(old.space.variables) if old.space.variables else new
        dims = (*filter(None, [old.member_dim, old.time_dim]), *new.dims)
        layout, ticks = replace(old, space=space, dims=dims), panel.ticks
        if time is not None:
            ticks = old.time.locate(requested_stamps(time, old.time), "`time`")
        if covariates is None and fitted.table.shape[-1] > 1:
            raise ValueError(
                "The fit has covariates that vary by site. Pass `covariates` at the new places."
            )
        given, x = emulator.others(covariates, layout=layout), self._anomalies(panel.values, fitted)
        anywhere = emulator.process.active.reshape(-1, old.space.single.size).any(axis=0)
        parts = [
            Interpolated.of(own, self._of_variable(name, own, x), new, site_covariates, anywhere)
            for name, own in emulator.by_variable.items()
        ]

        # Data further away than the process remembers are left out; `time` may go beyond them.
        reach = max(part.places.process.reach for part in parts)
        first = min(ticks[0], max(ticks[0] - reach, 0))
        end = max(ticks[-1] + 1, min(ticks[-1] + reach, len(panel.ticks)))
        self._check_size(layout, int(end - first), "places or times", old.space.size)
        span, at = np.arange(first, end), ticks - first
        needed = np.isin(span, ticks) & (time is not None)
        times = times_at(layout, given, span, layout.members, needed)
        if times.table.shape[-1] == fitted.table.shape[-1] == 1:
            warn_of_extrapolation(emulator, times.select(time=at))
        *seeds, for_members = spawn(self.seed, len(parts) + 1)
        # A draw has the same parameters in every member, however many others are drawn.
        for_parameters = [seed.spawn(self.draws) for seed in seeds]
        parameters = [
            p.places.draw_parameters(g) for p, g in zip(parts, for_parameters, strict=True)
        ]

        def member(m: int, generators: list[np.random.Generator]) -> Outlook:
            outlooks = []
            for k, anomalies in enumerate(linked(parts, emulator, new, m, span, generators)):
                when = times.select(m, site=space.sites_of(space.names[k]))
                scores = parts[k].places.scores(
                    anomalies, parts[k].during(m, span), when, parameters[k]
                )
                wanted = scores[0][at], scores[1][at], scores[2][:, at]
                margins, when = parts[k].margins, when.select(time=at)
                outlooks.append(margins.outlook(wanted, when, self._q, for_parameters[k]))
            return Outlook.joined(outlooks, np.concatenate, -1)

        return self._dataset(layout, ticks, member, for_members)

    def _of_variable(self, name: str, own: Emulator, x: np.ndarray) -> np.ndarray:
        """Its share of the training data's `_anomalies`, in the units of its ``own`` law."""
        sites, times = (
            self.emulator.layout.space.sites_of(name),
            self.emulator.training("predict")[1],
        )
        if not own.among:
            return x[:, :, sites]
        ratios = [
            self._law.scale(when)[:, sites]
            / np.where(own.process.active, own.process.temporal.scale(when.select(site=sites)), 1)
            for when in map(times.select, range(len(x)))
        ]
        return x[:, :, sites] * np.array(ratios)[..., None]

    def _anomalies(self, values: np.ndarray, times: Times) -> np.ndarray:
        """Of (member, time, site) values, with a last axis for versions of the censored ones."""
        process, (x, censored) = self._process, self.emulator.process.anomalies(values, times)
        if not censored.any():
            return x[..., None]
        count = int(np.clip(_VERSION_VALUES // x.size, _FEWEST_VERSIONS, _MOST_VERSIONS))
        require_memory(32.0 * count * x.size, "Drawing the zeros' scores", "Fit a shorter period.")
        driven = self.emulator.process.driven(x, censored, times)
        return driven[..., None] + completions(
            process.dynamics,
            process.spatial,
            x - driven,
            censored,
            times.ticks,
            process.active,
            count,
        )

    def _outlook(self, anomalies: Moments, times: Times) -> Outlook:
        level, sd = self._law.mean(times), self._law.scale(times)
        mean, variance, draws = (np.where(self._law.active, part, 0) for part in anomalies)
        variance = np.where(np.isnan(level), np.nan, sd**2 * variance)
        scores = level + sd * mean, variance, level + sd * draws
        return Outlook.of(self.emulator.process.margin, scores, times, self._q)

    def _check_size(self, layout: Layout, length: int, what: str, more: int = 0) -> None:
        copies = (whole_number("draws", self.draws, 0) + 2 + len(self._q)) * (
            layout.member_count + 3
        )
        needed = 8 * copies * length * (layout.space.size + more)
        require_memory(needed, "This prediction", f"Ask for fewer draws or {what} at a time.")

    def _dataset(
        self,
        layout: Layout,
        ticks: np.ndarray,
        member: Callable[[int, list[np.random.Generator]], Outlook],
        seed: Seed,
    ) -> xr.Dataset:
        count, stamps = layout.member_count, layout.time.stamps_at(ticks)
        members = [member(m, rng.spawn(self.draws)) for m, rng in enumerate(spawn(seed, count))]
        both = Outlook.joined(members, np.stack, -3)
        parts = {"expected": both.mean, "sd": np.sqrt(np.maximum(both.variance, 0))}
        result = {name: layout.on_members(values, stamps) for name, values in parts.items()}
        result["sd"].attrs = {"long_name": "standard deviation of the error"}
        result["sd"].attrs |= {"units": layout.units} if layout.units else {}
        if self.draws:
            result["draws"] = layout.on_members(both.draws, stamps, "draw")
        if self._q.size:
            quantiles = layout.on_members(both.quantiles, stamps, "quantile")
            result["quantiles"] = quantiles.assign_coords(quantile=self._q)
        return xr.Dataset(result)
