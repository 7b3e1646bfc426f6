"""A table whose cells may still be text, with what is needed to point at one in a message."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mpbayes.io.tables.roles import Columns, assigned, column_role, matching, may_be_time


@dataclass(frozen=True)
class Spelling:
    """What the user has said about a table that is ambiguous."""

    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[float | str, ...] = ()
    columns: Columns = field(default_factory=dict)
    var: str | None = None
    header: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ','; got {self.decimal!r}.")


@dataclass(frozen=True)
class Table:
    """The frame's index holds line numbers, or row numbers for a user's DataFrame."""

    frame: pd.DataFrame
    spelling: Spelling
    source: str = "the table"
    delimiter: str | None = None
    measured: frozenset[str] = frozenset()  # columns of values, whose headers suggest a role
    assumed: Columns = field(default_factory=dict)  # roles that only a column's place suggests

    @classmethod
    def of(
        cls, frame: pd.DataFrame | pd.Series, spelling: Spelling, source: str = "the table"
    ) -> "Table":
        frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
        if frame.columns.nlevels > 1:
            raise ValueError("The DataFrame has several levels of columns. Use .stack() first.")
        frame = frame.rename(columns=str)
        dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        if dated and not {"date", "time"} & {column_role(n) for n in frame if len(n) > 1}:
            frame = frame.rename_axis("date").reset_index()
        elif any(frame.index.names):
            frame = frame.reset_index(drop=frame.index.name in frame)
        elif not (
            spelling.columns
            or any(column_role(name) or may_be_time(name) for name in frame)
            or frame.select_dtypes(exclude="number").size
        ):
            frame = frame.rename_axis("time").reset_index()
        elif not isinstance(frame.index, pd.RangeIndex) and frame.index.dtype.kind not in "iu":
            frame = frame.rename_axis("").reset_index()
        return cls(frame.reset_index(drop=True), spelling, source)

    def __post_init__(self) -> None:
        if self.frame.columns.has_duplicates:
            twice = self.frame.columns[self.frame.columns.duplicated()][0]
            raise ValueError(f"Two columns of {self.source} are called {twice!r}. Rename one.")

    @cached_property
    def values(self) -> str | None:
        """The column that ``var`` names."""
        return None if self.spelling.var is None else matching(self.spelling.var, self.frame)

    @cached_property
    def roles(self) -> dict[str, list[str]]:
        headers = [name for name in self.frame if name not in self.measured]
        return assigned(headers, {**self.spelling.columns, **self.assumed}, self.values)

    @property
    def taken(self) -> list[str]:
        """The columns that have a role."""
        return [name for names in self.roles.values() for name in names]

    def column(self, role: str) -> str | None:
        return self.roles.get(role, [None])[0]

    @property
    def listing(self) -> str:
        """Its columns, for a message."""
        names = list(map(repr, self.frame))
        shown = names if len(names) <= 30 else [*names[:25], "…", *names[-3:]]
        return f"Its columns are {', '.join(shown)}."

    def at(self, row: object) -> str:
        return f"{'line' if self.delimiter else 'row'} {row} of {self.source}"

    def holding(self, frame: pd.DataFrame) -> "Table":
        return replace(self, frame=frame)


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each row's position among the distinct cells; and those, labelled by their first rows."""
    codes = pd.factorize(column)[0]
    if (codes < 0).any():  # which is slower
        codes = pd.factorize(column, use_na_sentinel=False)[0]
    return codes, column[np.diff(np.maximum.accumulate(codes), prepend=-1) > 0]


def as_text(cells: pd.Series) -> pd.Series:
    return cells.astype(str).fillna("").str.strip()
