"""Kernels that fill the gaps of (replicate, ring, longitude) fields.

Only adjacent rings interact, so the precision among sorted cells is banded. ``table`` is
`RingStack`'s precision by lag.
"""

import numpy as np

from mpbayes.stepwise.kernels.kernel import kernel


@kernel
def precision_root(cells: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Cholesky's factor among sorted ``cells``, as (cell, band) rows that end in the diagonal."""
    width, count = table.shape[2] // 2, len(cells)
    ring, lon = cells // width, cells % width
    firsts, depth, first = np.zeros(count, np.int64), 0, 0
    for i in range(count):
        while ring[first] < ring[i] - 1:
            first += 1
        firsts[i], depth = first, max(depth, i - first)
    root = np.zeros((count, depth + 1))
    for i in range(count):
        first = firsts[i]
        row = root[i, depth - (i - first) :]
        for j in range(first, i + 1):
            other = root[j, depth - (j - first) :]
            total = table[ring[i] - ring[j], ring[j], width + lon[i] - lon[j]]
            for k in range(j - first):
                total -= row[k] * other[k]
            row[j - first] = np.sqrt(total) if j == i else total / root[j, depth]
    return root


@kernel
def fill(
    given: np.ndarray,
    cells: np.ndarray,
    table: np.ndarray,
    root: np.ndarray,
    normals: np.ndarray,
    field: np.ndarray,
) -> None:
    """Write one field with 0 in its gaps, and turn each row of normals into a draw of those.

    ``given`` and ``field`` are (ring, longitude), and ``normals`` (draw, cell).
    """
    rings, width = given.shape
    count, depth = len(cells), root.shape[1] - 1
    x = np.zeros(depth + count)
    for ring in range(rings):
        for lon in range(width):
            field[ring, lon] = given[ring, lon] if given[ring, lon] == given[ring, lon] else 0.0
    for i in range(count):
        ring, start, total = cells[i] // width, width - cells[i] % width, 0.0
        for other in range(max(ring - 1, 0), min(ring + 2, rings)):
            weights, values = table[abs(other - ring), min(other, ring), start:], field[other]
            for lon in range(width):
                total -= weights[lon] * values[lon]
        row, earlier = root[i], x[i:]
        for k in range(depth):
            total -= row[k] * earlier[k]
        x[depth + i] = total / row[depth]
    drawn = np.zeros(depth + count)
    for k in range(len(normals)):
        for i in range(count):
            drawn[depth + i] = x[depth + i] + normals[k, i]
        for i in range(count - 1, -1, -1):
            row, earlier = root[i], drawn[i:]
            normals[k, i] = value = earlier[depth] / row[depth]
            for j in range(depth):
                earlier[j] -= row[j] * value


@kernel
def bridge(rings: np.ndarray) -> None:
    """Interpolate across the gaps of (ring, longitude) values; a ring with none is 0."""
    width = rings.shape[1]
    for values in rings:
        last = width - 1
        while last >= 0 and np.isnan(values[last]):
            last -= 1
        if last < 0:
            for lon in range(width):
                values[lon] = 0.0
            continue
        before, level = last - width, values[last]
        for lon in range(last + 1):
            if not np.isnan(values[lon]):
                for gap in range(before + 1, lon):
                    values[gap] = level + (values[lon] - level) * (gap - before) / (lon - before)
                before, level = lon, values[lon]
