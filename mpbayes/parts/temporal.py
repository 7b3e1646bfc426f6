"""The second link: from series to innovations that are independent over time."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import xarray as xr

from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.dynamics import Dynamics, Noise
from mpbayes.parts.part import Part
from mpbayes.stepwise.compat import Tensor, cached_property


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

    def given(self, noise: Noise) -> "TemporalLaw":
        """The law once the spatial one is known. ``noise(rng, ticks)`` draws its innovations."""
        return self

    def select(self, sites: slice) -> "TemporalLaw | None":
        """The law of some sites alone. With it, work is shared out by blocks of sites."""
        return None

    def as_linear(self) -> "LinearSeries | None":
        """Itself, if it is linear in its innovations, which is what prediction needs."""
        return None


class LinearSeries(TemporalLaw):
    """values = mean + scale · x, with x from ``system``.

    Attributes
    ----------
    steady
        (site,): marks those whose `spread` is fixed, whatever the variance of x is.
    """

    system: Dynamics
    steady: np.ndarray | None

    def as_linear(self) -> "LinearSeries | None":
        """None for a subclass that makes its series in another way."""
        kind = type(self)
        unchanged = kind.advance is LinearSeries.advance and kind.whiten is LinearSeries.whiten
        return self if unchanged else None

    @cached_property
    def lags(self) -> int:  # type: ignore[override]
        return self.system.order

    @cached_property
    def burn_in(self) -> int:  # type: ignore[override]
        return self.system.burn_in

    def spread(self, times: Times) -> np.ndarray:
        """The sd of the values about their mean."""
        return self.scale(times) * np.sqrt(self.system.variance_at(times.ticks))

    def anomalies(self, values: np.ndarray, times: Times) -> np.ndarray:
        """The x of (time, site) values; NaN at sites that are not active."""
        x = values - self.mean(times)
        x /= np.where(self.active, self.scale(times), np.nan)
        return x

    def whiten(self, values: np.ndarray, times: Times) -> tuple[np.ndarray, np.ndarray]:
        errors, variances = self.system.own.since(times.ticks[0]).errors(self._own(values, times))
        spread = np.sqrt(variances)
        return errors / spread, spread * self.scale(times)

    def innovations(self, values: np.ndarray, times: Times) -> np.ndarray:
        """Without the error just after a gap, which mixes several innovations.

        It is less correlated with other sites' errors than an innovation is, and would be taken
        for noise of the site's own.
        """
        x, own = self._own(values, times), self.system.own.since(times.ticks[0])
        complete = not (np.isnan(x.sum(axis=0)) & self.active).any()
        if complete and (errors := own.filtered(x)) is not None:
            return errors  # and no kernel has had to be loaded
        errors, variances = own.errors(x)
        if not complete:
            # Without MA terms, the variance of a complete series is 1 from its p-th step on.
            settled = len(x) if own.ma.any() else min(own.order + 1, len(x))
            _, usual = own.errors(np.zeros((settled, x.shape[1])))
            errors[:settled][variances[:settled] > 1.01 * usual] = np.nan
            errors[settled:][variances[settled:] > 1.01] = np.nan
        return errors / np.sqrt(variances)

    def initial_state(self, noise: Callable[[int], np.ndarray], tick: int) -> np.ndarray:
        return self.system.since(tick).first_state(noise)

    def advance(
        self, state: np.ndarray, innovations: np.ndarray, times: Times
    ) -> tuple[np.ndarray, np.ndarray]:
        self.system.since(times.ticks[0]).advance(state, innovations)
        innovations *= self.scale(times)
        innovations += self.mean(times)
        return innovations, state

    def _own(self, values: np.ndarray, times: Times) -> np.ndarray:
        x = self.anomalies(values, times)
        return x - self.system.since(times.ticks[0]).driven(x)[0] if self.system.is_coupled else x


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

    @property
    def links_sites(self) -> bool:
        """Whether a site follows others. Censored scores are then drawn for all sites together."""
        return False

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
