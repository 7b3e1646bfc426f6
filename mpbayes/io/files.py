"""Writing a file whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

from mpbayes.compute.chunks import is_lazy


def check_writable(path: str | os.PathLike[str], inputs: Sequence[Path] = ()) -> Path:
    """The path, if a file can be put there. Cheap enough to call before the work."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    if target.is_dir():
        raise IsADirectoryError(
            f"Cannot write {path}: it is a folder, which is never replaced. Give another name."
        )
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is not an ordinary file. Give another name.")
    if target.exists() and any(map(target.samefile, inputs)):
        raise ValueError(f"{path} is one of the inputs. Give the output another name.")
    if any(given.resolve() in target.parents for given in inputs):
        raise ValueError(f"{path} is inside an input store. Write it somewhere else.")
    return target


def as_it_is_now(path: Path) -> dict[str, Any]:
    """Options for xarray, which would otherwise share a handle on a file since replaced."""
    # Reading ignores `clobber`, but only handles with the same options are shared.
    version = (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else True
    return {"engine": "netcdf4", "clobber": version}


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that replaces ``path`` if the block succeeds."""
    target = check_writable(path)
    # A folder beside the target: the same file system, and the usual permissions for the file.
    with tempfile.TemporaryDirectory(prefix=".mpbayes-", dir=target.parent) as folder:
        draft = Path(folder) / target.name
        yield draft
        if draft.is_file():
            with open(draft, "rb+") as written:
                os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def write(dataset: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """As Zarr if the name says so, and otherwise as netCDF."""
    with atomically(path) as draft:
        if draft.suffix.lower() != ".zarr":
            write_group(dataset, draft)
        elif find_spec("zarr"):
            storable(dataset).to_zarr(draft, consolidated=False)
        else:
            raise ValueError(f"Writing {path} needs the package zarr: pip install zarr.")


def write_group(dataset: xr.Dataset, path: Path, group: str = "/", encoding: Any = None) -> None:
    """The root group starts a netCDF file, and others are added to it."""
    where: dict[str, Any] = {"mode": "w" if group == "/" else "a", "group": group}
    if is_lazy(dataset):
        storable(dataset).to_netcdf(path, engine="netcdf4", encoding=encoding, **where)
        return
    # to_netcdf would import Dask to look for a scheduler, which takes half a second.
    with NetCDF4DataStore.open(str(path), lock=NETCDF4_PYTHON_LOCK, **where) as store:
        storable(dataset).dump_to_store(store, encoding=encoding)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset without encodings, or attributes that netCDF cannot hold or that point away."""
    dataset = dataset.drop_encoding()
    for variable in dataset.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if _is_storable(k, v)}
    return dataset


def _is_storable(key: Any, value: Any) -> bool:
    if not isinstance(key, str) or key in ("bounds", "coordinates") or key.startswith("_"):
        return False
    numeric = isinstance(value, int | float | np.number | np.ndarray)
    return isinstance(value, str) or (numeric and np.asarray(value).dtype.kind in "iuf")
