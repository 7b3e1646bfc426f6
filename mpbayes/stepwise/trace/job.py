"""What has been traced for one fit, and how it is bound to data. A result keeps it."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.evaluate.vectorize import Scale
from mpbayes.stepwise.graph import Target, Trace
from mpbayes.stepwise.trace.reading import Reading, Shapes
from mpbayes.stepwise.trace.recording import Recorder
from mpbayes.stepwise.trace.replay import Column, Replay, length

# What the model's function is given, from the fastest to the last resort.
Way = Literal["stand-ins", "real shared arrays", "real arrays", "tensors"]
WAYS: tuple[Way, ...] = ("stand-ins", "real shared arrays", "real arrays", "tensors")
Named = Mapping[str, np.ndarray]

_WORTH_COMPILING = 500  # subsets, of a graph that cannot be vectorised


@dataclass(eq=False)
class Traced:
    """A model, and the conditions under which it is a subset's."""

    reading: Reading
    recorder: Recorder
    way: Way
    why: str  # a faster way would not do
    path: Hashable  # that the build took through the user's code
    is_specific: bool  # to some subsets, as the model took a Python value from their data
    is_lifted: bool
    by_pytensor: bool = False  # since NumPy's evaluation of it disagreed with PyMC
    traces: dict[Hashable, Trace] = field(default_factory=dict)
    unsuited: set[Target] = field(default_factory=set)  # as they would need real arrays

    def trace(self, target: Target, shapes: Shapes) -> Trace:
        if (key := (target, *shapes.items())) not in self.traces:
            trace = self.reading.trace(target, shapes, self.is_lifted)
            self.traces[key] = replace(trace, is_specific=self.is_specific)
        return self.traces[key]

    def serves(self, replay: Replay, among: np.ndarray) -> np.ndarray:
        for guard in self.recorder.guards:
            if not among.any():
                break
            among = among & replay.passes(guard)
        return among

    def why_not(self, replay: Replay, subset: int) -> str:
        """The reason that a subset needs another model."""
        failed = (guard for guard in self.recorder.guards if not replay.passes(guard)[subset])
        if self.way == "real arrays" or (guard := next(failed, None)) is None:
            return self.why
        if guard.is_of_form:
            return f"{guard.where} raises for some, or its arrays differ in type or in shape"
        return f"{guard.where} takes a Python value from the data"


@dataclass
class Models:
    """Those of one function with one candidate's settings."""

    known: list[Traced] = field(default_factory=list)
    paths: list[Any] = field(default_factory=list)  # that it has taken on real arrays
    way: tuple[Way, str] = (WAYS[0], "")  # of the first model, and why; later ones begin with it


class Job:
    """In another process it is an empty job of the same name, which all tasks there share.

    Attributes
    ----------
    layouts
        By step: the order of its arguments' dims, unless they stay as they come.
    before_building
        Raises if the user's functions no longer give the models that were fitted.
    """

    def __init__(self, name: Hashable = None) -> None:
        self.name = name or uuid.uuid4()
        self.models: dict[Hashable, Models] = defaultdict(Models)
        self.layouts: dict[Hashable, Any] = {}
        self.before_building: Callable[[], None] = lambda: None

    def __reduce__(self) -> Any:
        return job_named, (self.name,), {"layouts": self.layouts}


@lru_cache(128)
def job_named(name: Hashable) -> Job:
    return Job(name)


def objectives(
    trace: Trace, by_pytensor: bool, replay: Replay, rows: np.ndarray, starts: Named, given: Named
) -> list[Objective]:
    """One for each shape that the rows take. A seed that is not ``given`` is 0."""
    total, given = replay.subsets.total, {"seed": np.zeros(replay.subsets.count, np.int64), **given}
    scale: Scale = "one" if total == 1 else "some" if total < _WORTH_COMPILING else "many"
    scale = "pytensor" if by_pytensor else scale
    columns = [replay.column(recipe) for recipe in trace.recipes]
    # Subsets of one shape share their lengths, which a vectorised graph may need for a shape.
    lengths = [recipe.function is length for recipe in trace.recipes]
    repeated = [c.repeated and not fixed for c, fixed in zip(columns, lengths, strict=True)]
    repeated += [True] * len(trace.given) + [False] * len(trace.held)
    bound = []
    for each in _by_shape(columns, lengths, rows):
        at = slice(None) if len(each) == replay.subsets.count else each
        data = [
            np.asarray(column[each[0]]) if fixed else column.taken(each)
            for column, fixed in zip(columns, lengths, strict=True)
        ]
        data += [*(given[name][at] for name in trace.given), *trace.held]
        own_starts = [start[at] for start in starts.values()]
        bound.append(Objective.started(trace, scale, each, data, repeated, own_starts))
    return bound


def _by_shape(columns: list[Column], lengths: list[bool], rows: np.ndarray) -> list[np.ndarray]:
    ragged = [column for column in columns if column.repeated and not column.stacked]
    sizes = [column for column, is_length in zip(columns, lengths, strict=True) if is_length]
    if not ragged and not sizes:
        return [rows]
    listed = defaultdict(list)
    for row in rows.tolist():
        listed[*(c[row].shape for c in ragged), *(int(c[row]) for c in sizes)].append(row)
    return [np.array(each) for each in listed.values()]
