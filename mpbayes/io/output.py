"""`write`: runs and other results as CF files, which tools such as CDO open."""

import os
import unicodedata
from collections.abc import Hashable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

import mpbayes
from mpbayes.compute.waiting import long_call
from mpbayes.data import calendars
from mpbayes.data.names import find_dim, role_of
from mpbayes.data.panel import INPUTS, PROVENANCE
from mpbayes.data.scenarios import SCENARIO, as_members
from mpbayes.io.conventions import projection_of
from mpbayes.io.files import atomically, check_writable, is_name, storable, write_group

_EACH = "{member}"
_AXES = {"time": "T", "lat": "Y", "lon": "X", "y": "Y", "x": "X"}
_ROLES = {
    "member": {"standard_name": "realization"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}
_CHUNK_VALUES = 100_000


@long_call("writing")
def write(runs: xr.DataArray | xr.Dataset, path: str | os.PathLike[str]) -> list[Path]:
    """Write runs, or another result, for other tools: as CF netCDF with time first, or as Zarr.

    The file keeps the data's units, cell methods and projection, and says how it was made. It is
    written whole or not at all, and piece by piece if the runs are lazy.

    Parameters
    ----------
    runs
        What ``simulate``, ``forecast`` or the like gave. Scenarios are written as members.
    path
        Of the file, or of a new store that ends in ``.zarr``. With ``{member}`` in it, each member
        gets a file of its own.

    Returns
    -------
    list of pathlib.Path
        What was written.

    Examples
    --------
    >>> [path.name for path in mp.write(fit.simulate(2, seed=1), "run-{member}.nc")]
    ['run-0.nc', 'run-1.nc']
    """
    if not isinstance(runs, xr.DataArray | xr.Dataset):
        raise TypeError(f"`write` takes runs, not a {type(runs).__name__}. For a fit, use .save.")
    origin = runs.encoding.get(PROVENANCE, {})
    dataset = runs.to_dataset(name=runs.name or "value") if isinstance(runs, xr.DataArray) else runs
    fullest = max(dataset.values(), key=np.ndim)
    time, member = find_dim(fullest, "time"), find_dim(fullest, "member")
    if SCENARIO in fullest.dims and (member or _EACH in str(path)):
        dataset = dataset.map(as_members, keep_attrs=True)
        member = member or "member"
    dataset = _described(dataset.transpose(*filter(None, [time]), ...), time)
    made = {"Conventions": "CF-1.8", "source": f"mpbayes {mpbayes.__version__}"}
    dataset.attrs = made | origin | dataset.attrs
    pieces = {Path(path): dataset}
    if "{member" in str(path).replace(_EACH, "") or _EACH in str(Path(path).parent):
        raise ValueError(f"Write {_EACH} just so, and in the file's own name; got {path}.")
    if _EACH in str(path):
        if member is None:
            raise ValueError(f"There are no members, so take {_EACH} out of {path}.")
        labels = [str(label).replace("/", "_") for label in dataset[member].values]
        pieces = {
            Path(str(path).replace(_EACH, label)): _one_member(dataset, member, k)
            for k, label in enumerate(labels)
        }
        if len(pieces) < len(labels):
            raise ValueError("Two members have the same label, and so would share a file.")
    for target in pieces:
        check_writable(target, list(filter(Path.exists, runs.encoding.get(INPUTS, ()))))
    for target, piece in pieces.items():
        _write_one(piece, target, time)
    return list(pieces)


def _described(dataset: xr.Dataset, time: str | None) -> xr.Dataset:
    """With what CF asks of the axes, where the data did not say it, and names that netCDF takes."""
    dataset = dataset.assign_coords({k: _plain(c) for k, c in dataset.coords.variables.items()})
    projection = next(filter(None, map(projection_of, dataset.values())), None)
    placed: set[Hashable] = set()  # the dims of the positions
    for name, coord in dataset.coords.variables.items():
        role = "time" if name == time else role_of(name, coord)
        placed |= set(coord.dims) if role in ("lat", "lon") and coord.dims != (name,) else set()
        attrs = dict(_ROLES.get(str(role), {}))
        if name == time and calendars.calendar_of(coord.values):
            attrs["standard_name"] = "time"
        if role in ("x", "y") and projection:
            turned = {"x": "grid_longitude", "y": "grid_latitude"}[role]
            is_turned = "grid_north_pole_latitude" in projection[1]
            attrs["standard_name"] = turned if is_turned else f"projection_{role}_coordinate"
        if coord.dims == (name,) and role in _AXES and (role != "time" or name == time):
            attrs["axis"] = _AXES[role]
        coord.attrs = attrs | coord.attrs
    for array in (dataset.variables[name] for name in dataset):
        array.attrs = {key: value for key, value in array.attrs.items() if key != "grid_mapping"}
        array.attrs |= {"grid_mapping": projection[0]} if projection else {}
        if len(placed) == 1 and placed <= set(array.dims):
            array.attrs["CDI_grid_type"] = "unstructured"  # or CDO takes the members for rows
    # Tools would take a mapping that is listed among the coordinates for a level.
    dataset = dataset.reset_coords(projection[0]) if projection else dataset
    odd = [name for name in {*dataset.variables, *dataset.dims} if not is_name(name)]
    return dataset.rename({name: _as_name(name) for name in odd})


def _plain(coord: xr.Variable) -> xr.Variable:
    """Labels as numbers, dates or text, which is all that netCDF has."""
    values = np.asarray(coord.values)
    if values.dtype.kind == "O" and values.size and not isinstance(values.flat[0], cftime.datetime):
        inferred = pd.Series(values.ravel().tolist())
        is_plain = isinstance(inferred.dtype, np.dtype) and inferred.dtype.kind != "O"
        values = np.array(inferred if is_plain else list(map(str, inferred))).reshape(values.shape)
    values = np.array(values.tolist(), str) if values.dtype.kind == "T" else values
    return xr.Variable(coord.dims, values, coord.attrs)


def _as_name(name: Hashable) -> str:
    return "".join(c if c.isalnum() else "_" for c in unicodedata.normalize("NFC", str(name)))


def _one_member(dataset: xr.Dataset, dim: str, position: int) -> xr.Dataset:
    label = str(dataset[dim].values[position])
    return dataset.isel({dim: position}, drop=True).assign_attrs(ensemble_member=label)


def _write_one(dataset: xr.Dataset, path: Path, time: str | None) -> None:
    with atomically(path) as draft:
        if draft.suffix.lower() != ".zarr":
            write_group(dataset, draft, "/", _encoding(dataset, time), time and [time])
        elif find_spec("zarr"):
            storable(dataset).to_zarr(draft, consolidated=False)
        else:
            raise ValueError(f"Writing {path} needs the package zarr: pip install zarr.")


def _encoding(dataset: xr.Dataset, time: str | None) -> dict[Hashable, dict[str, Any]]:
    encoding: dict[Hashable, dict[str, Any]] = {name: {} for name in dataset.variables}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "U":
            encoding[name]["dtype"] = "S1"  # CDO stops at netCDF-4's own strings
        elif name in dataset.coords and variable.dtype.kind == "f":
            encoding[name]["_FillValue"] = None
        if variable.dims[:1] == (time,) and variable.size and variable.dtype.kind != "U":
            # netCDF's own choice is one step a chunk, which is slow for a few long series.
            steps = np.clip(_CHUNK_VALUES * len(variable) // variable.size, 1, len(variable))
            rest = [1 if k < variable.ndim - 2 else n for k, n in enumerate(variable.shape)][1:]
            encoding[name]["chunksizes"] = (int(steps), *rest)
    return encoding
