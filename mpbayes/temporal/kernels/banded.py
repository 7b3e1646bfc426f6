"""Autoregressions with gaps, without the Kalman filter's cost between the gaps.

With a = (1, -φ), σ² times the precision of a stationary series is Q = A'A - B'B. A filters the
series by a, and B its first p values by a reversed. Q is banded, and so is its block among the
gaps. The density of what was seen is that of the series with its gaps at their conditional mean,
over the conditional density there.
"""

import numpy as np

from mpbayes.stepwise.kernels.kernel import kernel
from mpbayes.stepwise.kernels.portable import batch_last, portable
from mpbayes.temporal.kernels.sufficient import log_determinant


@portable
def loglik_and_gradient(
    x: np.ndarray, sigma: np.ndarray, phi: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, ...]:
    """As `filters.loglik_and_gradient`, without MA terms, for series of at least p steps."""
    log_det, d_log_det = log_determinant(batch_last(phi))
    valid = (sigma > 0) & ~np.isnan(log_det)
    a = np.concatenate((np.ones((len(phi), 1)), np.where(valid[:, None], -phi, 0.0)), axis=1)
    d_x, d_a = np.empty(x.shape), np.zeros(a.shape)
    squares, among_gaps, count = np.empty(len(x)), np.empty(len(x)), np.empty(len(x))
    work = np.empty((2 * a.shape[1] + 3, x.shape[1] + 2 * a.shape[1]))
    gaps = np.empty(x.shape[1], np.int64)
    _quadratic(x, sigma, a, work, gaps, d_x, d_a, squares, among_gaps, count)
    value = (log_det - among_gaps - squares - count * np.log(2 * np.pi * sigma**2)) / 2
    d_sigma, d_phi = (squares - count) / sigma, d_a[:, 1:] + d_log_det.T / 2
    return np.where(valid, value, -np.inf), d_x, d_sigma, d_phi, np.zeros(theta.shape)


@kernel
def _quadratic(
    x: np.ndarray,
    sigma: np.ndarray,
    filters: np.ndarray,
    work: np.ndarray,
    gaps: np.ndarray,
    d_x: np.ndarray,
    d_a: np.ndarray,
    squares: np.ndarray,
    among_gaps: np.ndarray,
    count: np.ndarray,
) -> None:
    """Fill the last five. ``d_a`` is the gradient of half of ``squares`` plus ``among_gaps``."""
    length, p = x.shape[1], filters.shape[1] - 1
    # The series and its errors have p zeros at each end. The bands are (earlier gaps, gap).
    z, e, pull, root, cov = work[0], work[1], work[2], work[3 : p + 4], work[p + 4 :]
    for t in range(len(z)):
        z[t], e[t] = 0.0, 0.0
    for s in range(len(x)):
        a, scale, m, log_det = filters[s], 1 / sigma[s], 0, 0.0
        for t in range(length):
            z[p + t] = x[s, t] * scale
        for t in range(length):
            if z[p + t] != z[p + t]:
                z[p + t], gaps[m], m = 0.0, t, m + 1
        for g in range(m):  # Q among the gaps as L D L', and the first half of solving by it
            t, total = gaps[g], 0.0
            for d in range(-p, p + 1):
                if 0 <= t + d < length:
                    total -= _entry(a, min(t, t + d), max(t, t + d), length) * z[p + t + d]
            for d in range(min(g, p), -1, -1):
                entry = _entry(a, gaps[g - d], t, length)
                for k in range(d + 1, min(g, p) + 1):
                    entry -= root[k, g] * root[k - d, g - d] * root[0, g - k]
                root[d, g] = entry / root[0, g - d] if d else entry
                total -= root[d, g] * pull[g - d] if d else 0.0
            pull[g], log_det = total, log_det + np.log(root[0, g])
        for g in range(m - 1, -1, -1):  # their means and, by Takahashi's rule, their covariances
            t, later, mean = gaps[g], min(m - 1 - g, p), pull[g] / root[0, g]
            for d in range(later, -1, -1):
                mean -= root[d, g + d] * z[p + gaps[g + d]] if d else 0.0
                entry = 0.0 if d else 1 / root[0, g]
                for k in range(1, later + 1):
                    entry -= root[k, g + k] * cov[abs(k - d), g + min(k, d)]
                cov[d, g], other, share = entry, gaps[g + d], entry if d else entry / 2
                for u in range(other, min(t + p + 1, length)):
                    d_a[s, u - t] += share * a[u - other]
                    d_a[s, u - other] += share * a[u - t]
                for u in range(other, p):
                    d_a[s, p - u + t] -= share * a[p - u + other]
                    d_a[s, p - u + other] -= share * a[p - u + t]
            z[p + t] = mean
        slope, total = d_x[s], 0.0
        for t in range(length):
            e[t], slope[t] = 0.0, 0.0
        for i in range(p + 1):
            earlier, weight = z[p - i :], a[i]
            for t in range(length):
                e[t] += weight * earlier[t]
        for i in range(p + 1):
            earlier, later_errors, weight, product = z[p - i :], e[i:], a[i] * scale, 0.0
            for t in range(length):
                product += e[t] * earlier[t]
                slope[t] -= weight * later_errors[t]
            d_a[s, i] += product
        for t in range(length):
            total += e[t] * e[t]
        for u in range(p):
            back = 0.0
            for t in range(u + 1):
                back += a[p - u + t] * z[p + t]
            total -= back * back
            for t in range(u + 1):
                d_a[s, p - u + t] -= back * z[p + t]
                slope[t] += back * a[p - u + t] * scale
        for g in range(m):
            slope[gaps[g]] = 0.0
        squares[s], among_gaps[s], count[s] = total, log_det, length - m


@kernel
def _entry(a: np.ndarray, first: int, second: int, length: int) -> float:
    """Of Q, between a time and one that is no earlier."""
    p, total = len(a) - 1, 0.0
    for u in range(second, min(first + p + 1, length)):
        total += a[u - first] * a[u - second]
    for u in range(second, p):
        total -= a[p - u + first] * a[p - u + second]
    return total
