"""Standard errors of lazy data, from some equal shares of them that are loaded one at a time.

The first stage's information adds up over the shares. The later stages are fitted to each share
alone, and so vary as many times more than on all the data as there are shares. That holds only if
the shares are alike, nearly independent, and not outweighed by a prior, all of which is checked.
"""

import gc
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import chunk_bytes, gathered, is_lazy
from mpbayes.compute.progress import progress
from mpbayes.stepwise.optimize.curvature import diagonal, hessian, invert
from mpbayes.stepwise.results.fitted import FittedPlan, Group, Versions
from mpbayes.stepwise.step import is_frozen
from mpbayes.stepwise.uncertainty.refit import refit, variances

_FEWEST, _MOST, _SHORTEST = 10, 30, 200  # shares; and points of the plan's cluster dim in one
_WORTH_COLLECTING = 1e7  # bytes
_MOST_UNEQUAL, _MOST_OVERCOUNTED = 0.3, 0.1


class Unsuited(ValueError):
    """Says why shares would not give the right errors."""


def errors(fitted: FittedPlan, progressbar: bool) -> dict[str, np.ndarray]:
    steps, cut = fitted.structure.steps, _Cut.of(fitted)
    if any(step.approximate or step.simplified or step.latent or step.shared for step in steps):
        raise Unsuited("pooling, latent and shared variables, and simplified steps need them all")
    later = any(step.needs for step in steps)
    if cut.dim == fitted.structure.cluster and later and fitted.structure.leave_out is None:
        raise Unsuited("a later step may need the whole of each record")
    counts, groups = _counts(fitted, fitted.data) / cut.many, list[Group]()
    information: dict[int, np.ndarray] = {}  # by group of the first stage

    def by_share(advance: Callable[[int], None]) -> Iterator[Versions]:
        """Adds up the first stage's information, and yields any refits of the later stages."""
        for share in cut.shares:
            data = gathered(fitted.data.isel({cut.dim: share}), "One share of the data")
            if (np.abs(_counts(fitted, data) - counts) > _MOST_UNEQUAL * counts).any():
                raise Unsuited(f"their gaps are spread unevenly along {cut.dim!r}")
            groups[:], matrices = _of_first_stage(fitted, data)
            if not information and cut.dim == fitted.structure.cluster:
                _check_independent(fitted, data, cut.dim, matrices)
            for k, matrix in enumerate(matrices):
                information[k] = information.get(k, 0) + matrix * cut.many / len(cut.shares)
            if later:
                yield refit(groups[0].fitted, [data])
            if data.nbytes > _WORTH_COLLECTING:  # a fit and its groups hold each other, and a share
                gc.collect()
            advance(1)

    with progress("errors", len(cut.shares), progressbar) as advance:
        spreads = variances(fitted, by_share(advance), len(cut.shares) / 2, ddof=1)
    with np.errstate(all="ignore"):
        result = {name: np.sqrt(spread / cut.many)[None] for name, spread in spreads.items()}
        for k, group in enumerate(groups):
            group.store(result, _by_name(group, information[k]))
    return {k: np.where(fitted.estimated(k), each[0], np.nan) for k, each in result.items()}


@dataclass(frozen=True)
class _Cut:
    dim: Hashable
    shares: list[slice]
    many: float  # such shares would make the whole

    @classmethod
    def of(cls, fitted: FittedPlan) -> "_Cut":
        """Along the dim that has the most chunks."""
        lazy = [array for array in fitted.data.values() if is_lazy(array)]
        size = max(8 * array.size for array in lazy)
        if fitted.is_refined or size < _FEWEST * chunk_bytes():
            raise Unsuited("they are small" if not fitted.is_refined else "the fit is refined")
        chunks = {
            d: len(n) for d, n in lazy[0].chunksizes.items() if all(d in a.dims for a in lazy)
        }
        for dim in sorted(chunks.keys() - fitted.params.dims, key=lambda d: (-chunks[d], str(d))):
            whole = fitted.data.sizes[dim]
            shortest = _SHORTEST if dim == fitted.structure.cluster else 1
            length = max(min(whole // _MOST, whole * 2 * chunk_bytes() // size), shortest)
            if (count := min(whole // length, _MOST)) >= _FEWEST:
                firsts = np.linspace(0, whole - length, count).astype(int).tolist()
                return cls(dim, [slice(first, first + length) for first in firsts], whole / length)
        raise Unsuited(f"they cannot be cut into {_FEWEST} shares")


def _counts(fitted: FittedPlan, data: xr.Dataset) -> np.ndarray:
    """Of each subset's values in the largest variable."""
    largest = max(data.values(), key=lambda array: array.size)
    return np.asarray(largest.count([dim for dim in largest.dims if dim not in fitted.params.dims]))


def _of_first_stage(fitted: FittedPlan, data: xr.Dataset) -> tuple[list[Group], list[np.ndarray]]:
    own = replace(fitted, data=data, prepared={})
    try:
        groups = [g for step in fitted.structure.steps if not step.needs for g in own.groups(step)]
    except np.linalg.LinAlgError:
        raise Unsuited("a covariate is constant in some of them") from None
    return groups, list(map(_information, groups))


def _check_independent(
    fitted: FittedPlan, data: xr.Dataset, dim: Hashable, whole: list[np.ndarray]
) -> None:
    """Under a long memory, two halves seem to know more than their whole does."""
    middle = data.sizes[dim] // 2
    halves = [
        _of_first_stage(fitted, data.isel({dim: at}))[1]
        for at in (slice(middle), slice(middle, None))
    ]
    for both, first, second in zip(whole, *halves, strict=True):
        with np.errstate(all="ignore"):
            ratios = diagonal(first + second) / diagonal(both)
        if np.nanquantile(ratios, 0.95, axis=1).max() > 1 + _MOST_OVERCOUNTED:
            raise Unsuited("their memory is too long for that")


def _information(group: Group) -> np.ndarray:
    """(entry, entry, row), in the estimates' own units: each share scales its search otherwise."""
    problems = group.problems()
    x, rows = problems.x, problems.rows
    hidden = not is_frozen(group.step) and any(
        t.observed is None for t in problems.trace.terms.values()
    )
    if hidden or not np.allclose(problems.log_prior(x), problems.log_prior(x + 0.1)):
        raise Unsuited("a prior, or a Potential that may be one, would count once in each")
    measured, jacobian = hessian(problems.loss, rows, x, problems.bounded), problems.jacobian(x)
    slopes = np.nan_to_num(np.dstack([jacobian[name] for name in group.names])).transpose(1, 2, 0)
    if slopes.shape[1] != slopes.shape[2]:
        raise Unsuited("a step's estimates are not just its free variables")
    back = np.linalg.inv(slopes + ~slopes.any(axis=(1, 2), keepdims=True) * np.eye(len(x)))
    return (back.mT @ np.nan_to_num(measured.T) @ back).T


def _by_name(group: Group, information: np.ndarray) -> dict[str, np.ndarray]:
    """Standard errors (row, entry) of each estimate, from (entry, entry, row) information."""
    curvature, first = invert(information), group.subset(np.arange(1)).problems()
    sd = np.where(curvature.definite, diagonal(curvature.inverse) ** 0.5, np.nan)
    sizes = [first.estimates(first.x)[name].size for name in group.names]
    return dict(zip(group.names, np.split(sd.T, np.cumsum(sizes)[:-1], axis=1), strict=True))
