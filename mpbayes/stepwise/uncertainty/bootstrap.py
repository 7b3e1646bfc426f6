"""Bootstrap intervals of all stages, corrected for bias."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.compute.progress import announcing_compilation
from mpbayes.compute.threads import Seed, spawn
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import FittedPlan, Versions
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.uncertainty.errors import conditional, stderr, summarises
from mpbayes.stepwise.uncertainty.ranges import from_edges, limits_of
from mpbayes.stepwise.uncertainty.refit import approximate, refits, unreached
from mpbayes.stepwise.uncertainty.replicates import Replicates, replicates_of
from mpbayes.stepwise.uncertainty.shared import shared_fits
from mpbayes.stepwise.uncertainty.shrinkage import dominated, shrunk

# From a batch of refits to names, each with (replicate, ...) differences from its estimate.
Changes = Callable[[Versions], Iterable[tuple[str, np.ndarray]]]
_WILDEST_SKEW = 20  # how much further the replicates reach above an estimate than below
_ENDLESS = 1e200  # stands for infinity, between which and a number there is no interpolating
_MOST_PULL = 0.25  # the share of an estimate's precision that may be its prior's


class Tails:
    """The sum and the extremes of a stream of arrays, which is all that an interval needs."""

    def __init__(self, shape: tuple[int, ...], depth: int) -> None:
        self.depth, self.count, self._total = depth, np.zeros(shape), np.zeros(shape)
        self._ends = np.full((2, depth, *shape), np.inf)  # the lowest values, and minus the highest

    def add(self, values: np.ndarray) -> None:
        """Take in (replicate, ...) values, with NaN for those that failed."""
        self.count += (~np.isnan(values)).sum(axis=0)
        values = np.clip(values, -_ENDLESS, _ENDLESS)
        self._total += np.nansum(values, axis=0)
        merged = np.concatenate([self._ends, np.fmin([values, -values], np.inf)], axis=1)
        self._ends = np.sort(merged, axis=1)[:, : self.depth]

    @np.errstate(all="ignore")
    def quantiles(self, share: float) -> np.ndarray:
        """The values that cut off ``share`` at the low end and at the high end."""
        rank = np.maximum(share * (self.count + 1) - 1, 0)[None, None]
        below, above = (np.take_along_axis(self._ends, rank.astype(int) + k, 1) for k in (0, 1))
        low, high = (below + (rank % 1) * (above - below))[:, 0]
        found = np.array([low, -high])
        return np.where(np.abs(found) > _ENDLESS / 1e20, found * np.inf, found)

    @np.errstate(all="ignore")
    def centre(self) -> np.ndarray:
        """The mean without the extremes, which a few wild replicates would otherwise decide."""
        low, high = self._ends.sum(axis=1)
        return (self._total - low + high) / (self.count - 2 * self.depth)


class Bootstrap:
    """What a user asks of a bootstrap, and the refits that follow from it.

    Attributes
    ----------
    share, depth
        The share in each tail, and how many of the most extreme replicates must be kept.
    """

    def __init__(self, level: float, replicates: int, seed: Seed, progressbar: bool) -> None:
        if not (isinstance(level, float | np.floating) and 0.5 <= level < 1):
            raise ValueError(
                f"`level` must be at least 0.5 and below 1, such as 0.95; got {level!r}."
            )
        self.share, self._seed, self._bar = (1 - level) / 2, seed, progressbar
        self.count = whole_number("replicates", replicates, max(round(1 / self.share) - 1, 19))
        self.depth = max(int(self.share * (self.count + 1) + 1e-9), 1) + 1

    def tails(
        self, fitted: FittedPlan, source: Replicates, estimates: Versions, changes: Changes
    ) -> dict[str, Tails]:
        """Of the changes that refits make to some named estimates."""
        *streams, spare = spawn(self._seed, self.count + 1)
        tails = {name: Tails(estimate.shape, self.depth) for name, estimate in estimates.items()}
        noisy, count = unreached(fitted, source.draw(spare)) + approximate(fitted), self.count
        for versions in refits(
            fitted, lambda k: source.draw(streams[k]), count, noisy, spare, "bootstrap", self._bar
        ):
            for name, change in changes(versions):
                tails[name].add(change)
        notes = []
        for name, estimate in estimates.items():
            if lost := int(((tails[name].count < 0.9 * count) & ~np.isnan(estimate)).sum()):
                note = f"over a tenth of the replicates failed for {lost:,} value(s)"
                notes.append(f"{name}: {note}" if name else note)
        warn_once(notes)
        return tails

    @np.errstate(all="ignore")
    def offsets(
        self, tails: Tails, bias: np.ndarray, source: Replicates, least: np.ndarray | None = None
    ) -> np.ndarray:
        """(lower and upper, ...), from the estimate. NaN where too few replicates succeeded.

        The interval is no narrower than one from the ``least`` standard errors.
        """
        inflation = source.clusters.inflation(self.share) if source.clusters else 1
        spread = (tails.quantiles(self.share) - bias) * inflation
        if least is not None:
            reach = scipy.stats.norm.isf(self.share) * least
            spread = np.array([np.fmin(spread[0], -reach), np.fmax(spread[1], reach)])
        return np.where(tails.count > max(self.count / 2, 2 * self.depth), spread - bias, np.nan)


@double_precision
def intervals(
    fitted: FittedPlan, level: float, replicates: int, seed: Seed, progressbar: bool
) -> xr.Dataset:
    """Percentile intervals, moved by twice the bias.

    The estimate is off by the bias once, and the replicates, drawn about it, are off twice.
    """
    bootstrap, names = Bootstrap(level, replicates, seed, progressbar), fitted.continuous
    size = sum(fitted.arrays[name].size for name in names)
    require_memory(48 * bootstrap.depth * size, "These intervals", "Use fewer replicates.")
    z, limits = scipy.stats.norm.isf(bootstrap.share), limits_of(fitted)
    bounds = {name: np.array([a.values, a.values]) for name, a in fitted.arrays.items()}
    with announcing_compilation(progressbar):
        source, shared = _replicates(fitted), shared_fits(fitted)
        if isinstance(source, str):
            normal = names
            warn_once(
                [f"There is no bootstrap, as {source}. For one, give the Plan `simulate=`."],
                "These intervals are from the standard errors, with no correction for bias.",
            )
        else:
            # A latent variable is drawn anew in each replicate, so its refits say nothing of it.
            normal = _of_latent(fitted)
            normal += [name for fit in shared if fit.clusters for name in fit.step.estimates]
            if set(names) - set(normal):
                bounds |= _percentiles(fitted, source, bootstrap)
    pulled = [name for name in shrunk(fitted, fitted.structure.steps, _MOST_PULL) if name in names]
    warn_once(
        [f"{name}: use sample(), whose intervals allow for it" for name in pulled],
        "These intervals take a prior's pull for bias, and can miss most true values.",
    )
    warn_once(
        [
            f"{name}: at {count:,} subset(s), whose data say less than the prior; use sample()"
            for name, count in sorted(dominated(fitted).items())
            if name in names and name not in pulled
        ],
        "Some of these intervals take a prior's pull for bias, and are too narrow.",
    )
    errors = stderr(fitted, progressbar) if normal else xr.Dataset()
    counts = {name: fit.clusters for fit in shared for name in fit.step.shared}
    for name in normal:
        times = scipy.stats.t.isf(bootstrap.share, counts[name] - 1) if counts.get(name) else z
        reach = times * errors[name].values
        bounds[name] = _normal(fitted.arrays[name].values, reach, *limits[name])
    edges = {} if fitted.is_refined else from_edges(fitted, z)
    for name in names:
        bounds[name] = np.clip(bounds[name], *limits[name])
        if name in edges:
            estimate = fitted.arrays[name].values
            bounds[name] = _at_edges(bounds[name], edges[name], estimate, limits[name])
    return fitted.labelled(bounds, "bound").assign_coords(bound=["lower", "upper"])


def for_functions(fitted: FittedPlan) -> Replicates | None:
    """Replicates whose refits show all the error of any function of the estimates, if any do."""
    steps = fitted.structure.steps
    if any(fit.clusters for fit in shared_fits(fitted)):  # each step then gets draws of its error
        return Replicates("given", lambda rng: fitted.data)
    if any(step.latent for step in steps) or isinstance(source := _replicates(fitted), str):
        return None
    return None if shrunk(fitted, steps, _MOST_PULL) or _least_errors(fitted, source) else source


def _replicates(fitted: FittedPlan) -> Replicates | str:
    return replicates_of(fitted, any(step.needs or step.shared for step in fitted.structure.steps))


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
    bootstrap, estimate = Bootstrap(level, replicates, seed, progressbar), function(fitted.params)
    require_memory(48 * bootstrap.depth * estimate.size, "These intervals", "Ask for fewer values.")

    ends = np.array([estimate, estimate], dtype=float)
    centre = np.where(np.isinf(estimate), 0, estimate)

    def changes(versions: Versions) -> Iterator[tuple[str, np.ndarray]]:
        for values in zip(*versions.values(), strict=True):
            found = function(fitted.params.copy(data=dict(zip(versions, values, strict=True))))
            ends[:] = np.fmin(ends[0], found), np.fmax(ends[1], found)
            yield "", found[None] - centre

    with announcing_compilation(progressbar):
        tails = bootstrap.tails(fitted, source, {"": estimate}, changes)[""]
    bias = np.where(np.isinf(ends).any(axis=0), 0, _bias(tails, bootstrap.share))
    bounds = centre + bootstrap.offsets(tails, bias, source)
    # What is never negative, or never above 1 either, is not moved to be so.
    chance = (ends[0] >= 0) & (ends[1] <= 1)
    return np.clip(bounds, np.where(ends[0] >= 0, 0, -np.inf), np.where(chance, 1, np.inf))


def _bias(tails: Tails, share: float) -> np.ndarray:
    """Where some replicates run off towards infinity, their mean is no measure of it."""
    low, high = tails.quantiles(share)
    return np.where((low < 0) & (high / _WILDEST_SKEW > -low), 0, tails.centre())


def _percentiles(fitted: FittedPlan, source: Replicates, bootstrap: Bootstrap) -> Versions:
    """(lower and upper, ...) for each estimate."""
    estimates = {name: fitted.arrays[name].values for name in fitted.continuous}
    by_name = bootstrap.tails(fitted, source, estimates, lambda v: fitted.changes(v).items())
    least, bounds = _least_errors(fitted, source), {}
    for name, tails in by_name.items():
        bias = _bias(tails, bootstrap.share)
        bounds[name] = estimates[name] + bootstrap.offsets(tails, bias, source, least.get(name))
    return bounds


def _least_errors(fitted: FittedPlan, source: Replicates) -> dict[str, np.ndarray]:
    """The own errors of steps whose data resampling moves, but does not draw anew."""
    steps = [step for step in fitted.structure.steps if summarises(fitted, step, source.clusters)]
    own = conditional(fitted, shared_fits(fitted))[0] if steps else {}
    return {name: own[name] for step in steps for name in step.estimates}


def _at_edges(
    bounds: np.ndarray, edge: np.ndarray, estimate: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """(lower and upper, ...) bounds, with those from the ``edge`` of the range where needed.

    That is where the edge is at infinity, or where the replicates never left it.
    """
    endless = (limits[1] > 1e300) & (edge[1] - estimate < estimate - edge[0])
    with np.errstate(invalid="ignore"):
        collapsed = ~np.isnan(edge[0]) & ~(bounds[1] - bounds[0] > (edge[1] - edge[0]) / 10)
    return np.where(endless | collapsed, [edge[0], np.where(endless, np.inf, edge[1])], bounds)


def _of_latent(fitted: FittedPlan) -> list[str]:
    """The estimates that are latent variables, or are made of them."""
    groups = [group for group in fitted.all_groups() if group.step.latent]
    return [n for g in groups for n in g.names if set(g.trace.sources[n]) & set(g.step.latent)]


def _normal(
    estimate: np.ndarray, reach: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The estimate ± ``reach``, taken on the log scale if it has a lower limit alone."""
    signs, above = np.reshape([-1, 1], (2, *[1] * estimate.ndim)), estimate - low
    with np.errstate(all="ignore"):
        logged = low + above * np.exp(signs * reach / above)
    return np.where(np.isfinite(low) & np.isinf(high), logged, estimate + signs * reach)
