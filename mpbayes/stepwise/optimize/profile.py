"""Subsets that share some parameters, each at the mode of its own given those."""

from dataclasses import dataclass

import numpy as np

from mpbayes.stepwise.evaluate.objective import defined
from mpbayes.stepwise.optimize.bfgs import Point, descend
from mpbayes.stepwise.optimize.curvature import hessian, invert, restricted
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.optimize.search import Optimum
from mpbayes.stepwise.status import Status

_ROUNDS, _ITERATIONS = 8, 25
_LAST_STEP = 1e-8  # Newton's decrement, from which one step ends within rounding error
_WILD = 10.0  # a rise of one subset's loss, at which its mode is no start for the next search


@dataclass(frozen=True)
class Profile:
    """The last axis of each array is the subset."""

    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray  # in the shared parameters
    log_det: np.ndarray  # of the Hessian in its own


class Profiler:
    """The profile loss of some subsets: a function of ``theta``, the shared parameters, alone.

    The rows of its problems run by variant of the data.

    What it keeps between calls are only starts, so a worker that loses them loses only time.
    """

    def __init__(self, problems: Problems, variants: int = 1, usable: np.ndarray | None = None):
        self.problems, self.variants, self._usable = problems, variants, usable
        self.shared = problems.shared[~problems.latent]
        self._x, self._lowest = problems.x.copy(), np.full(problems.count, np.inf)

    def sums(self, counted: np.ndarray, variants: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Over the (variant, subset) that are ``counted``, at a column of ``theta`` for each.

        Gives (part, reading, column). The parts are the sum without the shared prior, and that
        prior, or NaN if no subset counts. The readings are the loss, log det, and gradient.
        """
        totals = np.zeros((2, 2 + len(theta), len(variants)))
        totals[1], (column, unit) = np.nan, np.nonzero(counted[variants])
        if not column.size:
            return totals
        rows = variants[column] * counted.shape[1] + unit
        each = self.profile(theta[:, column], rows)
        used, firsts, counts = np.unique(column, return_index=True, return_counts=True)
        value, gradient = self.prior(rows[firsts], theta[:, used])
        totals[1][:, used] = prior = np.vstack([value, np.zeros(len(used)), gradient])
        with np.errstate(all="ignore"):
            own = np.vstack([each.value, each.log_det, each.gradient]) - prior.repeat(counts, 1)
            totals[0][:, used] = np.add.reduceat(own, firsts, axis=1)
        return totals

    def completed(self, rows: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The (parameter, row) starts, with ``theta`` for the shared values."""
        whole = self.problems.whole[:, rows]
        whole[self.problems.shared] = theta
        return whole

    def prior(self, rows: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss and gradient of the shared parameters' prior."""
        value, gradient = self.problems.joint(rows, self.completed(rows, theta), "shared")
        return value, gradient[self.problems.shared]

    @np.errstate(all="ignore")
    def profile(self, theta: np.ndarray, rows: np.ndarray | None = None) -> Profile:
        """Of some rows or all, at a (parameter, row) column of ``theta`` for each or for all."""
        rows = self.problems.rows if rows is None else rows
        x, log_det = self._x[:, rows], np.zeros(len(rows))
        x[self.shared] = theta
        if not self.shared.all():
            x[~self.shared], log_det = self._own_modes(rows, x)
        value, gradient = self.problems.loss(rows, x)
        tame = value < self._lowest[rows] + _WILD
        self._x[:, rows[tame]] = x[:, tame]
        self._lowest[rows] = np.minimum(self._lowest[rows], value)
        return Profile(x, value, gradient[self.shared], log_det)

    def _own_modes(self, rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To the last digits, as the shared parameters' Hessian comes from small differences."""
        own, live = ~self.shared, np.arange(len(rows))
        bounded, log_det = self.problems.bounded[own], np.zeros(len(rows))

        loss = restricted(self.problems.loss, rows, x, own)
        start = defined(loss, live, x[own], bounded)
        point = Point(start, *loss(live, start))
        for _ in range(_ROUNDS):
            if not (live := live[np.isfinite(point.value[live])]).size:
                break
            here = point.take(live)
            measured = hessian(loss, live, here.x, bounded, here.gradient)
            curvature, before = invert(measured), here.value.copy()
            step = np.einsum("ijn,jn->in", curvature.inverse, here.gradient)
            near = np.einsum("in,in->n", step, here.gradient) < _LAST_STEP
            # On the way to a bound the steps stay long, and gain nothing.
            short = (np.abs(step) < 0.01 * np.maximum(np.abs(here.x), 1)).all(axis=0)
            peaked = near & short & curvature.definite
            point.x[:, live[peaked]] -= step[:, peaked]
            log_det[live[peaked]] = np.linalg.slogdet(measured.T[peaked])[1]
            live, here, inverse = live[~near], here.take(~near), curvature.inverse[..., ~near]
            if live.size:
                descend(loss, live, here, inverse, bounded, _ITERATIONS + 2 * len(bounded))
                point.put(live, here)
                live = live[here.value < before[~near]]
        return point.x, log_det

    def settled(self, theta: np.ndarray, persist: bool) -> Optimum:
        """Each row's confirmed optimum, given a column of ``theta`` for each variant."""
        problems = self.problems
        starts = np.dstack([self._x, problems.starts]) if persist else self._x[..., None].copy()
        starts[self.shared] = theta.repeat(problems.count // self.variants, axis=1)[..., None]
        if self.shared.all():
            value = problems.loss(problems.rows, starts[..., 0])[0]
            status = np.where(np.isfinite(value), Status.CONVERGED, Status.FAILED)
            return Optimum(starts[..., 0], value, status.astype(np.int8))
        usable = np.ones(starts.shape[1:], dtype=bool)
        usable[:, 0] = np.isfinite(self._lowest) | (not persist)
        if persist and self._usable is not None:
            usable[:, 1:] = self._usable
        optimum = problems.restarted(starts).solve(usable, free=~self.shared, persist=persist)
        good = optimum.status <= Status.BOUNDARY
        self._x[:, good], self._lowest[good] = optimum.x[:, good], optimum.value[good]
        return optimum

    def have_modes(self, theta: np.ndarray, persist: bool) -> np.ndarray:
        """Marks the (variant, subset) that `settled` finds a mode for."""
        return (self.settled(theta, persist).status <= Status.BOUNDARY).reshape(self.variants, -1)
