"""`Nonstationary`: the user's description of the model, its step and its law."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.parameters import Parameter, estimated
from mpbayes.parts.registry import register
from mpbayes.parts.spatial import GaussianLaw, SpatialLaw, SpatialModel
from mpbayes.spatial.neighbors import nearest, site_sets
from mpbayes.spatial.network import Network
from mpbayes.spatial.nonstationary import reduction, regression
from mpbayes.spatial.nonstationary.inflation import inflated
from mpbayes.spatial.nonstationary.priors import LEAST_NOISE
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.compat import Model, Tensor, cached_property, pm
from mpbayes.stepwise.step import Frozen, Step
from mpbayes.stepwise.variables import POSITIVE, free_variable

RANK = "neighbor_rank"
_FEWEST_FIELDS = 8

Arrays = dict[str, xr.DataArray]


@register
@dataclass(frozen=True, repr=False)
class Nonstationary(SpatialModel):
    """Dependence that may differ from place to place, as over land and sea.

    The sites are put in order, from coarse to fine ("maximin"), and the innovation U of each is
    regressed on those of its nearest earlier sites::

        U[i] = Σ weight[i, k] · U[neighbor[i, k]] + conditional_sd[i] · Z[i]

    The weights have a normal prior whose variance falls with k, at a level and a rate chosen by
    marginal likelihood. Those are the attributes ``prior_variance`` and ``prior_decay`` of
    ``fit.params.weight``. The noise has a prior too, set by the distance to the nearest of those
    sites, so that a record may have fewer fields than ``neighbors``. The field is then scaled so
    that every site has unit variance.

    Parameters
    ----------
    neighbors
        The number of earlier sites in each regression. With several variables, half as many again.

    Examples
    --------
    >>> model = mp.DiagonalVARMA(mp.ARMA(trend=True), mp.Nonstationary(neighbors=10))
    >>> model.fit(tas).params["weight"].shape
    (4, 8, 10)
    """

    neighbors: int = 30

    def __post_init__(self) -> None:
        self._normalise(neighbors=whole_number("neighbors", self.neighbors, 1))

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        sites = np.flatnonzero(data.usable)
        domain.space.check_placed(sites)
        if len(sites) < 2:
            raise ValueError("Nonstationary needs two or more sites that vary. Use Independent().")
        if (count := data.present.sum()) < _FEWEST_FIELDS:
            return [
                f"spatial: {count} fields are too few to learn each site's dependence, and it may "
                "do far worse than Independent(). Use a longer record, or Matern()"
            ]
        return []

    def _sets(self, space: Space, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites in order, and each one's neighbours as positions in that order."""
        sites = np.flatnonzero(active)
        if not sites.size:
            raise ValueError("No site has a temporal fit, so there are no innovations to model.")
        count = self.neighbors + self.neighbors // 2 * bool(space.variables)
        return site_sets(space, sites, min(count, max(len(sites) - 1, 1)))

    def check_variables(self) -> None:
        return None

    def parameters(self, domain: Domain) -> list[Parameter]:
        ranks, sites = {RANK: None}, (-1, domain.space.size)
        prior = "normal, set from the data"
        return [
            Parameter("weight", "weight on a neighbour", "site", ranks, prior=prior),
            Parameter(
                "conditional_sd", "standard deviation given the neighbours", "site", range=POSITIVE
            ),
            Parameter("order", "place in the maximin order", "site", range=sites, kind="index"),
            Parameter(
                "neighbor", "site number of a neighbour", "site", ranks, range=sites, kind="index"
            ),
        ]

    def steps(self, domain: Domain) -> list[Step]:
        step = Step(
            _site_model,
            name="spatial",
            estimates=estimated(self.parameters(domain)),
            over=domain.space.dims,
            prepare=partial(self._regressions, domain.space),
            start=lambda guess: {"noise": guess},
            finish=[_with_prior, lambda order, neighbor: {"order": order, "neighbor": neighbor}],
            key=Frozen(__name__),
        )
        return [step]

    def _regressions(self, space: Space, innovations: xr.DataArray, active: xr.DataArray) -> Arrays:
        sites, neighbors = self._sets(space, space.flatten(active))
        values, spent = space.flatten(innovations, "replicate"), innovations["leverage"].sum()
        fits, inflation = regression.fit_all(values, sites, neighbors, space.points, float(spent))
        numbers = _by_site(space, sites, np.where(neighbors >= 0, sites[neighbors], -1), RANK)
        by_site = partial(_by_site, space, np.sort(sites))
        return {
            "count": by_site(fits.count),
            "rest": by_site(fits.rest),
            "chain": by_site(fits.chains, "part", "direction"),
            "mirrors": by_site(fits.mirrors, "mirror"),
            "used": by_site(fits.used, RANK),
            "root": xr.DataArray(fits.weights.root(neighbors.shape[1]), dims=(RANK, "direction")),
            "usual_log_noise": by_site(fits.usual_log_noise),
            "noise_precision": by_site(fits.noise_precision),
            "inflation": by_site(inflation),
            "guess": by_site(np.where(fits.count > 1, fits.noise, np.nan)),
            "order": _by_site(space, sites, np.arange(len(sites))),
            "neighbor": numbers.assign_coords({RANK: np.arange(neighbors.shape[1]) + 1}),
            "prior_variance": xr.DataArray(fits.weights.variance),
            "prior_decay": xr.DataArray(fits.weights.decay),
        }

    def joint(
        self, domain: Domain, params: xr.Dataset, innovations: Tensor, now: np.ndarray
    ) -> Tensor:
        raise ValueError(
            "Nonstationary has no joint maximum to refine to: with so many weights for each site, "
            "freeing the sites' parameters too would only overfit. Keep the stepwise fit."
        )

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        sites, network = _network(domain.space, params)
        if (network.neighbors >= np.arange(len(sites))[:, None]).any():
            raise ValueError("Each 'neighbor' must come before its site in 'order'.")
        if not network.spread.all():
            raise ValueError("'conditional_sd' must be above 0.")

    def law(self, domain: Domain, params: xr.Dataset) -> SpatialLaw:
        return _NonstationaryLaw(domain.space, *_network(domain.space, params))


