"""Innovations whose correlation is that of the values at one time, even if the model is wrong.

In real records a site's own variation is shorter-lived than the weather that sites share. The
innovations then have too little correlation, and simulated days are too seldom dry or wet at all
sites together. Passing every site's innovations through one filter, with the scores' usual memory,
mends that. Under the model it changes no correlation, as it starts afresh in each season.
"""

import numpy as np
import scipy

_LONGEST_MEMORY = 0.7
_LEAST_KNOWN = 0.98  # share of a filtered value's variance; more in gaps would lower correlations


def recoloured(innovations: np.ndarray, scores: np.ndarray, seasons: np.ndarray) -> np.ndarray:
    """Of (replicate, site) innovations, which came from these (member, time, site) scores.

    ``seasons`` (replicate,) differ wherever the spatial law may.
    """
    products = scores[:, 1:] * scores[:, :-1]
    memory = np.nansum(products) / max(np.count_nonzero(~np.isnan(products)), 1)
    stretches = np.split(innovations, np.flatnonzero(np.diff(seasons)) + 1)
    return np.concatenate([_filtered(s, np.clip(memory, 0, _LONGEST_MEMORY)) for s in stretches])


def _filtered(innovations: np.ndarray, memory: float) -> np.ndarray:
    if len(innovations) < 2:
        return innovations
    seen = ~np.isnan(innovations)
    sums = scipy.signal.lfilter([1], [1, -memory], np.nan_to_num(innovations), axis=0)
    variances = scipy.signal.lfilter([1], [1, -(memory**2)], seen, axis=0)
    full = scipy.signal.lfilter([1], [1, -(memory**2)], seen.any(axis=1))[:, None]
    sound = seen & (variances >= _LEAST_KNOWN * full)
    return np.where(sound, sums / np.sqrt(np.where(sound, variances, 1)), np.nan)
