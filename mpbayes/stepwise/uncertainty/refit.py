"""The plan's estimates on variants of the data. Chosen settings are kept."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from mpbayes.compute.progress import progress
from mpbayes.compute.threads import map_blocks, one_blas_thread, slices
from mpbayes.stepwise.optimize.bfgs import LARGEST_BLOCK
from mpbayes.stepwise.optimize.problems import OtherParameters, Problems
from mpbayes.stepwise.results import refine
from mpbayes.stepwise.results.fitted import FittedPlan, Group, Versions
from mpbayes.stepwise.run.workspace import Scope, model_arrays
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.structure import JOINT
from mpbayes.stepwise.uncertainty.delta import normal_errors
from mpbayes.stepwise.uncertainty.shared import refit_shared

T = TypeVar("T")
Inverses = Callable[[Group], np.ndarray | None]

_BYTES_AT_ONCE = 20e6
_NEAR = 0.05  # Newton's decrement before the last step
_FURTHER_STEPS = 4


def batches(fitted: FittedPlan, count: int) -> list[slice]:
    """As many variants at a time as memory comfortably holds."""
    return slices(count, min(int(_BYTES_AT_ONCE / max(fitted.data.nbytes, 1)), 100))


def in_batches(
    fitted: FittedPlan, make: Callable[[int], T], count: int, label: str = "", bar: bool = False
) -> Iterator[tuple[slice, list[T]]]:
    """So many variants of the data, or scopes, made by their numbers a batch at a time."""
    with progress(label, count, bar) as advance:
        for batch in batches(fitted, count):
            yield batch, list(map(make, range(count)[batch]))
            advance(batch.stop - batch.start)


def refits(
    fitted: FittedPlan,
    variant: Callable[[int], xr.Dataset],
    count: int,
    noisy: Collection[Step],
    rng: np.random.Generator | None,
    label: str = "",
    bar: bool = False,
    threads: int = 1,
    **options: Any,
) -> Iterator[Versions]:
    """`refit`, with its ``options``, on so many variants of the data. Yields a batch at a time.

    Without ``rng`` each batch seeds its own, as it must if several ``threads`` share the work.
    """
    first, *others = batches(fitted, count)
    with progress(label, count, bar) as advance:

        def work(batch: slice) -> Versions:
            variants = list(map(variant, range(count)[batch]))
            stream = rng or np.random.default_rng(batch.start)
            versions = refit(fitted, variants, noisy, stream, **options)
            advance(len(variants))
            return versions

        yield work(first)  # alone, as it measures what all share
        for some in slices(len(others), threads):
            yield from map_blocks(work, others[some])


def variances(
    fitted: FittedPlan, runs: Iterable[Versions], fewest: float = 0, ddof: int = 0
) -> dict[str, np.ndarray]:
    """Of each estimate over batches of refits; NaN unless more than the ``fewest`` succeeded."""
    sums = {name: np.zeros((3, *fitted.arrays[name].shape)) for name in fitted.continuous}
    for versions in runs:
        for name, change in fitted.changes(versions).items():
            sums[name] += np.nansum([~np.isnan(change), change, change**2], axis=1)
    with np.errstate(all="ignore"):
        return {
            name: np.where(n > fewest, np.abs(squares - total**2 / n) / (n - ddof), np.nan)
            for name, (n, total, squares) in sums.items()
        }


def unreached(fitted: FittedPlan, variant: xr.Dataset) -> list[Step]:
    """The steps whose own data a variant leaves as they were, as when those are estimates.

    Refits show nothing of such a step's own error.
    """
    workspace, steps = fitted.workspace(variant), []
    for step in fitted.structure.steps:
        before, after = (model_arrays(step, w.scope(step)) for w in (fitted.own, workspace))
        if all(array.variable.equals(after[name].variable) for name, array in before.items()):
            steps.append(step)
    return steps


def approximate(fitted: FittedPlan) -> list[Step]:
    return [step for step in fitted.structure.steps if step.approximate]


def refit(
    fitted: FittedPlan,
    variants: Sequence[xr.Dataset],
    noisy: Collection[Step] = (),
    rng: np.random.Generator | None = None,
    scale: float = 1.0,
    inverse_of: Inverses = lambda group: None,
) -> Versions:
    """Every stage on each variant, started from the estimates; NaN where a step fails.

    The estimates of ``noisy`` steps get a draw of their own error times ``scale``, which later
    stages then see. A group for which ``inverse_of`` gives inverse Hessians takes Newton steps.
    """
    versions = fitted.versions(len(variants))
    if fitted.is_refined:
        for k, data in enumerate(variants):
            variant = replace(fitted, data=data, prepared={})
            refined, _, _ = refine.refine(variant, fitted.fixed, progressbar=False, warn=False)
            reached = refined.status[JOINT].isin(["converged", "boundary"])
            for name in fitted.continuous:
                versions[name][k] = refined.arrays[name].values if reached else np.nan
        return versions
    workspaces = [fitted.workspace(data) for data in variants]
    for step in fitted.structure.steps:
        scopes = [fitted.scope(w, step, versions, k) for k, w in enumerate(workspaces)]
        if step.shared and fitted.groups(step):
            refit_shared(fitted, step, scopes, versions, rng if step in noisy else None, scale)
            continue
        for group in fitted.groups(step):
            noise = None
            if rng is not None and step in noisy:
                noise = scale * own_errors(group, len(variants), rng)
            elif quick := group.by_shortcut(scopes):
                lost = _store(quick, scopes, versions, inverse_of(quick))
                if lost.any():  # a shortcut may be undefined where it would be imprecise
                    _store(group.subset(lost), scopes, versions)
                continue
            _store(group, scopes, versions, inverse_of(group), noise)
    return versions


def _store(
    group: Group,
    scopes: Sequence[Scope],
    versions: Versions,
    inverse: np.ndarray | None = None,
    noise: np.ndarray | None = None,
) -> np.ndarray:
    """Refit one group, and mark its rows that failed under any scope."""
    try:
        problems = group.problems(scopes)
    except OtherParameters:
        group.forget(versions)
        return np.ones(len(group.rows), dtype=bool)
    x = modes_of(problems) if inverse is None else _stepped(problems, inverse)
    group.store(versions, problems.estimates(x if noise is None else x + noise.reshape(x.shape)))
    return np.isnan(x).reshape(-1, len(group.rows)).any(axis=0)


def own_errors(group: Group, count: int, rng: np.random.Generator) -> np.ndarray:
    """Normal draws (parameter, draw, row) by each row's curvature; none towards a boundary."""
    problems = group.problems()
    covariance = problems.curvature(group.at_estimates(problems)).inverse
    return normal_errors(covariance, problems.bounded, count, rng)


