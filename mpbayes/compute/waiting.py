"""A line that says what a long call is doing, whenever no bar does."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TextIO, TypeVar

from mpbayes.compute.threads import one_blas_thread

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PATIENCE = 2.0  # seconds before the line appears

_within = ContextVar("within_a_long_call", default=False)


def screen() -> TextIO | None:
    """Where progress is shown; None if output is piped."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return sys.stdout  # notebooks paint stderr as an error
    return sys.stderr if sys.stderr.isatty() else None


class _Line:
    """The screen's last line, which bars and notices take over for a while."""

    def __init__(self) -> None:
        self._lock, self._width, self._borrowers = threading.RLock(), 0, 0

    def show(self, text: str) -> None:
        with self._lock:
            if not self._borrowers and (text or self._width) and (stream := screen()):
                stream.write("\r" + text.ljust(self._width) + "\r" * (not text))
                stream.flush()
                self._width = len(text)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        with self._lock:
            self.show("")
            self._borrowers += 1
        try:
            yield
        finally:
            with self._lock:
                self._borrowers -= 1


LINE = _Line()


@contextmanager
def waiting(doing: str, shown: bool = True) -> Iterator[None]:
    """Of calls within calls, only the outermost speaks."""
    began, done = time.monotonic(), threading.Event()

    def tick() -> None:
        pause = PATIENCE
        while not done.wait(pause):
            minutes, seconds = divmod(int(time.monotonic() - began), 60)
            LINE.show(f"{doing} [{minutes:02}:{seconds:02}]")
            pause = PATIENCE / 2
        LINE.show("")

    clock = threading.Thread(target=tick, daemon=True)
    if speaks := shown and not _within.get() and screen() is not None:
        clock.start()
    token = _within.set(True)
    try:
        yield
    finally:
        _within.reset(token)
        done.set()
        if speaks:
            clock.join()


def long_call(doing: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """For a public function that may take a while. It heeds its ``progressbar``, if it has one.

    Its matrices are small, and on a busy machine the BLAS's threads would slow it many times.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with waiting(doing, bool(kwargs.get("progressbar", True))), one_blas_thread():
                return function(*args, **kwargs)

        return call

    return decorate
