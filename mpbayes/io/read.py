"""`read`: from file names to one DataArray, or a Dataset of several variables."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import is_lazy
from mpbayes.compute.waiting import waiting
from mpbayes.data.codes import check_piles, mask_codes
from mpbayes.data.names import plain
from mpbayes.data.panel import PROVENANCE
from mpbayes.io.join import join, merged
from mpbayes.io.netcdf import is_netcdf, read_netcdf, variables_in
from mpbayes.io.network import with_spellings_merged
from mpbayes.io.provenance import Provenance, credits_of, run_in
from mpbayes.io.tables.qualifiers import other_ids, rows_of_var, zone_as_read
from mpbayes.io.tables.roles import checked, matching
from mpbayes.io.tables.shapes import from_frame
from mpbayes.io.tables.soundness import settled
from mpbayes.io.tables.stations import with_stations
from mpbayes.io.tables.table import Spelling, Table
from mpbayes.io.tables.workbook import read_table

PathLike = str | os.PathLike[str]


def read(
    paths: PathLike | Iterable[PathLike] | pd.DataFrame,
    var: str | Sequence[str] | None = None,
    *,
    stations: PathLike | pd.DataFrame | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    chunks: str | dict[str, int] | None = None,
    columns: Mapping[str, str | Sequence[str] | None] | None = None,
    header: Sequence[str] | None = None,
) -> Any:
    """Read a variable, or a Dataset of several, from netCDF files, Zarr stores or tables.

    Files of different stations stand side by side. Otherwise, files that cover the same period
    become the members of an ensemble, and files that follow each other are joined in time. Tables
    may be long or wide, and text, .xlsx or Parquet. Of several scenarios, each run is a member
    such as "ssp585/r1i1p1f1", with its history before it.

    Parameters
    ----------
    paths
        A file, a pattern such as ``"tas_*.nc"``, a list of either, or a DataFrame.
    var
        The variable, a table's column of values, or an entry of its column of elements. It can be
        left out if there is only one. If it is none of a wide table's columns, it names the result.
        Each of a list is read from the files that have it, or have it in their name.
    stations
        A table of station ids with their ``lat`` and ``lon``, or ``x`` and ``y``.
    missing
        Codes for a missing value, such as -9999. By default the usual codes are masked, with a
        warning, where they lie far from the data, and a pile of any other absurd value is refused.
        An empty list keeps them as data. In a packed file, a code may be the stored number.
    date_format, decimal, encoding
        For a table that is ambiguous: such as ``"%d/%m/%Y"``, ``","`` and ``"cp1250"``.
    chunks
        ``"auto"``, or sizes by dim, to leave netCDF and Zarr values on disk as a Dask array. Only
        the codes in ``missing`` are then masked.
    columns
        Which column, or netCDF variable, is which, where the names do not show it:
        ``{"time": ..., "station": ..., "lat": ..., "lon": ...}``. Other keys are "member", "x",
        "y", "z", "date", "year", "month", "day", "day_of_year", "dekad", "hour" and "minute".
        A station may be a list of columns, as may a time: its date and clock, or its parts from
        the year down. None says that there is no such column. It also applies to ``stations``.
    header
        A name for each column of a table that has none, such as ``["station", "date", "rain"]``.

    Returns
    -------
    xarray.DataArray
        With a time dim, perhaps a member dim, and the sites' dims. A list in ``var`` gives
        a Dataset.

    Examples
    --------
    >>> wind.to_pandas().to_csv("wind.csv")
    >>> wind[0].to_dataframe()[["lat", "lon"]].to_csv("stations.csv")
    >>> mp.read("wind.csv", stations="stations.csv").shape
    (240, 6)
    """
    listed = [missing] if isinstance(missing, str | int | float | np.number) else missing
    codes = None if listed is None else tuple(listed)
    if isinstance(header, str) or not isinstance(header, Iterable | None):
        raise TypeError("`header` is a list of names, such as ['station', 'date', 'rain'].")
    names = () if header is None else tuple(map(str, header))
    spelling = Spelling(date_format, decimal, encoding, codes or (), checked(columns), header=names)
    if var is None or isinstance(var, str) or not isinstance(var, Iterable):
        return _variable(paths, replace(spelling, var=var), stations, codes, chunks)
    if not (spellings := {name: replace(spelling, var=name) for name in var}):
        raise ValueError("`var` is an empty list. Name the variables, as in ['tas', 'pr'].")
    given = paths if isinstance(paths, pd.DataFrame) else expand(paths)
    arrays = {
        name: _variable(_holding(given, of_name), of_name, stations, codes, chunks)
        for name, of_name in spellings.items()
    }
    dataset = merged(_of_one_station(arrays))
    for name, array in arrays.items():
        dataset[name].encoding = array.encoding
    return dataset


def _of_one_station(arrays: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Lone series without an id are labelled by their columns, but are of the same place."""
    if not all(a.encoding["unnamed"] and a.sizes.get("station") == 1 for a in arrays.values()):
        return arrays
    stems = {Path(path).stem for array in arrays.values() for path in array.encoding["sources"]}
    label = stems.pop() if len(stems) == 1 else "station"
    return {name: array.assign_coords(station=[label]) for name, array in arrays.items()}


