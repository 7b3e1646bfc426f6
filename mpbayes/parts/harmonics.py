"""Harmonics of the year and of the day: a user's counts, checked, and the waves that they mean."""

import math
from collections.abc import Mapping

from mpbayes.parts.domain import Domain
from mpbayes.parts.terms import Wave
from mpbayes.stepwise.arguments import whole_number

YEAR, DAY = "year", "day"
_MOST = 5000  # more than a year of hours has room for
Harmonics = int | Mapping[str, int]  # a plain number counts those of the year, or of `period`


def checked_harmonics(name: str, given: Harmonics) -> Harmonics:
    """A plain number, unless the day has harmonics."""
    if not isinstance(given, Mapping):
        return whole_number(name, given, 0, _MOST)
    if odd := [cycle for cycle in given if cycle not in (YEAR, DAY)]:
        raise ValueError(
            f"`{name}` names {odd[0]!r}, but the cycles are 'year' and 'day', as in "
            "{'year': 3, 'day': 2}. For a cycle of another length, set `period`."
        )
    counts = {k: whole_number(f"{name}[{k!r}]", given.get(k, 0), 0, _MOST) for k in (YEAR, DAY)}
    return {k: count for k, count in counts.items() if count} if counts[DAY] else counts[YEAR]


def count_of(harmonics: Harmonics, cycle: str) -> int:
    return (harmonics if isinstance(harmonics, Mapping) else {YEAR: harmonics}).get(cycle, 0)


def most_of(*several: Harmonics) -> Harmonics:
    """The largest count for each cycle."""
    counts = {cycle: max(count_of(each, cycle) for each in several) for cycle in (YEAR, DAY)}
    return checked_harmonics("harmonics", counts)


def waves(harmonics: Harmonics, period: float | None, domain: Domain) -> tuple[Wave, ...]:
    """At two time steps a cycle, the sine is always zero, and is left out."""
    cycles = [(YEAR, "", period or domain.steps_a_year), (DAY, "day_", domain.steps_a_day)]
    return tuple(
        Wave(f"{prefix}{kind}{k}", 2 * math.pi * k / (steps or math.nan), shift)
        for cycle, prefix, steps in cycles
        for k in range(1, count_of(harmonics, cycle) + 1)
        for kind, shift in [("cos", 0.0), ("sin", math.pi / 2)]
        if kind == "cos" or 2 * k != steps
    )


def beats(yearly: int, daily: int, period: float | None, domain: Domain) -> tuple[Wave, ...]:
    """The waves by which the daily cycle follows the year: sums and differences of the two."""
    year, day = period or domain.steps_a_year or math.nan, domain.steps_a_day or math.nan
    return tuple(
        Wave(f"day_{kind}{j}{k:+d}", 2 * math.pi * (j / day + k / year), shift)
        for j in range(1, daily + 1)
        for k in range(-yearly, yearly + 1)
        if k < 0 or (k > 0 and 2 * j != day)
        for kind, shift in [("cos", 0.0), ("sin", math.pi / 2)]
    )


def check_room(harmonics: Harmonics, period: float | None, domain: Domain) -> None:
    """Refuse harmonics that the time step cannot resolve."""
    yearly, daily = count_of(harmonics, YEAR), count_of(harmonics, DAY)
    period = period or domain.steps_a_year
    if yearly and period is None:
        raise ValueError(
            "The times are plain numbers, so the length of a year is unknown. Give the "
            "harmonics their `period` in time steps, such as period=12 for months."
        )
    if period is not None and 2 * yearly > period:
        raise ValueError(
            f"A period of {period:g} time step(s) has room for {int(period // 2)} harmonics, "
            f"not {yearly}. Lower `harmonics`, or set another `period`."
        )
    if daily and domain.steps_a_day is None:
        raise ValueError(
            "Harmonics of the 'day' need dates, with two or more time steps a day. Leave them "
            "out; or if the times are plain numbers, pass a count and its `period` in time steps."
        )
    if domain.steps_a_day is not None and 2 * daily > domain.steps_a_day:
        raise ValueError(
            f"A day of {domain.steps_a_day:g} time steps has room for "
            f"{int(domain.steps_a_day // 2)} harmonics, not {daily}. Lower the count for 'day'."
        )
