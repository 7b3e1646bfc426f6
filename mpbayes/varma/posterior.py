"""A fit's posterior draws, with the groups about data laid out like the user's."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mpbayes.data.panel import Layout
from mpbayes.data.space import Space
from mpbayes.stepwise.compat import for_arviz
from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.uncertainty import posterior
from mpbayes.stepwise.uncertainty.groups import without_gaps
from mpbayes.stepwise.uncertainty.request import Request, Selection
from mpbayes.temporal.sites import Sites
from mpbayes.temporal.step import TemporalStage


def sample(fitted: Fitted, stage: TemporalStage, layout: Layout, request: Request) -> xr.DataTree:
    if request.sites is not None:
        request = replace(request, sites=layout.space.selection(request.sites))
    selection = Selection(fitted, request)
    if request.log_likelihood and fitted.structure.step("temporal") not in selection.shown:
        raise ValueError("`log_likelihood` is that of the temporal stage, so add it to `stages`.")
    groups = posterior.sample(fitted, request, own_layout=True)
    observed = groups["observed_data"]
    space = Space.of(observed, list(layout.space.dims))
    shown, name = replace(layout, space=space), layout.name or "value"

    def like_data(values: np.ndarray, *leading: str) -> xr.Dataset:
        array = shown.on_members(values[..., layout.time.steps, :], layout.time.stamps, *leading)
        return array.to_dataset(name=name).assign_coords(
            {d: groups["posterior"][d] for d in leading}
        )

    for group in {"observed_data", "posterior_predictive", "prior_predictive"} & set(groups):
        leading = () if group == "observed_data" else ("chain", "draw")
        groups[group] = like_data(
            space.flatten(groups[group]["series"], *leading, "member", "time"), *leading
        )
    if request.log_likelihood:
        pointwise = _log_likelihood(
            replace(stage, space=space), observed, groups["posterior"], request
        )
        groups["log_likelihood"] = like_data(pointwise, "chain", "draw").drop_attrs()
    return for_arviz(without_gaps(groups))


def _log_likelihood(
    stage: TemporalStage, data: xr.Dataset, draws: xr.Dataset, request: Request
) -> np.ndarray:
    """Each value's density given its own site's past, under each draw; NaN at gaps."""
    values, design = stage.plain(data["series"], data["design"])
    result = np.empty((*request.shape, *values.shape))
    for chain, draw in np.ndindex(request.shape):
        sites = Sites.of(draws.isel(chain=chain, draw=draw), stage.mean, stage.space)
        errors, variances = sites.standardise(values, design)
        with np.errstate(divide="ignore"):
            terms = errors**2 + np.log(2 * np.pi * variances * sites.sd(design) ** 2)
        result[chain, draw] = np.where(np.isfinite(terms), -terms / 2, np.nan)
    return result
