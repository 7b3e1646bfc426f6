"""Time stamps, from the numbers and text in which files spell them."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.data import packed
from mpbayes.data.calendars import DAY, add_months, as_datetime64, representable

_ALIASES = {
    "365_day": "noleap",
    "365_days": "noleap",
    "no_leap": "noleap",
    "366_day": "all_leap",
    "366_days": "all_leap",
    "360_days": "360_day",
    "gregorian": "standard",
    "360": "360_day",
    "365": "noleap",
}
_SINCE = re.compile(
    r"\s*(\w+)\s+(?:since|after|from|ref)\s+(-?\d+)(?:[-/](\d+))?(?:[-/](\d+))?(.*)", re.IGNORECASE
)
_SECONDS = {
    **dict.fromkeys(["ns", "nanosecond"], 1e-9),
    **dict.fromkeys(["us", "microsec", "microsecond"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millisec", "millisecond"], 1e-3),
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["min", "minute"], 60.0),
    **dict.fromkeys(["h", "hr", "hour"], 3600.0),
    **dict.fromkeys(["d", "day"], DAY),
    "week": 7 * DAY,
    "common_year": 365 * DAY,
}
_MONTHS = {"mon": 1, "month": 1, "yr": 12, "year": 12}
_ZONE = re.compile(r"(?<=:\d\d)(\.0+)? ?(Z|[+-]\d\d(:?\d\d)?)$")
_HOUR_24 = re.compile(r"(?<=[T ])24(?=:00)")
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T _](\d\d)(?::(\d\d))?(?::(\d\d))?)?")


def decode(time: xr.Variable | xr.DataArray) -> np.ndarray:
    """Stamps as datetime64, cftime dates or plain numbers."""
    values = np.atleast_1d(time.values)
    if values.dtype.kind in "iuf":
        if not np.isfinite(values).all():
            raise ValueError("The time coordinate has missing values. Drop or repair those steps.")
        return _from_numbers(values, time.attrs)
    if values.dtype.kind == "m" or (values.size and isinstance(values[0], cftime.datetime)):
        return values
    if values.size and isinstance(values[0], pd.Period):
        return pd.PeriodIndex(values).to_timestamp().values
    if values.size and isinstance(values[0], str | bytes):
        return _from_text(values.astype(str), time.attrs)
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(values, utc=True, cache=False))
    except (ValueError, TypeError):
        raise _not_dates(values[0]) from None
    if dates.hasnans:
        raise ValueError("The time coordinate has missing dates. Drop or repair those steps.")
    utc, local = dates.tz_localize(None).values, _on_the_wall(time)
    return local if local is not None and keeps_wall_clock(local, utc) else representable(utc)


def zone_of(times: Any) -> Any:
    """The time zone of an index or a variable, if `decode` turns its times into UTC; or None."""
    if (local := _on_the_wall(times)) is None:
        return None
    dates = np.atleast_1d(np.asarray(times))
    utc = pd.to_datetime(dates, utc=True).tz_localize(None).values
    return None if keeps_wall_clock(local, utc) else any_zone(times)


def keeps_wall_clock(local: np.ndarray, utc: np.ndarray) -> bool:
    """Whether times in a zone stand for its days or months, which UTC might turn into others."""
    local_days, utc_days = local.astype("M8[D]"), utc.astype("M8[D]")
    if (local == local_days).all():
        return True
    if (utc == utc_days).all() or (local_days == utc_days).all() or np.isnat(local).any():
        return False
    steps = np.diff(np.unique(local))
    return bool(steps.size and steps.min() >= np.timedelta64(23, "h"))


def any_zone(times: Any) -> Any:
    first = np.asarray(times).flat[0] if np.size(times) else None
    return getattr(times.dtype, "tz", None) or getattr(first, "tzinfo", None)


def _on_the_wall(times: Any) -> np.ndarray | None:
    """By their own clocks, if they have a zone."""
    if (zone := any_zone(times)) is None:
        return None
    dates = np.atleast_1d(np.asarray(times))
    if isinstance(zone, datetime.timezone) and dates.dtype == object:  # each may have its own
        return pd.to_datetime([date.replace(tzinfo=None) for date in dates]).values
    return pd.to_datetime(dates, utc=True).tz_convert(zone).tz_localize(None).values


def _not_dates(value: object) -> ValueError:
    return ValueError(
        f"The time coordinate has {value!r}, but must hold dates or numbers. "
        "Convert it with pandas.to_datetime(..., format=...)."
    )


def _from_text(texts: np.ndarray, attrs: Any) -> np.ndarray:
    """Only ISO or packed dates: anything else would need a guess about day and month."""
    texts = np.char.strip(texts)
    if np.char.isdigit(texts).all() and packed.form_of(texts.astype(float)):
        return _from_numbers(texts.astype(np.int64), attrs)
    dates, bad = from_iso(texts.tolist(), _calendar_in(attrs))
    if bad.any():
        raise _not_dates(str(texts[bad][0]))
    return dates


def from_iso(texts: Sequence[str], calendar: str = "standard") -> tuple[np.ndarray, np.ndarray]:
    """Dates, and a mask of the texts that are none. 30 February shows a 360-day calendar.

    Times with a zone become UTC, unless they stand for whole days there.
    """
    texts = [text.replace("_", " ") for text in texts]
    local = [_ZONE.sub("", text) for text in texts]
    if calendar == "standard" and any(text[4:10] == "-02-30" for text in texts):
        calendar = "standard" if any(text[7:10] == "-31" for text in texts) else "360_day"
    if calendar != "standard":
        modelled = [_on_calendar(text.removesuffix("Z"), calendar) for text in texts]
        return np.array(modelled), np.array([date is None for date in modelled])
    dates = _as_utc(local)
    if local != texts and not _are_periods(pd.Series(texts, dtype=object)):
        utc = _as_utc(texts)
        dates = dates if keeps_wall_clock(dates, utc) else utc
    return dates, np.isnat(dates)


def _as_utc(texts: list[str]) -> np.ndarray:
    today = [_HOUR_24.sub("00", text) for text in texts]
    is_next_day = np.array([a != b for a, b in zip(texts, today, strict=True)], bool)
    dates = pd.to_datetime(today, format="ISO8601", errors="coerce", utc=True).tz_localize(None)
    return dates.to_numpy("M8[us]") + is_next_day * np.timedelta64(1, "D")


def _are_periods(texts: pd.Series) -> bool:
    """Whether what looks like a zone, as in 01:00-02:00, moves with the clock, and so is an end."""
    parts = texts.str.extract(r"[T ](\d\d):(\d\d) ?-(\d\d):(\d\d)$").astype(float)
    start, end = 60 * parts[0] + parts[1], 60 * parts[2] + parts[3]
    return bool(end.notna().all() and end.nunique() > 2 and ((end - start) % 1440).nunique() == 1)


def _on_calendar(text: str, calendar: str) -> Any:
    if not (match := _ISO.fullmatch(text)):
        return None
    year, month, day, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    try:
        date = cftime.datetime(year, month, day, calendar=calendar)
    except ValueError:
        return None
    date += datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return _typed(np.array([date]))[0]


def _typed(dates: np.ndarray) -> np.ndarray:
    """In the class of their own calendar, which xarray needs."""
    numbers = cftime.date2num(dates, "seconds since 1970-01-01", dates[0].calendar)
    return cftime.num2date(numbers, "seconds since 1970-01-01", dates[0].calendar)


def _calendar_in(attrs: Any) -> str:
    calendar = str(attrs.get("calendar", "standard")).strip().lower()
    return _ALIASES.get(calendar, calendar)


def _from_numbers(values: np.ndarray, attrs: Any) -> np.ndarray:
    units, calendar = str(attrs.get("units", "")), _calendar_in(attrs)
    since, form = _SINCE.fullmatch(units), packed.form_in(units)
    if not (since or form or units.strip().lower() in _SECONDS):
        form = packed.form_of(values) if values.size else None
    try:
        if since:
            return as_datetime64(_after(values, since, calendar))
        if form:
            calendar = "proleptic_gregorian" if calendar == "standard" else calendar
            return as_datetime64(_typed(packed.unpacked(values, form, calendar)))
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"Cannot decode times in {units or form!r} on the calendar {calendar!r} ({error}). "
            "Correct the `units` and `calendar` attributes, or assign year numbers as the time."
        ) from None
    return values


def _after(values: np.ndarray, since: re.Match[str], calendar: str) -> np.ndarray:
    unit, year, month, day, clock = since.groups()
    if month is None and len(year) >= 8:  # as in "days since 20000101"
        year, month, day, hours = year[:4], year[4:6], year[6:8], year[8:] + clock.strip(" T")
        digits = re.findall("..", hours.ljust(6, "0")[:6])
        clock = " " + (hours if ":" in hours else ":".join(digits))
    elif hour := re.fullmatch(r"[ T](\d\d?)\s*(Z|UTC)?", clock):  # which cftime would pass over
        clock = f" {hour[1]}:00"
    if int(day or 1) > 31:
        raise ValueError("the date must start with its year")
    if int(year) < 1 and calendar == "standard":
        calendar = "proleptic_gregorian"  # the standard calendar has no year 0
    # Old models write their epoch as 0000-00-00.
    epoch = f"{int(year):04d}-{max(int(month or 1), 1):02d}-{max(int(day or 1), 1):02d}"
    epoch += re.sub(r"(?<=[+-])(\d:)", r"0\1", clock.replace("_", " "))
    unit = unit.lower() if unit.lower() in _SECONDS else unit.lower().removesuffix("s")
    if unit in _SECONDS:
        seconds = np.round(values.astype(float) * _SECONDS[unit], 3 if _SECONDS[unit] >= 1 else 6)
        return np.asarray(cftime.num2date(seconds, f"seconds since {epoch}", calendar))
    if unit not in _MONTHS:
        raise ValueError(f"{unit!r} is no unit of time")
    first = cftime.num2date(0, f"days since {epoch}", calendar)
    months = values.astype(float) * _MONTHS[unit]
    whole = np.floor(months + 1e-6).astype(int)
    pairs = zip(whole.tolist(), np.round((months - whole) * 30).tolist(), strict=True)
    return np.array([add_months(first, n) + datetime.timedelta(days=d) for n, d in pairs])
