"""The subsets that a step is repeated over, and the way between them and labelled arrays."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import gathered, unlabelled
from mpbayes.stepwise.evaluate.vectorize import Pieces, corner, padded_shape
from mpbayes.stepwise.ragged import entry, is_ragged
from mpbayes.stepwise.run.workspace import ALL_LABELS, Scope, Workspace, is_grouping, model_arrays
from mpbayes.stepwise.step import Step, is_frozen
from mpbayes.stepwise.trace.job import job_named
from mpbayes.stepwise.trace.subsets import Subsets, as_text

_WASTE, _NO_MATTER = 4, 100_000  # a factor, and a number of entries


@dataclass(frozen=True)
class Partition:
    """The subsets that a step is repeated over, numbered in C order of its ``over`` dims."""

    sizes: dict[str, int]
    coords: dict[Hashable, xr.Variable]
    # For a step over groups: the dims that it cuts, each with the positions in every group.
    members: dict[Hashable, list[np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(cls, step: Step, scope: Scope) -> "Partition":
        if any(is_grouping(name, scope) for name in step.over):
            return cls._of_groups(step, scope)
        arrays = model_arrays(step, scope)
        sizes: dict[str, int] = {}
        coords: dict[Hashable, xr.Variable] = {}
        for dim in step.over:
            holders = {name: array for name, array in arrays.items() if dim in array.dims}
            if not holders:
                dims = {name: array.dims for name, array in arrays.items()}
                raise ValueError(
                    f"Step {step.name!r} is repeated over {dim!r}, but none of its model's "
                    f"arguments has that dim. They have: {dims}."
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

    @classmethod
    def _of_groups(cls, step: Step, scope: Scope) -> "Partition":
        labels = [scope[name].variable for name in step.over if is_grouping(name, scope)]
        dims = {label.dims for label in labels}
        if len(labels) < len(step.over) or len(dims) > 1 or labels[0].ndim != 1:
            raise ValueError(
                f"Step {step.name!r} is repeated over the groups in {', '.join(step.over)}. These "
                "must be its only `over`, and lie along one dim."
            )
        if any(label.isnull().any() for label in labels):
            raise ValueError(
                f"Step {step.name!r} is repeated over {', '.join(step.over)}, where a label is "
                "missing. Drop those points, or give them a label of their own."
            )
        distinct = scope[ALL_LABELS]
        sizes = {name: len(distinct[name]) for name in step.over}
        codes = {
            name: pd.Index(values).get_indexer(scope[name].values)
            for name, values in distinct.items()
            if scope[name].dims in dims
        }
        group = np.ravel_multi_index([codes[name] for name in sizes], tuple(sizes.values()))
        members = {labels[0].dims[0]: _positions(group, math.prod(sizes.values()))}
        # Estimates by finer groups, such as stores within regions, go with their own group.
        for name in codes.keys() - sizes.keys():
            finer = np.full(len(distinct[name]), -1)
            finer[codes[name]] = group
            if (finer[codes[name]] == group).all():
                members[name] = _positions(finer, math.prod(sizes.values()))
        return cls(sizes, {name: xr.Variable(name, distinct[name]) for name in sizes}, members)

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    def repeats(self, array: xr.DataArray) -> bool:
        """Whether the array differs from subset to subset."""
        return any(dim in array.dims for dim in self.sizes) or bool(self.splits(array))

    @property
    def empty(self) -> np.ndarray:
        """Marks the groups that have no points."""
        if not self.members:
            return np.zeros(self.count, dtype=bool)
        return np.array([not len(positions) for positions in next(iter(self.members.values()))])

    def by_size(self, rows: np.ndarray) -> list[np.ndarray]:
        """Masks of the rows, such that padding each one's groups to its largest wastes little."""
        members = next(iter(self.members.values()), None)
        sizes = np.array([len(members[row]) if members else 1 for row in rows])
        if len(rows) * sizes.max(initial=0) <= max(_WASTE * sizes.sum(), _NO_MATTER):
            return [np.ones(len(rows), dtype=bool)]
        classes = (np.log(np.maximum(sizes, 1)) / np.log(_WASTE)).astype(int)
        return [classes == each for each in np.unique(classes)]

    def splits(self, array: xr.DataArray) -> Hashable:
        """The dim of the array that the groups cut; or None."""
        return next((dim for dim in self.members if dim in array.dims), None)

    def in_order(self, array: xr.DataArray, what: str) -> xr.DataArray:
        """A user's array, with any labels that it has for the subsets put in their order."""
        for dim in self.sizes.keys() & array.indexes.keys() & self.coords.keys():
            own, wanted = array.indexes[dim], self.coords[dim].to_index()
            if not own.equals(wanted):
                if not own.is_unique or (own.get_indexer(wanted) < 0).any():
                    raise ValueError(f"{what} has other labels along {dim!r} than the data have.")
                array = array.isel({dim: own.get_indexer(wanted)})
        return array

    def stack(self, array: xr.DataArray) -> Any:
        """The values, lazy if they were, with one leading axis for the subsets.

        Groups differ in size, so their parts come as a list.
        """
        if is_ragged(array):
            first, *others = self.sizes
            inner = Partition({dim: self.sizes[dim] for dim in others}, {})
            parts = (inner.stack(entry(array, first, k)) for k in range(self.sizes[first]))
            return [as_text(np.asarray(row)) for part in parts for row in part]
        rest = {str(dim): size for dim, size in array.sizes.items() if dim not in self.sizes}
        if (dim := self.splits(array)) is None:
            spread = array.variable.set_dims({**self.sizes, **rest})
            return unlabelled(spread).reshape(self.count, *rest.values())
        whole = gathered(array.variable, "A step over groups loads its data, which")
        values = as_text(whole.set_dims({**self.sizes, **rest}).values)
        places, axis = np.ndindex(*self.sizes.values()), list(rest).index(str(dim))
        return [
            values[at].take(own, axis) for at, own in zip(places, self.members[dim], strict=True)
        ]

    def subsets(
        self, step: Step, settings: Mapping[str, Any], scope: Scope, workspace: Workspace
    ) -> Subsets:
        """The arguments of the step's model, as plain arrays."""
        arrays = model_arrays(step, scope)
        repeated = {name for name, array in arrays.items() if self.repeats(array)}
        shared = gathered(
            {name: array for name, array in arrays.items() if name not in repeated},
            f"What the subsets of step {step.name!r} share",
            "Reduce it to statistics in `prepare`.",
        )
        plain = {
            name: self.stack(array) if name in repeated else as_text(shared[name].values)
            for name, array in arrays.items()
        }
        job = job_named(step.key) if is_frozen(step) else workspace.job
        parameters, count = list(workspace.owners), self.count
        return Subsets(step, settings, parameters, count, plain, repeated, count, job)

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
            first = {name: self.stack(numbers[name])[:1].tolist()[0] for name in selection}
            raise ValueError(f"There is no subset at {dict(selection)}. The first is at {first}.")
        nearest = np.flatnonzero(distance == distance.min())
        labels = [self.stack(numbers[name])[nearest] for name in selection]
        halfway = any(len(np.unique(values)) > 1 for values in labels)
        if len(nearest) > 1 and not halfway:
            known = ", ".join(f"{name}=..." for name in self.coords or self.sizes)
            raise ValueError(f"{len(nearest):,} subsets match. Pick one with {known}.")
        return int(nearest[0])


