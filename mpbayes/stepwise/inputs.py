"""Finding a step's arguments by name, and cutting them into the subsets it is repeated over."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered, is_lazy, unlabelled
from mpbayes.stepwise.checkpoint import Checkpoint
from mpbayes.stepwise.status import has_estimate
from mpbayes.stepwise.step import Function, Step, function_name

Scope = dict[str, Any]
Prepared = dict[Hashable, Mapping[str, xr.DataArray]]  # by the functions that led to each


class Workspace:
    """The data, the estimates so far, and what has been prepared from them."""

    def __init__(
        self, steps: Sequence[Step], data: xr.Dataset, checkpoint: Checkpoint | None = None
    ) -> None:
        self.data, self._checkpoint = data, checkpoint or Checkpoint()
        self.estimates: dict[str, xr.DataArray] = {}
        self.status: dict[str, xr.DataArray] = {}
        self.owners = {name: step for step in steps for name in step.estimates}
        self.prepared: Prepared = {}
        if clashes := [name for name in self.owners if name in data.variables]:
            raise ValueError(
                f"{clashes[0]!r} is both a parameter and a variable of the data. Rename one."
            )

    def scope(self, step: Step) -> Scope:
        """Everything that the step's model can name."""
        scope: Scope = {str(name): self.data[name] for name in self.data.variables}
        scope |= {name: self.estimates[name] for name in step.needs}
        kept = self.kept(step)
        if kept:
            scope = {name: a.isel(kept, missing_dims="ignore") for name, a in scope.items()}
        history: tuple[Hashable, ...] = tuple((dim, k.tobytes()) for dim, k in kept.items())
        for function in step.prepare:
            history += (function,)
            if history not in self.prepared:
                self.prepared[history] = self._prepare(step, function, scope)
            scope |= self.prepared[history]
        return scope

    def _prepare(self, step: Step, function: Function, scope: Scope) -> Mapping[str, xr.DataArray]:
        record = self._checkpoint.within("prepared", len(self.prepared))
        if (found := record.prepared()) is None:
            found = call_for_arrays(step, function, scope)
            # Statistics are worth keeping, but not another copy of the data.
            small = sum(array.nbytes for array in found.values()) <= max(self.data.nbytes / 4, 1e6)
            if record.folder and small and not any(map(is_lazy, found.values())):
                record.keep_prepared(found)
        return found

    def kept(self, step: Step) -> dict[str, np.ndarray]:
        """Masks of the subsets that needed steps did estimate, for dims that lost any."""
        kept: dict[str, np.ndarray] = {}
        for earlier in [self.owners[name] for name in step.needs if step.drop_failed]:
            if len(earlier.over) == 1 and (dim := earlier.over[0]) not in step.over:
                usable = has_estimate(self.status[earlier.name]).values
                if usable.any() and not usable.all():
                    kept[dim] = kept.get(dim, True) & usable
        return kept


def arguments(step: Step, function: Function, scope: Scope) -> Scope:
    """The values of a function's arguments."""
    names = step._arguments(function)
    if unknown := [name for name in names if name not in scope]:
        raise ValueError(
            f"{function_name(function)}, of step {step.name!r}, takes {unknown[0]!r}, which is "
            f"not in the data, in `needs` or made by `prepare`. Available: {', '.join(scope)}."
        )
    return {name: scope[name] for name in names}


def model_arrays(step: Step, scope: Scope) -> dict[str, xr.DataArray]:
    """The arguments of the step's model, other than the settings that it chooses between."""
    found = arguments(step, step.model, scope | step.choose)
    return {name: array for name, array in found.items() if name not in step.choose}


def call_for_arrays(step: Step, function: Function, scope: Scope) -> dict[str, xr.DataArray]:
    """Call ``prepare`` or ``start``, and check what it returns."""
    given = arguments(step, function, scope)
    try:
        result = function(**given)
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


