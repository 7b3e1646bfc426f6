"""Each variable's own margin or temporal model, as one part of a chain."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Domain, Seasons, Times
from mpbayes.parts.margin import MarginLaw, MarginModel, Unchanged
from mpbayes.parts.parameters import Parameter
from mpbayes.parts.part import Part
from mpbayes.parts.temporal import LinearSeries, TemporalModel
from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.step import Step
from mpbayes.varma.process import linear
from mpbayes.varma.several.lag_fitting import LagFitting
from mpbayes.varma.several.lags import COUPLING, Lags
from mpbayes.varma.several.laws import Margins, SideBySide
from mpbayes.varma.several.names import Prefixed


@contextmanager
def concerning(variable: str) -> Iterator[None]:
    """With the variable named in any refusal."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{variable}: {error}") from None


@dataclass(frozen=True, repr=False)
class _ByVariable(Part):
    parts: Mapping[str, Any]
    scored: frozenset[str] = frozenset()  # the variables whose values here are normal scores

    def parameters(self, domain: Domain) -> list[Parameter]:
        return [each for name in self.parts for each in self._prefixed(domain, name).parameters]

    def steps(self, domain: Domain) -> list[Step]:
        found: list[Step] = []
        for name, part in self.parts.items():
            with concerning(name):
                found += map(self._prefixed(domain, name).step, part.steps(self._own(domain, name)))
        return found

    def seasons(self, domain: Domain) -> Seasons | None:
        found = (part.seasons(self._own(domain, name)) for name, part in self.parts.items())
        return next(filter(None, found), None)

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        notes = []
        for name, part in self.parts.items():
            own = data.of_variable(name), times.select(site=domain.space.sites_of(name))
            with concerning(name):
                lines = part.check_data(self._own(domain, name), *own) or []
            notes += [f"{name}: {line}" for line in lines]
        return notes

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        for name, part in self.parts.items():
            with concerning(name):
                part.check_params(self._own(domain, name), self._prefixed(domain, name).own(params))

    def widening(
        self, domain: Domain, params: xr.Dataset, data: Panel, times: Times
    ) -> dict[str, xr.Variable]:
        found = {}
        for name, part in self.parts.items():
            prefixed, when = (
                self._prefixed(domain, name),
                times.select(site=domain.space.sites_of(name)),
            )
            given = self._own(domain, name), prefixed.own(params), data.of_variable(name), when
            for key, factors in part.widening(*given).items():
                dims = [prefixed.dims.get(str(dim), dim) for dim in factors.dims]
                found[prefixed.names[key]] = xr.Variable(dims, factors.values)
        return found

    def _law(self, domain: Domain, params: xr.Dataset, name: str) -> Any:
        own = self._prefixed(domain, name).own(params)
        return self.parts[name].law(self._own(domain, name), own)

    def _own(self, domain: Domain, name: str) -> Domain:
        return replace(domain.of_variable(name), normal_scores=name in self.scored)

    def _prefixed(self, domain: Domain, name: str) -> Prefixed:
        return Prefixed(name, self.parts[name].parameters(self._own(domain, name)))


class MarginByVariable(_ByVariable, MarginModel):
    def law(self, domain: Domain, params: xr.Dataset) -> MarginLaw:
        return Margins(
            [
                self._law(domain, params, name)
                if name in self.parts
                else Unchanged(domain.of_variable(name).active)
                for name in domain.space.variables
            ]
        )


class TemporalByVariable(_ByVariable, TemporalModel):
    @property
    def links_sites(self) -> bool:
        return any(self.parts[name].links_sites for name in self.scored)

    def parameters(self, domain: Domain) -> list[Parameter]:
        return super().parameters(domain) + Lags.of(self.parts, domain).parameters

    def steps(self, domain: Domain) -> list[Step]:
        alone = super().steps(domain)
        fitting = LagFitting(Lags.of(self.parts, domain), partial(self._laws, domain))
        return alone + fitting.steps([name for step in alone for name in step.estimates])

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        super().check_params(domain, params)
        if not Lags.of(self.parts, domain).names:
            return
        if (law := self.law(domain, params)).following.any() and law.system.memory >= 1:
            raise ValueError(
                f"With these values of {COUPLING!r} the variables grow without bound, at least in "
                "some season, so a run has no law to start from. Make them smaller, or drop them."
            )

    def law(self, domain: Domain, params: xr.Dataset) -> SideBySide:
        return Lags.of(self.parts, domain).law(self._laws(domain, params), params)

    def _laws(self, domain: Domain, params: xr.Dataset) -> list[LinearSeries]:
        laws = (self._law(domain, params, name) for name in domain.space.variables)
        return [linear(law, "be joined with other variables'") for law in laws]

    def joint(
        self,
        domain: Domain,
        params: xr.Dataset,
        values: np.ndarray,
        times: Times,
        counted: np.ndarray,
    ) -> Tensor:
        raise ValueError("A fit of several variables cannot be refined. Keep the stepwise fit.")
