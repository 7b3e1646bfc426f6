"""A chain as an ordinary `Plan`, and the data that it is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from mpbayes.compute.checksum import same
from mpbayes.data.copies import without_gaps_in_copies
from mpbayes.data.panel import Layout, Panel
from mpbayes.data.space import VARIABLE
from mpbayes.data.templates import Templates
from mpbayes.parts.domain import SEASON, Seasons, Times, as_variable
from mpbayes.parts.parameters import Parameter, by_name, labelled
from mpbayes.parts.spatial import SpatialLaw, SpatialModel
from mpbayes.spatial.independent import Independent
from mpbayes.stepwise.compat import Model, pm
from mpbayes.stepwise.plan import Plan
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.step import Function, Step, names_read
from mpbayes.stepwise.structure import Structure
from mpbayes.stepwise.variables import held
from mpbayes.varma import whitening
from mpbayes.varma.censoring.recolouring import recoloured
from mpbayes.varma.chain import Chain
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.process import Process
from mpbayes.varma.several.names import prefix_of

Arrays = dict[str, xr.DataArray]

_PERSISTENT = 0.15  # a lag-1 correlation that makes a mean's error about 15% larger


def data_for(chain: Chain, panel: Panel, times: Times) -> xr.Dataset:
    """What `TemporalModel` lists, with ``series`` and ``present`` once more as ``uncut``.

    Innovations are taken from those, so a jackknife can leave times out of ``series`` without
    spoiling the innovations after them. A history that members share is left out likewise, in all
    but the first of them.
    """
    space = chain.domain.space
    values = without_gaps_in_copies(panel) if chain.declared["spatial"] else panel.values
    series = space.unflatten(values, "member", "time")
    present = xr.Variable(("member", "time"), panel.present)
    variables = {
        "series": series,
        "present": present,
        "uncut": series,
        "uncut_present": present,
        "gapless": panel.present.all() and not panel.survey.has_own_gaps,
        "ticks": ("time", times.ticks),
        "covariates": as_variable(space, times.table, "predictor"),
        "lowest": space.unflatten(panel.survey.low).variable,
        "highest": space.unflatten(panel.survey.high).variable,
    }
    data = xr.Dataset(variables, {"predictor": np.array(times.names, dtype=str)})
    return (
        _without(data, xr.Variable(present.dims, panel.repeated)) if panel.repeated.any() else data
    )


def plan_of(chain: Chain) -> Plan:
    """Each part's steps, given the estimates of the parts before it and what those make."""
    joins, sites = _Joins(chain), set(chain.domain.space.single.dims)
    feeds: dict[str, Function] = {"margin": joins.scores, "temporal": joins.innovations}
    steps: list[Step] = []
    prepare: list[Function] = []
    for role, part in chain.links.items():
        earlier = [name for step in steps for name in step.estimates]
        own = list(part.steps(chain.domain_of(role)))
        _check_declared(type(part).__name__, own, chain.declared[role])
        steps += [
            step.replace(
                needs=list(dict.fromkeys([*earlier, *step.needs])),
                prepare=[*prepare, *joins.asked_for(step), *step.prepare],
                masked=step.masked or _empty_sites(step, sites),
                drop_failed=False,  # every array keeps every site
            )
            for step in own
        ]
        prepare += [feeds[role]] if role in feeds else []
    return Plan(steps, simulate=joins.simulate, joint=joins.joint, leave_out=_leave_out)


def spatial_law_of(emulator: Emulator, spatial: SpatialModel, sites: np.ndarray) -> SpatialLaw:
    """Another spatial model, fitted to an emulator's innovations, on the marked sites."""
    chain, panel = emulator.chain, emulator.data("predict")
    domain, times = (
        chain.domain_of("spatial", sites),
        emulator.training("predict")[1],
    )
    spatial.check_data(domain, panel, times)
    if not (steps := spatial.steps(domain)):
        return spatial.law(domain, xr.Dataset())
    data = data_for(chain, panel, times)
    given = (data[k] for k in ("uncut", "uncut_present", "present", "ticks", "covariates"))
    estimates = {str(name): array for name, array in emulator.params.items()}
    data = data.assign(_Joins(chain).innovations(*given, **estimates))
    params = Plan(steps).fit(data, progressbar=False, warn=False).params
    if any(params[name].isnull().any() for step in steps for name in step.estimates):
        raise ValueError(f"New places need {spatial!r}, which cannot be fitted to these sites.")
    return spatial.law(domain, params)


