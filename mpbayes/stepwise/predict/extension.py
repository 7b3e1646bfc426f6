"""A step's model at new rows, if it can be shown to mean there what it meant in the fit.

The model is given the old rows and then the new. The old rows' densities must be what they were,
whatever the function derives from its arguments; the terms beyond them are those of the new.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.predict import series
from mpbayes.stepwise.predict.cohort import (
    Arrangement,
    Changed,
    Cohort,
    Output,
    agree,
    cut,
    outputs,
)
from mpbayes.stepwise.predict.joining import HIGH, LOW, PLACE, Joined
from mpbayes.stepwise.predict.subsets import cohorts, first_points
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.step import Step

_REMEDY = (
    "What the function works out in NumPy, such as x.mean() or knots by np.quantile, keeps the "
    "value that it had in the fit. So derive it that way and not in PyTensor, pandas or `prepare`; "
    "or work it out beforehand, and give it as a number or a column. The new rows may have no new "
    "level of a factor, and the model no variable with a value for each row."
)


@dataclass(frozen=True)
class Growth:
    """Where an output's new entries lie. Without an axis, it has one value for old and new rows."""

    axis: int | None
    firsts: np.ndarray  # by subset
    counts: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """Takes (draw, subset, ...)."""
        return values if self.axis is None else cut(values, self.axis, self.firsts, self.counts)


Growths = dict[Cohort, dict[str, Growth]]


