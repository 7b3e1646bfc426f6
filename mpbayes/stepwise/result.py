"""The result of fitting a plan."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from mpbayes.compute.threads import Seed
from mpbayes.stepwise import display, joint
from mpbayes.stepwise.compat import for_arviz
from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.structure import JOINT
from mpbayes.stepwise.summary import Errors, summary_table
from mpbayes.stepwise.uncertainty import bootstrap, errors, posterior
from mpbayes.stepwise.uncertainty.request import Request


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

    def __init__(
        self,
        fitted: Fitted,
        loglik: xr.Dataset,
        seconds: Mapping[str, float],
        raised: Sequence[str],
    ) -> None:
        self.params, self.status, self.loglik = fitted.params, fitted.status, loglik
        self._fitted, self._seconds, self._raised = fitted, seconds, list(raised)
        self._stderr: xr.Dataset | None = None

    def summary(self) -> pd.DataFrame:
        """A row for each step: parameters, outcomes, log-likelihood, time and typical errors.

        The errors of later stages include those of earlier ones once `stderr` has been called.
        """
        if self._stderr is not None:
            return self._table(Errors.of(self._stderr, propagated=True))
        return self._table(self._conditional_errors)

    def marginal_model(self, step: str, /, **where: Any) -> Any:
        """The ``pm.Model`` of one subset, with earlier estimates fixed.

        ``where`` gives the subset's coordinates; a float selects the nearest.
        """
        return self._fitted.marginal_model(step, where)

    def stderr(self, *, progressbar: bool = True) -> xr.Dataset:
        """Standard errors, shaped like `params`. Those of later stages include earlier ones'."""
        if self._stderr is None:
            self._stderr = errors.stderr(self._fitted.loaded("stderr"), progressbar)
        return self._stderr

    def intervals(
        self,
        level: float = 0.95,
        *,
        replicates: int = 200,
        seed: Seed = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Bias-corrected bootstrap intervals, shaped like `params` with a dim ``bound``."""
        return bootstrap.intervals(
            self._fitted.loaded("intervals"), level, replicates, seed, progressbar
        )

    def sample(self, draws: int = 500, **options: Any) -> xr.DataTree:
        """Posterior draws, stage by stage. The options are those of `mpbayes.Fit.sample`."""
        request = Request(draws=draws, **options)
        return for_arviz(posterior.sample(self._fitted.loaded("sample"), request))

    def joint_model(self) -> Any:
        """The plan's ``joint`` model of all the data, as a ``pm.Model``."""
        return joint.joint_model(self._fitted.loaded("joint_model"))

    def refine(self, fixed: joint.Fixed = (), *, progressbar: bool = True) -> "PlanFit":
        """Go on to the mode of the ``joint`` model, holding the ``fixed`` parameters."""
        refined, loglik, seconds = joint.refine(self._fitted.loaded("refine"), fixed, progressbar)
        times = {**self._seconds, JOINT: seconds}
        return PlanFit(refined, self.loglik.assign({JOINT: loglik}), times, [])

    @cached_property
    def _conditional_errors(self) -> Errors:
        return Errors.of(errors.typical(self._fitted), propagated=False)

    def _table(self, found: Errors | None) -> pd.DataFrame:
        loglik = {str(name): float(each.sum(min_count=1)) for name, each in self.loglik.items()}
        return summary_table(self._fitted.structure, self.status, loglik, self._seconds, found)

    def __repr__(self) -> str:
        return display.as_text("Fitted plan", self._table(None))

    def _repr_html_(self) -> str:
        return display.as_html("Fitted plan", self._table(None))
