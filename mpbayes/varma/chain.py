"""A model's parts, bound to some sites: their parameters, and their laws at given values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Values, gathered
from mpbayes.compute.snapshot import HoldsUserCode, snapshot
from mpbayes.data.panel import Layout
from mpbayes.parts.domain import Domain, Seasons, Times
from mpbayes.parts.margin import MarginLaw, MarginModel, Unchanged
from mpbayes.parts.parameters import Parameter, checked
from mpbayes.parts.part import is_built_in
from mpbayes.parts.spatial import SpatialModel
from mpbayes.parts.temporal import LinearSeries, TemporalLaw, TemporalModel
from mpbayes.spatial.independent import Independent
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.arma.model import ARMA
from mpbayes.varma import whitening
from mpbayes.varma.censoring.completion import Completer
from mpbayes.varma.censoring.latent import bounded, limits_of
from mpbayes.varma.process import Process
from mpbayes.varma.several.names import Prefixed
from mpbayes.varma.several.parts import MarginByVariable, TemporalByVariable

_EXPECTED = {
    "margin": (MarginModel, "a model of each site's distribution, such as Margin('gev')"),
    "temporal": (TemporalModel, "a model of each site's series, such as ARMA(p=2)"),
    "spatial": (SpatialModel, "a model of the innovations, such as AxiallySymmetric()"),
}


@dataclass(frozen=True)
class Parts(HoldsUserCode):
    """See `DiagonalVARMA`."""

    temporal: TemporalModel | Mapping[str, TemporalModel] = field(default_factory=ARMA)
    spatial: SpatialModel = field(default_factory=Independent)
    margin: MarginModel | Mapping[str, MarginModel | None] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.margin, Mapping):
            given = {name: part for name, part in self.margin.items() if part is not None}
            object.__setattr__(self, "margin", given or None)
        for role, given in by_role(self).items():
            kind, description = _EXPECTED[role]
            several = isinstance(given, Mapping) and given and role != "spatial"
            for part in given.values() if several else [given]:
                if not isinstance(part, kind):
                    raise TypeError(
                        f"`{role}` must be {description}; got {part!r}. For one of your own, make "
                        f"an instance of a subclass of mpbayes.extend.{kind.__name__}."
                    )


def by_role(parts: Parts) -> dict[str, Any]:
    """As the user gave them, in order from the data to white noise."""
    first = {} if parts.margin is None else {"margin": parts.margin}
    return first | {"temporal": parts.temporal, "spatial": parts.spatial}


def named_variables(parts: Parts) -> list[str]:
    dicts = (given for given in (parts.temporal, parts.margin) if isinstance(given, Mapping))
    return list(dict.fromkeys(name for given in dicts for name in given))


def for_variable(parts: Parts, name: str) -> Parts:
    """A lone variable's name is empty, but the parts may be given under its own."""
    name = name or next(iter(named_variables(parts)), "")

    def own(given: Any) -> Any:
        return given.get(name) if isinstance(given, Mapping) else given

    if own(parts.temporal) is None:
        raise ValueError(
            f"`temporal` has no model for {name!r}. Add one, or leave that variable out."
        )
    return Parts(own(parts.temporal), parts.spatial, own(parts.margin))


