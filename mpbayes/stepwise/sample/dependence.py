"""Putting the draws of different subsets in an order in which they depend on each other."""

import numpy as np
import scipy

from mpbayes.stepwise.optimize.curvature import covariance_root
from mpbayes.stepwise.optimize.problems import Problems

_MOST_MATCHED = 64  # draws at a time, as the cost is cubic


def like_normals(
    problems: Problems, rows: np.ndarray, x: np.ndarray, normals: np.ndarray, chains: int
) -> tuple[np.ndarray, np.ndarray]:
    """(row, parameter, draw) draws, each chain's reordered to follow some standard normals.

    Parameters are reordered one by one, which follows the normals best, wherever the density shows
    that the new points are as likely as the old. Elsewhere whole draws are. Also gives, as
    (row, draw), where each draw's first parameter came from.
    """
    count, size, total = normals.shape
    free = x[:, ~problems.latent]
    centred = np.nan_to_num(free - free.mean(axis=2, keepdims=True))
    root = covariance_root(centred @ centred.mT / total)
    source, shape = np.empty((count, size, total), int), (count, size, chains, -1)
    wanted = (root @ normals).reshape(shape).argsort(axis=3)
    starts = total // chains * np.arange(chains)[:, None]
    np.put_along_axis(
        source.reshape(shape), wanted, free.reshape(shape).argsort(axis=3) + starts, 3
    )

    order = source[:, 0]
    if problems.laplace is None:
        found = np.take_along_axis(x, source, axis=2)
        spoilt = ~_as_likely(problems, rows, x, found) if size > 1 else np.zeros(count, dtype=bool)
    else:
        found, spoilt = np.take_along_axis(x, order[:, None], axis=2), np.full(count, size > 1)
    for k in np.flatnonzero(spoilt & np.isfinite(x).all(axis=(1, 2))):
        whitened = np.linalg.lstsq(root[k], centred[k])[0]
        for chain in np.arange(total).reshape(chains, -1):
            order[k, chain] = chain[_matched(normals[k].T[chain], whitened.T[chain])]
        found[k] = x[k][:, order[k]]
    return found, order


def _matched(wanted: np.ndarray, points: np.ndarray, axis: int = 0) -> np.ndarray:
    """The order in which (draw, parameter) points lie nearest to others. Many are halved first."""
    if len(points) <= _MOST_MATCHED:
        return scipy.optimize.linear_sum_assignment(wanted @ points.T, maximize=True)[1]
    order, following = np.empty(len(points), int), (axis + 1) % points.shape[1]
    halves = (np.array_split(each[:, axis].argsort(), 2) for each in (wanted, points))
    for places, own in zip(*halves, strict=True):
        order[places] = own[_matched(wanted[places], points[own], following)]
    return order


def _as_likely(
    problems: Problems, rows: np.ndarray, old: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """The rise of the mean loss measures how much of a posterior's joint shape was lost."""
    with np.errstate(all="ignore"):
        before, after = problems.values(rows, old), problems.values(rows, new)
        noise = before.std(axis=1) / np.sqrt(old.shape[2])
        return after.mean(axis=1) - before.mean(axis=1) < 0.1 * old.shape[1] + 2 * noise
