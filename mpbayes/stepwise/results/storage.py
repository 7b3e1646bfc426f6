"""The saved form of a plan's result: one netCDF file. docs/saved-format.md describes it."""

import os
from dataclasses import asdict

import xarray as xr

from mpbayes.compute.checksum import checksum, in_unit
from mpbayes.compute.chunks import unlabelled
from mpbayes.compute.sketch import Sketch
from mpbayes.io import saved
from mpbayes.stepwise.results.record import Record
from mpbayes.stepwise.results.summary import Errors, Outline

DESCRIPTION = "mpbayes_plan"  # the root attribute that only these files have


def fingerprints(data: xr.Dataset, unit: str = "us") -> dict[str, str]:
    """By variable. The order of the dims is part of it, as it is of a model's arguments."""
    values = {str(name): (v.dims, unlabelled(v)) for name, v in data.variables.items()}
    return {name: f"{dims} {checksum(in_unit(v, unit))}" for name, (dims, v) in values.items()}


def sketches(data: xr.Dataset) -> dict[str, Sketch]:
    floats = {str(k): v for k, v in data.variables.items() if v.dtype.kind == "f" and v.size}
    return {
        f"{name} {v.dims}": Sketch.of(unlabelled(v) if v.ndim else v.values[None])
        for name, v in floats.items()
    }


def write(path: str | os.PathLike[str], record: Record) -> None:
    groups = {"/": record.params, "/status": record.status, "/loglik": record.loglik}
    if record.stderr is not None:
        groups["/stderr"] = record.stderr
    description = {
        "steps": [asdict(outline) for outline in record.outlines],
        "seconds": record.seconds,
        "ran": record.ran,
        "fixed": record.fixed,
        "cluster": record.cluster,
        "fingerprints": record.fingerprints,
        "sketches": {name: asdict(sketch) for name, sketch in (record.sketches or {}).items()},
        "errors": record.errors and asdict(record.errors),
    }
    saved.write(path, groups, DESCRIPTION, description)


def assemble(groups: dict[str, xr.Dataset]) -> Record:
    groups, description = saved.contents(groups, DESCRIPTION)
    return Record(
        [Outline(**step) for step in description["steps"]],
        groups["/"],
        groups["/status"],
        groups["/loglik"],
        description["seconds"],
        description["ran"],
        tuple(description["fixed"]),
        cluster=description.get("cluster"),
        fingerprints=description["fingerprints"],
        sketches={name: Sketch(**plain) for name, plain in description.get("sketches", {}).items()},
        errors=description["errors"] and Errors(**description["errors"]),
        stderr=groups.get("/stderr"),
    )