def modes_of(problems: Problems, worst: Status = Status.BOUNDARY) -> np.ndarray:
    """(parameter, row); NaN where the outcome is worse than ``worst``."""
    with one_blas_thread() if problems.count > 1 else nullcontext():  # small ones wait for threads
        return problems.solve().modes(worst)


def _stepped(problems: Problems, inverse: np.ndarray) -> np.ndarray:
    """As `modes_of`, for data much like the fit's own: by Newton steps, where a few suffice.

    ``inverse`` are the (parameter, parameter, subset) inverse Hessians that all variants use.
    """
    variants = problems.count // inverse.shape[2]
    inverse = np.tile(inverse, variants) if variants > 1 else inverse
    rows, x = problems.rows, problems.x.copy()

    def step(at: slice | np.ndarray) -> np.ndarray:
        """Take one, and mark the rows that were still far."""
        value, gradient = problems.loss(rows[at], x[:, at])
        move = np.einsum("ijn,jn->in", inverse[..., at], gradient)
        x[:, at] -= move
        return ~((np.einsum("in,in->n", move, gradient) < _NEAR) & np.isfinite(value))

    def two_steps(block: slice) -> np.ndarray:
        step(block)
        return step(block)

    with np.errstate(all="ignore"):
        far = np.concatenate(map_blocks(two_steps, slices(problems.count, LARGEST_BLOCK)))
        for _ in range(_FURTHER_STEPS):
            far[far] = step(rows[far]) if far.any() else False
    if far.any():
        x[:, far] = problems.solve(far[:, None]).modes()[:, far]
    return x
