"""Vecchia's approximation: each site is conditioned on its nearest earlier sites alone.

For one site, C is the correlation matrix of its neighbours and then itself, and Q is C⁻¹. The
vector b, the last column of Q over the root of its last entry, turns their values into the site's
standardised error. Gaps among the neighbours are marginalised through Q.
"""

import numpy as np

from mpbayes.spatial.matern.correlation import look_up
from mpbayes.stepwise.kernels.kernel import kernel

_LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


@kernel
def _cholesky(matrix: np.ndarray, n: int) -> bool:
    """Factor the lower triangle of the leading n rows in place; false if it is indefinite."""
    for j in range(n):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        if not pivot > 0:
            return False
        matrix[j, j] = np.sqrt(pivot)
        scale = 1 / matrix[j, j]
        for i in range(j + 1, n):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total * scale
    return True


@kernel
def _solve_lower(root: np.ndarray, n: int, x: np.ndarray) -> None:
    for i in range(n):
        total = x[i]
        for k in range(i):
            total -= root[i, k] * x[k]
        x[i] = total / root[i, i]


@kernel
def _solve_upper(root: np.ndarray, n: int, x: np.ndarray) -> None:
    for i in range(n - 1, -1, -1):
        x[i] /= root[i, i]
        solved = x[i]
        for k in range(i):
            x[k] -= root[i, k] * solved


@kernel
def _last_column(root: np.ndarray, n: int, b: np.ndarray) -> None:
    for i in range(n):
        b[i] = 1.0 if i == n - 1 else 0.0
    _solve_upper(root, n, b)


@kernel
def _factor(
    site: int,
    points: np.ndarray,
    neighbors: np.ndarray,
    powers: np.ndarray,
    origin: float,
    nugget: float,
    members: np.ndarray,
    root: np.ndarray,
    slopes: np.ndarray,
) -> int:
    """Fill in a site's set, the Cholesky factor of its C, and dC/d(α, κ, nugget).

    Returns the size of the set, or 0 if C is indefinite.
    """
    n = 0
    for neighbor in neighbors[site]:
        if neighbor >= 0:
            members[n] = neighbor
            n += 1
    members[n] = site
    n += 1
    for i in range(n):
        root[i, i] = 1.0
        for j in range(i):
            squared = 0.0
            for axis in range(points.shape[1]):
                squared += (points[members[i], axis] - points[members[j], axis]) ** 2
            value, d_alpha, d_kappa = look_up(powers, origin, squared)
            root[i, j] = (1 - nugget) * value
            slopes[0, i, j] = (1 - nugget) * d_alpha
            slopes[1, i, j] = (1 - nugget) * d_kappa
            slopes[2, i, j] = -value
    return n if _cholesky(root, n) else 0


@kernel
def _without_gaps(
    values: np.ndarray, members: np.ndarray, root: np.ndarray, d_c: np.ndarray, d_values: np.ndarray
) -> float:
    """One site's log density; ``d_c`` gets a matrix whose symmetric part is its gradient in C."""
    n, length = len(members), values.shape[1]
    b, z, errors = np.empty(n), np.zeros(n), np.zeros(length)
    _last_column(root, n, b)
    for i in range(n):
        row, weight = values[members[i]], b[i]
        for t in range(length):
            errors[t] += weight * row[t]
    for i in range(n if len(d_values) else 0):
        row, weight = d_values[members[i]], b[i]
        for t in range(length):
            row[t] -= weight * errors[t]
    squares = 0.0
    for t in range(length):
        squares += errors[t] * errors[t]
    for i in range(n - 1):
        row, total = values[members[i]], 0.0
        for t in range(length):
            total += errors[t] * row[t]
        z[i] = total
    return _from_sums(root, b, z, squares, float(length), d_c)


@kernel
def _from_products(
    products: np.ndarray, length: float, n: int, root: np.ndarray, d_c: np.ndarray
) -> float:
    """As `_without_gaps`, from the sums of products in the site's set. The site's own come last."""
    b, z, squares = np.empty(n), np.zeros(n), 0.0
    _last_column(root, n, b)
    for i in range(n):
        row = products[i if i < n - 1 else -1]
        z[i] = row[-1] * b[n - 1]
        for j in range(n - 1):
            z[i] += row[j] * b[j]
        squares += b[i] * z[i]
    z[n - 1] = 0.0
    return _from_sums(root, b, z, squares, length, d_c)


@kernel
def _from_sums(
    root: np.ndarray, b: np.ndarray, z: np.ndarray, squares: float, length: float, d_c: np.ndarray
) -> float:
    """Given the errors' sum of squares, and in ``z`` their products with the neighbours' values."""
    n = len(b)
    _solve_lower(root, n - 1, z)
    _solve_upper(root, n - 1, z)
    for i in range(n):
        z[i] += (squares - length) / 2 * b[i]
    for i in range(n):
        for j in range(n):
            d_c[i, j] = b[i] * z[j]
    return length * (np.log(b[n - 1]) - _LOG_ROOT_2PI) - squares / 2


