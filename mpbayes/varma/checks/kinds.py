"""Kinds of values that no built-in model is for: angles, and values with a ceiling."""

import re

import numpy as np

from mpbayes.compute.chunks import is_lazy
from mpbayes.data.panel import Panel

_SITES, _TIMES = 100, 5000  # the most that are sampled
_AT_THE_TOP, _FEWEST_THERE, _STRAY = 0.03, 20, 0.002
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
    # The commonest of the largest values: a sensor may pass its ceiling now and then.
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    seen = int(counts.sum())
    last = int((counts[::-1].cumsum() <= _STRAY * seen).sum()) + 1
    if len(levels) <= last:
        return []
    top = len(levels) - last + int(counts[-last:].argmax())
    high, there, below = levels[top], int(counts[top]), int(counts[top - 1])
    if there > max(_AT_THE_TOP * seen, _FEWEST_THERE) and there > 2 * below:
        return [
            f"{there / seen:.0%} of the values are at a ceiling of {high:g}, which runs will pass. "
            f"Fit {high:g} less the data, with Margin('gamma', zeros=True)"
        ]
    return []


def _is_angle(panel: Panel, values: np.ndarray, span: float) -> bool:
    """By its name if it spans the circle, or by its jumps from one end to the other."""
    if not 315 <= span <= 360:  # eight points of the compass span 315
        return False
    attrs = panel.layout.attrs or {}
    words = [panel.layout.name, attrs.get("standard_name"), attrs.get("long_name")]
    if _DIRECTION.search(" ".join(map(str, words)).replace("_", " ")):
        return True
    jumps = np.abs(np.diff(values, axis=0))
    return int((jumps > 300).sum()) > max(2 * int(((jumps > 150) & (jumps < 210)).sum()), 10)
