"""Recipes followed for data with more rows, so that what was derived from the old ones stays."""

from typing import Any

import numpy as np

from mpbayes.stepwise.trace.replay import Column, Raised, Recipe, Replay, form, gathered, length
from mpbayes.stepwise.trace.subsets import Subsets

_SIZES = (len, np.size, np.shape, length, form)


class Continued(Replay):
    """A result that does not grow with the rows, such as a mean or knots, keeps its old value.

    ``before`` are the same subsets without the new rows; or unless ``alike``, any others, of which
    only what all subsets share is kept.

    Attributes
    ----------
    has_new_level
        Whether `np.unique` numbered a value that it had not seen.
    """

    def __init__(self, subsets: Subsets, before: Subsets, alike: bool) -> None:
        super().__init__(subsets)
        self._before, self._alike, self.has_new_level = Replay(before), alike, False

    def _followed(self, recipe: Recipe) -> Column:
        new = super()._followed(recipe)
        if any(recipe.function is size for size in _SIZES):
            return new
        old = self._before.column(recipe)
        if recipe.function is np.unique and recipe.kwargs.get("return_inverse"):
            subsets = range(self.subsets.count if self._alike else not new.repeated)
            known = (k for k in subsets if isinstance(old[k], tuple) and isinstance(new[k], tuple))
            self.has_new_level |= any(len(new[k][0]) > len(old[k][0]) for k in known)
        if not (old.repeated or new.repeated):
            return old if _has_shape(old.values, new.values) else new
        if not self._alike:
            return new
        if old.stacked and new.stacked:
            return old if old.values.shape == new.values.shape else new
        pairs = ((old[k], new[k]) for k in range(self.subsets.count))
        return gathered([a if _has_shape(a, b) else b for a, b in pairs])


def _has_shape(old: Any, new: Any) -> bool:
    if isinstance(old, Raised) or isinstance(new, Raised):
        return False
    if isinstance(old, tuple | list) and isinstance(new, tuple | list):
        return len(old) == len(new) and all(map(_has_shape, old, new))
    return getattr(old, "shape", ()) == getattr(new, "shape", ())
