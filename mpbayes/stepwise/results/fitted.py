"""A plan with its data and estimates, from which any step can be rebuilt or run again."""

import copy
import inspect
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered, is_lazy
from mpbayes.stepwise.compat import Model, cached_property
from mpbayes.stepwise.graph import Target, Trace
from mpbayes.stepwise.labels import positions
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.run.order import keeps_order
from mpbayes.stepwise.run.partition import Partition
from mpbayes.stepwise.run.workspace import Prepared, Scope, Workspace, in_order_of, unspoilt
from mpbayes.stepwise.status import has_estimate
from mpbayes.stepwise.step import Step, by_shortcut, candidates, labels_of
from mpbayes.stepwise.structure import JOINT, Structure
from mpbayes.stepwise.trace import build
from mpbayes.stepwise.trace.job import Job
from mpbayes.stepwise.trace.reading import dims_of
from mpbayes.stepwise.trace.subsets import Subsets
from mpbayes.stepwise.trace.terms import is_flat
from mpbayes.stepwise.trace.tracer import Tracer, model_of

# Versions of the estimates: by name, (version, *the shape of that variable of ``params``).
Versions = dict[str, np.ndarray]

_SEVERAL = 6  # subsets


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a fit found, by which a later change to its data or its functions shows."""

    plan: Structure  # with the user's own functions
    params: xr.Dataset
    loglik: xr.Dataset
    log_prior: xr.Dataset  # which a saved file lacks
    glimpses: list[str]


@dataclass(frozen=True, eq=False)
class FittedPlan:
    structure: Structure
    data: xr.Dataset
    params: xr.Dataset  # each variable has its step's ``over`` dims first, unless it is shared
    status: xr.Dataset
    fixed: tuple[str, ...] = ()  # by `refine`
    prepared: Prepared = field(default_factory=dict)  # from these data and estimates, if known
    job: Job = field(default_factory=Job)
    evidence: Evidence | None = None
    _groups: dict[str, list["Group"]] = field(default_factory=dict, init=False)

    def __reduce__(self) -> Any:
        """Pickle finds a function by its name, and so only the user's own."""
        structure = self.evidence.plan if self.evidence else self.structure
        fields = self.data, self.params, self.status, self.fixed
        return FittedPlan, (structure, *fields, {}, self.job, self.evidence)

    @property
    def is_refined(self) -> bool:
        """Whether it has the stage that `refine` adds."""
        return JOINT in self.status and all(step.name != JOINT for step in self.structure.steps)

    def release(self) -> None:
        """Free what was prepared from data in memory. For lazy data it would cost another pass."""
        if not is_lazy(self.data):
            self.prepared.clear()

    def loaded(self, purpose: str, why: str = "") -> "FittedPlan":
        """With its data in memory, for work that goes over them many times."""
        if not is_lazy(self.data):
            return self
        instead = f"{why} Select a part of the data.".strip()
        data = gathered(self.data, f"`{purpose}` works in memory, where the data", instead)
        return replace(self, data=data, prepared={})

    def by_shortcuts(self) -> "FittedPlan":
        """With each step's shortcut for its model, where it has one."""
        stages = [
            [by_shortcut(step, self.own.scope(step)) or step for step in stage]
            if any(step.shortcut for step in stage)
            else stage
            for stage in self.structure.stages
        ]
        return replace(self, structure=Structure(stages))

    def workspace(self, data: xr.Dataset | None = None) -> Workspace:
        """For the fit's own data or a variant of them, holding the fit's estimates."""
        workspace = Workspace(self.structure.steps, self.data if data is None else data)
        workspace.estimates, workspace.status = dict(self.arrays), self._outcomes
        workspace.job = self.job
        if data is not None:  # a variant may have lost a group
            workspace.labels = self.own.labels
        return workspace

    def scope(self, workspace: Workspace, step: Step, versions: Versions, k: int) -> Scope:
        """A step's scope under one version of the estimates that it needs."""
        for name in step.needs:
            workspace.estimates[name] = self.arrays[name].copy(deep=False, data=versions[name][k])
        return workspace.scope(step)

    def versions(self, count: int) -> Versions:
        """Copies of the estimates, for `Group.store` to overwrite. Others are views."""
        return {
            name: np.broadcast_to(a.values, (count, *a.shape))
            if name not in self.continuous
            else np.repeat(a.values[None].astype(float), count, axis=0)
            for name, a in self.arrays.items()
        }

    def labelled(self, values: Mapping[str, np.ndarray], *leading: str) -> xr.Dataset:
        """Arrays shaped like estimates, after some leading dims, as a Dataset."""
        variables = {
            name: ((*leading, *self.arrays[name].dims), array, self.arrays[name].attrs)
            for name, array in values.items()
        }
        return xr.Dataset(variables).assign_coords(self.params[list(values)].coords)

    def changes(self, versions: Versions) -> Versions:
        """From the estimates; for an angle, the shorter way round."""
        angles = {name for group in self.all_groups() for name in group.trace.circular}
        moves = {name: versions[name] - self.arrays[name].values for name in self.continuous}
        return moves | {n: (moves[n] + np.pi) % (2 * np.pi) - np.pi for n in angles & set(moves)}

    def estimated(self, name: str) -> np.ndarray:
        """Marks the entries of a parameter that its step did estimate."""
        known = self.arrays[name].notnull()
        if name in self.own.owners and name not in self.own.owners[name].shared:
            known = known & has_estimate(self.status[self.own.owners[name].name])
        return known.values

    def groups(self, step: Step) -> list["Group"]:
        """The subsets of a step that have estimates, grouped by the candidate that they chose."""
        if step.name not in self._groups:
            scope = self.own.scope(step)
            partition = Partition.of(step, scope)
            groups = []
            for settings in candidates(step):
                chosen = partition.stack(has_estimate(self.status[step.name]))
                for name, value in settings.items():
                    label = labels_of(step, name)[step.choose[name].index(value)]
                    chosen = chosen & (partition.stack(self.params[name]) == label)
                for rows in self._by_shape(step, partition, np.flatnonzero(chosen)):
                    groups += Group(self, step, settings, partition, rows).by_labels()
            self._groups[step.name] = groups
        return self._groups[step.name]

    def all_groups(self) -> list["Group"]:
        return [group for step in self.structure.steps for group in self.groups(step)]

    def _by_shape(self, step: Step, partition: Partition, rows: np.ndarray) -> list[np.ndarray]:
        """Subsets whose parameters differ in length are padded differently with NaN."""
        arrays = (
            partition.stack(self.arrays[n].isnull()) for n in step.estimates if n in self.continuous
        )
        padding = np.hstack([array.reshape(partition.count, -1)[rows] for array in arrays])
        if (padding == padding[:1]).all():
            return [rows] if rows.size else []
        kinds = np.unique(padding, axis=0, return_inverse=True)[1]
        return [rows[kinds == kind] for kind in range(kinds.max() + 1)]

    @double_precision
    def marginal_model(self, name: str, where: Mapping[str, Any]) -> Model:
        """The model of one subset of a step, as the runner saw it."""
        step = self.structure.step(name)
        scope = self.own.scope(step)
        partition = Partition.of(step, scope)
        subset, settings = partition.locate(where), {}
        for setting, offered in step.choose.items():
            chosen = partition.stack(self.params[setting])[subset]
            # A subset without an estimate made no choice, so it shows the first candidate.
            position = np.argmax([label == chosen for label in labels_of(step, setting)])
            settings[setting] = offered[int(position)]
        self.job.before_building()
        subsets = partition.subsets(step, settings, scope, self.own)
        model = build.of_subset(subsets, subset)
        if model.data_vars and model is build.of_subset(subsets, subset):  # filled by set_data
            return cloudpickle.loads(cloudpickle.dumps(model))
        return model

    def with_values(self, arrays: Mapping[str, xr.DataArray]) -> xr.Dataset:
        """The data with some variables replaced or added."""
        own = self.data.variables
        if all(
            k in self.data.data_vars and a.sizes == own[k].sizes and a.dims == own[k].dims
            for k, a in arrays.items()
        ):
            # `assign` would align every variable, for each of a bootstrap's replicates.
            data = {k: arrays.get(k, own[k]).data for k in map(str, self.data.data_vars)}
            return self.data.copy(deep=False, data=data)
        return self.data.assign({k: a.variable if k in self.data else a for k, a in arrays.items()})

    def simulated(
        self, rng: np.random.Generator, params: Mapping[str, xr.DataArray]
    ) -> dict[str, Any]:
        """The variables that the plan's ``simulate`` draws."""
        if self.structure.simulate is None:
            raise ValueError("This needs a way to draw data: pass `simulate` to the Plan.")
        known = self.own.arrays | {**params, "rng": rng}
        signature = inspect.signature(self.structure.simulate).parameters.values()
        names = [p.name for p in signature if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
        if clashes := set(names) & set(params) & set(self.own.arrays):
            raise ValueError(f"`simulate` takes {min(clashes)!r}, data and parameter. Rename one.")
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"`simulate` takes {unknown[0]!r}. Available: {', '.join(known)}.")
        names += list(params) if any(p.kind is p.VAR_KEYWORD for p in signature) else []
        drawn = unspoilt(self.structure.simulate, {name: known[name] for name in names})
        if not isinstance(drawn, Mapping) or not set(drawn) <= set(self.data.data_vars):
            raise TypeError(
                f"`simulate` must return a dict of some of {list(self.data.data_vars)}."
            )
        return {name: _laid_like(self.data[name], values) for name, values in drawn.items()}

    @cached_property
    def own(self) -> Workspace:
        workspace = self.workspace()
        workspace.prepared = self.prepared
        return workspace

    @cached_property
    def continuous(self) -> list[str]:
        """The parameters that steps estimate, other than by choosing."""
        return [n for step in self.structure.steps for n in step.estimates if n not in step.choose]

    @cached_property
    def arrays(self) -> dict[str, xr.DataArray]:
        return {str(name): array for name, array in self.params.items()}

    @cached_property
    def _outcomes(self) -> dict[str, xr.DataArray]:
        return {str(name): array for name, array in self.status.items()}


