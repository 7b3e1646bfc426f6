"""Finding the traces that serve some subsets: as few as possible, and each one checked."""

import traceback
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mpbayes.compute.garbage import uncollected
from mpbayes.compute.threads import stop_if_abandoned
from mpbayes.stepwise.compat import one_at_a_time
from mpbayes.stepwise.evaluate.batch import Scale
from mpbayes.stepwise.evaluate.gaps import without_nan
from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.graph import Target, Trace
from mpbayes.stepwise.trace import build
from mpbayes.stepwise.trace.build import PlanError, data_as_given
from mpbayes.stepwise.trace.check import Reference
from mpbayes.stepwise.trace.reading import trace
from mpbayes.stepwise.trace.recording import Recorder, describe_line
from mpbayes.stepwise.trace.replay import Column, Guard, Recipe, Replay, form, length
from mpbayes.stepwise.trace.subsets import Subsets

Named = Mapping[str, np.ndarray]

# What the model's function is given, from the fastest to the last resort.
Way = Literal["stand-ins", "real shared arrays", "real arrays", "tensors"]
_WAYS: tuple[Way, ...] = ("stand-ins", "real shared arrays", "real arrays", "tensors")

_WORTH_COMPILING = 500  # subsets, of a graph that cannot be vectorised
_MOST_JOBS, _MOST_TRACES = 128, 256


@dataclass(frozen=True)
class Traced:
    """A trace, and the conditions under which it is a subset's model."""

    trace: Trace
    guards: list[Guard]
    way: Way
    why: str  # a faster way would not do
    bytes_each: int
    by_pytensor: bool = False  # since NumPy's evaluation of it disagreed with PyMC

    def serves(self, replay: Replay, among: np.ndarray) -> np.ndarray:
        for guard in self.guards:
            if not among.any():
                break
            among = among & replay.passes(guard)
        return among

    def why_not(self, replay: Replay, subset: int) -> str:
        """The reason that a subset needs another trace."""
        if self.way == "real arrays":
            return self.why
        guard = next((guard for guard in self.guards if not replay.passes(guard)[subset]), None)
        if guard is None or not guard.where:
            return "its arrays differ in type, or in which axes have length 1"
        return f"{guard.where} takes a Python value from the data"


@dataclass
class _Job:
    traces: dict[Hashable, list[Traced]] = field(default_factory=lambda: defaultdict(list))
    verdicts: dict[Hashable, bool] = field(default_factory=dict)  # ``by_pytensor``, by trace
    way: tuple[Way, str] | None = None  # of the first trace, and why; later ones begin with it


_jobs: dict[Hashable, _Job] = {}


