"""Dates that are packed into digits, such as 200111 or 20011130.5."""

import re

import cftime
import numpy as np

_FORMS = {4: "yyyy", 6: "yyyymm", 7: "yyyyddd", 8: "yyyymmdd", 10: "yyyymmddhh"}
_FORMS |= {12: "yyyymmddhhmm", 14: "yyyymmddhhmmss"}
_OF_CDO = {"%y%m%d": "yyyymmdd", "%y%m": "yyyymm", "%y": "yyyy"}


def form_in(units: str) -> str | None:
    """The packing that a `units` attribute names: YYYYMM, or CDO's "day as %Y%m%d.%f"."""
    text = units.strip().lower()
    if cdo := re.fullmatch(r"\w+ as (%y[%md]*)(\.%f)?", text):
        return _OF_CDO.get(cdo[1])
    match = re.search(r"\byyyy(mm(dd(hh(mm(ss)?)?)?)?|ddd)(?![a-z])", re.sub("[-/:_]", "", text))
    return match[0] if match else None


def form_of(values: np.ndarray) -> str | None:
    """The packing of numbers without units, if every one of them is a date in it."""
    whole = np.floor(values)
    if len(values) < 2 or (whole != values).any() or whole.min() < 100_000:
        return None
    digits = len(str(int(whole.min())))
    years = whole // 10 ** (digits - 4)
    if digits not in _FORMS or years.max() > 2500:
        return None
    # Any thousand of consecutive counts holds some that look like days of a year.
    if _FORMS[digits] == "yyyyddd" and (years.min() < 1800 or years.min() == years.max()):
        return None
    try:
        unpacked(values, _FORMS[digits], "all_leap")
    except ValueError:
        return None
    return _FORMS[digits]


def unpacked(values: np.ndarray, form: str, calendar: str) -> np.ndarray:
    """As cftime's dates. A fraction is one of a day, or of a month or year in those forms."""
    dates = []
    for value in values.tolist():
        text = f"{int(value):0{len(form)}d}"
        year, rest = int(text[: len(text) - len(form) + 4]), text[len(text) - len(form) + 4 :]
        if form == "yyyyddd":
            parts, days = [1, 1, 0, 0, 0], int(rest) - 1
        else:
            given = [int(rest[k : k + 2]) for k in range(0, len(rest), 2)]
            parts, days = [*given, *[1, 1, 0, 0, 0][len(given) :]], 0
        month, day, hour, minute, second = parts
        if hour > 24 or max(minute, second) > 59 or not 0 <= days < 366:
            raise ValueError(f"{value} is no date of the form {form.upper()}")
        days += value % 1 * {"yyyy": 360, "yyyymm": 28}.get(form, 1)
        seconds = round(days * 86_400) + hour * 3600 + minute * 60 + second
        first = cftime.datetime(year, month, day, calendar=calendar)
        dates.append(first + np.timedelta64(seconds, "s").item())
    return np.array(dates)
