"""The log predictive density of new values, each given the fit and any values before it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from mpbayes.compute.threads import Seed, spawn
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.predict.cohort import Cohort
from mpbayes.stepwise.predict.evaluation import evaluated, predicting
from mpbayes.stepwise.predict.extension import Extension, Growth
from mpbayes.stepwise.predict.layout import DRAW, gaps_in, laid_out, on_gaps
from mpbayes.stepwise.results.fitted import FittedPlan, Versions
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.uncertainty.observations import responses_of

DRAWS = 2000  # of the parameters, if those are not simply the estimates
_FEWEST, _MOST_ROUGH = 3, 0.05  # effective draws of a value; and the share that may have fewer

By = str | Sequence[str] | None


@dataclass(frozen=True)
class Scores:
    """By the data's variables that were observed; laid out like the new data, with NaN at gaps."""

    densities: dict[str, xr.DataArray]
    measures: dict[str, list[tuple[bool, xr.DataArray]]]  # of each law: if discrete, and its values
    new: xr.Dataset
    in_place: bool  # whether each density is at its own row, and not just within its subset
    over: set[str]
    is_series: bool

    def sums(self, by: By) -> tuple[xr.DataArray, xr.DataArray]:
        """The totals, and the numbers of values."""
        names = [by] if isinstance(by, str) else list(by or ())
        if not self.in_place and set(names) - self.over:
            raise ValueError(
                "The model scores only some of each subset's rows, so `by` can only be among "
                f"{sorted(self.over)}."
            )
        parts = [self._summed(array, names) for array in self.densities.values()]
        total, count = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
        return total, count

    def _summed(self, array: xr.DataArray, by: list[str]) -> tuple[xr.DataArray, xr.DataArray]:
        if set(by) <= set(array.dims):
            rest = [dim for dim in array.dims if dim not in by]
            return array.sum(rest), array.count(rest)
        if unknown := [name for name in by if name not in {*self.new.variables, *array.coords}]:
            raise ValueError(f"`by` is {unknown[0]!r}, which is not in the new data.")
        labels = (array[name] if name in array.coords else self.new[name] for name in by)
        columns = [label.variable.set_dims(array.sizes).values.ravel() for label in labels]
        grouped = pd.Series(array.values.ravel()).groupby(columns)
        return tuple(each.rename_axis(by).to_xarray() for each in (grouped.sum(), grouped.count()))

    def mean(self, by: By) -> xr.DataArray:
        total, count = self.sums(by)
        if not count.any():
            raise ValueError("The new data have no value that the model can score.")
        return (total / count.where(count > 0)).rename("score")

    @property
    def impossible(self) -> int:
        return sum(int(np.isneginf(array).sum()) for array in self.densities.values())


@double_precision
def scores(fitted: FittedPlan, new: xr.Dataset, posterior: Versions | None, seed: Seed) -> Scores:
    steps, lines = predicting(fitted), list[str]()
    densities: dict[str, list[xr.DataArray]] = {}
    measures: dict[str, list[tuple[bool, xr.DataArray]]] = {}
    in_place, is_series, taken = True, False, Counter[Any]()
    for step, rng in zip(steps, spawn(seed, len(steps)), strict=True):
        extension = Extension(fitted, step, new, fills_gaps=False)
        if name := extension.has_sum_of_rows():
            raise ValueError(
                f"{name!r}, of step {step.name!r}, sums over the rows, so the new ones' part of it "
                "cannot be scored. Write it with a term for each row, as pm.Censored does."
            )
        lines += [f"{line}. They are not scored" for line in extension.lacking]
        is_series |= extension.is_series
        laws = extension.cohorts[0].group.trace.observed
        seen = {cohort: extension.measured(cohort, "observed") for cohort in extension.terms}
        for name, values in _densities(extension, posterior, rng, lines).items():
            growths = {cohort: extension.terms[cohort][name] for cohort in values}
            sources = responses_of(fitted, step, name if name in laws else None)
            key = ", ".join(sorted(sources)) or "a Potential"
            spots, exact = _spots(extension, growths, taken, key)
            array = _placed(extension, name, values, spots)
            if len(sources) == 1:  # a comparison or a cast would count a gap as a value
                array = array.where(~gaps_in(extension, key, array))
            densities.setdefault(key, []).append(array)
            in_place &= exact
            lines += on_gaps(extension, [array])
            if name in laws:
                own = {c: g.of(seen[c][name].values[None]) for c, g in growths.items()}
                measure = laws[name].discrete, _placed(extension, name, own, spots)
                measures.setdefault(key, []).append(measure)
    warn_once(list(dict.fromkeys(lines)), "The score needs attention.")
    summed = {key: xr.concat(each, DRAW).sum(DRAW, min_count=1) for key, each in densities.items()}
    over = set.intersection(*(set(step.over) for step in steps))
    return Scores(summed, measures, new, in_place, over, is_series)


