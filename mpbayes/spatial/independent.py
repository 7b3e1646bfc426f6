"""Innovations that are independent from site to site."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.parts.domain import Domain
from mpbayes.parts.parameters import Parameter
from mpbayes.parts.registry import register
from mpbayes.parts.spatial import GaussianLaw, SpatialLaw, SpatialModel
from mpbayes.spatial.neighbors import nearest
from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.variables import held


@register
@dataclass(frozen=True, repr=False)
class Independent(SpatialModel):
    """No dependence between sites: the baseline against which other models are scored.

    Examples
    --------
    >>> alone = mp.DiagonalVARMA(mp.ARMA(trend=True), mp.Independent()).fit(tas)
    >>> alone.score(tas) < fit.score(tas)
    True
    """

    def check_variables(self) -> None:
        return None

    def parameters(self, domain: Domain) -> list[Parameter]:
        return []

    def steps(self, domain: Domain) -> list[Step]:
        return []

    def joint(
        self, domain: Domain, params: xr.Dataset, innovations: Tensor, now: np.ndarray
    ) -> Tensor:
        values = innovations.ravel()[held(np.flatnonzero(~np.isnan(now)))]
        return -0.5 * (values**2 + np.log(2 * np.pi)).sum()

    def law(self, domain: Domain, params: xr.Dataset) -> SpatialLaw:
        return White(np.ones(domain.space.size, dtype=bool))


@dataclass(frozen=True)
class White(GaussianLaw):
    has_density: np.ndarray
    links_sites = False

    def logpdf(self, innovations: np.ndarray) -> float:
        return -0.5 * float(np.nansum(innovations**2 + np.log(2 * np.pi)))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_normal((count, len(self.has_density)))

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        return np.eye(len(sites))

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        # No site tells of another, so any will do.
        return nearest(np.arange(len(self.has_density))[:, None], sites, among, count)

    def extended(self, points: np.ndarray) -> SpatialLaw:
        return White(np.ones(len(self.has_density) + len(points), dtype=bool))
