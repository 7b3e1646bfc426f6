"""Checking a trace's density against PyMC's own, at the subsets where they most likely differ."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.graph.utils import MethodNotDefined

from mpbayes.compute.chunks import is_lazy
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.evaluate.rewriting import inlined, smoothed, unchecked, unlabelled
from mpbayes.stepwise.trace.recording import StandIn
from mpbayes.stepwise.trace.subsets import Subsets
from mpbayes.stepwise.trace.terms import term_of

_TOLERANCE = 1e-5  # PyTensor may fold constants in single precision
_AS_WRITTEN = Mode(linker="py", optimizer=None)
_STABILISED = Mode(linker="py", optimizer="fast_compile").including(
    "stabilize", pm.logprob.utils.local_check_parameter_to_ninf_switch.name
)
_MOST_AT_ONCE, _FAR = 4, 5.0  # subsets; and interquartile ranges


class Reference:
    """A subset's model, evaluated by PyTensor alone, to compare with one lane of an objective."""

    def __init__(self, model: Any, objective: Objective, lane: int) -> None:
        self._model, self._objective, self._lane = model, objective, lane

    def agrees(self, x: np.ndarray) -> bool | None:
        """In value, gradient and estimates, at the lanes' points. None if neither has a density."""
        objective, lane, model = self._objective, self._lane, self._model
        if [rv.name for rv in model.free_RVs] != objective.trace.free:
            return False
        value, gradient = objective.loss(objective.lanes, x)
        value, gradient, point = -value[lane], -gradient[:, lane], x[:, lane]
        values, graphs = self._graphs()
        for function in self._functions(values, graphs):
            logp, *estimates = function(point)
            if not np.isfinite(value):
                if np.isfinite(logp):
                    return False if np.isfinite(self._slope(values, graphs, point)).all() else None
            elif np.isclose(value, logp, rtol=_TOLERANCE, atol=1e-8):
                outputs = (each[lane] for each in objective.report(objective.lanes, x)[1])
                if all(map(_is_close, outputs, estimates)) and (
                    _has_difference(function, point, gradient)
                    or _is_slope(gradient, self._slope(values, graphs, point))
                ):
                    return True
        return False if np.isfinite(value) else None

    def _graphs(self) -> tuple[list[Any], list[Any]]:
        """The free variables; then the density, less the terms of any gaps, and the estimates."""
        model, objective = self._model, self._objective
        latent = [model[name] for name in objective.trace.latent]
        data = [model[name] for name in objective.trace.terms if objective.masks]
        others = [v for v in model.basic_RVs + model.potentials if v not in latent + data]
        logp = model.logp(others, jacobian=False) + (model.logp(latent) if latent else 0)
        parts = model.logp(data, sum=False) if data else []
        for variable, part, mask in zip(data, parts, objective.masks, strict=True):
            (term,) = unchecked([term_of(model, variable, part).gappy])
            logp += pt.where(mask[self._lane], term, 0).sum()
        estimates = model.replace_rvs_by_values([model[name] for name in objective.trace.outputs])
        values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        values, graphs = unlabelled(values, [logp, *estimates])
        originals = {root: getattr(root.tag, "stands_for", root) for root in graph_inputs(graphs)}
        known = {
            root: pt.constant(np.array(each._value, root.dtype))
            for root, each in originals.items()
            if isinstance(each, StandIn)
        }
        return values, clone_replace(graphs, known, rebuild_strict=False) if known else graphs

    def _functions(self, values: list[Any], graphs: list[Any]) -> Iterator[Callable[..., Any]]:
        """From the quickest to make to PyMC's usual one, which only an unknown Op needs."""
        lacking = False
        for mode in (_AS_WRITTEN, _STABILISED, "NUMBA"):
            if mode == "NUMBA" and not lacking:
                return
            function = self._function(values, graphs, mode)

            def evaluate(point: np.ndarray, function: Any = function) -> Any:
                nonlocal lacking
                try:
                    return function(point)
                except Exception as error:  # the model may object to this subset, or these shapes
                    lacking = isinstance(error, NotImplementedError | MethodNotDefined)
                    return [np.nan]

            yield evaluate

    def _slope(self, values: list[Any], graphs: list[Any], point: np.ndarray) -> np.ndarray:
        """NaN if an Op has none."""
        try:
            slopes = pt.grad(smoothed(graphs[0]), values, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return np.full(len(point), np.nan)
        return np.concatenate(self._function(values, slopes, _STABILISED)(point), axis=None)

    def _function(self, inputs: list[Any], outputs: list[Any], mode: Any) -> Callable[..., Any]:
        shapes = self._objective.shapes
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
        with pytensor.config.change_flags(cxx=""):  # or else inner graphs would be compiled to C
            function = pytensor.function(
                inputs, inlined(outputs), mode, on_unused_input="ignore", allow_input_downcast=True
            )
        return lambda point: function(*map(np.reshape, np.split(point, ends), shapes))


def _has_difference(function: Callable[..., Any], x: np.ndarray, gradient: np.ndarray) -> bool:
    """A difference usually confirms a gradient, and saves building PyMC's."""
    # Scaled so that each parameter adds as much to the change, and none can hide.
    step = np.random.default_rng(0).uniform(0.5, 1, len(x)) / np.maximum(np.abs(gradient), 1e-9)
    step *= np.sign(gradient) * 1e-5 / step[gradient != 0].max(initial=1e-9)
    above, below = (function(x + move)[0] for move in (step, -step))
    return bool(np.isclose((above - below) / 2, gradient @ step, rtol=_TOLERANCE, atol=0))


def _is_slope(ours: np.ndarray, theirs: np.ndarray) -> bool:
    close = np.isclose(ours, theirs, rtol=_TOLERANCE, atol=1e-9 * np.abs(ours).max())
    return bool((close | np.isnan(theirs)).all())


def _is_close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    least = 1e-10 * np.abs(np.nan_to_num(1.0 * theirs, posinf=0, neginf=0)).max(initial=0)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, _TOLERANCE, least, True)


