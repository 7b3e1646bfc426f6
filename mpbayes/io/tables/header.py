"""Finding the header among a table's rows of text, or that it has none."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass

import pandas as pd

from mpbayes.io.tables.roles import column_role, matching, may_be_time
from mpbayes.io.tables.table import Spelling, Table

Rows = list[tuple[int, list[str]]]  # each with its line number

SAMPLE_LINES, LONGEST_PREAMBLE = 200, 2000
_DATUM = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'+\-eETZ]*|.*\b\d{4}\b.*")  # a number, or a date
_DATED = re.compile(r"(1[5-9]|2[0-5])\d\d([-/.]?\d\d){0,2}")
_HOW = "with `header` (--header on the command line), as in ['station', 'date', 'rain']"


@dataclass(frozen=True)
class Header:
    names: list[str]
    line: int | None  # None if the user gave it

    def over(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Named, and without the columns that have neither a name nor content."""
        kept = [k for k, name in enumerate(self.names) if name or (cells[k] != "").any()]
        return cells[kept].set_axis([self.names[k] for k in kept], axis=1)


def table_of(rows: Rows, spelling: Spelling, source: str, delimiter: str) -> Table:
    header, body = split_header(rows, spelling, source)
    width = len(header.names)
    odd = [(line, cells) for line, cells in body if len(cells) < width or any(cells[width:])]
    if odd:
        raise _misfit(header, odd, len(body), source)
    cells = pd.DataFrame([row[:width] for _, row in body], [line for line, _ in body], dtype=object)
    return Table(header.over(cells), spelling, source, delimiter)


def split_header(rows: Rows, spelling: Spelling, source: str) -> tuple[Header, Rows]:
    """The header, below any title; and the rows under it, but for one of units or formats."""
    if len(rows) < 2 or max(len(cells) for _, cells in rows) < 2:
        raise ValueError(
            f"{source} is not netCDF, nor a table with a header and rows of two or more fields."
        )
    first = _position(rows, spelling)
    (line, names), below = rows[first], rows[first + 1 :]
    is_data = _is_like_data(names, below[:20])
    if spelling.header and is_data:
        return Header(list(spelling.header), None), rows[first:]
    if is_data:
        raise ValueError(
            f"{source} has no header: line {line} holds data, {', '.join(names[:8])}. Name its "
            f"{len(names)} columns {_HOW}."
        )
    body = [row for row in below if row[1] != names]
    body = body[next((k for k, row in enumerate(body[:3]) if has_data(row[1])), 0) :]
    if not body:
        raise ValueError(f"{source} has a header but no data.")
    if spelling.header:
        return Header(list(spelling.header), None), body
    is_one_short = all(len(cells) == len(names) + 1 for _, cells in body)
    if is_one_short and any(cells[-1] for _, cells in body) and not any(map(column_role, names)):
        names = ["", *names]  # R leaves out the header of its row names
    return Header(names[: max(k for k, name in enumerate(names) if name) + 1], line), body


def has_data(cells: list[str]) -> bool:
    return any(map(_DATUM.fullmatch, cells))


def usual_width(rows: Rows) -> int:
    return Counter(len(cells) for _, cells in rows[-SAMPLE_LINES:]).most_common(1)[0][0]


def are_dates(names: list[str]) -> bool:
    """Whether headers are years or dates in order."""
    return len(names) > 1 and all(map(_DATED.fullmatch, names)) and names == sorted(set(names))


def _misfit(header: Header, odd: Rows, count: int, source: str) -> ValueError:
    """If most rows differ from the header, the fault is not theirs."""
    (line, cells), width = odd[0], len(header.names)
    named = "`header`" if header.line is None else f"the header on line {header.line}"
    if len(odd) > count / 2:
        return ValueError(
            f"Most lines of {source} have {usual_width(odd)} field(s), but {named} has {width}. "
            f"Name every column {_HOW}."
        )
    return ValueError(
        f"Line {line} of {source} has {len(cells)} field(s), but {named} has {width}. Give it a "
        "field for each column, with quotes round any that holds the delimiter. If it is a note, "
        "start it with '# '."
    )


def _is_like_data(cells: list[str], below: Rows) -> bool:
    """Whether a row has numbers where those below it do, and is not a header of ids or years."""
    numbers = [cell for cell in cells if _DATUM.fullmatch(cell)]
    if not numbers or any(len(cell) > 1 and column_role(cell) for cell in cells):
        return False
    if are_dates(numbers) and not _DATUM.fullmatch(cells[0]):
        return False
    # Up to the first number, since values and flags may be missing in any row.
    start = cells[: cells.index(numbers[0]) + 1]
    kinds = [(bool(cell), bool(_DATUM.fullmatch(cell))) for cell in start]
    alike = [
        [(bool(cell), bool(_DATUM.fullmatch(cell))) for cell in row[: len(start)]] == kinds
        for _, row in below
        if len(row) == len(cells)
    ]
    return sum(alike) > len(below) / 2


def _position(rows: Rows, spelling: Spelling) -> int:
    """That of the header below any title; or if there is none, of the first row of data."""
    width, top = usual_width(rows), [cells for _, cells in rows[:LONGEST_PREAMBLE]]
    filled = [sum(map(bool, cells)) for cells in top]
    enough = max(min(max(filled), width) - 1, 2)
    full = [k for k, count in enumerate(filled) if count >= enough]
    # A legend may have as many commas as the table.
    full.sort(key=lambda k: any(" = " in cell or ": " in cell for cell in top[k]))
    wanted = [name for names in spelling.columns.values() for name in names]

    def has_times_below(k: int, column: int) -> bool:
        below = (cell for cells in top[k + 1 : k + 7] for cell in cells[column : column + 1])
        return any(map(_DATUM.fullmatch, below))

    asked = (k for k in full if any(matching(name, top[k]) for name in wanted))
    timed = (
        k
        for k in full
        if any(may_be_time(cell) and has_times_below(k, c) for c, cell in enumerate(top[k]))
    )
    placed = (k for k in full if {"lat", "lon"} <= set(map(column_role, top[k])))
    as_wide = (k for k in itertools.chain(asked, timed, placed) if len(top[k]) >= width - 1)
    # Rows of data may have many empty cells, so one that opens the table need not be full.
    opening = (k for k, cells in enumerate(top) if len(cells) == width and has_data(cells))
    bare = (k for k in itertools.islice(opening, 1) if _is_like_data(top[k], rows[k + 1 : k + 21]))
    wide_enough = (k for k in full if len(top[k]) >= width or k == 0)
    named = next(as_wide, None)
    if named is not None:
        return named
    first = next(wide_enough, 0)
    data = next(bare, first)
    is_title = any(" = " in cell or ": " in cell for cell in top[first])
    return data if data < first or is_title else first
