"""Grouping time steps by which sites they lack."""

import numpy as np


def patterns(missing: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row of a (replicate, site) mask, with the replicates that have it."""
    groups: dict[bytes, list[int]] = {}
    for replicate, row in enumerate(np.packbits(missing, axis=1)):
        groups.setdefault(row.tobytes(), []).append(replicate)
    return [(missing[rows[0]], np.array(rows)) for rows in groups.values()]
