"""Orderings and nearest neighbours of points, in about n log n time."""

from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from mpbayes.compute.threads import worker_count
from mpbayes.data.space import Space
from mpbayes.stepwise.kernels.kernel import exact_kernel

_WORTH_A_TREE = 1500


def conditioning_sets(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The maximin order of (point, axis), and their (point, rank) earlier neighbours in it."""
    return _conditioning_sets(np.ascontiguousarray(points, float).tobytes(), len(points), count)


def site_sets(space: Space, sites: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Some sites in order, and each one's neighbours as positions in that order.

    Variables come one after another. Every third neighbour of a later one's site, from the first,
    is among those of the earlier variables, and may lie in any direction.
    """
    ordered, sets = np.zeros(0, int), []
    for of_variable in np.split(sites, np.flatnonzero(np.diff(sites // space.single.size)) + 1):
        order, earlier = conditioning_sets(space.points[of_variable], count)
        neighbors = np.where(earlier >= 0, earlier + len(ordered), -1)
        before, ordered = np.arange(len(ordered)), np.r_[ordered, of_variable[order]]
        if before.size:
            later = np.arange(len(before), len(ordered))
            others = nearest(space.points[ordered], later, before, count)
            both = np.hstack([others, neighbors])
            priority = np.r_[np.arange(others.shape[1]) * 2.0, np.arange(count) + 0.5]
            ranks = np.argsort(np.where(both >= 0, priority, np.inf), axis=1, kind="stable")
            neighbors = np.take_along_axis(both, ranks[:, :count], axis=1)
        sets.append(neighbors)
    return ordered, np.concatenate(sets)


@lru_cache(maxsize=4)  # fitting, scoring, drawing and refitting all ask for the same sets
def _conditioning_sets(raw: bytes, size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    points = np.frombuffer(raw).reshape(size, -1)
    order = maximin_order(points)
    return order, earlier_neighbors(points[order], count)


def maximin_order(points: np.ndarray) -> np.ndarray:
    """From the most central point, always the one farthest from all those before it."""
    first = int(np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1)))
    distance = np.linalg.norm(points - points[first], axis=1)
    if len(points) < _WORTH_A_TREE:
        order = [first]
        for _ in range(len(points) - 1):
            distance[order[-1]] = -1
            order.append(int(distance.argmax()))
            distance = np.minimum(distance, np.linalg.norm(points - points[order[-1]], axis=1))
        return np.array(order)
    distance[first], nearby = -1, KDTree(points).indices
    return np.r_[first, _farthest(np.array(points[nearby], float), distance[nearby], nearby)]


@exact_kernel
def _farthest(points: np.ndarray, distance: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Each node of a binary tree over the points keeps its bounding box and its farthest point.

    Points that are near each other should be near in the list. Ties go to the lowest number.
    """
    count, axes = points.shape
    leaves = 1
    while leaves < count:
        leaves *= 2
    low, high = np.full((2 * leaves, axes), np.inf), np.full((2 * leaves, axes), -np.inf)
    reach, best = np.full(2 * leaves, -1.0), np.zeros(2 * leaves, np.int64)
    pending, order = np.zeros(2 * leaves, np.int64), np.zeros(count - 1, np.int64)
    for point in range(count):
        reach[leaves + point], best[leaves + point] = distance[point], point
        node = leaves + point
        while node:
            for axis in range(axes):
                low[node, axis] = min(low[node, axis], points[point, axis])
                high[node, axis] = max(high[node, axis], points[point, axis])
            node //= 2
    for node in range(leaves):
        pending[node] = node
    visited = leaves
    for step in range(count - 1):
        for k in range(visited - 1, -1, -1):  # children come after their parents
            node = pending[k]
            if 0 < node < leaves:
                left, right = 2 * node, 2 * node + 1
                tied = reach[left] == reach[right] and numbers[best[left]] < numbers[best[right]]
                child = left if reach[left] > reach[right] or tied else right
                reach[node], best[node] = reach[child], best[child]
        chosen = best[1]
        order[step], pending[0], visited, k = numbers[chosen], 1, 1, 0
        while k < visited:
            node, squares, k = pending[k], 0.0, k + 1
            for axis in range(axes):
                x = points[chosen, axis]
                squares += max(low[node, axis] - x, x - high[node, axis], 0.0) ** 2
            if node >= leaves:
                reach[node] = min(reach[node], np.sqrt(squares))
            elif np.sqrt(squares) < reach[node]:
                pending[visited], pending[visited + 1] = 2 * node, 2 * node + 1
                visited += 2
        if reach[1] == 0:  # only copies are left, and the search has not reached this one
            node, visited = leaves + chosen, 0
            while node >> visited:
                visited += 1
            for k in range(visited):
                pending[k] = node >> (visited - 1 - k)
        reach[leaves + chosen] = -1.0
    return order


def earlier_neighbors(points: np.ndarray, count: int) -> np.ndarray:
    """For each point its nearest earlier ones, nearest first; -1 where there are too few."""
    neighbors = np.full((len(points), count), -1)
    start = 1
    while start < len(points):
        # At least half of this tree lies before each point that is looked up in it.
        stop = min(2 * start, len(points))
        tree, asked = KDTree(points[:stop]), 2 * count + 1
        todo = tree.indices[tree.indices >= start]  # in an order that keeps the tree in cache
        while todo.size:
            asked = min(asked, stop)
            _, closest = tree.query(points[todo], asked, workers=worker_count())
            earlier = closest < todo[:, None]
            first = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
            chosen = np.take_along_axis(np.where(earlier, closest, -1), first, axis=1)
            neighbors[todo, : chosen.shape[1]] = chosen
            todo, asked = todo[earlier.sum(axis=1) < np.minimum(count, todo)], 2 * asked
        start = stop
    return neighbors


def nearest(points: np.ndarray, sites: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """For each of ``sites``, the nearest of ``among``, nearest first."""
    count = min(count, len(among))
    if not count:
        return np.zeros((len(sites), 0), dtype=int)
    return among[KDTree(points[among]).query(points[sites], count)[1].reshape(len(sites), count)]


def close_pairs(points: np.ndarray) -> np.ndarray:
    """(pair, 2): each point with the first of those that are all but at its position."""
    distinct, first, which = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    if len(distinct) > 2:
        tree = KDTree(distinct)
        usual = np.median(tree.query(distinct[:: len(distinct) // 1000 + 1], [2])[0])
        for a, b in sorted(tree.query_pairs(usual / 100)):
            first[a] = first[b] = min(first[a], first[b])
    later = np.flatnonzero(first[which] != np.arange(len(points)))
    return np.column_stack([first[which][later], later])


def coincident(points: np.ndarray) -> list[np.ndarray]:
    """The groups of points that share a position."""
    _, group, sizes = np.unique(points + 0.0, axis=0, return_inverse=True, return_counts=True)
    shared = np.flatnonzero(sizes[group] > 1)
    shared = shared[np.argsort(group[shared], kind="stable")]
    return np.split(shared, np.flatnonzero(np.diff(group[shared])) + 1) if shared.size else []