class Extension:
    """With ``fills_gaps``, the responses may be absent from the new data.

    Attributes
    ----------
    points
        By cohort, (parameter, subset): the estimates, with a draw for what a new subset has.
    terms
        By cohort, those of the terms that the new rows add to.
    """

    def __init__(self, fitted: FittedPlan, step: Step, new: xr.Dataset, fills_gaps: bool) -> None:
        self.fitted, self.step = fitted, step
        self.joined = joined = Joined(fitted, step, new, fills_gaps)
        if not fills_gaps and (lacking := joined.responses & set(joined.absent)):
            raise ValueError(f"The new data have no {min(lacking)!r} to score.")
        self._data = joined.data()
        self.now = Arrangement(fitted, step, joined, self._data)
        self._old_data = joined.data("before")
        self.before = self.arranged(self._old_data)
        failure = None
        for self._keeps in (True, False) if joined.rows else (False,):
            try:
                self.cohorts, self.lacking = cohorts(fitted, joined, self.now, self.past)
                self.points = first_points(self.cohorts, self.now, self.past)
                self.terms = self._verified_terms()
                break
            except (Changed, IndexError) as error:
                failure = failure or error
        else:
            how = failure if isinstance(failure, Changed) else f"raises {failure!r}"
            raise ValueError(
                f"With the new rows, the model of step {step.name!r} {how}, so it is not the one "
                f"that was fitted. {_REMEDY}"
            ) from failure
        if joined.has_holes() and not all(self._is_steady(filler=each) for each in (LOW, HIGH)):
            absent = sorted(set(joined.absent) - joined.responses)
            raise ValueError(
                f"Step {step.name!r} depends on what the new data lack: "
                + (f"{', '.join(absent)}." if absent else "other subsets, or a new one's past.")
                + f" Give it. {_REMEDY}" * (not absent)
            )
        if not all(cohort.has_past for cohort in self.cohorts) and not self._is_by_row():
            raise ValueError(
                f"The model of step {step.name!r} derives something from each subset's own rows, "
                "such as a mean, a count or a factor's levels, which a new subset would get "
                "otherwise. Work that out beforehand, for all subsets alike, as a column."
            )
        for name in joined.changed_traits(self._data):
            if self._is_steady(as_fitted=name):
                raise ValueError(
                    f"{name} has other values in the new data than in the fit, and the model reads "
                    "only those that it was fitted to. Give those subsets new labels."
                )
        if self.is_series:
            series.check_continues(fitted, step, joined, self.now)

    def arranged(self, data: xr.Dataset, needs: Mapping[str, Any] | None = None) -> Arrangement:
        groups = self.now.workspace.labels
        return Arrangement(self.fitted, self.step, self.joined, data, groups, needs)

    @property
    def past(self) -> Arrangement | None:
        """The data from which derived values are kept; None if the model cannot take that."""
        return self.before if self._keeps else None

    def under(self, needs: Mapping[str, np.ndarray]) -> tuple[Arrangement, Arrangement | None]:
        """The data now and before, with other values of the earlier estimates."""
        before = self.arranged(self._old_data, needs) if self._keeps else None
        return self.arranged(self._data, needs), before

    @cached_property
    def places(self) -> list[np.ndarray]:
        """By subset, the numbers of its new rows."""
        stacked = self.now.partition.stack(self.now.scope[PLACE])
        if not isinstance(stacked, list):
            return [stacked[0][stacked[0] >= 0]] * len(stacked)
        return [values[values >= 0] for values in stacked]

    def lengths(self, cohort: Cohort) -> list[int]:
        """By subset of a cohort, its number of new rows."""
        return [len(self.places[row]) for row in cohort.rows]

    @cached_property
    def present(self) -> Any:
        """By subset, marks the rows at which no response is NaN."""
        scope, rows, over = self.now.scope, self.joined.rows, self.step.over
        marks = xr.ones_like(scope[PLACE], bool)
        for name in self.joined.responses:
            others = [dim for dim in scope[name].dims if dim != rows and dim not in over]
            marks = marks & scope[name].notnull().any(others).variable
        return self.now.partition.stack(marks)

    def measured(self, cohort: Cohort, target: Target, **changes: Any) -> dict[str, Output]:
        """At the first points, on the joined data with any changes."""
        now, before = self.now, self.past
        if changes:
            now = self.arranged(self.joined.data(**changes))
        if before is not None and "filler" in changes:
            before = self.arranged(self.joined.data("before", changes["filler"]))
        return outputs(cohort.problems(target, now, before), self.points[cohort])

    def growths(self, target: Target) -> tuple[Growths, set[str]]:
        """Of the outputs that are at the old rows what they were in the fit; and the others."""
        shapes, changed = {}, set[str]()
        for cohort in self.cohorts:
            now, old = self.measured(cohort, target), self._without_new_rows(cohort, target)
            shapes[cohort] = {
                k: (now[k].shapes, old[k].shapes if old else 0 * now[k].shapes) for k in now
            }
            if not cohort.is_new:
                same = now if self.joined.rows else self.measured(cohort, target, order="before")
                changed |= {name for name in now if not _begins_with(same[name], old[name])}
        axes = defaultdict[str, set[int]](set)
        for own in (own for cohort, own in shapes.items() if not cohort.is_new):
            for name in own.keys() - changed:
                axes[name].update(np.flatnonzero(np.greater(*own[name]).any(axis=0)).tolist())
        changed |= {name for name, grown in axes.items() if len(grown) > 1}
        return {
            cohort: {
                k: _growth(min(axes[k], default=None), *own[k]) for k in own if k not in changed
            }
            for cohort, own in shapes.items()
        }, changed

    def _without_new_rows(self, cohort: Cohort, target: Target) -> dict[str, Output]:
        if not cohort.is_new:
            return outputs(cohort.group.problems(target=target), self.points[cohort])
        if cohort.has_past and self.joined.rows:
            return outputs(cohort.problems(target, self.before, None), self.points[cohort])
        return {}

    def _verified_terms(self) -> Growths:
        terms, changed = self.growths("terms")
        if changed:
            raise Changed(f"gives the old rows another density, in {min(changed)!r}")
        if self.joined.rows:
            terms = {
                c: {n: g for n, g in own.items() if g.axis is not None} for c, own in terms.items()
            }
            if not any(terms.values()):
                raise Changed("gives the new rows no density of their own")
        return terms

    def _is_by_row(self) -> bool:
        """Whether a fitted subset of a table, cut down to any one row, gives that its density."""
        known, rows = self.cohorts[0], str(self.joined.rows)
        members = self.before.partition.members[rows]
        k = int(np.argmax([len(members[row]) for row in known.rows]))
        one = Cohort(known.group.subset(np.array([k])), known.rows[[k]], has_past=False)
        x, data = self.points[known][:, [k]], self._old_data
        whole = outputs(one.group.problems(target="terms"), x)
        own = np.flatnonzero(self.before.workspace.kept(self.step).get(rows, data[PLACE] < 0))
        own = own[members[one.rows[0]]]
        columns = (data[n].values[own] for n in self.joined.read if data[n].dims == (rows,))
        extremes = {int(pd.factorize(each, sort=True)[0].argmax()) for each in columns}
        for row in own[sorted({*extremes, len(own) - 1})]:
            kept = ~np.isin(np.arange(data.sizes[rows]), own[own != row])
            try:
                problems = one.problems("terms", self.arranged(data.isel({rows: kept})), self.past)
                alone = outputs(problems, x)
            except Exception:  # it cannot do without the other rows
                return False
            for name in self.terms[known]:
                values, seen = alone[name].values[alone[name].counted], whole[name].values.ravel()
                if not np.isclose(values[:, None], seen, 1e-7, 1e-9).any(axis=1).all():
                    return False
        return True

    def has_sum_of_rows(self) -> str:
        """The name of any term that sums over the rows, so that it has none for the new."""
        for cohort in (cohort for cohort in self.cohorts if self.joined.rows and not cohort.is_new):
            old = self._without_new_rows(cohort, "terms")
            for name in sorted(old.keys() - self.terms[cohort].keys()):
                now = outputs(cohort.problems("terms", self.now, None), self.points[cohort])
                if not agree(now[name].values, old[name].values):
                    return name
        return ""

    def _is_steady(self, **changes: Any) -> bool:
        """Whether the new rows' terms stay as they are under some changes."""
        return not self.moved(self.terms, "terms", **changes)

    def moved(self, growths: Growths, target: Target, **changes: Any) -> set[str]:
        """The outputs whose new entries some changes to the joined data move."""
        moved = set()
        for cohort, own in growths.items():
            usual, other = self.measured(cohort, target), dict[str, Output]()
            with suppress(Exception):  # the model may object to them
                other = self.measured(cohort, target, **changes)
            for name, growth in own.items():
                both = [growth.of(each[name].values[None]) for each in (usual, other) if each]
                if len(both) < 2 or not agree(*both):
                    moved.add(name)
        return moved

    @cached_property
    def is_series(self) -> bool:
        """Whether a row's density depends on its place, or on its neighbours."""
        for cohort, own in self.terms.items() if self.joined.rows else ():
            usual = self.measured(cohort, "terms")
            try:
                turned = self.measured(cohort, "terms", order="turned")
            except Exception:  # as from a `prepare` that needs sorted times
                return True
            if not all(_is_turned(turned[n].values, usual[n].values, g) for n, g in own.items()):
                return True
        return False

    def has_memory(self) -> bool:
        """Whether a row's law depends on the responses before it."""
        levels = ({"past": level} for level in (LOW, HIGH))
        return self.is_series and not all(self._is_steady(**each) for each in levels)


