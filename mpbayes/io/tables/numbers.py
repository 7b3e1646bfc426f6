"""Cells as numbers, whichever way their marks and their gaps are written."""

import re
from functools import cache
from itertools import chain, islice

import numpy as np
import pandas as pd

from mpbayes.io.tables.table import Spelling, Table

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "null", "none", "missing", "m"}
_MISSING |= {"-", "--", "---", "–", "—", ".", "?", "\\n"}
_NUMERAL = re.compile(r"[-+−]?[\d.,' \u00a0]+([eE][-+]?\d+)?")
_DECIMAL = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
_MOST_PROOFS = 5000
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")


@cache
def _grouped(mark: str) -> re.Pattern[str]:
    """Matches a number in which ``mark`` could separate thousands."""
    other = "," if mark == "." else r"\."
    return re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+({other}\d*)?")


def _is_missing(table: Table, cell: object) -> bool:
    return pd.isna(cell) or str(cell).lower() in _MISSING or cell in table.spelling.missing


def gap_spellings(spelling: Spelling) -> set[str]:
    """The usual ways to write a gap, and the user's."""
    cased = {case(word) for word in _MISSING for case in (str.lower, str.upper, str.title)}
    return {*cased, "NaN", *(word for word in spelling.missing if isinstance(word, str))}


def plain_decimals(table: Table) -> list[str]:
    """The columns without a role in which points are decimal marks. The first may hold labels."""
    free = [name for name in table.frame.columns[1:] if name not in table.taken]
    cells = dict(zip(free, table.frame[free].to_numpy().T, strict=True))
    decimals = {name: next(filter(_DECIMAL.fullmatch, own), None) for name, own in cells.items()}
    found = [name for name, cell in decimals.items() if cell and is_numeric(table, name)]
    try:
        texts = [cell for name in found for cell in cells[name] if not _is_missing(table, cell)]
        return found if (table.spelling.decimal or _decimal_mark(table, texts)) == "." else []
    except ValueError:  # later rows may tell
        return []


def as_numbers(table: Table, columns: list[str]) -> np.ndarray:
    """The columns as (row, column) floats, with NaN for gaps."""
    part = table.frame[columns]
    values, typed = np.empty(part.shape), np.array([d.kind in "iuf" for d in part.dtypes])
    values[:, typed] = part.loc[:, typed].to_numpy(float, na_value=np.nan)
    if not typed.all():
        values[:, ~typed] = _from_text(table, part.loc[:, ~typed])
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0].tolist()
        raise ValueError(
            f"The column {columns[column]!r} is infinite on {table.at(part.index[row])}. Correct "
            "the value, or leave it empty."
        )
    return values


def _from_text(table: Table, part: pd.DataFrame) -> np.ndarray:
    """Each distinct spelling is read once."""
    codes, cells = pd.factorize(part.to_numpy(object).ravel())
    gaps = _MISSING | {word.lower() for word in table.spelling.missing if isinstance(word, str)}
    texts = ["nan" if text.lower() in gaps else text for text in map(str, cells)]
    mark, numbers = table.spelling.decimal or _decimal_mark(table, texts), []
    for code, text in enumerate(texts):
        try:
            numbers.append(_number(text, mark))
        except ValueError:
            row, column = divmod(int(np.argmax(codes == code)), part.shape[1])
            raise ValueError(
                f"{cells[code]!r}, in the column {part.columns[column]!r} on "
                f"{table.at(part.index[row])}, is not a number. Correct it, or if it marks a "
                f"gap, pass missing={cells[code]!r}."
            ) from None
    return np.array([*numbers, np.nan])[codes].reshape(part.shape)


def is_numeric(table: Table, column: str) -> bool:
    """Whether a column is meant to hold numbers, even if a few of its cells are spoilt."""
    own = table.frame[column]
    if own.dtype.kind in "iuf":
        return bool(own.notna().any())
    cells = [cell for cell in own.unique()[:200] if not _is_missing(table, cell)]
    return sum(bool(_NUMERAL.fullmatch(str(cell))) for cell in cells) > len(cells) / 2


def is_text(table: Table, column: str) -> bool:
    """Whether a column has words and not one number. A column that has both is refused later."""
    if (own := table.frame[column]).dtype.kind in "iuf":
        return False
    cells = (str(cell) for cell in own.unique() if not _is_missing(table, cell))
    if (first := next(cells, None)) is None:
        return False
    return not any(cell == "inf" or _NUMERAL.fullmatch(cell) for cell in chain([first], cells))


def _number(text: str, mark: str) -> float:
    thousands = "," if mark == "." else "."
    if not text.isascii() or " " in text or "'" in text:
        text = _unspaced(text)
    if "_" in text or (thousands in text and not _grouped(thousands).fullmatch(text)):
        raise ValueError(text)
    return float(text.replace(thousands, "").replace(mark, "."))


def _unspaced(text: str) -> str:
    return _SPACED.sub("", text).replace("−", "-")


def _decimal_mark(table: Table, texts: list[str]) -> str:
    """The mark that the cells prove; else the usual one for the delimiter, if that is safe."""
    holders = {mark: [text for text in texts if mark in text] for mark in ".,"}
    proofs = {}
    for mark, marked in holders.items():
        found = (text for text in marked if not _grouped(mark).fullmatch(_unspaced(text)))
        proofs[mark] = len(list(islice(found, _MOST_PROOFS)))
    if any(proofs.values()):
        return max(proofs, key=lambda mark: proofs[mark])
    has_points = any(dtype.kind == "f" for dtype in table.frame.dtypes)
    usual, unusual = (",", ".") if table.delimiter == ";" and not has_points else (".", ",")
    if holders[unusual]:
        raise ValueError(
            f"In {table.source}, {holders[unusual][0]!r} could have a decimal mark or a thousands "
            "mark. Pass decimal='.' or decimal=',' (--decimal on the command line)."
        )
    return usual
