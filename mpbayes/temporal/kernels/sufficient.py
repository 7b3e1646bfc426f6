"""The exact likelihood of an autoregression without gaps, from sufficient statistics.

With a = (1, -φ) and z the series less its mean, the exponent of the density is the quadratic form
Σ a[i] a[j] D[i, j] of Box and Jenkins, where D[i, j] = Σ z[t + i] z[t + j] over the t that leave
out i steps at one end and j at the other. As z is the least-squares residual less a combination of
the mean's terms, D follows from their sums of products. Pairs (i, j) are in the order of
``np.tril_indices``, so those of a lower order come first.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from mpbayes.stepwise.kernels.kernel import LogDensityOp
from mpbayes.stepwise.kernels.portable import portable, times_vector

_ROUNDS = 3


def site_products(
    residuals: np.ndarray, basis: np.ndarray, order: int, steps: np.ndarray | None = None
) -> np.ndarray:
    """(pair, 1 + term, site), of (member, time, site) residuals with themselves and the terms.

    With ``steps``, from ``order`` on, only what those add to the sums, given the steps before.
    """
    by_pair = partial(_by_pair, order=order, steps=steps)
    own = by_pair(lambda a, b: np.einsum("mts,mts->s", a, b), residuals, residuals)
    mixed = by_pair(_outer, basis, residuals)
    mixed += by_pair(lambda a, b: _outer(b, a), residuals, basis)
    return np.concatenate([own[:, None], mixed / 2], axis=1)


def term_products(basis: np.ndarray, order: int, steps: np.ndarray | None = None) -> np.ndarray:
    """(pair, term, term), of the (member, time, term) terms, which all sites share."""
    products = _by_pair(_outer, basis, basis, order, steps)
    return (products + products.mT) / 2


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0].T @ b[0] if len(a) == 1 else (a.mT @ b).sum(axis=0)


def _by_pair(
    product: Callable[..., Any], a: np.ndarray, b: np.ndarray, order: int, steps: np.ndarray | None
) -> np.ndarray:
    length, sums = a.shape[1], {}
    for j, i in zip(*_pairs(order), strict=True):
        if steps is not None:
            sums[i, j] = product(a[:, steps - j], b[:, steps - i])
        elif i == 0:
            sums[i, j] = product(a[:, : length - j], b[:, j:])
        else:
            ends = product(a[:, [i - 1, length - j]], b[:, [j - 1, length - i]])
            sums[i, j] = sums[i - 1, j - 1] - ends
    return np.array(list(sums.values()))


@cache
def _pairs(order: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(order + 1)


def loglik(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log-likelihood, then its gradient in the first three arguments, for any batch axes.

    They are the mean's coefficients less those of least squares, σ, φ, `site_products`,
    `term_products` and the number of members and of values.
    """
    cores = list(zip(map(np.asarray, arrays), (1, 0, 1, 2, 3, 0, 0), strict=True))
    batch = np.broadcast_shapes(*(a.shape[: a.ndim - core] for a, core in cores))

    def batch_last(a: np.ndarray, core: int) -> np.ndarray:
        # NumPy is fast along a long last axis, and slow along these short ones.
        a = a.reshape((1,) * (len(batch) + core - a.ndim) + a.shape)
        return np.asarray(a.transpose(*range(len(batch), a.ndim), *range(len(batch))), order="C")

    with np.errstate(all="ignore"):
        value, d_offset, d_sigma, d_phi = _loglik(*(batch_last(*each) for each in cores))
    return value, np.moveaxis(d_offset, 0, -1), d_sigma, np.moveaxis(d_phi, 0, -1)


@portable
def _loglik(
    offset: np.ndarray,
    sigma: np.ndarray,
    phi: np.ndarray,
    products: np.ndarray,
    shared: np.ndarray,
    members: np.ndarray,
    count: np.ndarray,
) -> tuple[np.ndarray, ...]:
    (a, weights), (matrix, pull) = _filter(phi), _about(offset, products, shared, len(phi))
    sigma, members, count = sigma[()], members[()], count[()]  # numbers, if there is no batch
    filtered = times_vector(matrix, a)
    squares, precision = times_vector(a, filtered), 1 / (sigma * sigma)
    log_det, d_log_det = log_determinant(phi)
    value = (members * log_det - squares * precision - count * np.log(2 * np.pi)) / 2
    value = np.where((sigma > 0) & ~np.isnan(log_det), value - count * np.log(sigma), -np.inf)
    d_offset = -times_vector(np.swapaxes(pull, 0, 1), weights) * precision
    d_sigma = np.asarray((squares * precision - count) / sigma)
    return value, d_offset, d_sigma, filtered[1:] * precision + members * d_log_det / 2


