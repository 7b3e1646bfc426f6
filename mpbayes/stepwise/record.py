"""What a plan's result knows, apart from its code and its data. A saved file holds this."""

from dataclasses import dataclass

import xarray as xr

from mpbayes.stepwise.run.runner import Run
from mpbayes.stepwise.summary import Errors, Outline


@dataclass(frozen=True)
class Record:
    """The dicts are by step."""

    outlines: list[Outline]
    params: xr.Dataset
    status: xr.Dataset
    loglik: xr.Dataset
    seconds: dict[str, float]
    ran: dict[str, str]
    fixed: tuple[str, ...] = ()  # the parameters that `refine` held
    # These are worked out only when they are asked for, or when the result is saved.
    fingerprints: dict[str, str] | None = None  # of the data's variables
    errors: Errors | None = None
    stderr: xr.Dataset | None = None

    @classmethod
    def of(cls, done: Run) -> "Record":
        fitted = done.fitted
        outlines = Outline.of(fitted.structure)
        return cls(outlines, fitted.params, fitted.status, done.loglik, done.seconds, done.ran)
