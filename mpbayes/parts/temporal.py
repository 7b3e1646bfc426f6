"""The second link: from series to innovations that are independent over time."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import xarray as xr

from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.part import Part
from mpbayes.stepwise.compat import Tensor


class TemporalLaw(ABC):
    """The series at given parameters. Arrays are one member's (time, site), at consecutive times.

    A model that can be put as a `LinearLaw` needs no class of its own, and can also predict.

    Attributes
    ----------
    active
        (site,): marks the sites that have innovations. The others are constant or have no
        estimates; they are driven by zeros, and should give that constant or NaN.
    lags
        How many of a member's first values are only conditioned on, and neither scored nor used
        by the spatial model.
    burn_in
        For how many time steps a run is advanced from `initial_state` before it is kept.
    mean_terms
        How many coefficients each site's mean has.
    """

    active: np.ndarray
    lags: int = 0
    burn_in: int = 0
    mean_terms: float = 0

    @abstractmethod
    def whiten(self, values: np.ndarray, times: Times) -> tuple[np.ndarray, np.ndarray]:
        """Each value's innovation given those before it, and its sd in the values' units.

        The innovations are standard normal, and NaN at gaps and wherever else there is none. The
        sd is the slope of a value in its own innovation.
        """

    @abstractmethod
    def initial_state(self, noise: Callable[[int], np.ndarray], tick: int) -> np.ndarray:
        """A state from which to start at ``tick``. ``noise(n)`` draws n fields of innovations."""

    @abstractmethod
    def advance(
        self, state: np.ndarray, innovations: np.ndarray, times: Times
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values that these innovations lead to, and the next state. It may overwrite both."""

    @abstractmethod
    def mean(self, times: Times) -> np.ndarray:
        """What the values vary about, as (time, site) or an array that broadcasts to it."""

    def scale(self, times: Times) -> np.ndarray:
        """The innovations' typical sd, likewise. `diagnose` weights the sites by it."""
        return np.ones(len(self.active))

    def innovations(self, values: np.ndarray, times: Times) -> np.ndarray:
        """What the spatial model is fitted to: those of `whiten`, less any that would mislead."""
        return self.whiten(values, times)[0]

    def given(
        self, noise: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    ) -> "TemporalLaw":
        """The law once the spatial one is known. ``noise(rng, ticks)`` draws its innovations."""
        return self

    def select(self, sites: slice) -> "TemporalLaw | None":
        """The law of some sites alone. With it, work is shared out by blocks of sites."""
        return None


class TemporalModel(Part):
    """A model of each site's series. Its steps' functions can take, by name:

    ``series``
        (member, time, sites…), with NaN at gaps; lazy if the data are.
    ``ticks``, ``covariates``
        (time) and ([member,] time, predictor[, sites…]). `Domain.times` makes `Times` of them.
    ``present``
        (member, time): marks where any site has a value.
    ``gapless``
        Whether every site has all of the data's values, or none.
    ``lowest``, ``highest``
        (sites…): the extremes of the data.
    """

    @abstractmethod
    def law(self, domain: Domain, params: xr.Dataset) -> TemporalLaw:
        """Its law at given parameters."""

    def joint(
        self,
        domain: Domain,
        params: xr.Dataset,
        values: np.ndarray,
        times: Times,
        counted: np.ndarray,
    ) -> Tensor:
        """For `refine`: add the parameters to the open model, and return the innovations.

        They are (member, time, site), like ``values``. It also adds the log Jacobian of those at
        the active sites and the ``counted`` (member, time).
        """
        raise ValueError(
            f"{type(self).__name__} has no `joint` method, so there is no joint model to refine. "
            "Keep the stepwise fit."
        )
