"""Kinds of values that no built-in model is for: angles, and values with a ceiling."""

import re

import numpy as np

from mpbayes.compute.chunks import is_lazy
from mpbayes.data.panel import Panel

_SITES, _TIMES = 100, 5000  # the most that are sampled
_AT_THE_TOP, _FEWEST_THERE = 0.03, 20
_DIRECTION = re.compile(r"direction|bearing|azimuth|\b(wdir|dir|dd|mwd)\b", re.IGNORECASE)


def unsuited(panel: Panel) -> list[str]:
    """Lines for the warning about one variable."""
    sample = panel.values.blocks[0, 0, 0] if is_lazy(panel.values) else panel.values
    sites = np.flatnonzero(panel.usable[: sample.shape[-1]])
    if not sites.size:
        return []
    values = np.asarray(sample[0][:_TIMES, sites[:: len(sites) // _SITES + 1]], dtype=float)
    low, high = np.nanmin(panel.survey.low[sites]), np.nanmax(panel.survey.high[sites])
    if _is_angle(panel, values, high - low):
        return [
            "The values look like directions, which wrap round, but are fitted as plain numbers: "
            "between 350 and 10 degrees lies 180. Fit their sine and cosine, or a wind's two "
            "components, as two variables"
        ]
    there, seen = int((values == high).sum()), int((~np.isnan(values)).sum())
    below = int((values == np.max(values, where=values < high, initial=-np.inf)).sum())
    if there > max(_AT_THE_TOP * seen, _FEWEST_THERE) and there > 2 * below:
        return [
            f"{there / seen:.0%} of the values are at a ceiling of {high:g}, which runs will pass. "
            f"Fit {high:g} less the data, with Margin('gamma', zeros=True)"
        ]
    return []


def _is_angle(panel: Panel, values: np.ndarray, span: float) -> bool:
    """By its name if it spans the circle, or by its jumps from one end to the other."""
    if not 345 <= span <= 360:
        return False
    attrs = panel.layout.attrs or {}
    words = [panel.layout.name, attrs.get("standard_name"), attrs.get("long_name")]
    if _DIRECTION.search(" ".join(map(str, words)).replace("_", " ")):
        return True
    jumps = np.abs(np.diff(values, axis=0))
    return int((jumps > 300).sum()) > max(2 * int(((jumps > 150) & (jumps < 210)).sum()), 10)
