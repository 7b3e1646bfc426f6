"""Each subset's draws, by the quickest way that passes its checks.

Importance sampling comes first, and is audited against NUTS. What fails it gets NUTS, and what
fails that gets longer and more careful chains.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpbayes.compute.tasks import spread
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.sample import convergence, importance, nuts
from mpbayes.stepwise.sample.proposal import Proposal, with_other_modes
from mpbayes.stepwise.sample.report import Drawn
from mpbayes.stepwise.sample.request import Request
from mpbayes.stepwise.sample.separate.marginal import Marginal, outputs_at
from mpbayes.stepwise.sample.separate.reordering import like_normals

_LAPLACE_CHECK = 100  # draws
_ELLIPTICAL = 0.5  # an effective share, which a Student's t reaches only where it is a good match
_UNSCALED = 0.05  # the spread of a chain's start, where there are too many parameters for a Hessian
_VALUES_AT_ONCE, _ROWS_AT_ONCE = 1_000_000, 8  # of the proposals of a batch; and for NUTS
_WORTH_COMPILING = 4000  # transitions
_TIMED = 8  # batches
_AUDITED, _AUDIT_DRAWS, _AUDIT_TUNE = 2, 150, 50

Advance = Callable[[int], None]  # moves a progress bar
Task = tuple[np.ndarray, np.random.Generator]  # some rows, and their random numbers
Dependence = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray] | None]  # of some rows


@dataclass(frozen=True)
class Batch:
    """Some subsets of a step, with all that it takes to draw them in any thread or process.

    Its problems number the rows from 0, and what it returns has the step's own numbers.
    """

    rows: np.ndarray
    problems: Problems
    request: Request
    mode: np.ndarray  # (row, parameter)
    root: np.ndarray | None  # of Laplace's covariance
    proposal: Proposal | None  # with a component for each mode
    # Two factors of standard normals (row, parameter, draw), which depend as the rows' errors do.
    dependence: tuple[np.ndarray, np.ndarray] | None

    def by_laplace(self, rng: np.random.Generator) -> list[Drawn]:
        problems, total, at = self.problems, self.request.total, np.arange(len(self.rows))
        normals = rng.standard_normal((*self.mode.shape, max(total, _LAPLACE_CHECK)))
        x = self._normal(normals)
        tried = x if problems.laplace else x[..., :_LAPLACE_CHECK]
        whole, log_density = importance.weighed(problems, at, tried, rng)
        log_weights = log_density + (normals[..., : tried.shape[2]] ** 2).sum(axis=1) / 2
        checks = {"importance_share": importance.effective_share(log_weights)}
        x = whole if problems.laplace else x
        return [self._finished(Drawn(at, x[..., :total], "laplace", checks))]

    def by_importance(self, rng: np.random.Generator) -> list[Drawn]:
        """The rows that pass; or if no other way is allowed, all that have draws."""
        assert self.proposal is not None
        request, at, parts = self.request, np.arange(len(self.rows)), []
        for sample in importance.resampled(self.problems, at, self.proposal, request.shape, rng):
            good = sample.passed | ((sample.share > 0) & (request.method == "importance"))
            if good.any():
                drawn = Drawn(sample.rows[good], sample.x[good], "importance", sample.checks(good))
                parts.append(drawn)
        return list(map(self._finished, parts))

    def by_nuts(
        self, usual: nuts.Settings, careful: nuts.Settings | None, rng: np.random.Generator
    ) -> list[Drawn]:
        """Rows whose ``usual`` chains diverge or mix badly get any ``careful`` ones."""
        chains, at = self.request.chains, np.arange(len(self.rows))
        x, statistics = self.chains(at, usual, chains, rng)
        if careful and (again := at[~convergence.is_sound(x, statistics, chains)]).size:
            x[again], statistics[again] = self.chains(again, careful, chains, rng)
        checks = {"divergences": statistics[:, 0].sum(axis=1)}
        return [self._finished(Drawn(at, x, "nuts", checks, statistics))]

    def chains(
        self, at: np.ndarray, settings: nuts.Settings, chains: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The draws and statistics, by row. NaN where no chain could start."""
        frames = {row: self._frames(row) for row in at.tolist()}

        def work(task: tuple[int, int, int]) -> nuts.Run:
            row, number, seed = task
            centre, root = frames[row][number % len(frames[row])]
            for narrowing in (1, 0.05):  # of the starts, which may all be impossible
                try:
                    lane = self.problems.lane_of(row)
                    return nuts.chain(*lane, centre, narrowing * root, settings, seed)
                except RuntimeError:
                    continue
            blank = np.zeros((len(nuts.STATISTICS), settings.draws))
            return np.full((len(centre), settings.draws), np.nan), blank

        tasks = [(row, k, int(rng.integers(2**31))) for row in frames for k in range(chains)]
        if settings.compiled:  # here, where Ctrl-C can stop it
            nuts.compiled(self.problems.lane_of(at[0])[0], frames[at[0]][0][1].ndim)
        x, statistics = (
            np.reshape(each, (len(at), chains, -1, settings.draws)).transpose(0, 2, 1, 3)
            for each in zip(*map_blocks(work, tasks), strict=True)
        )
        shape = len(at), -1, chains * settings.draws
        return x.reshape(shape), statistics.reshape(shape)

    def _normal(self, normals: np.ndarray) -> np.ndarray:
        return self.mode[..., None] + (normals if self.root is None else self.root @ normals)

    def _frames(self, row: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """A centre and a root for each mode, so that chains start within two sd of one."""
        if self.proposal is None:
            frames = [(self.mode[row], np.full(self.mode.shape[1], _UNSCALED))]
        else:
            own = self.proposal.take(np.array([row]))
            frames = list(zip(own.centres[0], 2 * own.roots[0], strict=True))
        if (laplace := self.problems.laplace) is None:
            return frames
        return [
            laplace.frame(row, centre, np.sqrt((np.atleast_2d(root) ** 2).sum(1)))
            for centre, root in frames
        ]

    def _finished(self, drawn: Drawn) -> Drawn:
        """With its estimates, which are judged before they are put in any other order."""
        problems, chains, at = self.problems, self.request.chains, drawn.rows
        values = outputs_at(problems, drawn.x, at)
        mixing = convergence.mixing(values, drawn.way, chains)
        x, statistics = drawn.x, drawn.statistics
        if self.dependence is not None:
            normals = self.dependence[0][at] @ self.dependence[1]
            if drawn.way == "laplace" and problems.laplace is None:
                x = self._normal(normals)
            else:
                elliptical = drawn.checks.get("importance_share", np.zeros(len(at))) > _ELLIPTICAL
                x, order, followed = like_normals(problems, at, x, normals, chains, elliptical)
                drawn.checks["followed"] = followed
                if statistics is not None:
                    statistics = np.take_along_axis(statistics, order[:, None], axis=2)
            values = outputs_at(problems, x, at)
        if self.proposal is not None:
            drawn.checks["modes"] = (self.proposal.shares[at] > 0).sum(axis=1)
        return Drawn(self.rows[at], x, drawn.way, drawn.checks, statistics, values, mixing)


class SubsetSampler:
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
        self._distrust = np.full(
            marginal.count, np.inf
        )  # Pareto's k, plus the share that was wasted
        self._done = np.zeros(marginal.count, dtype=bool)
        self._root = marginal.root  # worked out here, and not by racing threads
        self._proposal: Proposal | None = None

    def draw(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        marginal, method = self._marginal, self._request.method
        quick_rng, audit_rng, slow_rng = rng.spawn(3)
        if method == "laplace":
            return self._run(Batch.by_laplace, self._quick_tasks(rows, quick_rng))
        if self._root is not None:
            peaked = rows[marginal.has_mode[rows]]
            self._proposal = with_other_modes(marginal.problems, peaked, marginal.mode, self._root)
            if method != "nuts":
                self._run(Batch.by_importance, self._quick_tasks(peaked, quick_rng))
            if method == "auto":
                self._audit(audit_rng)
        if (left := rows[~self._done[rows]]).size:
            self._by_nuts(left, slow_rng)

    def _batch(self, rows: np.ndarray) -> Batch:
        return Batch(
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
            return partial(work, self._batch(task[0]), *options, task[1])

        spread(prepared, tasks, self._arrived, self._request.on_cluster)

    def _arrived(self, parts: list[Drawn]) -> None:
        for drawn in parts:
            self._done[drawn.rows] = True
            if drawn.way == "importance":
                wasted = 1 - drawn.checks["importance_share"]
                self._distrust[drawn.rows] = np.maximum(drawn.checks["pareto_k"], 0) + wasted
            self._keep(drawn)
            self._advance(len(drawn.rows))

    def _audit(self, rng: np.random.Generator) -> None:
        """At the least trusted row, and one at random. Chains cannot weigh several modes."""
        assert self._proposal is not None
        if not (rows := np.flatnonzero(self._done & ~self._proposal.shares[:, 1:].any(1))).size:
            return
        worst = rows[self._distrust[rows].argmax()]
        batch = self._batch(np.r_[worst, rng.permutation(rows[rows != worst])[: _AUDITED - 1]])
        at, proposal = np.arange(len(batch.rows)), self._proposal.take(batch.rows)
        self.audit, short = "passed", nuts.Settings(_AUDIT_DRAWS, _AUDIT_TUNE, 0.8)
        for sample in importance.resampled(batch.problems, at, proposal, (1, 1000), rng):
            for row, quick in zip(sample.rows, sample.x, strict=True):
                # A short chain may differ by chance or for lack of tuning, so long ones decide.
                for settings, chains in [(short, 1), (nuts.Settings(1000, 400, 0.95, True), 2)]:
                    x, statistics = batch.chains(row[None], settings, chains, rng)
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
        work *= 4 if request.method == "auto" and np.isinf(self._distrust).mean() > 0.5 else 1
        usual, longer = nuts.Settings.usual_and_careful(request)
        usual, careful = replace(usual, compiled=work >= _WORTH_COMPILING), None
        if request.method == "auto" and self._root is not None:
            careful = replace(longer, compiled=4 * work >= _WORTH_COMPILING)
        # The first has to compile, and the next few tell how long all will take.
        first = _tasks(rows[:1], 1, rng)
        others = _tasks(rows[1:], min(max(len(rows) // 64, 1), _ROWS_AT_ONCE), rng)
        self._run(Batch.by_nuts, first, usual, careful)
        began = time.perf_counter()
        self._run(Batch.by_nuts, others[:_TIMED], usual, careful)
        if len(others) > _TIMED:
            seconds = (time.perf_counter() - began) * len(others) / _TIMED
            name = self._marginal.group.step.name
            request.check_hours(seconds, f"NUTS at {len(rows):,} subsets of {name!r}")
            self._run(Batch.by_nuts, others[_TIMED:], usual, careful)


def _tasks(rows: np.ndarray, size: int, rng: np.random.Generator) -> list[Task]:
    """Cut without regard to the workers, so that the draws do not depend on those."""
    blocks = slices(len(rows), size)
    return [(rows[at], own) for at, own in zip(blocks, rng.spawn(len(blocks)), strict=True)]
