"""Bootstrap intervals of all stages, corrected for bias."""

from collections.abc import Callable

import numpy as np
import scipy
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.compute.progress import announcing_compilation, progress
from mpbayes.compute.threads import Seed, spawn
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.uncertainty.errors import conditional, stderr, summarises
from mpbayes.stepwise.uncertainty.pull import shrunk
from mpbayes.stepwise.uncertainty.ranges import from_edges, limits_of
from mpbayes.stepwise.uncertainty.refit import approximate, batches, refit, unreached
from mpbayes.stepwise.uncertainty.replicates import Replicates, replicates_of
from mpbayes.stepwise.uncertainty.together import together

_WILDEST_SKEW = 20  # how much further the replicates reach above an estimate than below
_MOST_PULL = 0.25  # the share of an estimate's precision that may be its prior's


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


@double_precision
def intervals(
    fitted: FittedPlan, level: float, replicates: int, seed: Seed, progressbar: bool
) -> xr.Dataset:
    """Percentile intervals, moved by twice the bias.

    The estimate is off by the bias once, and the replicates, drawn about it, are off twice.
    """
    share, depth = checked(level, replicates)
    names = fitted.continuous
    size = sum(fitted.arrays[name].size for name in names)
    require_memory(48 * depth * size, "These intervals", "Use fewer replicates.")
    generators = spawn(seed, replicates + 1)
    z, limits = scipy.stats.norm.isf(share), limits_of(fitted)
    bounds = {name: np.array([a.values, a.values]) for name, a in fitted.arrays.items()}
    with announcing_compilation(progressbar):
        source, wholes = _replicates(fitted), together(fitted)
        if isinstance(source, str):
            normal = names
            warn_once(
                [f"There is no bootstrap, as {source}. For one, give the Plan `simulate=`."],
                "These intervals are from the standard errors, with no correction for bias.",
            )
        else:
            # A latent variable is drawn anew in each replicate, so its refits say nothing of it.
            normal = _of_latent(fitted)
            normal += [name for each in wholes if each.clusters for name in each.step.estimates]
            if set(names) - set(normal):
                bounds |= _percentiles(fitted, source, share, depth, generators, progressbar)
    pulled = [name for name in shrunk(fitted, fitted.structure.steps, _MOST_PULL) if name in names]
    warn_once(
        [f"{name}: use sample(), whose intervals allow for it" for name in pulled],
        "These intervals take a prior's pull for bias, and can miss most true values.",
    )
    errors = stderr(fitted, progressbar) if normal else xr.Dataset()
    counts = {name: each.clusters for each in wholes for name in each.step.shared}
    for name in normal:
        times = scipy.stats.t.isf(share, counts[name] - 1) if counts.get(name) else z
        reach = times * errors[name].values
        bounds[name] = _normal(fitted.arrays[name].values, reach, *limits[name])
    edges = {} if fitted.is_refined else from_edges(fitted, z)
    for name in names:
        bounds[name] = np.clip(bounds[name], *limits[name])
        if name in edges:
            bounds[name] = _at_edges(
                bounds[name], edges[name], fitted.arrays[name].values, limits[name]
            )
    return fitted.labelled(bounds, "bound").assign_coords(bound=["lower", "upper"])


def for_functions(fitted: FittedPlan) -> Replicates | None:
    """Replicates whose refits show all the error of any function of the estimates, if any do."""
    steps = fitted.structure.steps
    if any(each.clusters for each in together(fitted)):  # each step then gets draws of its error
        return Replicates("given", lambda rng: fitted.data)
    if any(step.latent for step in steps) or isinstance(source := _replicates(fitted), str):
        return None
    return None if shrunk(fitted, steps, _MOST_PULL) or _least_errors(fitted, source) else source


def _replicates(fitted: FittedPlan) -> Replicates | str:
    return replicates_of(fitted, any(step.needs or step.shared for step in fitted.structure.steps))


def checked(level: float, replicates: int) -> tuple[float, int]:
    """The share in each tail, and how many of the most extreme replicates must be kept."""
    if not (isinstance(level, float | np.floating) and 0.5 <= level < 1):
        raise ValueError(f"`level` must be at least 0.5 and below 1, such as 0.95; got {level!r}.")
    share = (1 - level) / 2
    replicates = whole_number("replicates", replicates, max(round(1 / share) - 1, 19))
    return share, max(int(share * (replicates + 1) + 1e-9), 1) + 1


