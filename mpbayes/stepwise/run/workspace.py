"""Finding a step's arguments by name: in the data, the estimates, or what was prepared."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import gathered, is_lazy
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.run.checkpoint import Checkpoint
from mpbayes.stepwise.status import has_estimate
from mpbayes.stepwise.step import (
    Function,
    Step,
    argument_names,
    function_name,
    is_frozen,
    parameters_of,
)
from mpbayes.stepwise.trace.job import Job
from mpbayes.stepwise.trace.replay import read_only

ALL_LABELS = "all labels"  # by grouping, with those of any points that were dropped
CONSTANTS = "all constants"  # that steps' ``finish`` functions have added

Scope = dict[str, Any]
Layout = Mapping[str, tuple[Hashable, ...]]  # by argument: the order of its dims
Prepared = dict[Hashable, Mapping[str, xr.DataArray]]  # by the functions that led to each


class Workspace:
    """The data, the estimates so far, and what has been prepared from them."""

    def __init__(
        self, steps: Sequence[Step], data: xr.Dataset, checkpoint: Checkpoint | None = None
    ) -> None:
        self.data, self._checkpoint = data, checkpoint or Checkpoint()
        self.job = Job()
        self.estimates: dict[str, xr.DataArray] = {}
        self.status: dict[str, xr.DataArray] = {}
        self.prepared: Prepared = {}
        self.relabelled: dict[str, set[str]] = {}  # by step: dims not in its models' own order
        self.adopt(steps)

    def on(self, data: xr.Dataset) -> "Workspace":
        """The same estimates, with other values of the data."""
        other = Workspace(self._steps, data)
        other.job, other.estimates, other.status = self.job, self.estimates, self.status
        return other

    def adopt(self, steps: Sequence[Step]) -> None:
        """The plan's steps, as far as their estimates are known."""
        data, self._steps = self.data, list(steps)
        self.owners = {name: step for step in steps for name in step.estimates}
        # A slope may have its predictor's name, if no function can then mean either.
        needed = {name for step in steps for name in step.needs}
        for name, step in self.owners.items():
            if name in data.variables and (name in needed or step.finish):
                raise ValueError(
                    f"{name!r} is both a parameter and a variable of the data. Rename one."
                )
        # In the results, such a variable would be taken for the labels of the dim.
        labels = {*data.dims, *data.coords, *(name for step in steps for name in step.over)}
        if clashes := [name for name in [*self.owners, *(s.name for s in steps)] if name in labels]:
            raise ValueError(
                f"{clashes[0]!r} names both a dim or coordinate, and a step or parameter. Rename "
                "the parameter, or give the step another `name`."
            )

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        """Those of each grouping, in order."""
        names = {name for step in self._steps for name in step.over if is_grouping(name, self.data)}
        known = {name: self.data[name].values.ravel() for name in names}
        return {k: np.sort(pd.unique(v[pd.notna(v)])).astype(v.dtype) for k, v in known.items()}

    @cached_property
    def arrays(self) -> Scope:
        return {str(name): self.data[name] for name in self.data.variables}

    def scope(self, step: Step) -> Scope:
        """Everything that the step's model can name."""
        scope: Scope = self.arrays | {name: self.estimates[name] for name in step.needs}
        kept = self.kept(step)
        if kept:
            scope = {name: a.isel(kept, missing_dims="ignore") for name, a in scope.items()}
        if self.labels.keys() & set(step.over):
            scope[ALL_LABELS] = self.labels
        if constants := {k: v for k, v in self.estimates.items() if k not in self.owners}:
            scope[CONSTANTS] = constants
        for position, (function, history) in enumerate(self._histories(step)):
            if history not in self.prepared:
                record = self.records(step, "prepared").within(position)
                self.prepared[history] = self._prepare(step, function, scope, record)
            scope |= self.prepared[history]
        if step.prepare and not is_frozen(step):
            made = {name for _, each in self._histories(step) for name in self.prepared[each]}
            scope |= _by_label(
                model_arrays(step, scope), made, step.over, scope.get(ALL_LABELS, {})
            )
        return laid_out(scope, self.job.layouts.get(step.name, {}))

    def prepared_from(self, step: Step, sources: Collection[str] | None) -> set[str]:
        """The names that `prepare` makes with the help of some others; or, for None, all."""
        self.scope(step)
        names: set[str] = set()
        for function, history in self._histories(step):
            if sources is None or {*sources, *names} & set(argument_names(step, function)):
                names |= set(self.prepared[history])
        return names

    def estimated(self, step: Step) -> set[str]:
        """The names that hold earlier estimates, or are prepared from them."""
        return {*step.needs, *self.prepared_from(step, step.needs)}

    def sources_of(self, step: Step, names: Collection[str]) -> set[str]:
        """The data's variables that go into some of a step's arguments."""
        self.scope(step)
        sources = set(names)
        for function, history in reversed(self._histories(step)):
            if made := sources & set(self.prepared[history]):
                sources = sources - made | set(argument_names(step, function))
        return sources & set(map(str, self.data.data_vars))

    def _histories(self, step: Step) -> list[tuple[Function, Hashable]]:
        kept = tuple((dim, mask.tobytes()) for dim, mask in self.kept(step).items())
        return [(f, (*kept, *step.prepare[: k + 1])) for k, f in enumerate(step.prepare)]

    def records(self, step: Step, kind: str) -> Checkpoint:
        """The part of the checkpoint that belongs to a step, under the estimates so far."""
        own = self._checkpoint.within(kind, [*self.status, step.name].index(step.name))
        return own.given([self.estimates[name] for name in step.needs])

    def _prepare(
        self, step: Step, function: Function, scope: Scope, record: Checkpoint
    ) -> Mapping[str, xr.DataArray]:
        if not record.is_trusted:  # only by running it can one tell what a user's code now makes
            return call_for_arrays(step, function, scope)
        if (made := record.prepared()) is None:
            made = call_for_arrays(step, function, scope)
            # Statistics are worth keeping, but not another copy of the data.
            if not any(map(is_lazy, made.values())):
                size = sum(array.nbytes for array in made.values())
                if size <= max(self.data.nbytes / 4, 1e6):
                    record.keep_prepared(made)
        return made

    def kept(self, step: Step) -> dict[str, np.ndarray]:
        """Masks of the subsets that needed steps did estimate, for dims that lost any."""
        kept: dict[str, np.ndarray] = {}
        by_subset = [name for name in step.needs if name not in self.owners[name].shared]
        for earlier in [self.owners[name] for name in by_subset if step.drop_failed]:
            if len(earlier.over) == 1 and (dim := earlier.over[0]) not in step.over:
                estimated = has_estimate(self.status[earlier.name])
                if is_grouping(dim, self.data):  # its members go, and its own label stays
                    estimated = estimated.sel({dim: self.data[dim].variable.compute()})
                    dim = str(estimated.dims[0])
                usable = estimated.values
                if dim not in step.over and usable.any() and not usable.all():
                    kept[dim] = kept.get(dim, True) & usable
        return kept


