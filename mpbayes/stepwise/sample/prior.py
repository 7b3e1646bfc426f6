"""Draws from the steps' priors, each given the prior draws of the steps before it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.results.fitted import Group
from mpbayes.stepwise.run.workspace import Scope
from mpbayes.stepwise.sample import links
from mpbayes.stepwise.sample.predictive import Draws
from mpbayes.stepwise.sample.selection import Selection
from mpbayes.stepwise.sample.separate.marginal import Marginal, Marginals, Weak
from mpbayes.stepwise.sample.shared.hierarchy import Hierarchy, weak_priors
from mpbayes.stepwise.sample.stages import Stages
from mpbayes.stepwise.status import warn_once


def prior_draws(
    selection: Selection, marginals: Marginals, weak: Mapping[Group, Weak], rng: np.random.Generator
) -> Draws:
    """By running the models forwards, or else by sampling their priors' density.

    ``marginals`` and ``weak`` are those of any posterior, whose subsets and priors are kept.
    """
    fitted, shown, weak = selection.fitted, selection.shown, dict(weak)
    needed = links.ancestors(fitted, shown)
    steps = [step for step in fitted.structure.steps if step in needed or step in shown]
    draws = Draws(fitted, replace(selection.request, method="auto", propagate=True))
    stages, notes = Stages(draws, steps, rng, refits=None), []
    for step in steps:
        if step in marginals and (step in selection.feeding or step not in needed):
            groups = [marginal.group for marginal in marginals[step]]
        else:
            groups = fitted.groups(step)
        lacking = [group for group in groups if group.trace.flat and group not in weak]
        if lacking and step.shared:
            weak |= weak_priors(fitted, step)
        else:
            weak |= {group: Marginal(group).weak for group in lacking}
        if step in shown and not step.needs:
            groups = [*groups, *filter(_has_a_prior, selection.without_estimates(step))]

        traces, keep = [group.trace for group in groups], step in shown
        conditional = any(fitted.own.estimated(step) & trace.prior_arguments for trace in traces)
        if not step.approximate and any(t.other_potentials and t.observed for t in traces):
            notes.append(
                f"{step.name}: a Potential that may read the data is left out of the prior"
            )
        try:
            shared = dict[int, np.ndarray]()
            points = {group: _forwards(group, draws, conditional, shared, rng) for group in groups}
            draws.points |= points if keep else {}
        except NotImplementedError:
            if step.shared:
                stages.draw_shared(Hierarchy(fitted, step, "prior", weak), conditional, keep)
            else:
                priors = [Marginal(group, "prior", weak.get(group, {})) for group in groups]
                stages.draw(step, priors, conditional, keep)
    warn_once([*notes, *stages.report.lines()], "The prior draws need attention.")
    return draws


def _has_a_prior(group: Group) -> bool:
    """Not if its model raises, has other shapes than the estimates, or scales a prior by NaN."""
    with suppress(Exception):
        problems = group.problems(target="prior")
        group.store(group.fitted.versions(1), problems.outputs(problems.whole))
        return bool(np.isfinite(problems.log_prior(problems.whole)).all())
    return False


def _forwards(
    group: Group, draws: Draws, conditional: bool, shared: dict[int, Any], rng: np.random.Generator
) -> np.ndarray:
    """The points (row, parameter, draw), which are also stored.

    ``shared`` keeps the first subset's draws of those parameters, by the first draw of a batch.
    """
    count, parts = len(group.rows), []
    at_once = [(slice(0, draws.request.total), list[Scope]())]
    for batch, scopes in draws.scopes(group.step) if conditional else at_once:
        drawing = group.problems(scopes, "prior draws")
        if drawing.trace.undrawable:
            raise NotImplementedError
        x = drawn(drawing, np.zeros((len(drawing.latent), (batch.stop - batch.start) * count)), rng)
        if group.step.shared:
            first = shared.setdefault(batch.start, x[drawing.shared, ::count])
            x[drawing.shared] = first.repeat(count, axis=1)
            x = drawn(group.problems(scopes, "unit draws"), x, rng)
        group.store(draws.versions, group.problems(scopes, "prior").outputs(x), batch)
        parts.append(x.reshape(len(x), -1, count))
    return np.concatenate(parts, axis=1).transpose(2, 0, 1)


def drawn(
    problems: Problems, x: np.ndarray, rng: np.random.Generator, rows: np.ndarray | None = None
) -> np.ndarray:
    """Points (parameter, lane) from problems that draw them, given any shared values in ``x``."""
    draws = problems.outputs(x, rng, rows)
    whole = np.concatenate([each.reshape(x.shape[1], -1).T for each in draws.values()])
    keeps = problems.shared & (problems.trace.target == "unit draws")
    return np.where(keeps[:, None], x, whole)
