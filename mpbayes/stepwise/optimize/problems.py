"""Many small problems of one model, addressed by row, for work that starts from known estimates."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.compile.subsets import Subsets
from mpbayes.stepwise.compile.trace import Target, Trace
from mpbayes.stepwise.optimize.bfgs import LARGEST_BLOCK, minimize
from mpbayes.stepwise.optimize.curvature import Curvature, Loss, hessian, invert
from mpbayes.stepwise.optimize.objective import Objective, program

Named = Mapping[str, np.ndarray]
_ROWS_A_REPORT = 20_000


class Problems:
    """The same subsets in one or more variants of the data. Rows run variant by variant.

    ``starts`` and ``weak`` (the centre and scale of each flat variable's prior) are by subset.

    Attributes
    ----------
    x
        The starting points, (parameter, row).
    """

    def __init__(
        self,
        variants: Sequence[Subsets],
        starts: Named,
        target: Target = "mode",
        weak: Mapping[str, tuple[np.ndarray, np.ndarray]] | None = None,
    ) -> None:
        self._objectives: list[Objective] = []
        points, count = [], variants[0].count
        shapes = {name: start.shape[1:] for name, start in starts.items()}

        def add(
            traced: Trace, data: list[np.ndarray], marks: list[bool], units: np.ndarray
        ) -> None:
            priors = [part[units] for name in traced.weak for part in (weak or {})[name]]
            marks = [*marks, *[True] * len(priors), *[False] * len(traced.held)]
            compiled = program(traced, marks, many=len(units) > 1 and not variants[0].ragged)
            objective = Objective(compiled, [*data, *priors, *traced.held])
            with np.errstate(all="ignore"):
                x, self.bounded = objective.start(
                    np.arange(len(units)), [s[units] for s in starts.values()]
                )
            self.trace, self.owners = traced, objective.owners(traced)
            self._objectives.append(objective)
            points.append(x)

        traces: dict[tuple[object, ...], Trace] = {}
        for subsets in _merged(variants):
            units, marks = (
                np.arange(subsets.count) % count,
                [n in subsets.repeated for n in subsets.arrays],
            )
            kind = tuple(tuple(n == 1 for n in a.shape) for a in subsets.arrays.values())
            if subsets.arrays and kind not in traces:
                with suppress(Exception):  # the function needs actual numbers
                    traces[kind] = subsets.trace_all(shapes, target)
            if kind in traces:
                add(traces[kind], subsets.rows(slice(None)), marks, units)
            else:
                for row in range(subsets.count):
                    add(subsets.trace_one(row, shapes, target), [], [], units[row : row + 1])
        self.x = np.concatenate(points, axis=1)
        self._edges = np.cumsum([0, *(x.shape[1] for x in points)])

    @property
    def error(self) -> Exception | None:
        """The first exception that the model raised."""
        return next((objective.error for objective in self._objectives if objective.error), None)

    def loss(self, rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self._objectives) == 1:
            return self._objectives[0].loss(rows, x)
        value, gradient = np.empty(len(rows)), np.empty(x.shape)
        for objective, at, own in self._parts(rows):
            value[at], gradient[:, at] = objective.loss(own, x[:, at])
        return value, gradient

    def estimates(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The model's variables at points (parameter, ..., row), each as (..., row, *shape)."""
        flat = x.reshape(len(x), -1)
        found: dict[str, np.ndarray] = {}
        rows = np.arange(flat.shape[1]) % x.shape[-1]
        size = x.shape[-1] * max(_ROWS_A_REPORT // x.shape[-1], 1)
        for first in range(0, len(rows), size):
            for objective, at, own in self._parts(rows[first : first + size]):
                with np.errstate(all="ignore"):
                    _, values = objective.report(own, flat[:, first + at])
                for name, value in zip(self.trace.estimates, values, strict=True):
                    if name not in found:
                        found[name] = np.empty((len(rows), *value.shape[1:]))
                    found[name][first + at] = value
        return {name: v.reshape(*x.shape[1:], *v.shape[1:]) for name, v in found.items()}

    def loglik(self, x: np.ndarray) -> np.ndarray:
        """By row, priors left out."""
        rows = np.arange(x.shape[1])
        with np.errstate(all="ignore"):
            priors = [
                objective.report(own, x[:, at])[0] for objective, at, own in self._parts(rows)
            ]
            return -self.loss(rows, x)[0] - np.concatenate(priors)

    def modes(
        self, loss: Loss | None = None, free: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The optimum of every row, and its `Status`. Only the ``free`` parameters move."""
        x = self.x.copy()

        def work(block: slice) -> np.ndarray:
            rows = np.arange(block.start, block.stop)
            point, status = minimize(
                self._on(rows, free, loss), x[free][:, block], self.bounded[free]
            )
            x[free, block] = point.x
            return status

        return x, np.concatenate(map_blocks(work, self._blocks))

    def curvature(self, x: np.ndarray, free: np.ndarray | slice = slice(None)) -> Curvature:
        """The inverse Hessian of every row, in the ``free`` parameters."""

        def work(block: slice) -> Curvature:
            rows, at = np.arange(block.stop - block.start), x[free][:, block]
            loss = self._on(rows + block.start, free, None)
            with np.errstate(all="ignore"):
                return invert(hessian(loss, rows, at, loss(rows, at)[1], self.bounded[free]))

        parts = [vars(part).values() for part in map_blocks(work, self._blocks)]
        return Curvature(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))

    @property
    def _blocks(self) -> list[slice]:
        return slices(self.x.shape[1], LARGEST_BLOCK)

    def _on(self, own: np.ndarray, free: np.ndarray | slice, loss: Loss | None) -> Loss:
        """The loss of some rows, numbered from 0, as a function of the free parameters."""

        def partial(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            whole = self.x[:, own[rows]]
            whole[free] = x
            value, gradient = (loss or self.loss)(own[rows], whole)
            return value, gradient[free]

        return partial

    def _parts(self, rows: np.ndarray) -> list[tuple[Objective, np.ndarray, np.ndarray]]:
        part = np.searchsorted(self._edges, rows, side="right") - 1
        places = [(k, np.flatnonzero(part == k)) for k in np.unique(part)]
        return [(self._objectives[k], at, rows[at] - self._edges[k]) for k, at in places]


def _merged(variants: Sequence[Subsets]) -> Sequence[Subsets]:
    """The variants as one long list of subsets, if their arrays have the same shapes."""
    first, arrays, repeated = variants[0], {}, set(variants[0].repeated)
    if len(variants) == 1:
        return variants
    for name, array in first.arrays.items():
        versions = [variant.arrays[name] for variant in variants]
        if any(version.shape != array.shape for version in versions):
            return variants
        if name in first.repeated:
            arrays[name] = np.concatenate(versions)
        elif all(version is array or np.array_equal(version, array) for version in versions):
            arrays[name] = array
        elif first.count * array.size * len(variants) > 5e6:
            return variants  # each subset would need its own copy
        else:
            arrays[name] = np.repeat(versions, first.count, axis=0)
            repeated.add(name)
    return [replace(first, count=first.count * len(variants), arrays=arrays, repeated=repeated)]
