"""A fit's posterior draws, with the groups about data laid out like the user's."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mpbayes.data.panel import Layout
from mpbayes.data.space import Space
from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.uncertainty import posterior
from mpbayes.stepwise.uncertainty.groups import without_gaps
from mpbayes.stepwise.uncertainty.request import Request, Selection
from mpbayes.varma.chain import Chain
from mpbayes.varma.process import whiten


def sample(fitted: Fitted, chain: Chain, layout: Layout, request: Request) -> dict[str, xr.Dataset]:
    if request.log_likelihood:
        _check_stages(fitted, chain, request)
    groups = posterior.sample(fitted, request, own_layout=True)
    observed = groups["observed_data"]
    shown = replace(layout, space=Space.of(observed, list(layout.space.dims)))

    def like_data(values: np.ndarray, *leading: str) -> xr.Dataset:
        array = shown.on_members(values[..., layout.time.ticks, :], layout.time.stamps, *leading)
        labels = {dim: groups["posterior"][dim] for dim in leading}
        return array.to_dataset(name=layout.name or "value").assign_coords(labels)

    for group in {"observed_data", "posterior_predictive", "prior_predictive"} & set(groups):
        leading = () if group == "observed_data" else ("chain", "draw")
        values = shown.space.flatten(groups[group]["series"], *leading, "member", "time")
        groups[group] = like_data(values, *leading)
    if request.log_likelihood:
        chosen = Chain.of(chain.parts, shown, chain.domain.covariates)
        pointwise = _log_likelihood(chosen, observed, groups["posterior"])
        groups["log_likelihood"] = like_data(pointwise, "chain", "draw").drop_attrs()
    return without_gaps(groups)


def _check_stages(fitted: Fitted, chain: Chain, request: Request) -> None:
    spatial, shown = (
        {each.name for each in chain.declared["spatial"]},
        Selection(fitted, request).shown,
    )
    for step in fitted.structure.steps:
        if step not in shown and not spatial & set(step.estimates):
            raise ValueError(
                f"`log_likelihood` needs the {step.name} stage, so add it to `stages`."
            )


def _log_likelihood(chain: Chain, data: xr.Dataset, draws: xr.Dataset) -> np.ndarray:
    """Each value's density given its own site's past, under each draw; NaN at gaps."""
    values = chain.domain.space.flatten(data["series"], "member", "time")
    times = chain.domain.times(data["ticks"], data["covariates"])
    result = np.empty((draws.sizes["chain"], draws.sizes["draw"], *values.shape))
    for at in np.ndindex(result.shape[:2]):
        params = draws.isel(chain=at[0], draw=at[1])
        margin = chain.margin_law(params, check=False)
        temporal = chain.temporal_law(params, margin.active, check=False)
        innovations, log_slopes = whiten(margin, temporal, values, times)
        terms = log_slopes - (innovations**2 + np.log(2 * np.pi)) / 2
        result[at] = np.where(np.isfinite(terms), terms, np.nan)
    return result
