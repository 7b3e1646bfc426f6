"""Running the stages of a plan in order."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.alignment import near_misses
from mpbayes.compute.checksum import glimpses
from mpbayes.compute.chunks import gathered, is_lazy
from mpbayes.compute.progress import announcing_compilation, progress, showing_passes
from mpbayes.compute.snapshot import snapshot
from mpbayes.stepwise.labels import aligned
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.results.fitted import Evidence, FittedPlan
from mpbayes.stepwise.results.record import Record
from mpbayes.stepwise.results.summary import Outline
from mpbayes.stepwise.run import hidden_gaps, shared
from mpbayes.stepwise.run.block import Block
from mpbayes.stepwise.run.checkpoint import Checkpoint
from mpbayes.stepwise.run.finishing import finished
from mpbayes.stepwise.run.fits import LOG_PRIOR, SubsetFits
from mpbayes.stepwise.run.matching import match
from mpbayes.stepwise.run.partition import Partition
from mpbayes.stepwise.run.pitfalls import pitfalls
from mpbayes.stepwise.run.schedule import solve
from mpbayes.stepwise.run.workspace import (
    Scope,
    Workspace,
    arguments,
    call_for_arrays,
    unspoilt,
)
from mpbayes.stepwise.status import LABELS, MASKED, Status, trouble
from mpbayes.stepwise.step import (
    Step,
    by_shortcut,
    candidates,
    completed,
    is_frozen,
    is_open,
    labels_of,
)
from mpbayes.stepwise.structure import Structure, with_steps
from mpbayes.stepwise.trace.build import PlanError
from mpbayes.stepwise.trace.tracer import any_model


@double_precision
def run(
    structure: Structure,
    data: xr.Dataset,
    progressbar: bool,
    checkpoint: Checkpoint,
    search: bool = True,
) -> tuple[Record, FittedPlan]:
    """Fit each step with the estimates of earlier stages held fixed.

    Without ``search``, the starts pass for the estimates, which gives a fit's shapes at once.
    """
    workspace = Workspace(structure.steps, data, checkpoint)
    loglik, log_prior, seconds, ran, errors, remarks = {}, {}, {}, {}, [], near_misses(data)
    with announcing_compilation(progressbar), showing_passes(progressbar):
        while step := _next(structure, workspace):
            began = time.perf_counter()
            remarks += [f"{step.name}: {x}" for x in match(step, workspace.scope(step), workspace)]
            scope = workspace.scope(step)
            partition = Partition.of(step, scope)
            masked = _masked(step, scope, partition)
            if is_open(step):
                step = completed(step, _free_variables(step, scope, partition, ~masked, workspace))
                steps = [step if each.name == step.name else each for each in structure.steps]
                structure = with_steps(structure, steps)
                workspace.adopt(structure.steps)
            if not is_frozen(step):
                lines = pitfalls(step, scope, workspace)
                lines += hidden_gaps.in_prepare(step, scope, partition, workspace)
                remarks += [f"{step.name}: {line}" for line in dict.fromkeys(lines)]
            total = partition.count * len(candidates(step))
            with progress(step.name, total, progressbar) as advance:
                fits = _best_candidate(step, scope, partition, ~masked, workspace, advance, search)
            status = partition.unstack(np.where(masked, MASKED, LABELS[fits.status]))
            estimates = _labelled(step, fits, partition, workspace)
            workspace.estimates |= finished(step, estimates, status, scope)
            workspace.status[step.name] = status
            loglik[step.name] = partition.unstack(fits.loglik)
            prior = fits.estimates.get(LOG_PRIOR, fits.loglik)
            log_prior[step.name] = partition.unstack(prior)
            seconds[step.name] = time.perf_counter() - began
            ran[step.name] = "; ".join(sorted(fits.ran, key=_method_first))
            remarks += [f"{step.name}: {line}" for line in sorted(fits.warnings)]
            if fits.error is not None:
                first_line = str(fits.error).partition("\n")[0]
                errors.append(f"{step.name} raised {type(fits.error).__name__}: {first_line}")
    params, outcomes = xr.Dataset(workspace.estimates), xr.Dataset(workspace.status)
    record = Record(
        Outline.of(structure),
        params,
        outcomes,
        xr.Dataset(loglik),
        seconds,
        ran,
        warnings=(*trouble(outcomes), *errors, *remarks),
        cluster=structure.cluster,
    )
    kept, prepared = structure, workspace.prepared if is_lazy(data) else {}
    if not all(map(is_frozen, structure.steps)):
        kept, histories = snapshot((structure, list(prepared)))
        prepared = dict(zip(histories, prepared.values(), strict=True))
    seen = params.copy(deep=True), record.loglik, xr.Dataset(log_prior), glimpses(data)
    evidence = Evidence(structure, *seen)
    return record, FittedPlan(kept, data, params, outcomes, (), prepared, workspace.job, evidence)


def _next(structure: Structure, workspace: Workspace) -> Step | None:
    pending = [step for step in structure.steps if step.name not in workspace.status]
    ready = [step for step in pending if set(step.needs) <= set(workspace.estimates)]
    if pending and not ready:
        lacking = min(set(pending[0].needs) - set(workspace.estimates))
        raise PlanError(f"Step {pending[0].name!r} needs {lacking!r}, which no earlier step gives.")
    return ready[0] if ready else None


def _free_variables(
    step: Step, scope: Scope, partition: Partition, wanted: np.ndarray, workspace: Workspace
) -> list[str]:
    """Those of the first model that can be built, for each candidate."""
    names, rows = [], np.flatnonzero(wanted & ~partition.empty)
    rows = rows[:: len(rows) // 50 + 1] if rows.size else np.arange(1)
    for settings in candidates(step):
        subsets = partition.subsets(step, settings, scope, workspace)
        for row in rows.tolist():
            try:
                names += [rv.name for rv in any_model(subsets.part(slice(row, row + 1))).free_RVs]
                break
            except Exception:
                if row == rows[-1]:
                    raise
    return list(dict.fromkeys(names))


def _masked(step: Step, scope: Scope, partition: Partition) -> np.ndarray:
    if step.masked is None:
        return np.zeros(partition.count, dtype=bool)
    mask = xr.DataArray(unspoilt(step.masked, arguments(step, step.masked, scope)))
    if mask.dtype != bool or not set(mask.dims) <= set(step.over):
        raise PlanError(
            f"`masked` of step {step.name!r} gives {mask.dtype} on the dims {mask.dims}. It must "
            f"give True or False on {step.over}, as y.isnull().all('time') does."
        )
    return np.asarray(partition.stack(partition.in_order(mask, f"The mask of {step.name!r}")))


def _method_first(phrase: str) -> tuple[bool, str]:
    return phrase.startswith(("with", "padded", "rebuilt")), phrase


def _best_candidate(
    step: Step,
    scope: Scope,
    partition: Partition,
    wanted: np.ndarray,
    workspace: Workspace,
    advance: Callable[[int], None],
    search: bool,
) -> SubsetFits:
    """For the ``wanted`` subsets. Without ``search``, the model's initial points stand in."""
    if step.choose and not search:
        raise ValueError(f"Step {step.name!r} has settings to `choose`, which only a fit can do.")

    def block(form: Step, settings: dict[str, Any], chosen: np.ndarray) -> Block:
        starts = (
            call_for_arrays(step, step.start, scope | settings) if step.start and search else {}
        )
        starts = gathered(starts, f"The starts of step {step.name!r}")
        whole = Block.of(partition.subsets(form, settings, scope, workspace), starts, partition)
        return replace(whole, usable=whole.usable & chosen[:, None], searches=search)

    if not search:
        return solve(partition.count, partial(block, step, {}, wanted), Checkpoint(), advance)
    checkpoint, shortcut = workspace.records(step, "step"), by_shortcut(step, scope)
    best, lowest = SubsetFits.blank(partition.count), np.full(partition.count, np.inf)
    for number, settings in enumerate(candidates(step)):
        first = partial(block, shortcut or step, settings, wanted)
        if step.shared:
            return shared.solve(first(), checkpoint, advance)
        fits = solve(partition.count, first, checkpoint.within(number), advance)
        if shortcut and not is_frozen(step):
            _check_shortcut(step, fits, partial(block, step, settings, wanted))
        again = np.isin(fits.status, [Status.BOUNDARY, Status.FAILED])
        if shortcut and again.any():
            second = partial(block, step, settings, again)
            records = checkpoint.within("again", number)
            fits.warnings, fits.error = set(), None  # those were the shortcut's
            fits.put(again, solve(partition.count, second, records, lambda count: None), again)
        if not step.choose:
            return fits
        fitted = fits.status <= Status.BOUNDARY
        score = np.where(fitted, _criterion(step, fits, scope | settings, partition), np.inf)
        position = {name: step.choose[name].index(value) for name, value in settings.items()}
        fits.estimates |= {name: np.where(fitted, i, np.nan) for name, i in position.items()}
        better = np.flatnonzero((score < lowest) | (number == 0))
        best.put(better, fits, better)
        lowest[better] = score[better]
    return best


