"""Python's and pandas' own values, such as a table's labels, as JSON and back."""

import datetime
import decimal
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

# By tag: the type, its plain form, and the way back. A subclass stands before its base.
_KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "NaT": (type(pd.NaT), str, pd.Timestamp),
    "NA": (type(pd.NA), str, lambda _: pd.NA),
    "datetime64": (np.datetime64, str, np.datetime64),
    "Timestamp": (pd.Timestamp, lambda t: _moment(t), lambda plain: _at(*plain)),
    "datetime": (datetime.datetime, lambda t: _moment(t), lambda p: _at(*p).to_pydatetime()),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "Timedelta": (pd.Timedelta, str, pd.Timedelta),
    "timedelta": (
        datetime.timedelta,
        lambda span: [span.days, span.seconds, span.microseconds],
        lambda plain: datetime.timedelta(*plain),
    ),
    "Period": (
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda plain: pd.Period(ordinal=plain[0], freq=plain[1]),
    ),
    "Interval": (
        pd.Interval,
        lambda span: as_json((span.left, span.right, span.closed)),
        lambda plain: pd.Interval(*from_json(plain)),
    ),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "complex": (complex, str, complex),
    "longdouble": (np.longdouble, str, np.longdouble),
    "Decimal": (decimal.Decimal, str, decimal.Decimal),
    "UUID": (uuid.UUID, str, uuid.UUID),
    "list": (list, lambda items: as_json(tuple(items)), lambda plain: list(from_json(plain))),
}


def as_json(value: Any) -> Any:
    """A tuple is a list. What JSON lacks is an object of one entry, whose key names its type."""
    if isinstance(value, tuple):
        return list(map(as_json, value))
    for tag, (kind, plain, _) in _KINDS.items():
        if isinstance(value, kind):
            return {tag: plain(value)}
    if isinstance(value, np.generic):
        return as_json(value.item())
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"it holds a {type(value).__name__}")


def from_json(plain: Any) -> Any:
    if isinstance(plain, dict):
        ((tag, content),) = plain.items()
        return _KINDS[tag][2](content)
    return tuple(map(from_json, plain)) if isinstance(plain, list) else plain


def _moment(date: datetime.datetime) -> list[str | None]:
    return [date.isoformat(), getattr(date.tzinfo, "key", getattr(date.tzinfo, "zone", None))]


def _at(text: str, zone: str | None) -> pd.Timestamp:
    # Before standard times, a zone's offset has seconds, which pandas does not parse.
    has_seconds = re.search(r"[+-]\d\d:\d\d:\d\d$", text)
    moment = pd.Timestamp(datetime.datetime.fromisoformat(text) if has_seconds else text)
    return moment.tz_convert(zone) if zone else moment
