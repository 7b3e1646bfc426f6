"""The result of fitting a plan."""

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import is_lazy
from mpbayes.compute.tasks import has_cluster
from mpbayes.compute.threads import Seed, spawn
from mpbayes.stepwise import display, joint, storage
from mpbayes.stepwise.compat import Model, for_arviz
from mpbayes.stepwise.evidence import unchanged
from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.record import Record
from mpbayes.stepwise.sample import posterior
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.structure import JOINT
from mpbayes.stepwise.summary import Errors, summary_table
from mpbayes.stepwise.uncertainty import bootstrap, errors
from mpbayes.stepwise.uncertainty.simulation import simulate


class Result:
    """What every fit has, whether of a user's plan or of a built-in model."""

    _LACKING = (
        "the plan and the data, which a saved result does not hold. Load it with "
        "mpbayes.load(path, data=..., plan=...)."
    )

    def __init__(self, record: Record, fitted: Fitted | None) -> None:
        self._record, self._whole = record, fitted

    @property
    def params(self) -> xr.Dataset:
        """Every estimate, on the data's own dims. NaN where there is none."""
        return self._record.params

    @property
    def status(self) -> xr.Dataset:
        """For each step and subset: "converged", "boundary", "degenerate", "failed" or "masked"."""
        return self._record.status

    def summary(self) -> pd.DataFrame:
        """A row for each step: parameters, outcomes, log-likelihood, time and typical errors.

        The errors of later stages include those of earlier ones once `stderr` has been called.

        Returns
        -------
        pandas.DataFrame
            Indexed by the steps' names.

        Examples
        --------
        >>> fit.summary()["steps"].to_dict()
        {'temporal': 32, 'longitudinal': 4, 'latitudinal': 1}
        """
        return self._table(self._errors)

    def marginal_model(self, step: str, /, **where: Any) -> Model:
        """The ``pm.Model`` of one subset, with earlier estimates fixed.

        Parameters
        ----------
        step
            A row of `summary`.
        **where
            The coordinates of the subset. A position selects the nearest.

        Returns
        -------
        pymc.Model
            An ordinary one, which ``pm.sample`` takes.

        Examples
        --------
        >>> fit.marginal_model("temporal", lat=20, lon=90).free_RVs
        [mu, trend, sigma, phi]
        """
        with self._working("marginal_model", in_memory=False) as fitted:
            return fitted.marginal_model(step, self._selection(where))

    def stderr(self, *, progressbar: bool = True) -> xr.Dataset:
        """How far each estimate may be off by chance: its standard error.

        Those of the first stage come from its Hessians. Those of later stages come from a
        jackknife over blocks of time that refits every stage, so they include the earlier stages'
        errors and allow for a wrong model. They do not show bias; `intervals` corrects for it.

        Parameters
        ----------
        progressbar
            Show a bar, in a terminal or a notebook.

        Returns
        -------
        xarray.Dataset
            Shaped like `params`. 0 for what is held fixed, and NaN on a boundary.

        Examples
        --------
        >>> clear = abs(result.params["slope"]) > 2 * result.stderr()["slope"]
        >>> clear.dims
        ('site',)
        """
        if (found := self._record.stderr) is None:
            with self._working("stderr", in_memory=False) as fitted:
                found = errors.stderr(self._for_errors(fitted), progressbar)
            self._record = replace(self._record, stderr=found, errors=Errors.of(found, True))
        return found.copy(deep=True)

    def intervals(
        self,
        level: float = 0.95,
        *,
        replicates: int = 200,
        seed: Seed = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """A range for each parameter that is likely to hold its true value: a confidence interval.

        They come from a bootstrap of all stages, with the data's own gaps, and are corrected for
        bias. So an interval need not be centred on its estimate, or contain it.

        Parameters
        ----------
        level
            How likely.
        replicates
            How many data sets to draw and fit again.
        seed
            Makes the draws repeatable.
        progressbar
            Show a bar, in a terminal or a notebook.

        Returns
        -------
        xarray.Dataset
            Shaped like `params`, with a dim ``bound``: lower and upper.

        Examples
        --------
        >>> bounds = fit.intervals(0.9, replicates=39, seed=1)
        >>> bounds["bound"].values.tolist()
        ['lower', 'upper']
        """
        with self._working("intervals") as fitted:
            return bootstrap.intervals(fitted, level, replicates, seed, progressbar)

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
        target_accept: float | None = None,
        var_names: str | Sequence[str] | None = None,
        workers: int | None = None,
        max_hours: float = 1.0,
        progressbar: bool = True,
    ) -> xr.DataTree:
        """Draws of the parameters from their posterior, stage by stage.

        Parameters without a prior get a weak one, shown in the group ``default_priors``. The group
        ``diagnostics`` tells how each subset was drawn, and how well.

        Parameters
        ----------
        draws, chains, tune
            Draws kept in each chain, and NUTS's tuning steps.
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
            "auto" tries "importance" sampling at each subset, and "nuts" where that fails its
            checks. "laplace" is a normal approximation, which can be far off.
        log_likelihood, posterior_predictive, prior
            Add these groups. ``prior`` also adds ``prior_predictive``.
        target_accept
            For NUTS. By default 0.8, and under "auto", 0.97 where that does not do.
        var_names
            The estimates and Deterministics to return. By default, all.
        workers
            Threads to use; by default, one a core. If Dask backs the data and has a cluster, its
            workers draw. The draws depend on neither.
        max_hours
            A request that is expected to take longer is refused, as soon as that is known.
        progressbar
            Show a bar, in a terminal or a notebook.

        Returns
        -------
        xarray.DataTree
            With the groups that ArviZ reads. On PyMC 5, an InferenceData.

        Examples
        --------
        >>> tree = result.sample(100, seed=1, propagate=False)
        >>> tree.posterior["slope"].shape
        (2, 100, 30)
        """
        request = Request(
            draws, chains, tune, seed, propagate, stages, sites and self._selection(sites), method,
            log_likelihood, posterior_predictive, prior, max_hours, progressbar, target_accept,
            var_names, workers, bool(self._whole and is_lazy(self._whole.data) and has_cluster()),
        )  # fmt: skip
        with self._working("sample") as fitted:
            fitted = self._for_errors(fitted)
            groups = self._posterior(fitted, request)
        if wanted := request.variables:
            for name in {"posterior", "prior"} & set(groups):
                groups[name] = groups[name][[k for k in groups[name] if k in wanted]]
        simplified = [
            n for step in fitted.structure.steps if step.simplified for n in step.estimates
        ]
        if narrow := [name for name in simplified if name in groups["posterior"]]:
            line = f"{', '.join(narrow)}: use stderr() or intervals()"
            warn_once(
                [line], "Some posteriors may be too narrow, as they ignore later stages' memory."
            )
        return for_arviz(groups)

    def joint_model(self) -> Model:
        """All parameters in one ``pm.Model`` of all the data.

        Returns
        -------
        pymc.Model
            It starts at the estimates. A plan of your own has one if it was given ``joint=``.

        Examples
        --------
        >>> "alpha" in station_fit.joint_model().named_vars
        True
        """
        with self._working("joint_model") as fitted:
            return joint.joint_model(fitted)

    def refine(self, fixed: joint.Fixed = (), *, progressbar: bool = True) -> Self:
        """Improve all the estimates at once, to the mode of `joint_model`.

        Without priors, that is the joint maximum likelihood.

        It is more precise if the whole model is right. If a later stage's is wrong, its error
        leaks into the earlier parameters, which the stepwise fit protects.

        Parameters
        ----------
        fixed
            Parameters to hold at their present values, or a dict of them and the values to hold.
        progressbar
            Show a bar, in a terminal or a notebook.

        Returns
        -------
        Fit or PlanFit
            A new one, with a further stage, "joint".

        Examples
        --------
        >>> station_fit.refine(fixed="sigma").status["joint"].item()
        'converged'
        """
        with self._working("refine") as fitted:
            refined, loglik, seconds = joint.refine(fitted, fixed, progressbar)
        record = replace(
            self._record,
            params=refined.params,
            status=refined.status,
            loglik=self._record.loglik.assign({JOINT: loglik}),
            seconds=self._record.seconds | {JOINT: seconds},
            fixed=refined.fixed,
            errors=None,
            stderr=None,
        )
        return self._with(record, replace(refined, prepared={}))

    def _with(self, record: Record, fitted: Fitted) -> Self:
        """The same kind of result, at other estimates."""
        other = copy.copy(self)
        Result.__init__(other, record, fitted)
        return other

    def _selection(self, where: Mapping[str, Any]) -> Mapping[str, Any]:
        """A user's choice of subsets, in the data's own terms."""
        return where

    def _posterior(self, fitted: Fitted, request: Request) -> dict[str, xr.Dataset]:
        return posterior.sample(fitted, request)

    def _for_errors(self, fitted: Fitted) -> Fitted:
        """With any steps marked whose own curvature the estimates show to be misleading."""
        return fitted

    @contextmanager
    def _working(self, purpose: str, in_memory: bool = True) -> Iterator[Fitted]:
        """The fit with its data. What is prepared from them may be as large, so it is not kept."""
        if self._whole is None:
            raise ValueError(f"`{purpose}` needs {self._LACKING}")
        try:
            fitted = self._whole.loaded(purpose) if in_memory else self._whole
            with unchanged(fitted):
                yield fitted
        finally:
            self._whole.release()

    @property
    def _errors(self) -> Errors | None:
        if self._record.errors is None and self._whole is not None:
            with self._working("summary", in_memory=False) as fitted:
                found = Errors.of(errors.typical(fitted), propagated=False)
            self._record = replace(self._record, errors=found)
        return self._record.errors

    def _table(self, found: Errors | None) -> pd.DataFrame:
        record = self._record
        return summary_table(record.outlines, self.status, record.totals, record.seconds, found)

    def _shown(self) -> tuple[str, list[pd.DataFrame]]:
        return "Fitted plan", [self._table(None)]

    def __repr__(self) -> str:
        title, tables = self._shown()
        return display.as_text(title, *tables)

    def _repr_html_(self) -> str:
        title, tables = self._shown()
        return display.as_html(title, *tables)