def _growth(axis: int | None, now: np.ndarray, old: np.ndarray) -> Growth:
    """From the (subset, axis) shapes of an output with the new rows and without."""
    if axis is None:
        return Growth(None, np.zeros(len(now), int), np.ones(len(now), int))
    return Growth(axis, old[:, axis], np.maximum(now[:, axis] - old[:, axis], 0))


def _begins_with(now: Output, old: Output) -> bool:
    if now.values.ndim != old.values.ndim or (now.shapes < old.shapes).any():
        return False
    head = now.values[tuple(map(slice, old.values.shape))]
    return agree(head[old.counted], old.values[old.counted])


def _is_turned(turned: np.ndarray, usual: np.ndarray, growth: Growth) -> bool:
    """Whether (subset, ...) terms are the same with the new rows first, and in reverse."""
    assert growth.axis is not None
    if turned.shape != usual.shape:
        return False
    axis, firsts, counts, zeros = growth.axis, growth.firsts, growth.counts, 0 * growth.counts
    backwards = np.flip(turned[None], 2 + axis)
    new = cut(backwards, axis, turned.shape[1 + axis] - counts, counts)
    old = cut(turned[None], axis, counts, firsts)
    return agree(new, growth.of(usual[None])) and agree(old, cut(usual[None], axis, zeros, firsts))
