"""Posterior and prior draws, as the groups of an ArviZ DataTree."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from mpbayes.compute.progress import announcing_compilation
from mpbayes.compute.threads import spawn, using_workers
from mpbayes.stepwise.fitted import Fitted, Group
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.sample import links
from mpbayes.stepwise.sample.groups import about_data, with_whole_counts, without_gaps
from mpbayes.stepwise.sample.marginal import Marginal
from mpbayes.stepwise.sample.predictive import Draws
from mpbayes.stepwise.sample.prior import prior_draws
from mpbayes.stepwise.sample.rehearsal import rehearsed
from mpbayes.stepwise.sample.report import Report
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.sample.selection import Selection
from mpbayes.stepwise.sample.stages import Stages
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step


@double_precision
def sample(fitted: Fitted, request: Request, own_layout: bool = False) -> dict[str, xr.Dataset]:
    """The groups by name.

    With ``own_layout``, the caller sees to the pointwise likelihood, and to gaps.
    """
    if fitted.is_refined:
        raise ValueError(
            "A refined fit has no stages to sample. Call sample() on the stepwise fit, or give "
            "the model priors and pass joint_model() to pm.sample."
        )
    selection = Selection(fitted, request)
    rng, prior_rng, data_rng = spawn(request.seed, 3)
    with announcing_compilation(request.progressbar), using_workers(request.workers):
        selection.check_cost()
        marginals = {s: [Marginal(g) for g in selection.groups(s)] for s in selection.drawn}
        posterior, report = _posterior(fitted, request, selection, marginals, rng)
        attrs = {"sampler": report.sampler, "propagate": int(request.propagate)}
        groups = {
            "posterior": posterior.labelled(selection.shown).assign_attrs(attrs),
            "sample_stats": report.sample_stats(selection.shown),
            "diagnostics": report.diagnostics(selection.shown),
            "default_priors": _default_priors(fitted, [marginals[s] for s in selection.shown]),
        }
        prior = None
        if request.prior:
            prior = _prior(fitted, request, selection, marginals, prior_rng)
            groups["prior"] = prior.labelled(selection.shown)
        pointwise = request.log_likelihood and not own_layout
        groups |= about_data(posterior, prior, selection.shown, pointwise, data_rng)
    groups = _numbered(groups, request, selection)
    return groups if own_layout else with_whole_counts(without_gaps(groups))


@double_precision
def sample_prior(fitted: Fitted, request: Request) -> dict[str, xr.Dataset]:
    """``fitted`` need only have the shapes of a fit."""
    selection, (rng, data_rng) = Selection(fitted, request), spawn(request.seed, 2)
    for step in selection.shown:
        if not (groups := fitted.groups(step)):
            raise ValueError(
                f"Step {step.name!r} has no data to take shapes from. Give any values."
            )
        if flat := groups[0].trace.flat:
            raise ValueError(
                f"{flat[0]!r}, of step {step.name!r}, is flat, so it has no prior to draw from. "
                "Give it one, or call sample(prior=True) on the fit, which makes up a wide one."
            )
    with announcing_compilation(request.progressbar):
        prior = _prior(fitted, request, selection, {}, rng)
        found = {"prior": prior.labelled(selection.shown)}
        found |= about_data(None, prior, selection.shown, False, data_rng)
    return with_whole_counts(_numbered(found, request, selection))


def _posterior(
    fitted: Fitted,
    request: Request,
    selection: Selection,
    marginals: Mapping[Step, Sequence[Marginal]],
    rng: np.random.Generator,
) -> tuple[Draws, Report]:
    report = Report(fitted, request, selection.drawn)
    rehearsal = (
        rehearsed(fitted, marginals, rng, request.progressbar) if request.propagate else None
    )
    stages = Stages(fitted, request, report, rng, rehearsal)
    for step, own in marginals.items():
        conditional = request.propagate and bool(step.needs)
        stages.draw(step, own, conditional, keep=selection.wants_points(step))
    # These come last, as later steps were fitted without them.
    stages.forget_rehearsal()
    for step in selection.shown:
        with_data, without = _unestimated(selection.without_estimates(step))
        conditional = request.propagate and bool(step.needs)
        stages.draw(step, with_data, conditional, keep=selection.wants_points(step))
        stages.draw(step, without, conditional, keep=False)
    swayed = {
        name for step in selection.shown for each in marginals[step] for name in each.swayed()
    }
    notes = [
        f"{name}: the data say little, so its wide default prior matters; give it a prior"
        for name in sorted(swayed)
    ]
    warn_once([*notes, *report.lines()], "The posterior needs attention; see its `diagnostics`.")
    return Draws(fitted, request, stages.versions, stages.points), report


def _unestimated(group: Group | None) -> tuple[list[Marginal], list[Marginal]]:
    """Of subsets that have no mode: the posterior of those with data, and the others' prior."""
    if group is None:
        return [], []
    has_data = np.zeros(len(group.rows), dtype=bool)
    with suppress(Exception):  # none has data, or the model raises as it did in the fit
        has_data = group.problems().exists
    return _proper(group.subset(has_data), "posterior"), _proper(group.subset(~has_data), "prior")


