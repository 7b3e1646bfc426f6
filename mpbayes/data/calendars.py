"""Time stamps: decoding them, and measuring them in calendar months or in seconds."""

import datetime
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

DAY = 86_400.0
_DAYS_A_YEAR = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}
_ALIASES = {
    "365_day": "noleap",
    "365_days": "noleap",
    "no_leap": "noleap",
    "366_day": "all_leap",
    "366_days": "all_leap",
    "360_days": "360_day",
    "gregorian": "standard",
}
_SINCE = re.compile(r"\s*(\w+?)s?\s+since\s+(-?\d+)(?:-(\d+))?(?:-(\d+))?(.*)", re.IGNORECASE)


def decode(time: xr.Variable | xr.DataArray) -> np.ndarray:
    """Stamps as datetime64, cftime dates or plain numbers."""
    values = np.atleast_1d(time.values)
    if values.dtype.kind in "iuf":
        if not np.isfinite(values).all():
            raise ValueError("The time coordinate has missing values. Drop or repair those steps.")
        since = _SINCE.fullmatch(str(time.attrs.get("units", "")))
        return _decode_offsets(values, since, time.attrs) if since else values
    if values.dtype.kind == "m" or (values.size and isinstance(values[0], cftime.datetime)):
        return values
    if values.size and isinstance(values[0], pd.Period):
        return pd.PeriodIndex(values).to_timestamp().values
    try:
        # Only ISO dates: anything else would need a guess about day and month.
        dates = pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601", utc=True))
    except (ValueError, TypeError):
        raise ValueError(
            f"The time coordinate starts with {values[0]!r}, but must hold dates or numbers. "
            "Convert it with pandas.to_datetime(..., format=...)."
        ) from None
    if dates.hasnans:
        raise ValueError("The time coordinate has missing dates. Drop or repair those steps.")
    return dates.tz_localize(None).values


def _decode_offsets(values: np.ndarray, since: re.Match[str], attrs: Any) -> np.ndarray:
    unit, year, month, day, clock = since.groups()
    calendar = str(attrs.get("calendar", "standard")).strip().lower()
    calendar = _ALIASES.get(calendar, calendar)
    if int(year) < 1 and calendar == "standard":
        calendar = "proleptic_gregorian"  # the standard calendar has no year 0
    # Old models write their epoch as 0000-00-00.
    epoch = f"{int(year):04d}-{max(int(month or 1), 1):02d}-{max(int(day or 1), 1):02d}{clock}"
    try:
        if unit.lower() in ("month", "year"):
            first = cftime.num2date(0, f"days since {epoch}", calendar)
            months = values.astype(float) * (12 if unit.lower() == "year" else 1)
            whole = np.floor(months + 1e-6).astype(int)
            days = np.round((months - whole) * 30)
            dates = np.array(
                [
                    add_months(first, n) + datetime.timedelta(days=d)
                    for n, d in zip(whole.tolist(), days.tolist(), strict=True)
                ]
            )
        else:
            dates = cftime.num2date(values, f"{unit.lower()}s since {epoch}", calendar)
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"Cannot decode times in {since.string!r} on the calendar {calendar!r} ({error}). "
            "Correct the `units` and `calendar` attributes, or assign year numbers as the time."
        ) from None
    return as_datetime64(np.asarray(dates))


def as_datetime64(dates: np.ndarray) -> np.ndarray:
    """Dates as datetime64 if their calendar and range allow, as xarray would give them."""
    if calendar_of(dates) == "standard" and all(1678 <= date.year < 2262 for date in dates):
        return np.array([date.isoformat() for date in dates], dtype="datetime64[ns]")
    return dates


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
