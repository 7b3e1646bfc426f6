"""Conditional means, variances and joint draws of the zero-mean series, in units of σ.

A joint draw is the conditional mean plus an error: a free run of the model, less the same
predictor applied to that run. So runs ride along with the data, as further columns.
"""

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.varma.prediction.groups import Part, parts
from mpbayes.varma.process import Process


def free_runs(
    process: Process, generators: list[np.random.Generator], steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Stationary runs as (step, site, run), and their states after the last step."""
    runs = np.empty((len(generators), steps, len(process.sites.sigma)))
    states = np.empty((len(generators), *process.state_shape))

    def work(k: int) -> None:
        states[k] = process.stationary_state(generators[k])
        for block, values in process.anomalies(generators[k], states[k], steps):
            runs[k, block] = values

    map_blocks(work, range(len(generators)))
    return np.moveaxis(runs, 0, -1), np.moveaxis(states, 0, -1)


def smooth(
    process: Process, x: np.ndarray, targets: np.ndarray, generators: list[np.random.Generator]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the variance and draws (draw, step, site) of (step, site) series with gaps.

    Only the sites in ``targets`` are filled in.
    """
    observed = ~np.isnan(x)
    runs, _ = free_runs(process, generators, len(x))
    mean, variance = x.copy(), np.where(observed, 0, np.nan)
    draws = np.repeat(x[None], len(generators), axis=0)

    def work(part: Part) -> None:
        columns = np.concatenate([x[:, part.sites, None], runs[:, part.sites]], axis=2)
        found, spread = part.group(process).smooth(columns, observed[:, part.sites], part.wanted)
        at = part.sites[part.wanted]
        mean[:, at], variance[:, at] = found[..., 0], spread
        draws[..., at] = np.moveaxis(found[..., :1] + runs[:, at] - found[..., 1:], -1, 0)

    map_blocks(work, parts(process, targets & ~observed.all(axis=0), observed.any(axis=0)))
    return mean, variance, draws
