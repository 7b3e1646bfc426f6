"""What a fit knows, apart from its model and its data. This is what a saved file holds."""

from dataclasses import dataclass

import xarray as xr

from mpbayes.data.covariates import Covariates
from mpbayes.data.panel import Layout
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
    origin: Origin | None = None  # worked out only when a forecast or a saved file needs it
