"""A table whose cells may still be text, with what is needed to point at one in a message."""

from dataclasses import dataclass, replace

import pandas as pd

from mpbayes.data.names import plain, role_of_name

_COLUMNS = {
    "station": "station station_id stationid station_code station_no station_number stn stn_id "
    "site site_id site_code id code location loc station_name site_name name",
    "date": "date datetime date_time timestamp valid_time yyyymmdd yyyymm year_month datum fecha",
    "time": "time t",
    "year": "year yr yyyy",
    "month": "month mon mo mm",
    "day": "day dy dd",
    "hour": "hour hr hh",
    "minute": "minute",
}
TIME_ROLES = ("date", "time", "year", "month", "day", "hour", "minute")


@dataclass(frozen=True)
class Spelling:
    """What the user has said about a table that is ambiguous."""

    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[float | str, ...] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ','; got {self.decimal!r}.")


def column_role(name: object) -> str | None:
    """What a header commonly means: a part of the time, a station, a member or a position."""
    roles = (role for role, names in _COLUMNS.items() if plain(name) in names.split())
    return next(roles, None) or role_of_name(str(name))


@dataclass(frozen=True)
class Table:
    """The frame's index holds line numbers, or row numbers for a user's DataFrame."""

    frame: pd.DataFrame
    spelling: Spelling
    source: str = "the table"
    delimiter: str | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame | pd.Series, spelling: Spelling) -> "Table":
        frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
        if frame.columns.nlevels > 1:
            raise ValueError("The DataFrame has several levels of columns. Use .stack() first.")
        frame = frame.rename(columns=str)
        dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        if dated and not {"date", "time"} & set(map(column_role, frame)):
            frame = frame.rename_axis("date").reset_index()
        elif any(frame.index.names):
            frame = frame.reset_index(drop=frame.index.name in frame)
        elif not any(map(column_role, frame)) and not frame.select_dtypes(exclude="number").size:
            frame = frame.rename_axis("time").reset_index()
        elif not isinstance(frame.index, pd.RangeIndex) and frame.index.dtype.kind not in "iu":
            frame = frame.rename_axis("").reset_index()
        return cls(frame.reset_index(drop=True), spelling)

    def __post_init__(self) -> None:
        if self.frame.columns.has_duplicates:
            twice = self.frame.columns[self.frame.columns.duplicated()][0]
            raise ValueError(f"Two columns of {self.source} are called {twice!r}. Rename one.")

    def column(self, role: str) -> str | None:
        """The column with a role; among several, the one whose name says it most clearly."""
        found = [name for name in self.frame if column_role(name) == role]
        order = _COLUMNS.get(role, "").split()
        return min(found, key=lambda name: order.index(plain(name)) if order else 0, default=None)

    def at(self, row: object) -> str:
        return f"{'line' if self.delimiter else 'row'} {row} of {self.source}"

    def holding(self, frame: pd.DataFrame) -> "Table":
        return replace(self, frame=frame)
