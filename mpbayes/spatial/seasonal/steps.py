"""A spatial model's steps, repeated over the seasons. Its functions see one season at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.parts.domain import SEASON, Seasons
from mpbayes.stepwise.ragged import entry, stacked
from mpbayes.stepwise.step import Function, Step, argument_names
from mpbayes.stepwise.steps.variants import Taking

WINDOW, INNOVATIONS = "season_window", "innovations"

Arrays = dict[str, xr.DataArray]


def around(innovations: xr.DataArray, seasons: Seasons, season: int, window: int) -> xr.DataArray:
    """Those of a season and of the seasons beside it. The window grows until it holds two."""
    ticks = innovations["tick"].values
    while (near := seasons.near(ticks, season, window)).sum() < min(2, len(ticks)):
        window += 1
    return innovations if near.all() else innovations.isel(replicate=np.flatnonzero(near))


@dataclass(frozen=True, eq=False)
class BySeason:
    seasons: Seasons
    # Steps that share a function must still do so, for it to run once.
    _made: dict[Any, Function] = field(default_factory=dict, compare=False)

    def steps(self, steps: Sequence[Step], window: Function) -> list[Step]:
        """``window`` prepares `WINDOW`, which the first step then keeps among the parameters."""
        repeated = [self._step(step, window) for step in steps]
        return [step.replace(finish=[*step.finish, _keep]) for step in repeated[:1]] + repeated[1:]

    def view(self, given: Mapping[str, Any], season: int) -> dict[str, Any]:
        own = {
            name: entry(each, SEASON, season) if isinstance(each, xr.DataArray) else each
            for name, each in given.items()
        }
        if INNOVATIONS in own and SEASON not in given[INNOVATIONS].dims:
            own[INNOVATIONS] = around(own[INNOVATIONS], self.seasons, season, int(own[WINDOW]))
        return own

    def _step(self, step: Step, window: Function) -> Step:
        prepare = [window, *(self._for_each(step, each) for each in step.prepare)]
        if INNOVATIONS in argument_names(step, step.model):
            prepare.append(self._padded)
        with_own = step.replace(needs=[*step.needs, *step.estimates])
        masked = step.masked and self._for_each(step, step.masked, mask=True)
        return step.replace(
            over=(SEASON, *step.over),
            prepare=prepare,
            start=step.start and self._for_each(step, step.start),
            masked=masked,
            finish=[self._for_each(with_own, each) for each in step.finish],
        )

    def _for_each(self, step: Step, function: Function, mask: bool = False) -> Function:
        names = tuple(argument_names(step, function))
        call = partial(self._mask if mask else self._arrays, function, names)
        return self._made.setdefault((function, names), Taking(call, (*names, WINDOW)))

    def _results(self, function: Function, names: Sequence[str], given: Arrays) -> list[Any]:
        results = []
        for season in range(self.seasons.count):
            own = self.view(given, season)
            results.append(function(**{name: own[name] for name in names}))
            if not season and isinstance(results[0], Mapping):
                size = sum(getattr(each, "nbytes", 0) for each in results[0].values())
                instead = "Use fewer sites or neighbours, or the model without Seasonal."
                require_memory(2 * self.seasons.count * size, "Fitting every season", instead)
        return results

    def _arrays(self, function: Function, names: Sequence[str], /, **given: Any) -> Arrays:
        results = self._results(function, names, given)
        shared = (name for name in results[0] if all(name in each for each in results))
        return {name: self._stacked([each[name] for each in results]) for name in shared}

    def _mask(self, function: Function, names: Sequence[str], /, **given: Any) -> xr.DataArray:
        return self._stacked(self._results(function, names, given))

    def _padded(self, innovations: xr.DataArray, season_window: xr.DataArray) -> Arrays:
        """For a model that takes the innovations themselves: with gaps, to be of one length."""
        given = {INNOVATIONS: innovations, WINDOW: season_window}
        parts = [self.view(given, k)[INNOVATIONS] for k in range(self.seasons.count)]
        longest = max(part.sizes["replicate"] for part in parts)
        padded = [part.pad(replicate=(0, longest - part.sizes["replicate"])) for part in parts]
        return {INNOVATIONS: self._stacked(padded)}

    def _stacked(self, values: Sequence[Any]) -> xr.DataArray:
        return stacked([xr.DataArray(each) for each in values], self.seasons.labels)


def _keep(season_window: xr.DataArray) -> Arrays:
    return {WINDOW: season_window}
