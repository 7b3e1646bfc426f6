"""Leaving out the terms of missing values.

A term is masked if its value is NaN, or if NaN in a predictor leaves it undefined. The NaN would
still reach the gradient, so it is replaced by a value from the same array, wherever two different
replacements prove that the value does not matter.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpbayes.stepwise.evaluate.objective import Objective

_PROBED = 2000


def without_gaps(whole: Objective) -> tuple[list[Objective], np.ndarray]:
    """Objectives of the lanes that have data left, and the share of each lane's that is lost.

    Lost values are those that are present, but cannot be used for the NaN beside them.
    """
    lost = np.zeros(len(whole.rows))
    if not whole.trace.terms or not _needs_masks(whole):
        return [whole], lost
    filled, refilled = (_filled(whole, choose) for choose in (_first, _other))
    missing, _ = whole.gaps(np.zeros(whole.starts.shape[:2]))
    x = replace(filled, masking="gaps", masks=[~each for each in missing]).probe()

    masks, present, usable = [], 0, 0
    undefined = zip(missing, whole.gaps(x)[1], filled.gaps(x)[1], strict=True)
    for term, (absent, as_given, anyway) in zip(whole.trace.terms.values(), undefined, strict=True):
        masks.append(~absent & ~(as_given & ~anyway & bool(term.logp.ndim)))
        if term.observed is None:
            absent = _missing_inputs(whole, absent.shape)
        present, usable = present + _count(~absent), usable + _count(masks[-1])
    whole, filled, refilled = (
        replace(each, masking="gaps", masks=masks) for each in (whole, filled, refilled)
    )
    as_given, first, other = (each.loss(each.lanes, x)[0] for each in (whole, filled, refilled))
    harmless = np.isfinite(first) & np.isclose(first, other, rtol=1e-12, atol=0)
    harmless &= np.isinf(as_given) | np.isclose(first, as_given, rtol=1e-12, atol=0)
    parts = [(filled, harmless & (usable > 0)), (whole, ~harmless & (usable > 0))]
    lost = np.where(usable > 0, 1 - usable / np.maximum(present, 1), 0)
    return [part.part(chosen) for part, chosen in parts if chosen.any()], lost


def has_nan(objective: Objective) -> np.ndarray:
    """Marks the lanes with NaN in their data."""
    marks = np.zeros(len(objective.rows), dtype=bool)
    for array, own in zip(objective.data, objective.repeated, strict=True):
        if array.dtype.kind == "f" and array.size and np.isnan(array.min()):
            marks |= _count(np.isnan(array)) > 0 if own else True
    return marks


def _needs_masks(whole: Objective) -> bool:
    if any(own and not a.size for a, own in zip(whole.data, whole.repeated, strict=True)):
        return True
    if not (lanes := np.flatnonzero(has_nan(whole))).size:
        return False
    if any(term.hides_gaps for term in whole.trace.terms.values()):
        return True
    gappy = [a for a in whole.data if a.dtype.kind == "f" and a.size and np.isnan(a.min())]
    if len(gappy) == 1:  # some lanes then show what its gaps do to all
        lanes = lanes[:: len(lanes) // _PROBED + 1]
    # A Potential, or a law of whole series, may see to its own gaps.
    return not np.isfinite(whole.loss(lanes, whole.starts[:, lanes, 0])[0]).all()


def _filled(whole: Objective, choose: Callable[[np.ndarray], np.ndarray]) -> Objective:
    data = list(whole.data)
    for k, (array, own) in enumerate(zip(whole.data, whole.repeated, strict=True)):
        if array.dtype.kind == "f" and np.isnan(array).any():
            rows = array.reshape(len(array) if own else 1, -1)
            data[k] = np.where(np.isnan(rows), choose(rows)[:, None], rows).reshape(array.shape)
    return replace(whole, data=data)


def without_nan(values: np.ndarray) -> np.ndarray:
    """One array, with NaN replaced by its first number."""
    if values.dtype.kind != "f" or not values.size:
        return values
    return np.where(np.isnan(values), _first(values.reshape(1, -1))[0], values)


def _first(rows: np.ndarray) -> np.ndarray:
    """The first number in each row of (row, entry)."""
    return rows[np.arange(len(rows)), np.isnan(rows).argmin(axis=1)]


def _other(rows: np.ndarray) -> np.ndarray:
    """For each row of (row, entry), a number other than `_first`, if it has one."""
    low, high = np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
    return np.asarray(np.where(_first(rows) == high, low, high))


def _missing_inputs(whole: Objective, shape: tuple[int, ...]) -> np.ndarray:
    """A Potential has no observed value, so NaN in any array of its own shape stands for a gap."""
    missing = np.zeros(shape, dtype=bool)
    for array, own in zip(whole.data, whole.repeated, strict=True):
        if array.shape[own:] == shape[1:]:
            missing |= np.isnan(array)
    return missing


def _count(mask: np.ndarray) -> np.ndarray:
    """The true entries in each lane of (lane, ...)."""
    return mask.sum(axis=tuple(range(1, mask.ndim)))
