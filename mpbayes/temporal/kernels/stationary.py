"""Stationary AR and invertible MA coefficients, through partial autocorrelations."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.kernels.kernel import VectorOp
from mpbayes.stepwise.kernels.portable import portable, times_vector


def from_partial(partial: np.ndarray) -> np.ndarray:
    """AR coefficients from partial autocorrelations on the last axis (Durbin–Levinson)."""
    return _from_partial(np.asarray(partial, float).T).T


def to_partial(phi: np.ndarray) -> np.ndarray:
    """The reverse of `from_partial`. The results lie in (-1, 1) only if φ is stationary."""
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(_to_partial(np.asarray(phi, float).T).T)


def partial_gradient(partial: np.ndarray, d_phi: np.ndarray) -> np.ndarray:
    """A gradient in φ, pulled back through `from_partial`."""
    partial, d_phi = (np.asarray(a, float).T for a in np.broadcast_arrays(partial, d_phi))
    return _partial_gradient(np.ascontiguousarray(partial), d_phi).T


@portable
def _from_partial(partial: np.ndarray) -> np.ndarray:
    phi = partial.copy()
    for k in range(1, len(phi)):
        lower = phi[:k]
        lower -= phi[k] * lower[::-1]
    return phi


@portable
def _to_partial(phi: np.ndarray) -> np.ndarray:
    partial = phi.copy()
    for k in range(len(partial) - 1, 0, -1):
        lower, last = partial[:k], partial[k]
        lower += last * lower[::-1]
        lower /= 1 - last**2
    return partial


@portable
def _partial_gradient(partial: np.ndarray, d_phi: np.ndarray) -> np.ndarray:
    gradient = d_phi.copy()
    for k in range(len(partial) - 1, 0, -1):
        lower = gradient[:k]
        gradient[k] -= times_vector(lower, _from_partial(partial[:k])[::-1])
        lower -= partial[k] * lower[::-1]
    return gradient


def is_stationary(phi: np.ndarray) -> np.ndarray:
    return (np.abs(to_partial(phi)) < 1).all(axis=-1)


def shrunk_to_stationary(phi: np.ndarray, most: float, factor: float) -> np.ndarray:
    """(series, lag), with the inverse roots shrunk by ``factor`` until all are below ``most``."""
    lags, phi, outside = np.arange(1, phi.shape[1] + 1), phi.copy(), np.arange(len(phi))
    while (outside := outside[~is_stationary(phi[outside] / most**lags)]).size:
        phi[outside] = np.nan_to_num(phi[outside]) * factor**lags
    return phi


# As Ops, because PyTensor takes minutes to simplify the unrolled recursion of a high order.
class _ToPartial(VectorOp):
    gufunc_signature = "(p)->(p)"
    gufunc_spec = (f"{__name__}.to_partial", 1, 1)
    native = _to_partial


class _PartialGradient(VectorOp):
    gufunc_signature = "(p),(p)->(p)"
    gufunc_spec = (f"{__name__}.partial_gradient", 2, 1)
    native = _partial_gradient


class _FromPartial(VectorOp):
    gufunc_signature = "(p)->(p)"
    gufunc_spec = (f"{__name__}.from_partial", 1, 1)
    native = _from_partial

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [_PartialGradient()(*inputs, *cotangents)]


class Stationary(pm.distributions.transforms.Transform):
    """Maps real vectors to stationary AR coefficients; with ``sign=-1``, invertible MA ones."""

    name = "stationary"
    ndim_supp = 1

    def __init__(self, order: int, sign: int = 1, used: Any = None) -> None:
        """Where ``used`` is 0, beyond a series' own order, coefficients stay 0."""
        self.order, self.sign, self.used = order, sign, used

    def contains(self, value: np.ndarray) -> bool:
        return bool(is_stationary(self.sign * value).all())

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.arctanh(Blockwise(_ToPartial())(self.sign * value))

    def backward(self, value: Any, *inputs: Any) -> Any:
        partial = pt.tanh(value) if self.used is None else pt.tanh(value) * self.used
        return self.sign * Blockwise(_FromPartial())(partial)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        lag = np.arange(1, self.order + 1)
        below, above = np.log(2) - pt.softplus(2 * value), np.log(2) - pt.softplus(-2 * value)
        return ((lag // 2 + 1) * below + ((lag - 1) // 2 + 1) * above).sum(axis=-1)
