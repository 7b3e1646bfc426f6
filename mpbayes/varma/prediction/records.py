"""Another record to predict from, in place of the training data."""

from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.data.panel import Layout, Panel
from mpbayes.data.time import requested_stamps
from mpbayes.parts.domain import Times
from mpbayes.stepwise.status import warn_once
from mpbayes.varma import whitening
from mpbayes.varma.process import Process

_LAST, _FAR = 100, 8  # time steps that are looked at; and sds


def with_two_times(data: Any, layout: Layout) -> Any:
    """One time alone has no step, so it gets a gap before it."""
    dim = layout.time_dim
    if (
        not isinstance(data, xr.DataArray | xr.Dataset)
        or dim not in data.coords
        or data[dim].size > 1
    ):
        return data
    stamp = np.ravel(data[dim].values)
    before = layout.time.stamps_at(
        layout.time.locate(requested_stamps(stamp, layout.time), "`data`") - 1
    )
    data = data if dim in data.dims else data.expand_dims(dim)
    return data.reindex({dim: np.concatenate([before, stamp])})


def warn_if_far(process: Process, panel: Panel, times: Times) -> None:
    law, when = process.linear("forecast or impute"), times.select(0, slice(-_LAST, None))
    values = gathered(panel.values[:1, -_LAST:], "The last steps of the data").astype(float)
    with np.errstate(all="ignore"):
        scores = (whitening.scores(process.margin, values, when) - law.mean(when)) / law.spread(
            when
        )
    seen = ~np.isnan(values) & process.active
    if 2 * (seen & ~(np.abs(scores) < _FAR)).sum() > seen.sum():
        line = (
            f"most are over {_FAR} sds from the fit's mean, or beyond its bounds. Check the units"
        )
        warn_once([line], "These data are far from all that was fitted.")
