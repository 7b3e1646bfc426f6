"""What `diagnose` found, in a few lines: what is off, and which option addresses it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

from mpbayes.parts.domain import SEASON
from mpbayes.varma.checks.criteria import OF_LINKS, OF_THE_MEAN, OF_THE_REST, Check

Remedy = Callable[[str], str]  # advises on a fault

_SURE, _LIKELY = 0.005, 0.05  # the chances of a false alarm, for each check
_PERHAPS = "(Less sure.) "
_FEWEST_RUNS = 3
_BIAS = 6  # over the number of training fields: about that of a fit's memory or log sd
# A fault that another may cause shares the remedy of the first such that is found.
_CAUSES = {
    "skew": ["zeros"],
    "totals": ["zeros"],
    "tails": ["zeros", "spread", "seasonal spread", "daily spread"],
    "joint extremes": ["zeros", "large scales", "tails", "memory", "slow large scales"],
    "lagged links": ["links"],
}


@dataclass(frozen=True)
class _Finding:
    text: str
    fault: str
    sure: bool


def findings(
    real: xr.Dataset, runs: xr.Dataset, remedy: Remedy, fields: tuple[int, int]
) -> list[str]:
    """The checks on which the data differ from the runs by much, and by more than runs differ.

    ``fields`` count those that were fitted, and those held out.
    """
    found = _failed(OF_THE_MEAN, real, runs, fields)
    if any(each.sure for each in found):
        return [*_lines(found, remedy), "A wrong mean upsets the other checks, so mend it first."]
    alone = real["variance"].count() < 2
    checks = [each for each in OF_THE_REST if not (alone and each.areal)]
    return _lines(found + _failed(checks, real, runs, fields), remedy)


def on_links(
    real: xr.Dataset, runs: xr.Dataset, remedy: Remedy, fields: tuple[int, int]
) -> list[str]:
    """As `findings`, between variables."""
    return _lines(_failed(OF_LINKS, real, runs, fields), remedy)


def _lines(found: list[_Finding], remedy: Remedy) -> list[str]:
    """One for each remedy. What is less sure is left out if that remedy is due anyway."""
    plain = {each.fault for each in found if each.sure}

    def root(fault: str) -> str:
        return next((root(cause) for cause in _CAUSES.get(fault, ()) if cause in plain), fault)

    advice = {fault: remedy(fault) for fault in {root(each.fault) for each in found}}
    groups: dict[str, list[_Finding]] = {}
    for each in found:
        groups.setdefault(advice[root(each.fault)], []).append(each)
    lines = []
    for text, group in groups.items():
        sure = [each for each in group if each.sure]
        told = " ".join(each.text for each in sure or group)
        lines.append(f"{'' if sure else _PERHAPS}{told} {text}")
    return sorted(lines, key=lambda line: line.startswith(_PERHAPS))


def _failed(
    checks: list[Check], real: xr.Dataset, runs: xr.Dataset, fields: tuple[int, int]
) -> list[_Finding]:
    both, found = xr.concat([real.expand_dims("run"), runs], "run", data_vars="all"), []
    for check in checks:
        try:
            statistic = check.statistic(both)
        except (KeyError, IndexError):  # these data have no such statistic
            continue
        found += _judged(check, statistic, fields)
    return found


@np.errstate(divide="ignore", invalid="ignore")
def _judged(check: Check, statistic: xr.DataArray, fields: tuple[int, int]) -> list[_Finding]:
    """The data are the first along the dim "run". It gives one finding, or none."""
    apart = {dim: statistic.sizes[dim] for dim in check.apart if dim in statistic.dims}
    values = statistic.transpose("run", *apart, ...).values
    values = values.reshape(len(values), math.prod(apart.values()), -1)
    values = np.log(values) if check.positive else values
    known = np.isfinite(values).all(axis=0)
    if not (tested := known.any(axis=1).sum()):
        return []
    own, *others = np.where(known, values, 0).sum(axis=2) / known.sum(axis=1)
    usual, chance, count = np.mean(others, axis=0), np.zeros((2, 1)), len(others)
    if count >= _FEWEST_RUNS:
        levels = np.array([[_SURE], [_LIKELY]]) / (2 * tested)
        chance = stats.t.isf(levels, count - 1) * np.std(others, axis=0, ddof=1)
    # The fit has its own error, as if it were one more run of the training data's length.
    widening = 1 + fields[1] / fields[0]
    if check.of_misfit:
        excess = own - np.minimum(usual * widening, usual + 0.2)
    else:
        excess, chance = abs(own - usual), chance * np.sqrt(widening + 1 / count)
    sure, likely = excess > np.maximum(check.tolerance, chance) + _BIAS / fields[0]
    if not likely.any():
        return []
    worst = int(np.argmax(np.where(sure if sure.any() else likely, excess, 0)))
    at = dict(zip(apart, np.unravel_index(worst, list(apart.values())), strict=True))
    labels = {dim: _worded(dim, statistic[dim].values[k]) for dim, k in at.items()}
    what = check.what.format(**{SEASON: ""} | labels)
    pair = np.exp([own, usual]) if check.positive else np.array([own, usual])
    text = f"{what} {pair[0, worst]:.3g} in the data, and {pair[1, worst]:.3g} in the runs."
    return [_Finding(text, check.fault, bool(sure.any()))]


def _worded(dim: str, label: object) -> str:
    if dim == SEASON:
        return f", in season {label},"
    return f"a {label}" if dim == "span" and str(label).isalpha() else str(label)


def verdict(lines: list[str], score: float, runs: int) -> str:
    head = f"Score {score:.4g}. "
    if runs < _FEWEST_RUNS:
        head += f"With fewer than {_FEWEST_RUNS} runs, chance cannot be told from a fault. "
    clear = "No check of the mean, spread, memory, tails or seasons shows a clear fault."
    head += clear if all(_PERHAPS in line for line in lines) else "What is off:"
    return "\n- ".join([head, *lines])
