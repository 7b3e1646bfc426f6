"""The table of a fit's steps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from mpbayes.stepwise.status import LABELS
from mpbayes.stepwise.structure import JOINT, Structure


@dataclass(frozen=True)
class Errors:
    """Each parameter's median standard error, and whether they include earlier stages' errors."""

    typical: dict[str, float]
    propagated: bool

    @classmethod
    def of(cls, stderr: xr.Dataset, propagated: bool) -> "Errors":
        positive = {str(name): each.values[each.values > 0] for name, each in stderr.items()}
        return cls(
            {k: float(pd.Series(v).median()) for k, v in positive.items() if v.size}, propagated
        )


def summary_table(
    structure: Structure,
    status: xr.Dataset,
    loglik: Mapping[str, float],
    seconds: Mapping[str, float],
    errors: Errors | None,
) -> pd.DataFrame:
    refined = structure.is_refined(status)

    def row(name: str, stage: int, estimates: list[str], has_needs: bool) -> dict[str, Any]:
        counts = {str(label): int((status[name] == label).sum()) for label in LABELS}
        cells = {
            "stage": stage,
            "estimates": ", ".join(estimates),
            "steps": sum(counts.values()),
            **counts,
            "loglik": round(loglik[name], 2),
            "seconds": round(seconds[name], 3),
        }
        if errors is None:
            return cells
        shown = [f"{k} {errors.typical[k]:.2g}" for k in estimates if k in errors.typical]
        scope = "its own data"
        if has_needs:
            scope = "all stages" if errors.propagated else "earlier stages fixed; see stderr()"
        if refined:
            scope, shown = ("the joint model", shown) if name == JOINT else ("", [])
        return cells | {"median stderr": ", ".join(shown), "accounts for": scope if shown else ""}

    rows, everything = {}, []
    for number, stage in enumerate(structure.stages, start=1):
        for step in stage:
            settled = [name for name, candidates in step.choose.items() if len(candidates) == 1]
            estimates = [name for name in step.estimates if name not in settled]
            rows[step.name] = row(step.name, number, estimates, bool(step.needs))
            everything += [name for name in estimates if name not in step.choose]
    if refined:
        rows[JOINT] = row(JOINT, len(structure.stages) + 1, everything, False)
    return pd.DataFrame.from_dict(rows, orient="index")
