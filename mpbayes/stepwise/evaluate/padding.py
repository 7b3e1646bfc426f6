"""Merging objectives of one program into few, so that their subsets are evaluated together.

Shorter arrays are padded with their last value, and the terms of the padding are masked. That
would change a model that sums over the data or runs backwards through them, so each merge must
prove that it leaves every subset's loss, gradient and estimates as they were.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpbayes.compute.checksum import same
from mpbayes.stepwise.evaluate.objective import Objective, jittered

_WORTH_PADDING = 4  # shapes; fewer are evaluated in turn sooner than a masked graph is built


def merged(objectives: Sequence[Objective]) -> list[Objective]:
    if len(objectives) < 2:
        return list(objectives)
    fewer = []
    for similar in _grouped(objectives, _size_class):
        stacked = [_stacked(each) for each in _grouped(similar, _shapes)]
        fewer += _padded(stacked) if len(stacked) >= _WORTH_PADDING else stacked
    return fewer


def _grouped(objectives: Sequence[Objective], key: Any) -> list[list[Objective]]:
    groups = defaultdict(list)
    for objective in objectives:
        groups[key(objective)].append(objective)
    return list(groups.values())


def _shapes(objective: Objective) -> tuple[tuple[int, ...], ...]:
    marked = zip(objective.data, objective.repeated, strict=True)
    return tuple(array.shape[own:] for array, own in marked)


def _size_class(objective: Objective) -> Hashable:
    """Sizes within a class differ fourfold at most, unless they are too small to matter."""
    sizes = [math.prod(shape) for shape in _shapes(objective)]
    size = int(math.log(max([100, *sizes]), 4) - 0.5) if all(sizes) else _shapes(objective)
    traced = objective.trace.key, objective.trace.label_key
    return traced, objective.scale, objective.masking, tuple(objective.shapes), size


def _padded(parts: list[Objective]) -> list[Objective]:
    if not parts[0].trace.terms:
        return parts
    x = [jittered(part.starts[..., 0], part.bounded, 0, size=0.1) for part in parts]
    try:
        masked = [_with_masks(part, at) for part, at in zip(parts, x, strict=True)]
        whole = _stacked(masked)
        if not whole.program.loss(whole.masking).vectorised:
            return parts
        if not np.isfinite(whole.loss(whole.lanes, np.hstack(x))[0]).all():
            x = [part.probe() for part in masked]
        apart = zip(*map(_results, masked, x), strict=True)
        expected, actual = [np.concatenate(each) for each in apart], _results(whole, np.hstack(x))
    except Exception:  # the shapes of the padded arrays no longer agree
        return parts
    agrees = np.isfinite(actual[0]).any() and all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-11, equal_nan=True)
        for a, b in zip(actual, expected, strict=True)
    )
    return [whole] if agrees else parts


def _with_masks(objective: Objective, x: np.ndarray) -> Objective:
    if objective.masks:
        return objective
    masks = [np.ones(each.shape, dtype=bool) for each in objective.gaps(x)[0]]
    return replace(objective, masking="padding", masks=masks)


def _results(objective: Objective, x: np.ndarray) -> list[np.ndarray]:
    value, gradient = objective.loss(objective.lanes, x)
    log_prior, outputs = objective.report(objective.lanes, x)
    direction = gradient / np.maximum(np.abs(gradient).max(axis=0), 1e-300)
    return [value, direction.T, log_prior, *outputs]


def _stacked(parts: Sequence[Objective]) -> Objective:
    if len(parts) == 1:
        return parts[0]
    data, repeated = [], []
    for k, first in enumerate(parts[0].data):
        shared = all(not part.repeated[k] and same(part.data[k], first) for part in parts)
        data.append(first if shared else _joined([_by_unit(part, k) for part in parts], "edge"))
        repeated.append(not shared)
    return replace(
        parts[0],
        rows=np.concatenate([part.rows for part in parts]),
        data=data,
        repeated=repeated,
        starts=np.concatenate([part.starts for part in parts], axis=1),
        masks=[_joined(each, "constant") for each in zip(*(p.masks for p in parts), strict=True)],
        errors=[],
    )


def _by_unit(objective: Objective, k: int) -> np.ndarray:
    array = objective.data[k]
    if objective.repeated[k]:
        return array
    return np.broadcast_to(array, (len(objective.rows), *array.shape))


def _joined(arrays: Sequence[np.ndarray], mode: Any) -> np.ndarray:
    """(lane, ...) arrays one after another, padded to one shape by a mode of `np.pad`."""
    shape = np.max([array.shape[1:] for array in arrays], axis=0).astype(int)
    grown = []
    for array in arrays:
        growth = shape - array.shape[1:]
        widths = [(0, 0), *((0, int(n)) for n in growth)]
        grown.append(np.pad(array, widths, mode) if growth.any() else array)
    return np.concatenate(grown)
