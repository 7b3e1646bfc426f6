"""`Matern`: the user's description of the model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.parameters import Parameter, by_name
from mpbayes.parts.registry import register
from mpbayes.parts.spatial import SpatialModel
from mpbayes.spatial import sums
from mpbayes.spatial.matern.correlation import LARGEST_KAPPA
from mpbayes.spatial.matern.fitting import MaternFitting
from mpbayes.spatial.matern.law import MaternLaw
from mpbayes.spatial.neighbors import coincident
from mpbayes.stepwise.arguments import flag, whole_number
from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.prior import Prior, checked_priors
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.variables import POSITIVE, UNIT


@register
@dataclass(frozen=True, repr=False)
class Matern(SpatialModel):
    """Dependence that fades with distance alone. It suits stations, and predicts at new places.

    The correlation is the Matérn function M, with a share that is each site's own::

        R = (1 - nugget) · M(alpha · h) + nugget · I,   M(x) = 2^(1-κ) / Γ(κ) · x^κ K_κ(x)

    The distance h is Euclidean for coordinates ``x``, ``y`` and ``z``. For ``lat`` and ``lon`` it
    is the chord in km, which keeps R positive definite for every ``kappa``.

    Parameters
    ----------
    nugget
        Whether to estimate a share of variance that is each site's own. Sites at one position
        need it.
    kappa
        A fixed smoothness, up to 20. By default it is estimated.
    neighbors
        The number of earlier sites on which Vecchia's approximation conditions each site, or None
        for the exact density. "auto" is exact up to 1,000 sites, and takes 30 neighbours above
        that, or where very many patterns of gaps would make the exact density slow.
    priors
        On ``alpha``, ``kappa`` or ``nugget``.

    Examples
    --------
    >>> model = mp.DiagonalVARMA(mp.ARMA(), mp.Matern(kappa=0.5, nugget=False))
    >>> 100 < 1 / float(model.fit(wind).params["alpha"]) < 1000  # the range, in km
    True
    """

    nugget: bool = True
    kappa: float | None = None
    neighbors: int | str | None = "auto"
    priors: Mapping[str, Prior] | None = None

    def __post_init__(self) -> None:
        if self.kappa is not None and not (
            isinstance(self.kappa, int | float | np.number) and 0 < self.kappa <= LARGEST_KAPPA
        ):
            raise ValueError(
                f"`kappa` must be above 0 and at most {LARGEST_KAPPA:g}, or None to estimate it; "
                f"got {self.kappa!r}."
            )
        if self.neighbors not in ("auto", None):
            self._normalise(neighbors=whole_number("neighbors", self.neighbors, 1))
        self._normalise(nugget=flag("nugget", self.nugget), kappa=self.kappa and float(self.kappa))
        free = {"alpha": True, "kappa": self.kappa is None, "nugget": self.nugget}
        self._normalise(priors=checked_priors(self.priors, [k for k in free if free[k]], "Matern"))

    def parameters(self, domain: Domain) -> list[Parameter]:
        space = domain.space
        per_distance = "1/km" if space.on_sphere else f"per unit of {space.name('x')}"
        kappa = Parameter("kappa", "smoothness", range=(0, LARGEST_KAPPA))
        declared = [
            Parameter("alpha", "inverse range", units=per_distance, range=POSITIVE),
            kappa if self.kappa is None else replace(kappa, kind="fixed"),
        ]
        if self.nugget:
            declared.append(
                Parameter("nugget", "share of variance that is a site's own", range=UNIT)
            )
        return [replace(p, prior=(self.priors or {}).get(p.name)) for p in declared]

    def steps(self, domain: Domain) -> list[Step]:
        return [self._fitting(domain).step()]

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        space, sites = domain.space, np.flatnonzero(data.usable)
        self._check_positions(space, sites)
        if len(np.unique(space.points[sites] + 0.0, axis=0)) < 2:
            raise ValueError(
                "Matern needs sites at two or more positions whose values vary. Use Independent()."
            )
        return []

    def _check_positions(self, space: Space, sites: np.ndarray) -> None:
        space.check_placed(sites)
        if not self.nugget and (groups := coincident(space.points[sites])):
            first, second = (space.describe(site) for site in sites[groups[0][:2]])
            raise ValueError(
                f"The sites ({first}) and ({second}) are at the same position, and {len(groups)} "
                "position(s) in all are shared. Without a nugget they would have to be identical: "
                "use Matern(nugget=True), or keep one site of each."
            )
        if self.neighbors is None:
            what = f"An exact Matern on {len(sites):,} sites"
            require_memory(64 * len(sites) ** 2, what, "Use neighbors='auto'.")

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        self._check_positions(domain.space, np.flatnonzero(domain.active))
        if params["alpha"] == 0 or (self.kappa or params["kappa"]) == 0:
            raise ValueError("'alpha' and 'kappa' must be above 0.")

    def law(self, domain: Domain, params: xr.Dataset) -> MaternLaw:
        alpha, kappa = float(params["alpha"]), self.kappa or float(params["kappa"])
        nugget = float(params["nugget"]) if self.nugget else 0.0
        return MaternLaw(domain.active, domain.space.points, alpha, kappa, nugget, self.neighbors)

    def distinct(self, domain: Domain, innovations: np.ndarray) -> np.ndarray:
        return self._fitting(domain).distinct(innovations, sums.counts(innovations))

    def joint(
        self, domain: Domain, params: xr.Dataset, innovations: Tensor, now: np.ndarray
    ) -> Tensor:
        return self._fitting(domain).joint(params, innovations, now)

    def _fitting(self, domain: Domain) -> MaternFitting:
        free = [p for p in self.parameters(domain) if p.kind == "estimate"]
        return MaternFitting(domain.space, by_name(free), self.kappa, self.neighbors)
