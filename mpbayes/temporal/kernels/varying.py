"""The Kalman recursions of an ARMA whose AR terms vary with time, as Numba kernels.

The state is that of `kalman`. ``lags`` is (lag, wave), ``table`` is (time, wave), and their product
gives φ at each time. A series starts from the far past, as so many missing values, so that its
first state has the law which the recursion itself settles to.
"""

import numpy as np

from mpbayes.stepwise.kernels.kernel import kernel

_LOG_2PI = float(np.log(2 * np.pi))


@kernel
def columns(lags: np.ndarray, table: np.ndarray, size: int) -> np.ndarray:
    """(time, entry): the first column of the transition out of each time; 0 past the table."""
    ar = np.zeros((len(table), size + 1))
    for i in range(len(lags)):
        for k in range(table.shape[1]):
            for t in range(len(table) - 1 - i):
                ar[t, i] += lags[i, k] * table[t + 1 + i, k]
    return ar


@kernel
def forgetting(lags: np.ndarray, table: np.ndarray, year: int, small: float) -> np.ndarray:
    """For each series, how far back from the table's end a value can have more than a ``small``
    effect. It is -1 if that never ends, so that the series is not stationary over the year."""
    p, found = lags.shape[1], np.full(len(lags), -1)
    effect, phi = np.empty((p, p + 1)), np.empty(p)
    for s in range(len(lags)):
        effect[:], last = np.eye(p, p + 1), 0
        for back in range(1, len(table)):
            largest, phi[:] = 0.0, 0.0
            for i in range(p):
                for k in range(table.shape[1]):
                    phi[i] += lags[s, i, k] * table[-back, k]
            for row in effect:
                newest = row[0]
                for i in range(p):
                    row[i] = newest * phi[i] + row[i + 1]
                    largest = max(largest, abs(row[i]))
                    row[i] = row[i] if abs(row[i]) > 1e-290 else 0.0  # denormals are slow
            last = back if largest > small else last
            if not largest < 1e100 or not np.isfinite(phi).all():
                break
            if back % year == 0 and largest <= small:
                found[s] = last + 2 * p + 1
                break
    return found


