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
from mpbayes.data.places import as_places
from mpbayes.data.time import requested_stamps
from mpbayes.parts.domain import Times
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.linear import LinearLaw
from mpbayes.varma.cautions import overreaching
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.calibration import variance_factor
from mpbayes.varma.prediction.conditioning import Moments, smooth
from mpbayes.varma.prediction.forecast import forecast
from mpbayes.varma.prediction.origin import Origin
from mpbayes.varma.prediction.places import Places
from mpbayes.varma.trained import Trained, times_at


def can_predict(trained: Trained) -> bool:
    """False if a stage failed, so that there is no joint model, or if its law is not linear."""
    try:
        linear = isinstance(trained.process.temporal, LinearLaw)
    except ValueError:
        return False
    return linear and bool(trained.chain.has_estimates(trained.params).any())


@dataclass(frozen=True, eq=False)
class Predictor:
    trained: Trained
    covariates: Covariates

    @cached_property
    def _law(self) -> LinearLaw:
        if not isinstance(law := self.trained.process.temporal, LinearLaw):
            raise ValueError(
                f"{type(self.trained.chain.parts.temporal).__name__} cannot forecast, impute or "
                "predict, as its law is not a mpbayes.extend.LinearLaw. It can still simulate."
            )
        return law

    @cached_property
    def _process(self) -> Anomalies:
        process = self.trained.process
        return Anomalies(self._law.dynamics, process.spatial, process.active)

    def origin(self) -> Origin:
        process, (values, times) = self._process, self.trained.training("forecast")

        def last(count: int) -> np.ndarray:
            recent = gathered(values[:, -count:], "The last steps of the data")
            return self._anomalies(recent, times.select(time=slice(-count, None)))

        return Origin.of(process, last, len(times.ticks))

    def forecast(self, origin: Origin, count: int, draws: int, seed: Seed) -> xr.Dataset:
        layout = self.trained.layout
        count = whole_number("steps", count, 1)
        self._check_size(layout, count + origin.observed.shape[1], draws, "steps")
        ticks = layout.time.size + np.arange(count)
        times = times_at(layout, self.covariates, ticks, layout.members)

        def member(m: int, generators: list[np.random.Generator]) -> Moments:
            found = forecast(self._process, origin.state[m], origin.observed[m], ticks, generators)
            return self._in_units(found, times.select(m))

        return self._dataset(layout, ticks, member, draws, seed)

    def impute(self, draws: int, seed: Seed) -> xr.Dataset:
        process, panel = self._process, self.trained.data("impute").loaded("impute")
        layout, ticks = panel.layout, panel.ticks
        self._check_size(layout, len(ticks), draws, "members")
        x = self._anomalies(panel.values, self.trained.training("impute")[1])
        times = times_at(layout, self.covariates, ticks, layout.members, needed=False)

        def member(m: int, generators: list[np.random.Generator]) -> Moments:
            found = smooth(process, x[m], ticks, process.active, generators)
            mean, variance, drawn = self._in_units(found, times.select(m))
            seen, values = ~np.isnan(panel.values[m]), panel.values[m]
            return (
                np.where(seen, values, mean),
                np.where(seen, 0, variance),
                np.where(seen, values, drawn),
            )

        return self._dataset(layout, ticks, member, draws, seed)

    def predict(self, sites: Any, time: Any, covariates: Any, draws: int, seed: Seed) -> xr.Dataset:
        law, panel = self._law, self.trained.data("predict").loaded("predict")
        old, fitted = panel.layout, self.trained.training("predict")[1]
        space = as_places(sites, old.space)
        dims = (*filter(None, [old.member_dim, old.time_dim]), *space.dims)
        layout, ticks = replace(old, space=space, dims=dims), panel.ticks
        if time is not None:
            ticks = old.time.locate(requested_stamps(time, old.time), "`time`")
        if covariates is None and fitted.table.shape[-1] > 1:
            raise ValueError(
                "The fit has covariates that vary by site. Pass `covariates` at the new places."
            )
        given = self.trained.others(covariates, layout=layout)
        sound, rows = ~overreaching(law, panel, fitted), panel.rows(law.typical_terms(fitted))
        places = Places.of(law, self._process.spatial, old.space.points, sound, space.points, rows)

        # Data further away than the process remembers are left out; `time` may go beyond them.
        reach = places.process.reach
        first = min(ticks[0], max(ticks[0] - reach, 0))
        end = max(ticks[-1] + 1, min(ticks[-1] + reach, len(panel.ticks)))
        self._check_size(layout, int(end - first), draws, "places or times", old.space.size)
        span = np.arange(first, end)
        inside = np.isin(span, panel.ticks)
        x = np.full((len(panel.values), len(span), old.space.size), np.nan)
        anomalies = self._anomalies(panel.values, fitted)
        x[:, inside] = anomalies[:, span[inside]]
        factor = variance_factor(self._process, anomalies[panel.present.sum(axis=1).argmax()])
        needed = np.isin(span, ticks) & (time is not None)
        times = times_at(layout, given, span, layout.members, needed)
        for_parameters, for_members = spawn(seed, 2)
        parameters = places.draw_parameters(for_parameters, draws)

        def member(m: int, generators: list[np.random.Generator]) -> Moments:
            mean, variance, drawn = places.predict(
                x[m], times.select(m), generators, parameters, factor
            )
            return mean[ticks - first], variance[ticks - first], drawn[:, ticks - first]

        return self._dataset(layout, ticks, member, draws, for_members)

    def _anomalies(self, values: np.ndarray, times: Times) -> np.ndarray:
        """Of (member, time, site) values."""
        return np.stack([self._law.anomalies(own, times.select(m)) for m, own in enumerate(values)])

    def _in_units(self, moments: Moments, times: Times) -> Moments:
        level, sd = self._law.mean(times), self._law.scale(times)
        mean, variance, draws = (np.where(self._law.active, part, 0) for part in moments)
        variance = np.where(np.isnan(level), np.nan, sd**2 * variance)
        return level + sd * mean, variance, level + sd * draws

    def _check_size(
        self, layout: Layout, length: int, draws: int, what: str, more: int = 0
    ) -> None:
        members = 1 if layout.members is None else len(layout.members)
        copies = (whole_number("draws", draws, 0) + 2) * (members + 3)
        needed = 8 * copies * length * (layout.space.size + more)
        require_memory(needed, "This prediction", f"Ask for fewer draws or {what} at a time.")

    def _dataset(
        self,
        layout: Layout,
        ticks: np.ndarray,
        member: Callable[[int, list[np.random.Generator]], Moments],
        draws: int,
        seed: Seed,
    ) -> xr.Dataset:
        count = 1 if layout.members is None else len(layout.members)
        found = [member(m, rng.spawn(draws)) for m, rng in enumerate(spawn(seed, count))]
        mean, variance, drawn = (np.stack(part, axis=-3) for part in zip(*found, strict=True))
        stamps = layout.time.stamps_at(ticks)
        parts = {"expected": mean, "sd": np.sqrt(np.maximum(variance, 0))}
        result = {name: layout.on_members(values, stamps) for name, values in parts.items()}
        result["sd"].attrs = {"long_name": "standard deviation of the error"}
        result["sd"].attrs |= {"units": layout.units} if layout.units else {}
        if draws:
            result["draws"] = layout.on_members(drawn, stamps, "draw")
        return xr.Dataset(result)
