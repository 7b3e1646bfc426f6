"""What each subset's draws are worth: the groups ``diagnostics`` and ``sample_stats``."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from mpbayes.stepwise.results.fitted import FittedPlan, Group
from mpbayes.stepwise.run.partition import Partition
from mpbayes.stepwise.sample import convergence, nuts
from mpbayes.stepwise.sample.importance import WORST_K
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.status import places
from mpbayes.stepwise.step import Step

_CHECKS = ("r_hat", "ess_bulk", "ess_tail", "importance_share", "pareto_k", "divergences", "modes")
_LEAST_SHARE, _MOST_POOR = 0.2, 0.05
_LEAST_FOLLOWED = 0.75  # the correlation of draws with the normals that make subsets dependent

# From the mildest to the worst, each with what the warning says of it.
TROUBLES = {
    "few draws": "have few effective draws; take more `draws`",
    "divergences": "have divergences; raise `target_accept`, or reparametrize the model",
    "several modes": "have several modes, which only importance sampling can weigh. If labels "
    "or signs can swap, order or constrain them",
    "not normal": "are far from Laplace's normal; use method='auto'",
    "high k": f"have a Pareto k above {WORST_K}; use method='auto'",
    "not converged": f"have R-hat above {convergence.WORST_R_HAT}; raise `draws` and `tune`, or "
    "reparametrize the model",
    "not propagated": "change shape too much with the earlier steps' draws to be reweighted, and "
    "may be too narrow or too wide; compare with intervals()",
    "no draws": "have no draws, as no chain could start; give the step a `start`",
}


@dataclass(frozen=True)
class Drawn:
    """Some rows' draws, and what is known of their quality. The chains follow each other."""

    rows: np.ndarray
    x: np.ndarray  # (row, parameter, draw), with any latent variables
    way: str
    checks: dict[str, np.ndarray]  # by row
    statistics: np.ndarray | None = None  # of NUTS: (row, statistic, draw)
    values: dict[str, np.ndarray] = field(default_factory=dict)  # the estimates: (draw, row, ...)
    mixing: dict[str, np.ndarray] = field(default_factory=dict)  # R-hat, any sizes: (k, row, ...)


