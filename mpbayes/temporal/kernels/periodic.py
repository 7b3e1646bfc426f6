"""The likelihood of series whose AR terms follow the season.

``lags`` is (series, lag, wave), ``table`` is (time, wave), and their product gives φ at each time.
A series starts from the far past, as so many missing values, so that its first state has the law
which the recursion itself settles to.
"""

import math
from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from mpbayes.compute.threads import slices
from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.kernels.kernel import LogDensityOp, kernel
from mpbayes.stepwise.kernels.portable import as_row, as_rows, portable
from mpbayes.temporal.kernels.filters import run_forward
from mpbayes.temporal.kernels.kalman import backward, stationary_start
from mpbayes.temporal.kernels.recursion import add_scaled

FORGOTTEN = 1e-8  # the effect of the past before a series' start; its square is the error

_LONGEST_PAST, _TILE_VALUES = 30_000, 40_000
_LOG_2PI = float(np.log(2 * np.pi))

Waves = tuple[tuple[float, float], ...]  # each is cos(frequency · tick - shift)


@portable
def table_of(waves: Waves | np.ndarray, first: int, end: int) -> np.ndarray:
    """(time, wave) between two ticks, with a constant first."""
    table = np.ones((end - first, len(waves) + 1))
    for k, (frequency, shift) in enumerate(waves):
        table[:, k + 1] = np.cos(np.arange(first, end) * frequency - shift)
    return table


@lru_cache(maxsize=8)
def _from_far_past(waves: Waves, start: int, length: int) -> np.ndarray:
    return table_of(waves, start - _LONGEST_PAST, start + length)


def pasts_of(lags: np.ndarray, waves: Waves, start: int) -> np.ndarray:
    """(series,): how many steps before a tick still matter; -1 if it is not stationary."""
    return _pasts(lags, waves, _from_far_past(waves, start, 0))


@portable
def _pasts(lags: np.ndarray, waves: Waves | np.ndarray, before: np.ndarray) -> np.ndarray:
    year = math.ceil(2 * math.pi / min([wave[0] for wave in waves]) - 1e-9)
    return _forgetting(lags, before[2 * lags.shape[1] + 2 :], year)


@kernel
def _forgetting(lags: np.ndarray, table: np.ndarray, year: int) -> np.ndarray:
    """Follows the effect of earlier values back from the table's end, until a year shows none."""
    p, pasts = lags.shape[1], np.full(len(lags), -1)
    effect, phi = np.empty((p, p + 1)), np.empty(p)
    for s in range(len(lags)):
        last = 0
        for i in range(p):  # loops, as an assignment to a slice takes seconds to compile
            for j in range(p + 1):
                effect[i, j] = i == j
        for back in range(1, len(table)):
            largest, is_finite = 0.0, True
            for i in range(p):
                phi[i] = 0.0
                for k in range(table.shape[1]):
                    phi[i] += lags[s, i, k] * table[-back, k]
                is_finite &= math.isfinite(phi[i])
            for row in effect:
                newest = row[0]
                for i in range(p):
                    row[i] = newest * phi[i] + row[i + 1]
                    largest = max(largest, abs(row[i]))
                    row[i] = row[i] if abs(row[i]) > 1e-290 else 0.0  # denormals are slow
            last = back if largest > FORGOTTEN else last
            if not largest < 1e100 or not is_finite:
                break
            if back % year == 0 and largest <= FORGOTTEN:
                pasts[s] = last + 2 * p + 1
                break
    return pasts


@kernel
def columns_of(lags: np.ndarray, table: np.ndarray, entries: int) -> np.ndarray:
    """(time, entry, series): the first column of the transition out of each time of the table."""
    columns, weights = np.zeros((len(table), entries, len(lags))), np.zeros(len(lags))
    for i in range(lags.shape[1]):
        for k in range(table.shape[1]):
            for s in range(len(lags)):
                weights[s] = lags[s, i, k]
            for t in range(len(table) - 1 - i):
                for s in range(len(lags)):
                    columns[t, i, s] += weights[s] * table[t + 1 + i, k]
    return columns


