"""Passes over an array that may be lazy. One in memory is a single chunk, and needs no Dask."""

import itertools
from collections.abc import Callable, Collection, Sequence
from importlib import import_module
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mpbayes.compute.memory import require_memory
from mpbayes.compute.progress import progress_of_pass
from mpbayes.compute.tasks import alone, computed, constant, each_result, require_dask, task

Result = TypeVar("Result")
Index = tuple[slice, ...]  # where a chunk lies in its array
Values: TypeAlias = Any  # a NumPy array or a Dask one; Dask is optional, so it cannot be named

_LARGEST_CHUNK = 48e6  # bytes in double precision; a task holds several copies


def is_lazy(array: Any) -> bool:
    """Whether an array or an xarray object is backed by Dask."""
    return hasattr(array, "__dask_graph__") and array.__dask_graph__() is not None


def unlabelled(array: Any) -> Any:
    """The values of an xarray object, still lazy if they were."""
    return array.data if is_lazy(array) else array.values


def gathered(array: Any, what: str, instead: str = "Select a part of the data.") -> Any:
    """An array, an xarray object or a dict of them, in memory."""
    lazy = [a for a in (array.values() if isinstance(array, dict) else [array]) if is_lazy(a)]
    if not lazy:
        return array
    require_memory(3 * 8 * sum(_size(a) for a in lazy), what, instead)
    return computed(array)


def _size(array: Any) -> int:
    return sum(a.size for a in array.values()) if hasattr(array, "data_vars") else array.size


def check_chunks(chunks: Any, dims: Collection[Any]) -> None:
    """A user's ``chunks=`` for an array with these dims."""
    require_dask("`chunks`")
    sizes = chunks.values() if isinstance(chunks, dict) else [0]
    if chunks != "auto" and not all(
        isinstance(n, int | np.integer) and (n > 0 or n == -1) for n in sizes
    ):
        raise ValueError(
            f"`chunks` must be 'auto' or sizes by dim, as in {{'time': 10}}; got {chunks!r}."
        )
    if chunks != "auto" and (unknown := set(chunks) - set(dims)):
        raise ValueError(f"`chunks` names {unknown.pop()!r}, but the dims are {tuple(dims)}.")


def chunk_bytes() -> int:
    """The size to aim at. Dask's setting ``array.chunk-size`` can lower it."""
    dask = import_module("dask")
    return int(min(dask.utils.parse_bytes(dask.config.get("array.chunk-size")), _LARGEST_CHUNK))


def regrouped(array: Any, whole: Collection[int]) -> Any:
    """A lazy array in chunks of a workable size, each of which spans the axes in ``whole``."""
    chunks = {axis: -1 if axis in whole else "auto" for axis in range(array.ndim)}
    return array.rechunk(chunks, block_size_limit=max(chunk_bytes() * array.itemsize // 8, 1))


def indices(chunks: Sequence[Sequence[int]]) -> list[list[slice]]:
    """Along each axis, the slice that each chunk covers."""
    edges = (itertools.accumulate(sizes, initial=0) for sizes in chunks)
    return [[slice(*pair) for pair in itertools.pairwise(along)] for along in edges]


def fold(
    work: Callable[[np.ndarray, Index], Result],
    array: Any,
    whole: Collection[int] = (),
    merge: Callable[[Result, Result], Result] | None = None,
) -> list[Result]:
    """Apply ``work`` to each chunk where it lies, and ``merge`` results that share a last axis.

    So one result comes back for each stretch of the last axis. Chunks span the axes in ``whole``.
    """
    if not is_lazy(array):
        return [work(array, tuple(slice(0, size) for size in array.shape))]
    array, shared, merging = regrouped(array, whole), constant(work), constant(merge)
    pieces, slices = array.to_delayed(), indices(array.chunks)
    columns: list[list[Any]] = [[] for _ in slices[-1]]
    for position in np.ndindex(pieces.shape):
        index = tuple(along[k] for along, k in zip(slices, position, strict=True))
        if all(part.stop > part.start for part in index):
            columns[position[-1]].append(task(_on_chunk, shared, pieces[position], index))
    totals = [_merged(merging, column) for column in columns if column]
    return watched(totals, [piece for column in columns for piece in column])


def watched(tasks: Sequence[Any], pieces: Sequence[Any]) -> list[Any]:
    """The tasks' results, with a bar over some ``pieces`` of their work."""
    marks = [task(_nothing, piece) for piece in pieces]
    with progress_of_pass(len(marks)) as advance:
        results = each_result([*tasks, *marks], lambda number, _: advance(number >= len(tasks)))
    return results[: len(tasks)]


def _nothing(result: Any) -> None:
    return None


def _merged(merge: Any, parts: list[Any]) -> Any:
    """In a fixed tree, so that sums do not depend on the order in which tasks finish."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return task(alone, merge, _merged(merge, parts[:half]), _merged(merge, parts[half:]))


def transformed(work: Callable[[np.ndarray, Index], np.ndarray], array: Any, **options: Any) -> Any:
    """``work`` applied to each chunk, lazily if the array is. The options are ``map_blocks``'s."""
    if not is_lazy(array):
        return fold(work, array)[0]
    meta = np.zeros([0] * len(options.get("chunks", array.shape)))
    return array.map_blocks(_on_block, constant(work), meta=meta, **options)


def _on_block(chunk: np.ndarray, work: Any, block_info: Any = None) -> np.ndarray:
    return _on_chunk(work, chunk, tuple(slice(*ends) for ends in block_info[0]["array-location"]))


def _on_chunk(work: Any, chunk: np.ndarray, index: Index) -> Any:
    # Single precision is kept until here, which halves what workers send each other.
    return alone(work, chunk.astype(float, copy=False) if chunk.dtype.kind == "f" else chunk, index)
