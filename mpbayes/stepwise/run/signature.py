"""Text that changes when a plan does, and is the same in another process."""

import dis
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.checksum import checksum
from mpbayes.compute.chunks import unlabelled
from mpbayes.stepwise.step import Step

_PLAIN = str | bytes | int | float | complex | range | slice | np.generic | None


def signature(*things: Any) -> str:
    """Of steps, functions and data. It covers the code, and the values that the code names."""
    return hashlib.sha256("\0".join(_parts(things, {})).encode()).hexdigest()


def _parts(thing: Any, seen: dict[int, Any]) -> Iterator[str]:
    if isinstance(thing, _PLAIN):
        yield repr(thing)
    elif isinstance(thing, set | frozenset):
        yield repr(sorted(map(repr, thing)))
    elif isinstance(thing, np.ndarray):
        yield checksum(thing)
    elif isinstance(thing, xr.Variable):
        yield f"{thing.dims} {checksum(unlabelled(thing))}"
    else:
        yield type(thing).__name__
        if id(thing) not in seen:
            seen[id(thing)] = thing  # kept alive, so that no other object takes its id
            for part in _contents(thing):
                yield from _parts(part, seen)


def _contents(thing: Any) -> Any:
    if isinstance(thing, xr.Dataset):
        return sorted(thing.variables.items(), key=lambda item: str(item[0]))
    if isinstance(thing, xr.DataArray):
        return thing.variable, thing.coords.to_dataset()
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, thing.co_consts
    if inspect.ismethod(thing):
        return thing.__func__, thing.__self__
    if isinstance(thing, Step):
        return [vars(thing)]
    if _is_installed(thing):
        return _of_library(thing)
    if inspect.isfunction(thing):
        return thing.__code__, thing.__defaults__, thing.__kwdefaults__, _named_by(thing)
    if inspect.ismodule(thing):  # `_named_by` takes what is used of it
        return [thing.__name__]
    return [type(thing), dict(getattr(thing, "__dict__", {}))]


def _is_installed(thing: Any) -> bool:
    """Whether it comes from a library, whose workings are taken as given."""
    module = inspect.getmodule(thing if hasattr(thing, "__name__") else type(thing))
    if module is None or module.__name__ == "__main__":
        return False
    path = getattr(module, "__file__", None) or "site-packages"
    standard = path.startswith(inspect.__file__.removesuffix("inspect.py"))
    return standard or "-packages" in path or module.__name__.split(".")[0] == "mpbayes"


def _of_library(thing: Any) -> list[Any]:
    """What tells such objects apart, short of inner state that would differ between processes."""
    if isinstance(thing, pd.Series | pd.DataFrame):
        return [thing.to_numpy(), [axis.to_numpy() for axis in thing.axes]]
    if hasattr(thing, "__name__"):
        return [thing.__name__]
    if hasattr(thing, "__array__"):
        return [np.asarray(thing)]
    if " at 0x" not in (text := repr(thing)):
        return [text]
    public = {k: v for k, v in getattr(thing, "__dict__", {}).items() if not k.startswith("_")}
    return [{k: v for k, v in public.items() if isinstance(v, _PLAIN | tuple | dict | np.ndarray)}]


def _named_by(function: Any) -> list[Any]:
    """The closure of a function, the globals that it reads, and what it reads of own modules."""
    values, names, pending = [], [], [function.__code__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    while pending:
        code = pending.pop()
        pending += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        read = (i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL")
        values += [function.__globals__.get(name) for name in read]
        names += code.co_names
    for value in values:  # which grows, so that submodules are reached
        if inspect.ismodule(value) and not _is_installed(value):
            used = (vars(value)[name] for name in names if name in vars(value))
            values += [each for each in used if not any(each is known for known in values)]
    return values
