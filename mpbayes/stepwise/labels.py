"""Lining up parameters whose labels differ between subsets, as when each has its own levels."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

Labels = Mapping[str, Sequence[Any]]  # by dim


def union(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    """The longer, if it begins with the other; or else all labels, sorted if they can be."""
    shorter, longer = sorted([list(first), list(second)], key=len)
    if pd.Index(longer[: len(shorter)]).equals(pd.Index(shorter)):
        return longer
    every = list(dict.fromkeys([*first, *second]))
    with suppress(TypeError):
        every = sorted(every)
    return every


def positions(own: Sequence[Any], among: Sequence[Any]) -> np.ndarray | None:
    """Where each label is among others; None if one is not there."""
    labels, others = pd.Index(list(own)), pd.Index(list(among))
    if others[: len(labels)].equals(labels):
        return np.arange(len(labels))
    places = others.get_indexer(labels) if others.is_unique else np.array([-1])
    return places if (places >= 0).all() else None


def aligned(values: np.ndarray, dims: Sequence[str], own: Labels, wanted: Labels) -> np.ndarray:
    """Values whose last axes are ``dims``, moved from their own labels to others; NaN between."""
    for axis, dim in enumerate(dims, start=values.ndim - len(dims)):
        if dim not in wanted or len(own.get(dim, ())) != values.shape[axis]:
            continue
        at = positions(own[dim], wanted[dim])
        if at is not None and not np.array_equal(at, np.arange(len(wanted[dim]))):
            shape = (*values.shape[:axis], len(wanted[dim]), *values.shape[axis + 1 :])
            values, given = np.full(shape, np.nan), values
            values[(slice(None),) * axis + (at,)] = given
    return values
