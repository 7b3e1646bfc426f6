"""A later step's draws, each given one draw of the earlier steps: the cut posterior.

Its draws at the earlier estimates are moved and stretched as its mode and curvature are, and then
resampled by weight. Where that leaves too few, there is a new importance sample.
"""

from collections.abc import Sequence

import numpy as np

from mpbayes.compute.threads import map_blocks, one_blas_thread, slices
from mpbayes.stepwise.optimize.curvature import roots_of
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.run.workspace import Scope
from mpbayes.stepwise.sample import importance
from mpbayes.stepwise.sample.proposal import Proposal
from mpbayes.stepwise.sample.separate.marginal import Marginal, outputs_at
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.uncertainty.refit import modes_of

_CANDIDATES, _AFRESH = 16, 400
_ENOUGH, _POOR = 6, 2.5  # effective candidates
_MOST_AFRESH = 30  # parameters
_VALUES_AT_ONCE = 500_000


class Cut:
    """Takes (row, parameter, draw) draws at the earlier estimates. Unless ``exact``, it only moves.

    Attributes
    ----------
    x, modes
        (row, parameter, draw), of which `given` fills in some draws at a time.
    poor
        (row, draw): where no candidate was much like a draw of the step given that earlier one.
    has_own_outputs
        Whether the same point is other estimates under other earlier draws, as by a moving bound.
    """

    def __init__(self, marginal: Marginal, base: np.ndarray, exact: bool) -> None:
        self._marginal, self._base, self._exact = marginal, base, exact
        count, total = marginal.count, base.shape[2]
        self.x, self.modes = base.copy(), np.full((count, marginal.size, total), np.nan)
        self.poor, self.has_own_outputs = np.zeros((count, total), dtype=bool), False
        problems = marginal.problems
        self._free = ~problems.latent
        self._whitening = None if marginal.root is None else np.linalg.inv(marginal.root)
        if exact and problems.laplace is None:
            self._losses = problems.values(np.arange(count), base)

    def given(self, scopes: Sequence[Scope], batch: slice, rng: np.random.Generator) -> None:
        marginal, problems = self._marginal, self._marginal.under(scopes)
        draw, row = np.divmod(problems.rows, marginal.count)
        draw += batch.start
        with one_blas_thread():  # small matrices would wait for threads
            modes = modes_of(problems, Status.CONVERGED).T
            self.modes[row, :, draw] = modes
            sound = ~np.isnan(modes[:, 0]) & marginal.has_mode[row]
            modes = np.where(sound[:, None], modes, marginal.mode[row])
            roots = None
            if marginal.root is not None:
                roots = roots_of(problems.curvature(modes.T).inverse)
                roots = np.where(sound[:, None, None], roots, marginal.root[row])

            def work(task: tuple[slice, np.random.Generator]) -> None:
                lanes, own = problems.rows[task[0]], task[1]
                frame = modes[lanes], None if roots is None else roots[lanes]
                drawn = self._drawn(problems, lanes, row[lanes], draw[lanes], *frame, own)
                self.x[row[lanes], :, draw[lanes]], self.poor[row[lanes], draw[lanes]] = drawn

            blocks = slices(problems.count, _VALUES_AT_ONCE // (_CANDIDATES * len(self._free)))
            map_blocks(work, list(zip(blocks, rng.spawn(len(blocks)), strict=True)))
        if batch.start < 3:
            x = self.x[row, :, draw][..., None]
            here, there = outputs_at(marginal.problems, x, row), outputs_at(problems, x)
            self.has_own_outputs |= not all(
                np.allclose(here[name], there[name], rtol=1e-9, atol=0, equal_nan=True)
                for name in here
            )

    def _drawn(
        self,
        problems: Problems,
        lanes: np.ndarray,
        row: np.ndarray,
        draw: np.ndarray,
        modes: np.ndarray,
        roots: np.ndarray | None,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(lane, parameter), and the marks of those that are poor."""
        count = _CANDIDATES if self._exact else 1
        others = rng.integers(self._base.shape[2], size=(len(lanes), count - 1))
        chosen = np.column_stack([draw, others])
        x = self._base[row[:, None], :, chosen].mT[:, self._free]
        x -= self._marginal.mode[row, :, None]
        if roots is not None and self._whitening is not None:
            x = roots @ self._whitening[row] @ x
        x += modes[..., None]
        if not self._exact:
            whole = importance.weighed(problems, lanes, x, rng)[0] if problems.laplace else x
            return whole[..., 0], np.zeros(len(lanes), dtype=bool)

        if problems.laplace is None:
            whole, log_weights = importance.weighed(problems, lanes, x, rng)
            log_weights = np.nan_to_num(
                log_weights + self._losses[row[:, None], chosen], nan=-np.inf, neginf=-np.inf
            )
        else:  # the density of the first draws, with the latent variables summed out, is not known
            scales = np.eye(x.shape[1]) * x.std(axis=2)[:, None] if roots is None else roots
            proposal = Proposal.about(modes, scales)
            whole, log_weights = importance.sampled(problems, lanes, proposal, 2 * count, rng)
        picked, size = _one_each(whole, log_weights, rng)
        again = np.flatnonzero(size < _ENOUGH)
        if roots is not None and len(self._free) <= _MOST_AFRESH:
            for part in slices(len(again), _VALUES_AT_ONCE // (_AFRESH * len(self._free))):
                at = again[part]
                spread = Proposal.about(modes[at], roots[at])
                proposal = importance.adapted(problems, lanes[at], spread, rng)
                candidates = importance.sampled(problems, lanes[at], proposal, _AFRESH, rng)
                new, own = _one_each(*candidates, rng)
                better = own > size[at]
                picked[at[better]], size[at[better]] = new[better], own[better]
        return picked, size < _POOR


def _one_each(
    x: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One of each row's (row, parameter, candidate) points by weight; and the effective number."""
    size = importance.effective_share(log_weights) * log_weights.shape[1]
    return x[np.arange(len(x)), :, importance.one_of(log_weights, rng)], size
