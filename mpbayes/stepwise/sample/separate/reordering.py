"""Putting the draws of different subsets in an order in which they depend on each other."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from mpbayes.stepwise.optimize.curvature import covariance_root
from mpbayes.stepwise.optimize.problems import Problems

_MOST_MATCHED = 32  # draws at a time, as the cost is cubic
_COMPARED = 250  # draws


def like_normals(
    problems: Problems,
    rows: np.ndarray,
    x: np.ndarray,
    normals: np.ndarray,
    chains: int,
    elliptical: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(row, parameter, draw) draws, each chain's reordered to follow some standard normals.

    Reordering parameters one by one follows the normals best, but keeps only the linear part of
    their dependence. So it is for ``elliptical`` posteriors, whose density shows the new points to
    be as likely as the old. Elsewhere whole draws are reordered. Also gives, as (row, draw), where
    each draw's first parameter came from; and for each row, how well it follows the normals.
    """
    count, size, total = normals.shape
    free = x[:, ~problems.latent]
    centred = np.nan_to_num(free - free.mean(axis=2, keepdims=True))
    covariance = centred @ centred.mT / total
    source, shape = np.empty((count, size, total), int), (count, size, chains, -1)
    wanted = (covariance_root(covariance) @ normals).reshape(shape).argsort(axis=3)
    starts = total // chains * np.arange(chains)[:, None]
    np.put_along_axis(
        source.reshape(shape), wanted, free.reshape(shape).argsort(axis=3) + starts, 3
    )

    order, followed = source[:, 0], np.ones(count)
    spoilt = np.full(count, size > 1)
    if problems.laplace is None:
        ordered = np.take_along_axis(x, source, axis=2)
        if (at := np.flatnonzero(spoilt & elliptical)).size:
            spoilt[at] = ~_as_likely(problems, rows[at], x[at], ordered[at])
    else:
        ordered = np.take_along_axis(x, order[:, None], axis=2)
    if (at := np.flatnonzero(spoilt & np.isfinite(x).all(axis=(1, 2)))).size:
        whitened = covariance_root(covariance[at], power=-0.5) @ centred[at]
        aims, own = (a.mT.reshape(len(at) * chains, -1, size) for a in (normals[at], whitened))
        order[at] = (_matched(aims, own).reshape(len(at), chains, -1) + starts).reshape(-1, total)
        ordered[at] = np.take_along_axis(x[at], order[at, None], axis=2)
        products = np.take_along_axis(whitened, order[at, None], axis=2) * normals[at]
        followed[at] = products.mean(axis=(1, 2)) / normals[at].std(axis=(1, 2))
    return ordered, order, followed


def _matched(wanted: np.ndarray, points: np.ndarray, axis: int = 0) -> np.ndarray:
    """For each set of (set, draw, parameter) points, the order in which they lie nearest to others.

    Many draws are halved first, along each parameter in turn.
    """
    if points.shape[1] <= _MOST_MATCHED:
        return np.array([linear_sum_assignment(each)[1] for each in -wanted @ points.mT])
    order, sets = np.empty(points.shape[:2], int), np.arange(len(points))[:, None]
    halves = (np.array_split(each[..., axis].argsort(), 2, axis=1) for each in (wanted, points))
    for places, own in zip(*halves, strict=True):
        within = _matched(wanted[sets, places], points[sets, own], (axis + 1) % points.shape[2])
        order[sets, places] = own[sets, within]
    return order


def _as_likely(
    problems: Problems, rows: np.ndarray, old: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """By row, whether ``new`` points are as likely as the ``old``; both (row, parameter, draw).

    The rise of the mean loss measures how much of a posterior's joint shape was lost.
    """
    some = np.arange(old.shape[2]) % -(-old.shape[2] // _COMPARED) == 0
    with np.errstate(all="ignore"):
        before, after = (problems.values(rows, each[..., some]) for each in (old, new))
        noise = before.std(axis=1) / np.sqrt(some.sum())
        allowed = min(0.1 * old.shape[1], 0.5) + 2 * noise
        alike = after.mean(axis=1) - before.mean(axis=1) < allowed
        if alike.any() and not some.all():  # and none of the others may be impossible
            others = problems.values(rows[alike], new[alike][..., ~some])
            alike[alike] = np.isfinite(others).all(axis=1)
    return alike
