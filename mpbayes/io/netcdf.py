"""Reading one variable from a netCDF file or a Zarr store."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from mpbayes.compute.chunks import check_chunks, chunk_bytes
from mpbayes.data import decoding
from mpbayes.data.names import find_dim, role_of, time_variable
from mpbayes.io.conventions import conventional, unrotated, with_projection
from mpbayes.io.files import as_it_is_now, version_of
from mpbayes.io.provenance import Provenance
from mpbayes.io.tables.roles import Columns
from mpbayes.io.unpacking import PACKING, decoded

_LARGEST_COPIED = 1e7  # bytes


def is_netcdf(path: Path) -> bool:
    """Or a folder, which is read as a Zarr store."""
    signed = path.is_dir() or _signature(path) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    return signed or path.suffix.lower() in (".nc", ".nc4", ".cdf")


def _signature(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(4)


def read_netcdf(
    path: Path,
    var: str | None,
    chunks: Any = None,
    columns: Columns | None = None,
    missing: Sequence[float | str] = (),
) -> tuple[xr.DataArray, Provenance]:
    """The variable, with its values and times decoded."""
    with _opened(path, lazily=chunks is not None) as raw:
        dataset = _with_roles(_with_decoded_labels(raw), columns or {}, path)
        array = pick_variable(dataset, var, str(path))
        array = array.load() if chunks is None else _lazy(array, chunks, version_of(path))
        unwritten = None if path.is_dir() else netCDF4.default_fillvals.get(array.dtype.str[1:])
        unwritten = unwritten if array.dtype.itemsize > 1 else None  # every byte may be a value
        values = decoded(array.variable, array.name, unwritten, missing)
        array = xr.DataArray(values, array.coords, name=array.name)
        array = unrotated(conventional(array))
        time_dim = find_dim(array, "time")
        if time_dim is None:
            raise ValueError(
                f"{array.name!r} in {path} has no time dim: its dims are {array.dims}. Name the "
                "right one with columns={'time': ...} (--columns on the command line)."
            )
        stamps = _stamps(dataset, time_variable(array, time_dim))
        # Other forms of the time, still undecoded, would only compete with it.
        stale = [k for k, v in array.coords.variables.items() if role_of(k, v) == "time"]
        array = array.drop_vars(stale).assign_coords({time_dim: stamps})
        return array.drop_encoding(), Provenance.of(dataset, path)


def variables_in(path: Path) -> set[str]:
    with _opened(path) as raw:
        return set(map(str, raw.data_vars))


def _with_decoded_labels(raw: xr.Dataset) -> xr.Dataset:
    """Coordinates, bounds and positions may be packed too. The fields are left as they are."""
    bounds = {variable.attrs.get("bounds") for variable in raw.variables.values()}
    labels = {
        name: decoded(variable, name)
        for name, variable in raw.variables.items()
        if variable.dtype.kind in "iuf"
        and set(PACKING) & set(variable.attrs)
        and (name in raw.coords or name in bounds or role_of(name, variable))
    }
    return raw.assign(labels)


def _with_roles(dataset: xr.Dataset, columns: Columns, path: Path) -> xr.Dataset:
    """With the variables or dims that the user named under their roles' own names."""
    for role, names in columns.items():
        for name in (name for name in names if name != role):
            if name not in dataset.variables and name not in dataset.dims:
                if role in ("time", "member"):  # the others may be meant for a list of stations
                    raise ValueError(
                        f"{path} has no {name!r}. It has: "
                        f"{', '.join(map(str, {**dataset.variables, **dataset.sizes}))}."
                    )
                continue
            dataset = dataset.drop_vars(role, errors="ignore")
            if name in dataset.variables and role in ("time", "member", "station"):
                dataset = dataset.swap_dims(dict.fromkeys(dataset[name].dims[:1], name))
            dataset = dataset.rename({name: role})
            dataset = dataset.set_coords([role] if role in dataset.variables else [])
    return dataset


def _lazy(array: xr.DataArray, chunks: Any, version: str) -> xr.DataArray:
    """With "auto", in whole multiples of the file's own chunks. Coordinates are loaded."""
    check_chunks(chunks, array.dims)
    from dask.array.core import normalize_chunks
    from dask.base import tokenize

    if chunks == "auto":
        # Where the file has no chunks, its last dims are what lies together.
        contiguous = dict.fromkeys(array.dims[:-2], 1)
        stored = {**array.sizes, **contiguous, **array.encoding.get("preferred_chunks", {})}
        previous = tuple(stored[dim] for dim in array.dims)
        sizes = normalize_chunks("auto", array.shape, chunk_bytes(), np.dtype(float), previous)
        chunks = dict(zip(array.dims, sizes, strict=True))
    name = f"{array.name}-{tokenize(version, chunks)}"  # Dask keeps results by name
    lazy = array.copy(deep=False, data=array.variable.chunk(chunks, name=name).data)
    return lazy.assign_coords(array.coords.to_dataset().compute().coords)


