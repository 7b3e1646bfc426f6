"""Whether what a model observes is in the order of the argument that it is made of."""

from contextlib import suppress

import numpy as np

from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.trace.subsets import Subsets

_TRIED = 4  # entries


def keeps_order(one: Subsets, name: str, argument: str) -> bool:
    """An entry is changed, at a single subset. If that changes others and not itself, it moved."""
    values = np.asarray(one.arrays[argument])
    if values.dtype.kind not in "iuf":
        return True

    def observed(array: np.ndarray) -> np.ndarray:
        problems = Problems.near([one.with_arrays({argument: array})], {}, "observed")
        return problems.outputs(problems.whole)[name].ravel()

    usual, known = observed(values), np.flatnonzero(values == values)
    for place in known[:: len(known) // _TRIED + 1].tolist() if usual.size == values.size else ():
        changed = values.copy()
        changed.flat[place] += 1 if values.dtype.kind in "iu" else 1e-3 * np.nanstd(values)
        with suppress(Exception):  # the model may object to that value
            change = np.nan_to_num(np.abs(observed(changed) - usual))
            if change[place] < change.max() / 10:
                return False
    return True
