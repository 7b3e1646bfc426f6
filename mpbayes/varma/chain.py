"""A model's parts, bound to some sites: their parameters, and their laws at given values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Values, gathered
from mpbayes.data.panel import Layout
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.margin import MarginLaw, MarginModel
from mpbayes.parts.parameters import Parameter, checked
from mpbayes.parts.part import Part
from mpbayes.parts.spatial import SpatialModel
from mpbayes.parts.temporal import TemporalLaw, TemporalModel
from mpbayes.spatial.independent import Independent
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.arma import ARMA
from mpbayes.varma import whitening
from mpbayes.varma.censoring.completion import Completer
from mpbayes.varma.process import Process, Unchanged

_EXPECTED = {
    "margin": (MarginModel, "a model of each site's distribution, such as Margin('gev')"),
    "temporal": (TemporalModel, "a model of each site's series, such as ARMA(p=2)"),
    "spatial": (SpatialModel, "a model of the innovations, such as AxiallySymmetric()"),
}


@dataclass(frozen=True)
class Parts:
    """See `DiagonalVARMA`."""

    temporal: TemporalModel = field(default_factory=ARMA)
    spatial: SpatialModel = field(default_factory=Independent)
    margin: MarginModel | None = None

    def __post_init__(self) -> None:
        for role, part in links(self).items():
            kind, description = _EXPECTED[role]
            if not isinstance(part, kind):
                raise TypeError(
                    f"`{role}` must be {description}; got {part!r}. For one of your own, make an "
                    f"instance of a subclass of mpbayes.extend.{kind.__name__}."
                )


def links(parts: Parts) -> dict[str, Part]:
    """By role, in order from the data to white noise."""
    first: dict[str, Part] = {} if parts.margin is None else {"margin": parts.margin}
    return first | {"temporal": parts.temporal, "spatial": parts.spatial}


@dataclass(frozen=True, eq=False)
class Chain:
    parts: Parts
    domain: Domain

    @classmethod
    def of(cls, parts: Parts, layout: Layout, covariates: Sequence[str]) -> "Chain":
        everywhere = np.ones(layout.space.size, dtype=bool)
        domain = Domain(layout.space, layout.time.steps_a_year, tuple(covariates), everywhere)
        return cls(parts, domain)

    def domain_of(self, role: str, active: np.ndarray | None = None) -> Domain:
        """As one part sees it."""
        return replace(
            self.domain,
            active=self.domain.active if active is None else active,
            normal_scores=role != "margin" and self.parts.margin is not None,
        )

    @cached_property
    def declared(self) -> dict[str, Sequence[Parameter]]:
        """The parameters of each part, by its role."""
        found = {k: part.parameters(self.domain_of(k)) for k, part in links(self.parts).items()}
        names = [parameter.name for each in found.values() for parameter in each]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"The parameter {twice[0]!r} is declared twice. Rename one of them.")
        return found

    @cached_property
    def _completers(self) -> dict[bool, Completer]:
        return {jointly: Completer(self.domain.space, jointly) for jointly in (False, True)}

    def scores(
        self, law: MarginLaw, values: Values, times: Times, kept: np.ndarray, jointly: bool
    ) -> Values:
        """Normal scores. Censored ones are drawn given their site's, or ``jointly`` given all."""
        if isinstance(law, Unchanged):
            return values
        if law.censors:
            values = gathered(values, "A model with zeros works in memory, where the data")
        found = whitening.scores(law, values, times)
        if not law.censors or not (censored := law.censored(values)).any():
            return found
        return self._completers[jointly](values, found, censored, kept)

    @property
    def parameters(self) -> list[Parameter]:
        return [parameter for each in self.declared.values() for parameter in each]

    def margin_law(self, params: xr.Dataset, check: bool = True) -> MarginLaw:
        if self.parts.margin is None:
            return Unchanged(self.domain.active)
        domain = self.domain_of("margin")
        params = self._checked("margin", domain, params) if check else params
        return self.parts.margin.law(domain, params)

    def temporal_law(
        self, params: xr.Dataset, active: np.ndarray, check: bool = True
    ) -> TemporalLaw:
        domain = self.domain_of("temporal", active)
        params = self._checked("temporal", domain, params) if check else params
        return self.parts.temporal.law(domain, params)

    def process(self, params: xr.Dataset, check: bool = True) -> Process:
        """The joint model. The parameters of a refit or of a posterior draw need no ``check``."""
        margin = self.margin_law(params, check)
        temporal = self.temporal_law(params, margin.active, check)
        domain = self.domain_of("spatial", margin.active & temporal.active)
        params = self._checked("spatial", domain, params) if check else params
        return Process(margin, temporal, self.parts.spatial.law(domain, params))

    def has_estimates(self, params: xr.Dataset) -> np.ndarray:
        """Marks the sites at which the first part has them."""
        space, first = self.domain.space, next(iter(self.declared.values()))
        known = [params[p.name].notnull() for p in first if (p.per, p.kind) == ("site", "estimate")]
        by_site = [space.flatten(a.any([d for d in a.dims if d not in space.dims])) for a in known]
        return np.all(by_site, axis=0) if by_site else self.domain.active

    def _checked(self, role: str, domain: Domain, params: xr.Dataset) -> xr.Dataset:
        params = checked(params, self.declared[role], domain.space)
        for parameter in self.declared[role]:
            # A site without estimates is simply left out, but all sites need what they share.
            essential = parameter.kind == "estimate" and (role == "spatial" or not parameter.per)
            if essential and params[parameter.name].isnull().all():
                raise ValueError(
                    f"{parameter.name!r} is NaN, so there is no joint model. If it comes from a "
                    f"fit, its step did not succeed: see fit.status, and try another {role} model."
                )
        links(self.parts)[role].check_params(domain, params)
        return params
