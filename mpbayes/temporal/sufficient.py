"""The exact likelihood of an autoregression without gaps, from sufficient statistics.

With a = (1, -φ) and z the series less its mean, the exponent of the density is the quadratic form
Σ a[i] a[j] D[i, j] of Box and Jenkins, where D[i, j] = Σ z[t + i] z[t + j] over the t that leave
out i steps at one end and j at the other. As z is the least-squares residual less a combination of
the mean's terms, D follows from their sums of products. Pairs (i, j) are in the order of
``np.tril_indices``, so those of a lower order come first.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mpbayes.stepwise.kernel import LogDensityOp


def site_products(residuals: np.ndarray, basis: np.ndarray, order: int) -> np.ndarray:
    """(pair, 1 + term, site), of (member, time, site) residuals with themselves and the terms."""
    own = _by_pair(lambda a, b: np.einsum("mts,mts->s", a, b), residuals, residuals, order)
    mixed = _by_pair(_outer, basis, residuals, order)
    mixed += _by_pair(lambda a, b: _outer(b, a), residuals, basis, order)
    return np.concatenate([own[:, None], mixed / 2], axis=1)


def term_products(basis: np.ndarray, order: int) -> np.ndarray:
    """(pair, term, term), of the (member, time, term) terms, which all sites share."""
    products = _by_pair(_outer, basis, basis, order)
    return (products + products.mT) / 2


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a.mT @ b).sum(axis=0)


def _by_pair(product: Callable[..., Any], a: np.ndarray, b: np.ndarray, order: int) -> np.ndarray:
    length, sums = a.shape[1], {}
    for j, i in zip(*_pairs(order), strict=True):
        if i == 0:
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
        return np.array(a.transpose(*range(len(batch), a.ndim), *range(len(batch))), order="C")

    offset, sigma, phi, products, shared, members, count = (batch_last(*each) for each in cores)
    (j, i), order = _pairs(len(phi)), len(phi)
    own, mixed = products[: len(i), 0], products[: len(i), 1:]
    pull = np.einsum("aij...,j...->ai...", shared[: len(i)], offset) - mixed
    sums = own + np.einsum("ai...,i...->a...", pull - mixed, offset)
    a = np.concatenate([np.ones((1, *phi.shape[1:])), -phi])
    with np.errstate(all="ignore"):
        matrix = np.empty((order + 1, order + 1, *sums.shape[1:]))
        matrix[i, j] = matrix[j, i] = sums
        filtered = np.einsum("ij...,j...->i...", matrix, a)
        squares, precision = (a * filtered).sum(axis=0), sigma**-2.0
        log_det, d_log_det = log_determinant(phi)
        value = (members * log_det - squares * precision - count * np.log(2 * np.pi)) / 2
        value = np.where((sigma > 0) & ~np.isnan(log_det), value - count * np.log(sigma), -np.inf)
        weights = a[i] * a[j]
        weights[i != j] *= 2
        d_offset = -np.einsum("a...,ai...->i...", weights, pull) * precision
        d_sigma = (squares * precision - count) / sigma
        d_phi = filtered[1:] * precision + members * d_log_det / 2
    return value, np.moveaxis(d_offset, 0, -1), d_sigma, np.moveaxis(d_phi, 0, -1)


def log_determinant(phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ k log(1 - π[k]²) over the partial autocorrelations, NaN if not stationary; its gradient."""
    orders, value = [phi], np.zeros(phi.shape[1:])
    while len(higher := orders[-1]):
        left = 1 - higher[-1] ** 2
        value += len(higher) * np.log(np.where(left > 0, left, np.nan))
        orders.append((higher[:-1] + higher[-1] * higher[-2::-1]) / left)
    gradient = orders[-1]
    for lower, higher in zip(orders[:0:-1], orders[-2::-1], strict=True):
        last = higher[-1]
        own = (gradient * (higher[-2::-1] + 2 * last * lower)).sum(axis=0) - 2 * len(higher) * last
        gradient = np.concatenate([gradient + last * gradient[::-1], own[None]]) / (1 - last**2)
    return value, gradient


class SummedLoglik(LogDensityOp):
    n_gradients = 3
    function = loglik
    gufunc_signature = "(k),(),(p),(a,b),(a,k,k),(),()->(),(k),(),(p)"
    gufunc_spec = (f"{__name__}.loglik", 7, 4)
