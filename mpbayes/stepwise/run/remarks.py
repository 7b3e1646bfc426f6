"""What a user is told about how a step ran, and about why it failed."""

import numpy as np
import pandas as pd

from mpbayes.stepwise.evaluate.gaps import has_nan
from mpbayes.stepwise.evaluate.objective import Objective, jittered
from mpbayes.stepwise.graph import Trace
from mpbayes.stepwise.optimize.confirm import jumps
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.optimize.search import Optimum
from mpbayes.stepwise.run import hidden_gaps
from mpbayes.stepwise.step import is_frozen
from mpbayes.stepwise.trace.subsets import Subsets

_MOST_LOST = 0.25
_SLOW_LOOP, _TRIED = 500, 8  # subsets

HOW_TO_AVOID_REBUILDING = (
    "Keep the data in NumPy's or PyTensor's own functions: np.where in place of `if` or of "
    "assigning to an array, y.shape[0] in place of len(y), and no float(), np.asarray() or "
    "pandas. Or compute the value for all subsets in `prepare`."
)


def on_running(problems: Problems) -> set[str]:
    phrases = {_how(objective) for objective in problems.objectives}
    maskings = {objective.masking for objective in problems.objectives}
    phrases |= {"padded to one size"} if "padding" in maskings else set()
    phrases |= {"with gaps skipped"} if "gaps" in maskings else set()
    if latent := problems.trace.latent:
        phrases.add(f"with {', '.join(latent)} integrated out")
    return phrases


def _how(objective: Objective) -> str:
    function = objective.program.loss(objective.masking)
    if objective.scale == "pytensor":
        return "compiled by PyTensor, as NumPy's result differed from PyMC's"
    if function.vectorised:
        return "vectorised"
    how = "compiled" if function.compiled else "in NumPy"
    if objective.scale == "one":
        return f"once, {how}"
    return f"one at a time, {how}, as {function.obstacle} is not vectorised"


def on_slow_loop(problems: Problems, total: int) -> set[str]:
    functions = (objective.program.loss(objective.masking) for objective in problems.objectives)
    slow = next((f for f in functions if not (f.vectorised or f.compiled)), None)
    if slow is None or total < _SLOW_LOOP:
        return set()
    return {
        f"ran one subset at a time in Python, which is slow, because of {slow.obstacle}. Write "
        "that part with PyTensor's own operations, or give the Op a `gufunc_signature`"
    }


def on_hierarchy(trace: Trace) -> set[str]:
    if not (names := trace.random_effects):
        return set()
    own = [name for name in names if name not in trace.shared]
    remedy = f"Integrate it out, with Step(..., latent={[*trace.latent, *own]!r})"
    return {
        f"{', '.join(names)} has a prior or a scale with parameters of its own. Their joint mode "
        "is no estimate: a scale collapses to 0, or is far too large. "
        + (remedy if own else "As it is shared, it cannot be integrated out: give it a fixed scale")
    }


def on_potentials(trace: Trace) -> set[str]:
    return {
        f"the Potential {name} counts once for each subset, as the model takes Python values from "
        "the data. If it is a prior, it should count once: keep to NumPy, with y.shape[0] for "
        "len(y), or make it part of a variable's own law"
        for name in trace.maybe_priors
    }


