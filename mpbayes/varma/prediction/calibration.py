"""Checking the model's variance at new places against fitted sites that are held out.

The model gives a site's own, local variation the same persistence as the regional weather. In
real records it is shorter-lived, so the model's variance can be twice the true one.
"""

from dataclasses import dataclass

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.varma.prediction.anomalies import Anomalies
from mpbayes.varma.prediction.conditioning import smooth

_FOLDS, _MOST_HIDDEN, _LENGTH, _VERSIONS = 4, 16, 400, 24
_PRIOR_VALUES = 100  # with so few held-out values, the model and the check count equally


@dataclass(frozen=True)
class Calibration:
    factor: float = 1.0  # squared errors over predicted variances
    unexplained: float = 0.0  # the share of a series' variance that those predictions left

    def factor_of(self, unexplained: np.ndarray) -> np.ndarray:
        """It fades to 1 where the other sites tell nothing, as the whole variance is right."""
        informed = np.clip((1 - unexplained) / max(1 - self.unexplained, 1e-3), 0, 1)
        return 1 + (self.factor - 1) * informed


def calibrated(process: Anomalies, x: np.ndarray) -> Calibration:
    """On the best-observed stretch of ``x``.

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
        mean, variance, *_ = smooth(
            process, np.where(hidden[:, None], np.nan, x), ticks, hidden, []
        )
        scored = hidden & ~np.isnan(x[..., 0])
        whole = np.broadcast_to(process.system.variance_at(ticks), variance.shape)
        parts = (mean - x[..., 0]) ** 2, variance, whole, scored
        return np.array([part[scored].sum() for part in parts])

    squares, variances, wholes, count = np.sum(map_blocks(work, range(_FOLDS)), axis=0)
    if not (squares > 0 and variances > 0):
        return Calibration()
    factor = (squares / variances) ** (count / (count + _PRIOR_VALUES))
    return Calibration(float(factor), float(variances / wholes))
