"""`Seasonal`: the user's description of the model, and its law."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.parts.domain import SEASON, Domain, Seasons, Times
from mpbayes.parts.parameters import Parameter
from mpbayes.parts.registry import register
from mpbayes.parts.spatial import SpatialLaw, SpatialModel
from mpbayes.spatial.seasonal.steps import WINDOW, BySeason
from mpbayes.spatial.seasonal.window import Window
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.compat import Tensor, cached_property
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.variables import POSITIVE


@register
@dataclass(frozen=True, repr=False)
class Seasonal(SpatialModel):
    """A spatial model whose parameters differ from month to month, on the dim ``season``.

    Each month's are fitted to its own innovations, and to those of the months around it.

    Parameters
    ----------
    spatial
        Any other spatial model.
    window
        How many months on either side. "auto" takes the number that best predicts held-out
        years; it is ``params.season_window``. With 6, all months are alike.
    period
        The length of the cycle in time steps; by default, a year. It is cut into twelve seasons,
        or into single steps if it has fewer.

    Examples
    --------
    >>> model = mp.DiagonalVARMA(mp.ARMA(), mp.Seasonal(mp.Unstructured(), window=1))
    >>> model.fit(wind).params.sizes["season"]
    12
    """

    spatial: SpatialModel
    window: int | str = "auto"
    period: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.spatial, SpatialModel) or isinstance(self.spatial, Seasonal):
            raise TypeError(
                f"Seasonal takes another spatial model, such as Matern(); got {self.spatial!r}."
            )
        if self.window != "auto":
            self._normalise(window=whole_number("window", self.window, 0))
        if self.period is not None and not 2 <= self.period < np.inf:
            raise ValueError(f"`period` must be at least 2 time steps; got {self.period!r}.")

    def seasons(self, domain: Domain) -> Seasons:
        if (seasons := domain.calendar(self.period)) is None:
            raise ValueError(
                "Seasonal needs two or more time steps a year. For annual data, use "
                f"{self.spatial!r} itself. If the times are plain numbers, give `period`."
            )
        return seasons

    def check_variables(self) -> None:
        self.spatial.check_variables()

    def parameters(self, domain: Domain) -> list[Parameter]:
        declared = [
            replace(p, dims={SEASON: None, **p.dims}) for p in self.spatial.parameters(domain)
        ]
        long_name = "seasons on either side that each is also fitted to"
        window = Parameter(WINDOW, long_name, range=POSITIVE, kind="fixed")
        return [*declared, window] if declared else []

    def steps(self, domain: Domain) -> list[Step]:
        seasons, steps = self.seasons(domain), self.spatial.steps(domain)
        given = None if isinstance(self.window, str) else self.window
        return BySeason(seasons).steps(steps, Window(self.spatial, domain, seasons, given).chosen)

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        seasons = self.seasons(domain)
        seen = seasons.of(times.ticks[data.present.any(axis=0)])
        notes = self.spatial.check_data(domain, data, times) or []
        if absent := sorted(set(range(1, seasons.count + 1)) - set((seen + 1).tolist())):
            notes.append(f"The data lack the season(s) {absent}, which are fitted to the nearest")
        return notes

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        names = [p.name for p in self.spatial.parameters(domain) if p.kind == "estimate"]
        for season, of_season in enumerate(self._by_season(domain, params), start=1):
            if failed := [name for name in names if of_season[name].isnull().all()]:
                raise ValueError(
                    f"{failed[0]!r} is NaN in season {season}, so there is no joint model. If it "
                    "comes from a fit, see fit.status, and try a wider `window`."
                )
            self.spatial.check_params(domain, of_season)

    def law(self, domain: Domain, params: xr.Dataset) -> SpatialLaw:
        laws = [
            self.spatial.law(domain, of_season) for of_season in self._by_season(domain, params)
        ]
        return _Cycle(laws, self.seasons(domain))

    def joint(
        self, domain: Domain, params: xr.Dataset, innovations: Tensor, now: np.ndarray
    ) -> Tensor:
        raise ValueError(
            "Seasonal has no joint model to refine, as its seasons would then no longer borrow "
            "from each other. Keep the stepwise fit."
        )

    def figures(self, domain: Domain) -> dict[str, Callable[..., Any]]:
        return {
            k: partial(self._figure, domain, f) for k, f in self.spatial.figures(domain).items()
        }

    def _figure(
        self,
        domain: Domain,
        draw: Callable[..., Any],
        known: Mapping[str, xr.DataArray],
        *arguments: Any,
        season: int = 1,
        **options: Any,
    ) -> Any:
        seasons = self.seasons(domain)
        if season not in range(1, seasons.count + 1):
            raise ValueError(f"`season` must be from 1 to {seasons.count}; got {season!r}.")
        return draw(BySeason(seasons).view(known, season - 1), *arguments, **options)

    def _by_season(self, domain: Domain, params: xr.Dataset) -> list[xr.Dataset]:
        count = self.seasons(domain).count
        if params.sizes.get(SEASON, count) != count:
            raise ValueError(
                f"There are {count} seasons, but the parameters have {params.sizes[SEASON]}."
            )
        return [params.isel({SEASON: k}, drop=True, missing_dims="ignore") for k in range(count)]


class _Cycle(SpatialLaw):
    """Only `at` knows the time. Without it, the law is that of tick 0."""

    def __init__(self, laws: Sequence[SpatialLaw], seasons: Seasons) -> None:
        self._laws, self._seasons = laws, seasons
        self.has_density = np.all([law.has_density for law in laws], axis=0)
        self.links_sites = laws[0].links_sites

    @cached_property
    def is_gaussian(self) -> bool:
        return all(law.is_gaussian for law in self._laws)

    @property
    def has_covariance(self) -> np.ndarray:
        return np.all([law.has_covariance for law in self._laws], axis=0)

    def at(self, tick: int) -> SpatialLaw:
        return self._laws[self._seasons.at(tick)]

    def logpdf(self, innovations: np.ndarray) -> float:
        return self.at(0).logpdf(innovations)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.at(0).draw(rng, count)

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        return self.at(0).correlation(sites)

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        return self.at(0).related(sites, among, count)

    def extended(self, points: np.ndarray) -> SpatialLaw:
        return _Cycle([law.extended(points) for law in self._laws], self._seasons)