def _holding(given: list[Path] | pd.DataFrame, spelling: Spelling) -> list[Path] | pd.DataFrame:
    """The files that have one of several variables."""

    def in_table(table: Table) -> bool:
        return table.values is not None or rows_of_var(table) is not None

    def holds(path: Path) -> bool:
        if is_netcdf(path):
            return spelling.var in variables_in(path)
        named = f"_{plain(spelling.var)}_" in f"_{plain(path.stem)}_"
        return named or in_table(read_table(path, spelling))

    if isinstance(given, pd.DataFrame):
        if in_table(Table.of(given, spelling)):
            return given
    elif files := list(filter(holds, given)):
        return files
    raise ValueError(
        f"Nothing that was given has {spelling.var!r} as a variable, a column or an element, or "
        "in its file's name. Check `var`."
    )


def _variable(
    paths: PathLike | Iterable[PathLike] | pd.DataFrame,
    spelling: Spelling,
    stations: PathLike | pd.DataFrame | None,
    codes: tuple[float | str, ...] | None,
    chunks: object,
) -> xr.DataArray:
    listing = None
    if isinstance(stations, pd.DataFrame):
        listing = Table.of(stations, replace(spelling, var=None))
    elif stations is not None:
        listing = read_table(expand(stations)[0], replace(spelling, var=None, header=()))
    if isinstance(paths, pd.DataFrame):
        files = {"the table": _from_table(Table.of(paths, spelling), listing)}
    else:
        with waiting("reading"):
            files = {
                str(path): _read_one(path, spelling, listing, chunks) for path in expand(paths)
            }
    arrays = {source: array for source, (array, _) in files.items()}
    origins = {source: origin for source, (_, origin) in files.items()}
    if len(zones := {origin.zone: name for name, origin in origins.items() if origin.zone}) > 1:
        raise ValueError(
            f"The times are in several zones: {', '.join(f'{k} in {v}' for k, v in zones.items())}"
            ". Write those as offsets, such as -05:00, so that they can be lined up."
        )
    array = join(arrays, origins, placed=listing is not None)
    if listing is not None:
        array = with_stations(array, listing)
    if "station" in array.indexes and not is_lazy(array):
        array = with_spellings_merged(array)
    array = mask_codes(array, codes)
    check_piles(array, codes)
    # So that a fit of these data is never saved over them.
    paths_read = [Path(source).resolve() for source in arrays if Path(source).exists()]
    array.encoding = {
        "sources": list(map(str, paths_read)),
        "unnamed": all(origin.unnamed for origin in origins.values()),
        PROVENANCE: credits_of(origins),
    }
    return array


def _read_one(
    path: Path, spelling: Spelling, listing: Table | None, chunks: object
) -> tuple[xr.DataArray, Provenance]:
    if is_netcdf(path):
        return read_netcdf(path, spelling.var, chunks, spelling.columns, spelling.missing)
    array, origin = _from_table(read_table(path, spelling), listing)
    return array, replace(origin, member=run_in(path))


def _from_table(table: Table, listing: Table | None) -> tuple[xr.DataArray, Provenance]:
    headers = [*table.frame, *(() if listing is None else listing.frame)]
    for role, names in table.spelling.columns.items():
        if absent := [name for name in names if matching(name, dict.fromkeys(headers)) is None]:
            raise ValueError(
                f"`columns` gives {absent[0]!r} as the {role}, but {table.source} has no such "
                f"column. {table.listing}"
            )
    element = rows_of_var(table)
    element, table = (settled(element), table) if element else (None, settled(table))
    array = from_frame(element or table, placed_later=listing is not None)
    array = array.rename(table.spelling.var) if element else array
    return array, Provenance(
        unnamed=array.encoding.get("unnamed", False),
        lacks_var=table.spelling.var is not None and table.values is None and not element,
        zone=zone_as_read(element or table) if _has_hours(array) else None,
        other_ids=frozenset(other_ids(table)),
    )


def _has_hours(array: xr.DataArray) -> bool:
    times = array["time"].values
    return times.dtype.kind == "M" and len(np.unique(times.astype("M8[D]"))) < len(times)


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that a user named, each once."""
    files: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(given).expanduser()
        matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))
        if not matches:
            raise FileNotFoundError(f"There is no file {given}. Check the path.")
        files += matches
    if not files:
        raise ValueError("The list of files is empty. Check the pattern that made it.")
    resolved = [path.resolve() for path in files]
    if len(set(resolved)) < len(files):
        twice = next(path for path in resolved if resolved.count(path) > 1)
        raise ValueError(f"{twice.name} is listed twice. Name each file once.")
    return files
