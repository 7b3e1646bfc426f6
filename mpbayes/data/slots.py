"""Time steps that start again each year, as dekads, pentads and eight-day composites do."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpbayes.data import calendars

_COUNTS = (23, 24, 36, 37, 46, 52, 53, 73)  # in a year
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


@dataclass(frozen=True)
class Slots:
    """A year cut into so many, the last of which takes up the odd days."""

    count: int
    by_days: bool = False  # pentads then pass a leap day on to the year's last, not February's

    @classmethod
    def of(cls, stamps: np.ndarray, usual_days: float) -> "Slots | None":
        """Those in which every stamp has the same place: the start, the middle or the end."""
        for slots in (cls(count) for count in _COUNTS):
            if abs(365 / slots.count - usual_days) < 0.15 * usual_days:
                numbers, offsets = (slots := slots.like(stamps)).locate(stamps)
                inner = offsets[~slots.is_odd(numbers)]
                if (np.diff(numbers) > 0).all() and inner.size and np.ptp(inner) == 0:
                    return slots
        return None

    def like(self, stamps: np.ndarray) -> "Slots":
        """With the leap day where some stamps show it to be, if they do."""
        if self.count != 73:
            return self

        def unevenness(slots: Slots) -> int:
            numbers, offsets = slots.locate(stamps)
            return len(np.unique(offsets[~slots.is_odd(numbers)]))

        return min(self, Slots(self.count, not self.by_days), key=unevenness)

    def locate(self, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each stamp's slot, counted from year 0, and the whole days since that began."""
        dates = pd.DatetimeIndex(stamps) if stamps.dtype.kind == "M" else stamps
        parts = [(date.year, date.month, date.day, date.timetuple().tm_yday) for date in dates]
        year, month, day, in_year = np.transpose(parts)
        if self._in_a_month:
            within = np.minimum((day - 1) // self._days, self._in_a_month - 1)
            months = 12 * year + month - 1
            return months * self._in_a_month + within, day - 1 - within * self._days
        if self.count == 73 and not self.by_days and calendars.calendar_of(stamps) != "360_day":
            in_year = _DAYS_BEFORE[month - 1] + np.where(month == 2, np.minimum(day, 28), day)
        within = np.minimum((in_year - 1) // self._days, self.count - 1)
        return year * self.count + within, in_year - 1 - within * self._days

    def stamps(self, numbers: np.ndarray, like: Any) -> list[Any]:
        """The start of each slot, as a date like another."""
        dates = []
        for year, within in (divmod(number, self.count) for number in numbers.tolist()):
            month, days = 0, within * self._days
            if self._in_a_month:
                month, days = within // self._in_a_month, within % self._in_a_month * self._days
            elif self.count == 73 and not self.by_days:
                month = int(np.searchsorted(_DAYS_BEFORE, days, side="right")) - 1
                days -= int(_DAYS_BEFORE[month])
            dates.append(like.replace(year=year, month=month + 1, day=1) + datetime.timedelta(days))
        return dates

    @property
    def _in_a_month(self) -> int:
        return 0 if self.count % 12 else self.count // 12

    @property
    def _days(self) -> int:
        return round(365 / self.count)

    def is_odd(self, numbers: np.ndarray) -> np.ndarray:
        """Marks the last slots of their month or year, whose length differs from the others'."""
        return (numbers + 1) % (self._in_a_month or self.count) == 0
