"""What `diagnose` found, in a few lines: what is off, and which option addresses it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import stats

_SURE, _LIKELY = 0.005, 0.05  # the chances of a false alarm, for each check
_PERHAPS = "(Less sure.) "
_FEWEST_RUNS = 3
_BIAS = 6  # over the number of training fields: about that of a fit's memory or log sd


@dataclass(frozen=True)
class _Check:
    what: str
    statistic: Callable[[xr.Dataset], xr.DataArray]  # its entries are averaged
    tolerance: float  # of its log, if it is `positive`
    fault: str  # as `remedies` names it
    positive: bool = True
    of_misfit: bool = False  # it is a distance from the fit, which the fit's own error adds to


def _tail(found: xr.Dataset) -> xr.DataArray:
    low, high = (found["site_quantile"].sel(probability=p, drop=True) for p in (0.01, 0.99))
    return (high - found["level"]) / (found["level"] - low).where(found["level"] > low)


def _share(square: Callable[[xr.Dataset], xr.DataArray], found: xr.Dataset) -> xr.DataArray:
    return square(found) / found["variance"]


def _unevenness(values: xr.DataArray) -> xr.DataArray:
    return values.std("season")


_OF_THE_MEAN = [
    _Check(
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
    ]
]
_CHECKS = [
    _Check("The sites' sd is", lambda found: found["variance"] ** 0.5, 0.12, "spread"),
    _Check(
        "The sites' lag-1 correlation is",
        lambda found: found["lag1_correlation"],
        0.07,
        "memory",
        positive=False,
    ),
    _Check(
        "The global mean's sd is",
        lambda found: found["global_mean"] ** 0.5,
        0.18,
        "large scales",
    ),
    _Check(
        "The regional means' sd is",
        lambda found: found["regional_mean"] ** 0.5,
        0.15,
        "large scales",
    ),
    _Check(
        "The global mean's lag-1 correlation is",
        lambda found: found["global_mean_memory"].isel(lag=0),
        0.1,
        "slow large scales",
        positive=False,
    ),
    _Check(
        "The regional means' lag-1 correlation is",
        lambda found: found["regional_mean_memory"].isel(lag=0),
        0.08,
        "slow large scales",
        positive=False,
    ),
    _Check(
        "Adjacent cells differ by",
        lambda found: (found["east_west_contrast"] + found["north_south_contrast"]) ** 0.5,
        0.18,
        "small scales",
    ),
    _Check("The upper tail, over the lower, is", _tail, 0.2, "skew"),
    _Check(
        "The sd varies over the year by",
        lambda found: _unevenness(found["seasonal_sd"]) / found["seasonal_sd"].mean("season"),
        0.5,
        "seasonal spread",
    ),
    _Check(
        "The memory varies over the year by",
        lambda found: _unevenness(found["seasonal_memory"]),
        0.5,
        "seasonal memory",
    ),
    _Check(
        "The share of zeros is",
        lambda found: found["dry_share"],
        0.03,
        "zeros",
        positive=False,
    ),
    _Check("Dry spells last", lambda found: found["dry_spell"], 0.12, "memory"),
    _Check(
        "The share of times that are dry everywhere is",
        lambda found: found["all_dry_share"],
        0.05,
        "dry everywhere",
        positive=False,
    ),
]


def findings(
    real: xr.Dataset, runs: xr.Dataset, remedy: Callable[[str], str], fields: tuple[int, int]
) -> list[str]:
    """The checks on which the data differ from the runs by much, and by more than runs differ.

    ``remedy`` advises on a fault. ``fields`` count those that were fitted, and those held out.
    """
    lines = _failed(_OF_THE_MEAN, real, runs, remedy, fields)
    if any(not line.startswith(_PERHAPS) for line in lines):
        return [*lines, "A wrong mean upsets the other checks, so mend it first."]
    alone = real["variance"].count() < 2
    checks = [each for each in _CHECKS if not (alone and " mean" in each.what)]
    return lines + _failed(checks, real, runs, remedy, fields)


def _failed(
    checks: list[_Check],
    real: xr.Dataset,
    runs: xr.Dataset,
    remedy: Callable[[str], str],
    fields: tuple[int, int],
) -> list[str]:
    # The fit has its own error, as if it were one more run of the training data's length.
    lines, count, widening = [], runs.sizes["run"], 1 + fields[1] / fields[0]
    for check in checks:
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
        usual, chance = np.mean(others), np.zeros(2)
        if count >= _FEWEST_RUNS:
            chance = stats.t.isf(np.array([_SURE, _LIKELY]) / 2, count - 1) * np.std(others, ddof=1)
        if check.of_misfit:
            excess = own - min(usual * widening, usual + 0.2)
        else:
            excess, chance = abs(own - usual), chance * np.sqrt(widening + 1 / count)
        sure, likely = excess > np.maximum(check.tolerance, chance) + _BIAS / fields[0]
        if likely:
            own, usual = np.exp([own, usual]) if check.positive else (own, usual)
            found = f"{check.what} {own:.3g} in the data, and {usual:.3g} in the runs."
            lines.append(f"{'' if sure else _PERHAPS}{found} {remedy(check.fault)}")
    return lines


def verdict(lines: list[str], score: float, runs: int) -> str:
    head = f"Score {score:.4g}. "
    if runs < _FEWEST_RUNS:
        head += f"With fewer than {_FEWEST_RUNS} runs, chance cannot be told from a fault. "
    clear = "No check of the mean, spread, memory, tails or seasons shows a clear fault."
    head += clear if all(_PERHAPS in line for line in lines) else "What is off:"
    return "\n- ".join([head, *lines])
