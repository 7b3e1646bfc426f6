"""Finding one station's record that is listed twice, and rounded or corrected a little."""

import numpy as np

from mpbayes.compute.chunks import is_lazy
from mpbayes.data.panel import Panel

_MOST_STATIONS, _MOST_STEPS, _FEWEST_STEPS = 2000, 3000, 20


def near_copies(panel: Panel) -> list[str]:
    """A line for a warning, if two stations are far more alike than any others are."""
    space = panel.layout.space
    of_stations = len(space.dims) == 1 and (space.on_sphere or not space.name("x"))
    if not of_stations or is_lazy(panel.values) or not 2 < space.size <= _MOST_STATIONS:
        return []
    # Changes from step to step, so that a shared seasonal cycle or a constant offset is no matter.
    changes = np.diff(panel.values[0], axis=0)
    changes = changes[
        np.sort(np.argsort(np.isnan(changes).sum(axis=1), kind="stable")[:_MOST_STEPS])
    ]
    seen, changes = (~np.isnan(changes)).astype(float), np.nan_to_num(changes)
    squares = (changes**2).T @ seen
    with np.errstate(all="ignore"):
        unlike = 1 - (changes.T @ changes) / np.sqrt(squares * squares.T)
    unlike[np.isnan(unlike) | (seen.T @ seen < _FEWEST_STEPS) | np.eye(space.size, dtype=bool)] = 1
    # Its neighbours are about as like a site of a smooth field as its nearest is. Not so a copy's.
    nearest, second = np.sort(unlike, axis=1)[:, :2].T
    pairs = [
        (a, b)
        for a, b in enumerate(unlike.argmin(axis=1).tolist())
        if a < b and nearest[a] < 2e-3 and second[a] > 100 * nearest[a] and second[a] > 0.02
    ]
    if space.on_sphere:  # a true copy at the very same place is provided for
        pairs = [
            (a, b)
            for a, b in pairs
            if nearest[a] > 1e-9 or (space.points[a] != space.points[b]).any()
        ]
    if not pairs:
        return []
    return [
        f"{len(pairs)} pair(s) of stations are near copies, which distorts the spatial model; the "
        f"first is {' and '.join(map(space.describe, pairs[0]))}. Drop one of each"
    ]