def laid_out(scope: Scope, layout: Layout) -> Scope:
    """With some arguments' dims in another order."""
    return scope | {name: scope[name].transpose(..., *dims) for name, dims in layout.items()}


def _by_label(
    arrays: Scope, prepared: set[str], over: Collection[str], groups: Mapping[str, np.ndarray]
) -> Scope:
    """All in one order of labels: that of the groups, or else of the first that was prepared."""
    first: dict[Hashable, pd.Index] = {dim: pd.Index(own) for dim, own in groups.items()}
    for name in sorted(arrays, key=lambda name: name not in prepared):
        for dim in arrays[name].indexes.keys() & set(arrays[name].dims) - set(over):
            first.setdefault(dim, arrays[name].indexes[dim])
    return {name: in_order_of(array, first) for name, array in arrays.items()}


def in_order_of(array: xr.DataArray, labels: Mapping[Any, pd.Index]) -> xr.DataArray:
    """Along each dim where it has the same labels in another order."""
    for dim in array.indexes.keys() & set(array.dims) & labels.keys():
        own, wanted = array.indexes[dim], labels[dim]
        if len(own) == len(wanted) and not own.equals(wanted):
            order = own.get_indexer(wanted) if own.is_unique and wanted.is_unique else [-1]
            array = array.isel({dim: order}) if min(order) >= 0 else array
    return array


def unspoilt(function: Function, given: Scope) -> Any:
    """Call a function so that it cannot change its arguments: on views, or if it writes, copies."""
    arrays = {k: a for k, a in given.items() if isinstance(a, xr.DataArray) and not is_lazy(a)}
    views = {
        name: array.copy(deep=False, data=read_only(array.data))
        for name, array in arrays.items()
        if name not in array.indexes
    }
    try:
        return function(**given | views)
    except Exception as error:
        if not re.search("read-?only|writeable|view", str(error)):
            raise
    return function(**given | {name: array.copy() for name, array in arrays.items()})


def is_grouping(name: str, variables: Mapping[Any, Any]) -> bool:
    """Whether a name in ``over`` is not a dim, but a variable that labels another dim's points."""
    return name in variables and name not in variables[name].dims


def arguments(step: Step, function: Function, scope: Scope) -> Scope:
    """The values of a function's arguments."""
    names = argument_names(step, function)
    if unknown := [name for name in names if name not in scope]:
        raise ValueError(
            f"{function_name(function)}, of step {step.name!r}, takes {unknown[0]!r}, which is "
            f"not in the data, in `needs` or made by `prepare`. Available: "
            f"{', '.join(name for name in scope if name not in (ALL_LABELS, CONSTANTS))}."
        )
    # The labels that cut a table into subsets can be asked for without knowing that it is one.
    labels = set(step.over) & set(scope) & set(parameters_of(function))
    return {name: scope[name] for name in [*names, *labels]}


def model_arrays(step: Step, scope: Scope) -> dict[str, xr.DataArray]:
    """The arguments of the step's model, other than the settings that it chooses between."""
    given = arguments(step, step.model, scope | step.choose)
    return {name: array for name, array in given.items() if name not in step.choose}


def call_for_arrays(step: Step, function: Function, scope: Scope) -> dict[str, xr.DataArray]:
    """Call ``prepare`` or ``start``, and check what it returns."""
    given = arguments(step, function, scope)
    if any(p.kind is p.VAR_KEYWORD for p in parameters_of(function).values()):
        given = scope.get(CONSTANTS, {}) | given
    try:
        result = function(**given) if is_frozen(step) else unspoilt(function, given)
    except (ValueError, NotImplementedError) as error:
        # As from xr.apply_ufunc without `dask=`, or from indexing with a lazy mask.
        refused = re.search("chunk|dask", str(error), re.IGNORECASE)
        if not (refused and any(map(is_lazy, given.values()))):
            raise
        what = f"{function_name(function)} cannot take lazy arrays ({error}), and loading them"
        result = function(**gathered(given, what, "Write it with operations that Dask supports."))
    if not isinstance(result, Mapping):
        raise TypeError(
            f"{function_name(function)}, of step {step.name!r}, returned "
            f"{type(result).__name__}. Return a dict of names to DataArrays."
        )
    return {
        str(name): value if isinstance(value, xr.DataArray) else xr.DataArray(value)
        for name, value in result.items()
    }
