"""Which subsets the new data ask for, and their parameters: estimated, drawn, or a posterior's."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from mpbayes.stepwise.graph import Trace
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.predict.cohort import Arrangement, Changed, Cohort
from mpbayes.stepwise.predict.joining import PLACE, Joined
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.run.workspace import model_arrays
from mpbayes.stepwise.sample.prior import drawn
from mpbayes.stepwise.status import places

_CHECKED = 4  # old subsets, if the new data have none


def asked(joined: Joined, now: Arrangement) -> np.ndarray:
    """The numbers of the subsets that the new data have, in the order of their own labels."""
    partition = now.partition
    if joined.rows in partition.members:
        stacked = partition.stack(now.scope[PLACE])
        return np.flatnonzero([(values >= 0).any() for values in stacked])
    axes = [joined.asked.get(dim, np.arange(size)) for dim, size in partition.sizes.items()]
    return np.arange(partition.count).reshape([*partition.sizes.values()])[np.ix_(*axes)].ravel()


def cohorts(
    fitted: FittedPlan, joined: Joined, now: Arrangement, before: Arrangement | None
) -> tuple[list[Cohort], list[str]]:
    """Those with estimates and then the new; and lines that name any without a model."""
    step, partition, wanted = now.step, now.partition, asked(joined, now)
    if not (groups := fitted.groups(step)):
        raise ValueError(f"Step {step.name!r} has no estimates to predict from.")
    numbers = groups[0].partition.unstack(np.arange(groups[0].partition.count))
    old = partition.stack(joined.estimates(numbers, now.workspace.labels, -1))
    joined_number = np.zeros(groups[0].partition.count, int)
    joined_number[old[old >= 0]] = np.flatnonzero(old >= 0)
    listed = []
    for group in groups:
        if (own := np.isin(joined_number[group.rows], wanted)).any():
            listed.append(Cohort(group.subset(own), joined_number[group.rows[own]]))
    if not listed:
        some = groups[0].spread(_CHECKED)
        listed.append(Cohort(some, joined_number[some.rows]))
    others = np.setdiff1d(wanted, np.concatenate([each.rows for each in listed]))
    if not others.size:
        return listed, []

    def where(rows: np.ndarray) -> str:
        return places(partition.unstack(np.isin(np.arange(partition.count), rows)))

    if why := _no_population(fitted, joined, now, groups[0].trace, others):
        if (unseen := others[old[others] < 0]).size:
            raise ValueError(f"Step {step.name!r} was not fitted at {where(unseen)}, and {why}.")
        return listed, [f"{step.name}: {len(others):,} without an estimate: {where(others)}"]
    first = groups[0].subset(np.arange(1))
    is_table = joined.rows in partition.members
    for has_past in (True, False):
        rows = others[(old[others] < 0) & is_table != has_past]
        cohort = Cohort(first, rows, is_new=True, has_past=has_past)
        for kind in cohort.bound("mode", now, before).by_shape() if rows.size else ():
            alike = np.concatenate([objective.rows for objective in kind])
            listed.append(replace(cohort, rows=np.sort(rows[alike])))
    return listed, []


def _no_population(
    fitted: FittedPlan, joined: Joined, now: Arrangement, trace: Trace, rows: np.ndarray
) -> str:
    """Why a subset's own variables cannot be drawn without its data; empty if they can."""
    step, arrays = now.step, model_arrays(now.step, now.scope)
    estimated = fitted.own.estimated(step)
    if step.choose or not (step.shared or estimated & trace.prior_arguments):
        return "has no population to draw a new one from. For that, give it `shared` parameters"
    if own := [name for name in trace.undrawable if name not in trace.shared]:
        return f"{own[0]} has no prior that can be drawn from. Give it one, and make it `latent`"
    if read := joined.responses & fitted.own.sources_of(step, trace.prior_arguments):
        return f"its priors are made from {min(read)}, which is to be predicted. Use fixed numbers"
    for name in sorted(estimated & set(arrays)):
        stacked = now.partition.stack(arrays[name].isnull())
        if now.partition.repeats(arrays[name]) and any(np.all(stacked[row]) for row in rows):
            return f"an earlier step has no {name} there"
    return ""


