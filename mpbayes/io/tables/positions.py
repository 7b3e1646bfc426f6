"""Latitudes and longitudes in a table, as decimal degrees."""

import re

import numpy as np
import pandas as pd

from mpbayes.data.names import plain
from mpbayes.io.tables.numbers import as_numbers
from mpbayes.io.tables.qualifiers import beside
from mpbayes.io.tables.table import Table, distinct

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+\-−]?)\s*{_NUMBER}(?:[:°º\s]+{_NUMBER}(?:[:'′’\s]+{_NUMBER})?)?[°º'′’\"″\s]*([NSEW]?)",
    re.IGNORECASE,
)


def as_degrees(table: Table, column: str) -> np.ndarray:
    """From decimal degrees, radians, or degrees, minutes and seconds in one column or several."""
    codes, cells = distinct(table.frame[column])
    angles = {cell: _ANGLE.fullmatch(str(cell).strip()) for cell in cells}
    spelt = {
        cell: _value(table, cells, cell, angle)
        for cell, angle in angles.items()
        if angle and (angle[3] or angle[5] or angle[1].isalpha() or "°" in angle[0])
    }
    others = table.holding(cells.mask(cells.isin(list(spelt))).to_frame())
    values = pd.Series(as_numbers(others, [column])[:, 0], cells.index)
    values = values.where(~cells.isin(list(spelt)), cells.astype(object).map(spelt).astype(float))
    values = pd.Series(values.to_numpy()[codes], table.frame.index)
    if re.search(r"(^|[\W_])rad(ians?)?([\W_]|$)", column.lower()):
        values = np.degrees(values)
    stem = plain(column).partition("_")[0]
    for unit, share in {"min": 60, "sec": 3600}.items():
        for name in table.frame:
            if re.fullmatch(rf"{stem}_{unit}[a-z]*", plain(name)) and (values % 1 == 0).all():
                values += np.copysign(as_numbers(table, [name])[:, 0] / share, values)
    return _in_hemispheres(table, column, values).to_numpy()


def _in_hemispheres(table: Table, column: str, values: pd.Series) -> pd.Series:
    """With the sign that the header, or a column of N and S or of E and W, gives them."""
    plus, minus = ("north", "south") if column == table.column("lat") else ("east", "west")
    words = {word.removeprefix("deg") for word in re.findall("[a-z]+", column.lower())}
    if words & {minus, minus[0]} and not words & {plus, plus[0]}:
        if (values < 0).any() and (values > 0).any():
            raise ValueError(
                f"The column {column!r} of {table.source} has both signs, so it is unclear which "
                f"is {minus}. Make {plus} positive, and take {minus!r} out of the header."
            )
        return -values.abs()
    for cells in beside(table, "n_?s|e_?w|.*hem.*|(lat|lon).*").values():
        if cells.str.lower().isin([plus, minus, plus[0], minus[0]]).all():
            return values.mask(cells.str.lower().str.startswith(minus[0]), -values.abs())
    return values


def _value(table: Table, cells: pd.Series, cell: object, angle: re.Match[str]) -> float:
    parts = [(part or "0").replace(",", ".") for part in angle.groups()[1:4]]
    degrees, minutes, seconds = map(float, parts)
    if max(minutes, seconds) > 60:
        raise ValueError(
            f"{cell!r}, on {table.at((cells == cell).idxmax())}, is not an angle in degrees, "
            "minutes and seconds. Give it in decimal degrees."
        )
    is_negative = bool(set((angle[1] + angle[5]).upper()) & set("SW-−"))
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if is_negative else 1)
