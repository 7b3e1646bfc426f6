"""Checks of a fitted emulator against data that it has not seen."""

import copy
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from mpbayes.compute.threads import Seed, spawn
from mpbayes.data.panel import Panel
from mpbayes.data.space import VARIABLE, Space
from mpbayes.parts.domain import Seasons, Times
from mpbayes.spatial.neighbors import maximin_order
from mpbayes.stepwise.arguments import whole_number
from mpbayes.temporal.linear import LinearLaw
from mpbayes.varma import whitening
from mpbayes.varma.censoring.density import completions
from mpbayes.varma.checks import cycles, extremes, memory, remedies, verdict
from mpbayes.varma.checks.cautions import about
from mpbayes.varma.checks.cycles import mean_of
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.pieces import Piece, over_pieces
from mpbayes.varma.process import Process
from mpbayes.varma.scoring import Score, scores

Generators = list[np.random.Generator]

_REGIONS, _LAGS, _MANY_ZEROS = 12, 10, 0.05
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
    seasons, runs = chain.seasons or chain.domain.calendar(), whole_number("runs", runs, 1)
    score = score or scores([emulator], [(panel, times)])[0]
    fields = (
        emulator.layout.member_count * len(emulator.layout.time.stamps),
        int(panel.present.sum()),
    )
    generators = spawn(seed, runs)

    def over(function: Callable[..., Any], own: Emulator, panel: Panel, times: Times) -> list[Any]:
        work = partial(function, own.process, own.layout.space, seasons, generators)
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
        result["variable_correlation"] = xr.concat(
            over(_links, emulator, panel, times), "piece"
        ).mean("piece")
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
    process: Process, space: Space, seasons: Seasons | None, runs: Generators, piece: Piece
) -> xr.DataArray:
    means = _fitted_means(process, piece.times)

    def measure(each: np.ndarray) -> xr.DataArray:
        return cycles.between_variables(each - means, piece.times.ticks, space, seasons)

    simulated = xr.concat(list(map(measure, _runs(process, piece, runs))), "run")
    return xr.concat([measure(piece.values), _mean(simulated, ["run"])], _SOURCES)


def _of_piece(
    process: Process, space: Space, seasons: Seasons | None, runs: Generators, piece: Piece
) -> tuple[xr.Dataset, xr.Dataset]:
    """The statistics of the data and then of each run; and what only the data have."""
    values, times, regions = piece.values, piece.times, _regions(space, process.active)
    count = np.count_nonzero(~np.isnan(values))
    zeros = process.margin.censors or (values == 0).sum() > _MANY_ZEROS * count
    measure = _Measure(
        process, space, times, regions, _fitted_means(process, times), bool(zeros), seasons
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


@dataclass(frozen=True)
class _Measure:
    process: Process
    space: Space
    times: Times
    regions: np.ndarray
    means: np.ndarray  # (member or 1, time, site)
    zeros: bool
    seasons: Seasons | None

    def __call__(self, values: np.ndarray) -> xr.Dataset:
        process, space, law = self.process, self.space, self.process.temporal
        x = np.where(process.active, values - self.means, np.nan)
        errors = process.whiten(values, self.times)[0]
        for member, own in enumerate(errors):
            own *= law.scale(self.times.select(member))
        errors = errors[whitening.after_lags(law, whitening.presence(values))]
        area = space.area
        by_region = area[:, None] * (self.regions[:, None] == np.arange(self.regions.max() + 1))
        rows, variance = x.reshape(-1, space.size), mean_of(x**2)
        found = {
            "variance": space.unflatten(variance),
            "lag1_correlation": space.unflatten(mean_of(x[:, 1:] * x[:, :-1]) / variance),
            "global_mean": xr.DataArray(_variance_of_means(rows, area[:, None])[0]),
            "global_innovation": xr.DataArray(_variance_of_means(errors, area[:, None])[0]),
            "regional_mean": xr.DataArray(_variance_of_means(rows, by_region), dims="region"),
        }
        active = np.where(process.active, values, np.nan)
        found |= {"offset": space.unflatten(mean_of(x)), "level": space.unflatten(mean_of(active))}
        rise = np.linspace(-1, 1, x.shape[1])[:, None] + 0 * x
        rise -= mean_of(rise)
        found["drift"] = space.unflatten(2 * mean_of(rise * x) / (mean_of(rise**2) + 1e-300))
        found |= memory.of_means(_means(x, np.column_stack([area, by_region])))
        found |= extremes.tails(active, space, area)
        found |= extremes.spells(active, space) if self.zeros else {}
        if self.seasons:
            found |= cycles.of_sites(active, x, self.times.ticks, space, self.seasons)
        if space.grid_dims:
            field = space.unflatten(rows, "row")
            for name, role, dim in zip(
                ["north_south", "east_west"], ["lat", "lon"], space.grid_dims, strict=True
            ):
                ordered = field.sortby(str(space.name(role)))
                squares = (ordered - ordered.shift({dim: -1})) ** 2
                by_latitude = _mean(squares, ["row", space.grid_dims[1]])
                found[f"{name}_contrast"] = by_latitude.reindex_like(field)
        return xr.Dataset(found)


def _residuals(process: Process, values: np.ndarray, times: Times) -> np.ndarray:
    """With a draw for each censored value, so that under the model they are white and normal."""
    if not process.margin.censors:
        return process.whiten(values, times)[0]
    dynamics = process.linear("diagnose data with zeros").system.own
    x, censored = process.anomalies(values, times)
    x = x - process.driven(x, censored, times)
    drawn = completions(dynamics, process.spatial, x, censored, times.ticks, process.active, 1)
    return whitening.residuals(LinearLaw.standard(dynamics, process.active), drawn[..., 0], times)


def _mean(values: xr.DataArray, dims: list[str]) -> xr.DataArray:
    """xarray's own silences a warning, which is not safe on several threads."""
    return values.sum(dims) / values.count(dims)


def _means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = ~np.isnan(values) @ weights
    return np.nan_to_num(values) @ weights / np.where(total > 0, total, np.nan)


def _variance_of_means(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return mean_of(_means(rows, weights) ** 2, 0)


def _regions(space: Space, active: np.ndarray) -> np.ndarray:
    """Each site's nearest among a few well-spread sites; one region if there are no positions."""
    regions = np.zeros(space.size, dtype=int)
    if space.on_sphere or space.name("x"):
        placed = active & np.isfinite(space.points).all(axis=1)
        points = space.points[placed]
        some = np.unique(points[:: max(len(points) // 1009, 1)], axis=0)
        count = int(np.clip(len(some) // 5, 1, _REGIONS))
        regions[placed] = scipy.cluster.vq.vq(points, some[maximin_order(some)[:count]])[0]
    return regions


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
