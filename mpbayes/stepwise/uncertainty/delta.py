"""From the curvature on the unconstrained scale to the errors of a model's variables."""

import numpy as np

from mpbayes.stepwise.optimize.bfgs import FLAT_VARIANCE
from mpbayes.stepwise.optimize.curvature import Curvature
from mpbayes.stepwise.optimize.problems import Problems


def delta_method(
    problems: Problems,
    x: np.ndarray,
    free: np.ndarray | slice = slice(None),
    curvature: Curvature | None = None,
) -> dict[str, np.ndarray]:
    """Each variable's standard error by row, from the inverse Hessian; NaN at a boundary."""
    curvature = curvature or problems.curvature(x, free)
    covariance = np.where(curvature.definite, curvature.inverse, np.nan)
    sd = np.sqrt(np.einsum("iin->in", covariance))
    steps = np.zeros((len(x), len(sd), x.shape[1]))
    steps[np.arange(len(x))[free], np.arange(len(sd))] = np.fmin(
        1e-4 * sd, np.where(problems.bounded[free, None], 1e-4, np.inf)
    )
    steps = np.nan_to_num(steps, posinf=0)
    above, below = (problems.estimates(x[:, None] + sign * steps) for sign in (1, -1))
    flat = (sd**2 > FLAT_VARIANCE) & problems.bounded[free, None]
    errors, unexplained = {}, _latent_variances(problems, x)
    for name, values in above.items():
        change = (values - below[name]).reshape(*sd.shape, -1)
        with np.errstate(all="ignore"):
            slope = change / (2 * steps.sum(axis=0)[..., None])
        variance = np.einsum("ink,ijn,jnk->nk", slope, covariance, slope, optimize=len(sd) > 20)
        variance += unexplained.get(name, 0)
        variance[((change != 0) & flat[..., None]).any(axis=0)] = np.nan
        errors[name] = np.sqrt(np.abs(variance)).reshape(values.shape[1:])
    return errors


def _latent_variances(problems: Problems, x: np.ndarray) -> dict[str, np.ndarray]:
    """What the latent variables leave uncertain at given parameters, as (row, entry)."""
    if problems.laplace is None:
        return {}
    found: dict[str, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for rows, centre, steps in problems.laplace.spreads(x):
            above, below = (
                problems.outputs(centre[:, None] + size * steps, rows=rows)
                for size in (1e-3, -1e-3)
            )
            for name in above:
                squares = (
                    (((above[name] - below[name]) / 2e-3) ** 2).sum(axis=0).reshape(len(rows), -1)
                )
                found.setdefault(name, np.zeros((problems.count, squares.shape[1])))[rows] = squares
    return found
