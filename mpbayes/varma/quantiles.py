"""Each site's marginal quantiles, such as return levels, and the chances of passing values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from mpbayes.compute.threads import Seed
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.uncertainty.bootstrap import intervals_of
from mpbayes.stepwise.uncertainty.replicates import simulated
from mpbayes.varma.marginals import Marginals

Probabilities = float | Sequence[float]


def checked(q: Probabilities, name: str) -> np.ndarray:
    try:
        levels = np.asarray(q, dtype=float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"`{name}` must be one or more probabilities between 0 and 1; got {q!r}. The level "
            "that is passed once in 50 time steps is at 1 - 1/50."
        )
    return levels


class Quantiles:
    """Those of some probabilities at some times, as a function of the parameters."""

    def __init__(self, marginals: Marginals, q: Probabilities) -> None:
        self._marginals, self._q = marginals, checked(q, "q")
        marginals.check_size(self._q.size)

    def __call__(self, params: xr.Dataset) -> np.ndarray:
        """(probability, member or 1, time, site)."""
        return self._at(params, special.ndtri(self._q.ravel()))

    def bounds(
        self, fitted: FittedPlan, level: float, replicates: int, seed: Seed, progressbar: bool
    ) -> np.ndarray:
        """(lower and upper, …): in the order of the probabilities, and none of them impossible.

        A far quantile's error is a factor on its distance from the median. So the bootstrap's bias
        is taken out on a scale that is the log of that distance, except close by.
        """
        low, median, high = self._at(fitted.params, np.array([-1.0, 0.0, 1.0]))
        unit = np.where(high > low, (high - low) / 2, np.abs(self(fitted.params) - median))
        unit, needed = np.where(unit > 0, unit, 1), self._marginals.needed(fitted)

        def stretched(params: xr.Dataset) -> np.ndarray:
            return np.arcsinh((self(params) - median) / unit)

        source, order = simulated(needed), np.argsort(self._q.ravel())
        found = intervals_of(needed, source, stretched, level, replicates, seed, progressbar)
        found = np.maximum(median + unit * np.sinh(found), self._floor(fitted.params))
        found[0, order] = np.maximum.accumulate(found[0, order])
        found[1, order[::-1]] = np.minimum.accumulate(found[1, order[::-1]])
        return found

    def _at(self, params: xr.Dataset, scores: np.ndarray) -> np.ndarray:
        laws = self._marginals.at(params)
        return np.array([[law.values(score) for law in laws] for score in scores])

    def _floor(self, params: xr.Dataset) -> np.ndarray:
        """0 where the margin has no negative values, and otherwise -inf."""
        with np.errstate(invalid="ignore"):
            return np.where(self._at(params, np.array([-np.inf])) == 0, 0, -np.inf)

    def labelled(self, values: np.ndarray, *leading: str) -> xr.DataArray:
        """Values of (*leading, probability, member or 1, time, site), laid out like the data."""
        array = self._marginals.labelled(values, *leading, "quantile")
        array = array.assign_coords(quantile=self._q.ravel())
        return array if self._q.ndim else array.isel(quantile=0)


def exceedances(marginals: Marginals, params: xr.Dataset, value: Any) -> xr.DataArray:
    """The chance of passing a number, several, or a DataArray; downwards in a lower tail."""
    values = marginals.flat(value, "value")
    marginals.check_size(len(values))
    laws = marginals.at(params)
    found = np.array([[special.ndtr(-law.outward(each)) for law in laws] for each in values])
    array = marginals.labelled(found, "value").rename("exceedance")
    array.attrs = {"long_name": "chance of a more extreme value in one time step", "units": "1"}
    if isinstance(value, xr.DataArray | xr.Dataset) or not np.ndim(value):
        return array.isel(value=0)
    return array.assign_coords(value=np.asarray(value, dtype=float))
