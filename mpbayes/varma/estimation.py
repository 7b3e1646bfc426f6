"""Fitting a diagonal VARMA: checks, the run of its plan, and the record of the result."""

import os
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.copies import near_copies
from mpbayes.data.covariates import Covariates
from mpbayes.data.panel import Panel
from mpbayes.spatial.protocol import SpatialModel
from mpbayes.stepwise.run.checkpoint import Checkpoint
from mpbayes.stepwise.run.inputs import Prepared
from mpbayes.stepwise.run.runner import run
from mpbayes.stepwise.run.signature import signature
from mpbayes.stepwise.status import places, trouble
from mpbayes.temporal.arma import ARMA
from mpbayes.temporal.step import SPARE_VALUES, TemporalStage
from mpbayes.varma.assembly import Assembly
from mpbayes.varma.parameters import labelled
from mpbayes.varma.record import Record
from mpbayes.varma.specification import to_plain


def estimate(
    temporal: ARMA,
    spatial: SpatialModel,
    panel: Panel,
    covariates: Covariates,
    progressbar: bool,
    checkpoint: str | os.PathLike[str] | None,
) -> tuple[Assembly, Record, Prepared, list[str]]:
    """The fit's parts, what is worth keeping of its statistics, and the lines of its warning."""
    layout, space, survey = panel.layout, panel.layout.space, panel.survey
    assembly = Assembly.of(temporal, spatial, layout, list(covariates))
    stage, design = assembly.stage, assembly.design(panel, covariates)
    _check_length(stage, panel, design)
    stage.mean.check_independent(panel.rows(design))
    notes = spatial._check(panel) + (near_copies(panel) if spatial._outline() else [])
    if codes := panel.codes:
        notes.append(
            f"The value {codes[0]:g} looks like a code for missing data, but was fitted as data. "
            f"If it is a code, use data.where(data != {codes[0]:.10g})"
        )

    folder = _opened(checkpoint, temporal, spatial, panel, covariates)
    structure = assembly.plan(summed=True)._structure
    data = stage.data(panel.values, design, panel.present)
    done = run(structure, data, None, progressbar, folder)
    guess = done.fitted.own.scope(structure.step("temporal"))
    if stage.outruns_sums(done.fitted.params, done.fitted.status, guess):
        done = run(assembly.plan()._structure, data, None, progressbar, folder.within("again"))
    fitted = done.fitted
    fitted.release()
    masked = space.unflatten(survey.count == 0)
    by_site = {name: each for name, each in fitted.status.items() if each.dims == masked.dims}
    status = fitted.status.assign({k: each.where(~masked, "masked") for k, each in by_site.items()})
    params = spatial._completed(space, stage.completed(fitted.params, guess, survey), status)
    shaky = space.unflatten(assembly.overreaching(panel, design)) & (params["sigma"] > 0)
    if shaky.any():
        notes.append(
            f"temporal: {int(shaky.sum()):,} site(s) cover so little of the record that their "
            f"mean is unreliable outside it: {places(shaky)}"
        )
    record = Record(
        layout,
        _with_stamps(covariates, panel),
        labelled(params, layout.units),
        status,
        {str(name): float(values.sum(min_count=1)) for name, values in done.loglik.items()},
        done.seconds,
        survey.fingerprint,
    )
    return assembly, record, fitted.prepared, trouble(status) + done.raised + notes


def _opened(
    path: Any, temporal: ARMA, spatial: SpatialModel, panel: Panel, covariates: Covariates
) -> Checkpoint:
    if path is None:
        return Checkpoint()
    layout = panel.layout
    labels = layout.time.stamps, layout.members, layout.space.coords
    data = signature(panel.survey.fingerprint, labels, covariates)
    return Checkpoint.opened(path, data, signature(to_plain(temporal), to_plain(spatial)))


def _check_length(stage: TemporalStage, panel: Panel, design: np.ndarray) -> None:
    order = min(stage.ar_orders)
    parameters = design.shape[-1] + order + min(stage.ma_orders) + 1
    if panel.present.sum() < parameters + SPARE_VALUES or len(panel.steps) <= order:
        raise ValueError(
            f"Each site has {parameters} parameters, so it needs at least "
            f"{parameters + SPARE_VALUES} values and more than {order} time steps. The data have "
            f"{panel.present.sum()} values a site, over {len(panel.steps)} steps. Use a longer "
            "record or a smaller model."
        )


def _with_stamps(covariates: Covariates, panel: Panel) -> Covariates:
    """Pin covariates that were given by position to the data's times, for later use."""
    time = panel.layout.time

    def pinned(series: xr.DataArray) -> xr.DataArray:
        steps = panel.steps[panel.present.any(axis=0) | (series.sizes["time"] == time.size)]
        return series.assign_coords(time=time.stamps_at(steps))

    return {name: s if "time" in s.coords else pinned(s) for name, s in covariates.items()}
