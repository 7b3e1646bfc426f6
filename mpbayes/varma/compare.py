"""`compare`: fits ranked on data that none of them has seen."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.threads import Seed
from mpbayes.parts.domain import Times
from mpbayes.varma.chain import by_role
from mpbayes.varma.diagnostics import diagnose
from mpbayes.varma.fit import Fit, trained_of
from mpbayes.varma.trained import Trained


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit],
    data: xr.DataArray | xr.Dataset,
    *,
    covariates: Any = None,
    runs: int = 5,
    seed: Seed = 0,
) -> pd.DataFrame:
    """One row a fit, the best first.

    All are scored on the same values: those that every fit can score. ``behind`` is the gap to
    the best score. The ratios are simulated over real, and 1 is ideal; `Fit.diagnose` has the
    detail behind them, and describes the other arguments. With margins, ``impossible`` counts the
    values beyond a fit's bounds, which no fit is scored on.
    """
    named = dict(fits) if isinstance(fits, Mapping) else _named(list(fits))
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise TypeError("`fits` must be a list of fits, or a dict of them by name.")
    trained = {name: trained_of(fit) for name, fit in named.items()}
    held_out = {
        name: each.held_out(data, covariates if each.covariates else None)
        for name, each in trained.items()
    }
    inputs = {name: (panel.values, times) for name, (panel, times) in held_out.items()}
    masks = {name: _scorable(each, *inputs[name]) for name, each in trained.items()}
    at_zero = {
        each.process.margin.censored(inputs[name][0]).any() for name, each in trained.items()
    }
    if len(at_zero) > 1:
        raise ValueError(
            "Some of these fits give 0 a probability and others a density, so their scores cannot "
            "be compared. Give all a Margin with zeros=True, or look at each one's diagnose()."
        )
    rows = {}
    for name, each in trained.items():
        space, process = each.layout.space, each.process
        shared = np.all(
            [space.flatten(space.align(m, "A fit"), "_member", "_time") for m in masks.values()],
            axis=0,
        )
        found = diagnose(each, *held_out[name], runs, seed)
        spreads = found[["global_mean_sd", "global_innovation_sd", "regional_mean_sd"]]
        ratios = spreads.sel(source="simulated") / spreads.sel(source="real")
        rows[name] = {
            "score": process.score(*inputs[name], shared & ~held_out[name][0].repeated[..., None]),
            "variance_ratio": float(found["variance_ratio"].median()),
            **{f"{key}_ratio": float(ratio.median()) for key, ratio in ratios.items()},
            "sites_not_white": float(
                (found["whiteness_p"] < 0.05).sum() / found["whiteness_p"].count()
            ),
        }
        if any(other.chain.parts.margin for other in trained.values()):
            rows[name]["impossible"] = int(found["impossible"].sum())
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("score", ascending=False)
    table.insert(1, "behind", table["score"].max() - table["score"])
    return table


def _scorable(trained: Trained, values: np.ndarray, times: Times) -> xr.DataArray:
    marks = trained.process.scorable(values, times)
    return trained.layout.space.unflatten(marks, "_member", "_time")


def _named(fits: list[Fit]) -> dict[str, Fit]:
    """By their models, with a number where those are the same."""
    models = [getattr(fit, "model", None) for fit in fits]
    names = [", ".join(map(repr, by_role(m).values())) if m else "" for m in models]
    return {
        name if names.count(name) == 1 else f"{name} #{number}": fit
        for number, (name, fit) in enumerate(zip(names, fits, strict=True))
    }
