"""The table of a fit's steps."""

from collections.abc import Mapping, Sequence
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
        positive = {str(name): array.values[array.values > 0] for name, array in stderr.items()}
        return cls(
            {k: float(pd.Series(v).median()) for k, v in positive.items() if v.size}, propagated
        )


@dataclass(frozen=True)
class Outline:
    """A step as plain data."""

    name: str
    stage: int
    estimates: list[str]  # without the settings that had one candidate
    chosen: list[str]
    over: list[str]
    needs: list[str]
    latent: list[str]

    @classmethod
    def of(cls, structure: Structure) -> list["Outline"]:
        outlines = []
        for number, stage in enumerate(structure.stages, start=1):
            for step in stage:
                settled = [name for name, values in step.choose.items() if len(values) == 1]
                estimates = [name for name in step.estimates if name not in settled]
                lists = map(list, (step.choose, step.over, step.needs, step.latent))
                outlines.append(cls(step.name, number, estimates, *lists))
        return outlines


def summary_table(
    steps: Sequence[Outline],
    status: xr.Dataset,
    loglik: Mapping[str, float],
    seconds: Mapping[str, float],
    errors: Errors | None,
) -> pd.DataFrame:
    refined = JOINT in status and all(step.name != JOINT for step in steps)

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

    rows = {s.name: row(s.name, s.stage, s.estimates, bool(s.needs)) for s in steps}
    if refined:
        everything = [name for s in steps for name in s.estimates if name not in s.chosen]
        rows[JOINT] = row(JOINT, steps[-1].stage + 1, everything, False)
    return pd.DataFrame.from_dict(rows, orient="index")
