"""A few sums by which to know an array again, even if another processor rounded it otherwise."""

import math
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from mpbayes.compute import checksum
from mpbayes.compute.chunks import Index, Values, fold

_MOST_BLOCKS, _LEAST_VALUES = 128, 16  # in a block, so that the sums do not give the data away
# Of the values' size, and of their spread: an anomaly keeps the rounding of a far larger number.
_ROUNDING = {False: (1e-13, 1e-10), True: (1e-6, 5e-5)}  # by whether in single precision


@dataclass(frozen=True)
class Sketch:
    """Plain values, for JSON. The lists are by block of the last axis."""

    gaps: str  # a checksum of where there is no finite value
    sums: list[float]  # with weights that look random
    sizes: list[float]  # root sums of squares
    spreads: list[float]  # the same, about the mean
    is_single: bool

    @classmethod
    def of(cls, array: Values) -> "Sketch":
        count = min(_MOST_BLOCKS, array.shape[-1], max(math.prod(array.shape) // _LEAST_VALUES, 1))
        parts = fold(partial(_of_chunk, count, array.shape[-1]), array, merge=_added)
        gaps, (sums, squares, totals, counts, doubles, fractions) = reduce(_added, parts)
        about_mean = np.maximum(squares - totals**2 / np.maximum(counts, 1), 0)
        return cls(
            checksum.as_text(gaps, array.shape),
            sums.tolist(),
            np.sqrt(squares).tolist(),
            np.sqrt(about_mean).tolist(),
            bool(fractions.any() and not doubles.any()),
        )

    def agrees(self, other: "Sketch") -> bool:
        if self.gaps != other.gaps:
            return False
        slack = np.dot(_ROUNDING[self.is_single or other.is_single], [self.sizes, self.spreads])
        return bool((np.abs(np.subtract(self.sums, other.sums)) <= slack).all())


@np.errstate(over="ignore")
def _of_chunk(count: int, length: int, chunk: np.ndarray, index: Index) -> tuple[int, np.ndarray]:
    seen = np.isfinite(chunk)
    values = np.where(seen, chunk, 0).astype(float, copy=False)
    weighted, rows = values, values.reshape(-1, chunk.shape[-1])
    for axis in range(chunk.ndim - 1):
        weighted = np.einsum("i,i...->...", _weights(index[axis], axis), weighted)
    columns = [
        weighted * _weights(index[-1], chunk.ndim - 1),
        np.einsum("ij,ij->j", rows, rows),
        rows.sum(axis=0),
        seen.reshape(rows.shape).sum(axis=0),
        (rows.astype(np.float32) != rows).any(axis=0),
        (np.rint(rows) != rows).any(axis=0),
    ]
    block = np.arange(index[-1].start, index[-1].stop) * count // length
    return checksum.share(seen, index), np.array([np.bincount(block, c, count) for c in columns])


def _added(a: tuple[int, np.ndarray], b: tuple[int, np.ndarray]) -> tuple[int, Any]:
    return a[0] + b[0], a[1] + b[1]


def _weights(positions: slice, axis: int) -> np.ndarray:
    """Of either sign, and between a half and 1 in size."""
    uniform = checksum.weights(positions, axis).view(np.int64) / 2.0**64
    return uniform + np.copysign(0.5, uniform)
