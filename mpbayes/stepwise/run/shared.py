"""Fitting a step with `shared`. Its blocks stay bound, in threads or on Dask, for one search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any

import numpy as np

from mpbayes.compute.chunks import is_lazy
from mpbayes.compute.tasks import alone, each_result, persisted, task
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.evaluate.objective import jittered
from mpbayes.stepwise.optimize.bfgs import FAR, LARGEST_BLOCK
from mpbayes.stepwise.optimize.population import PART_BYTES, Call, Population, in_threads
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.optimize.profile import Profiler
from mpbayes.stepwise.optimize.search import Optimum
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.run.block import Block
from mpbayes.stepwise.run.checkpoint import Checkpoint
from mpbayes.stepwise.run.fits import POINT, SubsetFits
from mpbayes.stepwise.run.schedule import as_tasks, probed, unless_all_raised
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.trace.build import PlanError

_FIRST = np.zeros(1, int)  # the only variant
_FEWEST_TASKS = 4  # each is run again for every step of the search
_MOST_BIAS = 1.0  # standard errors


class _Part(Profiler):
    """The subsets of a block whose parameters have one shape."""

    def __init__(self, block: Block, problems: Problems) -> None:
        super().__init__(problems, usable=block.usable)
        self.block = block


@dataclass(frozen=True)
class _Opened:
    """A block's subsets that are to be fitted, and what is known of them before the search."""

    rows: np.ndarray
    fits: SubsetFits
    parts: int


def solve(whole: Block, checkpoint: Checkpoint, advance: Callable[[int], None]) -> SubsetFits:
    count, step = whole.subsets.count, whole.subsets.step
    fits, places, population = _gathered(whole)
    if population is None:
        return unless_all_raised(fits, whole.subsets)
    _check_alike(step, population)
    record, trail = checkpoint.within("end"), checkpoint.within("search")
    if (kept := _kept(record)) is not None:
        theta = kept.estimates[POINT][:1].T
        if len(theta) != len(population.shared.owners):
            raise checkpoint.refusal()
        optimum = Optimum(theta, np.zeros(1), np.zeros(1, int))
    else:
        optimum = _searched(population, trail, lambda: advance(0))

    outcomes = population.each(partial(_outcome, optimum.x, Status(optimum.status[0])))
    for rows, (own, outcome) in zip(places, outcomes, strict=True):
        fits.put(rows[own], outcome, own)
    fits.estimates[POINT] = np.broadcast_to(optimum.x.T, (count, len(optimum.x)))
    advance(count)
    if kept is not None:
        if not _gives_the_same(kept, fits):
            raise checkpoint.refusal()
        return kept
    unless_all_raised(fits, whole.subsets)
    fits.ran.add(f"with {', '.join(step.shared)} shared")
    fits.warnings |= _remarks(step, population, optimum, fits)
    if optimum.status[0] <= Status.BOUNDARY:
        record.keep_solution(slice(0, count), fits)
    return fits


