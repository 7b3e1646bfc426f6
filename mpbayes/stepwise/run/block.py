"""Fitting a block of subsets from their starts, and saying how it went."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.stepwise.evaluate.objective import jittered
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.optimize.search import Optimum
from mpbayes.stepwise.run import remarks
from mpbayes.stepwise.run.fits import AT_POINT, AT_STARTS, LOG_PRIOR, POINT, SubsetFits
from mpbayes.stepwise.run.partition import Partition
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import is_frozen
from mpbayes.stepwise.trace.binding import Bound
from mpbayes.stepwise.trace.build import PlanError
from mpbayes.stepwise.trace.check import traits, unusual
from mpbayes.stepwise.trace.subsets import Subsets
from mpbayes.stepwise.trace.tracer import Tracer

_PROBED, _MOST_PROBED_BYTES = 64, 2e7
_SEVERAL = 8  # models among the probed subsets, beyond which building them is the main cost
_PATIENCE = 50  # if this many subsets raise before any builds, the function is at fault


@dataclass(frozen=True)
class Probe:
    """What a sample of the subsets shows of their model."""

    bytes_each: int
    why_rebuilt: str = ""  # if one trace does not serve them all
    slow: bool = False


@dataclass(frozen=True)
class Block:
    subsets: Subsets
    starts: Mapping[str, np.ndarray]  # (subset, start, ...)
    usable: np.ndarray  # (subset, start)
    for_checkpoint: bool = False
    points: np.ndarray | None = None  # (subset, parameter), to evaluate at in place of a search
    searches: bool = True  # if not, the starts pass for the estimates

    @classmethod
    def of(
        cls, subsets: Subsets, starts: Mapping[str, xr.DataArray], partition: Partition
    ) -> "Block":
        tries = max((start.sizes.get("start", 1) for start in starts.values()), default=1)
        stacked, usable = {}, np.repeat(~partition.empty[:, None], tries, axis=1)
        for name, start in starts.items():
            if partition.splits(start):
                raise PlanError(
                    f"`start` of step {subsets.step.name!r} gives {name!r} for each "
                    f"{partition.splits(start)}. Give one value for all groups, or one for each."
                )
            start = partition.in_order(start, f"The start of {name!r}")
            start = start if "start" in start.dims else start.expand_dims(start=tries)
            stacked[name] = values = partition.stack(start.transpose("start", ...)).astype(float)
            usable &= ~np.isnan(values).reshape(partition.count, tries, -1).any(axis=2)
        return cls(subsets, stacked, usable)

    def part(self, index: slice | np.ndarray) -> "Block":
        return Block(self.subsets.part(index), **self.beside_subsets(index))

    def beside_subsets(self, index: slice | np.ndarray) -> dict[str, Any]:
        """The other fields of a part."""
        return {
            "starts": {name: start[index] for name, start in self.starts.items()},
            "usable": self.usable[index],
            "for_checkpoint": self.for_checkpoint,
            "searches": self.searches,
            "points": None if self.points is None else self.points[index],
        }

    def probe(self) -> Probe:
        """Trace and check the model, before the work is shared out."""
        rows, size = np.flatnonzero(self.usable.any(axis=1)), self.subsets.bytes_each
        count = int(min(len(rows), _PROBED, max(_MOST_PROBED_BYTES / max(size, 1), 2)))
        chosen = np.linspace(0, len(rows) - 1, count).astype(int)
        if count < len(rows) and not is_frozen(self.subsets.step):
            chosen = np.union1d(chosen, unusual(traits(self.subsets)[rows]))
        sample, count = self.part(rows[chosen]), len(chosen)
        tracer = Tracer(sample.subsets, sample.starts, recheck=True)
        built = (part for part in tracer.partition(np.ones(count, dtype=bool)) if part[0])
        traces = [(traced, rows) for traced, rows in islice(built, _SEVERAL + 1) if traced]
        if not traces and tracer.error is not None and count >= _PATIENCE:
            tracer.error.add_note(remarks.on_raising(self.subsets))
            raise tracer.error
        size = max([size, *(traced.recorder.bytes_each for traced, _ in traces)])
        if len(traces) < 2:
            return Probe(size)
        why = traces[0][0].why_not(tracer.replay, traces[1][1][0])
        return Probe(size, why, slow=len(traces) > _SEVERAL)

    def solve(self, tick: Callable[[], None]) -> SubsetFits:
        """``tick`` keeps a bar's clock running."""
        fits = SubsetFits.blank(self.subsets.count)
        rows, some = self.wanted()
        known, every = some.bound()
        fits.put(rows, known)
        for problems in every:
            own = np.flatnonzero(problems.exists)
            fits.put(rows[own], some.solved(problems, tick), own)
        return fits

    def wanted(self) -> tuple[np.ndarray, "Block"]:
        """The subsets that have a start, by number and as a block; all, if none has.

        The model's own NumPy calls, such as np.nanstd, would warn of the others.
        """
        marks = self.usable.any(axis=1)
        rows = np.flatnonzero(marks | ~marks.any())
        return rows, self if rows.size == marks.size else self.part(rows)

    def bound(self) -> tuple[SubsetFits, list[Problems]]:
        """What is known before any search, and the problems that are left to solve."""
        count, wanted = self.subsets.count, np.asarray(self.usable.any(axis=1))
        fits = SubsetFits.blank(count)
        # With nothing to fit, one subset is still traced, for the shapes of the estimates.
        bound = Bound.of(
            self.subsets, self.starts, wanted if wanted.any() else np.arange(count) == 0
        )
        fits.status[[row for row in bound.raised if wanted[row]]] = Status.FAILED
        every = [Problems(objectives, count) for objectives in bound.by_shape() if wanted.any()]
        if not every and bound.examples:
            fits.put(slice(0), _outline(Problems(bound.examples[:1], count)), slice(0))
        fits.error = bound.error if wanted.any() else None
        fits.warnings |= remarks.on_lost_values(bound.most_lost)
        return fits, every

    def solved(self, problems: Problems, tick: Callable[[], None]) -> SubsetFits:
        """For one of the `bound` problems."""

        def loss(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            tick()
            return problems.loss(rows, x)

        if not self.searches:
            return replace(_outline(problems), status=np.full(problems.count, Status.CONVERGED))
        if self.points is None:
            fits = self.outcome(problems, problems.solve(self.usable, loss, persist=True))
        else:
            fits = SubsetFits.blank(problems.count)
            fits.estimates, fits.coords = {POINT: self.points}, problems.trace.labels
        if self.for_checkpoint:
            fits.estimates |= _readings(problems, fits.estimates[POINT])
        else:
            del fits.estimates[POINT]
        return fits

    def outcome(self, problems: Problems, optimum: Optimum) -> SubsetFits:
        level = np.flatnonzero(optimum.status == Status.DEGENERATE)
        level = level[:0] if is_frozen(self.subsets.step) else level
        failed = problems.exists & (optimum.status == Status.FAILED)
        for row in np.flatnonzero(failed).tolist():
            if self.subsets.is_constant(row):
                optimum.status[row], failed[row] = Status.DEGENERATE, False
        reasons, for_nan = remarks.on_failures(problems, optimum, failed)
        optimum.status[for_nan] = Status.DEGENERATE

        fitted = problems.exists & (optimum.status <= Status.BOUNDARY)
        x = np.where(fitted, optimum.x, problems.x)
        whole = problems.completed(x)
        fits = _outline(problems, whole)
        for values in fits.estimates.values():
            values[~fitted] = np.nan
        log_prior = problems.log_prior(whole)
        fits.estimates |= {LOG_PRIOR: log_prior, POINT: x.T}
        return replace(
            fits,
            status=optimum.status,
            loglik=np.where(fitted, -optimum.value - log_prior, np.nan),
            error=None if fitted[problems.exists].all() else problems.error,
            ran=remarks.on_running(problems),
            warnings=reasons
            | remarks.on_hierarchy(problems.trace)
            | remarks.on_potentials(problems.trace)
            | remarks.on_undetermined(problems, optimum.x, level)
            | (set() if is_frozen(self.subsets.step) else remarks.on_jumps(problems, x))
            | remarks.on_data(problems.trace, self.subsets)
            | remarks.on_slow_loop(problems, self.subsets.total),
        )


def _outline(problems: Problems, whole: np.ndarray | None = None) -> SubsetFits:
    """The estimates at completed points, or at the starts, with their labels."""
    trace, fits = problems.trace, SubsetFits.blank(problems.count)
    estimates = problems.estimates(problems.x) if whole is None else problems.outputs(whole)
    fits.n_parameters[:] = len(problems.x)
    return replace(fits, estimates=estimates, dims=trace.dims, coords=trace.labels)


def _readings(problems: Problems, points: np.ndarray) -> dict[str, np.ndarray]:
    """(subset, reading): values that would differ under another model, or from other starts."""
    rows, x = problems.rows, np.zeros(problems.x.shape)
    x[: points.shape[1]] = np.nan_to_num(points.T[: len(x)])
    near = [problems.loss(rows, at)[0] for at in (x, jittered(x, problems.bounded, 0, 0.1))]
    outputs = [array.reshape(len(rows), -1) for array in problems.estimates(x).values()]
    starts = np.zeros((len(rows), 1))
    for objective in problems.objectives:
        starts[objective.rows, 0] = np.nansum(np.arcsinh(objective.starts), axis=(0, 2))
    return {AT_POINT: np.column_stack([*near, *outputs]), AT_STARTS: starts}
