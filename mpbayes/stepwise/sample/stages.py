"""Drawing the steps in order, each given the draws of those before it."""

from collections.abc import Mapping, Sequence

import numpy as np

from mpbayes.compute.progress import progress
from mpbayes.compute.threads import one_blas_thread
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.results.fitted import Versions
from mpbayes.stepwise.sample import links
from mpbayes.stepwise.sample.predictive import Draws
from mpbayes.stepwise.sample.report import Drawn, Report
from mpbayes.stepwise.sample.separate.cut import Cut
from mpbayes.stepwise.sample.separate.marginal import Marginal, outputs_at
from mpbayes.stepwise.sample.separate.refit_errors import REPLICATES, RefitErrors
from mpbayes.stepwise.sample.separate.sampler import Advance, SubsetSampler
from mpbayes.stepwise.sample.shared.hierarchy import Hierarchy
from mpbayes.stepwise.sample.shared.sampler import SharedSampler
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.refit import modes_of

_AUDITS = {
    "failed": "importance sampling disagreed with NUTS, so NUTS drew every subset",
    "unclear": "importance sampling disagreed with NUTS, whose own chains were poor. Neither is "
    "sure; reparametrize the model, or compare with method='nuts' at a few `sites`",
}


class Stages:
    """Fills in ``draws``, a step at a time, and keeps a ``report`` on those ``steps``."""

    def __init__(
        self,
        draws: Draws,
        steps: Sequence[Step],
        rng: np.random.Generator,
        refits: RefitErrors | None,
    ) -> None:
        self._draws, self._fitted, self._request = draws, draws.fitted, draws.request
        self._rng, self._refits, self.versions = rng, refits, draws.versions
        self.report = Report(draws.fitted, draws.request, steps)
        # Monte Carlo error differs from subset to subset, and would pass for noise in a step that
        # reads many. That gets the correlated normal draws which the true ones are ordered by.
        self._smooth: Versions = {}

    def draw(
        self, step: Step, marginals: Sequence[Marginal], conditional: bool, keep: bool
    ) -> None:
        """With ``keep``, the points are kept for Deterministics and predictions."""
        request, fitted = self._request, self._fitted
        weights = self._rng.standard_normal((REPLICATES, request.total))
        refits = self._refits_of(step)
        dependent = refits is not None and refits.links(marginals)
        total, base = sum(marginal.count for marginal in marginals), {}
        with progress(step.name, total, request.progressbar and total > 0) as advance:
            for marginal in marginals:
                own = weights if dependent else None
                base[marginal] = self._at_estimates(marginal, own, keep or conditional, advance)
        modes = {marginal: marginal.mode[..., None] for marginal in marginals}
        if conditional and marginals:
            base, modes = self._given_earlier(step, base)
        if keep:
            self._draws.points |= {marginal.group: x for marginal, x in base.items()}
        later = [each for each in self.report.steps if set(each.needs) & set(step.estimates)]
        if dependent and any(links.aggregates(fitted, each) for each in later):
            self._keep_smooth(step, modes, weights)

    def draw_shared(self, hierarchy: Hierarchy, conditional: bool, keep: bool) -> None:
        """The same for a step with `shared`."""
        step, request = hierarchy.step, self._request
        with progress(step.name, 1, request.progressbar) as advance, one_blas_thread():
            sampler = SharedSampler(hierarchy, request, self._rng)
            sampler.store(self.versions, self.report)
            advance(1)
        held = self._held(step, hierarchy.target)
        if conditional and set(step.needs) - set(held):
            with one_blas_thread():
                sampler.given_earlier(self._draws.scopes(step, held), self.versions, self.report)
        if keep:
            self._draws.points |= dict(zip(hierarchy.groups, sampler.points, strict=True))

    def _refits_of(self, step: Step) -> RefitErrors | None:
        return None if links.after_shared(self._fitted, step) else self._refits

    def _held(self, step: Step, target: Target) -> Versions:
        """The earlier estimates that stay as they are in every draw."""
        names = links.observed_estimates(self._fitted, step) if target == "posterior" else ()
        arrays = self._fitted.arrays
        return {n: np.broadcast_to(arrays[n].values, self.versions[n].shape) for n in names}

    def forget_refits(self) -> None:
        """For subsets that had no part in it."""
        self._refits, self._smooth = None, {}

    def _at_estimates(
        self, marginal: Marginal, weights: np.ndarray | None, keep: bool, advance: Advance
    ) -> np.ndarray:
        """Stores the draws given the earlier estimates. With ``keep``, gives their points.

        Those are (row, parameter, draw). ``weights`` (replicate, draw) make the rows dependent.
        """
        request, problems = self._request, marginal.problems
        shape = marginal.count * keep, len(problems.latent), request.total
        points = np.full(shape, np.nan)

        def dependence(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
            if weights is None or self._refits is None:
                return None
            return self._refits.loadings(marginal, rows), weights

        def store(drawn: Drawn) -> None:
            some = marginal.group.subset(drawn.rows)
            self.report.judge(some, drawn, marginal.target == "posterior")
            some.store(self.versions, drawn.values)
            if keep:
                points[drawn.rows] = drawn.x

        sampler = SubsetSampler(marginal, request, dependence, store, advance)
        with one_blas_thread():  # thousands of small factorisations would each wait for threads
            sampler.draw(np.flatnonzero(problems.exists), self._rng)
        if sampler.audit in _AUDITS:
            self.report.notes.append(f"{marginal.group.step.name}: {_AUDITS[sampler.audit]}")
        return points

    def _given_earlier(
        self, step: Step, base: Mapping[Marginal, np.ndarray]
    ) -> tuple[dict[Marginal, np.ndarray], dict[Marginal, np.ndarray]]:
        """The points, which are also stored; and each draw's mode."""
        fitted, request, refits = self._fitted, self._request, self._refits_of(step)
        at_estimates = self._held(step, next(iter(base)).target)
        held = set(at_estimates)
        instead = (self._smooth if links.aggregates(fitted, step) else {}) | at_estimates
        points = dict(base)
        modes = {marginal: marginal.mode[..., None] for marginal in base}
        has_own_outputs = False
        if set(step.needs) - held:
            cuts = {m: Cut(m, x, request.method != "laplace") for m, x in base.items()}
            for batch, scopes in self._draws.scopes(step, instead):
                for cut in cuts.values():
                    cut.given(scopes, batch, self._rng)
            for marginal, cut in cuts.items():
                self.report.propagated(marginal.group, cut.poor)
                points[marginal], modes[marginal] = cut.x, _filled(cut.modes, marginal)
            has_own_outputs = any(cut.has_own_outputs for cut in cuts.values())

        shifts: dict[Marginal, np.ndarray] = {}
        if held and refits is not None and held & set(self._smooth):
            shifts = self._common_errors(step, list(base), held)
        elif refits is not None and not held and refits.corrects(step):
            # The earlier errors bias the estimate once, and draws about it a second time.
            for marginal, own in modes.items():
                centre = np.median(own, axis=2) - marginal.mode + refits.bias[marginal]
                shifts[marginal] = -centre[..., None]
        for marginal, shift in shifts.items():
            points[marginal] += _with_latent(marginal, shift)
            modes[marginal] = modes[marginal] + shift

        if has_own_outputs:
            for batch, scopes in self._draws.scopes(step, instead):
                for marginal, x in points.items():
                    values = outputs_at(marginal.under(scopes), x[..., batch])
                    marginal.group.store(self.versions, values, batch)
        else:
            for marginal, x in points.items():
                marginal.group.store(self.versions, outputs_at(marginal.problems, x))
        return points, modes

    def _common_errors(
        self, step: Step, marginals: Sequence[Marginal], held: set[str]
    ) -> dict[Marginal, np.ndarray]:
        """How a population's modes move by the errors that its members share.

        Their scatter shows only as much error as they would have if they were independent.
        """
        fitted, total, both = self._fitted, self._request.total, []
        fixed = {n: np.broadcast_to(a.values, (total, *a.shape)) for n, a in fitted.arrays.items()}
        together = {name: self._smooth[name] for name in held & set(self._smooth)}
        apart = {name: self._rng.permuted(each, axis=0) for name, each in together.items()}
        for versions in (together, apart):
            parts: dict[Marginal, list[np.ndarray]] = {marginal: [] for marginal in marginals}
            for _, scopes in self._draws.scopes(step, fixed | versions):
                for marginal, own in parts.items():
                    modes = modes_of(marginal.under(scopes), Status.CONVERGED).T
                    own.append(modes.reshape(len(scopes), marginal.count, -1).transpose(1, 2, 0))
            both.append({m: _filled(np.concatenate(own, axis=2), m) for m, own in parts.items()})
        shifts = {}
        for marginal in marginals:
            shared, alone = (each[marginal].var(axis=2, keepdims=True) for each in both)
            excess = np.where(shared > 1.5 * alone, 1 - alone / np.maximum(shared, 1e-300), 0)
            centred = both[0][marginal] - np.median(both[0][marginal], axis=2, keepdims=True)
            shifts[marginal] = centred * np.sqrt(excess)
        return shifts

    def _keep_smooth(
        self, step: Step, modes: Mapping[Marginal, np.ndarray], weights: np.ndarray
    ) -> None:
        assert self._refits is not None
        names = [name for name in step.estimates if name in self._fitted.continuous]
        self._smooth |= {name: self.versions[name].copy() for name in names}
        for marginal, centres in modes.items():
            rows = np.flatnonzero(marginal.has_mode)
            x = marginal.laplace(rows, self._refits.loadings(marginal, rows) @ weights)
            x += (centres - marginal.mode[..., None])[rows]
            if rows.size and marginal.problems.laplace is None and marginal.root is not None:
                values = outputs_at(marginal.problems, x, rows)
                marginal.group.subset(rows).store(self._smooth, values)


def _with_latent(marginal: Marginal, shift: np.ndarray) -> np.ndarray:
    """A (row, parameter, draw) shift, and that of the latent variables' modes which it causes."""
    problems, mode = marginal.problems, marginal.mode.T[:, None]
    moved = problems.completed(mode + shift.transpose(1, 2, 0)) - problems.completed(mode)
    return np.nan_to_num(moved.transpose(2, 0, 1)) if problems.laplace else shift


def _filled(modes: np.ndarray, marginal: Marginal) -> np.ndarray:
    """(row, parameter, draw) modes, with their median wherever an earlier draw left none."""
    usual = np.ma.median(np.ma.masked_invalid(modes), axis=2, keepdims=True)
    usual = np.where(np.ma.getmaskarray(usual), marginal.mode[..., None], usual)
    return np.where(np.isnan(modes), usual, modes)
