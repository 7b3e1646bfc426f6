"""Text that changes when a plan does, and is the same in another process."""

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cached_property, partial, partialmethod
from types import CodeType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from mpbayes.compute.checksum import checksum
from mpbayes.compute.chunks import unlabelled
from mpbayes.stepwise.step import Step

_PLAIN = str | bytes | int | float | complex | range | slice | np.generic | None
# What Python itself puts in a class. Some of it comes and goes, or differs between processes.
_NOT_BEHAVIOUR = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__"}
_NOT_BEHAVIOUR |= {"__slotnames__", "__annotations__", "__dataclass_fields__", "_abc_impl"}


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
    if inner := _wrapped_by(thing):
        return inner
    if is_dataclass(thing) and type(thing).__module__.startswith("mpbayes."):
        return [getattr(thing, field.name) for field in fields(thing) if field.compare]
    if _is_installed(thing):
        return _of_library(thing)
    if inspect.isfunction(thing):
        return thing.__code__, thing.__defaults__, thing.__kwdefaults__, _named_by(thing)
    if inspect.ismodule(thing):  # `_named_by` takes what is used of it
        return [thing.__name__]
    if inspect.isclass(thing):
        own = {k: v for k, v in vars(thing).items() if k not in _NOT_BEHAVIOUR}
        return [thing.__name__, thing.__bases__, own]
    return [type(thing), _state(thing)]


def _state(thing: Any) -> dict[str, Any]:
    """An object's attributes, wherever it keeps them, less any that it has only cached."""
    kinds = type(thing).__mro__
    members = {name: member for kind in kinds for name, member in vars(kind).items()}
    slots = [name for name, member in members.items() if inspect.ismemberdescriptor(member)]
    found = {name: getattr(thing, name, None) for name in slots} | getattr(thing, "__dict__", {})
    return {k: v for k, v in found.items() if not isinstance(members.get(k), cached_property)}


def _wrapped_by(thing: Any) -> list[Any]:
    """The user's own code or values inside an object of a library."""
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, cached_property | partialmethod):
        return [thing.func, getattr(thing, "args", ()), getattr(thing, "keywords", {})]
    if isinstance(thing, np.vectorize):
        return [thing.pyfunc, thing.otypes, thing.signature]
    if isinstance(thing, SimpleNamespace):
        return [vars(thing)]
    if isinstance(thing, Variable):
        return [
            thing.name,
            getattr(thing, "data", None),
            getattr(thing, "get_value", int)(),
            *_graph(thing),
        ]
    if callable(thing) or isinstance(thing, classmethod):
        # As made by staticmethod, functools.cache, Numba or another library's decorator.
        inner = getattr(thing, "py_func", None) or getattr(thing, "__wrapped__", None)
        is_wrapper = _is_installed(thing if inspect.isfunction(thing) else type(thing))
        if is_wrapper and inner is not None and not _is_installed(inner):
            return [inner]
    return []


def _graph(variable: Variable) -> list[Any]:
    return [str(variable.owner.op), variable.owner.inputs] if variable.owner else []


def _is_installed(thing: Any) -> bool:
    """Whether it comes from a library, whose workings are taken as given."""
    module = inspect.getmodule(thing if hasattr(thing, "__name__") else type(thing))
    if inspect.isfunction(thing):  # whichever module a decorator says that it is from
        module = sys.modules.get(thing.__globals__.get("__name__", ""))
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
    if " at 0x" not in (text := repr(thing)) and "..." not in text:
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
