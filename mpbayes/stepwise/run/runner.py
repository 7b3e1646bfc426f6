"""Running the stages of a plan in order."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.compute.threads import using_workers
from mpbayes.stepwise.compile.build import PlanError
from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.labels import aligned
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.run.block import Block
from mpbayes.stepwise.run.checkpoint import Checkpoint
from mpbayes.stepwise.run.inputs import (
    Scope,
    Workspace,
    arguments,
    call_for_arrays,
)
from mpbayes.stepwise.run.progress import announcing_compilation, progress
from mpbayes.stepwise.run.schedule import solve
from mpbayes.stepwise.run.solution import Solution
from mpbayes.stepwise.run.units import Units
from mpbayes.stepwise.status import LABELS, Status
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.structure import Structure


@dataclass(frozen=True)
class Run:
    """The dicts are by step. ``raised`` and ``warnings`` are lines for a `FitWarning`."""

    fitted: Fitted
    loglik: xr.Dataset
    seconds: dict[str, float]
    ran: dict[str, str]
    raised: list[str]
    warnings: list[str]


@double_precision
def run(
    structure: Structure,
    data: xr.Dataset,
    workers: int | None,
    progressbar: bool,
    checkpoint: Checkpoint | None = None,
) -> Run:
    """Fit each step with the estimates of earlier stages held fixed."""
    steps = structure.steps
    workspace = Workspace(steps, data, checkpoint)
    loglik, seconds, ran, errors, warnings = {}, {}, {}, [], []
    with using_workers(workers), announcing_compilation(progressbar):
        for step in steps:
            began = time.perf_counter()
            scope = workspace.scope(step)
            units = Units.of(step, scope)
            with progress(step.name, units.count * len(step._candidates()), progressbar) as advance:
                solution = _best_candidate(step, scope, units, workspace, advance)
            workspace.estimates |= _labelled(step, solution, units, workspace)
            workspace.status[step.name] = units.unstack(LABELS[solution.status])
            loglik[step.name] = units.unstack(solution.loglik)
            seconds[step.name] = time.perf_counter() - began
            ran[step.name] = "; ".join(sorted(solution.ran, key=_method_first))
            warnings += [f"{step.name}: {line}" for line in sorted(solution.warnings)]
            if solution.error is not None:
                first_line = str(solution.error).partition("\n")[0]
                errors.append(f"{step.name} raised {type(solution.error).__name__}: {first_line}")
    params, status = xr.Dataset(workspace.estimates), xr.Dataset(workspace.status)
    fitted = Fitted(structure, data, params, status, (), workspace.prepared, workspace.job)
    return Run(fitted, xr.Dataset(loglik), seconds, ran, errors, warnings)


def _method_first(phrase: str) -> tuple[bool, str]:
    return phrase.startswith(("with", "padded", "rebuilt")), phrase


def _best_candidate(
    step: Step,
    scope: Scope,
    units: Units,
    workspace: Workspace,
    advance: Callable[[int], None],
) -> Solution:
    def block(settings: dict[str, Any]) -> Block:
        starts = call_for_arrays(step, step.start, scope | settings) if step.start else {}
        subsets = units.subsets(step, settings, scope, workspace)
        return Block.of(subsets, gathered(starts, f"The starts of step {step.name!r}"), units)

    checkpoint = workspace.records(step, "step")
    best, lowest = Solution.blank(units.count), np.full(units.count, np.inf)
    for number, settings in enumerate(step._candidates()):
        solution = solve(units.count, partial(block, settings), checkpoint.within(number), advance)
        if not step.choose:
            return solution
        fitted = solution.status <= Status.BOUNDARY
        score = np.where(fitted, _criterion(step, solution, scope | settings, units), np.inf)
        position = {name: step.choose[name].index(value) for name, value in settings.items()}
        solution.estimates |= {name: np.where(fitted, i, np.nan) for name, i in position.items()}
        better = np.flatnonzero((score < lowest) | (number == 0))
        best.put(better, solution, better)
        lowest[better] = score[better]
    return best


def _criterion(step: Step, solution: Solution, scope: Scope, units: Units) -> np.ndarray:
    if step.criterion is None:
        return np.zeros(units.count)
    scope = scope | {
        "loglik": units.unstack(solution.loglik),
        "n_parameters": units.unstack(solution.n_parameters),
    }
    score = step.criterion(**arguments(step, step.criterion, scope))
    return np.nan_to_num(np.asarray(units.stack(score)), nan=np.finfo(float).max)


def _labelled(
    step: Step, solution: Solution, units: Units, workspace: Workspace
) -> dict[str, xr.DataArray]:
    """The estimates as DataArrays, with NaN put back for subsets that were left out."""
    kept, labelled = workspace.kept(step), {}
    for name in step.estimates:
        if name not in solution.estimates and (solution.status <= Status.BOUNDARY).any():
            raise PlanError(f"No candidate of step {step.name!r} estimates {name!r}.")
        values = solution.estimates.get(name, np.full(units.count, np.nan))
        if name in step.choose:
            chosen = np.asarray(step.choose[name])[np.nan_to_num(values).astype(int)]
            made = units.unstack(~np.isnan(values))
            labelled[name] = (
                units.unstack(chosen) if made.all() else units.unstack(chosen).where(made)
            )
            continue
        dims = solution.dims.get(name, ())
        coords: dict[str, Any] = {}
        own = {dim: index for dim, index in workspace.data.indexes.items() if dim not in kept}
        values = aligned(values, dims, solution.coords, own)
        for axis, dim in enumerate(dims, start=1):
            if dim in kept:
                shape = [*values.shape[:axis], len(kept[dim]), *values.shape[axis + 1 :]]
                values, present = np.full(shape, np.nan), values
                values[(slice(None),) * axis + (kept[dim],)] = present
            if dim in workspace.data.coords and workspace.data[dim].shape == (values.shape[axis],):
                coords[dim] = workspace.data[dim].variable
            elif dim in solution.coords and dim not in kept:
                coords[dim] = solution.coords[dim]
        labelled[name] = units.unstack(values, dims, coords)
    return labelled
