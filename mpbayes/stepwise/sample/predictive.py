"""What the steps' models make of each draw of the parameters."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.memory import memory_bytes
from mpbayes.compute.progress import progress
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.results.fitted import FittedPlan, Group, Versions
from mpbayes.stepwise.run.workspace import Scope
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.observations import Observation, laid_out
from mpbayes.stepwise.uncertainty.refit import in_batches
from mpbayes.stepwise.uncertainty.simulation import CANNOT_DRAW

Scopes = tuple[slice, list[Scope]]  # some draws, and a scope for each
_BY_DRAW = ("chain", "draw")


class Draws:
    """Draws of the parameters, and what the steps' models make of each.

    Attributes
    ----------
    versions
        The draws so far, and the estimates of all else.
    points
        By group that is kept: (row, parameter, draw), unconstrained and with any latent variables.
    """

    def __init__(self, fitted: FittedPlan, request: Request) -> None:
        self.fitted, self.request = fitted, request
        self.versions = fitted.versions(request.total)
        self.points: dict[Group, np.ndarray] = {}

    def scopes(self, step: Step, instead: Versions | None = None) -> Iterator[Scopes]:
        """A step's scope under each draw of the earlier ones, or of some given ``instead``."""
        fitted, request, workspace = self.fitted, self.request, self.fitted.workspace()
        versions = self.versions | (instead or {})

        def scope(k: int) -> Scope:
            workspace.prepared.clear()
            return fitted.scope(workspace, step, versions, k)

        label = f"{step.name}, by draw"
        return in_batches(fitted, scope, request.total, label, request.progressbar)

    def labelled(self, steps: Sequence[Step]) -> xr.Dataset:
        """Some steps' estimates, and the Deterministics."""
        names = [name for step in steps for name in step.estimates if name not in step.choose]
        shape = self.request.shape
        shaped = {n: self.versions[n].reshape(*shape, *self.versions[n].shape[1:]) for n in names}
        return self.fitted.labelled(shaped, *_BY_DRAW).assign(self._deterministics())

    def _deterministics(self) -> dict[str, xr.DataArray]:
        """Those that are not estimates already."""
        arrays: dict[str, xr.DataArray] = {}
        for step in dict.fromkeys(group.step for group in self.points if group.deterministics):
            group = next(g for g in self.points if g.step is step and g.deterministics)
            one = group.problems(target="deterministics").outputs(self.points[group][..., 0].T)
            size = sum(values[0].size for values in one.values()) * group.partition.count
            if 8 * size * self.request.total > memory_bytes() / 10:
                warn_once(
                    [f"{step.name}: {', '.join(one)}. Ask for fewer draws, or drop some."],
                    "These Deterministics would fill too much memory, and are left out.",
                )
                continue
            for name, array in self._evaluated(step, "deterministics").items():
                taken = name in arrays or name in self.fitted.arrays
                arrays[f"{step.name}_{name}" if taken else name] = array
        return arrays

    def of_observed(
        self, chosen: Mapping[str, Observation], target: Target, rng: Any = None
    ) -> xr.Dataset:
        steps = dict.fromkeys(law.step for law in chosen.values())
        try:
            by_step = {step: self._evaluated(step, target, rng) for step in steps}
        except NotImplementedError as error:
            raise ValueError(f"There are no predictive draws. {CANNOT_DRAW}") from error
        return xr.Dataset({name: by_step[law.step][law.name] for name, law in chosen.items()})

    def observed(self, chosen: Mapping[str, Observation]) -> xr.Dataset:
        """The values themselves; NaN where they have no part in the likelihood."""
        arrays = {}
        for name, law in chosen.items():
            values = {
                group: group.problems(target="observed").outputs(x[..., 0].T)[law.name]
                for group, x in self._points_of(law.step)
                if law.name in group.trace.observed
            }
            arrays[name] = laid_out(self.fitted, law.step, law.name, values)
        return xr.Dataset(arrays)

    def simulated(self, rng: np.random.Generator) -> xr.Dataset:
        """One run of the plan's ``simulate`` for each draw."""
        fitted, request = self.fitted, self.request
        runs: dict[str, np.ndarray] = {}
        with progress("predictive", request.total, request.progressbar) as advance:
            for k, stream in enumerate(rng.spawn(request.total)):
                params = {
                    name: array.copy(deep=False, data=self.versions[name][k])
                    for name, array in fitted.arrays.items()
                }
                for name, array in fitted.simulated(stream, params).items():
                    if name not in runs:
                        runs[name] = np.empty((*request.shape, *array.shape), array.dtype)
                    runs[name][divmod(k, request.draws)] = array.values
                advance(1)
        variables = {name: ((*_BY_DRAW, *fitted.data[name].dims), v) for name, v in runs.items()}
        return xr.Dataset(variables, fitted.data[list(runs)].coords)

    def _evaluated(self, step: Step, target: Target, rng: Any = None) -> dict[str, xr.DataArray]:
        by_name: dict[str, dict[Group, np.ndarray]] = {}
        of_data = target != "deterministics"
        for group, x in self._points_of(step):
            if group.has_data or not of_data:
                for name, values in self._outputs(group, x, target, rng).items():
                    by_name.setdefault(name, {})[group] = values
        return {n: laid_out(self.fitted, step, n, each, _BY_DRAW) for n, each in by_name.items()}

    def _points_of(self, step: Step) -> Iterator[tuple[Group, np.ndarray]]:
        for group, x in self.points.items():
            for part, keep in group.by_size if group.step is step else ():
                yield part, x if part is group else x[keep]

    def _outputs(
        self, group: Group, x: np.ndarray, target: Target, rng: Any
    ) -> dict[str, np.ndarray]:
        """Each is (chain, draw, row, ...), given the same draw of the earlier stages."""
        x, shape = x.transpose(1, 2, 0), self.request.shape
        if group.step.needs and self.request.propagate:
            parts = [
                group.problems(scopes, target).outputs(x[:, batch], rng)
                for batch, scopes in self.scopes(group.step)
            ]
            outputs = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        else:
            outputs = group.problems(target=target).outputs(x, rng)
        return {name: values.reshape(*shape, *values.shape[1:]) for name, values in outputs.items()}
