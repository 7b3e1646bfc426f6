"""Work on whole fields in sequence, such as scoring: on lazy data, a piece at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mpbayes.compute.chunks import chunk_bytes, is_lazy, watched
from mpbayes.compute.tasks import alone, constant, task
from mpbayes.compute.threads import slices
from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Times
from mpbayes.varma.process import Process

Result = TypeVar("Result")

_SHORTEST = 100  # time steps, below which a member is not cut


@dataclass(frozen=True)
class Piece:
    """Some members and times of some data, in memory."""

    number: int
    values: np.ndarray
    times: Times
    counted: np.ndarray  # (member, time, 1): not what leads up to it, nor a repeated history


def over_pieces(
    work: Callable[..., Result],
    versions: Sequence[tuple[Panel, Times]],
    processes: Sequence[Process],
    overlap: bool = True,
) -> list[Result]:
    """``work`` is given a `Piece` of each of some versions of the same data.

    With ``overlap``, a piece begins early enough for the laws to have forgotten its start.
    Without, all have one length, and the last few times may be left out.
    """
    panel = versions[0][0]
    if not is_lazy(panel.values):
        return [work(*(Piece(0, p.values, t, ~p.repeated[..., None]) for p, t in versions))]
    (members, length, sites), tasks, shared = panel.values.shape, list[Any](), constant(work)
    leads = [process.lead for process in processes]
    lead = max(length if each is None else each for each in leads)
    rows = max(chunk_bytes() // (8 * sites), _SHORTEST, 2 * lead)
    spans = slices(length, rows) if length > 2 * rows else [slice(0, length)]
    if not overlap:
        size, lead = length // len(spans), 0
        spans = [slice(k * size, (k + 1) * size) for k in range(len(spans))]
    for group in slices(members, rows // length):
        for span in (each for each in spans if panel.present[group, each].any()):
            at = slice(max(span.start - lead, 0), span.stop)
            counted = ~panel.repeated[group, at] & (np.arange(length)[at] >= span.start)
            times = constant([t.select(group, at) for _, t in versions])
            values = [p.values[group, at] for p, _ in versions]
            tasks.append(task(_on_piece, shared, len(tasks), values, times, counted[..., None]))
    return watched(tasks, tasks)


def _on_piece(
    work: Callable[..., Result],
    number: int,
    values: list[np.ndarray],
    times: list[Times],
    counted: np.ndarray,
) -> Result:
    pairs = zip(values, times, strict=True)
    return alone(work, *(Piece(number, v.astype(float), t, counted) for v, t in pairs))
