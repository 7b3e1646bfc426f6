"""What the Kalman recursions give for many series, which are cut into tiles of lanes."""

import numpy as np

from mpbayes.stepwise.kernels.kernel import kernel
from mpbayes.temporal.kernels.kalman import backward, forward, stationary_start, through_stationary

_LANES = 64
_LOG_2PI = float(np.log(2 * np.pi))


@kernel
def run_forward(
    tile: np.ndarray, columns: np.ndarray, ma: np.ndarray, cov: np.ndarray
) -> tuple[np.ndarray, ...]:
    """`forward` on a (time, lane) tile: its ``error``, ``gain``, ``known`` and final state."""
    length, n = tile.shape
    error, gain = np.empty((length, n)), np.empty((length, len(ma), n))
    known = np.empty(length, np.bool_)
    return error, gain, known, forward(tile, columns, ma, cov, error, gain, known)


@kernel
def _store(
    results: tuple[np.ndarray, ...],
    first: int,
    sigma: np.ndarray,
    valid: np.ndarray,
    d_ar: np.ndarray,
    d_ma: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Write a tile's log-likelihoods, and their gradients in σ, φ and θ, from row ``first`` on."""
    loglik, d_sigma, d_phi, d_theta = results
    for s in range(totals.shape[1]):
        row, scale = first + s, 1 / sigma[first + s]
        squares, log_variances, observed = totals[0, s], totals[1, s], totals[2, s]
        loglik[row] = observed * (np.log(scale) - _LOG_2PI / 2) - (squares + log_variances) / 2
        if not (valid[0, s] and sigma[row] > 0):
            loglik[row] = -np.inf
        d_sigma[row] = (squares - observed) * scale
        for i in range(d_phi.shape[1]):
            d_phi[row, i] = d_ar[i, s]
        for i in range(d_theta.shape[1]):
            d_theta[row, i] = d_ma[i + 1, s]


@kernel
def loglik_and_gradient(
    x: np.ndarray, sigma: np.ndarray, phi: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The exact log-likelihood of zero-mean series, then its gradient in each argument.

    The first axis of every array is the series. The result is -inf unless φ is stationary
    and σ is positive.
    """
    count, length = x.shape
    d_x = np.empty(x.shape)
    results = np.empty(count), np.empty(count), np.empty(phi.shape), np.empty(theta.shape)
    for first in range(0, count, _LANES):
        n = min(_LANES, count - first)
        tile = np.empty((length, n))
        for s in range(n):
            scale = 1 / sigma[first + s]
            for t in range(length):
                tile[t, s] = x[first + s, t] * scale
        ar, ma, cov, valid = stationary_start(phi[first : first + n], theta[first : first + n])
        columns = ar.reshape((1, *ar.shape))
        error, gain, known, _ = run_forward(tile, columns, ma, cov)
        d_ar, d_ma, totals = backward(
            tile, columns, ma, error, gain, known, error, np.ones(length), tile[:0]
        )
        _store(results, first, sigma, valid, d_ar[0], d_ma, totals)
        for s in range(n):
            scale = 1 / sigma[first + s]
            for t in range(length):
                d_x[first + s, t] = tile[t, s] * scale
    return results[0], d_x, results[1], results[2], results[3]


@kernel
def tridiagonal_loglik_and_gradient(
    x: np.ndarray, sigma: np.ndarray, phi: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The same, several times faster, for one MA term, up to two AR terms and no gaps.

    Less its AR part, such a series has a tridiagonal covariance, so the recursions are scalar.
    """
    count, length = x.shape
    d_x = np.empty(x.shape)
    results = np.empty(count), np.empty(count), np.empty(phi.shape), np.empty(theta.shape)
    padded = np.zeros(length + 4)
    for first in range(0, count, _LANES):
        n = min(_LANES, count - first)
        ar, ma, cov, valid = stationary_start(phi[first : first + n], theta[first : first + n])
        tile = np.empty((length, n))
        for s in range(n):
            scale, one, two = 1 / sigma[first + s], ar[0, s], ar[1, s]
            for t in range(length):
                padded[t + 2] = x[first + s, t] * scale
            for t in range(length):
                tile[t, s] = padded[t + 2] - one * padded[t + 1] - two * padded[t]
        d_cov, d_ma, totals = _tridiagonal(tile, ma[1], cov)
        d_ar = np.zeros(ar.shape)
        for s in range(n):
            scale, one, two = 1 / sigma[first + s], ar[0, s], ar[1, s]
            for t in range(length):
                padded[t + 2] = tile[t, s] * scale
            d_one = d_two = 0.0
            for t in range(length):
                d_x[first + s, t] = padded[t + 2] - one * padded[t + 3] - two * padded[t + 4]
                d_one -= x[first + s, t] * padded[t + 3]
                d_two -= x[first + s, t] * padded[t + 4]
            d_ar[0, s], d_ar[1, s] = d_one, d_two
        column, scratch = cov[:, 0].copy(), np.zeros((2, 2, n))
        through_stationary(d_cov, ar, ma, column, np.ones(n), d_ar, d_ma, scratch)
        _store(results, first, sigma, valid, d_ar, d_ma, totals)
    return results[0], d_x, results[1], results[2], results[3]


@kernel
def _tridiagonal(tile: np.ndarray, theta: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, ...]:
    """Replace an MA(1) tile, whose first state has ``cov``, by the gradient in it.

    Returns the gradients in ``cov`` and in R, and the totals of `backward`.
    """
    length, n = tile.shape
    weight, totals, product = np.empty((length, n)), np.zeros((3, n)), np.ones(n)
    variance, carried, squares = cov[0, 0].copy(), np.zeros(n), np.zeros(n)
    link, next_variance = cov[1, 0].copy(), cov[1, 1].copy()  # θ and θ² after the first step
    for t in range(length):
        for s in range(n):
            w, error = 1 / variance[s], tile[t, s] - carried[s]
            tile[t, s], weight[t, s] = error, w
            carried[s] = link[s] * w * error
            variance[s] = 1 + next_variance[s] - link[s] * link[s] * w
        for s in range(n):
            squares[s] += tile[t, s] * tile[t, s] * weight[t, s]
            product[s] *= weight[t, s]
        if t == 0:
            for s in range(n):
                link[s], next_variance[s] = theta[s], theta[s] * theta[s]
        if t % 32 == 31 or t == length - 1:  # one log for many steps, but before any underflow
            for s in range(n):
                totals[1, s] -= np.log(product[s])
                product[s] = 1.0

    d_error, d_variance, d_theta = np.zeros(n), np.zeros(n), np.zeros(n)
    d_cov, d_ma = np.zeros((3, 3, n)), np.zeros((3, n))
    for t in range(length - 1, -1, -1):
        if t == 0:
            for s in range(n):
                link[s], d_ma[1, s], d_cov[1, 1, s] = cov[1, 0, s], d_theta[s], d_variance[s]
                half = -weight[0, s] * (tile[0, s] * d_error[s] / 2 + link[s] * d_variance[s])
                d_cov[1, 0, s] = d_cov[0, 1, s] = half
        for s in range(n):
            w, error, k = weight[t, s], tile[t, s], link[s]
            later, spread = d_error[s], k * d_variance[s]
            d_theta[s] += 2 * spread * (1 - w) - w * error * later
            d_variance[s] = w * (w * (error * (error / 2 + k * later) + k * spread) - 0.5)
            tile[t, s] = d_error[s] = -w * (error + k * later)
    for s in range(n):
        d_cov[0, 0, s], totals[0, s], totals[2, s] = d_variance[s], squares[s], length
    return d_cov, d_ma, totals


def errors_gradient(
    x: np.ndarray, phi: np.ndarray, theta: np.ndarray, slopes: np.ndarray, counted: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The gradient in x (time, series), φ and θ of Σ slopes · error/√F - Σ counted · log F / 2."""
    d_x, (ar, ma, cov, _) = x.copy(), stationary_start(phi, theta)
    error, gain, known, _ = run_forward(d_x, ar[None], ma, cov)
    pull = -slopes * np.sqrt(np.where(known[:, None], 1, gain[:, 0]))
    d_ar, d_ma, _ = backward(d_x, ar[None], ma, error, gain, known, pull, counted, x[:0])
    return d_x, d_ar[0, : phi.shape[1]].T, d_ma[1 : theta.shape[1] + 1].T
