"""The result of fitting a plan."""

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import is_lazy
from mpbayes.compute.tasks import has_cluster
from mpbayes.compute.threads import Seed, spawn
from mpbayes.compute.waiting import long_call
from mpbayes.stepwise import display
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.compat import Model, for_arviz
from mpbayes.stepwise.predict import drawing, scoring
from mpbayes.stepwise.predict.subsets import from_posterior
from mpbayes.stepwise.results import refine, storage
from mpbayes.stepwise.results.evidence import unchanged
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.results.record import Record
from mpbayes.stepwise.results.summary import Errors, summary_table
from mpbayes.stepwise.run.datasets import Data, as_new
from mpbayes.stepwise.sample import posterior
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.structure import JOINT
from mpbayes.stepwise.uncertainty import bootstrap, errors, functions
from mpbayes.stepwise.uncertainty.shrinkage import without_priors
from mpbayes.stepwise.uncertainty.simulation import simulate


class Result:
    """What every fit has, whether of a user's plan or of a built-in model."""

    _LACKING = (
        "the plan and the data, which a saved result does not hold. Load it with "
        "mpbayes.load(path, data=..., plan=...)."
    )

    def __init__(self, record: Record, fitted: FittedPlan | None) -> None:
        self._record, self._whole = record, fitted

    @property
    def params(self) -> xr.Dataset:
        """Every estimate, on the data's own dims. NaN where there is none."""
        return self._record.params

    @property
    def status(self) -> xr.Dataset:
        """For each step and subset: "converged", "boundary", "degenerate", "failed" or "masked"."""
        return self._record.status

    @long_call("working out typical errors")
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

    @long_call("working out errors")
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
        if (stderr := self._record.stderr) is None:
            with self._working("stderr", in_memory=False) as fitted:
                stderr = errors.stderr(self._for_errors(fitted), progressbar)
            for name, factors in self._widening().items():
                stderr[name].values *= factors.set_dims(stderr[name].sizes).values
            self._record = replace(self._record, stderr=stderr, errors=Errors.of(stderr, True))
        return stderr.copy(deep=True)

    @long_call("working out intervals")
    def intervals(
        self,
        level: float = 0.95,
        *,
        of: Callable[[Self], Any] | None = None,
        replicates: int = 200,
        seed: Seed = None,
        progressbar: bool = True,
    ) -> Any:
        """A range for each parameter that is likely to hold its true value: a confidence interval.

        They come from a bootstrap of all stages, with the data's own gaps, and are corrected for
        bias. So an interval need not be centred on its estimate, or contain it.

        Parameters
        ----------
        level
            How likely.
        of
            A function from a fit to a DataArray or a Dataset, whose intervals are given instead.
            With latent variables or strong priors, or without replicates, they are the posterior's.
        replicates
            How many data sets to draw and fit again.
        seed
            Makes the draws repeatable.
        progressbar
            Show a bar, in a terminal or a notebook.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            Shaped like `params` or like what ``of`` gives, with a dim ``bound``: lower and upper.

        Examples
        --------
        >>> bounds = fit.intervals(0.9, replicates=39, seed=1)
        >>> bounds["bound"].values.tolist()
        ['lower', 'upper']
        >>> result.intervals(of=lambda fit: np.exp(10 * fit.params["slope"]), seed=1).sizes["site"]
        30
        """
        with self._working("intervals") as fitted:
            if of is None:
                bounds = bootstrap.intervals(fitted, level, replicates, seed, progressbar)
                for name, factors in self._widening().items():
                    own = bounds[name].variable
                    bounds[name].values += ((own - own.mean("bound")) * (factors - 1)).values
                return bounds

            def at(params: xr.Dataset) -> Any:
                record = replace(self._record, params=params, errors=None, stderr=None)
                other = replace(fitted, params=params, prepared={}, evidence=None)
                return of(self._with(record, other))

            return functions.intervals(
                self._for_errors(fitted), at, level, replicates, seed, progressbar
            )

    @long_call("sampling")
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
        if not isinstance(sites, Mapping | None):
            raise TypeError(
                f"`sites` must be a dict of labels by dim, as in {{'site': {sites!r}}}."
            )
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
        steps = fitted.structure.steps
        simplified = [name for step in steps if step.simplified for name in step.estimates]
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
            return refine.joint_model(fitted)

    @long_call("refining")
    def refine(self, fixed: refine.Fixed = (), *, progressbar: bool = True) -> Self:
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
            refined, loglik, seconds = refine.refine(fitted, fixed, progressbar)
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

    def _with(self, record: Record, fitted: FittedPlan) -> Self:
        """The same kind of result, at other estimates."""
        other = copy.copy(self)
        Result.__init__(other, record, fitted)
        return other

    def _selection(self, where: Mapping[str, Any]) -> Mapping[str, Any]:
        """A user's choice of subsets, in the data's own terms."""
        return where

    def _posterior(self, fitted: FittedPlan, request: Request) -> dict[str, xr.Dataset]:
        return posterior.sample(fitted, request)

    def _for_errors(self, fitted: FittedPlan) -> FittedPlan:
        """With any steps marked whose own curvature the estimates show to be misleading."""
        return fitted

    def _widening(self) -> Mapping[str, xr.Variable]:
        """By estimate: factors on errors that the model knows to be too small."""
        return {}

    @contextmanager
    def _working(self, purpose: str, in_memory: bool = True) -> Iterator[FittedPlan]:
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
                typical = Errors.of(errors.typical(fitted), propagated=False)
            self._record = replace(self._record, errors=typical)
        return self._record.errors

    def _table(self, typical: Errors | None) -> pd.DataFrame:
        record = self._record
        return summary_table(record.outlines, self.status, record.totals, record.seconds, typical)

    def _shown(self) -> tuple[str, list[pd.DataFrame]]:
        return "Fitted plan", [self._table(None)]

    def __repr__(self) -> str:
        title, tables = self._shown()
        return display.as_text(title, *tables)

    def _repr_html_(self) -> str:
        title, tables = self._shown()
        return display.as_html(title, *tables)


