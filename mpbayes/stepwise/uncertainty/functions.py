"""Intervals of any function of a fit's estimates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.threads import Seed, spawn
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.predict.subsets import from_posterior
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.sample.posterior import sample
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.uncertainty import bootstrap
from mpbayes.stepwise.uncertainty.ranges import limits_of
from mpbayes.stepwise.uncertainty.refit import approximate, refits
from mpbayes.stepwise.uncertainty.replicates import Replicates

_FEWEST_DRAWS, _DRAWS_A_REFIT = 400, 8


def intervals(
    fitted: FittedPlan,
    function: Callable[[xr.Dataset], Any],
    level: float,
    replicates: int,
    seed: Seed,
    progressbar: bool,
) -> xr.DataArray | xr.Dataset:
    """By the bootstrap where that shows all the error, and otherwise from the posterior."""
    share = bootstrap.Bootstrap(level, replicates, seed, progressbar).share
    arrays = _arrays(estimate := function(fitted.params))

    def flat(params: xr.Dataset) -> np.ndarray:
        given = _arrays(function(params))
        if {k: a.sizes for k, a in given.items()} != {k: a.sizes for k, a in arrays.items()}:
            raise ValueError(
                "`of` must give the same dims at any estimates. Keep NaN, as `where` does."
            )
        return np.concatenate(
            [given[k].transpose(*a.dims) for k, a in arrays.items()], None, dtype=float
        )

    if (source := bootstrap.for_functions(fitted)) is not None:
        bounds = bootstrap.intervals_of(fitted, source, flat, level, replicates, seed, progressbar)
    else:
        bounds = of_posterior(fitted, flat, share, max(replicates, 500), seed, progressbar)
    parts = np.split(bounds, np.cumsum([a.size for a in arrays.values()])[:-1], axis=1)
    given = {
        name: array.expand_dims(bound=["lower", "upper"]).copy(data=own.reshape(2, *array.shape))
        for (name, array), own in zip(arrays.items(), parts, strict=True)
    }
    return xr.Dataset(given) if isinstance(estimate, xr.Dataset) else given[""]


def of_posterior(
    fitted: FittedPlan,
    function: Callable[[xr.Dataset], np.ndarray],
    share: float,
    count: int,
    seed: Seed,
    progressbar: bool,
) -> np.ndarray:
    """(lower and upper, ...), each beyond a ``share`` of the draws. A chain has ``count``."""
    request = Request(count, seed=seed, progressbar=progressbar, var_names=fitted.continuous)
    draws = from_posterior(fitted, sample(fitted, request)["posterior"], request.total)
    tails = bootstrap.Tails(function(fitted.params).shape, int(share * (request.total + 1)) + 2)
    for k in range(request.total):
        values = {n: draws[n][k] if n in draws else a.values for n, a in fitted.arrays.items()}
        tails.add(function(fitted.params.copy(data=values))[None])
    return np.where(tails.count > request.total / 2, tails.quantiles(share), np.nan)


@double_precision
def of_few_refits(
    fitted: FittedPlan,
    source: Replicates,
    function: Callable[[xr.Dataset], np.ndarray],
    share: float,
    replicates: int,
    seed: Seed,
    progressbar: bool,
) -> np.ndarray:
    """As `of_posterior`, with draws from Student's t, whose covariance is that of a few refits."""
    *streams, rng = spawn(seed, replicates + 1)
    noisy, limits = approximate(fitted), limits_of(fitted)
    draws = max(_FEWEST_DRAWS, _DRAWS_A_REFIT * replicates, 2 * int(5 / share))
    runs = list(
        refits(
            fitted, lambda k: source.draw(streams[k]), replicates, noisy, rng, "refits", progressbar
        )
    )
    loadings, logged = {}, {}
    for name in fitted.continuous:
        estimate, own = fitted.arrays[name].values, np.concatenate([run[name] for run in runs])
        logged[name] = (limits[name][0] == 0) & (limits[name][1] > 1e300) & (estimate > 0)
        with np.errstate(all="ignore"):
            changes = np.ma.masked_invalid(
                np.where(logged[name], np.log(own / estimate), own - estimate)
            )
            count = changes.count(axis=0)
            centred = (changes - changes.mean(axis=0)).filled(0) / np.sqrt(count - 1)
        lost = (count < replicates / 2) & ~np.isnan(estimate)
        loadings[name] = np.where(lost, np.nan, np.nan_to_num(centred))
    weights = rng.standard_normal((draws // 2, replicates))
    weights *= np.sqrt((replicates - 1) / rng.chisquare(replicates - 1, (len(weights), 1)))
    values = {name: array.values for name, array in fitted.arrays.items()}
    tails = bootstrap.Tails(function(fitted.params).shape, int(share * (draws + 1)) + 2)
    for weight in np.vstack([weights, -weights]):
        drawn = dict(values)
        for name, own in loadings.items():
            change = np.tensordot(weight, own, 1)
            moved = np.where(
                logged[name], values[name] * np.exp(change * logged[name]), values[name] + change
            )
            drawn[name] = np.clip(moved, *limits[name])
        tails.add(function(fitted.params.copy(data=drawn))[None])
    return np.where(tails.count > draws / 2, tails.quantiles(share), np.nan)


def _arrays(result: Any) -> dict[Any, xr.DataArray]:
    if isinstance(result, xr.Dataset):
        return dict(result.items())
    if not isinstance(result, xr.DataArray | float | int | np.ndarray | np.generic):
        raise TypeError(f"`of` must return a DataArray or a Dataset, not {type(result).__name__}.")
    return {"": result if isinstance(result, xr.DataArray) else xr.DataArray(result)}
