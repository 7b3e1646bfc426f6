"""The Kalman recursions of an ARMA series, forward and in reverse, as Numba kernels.

The state has r = max(p, q + 1) entries, of which the first is the series:

    state[t + 1] = T state[t] + R ε[t + 1],   T = [φ | shift],   R = (1, θ₁, …, θ_{r-1}).

φ may vary with time: ``columns`` is T's first column out of each time, (time or 1, entry, lane).
Series are divided by σ, so ε has unit variance. The last axis of each work array is a *lane*:
many series advance together, which lets the innermost loops use vector instructions. A missing
value has weight 0, so no lane branches. Once every lane's state is known exactly, which takes p
steps for an autoregression, the covariance is skipped until the next gap.

Rows of ``gain`` hold the first column K of the predicted covariance; K[0] is the variance F of
the prediction error. Arrays indexed by state have a spare zero row, which stands for index r.
"""

import numpy as np

from mpbayes.stepwise.kernels.kernel import kernel

_KNOWN = 1e-15  # a state variance below this counts as zero


@kernel
def _is_stationary(phi: np.ndarray, work: np.ndarray) -> bool:
    """Whether every partial autocorrelation lies in (-1, 1)."""
    for i in range(len(phi)):
        work[i] = phi[i]
    for k in range(len(phi) - 1, -1, -1):
        last = work[k]
        if not abs(last) < 1:
            return False
        for i in range((k + 1) // 2):
            low, high = work[i], work[k - 1 - i]
            work[i] = (low + last * high) / (1 - last * last)
            work[k - 1 - i] = (high + last * low) / (1 - last * last)
    return True


@kernel
def _solve_stationary(
    ar: np.ndarray, lane: int, transposed: np.bool_, side: np.ndarray, system: np.ndarray
) -> None:
    """Solve, in ``side``, the r equations that fix the first column of the stationary covariance.

    They come from P = T P T' + R R', summed along each diagonal of P. A plain True or False would
    have this compiled once for each.
    """
    r = len(side)
    for i in range(r):
        for j in range(r):
            system[i, j] = 1.0 if i == j else 0.0
    for i in range(r):
        for d in range(r - i):
            system[i, 0] -= ar[i + d, lane] * ar[d, lane]
            if d + 1 < r:
                system[i, d + 1] -= ar[i + d, lane]
            if i + d + 1 < r:
                system[i, i + d + 1] -= ar[d, lane]
    if transposed:
        for i in range(r):
            for j in range(i):
                system[i, j], system[j, i] = system[j, i], system[i, j]
    # Written out because a LAPACK call costs more than the whole of so small a solve.
    for k in range(r):
        pivot = k
        for i in range(k + 1, r):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        for j in range(k, r):
            system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        side[k], side[pivot] = side[pivot], side[k]
        for i in range(k + 1, r):
            factor = system[i, k] / system[k, k]
            for j in range(k, r):
                system[i, j] -= factor * system[k, j]
            side[i] -= factor * side[k]
    for k in range(r - 1, -1, -1):
        for j in range(k + 1, r):
            side[k] -= system[k, j] * side[j]
        side[k] /= system[k, k]


@kernel
def stationary_start(phi: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """T's column, R, the stationary covariance and stationarity itself, for (lane, lag) input."""
    n, r = len(phi), max(phi.shape[1], theta.shape[1] + 1)
    ar, ma, cov = np.zeros((r + 1, n)), np.zeros((r + 1, n)), np.zeros((r + 1, r + 1, n))
    valid = np.zeros((1, n))
    column, system = np.zeros(r + 1), np.zeros((r, r))
    for s in range(n):
        ma[0, s] = 1.0
        if _is_stationary(phi[s], column):
            valid[0, s] = 1.0
            for i in range(phi.shape[1]):
                ar[i, s] = phi[s, i]
            for i in range(theta.shape[1]):
                ma[i + 1, s] = theta[s, i]
        for i in range(r):
            column[i] = 0.0
            for d in range(r - i):
                column[i] += ma[i + d, s] * ma[d, s]
        _solve_stationary(ar, s, np.bool_(False), column[:r], system)
        for i in range(r - 1, -1, -1):
            for j in range(r - 1, -1, -1):
                cov[i, j, s] = (
                    ar[i, s] * (ar[j, s] * column[0] + column[j + 1])
                    + ar[j, s] * column[i + 1]
                    + ma[i, s] * ma[j, s]
                    + cov[i + 1, j + 1, s]
                )
    return ar, ma, cov, valid


@kernel
def forward(
    x: np.ndarray,
    columns: np.ndarray,
    ma: np.ndarray,
    cov: np.ndarray,
    error: np.ndarray,
    gain: np.ndarray,
    known: np.ndarray,
) -> np.ndarray:
    """Filter ``x`` (time, lane), and return the predicted state after its last step.

    Fills ``error`` (NaN at gaps) and ``known`` (whether K = R at that step, in which case
    ``gain`` is not written). Gaps in ``x`` get their predictions; ``cov`` is advanced.
    """
    length, n = x.shape
    r = len(ma) - 1
    state = np.zeros((r + 1, n))
    weight, hidden, pull = np.zeros(n), np.zeros(n), np.zeros(n)
    settled = False
    for t in range(length):
        ar, gaps = columns[min(t, len(columns) - 1)], 0
        for s in range(n):
            error[t, s] = x[t, s] - state[0, s]
            gaps += error[t, s] != error[t, s]
        known[t] = settled and gaps == 0
        if known[t]:
            for i in range(r):
                for s in range(n):
                    state[i, s] = ar[i, s] * x[t, s] + state[i + 1, s] + ma[i + 1, s] * error[t, s]
            continue

        k = gain[t]
        for i in range(r + 1):
            for s in range(n):
                k[i, s] = cov[i, 0, s]
        for s in range(n):
            missing = error[t, s] != error[t, s]
            hidden[s] = 1.0 if missing else 0.0
            weight[s] = (1.0 - hidden[s]) / k[0, s]
            pull[s] = 0.0 if missing else weight[s] * error[t, s]
            x[t, s] = state[0, s] if missing else x[t, s]
        unknown = 0
        for i in range(r):
            for s in range(n):
                state[i, s] = ar[i, s] * x[t, s] + state[i + 1, s] + k[i + 1, s] * pull[s]
            for j in range(i + 1):
                for s in range(n):
                    cov[i, j, s] = (
                        hidden[s]
                        * (ar[i, s] * (ar[j, s] * k[0, s] + k[j + 1, s]) + ar[j, s] * k[i + 1, s])
                        + cov[i + 1, j + 1, s]
                        - k[i + 1, s] * k[j + 1, s] * weight[s]
                        + ma[i, s] * ma[j, s]
                    )
            for s in range(n):
                unknown += abs(cov[i, i, s] - ma[i, s] * ma[i, s]) > _KNOWN
        settled = unknown == 0
    return state


@kernel
def _through_covariance(
    d_cov: np.ndarray,
    ar: np.ndarray,
    ma: np.ndarray,
    k: np.ndarray,
    hidden: np.ndarray,
    d_ar: np.ndarray,
    d_ma: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Pull the adjoint of the next covariance back through one update.

    Adds to ``d_ar`` and ``d_ma``. Leaves its products with φ and with K[1:] in ``sums``.
    """
    r, n = len(ar) - 1, ar.shape[1]
    for i in range(r):
        for s in range(n):
            sums[0, i, s] = 0.0
            sums[1, i, s] = 0.0
        for j in range(r):
            for s in range(n):
                sums[0, i, s] += d_cov[i, j, s] * ar[j, s]
            for s in range(n):
                sums[1, i, s] += d_cov[i, j, s] * k[j + 1, s]
            for s in range(n):
                d_ma[i, s] += 2 * d_cov[i, j, s] * ma[j, s]
        for s in range(n):
            d_ar[i, s] += 2 * hidden[s] * (sums[0, i, s] * k[0, s] + sums[1, i, s])


@kernel
def backward(
    x: np.ndarray,
    columns: np.ndarray,
    ma: np.ndarray,
    error: np.ndarray,
    gain: np.ndarray,
    known: np.ndarray,
    pull: np.ndarray,
    counted: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Reverse `forward`, replacing ``x`` by the gradient in it.

    The function differentiated has slope -``pull``/√F in each error/√F, and -``counted``/2 in
    each log F. For the log-likelihood, ``pull`` is the error and ``counted`` is 1. Unless
    they are empty, ``slopes`` (time, lane) are further slopes in F itself, at gaps.

    Returns the gradients in ``columns`` and ``ma``, and rows of Σ error²/F, Σ log F and the count.
    """
    length, n = x.shape
    r = len(ma) - 1
    d_columns, d_ma, d_state = np.zeros(columns.shape), np.zeros((r + 1, n)), np.zeros((r + 1, n))
    d_cov, sums, totals = np.zeros((r + 1, r + 1, n)), np.zeros((2, r, n)), np.zeros((3, n))
    hidden, weight, v, product = np.zeros(n), np.zeros(n), np.zeros(n), np.ones(n)
    by_ar, by_gain, d_weight, d_first = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    u, factors, stale = np.zeros(n), 0, False
    for t in range(length - 1, -1, -1):
        k, row = ma if known[t] else gain[t], min(t, len(columns) - 1)
        ar, d_ar = columns[row], d_columns[row]
        for s in range(n):
            by_ar[s] = 0.0
            by_gain[s] = 0.0
        for i in range(r):
            for s in range(n):
                by_ar[s] += d_state[i, s] * ar[i, s]
                by_gain[s] += d_state[i, s] * k[i + 1, s]
            for s in range(n):
                d_ar[i, s] += d_state[i, s] * x[t, s]

        if known[t]:
            if stale:  # the covariance was R R' on leaving this step
                for i in range(r):
                    for j in range(r):
                        for s in range(n):
                            d_ma[i, s] += 2 * d_cov[i, j, s] * ma[j, s]
                            d_cov[i, j, s] = 0.0
                stale = False
            for i in range(r - 1, 0, -1):
                for s in range(n):
                    d_ma[i, s] += d_state[i - 1, s] * error[t, s]
                    d_state[i, s] = d_state[i - 1, s]
            for s in range(n):
                d_state[0, s] = pull[t, s] - by_gain[s]
                x[t, s] = by_ar[s] - d_state[0, s]
            for s in range(n):
                totals[0, s] += error[t, s] * error[t, s]
                totals[2, s] += 1.0
            continue

        stale, half = True, 0.5 * counted[t]
        for s in range(n):
            missing = error[t, s] != error[t, s]
            hidden[s] = 1.0 if missing else 0.0
            v[s] = 0.0 if missing else error[t, s]
            u[s] = 0.0 if missing else pull[t, s]
        for s in range(n):
            weight[s] = (1.0 - hidden[s]) / k[0, s]
            product[s] *= hidden[s] + (1.0 - hidden[s]) * k[0, s]
        for s in range(n):
            totals[0, s] += v[s] * v[s] * weight[s]
            totals[2, s] += 1.0 - hidden[s]
        for s in range(n):
            d_weight[s] = v[s] * (by_gain[s] - 0.5 * u[s])
            d_first[s] = 0.0
        factors += 1
        if factors % 16 == 0:  # one log for many steps, but before the product can overflow
            for s in range(n):
                totals[1, s] += np.log(product[s])
                product[s] = 1.0

        _through_covariance(d_cov, ar, ma, k, hidden, d_ar, d_ma, sums)
        for i in range(r - 1, 0, -1):
            for j in range(r - 1, 0, -1):
                for s in range(n):
                    d_cov[i, j, s] = d_cov[i - 1, j - 1, s]
        for i in range(r - 1, -1, -1):
            for s in range(n):
                d_weight[s] -= sums[1, i, s] * k[i + 1, s]
                d_first[s] += sums[0, i, s] * ar[i, s]
            if i + 1 < r:
                for s in range(n):
                    d_cov[i + 1, 0, s] = hidden[s] * sums[0, i, s] + weight[s] * (
                        0.5 * d_state[i, s] * v[s] - sums[1, i, s]
                    )
                for s in range(n):
                    d_cov[0, i + 1, s] = d_cov[i + 1, 0, s]
                for s in range(n):
                    d_state[i + 1, s] = d_state[i, s]
        for s in range(n):
            d_cov[0, 0, s] = hidden[s] * d_first[s] - weight[s] * (d_weight[s] * weight[s] + half)
        for s in range(n if len(slopes) else 0):
            d_cov[0, 0, s] += slopes[t, s]
        for s in range(n):
            d_error = weight[s] * (by_gain[s] - u[s])
            x[t, s] = d_error + (1.0 - hidden[s]) * by_ar[s]
            d_state[0, s] = hidden[s] * by_ar[s] - d_error

    for s in range(n):
        totals[1, s] += np.log(product[s])
        hidden[s] = 1.0
    if len(columns) == 1:  # a series that varies begins so far back that its start is forgotten
        through_stationary(d_cov, columns[0], ma, gain[0], hidden, d_columns[0], d_ma, sums)
    return d_columns, d_ma, totals


@kernel
def through_stationary(
    d_cov: np.ndarray,
    ar: np.ndarray,
    ma: np.ndarray,
    k: np.ndarray,
    ones: np.ndarray,
    d_ar: np.ndarray,
    d_ma: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Pull the adjoint of the first covariance back through the equations that define it."""
    r, n = len(ar) - 1, ar.shape[1]
    side, system = np.zeros(r), np.zeros((r, r))
    for s in range(n):
        for i in range(1, r):
            for j in range(1, r):
                d_cov[i, j, s] += d_cov[i - 1, j - 1, s]
        side[0] = 0.0
        for i in range(r):
            by_ar = 0.0
            for j in range(r):
                by_ar += d_cov[i, j, s] * ar[j, s]
            side[0] += ar[i, s] * by_ar
            if i + 1 < r:
                side[i + 1] = 2 * by_ar
        _solve_stationary(ar, s, np.bool_(True), side, system)
        for i in range(r):
            for d in range(r - i):
                d_cov[i + d, d, s] += 0.5 * side[i]
                d_cov[d, i + d, s] += 0.5 * side[i]
    _through_covariance(d_cov, ar, ma, k, ones, d_ar, d_ma, sums)
