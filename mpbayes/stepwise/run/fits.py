"""What a step found for some subsets."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpbayes.stepwise.labels import aligned, union
from mpbayes.stepwise.status import Status

# Kept among the estimates: at the point where the search ended, the log prior; and for a
# checkpoint, that point, and what the model gives at it and at the starts.
LOG_PRIOR, POINT, AT_POINT, AT_STARTS = "log prior", "the point", "at the point", "at the starts"


@dataclass
class SubsetFits:
    """The estimates and outcomes of some subsets. The first axis of each array is the subset."""

    status: np.ndarray
    loglik: np.ndarray
    n_parameters: np.ndarray
    estimates: dict[str, np.ndarray] = field(default_factory=dict)
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    error: Exception | None = None
    ran: set[str] = field(default_factory=set)  # phrases that say how
    warnings: set[str] = field(default_factory=set)
    uneven: set[str] = field(default_factory=set)  # dims whose labels differ between subsets

    @classmethod
    def blank(cls, count: int, status: Status = Status.DEGENERATE) -> "SubsetFits":
        return cls(np.full(count, status, np.int8), np.full(count, np.nan), np.zeros(count, int))

    def put(self, index: Any, other: "SubsetFits", source: Any = slice(None)) -> None:
        """Take over some subsets of others. Estimates are lined up by their labels."""
        labels = {dim: union(self.coords.get(dim, []), own) for dim, own in other.coords.items()}
        own = [(dim, each.coords.get(dim, labels[dim])) for each in (self, other) for dim in labels]
        self.uneven = {dim for dim, each in own if list(each) != list(labels[dim])}.union(
            self.uneven, other.uneven
        )
        for name, values in self.estimates.items():
            self.estimates[name] = aligned(values, self.dims.get(name, ()), self.coords, labels)
        self.status[index] = other.status[source]
        self.loglik[index] = other.loglik[source]
        self.n_parameters[index] = other.n_parameters[source]
        for values in self.estimates.values():
            values[index] = np.nan
        for name, values in other.estimates.items():
            values = aligned(values, other.dims.get(name, ()), other.coords, labels)
            if name not in self.estimates:
                self.estimates[name] = np.full((len(self.status), *values.shape[1:]), np.nan)
            mine = self.estimates[name]
            growth = np.maximum(np.subtract(values.shape[1:], mine.shape[1:]), 0).astype(int)
            if growth.any():
                mine = np.pad(mine, [(0, 0), *((0, n) for n in growth)], constant_values=np.nan)
            mine[(index, *map(slice, values.shape[1:]))] = values[source]
            self.estimates[name] = mine
        self.dims |= other.dims
        self.coords |= labels
        self.error = self.error or other.error
        self.ran, self.warnings = self.ran | other.ran, self.warnings | other.warnings
