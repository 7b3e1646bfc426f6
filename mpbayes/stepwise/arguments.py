"""Checks of the plain arguments that users give."""

import numpy as np


def whole_number(name: str, value: object, least: int) -> int:
    """An argument as an int, if it is one and is large enough."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    """An argument as a bool, if it is one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)
