"""What a plan's result knows, apart from its code and its data. A saved file holds this."""

from dataclasses import dataclass

import xarray as xr

from mpbayes.compute.sketch import Sketch
from mpbayes.stepwise.results.summary import Errors, Outline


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
    warnings: tuple[str, ...] = ()  # the lines of the fit's `FitWarning`; not saved
    cluster: str | None = None  # the plan's, on which the errors rest
    # These are worked out only when they are asked for, or when the result is saved.
    fingerprints: dict[str, str] | None = None  # of the data's variables
    sketches: dict[str, Sketch] | None = None  # of those that rounding may change
    errors: Errors | None = None
    stderr: xr.Dataset | None = None

    @property
    def totals(self) -> dict[str, float]:
        """Each step's log-likelihood, summed over its subsets."""
        return {str(name): float(array.sum(min_count=1)) for name, array in self.loglik.items()}
