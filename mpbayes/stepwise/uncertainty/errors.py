"""Standard errors: from the Hessian for first steps, from a jackknife over clusters for later."""

import numpy as np
import xarray as xr

from mpbayes.stepwise import joint
from mpbayes.stepwise.fitted import Fitted, Group, Versions
from mpbayes.stepwise.optimize.bfgs import FLAT_VARIANCE, MOST_DENSE
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.run.progress import announcing_compilation, progress
from mpbayes.stepwise.uncertainty.refit import batches, cluster_size, refit, without

_TYPICAL_ROWS = 500
_MOST_JOINT = 1000  # parameters
_BLOCKS_SMALL, _BLOCKS_LARGE, _SMALL_BYTES = 100, 30, 2e6


def stderr(fitted: Fitted, progressbar: bool) -> xr.Dataset:
    with announcing_compilation(progressbar):
        if fitted.structure.is_refined(fitted.status):
            return _of_joint(fitted)
        errors, later = _zero_where_estimated(fitted), []
        for step in fitted.structure.steps:
            for group in fitted.groups(step):
                found = _conditional(group)
                if step.needs or found is None:
                    later += group.names
                    # Only its NaN is kept: on a boundary every refit agrees, which is no certainty.
                    found = found and {name: 0 * error for name, error in found.items()}
                if found:
                    group.store(errors, found)
        if later:
            spread = _jackknife(fitted, progressbar)
            errors |= {name: errors[name] + spread[name] for name in later}
    return fitted.labelled({name: values[0] for name, values in errors.items()})


def typical(fitted: Fitted) -> xr.Dataset:
    """Errors with earlier stages held fixed, at an even sample of subsets; 0 at the others."""
    if fitted.structure.is_refined(fitted.status):
        small = sum(array.size for array in fitted.arrays.values()) <= 2 * MOST_DENSE
        return _of_joint(fitted.loaded("summary")) if small else xr.Dataset()
    errors = _zero_where_estimated(fitted)
    for step in fitted.structure.steps:
        groups = fitted.groups(step)
        stride = -(-sum(len(group.rows) for group in groups) // _TYPICAL_ROWS)
        for group in groups:
            some = group.subset(np.arange(0, len(group.rows), stride)) if stride > 1 else group
            if (found := _conditional(some)) is not None:
                some.store(errors, found)
    return fitted.labelled({name: values[0] for name, values in errors.items()})


def delta_method(
    problems: Problems, x: np.ndarray, free: np.ndarray | slice = slice(None)
) -> dict[str, np.ndarray]:
    """Each variable's standard error by row, from the inverse Hessian; NaN at a boundary."""
    curvature = problems.curvature(x, free)
    covariance = np.where(curvature.definite, curvature.inverse, np.nan)
    sd = np.sqrt(np.einsum("iin->in", covariance))
    steps = np.zeros((len(x), len(sd), x.shape[1]))
    steps[np.arange(len(x))[free], np.arange(len(sd))] = np.fmin(
        1e-4 * sd, np.where(problems.bounded[free, None], 1e-4, np.inf)
    )
    steps = np.nan_to_num(steps, posinf=0)
    above, below = (problems.estimates(x[:, None] + sign * steps) for sign in (1, -1))
    flat = (sd**2 > FLAT_VARIANCE) & problems.bounded[free, None]
    errors = {}
    for name, values in above.items():
        change = (values - below[name]).reshape(*sd.shape, -1)
        with np.errstate(all="ignore"):
            slope = change / (2 * steps.sum(axis=0)[..., None])
        variance = np.einsum("ink,ijn,jnk->nk", slope, covariance, slope, optimize=len(sd) > 20)
        variance[((change != 0) & flat[..., None]).any(axis=0)] = np.nan
        errors[name] = np.sqrt(np.abs(variance)).reshape(values.shape[1:])
    return errors


def _conditional(group: Group) -> dict[str, np.ndarray] | None:
    """None for a step with too many parameters for a Hessian."""
    problems = group.problems()
    if len(problems.x) > MOST_DENSE:
        return None
    return delta_method(problems, group.at_estimates(problems))


def _of_joint(fitted: Fitted) -> xr.Dataset:
    whole = joint.Joint(fitted)
    if len(whole.free) > _MOST_JOINT:
        raise ValueError(
            f"The joint model has {len(whole.free):,} parameters, too many for its Hessian. Use "
            "intervals(), or the stepwise fit's stderr(), which errs on the large side."
        )
    found = whole.shaped(delta_method(whole.problems, whole.problems.x, whole.free))
    return fitted.labelled({k: v[0] for k, v in _zero_where_estimated(fitted).items()} | found)


def _zero_where_estimated(fitted: Fitted) -> Versions:
    """What is held fixed has no error."""
    return {name: np.where(fitted.estimated(name), 0.0, np.nan)[None] for name in fitted.arrays}


def _jackknife(fitted: Fitted, progressbar: bool) -> dict[str, np.ndarray]:
    """Refit all stages without each block of clusters in turn.

    This estimates Godambe's sandwich without needing derivatives of ``prepare`` functions.
    """
    size = cluster_size(fitted)
    count = min(size, _BLOCKS_SMALL if fitted.data.nbytes < _SMALL_BYTES else _BLOCKS_LARGE)
    block = np.arange(size) * count // size
    names = fitted.continuous
    sums = {name: np.zeros((3, *fitted.arrays[name].shape)) for name in names}
    with progress("jackknife", count, progressbar) as advance:
        for batch in batches(fitted, count):
            versions = refit(fitted, [without(fitted, block == k) for k in range(count)[batch]])
            for name in names:
                change = versions[name] - fitted.arrays[name].values
                sums[name] += np.nansum([change * 0 + 1, change, change**2], axis=1)
            advance(batch.stop - batch.start)
    with np.errstate(all="ignore"):
        return {
            name: np.where(
                n > count / 2, np.sqrt((count - 1) * np.abs(b / n - (a / n) ** 2)), np.nan
            )
            for name, (n, a, b) in sums.items()
        }
