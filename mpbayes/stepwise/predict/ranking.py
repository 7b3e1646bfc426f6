"""Plans ranked by their scores on the same held-out values."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.compute.progress import progress
from mpbayes.compute.threads import Seed
from mpbayes.stepwise.plan import Plan
from mpbayes.stepwise.predict.scoring import By, Scores
from mpbayes.stepwise.result import PlanFit, scored
from mpbayes.stepwise.run.datasets import as_dataset
from mpbayes.stepwise.run.workspace import is_grouping
from mpbayes.stepwise.status import FitWarning, warn_once
from mpbayes.stepwise.step import names_read

Round = dict[str, Scores]  # by name, on one set of values


def by_steps(every: Sequence[Plan | PlanFit]) -> dict[str, Any]:
    """Named by their steps, with a number where those are the same."""
    steps = [m.status if isinstance(m, PlanFit) else [s.name for s in m.steps] for m in every]
    names = [", ".join(map(str, own)) for own in steps]
    return {
        name if names.count(name) == 1 else f"{name} #{number}": each
        for number, (name, each) in enumerate(zip(names, every, strict=True))
    }


def compare(results: Mapping[str, PlanFit], data: Any, by: By, seed: Seed) -> pd.DataFrame:
    return _table([{name: scored(each, data, None, seed) for name, each in results.items()}], by)


def cross_validate(
    plans: Mapping[str, Plan], data: Any, folds: int, by: By, seed: Seed, progressbar: bool
) -> pd.DataFrame:
    """The last part is held out first, which shows whether the data are a time series."""
    first = next(iter(plans.values()))
    whole = gathered(as_dataset(data, first), "`cross_validate` works in memory, where the data")
    dim, parts = _parts(whole, first, folds)
    rounds, notes, is_series = list[Round](), dict[str, str](), False
    with progress("cross-validation", folds * len(plans), progressbar) as advance:
        for number in range(folds - 1, -1, -1):
            kept = parts < number if is_series else parts != number
            if not kept.any():
                break
            rounds.append({})
            for name, plan in plans.items():
                train, test = whole.isel({dim: kept}), whole.isel({dim: parts == number})
                rounds[-1][name] = _tried(plan, train, test, seed, notes, name)
                advance(1)
            is_series = any(each.is_series for each in rounds[0].values())
    warn_once(list(notes.values()), "Some of these fits gave warnings; each model's first follows.")
    return _table(rounds, by)


def _tried(
    plan: Plan, train: xr.Dataset, test: xr.Dataset, seed: Seed, notes: dict[str, str], name: str
) -> Scores:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            scores = scored(plan.fit(train, progressbar=False), test, None, seed)
        except ValueError as error:
            said = "".join(f"\n{warning.message}" for warning in caught)
            raise ValueError(
                f"{name}, with a part held out: {error} The parts are blocks of rows, so one may "
                f"hold all of a factor's level; then shuffle the rows, or use `compare`.{said}"
            ) from error
    for each in caught:
        notes.setdefault(name, f"{name}: {each.message}")
    return scores


def _parts(data: xr.Dataset, plan: Plan, folds: int) -> tuple[str, np.ndarray]:
    """The dim to cut, and each point's part: blocks of each subset's rows, or of whole subsets."""
    over = list(dict.fromkeys(name for step in plan.steps for name in step.over))
    taken = set().union(*map(names_read, plan.steps))
    largest = max((data[n] for n in sorted(taken) if n in data.variables), key=lambda a: a.size)
    dims = [str(dim) for dim in largest.dims if dim not in over] or list(map(str, largest.dims))
    if len(dims) > 1 and plan.cluster not in dims:
        raise ValueError(f"Name the dim to hold out, one of {dims}, with Plan(..., cluster=...).")
    dim = plan.cluster if plan.cluster in dims else dims[0]
    groups = [data[n].values for n in over if is_grouping(n, data) and data[n].dims == (dim,)]
    numbers = pd.Series(np.arange(data.sizes[dim])).groupby(groups or np.zeros(data.sizes[dim]))
    parts = (numbers.cumcount() + 0.5) * folds // numbers.transform("size")
    if parts.nunique() < folds:
        raise ValueError(f"There are too few along {dim!r} for {folds} parts. Lower `folds`.")
    return dim, parts.to_numpy(int)


def _table(rounds: Sequence[Round], by: By) -> pd.DataFrame:
    names, common = list(rounds[0]), [_on_same_values(fold) for fold in rounds]
    if by is not None:
        return pd.DataFrame({name: _means([each[name] for each in common], by) for name in names})
    values = pd.DataFrame({name: np.concatenate(list(_flat(common, name))) for name in names})
    if (values := values.dropna()).empty:
        raise ValueError("The new data have no value that every model can score.")
    gaps = values.rsub(values[values.mean().idxmax()], axis=0)
    impossible = {name: sum(fold[name].impossible for fold in rounds) for name in names}
    table = {"score": values.mean(), "behind": gaps.mean(), "impossible": pd.Series(impossible)}
    if any(impossible.values()):
        warn_once(
            [f"{name} rules out {count:,}" for name, count in impossible.items() if count],
            "No model is scored on the values that any rules out, which flatters these.",
        )
    return pd.DataFrame(table).sort_values("score", ascending=False)


def _means(parts: Sequence[Scores], by: By) -> pd.Series:
    sums = [part.sums(by) for part in parts]
    table = pd.concat(
        pd.DataFrame({"total": a.to_series(), "count": b.to_series()}) for a, b in sums
    )
    table = table.groupby(table.index.names).sum()
    return table["total"] / table["count"]


def _flat(rounds: Sequence[Round], name: str) -> Iterator[np.ndarray]:
    return (a.values.ravel() for each in rounds for _, a in sorted(each[name].densities.items()))


def _on_same_values(every: Round) -> Round:
    (first_name, first), *others = every.items()
    for name, other in others:
        if first.densities.keys() != other.densities.keys() or not _same_measure(first, other):
            raise ValueError(
                f"{first_name} and {name} do not observe the same values in the same way, so their "
                "scores cannot be compared. Let both observe the data as they are, as by LogNormal "
                "and not by their logs; and both by a density, or both by a probability."
            )
    usable = {}
    for key, like in first.densities.items():
        own = [each.densities[key].transpose(*like.dims).values for each in every.values()]
        usable[key] = like.copy(data=np.isfinite(own).all(axis=0))

    def masked(scores: Scores) -> Scores:
        kept = {
            k: a.transpose(*usable[k].dims).where(usable[k]) for k, a in scores.densities.items()
        }
        return replace(scores, densities=kept)

    return {name: masked(scores) for name, scores in every.items()}


def _same_measure(one: Scores, other: Scores) -> bool:
    for key in one.measures.keys() | other.measures.keys():
        if len(laws := one.measures.get(key, [])) != len(other.measures.get(key, [])):
            return False
        for (discrete, values), (also, array) in zip(laws, other.measures[key], strict=True):
            theirs = array.transpose(*values.dims).values
            differ = ~np.isclose(values.values, theirs, 1e-6, 0) & ~np.isnan(values.values + theirs)
            if discrete != also or differ.any():
                return False
    return True
