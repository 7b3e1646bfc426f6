"""`predict`: draws of the observed variables, and the Deterministics, at new rows."""

from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.compute.threads import Seed, spawn
from mpbayes.stepwise.evaluate.gaps import without_nan
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.predict.cohort import agree
from mpbayes.stepwise.predict.evaluation import evaluated, predicting
from mpbayes.stepwise.predict.extension import Extension, Growths
from mpbayes.stepwise.predict.joining import HIGH, LOW
from mpbayes.stepwise.predict.layout import DRAW, laid_out, on_gaps
from mpbayes.stepwise.results.fitted import FittedPlan, Versions
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.uncertainty.simulation import CANNOT_DRAW

_NO_DRAWS = "To be drawn from, a CustomDist needs `random` or `dist`"


@double_precision
def predict(
    fitted: FittedPlan, new: xr.Dataset, posterior: Versions | None, draws: int, seed: Seed
) -> xr.Dataset:
    steps, arrays, lines = predicting(fitted), dict[str, xr.DataArray](), list[str]()
    for step, rng in zip(steps, spawn(seed, len(steps)), strict=True):
        extension = Extension(fitted, step, new, fills_gaps=True)
        lines += extension.lacking
        for name, array in _of_step(extension, posterior, draws, rng, lines).items():
            arrays[f"{step.name}_{name}" if name in arrays else name] = array
    if not arrays:
        raise ValueError(
            f"There is no observed variable or Deterministic to predict. {CANNOT_DRAW}"
        )
    skipped = any(step.needs and step not in steps for step in fitted.structure.steps)
    if skipped and fitted.structure.simulate is not None:
        lines.append("each subset is drawn by its own model, without what `simulate=` adds")
    warn_once(lines, "The predictions need attention.")
    coords = {k: v.variable for each in arrays.values() for k, v in each.coords.items()}
    coords = {k: v for k, v in coords.items() if k not in arrays} | {DRAW: np.arange(draws)}
    return xr.Dataset({name: array.variable for name, array in arrays.items()}, coords)


def _of_step(
    extension: Extension,
    posterior: Versions | None,
    draws: int,
    rng: np.random.Generator,
    lines: list[str],
) -> dict[str, xr.DataArray]:
    growths: dict[Target, Growths] = {"predictive": _observed(extension)}
    growths["derived"] = _derived(extension, lines)
    growths = {target: own for target, own in growths.items() if any(own.values())}
    every = [(n, g) for own in growths.values() for each in own.values() for n, g in each.items()]
    size = sum(growth.counts.sum() for _, growth in every)
    require_memory(24 * draws * size, f"{draws:,} draws", "Ask for fewer, or for fewer rows.")
    try:
        batches = list(evaluated(extension, growths, posterior, draws, rng))
    except NotImplementedError as error:
        if "derived" not in growths or "predictive" not in growths:
            raise ValueError(f"There are no draws. {_NO_DRAWS}") from error
        lines.append(f"{extension.step.name}: only its Deterministics are given. {_NO_DRAWS}")
        batches = list(evaluated(extension, {"derived": growths["derived"]}, posterior, draws, rng))
    arrays = {}
    for name, by_cohort in batches[0].items():
        values = {c: np.concatenate([batch[name][c] for batch in batches]) for c in by_cohort}
        arrays[name] = laid_out(extension, name, values, dict(every)[name].axis)
    drawn = [arrays[name] for name in extension.cohorts[0].group.trace.observed if name in arrays]
    lines += on_gaps(extension, [each[0] for each in drawn])
    if drawn and (others := extension.cohorts[0].group.trace.other_potentials):
        lines.append(f"{extension.step.name}: the draws leave out the Potential {others[0]}")
    return arrays


def _observed(extension: Extension) -> Growths:
    """Refuses what a draw of each new row, given the parameters, would get wrong."""
    step, joined = extension.step, extension.joined
    laws = extension.cohorts[0].group.trace.observed
    if laws and extension.has_memory():
        raise ValueError(
            f"In step {step.name!r}, a value depends on those before it, and `predict` does not "
            "carry its draws forward. score() does follow the series. For draws, give the lag as "
            "a predictor of its own, one step at a time; or use a DiagonalVARMA's forecast()."
        )
    growths = {c: {n: g for n, g in own.items() if n in laws} for c, own in extension.terms.items()}
    if partial := _partial(extension, growths) or sorted(_resized(extension, growths)):
        raise ValueError(
            f"{partial[0]!r}, of step {step.name!r}, has values for only some of the new rows, as "
            "y[y > 0] has. Observe every row, as a Hurdle or a Censored law does; NaN is skipped "
            "as it is."
        )
    filled = [
        k for k in sorted(joined.responses) if k in joined.absent or joined.new[k].isnull().any()
    ]
    if filled and laws and _reads_responses(extension):
        raise ValueError(
            f"Step {step.name!r} also takes {' or '.join(filled)} as a predictor, so the new data "
            "need that at every row."
        )
    return growths


def _reads_responses(extension: Extension) -> bool:
    """Whether draws from one seed change with what was filled in for the responses."""
    for cohort, x in extension.points.items():
        draws = []
        for level in (LOW, HIGH):
            now = extension.arranged(extension.joined.data(response=level))
            drawn = {}
            for each in cohort.bound("predictive", now, extension.past).examples:
                whole = replace(each, data=list(map(without_nan, each.data)))
                try:
                    drawn[each.rows[0]] = whole.report(each.lanes, x[:, each.rows])[1]
                except NotImplementedError:  # as is said when the draws are wanted
                    return False
            draws.append([values for _, own in sorted(drawn.items()) for values in own])
        if len(draws[0]) != len(draws[1]) or not all(map(agree, *draws)):
            return True
    return False


def _resized(extension: Extension, growths: Growths) -> set[str]:
    """The observed variables whose number of values depends on what the responses are."""
    resized = set()
    for (cohort, own), level in product(growths.items(), (LOW, HIGH)):
        usual = extension.measured(cohort, "terms")
        other = extension.measured(cohort, "terms", response=level)
        resized |= {n for n in own if not np.array_equal(usual[n].shapes, other[n].shapes)}
    return resized


def _partial(extension: Extension, growths: Growths) -> list[str]:
    """The outputs that have values for only some of the new rows."""
    return [
        name
        for cohort, by_name in growths.items()
        for name, growth in by_name.items()
        if growth.axis is not None and extension.lengths(cohort) != growth.counts.tolist()
    ]


def _derived(extension: Extension, lines: list[str]) -> Growths:
    """The Deterministics, but for those that depend on what the new data lack."""
    joined = extension.joined
    if not extension.cohorts[0].group.has_deterministics:
        return {}
    growths, changed = extension.growths("derived")
    changed |= set(_partial(extension, growths))
    lines += [
        f"{name} is left out, as it has no meaning for the new rows alone"
        for name in sorted(changed)
    ]
    changed |= extension.moved(growths, "derived", response=HIGH)
    changed |= extension.moved(growths, "derived", response=LOW)
    for level in (LOW, HIGH) if joined.has_holes() else ():
        changed |= extension.moved(growths, "derived", filler=level)
    return {c: {n: g for n, g in own.items() if n not in changed} for c, own in growths.items()}
