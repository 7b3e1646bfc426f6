"""Values for the censored scores that keep their dependence.

Each value is regressed on its set, and the censored ones are drawn from those regressions. They are
freer than the temporal and spatial parts that are then fitted to the completed scores. So those
need know nothing of censoring, and a refit repeats no other stage.

With few zeros, the regressions and the draws are repeated in turn: stochastic EM. With many, EM
would wander where the data say little, so the regressions come from pairs of wet and dry days.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, special

from mpbayes.compute.memo import Memo
from mpbayes.data.space import Space
from mpbayes.parts.domain import Seasons
from mpbayes.spatial.neighbors import conditioning_sets, site_sets
from mpbayes.varma.censoring.gibbs import Field, within
from mpbayes.varma.censoring.latent import ABOVE, AT_MOST
from mpbayes.varma.censoring.regressions import by_least_squares, by_pairs
from mpbayes.varma.censoring.sets import Sets

_ROUNDS, _SWEEPS, _SWEEPS_BY_PAIRS = 30, 2, 40
_MOST_NEIGHBORS, _MOST_COMPARED = 15, 3000
_MANY_ZEROS = 0.15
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
        sides: np.ndarray,
        limits: Callable[[], np.ndarray],
        kept: np.ndarray,
        ticks: np.ndarray,
    ) -> np.ndarray:
        """Draws of the first field for the (member, time, site) values that have ``sides``.

        ``scores`` and ``sides`` are as `bounded` gives them for some ``data``, and ``limits`` gives
        those of all values. Only the (member, time) that are ``kept`` inform the regressions.
        """
        at = sides != 0
        log_masses = special.log_ndtr(sides[at] * scores[at])

        def places() -> np.ndarray:
            drawn = self._completed(scores, sides, limits, kept, ticks)
            return np.fmin(special.log_ndtr(sides[at] * drawn[at]) - log_masses, 0)

        below = self._places.get([data, kept, sides], places)
        return sides[at] * special.ndtri_exp(log_masses + below)

    def _completed(
        self,
        scores: np.ndarray,
        sides: np.ndarray,
        limits: Callable[[], np.ndarray],
        kept: np.ndarray,
        ticks: np.ndarray,
    ) -> np.ndarray:
        dry, seen = sides == AT_MOST, ~np.isnan(scores)
        known = (seen & ~dry).sum(axis=(0, 1))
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
        paired = dry.sum(axis=(0, 1)) > _MANY_ZEROS * seen.sum(axis=(0, 1))
        paired = active & (paired | (sides == ABOVE).any(axis=(0, 1)))
        start, by_time = within(scores, sides), seasons.of(ticks)
        if paired.any():
            every = np.where(paired, limits(), np.nan)
            surprises = np.where(seen, ~dry - special.ndtr(-every), np.nan)
            start = np.where(paired, _in_order(surprises, scores, sides), start)
        neighbors = _neighbors(
            self.space, np.where(seen, start, np.nan), active, count * self.jointly
        )
        sets, rng = Sets.of(neighbors, own_lags, other_lags), np.random.default_rng(0)
        chain = Field.of(scores, sides, active, own_lags, by_time, start)
        if not paired.any():
            informs = ~np.isinf(chain.limits) & (chain.counted > 0)[:, None]
            informs[chain.counted > 0] &= kept.reshape(-1, 1)
            informs = np.ascontiguousarray(informs.T)
            for _ in range(_ROUNDS):
                chain.sweep(sets, by_least_squares(sets, chain, informs, borrows), rng, _SWEEPS)
            return chain.state
        series = np.where(seen & kept[..., None], np.where(paired, surprises, start), np.nan)
        chain.sweep(sets, by_pairs(sets, series, every, by_time, borrows), rng, _SWEEPS_BY_PAIRS)
        return chain.state


def _in_order(surprises: np.ndarray, scores: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A start that lies further from the limits where all sites agree. That is slowest to mix."""
    level = np.nansum(surprises, axis=-1) / np.maximum((~np.isnan(surprises)).sum(axis=-1), 1)
    noise = np.random.default_rng(0).standard_normal(level.shape)
    order = np.argsort((ndimage.convolve1d(level, [0.2, 1, 0.2]) + 0.1 * noise).ravel())
    start = scores.copy()
    for side, at in [(AT_MOST, sides == AT_MOST), (ABOVE, sides == ABOVE), (1, np.isnan(scores))]:
        places = np.empty((level.size, sides.shape[-1]))
        counts = at.reshape(places.shape)[order[::side]].cumsum(axis=0)
        places[order[::side]] = counts / (counts[-1] + 1)
        masses = np.nan_to_num(special.ndtr(side * scores[at]), nan=1)
        start[at] = side * special.ndtri(places.reshape(at.shape)[at] * masses)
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
