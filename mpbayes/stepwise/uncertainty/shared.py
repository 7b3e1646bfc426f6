"""A fitted step with `shared`: its errors, which allow for dependent subsets, and its refits."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from mpbayes.compute.threads import slices
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.optimize.bfgs import LARGEST_BLOCK
from mpbayes.stepwise.optimize.curvature import Curvature, covariance_root
from mpbayes.stepwise.optimize.population import PART_BYTES, Population
from mpbayes.stepwise.optimize.problems import OtherParameters
from mpbayes.stepwise.optimize.profile import Profiler
from mpbayes.stepwise.results.fitted import FittedPlan, Group, Versions
from mpbayes.stepwise.run.workspace import Scope
from mpbayes.stepwise.status import Status, warn_once
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.clusters import Clusters, without
from mpbayes.stepwise.uncertainty.delta import delta_method, normal_errors, on_plateau
from mpbayes.stepwise.uncertainty.observations import responses_of

_NUDGE = 1e-2  # standard errors
_MOST_BLOCKS, _FEWEST_CLUSTERS = 30, 3
_BY_CHANCE = 0.01  # how often independent subsets are taken for dependent ones


def in_parts(
    fitted: FittedPlan,
    step: Step,
    scopes: Sequence[Scope] | None = None,
    target: Target = "mode",
    weak: Mapping[Group, Any] | None = None,
) -> tuple[list[Group], list[Profiler]]:
    """The step's subsets under each scope, cut up for the threads alike whatever the scopes."""
    groups, parts, variants = [], [], len(scopes or [None])
    for group in fitted.groups(step):
        problems, count = group.problems(scopes, target, (weak or {}).get(group)), len(group.rows)
        for block in slices(count, min(PART_BYTES // problems.bytes_each, LARGEST_BLOCK)):
            own = np.arange(count)[block]
            rows = (count * np.arange(variants)[:, None] + own).ravel()
            if problems.exists[rows].any():
                groups.append(group if len(own) == count else group.subset(own))
                parts.append(
                    Profiler(problems if len(own) == count else problems.part(rows), variants)
                )
    return groups, parts


def shared_fits(fitted: FittedPlan) -> list["SharedFit"]:
    steps = () if fitted.is_refined else fitted.structure.steps
    return [SharedFit(fitted, step) for step in steps if step.shared and fitted.groups(step)]


class SharedFit:
    """At the estimates, unless ``theta``, the shared parameters as one column, is moved."""

    def __init__(
        self,
        fitted: FittedPlan,
        step: Step,
        target: Target = "mode",
        weak: Mapping[Group, Any] | None = None,
    ) -> None:
        self.fitted, self.step = fitted, step
        self.groups, parts = in_parts(fitted, step, None, target, weak)
        self.population = Population(parts)
        self.theta = self.population.shared.starts[..., 0]

    def is_at_mode(self) -> bool:
        slope = self.population.loss(np.zeros(1, int), self.theta)[1][:, 0]
        return bool(slope @ self.by_model.inverse[..., 0] @ slope < 1e-2)

    @cached_property
    def by_model(self) -> Curvature:
        return self.population.curvature(self.theta)

    @property
    def covariance(self) -> np.ndarray:
        """Of the shared parameters: the model's, or Godambe's if the subsets are dependent."""
        return self._sandwich[0]

    @property
    def clusters(self) -> int:
        """How many Godambe's covariance rests on; 0 if the model's will do."""
        return self._sandwich[1]

    def errors(self, part: Profiler, covariance: np.ndarray) -> dict[str, np.ndarray]:
        """Standard errors (subset, ...), given the shared parameters' ``covariance``.

        A subset's own estimates have their conditional error, and move with the shared ones.
        """
        problems, own, x = part.problems, ~part.shared, part.profile(self.theta).x
        rows, sd = problems.rows, np.sqrt(np.diag(covariance))
        slopes = np.zeros((len(x), len(sd), len(rows)))
        slopes[part.shared] = np.eye(len(sd))[..., None]
        whole, lowest = np.zeros((len(x), *x.shape)), self.by_model.lowest.repeat(len(rows))
        if own.any():
            for k, step in enumerate(np.diag(_NUDGE * np.where(self.is_flat, 1, sd))):
                above, below = (part.profile(self.theta + h[:, None]).x for h in (step, -step))
                slopes[own, k] = (above - below)[own] / (2 * step[k]) * ~self.is_flat[k]
            given = problems.restarted(x[..., None]).curvature(x, own)
            whole[np.ix_(own, own)], lowest = given.inverse, np.minimum(lowest, given.lowest)
        whole += np.einsum("ikn,kl,jln->ijn", slopes, covariance, slopes, optimize=True)
        return delta_method(problems, x, curvature=Curvature(whole, lowest))

    def store_errors(self, errors: Versions) -> None:
        covariance = self.covariance
        by_part = self.population.each(lambda part: self.errors(part, covariance))
        for group, own in zip(self.groups, by_part, strict=True):
            group.store(errors, own)

    @cached_property
    def is_flat(self) -> np.ndarray:
        """Marks the shared parameters that are on a plateau towards a bound."""
        return on_plateau(self.by_model.inverse, self.population.shared.on_log)[:, 0]

    @cached_property
    def _sandwich(self) -> tuple[np.ndarray, int]:
        """Godambe's covariance, never below the model's; and the number of clusters it rests on.

        It is worked out in coordinates in which the model's covariance is the identity.
        """
        model, moving = self.by_model.inverse[..., 0], ~self.is_flat
        if not (self.by_model.definite[0] and moving.any()):
            return model, 0
        root = np.zeros((len(model), moving.sum()))
        root[moving] = covariance_root(model[np.ix_(moving, moving)][None])[0]
        labels = self._clusters_of_subsets()
        variance, count = self._by_time(root) if labels is None else self._by_subsets(root, labels)
        if not count:
            return model, 0
        values, vectors = np.linalg.eigh(variance)
        return model + (root @ vectors * np.maximum(values - 1, 0)) @ (root @ vectors).T, count

    def _scores(self, parts: Sequence[Profiler]) -> np.ndarray:
        """(parameter, subset): each one's part of the gradient; 0 for one without a density."""
        scores = []
        for part in parts:
            profile, prior = part.profile(self.theta), part.prior(part.problems.rows, self.theta)
            scores.append((profile.gradient - prior[1]) * np.isfinite(profile.value))
        return np.hstack(scores)

    def _clusters_of_subsets(self) -> np.ndarray | None:
        """Each subset's number, if the plan's cluster is a label of whole subsets."""
        name, scope = self.fitted.structure.cluster, self.fitted.own.scope(self.step)
        if name not in scope or not (partition := self.groups[0].partition).repeats(scope[name]):
            return None
        stacked = partition.stack(scope[name])
        labels = [pd.unique(np.ravel(stacked[row])) for g in self.groups for row in g.rows]
        if any(len(label) != 1 for label in labels):
            return None
        return pd.factorize(np.concatenate(labels), use_na_sentinel=False)[0]

    def _by_subsets(self, root: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, int]:
        """The scores' variance over clusters of subsets, and the number of clusters, or 0.

        ``root`` (parameter, coordinate) whitens the scores, and ``labels`` are each subset's
        cluster.
        """
        if (count := int(labels.max()) + 1) < _FEWEST_CLUSTERS:
            warn_once(
                [f"{self.step.name}: {count} of {self.fitted.structure.cluster!r}; use finer ones"],
                "There are too few clusters, so the errors take the subsets for independent.",
            )
            return root, 0
        totals = np.zeros((count, root.shape[1]))
        np.add.at(totals, labels, self._scores(self.population.parts).T @ root)
        return count * np.atleast_2d(np.cov(totals.T)), count

    def _by_time(self, root: np.ndarray) -> tuple[np.ndarray, int]:
        """As `_by_subsets`, by a jackknife over blocks of time.

        The covariance between the subsets' scores is added to the model's variance. It is noisy, so
        it counts only if chance does not explain it.
        """
        fitted, clusters = self.fitted, Clusters.of(self.fitted)
        clusters = clusters and clusters.in_common()
        if clusters is None or sum(len(g.rows) for g in self.groups) < 2:
            return root, 0
        if (count := min(clusters.count // clusters.length, _MOST_BLOCKS)) < _FEWEST_CLUSTERS:
            return root, 0
        block = clusters.numbers * count // clusters.count
        leave_out = self._with_gaps if self._takes_gaps(clusters, block == 0) else without
        try:
            variants = (leave_out(fitted, clusters, block == k) for k in range(count))
            scores = [root.T @ self._scores(self._parts_on(data)) for data in variants]
        except OtherParameters:
            warn_once(
                [f"{self.step.name}: number its factors' levels in the data, and not in the model"],
                "The errors take the subsets for independent, as no time can be left out to check.",
            )
            return root, 0
        changes = scores - np.mean(scores, axis=0)  # (block, parameter, subset)
        both, own = changes.sum(axis=2), np.einsum("bin,bjn->ij", changes, changes)
        with np.errstate(all="ignore"):
            ratios = (both**2).sum(axis=0) / np.diag(own)
        by_chance = scipy.stats.chi2.isf(_BY_CHANCE / len(own), count - 1) / (count - 1)
        if not (ratios > by_chance).any():
            return root, 0
        return np.eye(len(own)) + (count - 1) / count * (both.T @ both - own), count

    def _parts_on(self, data: xr.Dataset) -> list[Profiler]:
        scope = self.fitted.workspace(data).scope(self.step)
        parts = [Profiler(group.problems([scope])) for group in self.fitted.groups(self.step)]
        if any(part.shared.sum() != len(self.theta) for part in parts):
            raise OtherParameters
        return parts

    def _with_gaps(self, fitted: FittedPlan, clusters: Clusters, dropped: np.ndarray) -> xr.Dataset:
        """Unlike dropping rows, this leaves a predictor's centre and a count of time alone."""
        kept, names = xr.Variable(clusters.dim, ~dropped), responses_of(fitted, self.step)
        own = {name: fitted.data[name] for name in names if clusters.dim in fitted.data[name].dims}
        return fitted.data.assign({name: array.where(kept) for name, array in own.items()})

    def _takes_gaps(self, clusters: Clusters, dropped: np.ndarray) -> bool:
        """Whether NaN in the responses just removes some terms of the density.

        It removes none in ``y > 0``, and spoils them all in a prior.
        """
        fitted, counts = self.fitted, []
        some = fitted.groups(self.step)[0].spread(200)
        with suppress(Exception), np.errstate(all="ignore"):  # the model may object to NaN
            for data in (fitted.data, self._with_gaps(fitted, clusters, dropped)):
                problems = some.problems([fitted.workspace(data).scope(self.step)], "terms")
                defined = np.isfinite(problems.joint(problems.rows, problems.whole)[0])
                terms = problems.outputs(problems.whole).values()
                counts.append((defined.sum(), sum(np.isfinite(each).sum() for each in terms)))
            return bool(counts[1][0] > 0.8 * counts[0][0] and counts[1][1] < counts[0][1])
        return False


def _perturbed(part: Profiler, x: np.ndarray, rng: np.random.Generator, scale: float) -> np.ndarray:
    """Completed (parameter, row) points, with normal errors in the own and latent values."""
    problems, own, x = part.problems, ~part.shared, x.copy()
    if own.any():
        covariance = problems.restarted(x[..., None]).curvature(x, own).inverse
        x[own] += scale * normal_errors(covariance, problems.bounded[own], 1, rng)[:, 0]
    if problems.laplace is None:
        return x
    with np.errstate(all="ignore"):
        modes, drawn = problems.completed(x), problems.laplace.drawn(problems.rows, x, rng)[0]
    return modes + scale * (drawn - modes)


def refit_shared(
    fitted: FittedPlan,
    step: Step,
    scopes: Sequence[Scope],
    versions: Versions,
    rng: np.random.Generator | None,
    scale: float,
) -> None:
    """Stores the estimates under each scope; with ``rng``, plus ``scale`` times an error."""
    for group in fitted.groups(step):
        group.forget(versions)
    try:
        groups, parts = in_parts(fitted, step, scopes)
    except OtherParameters:
        return
    population = Population(parts)
    optimum = population.solve()
    theta = optimum.x
    if rng is not None:
        covariance = SharedFit(fitted, step).covariance[..., None]
        errors = normal_errors(covariance, population.shared.on_log, len(scopes), rng)
        theta = theta + scale * errors[..., 0]
    for group, part in zip(groups, parts, strict=True):
        own = part.settled(theta, persist=False)
        lost = np.maximum(own.status, optimum.status.repeat(len(group.rows))) > Status.BOUNDARY
        whole = (
            part.problems.completed(own.x) if rng is None else _perturbed(part, own.x, rng, scale)
        )
        estimates = part.problems.outputs(whole)
        for values in estimates.values():
            values[lost] = np.nan
        group.store(versions, estimates)