class Tracer:
    """For some subsets and their starts, each (subset, try, ...).

    Attributes
    ----------
    error
        The first exception that the function raised. It costs only the subset that raised it.
    """

    def __init__(self, subsets: Subsets, starts: Named) -> None:
        self.subsets, self._starts, self.replay = subsets, starts, Replay(subsets)
        self._shapes = {name: start.shape[2:] for name, start in starts.items()}
        self.error: Exception | None = None
        key = (subsets.job, subsets.step.name, repr(subsets.settings))
        with one_at_a_time:
            self._job = _jobs[key] = _jobs.pop(key) if key in _jobs else _Job()
            if len(_jobs) > _MOST_JOBS:
                del _jobs[next(iter(_jobs))]

    def partition(
        self, wanted: np.ndarray, target: Target = "mode"
    ) -> Iterator[tuple[Traced | None, np.ndarray]]:
        """Traces, each with the rows that it serves; None for a row whose model raised."""
        known = self._job.traces[target, tuple(self._shapes.items())]
        pending, tried = wanted.copy(), 0
        while pending.any():
            stop_if_abandoned()
            with one_at_a_time:
                if tried < len(known):
                    traced: Traced | None = known[tried]
                    served, tried = known[tried].serves(self.replay, pending), tried + 1
                else:
                    subset = int(pending.argmax())
                    traced, served = self._new(subset, pending, target, bool(known))
                    # One that is tied to a subset's own numbers would never serve another.
                    if traced and len(known) < _MOST_TRACES and (served.sum() > 1 or tried < 32):
                        known.append(traced)
                        tried += 1
            pending &= ~served
            if served.any():
                yield traced, np.flatnonzero(served)

    def bound(self, traced: Traced, rows: np.ndarray, given: Named) -> list[Objective]:
        """The trace on the data of some rows: an objective for each shape that they take."""
        return _bound(traced, self.replay, rows, self._starts, given)

    def _new(
        self, subset: int, pending: np.ndarray, target: Target, lift: bool
    ) -> tuple[Traced | None, np.ndarray]:
        alone = np.arange(len(pending)) == subset
        try:
            with uncollected(), np.errstate(all="ignore"):
                if target == "mode":
                    traced = self._checked(subset, pending, lift)
                elif self.subsets.step.key is not None:  # it is not checked
                    traced = self._checked(subset, pending, lift, target)
                else:
                    ((checked, _),) = self.partition(alone)
                    if checked is None:
                        return None, alone
                    traced = self._recorded(subset, checked.way, checked.why, target, lift)
                    traced = replace(traced, by_pytensor=checked.by_pytensor)
        except (PlanError, MemoryError):
            raise
        except Exception as error:  # a user's function may raise anything
            self.error = self.error or error
            return None, alone
        self._job.way = self._job.way or (traced.way, traced.why)
        return traced, traced.serves(self.replay, pending) | alone

    def _checked(
        self, subset: int, pending: np.ndarray, lift: bool, target: Target = "mode"
    ) -> Traced:
        (first, why), failure = self._job.way or (_WAYS[0], ""), None
        for way in _WAYS[_WAYS.index(first) :]:
            try:
                traced = self._recorded(subset, way, why, target, lift)
                if self.subsets.step.key is not None or way == "tensors":
                    return traced
                if (verdict := self._verdict(traced, subset, pending)) is not None:
                    return replace(traced, by_pytensor=verdict)
                if way == "real arrays":  # the function is random, so no two builds agree
                    return traced
                why = "on stand-ins for the data it builds another model than on real arrays"
            except (PlanError, MemoryError):
                raise
            except Exception as error:
                failure = (failure or error) if way == "tensors" else error
                why = why if way == "real arrays" else _complaint(error)
        raise failure or RuntimeError(why)

    def _recorded(self, subset: int, way: Way, why: str, target: Target, lift: bool) -> Traced:
        subsets = self.subsets
        recorder, arguments = Recorder(self.replay, as_tensors=way == "tensors"), {}
        real = {}
        for name, value in subsets.values(subset).items():
            repeated = name in subsets.repeated
            recorder.guards.append(Guard(Recipe(form, (Recipe(name),)), form(value), ""))
            if way == "real arrays" or (way == "real shared arrays" and not repeated):
                real[name], arguments[name] = value, recorder.read(Recipe(name), value)
            else:
                arguments[name] = recorder.stand_in(Recipe(name), value, repeated)
        with data_as_given():
            model = build.build(subsets.step, {**arguments, **subsets.settings})
            specific = any(map(self._may_differ, recorder.guards))
            traced = trace(subsets, model, self._shapes, target, lift or specific, real)
        traced = replace(traced, is_specific=specific)
        forms = [
            Guard(Recipe(form, (recipe,)), (each.dtype, each.type.broadcastable), "")
            for recipe, each in zip(traced.recipes, traced.data, strict=False)
        ]
        return Traced(traced, [*recorder.guards, *forms], way, why, recorder.bytes_each)

    def _may_differ(self, guard: Guard) -> bool:
        """Whether other subsets, also beyond these, could fail a guard that the model asked for."""
        names = guard.recipe.arguments & set(self.subsets.repeated)
        of_size = guard.recipe.function in (len, np.size) and not guard.recipe.args[0].args
        ragged = any(isinstance(self.subsets.arrays[name], list) for name in names)
        return bool(names) and guard.recipe.function is not form and (ragged or not of_size)

    def _verdict(self, traced: Traced, subset: int, pending: np.ndarray) -> bool | None:
        """Whether the trace needs PyTensor's backend to agree with PyMC; None if it cannot."""
        key = (traced.trace.key, traced.way)
        if key in self._job.verdicts:
            return self._job.verdicts[key]
        # On another subset than it was made from, so that no number can have been left in it.
        served = np.flatnonzero(traced.serves(self.replay, pending))
        rows = np.array([subset, served[served != subset][0] if served.size > 1 else subset])
        pair = self.subsets.part(rows)
        whole = replace(pair, arrays={name: _whole(a) for name, a in pair.arrays.items()})
        replay = Replay(whole)
        if not traced.serves(replay, np.ones(2, dtype=bool)).all():
            replay = Replay(pair)
        try:
            with data_as_given():
                model = build.on_arrays(pair, replay.subsets.values(1))
            reference = Reference(model, list(traced.trace.outputs), traced.trace.latent)
        except Exception:  # it uses what only tensors have, so there is nothing to compare with
            return False
        starts = {name: start[rows] for name, start in self._starts.items()}
        for by_pytensor in (False, True):
            objectives = _bound(
                replace(traced, by_pytensor=by_pytensor), replay, np.arange(2), starts, {}
            )
            if not reference.has_variables_of(objectives[-1]):
                break
            if reference.agrees_with(objectives[-1]):
                self._job.verdicts[key] = by_pytensor
                return by_pytensor
        return None


