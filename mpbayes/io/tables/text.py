"""From a text file to a table of strings: its encoding, delimiter and header."""

import codecs
import csv
import gzip
import io
import itertools
import re
import warnings
import zlib
from collections import Counter
from pathlib import Path

import pandas as pd

from mpbayes.io.tables.roles import column_role, matching, may_be_time
from mpbayes.io.tables.table import Spelling, Table

Rows = list[tuple[int, list[str]]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_LINES, _LONGEST_PREAMBLE = 200, 2000
_DATUM = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'+\-eETZ]*|.*\b\d{4}\b.*")  # a number, or a date


def read_text(path: Path, spelling: Spelling) -> Table:
    text, guessed = _decode(path, spelling.encoding)
    text = re.sub(r"\r\r?\n?", "\n", text).rstrip("\x1a")
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's own hint
    text = "\n" + text[declared.end() :] if declared else text
    try:
        delimiter = declared[1] if declared else _delimiter(text)
        rows = _with_commented_header(_split(text, delimiter), text, delimiter)
    except csv.Error as error:
        raise ValueError(f"Cannot split {path} into fields ({error}). Check its quotes.") from None
    table = table_of(rows, spelling, str(path), delimiter)
    frame = table.frame
    labels = [*frame.columns, *(frame[key].unique() if (key := table.column("station")) else [])]
    if guessed and (odd := next((name for name in labels if not name.isascii()), None)):
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. If {odd!r} is misspelt, pass "
            "the right `encoding`. The numbers are not affected.",
            stacklevel=4,
        )
    return table


def table_of(rows: Rows, spelling: Spelling, source: str, delimiter: str) -> Table:
    """Below any title, and without a row of units or formats under the header."""
    if len(rows) < 2 or max(len(cells) for _, cells in rows) < 2:
        raise ValueError(
            f"{source} is not netCDF, nor a table with a header and rows of two or more fields."
        )
    first = _header(rows, spelling)
    header, body = rows[first][1], [row for row in rows[first + 1 :] if row[1] != rows[first][1]]
    body = body[next((k for k, row in enumerate(body[:3]) if _has_data(row[1])), 0) :]
    if not body:
        raise ValueError(f"{source} has a header but no data.")
    is_one_short = all(len(cells) == len(header) + 1 for _, cells in body)
    if is_one_short and not any(map(column_role, header)):
        header = ["", *header]  # R leaves out the header of its row names
    width = max(k for k, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"Line {line} of {source} has {len(cells)} field(s), but the header on line "
                f"{rows[first][0]} has {width}. Correct or delete that line."
            )
    frame = pd.DataFrame(
        [cells[:width] for _, cells in body], [line for line, _ in body], header[:width], object
    )
    frame = frame.loc[:, (frame.columns != "") | (frame != "").any()]
    return Table(frame, spelling, source, delimiter)


def _has_data(cells: list[str]) -> bool:
    return any(map(_DATUM.fullmatch, cells))


def _decode(path: Path, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    raw = path.read_bytes()
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"Cannot decompress {path} ({error}). It may be cut short.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            f"{path} is an archive or an old workbook. Unpack it, or save it as CSV or .xlsx."
        )
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if not marked and max(even, odd) > len(raw[:400]) / 4:
        marked = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text, guessed = raw.decode(marked or encoding or "utf-8"), False
    except (UnicodeDecodeError, LookupError) as error:
        if encoding and not marked:
            raise ValueError(f"Cannot read {path} as {encoding!r}: {error}.") from None
        text, guessed = raw.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise ValueError(f"{path} is neither netCDF nor text. Convert it to one of them.")
    return text.replace("\ufeff", ""), guessed


def _split(text: str, delimiter: str) -> Rows:
    """The rows that have content, each with its line number."""
    lines = ("\n" if line.startswith(("# ", "#\t", "#\n")) else line for line in io.StringIO(text))
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    stripped = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in stripped if any(cells)]


def _with_commented_header(rows: Rows, text: str, delimiter: str) -> Rows:
    """KNMI and NumPy write the header as the last of the comments."""
    if not rows or not _has_data(rows[0][1]) or any(map(may_be_time, rows[0][1])):
        return rows
    above = list(enumerate(text.split("\n", rows[0][0])[: rows[0][0] - 1], 1))
    for line, comment in reversed(above):
        for _, cells in _split(comment.lstrip("# \t"), delimiter):
            is_header = len(cells) == len(rows[0][1]) and any(map(may_be_time, cells))
            return [(line, cells), *rows] if is_header else rows
    return rows


def _delimiter(text: str) -> str:
    """The one that gives the most rows an equal number of fields. Commas may be decimal marks."""
    # From the end, as a preamble may be long.
    sample = "\n".join(text.rstrip().rsplit("\n", _SAMPLE_LINES)[-_SAMPLE_LINES:])

    def agreement(delimiter: str) -> int:
        widths = Counter(len(cells) for _, cells in _split(sample, delimiter) if len(cells) > 1)
        return max(widths.values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = max(scores.values())
    return next(d for d, score in scores.items() if score >= 0.9 * best) if best > 1 else " "


def _header(rows: Rows, spelling: Spelling) -> int:
    """The position of the header, below any title."""
    last = [cells for _, cells in rows[-_SAMPLE_LINES:]]
    width = Counter(map(len, last)).most_common(1)[0][0]
    top = [cells for _, cells in rows[:_LONGEST_PREAMBLE]]
    filled = [sum(map(bool, cells)) for cells in top]
    enough = max(min(max(filled), width) - 1, 2)
    full = [k for k, count in enumerate(filled) if count >= enough]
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
    wide_enough = (k for k in full if len(top[k]) >= width or k == 0)
    as_wide = (k for k in itertools.chain(asked, timed, placed) if len(top[k]) >= width - 1)
    return next(itertools.chain(as_wide, wide_enough), 0)
