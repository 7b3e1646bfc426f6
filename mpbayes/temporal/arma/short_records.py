"""How far a short record's errors of the mean are too small.

The fitted mean absorbs slow variation, so the memory and the variance come out too low, and the
errors that follow from them are themselves noisy. Each series is taken for the AR(1) whose long
sums vary as much.
"""

import numpy as np
from scipy import special

from mpbayes.temporal.state_space import StateSpace

_LONGEST_MEMORY, _NUDGE = 0.97, 0.01
_LEVEL = 0.975
_IGNORED, _WHOLE = 1.08, 1.14  # a factor below the first is left out, and above the second is kept


def widening(
    dynamics: StateSpace, design: np.ndarray, counts: np.ndarray, pooled: bool
) -> np.ndarray:
    """(term, site) factors, from the (member, time, term) design with 0 where there are no data.

    ``counts`` (site,) are those of the values. ``pooled`` tells if the memory is.
    """
    design = design / np.sqrt((design**2).sum(axis=(0, 1)))
    now, before = design[:, 1:], design[:, :-1]
    whole, lagged = np.einsum("mti,mtj->ij", design, design), np.einsum("mti,mtj->ij", now, before)
    inner = np.einsum("mti,mtj->ij", design[:, 1:-1], design[:, 1:-1])

    def log_sd(rho: np.ndarray) -> np.ndarray:
        """(site, term), for innovations of variance 1."""
        rho = rho[:, None, None]
        precision = whole - rho * (lagged + lagged.T) + rho**2 * inner
        return np.log(np.einsum("sii->si", np.linalg.inv(precision))) / 2

    orders = np.count_nonzero(dynamics.ar, axis=1) + np.count_nonzero(dynamics.ma, axis=1)
    with np.errstate(all="ignore"):
        sums = ((1 + dynamics.ma.sum(axis=1)) / (1 - dynamics.ar.sum(axis=1))) ** 2
        rho = np.nan_to_num(1 - 2 / (1 + sums / dynamics.variance))
    rho = np.clip(rho, -_LONGEST_MEMORY, _LONGEST_MEMORY)
    slow, counts = max(np.trace(np.linalg.solve(whole, lagged)), 0), np.maximum(counts, 1)
    true = rho + (orders > 0) * (slow + (slow + 2) * rho) / counts
    true = np.clip(true, -_LONGEST_MEMORY, _LONGEST_MEMORY)
    spare = np.maximum(counts - len(whole) - orders, 2)
    slope = (log_sd(true + _NUDGE) - log_sd(true - _NUDGE)) / (2 * _NUDGE)
    doubt = (1 - pooled) * orders * (1 - true**2) / counts
    freedom = np.maximum(1 / (1 / spare[:, None] + 2 * slope**2 * doubt[:, None]), 2)
    factors = np.exp(log_sd(true) - log_sd(rho)) * np.sqrt(counts / spare)[:, None]
    factors *= special.stdtrit(freedom, _LEVEL) / special.ndtri(_LEVEL)
    return (1 + (factors - 1) * np.clip((factors - _IGNORED) / (_WHOLE - _IGNORED), 0, 1)).T
