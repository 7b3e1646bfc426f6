"""Holding a fitted upper tail to the record's largest values.

The many moderate values settle an extended GPD's shape, so a mix of light and heavy days would pass
for a very heavy tail. A penalty keeps the law from expecting far more values above a site's largest
few than there are. Where the family suits the data, it is 0.
"""

from functools import partial

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.compute.chunks import Index, Values, fold
from mpbayes.data.space import Space
from mpbayes.parts.domain import as_variable
from mpbayes.stepwise.compat import Tensor

_TOP = 5  # a site's largest values
_SLACK = 2.25  # Poisson standard deviations, which for 5 values is twice as many
_SAMPLED, _FEWEST_SAMPLED = 1000, 30  # times to average over, and a site's values among them


def prepared(space: Space, values: Values, design: np.ndarray) -> dict[str, xr.DataArray]:
    """From (member, time, site) values and their `Terms.design`."""
    members, length, _ = values.shape
    rows = np.random.default_rng(0).permutation(members * length)[:_SAMPLED]
    found = np.concatenate(fold(partial(_of_chunk, rows), values, whole=[0, 1]), axis=-1)
    terms = design[rows // length % len(design), rows % length][None]
    return {
        "top": space.unflatten(found[0]),
        "most_above": space.unflatten(found[1]),
        "sampled_counts": space.unflatten(found[2:], "sampled"),
        "sampled_terms": xr.DataArray(as_variable(space, terms, "column")).rename(time="sampled"),
    }


def _of_chunk(rows: np.ndarray, values: np.ndarray, index: Index) -> np.ndarray:
    """Rows of the level, the most values above it, and how many each sampled time stands for."""
    amounts = np.where(values > 0, values, 0).reshape(-1, values.shape[-1])
    rank = min(_TOP, len(amounts))
    top = np.partition(amounts, -rank, axis=0)[-rank]
    above, sampled = (amounts >= top).sum(axis=0), amounts[rows] > 0
    each = (amounts > 0).sum(axis=0) / np.maximum(sampled.sum(axis=0), 1)
    counts = sampled * each * (sampled.sum(axis=0) >= _FEWEST_SAMPLED)
    return np.vstack([np.where(top > 0, top, 1), above + _SLACK * np.sqrt(above), counts])


def penalty(log_below: Tensor, counts: Tensor, most_above: Tensor) -> Tensor:
    """Given the log chance of a value below the level, at each sampled time."""
    excess = pt.log(pt.maximum((counts * -pt.expm1(log_below)).sum() / most_above, 1))
    # Stiffer as the record grows, so that the optimum pays next to nothing at any length.
    size = counts.sum()
    return size * (1 + size / 1e4) * excess**2
