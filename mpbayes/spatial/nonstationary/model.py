"""`Nonstationary`: the user's description of the model, its step and its law."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.spatial.neighbors import conditioning_sets, nearest
from mpbayes.spatial.nonstationary import regression
from mpbayes.spatial.nonstationary.network import Network
from mpbayes.spatial.nonstationary.regression import LEAST_NOISE
from mpbayes.spatial.protocol import Law, Source, SpatialModel, random_sites, required
from mpbayes.stepwise.compat import cached_property, pm
from mpbayes.stepwise.parameter import parameter
from mpbayes.stepwise.settings import whole_number
from mpbayes.stepwise.step import Step

RANK = "neighbor_rank"


@dataclass(frozen=True, repr=False)
class Nonstationary(SpatialModel):
    """Innovations whose dependence may differ from place to place, as over land and sea.

    The sites are put in maximin order, and each is regressed on its nearest earlier sites:

        U[i] = Σ weight[i, k] · U[neighbor[i, k]] + conditional_sd[i] · Z[i]

    The weights have a normal prior whose variance falls with k, at a level and a rate chosen by
    marginal likelihood. The field is then scaled so that every site has unit variance.

    Parameters
    ----------
    neighbors
        The number of earlier sites in each regression.
    """

    neighbors: int = 30

    def __post_init__(self) -> None:
        self._normalise(neighbors=whole_number("neighbors", self.neighbors, 1))

    def _check(self, panel: Panel) -> list[str]:
        sites = np.flatnonzero(panel.survey.usable)
        panel.layout.space.check_placed(sites)
        if len(sites) < 2:
            raise ValueError("Nonstationary needs two or more sites that vary. Use Independent().")
        return []

    def _sets(self, space: Space, random: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites in order, and each one's neighbours as positions in that order."""
        sites = np.flatnonzero(random)
        if not sites.size:
            raise ValueError("No site has a temporal fit, so there are no innovations to model.")
        order, neighbors = conditioning_sets(
            space.points[sites], min(self.neighbors, max(len(sites) - 1, 1))
        )
        return sites[order], neighbors

    def _outline(self) -> list[tuple[str, str, list[str]]]:
        return [("spatial", "site", ["weight", "conditional_sd"])]

    def _steps(self, space: Space, source: Source) -> list[Step]:
        def regressions(innovations: xr.DataArray, sigma: xr.DataArray) -> dict[str, xr.DataArray]:
            sites, neighbors = self._sets(space, space.flatten(sigma) > 0)
            fits = regression.fit_all(space.flatten(innovations, "replicate"), sites, neighbors)
            guess = np.where(fits.count > 1, fits.best_noise()[0], np.nan)
            axes = {
                "strength": ["direction"],
                "signal": ["direction"],
                "basis": [RANK, "direction"],
            }
            arrays = vars(fits) | {"guess": guess}
            return {
                name: _by_site(space, sites, a, *axes.get(name, [])) for name, a in arrays.items()
            }

        step = source.step(
            _site_model,
            name="spatial",
            estimates=["weight", "conditional_sd"],
            over=space.dims,
            prepare=[regressions],
            start=lambda guess: {"noise": guess},
            key=__name__,
        )
        return [step]

    def _completed(self, space: Space, params: xr.Dataset, status: xr.Dataset) -> xr.Dataset:
        sites, neighbors = self._sets(space, random_sites(space, params))
        numbers = np.where(neighbors >= 0, sites[neighbors], -1)
        layout = {
            "order": _by_site(space, sites, np.arange(len(sites))),
            "neighbor": _by_site(space, sites, numbers, RANK),
        }
        weight = params["weight"].rename({params["weight"].dims[-1]: RANK})
        return params.assign(layout | {"weight": weight}).assign_coords(
            {RANK: np.arange(numbers.shape[1]) + 1}
        )

    def _joint(self, space: Space, params: xr.Dataset, innovations: Any, now: np.ndarray) -> Any:
        raise ValueError(
            "Nonstationary has no joint maximum to refine to: with so many weights for each site, "
            "freeing the sites' parameters too would only overfit. Keep the stepwise fit."
        )

    def _law(self, space: Space, params: xr.Dataset) -> Law:
        order = space.flatten(required(params, "order", 0, space.size))
        sites = np.argsort(order)[: np.count_nonzero(~np.isnan(order))]
        place = np.r_[np.nan_to_num(order, nan=-1), -1].astype(int)
        numbers, weights = (
            space.flatten(required(params, name, -np.inf, np.inf), RANK).T[sites]
            for name in ("neighbor", "weight")
        )
        neighbors = np.ascontiguousarray(place[numbers.astype(int)])
        if (neighbors >= np.arange(len(sites))[:, None]).any():
            raise ValueError("Each 'neighbor' must come before its site in 'order'.")
        # A site whose step gave no estimate is left independent of the others.
        spread = np.nan_to_num(
            space.flatten(required(params, "conditional_sd", 1e-300, np.inf))[sites], nan=1
        )
        return _Learnt(
            space, sites, Network(neighbors, np.array(np.nan_to_num(weights), order="C"), spread)
        )


def _site_model(count: Any, rest: Any, strength: Any, signal: Any, basis: Any, guess: Any) -> Any:
    """One site's regression, in coordinates that make its weights independent of its noise.

    The joint mode is then that of the marginal likelihood. With the weights themselves as free
    variables it would understate the noise, and a short record would have no mode at all.
    """
    with pm.Model() as model:
        noise = parameter("noise", {}, guess, (LEAST_NOISE, np.inf))
        pm.Potential(
            "innovations", regression.marginal_loglik(noise, count, rest, strength, signal, pt)
        )
        mean, sd, spread = regression.posterior(noise, count, strength, signal, pt)
        pm.Deterministic("weight", basis @ (mean + sd * pm.Normal("offset", shape=signal.shape[0])))
        pm.Deterministic("conditional_sd", spread)
    return model


def _by_site(space: Space, sites: np.ndarray, values: np.ndarray, *dims: str) -> xr.DataArray:
    """Rows for some sites as an array on all of them, NaN at the others."""
    whole = np.full((space.size, *values.shape[1:]), np.nan)
    whole[sites] = values
    shaped = whole.reshape(*space.sizes.values(), *values.shape[1:])
    return xr.DataArray(shaped, space.coords, (*space.dims, *dims))


class _Learnt(Law):
    def __init__(self, space: Space, sites: np.ndarray, network: Network) -> None:
        self._space, self._sites, self._fitted = space, sites, network
        self._place = np.full(space.size, -1)
        self._place[sites] = np.arange(len(sites))
        # A copy of other sites, as along a pole row, would add an arbitrary amount to a score.
        self.has_density = self._place >= 0
        self.has_density[sites[network.spread < 1.2 * LEAST_NOISE]] = False

    @property
    def has_covariance(self) -> np.ndarray:
        return self._place >= 0

    @cached_property
    def _network(self) -> Network:
        return self._fitted.with_unit_variance()

    def logpdf(self, innovations: np.ndarray) -> float:
        return self._network.logpdf(innovations[:, self._sites])

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        fields = np.full((count, self._space.size), np.nan)
        fields[:, self._sites] = self._network.draw(rng, count)
        return fields

    def correlation(self, sites: np.ndarray) -> np.ndarray:
        return self._network.covariance(self._place[sites])

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        return nearest(self._space.points, sites, among, count)
