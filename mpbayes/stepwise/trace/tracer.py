"""Finding the models that serve some subsets: as few as possible, and each one checked."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor

from mpbayes.compute.garbage import uncollected
from mpbayes.compute.threads import stop_if_abandoned
from mpbayes.stepwise.compat import cached_property, one_at_a_time
from mpbayes.stepwise.evaluate.gaps import without_gaps
from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.graph import DRAWN, Target
from mpbayes.stepwise.step import is_frozen
from mpbayes.stepwise.trace import build
from mpbayes.stepwise.trace.build import PlanError, data_as_given
from mpbayes.stepwise.trace.callers import Path, following, parting, users_line
from mpbayes.stepwise.trace.check import Range, Reference, traits, unusual
from mpbayes.stepwise.trace.declared import check_starts
from mpbayes.stepwise.trace.job import WAYS, Named, Traced, Way, objectives
from mpbayes.stepwise.trace.reading import Reading
from mpbayes.stepwise.trace.recording import Recorder
from mpbayes.stepwise.trace.replay import Guard, Recipe, Replay
from mpbayes.stepwise.trace.subsets import Subsets

_MOST_MODELS, _MOST_RANGES = 256, 256
_ANOTHER_MODEL = "on stand-ins for the data it builds another model than on real arrays"

# By graph and by path through the user's code: where it was checked, and ``by_pytensor``.
_checked_ranges: dict[Hashable, tuple[Range, bool]] = {}


class _Unsound(Exception):
    """Says why a way of building may not give the user's model."""


