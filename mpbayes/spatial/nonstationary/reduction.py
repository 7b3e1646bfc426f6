"""A ridge regression reduced to a chain, so that each value of its noise costs only one pass.

Take the neighbours' sums of products, scaled by the root of the weights' prior. Householder
reflections (``mirrors``) turn them into B B', where B is bidiagonal, with links below its diagonal,
and turn their products with the site into B · signal.
With v for the noise's variance,

    -2 log likelihood = count · log(2πv) + rest / v + log|I + B'B / v| + signal' (B'B + v)⁻¹ signal.

A ``chain`` is (3, size): the diagonal, the links and the signal.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.kernels.kernel import LogDensityOp, VectorOp, kernel
from mpbayes.stepwise.kernels.portable import as_row, as_rows

_LANES = 16  # sites that are reflected together, so that the inner loops use vector instructions
_ROUNDING = 1e-14


@kernel
def reduce(
    products: np.ndarray,
    count: np.ndarray,
    scales: np.ndarray,
    shared: float,
    chains: np.ndarray,
    rest: np.ndarray,
    mirrors: np.ndarray,
) -> None:
    """Fill the last three, for (site, size + 1, size + 1) products that have the site last.

    The prior's root is diag(scales) + shared · outer(1, 1 / scales). ``mirrors`` are packed.
    """
    size = len(scales)
    matrix, work = np.zeros((size + 1, size + 1, _LANES)), np.zeros((2, size + 1, _LANES))
    sums, dots = np.zeros(size + 1), np.zeros((2, _LANES))
    for first in range(0, len(products), _LANES):
        lanes = min(_LANES, len(products) - first)
        for s in range(lanes):
            _scaled(products[first + s], scales, shared, sums, matrix, s)
        at = 0
        for k in range(size - 1):
            _reflect(matrix, k, work, dots)
            for s in range(lanes):
                for i in range(k + 1, size + 1):
                    mirrors[first + s, at + i - k - 1] = work[0, i, s]
            at += size - k
        for s in range(lanes):
            rest[first + s] = _factor(matrix, s, count[first + s], chains[first + s])


@kernel
def _scaled(
    products: np.ndarray,
    scales: np.ndarray,
    shared: float,
    sums: np.ndarray,
    matrix: np.ndarray,
    lane: int,
) -> None:
    """The lower triangle of root' · products · root, with the site moved to the front."""
    size, total = len(scales), 0.0
    for i in range(size + 1):
        row = 0.0
        for j in range(size):
            row += products[i, j]
        sums[i], total = row, total + row * (i < size)
    matrix[0, 0, lane] = products[size, size]
    for i in range(size):
        scale_i, shared_i = scales[i], shared / scales[i]
        matrix[i + 1, 0, lane] = scale_i * products[size, i] + shared_i * sums[size]
        mixed = scale_i * sums[i] + shared_i * total
        for j in range(i + 1):
            entry = scale_i * products[i, j] + shared_i * sums[j]
            matrix[i + 1, j + 1, lane] = entry * scales[j] + mixed * shared / scales[j]


@kernel
def _reflect(matrix: np.ndarray, k: int, work: np.ndarray, dots: np.ndarray) -> None:
    """Clear column k below its first link, by I - u u'. That u is left in ``work[0]``."""
    end, u, p = len(matrix), work[0], work[1]
    for s in range(_LANES):
        dots[0, s], dots[1, s] = 0.0, 0.0
    for i in range(k + 1, end):
        for s in range(_LANES):
            u[i, s], p[i, s] = matrix[i, k, s], 0.0
            dots[0, s] += u[i, s] * u[i, s]
    for s in range(_LANES):
        link = -np.copysign(np.sqrt(dots[0, s]), u[k + 1, s])
        half = dots[0, s] - link * u[k + 1, s]
        matrix[k + 1, k, s], dots[0, s] = link, 1 / np.sqrt(half) if half > 1e-280 else 0.0
        u[k + 1, s] -= link
    for i in range(k + 1, end):
        for s in range(_LANES):
            u[i, s] *= dots[0, s]
    total = np.zeros(_LANES)
    for i in range(k + 1, end):
        row, u_i = matrix[i], u[i]
        for s in range(_LANES):
            total[s] = row[i, s] * u_i[s]
        for j in range(k + 1, i):
            for s in range(_LANES):
                total[s] += row[j, s] * u[j, s]
            for s in range(_LANES):
                p[j, s] += row[j, s] * u_i[s]
        for s in range(_LANES):
            p[i, s] = total[s]
    for i in range(k + 1, end):
        for s in range(_LANES):
            dots[1, s] += 0.5 * p[i, s] * u[i, s]
    for i in range(k + 1, end):
        for s in range(_LANES):
            p[i, s] -= dots[1, s] * u[i, s]
        row, u_i, p_i = matrix[i], u[i], p[i]
        for j in range(k + 1, i + 1):
            for s in range(_LANES):
                row[j, s] -= u_i[s] * p[j, s] + p_i[s] * u[j, s]


