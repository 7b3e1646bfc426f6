"""The netCDF file of a saved result: some groups, and a description in JSON.

docs/saved-format.md describes it.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

import mpbayes
from mpbayes.io import encoding
from mpbayes.io.files import as_it_is_now, atomically, write_group

FORMAT_VERSION = 4

Groups = dict[str, xr.Dataset]


def write(
    path: str | os.PathLike[str], groups: Groups, kind: str, description: dict[str, Any]
) -> None:
    """``kind`` is the root attribute that holds the description."""
    attrs, beside = groups["/"].attrs, [name[1:] for name in groups]
    groups = {k: encoding.encoded(v, beside if k == "/" else ()) for k, v in groups.items()}
    groups["/"].attrs |= attrs | {
        "mpbayes_format": FORMAT_VERSION,
        "mpbayes_version": mpbayes.__version__,
        kind: json.dumps(description | {"checksums": encoding.checksums(groups)}),
    }
    with atomically(path) as draft:
        for name, group in groups.items():
            large = [key for key, v in group.items() if v.size > 500 and v.dtype.kind in "iuf"]
            write_group(group, draft, name, {key: {"zlib": True, "complevel": 1} for key in large})


def read(path: str | os.PathLike[str]) -> Groups:
    """The groups as they lie in the file."""
    if not (file := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        with as_it_is_now(file) as root:
            _check_format(path, root.__dict__)
            stores = {g.path: NetCDF4DataStore(g) for g in [root, *root.groups.values()]}
            opened = {k: xr.open_dataset(store, decode_times=False) for k, store in stores.items()}
            return {name: group.compute().drop_encoding() for name, group in opened.items()}
    except (OSError, RuntimeError) as error:
        raise ValueError(_damaged(path, getattr(error, "strerror", error))) from None


def contents(groups: Groups, kind: str) -> tuple[Groups, dict[str, Any]]:
    """What `write` was given. Formats 1 and 2 have no checksums, and their groups are plain."""
    description = json.loads(groups["/"].attrs[kind])
    if groups["/"].attrs["mpbayes_format"] >= 3:
        groups = encoding.verified(groups, description["checksums"])
    return groups, description


@contextmanager
def as_damage(
    path: str | os.PathLike[str], apart: type[Exception] | tuple[()] = ()
) -> Iterator[None]:
    """Errors in making sense of a file are told as damage, unless they are set ``apart``."""
    try:
        yield
    except apart:
        raise
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise ValueError(_damaged(path, repr(error))) from error


def _damaged(path: str | os.PathLike[str], detail: object) -> str:
    return (
        f"{path} is damaged, cut short or not netCDF. Restore it, or save the fit again ({detail})."
    )


def _check_format(path: str | os.PathLike[str], attrs: dict[str, Any]) -> None:
    if not isinstance(attrs.get("mpbayes_format"), int | np.integer):
        raise ValueError(
            f"{path} is not a saved mpbayes fit. To open data, use mpbayes.read; to fit them on "
            "the command line, `mpbayes fit`."
        )
    if attrs["mpbayes_format"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {attrs['mpbayes_format']}, written by mpbayes "
            f"{attrs.get('mpbayes_version')}. This version reads up to format {FORMAT_VERSION}: "
            "upgrade mpbayes."
        )
