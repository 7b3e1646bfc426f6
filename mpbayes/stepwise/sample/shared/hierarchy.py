"""The posterior, or the prior, of a step with `shared`, as a density of the shared parameters.

All of a subset's own variables are integrated out: by Laplace's approximation to find the way, and
by importance sampling about that for the density itself. Points are (parameter, draw).
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from scipy.special import logsumexp

from mpbayes.compute.threads import slices
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.optimize.curvature import roots_of
from mpbayes.stepwise.optimize.laplace import Laplace
from mpbayes.stepwise.optimize.population import Population, in_threads
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.optimize.profile import Profiler
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.run.workspace import Scope
from mpbayes.stepwise.sample import importance
from mpbayes.stepwise.sample.proposal import Proposal
from mpbayes.stepwise.sample.separate.marginal import Weak, weak_about
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.shared import SharedFit, in_parts

_VALUES_AT_ONCE = 2_000_000  # of the candidates for the subsets' own variables


class Hierarchy:
    """Given the earlier stages' estimates, or under each of some ``scopes``.

    Attributes
    ----------
    mode, roots, has_mode
        By scope: (scope, parameter), and the root of Laplace's covariance there.
    """

    def __init__(
        self,
        fitted: FittedPlan,
        step: Step,
        target: Target,
        weak: Mapping[Group, Weak],
        scopes: Sequence[Scope] | None = None,
        start: np.ndarray | None = None,
    ) -> None:
        self.fitted, self.step, self.target, self.weak = fitted, step, target, weak
        self.groups, parts = in_parts(fitted, step, scopes, target, weak)
        self.parts = [Profiler(_integrated(part.problems), part.variants) for part in parts]
        self.population = population = Population(self.parts)
        starts, wanted = population.shared.starts, population.counted
        if start is not None:
            starts = np.broadcast_to(start[:, None, None], starts.shape)
        elif parts[0].problems.bounded[parts[0].shared].any():  # with no slope at a boundary
            inside = np.where(population.shared.on_log[:, None, None] & (starts < -6), 0, starts)
            starts = np.dstack([starts, inside]) if (inside != starts).any() else starts
        optimum = population.solve(starts)
        whole = [(a == b).all(axis=1) for a, b in zip(wanted, population.counted, strict=True)]
        self.has_mode = (optimum.status == Status.CONVERGED) & np.all(whole, axis=0)
        population.counted, self.mode = wanted, optimum.x.T
        roots = roots_of(population.curvature(optimum.x).inverse)
        self.roots = np.where(self.has_mode[:, None, None], roots, np.eye(len(optimum.x)) / 2)

    def under(self, scopes: Sequence[Scope]) -> "Hierarchy":
        return Hierarchy(self.fitted, self.step, self.target, self.weak, scopes, self.mode[0])

    @property
    def own_size(self) -> int:
        """How many values the subsets have of their own, in all."""
        return sum(len(g.rows) * int(u.problems.latent.sum()) for g, u in self.pairs)

    @property
    def pairs(self) -> list[tuple[Group, Profiler]]:
        return list(zip(self.groups, self.parts, strict=True))

    def completed(
        self, theta: np.ndarray, candidates: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """By part, (subset, parameter, draw), with own values drawn from some candidates.

        With several scopes, each has one column of ``theta``.
        """
        work = (partial(_completed, theta, candidates, own) for own in rng.spawn(len(self.parts)))
        return in_threads(list(zip(work, self.parts, strict=True)))


class Integral:
    """The density of the shared parameters, as one row for importance sampling.

    Every point has the same random numbers, so that the error is a smooth function which is the
    same for all, and only its changes matter.
    """

    laplace: Laplace | None = None

    def __init__(self, hierarchy: Hierarchy, candidates: int, rng: np.random.Generator) -> None:
        self._hierarchy, self.candidates = hierarchy, candidates
        shared, trace = hierarchy.population.shared, hierarchy.parts[0].problems.trace
        self.x, self.owners, self.bounded = hierarchy.mode.T, shared.owners, shared.on_log
        self.angles = np.isin(self.owners, trace.circular)
        self._normals = []
        for group, part in hierarchy.pairs:
            half = _standard(len(group.rows), part.problems).draw(candidates // 2, rng)
            self._normals.append(
                np.stack([half, -half], axis=3).reshape(*half.shape[:2], candidates)
            )

    def loss(self, rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Laplace's, which serves to look for modes."""
        return self._hierarchy.population.loss(rows, x)

    def values(self, rows: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return self.measured(whole[0])[None, 0]

    def measured(self, theta: np.ndarray) -> np.ndarray:
        """(reading, point): the loss; its error, by halves; the least share of any subset."""
        parts = self._hierarchy.parts
        calls = [partial(_readings, theta, normals) for normals in self._normals]
        readings = np.array(in_threads(list(zip(calls, parts, strict=True))))
        prior = parts[0].prior(np.zeros(theta.shape[1], int), theta)[0]
        with np.errstate(invalid="ignore"):
            value = np.nan_to_num(readings[:, 0].sum(axis=0) + prior, nan=np.inf, posinf=np.inf)
        return np.array([value, readings[:, 1].sum(axis=0), readings[:, 2].min(axis=0)])


def weak_priors(fitted: FittedPlan, step: Step) -> dict[Group, Weak]:
    """As for any other step, from the errors at the mode that the Jacobian keeps inside."""
    groups, endless = fitted.groups(step), {}
    if not any(group.trace.flat for group in groups):
        return {}
    for group in groups:
        flat = {name: group.starts[name] for name in group.trace.flat}
        endless[group] = {name: (own, np.full(own.shape, np.inf)) for name, own in flat.items()}
    inside = SharedFit(fitted, step, "posterior", endless)
    optimum = inside.population.solve()
    if optimum.status[0] == Status.CONVERGED:
        inside.theta = optimum.x
    table = fitted.versions(2)
    for group, part in zip(inside.groups, inside.population.parts, strict=True):
        errors = inside.errors(part, inside.by_model.inverse[..., 0])
        weak = weak_about(part.problems, part.profile(inside.theta).x, errors)
        group.store(table, {name: np.array(each) for name, each in weak.items()})
    return {g: {n: tuple(g.taken(table, n)) for n in g.trace.flat} for g in groups}


def _integrated(problems: Problems) -> Problems:
    trace = problems.trace
    return problems.with_latent([name for name in trace.free if name not in trace.shared])


def _standard(count: int, problems: Problems) -> Proposal:
    size = int(problems.latent.sum())
    return Proposal.about(np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1)))


