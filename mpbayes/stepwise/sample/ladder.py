"""Each subset's draws, by the quickest way that passes its checks.

Importance sampling comes first, and is audited against NUTS. What fails it gets NUTS, and what
fails that gets longer and more careful chains.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mpbayes.compute.threads import map_blocks, slices, worker_count
from mpbayes.stepwise.sample import convergence, importance, nuts
from mpbayes.stepwise.sample.marginal import Marginal
from mpbayes.stepwise.sample.modes import with_other_modes
from mpbayes.stepwise.sample.proposal import Proposal
from mpbayes.stepwise.sample.request import Request

_VALUES_AT_ONCE, _ROWS_AT_ONCE = 1_000_000, 16  # of the proposals of a block; and for NUTS
_WORTH_COMPILING = 4000  # transitions
_AUDITED, _AUDIT_DRAWS, _AUDIT_TUNE = 2, 150, 50
_LAPLACE_CHECK = 100  # draws


@dataclass(frozen=True)
class Drawn:
    """Some rows' draws, and what is known of their quality. The first axis is the row."""

    rows: np.ndarray
    x: np.ndarray  # (row, parameter, draw), with any latent variables; chains follow each other
    way: str
    checks: dict[str, np.ndarray] = field(default_factory=dict)
    statistics: np.ndarray | None = None  # of NUTS: (row, statistic, draw)


Keep = Callable[[Drawn, np.random.Generator], None]


