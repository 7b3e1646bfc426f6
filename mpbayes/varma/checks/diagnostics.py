"""Checks of a fitted emulator against data that it has not seen."""

import copy
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from mpbayes.compute.threads import Seed, spawn
from mpbayes.data.panel import Panel
from mpbayes.data.space import VARIABLE, Space
from mpbayes.parts.domain import Times
from mpbayes.stepwise.arguments import whole_number
from mpbayes.temporal.linear import LinearLaw
from mpbayes.varma import whitening
from mpbayes.varma.censoring.density import completions, latent_of
from mpbayes.varma.checks import cycles, extremes, memory, remedies, verdict
from mpbayes.varma.checks.cautions import about
from mpbayes.varma.checks.cycles import Calendar, mean_of
from mpbayes.varma.checks.measure import Measure, mean_over, regions_of
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.pieces import Piece, over_pieces
from mpbayes.varma.process import Process
from mpbayes.varma.scoring import Score, scores

Generators = list[np.random.Generator]

_LAGS, _MANY_ZEROS = 10, 0.05
_MEANING = (
    {
        "score": "mean joint log density per value",
        "variance_ratio": "variance about the fitted mean, simulated over real",
        "lag1_correlation": "lag-1 correlation about the fitted mean",
        "global_mean_sd": "standard deviation of the global mean about its fitted value",
        "global_innovation_sd": "standard deviation of the global-mean innovation",
        "regional_mean_sd": "standard deviation of each region's mean about its fitted value",
        "north_south_contrast": "variance of the difference from the next cell in latitude",
        "east_west_contrast": "variance of the difference from the next cell in longitude",
        "whiteness_p": "Ljung-Box p-value of the residuals",
        "normality_p": "Jarque-Bera p-value of the residuals",
        "region_of_site": "the region that each site is in",
        "impossible": "number of values beyond a bound of the margin, which the score leaves out",
    }
    | memory.MEANING
    | extremes.MEANING
    | cycles.MEANING
)
_SOURCES = pd.Index(["real", "simulated"], name="source")


def diagnose(
    emulator: Emulator,
    panel: Panel,
    times: Times,
    runs: int,
    seed: Seed,
    score: Score | None = None,
) -> xr.Dataset:
    """Each statistic of some data, and its mean over runs with the same gaps."""
    chain, space, process = emulator.chain, emulator.layout.space, emulator.process
    calendar = Calendar.of(emulator.layout.time, chain.seasons or chain.domain.calendar())
    runs = whole_number("runs", runs, 1)
    score = score or scores([emulator], [(panel, times)])[0]
    fields = (
        emulator.layout.member_count * len(emulator.layout.time.stamps),
        0 if emulator.is_of(panel) else int(panel.present.sum()),
    )
    generators = spawn(seed, runs)

    def over(function: Callable[..., Any], own: Emulator, panel: Panel, times: Times) -> list[Any]:
        work = partial(function, own.process, own.layout.space, calendar, generators)
        return over_pieces(work, [(panel, times)], [process], overlap=False)

    parts, lines = [], []
    for name, own in emulator.by_variable.items():
        data = panel.of_variable(name), times.select(site=space.sites_of(name))
        found, real, simulated = _joined(over(_of_piece, own, *data))
        remedy = partial(remedies.advice, chain, name, panel, times)
        lines += about(name, verdict.findings(real, simulated, remedy, fields))
        parts.append(found)
    result = parts[0]
    if space.variables:
        labels = pd.Index(space.variables, name=VARIABLE)
        result = xr.concat(parts, labels, data_vars="all", join="outer")
        links = mean_over(xr.concat(over(_links, emulator, panel, times), "piece"), ["piece"])
        real, simulated = links.isel(run=0), links.isel(run=slice(1, None))
        result.update(xr.concat([real, mean_over(simulated, ["run"])], _SOURCES))
        remedy = partial(remedies.advice, chain, space.variables[0], panel, times)
        lines += verdict.on_links(real, simulated, remedy, fields)
    result["impossible"] = space.unflatten(score.impossible)
    result["score"] = score.mean
    return xr.Dataset(
        {k: result[k].assign_attrs(long_name=v) for k, v in _MEANING.items() if k in result},
        attrs={"verdict": verdict.verdict(lines, score.mean, runs)},
    )


def _runs(process: Process, piece: Piece, runs: Generators) -> Iterator[np.ndarray]:
    for first in runs:
        rng = copy.deepcopy(first)
        rng = (
            np.random.default_rng([int(rng.integers(2**62)), piece.number]) if piece.number else rng
        )
        yield process.run_like(rng, piece.values, piece.times)


