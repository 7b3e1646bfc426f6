"""Many small problems of one model, addressed by row. Fits and refits alike are solved here."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.evaluate.program import Part
from mpbayes.stepwise.evaluate.vectorize import assembled
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.optimize.bfgs import LARGEST_BLOCK, MOST_DENSE
from mpbayes.stepwise.optimize.confirm import curvature_at
from mpbayes.stepwise.optimize.curvature import (
    Curvature,
    Loss,
    restricted,
)
from mpbayes.stepwise.optimize.laplace import MOST_LATENT, Laplace
from mpbayes.stepwise.optimize.search import Optimum, Search
from mpbayes.stepwise.trace.binding import Bound
from mpbayes.stepwise.trace.build import PlanError
from mpbayes.stepwise.trace.job import Named
from mpbayes.stepwise.trace.subsets import Subsets, can_be_joined, joined

_ROWS_A_REPORT = 20_000
_NUDGE = 1e-5  # the step of a central difference
_MOST_MEASURED = 1000  # parameters, for one Hessian at the end


class OtherParameters(ValueError):
    """No variant of the data gives the model the parameters that were estimated."""


class Density(Protocol):
    """What importance sampling needs of some rows. `Problems` describes the members."""

    x: np.ndarray
    bounded: np.ndarray
    owners: np.ndarray
    laplace: Laplace | None

    @property
    def angles(self) -> np.ndarray: ...

    def loss(self, rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def values(self, rows: np.ndarray, whole: np.ndarray) -> np.ndarray: ...


class Problems:
    """Points are (parameter, row), unconstrained, and without any latent variables.

    A row that no objective has is undefined everywhere.

    Attributes
    ----------
    starts, x
        (parameter, row, try); and the first starting point of each row.
    bounded, owners
        By parameter: whether it is a transform of a constrained one, and its free variable.
    whole
        The same, completed by the starts of the latent values.
    latent, shared
        Mark those values in a completed point. Only a `Population` can move the shared ones.
    """

    def __init__(self, objectives: Sequence[Objective], count: int) -> None:
        self.objectives, first = list(objectives), objectives[0]
        self.trace, self.count, self.rows = first.trace, count, np.arange(count)
        self._which, self._lane = np.full(count, -1), np.zeros(count, int)
        whole = np.zeros((len(first.starts), count, first.starts.shape[2]))
        for k, objective in enumerate(objectives):
            self._which[objective.rows], self._lane[objective.rows] = k, objective.lanes
            whole[:, objective.rows] = objective.starts
        self.exists = self._which >= 0
        self._only = first if len(first.rows) == count else None
        self.latent = latent = np.isin(first.owners, self.trace.latent)
        self.bounded, self.owners = first.bounded[~latent], first.owners[~latent]
        self.starts = whole[~latent]
        self.x, self.whole = self.starts[..., 0], whole[..., 0]
        self.shared = np.isin(first.owners, self.trace.shared)
        self.laplace: Laplace | None = None
        if latent.sum() > MOST_LATENT:
            raise PlanError(
                f"{', '.join(self.trace.latent)}: {latent.sum():,} latent values in one subset, "
                f"and the limit is {MOST_LATENT:,}. Cut the data into smaller subsets with "
                "`over`, or write the marginal likelihood itself, as mp.ARMASeries does."
            )
        if latent.any():
            rows = np.flatnonzero(self.exists)
            self.laplace = Laplace(self.joint, whole[..., 0], latent, first.bounded, rows)

    @classmethod
    def near(
        cls,
        variants: Sequence[Subsets],
        starts: Named,
        target: Target = "mode",
        given: Named | None = None,
        label_key: str | None = None,
    ) -> "Problems":
        """The same subsets in variants of the data, from one start each. Rows run by variant.

        A variant may have lost a level or reordered them, and so have other parameters than
        ``label_key`` says. It then has no estimates.
        """
        count, whole = variants[0].count, Bound()
        variants = [variant.part(slice(None)) for variant in variants]
        batches = [joined(variants)] if can_be_joined(variants) else variants
        for k, subsets in enumerate(batches):
            lanes, wanted = np.arange(subsets.count) % count, np.ones(subsets.count, dtype=bool)
            tiled = {name: start[lanes, None] for name, start in starts.items()}
            own = {name: values[lanes] for name, values in (given or {}).items()}
            bound = Bound.of(subsets, tiled, wanted, target, own)
            whole.objectives += [
                replace(each, rows=each.rows + k * count) for each in bound.objectives
            ]
            whole.error = whole.error or bound.error
        if not whole.objectives:
            raise whole.error or ValueError(f"Step {variants[0].step.name!r} has no data left.")
        alike = [each for each in whole.by_shape() if label_key in (None, each[0].trace.label_key)]
        if not alike:
            raise OtherParameters(f"The levels of step {variants[0].step.name!r} have changed.")
        return cls(max(alike, key=lambda kind: len(kind[0].starts)), count * len(variants))

    def __reduce__(self) -> Any:
        """Without what was compiled."""
        return Problems, ([replace(objective) for objective in self.objectives], self.count)

    def part(self, rows: np.ndarray) -> "Problems":
        """Some rows, of which at least one exists, numbered from 0."""
        parts = [replace(each.take(own), rows=at) for each, at, own in self._parts(rows)]
        return Problems(parts, len(rows))

    def with_latent(self, names: Sequence[str]) -> "Problems":
        """The same density, with other variables integrated out."""
        traces = {id(objective.trace): objective.trace for objective in self.objectives}
        traces = {key: replace(trace, latent=list(names)) for key, trace in traces.items()}
        return Problems(
            [replace(o, trace=traces[id(o.trace)]) for o in self.objectives], self.count
        )

    @property
    def bytes_each(self) -> int:
        """Of a row's own data; at least 1."""
        pairs = (pair for o in self.objectives for pair in zip(o.data, o.repeated, strict=True))
        return max(sum(array.nbytes for array, own in pairs if own) // self.count, 1)

    def restarted(self, starts: np.ndarray) -> "Problems":
        """The same problems from other (parameter, row, try) starts."""
        other = copy.copy(self)
        other.starts, other.x = starts, starts[..., 0]
        return other

    @property
    def error(self) -> Exception | None:
        """The first exception that the model raised."""
        return next((error for objective in self.objectives for error in objective.errors), None)

    def loss(self, rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss (row) and gradient (parameter, row), with latent values integrated out."""
        return self.laplace.loss(rows, x) if self.laplace else self.joint(rows, x)

    def values(self, rows: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """The joint loss (row, point) at completed points (row, parameter, point)."""
        losses = np.full((len(rows), whole.shape[2]), np.inf)
        for objective, at, own in self._parts(rows):
            losses[at] = objective.values(own, whole[at])
        return losses

    def lane_of(self, row: int) -> tuple[Objective, int]:
        return self.objectives[self._which[row]], int(self._lane[row])

    @property
    def angles(self) -> np.ndarray:
        """Marks the parameters in which the density is periodic."""
        return np.isin(self.owners, self.trace.circular)

    def solve(
        self,
        usable: np.ndarray | None = None,
        loss: Loss | None = None,
        free: np.ndarray | slice = slice(None),
        persist: bool = False,
    ) -> Optimum:
        """The optimum of every row, from its (row, try) ``usable`` starts. Only ``free`` moves."""
        usable = self.exists[:, None] & (True if usable is None else usable)
        free = self._moving() if isinstance(free, slice) else free
        on_log, widths, shifts = self.search_hints(free)
        rough = self.laplace is not None

        def work(block: slice) -> Optimum:
            search = Search(self._on(block, free, loss), on_log, len(usable[block]), rough)
            rows, tries = np.nonzero(usable[block])
            starts = np.ascontiguousarray(self.starts[free][:, block.start + rows, tries])
            with np.errstate(all="ignore"):
                if rows.size and persist and len(starts) <= MOST_DENSE:
                    search.persistently(rows, starts, widths, shifts)
                elif rows.size:
                    search.attempt(rows, starts)
                    if persist and len(starts) <= _MOST_MEASURED:
                        search.find_ridges()
            return search.found

        parts, x = map_blocks(work, slices(self.count, LARGEST_BLOCK)), self.x.copy()
        modes = np.hstack([part.x for part in parts])
        x[free] = np.where(np.isnan(modes), x[free], modes)
        return Optimum(x, np.hstack([p.value for p in parts]), np.hstack([p.status for p in parts]))

    def search_hints(
        self, free: np.ndarray | slice
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Masks of the ``free`` parameters: on a log scale; a mixture's scales; change points."""
        owners, roles = self.owners[free], self.trace.roles
        widths = [owners == name for name in roles["widths"] if name in owners]
        on_log = self.bounded[free] | np.isin(owners, roles["logs"])
        return on_log, widths, np.isin(owners, roles["shifts"])

    def _moving(self) -> np.ndarray | slice:
        """All parameters but the idle ones, if those start at the modes of their priors."""
        idle, rows = np.isin(self.owners, self.trace.roles["idle"]), np.flatnonzero(self.exists)
        if idle.all() or not idle.any():
            return slice(None)
        value, gradient = self.loss(rows, self.x[:, rows])
        return ~idle if np.isfinite(value).all() and not gradient[idle].any() else slice(None)

    def curvature(self, x: np.ndarray, free: np.ndarray | slice = slice(None)) -> Curvature:
        """The inverse Hessian of every row, in the ``free`` parameters."""

        def work(block: slice) -> Curvature:
            return curvature_at(self._on(block, free, None), x[free][:, block], self.bounded[free])

        parts = map_blocks(work, slices(self.count, LARGEST_BLOCK))
        return Curvature(
            np.dstack([p.inverse for p in parts]), np.hstack([p.lowest for p in parts])
        )

    def jacobian(
        self,
        x: np.ndarray,
        directions: np.ndarray | None = None,
        step: float = _NUDGE,
        rows: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Each estimate's derivatives (direction, row, entry), by central differences.

        ``x`` is (parameter, row), and ``directions`` are (parameter, direction, row); by default,
        the parameters' own axes. With ``rows``, the points are completed ones of just those.
        """
        steps = step * (np.eye(len(x))[..., None] if directions is None else directions)
        evaluate = self.estimates if rows is None else partial(self.outputs, rows=rows)
        above, below = evaluate(x[:, None] + steps), evaluate(x[:, None] - steps)
        shape = steps.shape[1], x.shape[1], -1
        with np.errstate(all="ignore"):
            return {n: (above[n] - below[n]).reshape(shape) / (2 * step) for n in above}

    def completed(self, x: np.ndarray) -> np.ndarray:
        """Points (parameter, ..., row) with the modes of any latent values."""
        if self.laplace is None:
            return x
        flat = x.reshape(len(x), -1)
        whole = self.laplace.completed(np.arange(flat.shape[1]) % self.count, flat)
        return whole.reshape(-1, *x.shape[1:])

    def estimates(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The model's variables at points (parameter, ..., row), each as (..., row, *shape)."""
        return self.outputs(self.completed(x))

    def outputs(
        self,
        whole: np.ndarray,
        rng: np.random.Generator | None = None,
        rows: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """The same, at completed points. NaN pads what is short, and marks what has no data."""
        flat = whole.reshape(len(whole), -1)
        rows = np.resize(self.rows if rows is None else rows, flat.shape[1])
        pieces = defaultdict(list)
        for block in slices(len(rows), _ROWS_A_REPORT):
            for objective, at, own in self._parts(rows[block]):
                at = at + block.start
                seeds = None if rng is None else rng.integers(2**62, size=len(at))
                _, values = objective.report(own, flat[:, at], seeds)
                masks = dict(zip(objective.trace.terms, objective.masks, strict=False))
                for name, value in zip(objective.trace.outputs, values, strict=True):
                    # A draw is sound even at a gap, unless a predictor may be missing there.
                    if name in masks and (rng is None or objective.trace.observed[name].given):
                        value = _masked(value, masks[name][own])
                    pieces[name].append((at, value))
        tables = {name: assembled(parts, len(rows)) for name, parts in pieces.items()}
        return {name: a.reshape(*whole.shape[1:], *a.shape[1:]) for name, a in tables.items()}

    def output_shapes(self, whole: np.ndarray) -> dict[str, np.ndarray]:
        """(row, axis): the shape of each output before padding, at (parameter, row) points."""
        shapes: dict[str, np.ndarray] = {}
        for objective in self.objectives:
            firsts = objective.report(objective.lanes[:1], whole[:, objective.rows[:1]])[1]
            for name, first in zip(objective.trace.outputs, firsts, strict=True):
                blank = np.zeros((self.count, first.ndim - 1), int)
                shapes.setdefault(name, blank)[objective.rows] = first.shape[1:]
        return shapes

    def loglik(self, x: np.ndarray) -> np.ndarray:
        """By row, priors left out."""
        with np.errstate(all="ignore"):
            return -self.loss(self.rows, x)[0] - self.log_prior(self.completed(x))

    def log_prior(self, whole: np.ndarray) -> np.ndarray:
        """By row, at completed points."""
        density = np.full(self.count, np.nan)
        for objective, at, own in self._parts(self.rows):
            density[at] = objective.log_prior(own, whole[:, at])
        return density

    def joint(
        self, rows: np.ndarray, x: np.ndarray, part: Part = "all"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same as `loss`, or a part of it, at completed (parameter, row) points."""
        if self._only is not None:
            return self._only.loss(self._lane[rows], x, part)
        value, gradient = np.full(len(rows), np.inf), np.zeros(x.shape)
        for objective, at, own in self._parts(rows):
            value[at], gradient[:, at] = objective.loss(own, x[:, at], part)
        return value, gradient

    def _on(self, block: slice, free: np.ndarray | slice, loss: Loss | None) -> Loss:
        """The loss of some rows, numbered from 0, as a function of the free parameters."""
        assert not self.shared[~self.latent][free].any(), "One row cannot tell a shared parameter."

        loss = loss or self.loss
        if isinstance(free, slice):
            return lambda rows, x: loss(block.start + rows, x)
        return restricted(loss, self.rows[block], self.x[:, block], free)

    def _parts(self, rows: np.ndarray) -> Iterator[tuple[Objective, np.ndarray, np.ndarray]]:
        """Each objective that has some of the rows, their positions, and its own numbers."""
        which = self._which[rows]
        order = np.argsort(which, kind="stable")
        for at in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
            if at.size and which[at[0]] >= 0:
                yield self.objectives[which[at[0]]], at, self._lane[rows[at]]


def _masked(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(row, ...) values, with NaN where a mask of their leading axes is false."""
    return np.where(np.expand_dims(mask, tuple(range(mask.ndim, values.ndim))), values, np.nan)
