"""Drawing censored and missing values in turn, each given all the others."""

import math
from dataclasses import dataclass

import numpy as np

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.kernels.kernel import kernel
from mpbayes.varma.censoring.sets import Sets

_OVERSHOOT = 0.7  # each draw lands beyond the mean from the last, so that smooth fields mix
_SEGMENTS, _LEAST_VALUES = 8, 30_000


@dataclass(frozen=True)
class Field:
    """Members laid end to end as (row, site), with rows of zeros before each and at the end."""

    values: np.ndarray  # the present state, which `sweep` changes
    limits: np.ndarray  # inf at a gap, and NaN where the value is not drawn
    signs: np.ndarray  # 1 where a limit is the highest value, and -1 where it is the lowest
    ties: np.ndarray  # for the first half of the sites, if any: the second half's slopes in them
    counted: np.ndarray  # (row,): 1, or 0 between members
    regimes: np.ndarray  # (row,): which set of weights holds
    shape: tuple[int, ...]  # (member, time, site)

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        sides: np.ndarray,
        active: np.ndarray,
        pad: int,
        regimes: np.ndarray,
        start: np.ndarray | None = None,
        ties: np.ndarray | None = None,
    ) -> "Field":
        """From (member, time, site) values, which are limits where they have ``sides``.

        ``regimes`` (time,) numbers the sets of weights.
        """
        limits = np.where(sides, x, np.where(np.isnan(x), np.inf, np.nan))
        limits[..., ~active] = np.nan

        def laid_out(array: np.ndarray, fill: float = 0) -> np.ndarray:
            spaced = np.pad(array, [(0, 0), (pad, 0), (0, 0)], constant_values=fill)
            rows = spaced.reshape(len(x) * spaced.shape[1], -1 if array.size else 0)
            return np.pad(rows, [(0, pad), (0, 0)], constant_values=fill)

        return cls(
            laid_out((within(x, sides) if start is None else start) * active),
            laid_out(limits, np.nan),
            laid_out(np.where(sides < 0, -1, 1).astype(np.int8), 1),
            laid_out(x[..., :0] if ties is None else ties),
            laid_out(np.ones((*x.shape[:2], 1)))[:, 0].copy(),
            laid_out(np.tile(regimes[:, None], (len(x), 1, 1)))[:, 0].copy(),
            x.shape,
        )

    @property
    def state(self) -> np.ndarray:
        """A copy of the values, as (member, time, site)."""
        return self.values[self.counted > 0].reshape(self.shape)

    def sweep(self, sets: Sets, weights: np.ndarray, rng: np.random.Generator, count: int) -> None:
        """``weights`` (regime, site, member) turn each value and its set into a standard normal."""
        sites, members = np.nonzero(sets.sources >= 0)
        by_source = np.argsort(sets.sources[sites, members], kind="stable")
        sites, members = sites[by_source], members[by_source]
        edges = np.searchsorted(sets.sources[sites, members], np.arange(self.shape[-1] + 1))
        links = (
            edges,
            sites,
            sets.lags[members],
            np.ascontiguousarray(weights[:, sites, members]),
            self.regimes,
        )
        errors = np.zeros(self.values.shape)
        # Segments that do not touch can be drawn at once, whatever the number of threads.
        shortest = max(2 * int(sets.lags.max()) + 2, _LEAST_VALUES // self.shape[-1])
        segments = slices(len(errors), max(len(errors) // _SEGMENTS + 1, shortest))

        def add(rows: slice) -> None:
            _add_errors(self.values, self.counted, *links, rows.start, rows.stop, errors)

        def draw(job: tuple[slice, np.random.Generator]) -> None:
            rows, own = job
            normals = own.standard_normal(np.count_nonzero(self.limits[rows] == self.limits[rows]))
            _draw(
                self.values,
                self.limits,
                self.signs,
                self.ties,
                self.counted,
                *links,
                rows.start,
                rows.stop,
                errors,
                normals,
            )

        for half in (segments[::2], segments[1::2]):
            map_blocks(add, half)
        for _ in range(count):
            for half in (segments[::2], segments[1::2]):
                map_blocks(draw, list(zip(half, rng.spawn(len(half)), strict=True)))


def within(x: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A start: on the right side of each limit, and 0 at gaps."""
    inside = sides * np.minimum(sides * x - 0.4, sides * x / 2 - 0.8)
    return np.where(sides, inside, np.nan_to_num(x))


@kernel
def _add_errors(
    values: np.ndarray,
    counted: np.ndarray,
    edges: np.ndarray,
    sites: np.ndarray,
    lags: np.ndarray,
    weights: np.ndarray,
    regimes: np.ndarray,
    first: int,
    end: int,
    errors: np.ndarray,
) -> None:
    for row in range(first, end):
        for source in range(values.shape[1] if counted[row] else 0):
            for k in range(edges[source], edges[source + 1]):
                later = row + lags[k]
                weight = counted[later] * weights[regimes[later], k]
                errors[later, sites[k]] += weight * values[row, source]


@kernel
def _draw(
    values: np.ndarray,
    limits: np.ndarray,
    signs: np.ndarray,
    ties: np.ndarray,
    counted: np.ndarray,
    edges: np.ndarray,
    sites: np.ndarray,
    lags: np.ndarray,
    weights: np.ndarray,
    regimes: np.ndarray,
    first: int,
    end: int,
    errors: np.ndarray,
    normals: np.ndarray,
) -> None:
    """By inverting distribution functions, so that the draws move smoothly with the data."""
    used, half = 0, ties.shape[1]
    for row in range(first, end):
        for source in range(values.shape[1]):
            limit, now = limits[row, source], values[row, source]
            if np.isnan(limit):
                continue
            tie = ties[row, source] if source < half else 0.0
            precision = pull = 0.0
            for part in range(2 if tie else 1):
                own, factor = source + part * half, tie if part else 1.0
                for k in range(edges[own], edges[own + 1]):
                    later = row + lags[k]
                    weight = factor * counted[later] * weights[regimes[later], k]
                    precision += weight * weight
                    pull += weight * errors[later, sites[k]]
            mean, sd = now - pull / precision, signs[row, source] / np.sqrt(precision)
            change = mean + sd * _next((now - mean) / sd, (limit - mean) / sd, normals[used]) - now
            used += 1
            for part in range(2 if tie else 1):
                own, moved = source + part * half, change * tie if part else change
                values[row, own] += moved
                for k in range(edges[own], edges[own + 1]):
                    later = row + lags[k]
                    errors[later, sites[k]] += counted[later] * weights[regimes[later], k] * moved


@kernel
def _next(z: float, limit: float, normal: float) -> float:
    """A step that leaves the standard normal below ``limit`` as it is."""
    fresh = math.sqrt(1 - _OVERSHOOT**2) * normal
    if limit > 7:
        return min(fresh - _OVERSHOOT * min(max(z, -7.0), 7.0), limit)
    if limit < -30:
        return limit + np.log(normal_cdf(normal)) / -limit
    mass = normal_cdf(limit)
    score = min(max(_quantile(normal_cdf(z) / mass), -5.0), 5.0)
    return min(_quantile(mass * normal_cdf(fresh - _OVERSHOOT * score)), limit)


@kernel
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@kernel
def _quantile(p: float) -> float:
    """Hastings's approximation to the normal's, which is within 0.0005."""
    t = math.sqrt(-2 * math.log(max(min(p, 1 - p), 1e-300)))
    z = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    return z if p > 0.5 else -z
