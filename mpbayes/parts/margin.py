"""The first link: from the data to normal scores, value by value."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.part import Part
from mpbayes.parts.spatial import SpatialLaw

_NODES = np.linspace(-5.6, 5.6, 41)  # even, as a kink at 0 would spoil Gauss's rule


@dataclass(frozen=True, eq=False)
class AmountField:
    """A second normal field, an AR(1) at each site, which is mixed into what is not censored."""

    weights: np.ndarray  # (site,): those of the first field in the mixture; 1 where it is alone
    phi: np.ndarray  # (site,)
    spatial: SpatialLaw

    @property
    def active(self) -> np.ndarray:
        return self.weights < 1

    @property
    def innovation_sd(self) -> np.ndarray:
        return np.sqrt(1 - self.phi**2)


class MarginLaw(ABC):
    """Each site's distribution at given parameters. Arrays are (time, site), with NaN at gaps.

    Attributes
    ----------
    active
        (site,): marks the sites whose values are random.
    censors
        Whether `censored` may mark any value.
    is_identity
        Whether the scores are the values themselves, so that they need no copy.
    amounts
        Any second field. It needs the censored values to be those at or below 0.
    tail
        1 if the extremes that matter are the highest values, and -1 if the lowest; or (site,).
    """

    active: np.ndarray
    censors: bool = False
    is_identity: bool = False
    amounts: AmountField | None = None
    tail: np.ndarray | int = 1

    @abstractmethod
    def to_normal(self, values: np.ndarray, times: Times) -> np.ndarray:
        """Φ⁻¹(F(values)), which is infinite beyond a bound of the distribution."""

    @abstractmethod
    def from_normal(self, scores: np.ndarray, times: Times) -> np.ndarray:
        """The reverse of `to_normal`. Where a site is not active, its constant or NaN."""

    @abstractmethod
    def log_jacobian(self, values: np.ndarray, times: Times) -> np.ndarray:
        """The log of the slope of `to_normal`."""

    def censored(self, values: np.ndarray) -> np.ndarray:
        """Marks the values, such as dry days, whose score is at most that of `to_normal`."""
        return np.zeros(values.shape, dtype=bool)

    def limits(self, times: Times) -> np.ndarray:
        """The scores of 0."""
        return self.to_normal(np.zeros((len(times.ticks), len(self.active))), times)

    def moments(
        self, centre: np.ndarray, sd: np.ndarray, times: Times
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of values whose scores are normal with this mean and sd."""
        weights, median = np.exp(-(_NODES**2) / 2), self.from_normal(centre, times)

        def term(k: int) -> np.ndarray:
            change = self.from_normal(centre + sd * _NODES[k], times) - median
            return weights[k] / weights.sum() * np.array([change, change**2])

        first, second = np.zeros((2, *median.shape))
        for batch in slices(len(_NODES), 4):
            for change, square in map_blocks(term, range(len(_NODES))[batch]):
                first, second = first + change, second + square
        return median + first, np.maximum(second - first**2, 0)

    def select(self, sites: slice) -> "MarginLaw | None":
        """The law of some sites alone. With it, work is shared out by blocks of sites."""
        return None


@dataclass(frozen=True, eq=False)
class Unchanged(MarginLaw):
    """The margin of a model that has none."""

    active: np.ndarray
    is_identity = True

    def to_normal(self, values: np.ndarray, times: Times) -> np.ndarray:
        return values

    def from_normal(self, scores: np.ndarray, times: Times) -> np.ndarray:
        return scores

    def log_jacobian(self, values: np.ndarray, times: Times) -> np.ndarray:
        return np.zeros(values.shape)

    def moments(
        self, centre: np.ndarray, sd: np.ndarray, times: Times
    ) -> tuple[np.ndarray, np.ndarray]:
        return centre, np.broadcast_to(sd**2, centre.shape)

    def select(self, sites: slice) -> "Unchanged":
        return Unchanged(self.active[sites])


class MarginModel(Part):
    """A model of each site's distribution. Its steps' functions take what a temporal model's do."""

    @abstractmethod
    def law(self, domain: Domain, params: xr.Dataset) -> MarginLaw:
        """Its law at given parameters."""
