"""Each value's regression on its set, as (regime, site, member) weights for `Field.sweep`.

``borrows`` (regime, regime) marks those whose rows each regime is fitted to.
"""

import math

import numpy as np
from scipy import special

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.margins.mixture import log_density
from mpbayes.margins.pairs import tetrachoric, typical_rows
from mpbayes.varma.censoring.gibbs import Field
from mpbayes.varma.censoring.sets import Sets

_BLOCK_VALUES = 1_000_000
_LEAST_NOISE, _RIDGE = 1e-3, 0.05
_TIMES, _FEWEST_TIMES = 12, 6  # in all regimes and in each, at which the limits are taken
_LEAST_EIGENVALUE, _PROJECTIONS = 0.005, 20
_ENOUGH, _ENOUGH_IN_A_SEASON = 50, 20  # exact values, for a pair's own correlation to stand


def by_least_squares(
    sets: Sets, chain: Field, informs: np.ndarray, borrows: np.ndarray
) -> np.ndarray:
    """On the chain's present state, at the rows that ``informs`` marks by site."""
    (sites, size), pad, length = sets.sources.shape, int(sets.lags.max()), len(chain.values)
    by_site = np.vstack([chain.values.T, np.zeros(length)])  # the last row stands for none
    weights = np.empty((len(borrows), sites, size))

    def work(block: slice) -> None:
        used = informs[block, None, pad:]
        rows = _members(sets, by_site, block)
        rows *= used
        sums, counts = (_sums(each, chain.regimes[pad:], borrows) for each in (rows, 1.0 * used))
        root = np.linalg.cholesky(sums + _RIDGE * np.eye(size))
        count = np.maximum(counts[..., 0, 0] - (sets.sources[block] >= 0).sum(axis=1), 1)
        sd = np.maximum(root[..., -1, -1] / np.sqrt(count + 1), _LEAST_NOISE)[..., None]
        slopes = np.linalg.solve(root[..., :-1, :-1].mT, root[..., -1, :-1, None])[..., 0]
        weights[:, block] = np.concatenate([-slopes, np.ones(sd.shape)], axis=-1) / sd

    map_blocks(work, slices(sites, _BLOCK_VALUES // (size * length)))
    return weights


def by_pairs(
    sets: Sets, series: np.ndarray, limits: np.ndarray, regimes: np.ndarray, borrows: np.ndarray
) -> np.ndarray:
    """From the correlation of each two members, in (member, time, site) series of mean 0.

    A site with ``limits`` has only whether it passes them, less the chance of that. The others have
    NaN for limits. ``regimes`` is (time,).
    """
    (sites, size), pad = sets.sources.shape, int(sets.lags.max())
    marks = np.r_[~np.isnan(limits).all(axis=(0, 1)), False]
    count, every = len(borrows), np.ones((int(len(borrows) > 1), len(borrows)), dtype=bool)
    borrows = np.vstack([borrows, every])  # the last is of all regimes
    typical = _typical(limits.reshape(-1, sites), np.tile(regimes, len(series)), borrows)
    by_row = np.tile(np.pad(regimes, (pad, 0)), len(series))[pad:]
    by_site = np.pad(series, [(0, 0), (pad, 0), (0, 1)], constant_values=np.nan)
    by_site = np.ascontiguousarray(by_site.reshape(-1, sites + 1).T)
    weights, (first, second) = np.empty((count, sites, size)), np.tril_indices(size, -1)
    apart = np.abs(sets.lags[first] - sets.lags[second])

    def work(block: slice) -> None:
        rows, sources = _members(sets, by_site, block), sets.sources[block]
        seen, rows = 1.0 * ~np.isnan(rows), np.nan_to_num(rows)
        squares = _sums(rows**2, by_row, borrows, seen)
        sizes = np.sqrt(squares * squares.mT)[..., first, second]
        found = _sums(rows, by_row, borrows)[..., first, second] / (sizes + 1e-12)
        own, is_mark = typical[..., sources], marks[sources]
        # Passing a limit is so much less correlated with a normal than its own value is.
        spread = np.sqrt((special.ndtr(own) * special.ndtr(-own)).mean(axis=0))
        factors = np.where(is_mark, spread / np.exp(log_density(own)).mean(axis=0), 1)
        found = np.where(
            is_mark[:, first] & is_mark[:, second],
            tetrachoric(found, own[..., first], own[..., second]),
            np.clip(found * factors[..., first] * factors[..., second], -1, 1),
        )
        # The number of exact values that each is worth.
        worth = np.where(is_mark, 1 / (spread * factors**2), 1)
        sizes *= worth[..., first] * worth[..., second]
        absent = (sources[:, first] < 0) | (sources[:, second] < 0)
        due = np.minimum(_ENOUGH, 0.2 * sizes[-1].max(axis=-1, keepdims=True, initial=1e-12))
        whole = _filled(_square(found[-1], 1), _square(np.maximum(sizes[-1] / due, absent), 1))
        share = np.minimum(sizes[:count] / _ENOUGH_IN_A_SEASON, 1) * len(every)
        # Among a site's few own lags, noise does less harm than shrinking would.
        if len(every) and (linked := ((sources >= 0) & (sources != sources[:, -1:])).any(1)).any():
            share[:, linked] = _real_share(found, sizes, ~absent, apart)[:, linked]
        trust = _square(share, 1)
        matrix = whole + trust * (_square(found[:count], 1) - whole)
        weights[:, block] = _last_given_others(matrix) * (sources >= 0)

    map_blocks(work, slices(sites, _BLOCK_VALUES // (size * by_site.shape[1])))
    return weights


def _real_share(
    found: np.ndarray, sizes: np.ndarray, present: np.ndarray, apart: np.ndarray
) -> np.ndarray:
    """(regime, site, pair): how much of a correlation's change from that of all is not noise.

    Noise that is left in weakens every link. The last of ``found`` and ``sizes`` is of all regimes,
    and pairs that are as many steps ``apart`` are judged together.
    """
    noise = (1 - found[-1] ** 2 + 1e-3) ** 1.5 / (sizes[:-1] + 1e-12)
    weights, real = present * sizes[:-1], np.zeros(present.shape)
    excess = weights * ((found[:-1] - found[-1]) ** 2 - noise)
    for lag in np.unique(apart):
        total, weight = (each[..., apart == lag].sum(axis=(0, 2)) for each in (excess, weights))
        real[:, apart == lag] = np.maximum(total / (weight + 1e-12), 0)[:, None]
    return real / (real + noise)


def _typical(limits: np.ndarray, regimes: np.ndarray, borrows: np.ndarray) -> np.ndarray:
    """(time, regime, site and one more): a few of the (row, site) limits, with 0 for none."""
    count, found = max(_TIMES // len(borrows), _FEWEST_TIMES), []
    known = ~np.isnan(limits).all(axis=1)
    for used in borrows[:, regimes] & known:
        rows = np.flatnonzero(used if used.any() else known)
        found.append(limits[typical_rows(limits, rows, count)])
    return np.pad(np.nan_to_num(np.stack(found, axis=1)), [(0, 0), (0, 0), (0, 1)])


def _square(lower: np.ndarray, diagonal: float) -> np.ndarray:
    """Symmetric matrices, from their entries below the diagonal on a last axis."""
    size = (1 + math.isqrt(1 + 8 * lower.shape[-1])) // 2
    matrix, (first, second) = (
        np.full((*lower.shape[:-1], size, size), 1.0 * diagonal),
        np.tril_indices(size, -1),
    )
    matrix[..., first, second] = matrix[..., second, first] = lower
    return matrix


def _filled(found: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """(site, member, member) correlations. Those that the data say little of suit the others."""
    if not (lacking := (trust < 1).any(axis=(1, 2))).any():
        return found
    known, trust = found[lacking], np.minimum(trust[lacking], 1)
    # A start is the strongest link through a third member.
    through = (trust * known)[..., None] * (trust * known)[:, None]
    guess = np.take_along_axis(through, np.abs(through).argmax(axis=2)[:, :, None], 2)[:, :, 0]
    for _ in range(_PROJECTIONS):
        values, vectors = np.linalg.eigh(trust * known + (1 - trust) * guess)
        guess = vectors * np.maximum(values, 4 * _LEAST_EIGENVALUE)[:, None] @ vectors.mT
    found[lacking] = trust * known + (1 - trust) * guess
    return found


def _last_given_others(matrix: np.ndarray) -> np.ndarray:
    """From estimated correlations. Any eigenvalue below 0 shows how noisy they are."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, np.maximum(-values[..., :1], _LEAST_EIGENVALUE))[..., None, :]
    sds = np.sqrt((vectors**2 * values).sum(axis=-1))
    last = (vectors * vectors[..., -1:, :] / values).sum(axis=-1) * sds * sds[..., -1:]
    return last / np.sqrt(last[..., -1:])


def _members(sets: Sets, by_site: np.ndarray, block: slice) -> np.ndarray:
    """(site, member, row), from (site, row) values that begin with the longest lag's padding."""
    pad, length = int(sets.lags.max()), by_site.shape[1]
    rows = np.empty((block.stop - block.start, len(sets.lags), length - pad))
    for lag in range(pad + 1):
        own = np.flatnonzero(sets.lags == lag)
        rows[:, own] = by_site[sets.sources[block][:, own], pad - lag : length - lag]
    return rows


def _sums(
    rows: np.ndarray, regimes: np.ndarray, borrows: np.ndarray, others: np.ndarray | None = None
) -> np.ndarray:
    """(regime, site, member, member): of the products of the members, or with those of others."""
    others = rows if others is None else others
    sums = np.zeros((borrows.shape[1], *rows.shape[:2], others.shape[1]))
    edges = [0, *(np.flatnonzero(np.diff(regimes)) + 1), len(regimes)]
    for at in map(slice, edges, edges[1:]):
        sums[regimes[at.start]] += rows[..., at] @ others[..., at].mT
    return np.tensordot(borrows, sums, 1)
