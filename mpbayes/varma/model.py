"""`DiagonalVARMA`: a temporal and a spatial model, joined into one plan."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.threads import Seed, using_workers
from mpbayes.data.covariates import as_covariates
from mpbayes.data.objects import as_array
from mpbayes.data.panel import Layout, Panel, as_panel
from mpbayes.data.time import TimeAxis, requested_stamps
from mpbayes.spatial.independent import Independent
from mpbayes.spatial.protocol import SpatialModel
from mpbayes.stepwise import display
from mpbayes.stepwise.settings import whole_number
from mpbayes.stepwise.status import warn_once
from mpbayes.temporal.arma import ARMA
from mpbayes.varma.assembly import Assembly
from mpbayes.varma.estimation import estimate
from mpbayes.varma.fit import Fit
from mpbayes.varma.parameters import space_of, structure
from mpbayes.varma.simulation import check_size, simulate


@dataclass(frozen=True)
class DiagonalVARMA:
    """An ARMA series at every site, driven by innovations that are correlated in space.

    Parameters
    ----------
    temporal
        The model of each site's series.
    spatial
        The model of the innovations' correlation between sites.

    Examples
    --------
    >>> model = DiagonalVARMA(temporal=ARMA(p=2, trend=True), spatial=AxiallySymmetric())
    >>> fit = model.fit(tas)
    """

    temporal: ARMA = field(default_factory=ARMA)
    spatial: SpatialModel = field(default_factory=Independent)

    def __post_init__(self) -> None:
        if not isinstance(self.temporal, ARMA):
            raise TypeError(
                f"`temporal` must be an ARMA, such as ARMA(p=2); got {self.temporal!r}."
            )
        if not isinstance(self.spatial, SpatialModel):
            raise TypeError(
                "`spatial` must be a model of the innovations, such as AxiallySymmetric(); got "
                f"{self.spatial!r}."
            )

    def __str__(self) -> str:
        return display.as_text(repr(self), structure(self.temporal, self.spatial))

    def _repr_html_(self) -> str:
        return display.as_html(repr(self), structure(self.temporal, self.spatial))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def fit(
        self,
        data: Any,
        *,
        coords: Mapping[str, Any] | None = None,
        covariates: Any = None,
        progressbar: bool = True,
        workers: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Fit:
        """Estimate the parameters stage by stage.

        Parameters
        ----------
        data
            A DataArray with a time dim, perhaps a member dim, and two grid dims or one site dim.
            Or a Dataset with one such variable, a long or wide DataFrame, or a plain array.
            If Dask backs it, the fit runs on Dask's current scheduler, and does not load it.
        coords
            For a plain array: its ``time``, and its sites' ``lat`` and ``lon`` or ``x``, ``y``.
        covariates
            Terms of the mean that vary with time, and perhaps member: a DataArray, a pandas
            Series, or a Dataset, DataFrame or dict of them. They are matched by calendar period.
        progressbar
            Show a bar for each stage, in a terminal or a notebook.
        workers
            Threads to use; by default, one a core. The result does not depend on it.
        checkpoint
            A folder for finished work. The same call then goes on from where it stopped.
        """
        with using_workers(workers):
            return self._fit(as_panel(as_array(data, coords)), covariates, progressbar, checkpoint)

    def _fit(self, panel: Panel, covariates: Any, progressbar: bool, checkpoint: Any) -> Fit:
        assembly, record, prepared, notes = estimate(
            self.temporal,
            self.spatial,
            panel,
            as_covariates(covariates, data=panel.given),
            progressbar,
            checkpoint,
        )
        warn_once(notes)
        return Fit(self, record, panel, assembly, prepared)

    def simulate(
        self,
        params: xr.Dataset,
        *,
        time: Any,
        members: int | None = None,
        seed: Seed = None,
        covariates: Any = None,
        chunks: str | dict[str, int] | None = None,
    ) -> xr.DataArray:
        """Draw data from known parameters.

        Parameters
        ----------
        params
            Laid out like ``fit.params``. Its coordinates give the sites, and a parameter that
            lacks their dims is the same everywhere.
        time
            The number of steps, or their dates or numbers. The trend counts from the first.
        members
            The number of independent runs; by default one, or one for each of the covariates'.
        seed
            Makes the draws repeatable.
        covariates
            As for `fit`.
        chunks
            As for `Fit.simulate`.
        """
        space, given = space_of(params), as_covariates(covariates)
        if counted := isinstance(time, int | np.integer):
            check_size(members, whole_number("time", time, 1), space.size, given, chunks)
        stamps = np.arange(time) if counted else requested_stamps(time)
        axis = TimeAxis.of(np.arange(2) if counted else stamps)
        units = params["sigma"].attrs.get("units") if "sigma" in params else None
        attrs = {"units": units} if units else {}
        layout = Layout(space, axis, ("time", *space.dims), "time", attrs=attrs)
        assembly = Assembly.of(self.temporal, self.spatial, layout, list(given))
        process = assembly.process(params)
        return simulate(process, assembly.stage.mean, layout, stamps, given, members, seed, chunks)
