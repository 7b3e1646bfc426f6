"""The common ground of the frozen dataclasses with which users describe a model."""

import dataclasses
from typing import Any

import numpy as np


class Settings:
    """Prints as the call that would make it, defaults left out."""

    def _arguments(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _normalise(self, **values: Any) -> None:
        """Replace arguments by their checked forms, despite the class being frozen."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        defaults = type(self)()._arguments()
        changed = [f"{k}={v!r}" for k, v in self._arguments().items() if v != defaults[k]]
        return f"{type(self).__name__}({', '.join(changed)})"


def whole_number(name: str, value: Any, least: int) -> int:
    """An argument as an int, if it is one and is large enough."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """An argument as a bool, if it is one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)
