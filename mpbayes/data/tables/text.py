"""From a text file to a table of strings: its encoding, delimiter and header."""

import codecs
import csv
import gzip
import io
import re
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from mpbayes.data.tables.table import TIME_ROLES, Spelling, Table, column_role

Rows = list[tuple[int, list[str]]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_LINES = 200


def read_table(path: Path, spelling: Spelling) -> Table:
    text, guessed = _decode(path, spelling.encoding)
    text = re.sub(r"\r\r?\n?", "\n", text).rstrip("\x1a")
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's own hint
    text = "\n" + text[declared.end() :] if declared else text
    try:
        delimiter = declared[1] if declared else _delimiter(text)
        rows = _split(text, delimiter)
    except csv.Error as error:
        raise ValueError(f"Cannot split {path} into fields ({error}). Check its quotes.") from None
    if len(rows) < 2 or max(len(cells) for _, cells in rows) < 2:
        raise ValueError(
            f"{path} is not netCDF, nor a table with a header and rows of two or more fields."
        )

    first = _header(rows)
    header, body = rows[first][1], [row for row in rows[first + 1 :] if row[1] != rows[first][1]]
    if not body:
        raise ValueError(f"{path} has a header but no data.")
    if not any(map(column_role, header)) and all(
        len(cells) == len(header) + 1 for _, cells in body
    ):
        header = ["", *header]  # R leaves out the header of its row names
    width = max(k for k, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"Line {line} of {path} has {len(cells)} field(s), but the header on line "
                f"{rows[first][0]} has {width}. Correct or delete that line."
            )
    frame = pd.DataFrame(
        [cells[:width] for _, cells in body], [line for line, _ in body], header[:width], object
    )
    frame = frame.loc[:, (frame.columns != "") | (frame != "").any()]
    table = Table(frame, spelling, str(path), delimiter)
    labels = [*frame.columns, *(frame[key].unique() if (key := table.column("station")) else [])]
    if guessed and (odd := next((name for name in labels if not name.isascii()), None)):
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. If {odd!r} is misspelt, pass "
            "the right `encoding`. The numbers are not affected.",
            stacklevel=4,
        )
    return table


def _decode(path: Path, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    raw = path.read_bytes()
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (EOFError, OSError) as error:
        raise ValueError(f"Cannot decompress {path} ({error}). It may be cut short.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(
            f"{path} is a workbook or an archive. Save the sheet as CSV, or unpack it."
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
    lines = ("\n" if line.startswith("# ") else line for line in io.StringIO(text))
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    stripped = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in stripped if any(cells)]


def _delimiter(text: str) -> str:
    """The one that gives the most rows an equal number of fields. Commas may be decimal marks."""
    sample = "\n".join(text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES])

    def agreement(delimiter: str) -> int:
        widths = Counter(len(cells) for _, cells in _split(sample, delimiter) if len(cells) > 1)
        return max(widths.values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = max(scores.values())
    return next(d for d, score in scores.items() if score >= 0.9 * best) if best > 1 else " "


def _header(rows: Rows) -> int:
    """The position of the header, below any title."""
    width = Counter(len(cells) for _, cells in rows[:_SAMPLE_LINES]).most_common(1)[0][0]
    filled = [sum(map(bool, cells)) for _, cells in rows[:_SAMPLE_LINES]]
    enough = max(min(max(filled), width) - 1, 2)
    full = [k for k, count in enumerate(filled) if count >= enough]
    named = (k for k in full if set(map(column_role, rows[k][1])) & set(TIME_ROLES))
    wide_enough = (k for k in full if len(rows[k][1]) >= width or k == 0)
    return next(named, next(wide_enough, 0))
