"""Draws from the steps' priors, each given the prior draws of the steps before it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.run.workspace import Scope
from mpbayes.stepwise.sample.hierarchy import Hierarchy
from mpbayes.stepwise.sample.marginal import Marginal, Weak
from mpbayes.stepwise.sample.predictive import Draws, by_draw
from mpbayes.stepwise.sample.report import Report
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.sample.stages import Stages
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step


def prior_draws(
    fitted: FittedPlan,
    request: Request,
    groups: Mapping[Step, Sequence[Group]],
    weak: Mapping[Group, Weak],
    shown: Sequence[Step],
    rng: np.random.Generator,
) -> Draws:
    """By running the models forwards, or else by sampling their priors' density."""
    request = replace(request, method="auto", propagate=True)
    report = Report(fitted, request, list(groups))
    stages, notes = Stages(fitted, request, report, rng), []
    for step, own in groups.items():
        estimated = fitted.own.estimated(step)
        traces = [group.trace for group in own]
        conditional = any(estimated & trace.prior_arguments for trace in traces)
        if not step.approximate and any(t.other_potentials and t.observed for t in traces):
            notes.append(
                f"{step.name}: a Potential that may read the data is left out of the prior"
            )
        try:
            shared = dict[int, np.ndarray]()
            found = {g: _forwards(g, stages, request, conditional, shared, rng) for g in own}
        except NotImplementedError:
            if step.shared:
                hierarchy = Hierarchy(fitted, step, "prior", weak)
                stages.draw_jointly(hierarchy, conditional, keep=step in shown)
            else:
                marginals = [Marginal(group, "prior", weak.get(group, {})) for group in own]
                stages.draw(step, marginals, conditional, keep=step in shown)
        else:
            stages.points |= found if step in shown else {}
    warn_once([*notes, *report.lines()], "The prior draws need attention.")
    return Draws(fitted, request, stages.versions, stages.points)


def _forwards(
    group: Group,
    stages: Stages,
    request: Request,
    conditional: bool,
    shared: dict[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """The points (row, parameter, draw), which are also stored.

    ``shared`` keeps the first subset's draws of those parameters, by the first draw of a batch.
    """
    count, parts = len(group.rows), []
    batches: list[tuple[slice, list[Scope] | None]] = [(slice(0, request.total), None)]
    for batch, scopes in (
        by_draw(group.fitted, group.step, stages.versions, request) if conditional else batches
    ):
        drawing = group.problems(scopes, "prior draws")
        if drawing.trace.undrawable:
            raise NotImplementedError
        x = drawn(drawing, np.zeros((len(drawing.latent), (batch.stop - batch.start) * count)), rng)
        if group.step.shared:
            first = shared.setdefault(batch.start, x[drawing.shared, ::count])
            x[drawing.shared] = first.repeat(count, axis=1)
            x = drawn(group.problems(scopes, "unit draws"), x, rng)
        group.store(stages.versions, group.problems(scopes, "prior").outputs(x), batch)
        parts.append(x.reshape(len(x), -1, count))
    return np.concatenate(parts, axis=1).transpose(2, 0, 1)


def drawn(
    problems: Problems, x: np.ndarray, rng: np.random.Generator, rows: np.ndarray | None = None
) -> np.ndarray:
    """Points (parameter, lane) from problems that draw them, given any shared values in ``x``."""
    found = problems.outputs(x, rng, rows)
    whole = np.concatenate([each.reshape(x.shape[1], -1).T for each in found.values()])
    keeps = problems.shared & (problems.trace.target == "unit draws")
    return np.where(keeps[:, None], x, whole)
