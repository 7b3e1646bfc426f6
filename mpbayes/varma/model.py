"""`DiagonalVARMA`: a margin, a temporal and a spatial model, joined into one plan."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.checksum import digest
from mpbayes.compute.progress import showing_passes
from mpbayes.compute.threads import Seed, using_workers
from mpbayes.compute.waiting import long_call
from mpbayes.data.covariates import Covariates
from mpbayes.data.panel import Layout, Panel
from mpbayes.data.time import TimeAxis, requested_stamps
from mpbayes.io.covariates import as_covariates
from mpbayes.io.panels import as_panel
from mpbayes.parts.part import is_built_in
from mpbayes.stepwise import display
from mpbayes.stepwise.arguments import whole_number
from mpbayes.stepwise.run.checkpoint import Checkpoint
from mpbayes.stepwise.status import warn_once
from mpbayes.varma.chain import Chain, Parts, named_variables
from mpbayes.varma.checks import cautions
from mpbayes.varma.emulator import Emulator, times_of
from mpbayes.varma.fit import Fit, from_result
from mpbayes.varma.plan import data_for, plan_of, with_labels
from mpbayes.varma.simulation import axis_of, check_size, simulate, sites_and_units
from mpbayes.varma.tables import structure


@dataclass(frozen=True, repr=False)
class DiagonalVARMA(Parts):
    """A model of a whole field over time: a series at every site, with shocks that sites share.

    This is the emulator, and the weather generator. Its technical name is a vector ARMA whose
    coefficient matrices are diagonal; the shocks are its *innovations*.

    Parameters
    ----------
    temporal
        The model of each site's series; by default ``ARMA()``. For several variables, one for all
        or a dict by variable.
    spatial
        The model of the shocks' correlation between sites; by default ``Independent()``.
    margin
        The model of each site's distribution, if that is not normal. The other two parts then
        describe normal scores. For several variables, a dict of those that need one.

    Examples
    --------
    >>> model = mp.DiagonalVARMA(mp.ARMA(p=1, trend=True), mp.Nonstationary())
    >>> model.fit(tas).simulate(members=20, seed=1).shape
    (20, 60, 4, 8)
    """

    def __repr__(self) -> str:
        margin = "" if self.margin is None else f", margin={self.margin!r}"
        return f"DiagonalVARMA(temporal={self.temporal!r}, spatial={self.spatial!r}{margin})"

    def __str__(self) -> str:
        return display.as_text(repr(self), structure(self))

    def _repr_html_(self) -> str:
        return display.as_html(repr(self), structure(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    @long_call("fitting, and checking the fit")
    def fit(
        self,
        data: Any,
        *,
        coords: Mapping[str, Any] | None = None,
        covariates: Any = None,
        progressbar: bool = True,
        workers: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> "Fit[DiagonalVARMA]":
        """Estimate the parameters stage by stage.

        Parameters
        ----------
        data
            A DataArray with a time dim, perhaps a member dim, and two grid dims or one site dim.
            Or a Dataset of such variables, which are fitted jointly; a long or wide DataFrame; or a
            plain array. A dim ``scenario`` adds members, and a history that they share counts once.
            If Dask backs it, the fit runs on Dask's current scheduler, and does not load it.
        coords
            For a plain array: its ``time``, and its sites' ``lat`` and ``lon`` or ``x``, ``y``.
        covariates
            Terms of the mean that vary with time, and perhaps member and site: a DataArray, a
            pandas Series, or a Dataset, DataFrame or dict of them. They are matched by calendar
            period.
        progressbar
            Show a bar for each stage, in a terminal or a notebook.
        workers
            Threads to use; by default, one a core. The result does not depend on it.
        checkpoint
            A folder for finished work. The same call then goes on from where it stopped.

        Returns
        -------
        Fit
            The estimates, and all that can be done with them. A `FitWarning` names any trouble.

        Examples
        --------
        >>> warming = xr.DataArray(np.linspace(0, 2, 60) ** 2, {"time": tas["time"]}, name="gmt")
        >>> forced = mp.DiagonalVARMA(mp.ARMA(p=1)).fit(tas, covariates=warming)
        >>> forced.params["beta"].dims
        ('lat', 'lon', 'covariate')
        """
        with using_workers(workers), showing_passes(progressbar):
            panel = as_panel(data, coords=coords)
            layout, fingerprint = panel.layout, panel.survey.fingerprint
            given = _with_stamps(as_covariates(covariates, layout.space, data=panel.given), panel)
            chain, times = Chain.of(self, layout, list(given)), times_of(panel, layout, given)
            notes = cautions.before_fitting(chain, panel, times)
            labels = layout.time.stamps, layout.members, layout.space.coords
            folder, trusted = Checkpoint(), is_built_in(vars(self))
            if checkpoint is not None:
                with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
                    identity = digest((fingerprint, labels, given)), repr(self) if trusted else ""
                folder = replace(Checkpoint.opened(checkpoint, *identity), is_trusted=trusted)
            values = data_for(chain, panel, times)
            result = plan_of(chain).fit(
                values, progressbar=progressbar, checkpoint=folder, warn=False
            )
            params = with_labels(result.params, chain, layout)
            emulator = Emulator(chain, params, layout, given, fingerprint, panel)
            notes += cautions.after_fitting(emulator, times)
        warn_once(result.warnings + notes)
        return from_result(result, emulator)

    @long_call("simulating")
    def simulate(
        self,
        params: xr.Dataset,
        *,
        time: Any,
        members: int | None = None,
        seed: Seed = None,
        covariates: Any = None,
        chunks: str | dict[str, int] | None = None,
    ) -> Any:
        """Draw data from known parameters.

        Parameters
        ----------
        params
            Laid out like ``fit.params``. Its coordinates give the sites, and a parameter that
            lacks their dims is the same everywhere.
        time
            The number of steps, or their dates or numbers. Seasons and the trend count from the
            first; or with a fit's own ``params``, from the first of its data.
        members
            The number of independent runs; by default one, or one for each of the covariates'.
        seed
            Makes the draws repeatable.
        covariates
            As for `fit`.
        chunks
            As for `Fit.simulate`.

        Returns
        -------
        xarray.DataArray
            On the dims (member, time, sites). Several variables give a Dataset.

        Examples
        --------
        >>> truth = xr.Dataset({"mu": 10, "sigma": 2, "phi": 0.5}, {"x": [0.0, 1.0, 2.0]})
        >>> mp.DiagonalVARMA(mp.ARMA(p=1)).simulate(truth, time=100, seed=1).shape
        (1, 100, 3)
        """
        space, attrs = sites_and_units(self, params)
        given = as_covariates(covariates, space)
        if counted := isinstance(time, int | np.integer):
            check_size(members, whole_number("time", time, 1), space.size, given, chunks)
        stamps = np.arange(time) if counted else requested_stamps(time)
        axis = TimeAxis.of(np.arange(2)) if counted else axis_of(params, stamps)
        calendar = (
            TimeAxis.from_attrs(params.attrs) if counted and "first_time" in params.attrs else axis
        )
        name = None if space.variables else next(iter(named_variables(self)), None)
        layout = Layout(space, axis, ("time", *space.single.dims), "time", name=name)
        layout = replace(layout, attrs=attrs.get(""), variable_attrs=attrs)
        process = Chain.of(self, replace(layout, time=calendar), list(given)).process(params)
        return simulate(process, layout, stamps, given, members, seed, chunks)


def _with_stamps(covariates: Covariates, panel: Panel) -> Covariates:
    """Pin covariates that were given by position to the data's times, for later use."""
    time = panel.layout.time

    def pinned(series: xr.DataArray) -> xr.DataArray:
        if series.sizes["time"] == 1:
            raise ValueError(
                "A covariate that is one number says nothing in a fit. Pass a value for each time."
            )
        ticks = panel.ticks[panel.present.any(axis=0) | (series.sizes["time"] == time.size)]
        fits = len(ticks) == series.sizes["time"]  # or else `times_of` says what is wrong
        return series.assign_coords(time=time.stamps_at(ticks)) if fits else series

    return {name: s if "time" in s.coords else pinned(s) for name, s in covariates.items()}
