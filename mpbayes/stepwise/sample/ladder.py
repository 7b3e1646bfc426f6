"""Each subset's draws, by the quickest way that passes its checks.

Importance sampling comes first, and is audited against NUTS. What fails it gets NUTS, and what
fails that gets longer and more careful chains.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mpbayes.compute.tasks import spread
from mpbayes.compute.threads import slices
from mpbayes.stepwise.sample import convergence, importance, nuts
from mpbayes.stepwise.sample.marginal import Marginal
from mpbayes.stepwise.sample.modes import with_other_modes
from mpbayes.stepwise.sample.portion import Drawn, Portion
from mpbayes.stepwise.sample.proposal import Proposal
from mpbayes.stepwise.sample.request import Request

_VALUES_AT_ONCE, _ROWS_AT_ONCE = 1_000_000, 8  # of the proposals of a portion; and for NUTS
_WORTH_COMPILING = 4000  # transitions
_TIMED = 8  # portions
_AUDITED, _AUDIT_DRAWS, _AUDIT_TUNE = 2, 150, 50

Advance = Callable[[int], None]  # moves a progress bar
Task = tuple[np.ndarray, np.random.Generator]  # some rows, and their random numbers
Dependence = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray] | None]  # of some rows


class Ladder:
    """``keep`` is called from several threads. A row that comes again replaces its earlier draws.

    Attributes
    ----------
    audit
        "passed"; "failed", so that all rows got NUTS; "unclear", as NUTS itself did badly; or "".
    """

    def __init__(
        self,
        marginal: Marginal,
        request: Request,
        dependence: Dependence,
        keep: Callable[[Drawn], None],
        advance: Advance,
    ) -> None:
        self._marginal, self._request, self._dependence = marginal, request, dependence
        self._keep, self._advance, self.audit = keep, advance, ""
        self._doubt = np.full(marginal.count, np.inf)  # Pareto's k, plus the share that was wasted
        self._done = np.zeros(marginal.count, dtype=bool)
        self._root = marginal.root  # worked out here, and not by racing threads
        self._proposal: Proposal | None = None

    def climb(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        marginal, method = self._marginal, self._request.method
        quick_rng, audit_rng, slow_rng = rng.spawn(3)
        if method == "laplace":
            return self._run(Portion.by_laplace, self._quick_tasks(rows, quick_rng))
        if self._root is not None:
            peaked = rows[marginal.has_mode[rows]]
            self._proposal = with_other_modes(marginal.problems, peaked, marginal.mode, self._root)
            if method != "nuts":
                self._run(Portion.by_importance, self._quick_tasks(peaked, quick_rng))
            if method == "auto":
                self._audit(audit_rng)
        if (left := rows[~self._done[rows]]).size:
            self._by_nuts(left, slow_rng)

    def _portion(self, rows: np.ndarray) -> Portion:
        return Portion(
            rows,
            self._marginal.problems.part(rows),
            self._request,
            self._marginal.mode[rows],
            None if self._root is None else self._root[rows],
            self._proposal and self._proposal.take(rows),
            self._dependence(rows),
        )

    def _quick_tasks(self, rows: np.ndarray, rng: np.random.Generator) -> list[Task]:
        each = len(self._marginal.problems.latent) * max(self._request.total, 500)
        return _tasks(rows, min(_VALUES_AT_ONCE // each, max(len(rows) // 8, 32)), rng)

    def _run(
        self, work: Callable[..., list[Drawn]], tasks: Sequence[Task], *options: object
    ) -> None:
        def prepared(task: Task) -> Callable[[], list[Drawn]]:
            return partial(work, self._portion(task[0]), *options, task[1])

        spread(prepared, tasks, self._arrived, self._request.on_cluster)

    def _arrived(self, found: list[Drawn]) -> None:
        for drawn in found:
            self._done[drawn.rows] = True
            if drawn.way == "importance":
                wasted = 1 - drawn.checks["importance_share"]
                self._doubt[drawn.rows] = np.maximum(drawn.checks["pareto_k"], 0) + wasted
            self._keep(drawn)
            self._advance(len(drawn.rows))

    def _audit(self, rng: np.random.Generator) -> None:
        """At the least trusted row, and one at random. Chains cannot weigh several modes."""
        assert self._proposal is not None
        if not (rows := np.flatnonzero(self._done & ~self._proposal.shares[:, 1:].any(1))).size:
            return
        worst = rows[self._doubt[rows].argmax()]
        portion = self._portion(np.r_[worst, rng.permutation(rows[rows != worst])[: _AUDITED - 1]])
        at, proposal = np.arange(len(portion.rows)), self._proposal.take(portion.rows)
        self.audit, short = "passed", nuts.Settings(_AUDIT_DRAWS, _AUDIT_TUNE, 0.8)
        for found in importance.resampled(portion.problems, at, proposal, (1, 1000), rng):
            for row, quick in zip(found.rows, found.x, strict=True):
                # A short chain may differ by chance or for lack of tuning, so long ones decide.
                for settings, chains in [(short, 1), (nuts.Settings(1000, 400, 0.95, True), 2)]:
                    x, statistics = portion.chains(row[None], settings, chains, rng)
                    if convergence.agree(quick, x[0], chains):
                        break
                else:
                    sound = convergence.is_sound(x, statistics, chains, diverging=0.01)[0]
                    self.audit = "failed" if sound or self.audit == "failed" else "unclear"
        if self.audit == "failed":
            self._advance(-len(rows))
            self._done[rows] = False

    def _by_nuts(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        request = self._request
        work = len(rows) * request.chains * (request.tune + request.draws)
        # Where importance sampling is mostly hopeless, a transition takes many gradients.
        work *= 4 if request.method == "auto" and np.isinf(self._doubt).mean() > 0.5 else 1
        usual, longer = nuts.Settings.usual_and_careful(request)
        usual, careful = replace(usual, compiled=work >= _WORTH_COMPILING), None
        if request.method == "auto" and self._root is not None:
            careful = replace(longer, compiled=4 * work >= _WORTH_COMPILING)
        # The first has to compile, and the next few tell how long all will take.
        first = _tasks(rows[:1], 1, rng)
        others = _tasks(rows[1:], min(max(len(rows) // 64, 1), _ROWS_AT_ONCE), rng)
        self._run(Portion.by_nuts, first, usual, careful)
        began = time.perf_counter()
        self._run(Portion.by_nuts, others[:_TIMED], usual, careful)
        if len(others) > _TIMED:
            seconds = (time.perf_counter() - began) * len(others) / _TIMED
            name = self._marginal.group.step.name
            request.check_hours(seconds, f"NUTS at {len(rows):,} subsets of {name!r}")
            self._run(Portion.by_nuts, others[_TIMED:], usual, careful)


def _tasks(rows: np.ndarray, size: int, rng: np.random.Generator) -> list[Task]:
    """Cut without regard to the workers, so that the draws do not depend on those."""
    blocks = slices(len(rows), size)
    return [(rows[at], own) for at, own in zip(blocks, rng.spawn(len(blocks)), strict=True)]