def _network(space: Space, params: xr.Dataset) -> tuple[np.ndarray, Network]:
    """The sites in their order, and their regressions."""
    order = space.flatten(params["order"])
    sites = np.argsort(order)[: np.count_nonzero(~np.isnan(order))]
    place = np.r_[np.nan_to_num(order, nan=-1), -1].astype(int)
    numbers, weights = (space.flatten(params[k], RANK).T[sites] for k in ("neighbor", "weight"))
    neighbors = np.ascontiguousarray(place[numbers.astype(int)])
    # A site whose step gave no estimate is left independent of the others.
    spread = np.nan_to_num(space.flatten(params["conditional_sd"])[sites], nan=1)
    return sites, Network(neighbors, np.array(np.nan_to_num(weights), order="C"), spread)


def _with_prior(
    weight: xr.DataArray, prior_variance: xr.DataArray, prior_decay: xr.DataArray
) -> Arrays:
    """The weights by rank, with the prior that the data chose."""
    variance, decay = float(prior_variance), float(prior_decay)
    ranked = weight.rename({weight.dims[-1]: RANK})
    ranked = ranked.assign_coords({RANK: np.arange(weight.shape[-1]) + 1}).assign_attrs(
        prior=f"normal, variance {variance:.3g} · exp(-{decay:g} (rank - 1))",
        prior_variance=variance,
        prior_decay=decay,
    )
    return {"weight": ranked}


def _site_model(
    count: Tensor,
    rest: Tensor,
    chain: Tensor,
    mirrors: Tensor,
    used: Tensor,
    root: Tensor,
    usual_log_noise: Tensor,
    noise_precision: Tensor,
    inflation: Tensor,
    guess: Tensor,
) -> Model:
    """One site's regression, in coordinates that make its weights independent of its noise.

    The joint mode is then that of the marginal likelihood. With the weights themselves as free
    variables it would understate the noise, and a short record would have no mode at all.
    ``chain`` (3, rank) and ``mirrors`` are as in `reduction`, ``used`` is (rank,), ``root`` is
    (rank, rank), and the others are scalars.
    """
    with pm.Model() as model:
        noise = free_variable("noise", None, guess, (LEAST_NOISE, np.inf))
        pm.Potential("prior", -noise_precision * (pt.log(noise) - usual_log_noise) ** 2 / 2)
        offset = pm.Normal("offset", shape=used.shape[0])
        loglik, weights, directions = reduction.symbolic(noise, offset, count, rest, chain, mirrors)
        pm.Potential("innovations", loglik)
        scale, spread = inflated(regression.spread_of(noise, count, weights, pt), inflation)
        pm.Deterministic("weight", scale * used * (root @ directions))
        pm.Deterministic("conditional_sd", spread)
    return model


def _by_site(space: Space, sites: np.ndarray, values: np.ndarray, *dims: str) -> xr.DataArray:
    """Rows for some sites as an array on all of them, NaN at the others."""
    rows = np.full(space.size, -1)
    rows[sites] = np.arange(len(sites))
    in_place = np.array_equal(rows, np.arange(space.size))
    whole = (values if in_place else values.take(rows, axis=0)).astype(float, copy=False)
    whole[rows < 0] = np.nan
    shaped = whole.reshape(*space.sizes.values(), *values.shape[1:])
    return xr.DataArray(shaped, space.coords, (*space.dims, *dims))


class _NonstationaryLaw(GaussianLaw):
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
