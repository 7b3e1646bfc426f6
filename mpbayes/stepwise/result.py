"""The result of fitting a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.stepwise.inputs import Units, Workspace, model_arrays
from mpbayes.stepwise.solve import Problem
from mpbayes.stepwise.status import LABELS
from mpbayes.stepwise.step import Step


@dataclass(frozen=True, eq=False, repr=False)
class PlanFit:
    """What `Plan.fit` returns.

    Attributes
    ----------
    params
        Every estimate, on the dims that its step is repeated over; NaN where there is none.
    status
        For each step and subset: "converged", "boundary", "degenerate" or "failed".
    loglik
        For each step and subset, the log-likelihood at the estimate, priors left out.
    """

    _stages: Sequence[Sequence[Step]]
    _data: xr.Dataset
    params: xr.Dataset
    status: xr.Dataset
    loglik: xr.Dataset
    seconds: Mapping[str, float]
    errors: list[str] = field(default_factory=list)

    def summary(self) -> pd.DataFrame:
        """A row for each step: its parameters, outcomes, log-likelihood and time."""
        return pd.DataFrame.from_dict(
            {
                step.name: {
                    "stage": number,
                    **summary_row(
                        step,
                        self.status[step.name],
                        float(self.loglik[step.name].sum(min_count=1)),
                        self.seconds[step.name],
                    ),
                }
                for number, stage in enumerate(self._stages, start=1)
                for step in stage
            },
            orient="index",
        )

    def marginal_model(self, step: str, /, **where: Any) -> Any:
        """The ``pm.Model`` of one subset, with earlier estimates fixed.

        ``where`` gives the subset's coordinates; a float selects the nearest.
        """
        steps = [step for stage in self._stages for step in stage]
        return marginal_model(steps, self._data, self.params, self.status, step, where)

    def __repr__(self) -> str:
        return "Fitted plan\n" + self.summary().to_string()

    def _repr_html_(self) -> str:
        return "<strong>Fitted plan</strong>" + self.summary().to_html(border=0)


def summary_row(step: Step, status: xr.DataArray, loglik: float, seconds: float) -> dict[str, Any]:
    """One step's line in a summary table."""
    fixed = [name for name, candidates in step.choose.items() if len(candidates) == 1]
    counts = {str(label): int((status == label).sum()) for label in LABELS}
    return {
        "estimates": ", ".join(name for name in step.estimates if name not in fixed),
        "steps": sum(counts.values()),
        **counts,
        "loglik": round(loglik, 2),
        "seconds": round(seconds, 3),
    }


def marginal_model(
    steps: Sequence[Step],
    data: xr.Dataset,
    params: xr.Dataset,
    status: xr.Dataset,
    name: str,
    where: Mapping[str, Any],
) -> Any:
    """Build the model of one subset of a step, as the runner saw it."""
    by_name = {step.name: step for step in steps}
    if name not in by_name:
        raise ValueError(f"There is no step {name!r}. The steps are: {', '.join(by_name)}.")
    step = by_name[name]
    workspace = Workspace(steps, data)
    workspace.estimates = {need: params[need] for need in step.needs}
    workspace.status = {str(key): value for key, value in status.items()}
    arrays = model_arrays(step, workspace.scope(step))
    units = Units.of(step, arrays)
    unit = units.locate(where)

    settings = {}
    for setting, candidates in step.choose.items():
        chosen = units.stack(params[setting])[unit]
        # A subset without an estimate made no choice, so it shows the first candidate.
        settings[setting] = candidates[int(np.argmax([value == chosen for value in candidates]))]
    return Problem(step, settings, arrays, {}, units, workspace.owners).model(unit)
