"""Checking the model's variance at new places against fitted sites that are held out.

The model gives a site's own, local variation the same persistence as the regional weather. In
real records it is shorter-lived, so the model's variance can be twice the true one.
"""

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.conditioning import smooth

_FOLDS, _MOST_HIDDEN, _LENGTH, _VERSIONS = 4, 16, 400, 24
_PRIOR_VALUES = 100  # with so few held-out values, the model and the check count equally


def variance_factor(process: Anomalies, x: np.ndarray) -> float:
    """Squared errors over predicted variances, on the best-observed stretch of ``x``.

    That is (time, site, version). A hidden site's censored values count as they were first drawn.
    """
    totals = np.cumsum(np.r_[0, (~np.isnan(x[..., 0])).sum(axis=1)])
    length = min(_LENGTH, len(x))
    first = int(np.argmax(totals[length:] - totals[:-length]))
    x, ticks = x[first : first + length, :, :_VERSIONS], first + np.arange(length)
    sites = np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(x).all(axis=(0, 2))))
    size = int(np.clip(len(sites) // 8, 1, _MOST_HIDDEN))

    def work(fold: int) -> np.ndarray:
        hidden = np.isin(np.arange(x.shape[1]), sites[fold * size : (fold + 1) * size])
        mean, variance, _ = smooth(process, np.where(hidden[:, None], np.nan, x), ticks, hidden, [])
        scored = hidden & ~np.isnan(x[..., 0])
        return np.array(
            [((mean - x[..., 0])[scored] ** 2).sum(), variance[scored].sum(), scored.sum()]
        )

    squares, variances, count = np.sum(map_blocks(work, range(_FOLDS)), axis=0)
    if not (squares > 0 and variances > 0):
        return 1.0
    return float((squares / variances) ** (count / (count + _PRIOR_VALUES)))
