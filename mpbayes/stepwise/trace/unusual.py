"""The subsets at which a trace is most likely to differ from PyMC's model."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mpbayes.compute.chunks import is_lazy
from mpbayes.stepwise.trace.subsets import Subsets

_MOST_AT_ONCE, _FAR = 4, 5.0  # subsets; and interquartile ranges


def traits(subsets: Subsets) -> np.ndarray:
    """(subset, trait): each argument's extremes, gaps, zeros and size."""
    columns = [np.zeros((subsets.count, 1))]
    for name, array in subsets.arrays.items():
        if isinstance(array, list):
            columns.append(np.empty((len(array), 5)))
            alike = defaultdict(list)
            for row, part in enumerate(array):
                alike[part.shape, part.dtype].append(row)
            for rows in alike.values():
                columns[-1][rows] = _of_rows(np.stack([array[row] for row in rows]))
        elif not is_lazy(array):
            own = _of_rows(array if name in subsets.repeated else array[None])
            columns.append(np.broadcast_to(own, (subsets.count, own.shape[1])))
    return np.hstack(columns)


def _of_rows(array: np.ndarray) -> np.ndarray:
    found, axes = np.zeros((len(array), 5)), tuple(range(1, array.ndim))
    found[:, 0] = array[0].size if array.ndim > 1 else 1
    if array.dtype.kind in "biuf" and array.size:
        ends = (extreme.reduce(array, axes) for extreme in (np.fmin, np.fmax))
        found[:, 1:] = np.column_stack([*ends, (array != array).sum(axes), (array == 0).sum(axes)])
    return np.nan_to_num(found, posinf=1e300, neginf=-1e300)


@dataclass
class Range:
    """Of the traits of the subsets at which a graph has been checked."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, rows: np.ndarray) -> "Range":
        return cls(rows.min(axis=0), rows.max(axis=0))

    def with_rows(self, rows: np.ndarray) -> "Range":
        return self.around(np.vstack([self.low, self.high, rows]))

    def distances(self, rows: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """How far each row lies outside. A first gap, zero or negative value is always far."""
        outside = np.maximum(self.low - rows, rows - self.high)
        scale = np.where(spread > 0, spread, np.maximum(-self.low, self.high) / 10 + 1e-6)
        signs = np.sign(rows)
        is_new = (signs < np.sign(self.low)) | (signs > np.sign(self.high))
        return (np.minimum(outside / scale, 1e6) + _FAR * is_new).max(axis=1)


def unusual(rows: np.ndarray, checked: Range | None = None) -> list[int]:
    """The few whose traits lie furthest from those checked. Without any, at least one."""
    lower, middle, upper = np.quantile(rows, [0.25, 0.5, 0.75], axis=0, method="nearest")
    covered, chosen = checked or Range(middle, middle), list[int]()
    with np.errstate(all="ignore"):
        while len(chosen) < _MOST_AT_ONCE:
            distances = covered.distances(rows, upper - lower)
            row = len(rows) - 1 - int(distances[::-1].argmax())  # the first was traced
            if distances[row] < _FAR and (chosen or checked):
                break
            chosen.append(row)
            covered = covered.with_rows(rows[[row]])
    return chosen
