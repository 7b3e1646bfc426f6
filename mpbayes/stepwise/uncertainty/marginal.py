"""The posterior of one group of subsets, with earlier stages at their estimates.

Points are on the unconstrained scale, as (parameter, ..., row).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from mpbayes.compute.threads import map_blocks, slices, using_workers
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.fitted import Group
from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.optimize.curvature import covariance_root
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.uncertainty import nuts
from mpbayes.stepwise.uncertainty.errors import delta_method

_CHECK_DRAWS = 100

# A density, with the centre and the root of the covariance by which NUTS's coordinates are scaled.
Frame = tuple[Problems, np.ndarray, np.ndarray | None]


class Marginal:
    def __init__(self, group: Group) -> None:
        self.group, self.weak = group, _weak_priors(group)
        self.problems = group.problems(target="posterior", weak=self.weak)
        self.mode = self.problems.solve().x
        self.size, self.count = self.mode.shape

    @cached_property
    def root(self) -> np.ndarray | None:
        """Of the Laplace covariance, (row, parameter, parameter); None if that is too large."""
        if self.size > MOST_DENSE:
            return None
        return covariance_root(self.problems.curvature(self.mode).inverse.transpose(2, 0, 1))

    def laplace(self, normals: np.ndarray) -> np.ndarray:
        spread = normals if self.root is None else np.einsum("nij,j...n->i...n", self.root, normals)
        return self.mode.reshape(self.size, *[1] * (normals.ndim - 2), -1) + spread

    def swayed(self) -> list[str]:
        """The parameters whose default prior moves their mode by over two standard errors."""
        if self.root is None or not (names := [n for n in self.weak if n in self.group.starts]):
            return []
        problems, modes = self.group.problems(), self.problems.estimates(self.mode)
        if not set(problems.owners) <= set(self.group.starts):
            return []
        errors = delta_method(problems, problems.x)
        return [n for n in names if (np.abs(modes[n] - self.group.starts[n]) > 2 * errors[n]).any()]

    def importance(self, rng: np.random.Generator) -> np.ndarray:
        """For each row, the effective share of Laplace draws after weighting by the posterior."""
        streams, rows = rng.spawn(_CHECK_DRAWS), np.arange(self.count)
        self.root  # noqa: B018  (computed before the threads ask for it)

        def log_weight(stream: np.random.Generator) -> np.ndarray:
            normals = stream.standard_normal(self.mode.shape)
            with np.errstate(all="ignore"):
                return (normals**2).sum(axis=0) / 2 - self.problems.loss(
                    rows, self.laplace(normals)
                )[0]

        # Latent modes start from the last ones found, which threads would make a matter of chance.
        with using_workers(1 if self.problems.laplace else None):
            weights = softmax(np.maximum(map_blocks(log_weight, streams), -1e300), axis=0)
        return 1 / (weights**2).sum(axis=0) / _CHECK_DRAWS

    def blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        return [rows[block] for block in slices(len(rows), nuts.JOINT_SIZE // self.size)]

    def prior(self) -> Frame:
        problems = self.group.problems(target="prior", weak=self.weak)
        if self.root is None:
            return problems, self.mode, None
        mode = problems.solve().x
        return problems, mode, covariance_root(problems.curvature(mode).inverse.transpose(2, 0, 1))

    def nuts(
        self,
        rows: np.ndarray,
        shape: tuple[int, int],
        tune: int,
        rng: np.random.Generator,
        advance: Callable[[int], None],
        prior: Frame | None = None,
    ) -> nuts.Run:
        """Draws of some rows, from their posterior or from the given ``prior``."""
        problems, mode, root = prior or (self.problems, self.mode, self.root)
        mode, root = mode[:, rows], None if root is None else root[rows]

        def density(z: np.ndarray) -> tuple[float, np.ndarray]:
            z = z.reshape(len(rows), self.size, 1)
            with np.errstate(all="ignore"):
                value, gradient = problems.loss(
                    rows, mode + (z if root is None else root @ z)[..., 0].T
                )
            slope = gradient.T if root is None else gradient.T[:, None] @ root
            return -value.sum(), -slope.ravel()

        z, statistics = nuts.run(density, mode.size, shape, tune, rng, advance)
        z = z.reshape(*shape, len(rows), self.size, 1)
        x = mode.T + (z if root is None else root @ z)[..., 0]
        return np.moveaxis(x, -1, 0), statistics


def _weak_priors(group: Group) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The centre and scale of a wide normal for each flat variable, within its own range."""
    problems = group.problems()
    mode = group.at_estimates(problems)
    estimates, names = problems.estimates(mode), problems.trace.flat
    if not names or len(mode) > MOST_DENSE:
        return {name: (estimates[name], 100 + 100 * np.abs(estimates[name])) for name in names}

    # With the Jacobian, the mode is inside the range even where the estimate is on its edge.
    endless = {name: (estimates[name], np.full(estimates[name].shape, np.inf)) for name in names}
    flat = group.problems(target="posterior", weak=endless)
    inside = flat.solve()
    x = np.where(inside.status == Status.CONVERGED, inside.x, mode)
    centres, errors, weak = flat.estimates(x), delta_method(flat, x), {}
    for name in names:
        centre = centres[name]
        error = np.where(errors[name] > 0, errors[name], np.abs(centre) + (centre == 0))
        bounded = problems.bounded[problems.owners == name].all()
        weak[name] = centre, 10 * (np.abs(centre) + error) if bounded else 100 * error
    return weak
