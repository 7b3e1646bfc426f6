"""Another record to predict from, in place of the training data."""

from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.data.codes import is_usual_code, suspected_codes
from mpbayes.data.panel import Layout, Panel
from mpbayes.data.time import requested_stamps
from mpbayes.parts.domain import Times
from mpbayes.stepwise.status import warn_once
from mpbayes.varma import whitening
from mpbayes.varma.process import Process

_LAST, _FAR = 100, 8  # time steps that are looked at; and sds
_AT_A_BOUND = 3.5  # the score that stands for a value beyond it
_FEWEST, _NARROW = 30, 0.15  # values; and a spread, as a share of the fit's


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


def within_bounds(process: Process, values: np.ndarray, times: Times) -> np.ndarray:
    """A value that the margin rules out says that the weather was extreme, and is no gap."""
    margin = process.margin
    if margin.is_identity:
        return values
    kept, count = values.astype(float), 0
    for member, own in enumerate(kept):
        when = times.select(member)
        scores = margin.to_normal(own, when)
        if (beyond := np.isinf(scores) & margin.active).any():
            own[beyond] = margin.from_normal(np.sign(scores) * _AT_A_BOUND, when)[beyond]
            count += int(beyond.sum())
    if count:
        line = f"{count:,} value(s) were taken to lie near the bound. Mask any that are false"
        warn_once([line], "Some of these data are beyond a bound of the fitted margin.")
    return kept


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
    elif codes := suspected_codes(values) or _far_codes(values, seen & ~(np.abs(scores) < _FAR)):
        line = f"if it is one, use data.where(data != {codes[0]:.10g})"
        warn_once([line], f"The value {codes[0]:g} looks like a code for missing data.")
    elif _too_narrow(process, values, when):
        line = f"they span under {_NARROW:.0%} of the usual range. Check the units"
        warn_once([line], "These data are far from all that was fitted.")


def _far_codes(values: np.ndarray, far: np.ndarray) -> list[float]:
    """A short record has too few other values to tell a code by."""
    return [value for value in np.unique(values[far]).tolist() if is_usual_code(value)]


def _too_narrow(process: Process, values: np.ndarray, when: Times) -> bool:
    """As rain in inches is, for a fit in millimetres. A dry spell is not."""
    law, margin = process.linear("forecast or impute"), process.margin
    exact = ~np.isnan(values[0]) & ~margin.censored(values[0]) & process.active
    if len(values[0]) < _FEWEST or exact.sum() < _FEWEST:
        return False
    low, high = (margin.from_normal(law.mean(when) + z * law.spread(when), when) for z in (0, 1.5))
    usual = np.median(np.broadcast_to(high - low, exact.shape)[exact])
    return bool(np.ptp(np.quantile(values[0][exact], [0.05, 0.95])) < _NARROW * usual)
