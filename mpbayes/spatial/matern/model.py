"""`Matern`: the user's description of the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.spatial import sums
from mpbayes.spatial.matern.correlation import LARGEST_KAPPA
from mpbayes.spatial.matern.law import MaternLaw
from mpbayes.spatial.matern.step import MaternStage
from mpbayes.spatial.neighbors import coincident
from mpbayes.spatial.protocol import Law, Source, SpatialModel, random_sites, required_number
from mpbayes.stepwise.prior import Prior, checked_priors
from mpbayes.stepwise.settings import flag, whole_number
from mpbayes.stepwise.step import Step


@dataclass(frozen=True, repr=False)
class Matern(SpatialModel):
    """Innovations whose correlation depends on distance alone.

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
        self._normalise(priors=checked_priors(self.priors, self._free, "Matern"))

    @property
    def _free(self) -> list[str]:
        return ["alpha"] + ["kappa"] * (self.kappa is None) + ["nugget"] * self.nugget

    def _check(self, panel: Panel) -> list[str]:
        space, sites = panel.layout.space, np.flatnonzero(panel.survey.usable)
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

    def _stage(self, space: Space) -> MaternStage:
        return MaternStage(
            space, self._free, self.nugget, self.kappa, self.neighbors, self.priors or {}
        )

    def _outline(self) -> list[tuple[str, str, list[str]]]:
        return [("spatial", "", self._free)]

    def _steps(self, space: Space, source: Source) -> list[Step]:
        return [self._stage(space).step(source)]

    def _distinct(self, space: Space, innovations: np.ndarray) -> np.ndarray:
        return self._stage(space).distinct(innovations, sums.counts(innovations))

    def _joint(self, space: Space, params: xr.Dataset, innovations: Any, now: np.ndarray) -> Any:
        return self._stage(space).joint(params, innovations, now)

    def _completed(self, space: Space, params: xr.Dataset, status: xr.Dataset) -> xr.Dataset:
        units = "1/km" if space.on_sphere else f"per unit of {space.name('x')}"
        params = params.assign(alpha=params["alpha"].assign_attrs(units=units))
        return params if self.kappa is None else params.assign(kappa=self.kappa)

    def _law(self, space: Space, params: xr.Dataset) -> Law:
        random = random_sites(space, params)
        self._check_positions(space, np.flatnonzero(random))
        alpha = required_number(params, "alpha", 1e-300, np.inf)
        kappa = self.kappa or required_number(params, "kappa", 1e-300, LARGEST_KAPPA)
        nugget = required_number(params, "nugget", 0, 1) if self.nugget else 0.0
        return MaternLaw(random, space.points, alpha, kappa, nugget, self.neighbors)
