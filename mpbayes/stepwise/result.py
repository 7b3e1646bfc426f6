"""The result of fitting a plan."""

import os
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from mpbayes.compute.threads import Seed, spawn
from mpbayes.stepwise import display, joint, storage
from mpbayes.stepwise.compat import for_arviz
from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.record import Record
from mpbayes.stepwise.structure import JOINT
from mpbayes.stepwise.summary import Errors, summary_table
from mpbayes.stepwise.uncertainty import bootstrap, errors, posterior
from mpbayes.stepwise.uncertainty.request import Request
from mpbayes.stepwise.uncertainty.simulation import simulate


class PlanFit:
    """What `Plan.fit` returns, and `mpbayes.load` of its saved form."""

    def __init__(
        self, record: Record, fitted: Fitted | None, table: pd.DataFrame | None = None
    ) -> None:
        self._record, self._whole, self._data_table = record, fitted, table

    @property
    def params(self) -> xr.Dataset:
        """Every estimate, on the dims that its step is repeated over; NaN where there is none."""
        return self._record.params

    @property
    def status(self) -> xr.Dataset:
        """For each step and subset: "converged", "boundary", "degenerate" or "failed"."""
        return self._record.status

    @property
    def loglik(self) -> xr.Dataset:
        """For each step and subset: priors left out, and latent variables integrated out."""
        return self._record.loglik

    def summary(self) -> pd.DataFrame:
        """A row for each step: outcomes, log-likelihood, time, typical errors, and how it ran.

        The errors of later stages include those of earlier ones once `stderr` has been called.
        """
        return self._table(self._errors).assign(ran=pd.Series(self._record.ran)).fillna({"ran": ""})

    def marginal_model(self, step: str, /, **where: Any) -> Any:
        """The ``pm.Model`` of one subset, with earlier estimates fixed.

        ``where`` gives the subset's coordinates; a float selects the nearest.
        """
        return self._fitted("marginal_model").marginal_model(step, where)

    def simulate(self, *, seed: Seed = None) -> xr.Dataset | pd.DataFrame:
        """The data, with what the steps observe drawn anew at the estimates.

        Covariates and gaps stay as they are, and latent variables are drawn anew. The draws come
        from the plan's ``simulate`` if it has one, and otherwise from the steps' own models.
        """
        fitted = self._in_memory("simulate")
        drawn, stale = simulate(fitted, spawn(seed, 1)[0])
        table = self._data_table
        if table is None or any(a.dims != tuple(fitted.data.dims) for a in drawn.values()):
            return fitted.with_values(drawn).drop_vars(stale)
        table = table.drop(columns=list(stale), errors="ignore")
        return table.assign(**{name: array.values for name, array in drawn.items()})

    def stderr(self, *, progressbar: bool = True) -> xr.Dataset:
        """Standard errors, shaped like `params`. Those of later stages include earlier ones'."""
        if (found := self._record.stderr) is None:
            found = errors.stderr(self._in_memory("stderr"), progressbar)
            self._record = replace(self._record, stderr=found, errors=Errors.of(found, True))
        return found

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
            self._in_memory("intervals"), level, replicates, seed, progressbar
        )

    def sample(self, draws: int = 500, **options: Any) -> xr.DataTree:
        """Posterior draws, stage by stage. The options are those of `mpbayes.Fit.sample`."""
        request = Request(draws=draws, **options)
        return for_arviz(posterior.sample(self._in_memory("sample"), request))

    def joint_model(self) -> Any:
        """The plan's ``joint`` model of all the data, as a ``pm.Model``."""
        return joint.joint_model(self._in_memory("joint_model"))

    def refine(self, fixed: joint.Fixed = (), *, progressbar: bool = True) -> "PlanFit":
        """Go on to the mode of the ``joint`` model, holding the ``fixed`` parameters."""
        refined, loglik, seconds = joint.refine(self._in_memory("refine"), fixed, progressbar)
        record = replace(
            self._record,
            params=refined.params,
            status=refined.status,
            loglik=self.loglik.assign({JOINT: loglik}),
            seconds=self._record.seconds | {JOINT: seconds},
            fixed=refined.fixed,
            errors=None,
            stderr=None,
        )
        return PlanFit(record, refined, self._data_table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one netCDF file, whole or not at all.

        It holds neither code nor data. `mpbayes.load` takes those, for the methods that need them.
        """
        fingerprints = self._record.fingerprints or storage.fingerprints(self._fitted("save").data)
        storage.write(path, replace(self._record, errors=self._errors, fingerprints=fingerprints))

    def _fitted(self, purpose: str) -> Fitted:
        if self._whole is None:
            raise ValueError(
                f"`{purpose}` needs the plan and the data, which a saved result does not hold. "
                "Load it with mpbayes.load(path, data=..., plan=...)."
            )
        return self._whole

    def _in_memory(self, purpose: str) -> Fitted:
        return self._fitted(purpose).loaded(purpose)

    @property
    def _errors(self) -> Errors | None:
        if self._record.errors is None and self._whole is not None:
            found = Errors.of(errors.typical(self._whole), propagated=False)
            self._record = replace(self._record, errors=found)
        return self._record.errors

    def _table(self, found: Errors | None) -> pd.DataFrame:
        record = self._record
        loglik = {str(name): float(each.sum(min_count=1)) for name, each in self.loglik.items()}
        return summary_table(record.outlines, self.status, loglik, record.seconds, found)

    def __repr__(self) -> str:
        return display.as_text("Fitted plan", self._table(None))

    def _repr_html_(self) -> str:
        return display.as_html("Fitted plan", self._table(None))
