"""A law's maps applied to (member, time, site) values: block by block, and lazily if they are."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from mpbayes.compute.chunks import Index, Values, indices, is_lazy, regrouped, transformed
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.parts.domain import Times
from mpbayes.parts.margin import MarginLaw
from mpbayes.parts.temporal import TemporalLaw

Law = TypeVar("Law", MarginLaw, TemporalLaw)

_BLOCK_VALUES = 100_000


def presence(values: np.ndarray) -> np.ndarray:
    """Marks the (member, time) at which any site has a value."""
    return ~np.isnan(values).all(axis=-1)


def after_lags(law: TemporalLaw, present: np.ndarray) -> np.ndarray:
    """Of the marked (member, time), those beyond the member's first ``law.lags``."""
    firsts = present.argmax(axis=1)[:, None]
    return present & (np.arange(present.shape[1]) >= firsts + law.lags)


def scores(law: MarginLaw, values: Values, times: Times) -> Values:
    """`MarginLaw.to_normal`; NaN at sites that are not active, and beyond a bound."""
    if law.is_identity:
        return values
    return transformed(partial(_mapped, _to_normal, law, times), _in_chunks(law, values))


def residuals(law: TemporalLaw, values: Values, times: Times) -> Values:
    """The innovations of `TemporalLaw.whiten`."""
    return transformed(partial(_mapped, _residuals, law, times), _in_chunks(law, values))


def whitened(law: TemporalLaw, values: np.ndarray, times: Times) -> tuple[np.ndarray, np.ndarray]:
    """Both results of `TemporalLaw.whiten`, in memory."""
    errors, sd = np.empty(values.shape), np.empty(values.shape)

    def work(own: TemporalLaw, when: Times, member: int, part: slice) -> None:
        white, sd[member, :, part] = own.whiten(values[member, :, part], when)
        errors[member, :, part] = _where_active(own, white)

    _each_block(work, law, times, tuple(slice(0, size) for size in values.shape))
    return errors, sd


def innovations(
    law: TemporalLaw,
    values: Values,
    times: Times,
    present: np.ndarray,
    kept: np.ndarray | bool = True,
) -> tuple[Values, np.ndarray]:
    """What a spatial model is fitted to, (replicate, site), and the tick of each replicate.

    ``present`` marks the (member, time) with any value, and ``kept`` those to return.
    """
    wanted = after_lags(law, present) & kept
    ticks = times.ticks[np.nonzero(wanted)[1]]
    work = partial(_innovations, law, times, present.argmax(axis=1), wanted)
    if not is_lazy(values):
        return transformed(work, values), ticks
    values = _in_chunks(law, values)
    rows = tuple(int(wanted[members].sum()) for members in indices(values.chunks)[0])
    return transformed(work, values, drop_axis=1, chunks=(rows, values.chunks[2])), ticks


def _to_normal(law: MarginLaw, values: np.ndarray, times: Times) -> np.ndarray:
    normal = law.to_normal(values, times)
    return np.where(beyond, np.nan, normal) if (beyond := np.isinf(normal)).any() else normal


def _residuals(law: TemporalLaw, values: np.ndarray, times: Times) -> np.ndarray:
    return law.whiten(values, times)[0]


def _mapped(
    function: Callable[[Law, np.ndarray, Times], np.ndarray],
    law: Law,
    times: Times,
    chunk: np.ndarray,
    index: Index,
) -> np.ndarray:
    result = np.empty(chunk.shape)

    def work(own: Law, when: Times, member: int, part: slice) -> None:
        result[member, :, part] = _where_active(own, function(own, chunk[member, :, part], when))

    _each_block(work, law, times, index)
    return result


def _innovations(
    law: TemporalLaw,
    times: Times,
    firsts: np.ndarray,
    wanted: np.ndarray,
    chunk: np.ndarray,
    index: Index,
) -> np.ndarray:
    firsts, wanted = firsts[index[0]], wanted[index[0]]
    edges = np.cumsum([0, *wanted.sum(axis=1)])
    result = np.empty((edges[-1], chunk.shape[2]))

    def work(own: TemporalLaw, when: Times, member: int, part: slice) -> None:
        since = slice(firsts[member], None)
        white = own.innovations(chunk[member, since, part], when.select(time=since))
        rows = slice(edges[member], edges[member + 1])
        result[rows, part] = _where_active(own, white[wanted[member, since]])

    _each_block(work, law, times, index)
    return result


def _where_active(law: MarginLaw | TemporalLaw, values: np.ndarray) -> np.ndarray:
    return values if law.active.all() else np.where(law.active, values, np.nan)


def _in_chunks(law: MarginLaw | TemporalLaw, values: Values) -> Values:
    """Lazy values in chunks that span time, and all sites unless the law can take some alone."""
    if not is_lazy(values):
        return values
    return regrouped(values, [1, 2] if law.select(slice(0, 1)) is None else [1])


def _each_block(
    work: Callable[[Law, Times, int, slice], None], law: Law, times: Times, index: Index
) -> None:
    """``work`` gets a block's law and times, and its member and columns within the chunk."""
    members, length, sites = (part.stop - part.start for part in index)
    divisible = law.select(slice(0, 1)) is not None
    parts = slices(sites, max(_BLOCK_VALUES // length, 64) if divisible else sites)

    def one(block: tuple[int, slice]) -> None:
        member, part = block
        at = slice(index[2].start + part.start, index[2].start + part.stop)
        work(law.select(at) or law, times.select(index[0].start + member, site=at), member, part)

    map_blocks(one, [(member, part) for member in range(members) for part in parts])
