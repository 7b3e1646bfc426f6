"""Hessians of many small problems at once. The last axis of every array is the problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# (rows, x) -> (loss, gradient), for the problems numbered ``rows``; the loss is inf if undefined.
Loss = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# A difference is trusted if its step is between these multiples of the parameter's own scale.
_SHORTEST, _IDEAL, _LONGEST = 1e-8, 1e-4, 1e-2
_SINGULAR, _BLURRED = 1e-11, 1e-6  # least eigenvalues; below the second, rounding error shows


@dataclass(frozen=True)
class Curvature:
    """A positive definite stand-in for the inverse Hessian, and how far it is from the truth."""

    inverse: np.ndarray  # (parameter, parameter, problem)
    lowest: np.ndarray  # about the least eigenvalue of the Hessian scaled to a unit diagonal

    @property
    def definite(self) -> np.ndarray:
        return self.lowest > _SINGULAR


def diagonal(matrices: np.ndarray) -> np.ndarray:
    """(parameter, problem), of (parameter, parameter, problem)."""
    return np.einsum("iin->in", matrices)


def restricted(loss: Loss, rows: np.ndarray, x: np.ndarray, free: np.ndarray) -> Loss:
    """The loss of some rows, numbered from 0, in the ``free`` parameters. Others stay at ``x``."""

    def of_free(at: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole = x[:, at]
        whole[free] = values
        value, gradient = loss(rows[at], whole)
        return value, gradient[free]

    return of_free


@np.errstate(all="ignore")
def hessian(
    loss: Loss, rows: np.ndarray, x: np.ndarray, bounded: np.ndarray, gradient: Any = None
) -> np.ndarray:
    """Forward differences of the gradient, with steps that adapt to each parameter's scale.

    Takes (parameter, problem) points, with the gradient there if it is known. Gives (parameter,
    parameter, problem).
    """
    size, count = x.shape
    gradient = loss(rows, x)[1] if gradient is None else gradient
    result = np.zeros((size, size, count))
    for i in range(size):
        # A transformed parameter is on a log scale, whatever the units of the data.
        step = np.full(count, 1e-5) if bounded[i] else 1e-5 * np.maximum(np.abs(x[i]), 1)
        todo = np.arange(count)
        for _ in range(6):
            moved = x[:, todo]
            moved[i] += step
            step = moved[i] - x[i, todo]
            value, shifted = loss(rows[todo], moved)
            column = (shifted - gradient[:, todo]) / step
            defined = np.isfinite(value) & (step != 0)
            result[i][:, todo] = np.where(defined, column, result[i][:, todo])
            length = np.abs(step) * np.sqrt(np.abs(column[i]))
            retry = ~defined | (~bounded[i] & ((length < _SHORTEST) | (length > _LONGEST)))
            if not retry.any():
                break
            rescale = np.where(defined, np.clip(_IDEAL / length, 1e-6, 1e6), -0.01)
            todo, step = todo[retry], (step * rescale)[retry]
    return (result + result.transpose(1, 0, 2)) / 2


def invert(matrix: np.ndarray) -> Curvature:
    """Invert each matrix, with any negative eigenvalues turned positive."""
    size, _, count = matrix.shape
    scaled, scale = _scaled(matrix)

    # Gauss-Jordan across all problems is ten times faster than LAPACK on one at a time.
    inverse, lowest = scaled.copy(), np.ones(count)
    for k in range(size):
        pivot = inverse[k, k].copy()
        lowest = np.minimum(lowest, pivot)
        row, column = inverse[k] / pivot, inverse[:, k].copy()
        inverse -= column[:, None] * row[None]
        inverse[k], inverse[:, k] = row, -column / pivot
        inverse[k, k] = 1 / pivot

    if (doubtful := ~(lowest > _SINGULAR)).any():
        values, vectors = _eigen(scaled[..., doubtful])
        weights = 1 / np.maximum(np.abs(values), 1e-8)
        inverse[..., doubtful] = np.einsum("nik,nk,njk->ijn", vectors, weights, vectors)
        lowest[doubtful] = values[:, 0]
    return Curvature(inverse * (scale[:, None] * scale), lowest)


def sharpened(
    loss: Loss, rows: np.ndarray, x: np.ndarray, rough: Curvature, bounded: np.ndarray
) -> Curvature:
    """Where parameters are nearly collinear, measures the Hessian again along its own axes.

    The powers of a calendar year are an example. The result is kept once two measures agree, which
    they never do on a true ridge. ``x`` is (parameter, problem).
    """
    sd = np.sqrt(np.abs(diagonal(rough.inverse)))
    at = np.flatnonzero((np.abs(rough.lowest) < _BLURRED) & (sd[bounded] < 1).all(axis=0))
    if not at.size:
        return rough
    inverse, lowest = rough.inverse.copy(), rough.lowest.copy()
    axes = roots_of(inverse[..., at])
    for _ in range(3):
        steps = 1e-2 * axes.transpose(2, 1, 0)
        slopes = [loss(rows[at], x[:, at] + h)[1] - loss(rows[at], x[:, at] - h)[1] for h in steps]
        measured = np.einsum("nij,kin->njk", axes, slopes) / 2e-2
        values, vectors = _eigen((measured + measured.mT).transpose(1, 2, 0) / 2)
        axes = axes @ (vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))[:, None])
        sure = (np.abs(values - 1) < 0.01).all(axis=1)
        inverse[..., at[sure]] = (axes @ axes.mT)[sure].transpose(1, 2, 0)
        lowest[at[sure]] = np.maximum(lowest[at[sure]], 2 * _SINGULAR)
        if not (at := at[~sure]).size:
            break
        axes = axes[~sure]
    return Curvature(inverse, lowest)


def weakest_direction(matrix: np.ndarray) -> np.ndarray:
    """(parameter, problem): that of least curvature, in any units."""
    scaled, scale = _scaled(matrix)
    return _eigen(scaled)[1][:, :, 0].T * scale


def _scaled(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scaled to a unit diagonal, and the factors."""
    entries = np.abs(diagonal(matrix))
    scale = 1 / np.sqrt(np.where(entries > 1e-290, entries, 1))
    return matrix * (scale[:, None] * scale), scale


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh(np.nan_to_num(matrix.transpose(2, 0, 1), posinf=0, neginf=0))


def covariance_root(covariance: np.ndarray, power: float = 0.5) -> np.ndarray:
    """D C^½ for standard deviations D and correlations C; with ``power`` -½, its inverse.

    Unlike a Cholesky factor or eigenvectors, it changes little between similar subsets.
    """
    sd = np.sqrt(np.maximum(np.einsum("nii->ni", covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / (sd[:, :, None] * sd[:, None]))
    root = (vectors * np.maximum(values, 1e-12)[:, None] ** power) @ vectors.mT
    return sd[:, :, None] * root if power > 0 else root / sd[:, None]


def roots_of(covariance: np.ndarray) -> np.ndarray:
    """(problem, parameter, parameter), of (parameter, parameter, problem); 0 where undefined."""
    return covariance_root(np.nan_to_num(covariance.transpose(2, 0, 1), posinf=0, neginf=0))