class Report:
    def __init__(self, fitted: FittedPlan, request: Request, steps: Sequence[Step]) -> None:
        self._fitted, self._request, self._lock = fitted, request, threading.Lock()
        self.steps = steps
        self._partitions = {step: Partition.of(step, fitted.own.scope(step)) for step in steps}
        names = [name for step in steps for name in step.estimates if name in fitted.continuous]
        self._checks = {
            name: np.full((len(_CHECKS), *fitted.arrays[name].shape), np.nan) for name in names
        }
        counts = {step: partition.count for step, partition in self._partitions.items()}
        self._ways = {step: np.full(n, "none", "U10") for step, n in counts.items()}
        self._troubles = {step: np.zeros((n, len(TROUBLES)), bool) for step, n in counts.items()}
        self._followed = {step: np.full(n, np.nan) for step, n in counts.items()}
        self._statistics: dict[Step, np.ndarray] = {}  # (subset, statistic, draw)
        self.notes: list[str] = []

    def judge(self, group: Group, drawn: Drawn, of_posterior: bool) -> None:
        """``group`` has just the rows that were drawn."""
        total, count = self._request.total, len(drawn.rows)
        by_name, blank = {}, np.full(count, np.nan)
        for name in group.names:
            shape = drawn.values[name].shape[1:]
            checks = by_name[name] = np.empty((len(_CHECKS), *shape))
            for k, check in enumerate(_CHECKS):
                checks[k] = drawn.checks.get(check, blank).reshape(-1, *[1] * (len(shape) - 1))
            if name in drawn.mixing:
                checks[: len(drawn.mixing[name])] = drawn.mixing[name]
        group.store(self._checks, by_name)
        if drawn.statistics is not None:
            self._keep_statistics(group, drawn.statistics)

        table = np.concatenate(
            [each.reshape(len(_CHECKS), count, -1) for each in by_name.values()], 2
        )
        own, by_chains = dict(zip(_CHECKS, table, strict=True)), drawn.way == "nuts"
        stuck = by_chains & (np.ptp(drawn.x, axis=2) == 0)
        signs = {
            "few draws": np.fmin(own["ess_bulk"], own["ess_tail"]) < min(100, total / 10),
            "divergences": own["divergences"] > 0,
            "several modes": own["modes"] > 1,
            "not normal": (own["importance_share"] < _LEAST_SHARE) & (drawn.way == "laplace"),
            "high k": own["pareto_k"] > WORST_K,
            "not converged": np.hstack(
                [by_chains & (own["r_hat"] > convergence.WORST_R_HAT), stuck]
            ),
            "no draws": np.isnan(drawn.x[..., -1]) | np.isnan(drawn.x[..., 0]),
        }
        marks = [signs[k].any(axis=1) if k in signs else np.zeros(count, bool) for k in TROUBLES]
        self._troubles[group.step][group.rows] = np.transpose(marks)
        self._followed[group.step][group.rows] = drawn.checks.get("followed", np.nan)
        self._ways[group.step][group.rows] = drawn.way if of_posterior else "prior"

    def _keep_statistics(self, group: Group, statistics: np.ndarray) -> None:
        with self._lock:
            if group.step not in self._statistics:  # rows that stay 0 take up no memory
                shape = group.partition.count, *statistics.shape[1:]
                self._statistics[group.step] = np.zeros(shape, np.float32)
        self._statistics[group.step][group.rows] = statistics

    def of_all_subsets(self, step: Step, statistics: np.ndarray) -> None:
        """Of chains that drew them together."""
        self._statistics[step] = statistics[None]

    def propagated(self, group: Group, poor: np.ndarray) -> None:
        column = list(TROUBLES).index("not propagated")
        self._troubles[group.step][group.rows, column] = poor.mean(axis=1) > _MOST_POOR

    @property
    def sampler(self) -> str:
        """All the ways that were used."""
        used = {way for ways in self._ways.values() for way in np.unique(ways)} - {"none"}
        return ", ".join(sorted(nuts.sampler_name() if way == "nuts" else way for way in used))

    def lines(self) -> list[str]:
        """For the warning."""
        lines = list(self.notes)
        for step, partition in self._partitions.items():
            for marks, advice in zip(self._troubles[step].T, TROUBLES.values(), strict=True):
                if marks.any():
                    where = f" ({places(partition.unstack(marks))})" if step.over else ""
                    drawn = (self._ways[step] != "none").sum()
                    lines.append(f"{step.name}: {marks.sum():,} of {drawn:,}{where} {advice}")
            followed = self._followed[step][~np.isnan(self._followed[step])]
            if followed.size > 1 and followed.mean() < _LEAST_FOLLOWED:
                lines.append(
                    f"{step.name}: each subset's draws hold, but keep only about "
                    f"{followed.mean() ** 2:.0%} of any correlation between subsets. For a mean "
                    "or a difference over subsets, use intervals(of=)"
                )
        return lines

    def diagnostics(self, shown: Sequence[Step]) -> xr.Dataset:
        """The ways and the troubles are coordinates, which sums and maxima pass by."""
        names = [name for step in shown for name in step.estimates if name in self._checks]
        table = self._fitted.labelled({name: self._checks[name] for name in names}, "diagnostic")
        coords, labels = {}, np.array(["", *TROUBLES])
        for step in shown:
            worst = (self._troubles[step] * np.arange(1, len(labels))).max(axis=1)
            coords[f"{step.name}_way"] = self._partitions[step].unstack(self._ways[step])
            coords[f"{step.name}_trouble"] = self._partitions[step].unstack(labels[worst])
        return table.drop_attrs().assign_coords({"diagnostic": list(_CHECKS), **coords})

    def sample_stats(self, shown: Sequence[Step]) -> xr.Dataset:
        """By subset for each step that used NUTS; and as ArviZ reads them, for all together."""
        shape, dims = self._request.shape, ("chain", "draw")
        stats = xr.Dataset({"diverging": (dims, np.zeros(shape, dtype=bool))})
        for step in (step for step in shown if step in self._statistics):
            partition = Partition({}, {}) if step.shared else self._partitions[step]
            for k, name in enumerate(nuts.STATISTICS):
                values = self._statistics[step][:, k].reshape(-1, *shape)
                values = values > 0 if name == "diverging" else values
                stats[f"{step.name}_{name}"] = partition.unstack(values, dims).transpose(*dims, ...)
            stats["diverging"] |= stats[f"{step.name}_diverging"].any(list(partition.sizes))
            energy = stats[f"{step.name}_energy"].sum(list(partition.sizes))
            stats["energy"] = stats.get("energy", 0) + energy
        return stats
