"""Copies of a user's functions and data, which later edits in a notebook cannot reach.

Modules, classes, the objects of libraries and large arrays are not copied.
"""

import copy
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import is_lazy

LARGEST_COPIED = 100e6  # bytes


class HoldsUserCode:
    """Marks a class of this package whose attributes may be a user's functions or objects."""


class _Globals(dict[str, Any]):
    """The names that some functions spell out. One that they compute is looked up as it is now."""

    live: dict[str, Any]

    def __missing__(self, name: str) -> Any:
        return self.live[name]


def snapshot(thing: Any, made: dict[int, Any] | None = None) -> Any:
    """``made`` holds each original with its copy, so that what was shared stays so."""
    made = {} if made is None else made
    if id(thing) not in made:
        made[id(thing)] = thing, thing  # for a container that holds itself
        made[id(thing)] = thing, _copied(thing, made)
    return made[id(thing)][1]


def _copied(thing: Any, made: dict[int, Any]) -> Any:
    inner = partial(snapshot, made=made)
    if isinstance(thing, np.ndarray | xr.DataArray | xr.Dataset):
        is_small = thing.nbytes <= LARGEST_COPIED and not is_lazy(thing)
        return copy.deepcopy(thing) if is_small else thing
    if isinstance(thing, pd.Series | pd.DataFrame):
        return thing.copy(deep=8 * thing.size <= LARGEST_COPIED)
    if type(thing) in (list, tuple, set):
        return type(thing)(map(inner, thing))
    if type(thing) is dict:
        return {inner(key): inner(value) for key, value in thing.items()}
    if type(thing) is partial:
        return partial(inner(thing.func), *inner(thing.args), **inner(thing.keywords))
    if isinstance(thing, MethodType):
        return MethodType(inner(thing.__func__), inner(thing.__self__))
    if isinstance(thing, FunctionType):
        is_fixed = not (_is_users(thing.__globals__) or thing.__closure__)
        return thing if is_fixed else _function(thing, made)
    module = getattr(sys.modules.get(type(thing).__module__), "__dict__", {})
    editable = isinstance(thing, HoldsUserCode | SimpleNamespace) or _is_users(module)
    if editable and not isinstance(thing, type) and hasattr(thing, "__dict__"):
        with suppress(Exception):  # it may hold a file or a lock, and refuse
            if (twin := copy.copy(thing)) is not thing:
                made[id(thing)] = thing, twin
                vars(twin).update({name: inner(value) for name, value in vars(thing).items()})
                return twin
    return thing


def _function(function: FunctionType, made: dict[int, Any]) -> FunctionType:
    names = live = function.__globals__
    if _is_users(live):
        blank = _Globals({key: live[key] for key in ("__name__", "__builtins__") if key in live})
        names = made.setdefault(-id(live), (live, blank))[1]  # not the key of a copy of that dict
        names.live = live  # type: ignore[attr-defined]
    old_cells = function.__closure__ or ()
    cells = tuple(made.setdefault(id(cell), (cell, CellType()))[1] for cell in old_cells)
    twin = FunctionType(function.__code__, names, function.__name__, None, cells)
    made[id(function)] = function, twin
    for old, cell in zip(old_cells, cells, strict=True):
        with suppress(ValueError):  # not yet assigned
            cell.cell_contents = snapshot(old.cell_contents, made)
    for name in set(_names(function.__code__)) & live.keys() if names is not live else ():
        names[name] = snapshot(live[name], made)
    for part in ("__defaults__", "__kwdefaults__", "__dict__"):
        setattr(twin, part, snapshot(getattr(function, part), made))
    return twin


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names(constant) if isinstance(constant, CodeType) else ()


def _is_users(module: dict[str, Any]) -> bool:
    package = module.get("__name__", "").partition(".")[0]
    is_installed = "-packages" in (module.get("__file__") or "") and package != "__main__"
    return not (is_installed or package == "mpbayes" or package in sys.stdlib_module_names)
