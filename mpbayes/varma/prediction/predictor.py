"""Forecasts, imputations and predictions of a fit, as labelled Datasets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.compute.memory import require_memory
from mpbayes.compute.threads import Seed, spawn
from mpbayes.data.covariates import Covariates, on_steps
from mpbayes.data.panel import Layout, Panel
from mpbayes.data.places import as_places
from mpbayes.data.time import requested_stamps
from mpbayes.stepwise.settings import whole_number
from mpbayes.varma.assembly import Assembly
from mpbayes.varma.prediction.calibration import variance_factor
from mpbayes.varma.prediction.conditioning import smooth
from mpbayes.varma.prediction.forecast import forecast
from mpbayes.varma.prediction.origin import Origin, steps_to_forget
from mpbayes.varma.prediction.places import Places
from mpbayes.varma.process import Process

# A member's mean and variance (step, site), and its draws (draw, step, site).
Moments = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Predictor:
    assembly: Assembly
    process: Process
    covariates: Covariates

    def origin(self, panel: Panel) -> Origin:
        design = self.assembly.design(panel, self.covariates)

        def last(steps: int) -> np.ndarray:
            values = gathered(panel.values[:, -steps:], "The last steps of the data")
            return self.process.sites.anomalies(values, design[:, -steps:])

        return Origin.of(self.process, last)

    def forecast(self, origin: Origin, count: int, draws: int, seed: Seed) -> xr.Dataset:
        layout = self.assembly.layout
        count = whole_number("steps", count, 1)
        self._check_size(layout, count + origin.observed.shape[1], draws, "steps")
        steps = layout.time.size + np.arange(count)
        design = self._design(steps, needed=True)

        def member(m: int, generators: list[np.random.Generator]) -> Moments:
            moments = forecast(self.process, origin.state[m], origin.observed[m], count, generators)
            return self._in_units(moments, design[m % len(design)])

        return self._dataset(layout, steps, member, draws, seed)

    def impute(self, panel: Panel, draws: int, seed: Seed) -> xr.Dataset:
        self._check_size(panel.layout, len(panel.steps), draws, "members")
        x, design = self._anomalies(panel), self._design(panel.steps, needed=False)

        def member(m: int, generators: list[np.random.Generator]) -> Moments:
            moments = smooth(self.process, x[m], self.process.sites.random, generators)
            mean, variance, drawn = self._in_units(moments, design[m % len(design)])
            seen, values = ~np.isnan(panel.values[m]), panel.values[m]
            return (
                np.where(seen, values, mean),
                np.where(seen, 0, variance),
                np.where(seen, values, drawn),
            )

        return self._dataset(panel.layout, panel.steps, member, draws, seed)

    def predict(self, panel: Panel, sites: Any, time: Any, draws: int, seed: Seed) -> xr.Dataset:
        old = panel.layout
        space = as_places(sites, old.space)
        dims = (*filter(None, [old.member_dim, old.time_dim]), *space.dims)
        layout = replace(old, space=space, dims=dims)
        steps = (
            panel.steps
            if time is None
            else old.time.locate(requested_stamps(time, old.time), "`time`")
        )
        fitted = self.assembly.design(panel, self.covariates)
        sound = ~self.assembly.overreaching(panel, fitted)
        places = Places.of(self.process, old.space.points, sound, space.points, panel.rows(fitted))

        # Data further away than the process remembers are left out; `time` may go beyond them.
        reach = steps_to_forget(places.process)
        first = min(steps[0], max(steps[0] - reach, 0))
        end = max(steps[-1] + 1, min(steps[-1] + reach, len(panel.steps)))
        self._check_size(layout, int(end - first), draws, "places or times", old.space.size)
        span = np.arange(first, end)
        inside = np.isin(span, panel.steps)
        x = np.full((len(panel.values), len(span), old.space.size), np.nan)
        anomalies = self._anomalies(panel)
        x[:, inside] = anomalies[:, span[inside]]
        factor = variance_factor(self.process, anomalies[panel.present.sum(axis=1).argmax()])
        design = self._design(span, needed=np.isin(span, steps) & (time is not None))
        for_parameters, for_members = spawn(seed, 2)
        parameters = places.draw_parameters(for_parameters, draws)

        def member(m: int, generators: list[np.random.Generator]) -> Moments:
            mean, variance, drawn = places.predict(
                x[m], design[m % len(design)], generators, parameters, factor
            )
            return mean[steps - first], variance[steps - first], drawn[:, steps - first]

        return self._dataset(layout, steps, member, draws, for_members)

    def _anomalies(self, panel: Panel) -> np.ndarray:
        design = self.assembly.design(panel, self.covariates)
        return self.process.sites.anomalies(panel.values, design)

    def _design(self, steps: np.ndarray, needed: np.ndarray | bool) -> np.ndarray:
        layout = self.assembly.layout
        table = on_steps(self.covariates, layout.time, steps, layout.members, needed)
        return self.assembly.stage.mean.design(steps, table)

    def _in_units(self, moments: Moments, design: np.ndarray) -> Moments:
        sites = self.process.sites
        level, sd = design @ sites.coefficients, sites.sd(design)
        mean, variance, draws = (np.where(sites.random, part, 0) for part in moments)
        variance = sd**2 * variance + 0 * level
        return level + sd * mean, variance, level + sd * draws

    def _check_size(self, layout: Layout, steps: int, draws: int, what: str, more: int = 0) -> None:
        members = 1 if layout.members is None else len(layout.members)
        copies = (whole_number("draws", draws, 0) + 2) * (members + 3)
        needed = 8 * copies * steps * (layout.space.size + more)
        require_memory(needed, "This prediction", f"Ask for fewer draws or {what} at a time.")

    def _dataset(
        self,
        layout: Layout,
        steps: np.ndarray,
        member: Callable[[int, list[np.random.Generator]], Moments],
        draws: int,
        seed: Seed,
    ) -> xr.Dataset:
        count = 1 if layout.members is None else len(layout.members)
        found = [member(m, rng.spawn(draws)) for m, rng in enumerate(spawn(seed, count))]
        mean, variance, drawn = (np.stack(part, axis=-3) for part in zip(*found, strict=True))
        stamps = layout.time.stamps_at(steps)
        parts = {"expected": mean, "sd": np.sqrt(np.maximum(variance, 0))}
        result = {name: layout.on_members(values, stamps) for name, values in parts.items()}
        result["sd"].attrs = {"long_name": "standard deviation of the error"}
        result["sd"].attrs |= {"units": layout.units} if layout.units else {}
        if draws:
            result["draws"] = layout.on_members(drawn, stamps, "draw")
        return xr.Dataset(result)
