"""Comparing values, by checksums that do not depend on how an array is cut into chunks."""

import hashlib
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Index, fold, is_lazy, unlabelled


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


def digest(thing: Any) -> str:
    """Of arrays, xarray objects and plain values, also in containers. Dates may be in any unit."""
    if isinstance(thing, xr.DataArray):
        thing = thing.variable, thing.coords.to_dataset()
    elif isinstance(thing, xr.Dataset):
        thing = sorted(thing.variables.items(), key=lambda item: str(item[0]))
    elif isinstance(thing, xr.Variable):
        thing = thing.dims, unlabelled(thing)
    elif isinstance(thing, Mapping):
        thing = list(thing.items())
    if isinstance(thing, list | tuple):
        text = " ".join(map(digest, thing))
    elif hasattr(thing, "__array__"):
        text = checksum(in_unit(thing if is_lazy(thing) else np.asarray(thing), "us"))
    else:
        text = repr(thing)
    return hashlib.sha256(text.encode()).hexdigest()


def in_unit(array: Any, unit: str) -> Any:
    """Dates and durations in that unit, and other values as they are."""
    return array.astype(f"{array.dtype.kind}8[{unit}]") if array.dtype.kind in "Mm" else array


def glimpses(data: xr.Dataset) -> list[str]:
    """Of the first chunk of each lazy variable: enough to tell that its files were replaced."""
    lazy = [array.data for array in data.values() if is_lazy(array)]
    firsts = {array.name: array.blocks[(0,) * array.ndim] for array in lazy}
    return list(map(checksum, firsts.values()))


def share(chunk: np.ndarray, index: Index) -> int:
    """A chunk's part of the sum: its values' bits, weighted by position. All NaNs are alike."""
    if chunk.dtype.kind == "f":
        bits = np.fmin(chunk, np.inf, dtype=float).view(np.uint64)
    else:
        bits = chunk.astype(np.int64).view(np.uint64)
    bits ^= bits >> 29  # or else two changes of sign would cancel
    for axis in reversed(range(chunk.ndim)):
        bits = np.einsum("...i,i->...", bits, weights(index[axis], axis))
    return int(bits)


def as_text(total: int, shape: tuple[int, ...]) -> str:
    return f"{(total + zlib.crc32(str(tuple(map(int, shape))).encode())) % 2**64:016x}"


def weights(positions: slice, axis: int) -> np.ndarray:
    """Odd numbers that look random, and depend on the position alone."""
    mixed = np.arange(positions.start, positions.stop, dtype=np.uint64) + ((axis + 1) << 48)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        mixed *= np.uint64(factor)
        mixed ^= mixed >> 31
    return mixed | 1
