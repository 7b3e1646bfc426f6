"""Joining a saved result to its plan and data again, once they prove to be its own."""

import numpy as np

from mpbayes.stepwise import storage
from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.plan import Plan
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.record import Record
from mpbayes.stepwise.result import PlanFit
from mpbayes.stepwise.run.datasets import Data, as_dataset, table_of
from mpbayes.stepwise.summary import Outline

_ROWS_CHECKED = 10


def restored(record: Record, data: Data | None, plan: Plan | None, path: str) -> PlanFit:
    if plan is not None and not isinstance(plan, Plan):
        raise TypeError(f"`plan` must be the Plan that was fitted, not {type(plan).__name__}.")
    if plan is not None and Outline.of(plan) != record.outlines:
        steps = "; ".join(f"{s.name} estimates {', '.join(s.estimates)}" for s in record.outlines)
        raise ValueError(f"This is not the plan that {path} was fitted with, in which {steps}.")
    if plan is None or data is None:
        return PlanFit(record, None)
    dataset = as_dataset(data, plan)
    found = storage.fingerprints(dataset)
    if others := [k for k, saved in (record.fingerprints or {}).items() if found.get(k) != saved]:
        raise ValueError(
            f"These are not the data that {path} was fitted to: {', '.join(others)} is missing, "
            "or differs in values or order. Pass the same data, or fit the plan to these."
        )
    fitted = Fitted(plan, dataset, record.params, record.status, record.fixed)
    if not fitted.is_refined:  # or else the steps' own modes are gone
        _check_likelihoods(fitted, record, path)
    return PlanFit(record, fitted, table_of(data))


@double_precision
def _check_likelihoods(fitted: Fitted, record: Record, path: str) -> None:
    """Code cannot be compared between machines, but what it computes can."""
    for step in fitted.structure.steps:
        for group in fitted.groups(step):
            some = group.spread(_ROWS_CHECKED)
            problems = some.problems()
            found = problems.loglik(problems.solve().x)  # another prior would move the mode
            saved = some.partition.stack(record.loglik[step.name])[some.rows]
            inside = some.partition.stack(record.status[step.name])[some.rows] == "converged"
            if not np.allclose(found[inside], saved[inside], rtol=1e-6, atol=1e-2):
                raise ValueError(
                    f"Step {step.name!r} is not the one that {path} was fitted with: its "
                    "mode is not at the saved estimates. Pass the plan as it was, or "
                    "fit this one afresh."
                )
