"""A table's times, from one column or several. Day and month are never told apart by a guess."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.data import calendars
from mpbayes.data.tables.numbers import as_numbers
from mpbayes.data.tables.table import TIME_ROLES, Table

MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DATE_AND_CLOCK = re.compile(
    r"(.*?)(?:[ T]+(\d{1,2})(:\d\d.*?) ?([ap]m)?)?", re.IGNORECASE | re.DOTALL
)
_HOW = "Pass `date_format` (--date-format on the command line), such as '%d/%m/%Y'."

# Year, month, day, time of day, and whether month and day are surely in that order.
_Fields = tuple[int, int, int, str, bool]


def month_number(name: object) -> int | None:
    text = str(name).lower().rstrip(".")
    found = (k for k, month in enumerate(MONTHS.split(), 1) if month.startswith(text))
    return next(found, None) if len(text) >= 3 else None


def time_columns(table: Table) -> dict[str, str]:
    """The columns that make up the time, by role. A whole date outranks its parts."""
    found = {role: name for role in TIME_ROLES if (name := table.column(role))}
    whole: dict[str, str] = {role: found[role] for role in ("date", "time") if role in found}
    if "date" in whole and "hour" in found and "time" not in whole:
        return whole | {role: found[role] for role in ("hour", "minute") if role in found}
    return whole or found


def as_times(table: Table, columns: dict[str, str]) -> np.ndarray:
    """Each row's time: datetime64, or a plain number."""
    frame = table.frame
    if len(columns) == 1:
        return _parse(table, frame[next(iter(columns.values()))])
    if "date" in columns:
        dates = _parse(table, frame[columns["date"]])
        has_clock = dates.dtype.kind != "M" or (dates != dates.astype("M8[D]")).any()
        return dates if has_clock else dates + _clock(table, columns)
    if "year" not in columns or ("month" not in columns and "day" not in columns):
        raise ValueError(
            f"The time in {table.source} needs a year and a month; it has {[*columns]}."
        )
    if "month" in columns:
        frame = frame.assign(
            **{columns["month"]: frame[columns["month"]].map(lambda m: month_number(m) or m)}
        )
    parts = dict(zip(columns, as_numbers(table.holding(frame), [*columns.values()]).T, strict=True))
    days = parts.pop("day") - 1 if "month" not in parts else 0 * parts["year"]  # of the year
    fields = pd.DataFrame({"month": 1, "day": 1} | parts, frame.index)
    dates = pd.to_datetime(fields, errors="coerce") + pd.to_timedelta(days, unit="D")
    _check(table, dates.isna(), lambda row: frame.loc[row, [*columns.values()]].tolist())
    return dates.to_numpy("M8[us]")


def _clock(table: Table, columns: dict[str, str]) -> np.ndarray:
    if "time" not in columns:
        parts = as_numbers(table, [columns[role] for role in ("hour", "minute") if role in columns])
        clock = pd.Series(
            pd.to_timedelta(parts @ [60, 1][: parts.shape[1]], "min"), table.frame.index
        )
        cells = table.frame[columns["hour"]]
    else:
        cells = table.frame[columns["time"]].astype(str)
        times = pd.to_datetime(
            "2000-01-01 " + cells.where(cells.str.contains(":")), format="mixed", errors="coerce"
        )
        clock = times - pd.Timestamp("2000-01-01")
    _check(table, clock.isna(), lambda row: cells[row])
    return clock.to_numpy("m8[us]")


def _parse(table: Table, column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        _check(table, column.isna(), lambda row: column[row])
        return calendars.decode(xr.Variable("time", np.asarray(column)))
    texts = column.astype(str).fillna("").str.strip()
    cells = texts.drop_duplicates()
    if table.spelling.date_format:
        dates = pd.to_datetime(cells, format=table.spelling.date_format, errors="coerce", utc=True)
    elif (iso := _as_iso(table, cells)) is not None:
        dates = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
    else:
        numbers = as_numbers(table.holding(column.to_frame("time")), ["time"])[:, 0]
        _check(table, pd.Series(np.isnan(numbers), column.index), lambda row: column[row])
        return numbers.astype(int) if (numbers % 1 == 0).all() else numbers
    _check(table, dates.isna(), lambda row: cells[row])
    return dates.dt.tz_localize(None).to_numpy("M8[us]")[pd.Index(cells).get_indexer(texts)]


def _as_iso(table: Table, cells: pd.Series) -> pd.Series | None:
    """Dates rewritten as ISO 8601, NaN for a cell that is none; None for plain numbers."""
    packed = cells.str.extract(r"^([12]\d{3})(0[1-9]|1[0-2])(\d\d)?(?:T?(\d\d)(\d\d)?(\d\d)?)?$")
    if packed[0].notna().mean() > 0.9:
        year, month, day, *clock = (packed[k] for k in packed)
        time = clock[0].fillna("00") + ":" + clock[1].fillna("00") + ":" + clock[2].fillna("00")
        return year + "-" + month + "-" + day.fillna("01") + " " + time
    if cells.str.fullmatch(r"[-+]?\d+([.,]\d+)?").mean() > 0.5:
        return None

    fields = {cell: _fields(cell) for cell in cells}
    unsure = {cell: f for cell, f in fields.items() if f and not f[4]}
    day_first = next((cell for cell, f in unsure.items() if f[1] > 12), None)
    month_first = next((cell for cell, f in unsure.items() if f[2] > 12), None)
    if unsure and (day_first is None) == (month_first is None):
        shown = [*filter(None, (day_first, month_first))] or list(unsure)[-1:]
        where = " and ".join(f"{c!r} on {table.at((cells == c).idxmax())}" for c in shown)
        raise ValueError(f"Cannot tell the day from the month in {where}. {_HOW}")

    def iso(found: _Fields | None) -> str | None:
        if found is None:
            return None
        year, month, day, clock, sure = found
        month, day = (month, day) if sure or day_first is None else (day, month)
        return f"{year:04d}-{month:02d}-{day:02d} {clock}".strip()

    return pd.Series([iso(found) for found in fields.values()], cells.index, object)


def _fields(cell: str) -> _Fields | None:
    """The parts of a date that has a four-digit year."""
    date, hour, rest, half = _DATE_AND_CLOCK.fullmatch(cell).groups()  # type: ignore[union-attr]
    hours = int(hour or 0) if not half else int(hour) % 12 + 12 * (half.lower() == "pm")
    clock = f"{hours:02d}{rest.replace(' UTC', 'Z')}" if hour else ""
    tokens = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", date))
    tokens = [t for t in tokens if t != "M" and t[:3].lower() not in _WEEKDAYS]
    named = [month for token in tokens if (month := month_number(token))]
    years = [int(token) for token in tokens if token.isdigit() and len(token) == 4]
    small = [int(token) for token in tokens if token.isdigit() and len(token) < 3]
    if len(years) != 1 or len(named) + len(small) not in (1, 2) or len(named) > 1:
        return None
    if len(tokens) != 1 + len(named) + len(small):
        return None
    month, day, *_ = (*named, *small, 1)
    sure = bool(named) or len(small) == 1 or len(tokens[0]) == 4
    return years[0], month, day, clock, sure


def _check(table: Table, bad: pd.Series, cell: Callable[[object], object]) -> None:
    if bad.any():
        row = bad.idxmax()
        raise ValueError(
            f"{cell(row)!r}, on {table.at(row)}, is not a date with a four-digit year. Correct or "
            f"delete it. For another spelling: {_HOW}"
        )
