"""A table's times, from one column or several. Day and month are never told apart by a guess."""

import re
import warnings
from contextlib import suppress

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from pandas.tseries.api import guess_datetime_format

from mpbayes.data import calendars, decoding, packed
from mpbayes.io.tables.numbers import as_numbers
from mpbayes.io.tables.qualifiers import beside, utc_offsets
from mpbayes.io.tables.roles import TIME_ROLES, column_role
from mpbayes.io.tables.table import Table, as_text, distinct

MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DATE_AND_CLOCK = re.compile(
    r"(.*?)(?:[ T_]+(\d{1,2})(:\d\d.*?) ?([ap]m)?)?", re.IGNORECASE | re.DOTALL
)
_PACKED = re.compile(
    r"^([12]\d{3})(0[1-9]|1[0-2])(\d\d)?(?:[T ]?(\d\d):?(\d\d)?:?(\d\d)?)?(?:\.0)?$"
)
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
_HOW = "Pass `date_format` (--date-format on the command line), such as '%d/%m/%Y'."
_SAMPLE = 30  # dates, on which a format for all must agree with their reading one by one

# Year, month, day, time of day, and whether month and day are surely in that order.
_Fields = tuple[int, int, int, str, bool]


def month_number(name: object) -> int | None:
    text = str(name).lower().rstrip(".")
    numbers = (k for k, month in enumerate(MONTHS.split(), 1) if month.startswith(text))
    return next(numbers, None) if len(text) >= 3 else None


def time_columns(table: Table) -> dict[str, str]:
    """The columns that make up the time, by role. A whole date outranks its parts."""
    named: dict[str, str] = {role: name for role in TIME_ROLES if (name := table.column(role))}
    clock: dict[str, str] = {role: named[role] for role in ("hour", "minute") if role in named}
    if "date" in named:
        if "time" in named:
            return {"date": named["date"], "time": named["time"]}
        return {"date": named["date"], **(clock if "hour" in named else {})}
    days = {"day", "day_of_year"} & set(named)
    if "time" in named and not ("year" in named and days and _is_clock(table.frame[named["time"]])):
        return {"time": named["time"]} | (clock if table.spelling.columns.get("time") else {})
    return named


def _is_clock(cells: pd.Series) -> bool:
    """Whether a column repeats times of day, where one of whole times would go on rising."""
    texts = distinct(cells)[1].astype(str)
    return bool(
        texts.str.fullmatch(r"\d\d?:\d\d.*").all()
        or (
            texts.str.fullmatch(r"\d{1,4}").all()
            and texts.astype(int).max() <= 2400
            and texts.astype(int).min() < 1000
        )
    )


def as_times(table: Table, columns: dict[str, str]) -> np.ndarray:
    """Each row's time: a date, or a plain number."""
    for half in beside(table, "am_?pm|meridie[mn]").values():
        name = columns.get("time") or columns.get("hour") or columns["date"]
        cells = table.frame[name].astype(str).str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
        table = table.holding(table.frame.assign(**{name: cells + " " + half}))
    times = _as_written(table, columns)
    if times.dtype.kind == "M" and _has_clock(times) and (ahead := utc_offsets(table)).any():
        cells = table.frame[next(iter(columns.values()))].astype(str)
        if not cells.str.contains(r":\d\d ?(?:Z|UTC|[+-]\d\d)").any():
            return times if decoding.keeps_wall_clock(times, times - ahead) else times - ahead
    return times


def _as_written(table: Table, columns: dict[str, str]) -> np.ndarray:
    whole = columns.get("date") or (None if "year" in columns else columns.get("time"))
    if whole is None and len(columns) > 1:
        dates = _from_parts(table, columns)
    else:
        whole = whole or next(iter(columns.values()))
        codes, cells = distinct(table.frame[whole])
        dates = _parse(table, cells)[codes]
    clock = {k: columns[k] for k in ("time", "hour", "minute") if columns.get(k, whole) != whole}
    if not clock or (whole and _has_clock(dates)):
        return dates
    if dates.dtype.kind in "iuf":
        raise ValueError(
            f"The {whole!r} of {table.source} holds plain numbers, so a clock time cannot be "
            f"added. {_HOW}"
        )
    dials = table.frame[list(clock.values())]
    codes, firsts = distinct(dials.groupby(list(dials), dropna=False).ngroup())
    offsets = _clock(table.holding(table.frame.loc[firsts.index]), clock)[codes]
    return dates + offsets.astype(object if dates.dtype.kind == "O" else "m8[us]")


