"""Sharing out the subsets of a step: to threads, or to Dask's workers if the data are lazy."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mpbayes.compute.chunks import chunk_bytes, is_lazy
from mpbayes.compute.tasks import alone, constant, each_result, task
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.evaluate.objective import CACHE_BYTES
from mpbayes.stepwise.evaluate.vectorize import padded
from mpbayes.stepwise.optimize.bfgs import LARGEST_BLOCK
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.run.block import Block, Probe
from mpbayes.stepwise.run.checkpoint import Checkpoint
from mpbayes.stepwise.run.fits import AT_POINT, AT_STARTS, POINT, SubsetFits
from mpbayes.stepwise.run.remarks import HOW_TO_AVOID_REBUILDING, on_raising
from mpbayes.stepwise.status import Status, warn_once
from mpbayes.stepwise.step import is_frozen
from mpbayes.stepwise.trace.build import PlanError, data_as_given, on_arrays
from mpbayes.stepwise.trace.declared import check_starts, estimates_of
from mpbayes.stepwise.trace.subsets import Subsets

Finished = Callable[[slice, SubsetFits], None]
Parts = list[tuple[slice, SubsetFits]]
Tick = Callable[[], None]

_SLOW_BLOCK = 100  # subsets, where each needs a model of its own
_WORTH_A_WARNING = 50  # subsets, at about 50 ms each
_FEWEST_TASKS = 16


def solve(
    count: int, make: Callable[[], Block], checkpoint: Checkpoint, advance: Callable[[int], None]
) -> SubsetFits:
    """Fit the subsets that the checkpoint lacks. ``make`` is called only if there are any."""
    parts, pending = list(checkpoint.fits()), np.ones(count, dtype=bool)
    is_checked = checkpoint.folder is not None and not checkpoint.is_trusted
    made = cache(lambda: replace(make(), for_checkpoint=is_checked))
    if parts and is_checked:
        parts = _still_valid(made(), parts, checkpoint)
    for block, _ in parts:
        pending[block] = False
    advance(count - int(pending.sum()))

    def finished(block: slice, fits: SubsetFits) -> None:
        checkpoint.keep_solution(block, fits)
        parts.append((block, fits))
        advance(int(pending[block].sum()))

    if not pending.any():
        return _joined(count, parts)
    _share_out(made(), pending, finished, lambda: advance(0))
    return unless_all_raised(_joined(count, parts), made().subsets)


def unless_all_raised(fits: SubsetFits, subsets: Subsets) -> SubsetFits:
    """The fits; but if the model raised and no subset has an estimate, raises that error."""
    if fits.error is not None and (fits.status > Status.BOUNDARY).all():
        fits.error.add_note(on_raising(subsets))
        raise fits.error
    return fits


def _still_valid(whole: Block, parts: Parts, checkpoint: Checkpoint) -> Parts:
    """A kept block counts if today's model gives what it did, at every one of its subsets."""
    count, now, done = whole.subsets.count, Parts(), np.zeros(whole.subsets.count, dtype=bool)
    for block, _ in parts:
        done[block] = True
    kept = _joined(count, parts)
    before = kept.estimates
    points = before.get(POINT, np.zeros((count, 0)))
    again = replace(whole, points=points, usable=whole.usable & done[:, None])
    _share_out(again, done, lambda *part: now.append(part), lambda: None)
    today = _joined(count, now)
    after, blank = today.estimates, np.full((count, 1), np.nan)
    labels = [{d: list(map(str, own)) for d, own in s.coords.items()} for s in (kept, today)]

    def agrees(name: str) -> bool:
        old, new = padded([before.get(name, blank), after.get(name, blank)])
        return np.allclose(old, new, rtol=1e-9, atol=1e-6, equal_nan=True)

    if not agrees(AT_POINT) or any(labels[0].get(d, own) != own for d, own in labels[1].items()):
        raise checkpoint.refusal()
    if not agrees(AT_STARTS):
        checkpoint.forget()
    return list(checkpoint.fits())


def _share_out(work: Block, pending: np.ndarray, finished: Finished, tick: Tick) -> None:
    if any(map(is_lazy, work.subsets.arrays.values())):
        wanted = [(at, job) for at, job in as_tasks(work, _on_worker) if pending[at].any()]
        each_result([job for _, job in wanted], lambda n, fits: finished(wanted[n][0], fits))
    else:
        _here(work, pending, finished, tick, warn=work.points is None)


