"""What one pass over the data tells: where they have values, their range and their checksum."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from mpbayes.compute import checksum
from mpbayes.compute.chunks import Index, Values, fold
from mpbayes.compute.threads import map_blocks, slices

_BLOCK_VALUES = 200_000


@dataclass(frozen=True)
class Survey:
    present: np.ndarray  # marks the (member, time) at which any site has a value
    count: np.ndarray  # of each site's values
    low: np.ndarray  # each site's least value; NaN if it has none
    high: np.ndarray
    total: int  # the sum of the checksum's shares

    @classmethod
    def of(cls, values: Values) -> "Survey":
        """Of (member, time, site) values."""
        return _side_by_side(fold(partial(_of_chunk, values.shape[:2]), values, merge=_merged))

    def select(self, sites: slice) -> "Survey":
        """With the times that are ``present``, and the checksum, of all sites."""
        return replace(self, count=self.count[sites], low=self.low[sites], high=self.high[sites])

    @property
    def usable(self) -> np.ndarray:
        """Each site's number of values, or 0 if they are all the same."""
        return self.count * (self.low < self.high)

    @property
    def has_own_gaps(self) -> bool:
        """Whether a site that has values lacks one at a time when another has it."""
        return not np.isin(self.count, [0, self.present.sum()]).all()

    @property
    def fingerprint(self) -> str:
        return checksum.as_text(self.total, (*self.present.shape, len(self.count)))


def _of_chunk(shape: tuple[int, int], chunk: np.ndarray, index: Index) -> Survey:
    def work(at: slice) -> Survey:
        values, first = chunk[..., at], index[2].start
        seen, present = values == values, np.zeros(shape, bool)
        present[index[:2]] = seen.any(axis=-1)
        count = np.full(values.shape[-1], seen[..., 0].size) if seen.all() else seen.sum((0, 1))
        low, high = (extreme.reduce(values, axis=(0, 1)) for extreme in (np.fmin, np.fmax))
        total = checksum.share(values, (*index[:2], slice(first + at.start, first + at.stop)))
        return Survey(present, count, low, high, total)

    size = max(_BLOCK_VALUES // chunk[..., 0].size, 256)
    return _side_by_side(map_blocks(work, slices(chunk.shape[-1], size)))


def _merged(a: Survey, b: Survey) -> Survey:
    """For the same sites at other times."""
    low, high = np.fmin(a.low, b.low), np.fmax(a.high, b.high)
    return Survey(a.present | b.present, a.count + b.count, low, high, a.total + b.total)


def _side_by_side(parts: list[Survey]) -> Survey:
    """For consecutive sites."""
    count, low, high = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("count", "low", "high")
    )
    present = reduce(np.logical_or, (part.present for part in parts))
    return Survey(present, count, low, high, sum(part.total for part in parts))
