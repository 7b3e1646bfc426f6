"""A trace bound to the data of some subsets: a loss and its gradient, of one vector for each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpbayes.compute.threads import slices
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.evaluate.numba_backend import arguments
from mpbayes.stepwise.evaluate.program import Masking, Part, Program, program
from mpbayes.stepwise.evaluate.vectorize import Arrays, BatchFunction, Scale
from mpbayes.stepwise.graph import Trace

CACHE_BYTES = 3_200_000  # of data in one evaluation, so that its temporaries stay in cache
_JITTERS, _SHORT = 24, 4
_TINY = 32  # values of one lane, which are copied sooner than each lane is given a call
_MANY, _WORTH_A_CALL = 100, 8000  # points of one lane, and its data's size times those
_VALUES_A_CALL, _MOST_PAIRS = 40_000, 20_000_000  # a graph may make a matrix of each vector


@dataclass(frozen=True, eq=False)
class Objective:
    """Its subsets have arrays of one shape. Points are (parameter, lane), and unconstrained."""

    trace: Trace
    scale: Scale
    rows: np.ndarray  # the caller's number for each lane
    data: Sequence[np.ndarray]
    repeated: Sequence[bool]
    shapes: Sequence[tuple[int, ...]]  # of the free variables
    starts: np.ndarray  # (parameter, lane, try)
    masking: Masking = "none"
    masks: Sequence[np.ndarray] = ()  # by term: the entries that count
    # An exception costs only the subset that raised it. The first is kept here.
    errors: list[Exception] = field(default_factory=list)

    @classmethod
    def started(
        cls,
        trace: Trace,
        scale: Scale,
        rows: np.ndarray,
        data: Sequence[np.ndarray],
        repeated: Sequence[bool],
        starts: Arrays,
    ) -> "Objective":
        """From the user's starts, each (lane, try, ...) in its parameter's own units."""
        blank = cls(trace, scale, rows, data, repeated, (), np.zeros(0))
        initial, points = blank.program.initial, []
        for k in range(starts[0].shape[1] if starts else 1):
            given = [*(start[:, k] for start in starts), *blank._data_of(initial, blank.lanes)]
            values = initial(len(rows), given)
            points.append(_flatten(values))
        return replace(blank, shapes=[v.shape[1:] for v in values], starts=np.stack(points, -1))

    @cached_property
    def program(self) -> Program:
        return program(self.trace, self.repeated, self.scale)

    @cached_property
    def bounded(self) -> np.ndarray:
        """Marks the parameters that are transforms of constrained ones."""
        return np.repeat(self.trace.bounded, [math.prod(shape) for shape in self.shapes])

    @cached_property
    def owners(self) -> np.ndarray:
        """The free variable that each parameter belongs to."""
        return np.repeat(self.trace.free, [math.prod(shape) for shape in self.shapes])

    @property
    def lanes(self) -> np.ndarray:
        return np.arange(len(self.rows))

    def part(self, chosen: np.ndarray) -> "Objective":
        """The lanes that a mask marks."""
        return self if chosen.all() else self.take(chosen)

    def take(self, chosen: np.ndarray) -> "Objective":
        return replace(
            self,
            rows=self.rows[chosen],
            data=self._data_at(chosen),
            starts=self.starts[:, chosen],
            masks=[mask[chosen] for mask in self.masks],
        )

    @np.errstate(all="ignore")
    def loss(
        self, lanes: np.ndarray, x: np.ndarray, part: Part = "all", with_gradient: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The negative log density and its gradient; inf where either is undefined."""
        function = self.program.loss(self.masking, part, with_gradient)
        value, gradient = np.full(len(lanes), np.inf), np.zeros(x.shape)
        chunk = self._chunk(function)
        pending = slices(len(lanes), chunk) if len(lanes) > chunk else [slice(0, len(lanes))]
        while pending:
            at = pending.pop()
            try:
                if with_gradient:
                    value[at], gradient[:, at] = self._evaluate(function, lanes[at], x[:, at])
                else:
                    (value[at],) = self._call(function, lanes[at], x[:, at])
            except MemoryError:
                raise
            except Exception as error:  # a user's model may raise anything
                self.errors[:] = self.errors or [error]
                middle = (at.start + at.stop) // 2
                if middle > at.start:
                    pending += [slice(at.start, middle), slice(middle, at.stop)]
        undefined = ~(np.isfinite(value) & np.isfinite(gradient).all(axis=0))
        value[undefined], gradient[:, undefined] = np.inf, 0
        return value, gradient

    def value(self, lanes: np.ndarray, x: np.ndarray, part: Part = "all") -> np.ndarray:
        """The loss alone; inf where it is undefined."""
        return self.loss(lanes, x, part, with_gradient=False)[0]

    def values(self, lanes: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The loss (lane, point) at many points (lane, parameter, point) for each lane."""
        count, own = x.shape[2], [a[0] for a, r in zip(self.data, self.repeated, strict=True) if r]
        if alone := self.scale == "one":  # whose function would take the points in turn
            own = own or [*self.data, np.zeros(1)]
        size = sum(array.size for array in own)
        if count < _MANY or (not alone and (size <= _TINY or count * size < _WORTH_A_CALL)):
            flat = x.transpose(1, 0, 2).reshape(x.shape[1], -1)
            return self.value(np.repeat(lanes, count), flat).reshape(len(lanes), count)
        # A lane's points share its data, so these are not copied, and their own terms come once.
        longest = max(max(array.shape, default=1) for array in own)
        parts = slices(count, min(_VALUES_A_CALL // size, _MOST_PAIRS // longest**2))
        losses = np.empty((len(lanes), count))
        for k, lane in enumerate(lanes):
            copies = self._alone(lane, count)
            for at in parts:
                losses[k, at] = copies.value(copies.rows[at], x[k, :, at])
        return losses

    def _alone(self, lane: int, count: int) -> "Objective":
        """One lane, so many times over."""
        return replace(
            self,
            scale="many" if self.scale in ("one", "some") else self.scale,
            rows=np.arange(count),
            data=self._data_at((lane, ...)),
            repeated=[False] * len(self.data),
            masks=[np.broadcast_to(mask[lane], (count, *mask.shape[1:])) for mask in self.masks],
        )

    def compiled(self, lane: int, with_gradient: bool = True) -> tuple[Any, tuple[Any, ...]]:
        """A Numba function that all lanes share, and what it takes for this one after the point.

        It returns (loss, gradient) or (loss,) as the graph gives them, NaN and all.
        """
        function, inputs = self.program.compiled(self.masking, self.shapes, with_gradient)
        masks = [mask[lane] for mask in self.masks]
        return function, tuple(arguments(inputs, [*masks, *self._data_at(lane)]))

    def report(
        self, lanes: np.ndarray, x: np.ndarray, seeds: np.ndarray | None = None
    ) -> tuple[np.ndarray, Arrays]:
        """The log prior and the trace's outputs. A trace that draws needs a seed for each."""
        function = self.program.report
        data = self._data_of(function, lanes)
        if seeds is not None:
            data[len(self.trace.recipes)] = seeds
        log_prior, *outputs = function(len(lanes), [*self._values(x), *data])
        return log_prior, outputs

    def unconstrained(self, lanes: np.ndarray, starts: Arrays) -> np.ndarray:
        """Points from values (lane, ...) of the variables that the trace has starts for."""
        function = self.program.initial
        return _flatten(function(len(lanes), [*starts, *self._data_of(function, lanes)]))

    def log_prior(self, lanes: np.ndarray, x: np.ndarray) -> np.ndarray:
        """As `report` gives it. For many subsets, a function without the outputs pays."""
        if self.scale != "many":
            return self.report(lanes, x)[0]
        function = self.program.log_prior
        return function(len(lanes), [*self._values(x), *self._data_of(function, lanes)])[0]

    def gaps(self, x: np.ndarray) -> tuple[Arrays, Arrays]:
        """For each term, the entries without an observed value, and those that are not finite."""
        function, count = self.program.gaps, len(self.trace.terms)
        masks = function(len(self.rows), [*self._values(x), *self._data_of(function, self.lanes)])
        return masks[:count], masks[count:]

    def probe(self) -> np.ndarray:
        """A point near each lane's start, of no special symmetry, and defined if one is found."""
        x = jittered(self.starts[..., 0], self.bounded, 0, size=0.1)
        return defined(self.loss, self.lanes, x, self.bounded)

    def _chunk(self, function: BatchFunction) -> int:
        marks = zip(self.data, self.repeated, function.reads[-len(self.data) :], strict=False)
        unit_bytes = sum(array.nbytes for array, own, read in marks if own and read)
        return max(CACHE_BYTES * len(self.rows) // max(unit_bytes, 1), 1)

    def _call(self, function: BatchFunction, lanes: np.ndarray, x: np.ndarray) -> Arrays:
        masks = [mask[_index(lanes)] for mask in self.masks]
        return function(len(lanes), [*self._values(x), *masks, *self._data_of(function, lanes)])

    def _evaluate(
        self, function: BatchFunction, lanes: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The loss (lane) and gradient (parameter, lane), by differences where it is lacking."""
        value, *gradients = self._call(function, lanes, x)
        gradient = _flatten(gradients) if gradients else np.full(x.shape, np.nan)
        # An Op may lack a gradient, and a `switch` lets the NaN of its other branch into one.
        if not np.isnan(gradient.sum()):
            return value, gradient
        lacking = np.isnan(gradient) & np.isfinite(value)
        for i in np.flatnonzero(lacking.any(axis=1)):
            at = np.flatnonzero(lacking[i])
            step = np.zeros((len(x), len(at)))
            step[i] = 1e-5 * np.maximum(np.abs(x[i, at]), 1)
            above, below = (self._call(function, lanes[at], x[:, at] + h)[0] for h in (step, -step))
            gradient[i, at] = (above - below) / (2 * step[i])
        return value, gradient

    def _values(self, x: np.ndarray) -> list[np.ndarray]:
        """Each free variable's (lane, ...) values, from (parameter, lane) points."""
        values, first = [], 0
        for shape in self.shapes:
            last = first + math.prod(shape)
            # NumPy keeps a layout, and is slow along a short axis if that is innermost.
            short = len(shape) == 1 and last - first <= _SHORT
            own = np.ascontiguousarray(x[first:last]).T if short else x[first:last].T.copy()
            values.append(own.reshape(x.shape[1], *shape))
            first = last
        return values

    def _data_at(self, index: Any) -> list[np.ndarray]:
        return [a[index] if own else a for a, own in zip(self.data, self.repeated, strict=True)]

    def _data_of(self, function: BatchFunction, lanes: np.ndarray) -> list[np.ndarray]:
        index, rows = _index(lanes), []
        reads = function.reads[len(function.reads) - len(self.data) :]
        for array, repeats, read in zip(self.data, self.repeated, reads, strict=True):
            if repeats and not read:  # only its shape has to be right, so nothing is copied
                rows.append(np.broadcast_to(array[:1], (len(lanes), *array.shape[1:])))
            else:
                rows.append(array[index] if repeats else array)
        return rows


def jittered(x: np.ndarray, bounded: np.ndarray, seed: int, size: float = 1.0) -> np.ndarray:
    """Points moved at random. Each gets the same draw, so none depends on its companions."""
    x = np.nan_to_num(x, posinf=0, neginf=0)
    scale = np.where(bounded[:, None] | (x == 0), 1, np.minimum(np.abs(x), 1))
    return x + size * scale * np.random.default_rng(seed).uniform(-1, 1, (len(x), 1))


def defined(
    loss: Callable[..., Arrays], rows: np.ndarray, x: np.ndarray, bounded: np.ndarray
) -> np.ndarray:
    """The points, each moved if need be to somewhere near at which its loss is finite."""
    x = x.copy()
    lost = np.flatnonzero(np.isinf(loss(rows, x)[0]))
    for seed in range(1, _JITTERS + 1):
        if not lost.size:
            break
        # The sizes run from 0.01 to 10, and each is tried in several directions.
        trial = jittered(x[:, lost], bounded, seed, size=10.0 ** ((seed - 1) // 6 - 2))
        finite = np.isfinite(loss(rows[lost], trial)[0])
        x[:, lost[finite]], lost = trial[:, finite], lost[~finite]
    return x


def _index(lanes: np.ndarray) -> slice | np.ndarray:
    consecutive = len(lanes) == 1 or (lanes[1:] - lanes[:-1] == 1).all()
    return slice(lanes[0], lanes[-1] + 1) if consecutive else lanes


def _flatten(arrays: Arrays) -> np.ndarray:
    """(parameter, lane), from the (lane, ...) values of each variable."""
    return np.concatenate([array.reshape(len(array), -1).T for array in arrays], dtype=float)
