"""How far each season borrows from those beside it: as far as best predicts held-out years."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.parts.domain import Domain, Seasons
from mpbayes.parts.spatial import SpatialLaw, SpatialModel
from mpbayes.spatial.seasonal.steps import INNOVATIONS, WINDOW, around
from mpbayes.stepwise.plan import Plan

_WINDOWS = (3, 2, 1, 0)
_TESTED_SEASONS, _FOLDS = 4, 4


@dataclass(frozen=True, eq=False)
class Window:
    spatial: SpatialModel
    domain: Domain
    seasons: Seasons
    given: int | None

    def chosen(
        self,
        innovations: xr.DataArray,
        active: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        lowest: xr.DataArray,
        highest: xr.DataArray,
        **known: xr.DataArray,
    ) -> dict[str, xr.DataArray]:
        """A refit finds it among what is ``known``, and keeps it."""
        window = known.get(WINDOW, self.given)
        if window is None:
            others = {
                "ticks": ticks,
                "covariates": covariates,
                "lowest": lowest,
                "highest": highest,
            }
            window = self._best(innovations, xr.Dataset({"active": active, **others}))
        return {WINDOW: xr.DataArray(int(window))}

    def _best(self, innovations: xr.DataArray, others: xr.Dataset) -> int:
        seasons, ticks = self.seasons, innovations["tick"].values
        held, whole = self._held_out(ticks), seasons.count // 2
        training, seen = innovations.isel(replicate=~held), np.unique(seasons.of(ticks[held]))
        if (pooled := self._law(others.assign({INNOVATIONS: training}))) is None:
            return whole
        gains = dict.fromkeys([whole, *(each for each in _WINDOWS if each < whole)], 0.0)
        for season in seen[:: max(len(seen) // _TESTED_SEASONS, 1)].tolist():
            rows = innovations.isel(replicate=held & seasons.near(ticks, season, 0))
            test = gathered(
                self.domain.space.flatten(rows, "replicate"), "One season's held-out years"
            )
            for window in list(gains)[1:]:
                law = self._law(
                    others.assign({INNOVATIONS: around(training, seasons, season, window)})
                )
                gains[window] += -np.inf if law is None else _gain(law, pooled, test)
        return max(gains, key=gains.__getitem__)

    def _held_out(self, ticks: np.ndarray) -> np.ndarray:
        """Some whole years; or of a short record, some parts of seasons."""
        length = self.seasons.period
        if np.ptp(ticks) < _FOLDS * length:
            length = max(length / self.seasons.count / _FOLDS, 1)
        blocks, block = np.unique(ticks // length, return_inverse=True)
        folds = [
            np.random.default_rng(k).permutation(_FOLDS) for k in range(len(blocks) // _FOLDS + 1)
        ]
        return np.concatenate(folds)[block] == 0

    def _law(self, data: xr.Dataset) -> SpatialLaw | None:
        """None if these innovations are too few for the model."""
        domain = replace(self.domain, active=self.domain.space.flatten(data["active"]))
        steps = [step.replace(drop_failed=False) for step in self.spatial.steps(self.domain)]
        try:
            params = Plan(steps).fit(data, progressbar=False, warn=False).params
            if any(params[name].isnull().all() for step in steps for name in step.estimates):
                return None
            self.spatial.check_params(domain, params)
        except ValueError:
            return None
        return self.spatial.law(domain, params)


def _gain(law: SpatialLaw, other: SpatialLaw, test: np.ndarray) -> float:
    shared = np.where(law.has_density & other.has_density, test, np.nan)
    return float(np.nan_to_num(law.logpdf(shared) - other.logpdf(shared), nan=-np.inf))