def on_jumps(problems: Problems, x: np.ndarray) -> set[str]:
    """Lines on parameters in which the density jumps, near (parameter, row) points.

    A comparison may make only a kink, so the density is tried, at a few subsets.
    """
    rows, lines = np.tile(np.flatnonzero(problems.exists)[:_TRIED], 3), set()
    reach = np.maximum(np.abs(x[:, rows]), 1) * np.repeat([1, 0.1, 0.01], len(rows) // 3)
    for name in set(problems.trace.roles["compared"]) & set(problems.owners):
        if jumps(problems.loss, rows, x[:, rows], reach * (problems.owners == name)[:, None]):
            lines.add(
                f"the density jumps with {name}, as at a change point in a switch. A search by "
                "slopes cannot see that, so these estimates are not the mode. Smooth the jump, as "
                f"with pm.math.sigmoid((t - {name}) / width), or make {name} a setting to `choose`"
            )
    return lines


def on_data(trace: Trace, subsets: Subsets) -> set[str]:
    """Values that NumPy and PyMC would take for something that they are not."""
    lines = set() if is_frozen(subsets.step) else hidden_gaps.in_model(trace, subsets)
    for name in trace.roles["centred"]:
        lines.add(
            f"{name} is that of centred predictors, as Bambi makes them. For the usual one, give "
            "its Model center_predictors=False"
        )
    counts = {each.argument for each in trace.observed.values() if each.discrete}
    for name, array in subsets.arrays.items():
        parts = array if isinstance(array, list) else [array]
        if any(p.dtype.kind in "OM" and pd.isna(p.ravel()).any() for p in parts):
            lines.add(
                f"{name} has gaps, which a code counts as values. To skip them, drop those rows"
            )
        if name in counts and any(p.dtype.kind == "f" and (p % 1 > 0).any() for p in parts):
            lines.add(
                f"{name} has fractions, which its discrete law cuts off. Use a continuous one"
            )
    return lines


def on_lost_values(share: float) -> set[str]:
    if share <= _MOST_LOST:
        return set()
    return {
        "some subsets lost over a quarter of their observed values to NaN in a predictor, a lag "
        "or another entry of the same vector. Fill the predictors, or use a law that allows for "
        "gaps, such as mp.ARMASeries or pm.MvNormal"
    }


def on_failures(
    problems: Problems, optimum: Optimum, failed: np.ndarray
) -> tuple[set[str], np.ndarray]:
    """The reasons, and a mask of the failures that NaN in the data explains."""
    reasons, for_nan = set(), np.zeros(len(failed), dtype=bool)
    undefined = failed & np.isinf(optimum.value)
    if (failed & ~undefined).any():
        reasons.add(
            "where it failed, the search did not settle. The density may grow without bound, as "
            "when a scale shrinks to 0, or have a jump or an edge at its mode. Use priors that "
            "keep scales from 0, or give a better `start`"
        )
    for objective in problems.objectives:
        if not (own := undefined[objective.rows]).any() or objective.errors:
            continue
        gappy = has_nan(objective)
        for_nan[objective.rows] = own & gappy
        if (own & gappy).any():
            reasons.add(
                "NaN in the data reaches a prior, a sum or a whole series, where it cannot be "
                "skipped. Use np.nanmean, np.nanstd and the like, or mp.ARMASeries, or fill it"
            )
        if (own & ~gappy).any():
            reasons.add(
                f"the log density of {_undefined_part(objective.part(own & ~gappy))} is not "
                "finite at the start, nor anywhere near it. Check that the data lie in its "
                "support, or give a `start` or an `initval` at which they do"
            )
    return reasons, for_nan


def on_undetermined(problems: Problems, x: np.ndarray, rows: np.ndarray) -> set[str]:
    """Why the search found some rows' densities level."""
    if not (rows := rows[:_TRIED]).size:
        return set()
    value, gradient = problems.loss(rows, jittered(x[:, rows], problems.bounded, 0, 0.01))
    if names := dict.fromkeys(problems.owners[((gradient == 0) & np.isfinite(value)).any(axis=1)]):
        return {f"where it is degenerate, the density does not change with {', '.join(names)}"}
    return {
        "where it is degenerate, some parameters can stand in for others. Take one out, give "
        "them priors, or centre predictors such as calendar years"
    }


def _undefined_part(objective: Objective) -> str:
    terms = zip(objective.trace.terms, objective.gaps(objective.starts[..., 0])[1], strict=True)
    return " and ".join(repr(name) for name, undefined in terms if undefined.any()) or "the model"


def on_raising(subsets: Subsets) -> str:
    """A note for an exception, as mismatched shapes and NaN are its usual causes."""
    described = [
        f"{name} {np.shape(value)}" + (" with NaN" if pd.isna(np.ravel(value)).any() else "")
        for name, value in subsets.part(slice(1)).values(0).items()
    ]
    return (
        f"Raised by the model of step {subsets.step.name!r}. For the first subset, it was given: "
        f"{', '.join(described) or 'nothing'}."
    )
