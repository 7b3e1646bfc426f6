"""Slow memory: what the means over the last so many steps add to the next value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag


@dataclass(frozen=True, eq=False)
class Spans:
    """With m the mean of x over a span: Σ own · m + amplitudes(m) · loadings, over the spans."""

    lengths: np.ndarray  # (span,), in time steps
    own: np.ndarray  # (span, site)
    loadings: np.ndarray  # (span, mode, site)

    @classmethod
    def none(cls, modes: int, sites: int) -> "Spans":
        return cls(np.zeros(0, int), np.zeros((0, sites)), np.zeros((0, modes, sites)))

    @classmethod
    def of_leading(
        cls, lengths: np.ndarray, own: np.ndarray, loadings: np.ndarray, modes: int
    ) -> "Spans":
        """From loadings on only the first few of so many modes."""
        return cls(lengths, own, np.pad(loadings, [(0, 0), (0, modes - loadings.shape[1]), (0, 0)]))

    @classmethod
    def joined(cls, groups: Sequence["Spans"]) -> "Spans":
        """The sites and the modes of each in turn."""
        lengths = np.unique(np.concatenate([group.lengths for group in groups]))
        modes, sites = np.sum([group.loadings.shape[1:] for group in groups], axis=0)
        own, loadings = np.zeros((len(lengths), sites)), np.zeros((len(lengths), modes, sites))
        for k, length in enumerate(lengths):
            own[k] = np.concatenate([g.own[g.lengths == length].sum(axis=0) for g in groups])
            loadings[k] = block_diag(*(g.loadings[g.lengths == length].sum(axis=0) for g in groups))
        return cls(lengths, own, loadings)

    @property
    def longest(self) -> int:
        return int(self.lengths.max(initial=0))

    def with_sites(self, new: "Spans") -> "Spans":
        """With further sites, which have the same spans and modes."""
        loadings = np.concatenate([self.loadings, new.loadings], axis=-1)
        return Spans(self.lengths, np.hstack([self.own, new.own]), loadings)


def means_before(x: np.ndarray, length: int) -> np.ndarray:
    """Of (member, time, site) series: the mean of the values in so many steps before each.

    Before its first step a series counts as 0, as it does in a run.
    """

    def totals(values: np.ndarray) -> np.ndarray:
        sums = np.cumsum(np.pad(values, [(0, 0), (length + 1, 0), (0, 0)]), axis=1)
        return sums[:, length:-1] - sums[:, : -length - 1]

    return totals(np.nan_to_num(x)) / np.maximum(length - totals(np.isnan(x)), 1)