def _proper(group: Group, target: Target) -> list[Marginal]:
    """None if its model raises, or has other shapes than the estimates."""
    try:
        whole = Marginal(group, target, {})
        group.store(group.fitted.versions(1), whole.problems.estimates(whole.mode.T))
    except Exception:
        return []
    status = group.partition.stack(group.fitted.status[group.step.name])[group.rows]
    # Constant data may leave no posterior either, if even its own density has no peak.
    proper = whole.has_mode | (whole.problems.exists & (status == "failed"))
    return [Marginal(group.subset(proper), target, {})] if proper.any() else []


def _prior(
    fitted: Fitted,
    request: Request,
    selection: Selection,
    marginals: Mapping[Step, Sequence[Marginal]],
    rng: np.random.Generator,
) -> Draws:
    needed = links.ancestors(fitted, selection.shown)
    groups: dict[Step, list[Group]] = {}
    weak = {each.group: each.weak for own in marginals.values() for each in own}
    for step in fitted.structure.steps:
        if step in marginals and (step in selection.feeding or step not in needed):
            groups[step] = [each.group for each in marginals[step]]
        elif step in needed or step in selection.shown:
            groups[step] = fitted.groups(step)
            weak |= {group: Marginal(group).weak for group in groups[step] if group.trace.flat}
    return prior_draws(fitted, request, groups, weak, selection.shown, rng)


def _default_priors(fitted: Fitted, marginals: Sequence[Sequence[Marginal]]) -> xr.Dataset:
    table: dict[str, np.ndarray] = {}
    for marginal in (each for own in marginals for each in own if each.weak):
        given = {}
        for name, values in marginal.problems.estimates(marginal.mode.T).items():
            given[name] = np.array(marginal.weak.get(name, np.full((2, *values.shape), np.nan)))
        for name in set(marginal.group.names) - set(table):
            table[name] = np.full((2, *fitted.arrays[name].shape), np.nan)
        marginal.group.store(table, given)
    used = {n: table[n] for n in fitted.arrays if n in table and not np.isnan(table[n]).all()}
    note = "Normal(mu, sigma), within the parameter's range, for each one without a prior"
    priors = fitted.labelled(used, "argument").assign_coords(argument=["mu", "sigma"])
    return priors.assign_attrs(description=note)


def _numbered(
    groups: Mapping[str, xr.Dataset], request: Request, selection: Selection
) -> dict[str, xr.Dataset]:
    """Those that hold anything, at the chosen subsets."""
    numbers = {"chain": np.arange(request.chains), "draw": np.arange(request.draws)}
    return {
        name: group.isel(selection.along(group)).assign_coords(
            numbers if "draw" in group.dims else {}
        )
        for name, group in groups.items()
        if group.data_vars
    }
