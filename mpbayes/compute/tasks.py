"""Running tasks on Dask's current scheduler: a distributed client if there is one."""

import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib import import_module
from importlib.util import find_spec
from threading import Lock
from typing import Any

from mpbayes.compute.threads import Turn, map_blocks, one_blas_thread, using_workers, worker_count

_WAITING = 4  # tasks for each of a cluster's threads, so that none idles and few results pile up


def _forget_pools() -> None:
    """In a forked child they have no threads, so Dask would wait on them for ever."""
    if threaded := sys.modules.get("dask.threaded"):
        vars(threaded).update(default_pool=None, pools=defaultdict(dict), pools_lock=Lock())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pools)


def in_one_process() -> AbstractContextManager[Any]:
    """Threads in place of Dask's plain processes, which cannot share a lock on a file."""
    dask = import_module("dask")
    if dask.base.get_scheduler() is import_module("dask.multiprocessing").get:
        return dask.config.set(scheduler="threads")
    return nullcontext()


def require_dask(what: str, module: str = "dask") -> Any:
    if not find_spec(module):
        raise ValueError(f"{what} needs Dask: pip install 'dask[distributed]'.")
    return import_module(module)


def task(function: Callable[..., Any], *arguments: Any, results: int | None = None) -> Any:
    """A call to make later. With ``results``, it unpacks into that many."""
    return import_module("dask").delayed(function, nout=results, pure=False)(*arguments)


def constant(value: Any) -> Any:
    """An argument of many tasks, which is then sent to each worker once."""
    return import_module("dask").delayed(value, traverse=False, pure=False)


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on one thread, because the scheduler already keeps every core busy."""
    with using_workers(1):
        return function(*arguments)


def computed(collection: Any) -> Any:
    with _scheduling() as (dask, _, options):
        return dask.compute(collection, **options)[0]


def persisted(tasks: Sequence[Any]) -> list[Any]:
    """Tasks whose results stay where they are made, for many later tasks to use."""
    with _scheduling() as (dask, _, options):
        return list(dask.persist(*tasks, **options))


def each_result(
    tasks: Sequence[Any], arrived: Callable[[int, Any], None] = lambda number, result: None
) -> list[Any]:
    """The tasks' results in order. ``arrived`` is told of each, here, as soon as it is ready."""
    waiting = {delayed.key: position for position, delayed in enumerate(tasks)}

    def after(key: Any, result: Any, *_: Any) -> None:
        if key in waiting:
            arrived(waiting.pop(key), result)

    with _scheduling() as (dask, client, options):
        if client is None:
            # Not registered globally, where another thread's computation could take it.
            active = import_module("dask.callbacks").Callback.active
            hooks = [*active, (None, None, None, after, None)]
            values = list(dask.compute(*tasks, callbacks=hooks, **options))
            for key, position in list(waiting.items()):  # some schedulers call no hooks
                after(key, values[position])
            return values

        futures, results = client.compute(list(tasks)), [None] * len(tasks)
        number = {future.key: position for position, future in enumerate(futures)}
        try:
            for future in import_module("distributed").as_completed(futures):
                results[number[future.key]] = result = future.result()
                arrived(number[future.key], result)
                future.release()
        except BaseException:
            client.cancel(futures)
            raise
        return results


def has_cluster() -> bool:
    with _scheduling() as (_, client, _):
        return client is not None


def spread(
    prepared: Callable[[Any], Callable[[], Any]],
    items: Sequence[Any],
    arrived: Callable[[Any], None],
    on_cluster: bool,
) -> None:
    """Make a call of each item, run it in a thread or on the cluster, and hand over its result."""
    if not on_cluster:
        map_blocks(lambda item: arrived(prepared(item)()), items)
        return
    with _scheduling() as (_, client, _):
        size = _WAITING * max(sum(client.nthreads().values()), 1)
    for first in range(0, len(items), size):
        calls = [task(alone, constant(prepared(item))) for item in items[first : first + size]]
        each_result(calls, lambda number, result: arrived(result))


@contextmanager
def _scheduling() -> Iterator[tuple[Any, Any, dict[str, Any]]]:
    """Dask, the client or None, and the options for ``dask.compute``."""
    dask = import_module("dask")
    scheduler = dask.base.get_scheduler()
    client = getattr(scheduler, "__self__", None)
    with warnings.catch_warnings(), one_blas_thread(), ExitStack() as stack:
        # Estimates travel in the graph, so that they outlive any worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        options: dict[str, Any] = {}
        if Turn.is_mine():
            client, options = None, {"scheduler": "synchronous"}
        elif scheduler in (None, import_module("dask.threaded").get):
            # A pool of our own, so that Ctrl-C can cancel what has not begun.
            options["pool"] = pool = ThreadPoolExecutor(worker_count())
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        elif scheduler is import_module("dask.multiprocessing").get:
            options["num_workers"] = worker_count()
        yield dask, client, options