def _batches(part: Profiler, draws: int, candidates: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Some draws at a time, with the rows of (draw × subset)."""
    count = part.problems.count // part.variants
    for at in slices(draws, _VALUES_AT_ONCE // (count * candidates * len(part.problems.latent))):
        variants = np.arange(draws)[at] % part.variants
        yield at, (count * variants[:, None] + np.arange(count)).ravel()


@np.errstate(all="ignore")
def _weighed(
    problems: Problems, rows: np.ndarray, theta: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(row, parameter, candidate) points from standard ones; and their log weights."""
    theta = theta.repeat(len(rows) // theta.shape[1], axis=1)
    if problems.laplace is None:
        return theta.T[..., None], -problems.values(rows, theta.T[..., None])
    centres, roots = problems.laplace.normal(rows, theta)
    points = np.repeat(centres.T[..., None], normals.shape[2], axis=2)
    points[:, problems.latent] += roots @ normals
    drawn = _standard(1, problems).log_density(normals)
    drawn -= np.log(np.einsum("nii->ni", roots)).sum(axis=1, keepdims=True)
    log_weights = -problems.values(rows, points) - drawn
    return points, np.where(np.isnan(log_weights), -np.inf, log_weights)


def _readings(theta: np.ndarray, normals: np.ndarray, part: Profiler) -> np.ndarray:
    """One part's share of `Integral.measured`, at (parameter, point) values of ``theta``.

    ``normals`` are the (subset, latent, candidate) standard draws.
    """
    readings = np.zeros((3, theta.shape[1]))
    for at, rows in _batches(part, theta.shape[1], normals.shape[2]):
        some = theta[:, at]
        draws, prior = some.shape[1], part.prior(np.zeros(some.shape[1], int), some)[0]
        log_weights = _weighed(part.problems, rows, some, np.tile(normals, (draws, 1, 1)))[1]
        halves = np.array_split(log_weights, min(log_weights.shape[1], 2), axis=1)
        with np.errstate(all="ignore"):
            sums = np.array([logsumexp(half, axis=1).reshape(draws, -1) for half in halves])
            readings[0, at] = (-np.logaddexp.reduce(sums) - prior[:, None]).sum(axis=1)
            readings[1, at] = (sums[0] - sums[-1]).sum(axis=1) / 2
        readings[2, at] = importance.effective_share(log_weights).reshape(draws, -1).min(axis=1)
    return readings


def _completed(
    theta: np.ndarray, candidates: int, rng: np.random.Generator, part: Profiler
) -> np.ndarray:
    """One part's (subset, parameter, draw) points, given (parameter, draw) shared values."""
    problems, total = part.problems, theta.shape[1]
    count = problems.count // part.variants
    whole = np.empty((total, count, len(problems.latent)))
    for at, rows in _batches(part, total, candidates):
        normals = _standard(len(rows), problems).draw(candidates, rng)
        points, log_weights = _weighed(problems, rows, theta[:, at], normals)
        chosen = points[np.arange(len(rows)), :, importance.one_of(log_weights, rng)]
        whole[at] = chosen.reshape(-1, *whole.shape[1:])
    return whole.transpose(1, 2, 0)
