"""Remembering costly work on a fit's own data, while other data pass through."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from mpbayes.compute.checksum import checksum
from mpbayes.compute.chunks import Values, is_lazy

Result = TypeVar("Result")


class Memo(Generic[Result]):
    """Keeps its first result, which is that of the data, and its latest, of some replicate."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Result] = {}
        self._last: tuple[object, Result] | None = None

    def get(self, arrays: list[Values], work: Callable[[], Result]) -> Result:
        """What ``work`` gave when it was first done for arrays with these values.

        A fit does it first at its estimates, so draws of those leave the result as it is.
        """
        key = tuple(array.name if is_lazy(array) else checksum(array) for array in arrays)
        if key not in (kept := self._kept):
            self._kept = kept = {**dict(list(kept.items())[:1]), key: work()}
        return kept[key]

    def of_same(self, source: object, work: Callable[[], Result]) -> Result:
        """As `get`, but without reading it: for work on this very object."""
        if (last := self._last) is None or last[0] is not source:
            self._last = last = source, work()
        return last[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()  # a worker has no use for what it holds