@contextmanager
def _opened(path: Path, lazily: bool = False) -> Iterator[xr.Dataset]:
    options: dict[str, Any] = {"engine": "netcdf4", "clobber": version_of(path)}
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise ValueError(f"{path} is a folder, and no Zarr store. Name files: {path / '*.nc'}.")
        if not find_spec("zarr"):
            raise ValueError(f"Reading {path} needs the package zarr: pip install zarr.")
        options = {"engine": "zarr", "consolidated": False, "chunks": None}
    try:
        _check_whole(path)
        options |= {"decode_times": False, "decode_timedelta": False, "mask_and_scale": False}
        # Reading ignores `clobber`, but xarray shares only handles with the same options.
        if lazily or path.is_dir():
            with xr.open_dataset(path, **options) as dataset:
                yield dataset
        else:
            del options["engine"], options["clobber"]
            with as_it_is_now(path) as file:
                yield xr.open_dataset(NetCDF4DataStore(file), **options)
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"Cannot read {path} as netCDF ({getattr(error, 'strerror', error)}). It is damaged, "
            "cut short or in another format."
        ) from None


def _check_whole(path: Path) -> None:
    """The netCDF library reads the lost end of a truncated classic file as zeros.

    So where a variable ends in a zero, it is read again from a copy that goes on with other bytes.
    """
    if not (path.is_file() and _signature(path).startswith(b"CDF")):
        return
    with netCDF4.Dataset(path) as file:
        ends = _last_values(file)
    if all(any(end[-1:]) for end in ends):
        return
    if path.stat().st_size > _LARGEST_COPIED:  # from memory, the library refuses to read on
        content: Any = np.memmap(path, mode="r")
    else:
        content = path.read_bytes() + b"\xff" * 2**16
    with netCDF4.Dataset(path.name, memory=content) as file:
        if _last_values(file) != ends:
            raise OSError(0, "it is smaller than its header says")


def _last_values(file: Any) -> list[bytes]:
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    ends = (np.asarray(v[(-1,) * v.ndim]) for v in file.variables.values() if v.size)
    return [end.astype(end.dtype.newbyteorder(">")).tobytes() for end in ends]


def pick_variable(
    dataset: xr.Dataset,
    var: str | None,
    source: str,
    how: str = "Choose with `var` (--var on the command line)",
) -> xr.DataArray:
    """The variable that was asked for, or the only field that there is."""
    dataset, fields = with_fields(dataset, var)
    if var is None and len(fields) == 1:
        return with_projection(dataset[fields[0]], dataset)
    if var not in dataset.data_vars:
        problem = "has several variables" if var is None else f"has no variable {var!r}"
        raise ValueError(
            f"{source} {problem if fields else 'has no numeric variable'}. {how} "
            f"from: {', '.join(fields) or 'none'}."
        )
    return with_projection(dataset[var], dataset)


def with_fields(dataset: xr.Dataset, var: str | None = None) -> tuple[xr.Dataset, list[str]]:
    """With its positions, other than ``var``, as coordinates; and the names of its fields."""
    positions = [
        name
        for name, array in dataset.items()
        if role_of(name, array.variable) in ("lat", "lon") or _labels_a_bare_dim(dataset, name)
    ]
    dataset = dataset.set_coords([name for name in positions if name != var])
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    bounds |= {variable.attrs.get("grid_mapping") for variable in dataset.variables.values()}
    numeric = {
        str(name): array
        for name, array in dataset.items()
        if name not in bounds and array.dtype.kind in "iuf"
    }
    fields = [
        name
        for name, array in numeric.items()
        if array.ndim > 1 and not name.endswith(("bnds", "bounds")) and find_dim(array, "time")
    ] or list(numeric)
    return dataset, fields


def _labels_a_bare_dim(dataset: xr.Dataset, name: Hashable) -> bool:
    """Whether a variable holds the times of a dim without labels, as WRF's text `Times` does."""
    variable = dataset[name].variable
    if variable.ndim != 1 or variable.dims[0] in dataset.variables:
        return False
    is_measured = variable.dtype.kind == "f" and role_of("", variable) != "time"
    return role_of(name, variable) == "time" and not is_measured


def _stamps(dataset: xr.Dataset, time: xr.Variable) -> np.ndarray:
    """Decoded times. One at the very end of its period would be taken for the next period's."""
    bounds = dataset.get(time.attrs.get("bounds"))
    if bounds is not None and bounds.ndim == 2 and np.array_equal(bounds[:, -1], time):
        # Some models give their first record no width, so it takes the usual one.
        widths = np.ptp(bounds.values, axis=1)
        middles = time.values - np.where(widths > 0, widths, np.median(widths)) / 2
        time = xr.Variable(time.dims, middles, time.attrs)
    return decoding.decode(time)