def first_points(
    every: list[Cohort], now: Arrangement, before: Arrangement | None
) -> dict[Cohort, np.ndarray]:
    points = {}
    for cohort in every:
        x = _estimated(cohort.group, own := cohort.group.problems())
        problems = cohort.problems("unit draws" if cohort.is_new else "terms", now, before)
        if _layout(problems, cohort.is_new) != _layout(own, cohort.is_new):
            raise Changed("has other parameters")
        rng = np.random.default_rng(0)
        points[cohort] = with_own_drawn(problems, own, x, rng) if cohort.is_new else x
    return points


def _estimated(group: Group, problems: Problems) -> np.ndarray:
    """The completed points that `params` hold, which may be a draw's, and no mode."""
    if set(problems.trace.free) <= set(group.starts):
        return problems.whole
    if not group.gives_estimates(problems, x := group.at_estimates(problems)).all():
        raise ValueError(
            f"To predict at other values than its mode, step {group.step.name!r} must have all its "
            "free variables among its `estimates`."
        )
    return problems.completed(x)


def _layout(problems: Problems, only_shared: bool) -> list[object]:
    """Each free variable's name and shape, and its labels."""
    trace, shapes = problems.trace, problems.objectives[0].shapes
    pairs = zip(trace.free, shapes, strict=True)
    if only_shared:
        return [(name, shape) for name, shape in pairs if name in trace.shared]
    return [*pairs, *(list(map(str, labels)) for labels in trace.labels.values())]


def with_own_drawn(
    drawing: Problems, old: Problems, x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(parameter, draw × subset), given the shared values of an old subset's (parameter, draw)."""
    whole = np.zeros((len(drawing.shared), x.shape[1] * drawing.count))
    whole[drawing.shared] = x[old.shared].repeat(drawing.count, axis=1)
    return drawn(drawing, whole, rng)


def from_posterior(
    fitted: FittedPlan, posterior: object, draws: int, at_most: bool = False
) -> dict[str, np.ndarray]:
    """So many evenly spaced draws of each estimate that it has, as (draw, ...)."""
    drawn = getattr(posterior, "posterior", posterior)
    drawn = drawn.to_dataset() if isinstance(drawn, xr.DataTree) else drawn
    if not (isinstance(drawn, xr.Dataset) and {"chain", "draw"} <= set(drawn.dims)):
        raise TypeError("`posterior` must be what sample() returned for this result.")
    total, versions = drawn.sizes["chain"] * drawn.sizes["draw"], {}
    draws = min(draws, total) if at_most else draws
    if not set(fitted.continuous) & set(drawn.data_vars):
        raise ValueError("The posterior has none of this result's estimates.")
    for name in set(fitted.continuous) & set(drawn.data_vars):
        like = fitted.arrays[name]
        if dict(drawn[name].isel(chain=0, draw=0).sizes) != dict(like.sizes) or not all(
            index.equals(drawn.indexes.get(dim)) for dim, index in like.indexes.items()
        ):
            raise ValueError(
                f"The posterior has {name} at other subsets than the fit. Pass all of what this "
                "result's sample() gives, without `sites`."
            )
        values = drawn[name].transpose("chain", "draw", *like.dims).values
        versions[name] = values.reshape(total, *like.shape)[np.arange(draws) * total // draws]
    return versions


def points_of(group: Group, problems: Problems, versions: Mapping[str, np.ndarray]) -> np.ndarray:
    """(parameter, draw × subset), unconstrained; NaN where a draw is."""
    if lacking := [name for name in group.trace.free if name not in versions]:
        raise ValueError(
            f"The posterior has no {lacking[0]!r}, a free variable of step {group.step.name!r}. "
            "List it in `estimates`, and leave it in what sample() returns."
        )
    values = [group.taken(dict(versions), name) for name in group.starts]
    draws = len(values[0])
    x = np.full((len(problems.latent), draws, problems.count), np.nan)
    for objective in problems.objectives:
        starts = [own[:, objective.rows].reshape(-1, *own.shape[2:]) for own in values]
        points = objective.unconstrained(np.tile(objective.lanes, draws), starts)
        lost = np.any([np.isnan(own).reshape(len(own), -1).any(axis=1) for own in starts], axis=0)
        x[..., objective.rows] = np.where(lost, np.nan, points).reshape(len(x), draws, -1)
    return x.reshape(len(x), -1)
