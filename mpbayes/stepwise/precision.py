"""Models are built and solved in double precision, whatever ``floatX`` the user has set."""

import threading
from contextlib import ContextDecorator, ExitStack

import pytensor


class _DoublePrecision(ContextDecorator):
    """The setting is the whole process's, so the first to enter sets it and the last resets it."""

    def __init__(self) -> None:
        self._holders, self._lock, self._undo = 0, threading.Lock(), ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                # Recording the stack behind each variable takes a tenth of the time to build.
                flags = pytensor.config.change_flags(floatX="float64", traceback__limit=0)
                self._undo.enter_context(flags)
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


double_precision = _DoublePrecision()
