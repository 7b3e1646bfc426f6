"""Which sites are next to which, as one round of averaging."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from mpbayes.data.space import Space

_NEIGHBORS = 5


def averaging(space: Space) -> sparse.csr_array | None:
    """Replaces each site's value by its mean with its neighbours'; None if none are known."""
    if len(space.dims) == 2 and min(space.sizes.values()) > 1:
        first, second = _on_grid(space)
    elif (space.on_sphere or space.name("x")) and space.size > 2:
        first, second = _nearest(space.points)
    else:
        return None
    own = np.arange(space.size)
    rows, columns = np.r_[first, second, own], np.r_[second, first, own]
    links = (sparse.csr_array((np.ones(len(rows)), (rows, columns))) > 0).astype(float)
    return sparse.csr_array(sparse.diags_array(1 / links.sum(axis=1)) @ links)


def _on_grid(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Adjacent cells. Near a pole, the nearest ones would all be in one ring."""
    numbers = space.unflatten(np.arange(space.size))
    if space.grid_dims:
        numbers = numbers.sortby([str(space.name(role)) for role in ("lat", "lon")])
    pairs = []
    for cells in (numbers.values, numbers.values.T):
        if space.on_sphere and len(cells) > 3:  # join the ends, if they are as close as others
            ring = space.points[cells[:, cells.shape[1] // 2]]
            apart = np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1)
            cells = np.vstack([cells, cells[:1]]) if apart[0] < 1.5 * np.median(apart) else cells
        pairs.append([cells[:-1].ravel(), cells[1:].ravel()])
    first, second = np.hstack(pairs)
    return first, second


def _nearest(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    if len(placed) < 2:
        return placed, placed
    neighbors = KDTree(points[placed]).query(points[placed], min(_NEIGHBORS + 1, len(placed)))[1]
    return np.repeat(placed, neighbors.shape[1]), placed[neighbors.ravel()]