@kernel
def _with_gaps(
    values: np.ndarray, members: np.ndarray, root: np.ndarray, d_c: np.ndarray, d_values: np.ndarray
) -> float:
    """As `_without_gaps`. At each time, the site and the gaps are unknowns, solved for by Q."""
    n = len(members)
    inverse = np.zeros((n, n))
    for i in range(n):
        _last_column(root, i + 1, inverse[i])
    q = np.dot(inverse.T, inverse)
    sums, block = np.zeros((n, n)), np.empty((n, n))
    u, s, gradient, unknown = np.empty(n), np.empty(n), np.empty(n), np.empty(n, np.int64)
    loglik = 0.0
    for t in range(values.shape[1]):
        if np.isnan(values[members[n - 1], t]):
            continue
        m = 0
        for i in range(n):
            u[i] = values[members[i], t]
            if np.isnan(u[i]) or i == n - 1:
                u[i] = u[i] if i == n - 1 else 0.0
                unknown[m] = i
                m += 1
        for i in range(m):
            row, total = q[unknown[i]], 0.0
            for j in range(n):
                total += row[j] * u[j]
            gradient[i] = total
            for j in range(i + 1):
                block[i, j] = row[unknown[j]]
        if not _cholesky(block, m):
            return -np.inf
        _solve_lower(block, m, gradient)
        error = gradient[m - 1]
        loglik += np.log(block[m - 1, m - 1]) - _LOG_ROOT_2PI - error * error / 2
        _solve_upper(block, m, gradient)
        _last_column(block, m, s)
        for j in range(n if len(d_values) else 0):
            if not np.isnan(values[members[j], t]):
                for i in range(m):
                    d_values[members[j], t] -= error * s[i] * q[unknown[i], j]
        for j in range(n):
            u[j] *= error
        for i in range(m):
            u[unknown[i]] += (error * error - 1) / 2 * s[i] - error * gradient[i]
        for i in range(m):
            row, weight = sums[unknown[i]], s[i]
            for j in range(n):
                row[j] += weight * u[j]
    product = np.dot(np.dot(q, sums), q)
    for i in range(n):
        for j in range(n):
            d_c[i, j] = product[i, j]
    return loglik


@kernel
def loglik_and_gradient(
    first: int,
    last: int,
    points: np.ndarray,
    neighbors: np.ndarray,
    values: np.ndarray,
    gappy: np.ndarray,
    products: np.ndarray,
    length: float,
    powers: np.ndarray,
    origin: float,
    nugget: float,
    d_values: np.ndarray,
) -> np.ndarray:
    """The log density of some sites' (site, replicate) values, and its slopes in α, κ, nugget.

    The gradient in the values is added to ``d_values``, unless that is empty. Unless they are
    empty, ``products`` over ``length`` times stand in for the values.
    """
    size = neighbors.shape[1] + 1
    members, result = np.empty(size, np.int64), np.zeros(4)
    root, d_c, slopes = np.empty((size, size)), np.empty((size, size)), np.empty((3, size, size))
    for site in range(first, last):
        n = _factor(site, points, neighbors, powers, origin, nugget, members, root, slopes)
        if n == 0:
            result[0] = -np.inf
            break
        gaps = False
        for i in range(n):
            gaps |= gappy[members[i]]
        if len(products):
            result[0] += _from_products(products[site], length, n, root, d_c)
        elif gaps:
            result[0] += _with_gaps(values, members[:n], root, d_c, d_values)
        else:
            result[0] += _without_gaps(values, members[:n], root, d_c, d_values)
        d_alpha = d_kappa = d_nugget = 0.0
        for i in range(n):
            for j in range(i):
                both = d_c[i, j] + d_c[j, i]
                d_alpha += both * slopes[0, i, j]
                d_kappa += both * slopes[1, i, j]
                d_nugget += both * slopes[2, i, j]
        result[1] += d_alpha
        result[2] += d_kappa
        result[3] += d_nugget
    return result


@kernel
def regressions(
    points: np.ndarray, neighbors: np.ndarray, powers: np.ndarray, origin: float, nugget: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's weights on its neighbours, and the standard deviation left; NaN if none."""
    size = neighbors.shape[1] + 1
    members, b = np.empty(size, np.int64), np.empty(size)
    root, slopes = np.empty((size, size)), np.empty((3, size, size))
    weights, spread = np.zeros(neighbors.shape), np.full(len(points), np.nan)
    for site in range(len(points)):
        n = _factor(site, points, neighbors, powers, origin, nugget, members, root, slopes)
        if n:
            _last_column(root, n, b)
            spread[site] = 1 / b[n - 1]
            for i in range(n - 1):
                weights[site, i] = -b[i] * spread[site]
    return weights, spread
