"""Bootstrap intervals of all stages, corrected for bias."""

import numpy as np
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.compute.threads import Seed, spawn
from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.run.progress import announcing_compilation, progress
from mpbayes.stepwise.settings import whole_number
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.uncertainty.refit import batches, refit, replicate


class Tails:
    """The sum and the extremes of a stream of arrays, which is all that an interval needs."""

    def __init__(self, shape: tuple[int, ...], depth: int) -> None:
        self.count, self._total = np.zeros(shape), np.zeros(shape)
        self._ends = np.full((2, depth, *shape), np.inf)  # the lowest values, and minus the highest

    def add(self, values: np.ndarray) -> None:
        self.count += (~np.isnan(values)).sum(axis=0)
        self._total += np.nansum(values, axis=0)
        merged = np.concatenate([self._ends, np.fmin([values, -values], np.inf)], axis=1)
        self._ends = np.sort(merged, axis=1)[:, : self._ends.shape[1]]

    def quantiles(self, share: float) -> np.ndarray:
        """The values that cut off ``share`` at the low end and at the high end."""
        rank = np.maximum(share * (self.count + 1) - 1, 0)[None, None]
        below, above = (np.take_along_axis(self._ends, rank.astype(int) + k, 1) for k in (0, 1))
        low, high = (below + (rank % 1) * (above - below))[:, 0]
        return np.array([low, -high])

    def centre(self) -> np.ndarray:
        """The mean without the extremes, which a few wild replicates would otherwise decide."""
        low, high = self._ends.sum(axis=1)
        return (self._total - low + high) / (self.count - 2 * self._ends.shape[1])


def intervals(
    fitted: Fitted, level: float, replicates: int, seed: Seed, progressbar: bool
) -> xr.Dataset:
    """Percentile intervals, moved by twice the bias.

    The estimate is off by the bias once, and the replicates, drawn about it, are off twice.
    """
    if not (isinstance(level, float | np.floating) and 0.5 <= level < 1):
        raise ValueError(f"`level` must be at least 0.5 and below 1, such as 0.95; got {level!r}.")
    share = (1 - level) / 2
    replicates = whole_number("replicates", replicates, max(round(1 / share) - 1, 19))
    depth = max(int(share * (replicates + 1) + 1e-9), 1) + 1
    names = fitted.continuous
    size = sum(fitted.arrays[name].size for name in names)
    require_memory(48 * depth * size, "These intervals", "Use fewer replicates.")
    tails = {name: Tails(fitted.arrays[name].shape, depth) for name in names}
    generators = spawn(seed, replicates)
    with (
        announcing_compilation(progressbar),
        progress("bootstrap", replicates, progressbar) as advance,
    ):
        for batch in batches(fitted, replicates):
            versions = refit(fitted, [replicate(fitted, rng) for rng in generators[batch]])
            for name in names:
                tails[name].add(versions[name] - fitted.arrays[name].values)
            advance(batch.stop - batch.start)

    bounds = {name: np.array([a.values, a.values]) for name, a in fitted.arrays.items()}
    limits, notes = _limits(fitted), []
    for name, seen in tails.items():
        estimate = fitted.arrays[name].values
        with np.errstate(all="ignore"):
            ends = estimate + seen.quantiles(share) - 2 * seen.centre()
        enough = seen.count > max(replicates / 2, 2 * depth)
        bounds[name] = np.where(enough, np.clip(ends, *limits[name]), np.nan)
        if lost := int(((seen.count < 0.9 * replicates) & ~np.isnan(estimate)).sum()):
            notes.append(f"{name}: over a tenth of the replicates failed for {lost:,} value(s)")
    warn_once(notes)
    return fitted.labelled(bounds, "bound").assign_coords(bound=["lower", "upper"])


def _limits(fitted: Fitted) -> dict[str, np.ndarray]:
    """The range of each scalar estimate: where its transform takes it at either extreme."""
    limits = {
        name: np.multiply.outer([-np.inf, np.inf], np.ones(a.shape))
        for name, a in fitted.arrays.items()
    }
    for step in fitted.structure.steps:
        for group in fitted.groups(step):
            problems = group.problems()
            if len(problems.x) > MOST_DENSE:
                continue
            far = np.multiply.outer(np.ones(problems.x.shape), [-700, 700]).transpose(0, 2, 1)
            found = problems.estimates(far)
            for name, ends in found.items():
                own = problems.owners == name
                # A vector's entries may constrain each other, so only scalars have a fixed range.
                simple = own.sum() == 1 and problems.bounded[own].all()
                ends[:] = np.sort(ends, axis=0) if simple else np.nan
                ends[np.abs(ends) < 1e-280] = 0
                ends[0], ends[1] = np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf)
            group.store(limits, found)
    return limits
