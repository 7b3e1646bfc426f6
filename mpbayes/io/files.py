"""Writing a file whole or not at all, and reading the one that is there now."""

import os
import re
import shutil
import tempfile
import unicodedata
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

from mpbayes.compute.chunks import is_lazy
from mpbayes.compute.tasks import in_one_process

NUMBERS = ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")  # that netCDF has
_NAME = re.compile(r"\w([^/]*[^/ ])?")
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_RESERVED = ("bounds", "coordinates", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")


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


def version_of(path: Path) -> str:
    """Changes whenever a file does, or any in a store."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    stats = [(s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(Path.stat, files)]
    return f"{path.resolve()} {hash(tuple(stats))}"


@contextmanager
def as_it_is_now(path: Path) -> Iterator[Any]:
    """A netCDF file, read through memory. By name, HDF5 would reuse what it saw before."""
    with open(path, "rb") as raw:
        is_hdf = raw.read(4) == b"\x89HDF"
    options: dict[str, Any] = {"memory": np.memmap(path, mode="r")} if is_hdf else {}
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(uuid.uuid4().hex if is_hdf else path, **options)
    try:
        yield file
    finally:
        with NETCDF4_PYTHON_LOCK:
            file.close()


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that replaces ``path`` if the block succeeds."""
    target = check_writable(path)
    try:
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
    except (OSError, RuntimeError) as error:
        if not isinstance(error, OSError) and "HDF error" not in str(error):
            raise
        kind = type(error) if isinstance(error, PermissionError) else OSError
        raise kind(
            f"Cannot write {path} ({getattr(error, 'strerror', None) or error}). Check that the "
            "disk has room, or write elsewhere. Any earlier file of that name is as it was."
        ) from error


def write_group(
    dataset: xr.Dataset, path: Path, group: str = "/", encoding: Any = None, unlimited: Any = None
) -> None:
    """The root group starts a netCDF file, and others are added to it."""
    where: dict[str, Any] = {"mode": "w" if group == "/" else "a", "group": group}
    how = {"encoding": encoding, "unlimited_dims": unlimited}
    if is_lazy(dataset):
        with in_one_process():
            storable(dataset).to_netcdf(path, engine="netcdf4", **how, **where)
        return
    # to_netcdf would import Dask to look for a scheduler, which takes half a second.
    with NetCDF4DataStore.open(str(path), lock=NETCDF4_PYTHON_LOCK, **where) as store:
        storable(dataset).dump_to_store(store, **how)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset without encodings, or attributes that netCDF cannot hold or that point away."""
    dataset = dataset.drop_encoding()
    for variable in dataset.variables.values():
        variable.attrs = {k: v for k, v in variable.attrs.items() if is_storable(k, v)}
    return dataset


def is_storable(key: Any, value: Any) -> bool:
    """As an attribute."""
    if not is_name(key) or key in _RESERVED or key.startswith("_"):
        return False
    if isinstance(value, str):
        return is_text(value)
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    return array.ndim < 2 and array.size > 0 and array.dtype.str[1:] in NUMBERS


def is_name(name: Any) -> bool:
    """Whether netCDF takes a name, and gives it back as it was."""
    is_whole = isinstance(name, str) and _NAME.fullmatch(name) and name.isprintable()
    return bool(is_whole and unicodedata.is_normalized("NFC", name) and len(name.encode()) < 250)


def is_text(text: str) -> bool:
    """Whether netCDF can hold it."""
    return not _NOT_TEXT.search(text)
