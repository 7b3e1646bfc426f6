"""The groups that turn draws of parameters into statements about data."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from mpbayes.stepwise.fitted import Fitted, Versions
from mpbayes.stepwise.run.progress import progress
from mpbayes.stepwise.uncertainty.marginal import Marginal
from mpbayes.stepwise.uncertainty.request import Request


def draws(
    fitted: Fitted, versions: Versions, request: Request, rng: np.random.Generator
) -> xr.Dataset:
    """One simulation of the data for each version of the parameters."""
    found: dict[str, np.ndarray] = {}
    with progress("predictive", request.total, request.progressbar) as advance:
        for k, stream in enumerate(rng.spawn(request.total)):
            params = {n: a.copy(deep=False, data=versions[n][k]) for n, a in fitted.arrays.items()}
            for name, array in fitted.simulated(stream, params).items():
                if name not in found:
                    found[name] = np.empty((*request.shape, *array.shape), array.dtype)
                found[name][divmod(k, request.draws)] = array.values
            advance(1)
    variables = {name: (("chain", "draw", *fitted.data[name].dims), v) for name, v in found.items()}
    return xr.Dataset(variables, fitted.data[list(found)].coords)


def pointwise(points: Mapping[Marginal, np.ndarray], request: Request) -> xr.Dataset:
    """The log density of each observation of the steps that need no other; 0 where unfitted."""
    result = xr.Dataset()
    for marginal, x in points.items():
        group = marginal.group
        if group.step.needs or group.units.labels is not None:
            continue  # its observations vary by draw, or do not form one array
        problems = group.problems(target="pointwise")
        for name, values in problems.estimates(x).items():
            table = np.zeros((group.units.count, *request.shape, *values.shape[3:]))
            table[group.rows] = np.moveaxis(values, 2, 0)
            array = group.units.unstack(table, ("chain", "draw", *problems.trace.dims[name]))
            result[name] = result.get(name, 0) + array.transpose("chain", "draw", ...)
    if not result:
        raise ValueError(
            "`log_likelihood` needs a first-stage step over dims, with an observed variable."
        )
    return result