def _laid_like(own: xr.DataArray, drawn: Any) -> xr.DataArray:
    if isinstance(drawn, xr.DataArray):
        drawn = in_order_of(drawn, own.indexes).transpose(*own.dims).values
    return own.copy(deep=False, data=drawn)


class Group:
    """Subsets of one step that share a model. It maps between its rows and the estimates."""

    def __init__(
        self,
        fitted: FittedPlan,
        step: Step,
        settings: Mapping[str, Any],
        partition: Partition,
        rows: np.ndarray,
        estimated: bool = True,
    ) -> None:
        self.fitted, self.step, self.settings = fitted, step, settings
        self.partition, self.rows = partition, rows
        model = model_of(self._loaded(rows[:1]))
        self._dims = {name: dims_of(model, name) for name in model.named_vars}
        self.deterministics = [d.name for d in model.deterministics if d.name not in step.estimates]
        self.has_deterministics = bool(model.deterministics)
        self.names = [n for n in step.estimates if n in model.named_vars and n not in step.choose]
        self.coords = {dim: own for dim, own in model.coords.items() if own is not None}
        self._has_labels = any(self.coords.keys() & set(self._dims[name]) for name in self.names)
        self.has_flat = any(map(is_flat, model.free_RVs))
        self._cells, self.starts, self._in_order = {}, {}, dict[tuple[str, str], bool]()
        self.has_data = True
        for name in self.names:
            stored = partition.stack(fitted.arrays[name])[rows]
            stored = stored if estimated else np.zeros(stored.shape)
            dims = fitted.arrays[name].dims[len(partition.sizes) * (name not in step.shared) :]
            axes = [self._entries(stored, k, dim, model.coords) for k, dim in enumerate(dims)]
            flat = np.arange(math.prod(stored.shape[1:])).reshape(stored.shape[1:])
            self._cells[name] = cells = np.asarray(flat[np.ix_(*axes)])
            if estimated and model[name] in model.free_RVs:
                self.starts[name] = stored.reshape(len(rows), -1)[:, cells]

    def _entries(self, stored: np.ndarray, axis: int, dim: Hashable, coords: Any) -> np.ndarray:
        """Where the model's entries along an axis are among the estimates'."""
        own, index = coords.get(dim), self.fitted.params.indexes.get(dim)
        if own is not None and index is not None and (at := positions(own, index)) is not None:
            return at
        # The model has neither the padding of a larger candidate nor subsets that were dropped.
        present = ~np.isnan(np.moveaxis(stored, axis + 1, 0)).all(axis=tuple(range(1, stored.ndim)))
        return np.flatnonzero(present)[: None if own is None else len(own)]

    def by_labels(self) -> list["Group"]:
        """Split, if its subsets give their parameters different labels."""
        if len(self.rows) == 1 or not (self._has_labels and self.trace.is_specific):
            return [self]
        subsets = self._loaded(self.rows)
        rows: dict[str, list[int]] = {}
        for traced, own in Tracer(subsets, {}).partition(np.ones(len(self.rows), dtype=bool)):
            labels = traced.trace("mode", {}).label_key if traced else ""
            rows.setdefault(labels, []).extend(self.rows[own])
        parts = (np.sort(each) for key, each in rows.items() if key)
        return [
            Group(self.fitted, self.step, self.settings, self.partition, part) for part in parts
        ]

    def subset(self, keep: np.ndarray) -> "Group":
        some = copy.copy(self)
        for name in ("_observed_shapes", "_quick", "by_size"):
            vars(some).pop(name, None)
        some.rows, some.starts = self.rows[keep], {k: v[keep] for k, v in self.starts.items()}
        return some

    @cached_property
    def by_size(self) -> list[tuple["Group", np.ndarray]]:
        """Parts whose outputs need little padding, each with the mask of its rows."""
        masks = self.partition.by_size(self.rows)
        return [(self if keep.all() else self.subset(keep), keep) for keep in masks]

    def by_shortcut(self, scopes: Sequence[Scope]) -> "Group | None":
        """With the step's shortcut for its model, if every scope has what that takes."""
        return self._quick if all(by_shortcut(self.step, scope) for scope in scopes) else None

    @cached_property
    def _quick(self) -> "Group | None":
        step = by_shortcut(self.step, self.fitted.own.scope(self.step))
        if step is None or self.step.model is self.step.shortcut:
            return None
        return Group(self.fitted, step, self.settings, self.partition, self.rows)

    def spread(self, most: int) -> "Group":
        """An even sample of the rows."""
        return self.subset(np.arange(0, len(self.rows), -(-len(self.rows) // most)))

    def problems(
        self, scopes: Sequence[Scope] | None = None, target: Target = "mode", weak: Any = None
    ) -> Problems:
        """The rows under each of some scopes, or under the fit's own, started at the estimates."""
        scopes = scopes or [self.fitted.own.scope(self.step)]
        given: dict[str, np.ndarray] = {}
        for name, (centre, scale) in (weak or {}).items():
            given |= {f"{name} centre": centre, f"{name} scale": scale}
        variants = [self._subsets(scope, self.rows) for scope in scopes]
        labels = self.trace.label_key if self._has_labels else None
        return Problems.near(variants, self.starts, target, given, labels)

    @cached_property
    def trace(self) -> Trace:
        """That of the first row."""
        first = self._loaded(self.rows[:1])
        starts = {name: values[:1] for name, values in self.starts.items()}
        return Problems.near([first], starts, "mode" if self.has_data else "deterministics").trace

    @property
    def is_rebuilt_for_each(self) -> bool:
        """Whether several rows each need a model of their own."""
        if len(self.rows) < _SEVERAL or not self.trace.is_specific:
            return False
        models = Tracer(self._loaded(self.rows[:_SEVERAL]), {}).partition(
            np.ones(_SEVERAL, dtype=bool)
        )
        return len(list(models)) == _SEVERAL

    def keeps_order(self, name: str, argument: str) -> bool:
        """Whether an observed variable made of an argument has its entries in that order."""
        if (name, argument) not in self._in_order:
            self._in_order[name, argument] = keeps_order(
                self._loaded(self.rows[:1]), name, argument
            )
        return self._in_order[name, argument]

    def dims_of(self, name: str) -> tuple[str, ...]:
        """The model's own names for a variable's axes."""
        return self._dims[name]

    def lengths(self, name: str, axis: int) -> np.ndarray:
        """By row, that of an axis of an observed variable."""
        return self._observed_shapes[name][:, axis]

    @cached_property
    def _observed_shapes(self) -> dict[str, np.ndarray]:
        problems = self.problems(target="observed")
        return problems.output_shapes(problems.whole)

    def of_rows(self, array: xr.DataArray) -> np.ndarray:
        """(row, ...), of an array on the step's ``over`` dims."""
        return self.partition.stack(array)[self.rows]

    @property
    def outcomes(self) -> np.ndarray:
        """By row, the label of its `Status`."""
        return self.of_rows(self.fitted.status[self.step.name])

    def at_estimates(self, problems: Problems) -> np.ndarray:
        """The fit's own point. A free variable that is not among the estimates is found again."""
        return problems.x if set(problems.owners) <= set(self.starts) else problems.solve().x

    def gives_estimates(self, problems: Problems, x: np.ndarray) -> np.ndarray:
        """Marks the rows at which the Deterministics among the estimates are what they were."""
        agrees = np.ones(len(self.rows), dtype=bool)
        if derived := [name for name in self.names if name not in self.starts]:
            now = problems.estimates(x)
        for name in derived:
            kept = self.of_rows(self.fitted.arrays[name]).reshape(len(agrees), -1)[
                :, self._cells[name].ravel()
            ]
            if now[name].size == kept.size:
                slack = 2e-3 * np.nan_to_num(np.abs(kept)).max() + 1e-9
                agrees &= ~(np.abs(now[name].reshape(kept.shape) - kept) > slack).any(axis=1)
        return agrees

    def store(
        self, versions: Versions, outputs: Mapping[str, np.ndarray], batch: slice = slice(None)
    ) -> None:
        """Write values of (version × row, ...) into their places, in a ``batch`` of versions."""
        for name in (name for name in self.names if name in outputs):
            table, rows = self._table(versions, name)
            table, cells = table[batch], self._cells[name].ravel()
            values = outputs[name].reshape(len(table), len(self.rows), -1)
            if name in self.step.shared:  # each row that has a value has the same
                values = np.fmax.reduce(values, axis=1, keepdims=True)
            padded = values.shape[-1] != cells.size  # as the estimates are
            table[:, rows[:, None], cells] = values[..., cells] if padded else values

    def taken(self, versions: Versions, name: str) -> np.ndarray:
        """The reverse of `store`, as (version, row, ...)."""
        table, rows = self._table(versions, name)
        values = table[:, rows][..., self._cells[name]]
        return np.broadcast_to(values, (len(values), len(self.rows), *values.shape[2:]))

    def forget(self, versions: Versions) -> None:
        for name in self.names:
            table, rows = self._table(versions, name)
            table[:, rows] = np.nan

    def _table(self, versions: Versions, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A view (version, subset, entry), and the rows in it."""
        if name in self.step.shared:
            return versions[name].reshape(len(versions[name]), 1, -1), np.zeros(1, int)
        return versions[name].reshape(len(versions[name]), self.partition.count, -1), self.rows

    def _subsets(self, scope: Scope, rows: np.ndarray) -> Subsets:
        partition = Partition.of(self.step, scope) if self.partition.members else self.partition
        subsets = partition.subsets(self.step, self.settings, scope, self.fitted.own)
        return subsets if len(rows) == subsets.count else subsets.part(rows)

    def _loaded(self, rows: np.ndarray) -> Subsets:
        """Some subsets of the fit's own data, in memory."""
        return self._subsets(self.fitted.own.scope(self.step), rows).part(slice(None))