def _whole(array: np.ndarray | list[np.ndarray]) -> np.ndarray | list[np.ndarray]:
    return list(map(without_nan, array)) if isinstance(array, list) else without_nan(array)


def _bound(
    traced: Traced, replay: Replay, rows: np.ndarray, starts: Named, given: Named
) -> list[Objective]:
    trace, total = traced.trace, replay.subsets.total
    scale: Scale = "one" if total == 1 else "some" if total < _WORTH_COMPILING else "many"
    scale = "pytensor" if traced.by_pytensor else scale
    columns = [replay.column(recipe) for recipe in trace.recipes]
    # Subsets of one shape share their lengths, which a vectorised graph may need for a shape.
    lengths = [recipe.function is length for recipe in trace.recipes]
    repeated = [c.repeated and not fixed for c, fixed in zip(columns, lengths, strict=True)]
    repeated += [True] * len(trace.given) + [False] * len(trace.held)
    objectives = []
    for each in _by_shape(columns, lengths, rows):
        at = slice(None) if len(each) == replay.subsets.count else each
        data = [
            np.asarray(column[each[0]]) if fixed else column.taken(each)
            for column, fixed in zip(columns, lengths, strict=True)
        ]
        data += [*(given[name][at] for name in trace.given), *trace.held]
        own_starts = [start[at] for start in starts.values()]
        objectives.append(Objective.started(trace, scale, each, data, repeated, own_starts))
    return objectives


def _by_shape(columns: list[Column], lengths: list[bool], rows: np.ndarray) -> list[np.ndarray]:
    ragged = [column for column in columns if column.repeated and not column.stacked]
    sizes = [column for column, is_length in zip(columns, lengths, strict=True) if is_length]
    if not ragged and not sizes:
        return [rows]
    listed = defaultdict(list)
    for row in rows.tolist():
        listed[*(c[row].shape for c in ragged), *(int(c[row]) for c in sizes)].append(row)
    return [np.array(each) for each in listed.values()]


def _complaint(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if not any(p in f.filename for p in ("-packages", "/mpbayes/"))]
    where = describe_line(own[-1].filename, own[-1].lineno or 0) if own else "it"
    return f"{where} needs real arrays ({str(error).strip().partition(chr(10))[0][:120]})"
