"""Time stamps, measured in calendar months or in seconds."""

import re
from typing import Any

import cftime
import numpy as np
import pandas as pd

DAY = 86_400.0
_DAYS_A_YEAR = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}


def as_datetime64(dates: np.ndarray) -> np.ndarray:
    """Dates as datetime64 if their calendar and range allow, as xarray would give them."""
    if calendar_of(dates) == "standard" and all(1678 <= date.year < 2262 for date in dates):
        return np.array([date.isoformat() for date in dates], dtype="datetime64[ns]")
    return dates


def representable(stamps: np.ndarray) -> np.ndarray:
    """NumPy's dates as cftime's if any is past the year 9999, where pandas and netCDF fail."""
    if stamps.dtype.kind != "M" or not stamps.size:
        return stamps
    years = np.array([stamps.min(), stamps.max()]).astype("M8[Y]").astype(int) + 1970
    if 1 <= years[0] <= years[1] <= 9999:
        return stamps
    seconds = stamps.astype("M8[s]").astype(np.int64)
    return cftime.num2date(seconds, "seconds since 1970-01-01", "proleptic_gregorian")


def calendar_of(stamps: np.ndarray) -> str | None:
    """The calendar's name; None for plain numbers and durations."""
    if stamps.dtype.kind in "iufm":
        return None
    name = "standard" if stamps.dtype.kind == "M" else stamps[0].calendar
    return "standard" if name == "proleptic_gregorian" else name


def days_a_year(calendar: str) -> float:
    return _DAYS_A_YEAR.get(calendar, 365.2425)


def in_seconds(stamps: np.ndarray) -> np.ndarray:
    """Seconds since 1970 on the stamps' own calendar. Plain numbers stay as they are."""
    if stamps.dtype.kind in "iuf":
        return stamps.astype(float)
    if stamps.dtype.kind in "Mm":
        return stamps.astype(f"{stamps.dtype.kind}8[us]").astype(np.int64) / 1e6
    return np.asarray(cftime.date2num(stamps, "seconds since 1970-01-01"), dtype=float)


def in_months(stamps: np.ndarray) -> np.ndarray:
    """Calendar months since January of year 0, with the day as a fraction."""
    dates = pd.DatetimeIndex(stamps) if stamps.dtype.kind == "M" else stamps
    return np.array([12 * date.year + date.month - 1 + (date.day - 1) / 31 for date in dates])


def days_in_month(date: Any) -> int:
    return date.days_in_month if isinstance(date, pd.Timestamp) else date.daysinmonth


def add_months(date: Any, months: int, month_end: bool = False) -> Any:
    """The same day some months later, or the last day of that month."""
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    first = date.replace(year=year, month=month + 1, day=1)
    return first.replace(day=min(31 if month_end else date.day, days_in_month(first)))


def describe(stamp: Any) -> str:
    """A stamp as short text."""
    return re.sub(r"[T ]00:00:00(\.0+)?$|(?<=:\d\d)\.0+$", "", str(stamp))
