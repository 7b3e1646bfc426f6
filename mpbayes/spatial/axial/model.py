"""`AxiallySymmetric`: the user's description of the model, and its law."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.spatial.axial.chain import Chain
from mpbayes.spatial.axial.grid import INSTEAD, Rings
from mpbayes.spatial.axial.joint import joint_logpdf
from mpbayes.spatial.axial.steps import AxialStages, chain_of
from mpbayes.spatial.neighbors import nearest
from mpbayes.spatial.protocol import Law, Source, SpatialModel, required
from mpbayes.stepwise.prior import Prior, checked_priors
from mpbayes.stepwise.step import Step

_MOST_UNUSABLE = 0.06
_ALWAYS_ALLOWED = 3  # cells, however small the grid


@dataclass(frozen=True, repr=False)
class AxiallySymmetric(SpatialModel):
    """Innovations on a global grid that are stationary in longitude but not in latitude.

    With s = 4 sin²(πc/N) at wavenumber c of N longitudes, ring m has the spectrum

        f[m](c) ∝ (alpha[m]² + s)^-(kappa[m] + ½),   with mean 1,

    and rings d degrees apart have the coherence (xi / (1 + s)^tau)^d. See section 5.2 of
    Edwards, Castruccio and Hammerling.

    Parameters
    ----------
    coherence
        "constant": one ``xi`` and ``tau`` for the whole globe. "latitude": one of each for every
        pair of adjacent rings, on a dim such as ``lat_pair``.
    priors
        On ``alpha``, ``kappa``, ``xi`` or ``tau``.
    """

    coherence: str = "constant"
    priors: Mapping[str, Prior] | None = None

    def __post_init__(self) -> None:
        if self.coherence not in ("constant", "latitude"):
            raise ValueError(
                f"`coherence` must be 'constant' or 'latitude'; got {self.coherence!r}."
            )
        priors = checked_priors(self.priors, ["alpha", "kappa", "xi", "tau"], "AxiallySymmetric")
        self._normalise(priors=priors)

    def _check(self, panel: Panel) -> list[str]:
        (by_ring,) = Rings.of(panel.layout.space).gather(panel.survey.usable[None])
        live = by_ring[by_ring.any(axis=1)]  # an empty ring is simply left out
        share = 1 - live.mean() / panel.present.sum() if live.size else 1.0
        if share > _MOST_UNUSABLE and share * live.size > _ALWAYS_ALLOWED:
            raise ValueError(
                f"{share:.0%} of the values are missing or in constant cells, and "
                f"AxiallySymmetric copes with about 5%. {INSTEAD}"
            )
        if share == 0:
            return []
        return [f"AxiallySymmetric marginalises {share:.2%} of the values: missing or constant"]

    def _outline(self) -> list[tuple[str, str, list[str]]]:
        pairs = "pair of rings" if self.coherence == "latitude" else ""
        return [("longitudinal", "ring", ["alpha", "kappa"]), ("latitudinal", pairs, ["xi", "tau"])]

    def _steps(self, space: Space, source: Source) -> list[Step]:
        by_latitude = self.coherence == "latitude"
        return AxialStages(space, Rings.of(space), self.priors or {}, by_latitude).steps(source)

    def _joint(self, space: Space, params: xr.Dataset, innovations: Any, now: np.ndarray) -> Any:
        return joint_logpdf(Rings.of(space), self.priors or {}, params, innovations, now)

    def _completed(self, space: Space, params: xr.Dataset, status: xr.Dataset) -> xr.Dataset:
        rings = Rings.of(space)
        others = [dim for dim in space.dims if dim != rings.dim]
        # A degenerate ring of sites that do vary is a pole row, which is the limit α = 0.
        pole = (status["longitudinal"] == "degenerate") & (params["sigma"] > 0).any(others)
        return params.assign(alpha=params["alpha"].where(~pole, 0))

    def _law(self, space: Space, params: xr.Dataset) -> Law:
        rings = Rings.of(space)
        pair = rings.pair_dim if self.coherence == "latitude" else None
        for name, dim in {"alpha": rings.dim, "kappa": rings.dim, "xi": pair, "tau": pair}.items():
            values = required(params, name, 0, 1 if name == "xi" else np.inf)
            size = len(rings.order) - (dim != rings.dim)
            if values.ndim and dict(values.sizes) != {dim: size}:
                each = f", or {size} along {dim!r}" if dim else ""
                raise ValueError(f"{name!r} must be one number{each}; it has {dict(values.sizes)}.")
        return _Axial(rings, chain_of(rings, params))


class _Axial(Law):
    def __init__(self, rings: Rings, chain: Chain) -> None:
        self.rings, self.chain = rings, chain
        self._ring, self._lon = np.divmod(np.argsort(rings.sites.ravel()), rings.width)
        self._regular = np.isfinite(chain.log_f).all(axis=1)
        self.has_density = self._regular[self._ring]

    @property
    def has_covariance(self) -> np.ndarray:
        return ~np.isnan(self.chain.log_f[self._ring, 0])  # includes pole rows

    def logpdf(self, innovations: np.ndarray) -> float:
        fields = self.rings.gather(innovations)
        present = self._regular & ~np.isnan(fields).all(axis=(0, 2))
        return self.chain.subset(present).logpdf(fields[:, present])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.rings.scatter(self.chain.draw(rng, count))

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        return self.chain.correlation(self._ring[sites], self._lon[sites])

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        # Nearness in cells, not in km: near a pole, the next ring still matters.
        angle, radius = 2 * np.pi * self._lon / self.rings.width, self.rings.width / (2 * np.pi)
        cylinder = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), self._ring])
        return nearest(cylinder, sites, among, count)
