"""Forecasts, imputations and predictions of a fit, as labelled Datasets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.compute.memory import require_memory
from mpbayes.compute.threads import Seed, spawn
from mpbayes.data.covariates import Covariates
from mpbayes.data.panel import Layout, Panel
from mpbayes.data.time import requested_stamps
from mpbayes.io.places import as_places
from mpbayes.parts.domain import Times
from mpbayes.parts.temporal import LinearSeries
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.compat import cached_property
from mpbayes.varma.censoring.density import completions, latent_of
from mpbayes.varma.checks.extrapolation import warn_of_extrapolation
from mpbayes.varma.emulator import Emulator, times_at
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.conditioning import Moments, smooth
from mpbayes.varma.prediction.forecast import forecast
from mpbayes.varma.prediction.mixed import Second, others
from mpbayes.varma.prediction.new_places import Interpolated, linked
from mpbayes.varma.prediction.origin import Origin
from mpbayes.varma.prediction.outlook import Outlook
from mpbayes.varma.prediction.records import warn_if_far, warn_of_blackouts, within_bounds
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
    record: tuple[Panel, Times] | None = None  # in place of the training data

    def given(self, panel: Panel, times: Times) -> "Predictor":
        """Its ticks count from the fit's first, and so does its layout."""
        own = self.emulator.layout
        layout = replace(own, member_dim=panel.layout.member_dim, members=panel.layout.members)
        layout = replace(layout, dims=panel.layout.dims, time_dim=panel.layout.time_dim)
        warn_if_far(self.emulator.process, panel, times)
        return replace(self, record=(replace(panel, layout=layout), times))

    def _data(self, purpose: str) -> tuple[Panel, Times]:
        return self.record or (self.emulator.data(purpose), self.emulator.training(purpose)[1])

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
    def _fields(self) -> list[Anomalies]:
        """The first, and any second."""
        process = self.emulator.process
        return list(map(Anomalies.of, [process, process.second] if process.amounts else [process]))

    def origin(self) -> Origin:
        fields, (panel, times) = self._fields, self._data("forecast")
        # Earlier values still tell of the censored ones among the last.
        least = max(field.reach for field in fields) * self.emulator.process.margin.censors

        @cache
        def recent(count: int) -> list[np.ndarray]:
            own = gathered(panel.values[:, -count:], "The last steps of the data")
            return self._anomalies(own, times.select(time=slice(-count, None)))

        def of(k: int) -> Origin:
            end = int(times.ticks[-1]) + 1
            return Origin.of(fields[k], lambda n: recent(max(n, least))[k][:, -n:], end)

        return replace(of(0), second=of(1) if len(fields) > 1 else None)

    def forecast(self, origin: Origin, count: int) -> xr.Dataset:
        layout, first = self.emulator.layout, self.emulator.layout.time.size
        if self.record:
            layout, first = self.record[0].layout, self.record[0].ticks[-1] + 1
        count = whole_number("steps", count, 1)
        self._check_size(layout, count + origin.observed.shape[1], "steps")
        ticks = first + np.arange(count)
        times = times_at(layout, self.covariates, ticks, layout.members)
        warn_of_extrapolation(self.emulator, times)
        origins = [origin, origin.second] if origin.second else [origin]

        def member(m: int, generators: list[np.random.Generator]) -> Outlook:
            moments = [
                forecast(field, own.state[m], own.observed[m], ticks, rngs)
                for (field, rngs), own in zip(self._each(generators), origins, strict=True)
            ]
            return self._outlook(moments, times.select(m))

        return self._dataset(layout, ticks, member, self.seed)

    def impute(self) -> xr.Dataset:
        panel, filled = self._data("impute")
        panel = panel.loaded("impute")
        layout, ticks = panel.layout, panel.ticks
        self._check_size(layout, len(ticks), "members")
        known = self._anomalies(panel.values, filled)
        warn_of_blackouts(self.emulator.process, panel.present)
        times = times_at(layout, self.covariates, ticks, layout.members, needed=False)

        def member(m: int, generators: list[np.random.Generator]) -> Outlook:
            first, *second = (
                smooth(field, x[m], ticks, field.active, rngs)
                for (field, rngs), x in zip(self._each(generators), known, strict=True)
            )
            gaps = first._replace(mean=np.where(np.isnan(panel.values[m]), first.mean, np.nan))
            return self._outlook([gaps, *second], times.select(m)).keeping(panel.values[m])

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
        given = emulator.others(covariates, layout=layout)
        fields = self._anomalies(panel.values, fitted)
        anywhere = emulator.process.active.reshape(-1, old.space.single.size).sum(axis=0) > 0
        parts = []
        for name, own in emulator.by_variable.items():
            known = [x[:, :, old.space.sites_of(name)] for x in fields]
            if own.among:  # its own law has other units than that of all variables
                known[0] = known[0] * self._scale_over(own, old.space.sites_of(name), fitted)
            parts.append(Interpolated.of(own, known, new, site_covariates, anywhere))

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
                second = parts[k].amounts(m, span, generators)
                wanted = scores.select(at), second and second.select(at), when.select(time=at)
                outlooks.append(parts[k].margins.outlook(*wanted, self._q, for_parameters[k]))
            return Outlook.joined(outlooks, np.concatenate, -1)

        return self._dataset(layout, ticks, member, for_members)

    def _scale_over(self, own: Emulator, sites: slice, times: Times) -> np.ndarray:
        """(member or 1, time, site, 1): the scale at one variable's sites, over its own law's."""
        law, ratios = own.process.temporal, []
        for when in map(times.select, range(len(times.table))):
            alone = np.where(law.active, law.scale(when.select(site=sites)), 1)
            ratios.append(self._law.scale(when)[:, sites] / alone)
        return np.array(ratios)[..., None]

    def _each(
        self, generators: list[np.random.Generator]
    ) -> list[tuple[Anomalies, list[np.random.Generator]]]:
        return [(f, others(generators) if k else generators) for k, f in enumerate(self._fields)]

    def _anomalies(self, values: np.ndarray, times: Times) -> list[np.ndarray]:
        """Each field's, for (member, time, site) values, with a last axis for their versions."""
        process = self.emulator.process
        if self.record:
            values = within_bounds(process, values, times)
        latent = latent_of(process, values, times)
        if not (latent.sides.any() or process.amounts):
            return [(latent.x + latent.driven)[..., None]]
        count = int(np.clip(_VERSION_VALUES // values.size, _FEWEST_VERSIONS, _MOST_VERSIONS))
        needed = 40.0 * count * values.size * len(self._fields)
        require_memory(needed, "Drawing the zeros' scores", "Fit a shorter period.")
        own, *second = completions(process, latent, times.ticks, count)
        return [own + np.expand_dims(latent.driven, -1), *second]

    def _outlook(self, fields: list[Moments], times: Times) -> Outlook:
        level, sd, process = self._law.mean(times), self._law.scale(times), self.emulator.process
        mean, variance, draws, apart = (np.where(self._law.active, part, 0) for part in fields[0])
        variance = np.where(np.isnan(level), np.nan, sd**2 * variance)
        scores = Moments(level + sd * mean, variance, level + sd * draws, sd * apart)
        second = Second.of(fields[1], process.amounts) if process.amounts else None
        return Outlook.of(process.margin, scores, second, times, self._q)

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
