"""The steps and subsets that `sample` is to draw, and whether time and memory allow that."""

import time
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.run.partition import Partition
from mpbayes.stepwise.sample import links
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.sample.separate.refit_errors import REPLICATES
from mpbayes.stepwise.step import Step

_LEAPFROGS, _EVALUATIONS = 15, 16  # typical: of one NUTS draw, and of one refit beyond its Hessian


class Selection:
    """The steps and subsets that are shown, and those that must be drawn for their sake."""

    def __init__(self, fitted: FittedPlan, request: Request) -> None:
        structure, self.fitted, self.request = fitted.structure, fitted, request
        names = [request.stages] if isinstance(request.stages, str) else request.stages
        self.shown = structure.steps if names is None else [structure.step(name) for name in names]
        if (wanted := request.variables) is not None:
            holders = self._holders(wanted)
            self.shown = self.shown if request.data_groups else holders
        self.feeding = links.ancestors(fitted, self.shown) if request.propagate else set()
        self.drawn = [
            step for step in structure.steps if step in self.shown or step in self.feeding
        ]
        self.indexers = {dim: self._positions(dim, at) for dim, at in (request.sites or {}).items()}

    def _holders(self, wanted: list[str]) -> list[Step]:
        """The steps that have any of some estimates and Deterministics."""
        offered = {
            step: [n for g in self.fitted.groups(step) for n in (*g.names, *g.deterministics)]
            for step in self.shown
        }
        every = dict.fromkeys(name for own in offered.values() for name in own)
        if not wanted or set(wanted) - set(every):
            raise ValueError(f"`var_names` must be some of {', '.join(every)}; got {wanted}.")
        return [step for step, own in offered.items() if set(own) & set(wanted)]

    def _positions(self, dim: str, labels: Any) -> np.ndarray:
        dims = {dim for step in self.fitted.structure.steps for dim in step.over}
        if dim not in dims:
            raise ValueError(f"`sites` selects along {sorted(dims)}; got {dim!r}.")
        along = self.fitted.status[dim]
        numbers = along.copy(data=np.arange(along.size))
        nearest = along.dtype.kind == "f" and not isinstance(labels, slice)
        try:
            chosen = numbers.sel({dim: labels}, method="nearest" if nearest else None).values
        except (KeyError, IndexError):
            chosen = np.zeros(0, int)
        if not chosen.size:
            raise ValueError(f"There is no {dim}={labels!r} in the data.")
        return np.unique(chosen)

    def along(self, group: xr.Dataset) -> dict[Hashable, np.ndarray]:
        """The indexers that take the chosen subsets, and a table's rows of them, from a group."""
        indexers: dict[Hashable, np.ndarray] = {}
        for name, positions in self.indexers.items():
            if name in group.dims:
                indexers[name] = positions
            if name in self.fitted.own.labels:
                labels = self.fitted.data[name]
                chosen = labels.isin(self.fitted.own.labels[name][positions]).values
                if labels.dims[0] in group.dims:
                    indexers[labels.dims[0]] = indexers.get(labels.dims[0], True) & chosen
        return indexers

    def labelled(self, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """The groups that hold anything, at the chosen subsets, with numbered chains and draws."""
        numbers = {"chain": np.arange(self.request.chains), "draw": np.arange(self.request.draws)}
        return {
            name: group.isel(self.along(group)).assign_coords(
                numbers if "draw" in group.dims else {}
            )
            for name, group in groups.items()
            if group.data_vars
        }

    def wanted(self, group: Group) -> np.ndarray:
        """Marks the rows of a group that are shown."""
        mask = xr.ones_like(group.partition.unstack(np.zeros(group.partition.count)), bool)
        for dim in set(self.indexers) & set(mask.dims):
            mask = mask & xr.Variable(dim, np.isin(np.arange(mask.sizes[dim]), self.indexers[dim]))
        return group.of_rows(mask) & (group.step in self.shown)

    def groups(self, step: Step) -> list[Group]:
        groups = self.fitted.groups(step)
        if step in self.feeding or step.shared or not self.indexers:
            return groups
        return [group.subset(self.wanted(group)) for group in groups if self.wanted(group).any()]

    def without_estimates(self, step: Step) -> list[Group]:
        """The shown subsets that have no mode, with data and without, if priors are proper."""
        fitted = self.fitted
        partition = Partition.of(step, fitted.own.scope(step))
        lacking = partition.stack(fitted.status[step.name].isin(["degenerate", "failed"]))
        if step.choose or step.finish or step.shared or not lacking.any():
            return []
        try:
            group = Group(fitted, step, {}, partition, np.flatnonzero(lacking), estimated=False)
        except Exception:  # the model raises there, as the fit has said
            return []
        wanted = self.wanted(group) & (not group.has_flat)
        has_data = np.zeros(len(group.rows), bool)
        with suppress(Exception):  # none has data, or the model raises as it did in the fit
            has_data = group.problems().exists
        with_data, without = group.subset(wanted & has_data), group.subset(wanted & ~has_data)
        without.has_data = False
        return [each for each in (with_data, without) if len(each.rows)]

    def wants_points(self, step: Step) -> bool:
        """Whether anything is to be worked out from the step's draws."""
        request, wanted = self.request, self.request.variables
        derived = {name for group in self.fitted.groups(step) for name in group.deterministics}
        derived &= derived if wanted is None else set(wanted)
        return step in self.shown and bool(derived or request.data_groups)

    def check_cost(self) -> None:
        """Time is extrapolated from one preparation and one evaluation of each step."""
        fitted, request, seconds = self.fitted, self.request, 0.0
        size = sum(array.size for array in fitted.arrays.values())
        copies = 4 if self.feeding or any(map(self.wants_points, self.shown)) else 1.5
        largest = max(array.size for array in fitted.data.values())
        needed = 8 * request.total * (copies * size + 2 * request.data_groups * largest)
        require_memory(needed, f"{request.total:,} draws", "Ask for fewer draws or groups.")
        for step in (step for step in self.drawn if not step.shared):  # which time themselves
            began = time.perf_counter()
            fitted.workspace().scope(step)
            refit = time.perf_counter() - began
            for group in self.groups(step):
                problems = (group.by_shortcut([]) or group).problems()
                size, once = len(problems.x), _seconds(problems)
                refit += (min(size, 20) + _EVALUATIONS) * once
                if request.method != "laplace":
                    chained = _LEAPFROGS * request.chains * (request.tune + request.draws)
                    seconds += once * (chained if size > MOST_DENSE else request.total)
            if request.propagate:
                seconds += refit * (REPLICATES + (REPLICATES + request.total) * bool(step.needs))
        request.check_hours(seconds)


def _seconds(problems: Problems) -> float:
    times = []
    for _ in range(2):  # the first call may load a kernel
        began = time.perf_counter()
        problems.loss(problems.rows, problems.x)
        times.append(time.perf_counter() - began)
    return min(times)
