"""The saved form of a fit: one netCDF file. docs/saved-format.md describes it."""

import os
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.sketch import Sketch
from mpbayes.data.calendars import representable
from mpbayes.data.panel import Layout, Panel
from mpbayes.data.space import Space
from mpbayes.data.survey import Survey
from mpbayes.data.time import TimeAxis
from mpbayes.io import saved
from mpbayes.io.encoding import as_integers, from_integers
from mpbayes.parts.registry import from_plain, to_plain
from mpbayes.stepwise.results.record import Record
from mpbayes.stepwise.results.summary import Errors
from mpbayes.stepwise.status import LABELS, MASKED
from mpbayes.varma.chain import Chain, Parts, by_role
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.prediction.origin import Origin

_DESCRIPTION, _SECOND = "mpbayes_fit", "_of_amounts"
_STATUS_FLAGS = np.array([*LABELS, MASKED])


def write(
    path: str | os.PathLike[str], record: Record, emulator: Emulator, origin: Origin | None
) -> None:
    layout, panel = emulator.layout, emulator.panel
    description = {
        **{role: _described(given) for role, given in by_role(emulator.chain.parts).items()},
        "data": {
            "name": layout.name,
            "attrs": {key: str(value) for key, value in (layout.attrs or {}).items()},
            "dims": layout.dims,
            "site_dims": layout.space.single.dims,
            "variables": {
                name: {key: str(value) for key, value in attrs.items()}
                for name, attrs in (layout.variable_attrs or {}).items()
            },
            "time_dim": layout.time_dim,
            "member_dim": layout.member_dim,
            "step_length": layout.time.length,
            "step_in_months": layout.time.monthly,
            "fingerprint": emulator.fingerprint,
            "sketches": [asdict(sketch) for sketch in emulator.sketches],
            "projection": layout.projection,
            "provenance": layout.provenance,
        },
        "covariates": list(emulator.covariates),
        "loglik": record.totals,
        "seconds": record.seconds,
        "fixed": record.fixed,
        "errors": record.errors and asdict(record.errors),
    }
    axes = xr.Dataset({"stamp": _encoded(layout.time.stamps), "step": ("time", layout.time.ticks)})
    if layout.members is not None:
        axes["label"] = ("member", layout.members)
    groups = {
        "/": record.params,
        "/status": xr.Dataset({name: _as_flags(v) for name, v in record.status.items()}),
        "/axes": axes,
    }
    for number, series in enumerate(emulator.covariates.values()):
        stored = series.drop_vars("time").to_dataset(name="value")
        groups[f"/covariate_{number}"] = stored.assign(stamp=_encoded(series["time"].values))
    if record.stderr is not None:
        groups["/stderr"] = record.stderr
    groups |= _origin_groups(origin)
    if panel is not None:
        groups["/data"] = xr.Dataset(
            {"value": (("member", "step", "site"), panel.values.astype(float))}
        )
    saved.write(path, groups, _DESCRIPTION, description)


def assemble(
    groups: dict[str, xr.Dataset], kind: type[Parts]
) -> tuple[Record, Emulator, Origin | None]:
    """The record lacks its outlines, which are those of the chain's plan."""
    groups, description = saved.contents(groups, _DESCRIPTION)
    params, axes = groups["/"], groups["/axes"]
    data = description["data"]
    stamps = _decoded(axes["stamp"])
    space, variables = Space.of(params, data["site_dims"]), data.get("variables")
    layout = Layout(
        space.for_variables(list(variables)) if variables else space,
        TimeAxis(
            stamps, axes["step"].values, data["step_length"], data["step_in_months"]
        ).unrounded(),
        tuple(data["dims"]),
        data["time_dim"],
        data["member_dim"],
        axes["label"].values if data["member_dim"] else None,
        data["name"],
        data["attrs"],
        variables or None,
        data.get("projection") and tuple(data["projection"]),
        data.get("provenance"),
    )
    params.attrs = layout.time.as_attrs()
    status = xr.Dataset(
        {name: (v.dims, _STATUS_FLAGS[v.values]) for name, v in groups["/status"].items()},
        coords=layout.space.coords,
    )
    covariates = {}
    for number, name in enumerate(description["covariates"]):
        stored = groups[f"/covariate_{number}"]
        covariates[name] = stored["value"].assign_coords(time=_decoded(stored["stamp"]))
    record = Record(
        [],
        params,
        status,
        xr.Dataset(description["loglik"]),
        description["seconds"],
        {},
        tuple(description["fixed"]),
        errors=description["errors"] and Errors(**description["errors"]),
        stderr=groups.get("/stderr"),
    )
    panel = None
    if "/data" in groups:
        values = groups["/data"]["value"].values
        panel = Panel(values, layout, np.arange(layout.time.size), Survey.of(values))
    roles = [field.name for field in fields(Parts) if field.name in description]
    parts = kind(**{role: _made(description[role]) for role in roles})
    chain = Chain.of(parts, layout, list(covariates))
    emulator = Emulator(chain, params, layout, covariates, data["fingerprint"], panel)
    sketches = tuple(Sketch(**plain) for plain in data.get("sketches", ()))
    return record, replace(emulator, sketches=sketches), _origin(groups)


def _origin_groups(origin: Origin | None, name: str = "/origin") -> dict[str, xr.Dataset]:
    if origin is None:
        return {}
    state = xr.Variable(("member", "entry", "site", "version"), origin.state)
    arrays = {
        "state": state if origin.state.shape[-1] > 1 else state[..., 0],
        "observed": xr.Variable(("member", "step", "site"), origin.observed.astype(np.int8)),
    }
    return {name: xr.Dataset(arrays)} | _origin_groups(origin.second, name + _SECOND)


def _origin(groups: dict[str, xr.Dataset], name: str = "/origin") -> Origin | None:
    if name not in groups:
        return None
    state, observed = groups[name]["state"].values, groups[name]["observed"].values > 0
    return Origin(state.reshape(*state.shape[:3], -1), observed, _origin(groups, name + _SECOND))


def _described(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return {"by_variable": {name: to_plain(part) for name, part in given.items()}}
    return to_plain(given)


def _made(described: dict[str, Any]) -> Any:
    if "by_variable" in described:
        return {name: from_plain(plain) for name, plain in described["by_variable"].items()}
    return from_plain(described)


def _as_flags(status: xr.DataArray) -> xr.Variable:
    codes = (status.values[..., None] == _STATUS_FLAGS).argmax(axis=-1).astype(np.int8)
    attrs = {
        "flag_values": np.arange(len(_STATUS_FLAGS), dtype=np.int8),
        "flag_meanings": " ".join(_STATUS_FLAGS),
    }
    return xr.Variable(status.dims, codes, attrs)


def _encoded(stamps: np.ndarray) -> xr.Variable:
    """Stamps as exact numbers, with what it takes to restore their type."""
    if stamps.dtype.kind in "Mm":
        return xr.Variable("time", stamps.astype(np.int64), {"numpy_type": stamps.dtype.name})
    if stamps.dtype.kind == "O":
        attrs = {"cftime_calendar": stamps[0].calendar, "year_zero": int(stamps[0].has_year_zero)}
        return xr.Variable("time", as_integers(stamps), attrs)
    return xr.Variable("time", stamps)


def _decoded(stamps: xr.DataArray) -> np.ndarray:
    if "cftime_calendar" in stamps.attrs:
        calendar, year_zero = stamps.attrs["cftime_calendar"], bool(stamps.attrs["year_zero"])
        return from_integers(stamps.values, calendar, year_zero)
    return representable(stamps.values.astype(stamps.attrs.get("numpy_type", stamps.dtype)))
