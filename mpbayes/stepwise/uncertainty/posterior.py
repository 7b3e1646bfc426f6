"""Posterior draws, stage by stage, as the groups of an ArviZ DataTree.

NUTS always runs with earlier stages held at their estimates, so its diagnostics mean what they
say. Their uncertainty is added afterwards: each draw moves by as much as the step's mode moves
under that draw of the earlier stages.
"""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.memory import require_memory
from mpbayes.compute.progress import announcing_compilation, progress
from mpbayes.compute.threads import spawn
from mpbayes.stepwise.fitted import Fitted, Versions
from mpbayes.stepwise.precision import double_precision
from mpbayes.stepwise.status import places, warn_once
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty import nuts
from mpbayes.stepwise.uncertainty.groups import about_data, with_whole_counts, without_gaps
from mpbayes.stepwise.uncertainty.marginal import Marginal
from mpbayes.stepwise.uncertainty.predictive import Draws
from mpbayes.stepwise.uncertainty.refit import batches, solved
from mpbayes.stepwise.uncertainty.rehearsal import REPLICATES, Rehearsal, reordered
from mpbayes.stepwise.uncertainty.replicates import replicates_of
from mpbayes.stepwise.uncertainty.request import Request, Selection

_WORST_R_HAT, _LEAST_IMPORTANCE = 1.05, 0.2


@double_precision
def sample(fitted: Fitted, request: Request, own_layout: bool = False) -> dict[str, xr.Dataset]:
    """The groups by name.

    With ``own_layout``, the caller sees to the pointwise likelihood, and to gaps.
    """
    if fitted.is_refined:
        raise ValueError(
            "A refined fit has no stages to sample. Call sample() on the stepwise fit, or give "
            "the model priors and pass joint_model() to pm.sample."
        )
    selection = Selection(fitted, request)
    with announcing_compilation(request.progressbar):
        sampler = _Sampler(fitted, request, selection)
        posterior, groups = sampler.run()
        prior = sampler.prior() if request.prior else None
        for name, draws in {"posterior": posterior, "prior": prior}.items():
            if draws is not None:
                groups[name] = sampler.by_draw(draws.versions).assign(draws.deterministics())
        attrs = {"sampler": nuts.sampler_name(), "propagate": int(request.propagate)}
        groups = {"posterior": groups.pop("posterior").assign_attrs(attrs), **groups}
        pointwise = request.log_likelihood and not own_layout
        groups |= about_data(posterior, prior, selection.shown, pointwise, sampler.rng)
    numbers = {"chain": np.arange(request.chains), "draw": np.arange(request.draws)}
    groups = {
        name: group.isel(selection.along(group)).assign_coords(
            numbers if "draw" in group.dims else {}
        )
        for name, group in groups.items()
        if group.data_vars
    }
    return groups if own_layout else with_whole_counts(without_gaps(groups))


