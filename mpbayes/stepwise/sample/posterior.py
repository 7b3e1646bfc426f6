"""Posterior and prior draws, as the groups of an ArviZ DataTree."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from mpbayes.compute.progress import announcing_compilation
from mpbayes.compute.threads import spawn, using_workers
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import FittedPlan, Group, Versions
from mpbayes.stepwise.sample import links
from mpbayes.stepwise.sample.groups import about_data, with_whole_counts, without_gaps
from mpbayes.stepwise.sample.hierarchy import Hierarchy, weak_priors
from mpbayes.stepwise.sample.marginal import Marginal, Weak
from mpbayes.stepwise.sample.predictive import Draws
from mpbayes.stepwise.sample.prior import prior_draws
from mpbayes.stepwise.sample.rehearsal import rehearsed
from mpbayes.stepwise.sample.report import Report
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.sample.selection import Selection
from mpbayes.stepwise.sample.stages import Stages
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step, is_frozen
from mpbayes.stepwise.uncertainty.together import Together

_TOO_NARROW = 1.2


@double_precision
def sample(fitted: FittedPlan, request: Request, own_layout: bool = False) -> dict[str, xr.Dataset]:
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
        apart = [step for step in selection.drawn if not step.shared]
        marginals = {s: [Marginal(g) for g in selection.groups(s)] for s in apart}
        weak = {each.group: each.weak for own in marginals.values() for each in own}
        for step in selection.drawn:
            weak |= weak_priors(fitted, step) if step.shared else {}
        posterior, report = _posterior(fitted, request, selection, marginals, weak, rng)
        attrs = {"sampler": report.sampler, "propagate": int(request.propagate)}
        groups = {
            "posterior": posterior.labelled(selection.shown).assign_attrs(attrs),
            "sample_stats": report.sample_stats(selection.shown),
            "diagnostics": report.diagnostics(selection.shown),
            "default_priors": _default_priors(fitted, weak, selection.shown),
        }
        prior = None
        if request.prior:
            prior = _prior(fitted, request, selection, marginals, weak, prior_rng)
            groups["prior"] = prior.labelled(selection.shown)
        pointwise = request.log_likelihood and not own_layout
        groups |= about_data(posterior, prior, selection.shown, pointwise, data_rng)
    groups = _numbered(groups, request, selection)
    return groups if own_layout else with_whole_counts(without_gaps(groups))


@double_precision
def sample_prior(fitted: FittedPlan, request: Request) -> dict[str, xr.Dataset]:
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
        prior = _prior(fitted, request, selection, {}, {}, rng)
        found = {"prior": prior.labelled(selection.shown)}
        found |= about_data(None, prior, selection.shown, False, data_rng)
    return with_whole_counts(_numbered(found, request, selection))


def _posterior(
    fitted: FittedPlan,
    request: Request,
    selection: Selection,
    marginals: Mapping[Step, Sequence[Marginal]],
    weak: Mapping[Group, Weak],
    rng: np.random.Generator,
) -> tuple[Draws, Report]:
    report = Report(fitted, request, selection.drawn)
    early = {step: own for step, own in marginals.items() if not links.after_shared(fitted, step)}
    rehearsal = rehearsed(fitted, early, rng, request.progressbar) if request.propagate else None
    stages = Stages(fitted, request, report, rng, rehearsal)
    for step in selection.drawn:
        conditional, keep = request.propagate and bool(step.needs), selection.wants_points(step)
        if not step.shared:
            stages.draw(step, marginals[step], conditional, keep)
        elif fitted.groups(step):
            stages.draw_jointly(Hierarchy(fitted, step, "posterior", weak), conditional, keep)
            report.notes += _on_dependence(Together(fitted, step))
    # These come last, as later steps were fitted without them.
    stages.forget_rehearsal()
    for step in selection.shown:
        conditional = request.propagate and bool(step.needs)
        for group in selection.without_estimates(step):
            own = _proper(group, "posterior" if group.has_data else "prior")
            stages.draw(step, own, conditional, keep=selection.wants_points(step))
        report.notes += _on_filled(fitted, step, stages.versions)
    swayed = {n for s in selection.shown for each in marginals.get(s, ()) for n in each.swayed()}
    notes = [
        f"{name}: the data say little, so its wide default prior matters; give it a prior"
        for name in sorted(swayed)
    ]
    warn_once([*notes, *report.lines()], "The posterior needs attention; see its `diagnostics`.")
    return Draws(fitted, request, stages.versions, stages.points), report


def _on_dependence(fit: Together) -> list[str]:
    ratio = np.sqrt((np.diag(fit.covariance) / np.diag(fit.by_model.inverse[..., 0])).max())
    note = (
        f"{fit.step.name}: its subsets depend on each other, which the model leaves out, so the "
        f"shared parameters' posterior is up to {ratio:.1f} times too narrow; use stderr() or "
        "intervals()"
    )
    return [note] if ratio > _TOO_NARROW else []


def _on_filled(fitted: FittedPlan, step: Step, versions: Versions) -> list[str]:
    lines = []
    for name in set(step.estimates) & set(fitted.continuous) if step.finish else ():
        fixed = (np.ptp(versions[name][:4], axis=0) == 0) & ~fitted.estimated(name)
        if fixed.any() and not is_frozen(step):
            lines.append(
                f"{name}: {fixed.sum():,} that `finish` filled in are the same in every draw"
            )
    return sorted(lines)


def _has_a_prior(group: Group) -> bool:
    """Not if its model raises, has other shapes than the estimates, or scales a prior by NaN."""
    with suppress(Exception):
        problems = group.problems(target="prior")
        group.store(group.fitted.versions(1), problems.outputs(problems.whole))
        return bool(np.isfinite(problems.log_prior(problems.whole)).all())
    return False


def _proper(group: Group, target: Target) -> list[Marginal]:
    """None if its model raises, or has other shapes than the estimates."""
    try:
        whole = Marginal(group, target, {})
        group.store(group.fitted.versions(1), whole.problems.estimates(whole.mode.T))
    except Exception:
        return []
    status = group.outcomes
    # Constant data may leave no posterior either, if even its own density has no peak.
    proper = whole.has_mode | (whole.problems.exists & (status == "failed"))
    return [Marginal(group.subset(proper), target, {})] if proper.any() else []


def _prior(
    fitted: FittedPlan,
    request: Request,
    selection: Selection,
    marginals: Mapping[Step, Sequence[Marginal]],
    weak: Mapping[Group, Weak],
    rng: np.random.Generator,
) -> Draws:
    needed = links.ancestors(fitted, selection.shown)
    groups, weak = dict[Step, list[Group]](), dict(weak)
    for step in fitted.structure.steps:
        if step in marginals and (step in selection.feeding or step not in needed):
            groups[step] = [each.group for each in marginals[step]]
        elif step in needed or step in selection.shown:
            groups[step] = fitted.groups(step)
            lacking = [g for g in groups[step] if g.trace.flat and g not in weak]
            if lacking and step.shared:
                weak |= weak_priors(fitted, step)
            else:
                weak |= {group: Marginal(group).weak for group in lacking}
    for step in selection.shown:
        unfitted = [] if step.needs else selection.without_estimates(step)
        groups[step] = groups[step] + [g for g in unfitted if _has_a_prior(g)]
    return prior_draws(fitted, request, groups, weak, selection.shown, rng)


def _default_priors(
    fitted: FittedPlan, weak: Mapping[Group, Weak], shown: Sequence[Step]
) -> xr.Dataset:
    given = {group: own for group, own in weak.items() if group.step in shown}
    names = {name for group, own in given.items() for name in own if name in group.names}
    used = {n: np.full((2, *a.shape), np.nan) for n, a in fitted.arrays.items() if n in names}
    for group, own in given.items():
        group.store(used, {name: np.array(pair) for name, pair in own.items()})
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