def with_margin_memory(fitted: FittedPlan, chain: Chain) -> FittedPlan:
    """A margin's steps take their values as independent: `simplified`, if they plainly are not."""
    if not chain.has_margin.any():
        return fitted
    if (law := chain.linear_law(fitted.params)) and not law.system.is_coupled:
        sites = law.active & chain.has_margin
        rho = law.system.own.select(sites).partial_autocorrelations()[:, :1] if sites.any() else 0
        if not np.size(rho) or np.median(rho) < _PERSISTENT:
            return fitted
    own = {each.name for each in chain.declared["margin"]}
    stages = [
        [step.replace(simplified=True) if own & set(step.estimates) else step for step in stage]
        for stage in fitted.structure.stages
    ]
    plan = fitted.structure
    structure = Structure(stages, plan.simulate, plan.joint, plan.cluster, plan.leave_out)
    return replace(fitted, structure=structure)


def with_labels(params: xr.Dataset, chain: Chain, layout: Layout) -> xr.Dataset:
    """A plan's estimates with their declared names and units."""
    declared = by_name(chain.parameters)
    if odd := set(declared) ^ set(map(str, params)):
        name = min(odd)
        fault = "no step gives it" if name in declared else "no part declares it"
        raise ValueError(f"A part's `parameters` and its `steps` differ on {name!r}: {fault}.")
    units = dict.fromkeys(declared, layout.units)
    for name in layout.space.variables:
        own = (prefix_of(name) + each.name for each in chain.of_variable(name).parameters)
        units |= dict.fromkeys(own, layout.of_variable(name).units)
        params = params.assign_coords({VARIABLE: layout.space.coords[VARIABLE]})
    params = params.assign_attrs(layout.time.as_attrs())
    return params.assign({k: labelled(params[k], each, units[k]) for k, each in declared.items()})


def _check_declared(part: str, steps: Sequence[Step], declared: Sequence[Parameter]) -> None:
    if not all(isinstance(step, Step) for step in steps):
        raise TypeError(f"{part}.steps must return a list of mpbayes.Step.")
    if unknown := [n for step in steps for n in step.estimates if n not in by_name(declared)]:
        raise ValueError(
            f"A step of {part} estimates {unknown[0]!r}, which its `parameters` do not declare."
        )


def _empty_sites(step: Step, sites: set[str]) -> Function | None:
    by_site = set(step.over) - {SEASON, VARIABLE} == sites - {SEASON, VARIABLE}
    return _is_empty if by_site else None


def _is_empty(lowest: xr.DataArray) -> xr.DataArray:
    return lowest.isnull()


def _leave_out(data: xr.Dataset, dropped: np.ndarray) -> xr.Dataset:
    return _without(data, xr.Variable("time", dropped))


def _without(data: xr.Dataset, dropped: xr.Variable) -> xr.Dataset:
    series, present = data["series"].variable, data["present"].variable
    return data.assign(series=series.where(~dropped), present=present & ~dropped)


