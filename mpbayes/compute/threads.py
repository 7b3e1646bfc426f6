"""Running blocks of work on several cores, with results that do not depend on how many."""

import copy
import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from mpbayes.compute import cgroups
from mpbayes.compute.memory import require_memory

Block = TypeVar("Block")
Result = TypeVar("Result")
Seed = int | np.random.Generator | np.random.SeedSequence | None

_FEW_SEEDS = 1000

_workers: ContextVar[int | None] = ContextVar("workers", default=None)
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
_limiting_blas = threading.Lock()


class _Abandoned(BaseException):
    """Ends a thread whose result nobody waits for. A model's own handlers let it through."""


class Turn:
    """A lock that its holder may take again. That thread then starts no others to wait for it."""

    _depth: ContextVar[int] = ContextVar("turns", default=0)

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=lambda: None if self.is_mine() else self._renew())

    def _renew(self) -> None:
        self._lock = threading.RLock()

    @classmethod
    def is_mine(cls) -> bool:
        return cls._depth.get() > 0

    def __enter__(self) -> None:
        self._lock.acquire()
        self._depth.set(self._depth.get() + 1)

    def __exit__(self, *error: object) -> None:
        self._depth.set(self._depth.get() - 1)
        self._lock.release()


@contextmanager
def using_workers(workers: int | None) -> Iterator[None]:
    """Set the number of threads that `map_blocks` uses. None keeps the present setting."""
    if workers is not None and (not isinstance(workers, int | np.integer) or workers < 1):
        raise ValueError(f"`workers` must be a positive integer, or None for all; got {workers!r}.")
    token = _workers.set(workers or _workers.get())
    try:
        yield
    finally:
        _workers.reset(token)


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of ``range(count)``, equally long and at most ``size``."""
    edges = np.linspace(0, count, -(-count // max(size, 1)) + 1).round().astype(int).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def map_blocks(work: Callable[[Block], Result], blocks: Sequence[Block]) -> list[Result]:
    """Apply ``work`` to each block, in threads, and return the results in order.

    Callers cut their blocks without regard to the number of workers, and BLAS is held to one
    thread however many there are, so that results are the same to the last bit.
    """
    if len(blocks) <= 1:
        return [work(block) for block in blocks]
    workers = min(worker_count(), len(blocks))
    with one_blas_thread():
        if workers == 1:
            return [work(block) for block in blocks]
        abandoned = threading.Event()
        pool = ThreadPoolExecutor(workers, initializer=_enlist, initargs=(abandoned,))
        try:
            # Threads that filter warnings at once put back each other's filters, which would stay.
            with warnings.catch_warnings():
                return list(pool.map(work, blocks))
        finally:
            # After Ctrl-C, do not wait: a thread may be compiling, or deep in a long block.
            abandoned.set()
            pool.shutdown(wait=False, cancel_futures=True)


def _enlist(abandoned: threading.Event) -> None:
    _workers.set(1)
    _abandoned.set(abandoned)


def stop_if_abandoned() -> None:
    """For long loops to call, so that threads stop soon after an interrupt or an error."""
    if (abandoned := _abandoned.get()) is not None and abandoned.is_set():
        raise _Abandoned


def worker_count() -> int:
    return 1 if Turn.is_mine() else _workers.get() or _cores()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Of calls that overlap only the first sets the limit, as a later one would restore it to 1."""
    if not _limiting_blas.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limiting_blas.release()


def spawn(seed: Seed, count: int) -> list[np.random.Generator]:
    """Independent generators from a user's ``seed``, one for each piece of work."""
    if count > _FEW_SEEDS:  # reading the limits takes longer than making a few
        require_memory(1e3 * count, f"The seeds of {count:,} runs", "Ask for fewer.")
    try:
        # Spawning moves a SeedSequence on, but only a Generator is expected to move.
        fixed = copy.copy(seed) if isinstance(seed, np.random.SeedSequence) else seed
        return np.random.default_rng(fixed).spawn(count)
    except (TypeError, ValueError):
        raise ValueError(
            f"`seed` must be a whole number from 0 up, a Generator or None; got {seed!r}."
        ) from None


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota()))


_quota = cache(cgroups.cpu_limit)


@cache
def _blas() -> ThreadpoolController:
    import_module("scipy.linalg")  # loads SciPy's BLAS, so that the controller finds it
    return ThreadpoolController().select(user_api="blas")