def _positions(group: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(group, kind="stable")
    return np.split(order, np.searchsorted(group[order], np.arange(count)))[1:]


def _check_within_reach(name: str, label: float, values: np.ndarray) -> None:
    distinct = np.unique(values[~np.isnan(values)]).astype(float)
    reach = np.diff(distinct).max(initial=1e-6 * (1 + abs(distinct[0])))
    if not distinct[0] - reach <= label <= distinct[-1] + reach:
        raise ValueError(
            f"{name}={label} is outside the data, which run from {distinct[0]:g} "
            f"to {distinct[-1]:g}."
        )


def scattered(pieces: Pieces, members: list[np.ndarray], axis: int, size: int) -> np.ndarray:
    """As (...), with each subset's entries at their positions along one ``axis``.

    That axis, counted without the subsets', gets the length ``size``. NaN fills what is left.
    """
    shape = list(padded_shape(pieces))
    whole = np.full((size, *shape[:axis], *shape[axis + 1 :]), np.nan)
    for rows, values in (piece for piece in pieces if len(piece[0])):
        table, own = np.moveaxis(values, axis + 1, 1), [members[row] for row in rows]
        subset = np.repeat(np.arange(len(own)), list(map(len, own)))
        index, places = np.concatenate([np.arange(len(m)) for m in own]), np.concatenate(own)
        kept = (places < size) & (index < table.shape[1])
        whole[:, *corner(table.shape[2:])][places[kept]] = table[subset[kept], index[kept]]
    return np.moveaxis(whole, 0, axis)


def with_dropped(array: xr.DataArray, kept: Mapping[str, np.ndarray]) -> xr.DataArray:
    """With NaN for the points that a step was not given, by the masks of `Workspace.kept`."""
    for dim, mask in kept.items():
        if array.sizes.get(dim) == mask.sum():
            back = np.maximum(np.cumsum(mask) - 1, 0)
            array = array.isel({dim: back}).where(xr.Variable(dim, mask))
    return array