@dataclass(frozen=True, eq=False)
class _Joins:
    """The plan's functions that join one part to the next. They take its variables by name."""

    chain: Chain
    _last: list[tuple[Arrays, Process]] = field(default_factory=list, compare=False)
    _templates: Templates = field(default_factory=Templates, compare=False)

    def scores(
        self,
        uncut: xr.DataArray,
        present: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        **estimates: xr.DataArray,
    ) -> Arrays:
        """The normal scores, in place of the data."""
        space, times = self.chain.domain.space, self.chain.domain.times(ticks, covariates)
        law = self.chain.margin_law(self._gathered(estimates), check=False)
        values = space.flatten(uncut, "member", "time")
        values = self.chain.scores(law, values, times, present.values, None)
        return {"series": space.unflatten(values, "member", "time").where(present)}

    def asked_for(self, step: Step) -> list[Function]:
        """What costs too much to prepare for every step."""
        return [self.joint_scores] if "joint_scores" in names_read(step) else []

    def joint_scores(
        self,
        uncut: xr.DataArray,
        present: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        **estimates: xr.DataArray,
    ) -> Arrays:
        """The uncut scores, with those of zeros drawn given all variables."""
        space, times = self.chain.domain.space, self.chain.domain.times(ticks, covariates)
        params = self._gathered(estimates)
        margin = self.chain.margin_law(params, check=False)
        law = self.chain.temporal_law(params, margin.active, check=False)
        values = space.flatten(uncut, "member", "time")
        values = self.chain.scores(margin, values, times, present.values, law)
        return {"joint_scores": space.unflatten(values, "member", "time")}

    def innovations(
        self,
        uncut: xr.DataArray,
        uncut_present: xr.DataArray,
        present: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        **estimates: xr.DataArray,
    ) -> Arrays:
        space, times = self.chain.domain.space, self.chain.domain.times(ticks, covariates)
        params = self._gathered(estimates)
        margin = self.chain.margin_law(params, check=False)
        law = self.chain.temporal_law(params, margin.active, check=False)
        values = space.flatten(uncut, "member", "time")
        values = self.chain.scores(margin, values, times, present.values, law)
        rows, when = whitening.innovations(law, values, times, uncut_present.values, present.values)
        if margin.censors:
            seasons = (self.chain.seasons or Seasons(1, 1)).of(when)
            rows = recoloured(rows, values[..., self.chain.has_margin], seasons)
        terms = law.mean_terms + self.chain.has_margin.mean()  # a margin has at least a level
        leverage = np.full(len(when), terms / max(len(when), 1))
        coords = {"tick": ("replicate", when), "leverage": ("replicate", leverage)}
        plain, key = space.unflatten(rows, "replicate"), (when.tobytes(), terms)
        innovations = self._templates.filled(key, plain.data, lambda: plain.assign_coords(coords))
        return {"innovations": innovations, "active": space.unflatten(margin.active & law.active)}

    def simulate(
        self,
        rng: np.random.Generator,
        series: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        **estimates: xr.DataArray,
    ) -> dict[str, np.ndarray]:
        """New series with the same gaps."""
        domain = self.chain.domain
        values, times = (
            domain.space.flatten(series, "member", "time"),
            domain.times(ticks, covariates),
        )
        drawn = self._process(estimates).run_like(rng, values, times).reshape(series.shape)
        return {"series": drawn, "uncut": drawn}

    def joint(
        self,
        series: xr.DataArray,
        present: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        **estimates: xr.DataArray,
    ) -> Model:
        """The density of `density.score`, started at the estimates.

        An error that mixes several innovations, as after a gap, counts by its own density alone.
        """
        chain, parts, params = self.chain, self.chain.parts, xr.Dataset(estimates)
        if chain.has_margin.any():
            raise ValueError(
                "A model with a margin has no joint model to refine: the errors of its dependence "
                "would leak into the margins, and so into the tails. Keep the stepwise fit."
            )
        values = chain.domain.space.flatten(series, "member", "time")
        process, times = chain.process(params), chain.domain.times(ticks, covariates)
        rows, _ = whitening.innovations(process.temporal, values, times, present.values)
        scored = process.active & process.spatial.has_density
        scored &= parts.spatial.distinct(chain.domain_of("spatial", process.active), rows)
        counted = whitening.after_lags(process.temporal, present.values)
        now = np.where(scored, process.whiten(values, times)[0][counted], np.nan)
        mixed, pure = np.where(np.isnan(rows), now, np.nan), np.where(np.isnan(rows), np.nan, now)
        fields = np.flatnonzero(~np.isnan(pure).all(axis=1))
        with pm.Model() as model:
            domain = chain.domain_of("temporal", scored)
            errors = chain.links["temporal"].joint(domain, params, values, times, counted)
            errors = errors.reshape((-1, len(scored)))[held(np.flatnonzero(counted))]
            domain = chain.domain_of("spatial", scored)
            if not np.isnan(mixed).all():
                pm.Potential("after_gaps", Independent().joint(domain, params, errors, mixed))
            errors = errors[held(fields)] if len(fields) < len(now) else errors
            gaps = held(np.where(np.isnan(pure[fields]), np.nan, 0))
            density = parts.spatial.joint(domain, params, errors + gaps, pure[fields])
            pm.Potential("innovations", density)
        return model

    def _gathered(self, estimates: Arrays) -> xr.Dataset:
        key = tuple((name, array.shape) for name, array in estimates.items())
        data = {name: array.data for name, array in estimates.items()}
        return self._templates.filled(key, data, lambda: xr.Dataset(estimates))

    def _process(self, estimates: Arrays) -> Process:
        # A bootstrap draws hundreds of times at the same estimates.
        for known, process in self._last:
            if all(same(known[name].values, array.values) for name, array in estimates.items()):
                return process
        copies = {name: array.copy() for name, array in estimates.items()}
        process = self.chain.process(xr.Dataset(copies), check=False)
        self._last[:] = [(copies, process)]
        return process
