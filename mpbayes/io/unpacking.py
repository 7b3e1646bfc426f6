"""A netCDF variable's values as they lie on disk, turned into numbers and NaN."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import is_lazy

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max")


def decoded(
    raw: xr.Variable, name: object, unwritten: object = None, missing: Sequence[float | str] = ()
) -> xr.Variable:
    """Masked as netCDF4 would. ``unwritten`` is what the file holds where nothing was written.

    The result has no attribute that speaks of the packed values, so it can be written as it is.
    """
    factors = {key: raw.attrs[key] for key in PACKING[:2] if key in raw.attrs}
    raw = raw.copy(deep=False)
    raw.attrs |= {k: np.asarray(v, float)[()] for k, v in factors.items() if not _is_float(v)}
    with warnings.catch_warnings():
        # Both a _FillValue and a missing_value: xarray masks the two, as it should.
        warnings.filterwarnings("ignore", ".* has multiple fill values")
        holder = xr.decode_cf(xr.Dataset({"v": raw}), decode_times=False, decode_timedelta=False)
    values, stored = holder["v"].variable, raw
    attrs = {key: value for key, value in values.attrs.items() if key not in _RANGES}
    if str(raw.attrs.get("_Unsigned")).lower() == "true" and raw.dtype.kind == "i":
        stored = raw.astype(f"u{raw.dtype.itemsize}")
        codes = np.ravel(raw.attrs.get("missing_value", []))
        values = _without(values, raw.copy(data=np.isin(raw.data, codes)))
    elif unwritten is not None and "_FillValue" not in raw.attrs:
        values = _without(values, raw == np.array(unwritten, raw.dtype))
    for code in _packed_codes(raw, values, missing):
        values = _without(values, raw == code)
    if (limits := _limits(raw, stored.dtype)) is not None:
        # Packed data with limits in floating point, against the rules, mean the unpacked values.
        compared = values if limits.dtype.kind == "f" and raw.dtype.kind != "f" else stored
        slack = 1e-6 * np.abs(limits) * (compared is values or limits.dtype != raw.dtype)
        slack = np.nan_to_num(slack, posinf=0) * (limits.dtype.kind == "f")
        outside = (compared < limits[0] - slack[0]) | (compared > limits[1] + slack[1])
        if not is_lazy(values) and (count := int((outside & values.notnull()).sum())):
            warnings.warn(
                f"{count:,} value(s) of {name!r} lie outside its valid range, {limits[0]:g} to "
                f"{limits[1]:g}, and were read as missing. To keep them, open it with xarray.",
                stacklevel=6,
            )
        values = _without(values, outside)
    return xr.Variable(values.dims, values.data, attrs)


def _is_float(value: object) -> bool:
    return np.asarray(value).dtype.kind == "f"


def _packed_codes(
    raw: xr.Variable, values: xr.Variable, missing: Sequence[float | str]
) -> list[float]:
    """Those of a user's codes that lie outside the other packed values. Inside, they are data."""
    codes = (
        pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna().to_numpy(float)
    )
    if not codes.size or not {"scale_factor", "add_offset"} & set(raw.attrs):
        return []
    others = raw.where(values.notnull() & ~raw.copy(data=np.isin(raw.data, codes)))
    low, high = float(others.min().values), float(others.max().values)
    margin = (high - low) / 100
    return [code for code in codes if not low - margin <= code <= high + margin]


def _without(values: xr.Variable, masked: xr.Variable) -> xr.Variable:
    return values.where(~masked) if is_lazy(values) or masked.any() else values


def _limits(raw: xr.Variable, dtype: np.dtype) -> np.ndarray | None:
    stated = {key: np.ravel(raw.attrs[key]) for key in _RANGES if key in raw.attrs}
    stated = {key: v for key, v in stated.items() if v.dtype.kind in "iuf" and v.size}
    if not stated:
        return None
    kind = np.result_type(*stated.values())
    if kind.kind == "i" and dtype.kind == "u":  # they are stored signed, as the values are
        stated = {key: limit.astype(raw.dtype).astype(dtype) for key, limit in stated.items()}
    if "valid_range" in stated:
        return stated["valid_range"][[0, -1]]
    ends = np.finfo(kind) if kind.kind == "f" else np.iinfo(np.int64)
    low, high = stated.get("valid_min", [ends.min]), stated.get("valid_max", [ends.max])
    return np.array([low[0], high[0]])
