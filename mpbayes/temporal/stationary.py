"""Stationary AR and invertible MA coefficients, through partial autocorrelations."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from mpbayes.stepwise.compat import pm


def from_partial(partial: Any, order: int, xp: Any = np) -> Any:
    """AR coefficients from partial autocorrelations on the last axis (Durbin–Levinson).

    ``xp`` is NumPy or pytensor.tensor.
    """
    phi = partial[..., :1]
    for k in range(1, order):
        last = partial[..., k, None]
        phi = xp.concatenate([phi - last * phi[..., ::-1], last], axis=-1)
    return phi


def to_partial(phi: Any, order: int, xp: Any = np) -> Any:
    """The reverse of `from_partial`. The results lie in (-1, 1) only if φ is stationary."""
    partial = []
    for k in range(order - 1, 0, -1):
        rest, last = phi[..., :k], phi[..., k, None]
        partial.append(last)
        phi = (rest + last * rest[..., ::-1]) / (1 - last**2)
    return xp.concatenate([phi, *partial[::-1]], axis=-1)


def is_stationary(phi: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return (np.abs(to_partial(phi, phi.shape[-1])) < 1).all(axis=-1)


class Stationary(pm.distributions.transforms.Transform):
    """Maps real vectors to stationary AR coefficients; with ``sign=-1``, invertible MA ones."""

    name = "stationary"
    ndim_supp = 1

    def __init__(self, order: int, sign: int = 1) -> None:
        self.order, self.sign = order, sign

    def contains(self, value: np.ndarray) -> bool:
        return bool(is_stationary(self.sign * value))

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.arctanh(to_partial(self.sign * value, self.order, pt))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.sign * from_partial(pt.tanh(value), self.order, pt)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        lag = np.arange(1, self.order + 1)
        below, above = np.log(2) - pt.softplus(2 * value), np.log(2) - pt.softplus(-2 * value)
        return ((lag // 2 + 1) * below + ((lag - 1) // 2 + 1) * above).sum(axis=-1)
