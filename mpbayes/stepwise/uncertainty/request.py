"""What a user asks of `sample`, and whether it can be done in reasonable time."""

import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.threads import Seed
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.fitted import Fitted, Group
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.nuts import JOINT_SIZE
from mpbayes.stepwise.uncertainty.rehearsal import REPLICATES

_MOST_NUTS_ROWS = 300
_LEAPFROGS, _EVALUATIONS = 15, 8  # typical: of one NUTS draw, and of one refit beyond its Hessian


@dataclass(frozen=True)
class Request:
    """`mpbayes.Fit.sample` describes the fields."""

    draws: int = 500
    chains: int = 2
    tune: int = 200
    seed: Seed = None
    propagate: bool = True
    stages: str | Sequence[str] | None = None
    sites: Mapping[str, Any] | None = None
    method: str = "auto"
    log_likelihood: bool = False
    posterior_predictive: bool = False
    prior: bool = False
    max_hours: float = 1.0
    progressbar: bool = True

    def __post_init__(self) -> None:
        for name, least in {"draws": 4, "chains": 1, "tune": 1}.items():
            whole_number(name, getattr(self, name), least)
        if self.method not in ("auto", "nuts", "laplace"):
            raise ValueError(f"`method` must be 'auto', 'nuts' or 'laplace'; got {self.method!r}.")

    @property
    def shape(self) -> tuple[int, int]:
        return self.chains, self.draws

    @property
    def total(self) -> int:
        return self.chains * self.draws


class Selection:
    """The steps and subsets that are shown, and those that must be drawn for their sake."""

    def __init__(self, fitted: Fitted, request: Request) -> None:
        structure, self._fitted, self._request = fitted.structure, fitted, request
        names = [request.stages] if isinstance(request.stages, str) else request.stages
        self.shown = structure.steps if names is None else [structure.step(name) for name in names]
        self.feeding: set[Step] = set()
        for step in reversed(structure.steps if request.propagate else []):
            if step in self.shown or step in self.feeding:
                self.feeding |= {fitted.own.owners[name] for name in step.needs}
        self.drawn = [
            step for step in structure.steps if step in self.shown or step in self.feeding
        ]
        self.indexers = {dim: self._positions(dim, at) for dim, at in (request.sites or {}).items()}

    def _positions(self, dim: str, labels: Any) -> np.ndarray:
        dims = {dim for step in self._fitted.structure.steps for dim in step.over}
        if dim not in dims:
            raise ValueError(f"`sites` selects along {sorted(dims)}; got {dim!r}.")
        along = self._fitted.status[dim]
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
        found: dict[Hashable, np.ndarray] = {}
        for name, positions in self.indexers.items():
            if name in group.dims:
                found[name] = positions
            if name in self._fitted.own.labels:
                labels = self._fitted.data[name]
                chosen = labels.isin(self._fitted.own.labels[name][positions]).values
                if labels.dims[0] in group.dims:
                    found[labels.dims[0]] = found.get(labels.dims[0], True) & chosen
        return found

    def wanted(self, group: Group) -> np.ndarray:
        """Marks the rows of a group that are shown."""
        mask = xr.ones_like(group.partition.unstack(np.zeros(group.partition.count)), bool)
        for dim in set(self.indexers) & set(mask.dims):
            mask = mask & xr.Variable(dim, np.isin(np.arange(mask.sizes[dim]), self.indexers[dim]))
        return group.partition.stack(mask)[group.rows] & (group.step in self.shown)

    def groups(self, step: Step) -> list[Group]:
        groups = self._fitted.groups(step)
        if step in self.feeding or not self.indexers:
            return groups
        return [group.subset(self.wanted(group)) for group in groups if self.wanted(group).any()]

    def uses_nuts(self, step: Step) -> bool:
        rows = sum(self.wanted(group).sum() for group in self._fitted.groups(step))
        return self._request.method == "nuts" or (
            self._request.method == "auto" and rows <= _MOST_NUTS_ROWS
        )

    def check_time(self) -> None:
        """Extrapolate from one preparation and one evaluation of each step."""
        request, seconds = self._request, 0.0
        for step in self.drawn:
            began = time.perf_counter()
            self._fitted.workspace().scope(step)
            refit = time.perf_counter() - began
            for group in self._fitted.groups(step):
                problems, wanted = group.problems(), np.flatnonzero(self.wanted(group))
                size = len(problems.x)
                refit += (min(size, 20) + _EVALUATIONS) * _seconds(
                    problems, np.arange(len(group.rows))
                )
                if self.uses_nuts(step) and wanted.size:
                    runs = -(-len(wanted) * size // max(size, JOINT_SIZE))
                    each = _seconds(problems, wanted[: max(JOINT_SIZE // size, 1)])
                    seconds += (
                        runs * each * _LEAPFROGS * request.chains * (request.tune + request.draws)
                    )
            if request.propagate:
                seconds += refit * (REPLICATES + (REPLICATES + request.total) * bool(step.needs))
        if seconds > 3600 * request.max_hours:
            raise ValueError(
                f"This would take about {seconds / 3600:.2g} hours. Ask for fewer `draws`, `sites` "
                "or `stages`, or for method='laplace' or propagate=False; or raise `max_hours`."
            )


def _seconds(problems: Any, rows: np.ndarray) -> float:
    times = []
    for _ in range(2):  # the first call may load a kernel
        began = time.perf_counter()
        problems.loss(rows, problems.x[:, rows])
        times.append(time.perf_counter() - began)
    return min(times)
