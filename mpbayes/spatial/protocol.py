"""What a model of the innovations has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.stepwise.settings import Settings
from mpbayes.stepwise.step import Step


@dataclass(frozen=True)
class Source:
    """How a step gets ``innovations`` (replicate, *sites), which are NaN where there is none.

    They are lazy if the data are.
    """

    needs: Sequence[str]
    prepare: Callable[..., Any]

    def step(
        self,
        model: Callable[..., Any],
        *,
        needs: Sequence[str] = (),
        prepare: Sequence[Callable[..., Any]] = (),
        **options: Any,
    ) -> Step:
        """A `Step` whose functions can take ``innovations``."""
        return Step(
            model,
            needs=[*self.needs, *needs],
            prepare=[self.prepare, *prepare],
            drop_failed=False,
            **options,
        )


class Law(ABC):
    """The distribution of one time step's innovations, N(0, R), at given parameters."""

    has_density: np.ndarray  # marks the sites that `logpdf` can take values of

    @property
    def has_covariance(self) -> np.ndarray:
        """Marks the sites that `correlation` and `related` can take."""
        return self.has_density

    @abstractmethod
    def logpdf(self, innovations: np.ndarray) -> float:
        """The log density of (replicate, site) values, with NaN marginalised."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent fields, (count, site)."""

    @abstractmethod
    def correlation(self, sites: np.ndarray) -> np.ndarray:
        """The block of R for some sites."""

    @abstractmethod
    def related(self, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
        """For each of ``sites``, up to ``count`` of ``among`` that tell most about it."""

    def extended(self, points: np.ndarray) -> "Law":
        """The law with new sites added after the others."""
        raise ValueError(
            "This spatial model gives correlations only between its own sites, so it cannot "
            "predict at new places. Fit Matern() for that."
        )


class SpatialModel(Settings, ABC):
    """A frozen dataclass of settings. Users see only its constructor."""

    def _check(self, panel: Panel) -> list[str]:
        """Refuse data that the model cannot fit, and return any notes for the user."""
        return []

    def _outline(self) -> list[tuple[str, str, list[str]]]:
        """For display: each stage's name, what it is repeated over, and its parameters."""
        return []

    @abstractmethod
    def _steps(self, space: Space, source: Source) -> list[Step]:
        """The steps that estimate its parameters."""

    def _completed(self, space: Space, params: xr.Dataset, status: xr.Dataset) -> xr.Dataset:
        """The estimates, with whatever the model derives from them or fills in."""
        return params

    def _distinct(self, space: Space, innovations: np.ndarray) -> np.ndarray:
        """Marks the sites that the likelihood takes, which may leave out copies of others."""
        return np.ones(space.size, dtype=bool)

    @abstractmethod
    def _joint(self, space: Space, params: xr.Dataset, innovations: Any, now: np.ndarray) -> Any:
        """Add the parameters to the open model, and return the log density of ``innovations``.

        That is a (replicate, site) tensor with NaN at gaps, and ``now`` is its value at ``params``.
        """

    @abstractmethod
    def _law(self, space: Space, params: xr.Dataset) -> Law:
        """The distribution at given parameters, after checking them."""


def required(params: xr.Dataset, name: str, low: float, high: float) -> xr.DataArray:
    """A parameter, if it is there and lies in [low, high]. Some entries may be NaN."""
    if name not in params:
        raise ValueError(f"The parameters lack {name!r}, which this model needs.")
    values = params[name]
    if values.isnull().all():
        raise ValueError(
            f"{name!r} is NaN, so there is no joint model. If it comes from a fit, its step did "
            "not succeed: see fit.status, and try another spatial model."
        )
    if ((values < low) | (values > high)).any():
        raise ValueError(f"{name!r} must lie between {low:g} and {high:g}.")
    return values


def required_number(params: xr.Dataset, name: str, low: float, high: float) -> float:
    """As `required`, for a parameter that all sites share."""
    values = required(params, name, low, high)
    if values.ndim:
        raise ValueError(f"{name!r} must be one number; it has the dims {values.dims}.")
    return float(values)


def random_sites(space: Space, params: xr.Dataset) -> np.ndarray:
    """Marks the sites that have innovations: those neither masked, unfitted nor constant."""
    return space.flatten(params["sigma"]) > 0
