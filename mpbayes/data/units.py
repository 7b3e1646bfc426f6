"""Comparing units, which files spell in many ways."""

import re

_SYNONYMS = {
    "k": "k kelvin kelvins degk degreek degreesk",
    "degc": "c degc degreec degreesc celsius degreecelsius degreescelsius",
    "degf": "f degf degreef degreesf fahrenheit degreesfahrenheit",
}


def same_units(first: object, second: object) -> bool:
    """False only if both are given, and differ by more than their spelling."""
    return not (first and second) or _spelt(first) == _spelt(second)


def _spelt(units: object) -> str:
    text = re.sub(r"[\s_°^*.]", "", str(units))
    return next((key for key, names in _SYNONYMS.items() if text.lower() in names.split()), text)