class Tracer:
    """For some subsets and their starts, each (subset, try, ...).

    With ``recheck``, a known model is checked again at subsets unlike those that it has passed.
    Models are bound ``using`` another replay, if there is one, but built and checked without it.

    Attributes
    ----------
    error
        The first exception that the function raised. It costs only the subset that raised it.
    """

    def __init__(
        self, subsets: Subsets, starts: Named, recheck: bool = False, using: Replay | None = None
    ) -> None:
        self.subsets, self._starts, self.replay = subsets, starts, Replay(subsets)
        self._using = using or self.replay
        self._shapes = {name: start.shape[2:] for name, start in starts.items()}
        self.error: Exception | None = None
        step = subsets.step
        self._recheck = recheck and not is_frozen(step)
        with one_at_a_time:
            key = step.name, step.model is step.shortcut, repr(subsets.settings)
            self._models = subsets.job.models[key]

    def partition(
        self, wanted: np.ndarray, target: Target = "mode"
    ) -> Iterator[tuple[Traced | None, np.ndarray]]:
        """Models, each with the rows that it serves; None for a row whose function raised."""
        known, pending, tried = self._models.known, wanted.copy(), 0
        while pending.any():
            stop_if_abandoned()
            if tried >= len(known):
                self.subsets.job.before_building()
            with one_at_a_time, np.errstate(all="ignore"):
                if tried < len(known):
                    traced: Traced | None = known[tried]
                    served, tried = self._served_by(known[tried], pending, target), tried + 1
                else:
                    traced, served = self._new(pending, target)
                    tried = len(known)
            pending &= ~served
            if served.any():
                yield traced, np.flatnonzero(served)

    def bound(
        self, traced: Traced, rows: np.ndarray, target: Target = "mode", given: Named | None = None
    ) -> list[Objective]:
        """A model on the data of some rows: an objective for each shape that they take."""
        trace = traced.trace(target, self._shapes)
        return objectives(trace, traced.by_pytensor, self._using, rows, self._starts, given or {})

    def _served_by(self, traced: Traced, pending: np.ndarray, target: Target) -> np.ndarray:
        served = traced.serves(self._using, pending & (target not in traced.unsuited))
        if served.any():
            try:
                self._make_ready(traced, np.flatnonzero(served), target, self._recheck)
            except _Unsound:
                traced.unsuited.add(target)
                return np.zeros_like(served)
        return served

    def _new(self, pending: np.ndarray, target: Target) -> tuple[Traced | None, np.ndarray]:
        models, subset = self._models, int(pending.argmax())
        (first, why), alone = models.way, np.arange(len(pending)) == subset
        failure: Exception | None = None
        for way in WAYS[WAYS.index(first) :]:
            try:
                with uncollected():
                    traced = self._recorded(subset, way, why)
                    served = traced.serves(self.replay, pending) | alone
                    passed = self._make_ready(traced, np.flatnonzero(served), target, check=True)
            except (PlanError, MemoryError):
                raise
            except _Unsound as reason:
                why = str(reason)
            except Exception as error:  # a user's function may raise anything
                failure = (failure or error) if way == "tensors" else error
                line = str(error).strip().partition("\n")[0][:120]
                if way != "real arrays":
                    why = f"{users_line(error)} needs real arrays ({line})"
            else:
                if why == _ANOTHER_MODEL or not models.known:
                    models.way = way, why
                # One that is tied to a subset's own numbers would never serve another.
                if passed and len(models.known) < (_MOST_MODELS if served.sum() > 1 else 32):
                    models.known.append(traced)
                return traced, served
        self.error = self.error or failure or RuntimeError(why)
        return None, alone

    def _recorded(self, subset: int, way: Way, why: str) -> Traced:
        paths = self._models.paths
        if not paths and way != "real arrays":  # first, so that no cache keeps a stand-in
            paths.append(self._real_path(subset))
        recorder = Recorder(self.replay, as_tensors=way == "tensors")
        # A rewrite that cannot take a stand-in would otherwise print its traceback.
        quietly = {} if way == "real arrays" else {"on_opt_error": "ignore"}
        try:
            with data_as_given() as assigned, pytensor.config.change_flags(**quietly):
                arguments, real = _arguments(self.subsets, subset, way, recorder)
                with following() as path:
                    model = build.build(self.subsets.step, arguments)
                read = {guard.recipe.function for guard in recorder.guards}
                real |= {k: v for k, v in self.subsets.values(subset).items() if k in read}
                peeked = {
                    n for g in recorder.guards if not g.is_of_form for n in g.recipe.arguments
                }
                reading = Reading(self.subsets, model, real, assigned, peeked)
            recorder.close(reading.stand_ins)
        finally:
            if recorder.refusal:
                raise _Unsound(recorder.refusal)
        if way in WAYS[:2] and path not in paths:
            if (usual := self._real_path(subset)) not in (None, path):
                raise _Unsound(f"{parting(path, usual)} goes another way on real arrays")
            paths.append(path)
        specific = any(map(self._may_differ, recorder.guards))
        lifted = specific or bool(self._models.known)
        return Traced(reading, recorder, way, why, frozenset(path), specific, lifted)

    def _real_path(self, subset: int) -> Path | None:
        """None if the function raises, as it does if it uses what only tensors have."""
        with suppress(Exception), data_as_given(), following() as path:
            build.on_arrays(self.subsets, subset)
            return path
        return None

    def _may_differ(self, guard: Guard) -> bool:
        """Whether other subsets, also beyond these, could fail a guard that the model asked for."""
        names = guard.recipe.arguments & set(self.subsets.repeated)
        of_size = guard.recipe.function in (len, np.size, np.shape)
        of_size = of_size and not guard.recipe.args[0].args
        ragged = any(isinstance(self.subsets.arrays[name], list) for name in names)
        return bool(names) and not guard.is_of_form and (ragged or not of_size)

    def _make_ready(self, traced: Traced, rows: np.ndarray, target: Target, check: bool) -> bool:
        """Trace a model for a target. False if there was no row at which to check it."""
        check_starts(self.subsets.step, traced.reading.model, self._shapes)
        is_new = (target, *self._shapes.items()) not in traced.traces
        try:
            with uncollected():
                traced.trace(target, self._shapes)
                passed = not check or self._checked(traced, rows)
                if is_new and target in (*DRAWN, "deterministics", "derived"):
                    self._try_out(traced, rows[:1], target)
        finally:
            if refusal := traced.recorder.refusal:  # by a function that the graph calls
                traced.recorder.refusal = ""
                raise _Unsound(refusal)
        return passed

    def _try_out(self, traced: Traced, rows: np.ndarray, target: Target) -> None:
        with suppress(Exception):  # any other fault shows when the values are wanted
            (objective,) = self.bound(traced, rows, target)
            objective.report(objective.lanes, objective.starts[..., 0])

    @cached_property
    def _traits(self) -> np.ndarray:
        return traits(self.subsets)

    def _checked(self, traced: Traced, rows: np.ndarray) -> bool:
        key = traced.trace("mode", self._shapes).key, traced.way, traced.path
        covered, traced.by_pytensor = _checked_ranges.get(key, (None, traced.by_pytensor))
        chosen = rows[sorted(set(unusual(self._traits[rows], covered)))]
        if not chosen.size:
            return True
        agreed = self._compared(traced, chosen)
        if not (covered or agreed):  # the density is undefined there, but may not be at all
            if not (chosen := self._defined(traced, rows)[:1]).size:
                return False
            agreed = self._compared(traced, chosen) or {False}
        if False in agreed and not (traced.by_pytensor or traced.recorder.refusal):
            traced.by_pytensor = True
            agreed = self._compared(traced, chosen) or {False}
        if False in agreed and traced.way != "real arrays":  # where all is left to PyMC
            raise _Unsound(_ANOTHER_MODEL)
        own = self._traits[chosen]
        covered = covered.with_rows(own) if covered else Range.around(own)
        _checked_ranges[key] = covered, traced.by_pytensor
        if len(_checked_ranges) > _MOST_RANGES:
            del _checked_ranges[next(iter(_checked_ranges))]
        return True

    def _objectives(self, traced: Traced, rows: np.ndarray) -> Iterator[Objective]:
        """As they would be fitted. A row that cannot be bound fails when it is fitted, too."""
        try:
            trace = traced.trace("mode", self._shapes)
            bound = objectives(trace, traced.by_pytensor, self.replay, rows, self._starts, {})
            parts = [without_gaps(whole)[0] for whole in bound]
        except Exception:
            halves = np.array_split(rows, 2) if len(rows) > 1 else []
            parts = [list(self._objectives(traced, half)) for half in halves]
        return (objective for part in parts for objective in part)

    def _defined(self, traced: Traced, rows: np.ndarray) -> np.ndarray:
        finite = (
            objective.rows[np.isfinite(objective.loss(objective.lanes, objective.probe())[0])]
            for objective in self._objectives(traced, rows)
        )
        return next((own for own in finite if own.size), rows[:0])

    def _compared(self, traced: Traced, rows: np.ndarray) -> set[bool]:
        """Whether it agrees with PyMC, at each of the rows where either has a density."""
        agreed = set()
        for objective in self._objectives(traced, rows):
            x = objective.probe()
            for lane, row in enumerate(objective.rows.tolist()):
                with data_as_given():
                    agreed.add(Reference(self._own_model(traced, row), objective, lane).agrees(x))
        return {agrees for agrees in agreed if agrees is not None}

    def _own_model(self, traced: Traced, row: int) -> Any:
        """On real arrays; or if the function needs tensors, on stand-ins with the row's values."""
        if traced.way == "real arrays":  # a second build differs if the function draws numbers
            return traced.reading.model
        with suppress(Exception):
            return build.on_arrays(self.subsets, row)
        recorder = Recorder(self.replay, as_tensors=traced.way == "tensors")
        return build.build(
            self.subsets.step, _arguments(self.subsets, row, traced.way, recorder)[0]
        )


