"""Standard errors of lazy data, from some equal shares of them that are loaded one at a time.

The first stage's information adds up over the shares. The later stages are fitted to each share
alone, and so vary as many times more than on all the data as there are shares.
"""

import gc
from collections.abc import Hashable

import numpy as np

from mpbayes.compute.chunks import chunk_bytes, gathered, is_lazy
from mpbayes.compute.progress import progress
from mpbayes.stepwise.fitted import Fitted, Group
from mpbayes.stepwise.optimize.curvature import hessian, invert
from mpbayes.stepwise.uncertainty.refit import approximate, refit

_FEWEST, _MOST, _SHORTEST = 10, 30, 200  # shares; and points of the plan's cluster dim in one
_NUDGE = 1e-5


def plan(fitted: Fitted) -> tuple[Hashable, list[slice], float] | None:
    """A dim, some shares along it, and how many such make the whole. None if the data are small."""
    lazy = [array for array in fitted.data.values() if is_lazy(array)]
    size = max((8 * array.size for array in lazy), default=0)
    if not lazy or fitted.is_refined or size < _FEWEST * chunk_bytes():
        return None
    within = {dim for array in fitted.params.values() for dim in array.dims} | set(
        fitted.params.dims
    )
    chunks = {d: len(n) for d, n in lazy[0].chunksizes.items() if all(d in a.dims for a in lazy)}
    for dim in sorted(chunks.keys() - within, key=lambda dim: (-chunks[dim], str(dim))):
        whole = fitted.data.sizes[dim]
        shortest = _SHORTEST if dim == fitted.structure.cluster else 1
        length = max(min(whole // _MOST, whole * 2 * chunk_bytes() // size), shortest)
        if (count := min(whole // length, _MOST)) >= _FEWEST:
            firsts = np.linspace(0, whole - length, count).astype(int).tolist()
            return dim, [slice(first, first + length) for first in firsts], whole / length
    return None


def errors(
    fitted: Fitted, dim: Hashable, shares: list[slice], many: float, progressbar: bool
) -> dict[str, np.ndarray]:
    steps, rng = fitted.structure.steps, np.random.default_rng(0)
    first = [step for step in steps if not (step.needs or step.simplified or step.latent)]
    sums = {name: np.zeros((3, *fitted.arrays[name].shape)) for name in fitted.continuous}
    groups, information = list[Group](), dict[int, np.ndarray]()
    with progress("errors", len(shares), progressbar) as advance:
        for share in shares:
            data = gathered(fitted.data.isel({dim: share}), "One share of the data")
            own = Fitted(fitted.structure, data, fitted.params, fitted.status)
            groups = [group for step in first for group in own.groups(step)]
            for k, group in enumerate(groups):
                information[k] = information.get(k, 0) + _information(group) * many / len(shares)
            if len(first) < len(steps):
                versions = refit(own, [data], approximate(own), rng, many**0.5)
                for name, change in fitted.changes(versions).items():
                    sums[name] += np.nansum([~np.isnan(change), change, change**2], axis=1)
            own.release()
            gc.collect()  # a fit and its groups refer to each other, and hold the share
            advance(1)
    with np.errstate(all="ignore"):
        found = {
            name: np.where(n > len(shares) / 2, np.abs(b - a**2 / n) / (n - 1) / many, np.nan)[None]
            ** 0.5
            for name, (n, a, b) in sums.items()
        }
        for k, group in enumerate(groups):
            curvature = invert(information[k])
            sd = np.where(
                curvature.definite, np.einsum("iin->in", curvature.inverse) ** 0.5, np.nan
            )
            sizes = [int(np.prod(fitted_shape)) for fitted_shape in _shapes(group)]
            group.store(
                found,
                dict(zip(group.names, np.split(sd.T, np.cumsum(sizes)[:-1], axis=1), strict=True)),
            )
    return {name: np.where(fitted.estimated(name), each[0], np.nan) for name, each in found.items()}


def _shapes(group: Group) -> list[tuple[int, ...]]:
    problems = group.subset(np.arange(1)).problems()
    found = problems.estimates(problems.x)
    return [found[name].shape[1:] for name in group.names]


def _information(group: Group) -> np.ndarray:
    """(entry, entry, row), in the estimates' own units: each share scales its search otherwise."""
    problems = group.problems()
    x, rows = problems.x, np.arange(problems.count)
    with np.errstate(all="ignore"):
        measured = hessian(problems.loss, rows, x, problems.loss(rows, x)[1], problems.bounded)
    nudges = _NUDGE * np.eye(len(x))[..., None]
    above, below = (problems.estimates(x[:, None] + sign * nudges) for sign in (1, -1))
    changes = [(above[name] - below[name]).reshape(*x.shape, -1) for name in group.names]
    slopes = np.nan_to_num(np.concatenate(changes, axis=-1) / (2 * _NUDGE)).transpose(1, 2, 0)
    sizes = np.linalg.norm(slopes, axis=-1, keepdims=True) + 1e-300
    back = np.linalg.pinv(slopes / sizes) / sizes.mT
    return (back.mT @ np.nan_to_num(measured.T) @ back).T
