"""New data, put after those that were fitted. What they lack is filled in, and must not matter."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.run.workspace import is_grouping
from mpbayes.stepwise.step import Step, names_read
from mpbayes.stepwise.uncertainty.observations import responses_of

PLACE = "place among the new rows"  # a variable of the joined data; -1 at the old rows

# "after" has the new rows last, "turned" has them first and in reverse, and "before" lacks them.
Order = Literal["after", "turned", "before"]
LOW, USUAL, HIGH = 0.0, 0.5, 1.0  # fillers, as quantiles of a variable's old values


class Joined:
    """For one step. The ``responses`` are what it observes, and ``read`` all that it takes.

    Attributes
    ----------
    rows
        The dim along which the data go on; None if each subset observes one value.
    count
        Of the new rows. A table of new subsets alone gets one more, to show how the old ones grow.
    labels, asked
        By dim of the subsets: the old labels and then the new; and where those of ``new`` are.
    """

    def __init__(self, fitted: FittedPlan, step: Step, new: xr.Dataset, fills_gaps: bool) -> None:
        self.old = old = fitted.data
        self.responses, self._fills_gaps = responses_of(fitted, step), fills_gaps
        self.read = {*names_read(step), *step.over} & set(map(str, old.variables))
        self.rows = _row_dim(fitted, step, new, self.responses or self.read)
        self.count = new.sizes[self.rows] if self.rows else 0
        self.labels: dict[Hashable, pd.Index] = {}
        self.asked: dict[Hashable, np.ndarray] = {}
        for dim in {dim for name in self.read for dim in old[name].dims} - {self.rows}:
            self.labels[dim], self.asked[dim] = _lined_up(dim, old, new, dim in step.over)
        for name in (name for name in step.over if is_grouping(name, old)):
            if name not in new.variables and self.rows in old[name].dims:
                raise ValueError(f"The new data need {name!r}, to say whose each row is.")
            if name in new.variables:
                _check_kind(name, old[name].values, new[name].values)
        self.new = new
        self._given = {
            name: self._checked(str(name), new.variables[name])
            for name in old.variables
            if name in new.variables and name not in self.labels
        }
        self._groupings = [n for n in step.over if is_grouping(n, old) and self.rows in old[n].dims]
        self._extra = _known_row(fitted, step, new, self._groupings)
        self.absent = sorted(self.read - set(self._given) - set(self.labels))

    def _checked(self, name: str, given: xr.Variable) -> xr.Variable | None:
        old = self.old.variables[name]
        if not set(given.dims) <= set(old.dims) & {self.rows, *self.labels}:
            if name not in self.read:
                return None
            raise ValueError(
                f"{name} has the dims {given.dims} in the new data, and had {old.dims} in the fit."
            )
        if name in self.read:
            _check_kind(name, old.values, given.values)
        return given if _kind(old.values) == _kind(given.values) else None

    def data(
        self,
        order: Order = "after",
        filler: float = USUAL,
        response: float = USUAL,
        past: float | None = None,
        as_fitted: str | None = None,
    ) -> xr.Dataset:
        """``response`` fills the responses' new rows, and ``past`` replaces their old ones.

        A table's column ``as_fitted`` has each subset's first value throughout.
        """
        variables = {}
        for name, old in self.old.variables.items():
            if name in self.labels:
                variables[name] = xr.Variable([name], self.labels[name], old.attrs)
            elif self.rows in old.dims:
                variables[name] = self._continued(str(name), order, filler, response, past)
            else:
                variables[name] = self._trait(str(name), order, filler, response)
        if self.rows is not None:
            places = np.arange(self.count + len(self._extra))
            behind = np.full(self.old.sizes[self.rows], -1)
            variables[PLACE] = xr.Variable(self.rows, _ordered(behind, places, order, 0))
        if as_fitted is not None:
            column = pd.Series(variables[as_fitted].values)
            firsts = column.groupby([variables[name].values for name in self._groupings])
            variables[as_fitted] = xr.Variable([self.rows], firsts.transform("first").to_numpy())
        coords = {name: variables.pop(name) for name in self.old.coords}
        return xr.Dataset(variables, coords)

    def _continued(
        self, name: str, order: Order, filler: float, response: float, past: float | None
    ) -> xr.Variable:
        old, is_response = self.old.variables[name], name in self.responses
        axis, values = old.get_axis_num(self.rows), old.values
        if is_response and past is not None:
            values = np.where(pd.isna(values), values, _quantile(values, past))
        history = self._grown(old, values, filler)
        shape = (*history.shape[:axis], self.count, *history.shape[axis + 1 :])
        fill = _quantile(old.values, response if is_response else filler)
        future = self._with_given(name, np.full(shape, fill, old.dtype), fill)
        future = np.concatenate([future, history.take(self._extra, axis)], axis)
        return xr.Variable(old.dims, _ordered(history, future, order, axis), old.attrs)

    def _trait(self, name: str, order: Order, filler: float, response: float) -> xr.Variable:
        """A variable without rows. Only a response may differ at a subset that was fitted."""
        old, is_response = self.old.variables[name], name in self.responses and not self.rows
        fill = _quantile(old.values, response if is_response else filler)
        grown = self._grown(old, old.values, response if is_response else filler)
        whole, known = self._with_given(name, grown, fill), tuple(map(slice, old.shape))
        if is_response and order != "before":
            return xr.Variable(old.dims, whole, old.attrs)
        if name in self.read and not is_response and not _agree(whole[known], old.values):
            raise ValueError(
                f"{name} has other values in the new data than in the fit, and no {self.rows} to "
                "tell them apart. Give those subsets new labels, or fit it as a predictor by row."
            )
        whole[known] = old.values
        return xr.Variable(old.dims, whole, old.attrs)

    def _grown(self, old: xr.Variable, values: np.ndarray, filler: float) -> np.ndarray:
        shape = [len(self.labels.get(dim, range(size))) for dim, size in old.sizes.items()]
        if tuple(shape) == values.shape:
            return values
        whole = np.full(shape, _quantile(old.values, filler), values.dtype)
        whole[tuple(map(slice, values.shape))] = values
        return whole

    def _with_given(self, name: str, blank: np.ndarray, fill: Any) -> np.ndarray:
        if (given := self._given.get(name)) is None:
            return blank.copy()
        dims = self.old.variables[name].dims
        places = [
            self.asked.get(dim, np.arange(n)) for dim, n in zip(dims, blank.shape, strict=True)
        ]
        values = given.set_dims(dict(zip(dims, map(len, places), strict=True))).values
        if self._fills_gaps and name in self.responses:
            values = np.where(pd.isna(values), fill, values)
        if blank.dtype.kind in "biu" and values.dtype.kind == "f":
            with np.errstate(invalid="ignore"):  # a model may index by it
                integers = values.astype(blank.dtype)
            values = integers if (integers == values).all() else values
        floats = blank.dtype.kind == values.dtype.kind == "f"
        whole = blank.astype(blank.dtype if floats else np.result_type(blank, values))
        whole[np.ix_(*places)] = values
        return whole

    def changed_traits(self, data: xr.Dataset) -> list[str]:
        """A table's columns that had one value in each subset, and have another in the new rows."""
        if not self._groupings:
            return []
        names = sorted(n for n in self.read - self.responses if data[n].dims == (self.rows,))
        table = pd.DataFrame({name: data[name].values for name in names})
        old = data[PLACE].values < 0
        before, after = (each.groupby(self._groupings).nunique() for each in (table[old], table))
        was_one = (before <= 1).all() & (old.sum() > len(before))
        return [n for n in before if was_one[n] and (after.loc[before.index, n] > 1).any()]

    def has_holes(self) -> bool:
        """Whether anything but the responses' new rows is filled in."""
        partly = any(
            not len(self.asked[dim]) == len(labels) == self.old.sizes[dim]
            for dim, labels in self.labels.items()
        )
        return partly or bool(set(self.absent) - self.responses)

    def estimates(self, array: xr.DataArray, groups: Mapping[Any, Any], fill: Any) -> xr.DataArray:
        """An estimate or an outcome, on the labels of the joined data."""
        for dim, labels in {**self.labels, **groups}.items():
            if dim in array.indexes and len(labels) != array.sizes[dim]:
                array = array.reindex({dim: labels}, fill_value=fill)
        return array


