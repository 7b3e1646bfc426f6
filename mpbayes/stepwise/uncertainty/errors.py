"""Standard errors: from the Hessian for first steps, from a jackknife over clusters for later."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import permutations

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import is_lazy
from mpbayes.compute.progress import announcing_compilation, showing_passes
from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.optimize.curvature import diagonal, hessian
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results import refine
from mpbayes.stepwise.results.fitted import FittedPlan, Group, Versions
from mpbayes.stepwise.run.workspace import model_arrays
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step, names_read
from mpbayes.stepwise.structure import Structure
from mpbayes.stepwise.uncertainty import lazy
from mpbayes.stepwise.uncertainty.clusters import Clusters, required, without
from mpbayes.stepwise.uncertainty.delta import delta_method
from mpbayes.stepwise.uncertainty.observations import observations
from mpbayes.stepwise.uncertainty.ranges import NEAR_AN_END
from mpbayes.stepwise.uncertainty.refit import (
    approximate,
    refits,
    unreached,
    variances,
)
from mpbayes.stepwise.uncertainty.replicates import simulated
from mpbayes.stepwise.uncertainty.shared import SharedFit, shared_fits

_TYPICAL_ROWS, _MANY_ROWS, _AT_ONCE = 500, 2000, 6
_OWN_DRAWS, _SIMULATED = 400, 100
_MOST_JOINT = 1000  # parameters
_BLOCKS_SMALL, _BLOCKS_LARGE, _SMALL_BYTES = 100, 30, 2e6


@double_precision
def stderr(fitted: FittedPlan, progressbar: bool) -> xr.Dataset:
    with announcing_compilation(progressbar), showing_passes(progressbar):
        if is_lazy(fitted.data):
            try:
                fixed = {name: zeros[0] for name, zeros in _zero_where_estimated(fitted).items()}
                return fitted.labelled(fixed | lazy.errors(fitted, progressbar))
            except lazy.Unsuited as reason:
                fitted = fitted.loaded("stderr", f"It cannot take them in shares, as {reason}.")
        if fitted.is_refined:
            return _of_joint(fitted)
        errors, later = conditional(fitted, shared := shared_fits(fitted))
        if later:
            errors |= _of_later(fitted, later, errors, progressbar)
        errors |= _of_simplified(fitted, errors, progressbar)
    warn_once(_lacking(fitted, errors), "Some standard errors are NaN.")
    dataset = fitted.labelled(errors)
    for each in (fit for fit in shared if fit.clusters):
        dataset.update(
            {k: dataset[k].assign_attrs(clusters=each.clusters) for k in each.step.shared}
        )
    return dataset


def _of_simplified(
    fitted: FittedPlan, errors: dict[str, np.ndarray], progressbar: bool
) -> dict[str, np.ndarray]:
    """The spread of refits to simulated data, which need go no further than those steps."""
    steps = fitted.structure.steps
    if not (simplified := [step for step in steps if step.simplified]):
        return {}
    stages = [[step] for step in steps[: steps.index(simplified[-1]) + 1]]
    first = replace(fitted, structure=Structure(stages, fitted.structure.simulate))
    rng, draw = np.random.default_rng(0), simulated(fitted).draw
    runs = refits(
        first, lambda k: draw(rng), _SIMULATED, approximate(first), rng, "refits", progressbar
    )
    return {
        name: np.where(np.isfinite(errors[name]), np.sqrt(variance), np.nan)
        for name, variance in variances(first, runs).items()
        if first.own.owners[name].simplified
    }


def _lacking(fitted: FittedPlan, errors: dict[str, np.ndarray]) -> list[str]:
    """Lines for a warning, on the estimates that converged and yet have no standard error."""
    lines = []
    for step in fitted.structure.steps:
        for name in step.estimates:
            lost = fitted.arrays[name].copy(data=np.isnan(errors[name]) & fitted.estimated(name))
            if count := int((lost & (fitted.status[step.name] == "converged")).sum()):
                lines.append(
                    f"{name}: {count:,} value(s), where the density is not smooth at its mode, as "
                    "with a Laplace law, or most refits failed. Try intervals()"
                )
    return lines


def conditional(
    fitted: FittedPlan, shared: Sequence[SharedFit]
) -> tuple[dict[str, np.ndarray], list[Step]]:
    """Errors with earlier stages held fixed, and the steps for which those will not do."""
    errors, later = _zero_where_estimated(fitted), []
    for fit in shared:
        fit.store_errors(errors)
    for step in fitted.structure.steps:
        stored = [bool(step.shared) or _store_conditional(g, errors) for g in fitted.groups(step)]
        if stored and (step.needs or not all(stored)):
            later.append(step)
    return {name: values[0] for name, values in errors.items()}, later


def _store_conditional(group: Group, errors: Versions) -> bool:
    """By any shortcut, and by the model where that gives none. False if there is no Hessian."""
    if (quick := group.by_shortcut([])) and (sd := _conditional(quick)):
        quick.store(errors, sd)
        table = np.hstack([sd[name].reshape(len(group.rows), -1) for name in group.names])
        lost = np.isnan(table)
        if not lost.any():
            return True
        group = group.subset(lost.any(axis=1))
    if (sd := _conditional(group)) is not None:
        group.store(errors, sd)
    return sd is not None


def _of_later(
    fitted: FittedPlan, later: list[Step], own: dict[str, np.ndarray], progressbar: bool
) -> dict[str, np.ndarray]:
    """The later steps' errors: the jackknife's, plus any of their ``own`` that it misses."""
    clusters = required(fitted) if _share_data(fitted) else Clusters.of(fitted)
    squares = {name: np.zeros(fitted.arrays[name].shape) for name in fitted.continuous}
    unseen = fitted.structure.steps
    if clusters is not None:
        squares = _jackknife(fitted, clusters, progressbar)
        unseen = unreached(fitted, without(fitted, clusters, clusters.numbers < clusters.count / 3))
    needed = {fitted.own.owners[name] for step in later for name in step.needs}
    # No block of time shows that other subsets might have been drawn from a population.
    drawn = [step for step in fitted.structure.steps if step.shared and step.latent]
    if noisy := [step for step in dict.fromkeys([*unseen, *drawn]) if step in needed]:
        runs = refits(fitted, lambda k: fitted.data, _OWN_DRAWS, noisy, np.random.default_rng(0))
        squares = {name: squares[name] + more for name, more in variances(fitted, runs).items()}
    errors = {}
    for step in later:
        for name in set(step.estimates) & set(squares):
            total = squares[name]
            misses_own = step in drawn and not summarises(fitted, step, clusters)
            if (step in unseen or misses_own) and step not in noisy:
                total = total + own[name] ** 2
            elif step.latent or _understated(fitted, step, clusters):
                total = np.maximum(total, own[name] ** 2)
            # On a boundary every refit agrees, which is no certainty.
            errors[name] = np.where(np.isnan(own[name]), np.nan, np.sqrt(total))
    return errors


def _understated(fitted: FittedPlan, step: Step, clusters: Clusters | None) -> bool:
    """Whether the jackknife may miss part of a step's own error.

    It does if the step `summarises`. And where the plan's ``leave_out`` turns a block into gaps, a
    model of the series may interpolate across them, so that its estimates change too little.
    """
    if clusters is None or fitted.structure.leave_out is None:
        return summarises(fitted, step, clusters)
    arrays = model_arrays(step, fitted.own.scope(step)).values()
    return any(clusters.dim in array.dims for array in arrays)


def summarises(fitted: FittedPlan, step: Step, clusters: Clusters | None) -> bool:
    """Whether a step observes values without clusters, whose scatter resampling leaves alone."""
    if clusters is None or fitted.structure.leave_out is not None:
        return False
    scope = fitted.own.scope(step)
    return any(
        not any(clusters.dim in scope[name].dims for name in law.source.made_of)
        for law in observations(fitted, [step])
    )


def _share_data(fitted: FittedPlan) -> bool:
    """Whether a later step reads a variable that another reads, so that their errors depend."""
    steps = fitted.structure.steps
    return any(
        step.needs and names_read(step) & names_read(other) & set(fitted.data.data_vars)
        for step, other in permutations(steps, 2)
    )


@double_precision
def typical(fitted: FittedPlan) -> xr.Dataset:
    """Errors with earlier stages held fixed, at an even sample of subsets; 0 at the others."""
    if fitted.is_refined:
        small = sum(array.size for array in fitted.arrays.values()) <= 2 * MOST_DENSE
        return _of_joint(fitted.loaded("summary")) if small else xr.Dataset()
    fitted, errors = fitted.by_shortcuts(), _zero_where_estimated(fitted)
    for step in fitted.structure.steps:
        if (groups := fitted.groups(step)) and step.shared:
            SharedFit(fitted, step).store_errors(errors)
            continue
        stride = -(-sum(len(group.rows) for group in groups) // _TYPICAL_ROWS)
        for group in groups:
            some = group.subset(np.arange(0, len(group.rows), stride)) if stride > 1 else group
            if (sd := _conditional(some)) is not None:
                some.store(errors, sd)
    return fitted.labelled({name: values[0] for name, values in errors.items()})


def _conditional(group: Group) -> dict[str, np.ndarray] | None:
    """Standard errors (row, ...) from the Hessian; None if that would be too large."""
    problems = group.problems()
    if len(problems.x) > MOST_DENSE:
        return None
    x = group.at_estimates(problems)
    errors = delta_method(problems, x)
    kinked = _is_kinked(problems, x)
    for values in errors.values():
        values[kinked] = np.nan
    return errors


def _is_kinked(problems: Problems, x: np.ndarray) -> np.ndarray:
    """Marks the rows of (parameter, row) modes at which the density is far from quadratic."""
    rows, kinked = problems.rows, np.zeros(problems.count, dtype=bool)
    with np.errstate(all="ignore"):
        value, gradient = problems.loss(rows, x)
        curvature = diagonal(hessian(problems.loss, rows, x, problems.bounded, gradient))
        for i, sd in enumerate(curvature**-0.5):
            step = np.where(np.arange(len(x))[:, None] == i, np.nan_to_num(sd, posinf=0), 0)
            rise = problems.loss(rows, x + step)[0] + problems.loss(rows, x - step)[0] - 2 * value
            rise[problems.bounded[i] & (np.abs(x[i]) > NEAR_AN_END)] = 1
            unlike = (rise < 0.2) | ((rise > 20) & np.isfinite(rise))  # a quadratic rises by 1
            kinked |= unlike & (sd < (1 if problems.bounded[i] else np.inf))
    return kinked


def _of_joint(fitted: FittedPlan) -> xr.Dataset:
    whole = refine.Joint(fitted)
    if len(whole.free) > _MOST_JOINT:
        raise ValueError(
            f"The joint model has {len(whole.free):,} parameters, too many for its Hessian. Use "
            "intervals(), or the stepwise fit's stderr(), which errs on the large side."
        )
    errors = whole.shaped(delta_method(whole.problems, whole.problems.x, whole.free))
    return fitted.labelled({k: v[0] for k, v in _zero_where_estimated(fitted).items()} | errors)


def _zero_where_estimated(fitted: FittedPlan) -> Versions:
    """What is held fixed has no error."""
    return {name: np.where(fitted.estimated(name), 0.0, np.nan)[None] for name in fitted.arrays}


def _is_large(group: Group, blocks: int) -> bool:
    """Whether it is a first stage of many subsets, which a block left out hardly moves."""
    first = not (group.step.needs or group.step.latent or group.step.shared)
    return first and len(group.rows) >= _MANY_ROWS and blocks >= _BLOCKS_LARGE


def _for_newton(blocks: int, group: Group) -> np.ndarray | None:
    """The inverse Hessians of a large first stage, as they are without one of so many blocks."""
    if not _is_large(group, blocks):
        return None
    problems = group.problems()
    if len(problems.x) > MOST_DENSE or not set(problems.owners) <= set(group.starts):
        return None
    curvature = problems.curvature(problems.x)
    loose = diagonal(curvature.inverse)[problems.bounded] > 1
    sound = curvature.definite & ~loose.any(axis=0)
    return np.where(sound, curvature.inverse * blocks / (blocks - 1), np.nan)


def _jackknife(fitted: FittedPlan, clusters: Clusters, progressbar: bool) -> dict[str, np.ndarray]:
    """Variances, from refitting all stages without each block of clusters in turn.

    This estimates Godambe's sandwich without needing derivatives of ``prepare`` functions.
    """
    count = min(
        clusters.count, _BLOCKS_SMALL if fitted.data.nbytes < _SMALL_BYTES else _BLOCKS_LARGE
    )
    if fitted.structure.leave_out is None:  # which would see to the data's memory itself
        count = min(count, clusters.count // clusters.length)
    block = clusters.numbers * count // clusters.count
    large = any(_is_large(group, count) for group in fitted.all_groups())
    runs = refits(
        fitted,
        lambda k: without(fitted, clusters, block == k),
        count,
        approximate(fitted),
        rng=None,
        label="jackknife",
        bar=progressbar,
        threads=_AT_ONCE if large else 1,  # each holds a variant of the data, so only a few
        scale=(count - 1) ** -0.5,
        inverse_of=cache(partial(_for_newton, count)),
    )
    return {name: (count - 1) * v for name, v in variances(fitted, runs, count / 2).items()}
