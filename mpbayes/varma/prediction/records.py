"""Another record to predict from, in place of the training data."""

from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered, is_lazy
from mpbayes.data.codes import is_usual_code, suspected_codes
from mpbayes.data.panel import Layout, Panel
from mpbayes.data.time import requested_stamps
from mpbayes.parts.domain import Times
from mpbayes.stepwise.status import places, warn_once
from mpbayes.varma import whitening
from mpbayes.varma.process import Process

_LAST, _LONGEST_BLACKOUT = 100, 3  # time steps
_FAR, _ABSURD = 8, 20  # sds: for most of a site's values, and for any one
_AT_A_BOUND = 3.5  # the score that stands for a value beyond it
_FEWEST, _FEWEST_WET = 365, 30  # time steps that show a spread
_NARROW = 0.15  # as a share of the fit's
_HEADING = "These data are far from all that was fitted."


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


@np.errstate(all="ignore")
def warn_if_far(process: Process, panel: Panel, times: Times) -> None:
    """Of lazy data, only the last steps are looked at."""
    steps = slice(-_LAST if is_lazy(panel.values) else 0, None)
    values = gathered(panel.values[:, steps], "The last steps of the data").astype(float)
    law, times = process.linear("forecast or impute"), times.select(time=steps)
    scores = whitening.scores(process.margin, values, times)
    by_member = [times.select(member) for member in range(len(values))]
    pairs = zip(scores, by_member, strict=True)
    scores = np.array([np.abs(own - law.mean(when)) / law.spread(when) for own, when in pairs])
    seen = ~np.isnan(values) & process.active
    far = seen & ~(scores < _FAR)
    astray = (seen & (scores > _ABSURD)).any(axis=(0, 1))
    astray |= 2 * far.sum(axis=(0, 1)) > seen.sum(axis=(0, 1))
    # A short record has too few other values to tell a code by.
    codes = suspected_codes(values) or list(filter(is_usual_code, np.unique(values[far]).tolist()))
    if codes:
        line = f"if it is one, use data.where(data != {codes[0]:.10g})"
        warn_once([line], f"The value {codes[0]:g} looks like a code for missing data.")
    elif astray.any():
        where = places(panel.layout.space.unflatten(astray))
        warn_once([f"they are many sds from the fit's mean at {where}. Check the units"], _HEADING)
    elif _too_narrow(process, values[0], by_member[0]):
        warn_once([f"they span under {_NARROW:.0%} of the usual range. Check the units"], _HEADING)


def _too_narrow(process: Process, values: np.ndarray, when: Times) -> bool:
    """As rain in inches is, for a fit in millimetres. A dry spell is not, nor a calm one."""
    law, margin = process.linear("forecast or impute"), process.margin
    exact = ~np.isnan(values) & ~margin.censored(values) & process.active
    if exact.any(axis=1).sum() < (_FEWEST_WET if margin.censors else _FEWEST):
        return False
    low, high = (margin.from_normal(law.mean(when) + z * law.spread(when), when) for z in (0, 1.5))
    usual = np.median(np.broadcast_to(high - low, exact.shape)[exact])
    return bool(np.ptp(np.quantile(values[exact], [0.05, 0.95])) < _NARROW * usual)


def warn_of_blackouts(process: Process, present: np.ndarray) -> None:
    """``present`` marks the (member, time) at which any site has a value."""
    gaps = [np.diff(np.flatnonzero(own)).max(initial=1) - 1 for own in present]
    if process.linear("impute").system.is_coupled and max(gaps) > _LONGEST_BLACKOUT:
        line = (
            "CoupledAR carries its large scales forward only, so the filled values may jump where "
            "the data resume. Their sd allows for that. For such gaps ARMA may do better"
        )
        warn_once([line], f"No site has a value for {max(gaps):,} steps on end.")