@kernel
def _factor(matrix: np.ndarray, lane: int, count: float, chain: np.ndarray) -> float:
    """Fill the chain from a tridiagonal matrix, and return the rest."""
    size, largest = chain.shape[1], 0.0
    for k in range(size):
        largest = max(largest, matrix[k + 1, k + 1, lane])
    rest, link, pull = matrix[0, 0, lane], 0.0, matrix[1, 0, lane]
    for k in range(size):
        pivot = matrix[k + 1, k + 1, lane] - link * link
        real = pivot > _ROUNDING * largest + 1e-300
        root = np.sqrt(pivot) if real else 0.0
        signal = pull / root if real else 0.0
        link = matrix[k + 2, k + 1, lane] / root if real and k + 1 < size else 0.0
        rest, pull = rest - signal * signal, -link * signal
        # The mean that was taken out leaves the directions beyond ``count`` all but empty.
        kept = 1.0 if k < count else 0.0
        chain[0, k], chain[1, k], chain[2, k] = kept * root, kept * link, kept * signal
    return max(rest, 0.0)


@kernel
def logliks(
    noise: np.ndarray, count: np.ndarray, rest: np.ndarray, chains: np.ndarray
) -> np.ndarray:
    """(3, site, trial): the log likelihood, its slope, and the effective number of weights.

    ``noise`` is (site, trial), ``count`` and ``rest`` are (site,), and ``chains`` (site, 3, size).
    """
    result = np.empty((3, *noise.shape))
    size, trials = chains.shape[2], noise.shape[1]
    # Each is followed by its derivative in the variance.
    share, left, squares = np.empty((2, trials)), np.empty((2, trials)), np.empty((2, trials))
    product, logs = np.empty(trials), np.empty((2, trials))
    for s in range(len(noise)):
        for m in range(trials):
            product[m] = 1.0
            for i in range(2):
                share[i, m], left[i, m], squares[i, m], logs[i, m] = 0.0, 0.0, 0.0, 0.0
        later = 0.0
        for k in range(size - 1, -1, -1):
            root, link, signal = chains[s, 0, k], chains[s, 1, k], chains[s, 2, k]
            for m in range(trials):
                v = noise[s, m] * noise[s, m]
                extra, d_extra = v + link * link * share[0, m], 1 + link * link * share[1, m]
                h, d_h = signal - link * later * left[0, m], -link * later * left[1, m]
                inverse = 1 / (root * root + extra)
                share[0, m], share[1, m] = extra * inverse, d_extra * (root * inverse) ** 2
                left[0, m], left[1, m] = h * inverse, (d_h - h * d_extra * inverse) * inverse
                squares[0, m] += h * left[0, m]
                squares[1, m] += d_h * left[0, m] + h * left[1, m]
                product[m] *= v * inverse
                logs[1, m] += d_extra * inverse
            later = root
            if k % 15 == 0:  # one log for many entries, but before any underflow
                for m in range(trials):
                    logs[0, m], product[m] = logs[0, m] - np.log(product[m]), 1.0
        for m in range(trials):
            v = noise[s, m] * noise[s, m]
            used = size - v * logs[1, m]
            total = count[s] * np.log(2 * np.pi * v) + rest[s] / v + logs[0, m] + squares[0, m]
            slope = (count[s] - used - rest[s] / v) / v + squares[1, m]
            result[0, s, m], result[1, s, m], result[2, s, m] = (
                -total / 2,
                -noise[s, m] * slope,
                used,
            )
    return result


