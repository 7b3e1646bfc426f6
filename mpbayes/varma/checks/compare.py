"""`compare`: fits ranked on data that none of them has seen."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from mpbayes.compute.threads import Seed
from mpbayes.compute.waiting import long_call
from mpbayes.stepwise.predict import ranking
from mpbayes.stepwise.result import PlanFit
from mpbayes.varma.chain import Parts, by_role
from mpbayes.varma.checks.diagnostics import diagnose
from mpbayes.varma.fit import Fit, emulator_of
from mpbayes.varma.scoring import scores


@long_call("comparing")
def compare(
    fits: Mapping[str, Any] | Sequence[Any],
    data: Any,
    *,
    covariates: Any = None,
    runs: int = 5,
    seed: Seed = 0,
    by: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Rank fits on data that none of them has seen.

    All are scored on the same values: those that every fit can score.

    Parameters
    ----------
    fits
        A list of fits, or a dict of them by name: all of built-in models, or all of plans.
    data, covariates, runs, seed
        As for `Fit.diagnose`, which has the detail behind each column. For plans, ``data`` and
        ``seed`` are as for their results' ``score``.
    by
        For plans: a dim or a variable, such as the site. Each of its labels then has a row, and
        each plan a column of scores.

    Returns
    -------
    pandas.DataFrame
        One row a fit, the best first. ``behind`` is the gap to the best score. The ratios
        are simulated over real, and 1 is ideal. The gaps in ``memory`` are those of the
        lag-1 correlation, simulated less real, and ``slow`` is the lowest fifth of the
        frequencies. With margins, ``impossible`` counts the values beyond a fit's bounds,
        which no fit is scored on. Plans have ``score``, ``behind`` and ``impossible``.

    Examples
    --------
    >>> alone = mp.DiagonalVARMA(mp.ARMA(trend=True)).fit(tas)
    >>> mp.compare({"alone": alone, "together": fit}, another_run, runs=1).index.tolist()
    ['together', 'alone']
    """
    if (results := of_plans(fits, PlanFit, covariates, by)) is not None:
        return ranking.compare(results, data, by, seed)
    return ranked(measured(fits, data, covariates, runs, seed)[0])


def of_plans(given: Any, kind: type, covariates: Any, by: Any) -> dict[str, Any] | None:
    """By name, if all are plans or all are their results."""
    given = [given] if isinstance(given, kind) else given
    every = (
        list(given.values() if isinstance(given, Mapping) else given)
        if isinstance(given, Iterable)
        else []
    )
    if not every or not all(isinstance(each, kind) for each in every):
        if by is not None:
            raise ValueError("`by` is for plans. For a built-in model's sites, see Fit.diagnose.")
        return None
    if covariates is not None:
        raise ValueError("A plan takes its covariates as variables of the data.")
    return dict(given) if isinstance(given, Mapping) else ranking.by_steps(every)


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    table = table.sort_values("score", ascending=False)
    table.insert(1, "behind", table["score"].max() - table["score"])
    return table


def measured(
    fits: Mapping[str, Fit] | Sequence[Fit], data: Any, covariates: Any, runs: int, seed: Seed
) -> tuple[pd.DataFrame, int]:
    """A row for each fit, and the number of values that were scored."""
    named = dict(fits) if isinstance(fits, Mapping) else by_model(list(fits))
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise TypeError("`fits` must be a list of fits of one kind, or a dict of them by name.")
    emulator = {name: emulator_of(fit) for name, fit in named.items()}
    held_out = {
        name: each.held_out(data, covariates if each.covariates else None)
        for name, each in emulator.items()
    }
    scored = dict(zip(emulator, scores([*emulator.values()], [*held_out.values()]), strict=True))
    at_zero = {each.censored for each in scored.values()}
    if len(at_zero) > 1:
        raise ValueError(
            "Some of these fits give 0 a probability and others a density, so their scores cannot "
            "be compared. Give all a Margin with zeros=True, or look at each one's diagnose()."
        )
    rows = {}
    for name, each in emulator.items():
        found = diagnose(each, *held_out[name], runs, seed, scored[name])
        spreads = found[["global_mean_sd", "global_innovation_sd", "regional_mean_sd"]]
        ratios = spreads.sel(source="simulated") / spreads.sel(source="real")
        rows[name] = {
            "score": scored[name].mean,
            "variance_ratio": float(found["variance_ratio"].median()),
            **{f"{key}_ratio": float(ratio.median()) for key, ratio in ratios.items()},
            **_of_memory(found),
            "sites_not_white": float(
                (found["whiteness_p"] < 0.05).sum() / found["whiteness_p"].count()
            ),
        }
        if any(other.chain.parts.margin for other in emulator.values()):
            rows[name]["impossible"] = int(found["impossible"].sum())
    return pd.DataFrame.from_dict(rows, orient="index"), scored[name].count


def _of_memory(found: xr.Dataset) -> dict[str, float]:
    columns = {}
    for mean in ("global_mean", "regional_mean"):
        real, simulated = found[f"{mean}_memory"].sel(lag=1).transpose("source", ...)
        columns[f"{mean}_memory_gap"] = float((simulated - real).mean())
        slow = found[f"{mean}_spectrum"].sel(frequency=slice(0.1)).mean("frequency")
        real, simulated = slow.transpose("source", ...)
        columns[f"{mean}_slow_ratio"] = float((simulated / real.where(real > 0)).median())
    return columns


def by_model(fits: list[Any]) -> dict[str, Any]:
    """Fits or models, named by their parts, with a number where those are the same."""
    models = [getattr(fit, "model", fit) for fit in fits]
    names = [
        ", ".join(map(repr, by_role(m).values())) if isinstance(m, Parts) else "" for m in models
    ]
    return {
        name if names.count(name) == 1 else f"{name} #{number}": fit
        for number, (name, fit) in enumerate(zip(names, fits, strict=True))
    }