def _has_clock(dates: np.ndarray) -> bool:
    return dates.dtype.kind in "MO" and bool((calendars.in_seconds(dates) % calendars.DAY).any())


def _from_parts(table: Table, columns: dict[str, str]) -> np.ndarray:
    frame = table.frame
    names = {k: name for k, name in columns.items() if k not in ("time", "hour", "minute")}
    if "year" not in names or len(names) < 2:
        raise ValueError(
            f"The time in {table.source} needs a year, and a month or a day; it has {[*columns]}. "
            f"Name them in `columns`. {table.listing}"
        )
    if "month" in names:
        codes, cells = distinct(frame[names["month"]])
        months = np.array([month_number(cell) or cell for cell in cells], object)
        frame = frame.assign(**{names["month"]: pd.Series(months[codes], frame.index, object)})
    parts = dict(zip(names, as_numbers(table.holding(frame), [*names.values()]).T, strict=True))
    year, ones = parts["year"], np.ones(len(frame))
    month, day = parts.get("month", ones), parts.get("day", ones)
    if "dekad" in parts and "day" not in parts:
        month = parts.get("month", (parts["dekad"] + 2) // 3)
        day = (parts["dekad"] - 1) % 3 * 10 + 1
    in_year = parts.get("day_of_year", None if "month" in parts else parts.get("day"))
    shown = frame[[*names.values()]]
    numbers = np.array([year, month, day])
    sound = (numbers % 1 == 0).all(axis=0) & (np.abs(numbers) < 10_000).all(axis=0) & (year > 99)
    _check(table, ~sound, shown)
    if in_year is not None and not {"month", "day"} <= set(parts):
        first = (year - 1970).astype("M8[Y]")
        within = (in_year >= 1) & (in_year < 367)
        dates = first + (np.where(within, in_year - 1, 0) * 86_400).round().astype("m8[s]")
        _check(table, ~within | (dates.astype("M8[Y]") != first), shown)
        return dates.astype("M8[us]")
    codes, days = pd.factorize(year * 1e8 + month * 1e4 + day)
    texts = [f"{int(n // 1e8):04d}-{int(n // 1e4 % 1e4):02d}-{int(n % 1e4):02d}" for n in days]
    dates, bad = decoding.from_iso(texts)
    _check(table, bad[codes], shown)
    return dates[codes]


def _clock(table: Table, columns: dict[str, str]) -> np.ndarray:
    """From text such as 6:30 or 24:00, hours and minutes, or numbers such as 630."""
    cells = table.frame[columns.get("time") or columns.get("hour") or columns["minute"]]
    texts = cells.astype(str).str.strip()
    if texts.str.contains(":").any():
        parts = texts.str.extract(
            r"(?i)^(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])m)? ?(?:z|utc|gmt)?$"
        )
        hours, minutes, seconds = (parts[k].astype(float).to_numpy() for k in range(3))
        hours = np.where(parts[3].isna(), hours, hours % 12 + 12 * parts[3].isin(["p", "P"]))
        minutes = minutes + np.nan_to_num(seconds) / 60
        if "time" not in columns and {"hour", "minute"} <= set(columns) and not minutes.any():
            minutes = as_numbers(table, [columns["minute"]])[:, 0]
    else:
        hours, minutes = as_numbers(table, [cells.name])[:, 0], np.zeros(len(cells))
        if "time" not in columns and {"hour", "minute"} <= set(columns):
            minutes = as_numbers(table, [columns["minute"]])[:, 0]
        elif _are_minutes(after_point := (100 * (hours % 1)).round(6)):
            hours, minutes = hours // 1, after_point
        elif (hours > 2400).any():
            hours, minutes = hours // 10_000, hours // 100 % 100 + hours % 100 / 60
        elif (hours > 24).any() or (texts.str.len() == 4).all():
            hours, minutes = np.divmod(hours, 100)
    clock = hours * 60 + minutes
    if (bad := pd.Series(~((minutes < 60) & (clock >= 0) & (clock <= 1440)), cells.index)).any():
        raise ValueError(
            f"{cells[bad.idxmax()]!r}, on {table.at(bad.idxmax())}, is not a time of day. Correct "
            f"it, or say which columns hold the time with `columns`. {table.listing}"
        )
    return (clock * 60e6).round().astype("m8[us]")


def _are_minutes(hundredths: np.ndarray) -> bool:
    """As in 6.30 for half past six. Decimal hours would be quarters, or reach further."""
    return bool((hundredths < 60).all() and (hundredths % 25).any())


def _parse(table: Table, column: pd.Series) -> np.ndarray:
    """Of distinct cells."""
    modelled = len(column) and isinstance(column.iloc[0], cftime.datetime)
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype) or modelled:
        _check(table, column.isna().to_numpy(), column)
        return decoding.decode(xr.Variable("time", np.asarray(column)))
    cells = column if table.delimiter and column.dtype == object else as_text(column)
    sample = cells.iloc[np.unique(np.linspace(0, len(cells) - 1, _SAMPLE).astype(int))]
    if table.spelling.date_format:
        dates = _formatted(table, cells, table.spelling.date_format)
        bad = np.isnat(dates)
    elif len(cells) > len(sample) and (alike := _all_alike(table, cells, sample)) is not None:
        return alike
    elif not _are_numbers(sample) and (iso := _as_iso(table, cells)) is not None:
        dates, bad = decoding.from_iso(iso.fillna("").tolist())
    else:
        numbers = as_numbers(table.holding(column.to_frame("time")), ["time"])[:, 0]
        _check(table, np.isnan(numbers), column)
        if packed.form_of(rising := np.unique(numbers)):
            return decoding.decode(xr.Variable("time", rising))[np.searchsorted(rising, numbers)]
        if column_role(column.name) == "date" and ((numbers > 1e4) & (numbers < 8e4)).all():
            warnings.warn(
                f"The {column.name!r} of {table.source} was read as plain numbers. If they are a "
                "spreadsheet's count of days, format them as dates there, and save it again.",
                stacklevel=2,
            )
        is_whole = ((numbers % 1 == 0) & (np.abs(numbers) < 1e18)).all()
        return numbers.astype(int) if is_whole else numbers
    _check(table, bad, cells)
    return dates


