"""From innovations to their periodograms, a chunk of time steps at a time."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mpbayes.compute.chunks import Index, Values, fold, is_lazy
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.spatial.axial import gaps
from mpbayes.spatial.axial.grid import Rings
from mpbayes.spatial.axial.spectra import Periodograms
from mpbayes.spatial.axial.stack import RingStack

_SHARE_VALUES, _MOST_SHARES = 200_000, 16

# The sums of fields once they are completed, given their replicates' numbers.
Fill = Callable[[np.ndarray, np.ndarray], Periodograms]
_Pass = tuple[Periodograms, np.ndarray]  # the sums of a pass, and which rings it saw vary


def of_live_rings(rings: Rings, values: Values) -> tuple[Periodograms, np.ndarray]:
    """The sums for rings that vary along themselves, NaN if those have gaps; and which they are.

    Here and below, ``values`` are (replicate, site), and ``live`` is (ring,).
    """
    # The first steps almost always show which rings vary, and that saves a pass.
    first = values[: values.chunks[0][0]] if is_lazy(values) else values
    live = _varying(rings.gather(np.asarray(first[:16], dtype=float)))
    sums, varied = _summed(rings, live, None, values)
    return (sums if (varied == live).all() else _summed(rings, varied, None, values)[0]), varied


def bridged(rings: Rings, live: np.ndarray, values: Values) -> Periodograms:
    """With gaps interpolated along each ring: only the point from which EM starts."""
    return _summed(rings, live, _interpolated, values)[0]


def completed(
    rings: Rings, live: np.ndarray, values: Values, stack: RingStack, seeds: Sequence[int]
) -> Periodograms:
    """With gaps drawn from their law given the rest: the mean over a draw for each seed."""
    return _summed(rings, live, partial(_drawn, stack, seeds), values)[0]


def _summed(rings: Rings, live: np.ndarray, fill: Fill | None, values: Values) -> _Pass:
    return fold(partial(_of_chunk, rings, live, fill), values, whole=[1], merge=_merged)[0]


def _of_chunk(
    rings: Rings, live: np.ndarray, fill: Fill | None, chunk: np.ndarray, index: Index
) -> _Pass:
    every = rings.gather(chunk)
    fields = every if live.all() else every[:, live]
    if fill is not None:
        # The first ring almost always shows that a field has values.
        rows = np.flatnonzero([any(not np.isnan(ring).all() for ring in field) for field in fields])
        fields = fields if len(rows) == len(fields) else fields[rows]
        if rows.size:
            return fill(fields, index[0].start + rows), _varying(every)
    return Periodograms.of(fields), _varying(every)


def _merged(a: _Pass, b: _Pass) -> _Pass:
    return a[0] + b[0], a[1] | b[1]


def _varying(fields: np.ndarray) -> np.ndarray:
    """False for rings with one value all the way round at every time, as at a pole, or none."""
    uniform = np.ones(fields.shape[1], dtype=bool)
    for field in fields:
        undecided = field[uniform]
        high, low = np.fmax.reduce(undecided, axis=1), np.fmin.reduce(undecided, axis=1)
        # Identical series can be fitted a rounding error apart.
        uniform[uniform] = ~(high - low > 1e-4)
        if not uniform.any():
            break
    return ~uniform


def _drawn(
    stack: RingStack, seeds: Sequence[int], fields: np.ndarray, replicates: np.ndarray
) -> Periodograms:
    """Each replicate has its own fixed seed, so a fit is a function of its data, not its chunks."""

    def work(share: slice) -> Periodograms:
        def normals(seed: int, row: int, count: int) -> np.ndarray:
            return np.random.default_rng([seed, replicates[share][row]]).standard_normal(count)

        drawn = stack.complete(fields[share], [partial(normals, seed) for seed in seeds])[0]
        return Periodograms.mean(list(map(Periodograms.of, drawn)))

    size = max(_SHARE_VALUES // max(fields[0].size, 1), -(-len(fields) // _MOST_SHARES))
    first, *others = map_blocks(work, slices(len(fields), size))
    return sum(others, first)


def _interpolated(fields: np.ndarray, replicates: np.ndarray) -> Periodograms:
    filled = np.array(fields, float, order="C")
    gaps.bridge(filled.reshape(-1, filled.shape[2]))
    return Periodograms.of(filled)
