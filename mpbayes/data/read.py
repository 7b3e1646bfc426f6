"""`read`: from file names to one DataArray."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from mpbayes.data.join import join
from mpbayes.data.netcdf import read_netcdf

PathLike = str | os.PathLike[str]


def read(paths: PathLike | Iterable[PathLike], var: str | None = None) -> xr.DataArray:
    """Read one variable from netCDF files.

    Files that cover the same period become the members of an ensemble, and files that follow
    each other are joined in time.

    Parameters
    ----------
    paths
        A file, a pattern such as ``"tas_*.nc"``, or a list of either.
    var
        The variable's name. It can be left out if the files hold only one field.
    """
    arrays = {str(path): read_netcdf(path, var) for path in expand(paths)}
    if len(names := {array.name for array in arrays.values()}) > 1:
        raise ValueError(f"The files hold different variables, {names}. Choose one with `var`.")
    array = join(arrays) if len(arrays) > 1 else arrays.popitem()[1]
    array.encoding = {}
    return array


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