@portable
def _place(j: int, i: int) -> int:
    """Of a pair with i ≤ j, among all."""
    return j * (j + 1) // 2 + i


@portable
def _filter(phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a, and the weight of each pair in the quadratic form."""
    a = np.concatenate((np.ones((1, *phi.shape[1:])), -phi))
    weights = np.empty((_place(len(a), 0), *phi.shape[1:]))
    for j in range(len(a)):
        for i in range(j + 1):
            weights[_place(j, i)] = a[i] * a[j] * 2 if i != j else a[i] * a[j]
    return a, weights


@portable
def _about(
    offset: np.ndarray, products: np.ndarray, shared: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """D about the mean at an offset, and half of each pair's gradient in that."""
    pairs = _place(order + 1, 0)
    own, mixed = products[:pairs, 0], products[:pairs, 1:]
    pull = times_vector(shared[:pairs], offset) - mixed
    sums = own + times_vector(pull - mixed, offset)
    matrix = np.empty((order + 1, order + 1, *sums.shape[1:]))
    for j in range(order + 1):
        for i in range(j + 1):
            matrix[i, j] = matrix[j, i] = sums[_place(j, i)]
    return matrix, pull


def near_mode(
    phi: np.ndarray, products: np.ndarray, shared: np.ndarray, members: float, count: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The offset, σ and φ, with the site last, after solving for each in turn given the others.

    Each round gains a factor of about the record's length, so an optimiser has little left to do.
    σ is NaN at a site where the rounds leave the stationary region, as near a unit root.
    """
    pairs = len(_pairs(len(phi))[0])
    with np.errstate(all="ignore"):
        for last in np.arange(_ROUNDS + 1) == _ROUNDS:
            a, weights = _filter(phi)
            side = np.einsum("as,ais->is", weights, products[:pairs, 1:])
            offset = solved(np.tensordot(shared[:pairs], weights, (0, 0)), side)
            matrix, _ = _about(offset, products, shared[..., None], len(phi))
            variance = np.einsum("is,is->s", a, np.einsum("ijs,js->is", matrix, a)) / count
            log_det, d_log_det = log_determinant(phi)
            if not last:
                phi = solved(matrix[1:, 1:], matrix[1:, 0] + variance * members * d_log_det / 2)
        return offset, np.sqrt(variance) + 0 * log_det, phi


def solved(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Positive definite systems with the site last, by elimination in place."""
    for k in range(len(side)):
        factors = matrix[k + 1 :, k] / matrix[k, k]
        matrix[k + 1 :, k + 1 :] -= factors[:, None] * matrix[k, k + 1 :]
        side[k + 1 :] -= factors * side[k]
    for k in reversed(range(len(side))):
        side[k] /= matrix[k, k]
        side[:k] -= matrix[:k, k] * side[k]
    return side


@portable
def log_determinant(phi: np.ndarray) -> tuple[Any, np.ndarray]:
    """Σ k log(1 - π[k]²) over the partial autocorrelations, NaN if not stationary; its gradient."""
    orders, value = [phi.copy()], np.zeros(phi.shape[1:])[()]
    for k in range(len(phi), 0, -1):
        rest, last = orders[-1][:-1], orders[-1][-1]
        left = 1 - last**2
        value += k * np.log(np.where(left > 0, left, np.nan)[()])
        orders.append((rest + last * rest[::-1]) / left)
    gradient = np.zeros(phi.shape)
    for k in range(1, len(phi) + 1):
        lower, rest, last = orders[-k], orders[-k - 1][:-1], orders[-k - 1][-1]
        earlier, so_far = gradient[: k - 1], gradient[:k]
        gradient[k - 1] = times_vector(earlier, rest[::-1] + 2 * last * lower) - 2 * k * last
        earlier += last * earlier[::-1]
        so_far /= 1 - last**2
    return value, gradient


class SummedLoglik(LogDensityOp):
    n_gradients = 3
    function = loglik
    native = _loglik
    gufunc_signature = "(k),(),(p),(a,b),(a,k,k),(),()->(),(k),(),(p)"
    gufunc_spec = (f"{__name__}.loglik", 7, 4)
