"""Numbers such as -9999 that stand for a missing value."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import is_lazy
from mpbayes.data.names import find_dim

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999, 888, 8888]
_USUAL = np.array([*_NINES, *np.negative(_NINES), -32768, -32767, 32767, 65535, -2147483647])
_HUGE = 1e19  # fill values such as 1e20 and netCDF's own 9.97e36
_MOST_SEARCHED, _FEWEST_LEVELS = 500_000, 16
_ABSURD = 3  # times the range of the other values


def suspected_codes(values: np.ndarray) -> list[float]:
    """Usual codes that are the data's extremes, and stand well apart from the other values."""
    codes: list[float] = []
    while values.size:
        ends = [float(extreme.reduce(values, axis=None)) for extreme in (np.fmin, np.fmax)]
        for end in filter(is_usual_code, ends):
            rest = values[np.isfinite(values) & (values != end)]
            ordinary = rest[~np.isin(rest.astype(np.float32), _USUAL.astype(np.float32))]
            ordinary = ordinary[np.abs(ordinary) < max(_HUGE, abs(end) / 1e3)]
            if ordinary.size:
                low, high = ordinary.min(), ordinary.max()
                if max(low - end, end - high) > (high - low) / 2:
                    codes.append(end)
                    values = rest
                    break
        else:
            break
    return codes


def piles(values: np.ndarray) -> list[np.number]:
    """Repeated values, whatever they are, that lie absurdly far from all the others."""
    flat = values.reshape(-1)[:: values.size // _MOST_SEARCHED | 1]
    levels, counts = np.unique(flat[np.isfinite(flat)], return_counts=True)
    if len(levels) < _FEWEST_LEVELS:
        return []
    piled = counts >= 3
    piled[3:-3] = False
    low, high = (float(end) for end in levels[~piled][[0, -1]])
    reach = _ABSURD * (high - low)
    return list(levels[piled & ((levels < low - reach) | (levels > high + reach))])


def check_piles(array: xr.DataArray, codes: Sequence[float | str] | None) -> None:
    """Of data that were read and masked. A site that never varies is left out of a fit anyway."""
    if is_lazy(array) or codes == () or (time := find_dim(array, "time")) is None:
        return
    if found := piles(array.values):
        varying = array.where(array.max(time) > array.min(time))
        found = [level for level in found if (varying == level).any()]
    if not found:
        return
    rest, shown = array.where(~array.isin(found)), ", ".join(map(str, found))
    every = ", ".join([*map(repr, codes or ()), shown])
    message = (
        f"{int(array.isin(found).sum()):,} values of {array.name!r} are exactly {shown}, and the "
        f"others lie between {float(rest.min()):g} and {float(rest.max()):g}. If that marks a gap, "
        f"pass missing=[{every}] (--missing on the command line)."
    )
    if codes is None:
        raise ValueError(f"{message} If it is real, pass missing=[] (--missing=NA).")
    warnings.warn(message, stacklevel=4)


def is_usual_code(value: float) -> bool:
    return bool(_HUGE <= abs(value) < np.inf or np.isclose(_USUAL, value, 1e-7, 0).any())


def mask_codes(
    array: xr.DataArray, codes: Sequence[float | str] | None, suspected: Sequence[float] = ()
) -> xr.DataArray:
    """Mask the codes. Given None, mask and warn of those found in loaded data or ``suspected``."""
    searched = codes is None and not is_lazy(array)
    numbers = suspected_codes(array.values) if searched else [*suspected]
    for code in codes or ():
        with suppress(ValueError):  # a word, which the table's reader has dealt with
            numbers.append(float(code))
    if not numbers:
        return array
    coded = array.isin(np.array(numbers, array.dtype if array.dtype.kind == "f" else None))
    if codes is None:
        shown = ", ".join(f"{number:g}" for number in numbers)
        warnings.warn(
            f"{int(coded.sum()):,} value(s) of {shown} look like a code for missing data, and were "
            f"read as missing. Confirm it with missing=[{shown}], or keep them with missing=[]. "
            f"On the command line: --missing={numbers[0]:.10g}.",
            stacklevel=3,
        )
    return array.where(~coded)