@dataclass(frozen=True, eq=False)
class Chain:
    parts: Parts
    domain: Domain

    @classmethod
    def of(cls, parts: Parts, layout: Layout, covariates: Sequence[str]) -> "Chain":
        space, time = layout.space, layout.time
        known = list(space.variables or filter(None, [layout.name]))
        if odd := [name for name in named_variables(parts) if name not in known]:
            raise ValueError(
                f"The model has a part for the variable {odd[0]!r}, but the data have {known}. "
                "Pass a Dataset that has it, or leave it out of the model."
            )
        everywhere = np.ones(space.size, dtype=bool)
        domain = Domain(space, time.steps_a_year, tuple(covariates), everywhere)
        parts = parts if is_built_in(vars(parts)) else snapshot(parts)
        return cls(parts, replace(domain, year_phase=time.year_phase, steps_a_day=time.steps_a_day))

    @classmethod
    def example(cls, parts: Parts) -> "Chain":
        """For a model that has met no data yet."""
        domain = Domain.example()
        if len(names := named_variables(parts)) > 1:
            space = domain.space.for_variables(names)
            domain = replace(domain, space=space, active=np.ones(space.size, dtype=bool))
        return cls(parts, domain)

    @cached_property
    def links(self) -> dict[str, Any]:
        """One part for each role, in order from the data to white noise."""
        if not (names := self.domain.space.variables):
            return by_role(for_variable(self.parts, ""))
        self.parts.spatial.check_variables()
        own = {name: for_variable(self.parts, name) for name in names}
        margins = {name: each.margin for name, each in own.items() if each.margin is not None}
        temporal = TemporalByVariable(
            {k: each.temporal for k, each in own.items()}, frozenset(margins)
        )
        return by_role(
            Parts(temporal, self.parts.spatial, MarginByVariable(margins) if margins else None)
        )

    def of_variable(self, name: str, spatial: SpatialModel | None = None) -> "Chain":
        """One of its variables, with independent sites unless ``spatial`` is given."""
        domain = self.domain.of_variable(name)
        return Chain(
            replace(for_variable(self.parts, name), spatial=spatial or Independent()), domain
        )

    @cached_property
    def has_margin(self) -> np.ndarray:
        """Marks the sites at which the temporal part describes normal scores."""
        space = self.domain.space
        own = [for_variable(self.parts, name) for name in space.names]
        return np.repeat([each.margin is not None for each in own], space.single.size)

    @cached_property
    def seasons(self) -> Seasons | None:
        """Those over which the dependence varies."""
        by_part = (part.seasons(self.domain_of(role)) for role, part in self.links.items())
        return next(filter(None, by_part), None)

    def domain_of(self, role: str, active: np.ndarray | None = None) -> Domain:
        """As one part sees it."""
        return replace(
            self.domain,
            active=self.domain.active if active is None else active,
            normal_scores=role != "margin" and "margin" in self.links,
        )

    @cached_property
    def declared(self) -> dict[str, Sequence[Parameter]]:
        """The parameters of each part, by its role."""
        by_part = {k: part.parameters(self.domain_of(k)) for k, part in self.links.items()}
        names = [parameter.name for each in by_part.values() for parameter in each]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"The parameter {twice[0]!r} is declared twice. Rename one of them.")
        return by_part

    @cached_property
    def _completers(self) -> dict[tuple[bool, bool], Completer]:
        """By whether they join the sites, and whether they lack the variables without a margin."""
        kinds = product((False, True), (False, True))
        return {kind: Completer(self.domain.space, kind[0], self.seasons) for kind in kinds}

    def scores(
        self,
        law: MarginLaw,
        values: Values,
        times: Times,
        kept: np.ndarray,
        temporal: TemporalLaw | None,
    ) -> Values:
        """The first field's normal scores.

        Censored ones are drawn given their site's; or given all that a model of all sites is
        fitted to. That is the spatial one if the ``temporal`` law is known.
        """
        if law.censors:
            values = gathered(values, "A model with zeros works in memory, where the data")
        normal = whitening.scores(law, values, times)
        if not law.censors or not law.censored(values).any():
            return normal
        standard, jointly = normal.copy(), bool(temporal) or self.links["temporal"].links_sites
        series = temporal.as_linear() if temporal else None
        if series is None:
            standard[..., ~self.has_margin] = np.nan
        elif not self.has_margin.all():
            for member, own in enumerate(standard):
                when = times.select(member)
                spread = np.where(series.active, series.spread(when), np.nan)
                own[:] = np.where(self.has_margin, own, (own - series.mean(when)) / spread)
        known, sides = bounded(law, values, standard, times)
        limits = partial(limits_of, law, values, times)
        complete = self._completers[jointly, series is None and not self.has_margin.all()]
        normal[sides != 0] = complete(values, known, sides, limits, kept, times.ticks)
        return normal

    @property
    def parameters(self) -> list[Parameter]:
        return [parameter for each in self.declared.values() for parameter in each]

    def margin_law(self, params: xr.Dataset, check: bool = True) -> MarginLaw:
        if "margin" not in self.links:
            return Unchanged(self.domain.active)
        domain = self.domain_of("margin")
        params = self._checked("margin", domain, params) if check else params
        return self.links["margin"].law(domain, params)

    def temporal_law(
        self, params: xr.Dataset, active: np.ndarray, check: bool = True
    ) -> TemporalLaw:
        domain = self.domain_of("temporal", active)
        params = self._checked("temporal", domain, params) if check else params
        return self.links["temporal"].law(domain, params)

    def process(self, params: xr.Dataset, check: bool = True) -> Process:
        """The joint model. The parameters of a refit or of a posterior draw need no ``check``."""
        margin = self.margin_law(params, check)
        temporal = self.temporal_law(params, margin.active, check)
        domain = self.domain_of("spatial", margin.active & temporal.active)
        params = self._checked("spatial", domain, params) if check else params
        process = Process(margin, temporal, self.parts.spatial.law(domain, params))
        return replace(process, temporal=temporal.given(process.noise))

    def linear_law(self, params: xr.Dataset) -> LinearSeries | None:
        """The temporal law at any estimates, if it is linear."""
        return self.temporal_law(params, self.domain.active, check=False).as_linear()

    def has_estimates(self, params: xr.Dataset) -> np.ndarray:
        """Marks the sites at which the first part has them."""
        space, marks = self.domain.space.single, []
        for name in self.domain.space.names:
            first = Prefixed(name, next(iter(self.of_variable(name).declared.values()))).parameters
            own = (
                params[p.name].notnull() for p in first if (p.per, p.kind) == ("site", "estimate")
            )
            known = [space.flatten(a.any([d for d in a.dims if d not in space.dims])) for a in own]
            marks.append(np.all([np.ones(space.size, bool), *known], axis=0))
        return np.concatenate(marks)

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
        self.links[role].check_params(domain, params)
        return params
