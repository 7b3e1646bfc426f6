"""Values for the censored scores that keep their dependence, by stochastic EM.

Each value is regressed on its set, the censored ones are drawn from those regressions, and both
are repeated. The regressions are freer than the temporal and spatial parts that are then fitted to
the completed scores. So those need know nothing of censoring, and a refit repeats no other stage.
With a second field for the amounts, a wet day's score is censored too: it lies above the limit.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from mpbayes.compute.memo import Memo
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.data.space import Space
from mpbayes.parts.domain import Seasons
from mpbayes.spatial.neighbors import conditioning_sets, site_sets
from mpbayes.varma.censoring.gibbs import Field
from mpbayes.varma.censoring.latent import ABOVE, AT_MOST
from mpbayes.varma.censoring.sets import Sets

_ROUNDS, _FURTHER_ROUNDS, _SWEEPS = 30, 60, 2
_MOST_NEIGHBORS, _MOST_COMPARED = 15, 3000
_BLOCK_VALUES = 1_000_000
_VALUES_A_WEIGHT = 10  # that are not censored
_ENOUGH_ALONE = 60  # such values at a site in a season; with fewer it borrows from those beside it
_LEAST_NOISE, _RIDGE = 1e-3, 0.05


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
        chain = Field.of(scores, censored.astype(np.int8), active, own_lags, seasons.of(ticks))
        informs = ~np.isinf(chain.limits) & (chain.counted > 0)[:, None]
        informs[chain.counted > 0] &= kept.reshape(-1, 1)
        informs = np.ascontiguousarray(informs.T)
        mixed = (sides == ABOVE).any(axis=(0, 1))
        for _ in range(_ROUNDS // 3 if mixed.any() else _ROUNDS):
            chain.sweep(sets, _regressions(sets, chain, informs, borrows), rng, _SWEEPS)
        if mixed.any():  # that was a start, from one field
            chain = Field.of(limits, sides, active, own_lags, seasons.of(ticks), chain.state)
            for _ in range(_FURTHER_ROUNDS):
                chain.sweep(sets, _regressions(sets, chain, informs, borrows, mixed), rng, _SWEEPS)
        return chain.state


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


def _regressions(
    sets: Sets,
    chain: Field,
    informs: np.ndarray,
    borrows: np.ndarray,
    standard: np.ndarray | None = None,
) -> np.ndarray:
    """Weights for `Field.sweep`, by least squares on the rows that ``informs`` marks by site.

    ``borrows`` (regime, regime) marks those whose rows each regime is fitted to. The sites
    marked ``standard`` are given the variance 1, of which their limits alone say little.
    """
    (sites, size), pad, length = sets.sources.shape, int(sets.lags.max()), len(chain.values)
    by_site = np.vstack([chain.values.T, np.zeros(length)])  # the last row stands for none
    weights = np.empty((len(borrows), sites, size))
    edges = [0, *(np.flatnonzero(np.diff(chain.regimes[pad:])) + 1), length - pad]

    def work(block: slice) -> None:
        rows = np.empty((block.stop - block.start, size, length - pad))
        for lag in range(pad + 1):
            own = np.flatnonzero(sets.lags == lag)
            rows[:, own] = by_site[sets.sources[block][:, own], pad - lag : length - lag]
        used = informs[block, pad:]
        rows *= used[:, None]
        sums, counts = (
            np.zeros((len(borrows), len(rows), size, size)),
            np.zeros((len(borrows), len(rows))),
        )
        for at in map(slice, edges, edges[1:]):
            sums[chain.regimes[pad + at.start]] += rows[..., at] @ rows[..., at].mT
            counts[chain.regimes[pad + at.start]] += used[:, at].sum(axis=1)
        sums = np.tensordot(borrows, sums, 1)
        if standard is not None:
            variances = np.einsum("rsii->rsi", sums) / np.maximum(borrows @ counts, 1)[..., None]
            sds = np.sqrt(np.where(standard[sets.sources[block]] & (variances > 0), variances, 1))
            sums /= sds[..., None] * sds[..., None, :]
        root = np.linalg.cholesky(sums + _RIDGE * np.eye(size))
        count = np.maximum(borrows @ counts - (sets.sources[block] >= 0).sum(axis=1), 1)
        sd = np.maximum(root[..., -1, -1] / np.sqrt(count + 1), _LEAST_NOISE)[..., None]
        slopes = np.linalg.solve(root[..., :-1, :-1].mT, root[..., -1, :-1, None])[..., 0]
        weights[:, block] = np.concatenate([-slopes, np.ones(sd.shape)], axis=-1) / sd

    map_blocks(work, slices(sites, _BLOCK_VALUES // (size * length)))
    return weights
