"""A long table's rows, split by pandas. If any is irregular, the file is read row by row."""

import io
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from mpbayes.io.tables.header import Rows, split_header
from mpbayes.io.tables.numbers import gap_spellings, plain_decimals
from mpbayes.io.tables.table import Spelling, Table

_END = "\x01"  # a further field on each line, since pandas fills a short one in silence
# Since 3.1 pandas always reads a number as Python does.
_OLDER = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLDER else {}


def table_of(
    text: str, opening: Rows, spelling: Spelling, source: str, delimiter: str
) -> Table | None:
    """``opening`` has the first rows, as Python splits them."""
    header, rows = split_header(opening, spelling, source)
    count, width = len(rows[0][1]), len(header.names)
    if count < width or any(len(cells) != count for _, cells in rows):
        return None
    lines = [line for line, _ in rows]
    known = pd.DataFrame([cells for _, cells in rows], lines, dtype=object)
    sample = Table(header.over(known), spelling, source, delimiter)
    decimals = [header.names.index(name) for name in plain_decimals(sample) if name]
    body = _body(text, lines[0], header.line, delimiter)
    gaps = dict.fromkeys(decimals, (*gap_spellings(spelling), _END))
    frame = _parsed(body, delimiter, count, gaps)
    frame = _parsed(body, delimiter, count, {}) if frame is None and gaps else frame
    if frame is None or len(frame) != body.count(b"\n"):  # a cell may span lines
        return None
    frame.index += lines[0]
    for k in frame.columns[frame.dtypes == object][:-1]:  # noqa: E721
        frame[k] = _stripped(frame[k])
    maybe = frame[frame[0].to_numpy() <= _END]
    blank = maybe.index[(maybe.isna() | maybe.isin(["", _END])).all(axis=1)]
    frame = frame.drop(blank) if len(blank) else frame
    is_whole = (frame[count].to_numpy() == _END).all()
    if not is_whole or (frame[list(range(width, count))] != "").any(axis=None):
        return None
    texts, first = [k for k in range(count) if k not in gaps], frame.iloc[: len(known)]
    if any(header.names[k] in frame[k].to_numpy() for k in texts[:1] if k < width):
        return None  # the header again, spelt otherwise
    if (
        first.index.tolist() != lines
        or first[texts].values.tolist() != known[texts].values.tolist()
    ):
        return None
    return Table(header.over(frame), spelling, source, delimiter)


def _body(text: str, first: int, header: int | None, delimiter: str) -> bytes:
    """From the line ``first``, with comments and repeats of the header left blank."""
    *above, text = text.split("\n", first - 1)
    if header is not None and above[header - 1][:1] != "#":
        text = text.replace(f"\n{above[header - 1]}\n", "\n\n")
    if "\n#" in text:
        text = re.sub(r"\n#([ \t].*)?(?=\n|$)", "\n", text)
    ended = text.rstrip("\n").encode() + b"\n"
    return ended.replace(b"\n", f"{delimiter}{_END}\n".encode())


def _parsed(
    body: bytes, delimiter: str, count: int, gaps: dict[int, tuple[str, ...]]
) -> pd.DataFrame | None:
    """The columns that have ``gaps`` as numbers, and the others as text."""
    with suppress(ValueError):
        return pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if delimiter == " " else delimiter,
            engine="c",
            names=range(count + 1),
            dtype={k: float if k in gaps else object for k in range(count + 1)},
            na_values=gaps,
            keep_default_na=False,
            skipinitialspace=delimiter not in "\t ",
            skip_blank_lines=False,
            **_EXACT,
        )
    return None


def _stripped(cells: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(cells.to_numpy())
    bare = np.array([*map(str.strip, distinct), ""], dtype=object)
    return pd.Series(bare[codes], cells.index, object)
