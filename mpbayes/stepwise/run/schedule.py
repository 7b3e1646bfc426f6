"""Sharing out the subsets of a step: to threads, or to Dask's workers if the data are lazy."""

import copy
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mpbayes.compute.chunks import chunk_bytes, is_lazy
from mpbayes.compute.tasks import alone, constant, each_result, task
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.compile.subsets import Subsets
from mpbayes.stepwise.optimize.bfgs import LARGEST_BLOCK
from mpbayes.stepwise.optimize.objective import CACHE_BYTES
from mpbayes.stepwise.run.checkpoint import Checkpoint
from mpbayes.stepwise.run.solution import Solution
from mpbayes.stepwise.search import Search
from mpbayes.stepwise.status import Status

Finished = Callable[[slice, Solution], None]

_PATIENCE = 200  # if this many subsets raise before any builds, the function is at fault
_FEWEST_TASKS = 16


def solve(
    count: int, search: Callable[[], Search], checkpoint: Checkpoint, advance: Callable[[int], None]
) -> Solution:
    """Fit the subsets that the checkpoint lacks. ``search`` is called only if there are any."""
    parts, pending = list(checkpoint.solutions()), np.ones(count, dtype=bool)
    for block, _ in parts:
        pending[block] = False
    advance(count - int(pending.sum()))

    def finished(block: slice, solution: Solution) -> None:
        checkpoint.keep_solution(block, solution)
        parts.append((block, solution))
        advance(int(pending[block].sum()))

    if not pending.any():
        return _joined(count, parts)
    searched = search()
    if any(map(is_lazy, searched.subsets.arrays.values())):
        _on_dask(searched, pending, finished)
    else:
        _here(searched, pending, finished, tick=lambda: advance(0), patient=False)
    whole = _joined(count, parts)
    if whole.error is not None and (whole.status > Status.BOUNDARY).all():
        whole.error.add_note(f"Raised by the model of step {searched.subsets.step.name!r}.")
        raise whole.error
    return whole


def _joined(count: int, parts: Sequence[tuple[slice, Solution]]) -> Solution:
    whole = Solution.blank(count)
    for block, solution in sorted(parts, key=lambda part: part[0].start):
        whole.put(block, solution)
    return whole


def _here(
    search: Search, pending: np.ndarray, finished: Finished, tick: Callable[[], None], patient: bool
) -> None:
    """``tick`` keeps a bar's clock running."""
    subsets = search.subsets
    compiled = search.compiled()
    if not isinstance(compiled, Exception):
        # Threads wait less for each other's Python in large blocks, if there are still several.
        usual = CACHE_BYTES // max(subsets.bytes_each, 1)
        size = min(max(usual, -(-subsets.count // 4)), 4 * usual, LARGEST_BLOCK)
        map_blocks(
            lambda block: finished(block, search.part(block).together(*compiled, tick)),
            [block for block in slices(subsets.count, size) if pending[block].any()],
        )
        return
    refused = 0
    for unit in np.flatnonzero(pending).tolist():
        solution = search.part(slice(unit, unit + 1)).on_numbers(compiled, tick)
        finished(slice(unit, unit + 1), solution)
        patient = patient or bool(solution.estimates)
        refused += solution.error is not None
        if refused == _PATIENCE and solution.error is not None and not patient:
            raise solution.error


def _on_dask(search: Search, pending: np.ndarray, finished: Finished) -> None:
    """Each task gets whole subsets, however the arrays were chunked."""
    subsets, step = search.subsets, copy.copy(search.subsets.step)
    search.compiled()  # a faulty plan is refused before any data are read
    step.key = step.key or uuid.uuid4()  # so that each worker builds the model once
    lazy = {name: array for name, array in subsets.arrays.items() if is_lazy(array)}
    tasks = max(_FEWEST_TASKS, *(array.numblocks[0] for array in lazy.values()))
    size = min(chunk_bytes() // subsets.bytes_each, -(-subsets.count // tasks), LARGEST_BLOCK)
    blocks = slices(subsets.count, size)
    lengths = tuple(block.stop - block.start for block in blocks)
    chunks = {
        name: array.rechunk((lengths, *array.shape[1:])).to_delayed().ravel()
        for name, array in lazy.items()
    }
    # Only what all subsets share is sent to every worker.
    own = dict.fromkeys(subsets.repeated, np.zeros(0))
    shared = constant(replace(subsets, step=step, arrays={**subsets.arrays, **own}))

    def remote(k: int) -> object:
        arrays = {
            name: chunks[name][k] if name in lazy else subsets.arrays[name][blocks[k]]
            for name in own
        }
        starts = {name: start[blocks[k]] for name, start in search.starts.items()}
        return task(_on_worker, shared, arrays, starts, search.usable[blocks[k]])

    numbers = [k for k, block in enumerate(blocks) if pending[block].any()]
    each_result(list(map(remote, numbers)), lambda n, found: finished(blocks[numbers[n]], found))


def _on_worker(
    shared: Subsets,
    arrays: dict[str, np.ndarray],
    starts: dict[str, np.ndarray],
    usable: np.ndarray,
) -> Solution:
    subsets = replace(shared, count=len(usable), arrays={**shared.arrays, **arrays})
    parts: list[tuple[slice, Solution]] = []
    everything, search = np.ones(len(usable), dtype=bool), Search(subsets, starts, usable)
    alone(_here, search, everything, lambda *part: parts.append(part), lambda: None, True)
    return _joined(len(usable), parts)