def contents(result: Result) -> tuple[Record, FittedPlan | None]:
    """What it takes to make another kind of `Result` from this one."""
    return result._record, result._whole  # noqa: SLF001


class PlanFit(Result):
    """What `Plan.fit` returns, and `mpbayes.load` of its saved form."""

    def __init__(
        self, record: Record, fitted: FittedPlan | None, table: pd.DataFrame | None = None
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

    @long_call("simulating")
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

    @long_call("predicting")
    def predict(
        self, data: Data, posterior: Any = None, draws: int = 500, *, seed: Seed = None
    ) -> xr.Dataset:
        """Draws of the observed variables at new rows, and the Deterministics there.

        What the model's function derived from the fitted data, such as a predictor's mean, keeps
        its value. A subset that was not fitted is drawn from the population.

        Parameters
        ----------
        data
            In the form of the data that were fitted. What is observed may be left out.
        posterior
            What `sample` returned. Without it, the parameters are at their estimates.
        draws
            How many.
        seed
            Makes the draws repeatable.

        Returns
        -------
        xarray.Dataset
            Under the model's names, on ``draw`` and the dims of ``data``. A table's is ``row``.

        Examples
        --------
        >>> later = xr.Dataset(coords={"time": [40, 41, 42]})
        >>> dict(result.predict(later, seed=1)["observed"].sizes)
        {'draw': 500, 'time': 3, 'site': 30}
        """
        draws = whole_number("draws", draws, 1)
        with self._working("predict") as fitted:
            given = None if posterior is None else from_posterior(fitted, posterior, draws)
            return drawing.predict(fitted, as_new(data, fitted.data), given, draws, seed)

    @long_call("scoring")
    def score(
        self, data: Data, posterior: Any = None, by: scoring.By = None, *, seed: Seed = 0
    ) -> Any:
        """The mean log predictive density of new values. Higher is better.

        Parameters
        ----------
        data, posterior
            As for `predict`, with the observed values. In a time series, each is scored given
            those before it.
        by
            Dims or variables of ``data``, for each of whose labels to give the mean.
        seed
            Of the draws for subsets that were not fitted.

        Returns
        -------
        float or xarray.DataArray
            It is -inf where the model rules a value out.

        Examples
        --------
        >>> early = mp.Plan(step).fit({"y": counts[:30]})
        >>> early.score({"y": counts[30:]}, by="site").shape
        (30,)
        """
        scores = scored(self, data, posterior, seed)
        if count := scores.impossible:
            warn_once(
                [f"{count:,} value(s) have no density, so their mean is -inf"],
                "The model rules out some of the new data.",
            )
        return float(scores.mean(None)) if by is None else scores.mean(by)

    @long_call("saving")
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
        record = replace(self._record, errors=self._errors)
        if not record.fingerprints:
            with self._working("save", in_memory=False) as fitted:
                prints, sketches = storage.fingerprints(fitted.data), storage.sketches(fitted.data)
            record = replace(record, fingerprints=prints, sketches=sketches)
        storage.write(path, record)


def scored(result: PlanFit, data: Data, posterior: Any, seed: Seed) -> scoring.Scores:
    with result._working("score") as fitted:  # noqa: SLF001
        most = scoring.DRAWS
        given = None if posterior is None else from_posterior(fitted, posterior, most, at_most=True)
        return scoring.scores(fitted, as_new(data, fitted.data), given, seed)


def unpooled(result: PlanFit) -> xr.Dataset:
    """The estimates that each subset's own likelihood would give, at the same shared values."""
    with result._working("plot_estimates") as fitted:  # noqa: SLF001
        return without_priors(fitted)
