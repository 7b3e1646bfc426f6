"""A step's function together with the plain arrays of the subsets that it is to fit."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpbayes.compute.checksum import same
from mpbayes.stepwise.step import Step, is_frozen

_MOST_COPIED = 5e6  # values, to give each subset its own copy of what it shares with others


@dataclass(frozen=True)
class Subsets:
    """A repeated array has a leading axis for the subsets, or is a list if their shapes differ."""

    step: Step
    settings: Mapping[str, Any]  # one candidate of ``step.choose``
    parameters: Collection[str]  # of the whole plan
    count: int
    arrays: Mapping[str, Any]  # those that are repeated may be lazy
    repeated: Collection[str]
    total: int  # the subsets of the whole job, of which these may be a part
    job: Any  # a `Job`, whose parts share what is traced for them

    @property
    def bytes_each(self) -> int:
        return 8 * sum(_mean_size(self.arrays[name]) for name in self.repeated)

    def part(self, index: slice | np.ndarray) -> "Subsets":
        """Some of the subsets, each one's values together in memory."""
        numbers = range(self.count)[index] if isinstance(index, slice) else index
        arrays = dict(self.arrays)
        for name in self.repeated:
            if isinstance(arrays[name], list):
                arrays[name] = [arrays[name][k] for k in numbers]
            else:
                arrays[name] = self.given(np.ascontiguousarray(arrays[name][index]))
        return replace(self, count=len(numbers), arrays=arrays)

    def with_arrays(self, arrays: Mapping[str, Any]) -> "Subsets":
        """With other values of some arguments."""
        return replace(self, arrays={**self.arrays, **arrays})

    def given(self, array: np.ndarray) -> np.ndarray:
        """A user's floats keep their type, as ``y > 0.1`` depends on it."""
        array = as_text(array)
        widens = array.dtype.kind == "f" and is_frozen(self.step)
        return array.astype(float, copy=False) if widens else array

    def values(self, subset: int) -> dict[str, Any]:
        """One subset's arguments, as views. Those without axes are scalars."""
        return {
            name: self.given(_row(array, subset) if name in self.repeated else array)[()]
            for name, array in self.arrays.items()
        }

    def is_constant(self, subset: int) -> bool:
        """Whether one of the subset's own arrays has no two values that differ."""
        own = self.arrays if self.total == 1 else self.repeated
        known = [
            values[values == values]
            for name, values in self.values(subset).items()
            if name in own and (values.size > 1 or isinstance(self.arrays[name], list))
        ]
        return any((values == values[:1]).all() for values in known)


def joined(variants: Sequence[Subsets]) -> Subsets:
    """The same subsets in several variants of the data, as one long list."""
    first, arrays, repeated = variants[0], {}, set(variants[0].repeated)
    for name, array in first.arrays.items():
        versions = [variant.arrays[name] for variant in variants]
        alike = all(not isinstance(v, list) and v.shape == array.shape for v in versions)
        if name in first.repeated:
            if len(versions) == 1:
                arrays[name] = array
            else:
                arrays[name] = np.concatenate(versions) if alike else [*_chained(versions)]
        elif alike and all(same(version, array) for version in versions):
            arrays[name] = array
        else:
            repeated.add(name)
            arrays[name] = [version for version in versions for _ in range(first.count)]
    count = first.count * len(variants)
    return replace(first, count=count, arrays=arrays, repeated=repeated, total=count)


def can_be_joined(variants: Sequence[Subsets]) -> bool:
    """False if each subset would need its own copy of a large array that a variant shares."""
    first = variants[0]
    return all(
        first.count == 1
        or first.count * array.size * len(variants) <= _MOST_COPIED
        or all(same(variant.arrays[name], array) for variant in variants)
        for name, array in first.arrays.items()
        if name not in first.repeated
    )


def as_text(array: np.ndarray) -> np.ndarray:
    """In NumPy's own type, if it is all text."""
    is_text = array.dtype.kind == "O" and all(isinstance(each, str) for each in array.flat)
    return array.astype(str) if is_text else array


def _row(array: Any, subset: int) -> np.ndarray:
    return array[subset] if isinstance(array, list) else array[subset, ...]


def _chained(versions: Sequence[Any]) -> list[np.ndarray]:
    return [as_text(np.asarray(part)) for version in versions for part in version]


def _mean_size(array: Any) -> int:
    if isinstance(array, list):
        return sum(part.size for part in array) // max(len(array), 1)
    return math.prod(array.shape[1:])