@kernel
def directions(
    offset: np.ndarray, noise: np.ndarray, chains: np.ndarray, mirrors: np.ndarray
) -> np.ndarray:
    """(site, size): the weights over their prior's root, so many sds from their posterior mean."""
    size = offset.shape[1]
    result, below = np.empty(offset.shape), np.empty(size)
    for s in range(len(offset)):
        x, v, root, link, signal = (
            result[s],
            noise[s] ** 2,
            chains[s, 0],
            chains[s, 1],
            chains[s, 2],
        )
        extra, solved = v, 0.0
        for k in range(size):
            pivot = root[k] ** 2 + extra
            side = root[k] * signal[k]
            if k:
                side += link[k - 1] * signal[k - 1] - below[k - 1] * solved
            x[k] = side / pivot + noise[s] * offset[s, k] / np.sqrt(pivot)
            below[k] = root[k] * link[k] / pivot
            extra, solved = v + link[k] ** 2 * extra / pivot, side
        for k in range(size - 2, -1, -1):
            x[k] -= below[k] * x[k + 1]
        at = mirrors.shape[1]
        for k in range(size - 2, -1, -1):
            at, dot = at - (size - k), 0.0
            mirror, tail = mirrors[s, at : at + size - k], x[k:]
            for i in range(size - k):
                dot += mirror[i] * tail[i]
            for i in range(size - k):
                tail[i] -= dot * mirror[i]
    return result


def batch_loglik(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    batch, (noise, *others) = as_rows(arrays, [0, 0, 0, 2])
    value, slope, _ = logliks(noise.reshape(-1, 1), *others)
    return value.reshape(batch), slope.reshape(batch)


def batch_used(*arrays: np.ndarray) -> np.ndarray:
    batch, (noise, *others) = as_rows(arrays, [0, 0, 0, 2])
    return logliks(noise.reshape(-1, 1), *others)[2].reshape(batch)


def batch_directions(*arrays: np.ndarray) -> np.ndarray:
    batch, rows = as_rows(arrays, [1, 0, 2, 1])
    return directions(*rows).reshape(*batch, -1)


def _one_loglik(
    noise: np.ndarray, count: np.ndarray, rest: np.ndarray, chain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    result = logliks(as_row(as_row(noise)), as_row(count), as_row(rest), as_row(chain))
    return np.asarray(result[0, 0, 0]), np.asarray(result[1, 0, 0])


def _one_used(
    noise: np.ndarray, count: np.ndarray, rest: np.ndarray, chain: np.ndarray
) -> np.ndarray:
    result = logliks(as_row(as_row(noise)), as_row(count), as_row(rest), as_row(chain))
    return np.asarray(result[2, 0, 0])


def _one_directions(
    offset: np.ndarray, noise: np.ndarray, chain: np.ndarray, mirrors: np.ndarray
) -> np.ndarray:
    return directions(as_row(offset), as_row(noise), as_row(chain), as_row(mirrors))[0]


class _Loglik(LogDensityOp):
    n_gradients = 1
    function = batch_loglik
    native = _one_loglik
    gufunc_signature = "(),(),(),(c,k)->(),()"
    gufunc_spec = (f"{__name__}.batch_loglik", 4, 2)


class _Used(VectorOp):
    gufunc_signature = "(),(),(),(c,k)->()"
    gufunc_spec = (f"{__name__}.batch_used", 4, 1)
    native = _one_used


class _Directions(VectorOp):
    gufunc_signature = "(k),(),(c,k),(m)->(k)"
    gufunc_spec = (f"{__name__}.batch_directions", 4, 1)
    native = _one_directions


def symbolic(
    noise: Tensor, offset: Tensor, count: Tensor, rest: Tensor, chain: Tensor, mirrors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One site's log likelihood, effective number of weights, and `directions`."""
    given = [pt.as_tensor(x) for x in (noise, count, rest, chain)]
    scaled_weights = Blockwise(_Directions())(offset, noise, chain, mirrors)
    return Blockwise(_Loglik())(*given)[0], Blockwise(_Used())(*given), scaled_weights
