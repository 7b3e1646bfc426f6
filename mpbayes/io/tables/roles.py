"""Which column is which: as the user says, or else where its header leaves no doubt."""

import re
from collections.abc import Iterable, Mapping, Sequence

from mpbayes.data.names import plain, role_of_name

# For each role, the clearest name comes first.
_HEADERS = {
    "station": "station station_id stationid stations_id staid station_code station_no "
    "station_number stn stn_id site site_id site_code site_no id code location loc station_name "
    "site_name name",
    "date": "date datetime date_time timestamp valid_time yyyymmdd yyyymm year_month datum fecha",
    "time": "time t hhmm",
    "year": "year yr yyyy jahr",
    "month": "month mon mo mm monat",
    "day": "day dy dd tag",
    "day_of_year": "day_of_year dayofyear doy yday jday julian_day",
    "dekad": "dekad",
    "hour": "hour hr hh",
    "minute": "minute",
}
_QUALIFIED = {
    "date": r"(^|_)(date|datum|fecha|datetime|timestamp)(_|$)",
    "time": r"^time_(utc|gmt|local|lst)$|^(utc|gmt|local)_time$",
    "station": r"(^|_)(station|stations|site|stn|gauge|climate|wmo)_(id|identifier|nr|num|number)$",
    "lat": r"(^|_)latitude(_|$)|^(site|station|dec)_lat(_va)?$|^lat_(dd|deg|degrees|n|rad)$",
    "lon": r"(^|_)longitude(_|$)|^(site|station|dec)_long?(_va)?$|^long?_(dd|deg|degrees|e|rad)$",
}
_MARKS = re.compile(
    r"^(q|qc|qn|qa|qf)(_|$)|(^|_)([a-z]?flags?|quality|qc|status|cd|attributes|remarks?|"
    r"comments?|notes?|eor|id|souid|poc)$"
)
_QUANTITIES = re.compile(
    "t(as)?(max|min|avg|mean)?|t[gxn]|temp(erature)?|pr(cp|ecip|ecipitation)?|rr|rain(fall)?|snow|"
    "wind(_speed)?|rh|hr|humidity|pressure|slp"
)
_UNNAMED = ("", "unnamed_0", "index")
_SITE_FACTS = ("elev", "elevation", "alt", "altitude", "height")

TIME_ROLES = ("date", "time", "year", "month", "day", "day_of_year", "dekad", "hour", "minute")
ROLES = (*TIME_ROLES, "station", "member", "lat", "lon", "x", "y", "z")

Columns = Mapping[str, tuple[str, ...]]  # by role: the headers that make it up, if any


_ROLE_OF = {name: role for role, names in _HEADERS.items() for name in names.split()}


def column_role(name: object) -> str | None:
    """What a header commonly means: a part of the time, a station, a member or a position."""
    return _ROLE_OF.get(plain(name)) or role_of_name(str(name))


def may_be_time(name: str) -> bool:
    return column_role(name) in TIME_ROLES or bool(re.search(_QUALIFIED["date"], plain(name)))


def is_mark(name: str) -> bool:
    """Whether a header is that of a quality flag, a remark or an id."""
    return bool(_MARKS.search(plain(name)))


def is_station_id(name: str) -> bool:
    return bool(re.search(_QUALIFIED["station"], plain(name)))


def is_quantity(name: str, among: int = 1) -> bool:
    """Whether a header names what was measured, and so no station. Many letters are labels."""
    return bool(_QUANTITIES.fullmatch(plain(name))) or (among < 5 and plain(name) in ("t", "p"))


def is_never_values(name: str) -> bool:
    return is_mark(name) or plain(name) in (*_UNNAMED, *_SITE_FACTS)


def checked(columns: Mapping[str, object] | None) -> Columns:
    """A user's ``columns=``. A list for the time is a date and a clock, or its parts."""
    if not isinstance(columns or {}, Mapping):
        raise TypeError("`columns` is a dict, such as {'time': 'Datum', 'station': 'Nr'}.")
    by_role: dict[str, tuple[str, ...]] = {}
    for role, given in (columns or {}).items():
        if role not in ROLES:
            raise ValueError(f"`columns` has the key {role!r}. Use some of: {', '.join(ROLES)}.")
        listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
        by_role[role] = names = tuple(map(str, listed))
        if role == "time" and len(names) > 1:
            parts = (
                ("date", "time") if len(names) == 2 else ("year", "month", "day", "hour", "minute")
            )
            by_role |= {"time": (), **{k: (name,) for k, name in zip(parts, names, strict=False)}}
        elif len(names) > 1 and role not in ("station", "member"):
            raise ValueError(f"`columns` takes one column for {role!r}; got {given!r}.")
    return by_role


def matching(name: str, headers: Iterable[str]) -> str | None:
    """The header that a user means: that very one, or the only one alike but for case or units."""
    headers = list(headers)
    alike = [header for header in headers if plain(header) == plain(name) != ""]
    return name if name in headers else alike[0] if len(alike) == 1 else None


def assigned(headers: Sequence[str], columns: Columns, values: str | None) -> dict[str, list[str]]:
    """The headers of each role. That of ``values`` has none."""
    by_role: dict[str, list[str]] = {}
    for role, names in columns.items():
        matched = [header for name in names if (header := matching(name, headers)) is not None]
        if len(matched) == len(names):  # otherwise they are meant for the other table
            by_role[role] = matched
    free = [
        h for h in headers if h != values and not any(h in matched for matched in by_role.values())
    ]
    meanings = {header: column_role(header) for header in free}
    said = any(by_role.get(role) for role in ("date", "time"))
    for role in [r for r in ROLES if r not in by_role and not (said and r in TIME_ROLES[2:-2])]:
        exact = [header for header in free if meanings[header] == role]
        order = _HEADERS.get(role, "").split()
        if exact and not (role == "date" and said):
            by_role[role] = [min(exact, key=lambda h: order.index(plain(h)) if order else 0)]
    timed = any(by_role.get(role) for role in ("date", "year")) or said
    for role, pattern in _QUALIFIED.items():
        alike = [h for h in free if re.search(pattern, plain(h)) and not _is_minutes(h)]
        if role not in by_role and len(alike) == 1 and not (role == "date" and timed):
            by_role[role] = alike
    return {role: matched for role, matched in by_role.items() if matched}


def _is_minutes(header: str) -> bool:
    return plain(header).endswith(("_min", "_minutes", "_sec", "_seconds"))
