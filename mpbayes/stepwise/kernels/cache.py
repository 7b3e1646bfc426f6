"""Numba's cache on disk, made safe against upgrades, other processes and read-only folders."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
import pytensor
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock


def cached(dispatcher: Any) -> Any:
    """The kernel, which from its first call on is kept beside PyTensor's compiled code."""
    if not numba.extending.is_jitted(dispatcher):  # Numba is switched off
        return dispatcher
    compile_or_load = dispatcher.compile

    def in_turn(types: Any) -> Any:
        # Numba's cache is not safe for two writers. The second to come also finds the work done.
        with global_compiler_lock, _lock(os.getpid()):
            if _folder() is not None and not dispatcher.overloads:
                _enable_caching(dispatcher)
            try:
                return compile_or_load(types)
            except OSError:  # a full disk; the kernel is compiled by then, and is now found
                return compile_or_load(types)

    dispatcher.compile = in_turn
    return dispatcher


def _enable_caching(dispatcher: Any) -> None:
    """Numba watches only the kernel's own file, so its name there tells of all that it uses."""
    function, chosen = dispatcher.py_func, numba.config.CACHE_DIR
    function.__qualname__ = f"{function.__name__}_{digest(function)[:12]}"
    numba.config.CACHE_DIR = str(_folder())
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = chosen


def digest(function: Any) -> str:
    """Changes with any of the package's code or constants that a function uses."""
    text = function.__name__ + "".join(_ingredients(function, set()))
    return hashlib.sha256(text.encode()).hexdigest()


def _ingredients(function: FunctionType, seen: set[FunctionType]) -> Iterator[str]:
    """The source of a function, of those that it calls, and the constants that they name."""
    seen.add(function)
    yield Path(function.__code__.co_filename).read_text(encoding="utf-8")
    names, scopes = sorted(set(_names(function.__code__))), [function.__globals__]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            value = getattr(value, "py_func", value)
            if isinstance(value, ModuleType) and _is_ours(value.__name__):
                if not any(vars(value) is each for each in scopes):
                    scopes.append(vars(value))
            elif isinstance(value, FunctionType) and _is_ours(value.__module__):
                yield from () if value in seen else _ingredients(value, seen)
            elif isinstance(value, int | float | complex | str | tuple | np.number | np.ndarray):
                yield repr(value.tolist() if isinstance(value, np.ndarray) else value)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "mpbayes"


@cache
def _folder() -> Path | None:
    """The first that can be written to. Without any, kernels last as long as the process."""
    for name in filter(None, [numba.config.CACHE_DIR, pytensor.config.base_compiledir / "mpbayes"]):
        with suppress(OSError):
            Path(name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=name).close()
            return Path(name)
    return None


@cache
def _lock(process: int) -> Any:
    """A forked child needs its own."""
    folder = _folder()
    return nullcontext() if folder is None else FileLock(folder / "mpbayes.lock")
