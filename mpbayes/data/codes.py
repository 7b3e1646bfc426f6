"""Numbers such as -9999 that stand for a missing value."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import is_lazy

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999, 888, 8888]
_USUAL = np.array([*_NINES, *np.negative(_NINES), -32768, -32767, 32767, 65535, -2147483647])
_HUGE = 1e19  # fill values such as 1e20 and netCDF's own 9.97e36


def suspected_codes(values: np.ndarray) -> list[float]:
    """Usual codes that are the data's extremes, and stand well apart from the other values."""
    codes: list[float] = []
    while values.size:
        ends = [float(extreme.reduce(values, axis=None)) for extreme in (np.fmin, np.fmax)]
        for end in filter(_is_usual, ends):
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


def _is_usual(value: float) -> bool:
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