@dataclass(frozen=True)
class Units:
    """The subsets that a step is repeated over, numbered in C order of its ``over`` dims."""

    sizes: dict[str, int]
    coords: dict[Hashable, xr.Variable]

    @classmethod
    def of(cls, step: Step, arrays: Mapping[str, xr.DataArray]) -> "Units":
        sizes: dict[str, int] = {}
        coords: dict[Hashable, xr.Variable] = {}
        for dim in step.over:
            holders = {name: array for name, array in arrays.items() if dim in array.dims}
            if not holders:
                found = {name: array.dims for name, array in arrays.items()}
                raise ValueError(
                    f"Step {step.name!r} is repeated over {dim!r}, but none of its model's "
                    f"arguments has that dim. They have: {found}."
                )
            others = {d for array in holders.values() for d in array.dims} - {dim}
            try:
                xr.align(*holders.values(), join="exact", exclude=others, copy=False)
            except ValueError as error:
                raise ValueError(
                    f"The arguments {', '.join(holders)} of step {step.name!r} differ along "
                    f"{dim!r}. `prepare` must keep every label of a dim in `over`, in order."
                ) from error
            for array in holders.values():
                sizes[dim] = array.sizes[dim]
                for name, coord in array.coords.items():
                    if coord.ndim and set(coord.dims) <= set(step.over):
                        coords.setdefault(name, coord.variable)
        if 0 in sizes.values():
            raise ValueError(f"Step {step.name!r} has no subset to fit: its dims are {sizes}.")
        return cls(sizes, coords)

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    def repeats(self, array: xr.DataArray) -> bool:
        """Whether the array differs from subset to subset."""
        return any(dim in array.dims for dim in self.sizes)

    def stack(self, array: xr.DataArray) -> np.ndarray:
        """The values, lazy if they were, with one leading axis for the subsets."""
        rest = {dim: size for dim, size in array.sizes.items() if dim not in self.sizes}
        spread = array.variable.set_dims({**self.sizes, **rest})
        return unlabelled(spread).reshape(self.count, *rest.values())

    def unstack(
        self, values: np.ndarray, dims: Sequence[str] = (), coords: Mapping[Any, Any] | None = None
    ) -> xr.DataArray:
        """The reverse of `stack`; ``dims`` and ``coords`` describe the other axes."""
        shaped = values.reshape((*self.sizes.values(), *values.shape[1:]))
        return xr.DataArray(
            shaped, dims=(*self.sizes, *dims), coords={**self.coords, **(coords or {})}
        )

    def locate(self, selection: Mapping[str, Any]) -> int:
        """The number of the subset at the given coordinates; the nearest, for floats."""
        numbers = self.unstack(np.arange(self.count))
        distance = np.zeros(self.count)
        # A name may be the start of a dim's, as lat is of lat_pair.
        longer = {name: d for name in selection for d in self.sizes if d.startswith(f"{name}_")}
        selection = {
            k if k in numbers.coords else longer.get(k, k): v for k, v in selection.items()
        }
        for name, label in selection.items():
            if name not in numbers.coords and name not in numbers.dims:
                known = ", ".join(map(str, self.coords or self.sizes)) or "nothing"
                raise ValueError(f"Cannot select by {name!r}: this step is repeated over {known}.")
            values = self.stack(numbers[name])
            if values.dtype.kind == "f" or (values.dtype.kind in "iu" and isinstance(label, float)):
                _check_within_reach(name, label, values)
                distance += np.nan_to_num((values - label) ** 2, nan=np.inf)
            else:
                distance[values != np.asarray(label)] = np.inf
        if np.isinf(distance.min()):
            raise ValueError(f"There is no subset at {dict(selection)}.")
        nearest = np.flatnonzero(distance == distance.min())
        labels = [self.stack(numbers[name])[nearest] for name in selection]
        halfway = any(len(np.unique(values)) > 1 for values in labels)
        if len(nearest) > 1 and not halfway:
            known = ", ".join(f"{name}=..." for name in self.coords or self.sizes)
            raise ValueError(f"{len(nearest):,} subsets match. Pick one with {known}.")
        return int(nearest[0])


def _check_within_reach(name: str, label: float, values: np.ndarray) -> None:
    distinct = np.unique(values[~np.isnan(values)]).astype(float)
    reach = np.diff(distinct).max(initial=1e-6 * (1 + abs(distinct[0])))
    if not distinct[0] - reach <= label <= distinct[-1] + reach:
        raise ValueError(
            f"{name}={label} is outside the data, which run from {distinct[0]:g} "
            f"to {distinct[-1]:g}."
        )
