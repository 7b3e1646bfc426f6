"""Variants of the data that might have been, for bootstraps. Each way is used only if it holds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import scipy
import xarray as xr

from mpbayes.compute.threads import spawn
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.uncertainty.clusters import Clusters
from mpbayes.stepwise.uncertainty.simulation import Simulator

_TRIALS = 19  # simulations to compare the data with
_MOST_COMPARED, _MOST_RELATED = 200_000, 100  # values; and series


@dataclass(frozen=True)
class Replicates:
    kind: Literal["given", "models", "blocks"]
    draw: Callable[[np.random.Generator], xr.Dataset]
    clusters: Clusters | None = None  # that are resampled


def replicates_of(fitted: FittedPlan, across: bool) -> Replicates | str:
    """A sound way to make them, or else the reason that there is none.

    ``across`` says whether the dependence between subsets matters.
    """
    if fitted.structure.simulate is not None:
        return simulated(fitted)
    clusters = Clusters.of(fitted)
    simulator = Simulator(fitted)
    if not (why := _objection(fitted, simulator, clusters, across)):
        return Replicates("models", partial(_simulated, fitted, simulator))
    if clusters is None:
        return f"{why}, and the data have no dim {fitted.structure.cluster!r} to resample"
    if clusters.wanted_length > max(clusters.count / 3, 2):
        return f"{why}, and the data are too persistent to resample in blocks"
    if any(step.latent for step in fitted.structure.steps) or _needs_order(fitted, clusters):
        return f"{why}, and resampling would break the dependence that the model describes"
    return Replicates("blocks", clusters.resampled, clusters)


def simulated(fitted: FittedPlan) -> Replicates:
    """By the plan's own ``simulate``."""
    return Replicates("given", lambda rng: fitted.with_values(fitted.simulated(rng, fitted.arrays)))


def _simulated(fitted: FittedPlan, simulator: Simulator, rng: np.random.Generator) -> xr.Dataset:
    drawn = simulator(rng)
    return fitted.with_values(
        {name: array.fillna(fitted.data[name]) for name, array in drawn.items()}
    )


def _objection(
    fitted: FittedPlan, simulator: Simulator, clusters: Clusters | None, across: bool
) -> str:
    """Why the steps' own models do not describe the data; empty if they do."""
    if simulator.left_out:
        return simulator.left_out[0]
    for law in simulator.drawn.values():
        if law.variable is None:
            return f"step {law.step.name!r} observes values derived from the data"
    if not simulator.drawn:
        return "no step has an observed variable"
    trials: dict[str, list[xr.Variable]] = {
        name: [fitted.data[name].variable] for name in simulator.drawn
    }
    try:
        for rng in spawn(0, _TRIALS):
            for name, array in simulator(rng).items():
                trials[name].append(array.variable)
    except (NotImplementedError, ValueError):
        return "a step's law cannot be drawn from"
    for name, versions in trials.items():
        if misfit := _misfit(xr.Variable.concat(versions, "version "), clusters, across):
            return f"{name!r} {misfit} than its model says"
    return ""


def _misfit(versions: xr.Variable, clusters: Clusters | None, across: bool) -> str:
    """How the first version, the real one, stands out from the others; empty if it does not."""
    timed = clusters is not None and clusters.dim in versions.dims
    if clusters is not None and timed:
        values = clusters.in_order(versions, "version ")
    else:
        values = versions.values.reshape(len(versions), -1, 1)
    values = values[:, :, : max(_MOST_COMPARED // values.shape[1], 50)].astype(float)
    # Each value's rank among its versions takes out whatever the model explains.
    ties = np.random.default_rng(0).random(values.shape)
    ranks = np.lexsort((ties, values), axis=0).argsort(axis=0)
    known = ~np.isnan(values).any(axis=0)
    z = known * scipy.stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))[ranks]
    squares = np.maximum((z**2).sum(axis=(1, 2)), 1e-300)
    spread = np.log(squares)
    checks = {"varies more": (spread, 0.2), "varies less": (-spread, 0.3)}
    if clusters is not None and timed:
        checks["has more memory"] = (z[:, 1:] * z[:, :-1]).sum(axis=(1, 2)) / squares, 0.04
        if across and clusters.is_common:
            totals = np.zeros((len(z), clusters.count))
            np.add.at(totals.T, clusters.numbers[clusters.order], z.sum(axis=2).T)
            alike = np.log((totals**2).sum(axis=1) + 1e-300) - spread
            checks["is more alike between subsets"] = alike, 0.2
            checks["is more related between subsets"] = _relatedness(z, clusters), 0.2
    for complaint, (statistic, material) in checks.items():
        if statistic[0] - statistic[1:].mean() > max(material, 3.5 * statistic[1:].std(ddof=1)):
            return complaint
    return ""


def _relatedness(z: np.ndarray, clusters: Clusters) -> np.ndarray:
    """By version, from the squared correlations of some series, as signs would cancel in a sum."""
    series, times = clusters.series[clusters.order], clusters.numbers[clusters.order]
    at = np.flatnonzero(series < max(_MOST_RELATED // z.shape[2], 1))
    own = z[:, at, :_MOST_RELATED]
    table = np.zeros((clusters.count, series[at].max() + 1, len(z), own.shape[2]))
    np.add.at(table, (times[at], series[at]), own.transpose(1, 0, 2))
    table = table.transpose(2, 0, 1, 3).reshape(len(z), clusters.count, -1)
    table /= np.maximum(np.linalg.norm(table, axis=1, keepdims=True), 1e-300)
    return np.log((np.triu(table.mT @ table, 1) ** 2).sum(axis=(1, 2)) + 1e-300)


def _needs_order(fitted: FittedPlan, clusters: Clusters) -> bool:
    """Whether any step's density changes when the clusters are shuffled."""
    workspace = fitted.workspace(clusters.shuffled())
    for step in (step for step in fitted.structure.steps if not step.approximate):
        for group in fitted.groups(step):
            some = group.spread(20)
            problems = some.problems()
            rows, x = problems.rows, some.at_estimates(problems)
            try:
                shuffled = some.problems([workspace.scope(step)]).loss(rows, x)[0]
            except Exception:  # as from a `prepare` that needs sorted times
                return True
            if not np.allclose(shuffled, problems.loss(rows, x)[0], rtol=1e-7, atol=1e-6):
                return True
    return False
