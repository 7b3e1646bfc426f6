"""Reading one variable from a netCDF file or a Zarr store."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import check_chunks, chunk_bytes, is_lazy
from mpbayes.data import calendars
from mpbayes.data.names import find_dim, role_of, time_variable


def is_netcdf(path: Path) -> bool:
    signed = _signature(path) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    return signed or path.suffix.lower() in (".nc", ".nc4", ".cdf")


def _signature(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(4)


def read_netcdf(path: Path, var: str | None, chunks: Any = None) -> xr.DataArray:
    """The variable, with its times decoded and its ensemble label in ``encoding``."""
    with _opened(path) as dataset:
        array = pick_variable(dataset, var, str(path))
        array = _within_valid_range(array.load() if chunks is None else _lazy(array, chunks))
        time_dim = find_dim(array, "time")
        if time_dim is None:
            raise ValueError(
                f"{array.name!r} in {path} has no time dim: its dims are {array.dims}. Open it "
                "with xarray and rename the right one to 'time'."
            )
        array = array.assign_coords({time_dim: _stamps(dataset, time_variable(array, time_dim))})
        array.encoding = {"member": dataset.attrs.get("variant_label")}
        return array


def _lazy(array: xr.DataArray, chunks: Any) -> xr.DataArray:
    """With "auto", in whole multiples of the file's own chunks. Coordinates are loaded."""
    check_chunks(chunks, array.dims)
    from dask.array.core import normalize_chunks

    if chunks == "auto":
        stored = array.encoding.get("preferred_chunks", {})
        # Where the file has no chunks, its last dims are what lies together.
        own = [
            stored.get(dim, 1 if k < array.ndim - 2 else n)
            for k, (dim, n) in enumerate(array.sizes.items())
        ]
        sizes = normalize_chunks("auto", array.shape, chunk_bytes(), np.dtype(float), tuple(own))
        chunks = dict(zip(array.dims, sizes, strict=True))
    chunked = array.variable.chunk(chunks)
    return array.copy(deep=False, data=chunked.data).assign_coords(
        array.coords.to_dataset().compute().coords
    )


@contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    options: dict[str, Any] = {"engine": "netcdf4"}
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise ValueError(f"{path} is a folder, and no Zarr store. Name files: {path / '*.nc'}.")
        if not find_spec("zarr"):
            raise ValueError(f"Reading {path} needs the package zarr: pip install zarr.")
        options = {"engine": "zarr", "consolidated": False, "chunks": None}
    try:
        with warnings.catch_warnings():
            # Both a _FillValue and a missing_value: xarray masks the two, as it should.
            warnings.filterwarnings("ignore", ".* has multiple fill values")
            with xr.open_dataset(
                path, decode_times=False, decode_timedelta=False, **options
            ) as dataset:
                _check_whole(path, dataset)
                yield dataset
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"Cannot read {path} as netCDF ({getattr(error, 'strerror', error)}). It is damaged, "
            "cut short or in another format."
        ) from None


def _check_whole(path: Path, dataset: xr.Dataset) -> None:
    """The netCDF library reads the lost end of a truncated classic file as zeros."""
    if path.is_file() and _signature(path).startswith(b"CDF"):
        stored = (
            v.size * np.dtype(v.encoding.get("dtype", "i1")).itemsize
            for v in dataset.variables.values()
        )
        if path.stat().st_size < sum(stored):
            raise OSError(0, "it is smaller than its header says")


def _within_valid_range(array: xr.DataArray) -> xr.DataArray:
    """CF marks values outside this range as missing. It is in the file's packed units."""
    low, high = np.ravel(array.attrs.get("valid_range", [-np.inf, np.inf]))[[0, -1]]
    limits = np.array([array.attrs.get("valid_min", low), array.attrs.get("valid_max", high)])
    if limits.dtype.kind not in "iuf" or np.isinf(limits).all():
        return array
    stated = (array.attrs[k] for k in ("valid_range", "valid_min", "valid_max") if k in array.attrs)
    if np.asarray(next(stated)).dtype.kind in "iu":  # packed data with float limits are unpacked
        limits = np.sort(
            limits * array.encoding.get("scale_factor", 1) + array.encoding.get("add_offset", 0)
        )
    slack = 1e-6 * np.abs(limits)
    outside = (array < limits[0] - slack[0]) | (array > limits[1] + slack[1])
    if not is_lazy(array) and outside.any():
        warnings.warn(
            f"{int(outside.sum()):,} value(s) of {array.name!r} lie outside its valid range, "
            f"{limits[0]:g} to {limits[1]:g}, and were read as missing. To keep them, open the "
            "file with xarray.",
            stacklevel=5,
        )
    return array.where(~outside)


def pick_variable(
    dataset: xr.Dataset,
    var: str | None,
    source: str,
    how: str = "Choose with `var` (--var on the command line)",
) -> xr.DataArray:
    """The variable that was asked for, or the only field that there is."""
    positions = [
        name for name, array in dataset.items() if role_of(name, array.variable) in ("lat", "lon")
    ]
    dataset = dataset.set_coords([name for name in positions if name != var])
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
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
    if var is None and len(fields) == 1:
        return dataset[fields[0]]
    if var not in dataset.data_vars:
        problem = "has several variables" if var is None else f"has no variable {var!r}"
        raise ValueError(
            f"{source} {problem if fields else 'has no numeric variable'}. {how} "
            f"from: {', '.join(fields) or 'none'}."
        )
    return dataset[var]


def _stamps(dataset: xr.Dataset, time: xr.Variable) -> np.ndarray:
    """Decoded times. One at the very end of its period would be taken for the next period's."""
    bounds = dataset.get(time.attrs.get("bounds"))
    if bounds is not None and bounds.ndim == 2 and np.array_equal(bounds[:, -1], time):
        # Some models give their first record no width, so it takes the usual one.
        widths = np.ptp(bounds.values, axis=1)
        middles = time.values - np.where(widths > 0, widths, np.median(widths)) / 2
        time = xr.Variable(time.dims, middles, time.attrs)
    return calendars.decode(time)
