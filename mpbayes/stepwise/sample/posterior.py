"""Posterior and prior draws, as the groups of an ArviZ DataTree."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from mpbayes.compute.progress import announcing_compilation
from mpbayes.compute.threads import spawn, using_workers
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import FittedPlan, Group, Versions
from mpbayes.stepwise.sample import links
from mpbayes.stepwise.sample.groups import about_data, with_whole_counts, without_gaps
from mpbayes.stepwise.sample.predictive import Draws
from mpbayes.stepwise.sample.prior import prior_draws
from mpbayes.stepwise.sample.report import Report
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.sample.selection import Selection
from mpbayes.stepwise.sample.separate.marginal import Marginal, Marginals, Weak
from mpbayes.stepwise.sample.separate.refit_errors import refit_errors
from mpbayes.stepwise.sample.shared.hierarchy import Hierarchy, weak_priors
from mpbayes.stepwise.sample.stages import Stages
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step, is_frozen
from mpbayes.stepwise.uncertainty.shared import SharedFit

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
        posterior, report = _posterior(selection, marginals, weak, rng)
        attrs = {"sampler": report.sampler, "propagate": int(request.propagate)}
        groups = {
            "posterior": posterior.labelled(selection.shown).assign_attrs(attrs),
            "sample_stats": report.sample_stats(selection.shown),
            "diagnostics": report.diagnostics(selection.shown),
            "default_priors": _default_priors(fitted, weak, selection.shown),
        }
        prior = None
        if request.prior:
            prior = prior_draws(selection, marginals, weak, prior_rng)
            groups["prior"] = prior.labelled(selection.shown)
        pointwise = request.log_likelihood and not own_layout
        groups |= about_data(posterior, prior, selection.shown, pointwise, data_rng)
    groups = selection.labelled(groups)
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
        prior = prior_draws(selection, {}, {}, rng)
        by_name = {"prior": prior.labelled(selection.shown)}
        by_name |= about_data(None, prior, selection.shown, False, data_rng)
    return with_whole_counts(selection.labelled(by_name))


def _posterior(
    selection: Selection, marginals: Marginals, weak: Mapping[Group, Weak], rng: np.random.Generator
) -> tuple[Draws, Report]:
    fitted, request = selection.fitted, selection.request
    early = {step: own for step, own in marginals.items() if not links.after_shared(fitted, step)}
    refits = refit_errors(fitted, early, rng, request.progressbar) if request.propagate else None
    draws = Draws(fitted, request)
    stages = Stages(draws, selection.drawn, rng, refits)
    report = stages.report
    for step in selection.drawn:
        conditional, keep = request.propagate and bool(step.needs), selection.wants_points(step)
        if not step.shared:
            stages.draw(step, marginals[step], conditional, keep)
        elif fitted.groups(step):
            stages.draw_shared(Hierarchy(fitted, step, "posterior", weak), conditional, keep)
            report.notes += _on_dependence(SharedFit(fitted, step))
    # These come last, as later steps were fitted without them.
    stages.forget_refits()
    for step in selection.shown:
        conditional = request.propagate and bool(step.needs)
        for group in selection.without_estimates(step):
            own = _proper(group, "posterior" if group.has_data else "prior")
            stages.draw(step, own, conditional, keep=selection.wants_points(step))
        report.notes += _on_filled(fitted, step, stages.versions)
    prior_sensitive = {
        n for s in selection.shown for each in marginals.get(s, ()) for n in each.prior_sensitive()
    }
    notes = [
        f"{name}: the data say little, so its wide default prior matters; give it a prior"
        for name in sorted(prior_sensitive)
    ]
    warn_once([*notes, *report.lines()], "The posterior needs attention; see its `diagnostics`.")
    return draws, report


def _on_dependence(fit: SharedFit) -> list[str]:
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
