"""Conditional means, variances and joint draws of the zero-mean series, in units of σ.

A joint draw is the conditional mean plus an error: a free run of the model, less the same
predictor applied to that run. So runs ride along with the data, as further columns.
"""

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.neighborhoods import Neighborhood, neighborhoods

# A member's mean and variance (time, site), and its draws (draw, time, site).
Moments = tuple[np.ndarray, np.ndarray, np.ndarray]


def smooth(
    process: Anomalies,
    x: np.ndarray,
    ticks: np.ndarray,
    targets: np.ndarray,
    generators: list[np.random.Generator],
) -> Moments:
    """Of (time, site, version) series with gaps. Only the sites in ``targets`` are filled in.

    Versions differ in their draws of censored values; without any, there is one.
    """
    observed, versions = ~np.isnan(x[..., 0]), x.shape[-1]
    runs, _ = process.runs(generators, ticks)
    own = np.arange(len(generators)) % versions
    mean, variance, draws = x.mean(axis=-1), x.var(axis=-1), np.moveaxis(x[..., own], -1, 0)

    def work(part: Neighborhood) -> None:
        columns = np.concatenate([x[:, part.sites], runs[:, part.sites]], axis=2)
        smoother, at = part.smoother(process, ticks), part.sites[part.wanted]
        found, spread = smoother.smooth(columns, observed[:, part.sites], part.wanted)
        given, free = found[..., :versions], found[..., versions:]
        mean[:, at], variance[:, at] = given.mean(axis=-1), spread + given.var(axis=-1)
        draws[..., at] = np.moveaxis(given[..., own] + runs[:, at] - free, -1, 0)

    map_blocks(work, neighborhoods(process, targets & ~observed.all(axis=0), observed.any(axis=0)))
    return mean, variance, draws
