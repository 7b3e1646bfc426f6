"""The draws of a step with `shared`, by whichever of two ways passes its checks.

Importance sampling of the shared parameters does not mind a funnel, and NUTS on all values at once
does not mind how far the subsets are from normal, and is the quicker for many.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpbayes.stepwise.results.fitted import Versions
from mpbayes.stepwise.run.workspace import Scope
from mpbayes.stepwise.sample import convergence, importance, nuts
from mpbayes.stepwise.sample.proposal import with_other_modes
from mpbayes.stepwise.sample.report import Drawn, Report
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.sample.separate.marginal import outputs_at
from mpbayes.stepwise.sample.shared.hierarchy import Hierarchy, Integral
from mpbayes.stepwise.sample.shared.whitened import Whitened

_FEW = 200  # own values in all, up to which importance sampling comes first
_CANDIDATES = (16, 64, 256)  # for each subset
_TRIED = 30  # points at which to choose among those
_MOST_ERROR, _FEWEST_EFFECTIVE = 0.07, 6  # of the log density; and candidates
_EVALUATIONS = 2000  # of Laplace's approximation, that take about as long as either way
_ROW = np.zeros(1, int)


@dataclass(frozen=True)
class _Attempt:
    way: str
    points: list[np.ndarray]  # by part: (subset, parameter, draw)
    checks: dict[str, Any]
    passed: bool
    statistics: np.ndarray | None = None


class SharedSampler:
    """``points`` are, by part of the hierarchy, (subset, parameter, draw)."""

    def __init__(self, hierarchy: Hierarchy, request: Request, rng: np.random.Generator) -> None:
        self._hierarchy, self._request, self._rng = hierarchy, request, rng
        began, population = time.perf_counter(), hierarchy.population
        population.loss(_ROW, hierarchy.mode.T)
        self._seconds = time.perf_counter() - began
        request.check_hours(self._seconds * _EVALUATIONS, f"Step {hierarchy.step.name!r}")
        self._integral, self._notes = Integral(hierarchy, _CANDIDATES[0], rng), list[str]()
        frame, self._is_small = (hierarchy.mode, hierarchy.roots), hierarchy.own_size <= _FEW
        self._proposal = with_other_modes(self._integral, _ROW, *frame, quick=not self._is_small)
        self._found = self._first_sound()
        self.points, self._poor = self._found.points, np.zeros(request.total, dtype=bool)

    def _first_sound(self) -> _Attempt:
        """The draws of the first way that passes its checks, or of the way that was asked for."""
        request, hierarchy = self._request, self._hierarchy
        usual, careful = nuts.Settings.usual_and_careful(request)
        if request.method != "auto":
            ways = {"importance": self._by_importance, "laplace": self._by_laplace}
            return ways.get(request.method, lambda: self._by_nuts(usual))()
        order: list[Callable[[], _Attempt]] = [lambda: self._by_nuts(usual)]
        if hierarchy.has_mode[0]:
            first = self._is_small or self._proposal.shares.shape[1] > 1
            order.insert(0 if first else 1, self._by_importance)
        for way in order:
            if (attempt := way()).passed:
                return attempt
        return self._by_nuts(careful)

    def _by_laplace(self) -> _Attempt:
        hierarchy, shape = self._hierarchy, (self._hierarchy.mode.shape[1], self._request.total)
        theta = hierarchy.mode.T + hierarchy.roots[0] @ (z := self._rng.standard_normal(shape))
        log_weights = (z[:, :100] ** 2).sum(axis=0) / 2 - self._integral.measured(theta[:, :100])[0]
        checks = {"importance_share": importance.effective_share(log_weights[None])[0]}
        return _Attempt("laplace", self._completed(hierarchy, theta), checks, True)

    def _by_importance(self) -> _Attempt:
        hierarchy, request, rng = self._hierarchy, self._request, self._rng
        if not (exact := self._is_precise()):
            if request.method == "auto":
                return _Attempt("importance", [], {}, False)
            self._notes.append("its subsets are too far from normal for importance sampling")
        (sample,) = importance.resampled(self._integral, _ROW, self._proposal, request.shape, rng)
        checks = sample.checks(0)
        passed = exact and bool(sample.passed[0])
        wanted = passed or request.method != "auto"
        points = self._completed(hierarchy, sample.x[0]) if wanted else []
        return _Attempt("importance", points, checks, passed)

    def _is_precise(self) -> bool:
        """Takes as many candidates for each subset as the integral needs, if it can."""
        hierarchy = self._hierarchy
        normals = self._rng.standard_normal((hierarchy.mode.shape[1], _TRIED))
        theta = hierarchy.mode.T + hierarchy.roots[0] @ normals
        for candidates in _CANDIDATES:
            self._integral = Integral(hierarchy, candidates, self._rng)
            value, error, share = self._integral.measured(theta)
            if not (defined := np.isfinite(value)).any():
                return False
            with np.errstate(invalid="ignore"):
                steady = error[defined].std() < _MOST_ERROR
            if steady and candidates * np.median(share[defined]) > _FEWEST_EFFECTIVE:
                return True
        return False

    def _completed(self, hierarchy: Hierarchy, theta: np.ndarray) -> list[np.ndarray]:
        return hierarchy.completed(theta, self._integral.candidates, self._rng)

    def _by_nuts(self, settings: nuts.Settings) -> _Attempt:
        chains, parts = self._request.chains, self._hierarchy.parts
        try:
            points, statistics = Whitened(self._hierarchy).chains(settings, chains, self._rng)
        except RuntimeError:  # no chain could start
            shapes = ((*part.problems.whole.T.shape, self._request.total) for part in parts)
            return _Attempt("nuts", [np.full(shape, np.nan) for shape in shapes], {}, False)
        theta = points[0][:1, parts[0].problems.shared]
        sound = bool(convergence.is_sound(theta, statistics[None], chains)[0])
        return _Attempt("nuts", points, {"divergences": statistics[0].sum()}, sound, statistics)

    def store(self, versions: Versions, report: Report) -> None:
        hierarchy, attempt, chains = self._hierarchy, self._found, self._request.chains
        checks = attempt.checks | {"modes": self._proposal.shares.shape[1]}
        for (group, part), x in zip(hierarchy.pairs, self.points, strict=True):
            values, shared = outputs_at(part.problems, x), group.step.shared
            judged = {n: values[n][:, :1] if n in shared else values[n] for n in group.names}
            mixing = convergence.mixing(judged, attempt.way, chains)
            by_row = {name: np.full(len(x), value) for name, value in checks.items()}
            drawn = Drawn(np.arange(len(x)), x, attempt.way, by_row, None, values, mixing)
            report.judge(group, drawn, hierarchy.target == "posterior")
            group.store(versions, values)
        if attempt.statistics is not None:
            report.of_all_subsets(hierarchy.step, attempt.statistics)
        report.notes += [f"{hierarchy.step.name}: {note}" for note in self._notes]

    def given_earlier(
        self, by_draw: Iterable[tuple[slice, list[Scope]]], versions: Versions, report: Report
    ) -> None:
        """Moves and stretches each draw as the mode and curvature change under an earlier draw.

        The result is marked poor if its density, relative to the mode's, changes much.
        """
        hierarchy, request = self._hierarchy, self._request
        request.check_hours(self._seconds * request.total * 20, f"Step {hierarchy.step.name!r}")
        theta = self.points[0][0, hierarchy.parts[0].problems.shared]
        standard = np.linalg.solve(hierarchy.roots[0], theta - hierarchy.mode.T)
        if self._found.way != "importance" and not self._is_precise():
            self._poor[:] = True
        for batch, scopes in by_draw:
            other = hierarchy.under(scopes)
            moved = other.mode.T + np.einsum("nij,jn->in", other.roots, standard[:, batch])
            before = _fall(hierarchy, theta[:, batch], _ROW.repeat(len(scopes)))
            after = _fall(other, moved, np.arange(len(scopes)))
            with np.errstate(invalid="ignore"):
                self._poor[batch] |= ~(np.abs(after - before) < 1 + before / 4) | ~other.has_mode
            drawn = self._completed(other, moved)
            for (group, part), x, table in zip(other.pairs, drawn, self.points, strict=True):
                table[..., batch] = x
                group.store(versions, outputs_at(part.problems, x), batch)
        for group in hierarchy.groups:
            report.propagated(group, self._poor[None])


def _fall(hierarchy: Hierarchy, theta: np.ndarray, variants: np.ndarray) -> np.ndarray:
    """How far the log density at (parameter, column) points lies below that at the mode."""
    loss = hierarchy.population.loss
    with np.errstate(invalid="ignore"):
        return loss(variants, theta)[0] - loss(np.arange(len(hierarchy.mode)), hierarchy.mode.T)[0]
