"""`Fit`: a fitted diagonal VARMA."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.threads import Seed, spawn
from mpbayes.compute.waiting import long_call
from mpbayes.data.panel import INPUTS, PROVENANCE
from mpbayes.data.scenarios import SCENARIO, Path, paths_of
from mpbayes.io.files import check_writable
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.result import Result, contents
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.results.record import Record
from mpbayes.stepwise.results.summary import Errors, Outline
from mpbayes.stepwise.sample.request import Request
from mpbayes.varma import posterior, storage
from mpbayes.varma.attribution import Attribution
from mpbayes.varma.chain import Parts
from mpbayes.varma.checks import cautions
from mpbayes.varma.checks.diagnostics import diagnose
from mpbayes.varma.checks.extrapolation import warn_of_extrapolation
from mpbayes.varma.checks.priors import on_pull
from mpbayes.varma.emulator import LACKING, Emulator
from mpbayes.varma.marginals import Marginals
from mpbayes.varma.plan import data_for, plan_of, with_margin_memory
from mpbayes.varma.plotting.by_variable import PlotsByVariable
from mpbayes.varma.plotting.plots import Plots
from mpbayes.varma.prediction.origin import Origin
from mpbayes.varma.prediction.predictor import Predictor, can_predict
from mpbayes.varma.prediction.records import with_two_times
from mpbayes.varma.quantiles import Probabilities, Quantiles, exceedances
from mpbayes.varma.scoring import scores
from mpbayes.varma.simulation import Chunks, check_size, covered, requested, simulate
from mpbayes.varma.tables import overview

Kind = TypeVar("Kind", bound=Parts)
Data = xr.DataArray | xr.Dataset


class Fit(Result, Generic[Kind]):
    """What `DiagonalVARMA.fit` and `mpbayes.load` return."""

    _LACKING = LACKING

    def __init__(
        self,
        record: Record,
        fitted: FittedPlan | None,
        emulator: Emulator,
        origin: Origin | None = None,
    ) -> None:
        super().__init__(record, fitted)
        self._emulator, self._origin = emulator, origin

    @property
    def model(self) -> Kind:
        """The `DiagonalVARMA` that was fitted."""
        return cast(Kind, self._emulator.chain.parts)

    @cached_property
    def residuals(self) -> Any:
        """Standardised one-step prediction errors, laid out like the data, and lazy if they are.

        Later stages and `score` leave out each member's first p steps.
        """
        residuals = self._emulator.layout.like_data(self._emulator.residuals("residuals"))
        residuals.attrs = {"long_name": "standardised innovation", "units": "1"}
        return self._emulator.layout.by_variable(residuals.rename("residuals"))

    @property
    def plot(self) -> Any:
        """The figures, as in ``fit.plot.params()``; of several variables, ``fit.plot["tas"]``."""
        sources = self._emulator, self.status, self.forecast, self.quantile, self._known
        return (PlotsByVariable if self._emulator.layout.space.variables else Plots)(*sources)

    @long_call("scoring")
    def score(self, data: Data, *, covariates: Any = None) -> float:
        """How well the model describes some data: their mean log density per value.

        It is the joint density, given each member's first p steps. A value beyond a bound of the
        margin is left out, and counted in a warning. With zeros, a 0 counts by its probability, and
        the dependence is approximated.

        Parameters
        ----------
        data
            With the fit's sites, and any members and times. For a fair test, not those fitted.
        covariates
            Their values for these data; by default, those of the fit.

        Returns
        -------
        float
            Higher is better. It depends on the data's units, so compare it only between models.

        Examples
        --------
        >>> fit.score(another_run) > fit.score(another_run + 1)
        True
        """
        panel, times = self._emulator.held_out(data, covariates)
        (result,) = scores([self._emulator], [(panel, times)])
        cautions.on_impossible(result.impossible, panel)
        return result.mean

    @long_call("comparing the data with runs")
    def diagnose(
        self,
        data: Data,
        *,
        covariates: Any = None,
        runs: int = 10,
        seed: Seed = 0,
        quiet: bool = False,
    ) -> xr.Dataset:
        """Check whether simulated runs look like data that the fit has not seen.

        It prints a verdict: what is off, and which option addresses it.

        Parameters
        ----------
        data, covariates
            As for `score`.
        runs
            How many ensembles to simulate, with the data's own members, times and gaps.
        seed
            Makes the draws repeatable.
        quiet
            Do not print the verdict. It is also the attribute ``verdict``.

        Returns
        -------
        xarray.Dataset
            The score, and statistics that are real or simulated along the dim ``source``. Each
            variable's ``long_name`` says what it is. Means over a grid are weighted by area.

        Examples
        --------
        >>> checks = fit.diagnose(another_run, runs=2, quiet=True)
        >>> checks["global_mean_sd"]["source"].values.tolist()
        ['real', 'simulated']
        """
        checks = diagnose(self._emulator, *self._emulator.held_out(data, covariates), runs, seed)
        if not quiet:
            print(checks.attrs["verdict"])
        return checks

    @long_call("simulating")
    def simulate(
        self,
        members: int | None = None,
        *,
        seed: Seed = None,
        time: Any = None,
        covariates: Any = None,
        chunks: Chunks = None,
    ) -> Any:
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
            Values of the fit's covariates, such as a new scenario. With a dim ``scenario``, each
            path gets ``members`` runs of its own, over the times that it covers. A plain number,
            as in ``{"gmt": 1.2}``, holds at all times.
        chunks
            ``"auto"``, or sizes by dim, for a lazy Dask array that ``to_zarr`` or ``to_netcdf``
            writes piece by piece. The values do not depend on it.

        Returns
        -------
        xarray.DataArray
            Laid out like the data, with a dim of members. Several variables give a Dataset.

        Examples
        --------
        >>> fit.simulate(5, time=np.arange(2060, 2101), seed=1).shape
        (5, 41, 4, 8)
        """
        if paths := self._paths(covariates):
            draw = partial(self.simulate, members, chunks=chunks)
            runs = [
                draw(seed=rng, time=path.time if time is None else time, covariates=path.covariates)
                for path, rng in zip(paths.values(), spawn(seed, len(paths)), strict=True)
            ]
            return self._credited(_by_scenario(runs, list(paths)), seed)
        layout, given = self._emulator.layout, self._emulator.others(covariates)
        if isinstance(time, int | np.integer):
            check_size(members, whole_number("time", time, 1), layout.space.size, given, chunks)
        stamps = requested(time, layout.time, {} if covariates is None else given)
        vet = partial(warn_of_extrapolation, self._emulator)
        runs = simulate(self._emulator.process, layout, stamps, given, members, seed, chunks, vet)
        return self._credited(runs, seed)

    @long_call("finding quantiles")
    def quantile(
        self,
        q: Probabilities,
        *,
        time: Any = None,
        covariates: Any = None,
        level: float | None = None,
        replicates: int = 200,
        seed: Seed = None,
        progressbar: bool = True,
    ) -> Any:
        """The value that each site stays below with some probability, at each time.

        For annual maxima, the 50-year return level is ``fit.quantile(1 - 1 / 50)``.

        Parameters
        ----------
        q
            A probability; or several, which add a dim ``quantile``.
        time, covariates
            As for `simulate`.
        level
            Such as 0.95, to get confidence intervals in place of the estimates, on a dim ``bound``.
        replicates, seed
            Of the bootstrap that gives those; see `intervals`.
        progressbar
            Show a bar, in a terminal or a notebook.

        Returns
        -------
        xarray.DataArray
            Laid out like the data. Several variables give a Dataset.

        Examples
        --------
        >>> fit.quantile([0.5, 0.98], time=[2100]).sizes["quantile"]
        2
        """
        if paths := self._paths(covariates):
            of = partial(
                self.quantile,
                q,
                level=level,
                replicates=replicates,
                seed=seed,
                progressbar=progressbar,
            )
            return self._for_each(paths, of, time)
        emulator, quantiles = self._emulator, Quantiles(self._marginals(time, covariates), q)
        if level is None:
            levels = emulator.layout.by_variable(quantiles.labelled(quantiles(self.params)))
            return self._credited(levels, None)
        with self._working("quantile(level=)") as fitted:
            bounds = quantiles.bounds(fitted, level, replicates, seed, progressbar)
        cautions.on_short_for_memory(emulator.site_laws[1], emulator.data("quantile").survey.count)
        cautions.on_pooling_of_linked_sites(emulator)
        labelled = quantiles.labelled(bounds, "bound").assign_coords(bound=["lower", "upper"])
        return emulator.layout.by_variable(labelled)

    @long_call("finding chances")
    def exceedance(self, value: Any, *, time: Any = None, covariates: Any = None) -> Any:
        """The chance that each site's value is above a given one, at each time.

        It is the inverse of `quantile`. For annual maxima, 1 over it is the return period. With
        ``Margin(tail="lower")`` it is the chance of a value below.

        Parameters
        ----------
        value
            A number; or several, which add a dim ``value``; or a DataArray on the sites, and
            perhaps on the times.
        time, covariates
            As for `simulate`.

        Returns
        -------
        xarray.DataArray
            Laid out like the data. Several variables give a Dataset.

        Examples
        --------
        >>> level = fit.quantile(0.98, time=[2100])
        >>> round(float(fit.exceedance(level, time=[2100]).mean()), 6)
        0.02
        """
        if paths := self._paths(covariates):
            return self._for_each(paths, partial(self.exceedance, value), time)
        chances = exceedances(self._marginals(time, covariates), self.params, value)
        return self._emulator.layout.by_variable(chances)

    @long_call("attributing the event")
    def attribute(
        self,
        event: Any,
        *,
        factual: Any,
        counterfactual: Any,
        level: float = 0.95,
        time: Any = None,
        replicates: int | None = None,
        seed: Seed = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """How rare an event is, and how much likelier and stronger it is than in another climate.

        Parameters
        ----------
        event
            Its value: a number, or a DataArray on the sites.
        factual, counterfactual
            The covariates in each climate, such as ``{"gmt": 1.2}`` and ``{"gmt": 0}``.
        level
            That of the intervals.
        time
            The event's, if the fit has seasons or a trend. By default it is the event's own
            coordinate, or else the last of the data.
        replicates
            Of a pooled fit's refits: by default 150, down to 20 from 400 sites. With few, a
            site's bounds vary from seed to seed.
        seed
            Makes the intervals repeatable.
        progressbar
            Show a bar, in a terminal or a notebook.

        Returns
        -------
        xarray.Dataset
            ``return_period``, ``probability_ratio`` and ``intensity_change`` at each site, along
            ``bound``: lower, estimate and upper. The ratio is infinite where the event is
            impossible in the counterfactual climate.

        Examples
        --------
        >>> warming = xr.DataArray(np.linspace(0, 1.2, 60), {"time": tas["time"]}, name="gmt")
        >>> cell = mp.DiagonalVARMA().fit(tas[:, :1, :1], covariates=warming)
        >>> found = cell.attribute(tas[-1, 0, 0], factual=1.2, counterfactual=0, seed=1)
        >>> found["probability_ratio"]["bound"].values.tolist()
        ['lower', 'estimate', 'upper']
        """
        attribution = Attribution.of(self._emulator, event, factual, counterfactual, time)
        with self._working("attribute") as fitted:
            bounds = attribution.bounds(
                self._for_errors(fitted), level, replicates, seed, progressbar
            )
        cautions.on_pooling_of_linked_sites(self._emulator)
        on_pull(self._emulator, lambda params: attribution(params)[1], "probability ratio")
        return attribution.labelled(attribution(self.params), bounds, self._emulator.layout.units)

    @long_call("forecasting")
    def forecast(
        self,
        steps: int,
        *,
        data: Data | None = None,
        covariates: Any = None,
        draws: int = 0,
        seed: Seed = None,
        quantiles: Probabilities | None = None,
    ) -> xr.Dataset:
        """The steps after the data, member by member, at the fitted parameters.

        Parameters
        ----------
        steps
            How many.
        data
            Another record at the same sites, such as the latest observations, to go on from.
        covariates
            Their future values, unless those given to the fit already run that far. They must
            cover any ``data`` too.
        draws
            The number of joint draws to add, from which the spread of any function of the
            values, such as a regional mean, follows.
        seed
            Makes the draws repeatable.
        quantiles
            Probabilities whose quantiles to add. With a margin, by default 0.05, 0.5 and 0.95.

        Returns
        -------
        xarray.Dataset
            ``expected`` and ``sd``, and any ``draws`` and ``quantiles``. Several variables lie
            along the dim ``variable``.

        Examples
        --------
        >>> ahead = station_fit.forecast(12)
        >>> bool((ahead["sd"][-1] > ahead["sd"][0]).all())
        True
        """
        predictor = self._predictor(data, covariates, draws, seed, quantiles)
        origin = self._start_of_forecasts() if data is None else predictor.origin()
        return self._credited(predictor.forecast(origin, steps), seed)

    @long_call("filling gaps")
    def impute(
        self,
        *,
        data: Data | None = None,
        covariates: Any = None,
        draws: int = 0,
        seed: Seed = None,
        quantiles: Probabilities | None = None,
    ) -> xr.Dataset:
        """The data with their gaps filled, from each site's past and future and its neighbours.

        Parameters
        ----------
        data, covariates
            Another record at the same sites, to fill at the fitted parameters; as for `score`.
        draws, seed, quantiles
            As for `forecast`.

        Returns
        -------
        xarray.Dataset
            As for `forecast`. Observed values are kept, with ``sd`` 0.

        Examples
        --------
        >>> int(station_fit.impute()["expected"].isnull().sum())
        0
        """
        if data is None and covariates is not None:
            raise ValueError("`covariates` are those of other `data`. Pass both, or neither.")
        return self._predictor(data, covariates, draws, seed, quantiles).impute()

    @long_call("predicting")
    def predict(
        self,
        sites: Any,
        *,
        time: Any = None,
        covariates: Any = None,
        site_covariates: str | Sequence[str] | None = None,
        draws: int = 0,
        seed: Seed = None,
        quantiles: Probabilities | None = None,
    ) -> xr.Dataset:
        """The series at new places. ``sd`` includes the error of interpolating their parameters.

        Parameters
        ----------
        sites
            A DataFrame, dict or xarray object with ``lat`` and ``lon``, or ``x`` (``y``, ``z``).
            Coordinates on two dims of an xarray object make a grid.
        time
            Some of the data's times, or later ones. By default, all of the data's.
        covariates
            Their values at the new places, if they vary by site; or at later times.
        site_covariates
            Coordinates of both the data and ``sites``, such as elevation, that the parameters may
            follow. By default, all numeric ones that both have. Each map uses those that help it.
        draws, seed, quantiles
            As for `forecast`.

        Returns
        -------
        xarray.Dataset
            As for `forecast`. Each of several variables is predicted from its own sites.

        Examples
        --------
        >>> station_fit.predict({"lat": [52.5], "lon": [-8.0]})["expected"].shape
        (240, 1)
        """
        predictor = Predictor(self._emulator, self._emulator.covariates, draws, seed, quantiles)
        return predictor.predict(sites, time, covariates, site_covariates)

    @long_call("saving")
    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Write the fit to one netCDF file, whole or not at all.

        Parameters
        ----------
        path
            Of the file.
        include_data
            Keep the training data too. Without them a loaded fit still scores, simulates and
            forecasts, and `mpbayes.load` can be given them later.

        Examples
        --------
        >>> fit.save("fit.nc")
        >>> mp.load("fit.nc").simulate(seed=1).equals(fit.simulate(seed=1))
        True
        """
        emulator = self._emulator
        sources = emulator.panel.sources if emulator.panel else ()
        check_writable(path, [file for file in sources if file.exists()])
        panel = emulator.data("include_data=True") if include_data else None
        origin = self._start_of_forecasts() if can_predict(emulator) else None
        # With coupling, the summary's errors take about as long as the fit.
        law = emulator.chain.linear_law(self.params) if origin else None
        is_slow = law is not None and law.system.is_coupled
        record = self._record if is_slow else replace(self._record, errors=self._errors)
        storage.write(
            path, record, replace(emulator, panel=panel, sketches=emulator.sketched), origin
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """The steps are made again, as they are for a saved fit."""
        return joined, (self._record, replace(self._emulator), self._origin)

    def _credited(self, result: Any, seed: Seed) -> Any:
        """With how it was made, for `mpbayes.write`."""
        known = (self._emulator.layout.provenance or {}).items()
        made = {f"training_{key}": value for key, value in known}
        made["statistical_model"] = repr(self.model)
        seeded = {"seed": str(seed)} if isinstance(seed, int | np.integer) else {}
        panel = self._emulator.panel
        result.encoding = {PROVENANCE: made | seeded, INPUTS: panel.sources if panel else ()}
        return result

    def _paths(self, covariates: Any) -> dict[Any, Path]:
        layout = self._emulator.layout
        paths = {} if SCENARIO in layout.space.dims else paths_of(covariates)
        return {k: replace(path, time=covered(path.time, layout.time)) for k, path in paths.items()}

    def _for_each(self, paths: dict[Any, Path], work: Callable[..., Any], time: Any) -> Any:
        found, members = [], self._emulator.layout.member_dim
        for path in paths.values():
            own = work(time=path.time if time is None else time, covariates=path.covariates)
            found.append(
                own.isel({members: 0}, drop=True) if members and not path.by_member else own
            )
        return _by_scenario(found, list(paths))

    def _marginals(self, time: Any, covariates: Any) -> Marginals:
        emulator, given = self._emulator, self._emulator.others(covariates)
        stamps = requested(time, emulator.layout.time, {} if covariates is None else given)
        return Marginals(emulator, stamps, given)

    def _predictor(self, data: Data | None, covariates: Any, *options: Any) -> Predictor:
        if data is None:
            return Predictor(self._emulator, self._emulator.others(covariates), *options)
        panel, times = self._emulator.held_out(
            with_two_times(data, self._emulator.layout), covariates
        )
        given = self._emulator.others(covariates, panel)
        return Predictor(self._emulator, given, *options).given(panel, times)

    def _start_of_forecasts(self) -> Origin:
        if self._origin is None:
            self._origin = Predictor(self._emulator, self._emulator.covariates).origin()
        return self._origin

    def _known(self, purpose: str) -> dict[str, xr.DataArray]:
        """The estimates, and if the data are at hand, all that the steps' functions can take."""
        if self._whole is None:
            return {str(name): array for name, array in self.params.items()}
        with self._working(purpose, in_memory=False) as fitted:
            scopes = [fitted.own.scope(step) for step in fitted.structure.steps]
        return {name: array for scope in [*scopes, fitted.arrays] for name, array in scope.items()}

    def _for_errors(self, fitted: FittedPlan) -> FittedPlan:
        return with_margin_memory(fitted, self._emulator.chain)

    def _widening(self) -> Mapping[str, xr.Variable]:
        emulator, chain = self._emulator, self._emulator.chain
        given = emulator.params, emulator.data("stderr"), emulator.training("stderr")[1]
        found = (part.widening(chain.domain_of(k), *given) for k, part in chain.links.items())
        return {name: factors for own in found for name, factors in own.items()}

    def _with(self, record: Record, fitted: FittedPlan) -> Self:
        params = record.params.assign_attrs(self.params.attrs)
        return type(self)(
            replace(record, params=params), fitted, replace(self._emulator, params=params)
        )

    def _selection(self, where: Mapping[str, Any]) -> Mapping[str, Any]:
        return self._emulator.layout.space.selection(where)

    def _posterior(self, fitted: FittedPlan, request: Request) -> dict[str, xr.Dataset]:
        return posterior.sample(fitted, self._emulator.chain, self._emulator.layout, request)

    def _table(self, errors: Errors | None) -> pd.DataFrame:
        return super()._table(errors).drop(columns="stage").rename_axis("stage")

    def _shown(self) -> tuple[str, list[pd.DataFrame]]:
        layout = self._emulator.layout
        sizes = {layout.time_dim: len(layout.time.stamps), **layout.space.single.sizes}
        if layout.member_dim and layout.members is not None:
            sizes = {layout.member_dim: len(layout.members), **sizes}
        shape = ", ".join(f"{dim}: {size:,}" for dim, size in sizes.items())
        name = layout.name or ", ".join(layout.space.variables) or "data"
        title = f"Fit of {self.model!r} to {name} ({shape})"
        return title, [self._table(None), overview(self.params, self._emulator.chain.parameters)]


def _by_scenario(parts: list[Any], labels: list[Any]) -> Any:
    """With NaN at the times that a scenario lacks."""
    return xr.concat(parts, pd.Index(labels, name=SCENARIO), join="outer")


def from_result(result: Result, emulator: Emulator) -> Fit[Any]:
    """The result of a chain's plan as a `Fit`, with the labelled estimates of ``emulator``."""
    record, fitted = contents(result)
    fitted = fitted and replace(fitted, params=emulator.params)
    return Fit(replace(record, params=emulator.params), fitted, emulator)


def joined(record: Record, emulator: Emulator, origin: Origin | None) -> Fit[Any]:
    """A fit from its estimates, with the plan that gave them."""
    plan, fitted = plan_of(emulator.chain), None
    if emulator.panel is not None:
        dataset = data_for(emulator.chain, emulator.panel, emulator.training("load")[1])
        fitted = FittedPlan(plan, dataset, record.params, record.status, record.fixed)
    return Fit(replace(record, outlines=Outline.of(plan)), fitted, emulator, origin)


def emulator_of(fit: Fit[Any]) -> Emulator:
    """For work on several fits at once."""
    return fit._emulator  # noqa: SLF001
