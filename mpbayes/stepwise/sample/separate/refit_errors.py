"""What fits to simulated data reveal about stepwise estimation's errors.

Two things that a posterior drawn subset by subset gets wrong. The errors of different subsets
are correlated, and independent draws would pass for noise in later stages. And later stages are
biased by earlier stages' errors.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from mpbayes.stepwise.optimize.curvature import covariance_root
from mpbayes.stepwise.results.fitted import FittedPlan
from mpbayes.stepwise.sample import links
from mpbayes.stepwise.sample.separate.marginal import Marginal, Marginals
from mpbayes.stepwise.status import warn_once
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.refit import in_batches, modes_of, own_errors, unreached
from mpbayes.stepwise.uncertainty.replicates import Replicates, replicates_of
from mpbayes.stepwise.uncertainty.shrinkage import shrunk

REPLICATES = 60
_COMPARED, _RUN = 32, 8  # subsets; and how many of them are neighbours
_MOST_PULL = 0.05  # the share of an earlier estimate's precision that may be its prior's


def refit_errors(
    fitted: FittedPlan, marginals: Marginals, rng: np.random.Generator, progressbar: bool
) -> "RefitErrors | None":
    """None if there is nothing to learn, or no way to."""
    every = [marginal for own in marginals.values() for marginal in own]
    if len(every) <= 1 and all(marginal.group.partition.count == 1 for marginal in every):
        return None
    source, staged = replicates_of(fitted, across=True), any(step.needs for step in marginals)
    if isinstance(source, str):
        if staged:
            warn_once(
                [f"There are no replicates, as {source}. Give the Plan `simulate=`."],
                "Later stages are not corrected for bias, nor for dependence between subsets.",
            )
        return None
    may_depend = source.clusters is not None and source.clusters.show_dependence
    aggregates = any(links.aggregates(fitted, step) for step in marginals)
    if source.kind == "given" or may_depend or aggregates:
        _warn_of_rebuilding(every)
    dependent = source.kind == "given" or (
        may_depend and any(_are_dependent(marginal, source, rng) for marginal in every)
    )
    if not (dependent or aggregates):
        return None
    return RefitErrors(fitted, marginals, source, dependent, rng, progressbar)


def _warn_of_rebuilding(marginals: Sequence[Marginal]) -> None:
    lines = [
        f"{marginal.group.step.name}: its model is built {REPLICATES * marginal.count:,} times, "
        "for refits that show how subsets and stages affect each other. propagate=False does "
        "without those"
        for marginal in marginals
        if marginal.group.is_rebuilt_for_each
    ]
    warn_once(lines, "This will be slow.")


def _are_dependent(marginal: Marginal, source: Replicates, rng: np.random.Generator) -> bool:
    """Whether the errors of some subsets, near and far, are more alike than by chance."""
    firsts = np.linspace(0, max(marginal.count - _RUN, 0), _COMPARED // _RUN).astype(int)
    rows = np.unique(np.minimum(firsts[:, None] + np.arange(_RUN), marginal.count - 1))
    if marginal.group.step.needs or len(rows) < 2:
        return marginal.group.partition.count > 1 and not marginal.group.step.needs
    group, fitted, parts = marginal.group.subset(rows), marginal.group.fitted, []
    for _, variants in in_batches(fitted, lambda k: source.draw(rng), REPLICATES):
        scopes = [fitted.workspace(data).scope(group.step) for data in variants]
        parts.append(modes_of(group.problems(scopes)).reshape(marginal.size, len(scopes), -1))
    scores = _scores(np.concatenate(parts, axis=1)).transpose(1, 0, 2)
    scores /= np.linalg.norm(scores, axis=2, keepdims=True)
    pairs = (scores @ scores.mT)[:, *np.triu_indices(len(rows), 1)]
    # The record's own chance correlations are in every replicate.
    blocks = source.clusters.count / source.clusters.length if source.clusters else np.inf
    chance, count = 1 / REPLICATES + 1 / blocks, pairs.shape[1]
    common = np.abs(pairs.mean(axis=1)) > 4 * np.sqrt(chance / count)
    return bool((common | ((pairs**2).mean(axis=1) > chance * (1.3 + 6 / np.sqrt(count)))).any())


def _scores(errors: np.ndarray) -> np.ndarray:
    """Normal ones (row, parameter, replicate), so that a replicate on a boundary is no outlier."""
    ranks = np.nan_to_num(errors).transpose(2, 0, 1).argsort(axis=2).argsort(axis=2)
    return scipy.special.ndtri(np.arange(1, REPLICATES + 1) / (REPLICATES + 1))[ranks]


class RefitErrors:
    """Refits of every step.

    Attributes
    ----------
    bias
        For later steps, (row, parameter): how far the earlier steps' errors move the mode.
    """

    def __init__(
        self,
        fitted: FittedPlan,
        marginals: Marginals,
        replicates: Replicates,
        dependent: bool,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> None:
        self._fitted, self._dependent = fitted, dependent
        every = [marginal for group in marginals.values() for marginal in group]
        self._errors = {m: np.empty((m.size, REPLICATES, m.count), np.float32) for m in every}
        shifts = {m: np.zeros_like(self._errors[m]) for m in every if m.group.step.needs}
        generators = rng.spawn(REPLICATES)
        for batch, variants in in_batches(
            fitted, lambda k: replicates.draw(generators[k]), REPLICATES, "refits", progressbar
        ):
            versions, shape = fitted.versions(len(variants)), (len(variants), -1)
            stepwise, exact = ([fitted.workspace(data) for data in variants] for _ in range(2))
            for step, group in marginals.items():
                scopes = [fitted.scope(w, step, versions, k) for k, w in enumerate(stepwise)]
                for marginal in group:
                    problems = marginal.under(scopes, None if step.needs else "mode")
                    x = modes_of(problems)
                    marginal.group.store(versions, problems.estimates(x))
                    if step.needs:  # again, with the true values of what it needs
                        biased, problems = x, marginal.under([w.scope(step) for w in exact])
                        x = modes_of(problems)
                        shifts[marginal][:, batch] = (biased - x).reshape(len(x), *shape)
                    self._errors[marginal][:, batch] = (x - problems.x).reshape(len(x), *shape)
        for step in unreached(fitted, variants[0]):
            for marginal in marginals.get(step, ()):
                self._errors[marginal][:] = own_errors(marginal.group, REPLICATES, rng)
        self.bias = {
            m: scipy.stats.trim_mean(np.nan_to_num(s), 0.05, axis=1).T for m, s in shifts.items()
        }

    def links(self, marginals: Sequence[Marginal]) -> bool:
        """Whether the errors of a step's subsets are correlated."""
        return self._dependent and any(marginal.group.partition.count > 1 for marginal in marginals)

    def corrects(self, step: Step) -> bool:
        """Whether its draws are moved for bias. Others are those of the cut posterior as it is."""
        fitted = self._fitted
        if fitted.structure.simulate is None and not links.aggregates(fitted, step):
            return False
        # Refits would take estimates that a prior has shrunk for the truth, and its pull for bias.
        return not shrunk(fitted, links.ancestors(fitted, [step]), _MOST_PULL)

    def loadings(self, marginal: Marginal, rows: np.ndarray) -> np.ndarray:
        """(row, parameter, replicate).

        Times standard normals, they give others that are correlated as the rows' errors are.
        """
        scores = _scores(self._errors[marginal][..., rows])
        if marginal.size < REPLICATES / 2:
            scores = covariance_root(scores @ scores.mT, power=-0.5) @ scores
        return scores / np.linalg.norm(scores, axis=-1, keepdims=True)
