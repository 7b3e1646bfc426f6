"""Joining a saved result to its plan and data again, once they prove to be its own."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mpbayes.compute.checksum import glimpses
from mpbayes.compute.snapshot import snapshot
from mpbayes.stepwise.plan import Plan
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.result import PlanFit
from mpbayes.stepwise.results import storage
from mpbayes.stepwise.results.fitted import Evidence, FittedPlan
from mpbayes.stepwise.results.record import Record
from mpbayes.stepwise.results.summary import Outline
from mpbayes.stepwise.run.datasets import Data, as_dataset, table_of
from mpbayes.stepwise.run.matching import match
from mpbayes.stepwise.step import Step, completed
from mpbayes.stepwise.structure import Structure, with_steps
from mpbayes.stepwise.uncertainty.shared import SharedFit

_ROWS_CHECKED = 10


def restored(record: Record, data: Data | None, plan: Structure | None, path: str) -> PlanFit:
    if plan is not None and not isinstance(plan, Plan):
        raise TypeError(f"`plan` must be the Plan that was fitted, not {type(plan).__name__}.")
    if plan is not None:
        listed = {outline.name: outline.estimates for outline in record.outlines}
        plan = with_steps(plan, [completed(s, listed.get(s.name, [s.name])) for s in plan.steps])
    if plan is not None and Outline.of(plan) != record.outlines:
        steps = "; ".join(f"{s.name} estimates {', '.join(s.estimates)}" for s in record.outlines)
        raise ValueError(f"This is not the plan that {path} was fitted with, in which {steps}.")
    if plan is None or data is None:
        return PlanFit(record, None)
    if record.cluster not in (None, plan.cluster):
        record = replace(record, cluster=plan.cluster, errors=None, stderr=None)
    dataset = snapshot(as_dataset(data, plan))
    if others := _differing(record, dataset):
        raise ValueError(
            f"These are not the data that {path} was fitted to: {', '.join(others)} is missing, "
            "or differs in values or order. Pass the same data, or fit the plan to these."
        )
    fitted = FittedPlan(snapshot(plan), dataset, record.params, record.status, record.fixed)
    for step in fitted.structure.steps:
        match(step, fitted.own.scope(step), fitted.own)
        if fitted.is_refined or _has_its_modes(replace(fitted), step, record):
            continue
        # An older release took the arguments' dims in the order in which they came.
        if not (fitted.job.layouts.pop(step.name, None) and _has_its_modes(fitted, step, record)):
            raise ValueError(
                f"Step {step.name!r} is not the one that {path} was fitted with: its mode is not "
                "at the saved estimates. Pass the plan as it was, or fit this one afresh."
            )
    loglik = xr.Dataset() if fitted.is_refined else record.loglik  # the steps' own modes are gone
    params = record.params.copy(deep=True)
    evidence = Evidence(plan, params, loglik, xr.Dataset(), glimpses(dataset))
    return PlanFit(record, replace(fitted, evidence=evidence), table_of(data))


def _differing(record: Record, dataset: xr.Dataset) -> list[str]:
    """The variables that are not as they were fitted, but for rounding."""
    prints = set(storage.fingerprints(dataset).items())
    dates = dataset[[name for name, array in dataset.variables.items() if array.dtype.kind in "Mm"]]
    for unit in ("s", "ms", "ns"):  # older files have dates in the unit that they came in
        prints |= set(storage.fingerprints(dates, unit).items())
    others = [saved[0] for saved in (record.fingerprints or {}).items() if saved not in prints]
    now, then = storage.sketches(dataset) if others else {}, record.sketches or {}
    keys = {str(name): f"{name} {v.dims}" for name, v in dataset.variables.items()}
    alike = {
        n for n, key in keys.items() if key in now and key in then and now[key].agrees(then[key])
    }
    return [name for name in others if name not in alike]


@double_precision
def _has_its_modes(fitted: FittedPlan, step: Step, record: Record) -> bool:
    """Code cannot be compared between machines, but what it computes can."""
    by_subset = {name for name in step.estimates if set(step.over) <= {*record.params[name].dims}}
    if not step.finish and by_subset != set(step.estimates) - set(step.shared):
        return False
    if step.shared and fitted.groups(step) and not SharedFit(fitted, step).is_at_mode():
        return False
    for group in fitted.groups(step):
        some = group.spread(_ROWS_CHECKED)
        problems = some.problems()
        x = problems.x if step.shared else problems.solve().x  # another prior would move the mode
        saved = some.of_rows(record.loglik[step.name])
        inside = some.of_rows(record.status[step.name]) == "converged"
        same = np.isclose(problems.loglik(x), saved, rtol=1e-6, atol=1e-2)
        if not (same & some.gives_estimates(problems, x))[inside].all():
            return False
    return True