def _densities(
    extension: Extension, posterior: Versions | None, rng: np.random.Generator, lines: list[str]
) -> dict[str, dict[Cohort, np.ndarray]]:
    """The log of the mean over the draws, as (1, subset, ...)."""
    draws = DRAWS if any(cohort.is_new for cohort in extension.cohorts) else 1
    draws = draws if posterior is None else len(next(iter(posterior.values())))
    sums: dict[tuple[str, Cohort], np.ndarray] = {}  # the logs, of densities and of their squares
    with np.errstate(all="ignore"):
        for batch in evaluated(extension, {"terms": extension.terms}, posterior, draws, rng):
            for name, by_cohort in batch.items():
                for cohort, values in by_cohort.items():
                    values = np.where(np.isnan(values), -np.inf, values)
                    both = np.array([logsumexp(power * values, axis=0) for power in (1, 2)])
                    sums[name, cohort] = np.logaddexp(sums.get((name, cohort), -np.inf), both)
        terms = {cohort: extension.measured(cohort, "terms") for cohort in extension.cohorts}
        means: dict[str, dict[Cohort, np.ndarray]] = {}
        rough = []
        for (name, cohort), (first, second) in sums.items():
            counted = extension.terms[cohort][name].of(terms[cohort][name].counted[None]) == 1
            means.setdefault(name, {})[cohort] = np.where(counted, first - np.log(draws), np.nan)
            if draws > 1 and (cohort.is_new or posterior is not None):
                rough.append((2 * first - second < np.log(_FEWEST))[counted[0]])
    if rough and (share := np.concatenate(rough).mean()) > _MOST_ROUGH:
        lines.append(
            f"{extension.step.name}: {share:.0%} of the values are near only a few of the "
            "parameters' draws, so their scores may be far off"
        )
    return means


def _spots(
    extension: Extension, growths: dict[Cohort, Growth], taken: Counter[Any], key: str
) -> tuple[dict[Cohort, list[np.ndarray]], bool]:
    """Where a model skips rows, the rows for each subset's terms; and whether those are exact.

    If they are not known, they are the first that no other term of the same values has ``taken``.
    """
    spots: dict[Cohort, list[np.ndarray]] = {}
    exact = True
    for cohort, growth in growths.items():
        if growth.axis is None or (lengths := extension.lengths(cohort)) == growth.counts.tolist():
            continue
        spots[cohort] = []
        for row, count, length in zip(cohort.rows, growth.counts, lengths, strict=True):
            at = np.arange(count) if count == length else _with_values(extension, row)
            if count > len(at):
                raise ValueError(
                    f"The model has more terms for {key} than the new data have values."
                )
            if count < len(at):
                at, exact = np.roll(at, -taken[key, extension.step.over, row])[:count], False
                taken[key, extension.step.over, row] += count
            spots[cohort].append(at)
    return spots, exact


def _placed(
    extension: Extension,
    name: str,
    values: dict[Cohort, np.ndarray],
    spots: dict[Cohort, list[np.ndarray]],
) -> xr.DataArray:
    axis, spread = extension.terms[extension.cohorts[0]][name].axis, dict(values)
    for cohort, own in spots.items():
        given = np.moveaxis(values[cohort], 2 + (axis or 0), 2)
        longest = max(extension.lengths(cohort))
        whole = np.full((*given.shape[:2], longest, *given.shape[3:]), np.nan)
        for k, at in enumerate(own):
            whole[:, k, at] = given[:, k, : len(at)]
        spread[cohort] = np.moveaxis(whole, 2, 2 + (axis or 0))
    return laid_out(extension, name, spread, axis).isel({DRAW: 0})


def _with_values(extension: Extension, row: int) -> np.ndarray:
    """The positions, among a subset's new rows, of those at which the responses are not NaN."""
    present = extension.present[row]
    return np.flatnonzero(present[len(present) - len(extension.places[row]) :])
