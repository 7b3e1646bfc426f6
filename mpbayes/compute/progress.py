"""Progress bars, and the notice that code is being compiled."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

from numba.core import event
from tqdm import tqdm

from mpbayes.compute.waiting import LINE, screen

_BAR = "{desc:<16}{percentage:4.0f}% |{bar:24}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"
_COUNT = "{desc:<16}{n_fmt} evaluations [{elapsed}]"

_passes_shown = ContextVar("passes_shown", default=True)


@contextmanager
def progress(
    label: str, total: int | None, enabled: bool, stays: bool = True
) -> Iterator[Callable[[int], None]]:
    """A bar, and a thread-safe function that advances it. Silent when output is piped."""
    if not (enabled and (stream := screen())):
        yield lambda count: None
        return
    lock = threading.Lock()
    with (
        LINE.borrowed(),
        tqdm(
            desc=label,
            total=total,
            file=stream,
            bar_format=_BAR if total else _COUNT,
            miniters=0,
            leave=stays,
        ) as bar,
    ):

        def advance(count: int) -> None:
            with lock:
                bar.update(count)

        yield advance


def progress_of_pass(chunks: int) -> AbstractContextManager[Callable[[int], None]]:
    """For one pass over lazy data. The bar goes when the pass is done."""
    return progress("reading data", chunks, _passes_shown.get() and chunks > 1, stays=False)


@contextmanager
def showing_passes(enabled: bool) -> Iterator[None]:
    token = _passes_shown.set(enabled and _passes_shown.get())
    try:
        yield
    finally:
        _passes_shown.reset(token)


class _Announcer(event.Listener):
    def __init__(self) -> None:
        self.said = False

    def on_start(self, compilation: Any) -> None:
        # Numba also compiles small helpers for other libraries, which is not worth a notice.
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith(("mpbayes", "pytensor")):
            self.said = True
            notice = "mpbayes: compiling. The result is cached, so later runs start faster."
            with LINE.borrowed():
                tqdm.write(notice, file=screen() or sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


def announcing_compilation(enabled: bool) -> Any:
    """A context that prints one line if anything has to be compiled to machine code."""
    return event.install_listener("numba:compile", _Announcer()) if enabled else nullcontext()
