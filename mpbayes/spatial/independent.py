"""Innovations that are independent from site to site."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.space import Space
from mpbayes.spatial.neighbors import nearest
from mpbayes.spatial.protocol import Law, Source, SpatialModel
from mpbayes.stepwise.parameter import held
from mpbayes.stepwise.step import Step


@dataclass(frozen=True, repr=False)
class Independent(SpatialModel):
    """No spatial dependence: R = I. The baseline against which other models are scored."""

    def _steps(self, space: Space, source: Source) -> list[Step]:
        return []

    def _joint(self, space: Space, params: xr.Dataset, innovations: Any, now: np.ndarray) -> Any:
        values = innovations.ravel()[held(np.flatnonzero(~np.isnan(now)))]
        return -0.5 * (values**2 + np.log(2 * np.pi)).sum()

    def _law(self, space: Space, params: xr.Dataset) -> Law:
        return _White(np.ones(space.size, dtype=bool))


@dataclass(frozen=True)
class _White(Law):
    has_density: np.ndarray

    def logpdf(self, innovations: np.ndarray) -> float:
        return -0.5 * float(np.nansum(innovations**2 + np.log(2 * np.pi)))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_normal((count, len(self.has_density)))

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        return np.eye(len(sites))

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        # No site tells of another, so any will do.
        return nearest(np.arange(len(self.has_density))[:, None], sites, among, count)

    def extended(self, points: np.ndarray) -> Law:
        return _White(np.ones(len(self.has_density) + len(points), dtype=bool))