def _fitted_means(process: Process, times: Times) -> np.ndarray:
    return np.stack([process.mean(times.select(m)) for m in range(len(times.table))])


def _links(
    process: Process, space: Space, calendar: Calendar, runs: Generators, piece: Piece
) -> xr.Dataset:
    """The correlations between variables, in the data and then in each run."""
    means, ticks = _fitted_means(process, piece.times), piece.times.ticks
    every = itertools.chain([piece.values], _runs(process, piece, runs))
    found = [cycles.between_variables(y - means, ticks, space, calendar.seasons) for y in every]
    return xr.concat(found, "run")


def _of_piece(
    process: Process, space: Space, calendar: Calendar, runs: Generators, piece: Piece
) -> tuple[xr.Dataset, xr.Dataset]:
    """The statistics of the data and then of each run; and what only the data have."""
    values, times, regions = piece.values, piece.times, regions_of(space, process.active)
    count = np.count_nonzero(~np.isnan(values))
    zeros = process.margin.censors or (values == 0).sum() > _MANY_ZEROS * count
    measure = Measure(
        process, space, times, regions, _fitted_means(process, times), bool(zeros), calendar
    )
    found = list(map(measure, itertools.chain([values], _runs(process, piece, runs))))
    whiteness, normality = _residual_tests(_residuals(process, values, times))
    others = {
        "whiteness_p": space.unflatten(whiteness),
        "normality_p": space.unflatten(normality),
        "region_of_site": space.unflatten(np.where(process.active, regions, np.nan)),
        "count": count,
        "middle": times.ticks.mean(),
    }
    return xr.concat(found, "run", data_vars="all"), xr.Dataset(others)


def _joined(
    pieces: list[tuple[xr.Dataset, xr.Dataset]],
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """The result; and the statistics behind it, of the data and of each run.

    Those of several pieces are averaged, and their p-values combined by Fisher's method.
    """
    found, others = (
        xr.concat(each, "piece", data_vars="all") for each in zip(*pieces, strict=True)
    )
    offsets, middle = found["offset"], others["middle"] - others["middle"].mean()
    found = found.weighted(others["count"]).mean("piece")
    if variance := float(middle.var()):  # a drift shows between stretches of time, not within one
        found["drift"] = (offsets * middle).mean("piece") * (12 / variance) ** 0.5
    real, simulated = found.isel(run=0), found.isel(run=slice(1, None))
    both = xr.concat([real, simulated.mean("run")], _SOURCES, data_vars="all")
    for name in ("global_mean", "global_innovation", "regional_mean"):
        both[f"{name}_sd"] = both[name] ** 0.5
    for name in ("whiteness_p", "normality_p"):
        p = others[name].clip(1e-300)
        sums, count = -2 * np.log(p.fillna(1).values).sum(axis=0), p.count("piece")
        both[name] = count.copy(data=scipy.stats.chi2.sf(sums, 2 * count.values))
    both["variance_ratio"] = simulated["variance"].mean("run") / real["variance"].where(
        real["variance"] > 0
    )
    return both.assign(region_of_site=others["region_of_site"][0]), real, simulated


def _residuals(process: Process, values: np.ndarray, times: Times) -> np.ndarray:
    """With a draw for each censored value, so that under the model they are white and normal."""
    if not process.margin.censors:
        return process.whiten(values, times)[0]
    dynamics = process.linear("diagnose data with zeros").system.own
    drawn = completions(process, latent_of(process, values, times), times.ticks, 1)[0]
    return whitening.residuals(LinearLaw.standard(dynamics, process.active), drawn[..., 0], times)


def _residual_tests(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ljung–Box and Jarque–Bera p-values by site, with members pooled and gaps left out."""
    count = (~np.isnan(residuals)).sum(axis=(0, 1))
    z = residuals - mean_of(residuals)
    z = z / np.sqrt(np.where(count > 2, mean_of(z**2), np.nan))
    lags, statistic = min(_LAGS, max(z.shape[1] // 5, 1)), np.zeros(z.shape[2])
    for lag in range(1, lags + 1):
        products = z[:, lag:] * z[:, :-lag]
        statistic += np.nansum(products, axis=(0, 1)) * mean_of(products)
    skewness, kurtosis = mean_of(z**3), mean_of(z**4) - 3
    whiteness = scipy.stats.chi2.sf(statistic * (count + 2) / np.maximum(count, 1), lags)
    return whiteness, scipy.stats.chi2.sf(count * (skewness**2 / 6 + kurtosis**2 / 24), 2)
