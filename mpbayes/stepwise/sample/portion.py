"""Some subsets of a step, with all that it takes to draw them in any thread or process."""

from dataclasses import dataclass, field

import numpy as np

from mpbayes.compute.threads import map_blocks
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.sample import convergence, importance, nuts
from mpbayes.stepwise.sample.dependence import like_normals
from mpbayes.stepwise.sample.marginal import outputs_at
from mpbayes.stepwise.sample.proposal import Proposal
from mpbayes.stepwise.sample.request import Request

_LAPLACE_CHECK = 100  # draws
_ELLIPTICAL = 0.5  # an effective share, which a Student's t reaches only where it is a good match
_UNSCALED = 0.05  # the spread of a chain's start, where there are too many parameters for a Hessian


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


@dataclass(frozen=True)
class Portion:
    """Its problems number the rows from 0, and what it returns has the step's own numbers."""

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
        for found in importance.resampled(self.problems, at, self.proposal, request.shape, rng):
            good = found.passed | ((found.share > 0) & (request.method == "importance"))
            if good.any():
                drawn = Drawn(found.rows[good], found.x[good], "importance", found.checks(good))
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
            found = [(self.mode[row], np.full(self.mode.shape[1], _UNSCALED))]
        else:
            own = self.proposal.take(np.array([row]))
            found = list(zip(own.centres[0], 2 * own.roots[0], strict=True))
        if (laplace := self.problems.laplace) is None:
            return found
        return [
            laplace.frame(row, centre, np.sqrt((np.atleast_2d(root) ** 2).sum(1)))
            for centre, root in found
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
