"""Running blocks of work on several cores, with results that do not depend on how many."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

Block = TypeVar("Block")
Result = TypeVar("Result")
Seed = int | np.random.Generator | np.random.SeedSequence | None

_workers: ContextVar[int | None] = ContextVar("workers", default=None)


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
    workers = min(_workers.get() or _cores(), len(blocks))
    with _blas().limit(limits=1):
        if workers == 1:
            return [work(block) for block in blocks]
        pool = ThreadPoolExecutor(workers, initializer=_workers.set, initargs=(1,))
        try:
            return list(pool.map(work, blocks))
        finally:
            pool.shutdown(cancel_futures=True)


def spawn(seed: Seed, count: int) -> list[np.random.Generator]:
    """Independent generators from a user's ``seed``, one for each piece of work."""
    try:
        return np.random.default_rng(seed).spawn(count)
    except (TypeError, ValueError):
        raise ValueError(
            f"`seed` must be a whole number from 0 up, a Generator or None; got {seed!r}."
        ) from None


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
