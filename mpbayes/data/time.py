"""A regular time axis, and where any other stamps fall on it.

A *stamp* is a time as the user gave it. A *tick* is the number of time steps since the first stamp.
"""

import datetime
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.data import calendars, decoding
from mpbayes.data.calendars import DAY, describe
from mpbayes.data.slots import Slots

_SLACK = 0.2  # of a step: covers mid-month stamps and undeclared calendars
_SPARSEST = 100  # steps of the axis for each stamp


@dataclass(frozen=True)
class TimeAxis:
    """Increasing stamps, each a whole number of equal steps after the first."""

    stamps: np.ndarray
    ticks: np.ndarray  # of each stamp, from 0; a skipped tick is a gap in the data
    length: float  # of a step: in months, in seconds, or in the units of plain numbers
    monthly: bool  # whether steps are counted in calendar months; or if shorter, in `Slots`

    @classmethod
    def of(cls, stamps: np.ndarray) -> "TimeAxis":
        """The axis of sorted, decoded stamps."""
        if len(stamps) < 2:
            raise ValueError(f"A time series needs at least 2 time steps; got {len(stamps)}.")
        gaps = np.diff(calendars.in_seconds(stamps))
        if (repeated := np.flatnonzero(gaps == 0)).size:
            raise ValueError(
                f"The time {describe(stamps[repeated[0]])} appears more than once. Drop the "
                "duplicate, as with .drop_duplicates('time'), or put it in another member."
            )
        length, monthly = float(np.quantile(gaps, 0.5, method="lower")), False
        if calendars.calendar_of(stamps) is not None:
            months = round(length / (30.44 * DAY))
            four_weekly = (gaps % (28 * DAY) == 0).all()
            if months and abs(length / DAY - 30.44 * months) < 2.5 + 0.3 * months:
                length, monthly = (length, False) if four_weekly else (months, True)
            elif (gaps % length).any() and (slots := Slots.of(stamps, length / DAY)):
                length, monthly = 12 / slots.count, True
        ticks = cls(stamps, np.zeros(0, int), length, monthly).count_ticks(stamps)
        if stamps.dtype.kind in "iuf":
            _check_not_dates(stamps, ticks, length)
        if ticks[-1] > _SPARSEST * len(ticks):
            wide = int(np.argmax(gaps))
            raise ValueError(
                f"The jump from {describe(stamps[wide])} to {describe(stamps[wide + 1])} would "
                "leave the series almost all gaps. Check that stamp, or fit the parts separately."
            )
        return cls(stamps, ticks, length, monthly).unrounded()

    def unrounded(self) -> "TimeAxis":
        """With the step of the whole record. Between rounded decimal years, each is a bit off."""
        if self.stamps.dtype.kind not in "iuf":
            return self
        since = self.stamps.astype(float) - float(self.stamps[0])
        if np.ptp(since - self.ticks * self.length) < 1e-6 * self.length:
            return self
        slope = float(np.polyfit(self.ticks, since, 1)[0])
        rounding = np.ptp(since - self.ticks * slope) + np.ptp(np.diff(since) / np.diff(self.ticks))
        simple = 1 / round(1 / slope) if slope < 1 else float(round(slope))
        fits = np.ptp(since - self.ticks * simple) <= rounding
        return replace(self, length=simple if fits else slope)

    def as_attrs(self) -> dict[str, Any]:
        """Its first stamp and its step, by which parameters remember what their tick 0 was."""
        first, kind = self.stamps[0], self.stamps.dtype.kind
        unit = "months" if self.monthly else "seconds" if kind in "MO" else "1"
        attrs = {"time_step": float(self.length), "time_step_units": unit}
        if kind == "O":
            return {"first_time": str(first), "calendar": first.calendar, **attrs}
        seconds = calendars.in_seconds(self.stamps[:1])[0]
        return {
            "first_time": str(first.astype("M8[s]")) if kind == "M" else float(seconds),
            **attrs,
        }

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> "TimeAxis":
        """The reverse of `as_attrs`, with only the first stamp."""
        first = attrs["first_time"]
        if "calendar" in attrs:
            fields = map(int, re.findall(r"^-?\d+|\d+", first))
            first = cftime.datetime(*fields, calendar=attrs["calendar"])
        elif isinstance(first, str):
            first = np.datetime64(first)
        monthly = attrs["time_step_units"] == "months"
        return cls(np.array([first]), np.zeros(1, int), attrs["time_step"], monthly)

    @property
    def size(self) -> int:
        """The number of steps from the first stamp to the last, gaps included."""
        return int(self.ticks[-1]) + 1

    @property
    def steps_a_year(self) -> float | None:
        calendar = calendars.calendar_of(self.stamps)
        if calendar is None:
            return None
        return (12 if self.monthly else calendars.days_a_year(calendar) * DAY) / self.length

    @property
    def steps_a_day(self) -> float | None:
        """None unless there are two or more."""
        within_days = self.steps_a_year and not self.monthly and 2 * self.length <= DAY
        return DAY / self.length if within_days else None

    @property
    def year_phase(self) -> float:
        """The share of the calendar year that has passed in the middle of the first step."""
        if (steps := self.steps_a_year) is None:
            return 0.0
        if self.slots is not None or (self.monthly and self.length == 1):
            return (self._origin + 0.5) / steps % 1
        if self.monthly:
            month = calendars.in_months(self.stamps[:1])[0] % 12
            return (month // self.length + 0.5) / steps % 1
        first = self.stamps[0] if self.stamps.dtype.kind == "O" else pd.Timestamp(self.stamps[0])
        days = first.timetuple().tm_yday - 0.5
        return days / calendars.days_a_year(str(calendars.calendar_of(self.stamps)))

    def locate(self, stamps: np.ndarray, what: str) -> np.ndarray:
        """The tick of each of some sorted stamps, matched by calendar period."""
        self._check_comparable(stamps, what)
        dated = calendars.calendar_of(stamps) is not None
        if dated != (calendars.calendar_of(self.stamps) is not None):
            return self._locate_years(stamps, dated, what)
        try:
            ticks = self.count_ticks(stamps)
        except ValueError as error:
            raise ValueError(f"The times of {what} do not match the data's. {error}") from None
        if calendars.calendar_of(stamps) == calendars.calendar_of(self.stamps):
            same = calendars.in_seconds(self.stamps) == calendars.in_seconds(stamps[:1])
            if same.any():
                return ticks + self.ticks[same][0]
        # Medians, because stamps on an undeclared calendar drift across the ends of periods.
        offset = np.median(self._period(stamps) - ticks) - self._origin
        if abs(offset - round(offset)) > 0.4 and not self._has_named_periods:
            raise ValueError(
                f"The times of {what} fall between the data's: {describe(stamps[0])} is about "
                "halfway through a step. Give them the data's time coordinate."
            )
        return ticks + int(np.floor(offset + 0.5))

    def stamps_at(self, ticks: np.ndarray) -> np.ndarray:
        """Stamps for any ticks, continuing the pattern where the data have none."""
        before = np.clip(np.searchsorted(self.ticks, ticks, side="right") - 1, 0, None)
        base, ahead = self.stamps[before], ticks - self.ticks[before]
        if self.stamps.dtype.kind in "iuf":
            later = base + ahead * self.length
            if base.dtype.kind == "f":
                return later.astype(base.dtype)
            whole = later.round().astype(np.int64)
            return whole.astype(base.dtype) if (whole.astype(base.dtype) == whole).all() else whole
        if self.slots is not None:
            return self._in_slots(self.slots, base, ahead)
        if self.stamps.dtype.kind == "O":
            return self._shifted(base, self.stamps[-24:], ahead)
        kind = f"{self.stamps.dtype.kind}8"
        if self.monthly:
            dates, recent = (pd.DatetimeIndex(s).as_unit("us") for s in (base, self.stamps[-24:]))
            later = _as_numpy(self._shifted(dates, recent, ahead))
        else:
            later = base.astype(f"{kind}[us]") + (ahead * self.length * 1e6).astype("m8[us]")
        # Nanoseconds reach only from 1678 to 2261.
        in_range = (np.abs(later.astype(np.int64)) < np.iinfo(np.int64).max // 1000).all()
        return later.astype(self.stamps.dtype) if in_range else calendars.representable(later)

    def _in_slots(self, slots: Slots, base: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        numbers = slots.locate(base)[0] + ahead
        if base.dtype.kind != "M":
            return np.where(ahead == 0, base, np.array(slots.stamps(numbers, base[0])))
        later = slots.stamps(numbers, pd.Timestamp(base[0]).as_unit("us"))
        return calendars.representable(np.where(ahead == 0, base, _as_numpy(later)))

    @cached_property
    def slots(self) -> Slots | None:
        in_slots = self.monthly and self.length < 1
        return Slots(round(12 / self.length)).like(self.stamps) if in_slots else None

    def _shifted(self, base: Any, recent: Any, ahead: np.ndarray) -> np.ndarray:
        pairs = zip(base, (ahead * self.length).tolist(), strict=True)
        if not self.monthly:
            return np.array([date + datetime.timedelta(seconds=n) for date, n in pairs])
        month_end = all(date.day == calendars.days_in_month(date) for date in recent)
        return np.array([calendars.add_months(date, round(n), month_end) for date, n in pairs])

    @property
    def _has_named_periods(self) -> bool:
        """Whether a step is a calendar year, month or day."""
        dated = calendars.calendar_of(self.stamps) is not None
        return dated and self.length in ((1, 12) if self.monthly else (DAY,))

    @property
    def _origin(self) -> float:
        return float(np.quantile(self._period(self.stamps) - self.ticks, 0.5, method="lower"))

    def _position(self, stamps: np.ndarray) -> np.ndarray:
        if self.slots is not None:
            return self.slots.like(stamps).locate(stamps)[0].astype(float)
        measure = calendars.in_months if self.monthly else calendars.in_seconds
        return measure(stamps) / self.length

    def _period(self, stamps: np.ndarray) -> np.ndarray:
        position = self._position(stamps)
        return np.floor(position) if self._has_named_periods else position

    def count_ticks(self, stamps: np.ndarray) -> np.ndarray:
        """The ticks of some stamps, counted from the first of them."""
        jumps = np.diff(self._position(stamps))
        whole = np.round(jumps)
        uneven = (whole < 1) | (np.abs(jumps - whole) > _SLACK)
        if uneven.any() and self._has_named_periods:
            # One reading a day at varying hours, or one a month on varying days.
            whole = np.diff(self._period(stamps))
            uneven = uneven & (whole < 1).any()
        if uneven.any():
            first = int(np.argmax(uneven))
            raise ValueError(
                f"The step from {describe(stamps[first])} to {describe(stamps[first + 1])} is "
                f"{jumps[first]:.3g} times the usual one, {self.describe_length()}. Time must be "
                "regular: drop the odd steps with .isel or .sel, or use .resample."
            )
        return np.concatenate([[0], np.cumsum(whole)]).astype(int)

    def describe_length(self) -> str:
        if self.monthly:
            return f"{self.length:g} month" + "s" * (self.length != 1)
        plain = self.stamps.dtype.kind in "iuf"
        return f"{self.length:g}" if plain else str(datetime.timedelta(seconds=self.length))

    def _check_comparable(self, stamps: np.ndarray, what: str) -> None:
        mine, theirs = calendars.calendar_of(self.stamps), calendars.calendar_of(stamps)
        if mine and theirs and mine != theirs and not self.monthly:
            raise ValueError(
                f"The data are on the {mine} calendar and {what} on the {theirs} one, so their "
                f"days differ. Use .convert_calendar({mine!r})."
            )

    def _locate_years(self, stamps: np.ndarray, dated: bool, what: str) -> np.ndarray:
        """Match dates with plain year numbers, for annual data."""
        years = np.floor(calendars.in_months(stamps) / 12 if dated else stamps.astype(float))
        annual = self.length == (1 if dated else 12) and self.monthly != dated
        if not annual or (np.diff(years) < 1).any():
            kinds = ("plain numbers", "dates") if dated else ("dates", "plain numbers")
            raise ValueError(
                f"The data's times are {kinds[0]} and those of {what} are {kinds[1]}. Give both "
                "the same kind of time coordinate. Years may stand for finer dates only if there "
                "are two or more, and none is skipped."
            )
        return (years - np.floor(self._origin)).astype(int)


def _check_not_dates(stamps: np.ndarray, ticks: np.ndarray, length: float) -> None:
    """Numbers that spell dates would pass for a shorter step, with many of them skipped."""
    skips = np.flatnonzero(np.diff(ticks) > 1)
    firsts = np.count_nonzero(stamps[skips + 1].astype(float) % 100 == 1)
    in_last_digit = length < 0.2 and abs(np.log10(length) - round(np.log10(length))) < 0.02
    if in_last_digit and 1000 < stamps[0] < 3000 and ticks[-1] > 1.02 * len(ticks) + 1:
        kind = "years that are too coarsely rounded to tell their step, or with the month appended"
    elif length == 1 and stamps[0] > 100_000 and firsts > max(len(skips) / 2, 1):
        kind = "years with the number of a week or a day appended"
    else:
        return
    raise ValueError(
        f"The times {stamps[skips[0]]:.10g}, {stamps[skips[0] + 1]:.10g} and so on look like "
        f"{kind}. Give them as dates, as with pandas.date_range or pandas.to_datetime."
    )


def _as_numpy(dates: Iterable[pd.Timestamp]) -> np.ndarray:
    return np.array([date.to_datetime64() for date in dates], "M8[us]")


def common_axis(stamps: Mapping[str, np.ndarray]) -> TimeAxis:
    """The axis of all files if they follow each other regularly, or else of the longest."""
    longest = np.sort(max(stamps.values(), key=len))
    kinds = {(times.dtype.kind, calendars.calendar_of(times)) for times in stamps.values()}
    if len(longest) > 2:
        _check_same_length(stamps, TimeAxis.of(longest))
    if len(kinds) == 1:
        merged = longest
        for times in sorted(stamps.values(), key=min):
            if len(merged) < 2 or times.min() > merged[-1] or times.max() < merged[0]:
                merged = np.union1d(merged, times)
        with suppress(ValueError):  # files that stamp their periods differently
            axis = TimeAxis.of(merged)
            if (
                len(longest) < 2
                or np.isclose(axis.length, TimeAxis.of(longest).length)
                or axis.slots
            ):
                return axis
    return TimeAxis.of(longest)


def _check_same_length(stamps: Mapping[str, np.ndarray], usual: TimeAxis) -> None:
    """A month's mean would otherwise pass for the value of its first day."""
    for source, times in stamps.items():
        if len(times) > 4 and calendars.calendar_of(times) and calendars.calendar_of(usual.stamps):
            gap, own = (
                np.diff(np.sort(calendars.in_seconds(t))).min() for t in (times, usual.stamps)
            )
            if gap > 11 * own:
                raise ValueError(
                    f"The time step of {source} is {gap / own:.0f} times that of another file, "
                    f"{usual.describe_length()}. Read them separately, and resample one."
                )


def requested_stamps(time: Any, axis: TimeAxis | None = None) -> np.ndarray:
    """The sorted stamps in a ``time=`` argument. A slice selects from those of ``axis``."""
    if isinstance(time, slice):
        if axis is None:
            raise ValueError("There are no data to take a slice of. Pass the times themselves.")
        time = xr.Dataset(coords={"time": axis.stamps})["time"].sel(time=time)
    variable = time if isinstance(time, xr.DataArray) else xr.Variable("time", np.atleast_1d(time))
    if variable.ndim > 1 or variable.size == 0:
        raise ValueError(
            "`time` must be a number of steps, or a non-empty list of dates or numbers."
        )
    return np.sort(decoding.decode(variable))
