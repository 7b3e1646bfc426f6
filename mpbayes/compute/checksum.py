"""A checksum of an array that does not depend on how it is cut into chunks."""

import zlib
from typing import Any

import numpy as np

from mpbayes.compute.chunks import Index, fold


def same(a: Any, b: Any) -> bool:
    """Whether two values are equal, also if they are arrays or NaN."""
    if a is b:
        return True
    if not (isinstance(a, np.ndarray | np.generic | float) and type(a) is type(b)):
        return type(a) is type(b) and bool(a == b)
    a, b = np.asarray(a), np.asarray(b)
    return a.dtype.kind == b.dtype.kind and np.array_equal(a, b, equal_nan=a.dtype.kind in "fMm")


def checksum(array: Any) -> str:
    """Of the shape and the values, of any type. Lazy values are read where they lie."""
    if array.dtype.kind not in "iufbMm" or not array.ndim:
        return f"{zlib.crc32(repr(np.asarray(array).tolist()).encode()):08x}"
    return as_text(sum(fold(share, array, merge=int.__add__)), array.shape)


def share(chunk: np.ndarray, index: Index) -> int:
    """A chunk's part of the sum: its values' bits, weighted by position. All NaNs are alike."""
    if chunk.dtype.kind == "f":
        bits = np.fmin(chunk, np.inf, dtype=float).view(np.uint64)
    else:
        bits = chunk.astype(np.int64).view(np.uint64)
    bits ^= bits >> 29  # or else two changes of sign would cancel
    for axis in reversed(range(chunk.ndim)):
        bits = np.einsum("...i,i->...", bits, _weights(index[axis], axis))
    return int(bits)


def as_text(total: int, shape: tuple[int, ...]) -> str:
    return f"{(total + zlib.crc32(str(tuple(map(int, shape))).encode())) % 2**64:016x}"


def _weights(positions: slice, axis: int) -> np.ndarray:
    """Odd numbers that look random, and depend on the position alone."""
    mixed = np.arange(positions.start, positions.stop, dtype=np.uint64) + ((axis + 1) << 48)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        mixed *= np.uint64(factor)
        mixed ^= mixed >> 31
    return mixed | 1
