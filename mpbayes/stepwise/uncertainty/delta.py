"""From the curvature on the unconstrained scale to the errors of a model's variables."""

import numpy as np

from mpbayes.stepwise.optimize.bfgs import FLAT_VARIANCE
from mpbayes.stepwise.optimize.curvature import Curvature, diagonal, roots_of
from mpbayes.stepwise.optimize.problems import Problems


def on_plateau(covariance: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Marks the (parameter, row) whose density is level towards a bound."""
    return (diagonal(covariance) > FLAT_VARIANCE) & bounded[:, None]


def normal_errors(
    covariance: np.ndarray, bounded: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws (parameter, draw, row) by (parameter, parameter, row) covariances; 0 on a plateau."""
    normals = rng.standard_normal((len(covariance), count, covariance.shape[2]))
    errors = np.einsum("nij,jdn->idn", roots_of(covariance), normals)
    return errors * ~on_plateau(covariance, bounded)[:, None]


def delta_method(
    problems: Problems,
    x: np.ndarray,
    free: np.ndarray | slice = slice(None),
    curvature: Curvature | None = None,
) -> dict[str, np.ndarray]:
    """Each estimate's standard error (row, ...) at (parameter, row) points; NaN at a boundary."""
    curvature, bounded = curvature or problems.curvature(x, free), problems.bounded[free]
    covariance = np.where(curvature.definite, curvature.inverse, np.nan)
    sd = np.sqrt(diagonal(covariance))
    lengths = np.nan_to_num(np.fmin(sd, np.where(bounded[:, None], 1, np.inf)), posinf=0)
    directions = np.zeros((len(x), *sd.shape))
    directions[np.arange(len(x))[free], np.arange(len(sd))] = lengths
    flat, unexplained = on_plateau(covariance, bounded), _latent_variances(problems, x)
    errors = problems.estimates(x)  # for their shapes
    for name, change in problems.jacobian(x, directions, step=1e-4).items():
        with np.errstate(all="ignore"):
            slope = change / lengths[..., None]
        variance = np.einsum("ink,ijn,jnk->nk", slope, covariance, slope, optimize=len(sd) > 20)
        variance += unexplained.get(name, 0)
        variance[((change != 0) & flat[..., None]).any(axis=0)] = np.nan
        errors[name] = np.sqrt(np.abs(variance)).reshape(errors[name].shape)
    return errors


def _latent_variances(problems: Problems, x: np.ndarray) -> dict[str, np.ndarray]:
    """What the latent variables leave uncertain at given parameters, as (row, entry)."""
    variances: dict[str, np.ndarray] = {}
    for rows, centre, directions in problems.laplace.spreads(x) if problems.laplace else ():
        for name, slopes in problems.jacobian(centre, directions, 1e-3, rows).items():
            blank = np.zeros((problems.count, slopes.shape[2]))
            variances.setdefault(name, blank)[rows] = np.einsum("ine,ine->ne", slopes, slopes)
    return variances