def _gathered(whole: Block) -> tuple[SubsetFits, list[np.ndarray], Population | None]:
    """What is known so far; each part's subsets; and the parts, unless no subset has data."""
    subsets, fits = whole.subsets, SubsetFits.blank(whole.subsets.count)
    if lazy := any(map(is_lazy, subsets.arrays.values())):
        work = partial(_opened, probe=True)
        blocks, tasks = zip(*as_tasks(whole, work, _FEWEST_TASKS), strict=True)
        held = persisted(tasks)
        notes = each_result([task(getitem, each, 0) for each in held])
    else:
        probe, fits.ran, fits.warnings = probed(whole, warn=True)
        size = min(PART_BYTES // max(probe.bytes_each, 1), LARGEST_BLOCK)
        blocks = tuple(slices(subsets.count, size))
        held = map_blocks(lambda block: _opened(whole.part(block)), blocks)
        notes = [each[0] for each in held]
    places, parts = [], []
    for block, opened, own in zip(blocks, notes, held, strict=True):
        fits.put(block.start + opened.rows, opened.fits)
        places += [block.start + opened.rows] * opened.parts
        parts += [own[1 + k] for k in range(opened.parts)]
    return fits, places, Population(parts, _on_dask if lazy else in_threads) if parts else None


def _opened(block: Block, probe: bool = False) -> tuple[Any, ...]:
    """An `_Opened`, and then the parts. On a worker, the block has yet to be probed."""
    _, ran, warnings = probed(block, warn=False) if probe else (None, set(), set())
    rows, some = block.wanted()
    fits, every = some.bound()
    fits.ran, fits.warnings = fits.ran | ran, fits.warnings | warnings
    return _Opened(rows, fits, len(every)), *(_Part(some, problems) for problems in every)


def _on_dask(calls: Sequence[tuple[Call, Any]]) -> list[Any]:
    return each_result([task(_called, call, part) for call, part in calls])


@double_precision
def _called(call: Call, part: _Part) -> Any:
    return alone(call, part)


def _check_alike(step: Step, population: Population) -> None:
    """A sum over the subsets means nothing unless all give the shared values one meaning."""
    where = f"The subsets of step {step.name!r}"
    forms = population.each(_forms)
    if names := [name for name in step.shared if len({each[name] for each in forms}) > 1]:
        raise PlanError(
            f"{where} give the shared {names[0]!r} different shapes or labels. Number a factor's "
            "levels in the data, for all subsets alike, and not within the model."
        )
    theta = jittered(population.shared.starts[:, :, 0], population.shared.on_log, 0, size=0.1)
    readings = population.each(partial(_extremes, theta))
    for name in readings[0]:
        seen = np.concatenate([each[name] for each in readings])
        if not np.allclose(np.fmin.reduce(seen), np.fmax.reduce(seen), 1e-9, 1e-12, True):
            what = f"{name!r} different values" if name else "different priors"
            raise PlanError(
                f"{where} give the shared {what}, as a prior or a bound that is scaled by a "
                "subset's own data does. Use numbers that are the same for all."
            )


def _forms(part: _Part) -> dict[str, str]:
    problems = part.problems
    trace, first = problems.trace, np.flatnonzero(problems.exists)[:1]
    outputs = problems.outputs(problems.whole[:, first], rows=first)
    return {
        name: f"{outputs[name].shape} {[list(map(str, trace.labels.get(d, ()))) for d in dims]}"
        for name, dims in trace.dims.items()
    }


def _extremes(theta: np.ndarray, part: _Part) -> dict[str, np.ndarray]:
    """The extremes over the subsets of each shared estimate and, under "", of their prior.

    ``theta`` is (parameter, 1).
    """
    problems, rows = part.problems, np.flatnonzero(part.problems.exists)
    values = problems.outputs(part.completed(rows, theta), rows=rows)
    values = {name: values[name] for name in part.block.subsets.step.shared}
    values[""] = np.vstack(part.prior(rows, theta)).T
    return {name: np.array([np.fmin.reduce(a), np.fmax.reduce(a)]) for name, a in values.items()}


def _searched(population: Population, trail: Checkpoint, tick: Callable[[], None]) -> Optimum:
    """The mode of the shared parameters, with the best point so far kept in the checkpoint.

    An interrupted search uses that point only as a start, so a stale one does no harm.
    """
    lowest = np.inf

    def watch(theta: np.ndarray, value: float) -> None:
        nonlocal lowest
        tick()
        if value < lowest - 0.1:
            lowest = value
            point = replace(SubsetFits.blank(1), estimates={POINT: theta[None]})
            trail.keep_solution(slice(0, 1), point)

    starts, kept = population.shared.starts, _kept(trail)
    resumes = kept is not None and kept.estimates[POINT].size == len(starts)
    population.watch = watch
    if kept is not None and resumes:
        optimum = population.solve(kept.estimates[POINT].T[..., None], persist=True, scout=False)
    if not resumes or optimum.status[0] != Status.CONVERGED:
        optimum = population.solve(starts, persist=True)
    population.watch = lambda theta, value: None
    return optimum


def _kept(record: Checkpoint) -> SubsetFits | None:
    return next((fits for _, fits in record.fits()), None)


def _outcome(theta: np.ndarray, status: Status, part: _Part) -> tuple[np.ndarray, SubsetFits]:
    """Rows and their fits at (parameter, 1) shared values. None fares better than ``status``."""
    optimum = part.settled(theta, persist=True)
    fits = part.block.outcome(part.problems, optimum)
    del fits.estimates[POINT]
    fits.status = np.maximum(fits.status, status)
    if status > Status.BOUNDARY:
        for values in [fits.loglik, *fits.estimates.values()]:
            values[:] = np.nan
    return np.flatnonzero(part.problems.exists), fits


def _gives_the_same(kept: SubsetFits, now: SubsetFits) -> bool:
    def readings(fits: SubsetFits) -> list[np.ndarray]:
        inside = kept.status == Status.CONVERGED
        return [fits.loglik, *(array[inside] for _, array in sorted(fits.estimates.items()))]

    return kept.estimates.keys() == now.estimates.keys() and all(
        old.shape == new.shape and np.allclose(old, new, 1e-4, 1e-4, equal_nan=True)
        for old, new in zip(readings(kept), readings(now), strict=True)
    )


def _remarks(step: Step, population: Population, optimum: Optimum, fits: SubsetFits) -> set[str]:
    names, status = ", ".join(step.shared), optimum.status[0]
    if status == Status.FAILED:
        return {f"the search for {names} did not settle. Give them priors, or a better `start`"}
    if status == Status.DEGENERATE:
        return {
            f"the data do not determine all of {names}, as some parameters can stand in for "
            "others. Take one out, or give them priors"
        }
    lines, owners = set(), population.shared.owners
    if lost := int((fits.status == Status.FAILED).sum()):
        lines.add(f"{names} are estimated without the {lost:,} that failed, which may bias them")
    if status == Status.BOUNDARY:
        far = np.abs(optimum.x[:, 0]) > np.where(population.shared.on_log, FAR / 2, np.inf)
        which = ", ".join(dict.fromkeys(owners[far])) or f"one of {names}"
        lines.add(
            f"{which} is at a boundary, which every subset's outcome shows. If a spread is 0 "
            "there, the subsets' errors are too small: use sample()"
        )
    elif biased := _biased(population, optimum.x):
        lines.add(
            f"{', '.join(biased)} is biased by over a standard error, as each subset has few "
            "values for its own estimates. Integrate those out, by listing them in `latent`"
        )
    return lines


def _biased(population: Population, theta: np.ndarray) -> list[str]:
    """Neyman and Scott's problem, by how far Cox and Reid's adjustment would move the mode."""
    if population.shared.alone:
        return []
    covariance = population.curvature(theta).inverse[..., 0]
    sd = np.sqrt(np.diag(covariance))
    points = theta + 0.01 * np.hstack([np.diag(sd), -np.diag(sd)])
    above, below = population.readings(_FIRST.repeat(2 * len(sd)), points)[1].reshape(2, -1)
    shift = covariance @ ((above - below) / (0.02 * sd)) / 2
    return list(dict.fromkeys(population.shared.owners[np.abs(shift) > _MOST_BIAS * sd]))
