"""Stationary AR and invertible MA coefficients, through partial autocorrelations."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.kernel import VectorOp


def from_partial(partial: np.ndarray) -> np.ndarray:
    """AR coefficients from partial autocorrelations on the last axis (Durbin–Levinson)."""
    phi = np.array(partial, dtype=float, order="F")
    for k in range(1, phi.shape[-1]):
        phi[..., :k] -= phi[..., k, None] * phi[..., k - 1 :: -1]
    return phi


def to_partial(phi: np.ndarray) -> np.ndarray:
    """The reverse of `from_partial`. The results lie in (-1, 1) only if φ is stationary."""
    partial = np.array(phi, dtype=float)
    with np.errstate(all="ignore"):
        for k in range(partial.shape[-1] - 1, 0, -1):
            last = partial[..., k, None]
            partial[..., :k] = (partial[..., :k] + last * partial[..., k - 1 :: -1]) / (1 - last**2)
    return partial


def partial_gradient(partial: np.ndarray, d_phi: np.ndarray) -> np.ndarray:
    """A gradient in φ, pulled back through `from_partial`."""
    partial, gradient = (np.array(a, float, order="F") for a in np.broadcast_arrays(partial, d_phi))
    for k in range(partial.shape[-1] - 1, 0, -1):
        earlier = from_partial(partial[..., :k])
        gradient[..., k] -= np.einsum("...j,...j->...", gradient[..., :k], earlier[..., ::-1])
        gradient[..., :k] -= partial[..., k, None] * gradient[..., k - 1 :: -1]
    return gradient


def is_stationary(phi: np.ndarray) -> np.ndarray:
    return (np.abs(to_partial(phi)) < 1).all(axis=-1)


# As Ops, because PyTensor takes minutes to simplify the unrolled recursion of a high order.
class _ToPartial(VectorOp):
    gufunc_signature = "(p)->(p)"
    gufunc_spec = (f"{__name__}.to_partial", 1, 1)


class _PartialGradient(VectorOp):
    gufunc_signature = "(p),(p)->(p)"
    gufunc_spec = (f"{__name__}.partial_gradient", 2, 1)


class _FromPartial(VectorOp):
    gufunc_signature = "(p)->(p)"
    gufunc_spec = (f"{__name__}.from_partial", 1, 1)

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
