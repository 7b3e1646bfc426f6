"""The times, or other clusters, along which data repeat, and blocks of them that keep memory."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.step import names_read

_FEWEST_BLOCKS = 8
_MOST_SERIES = 500  # that are looked at to choose a block's length


@dataclass(frozen=True, eq=False)
class Clusters:
    data: xr.Dataset
    dim: str
    numbers: np.ndarray  # of each point along ``dim``, in the order of time
    series: np.ndarray  # of each point, where a table has several series along the one dim
    is_common: bool = True  # whether a number means the same in each series

    @classmethod
    def of(cls, fitted: FittedPlan) -> "Clusters | None":
        data, name = fitted.data, fitted.structure.cluster
        groupings = {k: data[k] for k in fitted.own.labels}
        stamps: xr.DataArray | None
        if name in data.variables and data[name].ndim == 1 and name not in data.dims:
            dim, stamps = str(data[name].dims[0]), data[name]
        elif (along := _dim_of(fitted)) is not None:
            dates = [a for a in data.values() if a.dtype.kind == "M" and a.dims == (along,)]
            dim, stamps = along, dates[0] if len(dates) == 1 and groupings else None
        else:
            return None
        if any({dim, name} & set(step.over) for step in fitted.structure.steps):
            return None
        series = np.zeros(data.sizes[dim], int)
        if columns := {k: array.values for k, array in groupings.items() if array.dims == (dim,)}:
            series = pd.DataFrame(columns).groupby(list(columns)).ngroup().to_numpy()
        if stamps is None:
            numbers = pd.Series(series).groupby(series).cumcount().to_numpy()
            return cls(data, dim, numbers, series, is_common=not columns)
        return cls(
            data, dim, pd.factorize(stamps.values, sort=True, use_na_sentinel=False)[0], series
        )

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1

    @cached_property
    def order(self) -> np.ndarray:
        """Puts each series' points together, and in order of time."""
        return np.lexsort((self.numbers, self.series))

    def in_order(self, array: xr.Variable, *leading: str) -> np.ndarray:
        """As (*leading, point, series), in that order."""
        values = array.transpose(*leading, self.dim, ...).values
        values = values.reshape(*values.shape[: len(leading) + 1], -1)
        stride = -(-values.shape[-1] // _MOST_SERIES)
        return values[..., self.order, ::stride]

    @cached_property
    def wanted_length(self) -> int:
        """Of a block: half as long again as is best for the mean of a like autoregression."""
        arrays = [
            a.variable for a in self.data.values() if self.dim in a.dims and a.dtype.kind in "biuf"
        ]
        memory = min(max((self._memory(array) for array in arrays), default=0), 0.999)
        best = (1.5 * self.count) ** (1 / 3) * (2 * memory / (1 - memory**2)) ** (2 / 3)
        return max(round(1.5 * best), 1)

    @property
    def length(self) -> int:
        return min(self.wanted_length, max(self.count // _FEWEST_BLOCKS, 1))

    @property
    def show_dependence(self) -> bool:
        """Whether there are enough blocks, common to all series, to tell that from chance."""
        return self.is_common and self.count // self.length >= _FEWEST_BLOCKS

    def in_common(self) -> "Clusters | None":
        """These; or for a table without times, those of a column that could be such, like a year.

        Its values come once in each series, and again in others.
        """
        if self.is_common:
            return self
        longest = int(np.bincount(self.series).max())
        for array in (array for array in self.data.values() if array.dims == (self.dim,)):
            with suppress(TypeError):  # labels that have no order
                numbers, labels = pd.factorize(array.values, sort=True, use_na_sentinel=False)
                once = not pd.MultiIndex.from_arrays([self.series, numbers]).has_duplicates
                if once and len(labels) <= min(3 * longest, len(numbers) / 2):
                    return replace(self, numbers=numbers, is_common=True)
        return None

    def inflation(self, share: float) -> float:
        """The factor by which resampling understates the quantile that cuts off ``share``.

        Blocks vary about their own mean, and there are too few to know their spread exactly.
        """
        rest = max(self.count - self.length, 1)
        heavier = scipy.stats.t.isf(share, rest / self.length) / scipy.stats.norm.isf(share)
        return math.sqrt(self.count / rest) * heavier

    def resampled(self, rng: np.random.Generator) -> xr.Dataset:
        """Blocks that start anywhere, and wrap round at the end."""
        firsts = rng.integers(self.count, size=-(-self.count // self.length))
        chosen = (firsts[:, None] + np.arange(self.length)).ravel()[: self.count] % self.count
        return self.data.isel({self.dim: np.concatenate([self._points[k] for k in chosen])})

    def shuffled(self) -> xr.Dataset:
        return self.data.isel({self.dim: np.random.default_rng(0).permutation(len(self.numbers))})

    @cached_property
    def _points(self) -> list[np.ndarray]:
        order = np.argsort(self.numbers, kind="stable")
        return np.split(order, np.searchsorted(self.numbers[order], np.arange(1, self.count)))

    def _memory(self, array: xr.Variable) -> float:
        """The lag-1 correlation of ranks, less each series' own trend; 0 if chance explains it."""
        series, time = self.series[self.order], self.numbers[self.order].astype(float)
        ranks = pd.DataFrame(self.in_order(array).astype(float)).groupby(series).rank()
        times = ranks.notna().mul(time, axis=0).where(ranks.notna())
        ranks, times = (each - each.groupby(series).transform("mean") for each in (ranks, times))
        products, squares = (
            (times * each).groupby(series).transform("sum") for each in (ranks, times)
        )
        left = np.nan_to_num((ranks - times * products / squares).to_numpy())
        if not (total := (left**2).sum()) > 1e-6 * np.nansum(ranks.to_numpy() ** 2):
            return 0.0
        memory = (left[1:] * left[:-1])[series[1:] == series[:-1]].sum() / total
        return (
            float(memory) if memory > min(2 / math.sqrt(len(left)), 0.2) and memory > 0.05 else 0.0
        )


def _dim_of(fitted: FittedPlan) -> str | None:
    """The plan's own; or else the subsets' only dim, or their only one of dates."""
    data, name = fitted.data, fitted.structure.cluster
    if name not in data.dims and name != "time":
        offered = ", ".join(map(str, [*data.dims, *(k for k, v in data.items() if v.ndim == 1)]))
        raise ValueError(f"`cluster` is {name!r}, but the data's dims and columns are {offered}.")
    names = set().union(*map(names_read, fitted.structure.steps))
    read = [array for key, array in data.items() if key in names]
    over = {dim for step in fitted.structure.steps for dim in step.over}
    if any(name in array.dims for array in read):
        return name
    own = [array for array in read if over & set(array.dims)] or read
    dims = {str(dim) for array in own for dim in array.dims} - over
    dated = {dim for dim in dims if hasattr(data[dim], "dt")}
    return next((each.pop() for each in (dims, dated) if len(each) == 1), None)


def without(fitted: FittedPlan, clusters: Clusters, dropped: np.ndarray) -> xr.Dataset:
    """The data less the marked points."""
    if fitted.structure.leave_out is not None:
        return fitted.structure.leave_out(fitted.data, dropped)
    return fitted.data.isel({clusters.dim: ~dropped})


def required(fitted: FittedPlan) -> Clusters:
    if (clusters := Clusters.of(fitted)) is None:
        raise ValueError(
            f"The data have no dim {fitted.structure.cluster!r} within the subsets. Name the dim "
            "along which they repeat with Plan(..., cluster=...)."
        )
    return clusters