def model_of(subsets: Subsets) -> Any:
    """The first subset's model as it was traced, for its names, dims and labels."""
    tracer = Tracer(subsets, {})
    ((traced, _),) = tracer.partition(np.arange(subsets.count) == 0)
    if traced is None:
        raise tracer.error or RuntimeError(f"Step {subsets.step.name!r} has no model.")
    return traced.reading.model


def any_model(subsets: Subsets) -> Any:
    """The first subset's model, in whichever way its function can build it. It is not checked."""
    with data_as_given():
        try:
            return build.of_subset(subsets, 0)
        except Exception:
            recorder = Recorder(Replay(subsets))
            return build.build(subsets.step, _arguments(subsets, 0, "stand-ins", recorder)[0])


def _arguments(subsets: Subsets, subset: int, way: Way, recorder: Recorder) -> tuple[Any, Any]:
    """All of them, and those that are real arrays."""
    arguments, real = dict(subsets.settings), {}
    for name, value in subsets.values(subset).items():
        repeated = name in subsets.repeated
        if way == "real arrays" or (way == "real shared arrays" and not repeated):
            real[name], arguments[name] = value, recorder.read(Recipe(name), value)
        else:
            arguments[name] = recorder.stand_in(Recipe(name), value, repeated)
    return arguments, real
