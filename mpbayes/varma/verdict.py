"""What `diagnose` found, in a few lines: what is off, and which option addresses it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

_FALSE_ALARM = 0.002  # the chance of one, for each check
_FEWEST_RUNS = 3


@dataclass(frozen=True)
class _Check:
    what: str
    statistic: Callable[[xr.Dataset], xr.DataArray]  # its entries are averaged
    tolerance: float  # of its log, if it is `positive`
    remedies: dict[str, str]  # by a word that a model's repr has if it already uses that one
    positive: bool = True


def _tail(found: xr.Dataset) -> xr.DataArray:
    low, high = (found["site_quantile"].sel(probability=p, drop=True) for p in (0.01, 0.99))
    return (high - found["level"]) / (found["level"] - low).where(found["level"] > low)


def _unevenness(values: xr.DataArray) -> xr.DataArray:
    return values.std("season")


_COUPLED, _LEARNT = {"CoupledAR": "CoupledAR()"}, {"Nonstationary": "Nonstationary()"}
_SPREAD = {"variance_covariates": "variance_covariates="}
_MARGIN = {"sinh_arcsinh": "margin=Margin('sinh_arcsinh'), or another family"}
_CHECKS = [
    _Check(
        "The sites' means lie from the fitted ones, in sds, by",
        lambda found: abs(found["offset"]) / found["variance"] ** 0.5,
        0.7,
        {"trend=True": "trend=True", "?": "a covariate that carries the change"},
    ),
    _Check("The sites' sd is", lambda found: found["variance"] ** 0.5, 0.12, _SPREAD),
    _Check(
        "The sites' lag-1 correlation is",
        lambda found: found["lag1_correlation"],
        0.07,
        {"?": "a higher p"} | _COUPLED,
        positive=False,
    ),
    _Check(
        "The global mean's sd is",
        lambda found: found["global_mean"] ** 0.5,
        0.18,
        _LEARNT | _COUPLED,
    ),
    _Check(
        "The regional means' sd is",
        lambda found: found["regional_mean"] ** 0.5,
        0.15,
        _LEARNT | _COUPLED,
    ),
    _Check(
        "The global mean's lag-1 correlation is",
        lambda found: found["global_mean_memory"].isel(lag=0),
        0.1,
        _COUPLED,
        positive=False,
    ),
    _Check(
        "The regional means' lag-1 correlation is",
        lambda found: found["regional_mean_memory"].isel(lag=0),
        0.08,
        _COUPLED,
        positive=False,
    ),
    _Check(
        "Adjacent cells differ by",
        lambda found: (found["east_west_contrast"] + found["north_south_contrast"]) ** 0.5,
        0.18,
        _LEARNT | {"pool=": "pool='phi'"},
    ),
    _Check("The upper tail, over the lower, is", _tail, 0.2, _MARGIN),
    _Check(
        "The sd varies over the year by",
        lambda found: _unevenness(found["seasonal_sd"]) / found["seasonal_sd"].mean("season"),
        0.5,
        {"variance_harmonics": "variance_harmonics=2", "?": "more harmonics"},
    ),
    _Check(
        "The memory varies over the year by",
        lambda found: _unevenness(found["seasonal_memory"]),
        0.5,
        {"'phi': ": "ARMA(seasonal={'phi': 2})"},
    ),
    _Check(
        "The share of zeros is",
        lambda found: found["dry_share"],
        0.03,
        {"zeros=True": "margin=Margin('extended_gpd', zeros=True)"},
        positive=False,
    ),
    _Check("Dry spells last", lambda found: found["dry_spell"], 0.12, {"?": "a higher p"}),
    _Check(
        "The share of times that are dry everywhere is",
        lambda found: found["all_dry_share"],
        0.05,
        _LEARNT | {"Seasonal": "Seasonal(spatial)"},
        positive=False,
    ),
]


def findings(real: xr.Dataset, runs: xr.Dataset, model: str) -> list[str]:
    """The checks on which the data differ from the runs by much, and by more than runs differ."""
    lines, count = [], runs.sizes["run"]
    for check in _CHECKS:
        try:
            pair = [check.statistic(each) for each in (real.expand_dims("run"), runs)]
        except (KeyError, IndexError):  # these data have no such statistic
            continue
        values = xr.concat(pair, "run").transpose("run", ...).values.reshape(count + 1, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.log(values) if check.positive else values
        if not (known := np.isfinite(values).all(axis=0)).any():
            continue
        own, *others = values[:, known].mean(axis=1)
        usual, chance = np.mean(others), 0.0
        if count >= _FEWEST_RUNS:
            chance = stats.t.isf(_FALSE_ALARM / 2, count - 1) * np.std(others, ddof=1)
        if abs(own - usual) > max(check.tolerance, chance * np.sqrt(1 + 1 / count)):
            own, usual = np.exp([own, usual]) if check.positive else (own, usual)
            options = [text for word, text in check.remedies.items() if word not in model]
            remedy = (
                f"Try {', or '.join(options)}." if options else "No further option addresses it."
            )
            lines.append(
                f"{check.what} {own:.3g} in the data, and {usual:.3g} in the runs. {remedy}"
            )
    return lines


def verdict(lines: list[str], score: float, runs: int) -> str:
    head = f"Score {score:.4g}. "
    if runs < _FEWEST_RUNS:
        head += f"With fewer than {_FEWEST_RUNS} runs, chance cannot be told from a fault. "
    if not lines:
        return head + "No check of spread, memory, tails or seasons shows a clear fault."
    return head + "What is off:\n" + "\n".join(f"- {line}" for line in lines)
