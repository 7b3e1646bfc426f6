"""From a text file to a table: its encoding, its delimiter and its fields."""

import codecs
import csv
import gzip
import itertools
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from mpbayes.io.tables import bulk
from mpbayes.io.tables.header import (
    LONGEST_PREAMBLE,
    SAMPLE_LINES,
    Rows,
    has_data,
    table_of,
    usual_width,
)
from mpbayes.io.tables.roles import may_be_time
from mpbayes.io.tables.table import Spelling, Table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OPENING_ROWS = 40  # of data, from which a long table's header and types are found


def read_text(path: Path, spelling: Spelling) -> Table:
    text, guessed = _decode(path, spelling.encoding)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's own hint
    text = "\n" + text[declared.end() :] if declared else text
    try:
        delimiter = declared[1] if declared else _delimiter(_ending(text))
        opening = _opening(text, delimiter)
        table = bulk.table_of(text, opening, spelling, str(path), delimiter) if opening else None
        if table is None:
            rows = _with_commented_header(list(_split(text, delimiter)), text, delimiter)
            table = table_of(rows, spelling, str(path), delimiter)
    except csv.Error as error:
        raise ValueError(f"Cannot split {path} into fields ({error}). Check its quotes.") from None
    if guessed:
        frame, key = table.frame, table.column("station")
        labels = [*frame.columns, *(frame[key].unique() if key else [])]
        if odd := next((name for name in labels if not name.isascii()), None):
            warnings.warn(
                f"{path} is not UTF-8, so it was read as Windows-1252. If {odd!r} is misspelt, "
                "pass the right `encoding`. The numbers are not affected.",
                stacklevel=4,
            )
    return table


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


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that have content, each with its line number."""
    lines = ("\n" if line.startswith(("# ", "#\t", "#\n")) else line for line in _lines(text))
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    stripped = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return ((line, cells) for line, cells in stripped if any(cells))


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _ending(text: str) -> str:
    """The last lines, which show the table's form however long its preamble is."""
    start = len(text.rstrip())
    for _ in range(SAMPLE_LINES):
        start = max(text.rfind("\n", 0, start), 0)
    return text[start:]


def _opening(text: str, delimiter: str) -> Rows:
    """The rows down to some way into the data; or none, if the table is short."""
    if not (last := list(_split(_ending(text), delimiter))):
        return []
    width, rows, run = usual_width(last), [], 0
    for line, cells in itertools.islice(_split(text, delimiter), LONGEST_PREAMBLE):
        rows.append((line, cells))
        run = run + 1 if len(cells) == width and has_data(cells) else 0
        if run >= max(_OPENING_ROWS, 0.6 * len(rows)):
            return _with_commented_header(rows, text, delimiter)
    return []


def _with_commented_header(rows: Rows, text: str, delimiter: str) -> Rows:
    """KNMI and NumPy write the header as the last of the comments above the data."""
    width = usual_width(rows) if rows else 0
    of_data = (k for k, (_, cells) in enumerate(rows) if len(cells) == width and has_data(cells))
    for k in itertools.islice(of_data, 20):  # a legend may pass for data
        above, line = rows[k - 1][0] if k else 0, rows[k][0]
        between = list(itertools.islice(enumerate(_lines(text), 1), above, line - 1))
        comments = (
            (at, _split(comment.lstrip("# \t"), delimiter)) for at, comment in between[::-1]
        )
        at, cells = next(((at, row[1]) for at, found in comments for row in found), (0, []))
        is_header = len(cells) == width and any(map(may_be_time, cells))
        if is_header and not any(map(may_be_time, rows[k][1])):
            return [*rows[:k], (at, cells), *rows[k:]]
    return rows


def _delimiter(sample: str) -> str:
    """The one that gives the most rows an equal number of fields. Commas may be decimal marks."""

    def agreement(delimiter: str) -> int:
        widths = Counter(len(cells) for _, cells in _split(sample, delimiter) if len(cells) > 1)
        return max(widths.values(), default=0)

    scores = {mark: agreement(mark) if mark in sample else 0 for mark in "\t;|,"}
    best = max(scores.values())
    return next(d for d, score in scores.items() if score >= 0.9 * best) if best > 1 else " "
