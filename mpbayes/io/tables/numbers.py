"""Cells as numbers, whichever way their marks and their gaps are written."""

import re

import numpy as np
import pandas as pd

from mpbayes.io.tables.table import Table

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "null", "none", "missing", "m"}
_MISSING |= {"-", "--", "---", "–", "—", ".", "?", "\\n"}
_NUMERAL = re.compile(r"[-+−]?[\d.,' \u00a0]+([eE][-+]?\d+)?")
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")


def _grouped(mark: str) -> re.Pattern[str]:
    """Matches a number in which ``mark`` could separate thousands."""
    other = "," if mark == "." else r"\."
    return re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+({other}\d*)?")


def _is_missing(table: Table, cell: object) -> bool:
    return pd.isna(cell) or str(cell).lower() in _MISSING or cell in table.spelling.missing


def as_numbers(table: Table, columns: list[str]) -> np.ndarray:
    """The columns as (row, column) floats, with NaN for gaps."""
    part = table.frame[columns]
    if all(dtype.kind in "iuf" for dtype in part.dtypes):
        values = part.to_numpy(float, na_value=np.nan)
    else:
        # Each distinct spelling is read once.
        codes, cells = pd.factorize(part.to_numpy(object).ravel(), use_na_sentinel=False)
        texts = [
            "nan" if _is_missing(table, cell) else _SPACED.sub("", str(cell)).replace("−", "-")
            for cell in cells
        ]
        mark, numbers = table.spelling.decimal or _decimal_mark(table, texts), []
        for code, text in enumerate(texts):
            try:
                numbers.append(_number(text, mark))
            except ValueError:
                row, column = divmod(int(np.argmax(codes == code)), len(columns))
                raise ValueError(
                    f"{cells[code]!r}, in the column {columns[column]!r} on "
                    f"{table.at(part.index[row])}, is not a number. Correct it, or if it marks a "
                    f"gap, pass missing={cells[code]!r}."
                ) from None
        values = np.array(numbers)[codes].reshape(part.shape)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0].tolist()
        raise ValueError(
            f"The column {columns[column]!r} is infinite on {table.at(part.index[row])}. Correct "
            "the value, or leave it empty."
        )
    return values


def is_numeric(table: Table, column: str) -> bool:
    """Whether a column is meant to hold numbers, even if a few of its cells are spoilt."""
    cells = [c for c in table.frame[column].unique()[:200] if not _is_missing(table, c)]
    return sum(bool(_NUMERAL.fullmatch(str(cell))) for cell in cells) > len(cells) / 2


def is_text(table: Table, column: str) -> bool:
    """Whether a column has words and not one number. A column that has both is refused later."""
    cells = [str(cell) for cell in table.frame[column].unique() if not _is_missing(table, cell)]
    return bool(cells) and not any(cell == "inf" or _NUMERAL.fullmatch(cell) for cell in cells)


def _number(text: str, mark: str) -> float:
    thousands = "," if mark == "." else "."
    if "_" in text or (thousands in text and not _grouped(thousands).fullmatch(text)):
        raise ValueError(text)
    return float(text.replace(thousands, "").replace(mark, "."))


def _decimal_mark(table: Table, texts: list[str]) -> str:
    """The mark that the cells prove; else the usual one for the delimiter, if that is safe."""
    holders = {mark: [text for text in texts if mark in text] for mark in ".,"}
    proofs = {
        mark: sum(not _grouped(mark).fullmatch(text) for text in marked)
        for mark, marked in holders.items()
    }
    if any(proofs.values()):
        return max(proofs, key=lambda mark: proofs[mark])
    usual, unusual = (",", ".") if table.delimiter == ";" else (".", ",")
    if holders[unusual]:
        raise ValueError(
            f"In {table.source}, {holders[unusual][0]!r} could have a decimal mark or a thousands "
            "mark. Pass decimal='.' or decimal=',' (--decimal on the command line)."
        )
    return usual
