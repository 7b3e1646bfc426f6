"""Checks of the plain arguments that users give."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    """An argument as an int, if it is one and is in range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more; got {value!r}.")
    if value > most:
        raise ValueError(f"`{name}` is {value:,}, which no fit could finish. Use {most:,} or less.")
    return int(value)


def listed(name: str, values: Iterable[Any], most: int) -> tuple[Any, ...]:
    """As a tuple, without going through more than ``most``."""
    found = tuple(itertools.islice(values, most + 1))
    if len(found) > most:
        raise ValueError(f"`{name}` has over {most:,} entries, each to be fitted. Give fewer.")
    return found


def flag(name: str, value: object) -> bool:
    """An argument as a bool, if it is one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False; got {value!r}.")
    return bool(value)
