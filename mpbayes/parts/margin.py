"""The first link: from the data to normal scores, value by value."""

from abc import ABC, abstractmethod

import numpy as np
import xarray as xr

from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.part import Part


class MarginLaw(ABC):
    """Each site's distribution at given parameters. Arrays are (time, site), with NaN at gaps.

    Attributes
    ----------
    active
        (site,): marks the sites whose values are random.
    censors
        Whether `censored` may mark any value.
    """

    active: np.ndarray
    censors: bool = False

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

    def select(self, sites: slice) -> "MarginLaw | None":
        """The law of some sites alone. With it, work is shared out by blocks of sites."""
        return None


class MarginModel(Part):
    """A model of each site's distribution. Its steps' functions take what a temporal model's do."""

    @abstractmethod
    def law(self, domain: Domain, params: xr.Dataset) -> MarginLaw:
        """Its law at given parameters."""
