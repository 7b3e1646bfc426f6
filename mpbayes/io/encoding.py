"""Datasets in a form that netCDF gives back with the same values and types, or not at all."""

import json
from typing import Any

import cftime
import numpy as np
import xarray as xr

from mpbayes.compute.checksum import checksum

_NOTE = "mpbayes_type"
_EPOCH = "microseconds since 1970-01-01"
_CHANGE_VALUES = ("scale_factor", "add_offset", "missing_value", "dtype")  # when they are read


def as_integers(dates: np.ndarray) -> np.ndarray:
    """Of cftime's dates, exactly."""
    return np.asarray(cftime.date2num(dates, _EPOCH), np.int64)


def from_integers(numbers: np.ndarray, calendar: str, year_zero: bool) -> np.ndarray:
    return cftime.num2date(numbers, _EPOCH, calendar, has_year_zero=year_zero)


def checksums(groups: dict[str, xr.Dataset]) -> dict[str, str]:
    return {
        f"{name} {key}": checksum(variable.values)
        for name, group in groups.items()
        for key, variable in group.variables.items()
    }


def encoded(dataset: xr.Dataset) -> xr.Dataset:
    """With only numbers and text, each variable noting what it takes to restore its type."""
    stacked = {
        str(dim): list(index.names)
        for dim, index in dataset.indexes.items()
        if dim in dataset.dims and index.nlevels > 1
    }
    dataset = dataset.reset_index(list(stacked))
    variables = {name: _as_plain(str(name), each) for name, each in dataset.variables.items()}
    attrs = {_NOTE: json.dumps({"stacked": stacked, "coords": list(dataset.coords)})}
    return xr.Dataset(variables, attrs=attrs).set_coords(list(dataset.coords))


def _as_plain(name: str, variable: xr.Variable) -> xr.Variable:
    values = variable.values
    note: dict[str, Any] = {"dtype": values.dtype.str}
    if values.dtype.kind in "Mmb":
        values = values.astype(np.int64)
    elif values.dtype.kind == "O" and all(isinstance(v, cftime.datetime) for v in values.flat):
        note |= {"calendar": values.flat[0].calendar, "year_zero": values.flat[0].has_year_zero}
        values = as_integers(values)
    elif values.dtype.kind == "O" and not all(isinstance(v, str) for v in values.flat):
        note["json"] = True
        try:
            texts = [json.dumps(v.item() if isinstance(v, np.generic) else v) for v in values.flat]
        except TypeError as error:
            raise ValueError(
                f"{name!r} cannot be saved: {error}. Use numbers, text or NumPy's dates for it."
            ) from None
        values = np.reshape(texts, values.shape)
    elif values.dtype.kind in "OS":
        values = values.astype(str)
    attrs = {key: value for key, value in variable.attrs.items() if key not in _CHANGE_VALUES}
    return xr.Variable(variable.dims, values, {**attrs, _NOTE: json.dumps(note)})


def verified(groups: dict[str, xr.Dataset], sums: dict[str, str]) -> dict[str, xr.Dataset]:
    """Encoded groups as they were before, if they have these checksums."""
    if checksums(groups) != sums:
        raise ValueError("its values do not match their checksums")
    return {name: _decoded(group) for name, group in groups.items()}


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    layout = json.loads(dataset.attrs[_NOTE])
    whole = xr.Dataset({name: _restored(each) for name, each in dataset.variables.items()})
    return whole.set_coords(layout["coords"]).set_index(layout["stacked"])


def _restored(variable: xr.Variable) -> xr.Variable:
    attrs, values = dict(variable.attrs), variable.values
    note = json.loads(attrs.pop(_NOTE))
    if "calendar" in note:
        values = from_integers(values, note["calendar"], note["year_zero"])
    elif "json" in note:
        objects = (tuple(v) if isinstance(v, list) else v for v in map(json.loads, values.flat))
        values = np.fromiter(objects, object).reshape(values.shape)
    return xr.Variable(variable.dims, np.asarray(values).astype(note["dtype"]), attrs)