def _joined(count: int, parts: Parts) -> SubsetFits:
    whole = SubsetFits.blank(count)
    for block, fits in sorted(parts, key=lambda part: part[0].start):
        whole.put(block, fits)
    return whole


def _here(whole: Block, pending: np.ndarray, finished: Finished, tick: Tick, warn: bool) -> None:
    subsets, (probe, ran, warnings) = whole.subsets, probed(whole, warn)
    # Threads wait less for each other's Python in large blocks, if there are still several.
    usual = CACHE_BYTES // max(probe.bytes_each, 1)
    size = min(max(usual, -(-subsets.count // 4)), 4 * usual, LARGEST_BLOCK)
    if probe.slow:
        size = min(size, _SLOW_BLOCK)

    def work(block: slice) -> None:
        fits = whole.part(block).solve(tick)
        finished(block, replace(fits, ran=fits.ran | ran, warnings=fits.warnings | warnings))

    map_blocks(work, [block for block in slices(subsets.count, size) if pending[block].any()])


def probed(whole: Block, warn: bool) -> tuple[Probe, set[str], set[str]]:
    """With the phrases that say how it will run, and any warnings that are left to give."""
    subsets, probe = whole.subsets, whole.probe()
    ran, warnings = set(), set()
    if probe.why_rebuilt:
        often = "for each subset or shape" if probe.slow else "for each case"
        ran.add(f"rebuilt {often}, as {probe.why_rebuilt}")
    if probe.slow and subsets.total >= _WORTH_A_WARNING:
        warnings.add(
            "its model is built again for many subsets, which is slow, because "
            f"{probe.why_rebuilt}. {HOW_TO_AVOID_REBUILDING}"
        )
    if warn:  # before the wait, and not after it
        lines = [f"{subsets.step.name}: {line}" for line in warnings]
        warn_once(lines, "This fit will be slow.")
        warnings = set()
    return probe, ran, warnings


def as_tasks(
    whole: Block, work: Callable[[Block], Any], fewest: int = _FEWEST_TASKS
) -> list[tuple[slice, Any]]:
    """The work on each block of lazy subsets, which are whole however the arrays were chunked."""
    subsets = whole.subsets
    lazy = {name: array for name, array in subsets.arrays.items() if is_lazy(array)}
    if not is_frozen(subsets.step):
        _dry_run(whole, lazy)
    tasks = max(fewest, *(array.numblocks[0] for array in lazy.values()))
    size = min(chunk_bytes() // subsets.bytes_each, -(-subsets.count // tasks), LARGEST_BLOCK)
    blocks = slices(subsets.count, size)
    lengths = tuple(block.stop - block.start for block in blocks)
    chunks = {
        name: array.rechunk((lengths, *array.shape[1:])).to_delayed().ravel()
        for name, array in lazy.items()
    }
    # Only what all subsets share is sent to every worker.
    own = dict.fromkeys(subsets.repeated, np.zeros(0))
    shared = constant(subsets.with_arrays(own))

    def remote(k: int) -> object:
        arrays = {
            name: chunks[name][k] if name in lazy else subsets.arrays[name][blocks[k]]
            for name in own
        }
        return task(_assembled, work, shared, arrays, whole.beside_subsets(blocks[k]))

    return [(block, remote(k)) for k, block in enumerate(blocks)]


def _dry_run(whole: Block, lazy: dict[str, Any]) -> None:
    """Build the model on made-up values, so that a faulty plan is refused before data are read."""
    subsets = whole.subsets
    arrays = {name: np.ones((1, *array.shape[1:]), array.dtype) for name, array in lazy.items()}
    try:
        with data_as_given():
            model = on_arrays(subsets.with_arrays(arrays), 0)
    except PlanError:
        raise
    except Exception:  # it may object to those values
        return
    estimates_of(subsets.step, model, subsets.parameters)
    check_starts(subsets.step, model, whole.starts)


@double_precision
def _assembled(
    work: Callable[[Block], Any], shared: Subsets, arrays: dict[str, Any], rest: dict[str, Any]
) -> Any:
    subsets = replace(shared, count=len(rest["usable"]), arrays={**shared.arrays, **arrays})
    return alone(work, Block(subsets, **rest))


def _on_worker(block: Block) -> SubsetFits:
    count, parts = block.subsets.count, Parts()
    _here(block, np.ones(count, bool), lambda *part: parts.append(part), lambda: None, False)
    return _joined(count, parts)