def _are_numbers(cells: pd.Series) -> bool:
    """Whether some are numbers that no date is packed into."""
    plain = [c for c in cells if _NUMBER.fullmatch(c) and not _PACKED.fullmatch(c)]
    return len(plain) > len(cells) / 2


def _all_alike(table: Table, cells: pd.Series, sample: pd.Series) -> np.ndarray | None:
    """By one format, if it agrees with the reading one by one of a sample and of any exceptions."""
    for day_first in (False, True):
        with warnings.catch_warnings(action="ignore", category=UserWarning), suppress(ValueError):
            if (spelling := guess_datetime_format(sample.iloc[-1], day_first)) is None:
                continue
            if pd.to_datetime(sample, format=spelling, errors="coerce", utc=True).count() < 10:
                continue
            dates = pd.to_datetime(cells, format=spelling, errors="coerce", utc=True, cache=False)
            found = dates.dt.tz_localize(None).to_numpy("M8[us]", copy=True)
            checked = np.isnat(found) | cells.index.isin(sample.index)
            if checked.sum() > len(sample) + len(cells) / 10:
                continue
            if (iso := _as_iso(table, cells[checked])) is None:
                return None
            slow, bad = decoding.from_iso(iso.fillna("").tolist())
            agrees = slow.dtype.kind == "M" and (np.isnat(own := found[checked]) | (own == slow))
            if np.all(agrees) and not bad.any():
                found[checked] = slow
                return found
    return None