@kernel
def _of_tile(
    x: np.ndarray,
    sigma: np.ndarray,
    lags: np.ndarray,
    theta: np.ndarray,
    table: np.ndarray,
    steady: bool,
) -> tuple[np.ndarray, ...]:
    """As `filters.loglik_and_gradient`, for stationary series that end where the table does."""
    (n, p, _), length = lags.shape, len(table)
    past, ones = length - x.shape[1], np.ones(length)
    _, ma, start, _ = stationary_start(np.zeros((n, p)), theta)
    columns, z = columns_of(lags, table, len(ma)), np.full((length, n), np.nan)
    unseen = z[: length if steady else 0].copy()  # filtering these gives the series' own variance
    free = run_forward(unseen, columns, ma, start.copy())
    for t in range(past, length):
        for s in range(n):
            z[t, s] = x[s, t - past] / sigma[s] * (np.sqrt(free[1][t, 0, s]) if steady else 1.0)
    d_z = z.copy()
    error, gain, known, _ = run_forward(d_z, columns, ma, start)
    d_columns, d_ma, totals = backward(d_z, columns, ma, error, gain, known, error, ones, z[:0])
    loglik, d_sigma, d_x, slopes = np.empty(n), np.zeros(n), np.zeros(x.shape), np.zeros(z.shape)
    for s in range(n):
        constant = totals[2, s] * (_LOG_2PI + 2 * np.log(sigma[s]))
        loglik[s] = -(constant + totals[0, s] + totals[1, s]) / 2
        for t in range(past, length):
            if z[t, s] == z[t, s]:
                variance, in_log_z = free[1][t, 0, s] if steady else 1.0, d_z[t, s] * z[t, s] + 1
                loglik[s] += np.log(variance) / 2 if steady else 0.0
                d_x[s, t - past] = d_z[t, s] * np.sqrt(variance) / sigma[s]
                d_sigma[s] -= in_log_z / sigma[s]
                slopes[t, s] = in_log_z / (2 * variance)
    if steady:
        more = backward(unseen, columns, ma, free[0], free[1], free[2], free[0], ones, slopes)
        add_scaled(1.0, more[0].ravel(), d_columns.ravel())
        add_scaled(1.0, more[1].ravel(), d_ma.ravel())
    d_lags, d_theta, sums = np.zeros(lags.shape), np.zeros(theta.shape), np.zeros(n)
    for i in range(p):
        for k in range(table.shape[1]):
            for t in range(length - 1 - i):
                for s in range(n):
                    sums[s] += d_columns[t, i, s] * table[t + 1 + i, k]
            for s in range(n):
                d_lags[s, i, k], sums[s] = sums[s], 0.0
    for s in range(n):
        for i in range(theta.shape[1]):
            d_theta[s, i] = d_ma[i + 1, s]
    return loglik, d_x, d_sigma, d_lags, d_theta


def loglik(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log-likelihood and its gradient, for any batch axes, from the arguments of `logp`."""
    batch, (x, sigma, lags, theta, shapes, start, steady) = as_rows(arrays, [1, 0, 2, 1, 2, 0, 0])
    waves, first = tuple(map(tuple, shapes[0].tolist())), int(start[0])
    table, pasts = _from_far_past(waves, first, x.shape[1]), pasts_of(lags, waves, first)
    results = np.full(len(x), -np.inf), *(np.zeros(a.shape) for a in (x, sigma, lags, theta))
    valid, lanes = np.flatnonzero((pasts >= 0) & (sigma > 0)), _TILE_VALUES // x.shape[1]
    for rows in slices(len(valid), min(max(lanes, 4), 64)):
        at = valid[rows]
        since = table[max(_LONGEST_PAST - pasts[at].max() - theta.shape[1], 0) :]
        tile = _of_tile(x[at], sigma[at], lags[at], theta[at], since, bool(steady[0]))
        for result, part in zip(results, tile, strict=True):
            result[at] = part
    return tuple(a.reshape(batch + a.shape[1:]) for a in results)


def _of_one(
    x: np.ndarray,
    sigma: np.ndarray,
    lags: np.ndarray,
    theta: np.ndarray,
    waves: np.ndarray,
    start: np.ndarray,
    steady: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Compiled code keeps no table between calls, so this looks only as far back as it must."""
    first, reach, past = int(start[()]), 16, -1
    while past < 0 and reach < _LONGEST_PAST:
        reach = min(4 * reach, _LONGEST_PAST)
        past = _pasts(as_row(lags), waves, table_of(waves, first - reach, first))[0]
    table = table_of(waves, first - max(past, 1) - len(theta), first + len(x))
    rows = as_row(x), as_row(sigma), as_row(lags), as_row(theta)
    value, d_x, d_sigma, d_lags, d_theta = _of_tile(*rows, table, bool(steady[()]))
    if past < 0 or not sigma[()] > 0:
        value[:], d_x[:], d_sigma[:], d_lags[:], d_theta[:] = -np.inf, 0, 0, 0, 0
    return np.asarray(value[0]), d_x[0], np.asarray(d_sigma[0]), d_lags[0], d_theta[0]


class _Loglik(LogDensityOp):
    n_gradients = 4
    function = loglik
    native = _of_one
    gufunc_signature = "(t),(),(p,k),(q),(w,two),(),()->(),(t),(),(p,k),(q)"
    gufunc_spec = (f"{__name__}.loglik", 7, 5)


def logp(
    x: Tensor, sigma: Tensor, lags: Tensor, theta: Tensor, waves: Waves, start: Tensor, steady: bool
) -> Tensor:
    """Of zero-mean series from the tick ``start``; -inf unless they are stationary over the year.

    ``lags`` is (lag, wave), with the constant first. ``steady`` series are scaled so that their sd
    is σ at every time.
    """
    shared = pt.as_tensor(np.array(waves)), start, pt.as_tensor(float(steady))
    return Blockwise(_Loglik())(x, sigma, lags, pt.as_tensor(theta), *shared)[0]
