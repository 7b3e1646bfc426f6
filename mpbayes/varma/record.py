"""What a fit knows, apart from its model and its data. This is what a saved file holds."""

from dataclasses import dataclass

import xarray as xr

from mpbayes.data.covariates import Covariates
from mpbayes.data.panel import Layout
from mpbayes.stepwise.summary import Errors
from mpbayes.varma.prediction.origin import Origin


@dataclass(frozen=True)
class Record:
    layout: Layout
    covariates: Covariates
    params: xr.Dataset
    status: xr.Dataset
    loglik: dict[str, float]  # by step, summed over its subsets
    seconds: dict[str, float]
    fingerprint: str  # of the training data
    fixed: tuple[str, ...] = ()  # the parameters that `refine` held
    # These are worked out only when they are asked for, or when the fit is saved.
    origin: Origin | None = None
    errors: Errors | None = None
    stderr: xr.Dataset | None = None
