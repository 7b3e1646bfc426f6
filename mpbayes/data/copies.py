"""Finding one station's record that is listed twice, and rounded or corrected a little."""

from functools import partial

import numpy as np
from scipy import sparse

from mpbayes.compute.chunks import Index, Values, is_lazy, regrouped, transformed
from mpbayes.data.panel import Panel

_MOST_STATIONS, _MOST_STEPS, _FEWEST_STEPS = 2000, 3000, 20
_TIMES, _TRIES, _FEWEST_SHARED = 200, 12, 5


def near_copies(panel: Panel) -> list[str]:
    """A line for a warning, if two stations are far more alike than any others are."""
    space = panel.layout.space
    of_stations = len(space.dims) == 1 and (space.on_sphere or not space.name("x"))
    if not of_stations or is_lazy(panel.values) or not 2 < space.size <= _MOST_STATIONS:
        return []
    # Changes from step to step, so that a shared seasonal cycle or a constant offset is no matter.
    changes = np.diff(panel.values[0], axis=0)
    fullest = np.argsort(np.isnan(changes).sum(axis=1), kind="stable")[:_MOST_STEPS]
    changes = changes[np.sort(fullest)]
    seen, changes = (~np.isnan(changes)).astype(float), np.nan_to_num(changes)
    squares = (changes**2).T @ seen
    with np.errstate(all="ignore"):
        unlike = 1 - (changes.T @ changes) / np.sqrt(squares * squares.T)
    unlike[np.isnan(unlike) | (seen.T @ seen < _FEWEST_STEPS) | np.eye(space.size, dtype=bool)] = 1
    # Its neighbours are about as like a site of a smooth field as its nearest is. Not so a copy's.
    nearest, second = np.sort(unlike, axis=1)[:, :2].T
    partner = unlike.argmin(axis=1)
    is_copy = (nearest < 2e-3) & (second > 100 * nearest) & (second > 0.02)
    if space.on_sphere:  # a true copy at the very same place is provided for
        is_copy &= (nearest > 1e-9) | (space.points != space.points[partner]).any(axis=1)
    pairs = [(a, int(partner[a])) for a in np.flatnonzero(is_copy).tolist() if a < partner[a]]
    if not pairs:
        return []
    return [
        f"{len(pairs)} pair(s) of stations are near copies, which distorts the spatial model; the "
        f"first is {' and '.join(map(space.describe, pairs[0]))}. Drop one of each"
    ]


def without_gaps_in_copies(panel: Panel) -> Values:
    """The values, where sites that are one series, as along a pole row, fill each other's gaps.

    With different gaps they would get different estimates, and pass for very close neighbours.
    """
    if not panel.survey.has_own_gaps:
        return panel.values
    member = int(panel.present.sum(axis=1).argmax())
    times = np.flatnonzero(panel.present[member])
    sample = np.asarray(panel.values[member][times[:: len(times) // _TIMES + 1]])
    if not (groups := _same_series(sample)):
        return panel.values
    values = regrouped(panel.values, [2]) if is_lazy(panel.values) else panel.values
    return transformed(partial(_shared, groups), values)


def _same_series(sample: np.ndarray) -> list[np.ndarray]:
    """Groups of the sites of (time, site) values. Those that tie at two times are compared."""
    pairs = []
    for first in np.unique(np.linspace(0, len(sample) - 2, _TRIES).astype(int)):
        key = sample[first] + np.pi * sample[first + 1]
        order = np.argsort(key)
        tied = (np.diff(key[order]) == 0) & (sample[first] != sample[first + 1])[order[1:]]
        pairs.append(np.array([order[:-1][tied], order[1:][tied]]))
    a, b = np.hstack(pairs)
    changes = np.zeros(len(a))
    for before, now in zip(np.roll(sample, 1, axis=0), sample, strict=True):
        alike = ~(np.abs(now[a] - now[b]) > 0)
        a, b = a[alike], b[alike]
        changes = changes[alike] + ((now[a] == now[b]) & (now[a] != before[a]))
    a, b = (sites[changes >= _FEWEST_SHARED] for sites in (a, b))
    links = sparse.coo_array((np.ones(len(a)), (a, b)), shape=(sample.shape[1],) * 2)
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels[a])]


def _shared(groups: list[np.ndarray], chunk: np.ndarray, index: Index) -> np.ndarray:
    filled = chunk.copy()
    for sites in groups:
        copies = chunk[..., sites]
        filled[..., sites] = np.where(
            np.isnan(copies), np.fmax.reduce(copies, axis=-1)[..., None], copies
        )
    return filled
