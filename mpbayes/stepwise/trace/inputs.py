"""A trace's inputs for some subsets, worked out from their arrays."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.evaluate.vectorize import Scale
from mpbayes.stepwise.graph import Trace
from mpbayes.stepwise.trace.replay import Column, Replay, length

Named = Mapping[str, np.ndarray]

_WORTH_COMPILING = 500  # subsets, of a graph that cannot be vectorised


def objectives(
    trace: Trace, by_pytensor: bool, replay: Replay, rows: np.ndarray, starts: Named, given: Named
) -> list[Objective]:
    """One for each shape that the rows take. A seed that is not ``given`` is 0."""
    total, given = replay.subsets.total, {"seed": np.zeros(replay.subsets.count, np.int64), **given}
    scale: Scale = "one" if total == 1 else "some" if total < _WORTH_COMPILING else "many"
    scale = "pytensor" if by_pytensor else scale
    columns = [replay.column(recipe) for recipe in trace.recipes]
    # Subsets of one shape share their lengths, which a vectorised graph may need for a shape.
    lengths = [recipe.function is length for recipe in trace.recipes]
    repeated = [c.repeated and not fixed for c, fixed in zip(columns, lengths, strict=True)]
    repeated += [True] * len(trace.given) + [False] * len(trace.held)
    found = []
    for each in _by_shape(columns, lengths, rows):
        at = slice(None) if len(each) == replay.subsets.count else each
        data = [
            np.asarray(column[each[0]]) if fixed else column.taken(each)
            for column, fixed in zip(columns, lengths, strict=True)
        ]
        data += [*(given[name][at] for name in trace.given), *trace.held]
        own_starts = [start[at] for start in starts.values()]
        found.append(Objective.started(trace, scale, each, data, repeated, own_starts))
    return found


def _by_shape(columns: list[Column], lengths: list[bool], rows: np.ndarray) -> list[np.ndarray]:
    ragged = [column for column in columns if column.repeated and not column.stacked]
    sizes = [column for column, is_length in zip(columns, lengths, strict=True) if is_length]
    if not ragged and not sizes:
        return [rows]
    listed = defaultdict(list)
    for row in rows.tolist():
        listed[*(c[row].shape for c in ragged), *(int(c[row]) for c in sizes)].append(row)
    return [np.array(each) for each in listed.values()]
