"""What the verdict of `diagnose` compares, and how far the data may be from the runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import xarray as xr

from mpbayes.data.space import OTHER, VARIABLE
from mpbayes.parts.domain import SEASON


@dataclass(frozen=True)
class Check:
    what: str  # with a field for each dim in `apart`
    statistic: Callable[[xr.Dataset], xr.DataArray]  # its entries are averaged
    tolerance: float  # of its log, if it is `positive`
    fault: str  # as `remedies` names it
    positive: bool = True
    of_misfit: bool = False  # it is a distance from the fit, which the fit's own error adds to
    areal: bool = False  # it says nothing new of a single site
    apart: tuple[str, ...] = ()  # dims along which entries are not averaged: the worst is told


def _tail(found: xr.Dataset) -> xr.DataArray:
    low, high = (found["site_quantile"].sel(probability=p, drop=True) for p in (0.01, 0.99))
    return (high - found["level"]) / (found["level"] - low).where(found["level"] > low)


def _share(square: Callable[[xr.Dataset], xr.DataArray], found: xr.Dataset) -> xr.DataArray:
    return square(found) / found["variance"]


def _unevenness(values: xr.DataArray, dim: str = SEASON) -> xr.DataArray:
    return values.std(dim)


def _of_sums(name: str, variance: str, found: xr.Dataset) -> xr.DataArray:
    """Over the sd of one step, so that it shows the memory alone."""
    return found[f"{name}_sum_sd"] / found[variance] ** 0.5


def _above_level(maxima: xr.DataArray, level: xr.DataArray) -> xr.DataArray:
    return maxima - maxima["steps"] * level


def _between(name: str, found: xr.Dataset) -> xr.DataArray:
    return found[name].where(found[VARIABLE] != found[VARIABLE + OTHER])


OF_THE_MEAN = [
    Check(
        f"The share of the variance about the fitted mean that is {what} is",
        partial(_share, square),
        0.1,
        fault,
        positive=False,
        of_misfit=True,
    )
    for what, square, fault in [
        ("a constant offset", lambda found: found["offset"] ** 2, "offset"),
        ("a steady drift", lambda found: found["drift"] ** 2 / 12, "drift"),
        ("a seasonal cycle", lambda found: found["seasonal_offset"].var("season"), "cycle"),
        ("a daily cycle", lambda found: found["hourly_offset"].var("hour"), "daily cycle"),
    ]
]
OF_THE_REST = [
    Check("The sites' sd is", lambda found: found["variance"] ** 0.5, 0.12, "spread"),
    Check(
        "The sites' lag-1 correlation is",
        lambda found: found["lag1_correlation"],
        0.07,
        "memory",
        positive=False,
    ),
    Check(
        "The global mean's sd is",
        lambda found: found["global_mean"] ** 0.5,
        0.18,
        "large scales",
        areal=True,
    ),
    Check(
        "The regional means' sd is",
        lambda found: found["regional_mean"] ** 0.5,
        0.15,
        "large scales",
        areal=True,
    ),
    Check(
        "The global mean's lag-1 correlation is",
        lambda found: found["global_mean_memory"].isel(lag=0),
        0.1,
        "slow large scales",
        areal=True,
        positive=False,
    ),
    Check(
        "The regional means' lag-1 correlation is",
        lambda found: found["regional_mean_memory"].isel(lag=0),
        0.08,
        "slow large scales",
        areal=True,
        positive=False,
    ),
    Check(
        "Adjacent cells differ by",
        lambda found: (found["east_west_contrast"] + found["north_south_contrast"]) ** 0.5,
        0.18,
        "small scales",
    ),
    Check("The upper tail, over the lower, is", _tail, 0.2, "skew"),
    Check(
        "The sd varies over the year by",
        lambda found: _unevenness(found["seasonal_sd"]) / found["seasonal_sd"].mean("season"),
        0.5,
        "seasonal spread",
    ),
    Check(
        "The sd varies over the day by",
        lambda found: _unevenness(found["hourly_sd"], "hour") / found["hourly_sd"].mean("hour"),
        0.5,
        "daily spread",
    ),
    Check(
        "The memory varies over the year by",
        lambda found: _unevenness(found["seasonal_memory"]),
        0.5,
        "seasonal memory",
    ),
    Check(
        "The share of values at or below 0 is",
        lambda found: found["dry_share"],
        0.03,
        "zeros",
        positive=False,
    ),
    Check("The mean is", lambda found: found["level"].where("dry_share" in found), 0.06, "totals"),
    Check("Dry spells last", lambda found: found["dry_spell"], 0.12, "memory"),
    Check(
        "The share of times that are dry everywhere is",
        lambda found: found["all_dry_share"],
        0.05,
        "dry everywhere",
        positive=False,
    ),
]
OF_THE_REST += [
    Check(
        f"Summed over {{span}}, {whose} sd is, in sds of one step,",
        partial(_of_sums, name, variance),
        0.18,
        fault,
        areal=name != "site",
        apart=("span",),
    )
    for whose, name, variance, fault in [
        ("the sites'", "site", "variance", "slow memory"),
        ("the global mean's", "global", "global_mean", "slow large scales"),
        ("the regional means'", "regional", "regional_mean", "slow large scales"),
    ]
]
OF_THE_REST += [
    Check(
        "The sites' yearly maximum is above their mean by",
        lambda found: _above_level(found["site_maximum"].sel(steps=1), found["level"]),
        0.1,
        "tails",
    ),
    Check(
        "The sites' yearly minimum is below their mean by",
        lambda found: (found["level"] - found["site_minimum"]).where("dry_share" not in found),
        0.1,
        "tails",
    ),
    Check(
        "The sites' yearly maximum over 5 steps is above their mean by",
        lambda found: _above_level(found["site_maximum"].sel(steps=5), found["level"]),
        0.12,
        "joint extremes",
    ),
    Check(
        "The areal yearly maximum over {steps} step(s) is above its mean by",
        lambda found: _above_level(found["areal_maximum"], found["areal_level"]),
        0.12,
        "joint extremes",
        areal=True,
        apart=("steps",),
    ),
    Check(
        "The chance that a site passes its 99% point when another does is",
        lambda found: found["joint_exceedance"],
        0.25,
        "joint extremes",
    ),
    Check(
        "The longest 1% of areal dry spells last over",
        lambda found: found["areal_dry_spell"],
        0.22,
        "slow large scales",
        areal=True,
    ),
]
OF_LINKS = [
    Check(
        f"The correlation of {{{VARIABLE}}} with {{{VARIABLE + OTHER}}}{when}{{{SEASON}}} is",
        partial(_between, name),
        0.12,
        fault,
        positive=False,
        apart=(VARIABLE, VARIABLE + OTHER, SEASON),
    )
    for name, when, fault in [
        ("variable_correlation", "", "links"),
        ("variable_lag_correlation", " one step later", "lagged links"),
    ]
]
