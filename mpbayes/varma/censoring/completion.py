"""Values for the censored scores that keep their dependence, by stochastic EM.

Each value is regressed on its set, the censored ones are drawn from those regressions, and both
are repeated. The regressions are freer than the temporal and spatial parts that are then fitted to
the completed scores. So those need know nothing of censoring, and a refit repeats no other stage.

With a second field for the amounts, a wet day's score is censored too: it lies above the limit. So
little is then known of each that EM would wander, and the regressions come from pairs of values.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, special

from mpbayes.compute.memo import Memo
from mpbayes.data.space import Space
from mpbayes.parts.domain import Seasons
from mpbayes.spatial.neighbors import conditioning_sets, site_sets
from mpbayes.varma.censoring.gibbs import Field
from mpbayes.varma.censoring.latent import ABOVE, AT_MOST
from mpbayes.varma.censoring.regressions import by_least_squares, by_pairs
from mpbayes.varma.censoring.sets import Sets

_ROUNDS, _SWEEPS, _SWEEPS_BY_PAIRS = 30, 2, 40
_MOST_NEIGHBORS, _MOST_COMPARED = 15, 3000
_VALUES_A_WEIGHT = 10  # that are not censored
_ENOUGH_ALONE = 60  # such values at a site in a season; with fewer it borrows from those beside it


@dataclass(frozen=True, eq=False)
class Completer:
    space: Space
    jointly: bool  # or each site from its own series alone, as its marginal model has it
    seasons: Seasons | None = None  # each is then regressed apart
    # Under a posterior draw of the margin, each score keeps its place below its limit.
    _places: Memo[np.ndarray] = field(default_factory=Memo, compare=False)

    def __call__(
        self,
        data: np.ndarray,
        scores: np.ndarray,
        limits: np.ndarray,
        sides: np.ndarray,
        kept: np.ndarray,
        ticks: np.ndarray,
    ) -> np.ndarray:
        """Draws of the first field for the (member, time, site) values that have ``sides``.

        ``scores`` are those of some ``data``, and ``limits`` are as `bounded` gives them. Only the
        (member, time) that are ``kept`` inform the regressions.
        """
        at = sides != 0
        log_masses = special.log_ndtr(sides[at] * limits[at])

        def places() -> np.ndarray:
            drawn = self._completed(scores, limits, sides, kept, ticks)
            return np.fmin(special.log_ndtr(sides[at] * drawn[at]) - log_masses, 0)

        below = self._places.get([data, kept, sides], places)
        return sides[at] * special.ndtri_exp(log_masses + below)

    def _completed(
        self,
        scores: np.ndarray,
        limits: np.ndarray,
        sides: np.ndarray,
        kept: np.ndarray,
        ticks: np.ndarray,
    ) -> np.ndarray:
        censored = sides == AT_MOST
        known = (~np.isnan(scores) & ~censored).sum(axis=(0, 1))
        active, limited = known > 0, sides.any(axis=(0, 1))
        if not (active & limited).any():
            return scores
        seasons = self.seasons or Seasons(1, 1)
        regimes = np.arange(seasons.count)
        usual = np.median(known[active & limited])
        window, apart = usual < _ENOUGH_ALONE * seasons.count, abs(regimes[:, None] - regimes)
        borrows = np.minimum(apart, seasons.count - apart) <= window
        weights = int(usual * borrows.mean()) // _VALUES_A_WEIGHT
        own_lags, other_lags = int(np.clip(weights // 15, 2, 6)), 1 if weights < 100 else 2
        count = int(np.clip((weights - own_lags) // (other_lags + 1), 6, _MOST_NEIGHBORS))
        neighbors = _neighbors(self.space, scores, active, count if self.jointly else 0)
        sets, rng = Sets.of(neighbors, own_lags, other_lags), np.random.default_rng(0)
        mixed, by_time = (sides == ABOVE).any(axis=(0, 1)), seasons.of(ticks)
        chain = Field.of(scores, censored.astype(np.int8), active, own_lags, by_time)
        if (limited & active & ~mixed).any():
            informs = ~np.isinf(chain.limits) & (chain.counted > 0)[:, None]
            informs[chain.counted > 0] &= kept.reshape(-1, 1)
            informs = np.ascontiguousarray(informs.T)
            for _ in range(_ROUNDS):
                chain.sweep(sets, by_least_squares(sets, chain, informs, borrows), rng, _SWEEPS)
        if not mixed.any():
            return chain.state
        start = chain.state
        series = np.where(mixed, (sides == ABOVE) - special.ndtr(-limits), start)
        series[np.isnan(scores)] = np.nan
        start[..., mixed] = _in_order(
            series[..., mixed], limits[..., mixed], sides[..., mixed], rng
        )
        series[~kept] = np.nan
        chain = Field.of(limits, sides, active, own_lags, by_time, start)
        paired = by_pairs(sets, series, np.where(mixed, limits, np.nan), by_time, borrows)
        chain.sweep(sets, paired, rng, _SWEEPS_BY_PAIRS)
        return chain.state


def _in_order(
    surprises: np.ndarray, limits: np.ndarray, sides: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A start that lies further from the limits where all sites agree. That is slowest to mix."""
    level = np.nan_to_num(surprises).mean(axis=-1)
    level = ndimage.convolve1d(level, [0.2, 1, 0.2]) + 0.1 * rng.standard_normal(level.shape)
    order, start = np.argsort(level.ravel()), np.zeros(sides.shape)
    for side in (AT_MOST, ABOVE):
        at, places = sides == side, np.empty((level.size, sides.shape[-1]))
        counts = at.reshape(places.shape)[order[::side]].cumsum(axis=0)
        places[order[::side]] = counts / (counts[-1] + 1)
        start[at] = side * special.ndtri(
            places.reshape(at.shape)[at] * special.ndtr(side * limits[at])
        )
    return start


def _neighbors(space: Space, scores: np.ndarray, active: np.ndarray, count: int) -> np.ndarray:
    """Each site's earlier ones: the nearest, or without positions, the most correlated."""
    sites = np.flatnonzero(active)
    count = min(count, len(sites) - 1)
    neighbors = np.full((len(active), count), -1)
    placed = (space.on_sphere or space.name("x")) and np.isfinite(space.points[sites]).all()
    if not count:
        return neighbors
    if placed:
        sites, earlier = site_sets(space, sites, count)
    elif len(sites) > _MOST_COMPARED:
        cells = np.column_stack(np.unravel_index(sites, tuple(space.sizes.values())))
        order, earlier = conditioning_sets(cells, count)
        sites = sites[order]
    else:
        rows = scores[..., sites].reshape(-1, len(sites))
        rows = np.nan_to_num(rows - np.nanmean(rows, axis=0))
        strength = np.where(np.tri(len(sites), k=-1, dtype=bool), np.abs(rows.T @ rows), -1)
        earlier = np.argsort(-strength, axis=1, kind="stable")[:, :count]
        earlier[np.take_along_axis(strength, earlier, axis=1) < 0] = -1
    neighbors[sites] = np.where(earlier >= 0, sites[earlier], -1)
    return neighbors