def traits(subsets: Subsets) -> np.ndarray:
    """(subset, trait): each argument's extremes, gaps, zeros and size."""
    columns = [np.zeros((subsets.count, 1))]
    for name, array in subsets.arrays.items():
        if isinstance(array, list):
            columns.append(np.empty((len(array), 5)))
            alike = defaultdict(list)
            for row, part in enumerate(array):
                alike[part.shape, part.dtype].append(row)
            for rows in alike.values():
                columns[-1][rows] = _of_rows(np.stack([array[row] for row in rows]))
        elif not is_lazy(array):
            own = _of_rows(array if name in subsets.repeated else array[None])
            columns.append(np.broadcast_to(own, (subsets.count, own.shape[1])))
    return np.hstack(columns)


def _of_rows(array: np.ndarray) -> np.ndarray:
    table, axes = np.zeros((len(array), 5)), tuple(range(1, array.ndim))
    table[:, 0] = array[0].size if array.ndim > 1 else 1
    if array.dtype.kind in "biuf" and array.size:
        ends = (extreme.reduce(array, axes) for extreme in (np.fmin, np.fmax))
        table[:, 1:] = np.column_stack([*ends, (array != array).sum(axes), (array == 0).sum(axes)])
    return np.nan_to_num(table, posinf=1e300, neginf=-1e300)


@dataclass
class Range:
    """Of the traits of the subsets at which a graph has been checked."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, rows: np.ndarray) -> "Range":
        return cls(rows.min(axis=0), rows.max(axis=0))

    def with_rows(self, rows: np.ndarray) -> "Range":
        return self.around(np.vstack([self.low, self.high, rows]))

    def distances(self, rows: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """How far each row lies outside. A first gap, zero or negative value is always far."""
        outside = np.maximum(self.low - rows, rows - self.high)
        scale = np.where(spread > 0, spread, np.maximum(-self.low, self.high) / 10 + 1e-6)
        signs = np.sign(rows)
        is_new = (signs < np.sign(self.low)) | (signs > np.sign(self.high))
        return (np.minimum(outside / scale, 1e6) + _FAR * is_new).max(axis=1)


def unusual(rows: np.ndarray, checked: Range | None = None) -> list[int]:
    """The few whose traits lie furthest from those checked. Without any, at least one."""
    lower, middle, upper = np.quantile(rows, [0.25, 0.5, 0.75], axis=0, method="nearest")
    covered, chosen = checked or Range(middle, middle), list[int]()
    with np.errstate(all="ignore"):
        while len(chosen) < _MOST_AT_ONCE:
            distances = covered.distances(rows, upper - lower)
            row = len(rows) - 1 - int(distances[::-1].argmax())  # the first was traced
            if distances[row] < _FAR and (chosen or checked):
                break
            chosen.append(row)
            covered = covered.with_rows(rows[[row]])
    return chosen
