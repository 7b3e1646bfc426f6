"""Reading one variable from a netCDF file."""

from pathlib import Path

import numpy as np
import xarray as xr

from mpbayes.data import calendars
from mpbayes.data.names import find_dim, role_of, time_variable


def is_netcdf(path: Path) -> bool:
    with open(path, "rb") as file:
        signed = file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    return signed or path.suffix.lower() in (".nc", ".nc4", ".cdf")


def read_netcdf(path: Path, var: str | None) -> xr.DataArray:
    """The variable, loaded, with its times decoded and its ensemble label in ``encoding``."""
    try:
        dataset = xr.open_dataset(
            path, decode_times=False, decode_timedelta=False, engine="netcdf4"
        )
    except OSError as error:
        raise ValueError(
            f"Cannot read {path} as netCDF ({error.strerror}). It is damaged, cut short or in "
            "another format."
        ) from None
    with dataset:
        array = pick_variable(dataset, var, str(path)).load()
        time_dim = find_dim(array, "time")
        if time_dim is None:
            raise ValueError(
                f"{array.name!r} in {path} has no time dim: its dims are {array.dims}. Open it "
                "with xarray and rename the right one to 'time'."
            )
        array = array.assign_coords({time_dim: _stamps(dataset, time_variable(array, time_dim))})
        array.encoding = {"member": dataset.attrs.get("variant_label")}
        return array


def pick_variable(dataset: xr.Dataset, var: str | None, source: str) -> xr.DataArray:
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
            f"{source} {problem if fields else 'has no numeric variable'}. Choose with `var` "
            f"(--var on the command line) from: {', '.join(fields) or 'none'}."
        )
    return dataset[var]


def _stamps(dataset: xr.Dataset, time: xr.Variable) -> np.ndarray:
    """Decoded times. One at the very end of its period would be taken for the next period's."""
    bounds = dataset.get(time.attrs.get("bounds"))
    if bounds is not None and bounds.ndim == 2 and np.array_equal(bounds[:, -1], time):
        time = xr.Variable(time.dims, bounds.values.mean(axis=1), time.attrs)
    return calendars.decode(time)
