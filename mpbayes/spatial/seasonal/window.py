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
_FOLDS, _SAMPLED_ROWS = 4, 300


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
        """The window, and the innovations to fit. A refit keeps the window that is ``known``."""
        # The step after a gap in all series has no innovation, and must not count as a season's.
        informative = innovations.notnull().any(list(self.domain.space.dims)).values
        innovations = innovations if informative.all() else innovations.isel(replicate=informative)
        window = known.get(WINDOW, self.given)
        if window is None:
            others = xr.Dataset({"active": active, "ticks": ticks, "covariates": covariates})
            window = self._best(innovations, others.assign(lowest=lowest, highest=highest))
        return {WINDOW: xr.DataArray(int(window)), INNOVATIONS: innovations}

    def _best(self, innovations: xr.DataArray, others: xr.Dataset) -> int:
        seasons, ticks = self.seasons, innovations["tick"].values
        held, whole = self._held_out(ticks), seasons.count // 2
        training, seen = innovations.isel(replicate=~held), np.unique(seasons.of(ticks[held]))
        if (pooled := self._law(training, others)) is None:
            return whole
        gains = dict.fromkeys([whole, *(width for width in _WINDOWS if width < whole)], 0.0)
        for season, weight in self._tested(pooled, training, seen).items():
            test = self._rows(innovations.isel(replicate=held & seasons.near(ticks, season, 0)))
            for window in list(gains)[1:]:
                law = self._law(around(training, seasons, season, window), others)
                gains[window] += -np.inf if law is None else weight * _gain(law, pooled, test)
        return max(gains, key=gains.__getitem__)

    def _tested(
        self, law: SpatialLaw, training: xr.DataArray, seen: np.ndarray
    ) -> dict[int, float]:
        """Four seasons, and how many each stands for: the two that one law suits least and best,
        and two others half a year apart."""
        if len(seen) <= 4:
            return dict.fromkeys(seen.tolist(), 1.0)
        densities = []
        for season in seen.tolist():
            rows = self._rows(around(training, self.seasons, season, 0)[:_SAMPLED_ROWS])
            rows = np.where(law.has_density, rows, np.nan)
            densities.append(law.logpdf(rows) / max(int((~np.isnan(rows)).sum()), 1))
        odd = seen[np.argsort(densities)[[0, -1]]]
        others = np.setdiff1d(seen, odd)
        usual = others[[len(others) // 4, 3 * len(others) // 4]].tolist()
        return dict.fromkeys(odd.tolist(), 1.0) | dict.fromkeys(usual, len(others) / 2)

    def _rows(self, innovations: xr.DataArray) -> np.ndarray:
        rows = self.domain.space.flatten(innovations, "replicate")
        return gathered(rows, "One season's innovations")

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

    def _law(self, innovations: xr.DataArray, others: xr.Dataset) -> SpatialLaw | None:
        """None if these innovations are too few for the model."""
        data = others.assign({INNOVATIONS: innovations})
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
