"""Labelling many arrays alike. A bootstrap does so thousands of times, and xarray's checks of the
labels would take most of its time."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import xarray as xr

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

_MOST_KEPT, _LARGEST_BYTES = 32, 100_000


class Templates:
    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def filled(self, key: Hashable, data: Any, make: Callable[[], Labelled]) -> Labelled:
        """What ``make`` gives. All with one ``key`` must differ in their ``data`` alone."""
        if (kept := self._kept.get(key)) is not None:
            return kept.copy(deep=False, data=data)
        made = make()
        if made.nbytes < _LARGEST_BYTES and not made.chunks and len(self._kept) < _MOST_KEPT:
            self._kept[key] = made.copy(deep=False)
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return Templates, ()