def _check_shortcut(step: Step, fits: SubsetFits, of_model: Callable[[], Block]) -> None:
    """The model itself must give the same estimates, at a few subsets."""
    rows = np.flatnonzero(fits.status == Status.CONVERGED)
    if not (rows := rows[:: len(rows) // 3 + 1]).size:
        return
    own = of_model().part(rows).solve(lambda: None)
    for name in own.estimates.keys() & set(step.estimates):
        values = own.estimates[name]
        slack = 1e-2 * np.abs(values).max()
        misses = np.abs(fits.estimates[name][rows] - values).reshape(len(rows), -1) > slack
        if misses.any(axis=1).mean() > 0.5:
            raise PlanError(
                f"The shortcut of step {step.name!r} is not the same density as its model: it "
                f"gives {name} = {fits.estimates[name][rows[0]]}, and the model {values[0]}."
            )


def _criterion(step: Step, fits: SubsetFits, scope: Scope, partition: Partition) -> np.ndarray:
    if step.criterion is None:
        return np.zeros(partition.count)
    scope = scope | {
        "loglik": partition.unstack(fits.loglik),
        "n_parameters": partition.unstack(fits.n_parameters),
    }
    score = step.criterion(**arguments(step, step.criterion, scope))
    return np.nan_to_num(np.asarray(partition.stack(score)), nan=np.finfo(float).max)


def _labelled(
    step: Step, fits: SubsetFits, partition: Partition, workspace: Workspace
) -> dict[str, xr.DataArray]:
    """The estimates as DataArrays, with NaN put back for subsets that were left out."""
    kept, labelled = workspace.kept(step), {}
    workspace.relabelled[step.name] = fits.uneven | {
        dim
        for dim, own in fits.coords.items()
        if dim in workspace.data.indexes
        and set(own) == set(index := workspace.data.indexes[dim])
        and list(own) != list(index)
    }
    for name in step.estimates:
        if name not in fits.estimates and (fits.status <= Status.BOUNDARY).any():
            raise PlanError(f"No candidate of step {step.name!r} estimates {name!r}.")
        values = fits.estimates.get(name, np.full(partition.count, np.nan))
        if name in step.choose:
            chosen = labels_of(step, name)[np.nan_to_num(values).astype(int)]
            made = partition.unstack(~np.isnan(values))
            labels = partition.unstack(chosen)
            labelled[name] = labels if made.all() else labels.where(made)
            continue
        dims = fits.dims.get(name, ())
        coords: dict[str, Any] = {}
        own = {dim: index for dim, index in workspace.data.indexes.items() if dim not in kept}
        values = aligned(values, dims, fits.coords, own)
        for axis, dim in enumerate(dims, start=1):
            if dim in kept:
                shape = [*values.shape[:axis], len(kept[dim]), *values.shape[axis + 1 :]]
                values, present = np.full(shape, np.nan), values
                values[(slice(None),) * axis + (kept[dim],)] = present
            if dim in workspace.data.coords and workspace.data[dim].shape == (values.shape[axis],):
                coords[dim] = workspace.data[dim].variable
            elif dim in fits.coords and dim not in kept:
                coords[dim] = fits.coords[dim]
        labelled[name] = partition.unstack(values, dims, coords)
        if name in step.shared:  # each subset that has an estimate has the same
            labelled[name] = xr.DataArray(np.fmax.reduce(values), coords, dims)
    return labelled
