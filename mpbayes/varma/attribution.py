"""How rare an event is in one climate, and how that differs in another."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from mpbayes.compute.threads import Seed
from mpbayes.data.time import requested_stamps
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.uncertainty import functions
from mpbayes.stepwise.uncertainty.bootstrap import Bootstrap
from mpbayes.stepwise.uncertainty.replicates import simulated
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.marginals import Marginals

_LONG_NAMES = {
    "return_period": "mean number of time steps between such events, in the factual climate",
    "probability_ratio": "chance of such an event in the factual climate, over that in the other",
    "intensity_change": "the event, less one as rare in the counterfactual climate",
}
_ENDLESS = 1e6  # in place of an infinite log, so that quantiles can be taken
_FURTHEST = 8  # the score at which an impossible event's intensity is compared
_DRAWS = 500
_FEWEST_REFITS, _MOST_REFITS, _SITE_REFITS = 20, 150, 8000
_ABSURD = 15  # times the distance from the median to a rare value
_COMMON = 0.8  # a chance of being passed


def _has_seasons(emulator: Emulator) -> bool:
    """By the calendar, or by a period that a part was given."""
    parts = emulator.chain.parts
    given = [each for part in (parts.margin, parts.temporal) for each in _each(part)]
    periods = [None, *(getattr(part, "period", None) for part in given)]
    return any(map(emulator.chain.domain.calendar, periods))


def _each(part: Any) -> list[Any]:
    return list(part.values()) if isinstance(part, Mapping) else [part]


@dataclass(frozen=True, eq=False)
class Attribution:
    factual: Marginals
    counterfactual: Marginals
    event: np.ndarray  # (1, site or 1)

    @classmethod
    def of(
        cls, emulator: Emulator, event: Any, factual: Any, counterfactual: Any, time: Any
    ) -> "Attribution":
        axis, dim = emulator.layout.time, emulator.layout.time_dim
        if dim in (*getattr(event, "coords", ()), *getattr(event, "dims", ())):
            if event[dim].size > 1:
                raise ValueError("An event has one time. Pick it, as with event.sel(time=...).")
            time = event[dim].values if time is None and dim in event.coords else time
            event = event.isel({dim: 0}, missing_dims="ignore").drop_vars(dim, errors="ignore")
        if not emulator.covariates or factual is None or counterfactual is None:
            raise ValueError(
                "Two climates differ by a covariate, such as the global mean temperature. Give one "
                "to `fit`, and its two values here."
            )
        if time is None and _has_seasons(emulator):
            raise ValueError("These data have seasons, so pass the event's date as `time`.")
        stamps = axis.stamps[-1:] if time is None else requested_stamps(np.ravel(time), axis)
        given = [emulator.others(each) for each in (factual, counterfactual)]
        if len(stamps) > 1 or any("member" in a.dims for each in given for a in each.values()):
            raise ValueError("An event has one time, and each climate one set of covariates.")
        now, then = (Marginals(emulator, stamps, each) for each in given)
        if len(values := now.flat(event, "event")) > 1:
            raise ValueError("`event` must be one number, or a DataArray on the sites.")
        attribution = cls(now, then, values[0])
        periods = attribution(emulator.params)[0]
        if 2 * (periods < -np.log(_COMMON)).sum() > np.isfinite(periods).sum():
            line = (
                "check its units. For a low extreme, use Margin(tail='lower'), or change the sign "
                "of the data and of the event"
            )
            warn_once([line], "At most sites, most values are more extreme than this event.")
        (law,) = now.at(emulator.params)
        usual, high = (law.values(np.array([score])) for score in (0.0, 2.0))
        if 2 * (abs(values[0] - usual) > _ABSURD * abs(high - usual)).sum() > now.size:
            warn_once(["check its units"], "This event is far from all that was fitted.")
        return attribution

    @np.errstate(all="ignore")
    def __call__(self, params: xr.Dataset) -> np.ndarray:
        """(quantity, site): the logs of the return period and the ratio, and the change."""
        (now,), (then,) = self.factual.at(params), self.counterfactual.at(params)
        score, tail = now.outward(self.event), now.margin.tail
        usual = np.clip(score, -_FURTHEST, _FURTHEST) * tail
        change = now.values(usual) - then.values(usual)
        here, there = special.log_ndtr(-score), special.log_ndtr(-then.outward(self.event))
        # Beyond both bounds, it is the ratio's limit as the event nears the further one.
        limit = np.sign(change * tail) * _ENDLESS
        ratio = np.where(np.isinf(here) & np.isinf(there), limit, here - there)
        return np.vstack([*np.clip([-here, ratio], -_ENDLESS, _ENDLESS), change])

    def bounds(
        self, fitted: FittedPlan, level: float, replicates: int | None, seed: Seed, bar: bool
    ) -> np.ndarray:
        """(lower and upper, quantity, site).

        Refits to a short record seldom leave a fitted bound far behind, but the truth may. So these
        are the posterior's. Pooling makes the errors nearly normal, and a posterior slow; and a
        step that ignores memory has too narrow a one.
        """
        needed, share = self.factual.needed(fitted), Bootstrap(level, _DRAWS, seed, bar).share
        if not any(step.simplified or step.approximate for step in needed.structure.steps):
            return functions.of_posterior(needed, self, share, _DRAWS, seed, bar)
        usual = int(np.clip(_SITE_REFITS // self.factual.size, _FEWEST_REFITS, _MOST_REFITS))
        count = whole_number("replicates", usual if replicates is None else replicates, 10)
        return functions.of_few_refits(needed, simulated(needed), self, share, count, seed, bar)

    def labelled(self, estimate: np.ndarray, bounds: np.ndarray, units: str | None) -> xr.Dataset:
        """A skewed interval is widened to hold the estimate."""
        found = np.array(
            [np.minimum(bounds[0], estimate), estimate, np.maximum(bounds[1], estimate)]
        )
        with np.errstate(over="ignore"):
            found[:, :2] = np.exp(found[:, :2])
        arrays = {}
        for k, (name, long_name) in enumerate(_LONG_NAMES.items()):
            unit = units if name == "intensity_change" else "1"
            attrs = {"long_name": long_name} | ({"units": unit} if unit else {})
            arrays[name] = self.factual.on_sites(found[:, k], "bound").assign_attrs(attrs)
        return xr.Dataset(arrays, {"bound": ["lower", "estimate", "upper"]})
