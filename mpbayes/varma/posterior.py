"""A fit's posterior draws, with the groups about data laid out like the user's."""

from dataclasses import replace

import numpy as np
import xarray as xr

from mpbayes.data.panel import Layout
from mpbayes.data.space import Space
from mpbayes.spatial.independent import Independent
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.sample import posterior
from mpbayes.stepwise.sample.groups import without_gaps
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.sample.selection import Selection
from mpbayes.stepwise.status import warn_once
from mpbayes.varma.chain import Chain
from mpbayes.varma.density import conditional
from mpbayes.varma.process import Process

_IMPOSSIBLE = np.log(np.finfo(float).tiny)  # in place of -inf, on which ArviZ fails


def sample(
    fitted: FittedPlan, chain: Chain, layout: Layout, request: Request
) -> dict[str, xr.Dataset]:
    if request.log_likelihood:
        _check_stages(fitted, chain, request)
    groups = posterior.sample(fitted, request, own_layout=True)
    of_margin = {each.name for each in chain.declared.get("margin", ())}
    later = [str(name) for name in groups["posterior"] if name not in of_margin]
    if later and chain.margin_law(fitted.params).censors:
        warn_once(
            [f"{', '.join(later)}: use stderr() or intervals(), which draw those scores anew"],
            "Some posteriors are too narrow, as they take one draw of the zeros' scores for data.",
        )
    observed = groups["observed_data"]
    space = Space.of(observed, list(layout.space.single.dims))
    names = layout.space.variables
    shown = replace(layout, space=space.for_variables(names) if names else space)

    def like_data(values: np.ndarray, *leading: str) -> xr.Dataset:
        array = shown.on_members(values[..., layout.time.ticks, :], layout.time.stamps, *leading)
        labels = {dim: groups["posterior"][dim] for dim in leading}
        named = shown.by_variable(array) if names else array.to_dataset(name=layout.name or "value")
        return named.assign_coords(labels)

    for group in {"observed_data", "posterior_predictive", "prior_predictive"} & set(groups):
        leading = () if group == "observed_data" else ("chain", "draw")
        values = shown.space.flatten(groups[group]["series"], *leading, "member", "time")
        groups[group] = like_data(values, *leading)
    if request.log_likelihood:
        if shown.space.size < layout.space.size and _is_coupled(chain, fitted.params):
            raise ValueError(
                "In this temporal model a site's density depends on the other sites, so "
                "`log_likelihood` needs them all. Leave out the choice of sites."
            )
        chosen = Chain.of(chain.parts, shown, chain.domain.covariates)
        held = fitted.params.drop_vars(list(groups["posterior"]), errors="ignore")
        held = held.isel(Selection(fitted, request).along(held))
        pointwise = _log_likelihood(chosen, observed, groups["posterior"].assign(held))
        groups["log_likelihood"] = like_data(pointwise, "chain", "draw").drop_attrs()
    return without_gaps(groups)


def _is_coupled(chain: Chain, params: xr.Dataset) -> bool:
    return (law := chain.linear_law(params)) is not None and law.system.is_coupled


def _check_stages(fitted: FittedPlan, chain: Chain, request: Request) -> None:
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
        process = Process(margin, temporal, Independent().law(chain.domain, params))
        if margin.censors:
            terms = conditional(process, values, times, ~np.isnan(values))
        else:
            innovations, log_slopes = process.whiten(values, times)
            terms = log_slopes - (innovations**2 + np.log(2 * np.pi)) / 2
        terms[~np.isfinite(terms)] = np.nan
        result[at] = np.where(process.impossible(values, times), _IMPOSSIBLE, terms)
    return result