@kernel
def _forward(x: np.ndarray, ar: np.ndarray, ma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predicted state and its covariance at each time, and at the one after."""
    r = len(ma) - 1
    state, cov = np.zeros((len(x) + 1, r + 1)), np.zeros((len(x) + 1, r + 1, r + 1))
    cov[0] = np.outer(ma, ma)
    for t in range(len(x)):
        seen = x[t] == x[t]
        weight = 1 / cov[t, 0, 0] if seen else 0.0
        value, hidden = (x[t], 0.0) if seen else (state[t, 0], 1.0)
        for i in range(r):
            own = cov[t, i + 1, 0]
            pull = own * weight * (value - state[t, 0])
            state[t + 1, i] = ar[t, i] * value + state[t, i + 1] + pull
            for j in range(r):
                other = cov[t, j + 1, 0]
                unknown = ar[t, i] * (ar[t, j] * cov[t, 0, 0] + other) + ar[t, j] * own
                left = cov[t, i + 1, j + 1] - own * other * weight
                cov[t + 1, i, j] = hidden * unknown + left + ma[i] * ma[j]
    return state, cov


@kernel
def _backward(
    x: np.ndarray,
    ar: np.ndarray,
    ma: np.ndarray,
    filtered: tuple[np.ndarray, np.ndarray],
    slopes: np.ndarray,
    d_ar: np.ndarray,
    d_ma: np.ndarray,
) -> np.ndarray:
    """The gradient in x of the log-likelihood plus Σ slopes · predicted variance.

    Those in ``ar`` and ``ma`` are added to ``d_ar`` and ``d_ma``.
    """
    (state, cov), r = filtered, len(ma) - 1
    d_x, d_state, d_cov = np.zeros(len(x)), np.zeros(r + 1), np.zeros((r + 1, r + 1))
    by_ar, by_gain = np.zeros(r), np.zeros(r)
    for t in range(len(x) - 1, -1, -1):
        seen = x[t] == x[t]
        weight = 1 / cov[t, 0, 0] if seen else 0.0
        value, hidden = (x[t], 0.0) if seen else (state[t, 0], 1.0)
        error, d_value, d_pull, d_first, d_weight = value - state[t, 0], 0.0, 0.0, 0.0, 0.0
        for i in range(r):
            by_ar[i] = by_gain[i] = 0.0
            for j in range(r):
                by_ar[i] += d_cov[i, j] * ar[t, j]
                by_gain[i] += d_cov[i, j] * cov[t, j + 1, 0]
                d_ma[i] += 2 * d_cov[i, j] * ma[j]
            d_ar[t, i] += d_state[i] * value + 2 * hidden * (by_ar[i] * cov[t, 0, 0] + by_gain[i])
            d_value += d_state[i] * ar[t, i]
            d_pull += d_state[i] * cov[t, i + 1, 0]
            d_first += hidden * by_ar[i] * ar[t, i]
            d_weight -= by_gain[i] * cov[t, i + 1, 0]
        for i in range(r - 1, 0, -1):
            for j in range(r - 1, 0, -1):
                d_cov[i, j] = d_cov[i - 1, j - 1]
        for i in range(r - 1, 0, -1):
            through_gain = weight * (d_state[i - 1] * error / 2 - by_gain[i - 1])
            d_cov[i, 0] = d_cov[0, i] = hidden * by_ar[i - 1] + through_gain
            d_state[i] = d_state[i - 1]
        d_weight += error * (d_pull - error / 2)
        d_cov[0, 0] = d_first - weight * (d_weight * weight + 0.5) + slopes[t]
        d_error = weight * (d_pull - error)
        d_x[t], d_state[0] = (1 - hidden) * d_value + d_error, hidden * d_value - d_error
    return d_x


@kernel
def _extended(x: np.ndarray, theta: np.ndarray, p: int, past: int) -> tuple[np.ndarray, np.ndarray]:
    """The series after ``past`` missing values, and the state's R."""
    whole, ma = np.full(past + len(x), np.nan), np.zeros(max(p, len(theta) + 1) + 1)
    whole[past:], ma[0], ma[1 : len(theta) + 1] = x, 1.0, theta
    return whole, ma


@kernel
def loglik_and_gradient(
    x: np.ndarray,
    sigma: np.ndarray,
    lags: np.ndarray,
    theta: np.ndarray,
    table: np.ndarray,
    first: int,
    pasts: np.ndarray,
    steady: bool,
) -> tuple[np.ndarray, ...]:
    """As `filters.loglik_and_gradient`, for series that begin at row ``first`` of the table.

    If they are ``steady``, they are scaled so that their sd is σ at every time.
    """
    loglik, d_x, d_sigma = np.full(len(x), -np.inf), np.zeros(x.shape), np.zeros(len(x))
    d_lags, d_theta, p = np.zeros(lags.shape), np.zeros(theta.shape), lags.shape[1]
    for s in range(len(x)):
        if pasts[s] < 0 or not sigma[s] > 0:
            continue
        z, ma = _extended(x[s] / sigma[s], theta[s], p, pasts[s])
        waves, nothing = table[first - pasts[s] :], np.full(len(z), np.nan)
        ar, sd, slopes = columns(lags[s], waves, len(ma) - 1), np.ones(len(z)), np.zeros(len(z))
        free = _forward(nothing if steady else nothing[:0], ar, ma)
        if steady:
            sd = np.sqrt(free[1][:-1, 0, 0])
            z *= sd
        state, cov = _forward(z, ar, ma)
        d_ar, d_ma = np.zeros(ar.shape), np.zeros(len(ma))
        d_z = _backward(z, ar, ma, (state, cov), slopes, d_ar, d_ma)
        loglik[s], constant = 0.0, _LOG_2PI + 2 * np.log(sigma[s])
        for t in range(pasts[s], len(z)):
            if z[t] == z[t]:
                error, variance = z[t] - state[t, 0], cov[t, 0, 0]
                relative = variance / sd[t] ** 2
                log_variance = 0.0 if relative == 1 else np.log(relative)
                loglik[s] -= (constant + log_variance + error**2 / variance) / 2
                d_x[s, t - pasts[s]] = d_z[t] * sd[t] / sigma[s]
                d_sigma[s] -= (d_z[t] * z[t] + 1) / sigma[s]
                slopes[t] = (d_z[t] * z[t] + 1) / (2 * sd[t] ** 2)
        if steady:
            _backward(nothing, ar, ma, free, slopes, d_ar, d_ma)
        d_theta[s] = d_ma[1 : theta.shape[1] + 1]
        for i in range(p):
            for k in range(table.shape[1]):
                for t in range(len(waves) - 1 - i):
                    d_lags[s, i, k] += d_ar[t, i] * waves[t + 1 + i, k]
    return loglik, d_x, d_sigma, d_lags, d_theta


@kernel
def filtered(
    x: np.ndarray,
    lags: np.ndarray,
    theta: np.ndarray,
    table: np.ndarray,
    first: int,
    pasts: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Of (time, series): `filters.prediction_errors`, and then `filters.final_state`."""
    count, p = x.shape[1], lags.shape[1]
    size = max(p, theta.shape[1] + 1) + 1
    errors, variances = np.empty(x.shape), np.empty(x.shape)
    mean, covariance = np.empty((size, count)), np.empty((size, size, count))
    for s in range(count):
        z, ma = _extended(x[:, s].copy(), theta[s], p, pasts[s])
        state, cov = _forward(z, columns(lags[s], table[first - pasts[s] :], size - 1), ma)
        errors[:, s], variances[:, s] = x[:, s] - state[pasts[s] : -1, 0], cov[pasts[s] : -1, 0, 0]
        mean[:, s], covariance[:, :, s] = state[-1], cov[-1] - np.outer(ma, ma)
    return errors, variances, mean, covariance


@kernel
def advance(
    state: np.ndarray, values: np.ndarray, lags: np.ndarray, table: np.ndarray, ma: np.ndarray
) -> None:
    """As `recursion.advance`. The table begins at the first of these times."""
    for s in range(len(lags)):
        ar = columns(lags[s], table, len(state) - 1)
        for t in range(len(values)):
            innovation = values[t, s]
            values[t, s] += state[0, s]
            for i in range(len(state) - 1):
                state[i, s] = ar[t, i] * values[t, s] + state[i + 1, s] + ma[i + 1, s] * innovation