@double_precision
def intervals_of(
    fitted: FittedPlan,
    source: Replicates,
    function: Callable[[xr.Dataset], np.ndarray],
    level: float,
    replicates: int,
    seed: Seed,
    progressbar: bool,
) -> np.ndarray:
    """(lower and upper, ...) for a function of the estimates. The plan must have replicates."""
    (share, depth), estimate = checked(level, replicates), function(fitted.params)
    require_memory(48 * depth * estimate.size, "These intervals", "Ask for fewer values.")
    *generators, spare = spawn(seed, replicates + 1)
    tails, noisy = Tails(estimate.shape, depth), approximate(fitted)
    noisy += unreached(fitted, source.draw(spawn(0, 1)[0]))
    with (
        announcing_compilation(progressbar),
        progress("bootstrap", replicates, progressbar) as advance,
    ):
        for batch in batches(fitted, replicates):
            variants = list(map(source.draw, generators[batch]))
            versions = refit(fitted, variants, noisy, spare)
            for k in range(len(variants)):
                params = fitted.params.copy(data={name: v[k] for name, v in versions.items()})
                tails.add(function(params)[None] - estimate)
            advance(len(variants))
    if lost := int(((tails.count < 0.9 * replicates) & ~np.isnan(estimate)).sum()):
        warn_once([f"over a tenth of the replicates failed for {lost:,} value(s)"])
    with np.errstate(all="ignore"):
        inflation = source.clusters.inflation(share) if source.clusters else 1
        bounds = estimate + (tails.quantiles(share) - tails.centre()) * inflation - tails.centre()
    return np.where(tails.count > max(replicates / 2, 2 * depth), bounds, np.nan)


def _percentiles(
    fitted: FittedPlan,
    source: Replicates,
    share: float,
    depth: int,
    generators: list[np.random.Generator],
    progressbar: bool,
) -> dict[str, np.ndarray]:
    *generators, spare = generators
    count = len(generators)
    tails = {name: Tails(fitted.arrays[name].shape, depth) for name in fitted.continuous}
    noisy = unreached(fitted, source.draw(spare)) + approximate(fitted)
    with progress("bootstrap", count, progressbar) as advance:
        for batch in batches(fitted, count):
            versions = refit(fitted, [source.draw(rng) for rng in generators[batch]], noisy, spare)
            for name, change in fitted.changes(versions).items():
                tails[name].add(change)
            advance(batch.stop - batch.start)

    inflation = source.clusters.inflation(share) if source.clusters else 1
    least, bounds, notes = _least_errors(fitted, source), {}, []
    for name, seen in tails.items():
        estimate = fitted.arrays[name].values
        with np.errstate(all="ignore"):
            low, high = seen.quantiles(share)
            # Where some replicates run off towards infinity, their mean is no measure of bias.
            centre = np.where((low < 0) & (high > -_WILDEST_SKEW * low), 0, seen.centre())
            spread = (np.array([low, high]) - centre) * inflation
        if name in least:
            reach = scipy.stats.norm.isf(share) * least[name]
            spread = np.array([np.fmin(spread[0], -reach), np.fmax(spread[1], reach)])
        enough = seen.count > max(count / 2, 2 * depth)
        with np.errstate(all="ignore"):
            bounds[name] = np.where(enough, estimate + spread - centre, np.nan)
        if lost := int(((seen.count < 0.9 * count) & ~np.isnan(estimate)).sum()):
            notes.append(f"{name}: over a tenth of the replicates failed for {lost:,} value(s)")
    warn_once(notes)
    return bounds


def _least_errors(fitted: FittedPlan, source: Replicates) -> dict[str, np.ndarray]:
    """The own errors of steps whose data resampling moves, but does not draw anew."""
    steps = [step for step in fitted.structure.steps if summarises(fitted, step, source.clusters)]
    own = conditional(fitted, together(fitted))[0] if steps else {}
    return {name: own[name] for step in steps for name in step.estimates}


def _at_edges(
    bounds: np.ndarray, edge: np.ndarray, estimate: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """The interval from the edge, where that is at infinity or the replicates never left it."""
    endless = (limits[1] > 1e300) & (edge[1] - estimate < estimate - edge[0])
    with np.errstate(invalid="ignore"):
        collapsed = ~np.isnan(edge[0]) & ~(bounds[1] - bounds[0] > (edge[1] - edge[0]) / 10)
    return np.where(endless | collapsed, [edge[0], np.where(endless, np.inf, edge[1])], bounds)


def _of_latent(fitted: FittedPlan) -> list[str]:
    """The estimates that are latent variables, or are made of them."""
    groups = [
        group for step in fitted.structure.steps if step.latent for group in fitted.groups(step)
    ]
    return [n for g in groups for n in g.names if set(g.trace.sources[n]) & set(g.step.latent)]


def _normal(
    estimate: np.ndarray, reach: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The estimate ± ``reach``, taken on the log scale if it has a lower limit alone."""
    signs, above = np.reshape([-1, 1], (2, *[1] * estimate.ndim)), estimate - low
    with np.errstate(all="ignore"):
        logged = low + above * np.exp(signs * reach / above)
    return np.where(np.isfinite(low) & np.isinf(high), logged, estimate + signs * reach)
