"""Covariates by year, month or day, for data with shorter time steps."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.data import calendars
from mpbayes.data.calendars import DAY
from mpbayes.data.time import TimeAxis

UTC_OFFSET = "utc_offset"  # an attribute of a covariate: seconds by which its own clock is ahead

_DAYS = {"year": 365.25, "month": 30.44, "day": 1.0}
_PLAUSIBLE_YEARS = 1000  # from the data's; plain numbers further off are not taken for years
_ITERATIONS = 45  # each at least halves the error of the means


@dataclass(frozen=True)
class Periods:
    """The calendar periods of a covariate's values, each of several steps of the data's axis."""

    axis: TimeAxis
    unit: str
    numbers: np.ndarray  # of each value's period, increasing
    offset: float

    @classmethod
    def of(cls, stamps: np.ndarray, axis: TimeAxis, offset: float = 0) -> "Periods | None":
        """None unless the closest of the sorted stamps are a year, a month or a day apart."""
        if axis.steps_a_year is None or len(stamps) < 2:
            return None
        plain = stamps.dtype.kind in "iuf"
        gap = np.diff(calendars.in_seconds(stamps)).min() * (_DAYS["year"] if plain else 1 / DAY)
        unit = next((name for name, days in _DAYS.items() if abs(gap / days - 1) < 0.1), None)
        if unit is None or _DAYS[unit] / _DAYS["year"] * axis.steps_a_year < 1.9:
            return None
        if plain:
            apart = abs(stamps[0] - _position(axis.stamps[:1], "year")[0])
            if unit != "year" or apart > _PLAUSIBLE_YEARS:
                return None
        elif not _on_the_calendar(stamps, axis, unit, offset):
            return None
        numbers = np.floor(stamps if plain else _position(stamps, unit, offset)).astype(int)
        return cls(axis, unit, numbers, offset) if np.diff(numbers).min() == 1 else None

    def ticks(self) -> np.ndarray:
        """Those of the axis that lie in the periods."""
        steps = _DAYS[self.unit] / _DAYS["year"] * (self.axis.steps_a_year or 1)
        first, last = (self.numbers[[0, -1]] - self._middles(np.zeros(1, int))) * steps
        spare = 2 * steps + 0.02 * max(abs(first), abs(last))  # calendars differ in their years
        ticks = np.arange(int(first - spare), int(last + spare))
        return ticks[np.isin(np.floor(self._middles(ticks)), self.numbers)]

    def interpolated(self, values: np.ndarray, ticks: np.ndarray) -> np.ndarray:
        """(member, period, site) values at some ticks: a broken line that keeps each period's mean.

        A period that is absent or NaN stays NaN, and the line ends on either side of it.
        """
        first = self.numbers[0] - 1  # with an empty period at each end, for all that lie outside
        means = np.full((len(values), self.numbers[-1] - first + 2, values.shape[2]), np.nan)
        means[:, self.numbers - first] = np.where(np.isfinite(values), values, np.nan)
        knots = means.copy()
        for _ in range(_ITERATIONS):
            before, after = _slopes(knots)
            knots = means - (after - before) / 8
        middles = self._middles(ticks) - first
        at = np.clip(np.floor(middles).astype(int), 0, means.shape[1] - 1)
        distance = (middles - at - 0.5)[:, None]
        before, after = _slopes(knots)
        return knots[:, at] + distance * np.where(distance < 0, before[:, at], after[:, at])

    def _middles(self, ticks: np.ndarray) -> np.ndarray:
        """Where the middle of each step lies, in periods."""
        axis, stamps = self.axis, self.axis.stamps_at(ticks)
        if axis.monthly and axis.length >= 1:
            months = np.floor(_position(stamps, "month", self.offset))
            return (months // axis.length + 0.5) * axis.length / 12
        return _position(stamps, self.unit, self.offset, whole_days=axis.steps_a_day is None)


def _on_the_calendar(stamps: np.ndarray, axis: TimeAxis, unit: str, offset: float) -> bool:
    """A year's stamp is at its start, middle or end. Any other may be that of a water year."""
    if unit == "day":
        return calendars.calendar_of(stamps) == calendars.calendar_of(axis.stamps)
    halves = 2 * _position(stamps, unit, offset)
    return unit == "month" or bool((np.abs(halves - np.round(halves)) < 0.175).all())


def _slopes(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Before and after each knot. At an end the line goes straight on."""
    rises = np.diff(knots, axis=1, prepend=np.nan, append=np.nan)
    before, after = rises[:, :-1], rises[:, 1:]
    before = np.nan_to_num(np.where(np.isnan(before), after, before))
    return before, np.where(np.isnan(after), before, after)


def _position(
    stamps: np.ndarray, unit: str, offset: float = 0, whole_days: bool = False
) -> np.ndarray:
    """In calendar periods, with a fraction. With ``whole_days``, that of each stamp's noon."""
    seconds = calendars.in_seconds(stamps)
    if unit == "day":
        return (seconds + offset) / DAY
    if offset and stamps.dtype.kind == "M":
        stamps, seconds = stamps + np.timedelta64(int(offset), "s"), seconds + offset
    dates = xr.DataArray(stamps).dt
    days = dates.day - 1 + (0.5 if whole_days else seconds % DAY / DAY)
    months = 12 * dates.year + dates.month - 1 + days / dates.days_in_month
    return months.values / (12 if unit == "year" else 1)
