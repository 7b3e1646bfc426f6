"""Formulas that NumPy runs on a batch of subsets, and Numba on one.

Their batch axes come last, so that ``phi[k]`` is an array in NumPy and a number in Numba. Called
from Python, they compile nothing. Kernels take a batch as rows.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numba.extending import overload, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def portable(function: Function) -> Function:
    """Leave a function as it is for Python, and let compiled code call it too."""
    return register_jitable(error_model="numpy")(function)


def as_rows(arrays: Sequence[np.ndarray], core_ndims: Sequence[int]) -> tuple[Any, list[Any]]:
    """Broadcast the batch axes together, and merge them into one."""
    splits = [
        (a, a.ndim - core) for a, core in zip(map(np.asarray, arrays), core_ndims, strict=True)
    ]
    batch = np.broadcast_shapes(*(a.shape[:split] for a, split in splits))
    rows = []
    for array, split in splits:
        core = array.shape[split:]
        if array.shape[:split] != batch:
            array = np.broadcast_to(array, batch + core)
        rows.append(np.require(array.reshape(math.prod(batch), *core), float, ["C", "W", "A"]))
    return batch, rows


@portable
def as_row(array: np.ndarray) -> np.ndarray:
    """One subset's array as a batch of one, of the type for which kernels are compiled."""
    return array.astype(np.float64).ravel().reshape((1, *array.shape))


def batch_last(rows: np.ndarray) -> np.ndarray:
    """(subset, k) as (k, subset). Numba's batch of one loses that axis."""
    return np.ascontiguousarray(rows.T)


@overload(batch_last, strict=False)
def _only_row(rows: Any) -> Any:
    return lambda rows: rows[0]


def times_vector(array: np.ndarray, vector: np.ndarray) -> Any:
    """``array @ vector``, for an array of up to three axes before the batch axes."""
    if array.ndim == 4 and vector.ndim == 2 and array.shape[-1] == 1:  # shared, so BLAS serves
        return array[..., 0] @ vector
    kept = "ab"[: array.ndim - vector.ndim]
    return np.einsum(f"{kept}i...,i...->{kept}...", array, vector)


@overload(times_vector)
def _times_one_vector(array: Any, vector: Any) -> Any:
    """Numba has no einsum."""

    def by_loops(array: Any, vector: Any) -> Any:
        total = np.zeros(array.shape[:-1])
        for index in np.ndindex(total.shape):
            for k in range(len(vector)):
                total[index] += array[(*index, k)] * vector[k]
        return total[()]

    return by_loops