class Ladder:
    """``keep`` is called from several threads. A row that comes again replaces its earlier draws.

    Attributes
    ----------
    audit
        "passed"; "failed", so that all rows got NUTS; "unclear", as NUTS itself did badly; or "".
    """

    def __init__(
        self, marginal: Marginal, request: Request, keep: Keep, advance: Callable[[int], None]
    ) -> None:
        self._marginal, self._problems, self._request = marginal, marginal.problems, request
        self._keep, self._advance, self.audit = keep, advance, ""
        self._doubt = np.full(marginal.count, np.inf)  # Pareto's k, plus the share that was wasted
        self._passed = np.zeros(marginal.count, dtype=bool)
        self._modes, self._place = np.ones(marginal.count, int), np.full(marginal.count, -1)

    def climb(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        marginal, method = self._marginal, self._request.method
        quick_rng, audit_rng, slow_rng = rng.spawn(3)
        root = marginal.root  # worked out here, and not by racing threads
        if method == "laplace":
            return self._in_blocks(self._by_laplace, rows, quick_rng)
        peaked = rows[marginal.has_mode[rows]]
        if root is not None and peaked.size:
            self._place[peaked] = np.arange(len(peaked))
            self._proposal = with_other_modes(
                self._problems, peaked, marginal.mode[peaked], root[peaked]
            )
            self._modes[peaked] = (self._proposal.shares > 0).sum(axis=1)
            if method != "nuts":
                self._in_blocks(self._by_importance, peaked, quick_rng)
            if method == "auto":
                self._audit(audit_rng)
        if (left := rows[~self._passed[rows]]).size:
            self._by_nuts(left, slow_rng)

    def _in_blocks(
        self, work: Callable[..., None], rows: np.ndarray, rng: np.random.Generator
    ) -> None:
        each = len(self._problems.latent) * max(self._request.total, 500)
        blocks = slices(len(rows), min(_VALUES_AT_ONCE // each, max(len(rows) // 8, 32)))
        tasks = list(zip(blocks, rng.spawn(len(blocks)), strict=True))
        map_blocks(lambda task: work(rows[task[0]], task[1]), tasks)

    def _by_laplace(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        marginal, total = self._marginal, self._request.total
        normals = rng.standard_normal((len(rows), marginal.size, max(total, _LAPLACE_CHECK)))
        x = marginal.laplace(rows, normals)
        tried = x if self._problems.laplace else x[..., :_LAPLACE_CHECK]
        whole, log_density = importance.weighed(self._problems, rows, tried, rng)
        log_weights = log_density + (normals[..., : tried.shape[2]] ** 2).sum(axis=1) / 2
        checks = {"importance_share": importance.effective_share(log_weights)}
        x = whole if self._problems.laplace else x
        self._keep(Drawn(rows, x[..., :total], "laplace", checks), rng)
        self._advance(len(rows))

    def _by_importance(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        proposal, shape = self._proposal_of(rows), self._request.shape
        for found in importance.resampled(self._problems, rows, proposal, shape, rng):
            good = found.passed | ((found.share > 0) & (self._request.method == "importance"))
            self._passed[found.rows] = good
            self._doubt[found.rows] = np.maximum(found.pareto_k, 0) + 1 - found.share
            checks = {
                "pareto_k": found.pareto_k,
                "importance_share": found.share,
                "ess_bulk": found.ess,
                "ess_tail": found.ess,
                "modes": self._modes[found.rows],
            }
            if good.any():
                checks = {name: each[good] for name, each in checks.items()}
                self._keep(Drawn(found.rows[good], found.x[good], "importance", checks), rng)
                self._advance(int(good.sum()))

    def _proposal_of(self, rows: np.ndarray) -> Proposal:
        return self._proposal.take(self._place[rows])

    def _audit(self, rng: np.random.Generator) -> None:
        """At the least trusted row, and one at random. Chains cannot weigh several modes."""
        if not (rows := np.flatnonzero(self._passed & (self._modes == 1))).size:
            return
        worst = rows[self._doubt[rows].argmax()]
        chosen = np.r_[worst, rng.permutation(rows[rows != worst])[: _AUDITED - 1]]
        self.audit = "passed"
        short = nuts.Settings(_AUDIT_DRAWS, _AUDIT_TUNE, 0.8)
        proposal = self._proposal_of(chosen)
        for found in importance.resampled(self._problems, chosen, proposal, (1, 1000), rng):
            for row, quick in zip(found.rows, found.x, strict=True):
                # A short chain may differ by chance or for lack of tuning, so long ones decide.
                for settings, chains in [(short, 1), (nuts.Settings(1000, 400, 0.95, True), 2)]:
                    x, statistics = self._chains(row[None], settings, chains, rng)
                    if convergence.agree(quick, x[0], chains):
                        break
                else:
                    sound = convergence.is_sound(x, statistics, chains, diverging=0.01)[0]
                    self.audit = "failed" if sound or self.audit == "failed" else "unclear"
        if self.audit == "failed":
            self._advance(-len(rows))
            self._passed[rows] = False

    def _by_nuts(self, rows: np.ndarray, rng: np.random.Generator) -> None:
        request = self._request
        work = len(rows) * request.chains * (request.tune + request.draws)
        # Where importance sampling was hopeless, a transition takes many gradients.
        work *= 4 if request.method == "auto" and np.isinf(self._doubt).mean() > 0.5 else 1
        usual = nuts.Settings(
            request.draws, request.tune, request.target_accept or 0.8, work >= _WORTH_COMPILING
        )
        careful = replace(
            usual, tune=3 * usual.tune, target_accept=request.target_accept or 0.97, thinning=4
        )
        careful = replace(careful, compiled=4 * work >= _WORTH_COMPILING)
        blocks = [
            slice(0, 1),
            *(slice(k, k + _ROWS_AT_ONCE) for k in range(1, len(rows), _ROWS_AT_ONCE)),
        ]
        for number, block in enumerate(blocks):
            own, began = rows[block], time.perf_counter()
            x, statistics = self._chains(own, usual, request.chains, rng)
            if request.method == "auto" and self._marginal.root is not None:
                again = np.flatnonzero(~convergence.is_sound(x, statistics, request.chains))
                if again.size:
                    x[again], statistics[again] = self._chains(
                        own[again], careful, request.chains, rng
                    )
            checks = {"modes": self._modes[own], "divergences": statistics[:, 0].sum(axis=1)}
            self._keep(Drawn(own, x, "nuts", checks, statistics), rng)
            self._advance(len(own))
            if number == 1:  # the first had to compile
                seconds = (time.perf_counter() - began) * len(rows) / len(own)
                name = self._marginal.group.step.name
                request.check_hours(seconds, f"NUTS at {len(rows):,} subsets of {name!r}")

    def _chains(
        self, rows: np.ndarray, settings: nuts.Settings, chains: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The draws and statistics, by row. NaN where no chain could start."""
        frames = {row: self._frames(row) for row in rows.tolist()}
        size = len(self._problems.latent)

        def work(task: tuple[int, int, int]) -> nuts.Run:
            row, number, seed = task
            centre, root = frames[row][number % len(frames[row])]
            for narrowing in (1, 0.05):  # of the starts, which may all be impossible
                try:
                    lane = self._problems.lane_of(row)
                    return nuts.chain(*lane, centre, narrowing * root, settings, seed)
                except RuntimeError:
                    continue
            blank = np.zeros((len(nuts.STATISTICS), settings.draws))
            return np.full((size, settings.draws), np.nan), blank

        tasks = [(row, k, int(rng.integers(2**31))) for row in frames for k in range(chains)]
        if settings.compiled and worker_count() > 1:  # here, where Ctrl-C can stop it
            nuts.compiled(self._problems.lane_of(tasks[0][0])[0], frames[tasks[0][0]][0][1].ndim)
        x, statistics = (
            np.reshape(each, (len(rows), chains, -1, settings.draws)).transpose(0, 2, 1, 3)
            for each in zip(*map_blocks(work, tasks), strict=True)
        )
        shape = len(rows), -1, chains * settings.draws
        return x.reshape(shape), statistics.reshape(shape)

    def _frames(self, row: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """A centre and a root for each mode, so that chains start within two sd of one."""
        marginal, laplace, rows = self._marginal, self._problems.laplace, np.array([row])
        if marginal.root is None:
            found = [(marginal.mode[row], np.full(marginal.size, 0.05))]
        elif self._place[row] < 0:
            found = [(marginal.mode[row], 2 * marginal.root[row])]
        else:
            proposal = self._proposal_of(rows)
            found = list(zip(proposal.centres[0], 2 * proposal.roots[0], strict=True))
        if laplace is None:
            return found
        return [
            laplace.frame(row, centre, np.sqrt((np.atleast_2d(root) ** 2).sum(1)))
            for centre, root in found
        ]