def contents(result: Result) -> tuple[Record, Fitted | None]:
    """What it takes to make another kind of `Result` from this one."""
    return result._record, result._whole  # noqa: SLF001


class PlanFit(Result):
    """What `Plan.fit` returns, and `mpbayes.load` of its saved form."""

    def __init__(
        self, record: Record, fitted: Fitted | None, table: pd.DataFrame | None = None
    ) -> None:
        super().__init__(record, fitted)
        self._data_table = table

    @property
    def loglik(self) -> xr.Dataset:
        """For each step and subset: priors left out, and latent variables integrated out."""
        return self._record.loglik

    @property
    def warnings(self) -> list[str]:
        """The lines of the fit's `FitWarning`. A saved file does not keep them."""
        return list(self._record.warnings)

    def summary(self) -> pd.DataFrame:
        """A row for each step: outcomes, log-likelihood, time, typical errors, and how it ran.

        The errors of later stages include those of earlier ones once `stderr` has been called.

        Returns
        -------
        pandas.DataFrame
            Indexed by the steps' names.

        Examples
        --------
        >>> result.summary().loc["trend", "ran"]
        'vectorised'
        """
        return super().summary().assign(ran=pd.Series(self._record.ran)).fillna({"ran": ""})

    def simulate(self, *, seed: Seed = None) -> xr.Dataset | pd.DataFrame:
        """The data, with what the steps observe drawn anew at the estimates.

        Covariates and gaps stay as they are, and latent variables are drawn anew. The draws come
        from the plan's ``simulate`` if it has one, and otherwise from the steps' own models.

        Parameters
        ----------
        seed
            Makes the draws repeatable.

        Returns
        -------
        xarray.Dataset or pandas.DataFrame
            In the form of the data that were fitted.

        Examples
        --------
        >>> result.simulate(seed=1)["y"].shape
        (40, 30)
        """
        with self._working("simulate") as fitted:
            drawn, stale = simulate(fitted, spawn(seed, 1)[0])
        table = self._data_table
        if table is None or any(a.dims != tuple(fitted.data.dims) for a in drawn.values()):
            return fitted.with_values(drawn).drop_vars(stale)
        table = table.drop(columns=list(stale), errors="ignore")
        return table.assign(**{name: array.values for name, array in drawn.items()})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one netCDF file, whole or not at all.

        It holds neither code nor data. `mpbayes.load` takes those, for the methods that need them.

        Parameters
        ----------
        path
            Of the file.

        Examples
        --------
        >>> result.save("result.nc")
        >>> mp.load("result.nc").params.equals(result.params)
        True
        """
        if not (fingerprints := self._record.fingerprints):
            with self._working("save", in_memory=False) as fitted:
                fingerprints = storage.fingerprints(fitted.data)
        storage.write(path, replace(self._record, errors=self._errors, fingerprints=fingerprints))
