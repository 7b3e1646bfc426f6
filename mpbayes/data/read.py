"""`read`: from file names to one DataArray."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.data.codes import mask_codes
from mpbayes.data.join import join
from mpbayes.data.netcdf import is_netcdf, read_netcdf
from mpbayes.data.tables.shapes import from_frame
from mpbayes.data.tables.stations import with_stations
from mpbayes.data.tables.table import Spelling, Table
from mpbayes.data.tables.text import read_table

PathLike = str | os.PathLike[str]


def read(
    paths: PathLike | Iterable[PathLike] | pd.DataFrame,
    var: str | None = None,
    *,
    stations: PathLike | pd.DataFrame | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    chunks: str | dict[str, int] | None = None,
) -> xr.DataArray:
    """Read one variable from netCDF files, Zarr stores or tables.

    Files that cover the same period become the members of an ensemble, and files that follow
    each other are joined in time. Tables may be long or wide.

    Parameters
    ----------
    paths
        A file, a pattern such as ``"tas_*.nc"``, a list of either, or a DataFrame.
    var
        The variable, or a long table's column of values. It can be left out if there is only
        one. For a wide table, it names the result.
    stations
        A table of station ids with their ``lat`` and ``lon``, or ``x`` and ``y``.
    missing
        Codes for a missing value, such as -9999. By default the usual codes are masked, with a
        warning, where they lie far from the data. An empty list keeps them as data.
    date_format, decimal, encoding
        For a table that is ambiguous: such as ``"%d/%m/%Y"``, ``","`` and ``"cp1250"``.
    chunks
        ``"auto"``, or sizes by dim, to leave netCDF and Zarr values on disk as a Dask array. Only
        the codes in ``missing`` are then masked.
    """
    listed = [missing] if isinstance(missing, str | int | float | np.number) else missing
    codes = None if listed is None else tuple(listed)
    spelling = Spelling(date_format, decimal, encoding, codes or ())
    if isinstance(paths, pd.DataFrame):
        arrays = {"the table": from_frame(Table.of(paths, spelling), var)}
    else:
        arrays = {str(path): _read_one(path, var, spelling, chunks) for path in expand(paths)}
    if len(names := {array.name for array in arrays.values()}) > 1:
        raise ValueError(f"The files hold different variables, {names}. Choose one with `var`.")
    array = join(arrays) if len(arrays) > 1 else next(iter(arrays.values()))
    if isinstance(stations, pd.DataFrame):
        array = with_stations(array, Table.of(stations, spelling))
    elif stations is not None:
        array = with_stations(array, read_table(expand(stations)[0], spelling))
    array = mask_codes(array, codes)
    # So that a fit of these data is never saved over them.
    array.encoding = {
        "sources": [str(Path(name).resolve()) for name in arrays if Path(name).exists()]
    }
    return array


def _read_one(path: Path, var: str | None, spelling: Spelling, chunks: object) -> xr.DataArray:
    if path.is_dir() or is_netcdf(path):
        return read_netcdf(path, var, chunks)
    return from_frame(read_table(path, spelling), var)


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that a user named, each once."""
    found: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(given).expanduser()
        matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))
        if not matches:
            raise FileNotFoundError(f"There is no file {given}. Check the path.")
        found += matches
    if not found:
        raise ValueError("The list of files is empty. Check the pattern that made it.")
    resolved = [path.resolve() for path in found]
    if len(set(resolved)) < len(found):
        twice = next(path for path in resolved if resolved.count(path) > 1)
        raise ValueError(f"{twice.name} is listed twice. Name each file once.")
    return found
