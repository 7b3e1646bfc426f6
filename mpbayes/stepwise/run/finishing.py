"""A step's ``finish`` functions, held to what standard errors can follow."""

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.stepwise.run.workspace import Scope, call_for_arrays
from mpbayes.stepwise.step import Step, argument_names, function_name
from mpbayes.stepwise.trace.build import PlanError

_INSTEAD = "Compute it in the model, as a pm.Deterministic, and list that in `estimates`."


def finished(
    step: Step, estimates: dict[str, xr.DataArray], status: xr.DataArray, scope: Scope
) -> dict[str, xr.DataArray]:
    """Refits do not call these functions, so they may neither move an estimate nor derive one."""
    # Here a ** argument collects the step's own estimates too.
    with_own = step.replace(needs=[*step.needs, *step.estimates]) if step.finish else step
    estimates = dict(estimates)
    for function in step.finish:
        where = f"{function_name(function)}, which finishes step {step.name!r},"
        made = call_for_arrays(with_own, function, scope | estimates | {"status": status})
        takes_estimates = set(argument_names(with_own, function)) & set(with_own.needs)
        for name, array in gathered(made, f"What {where} gives").items():
            if name in step.estimates and not _keeps(estimates[name], array):
                raise PlanError(
                    f"{where} changes the values or the shape of {name!r}, and its errors would "
                    f"not follow. It may only fill in NaN. {_INSTEAD}"
                )
            if name not in step.estimates and takes_estimates:
                raise PlanError(
                    f"{where} derives {name!r} from estimates, but it would have no errors. "
                    f"{_INSTEAD}"
                )
            estimates[name] = array
    return estimates


def _keeps(before: xr.DataArray, after: xr.DataArray) -> bool:
    if before.size != after.size:
        return False
    old, new = before.to_numpy().ravel(), after.to_numpy().ravel()
    return bool(np.all((old == new) | (old != old) | (new != new)))