class _Sampler:
    def __init__(self, fitted: Fitted, request: Request, selection: Selection) -> None:
        self.fitted, self.request, self.selection = fitted, request, selection
        (self.rng,) = spawn(request.seed, 1)
        size = sum(array.size for array in fitted.arrays.values())
        extras = request.log_likelihood + request.posterior_predictive + request.prior
        largest = max(array.size for array in fitted.data.values())
        needed = 8 * request.total * (4 * size + 2 * extras * largest)
        require_memory(needed, f"{request.total:,} draws", "Ask for fewer draws or groups.")
        selection.check_time()
        self.marginals = {
            s.name: [Marginal(g) for g in selection.groups(s)] for s in selection.drawn
        }
        self.names = [n for step in selection.shown for n in step.estimates if n not in step.choose]
        self.versions = fitted.versions(request.total)
        self.points: dict[Marginal, np.ndarray] = {}
        self._statistics: dict[str, list[dict[str, np.ndarray]]] = {}
        self._checks = {
            name: np.full((4, *fitted.arrays[name].shape), np.nan) for name in self.names
        }

    def run(self) -> tuple[Draws, dict[str, xr.Dataset]]:
        rehearsal = self._rehearsal()
        for step in self.selection.drawn:
            weights = self.rng.standard_normal((*self.request.shape, REPLICATES))
            marginals = self.marginals[step.name]
            feeds = {}
            for marginal in marginals:
                correlated = rehearsal and marginal.group.partition.count > 1
                normals = rehearsal.normals(marginal, weights) if rehearsal and correlated else None
                self.points[marginal] = self._at_estimates(marginal, normals)
                # Monte Carlo error differs from subset to subset, so it too would pass for noise.
                # Later stages get the normal draws that the NUTS draws were ordered by.
                feeds[marginal] = (
                    self.points[marginal] if normals is None else marginal.laplace(normals)
                )
            if self.request.propagate and step.needs:
                for marginal, shift in zip(marginals, self._shifts(step, marginals), strict=True):
                    shift -= rehearsal.bias[marginal][:, None, None] if rehearsal else 0
                    self.points[marginal], feeds[marginal] = (
                        self.points[marginal] + shift,
                        feeds[marginal] + shift,
                    )
            for marginal, x in feeds.items() if step in self.selection.feeding else ():
                whole = marginal.problems.completed(x, self.rng)
                marginal.group.store(self.versions, marginal.problems.outputs(whole))
        return self._completed(self.points, self.versions), {
            "sample_stats": self._sample_stats(),
            "diagnostics": self._diagnostics(),
            "default_priors": self._default_priors(),
        }

    def _rehearsal(self) -> Rehearsal | None:
        every = [marginal for group in self.marginals.values() for marginal in group]
        if not (self.request.propagate and (len(every) > 1 or any(m.count > 1 for m in every))):
            return None
        staged = any(step.needs for step in self.selection.drawn)
        source = replicates_of(self.fitted, across=True)
        if isinstance(source, str):
            warn_once(
                [f"There are no replicates, as {source}. Give the Plan `simulate=`."] * staged,
                "Later stages are not corrected for bias, nor for dependence between subsets.",
            )
            return None
        if source.kind == "models" and not staged:  # the subsets are independent
            return None
        with progress("rehearsal", REPLICATES, self.request.progressbar) as advance:
            return Rehearsal(self.fitted, self.marginals, source, self.rng, advance)

    def _completed(
        self, points: Mapping[Marginal, np.ndarray], versions: Versions, prior: bool = False
    ) -> Draws:
        """Draws the latent variables too, and stores the parameters' values."""
        wholes = {}
        for marginal, x in points.items():
            problems = (
                marginal.prior()[0] if prior and marginal.problems.laplace else marginal.problems
            )
            whole = problems.completed(x, self.rng)
            marginal.group.store(versions, problems.outputs(whole))
            if marginal.group.step in self.selection.shown:
                wholes[marginal.group] = whole
        return Draws(self.fitted, self.request, versions, wholes)

    def by_draw(self, versions: Versions) -> xr.Dataset:
        shaped = {
            n: versions[n].reshape(*self.request.shape, *versions[n].shape[1:]) for n in self.names
        }
        return self.fitted.labelled(shaped, "chain", "draw")

    def prior(self) -> Draws:
        points, request = {}, self.request
        for step in self.selection.shown:
            for marginal in self.marginals[step.name]:
                prior = marginal.prior()
                x = marginal.laplace(np.zeros((marginal.size, *request.shape, marginal.count)))
                for rows in marginal.blocks(np.flatnonzero(self.selection.wanted(marginal.group))):
                    x[..., rows], _ = marginal.nuts(
                        rows, request.shape, request.tune, self.rng, lambda n: None, prior
                    )
                points[marginal] = x
        return self._completed(points, self.fitted.versions(request.total), prior=True)

    def _at_estimates(self, marginal: Marginal, normals: np.ndarray | None) -> np.ndarray:
        """Draws (parameter, chain, draw, row) given the earlier estimates; checks are recorded."""
        request, group = self.request, marginal.group
        shape = (marginal.size, *request.shape, marginal.count)
        x = marginal.laplace(self.rng.standard_normal(shape) if normals is None else normals)
        rows = np.flatnonzero(self.selection.wanted(group))
        if not rows.size:
            return x
        checks = {
            n: np.full((4, *v.shape), np.nan)
            for n, v in marginal.problems.estimates(marginal.mode).items()
        }
        if self.selection.uses_nuts(group.step):
            blocks = marginal.blocks(rows)
            total = len(blocks) * request.chains * (request.tune + request.draws)
            with progress(group.step.name, total, request.progressbar) as advance:
                for block in blocks:
                    x[..., block], found = marginal.nuts(
                        block, request.shape, request.tune, self.rng, advance
                    )
                    self._statistics.setdefault(group.step.name, []).append(found)
            for name, values in marginal.problems.estimates(x).items():
                if name in group.names:
                    checks[name][:3, rows] = _convergence(values[:, :, rows])
            if normals is not None:
                x[..., rows] = reordered(x[..., rows], normals[..., rows])
        else:
            share = marginal.importance(self.rng)
            for values in checks.values():
                values[3] = share.reshape(-1, *[1] * (values.ndim - 2))
        group.store(self._checks, checks)
        return x

    def _shifts(self, step: Step, marginals: Sequence[Marginal]) -> list[np.ndarray]:
        """How each draw of the earlier stages moves the modes, about their median."""
        fitted, request = self.fitted, self.request
        modes = [np.empty((m.size, request.total, m.count)) for m in marginals]
        with progress(f"{step.name}, by draw", request.total, request.progressbar) as advance:
            for batch in batches(fitted, request.total):
                numbers = range(request.total)[batch]
                scopes = [fitted.scope(fitted.workspace(), step, self.versions, k) for k in numbers]
                for marginal, found in zip(marginals, modes, strict=True):
                    _, x = solved(marginal.group, scopes, marginal.weak)
                    found[:, batch] = x.reshape(marginal.size, len(numbers), -1)
                advance(len(numbers))
        if lost := max((int(np.isnan(m[0]).sum(axis=0).max()) for m in modes), default=0):
            warn_once(
                [f"{step.name}: no mode under {lost:,} draw(s) of earlier stages; left unmoved"]
            )
        centred = (
            m - np.ma.median(np.ma.masked_invalid(m), axis=1, keepdims=True).filled(0)
            for m in modes
        )
        return [np.nan_to_num(m).reshape(len(m), *request.shape, -1) for m in centred]

    def _sample_stats(self) -> xr.Dataset:
        runs = [run for found in self._statistics.values() for run in found]
        zeros = np.zeros(self.request.shape)
        columns: dict[str, Any] = {"diverging": sum((run["diverging"] for run in runs), zeros) > 0}
        if runs:
            columns["energy"] = sum(run["energy"] for run in runs)
        for name, found in self._statistics.items():
            for key in nuts.STATISTICS[2:]:
                columns[f"{name}_{key}"] = np.mean([run[key] for run in found], axis=0)
        return xr.Dataset({name: (("chain", "draw"), values) for name, values in columns.items()})

    def _diagnostics(self) -> xr.Dataset:
        labels = ["r_hat", "ess_bulk", "ess_tail", "importance_share"]
        checks = self.fitted.labelled(self._checks, "diagnostic").assign_coords(diagnostic=labels)
        shown = [m for step in self.selection.shown for m in self.marginals[step.name]]
        notes = [
            f"{name}: the data say little, so its wide default prior matters; give it a prior"
            for name in sorted({name for marginal in shown for name in marginal.swayed()})
        ]
        for name, found in checks.drop_attrs().items():
            for bad, problem in [
                (found[0] > _WORST_R_HAT, f"have R-hat above {_WORST_R_HAT}; take more draws"),
                (found[3] < _LEAST_IMPORTANCE, "are far from Laplace's normal; use method='nuts'"),
            ]:
                if bad.any():
                    where = f" at {places(bad)}" if bad.ndim else ""
                    notes.append(f"{name}: {int(bad.sum()):,} value(s){where} {problem}")
        warn_once(notes, "The posterior needs attention; see its `diagnostics`.")
        return checks.drop_attrs()

    def _default_priors(self) -> xr.Dataset:
        table = {name: np.full((2, *self.fitted.arrays[name].shape), np.nan) for name in self.names}
        for step in self.selection.shown:
            for marginal in self.marginals[step.name]:
                modes = marginal.problems.estimates(marginal.mode)
                given = {
                    name: np.full((2, *values.shape), np.nan) for name, values in modes.items()
                }
                marginal.group.store(
                    table, given | {n: np.array(p) for n, p in marginal.weak.items()}
                )
        used = {name: values for name, values in table.items() if not np.isnan(values).all()}
        note = "Normal(mu, sigma), within the parameter's range, for each one without a prior"
        priors = self.fitted.labelled(used, "argument").assign_coords(argument=["mu", "sigma"])
        return priors.assign_attrs(description=note)


def _convergence(draws: np.ndarray) -> np.ndarray:
    """ArviZ's R-hat and effective sample sizes of (chain, draw, ...) values."""
    arviz, (chains, length) = import_module("arviz"), draws.shape[:2]
    flat = draws.reshape(chains, length, -1)
    moving = flat.std(axis=(0, 1)) > 1e-12 * np.abs(flat).max(axis=(0, 1))
    # ArviZ wants two chains for R-hat, so a lone chain is given as its halves.
    chained = flat if chains > 1 else flat[:, : length // 2 * 2].reshape(2, length // 2, -1)
    dataset = xr.Dataset({"x": (("chain", "draw", "entry"), chained[..., moving])})
    found = np.full((3, flat.shape[2]), np.nan)
    parts = (
        arviz.rhat(dataset),
        arviz.ess(dataset),
        arviz.ess(dataset, method="tail", prob=(0.05, 0.95)),
    )
    found[:, moving] = [part["x"].values for part in parts]
    return found.reshape(3, *draws.shape[2:])
