"""What the diagnostic figures show, from a sample of the sites."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist

from mpbayes.compute.chunks import Values
from mpbayes.data.space import Space
from mpbayes.parts.spatial import SpatialLaw, by_law
from mpbayes.spatial import sums
from mpbayes.varma.emulator import Emulator

_MOST_PAIRED, _CENTRES = 300, 25
_MOST_VALUES = 2_000_000
_FEWEST_SHARED = 10  # steps, for a pair's correlation to be shown


def pair_correlations(
    space: Space, law: SpatialLaw, active: np.ndarray, innovations: Values, ticks: np.ndarray
) -> xr.Dataset:
    """The distance, and the empirical and fitted correlation, of pairs of sites."""
    sites = np.flatnonzero(active & law.has_covariance & np.isfinite(space.points).all(axis=1))
    if len(sites) > _MOST_PAIRED:
        sites = sites[_near_and_far(space.points[sites])]
    values = sums.columns(innovations, sites)
    seen, values = (~np.isnan(values)).astype(float), np.nan_to_num(values)
    squares, upper = (values**2).T @ seen, np.triu_indices(len(sites), 1)
    distance = pdist(space.points[sites])
    kept = (distance > 0) & ((seen.T @ seen)[upper] >= min(_FEWEST_SHARED, len(values)))
    if not kept.any():
        raise ValueError("No two sites at different positions share enough steps to correlate.")
    scale = np.sqrt(squares * squares.T)[upper][kept]
    units = "km" if space.on_sphere else space.coords[space.name("x")].attrs.get("units", "1")
    shares = [(own, len(ticks[at]) / len(ticks)) for own, at in by_law(law, ticks)]
    fitted = np.sum([share * own.correlation(sites) for own, share in shares], axis=0)
    return xr.Dataset(
        {
            "distance": ("pair", distance[kept], {"units": units}),
            "empirical": ("pair", (values.T @ values)[upper][kept] / scale),
            "fitted": ("pair", fitted[upper][kept]),
        }
    )


def _near_and_far(points: np.ndarray) -> np.ndarray:
    """Clusters of points. Among points drawn evenly, few would be neighbours."""
    centres = np.random.default_rng(0).choice(len(points), _CENTRES, replace=False)
    ranks = np.geomspace(1, len(points) // 4, _MOST_PAIRED // _CENTRES).astype(int) - 1
    ranks = np.maximum(ranks, np.arange(len(ranks)))
    by_distance = (np.argsort(((points - points[k]) ** 2).sum(axis=1)) for k in centres)
    return np.unique([order[ranks] for order in by_distance])


def some_residuals(residuals: Values, active: np.ndarray) -> np.ndarray:
    """(member, time, site) residuals at an even sample of the sites that have any."""
    sites = np.flatnonzero(active)
    if not sites.size:
        raise ValueError("No site has a temporal fit, so there are no residuals. See fit.status.")
    most = np.clip(_MOST_VALUES // residuals[..., 0].size, 50, 2000)
    chosen = np.random.default_rng(0).choice(sites, min(most, len(sites)), replace=False)
    return np.asarray(residuals[..., np.sort(chosen)])


def autocorrelations(residuals: np.ndarray, lags: int) -> xr.DataArray:
    """By lag from 1 and by site, over the pairs of steps that both have values."""
    values, seen = np.nan_to_num(residuals), ~np.isnan(residuals)

    def mean_product(lag: int) -> np.ndarray:
        later, earlier = slice(lag, None), slice(values.shape[1] - lag)
        pairs = (seen[:, later] & seen[:, earlier]).sum(axis=(0, 1))
        return (values[:, later] * values[:, earlier]).sum(axis=(0, 1)) / np.maximum(pairs, 1)

    covariances = np.array([mean_product(lag) for lag in range(lags + 1)])
    return xr.DataArray(
        covariances[1:] / covariances[0], {"lag": np.arange(1, lags + 1)}, ("lag", "site")
    )


def follows_the_season(emulator: Emulator, site: int) -> bool:
    """Whether a site's upper tail moves within a year, with the covariates held still."""
    (margin, law), (_, times) = emulator.site_laws, emulator.training("plot.return_levels")
    year = emulator.layout.time.steps_a_year or 0
    if year < 2:
        return False
    when = times.select(0).before(int(year)).select(time=slice(None, None, max(int(year) // 12, 1)))
    centre, sd = np.zeros((len(when.ticks), len(margin.active))), np.ones(1)
    if series := law.as_linear():
        centre, sd = centre + series.mean(when), series.spread(when)
    usual, high = (margin.from_normal(centre + z * sd, when)[:, site] for z in (0, 3))
    return bool(np.ptp(high) > 0.05 * (high - usual).mean())


def marginal_scores(emulator: Emulator, site: int) -> np.ndarray:
    """A site's values, of all members, as normal scores of their own time's distribution."""
    (margin, law), (values, times) = emulator.site_laws, emulator.training("plot.return_levels")
    alone = np.full(values.shape[1:], np.nan)
    known = []
    for member in range(len(values)):
        alone[:, site], when = np.asarray(values[member, :, site]), times.select(member)
        scores = margin.to_normal(alone, when)
        if series := law.as_linear():
            scores = (scores - law.mean(when)) / np.where(law.active, series.spread(when), np.nan)
        known += [score for score in scores[:, site].tolist() if not np.isnan(score)]
    return np.array(known)
