"""Datasets in a form that netCDF gives back with the same values and types, or not at all."""

import json
import re
from collections.abc import Collection, Hashable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.checksum import checksum
from mpbayes.io.files import NUMBERS, is_name, is_text
from mpbayes.io.labels import as_json, from_json

_NOTE = "mpbayes_type"
_EPOCH = "microseconds since 1970-01-01"
_CHANGE_VALUES = (
    "scale_factor",
    "add_offset",
    "missing_value",
    "dtype",
    "least_significant_digit",
)  # when they are read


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


def encoded(dataset: xr.Dataset, groups: Collection[str] = ()) -> xr.Dataset:
    """With only numbers, text and names that netCDF keeps, and notes of how to restore the rest.

    ``groups`` will lie beside its variables, which therefore cannot have their names.
    """
    stacked = {
        str(dim): list(index.names)
        for dim, index in dataset.indexes.items()
        if dim in dataset.dims and index.nlevels > 1
    }
    dataset = dataset.reset_index(list(stacked))
    names = _stand_ins(dataset, groups)
    variables = {name: _as_plain(str(name), each) for name, each in dataset.variables.items()}
    layout = {
        "stacked": stacked,
        "coords": as_json(tuple(dataset.coords)),
        "names": {stand_in: as_json(name) for name, stand_in in names.items()},
    }
    plain = xr.Dataset(variables, attrs={_NOTE: json.dumps(layout)})
    return plain.set_coords(list(dataset.coords)).rename(names)


def _stand_ins(dataset: xr.Dataset, groups: Collection[str]) -> dict[Hashable, str]:
    taken, names = [*dataset.variables, *dataset.dims, *groups], {}
    for name in dict.fromkeys([*dataset.variables, *dataset.dims]):
        # The attribute that lists coordinates parts them by spaces.
        is_split = name in dataset.coords and len(str(name).split()) > 1
        if not is_name(name) or name in groups or (is_split and name not in dataset.dims):
            stand_in = re.sub(r"[^A-Za-z0-9]+", "_", str(name))[:100] or "_"
            while stand_in in taken:
                stand_in += "_"
            names[name] = stand_in
            taken.append(stand_in)
    return names


def _as_plain(name: str, variable: xr.Variable) -> xr.Variable:
    values = variable.values
    kind = values.dtype.kind
    note: dict[str, Any] = {"dtype": "T" if kind == "T" else values.dtype.str}
    if not isinstance(variable.dtype, np.dtype):  # one of pandas' own
        note["inferred"], kind = True, "O"
        values = np.asarray(pd.Series(variable.data).astype(object)).reshape(variable.shape)
    items = values.ravel().tolist() if kind in "OUT" else []
    if kind in "Mmb":
        values = values.astype(np.int64)
    elif items and all(isinstance(item, cftime.datetime) for item in items):
        note |= {"calendar": items[0].calendar, "year_zero": items[0].has_year_zero}
        values = as_integers(values)
    elif kind in "OUT" and all(isinstance(item, str) and is_text(item) for item in items):
        values = np.array(items, str).reshape(values.shape)
    elif values.dtype.str[1:] in (*NUMBERS, "f2"):
        values = values.astype(values.dtype.str[1:].replace("f2", "f4"), copy=False)
    else:
        note["json"] = True
        try:
            texts = [json.dumps(as_json(item)) for item in items or values.flat]
        except TypeError as error:
            raise ValueError(
                f"{name!r} cannot be saved: {error}. Use numbers, text or dates for it."
            ) from None
        values = np.array(texts, str).reshape(values.shape)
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
    whole = whole.rename({key: from_json(name) for key, name in layout.get("names", {}).items()})
    return whole.set_coords(list(from_json(layout["coords"]))).set_index(layout["stacked"])


def _restored(variable: xr.Variable) -> xr.Variable:
    attrs, values = dict(variable.attrs), variable.values
    note = json.loads(attrs.pop(_NOTE))
    if "calendar" in note:
        values = from_integers(values, note["calendar"], note["year_zero"])
    elif "json" in note:
        objects = (from_json(json.loads(text)) for text in values.flat)
        values = np.fromiter(objects, object).reshape(values.shape)
    if "inferred" in note and variable.ndim == 1:
        return xr.Variable(variable.dims, pd.Index(values.tolist(), tupleize_cols=False), attrs)
    values = np.asarray(values, object) if note["dtype"] == "T" else np.asarray(values)
    return xr.Variable(variable.dims, values.astype(note["dtype"]), attrs)