def _formatted(table: Table, cells: pd.Series, spelling: str) -> np.ndarray:
    try:
        dates = pd.to_datetime(cells, format=spelling, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise ValueError(f"Cannot read {table.source} with `date_format`: {error}") from None
    if "%y" in spelling and dates.max() > pd.Timestamp.now("UTC"):
        warnings.warn(
            f"The two-digit years of {table.source} were read as {dates.min().year} to "
            f"{dates.max().year}. If some are of the last century, write them with four digits.",
            stacklevel=2,
        )
    utc = dates.dt.tz_localize(None).to_numpy("M8[us]")
    if spelling.endswith("%z") and not np.isnat(utc).any():
        bare = cells.str.replace(r"(Z|[+-]\d\d(:?\d\d)?)$", "", regex=True)
        local = pd.to_datetime(bare, format=spelling[:-2], errors="coerce").to_numpy("M8[us]")
        return local if decoding.keeps_wall_clock(local, utc) else utc
    return utc


def _as_iso(table: Table, cells: pd.Series) -> pd.Series | None:
    """Dates rewritten as ISO 8601, NaN for a cell that is none; None for plain numbers."""
    if _share(_PACKED, cells) > 0.9:
        parts = cells.str.extract(_PACKED.pattern).astype(object)
        days = parts[0] + "-" + parts[1] + "-" + parts[2].where(parts[2].notna(), "01")
        hour, minute, second = (parts[k].where(parts[k].notna(), "00") for k in (3, 4, 5))
        return days + " " + hour + ":" + minute + ":" + second
    if _share(r"\d{4}-\d{3}", cells) == 1:  # the day of the year
        return pd.to_datetime(cells, format="%Y-%j", errors="coerce").dt.strftime("%Y-%m-%d")
    if _share(r"\d{4}-?W\d\d", cells) == 1:  # an ISO week, as its Monday
        weeks = cells.str.replace("-", "") + "-1"
        return pd.to_datetime(weeks, format="%GW%V-%u", errors="coerce").dt.strftime("%Y-%m-%d")
    are_pairs = len(cells) > 1 and _share(r"\d{4}[/-]\d\d", cells) == 1
    if are_pairs and all((int(cell[:4]) + 1) % 100 == int(cell[5:]) for cell in cells):
        return cells.str[:4] + "-01-01"  # 2001/02, 2002/03
    if _share(_NUMBER, cells) > 0.5:
        return None

    fields = {cell: _fields(cell) for cell in cells}
    unsure = {cell: f for cell, f in fields.items() if f and not f[4]}
    day_first = next((cell for cell, f in unsure.items() if f[1] > 12), None)
    month_first = next((cell for cell, f in unsure.items() if f[2] > 12), None)
    if unsure and (day_first is None) == (month_first is None):
        shown = [*filter(None, (day_first, month_first))] or list(unsure)[-1:]
        where = " and ".join(f"{c!r} on {table.at((cells == c).idxmax())}" for c in shown)
        raise ValueError(f"Cannot tell the day from the month in {where}. {_HOW}")

    def iso(date: _Fields | None) -> str | None:
        if date is None:
            return None
        year, month, day, clock, sure = date
        month, day = (month, day) if sure or day_first is None else (day, month)
        return f"{year:04d}-{month:02d}-{day:02d} {clock}".strip()

    return pd.Series([iso(fields[cell]) for cell in cells], cells.index, object)


def _share(pattern: str | re.Pattern[str], cells: pd.Series) -> float:
    return sum(map(bool, map(re.compile(pattern).fullmatch, cells.tolist()))) / max(len(cells), 1)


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


def _check(table: Table, bad: np.ndarray, cells: pd.Series | pd.DataFrame) -> None:
    """Refuse the first row of ``cells`` that is marked as ``bad``."""
    if bad.any():
        first = cells.iloc[bad.argmax()]
        row, cell = cells.index[bad.argmax()], first.tolist() if cells.ndim == 2 else first
        lone = "Correct it; or if its line is a note or a total, start that with '# '. "
        raise ValueError(
            f"{cell!r}, on {table.at(row)}, is not a date with a four-digit year. "
            f"{lone if table.delimiter and bad.mean() < 0.5 else ''}For another spelling: {_HOW} "
            f"If the time is in other columns, name them with `columns`. {table.listing}"
        )
