"""The saved form of a plan's result: one netCDF file. docs/saved-format.md describes it."""

import json
import os
from dataclasses import asdict
from typing import Any

import cftime
import numpy as np
import xarray as xr

import mpbayes
from mpbayes.compute.checksum import checksum
from mpbayes.compute.chunks import unlabelled
from mpbayes.compute.files import atomically, write_group
from mpbayes.stepwise.record import Record
from mpbayes.stepwise.summary import Errors, Outline

FORMAT_VERSION = 3
DESCRIPTION = "mpbayes_plan"  # the root attribute that only these files have
_NOTE = "mpbayes_type"
_EPOCH = "microseconds since 1970-01-01"


def fingerprints(data: xr.Dataset) -> dict[str, str]:
    """By variable. The order of the dims is part of it, as it is of a model's arguments."""
    return {str(k): f"{v.dims} {checksum(unlabelled(v))}" for k, v in data.variables.items()}


def write(path: str | os.PathLike[str], record: Record) -> None:
    groups = {"/": record.params, "/status": record.status, "/loglik": record.loglik}
    if record.stderr is not None:
        groups["/stderr"] = record.stderr
    groups = {name: _encoded(group) for name, group in groups.items()}
    description = {
        "steps": [asdict(outline) for outline in record.outlines],
        "seconds": record.seconds,
        "ran": record.ran,
        "fixed": record.fixed,
        "fingerprints": record.fingerprints,
        "errors": record.errors and asdict(record.errors),
        "checksums": _checksums(groups),
    }
    groups["/"].attrs |= {
        "mpbayes_format": FORMAT_VERSION,
        "mpbayes_version": mpbayes.__version__,
        DESCRIPTION: json.dumps(description),
    }
    with atomically(path) as draft:
        for name, group in groups.items():
            write_group(group, draft, name)


def assemble(groups: dict[str, xr.Dataset]) -> Record:
    description = json.loads(groups["/"].attrs[DESCRIPTION])
    if _checksums(groups) != description["checksums"]:
        raise ValueError("its values do not match their checksums")
    groups = {name: _decoded(group) for name, group in groups.items()}
    return Record(
        [Outline(**step) for step in description["steps"]],
        groups["/"],
        groups["/status"],
        groups["/loglik"],
        description["seconds"],
        description["ran"],
        tuple(description["fixed"]),
        description["fingerprints"],
        description["errors"] and Errors(**description["errors"]),
        groups.get("/stderr"),
    )


def _checksums(groups: dict[str, xr.Dataset]) -> dict[str, str]:
    return {
        f"{name} {key}": checksum(variable.values)
        for name, group in groups.items()
        for key, variable in group.variables.items()
    }


def _encoded(dataset: xr.Dataset) -> xr.Dataset:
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
        values = np.asarray(cftime.date2num(values, _EPOCH), np.int64)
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
    return xr.Variable(variable.dims, values, {**variable.attrs, _NOTE: json.dumps(note)})


def _decoded(dataset: xr.Dataset) -> xr.Dataset:
    layout = json.loads(dataset.attrs[_NOTE])
    whole = xr.Dataset({name: _restored(each) for name, each in dataset.variables.items()})
    return whole.set_coords(layout["coords"]).set_index(layout["stacked"])


def _restored(variable: xr.Variable) -> xr.Variable:
    attrs, values = dict(variable.attrs), variable.values
    note = json.loads(attrs.pop(_NOTE))
    if "calendar" in note:
        values = cftime.num2date(values, _EPOCH, note["calendar"], has_year_zero=note["year_zero"])
    elif "json" in note:
        objects = (tuple(v) if isinstance(v, list) else v for v in map(json.loads, values.flat))
        values = np.fromiter(objects, object).reshape(values.shape)
    return xr.Variable(variable.dims, np.asarray(values).astype(note["dtype"]), attrs)
