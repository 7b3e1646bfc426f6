"""Lags between variables: their parameters, and the law that those give.

Each variable is first fitted alone. What that leaves of its series then follows the last
amplitudes of every variable's first modes, by the season.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from mpbayes.parts.domain import Domain
from mpbayes.parts.parameters import Parameter
from mpbayes.parts.temporal import LinearSeries
from mpbayes.stepwise.variables import POSITIVE
from mpbayes.temporal.coupled.coupling import Coupled, joined
from mpbayes.temporal.coupled.links import Links
from mpbayes.varma.several.laws import SideBySide
from mpbayes.varma.several.names import prefix_of

COUPLING, SIGMA, PRIOR_SD = "cross_coupling", "cross_sigma", "cross_prior_sd"
DIMS = SOURCE, MODE, TERM, LAG = "cross_variable", "cross_mode", "cross_term", "cross_lag"
TERMS = ("constant", "cos1", "sin1")
DECLARED = (
    Parameter(
        COUPLING,
        "effect of a variable's mode, over the site's sigma",
        "site",
        dict.fromkeys(DIMS),
        prior="normal, set from the data",
        optional=True,
    ),
    Parameter(SIGMA, "share of sigma that is left", "site", range=POSITIVE, optional=True),
    Parameter(PRIOR_SD, "prior sd of cross_coupling", dims=dict.fromkeys(DIMS), kind="interim"),
)

_SHORTEST_PERIOD = 3  # time steps, for a cosine and a sine


@runtime_checkable
class HasModes(Protocol):
    """A temporal model whose law has `Coupled` dynamics, which other variables can follow."""

    def period_of_links(self) -> float | None:
        """In time steps, if it is not the year."""


def has_links(params: xr.Dataset, variable: str) -> bool:
    """Whether a variable follows the others."""
    name = prefix_of(variable) + COUPLING
    return name in params and bool(np.nan_to_num(params[name].values).any())


@dataclass(frozen=True, eq=False)
class Lags:
    domain: Domain
    names: tuple[str, ...]  # of the variables that follow each other
    period: float | None

    @classmethod
    def of(cls, parts: Mapping[str, Any], domain: Domain) -> "Lags":
        able = {name: part for name, part in parts.items() if isinstance(part, HasModes)}
        periods = (part.period_of_links() for part in able.values())
        period = next(filter(None, periods), domain.steps_a_year or 0)
        names = tuple(able) if len(able) > 1 and not domain.lacks(COUPLING) else ()
        return cls(domain, names, period if period >= _SHORTEST_PERIOD else None)

    @property
    def parameters(self) -> list[Parameter]:
        """Their dims are the same for all variables, and so have no prefix."""
        return [
            replace(each, name=prefix_of(name) + each.name)
            for name in self.names
            for each in DECLARED
        ]

    def law(self, laws: Sequence[LinearSeries], params: xr.Dataset) -> SideBySide:
        """From each variable's own. Parameters without any links are those of a fit with none."""
        given = [name for name in self.names if prefix_of(name) + COUPLING in params]
        return self.linked(laws, {name: self._effects(name, params) for name in given})

    def linked(
        self, laws: Sequence[LinearSeries], effects: Mapping[str, tuple[np.ndarray, np.ndarray]]
    ) -> SideBySide:
        """``effects`` has, by variable, the loadings (*DIMS, site) and the noise that is left."""
        space, system = self.domain.space, joined([law.system for law in laws])
        effects = {name: pair for name, pair in effects.items() if pair[0].any()}
        if not effects or not isinstance(system, Coupled):
            return SideBySide(laws, system)
        shape = next(iter(effects.values()))[0].shape[:-1]
        loadings, noise = np.zeros((*shape, space.size)), np.ones(space.size)
        for name, (own_loadings, own_noise) in effects.items():
            loadings[..., space.sites_of(name)] = own_loadings
            noise[space.sites_of(name)] = own_noise
        follows = loadings.reshape(-1, space.size).any(axis=0) & (noise > 0)
        follows &= np.concatenate([law.active for law in laws])
        numbers, seasonal = self.mode_numbers(laws, shape[1]), loadings[:, :, 1:].any()
        loadings = (loadings * follows)[numbers >= 0][:, : None if seasonal else 1]
        links = Links(numbers[numbers >= 0], loadings, self.period if seasonal else None)
        return SideBySide(laws, system.with_links(links, np.where(follows, noise, 1)), follows)

    def mode_numbers(self, laws: Sequence[LinearSeries], count: int) -> np.ndarray:
        """(variable, mode): where the first modes of each lie among all; -1 if it has no more."""
        numbers, first = {}, 0
        for name, law in zip(self.domain.space.variables, laws, strict=True):
            own = len(law.system.loadings) if isinstance(law.system, Coupled) else 0
            numbers[name] = np.where(np.arange(count) < own, first + np.arange(count), -1)
            first += own
        return np.array([numbers[name] for name in self.names])

    def _effects(self, name: str, params: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        space, prefix = self.domain.space.single, prefix_of(name)
        coupling = params[prefix + COUPLING]
        if prefix + SIGMA not in params:
            raise ValueError(f"The parameters lack {prefix + SIGMA!r}, which its links need.")
        sources = coupling[SOURCE].values.tolist() if set(DIMS) <= set(coupling.dims) else []
        if set(sources) != set(self.names):
            raise ValueError(
                f"{coupling.name!r} must have the dims {DIMS}, and {SOURCE!r} the labels "
                f"{list(self.names)}. For no lags between variables, drop it."
            )
        loadings = np.nan_to_num(space.flatten(coupling.sel({SOURCE: list(self.names)}), *DIMS))
        if loadings.shape[2] not in (1, len(TERMS) if self.period else 1):
            raise ValueError(
                f"{coupling.name!r} has {loadings.shape[2]} values of {TERM!r}. They must be "
                f"{TERMS}; or the first alone, if there are no dates and no `period`."
            )
        return loadings, space.flatten(params[prefix + SIGMA])
