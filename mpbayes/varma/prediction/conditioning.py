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
    """The mean, the variance and draws (draw, time, site) of (time, site) series with gaps.

    Only the sites in ``targets`` are filled in.
    """
    observed = ~np.isnan(x)
    runs, _ = process.runs(generators, ticks)
    mean, variance = x.copy(), np.where(observed, 0, np.nan)
    draws = np.repeat(x[None], len(generators), axis=0)

    def work(part: Neighborhood) -> None:
        columns = np.concatenate([x[:, part.sites, None], runs[:, part.sites]], axis=2)
        found, spread = part.smoother(process, ticks).smooth(
            columns, observed[:, part.sites], part.wanted
        )
        at = part.sites[part.wanted]
        mean[:, at], variance[:, at] = found[..., 0], spread
        draws[..., at] = np.moveaxis(found[..., :1] + runs[:, at] - found[..., 1:], -1, 0)

    map_blocks(work, neighborhoods(process, targets & ~observed.all(axis=0), observed.any(axis=0)))
    return mean, variance, draws