def _ordered(old: np.ndarray, new: np.ndarray, order: Order, axis: int) -> np.ndarray:
    if order == "before":
        return old
    return np.concatenate([old, new] if order == "after" else [np.flip(new, axis), old], axis)


def _quantile(values: np.ndarray, share: float) -> Any:
    """One of the values, of any type."""
    some = values.ravel()[:: values.size // 10_000 + 1]
    if not (known := some[pd.notna(some)]).size:
        known = values[pd.notna(values)] if pd.notna(values).any() else values.ravel()
    order = np.argsort(known.astype(str) if known.dtype.kind == "O" else known, kind="stable")
    return known[order[round(share * (len(known) - 1))]]


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    equal = np.isclose(one, other, 1e-6, 0) if one.dtype.kind == "f" else one == other
    return bool((equal | pd.isna(one)).all())


def _kind(values: np.ndarray) -> str:
    return {"M": "dates", "m": "durations"}.get(
        values.dtype.kind, "numbers" if values.dtype.kind in "biuf" else "text"
    )


def _check_kind(name: Hashable, old: np.ndarray, new: np.ndarray) -> None:
    if _kind(old) != _kind(new):
        raise ValueError(f"{name} holds {_kind(new)} in the new data, and {_kind(old)} in the fit.")


def _row_dim(fitted: FittedPlan, step: Step, new: xr.Dataset, names: Collection[str]) -> str | None:
    old = fitted.data
    dims = sorted({str(dim) for name in names for dim in old[name].dims} - set(step.over))
    if not dims:
        return None
    given = [dim for dim in dims if dim in new.dims]
    changed = [dim for dim in given if not new[dim].variable.equals(old[dim].variable)]
    for choice in (changed, given):
        if len(choice) == 1:
            return choice[0]
        if fitted.structure.cluster in choice:
            return fitted.structure.cluster
    raise ValueError(
        f"The new data must go on along one of the dims {tuple(dims)}, and match the fit's along "
        f"any others. They have {dict(new.sizes)}."
    )


def _lined_up(
    dim: Hashable, old: xr.Dataset, new: xr.Dataset, may_grow: bool
) -> tuple[pd.Index, np.ndarray]:
    labels = old.get_index(dim)
    if dim not in new.dims:
        return labels, np.arange(len(labels))
    if dim not in new.indexes or dim not in old.indexes:
        if new.sizes[dim] != len(labels):
            raise ValueError(
                f"The new data have {new.sizes[dim]} along {dim!r}, and the fit had {len(labels)}. "
                "To match some of them, or to add others, give both a coordinate of labels."
            )
        for name in old.coords.keys() & new.coords.keys():
            if old[name].dims == new[name].dims == (dim,) and not _agree(
                old[name].values, new[name].values
            ):
                raise ValueError(
                    f"{name} is another along {dim!r} than in the fit, and there are no labels to "
                    f"match them by. Fit data that have them, as from .set_index({dim}={name!r})."
                )
        return labels, np.arange(len(labels))
    wanted = new.indexes[dim]
    _check_kind(dim, labels.to_numpy(), wanted.to_numpy())
    if labels.equals(wanted):
        return labels, np.arange(len(labels))
    if not (labels.is_unique and wanted.is_unique):
        raise ValueError(f"The labels along {dim!r} repeat, so the new data cannot be matched.")
    at = labels.get_indexer(wanted)
    if wanted.dtype.kind == "f":  # one of them may have been kept in single precision
        single = labels.astype(np.float32)
        at = np.where(at < 0, single.get_indexer_for(wanted.astype(np.float32))[: len(at)], at)
    if not may_grow and ((at < 0).any() or len(at) != len(labels)):
        raise ValueError(f"The new data must have the fit's labels along {dim!r}, and no others.")
    added = wanted[at < 0]
    at[at < 0] = len(labels) + np.arange(len(added))
    return labels.append(added), at


def _known_row(fitted: FittedPlan, step: Step, new: xr.Dataset, names: list[str]) -> np.ndarray:
    """An old row of a subset with estimates, if a table has new rows for no such subset."""
    old = fitted.data
    if not names:
        return np.zeros(0, int)
    fitted_ones = fitted.status[step.name].isin(["converged", "boundary"]).to_series()
    known = fitted_ones.index[fitted_ones].to_frame()[names]

    def marks(data: xr.Dataset) -> np.ndarray:
        own = pd.MultiIndex.from_arrays([data[name].values for name in names])
        return own.isin(pd.MultiIndex.from_frame(known))

    return np.zeros(0, int) if marks(new).any() else np.flatnonzero(marks(old))[-1:]
