"""`AxiallySymmetric`: the user's description of the model, and its law."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.parameters import Parameter, by_name
from mpbayes.parts.registry import register
from mpbayes.parts.spatial import GaussianLaw, SpatialLaw, SpatialModel
from mpbayes.spatial.axial.figures import cross_periodogram, periodogram
from mpbayes.spatial.axial.fitting import AxialFitting, stack_of
from mpbayes.spatial.axial.grid import INSTEAD, Rings
from mpbayes.spatial.axial.refine import joint_logpdf
from mpbayes.spatial.axial.stack import RingStack
from mpbayes.spatial.neighbors import nearest
from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.prior import Prior, checked_priors
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.variables import POSITIVE, UNIT

_MOST_UNUSABLE = 0.06
_ALWAYS_ALLOWED = 3  # cells, however small the grid


@register
@dataclass(frozen=True, repr=False)
class AxiallySymmetric(SpatialModel):
    """Dependence on a global grid that changes with latitude, but not with longitude.

    With s = 4 sin²(πc/N) at wavenumber c of N longitudes, ring m has the spectrum::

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

    Examples
    --------
    >>> model = mp.DiagonalVARMA(mp.ARMA(trend=True), mp.AxiallySymmetric(coherence="latitude"))
    >>> model.fit(tas).params["xi"].dims
    ('lat_pair',)
    """

    coherence: str = "constant"
    priors: Mapping[str, Prior] | None = None

    def __post_init__(self) -> None:
        if self.coherence not in ("constant", "latitude"):
            raise ValueError(
                f"`coherence` must be 'constant' or 'latitude'; got {self.coherence!r}."
            )
        names = ["alpha", "kappa", "xi", "tau"]
        self._normalise(priors=checked_priors(self.priors, names, "AxiallySymmetric"))

    def parameters(self, domain: Domain) -> list[Parameter]:
        pairs = "pair of rings" if self.coherence == "latitude" else ""
        declared = [
            Parameter("alpha", "inverse range", "ring", range=POSITIVE),
            Parameter("kappa", "smoothness", "ring", range=POSITIVE),
            Parameter("xi", "coherence at one degree of latitude", pairs, range=UNIT),
            Parameter("tau", "decay of coherence with wavenumber", pairs, range=POSITIVE),
        ]
        return [replace(p, prior=(self.priors or {}).get(p.name)) for p in declared]

    def steps(self, domain: Domain) -> list[Step]:
        space, declared = domain.space, by_name(self.parameters(domain))
        return AxialFitting(space, Rings.of(space), declared, self.coherence == "latitude").steps()

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        (by_ring,) = Rings.of(domain.space).gather(data.usable[None])
        live = by_ring[by_ring.any(axis=1)]  # an empty ring is simply left out
        share = 1 - live.mean() / data.present.sum() if live.size else 1.0
        if share > _MOST_UNUSABLE and share * live.size > _ALWAYS_ALLOWED:
            raise ValueError(
                f"{share:.0%} of the values are missing or in constant cells, and "
                f"AxiallySymmetric copes with {_MOST_UNUSABLE:.0%}. {INSTEAD}"
            )
        if share == 0:
            return []
        return [
            f"AxiallySymmetric marginalises {share:.2%} of the values: they are missing or "
            "constant, and the estimates allow for that. Nothing need be done"
        ]

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        rings = Rings.of(domain.space)
        along = {
            "ring": {rings.dim: len(rings.order)},
            "pair of rings": {rings.pair_dim: len(rings.order) - 1},
        }
        for parameter in self.parameters(domain):
            sizes = dict(params[parameter.name].sizes)
            if sizes and sizes != along[parameter.per]:
                raise ValueError(
                    f"{parameter.name!r} must be one number, or have the sizes "
                    f"{along[parameter.per]}; it has {sizes}."
                )

    def law(self, domain: Domain, params: xr.Dataset) -> SpatialLaw:
        rings = Rings.of(domain.space)
        return _Axial(rings, stack_of(rings, params))

    def joint(
        self, domain: Domain, params: xr.Dataset, innovations: Tensor, now: np.ndarray
    ) -> Tensor:
        declared = by_name(self.parameters(domain))
        return joint_logpdf(Rings.of(domain.space), declared, params, innovations, now)

    def figures(self, domain: Domain) -> dict[str, Callable[..., Any]]:
        rings = Rings.of(domain.space)
        return {draw.__name__: partial(draw, rings) for draw in (periodogram, cross_periodogram)}


class _Axial(GaussianLaw):
    def __init__(self, rings: Rings, stack: RingStack) -> None:
        self.rings, self.stack = rings, stack
        self._ring, self._lon = np.divmod(np.argsort(rings.sites.ravel()), rings.width)
        self._regular = np.isfinite(stack.log_f).all(axis=1)
        self.has_density = self._regular[self._ring]

    @property
    def has_covariance(self) -> np.ndarray:
        return ~np.isnan(self.stack.log_f[self._ring, 0])  # includes pole rows

    def logpdf(self, innovations: np.ndarray) -> float:
        fields = self.rings.gather(innovations)
        present = self._regular & ~np.isnan(fields).all(axis=(0, 2))
        return self.stack.subset(present).logpdf(fields[:, present])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.rings.scatter(self.stack.draw(rng, count))

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        return self.stack.correlation(self._ring[sites], self._lon[sites])

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        # Nearness in cells, not in km: near a pole, the next ring still matters.
        angle, radius = 2 * np.pi * self._lon / self.rings.width, self.rings.width / (2 * np.pi)
        cylinder = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), self._ring])
        return nearest(cylinder, sites, among, count)
