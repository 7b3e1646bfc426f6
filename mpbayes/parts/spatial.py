"""The last link: from innovations to white noise."""

from abc import ABC, abstractmethod

import numpy as np
import xarray as xr

from mpbayes.parts.domain import Domain
from mpbayes.parts.part import Part
from mpbayes.stepwise.compat import Tensor, cached_property

_BLOCK = 200  # sites whose correlations with all others are held at once


class OnlyOwnSites(ValueError):
    """A law cannot be `extended`."""


class SpatialLaw(ABC):
    """One time's innovations at given parameters: of mean 0, variance 1 and correlation R.

    Any law can simulate and score. Only one that `is_gaussian` can also predict.

    Attributes
    ----------
    has_density
        (site,): marks the sites that `logpdf` can take values of.
    links_sites
        Whether any site tells of another.
    """

    has_density: np.ndarray
    links_sites: bool = True

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether it is N(0, R). This default tests that `logpdf` is quadratic along a draw."""
        field = np.where(self.has_density, self.draw(np.random.default_rng(0), 1), np.nan)
        centre, once, twice = (self.logpdf(factor * field) for factor in (0, 1, 2))
        return bool(np.isclose(twice - centre, 4 * (once - centre), rtol=1e-3))

    @property
    def has_covariance(self) -> np.ndarray:
        """Marks the sites that `correlation` and `related` can take."""
        return self.has_density

    @abstractmethod
    def logpdf(self, innovations: np.ndarray) -> float:
        """The log density of (replicate, site) values, summed, with NaN marginalised."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent fields, (count, site)."""

    @abstractmethod
    def correlation(self, sites: np.ndarray) -> np.ndarray:
        """The block of R for some site numbers."""

    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        """For each of ``sites``, up to ``count`` of ``among`` that tell most about it.

        This default goes through every correlation. A law of many sites should know better.
        """
        blocks = [np.zeros((0, min(count, len(among))), dtype=int)]
        for first in range(0, len(sites), _BLOCK):
            some = sites[first : first + _BLOCK]
            both, at = np.unique(np.r_[some, among], return_inverse=True)
            strength = np.abs(self.correlation(both)[np.ix_(at[: len(some)], at[len(some) :])])
            blocks.append(among[np.argsort(-strength, axis=1, kind="stable")[:, :count]])
        return np.concatenate(blocks)

    def at(self, tick: int) -> "SpatialLaw":
        """The law at one time, if it varies. Times that share one should get the same object."""
        return self

    def extended(self, points: np.ndarray) -> "SpatialLaw":
        """The law with new sites added after the others, at points like ``space.points``."""
        raise OnlyOwnSites("This spatial model gives correlations only between its own sites.")


class GaussianLaw(SpatialLaw):
    """A law that is N(0, R) by construction, which spares it the test."""

    is_gaussian = True


def by_law(law: SpatialLaw, ticks: np.ndarray) -> list[tuple[SpatialLaw, np.ndarray | slice]]:
    """Each law that holds at some of these ticks, and their positions."""
    if type(law).at is SpatialLaw.at:
        return [(law, slice(None))]
    if len(ticks) and (ticks == ticks[0]).all():
        return [(law.at(int(ticks[0])), np.arange(len(ticks)))]
    groups: dict[int, tuple[SpatialLaw, list[int]]] = {}
    for position, tick in enumerate(ticks.tolist()):
        own = law.at(tick)
        groups.setdefault(id(own), (own, []))[1].append(position)
    return [(own, np.array(positions)) for own, positions in groups.values()]


class SpatialModel(Part):
    """A model of the innovations' correlation. Its steps' functions can also take, by name:

    ``innovations``
        (replicate, sites…), with NaN where there is none; lazy if the data are. Its coordinate
        ``tick`` is the time of each replicate, and ``leverage`` the share of it that the fitted
        mean has used up.
    ``active``
        (sites…): marks those that have innovations.
    """

    @abstractmethod
    def law(self, domain: Domain, params: xr.Dataset) -> SpatialLaw:
        """Its law at given parameters."""

    def check_variables(self) -> None:
        """Raise a ValueError unless it can take each of several variables' sites as a site."""
        raise ValueError(
            f"{type(self).__name__} cannot join several variables: it knows only where a site is, "
            "but their link may change sign from place to place. Use Nonstationary() or "
            "Unstructured(), or fit each variable alone."
        )

    def distinct(self, domain: Domain, innovations: np.ndarray) -> np.ndarray:
        """For `refine`: marks the sites that count, which may leave out copies of others."""
        return np.ones(domain.space.size, dtype=bool)

    def joint(
        self, domain: Domain, params: xr.Dataset, innovations: Tensor, now: np.ndarray
    ) -> Tensor:
        """For `refine`: add the parameters to the open model, and return the log density.

        ``innovations`` is (replicate, site) with NaN at gaps, and ``now`` its value at ``params``.
        """
        raise ValueError(
            f"{type(self).__name__} has no `joint` method, so there is no joint model to refine. "
            "Keep the stepwise fit."
        )
