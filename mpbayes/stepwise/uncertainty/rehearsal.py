"""What fits to simulated data reveal about stepwise estimation's errors.

Two things that a posterior drawn subset by subset gets wrong. The errors of different subsets
are correlated, and independent draws would pass for noise in later stages. And later stages are
biased by earlier stages' errors.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy

from mpbayes.stepwise.fitted import Fitted
from mpbayes.stepwise.optimize.curvature import covariance_root
from mpbayes.stepwise.uncertainty.marginal import Marginal
from mpbayes.stepwise.uncertainty.refit import batches, own_errors, solved, unreached
from mpbayes.stepwise.uncertainty.replicates import Replicates

REPLICATES = 60


class Rehearsal:
    def __init__(
        self,
        fitted: Fitted,
        marginals: Mapping[str, Sequence[Marginal]],
        replicates: Replicates,
        rng: np.random.Generator,
        advance: Callable[[int], None],
    ) -> None:
        every = [marginal for group in marginals.values() for marginal in group]
        self._errors = {m: np.empty((m.size, REPLICATES, m.count), np.float32) for m in every}
        shifts = {
            m: np.zeros_like(errors) for m, errors in self._errors.items() if m.group.step.needs
        }
        generators = rng.spawn(REPLICATES)
        for batch in batches(fitted, REPLICATES):
            variants = [replicates.draw(stream) for stream in generators[batch]]
            versions, shape = fitted.versions(len(variants)), (len(variants), -1)
            stepwise, exact = ([fitted.workspace(data) for data in variants] for _ in range(2))
            for name, group in marginals.items():
                step = fitted.structure.step(name)
                scopes = [fitted.scope(w, step, versions, k) for k, w in enumerate(stepwise)]
                for marginal in group:
                    problems, x = solved(
                        marginal.group, scopes, marginal.weak if step.needs else None
                    )
                    marginal.group.store(versions, problems.estimates(x))
                    if step.needs:  # again, with the true values of what it needs
                        biased = x
                        problems, x = solved(
                            marginal.group, [w.scope(step) for w in exact], marginal.weak
                        )
                        shifts[marginal][:, batch] = (biased - x).reshape(len(x), *shape)
                    self._errors[marginal][:, batch] = (x - problems.x).reshape(len(x), *shape)
            advance(len(variants))
        for step in unreached(fitted, variants[0]):
            for marginal in marginals.get(step.name, ()):
                self._errors[marginal][:] = own_errors(marginal.group, REPLICATES, rng)
        self.bias = {
            m: scipy.stats.trim_mean(np.nan_to_num(s), 0.05, axis=1) for m, s in shifts.items()
        }

    def normals(self, marginal: Marginal, weights: np.ndarray) -> np.ndarray:
        """Standard normals (parameter, ..., row), correlated between rows as their errors are.

        ``weights`` are standard normal, (..., REPLICATES), and shared by a step's groups.
        """
        # Normal scores, so that a replicate on a boundary does not outweigh the others.
        ranks = scipy.stats.rankdata(np.nan_to_num(self._errors[marginal]), "ordinal", axis=1)
        scores = scipy.stats.norm.ppf(ranks / (REPLICATES + 1)).transpose(2, 0, 1)
        if marginal.size < REPLICATES / 2:
            scores = covariance_root(scores @ scores.mT, power=-0.5) @ scores
        scores /= np.linalg.norm(scores, axis=-1, keepdims=True)
        return np.einsum("nib,...b->i...n", scores, weights, optimize=True)


def reordered(draws: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(parameter, chain, draw, row) draws put in the rank order of correlated normals.

    Each chain keeps its own values of each parameter, and each row its correlations.
    """
    pooled = draws.reshape(len(draws), -1, draws.shape[-1]).transpose(2, 0, 1)
    centred = pooled - pooled.mean(axis=-1, keepdims=True)
    pattern = np.einsum("nij,jcdn->icdn", covariance_root(centred @ centred.mT), normals)
    return np.take_along_axis(
        np.sort(draws, axis=2), pattern.argsort(axis=2).argsort(axis=2), axis=2
    )
