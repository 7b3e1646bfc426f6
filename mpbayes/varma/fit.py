"""`Fit`: a fitted diagonal VARMA."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.files import check_writable
from mpbayes.compute.threads import Seed
from mpbayes.data.covariates import Covariates, as_covariates
from mpbayes.data.panel import Panel, as_panel
from mpbayes.data.time import requested_stamps
from mpbayes.data.units import same_units
from mpbayes.stepwise import display, joint
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.run.inputs import Prepared
from mpbayes.stepwise.settings import whole_number
from mpbayes.stepwise.status import has_estimate
from mpbayes.stepwise.structure import JOINT
from mpbayes.stepwise.summary import Errors, Outline, summary_table
from mpbayes.stepwise.uncertainty import bootstrap, errors
from mpbayes.stepwise.uncertainty.request import Request
from mpbayes.varma import posterior, storage
from mpbayes.varma.assembly import Assembly
from mpbayes.varma.diagnostics import diagnose
from mpbayes.varma.parameters import checked_sites, overview
from mpbayes.varma.plotting import Plots
from mpbayes.varma.prediction.origin import Origin
from mpbayes.varma.prediction.predictor import Predictor
from mpbayes.varma.process import Process
from mpbayes.varma.record import Record
from mpbayes.varma.simulation import check_size, simulate

if TYPE_CHECKING:
    from mpbayes.varma.model import DiagonalVARMA


class Fit:
    """What `DiagonalVARMA.fit` and `mpbayes.load` return.

    Attributes
    ----------
    model
        The `DiagonalVARMA` that was fitted.
    """

    def __init__(
        self,
        model: "DiagonalVARMA",
        record: Record,
        panel: Panel | None,
        assembly: Assembly | None = None,
        prepared: Prepared | None = None,
    ) -> None:
        self.model, self._record, self._panel = model, record, panel
        self._layout = record.layout
        names = list(record.covariates)
        self._assembly = assembly or Assembly.of(model.temporal, model.spatial, self._layout, names)
        self._prepared = prepared  # by that assembly's steps, from lazy data

    @property
    def params(self) -> xr.Dataset:
        """The estimates, on the data's own dims and in its units. NaN where there is none."""
        return self._record.params

    @property
    def status(self) -> xr.Dataset:
        """Each step's outcome, by stage: "converged", "boundary", "degenerate" or "failed".

        A site that has no value at all is "masked".
        """
        return self._record.status

    @cached_property
    def residuals(self) -> xr.DataArray:
        """Standardised one-step prediction errors, laid out like the data, and lazy if they are.

        Later stages and `score` leave out each member's first p steps.
        """
        sites = checked_sites(self.params, self._assembly.stage)
        standardised = sites.residuals(*self._training("residuals"))
        residuals = self._layout.like_data(standardised).rename("residuals")
        residuals.attrs = {"long_name": "standardised innovation", "units": "1"}
        return residuals

    @property
    def plot(self) -> Plots:
        """The figures, as in ``fit.plot.params()``."""
        return Plots(self)

    def summary(self) -> pd.DataFrame:
        """A row for each stage: parameters, outcomes, log-likelihood, time and typical errors.

        The errors of later stages include those of earlier ones once `stderr` has been called.
        """
        return self._table(self._errors)

    def marginal_model(self, stage: str, /, **where: Any) -> Any:
        """One step as a ``pm.Model``, with earlier estimates fixed.

        Parameters
        ----------
        stage
            A row of `summary`, such as "temporal".
        **where
            The coordinates of the site or ring. Positions select the nearest.
        """
        return self._fitted("marginal_model").marginal_model(
            stage, self._layout.space.selection(where)
        )

    def score(self, data: xr.DataArray, *, covariates: Any = None) -> float:
        """The mean joint log density per value, given each member's first p steps.

        It is in the data's units, and higher is better. ``data`` must have the fit's sites, and
        may have other members and times. ``covariates`` default to those of the fit.
        """
        return self._process.score(*self._held_out(data, covariates))

    def diagnose(
        self, data: xr.DataArray, *, covariates: Any = None, runs: int = 10, seed: Seed = 0
    ) -> xr.Dataset:
        """Checks against held-out data: the score, and statistics of real and simulated values.

        Each variable's ``long_name`` says what it is. The simulated statistics are means over
        ``runs`` ensembles with the data's own members, times and gaps. Means over a grid are
        weighted by area. ``data`` and ``covariates`` are as for `score`.
        """
        held_out = self._held_out(data, covariates)
        return diagnose(self._process, self._layout.space, *held_out, runs, seed)

    def simulate(
        self,
        members: int | None = None,
        *,
        seed: Seed = None,
        time: Any = None,
        covariates: Any = None,
        chunks: str | dict[str, int] | None = None,
    ) -> xr.DataArray:
        """Draw new runs, each stationary from its first step.

        Parameters
        ----------
        members
            The number of runs; by default one, or one for each member of the covariates.
        seed
            Makes the draws repeatable. A run is the same however many others are drawn.
        time
            Dates or numbers with the data's step, a slice of its times, or a number of steps.
            By default the data's times, or those of ``covariates`` if they cover others.
        covariates
            Values of the fit's covariates, such as a new scenario.
        chunks
            ``"auto"``, or sizes by dim, for a lazy Dask array that ``to_zarr`` or ``to_netcdf``
            writes piece by piece. The values do not depend on it.
        """
        given, axis = self._covariates(covariates), self._layout.time
        if isinstance(time, int | np.integer):
            count = whole_number("time", time, 1)
            check_size(members, count, self._layout.space.size, given, chunks)
            stamps = axis.stamps_at(np.arange(count))
        elif time is not None:
            stamps = requested_stamps(time, axis)
        else:
            stamps = axis.stamps
            for name, series in given.items() if covariates is not None else ():
                own = series["time"].values if "time" in series.coords else stamps
                if not np.isin(axis.steps, axis.locate(own, f"the covariate {name!r}")).all():
                    stamps = own
        mean = self._assembly.stage.mean
        return simulate(self._process, mean, self._layout, stamps, given, members, seed, chunks)

    def forecast(
        self, steps: int, *, covariates: Any = None, draws: int = 0, seed: Seed = None
    ) -> xr.Dataset:
        """The steps after the data, member by member, at the fitted parameters.

        Parameters
        ----------
        steps
            How many.
        covariates
            Their future values, unless those given to the fit already run that far.
        draws
            The number of joint draws to add, from which the spread of any function of the
            values, such as a regional mean, follows.
        seed
            Makes the draws repeatable.

        Returns
        -------
        A Dataset of ``expected`` and ``sd``, and of ``draws`` if any were asked for.
        """
        predictor = Predictor(self._assembly, self._process, self._covariates(covariates))
        return predictor.forecast(self._origin, steps, draws, seed)

    def impute(self, *, draws: int = 0, seed: Seed = None) -> xr.Dataset:
        """The data with their gaps filled, from each site's past and future and its neighbours.

        Observed values are kept, with ``sd`` 0. Arguments and result are as for `forecast`.
        """
        return self._predictor.impute(self._data("impute").loaded("impute"), draws, seed)

    def predict(
        self, sites: Any, *, time: Any = None, draws: int = 0, seed: Seed = None
    ) -> xr.Dataset:
        """The series at new places. ``sd`` includes the error of interpolating their parameters.

        Parameters
        ----------
        sites
            A DataFrame, dict or xarray object with ``lat`` and ``lon``, or ``x`` (``y``, ``z``).
            Coordinates on two dims of an xarray object make a grid.
        time
            Some of the data's times, or later ones. By default, all of the data's.
        draws, seed
            As for `forecast`, as is the result.
        """
        return self._predictor.predict(
            self._data("predict").loaded("predict"), sites, time, draws, seed
        )

    def stderr(self, *, progressbar: bool = True) -> xr.Dataset:
        """Standard errors, shaped like `params`.

        Those of the sites come from their Hessians. Those of later stages come from a jackknife
        over blocks of time that refits every stage, so they include the earlier stages' errors
        and allow for a wrong spatial model. They do not show bias; `intervals` corrects for it.
        """
        if self._record.stderr is None:
            found = errors.stderr(self._in_memory("stderr"), progressbar)
            self._record = replace(self._record, stderr=found, errors=Errors.of(found, True))
        return cast(xr.Dataset, self._record.stderr)

    def intervals(
        self,
        level: float = 0.95,
        *,
        replicates: int = 200,
        seed: Seed = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Confidence intervals, shaped like `params`, with a dim ``bound``: lower and upper.

        They come from a parametric bootstrap of all stages, with the data's own gaps, and are
        corrected for bias. So an interval need not be centred on its estimate, or contain it.
        """
        return bootstrap.intervals(
            self._in_memory("intervals"), level, replicates, seed, progressbar
        )

    def sample(
        self,
        draws: int = 500,
        *,
        chains: int = 2,
        tune: int = 200,
        seed: Seed = None,
        propagate: bool = True,
        stages: str | Sequence[str] | None = None,
        sites: Mapping[str, Any] | None = None,
        method: str = "auto",
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        prior: bool = False,
        max_hours: float = 1.0,
        progressbar: bool = True,
    ) -> xr.DataTree:
        """Posterior draws, stage by stage, as a DataTree (on PyMC 5, InferenceData) for ArviZ.

        Parameters without a prior get a weak one, shown in the group ``default_priors``. The group
        ``diagnostics`` has the R-hat and effective sample sizes of the NUTS runs themselves.

        Parameters
        ----------
        draws, chains, tune
            Draws kept and tuning steps in each chain.
        seed
            Makes the draws repeatable.
        propagate
            Carry each stage's uncertainty into the next, with the dependence between sites, and
            remove the bias that this causes. If false, earlier stages are held at their estimates.
        stages
            Rows of `summary`. By default, all.
        sites
            Labels along the sites' dims, such as ``{"lat": [0, 45], "lon": slice(0, 30)}``.
        method
            "nuts"; "laplace", a normal approximation that is checked by importance sampling at
            each site; or "auto", which is NUTS for a stage with up to 300 chosen sites.
        log_likelihood, posterior_predictive, prior
            Add these groups. ``prior`` also adds ``prior_predictive``.
        max_hours
            A request that is expected to take longer is refused before it starts.
        """
        request = Request(
            draws, chains, tune, seed, propagate, stages, sites, method,
            log_likelihood, posterior_predictive, prior, max_hours, progressbar,
        )  # fmt: skip
        return posterior.sample(
            self._in_memory("sample"), self._assembly.stage, self._layout, request
        )

    def joint_model(self) -> Any:
        """All parameters in one ``pm.Model``: the density of `score`, started at the estimates."""
        return joint.joint_model(self._in_memory("joint_model"))

    def refine(self, fixed: joint.Fixed = (), *, progressbar: bool = True) -> "Fit":
        """A new fit at the joint maximum likelihood, or with priors, the joint posterior mode.

        It is more precise if the spatial model is right. If that is wrong, its error leaks into
        the sites' parameters, which the stepwise fit protects.

        Parameters
        ----------
        fixed
            Parameters to hold at their present values, or a dict of them and the values to hold.
        """
        refined, loglik, seconds = joint.refine(self._in_memory("refine"), fixed, progressbar)
        record = replace(
            self._record,
            params=refined.params,
            status=refined.status,
            loglik=self._record.loglik | {JOINT: loglik},
            seconds=self._record.seconds | {JOINT: seconds},
            fixed=refined.fixed,
            origin=None,
            stderr=None,
            errors=None,
        )
        return Fit(self.model, record, self._panel)

    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Write the fit to one netCDF file, whole or not at all.

        The training data are left out unless ``include_data`` is true. Without them a loaded
        fit still scores, simulates and forecasts, and `mpbayes.load` can be given them later.
        """
        check_writable(
            path, [file for file in self._panel.sources if file.exists()] if self._panel else ()
        )
        panel = self._data("include_data=True") if include_data else None
        # A fit whose spatial stage failed has no joint model to forecast with, but is still saved.
        stages = [status for name, status in self.status.items() if name != "temporal"]
        whole = self.params["sigma"].notnull().any() and all(has_estimate(s).any() for s in stages)
        record = replace(self._record, origin=self._origin if whole else None, errors=self._errors)
        storage.write(path, self.model.temporal, self.model.spatial, record, panel)

    def _fitted(self, purpose: str, summed: bool = False) -> Fitted:
        """The fit as the general layer sees it. It is not kept, as its workspace is large."""
        data = self._assembly.stage.data(*self._training(purpose), self._data(purpose).present)
        structure, prepared = self._assembly.plan(summed)._structure, dict(self._prepared or {})
        return Fitted(structure, data, self.params, self.status, self._record.fixed, prepared)

    def _in_memory(self, purpose: str) -> Fitted:
        return self._fitted(purpose).loaded(purpose)

    @property
    def _errors(self) -> Errors | None:
        if self._record.errors is None and self._panel is not None:
            found = Errors.of(
                errors.typical(self._fitted("summary", summed=True)), propagated=False
            )
            self._record = replace(self._record, errors=found)
        return self._record.errors

    def _table(self, found: Errors | None) -> pd.DataFrame:
        record, steps = self._record, Outline.of(self._assembly.plan()._structure)
        table = summary_table(steps, record.status, record.loglik, record.seconds, found)
        return table.drop(columns="stage").rename_axis("stage")

    @cached_property
    def _origin(self) -> Origin:
        return self._record.origin or self._predictor.origin(self._data("forecast"))

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self._assembly, self._process, self._record.covariates)

    @cached_property
    def _process(self) -> Process:
        return self._assembly.process(self.params)

    def _data(self, purpose: str) -> Panel:
        if self._panel is None:
            raise ValueError(
                f"`{purpose}` needs the training data, which the saved fit does not hold. Load it "
                "with mpbayes.load(path, data=...)."
            )
        return self._panel

    def _training(self, purpose: str) -> tuple[np.ndarray, np.ndarray]:
        panel = self._data(purpose)
        return panel.values, self._assembly.design(panel, self._record.covariates)

    def _held_out(self, data: xr.DataArray, covariates: Any) -> tuple[np.ndarray, np.ndarray]:
        # A member picked with .sel keeps its label, by which its covariates are found.
        if (dim := self._layout.member_dim) in getattr(data, "coords", ()) and dim not in data.dims:
            data = data.expand_dims(str(dim))
        panel = as_panel(data, like=self._layout).loaded("score")
        return panel.values, self._assembly.design(panel, self._covariates(covariates, panel))

    def _covariates(self, covariates: Any, beside: Panel | None = None) -> Covariates:
        """A user's new covariates in the order of the fit's, or else the fit's own."""
        names = list(self._record.covariates)
        if covariates is None:
            return self._record.covariates
        times = beside.given if beside else self._panel and self._panel.given
        if times and not beside:  # they go with new times, which are in order
            times = replace(times, order=np.zeros(0, int))
        given = as_covariates(
            covariates, names[0] if len(names) == 1 else "covariate", times or None
        )
        if not names or not set(names) <= set(given):
            raise ValueError(
                f"The fit's covariates are {names}, but those passed are {list(given)}. Pass "
                "each under the name that it was fitted with, as in {'name': values}."
            )
        for name in names:
            units = [each[name].attrs.get("units") for each in (given, self._record.covariates)]
            if not same_units(*units):
                raise ValueError(
                    f"The covariate {name!r} is in {units[0]!r}, but was fitted in {units[1]!r}. "
                    "Convert it, and set its `units` attribute."
                )
        return {name: given[name] for name in names}

    def _title(self) -> str:
        layout = self._layout
        sizes = {layout.time_dim: len(layout.time.stamps), **layout.space.sizes}
        if layout.member_dim and layout.members is not None:
            sizes = {layout.member_dim: len(layout.members), **sizes}
        shape = ", ".join(f"{dim}: {size:,}" for dim, size in sizes.items())
        return f"Fit of {self.model!r} to {layout.name or 'data'} ({shape})"

    def __repr__(self) -> str:
        return display.as_text(self._title(), self._table(None), overview(self.params))

    def _repr_html_(self) -> str:
        return display.as_html(self._title(), self._table(None), overview(self.params))
