"""The posterior, or the prior, of one group of subsets, with earlier stages at their estimates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.evaluate.objective import defined, jittered
from mpbayes.stepwise.graph import Target
from mpbayes.stepwise.optimize.bfgs import MOST_DENSE
from mpbayes.stepwise.optimize.curvature import roots_of
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.results.fitted import Group
from mpbayes.stepwise.run.workspace import Scope
from mpbayes.stepwise.status import Status
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.uncertainty.delta import delta_method

Weak = dict[str, tuple[np.ndarray, np.ndarray]]


class Marginal:
    """Points are (row, parameter, draw), unconstrained.

    Attributes
    ----------
    weak
        The centre and scale of the prior that each flat variable is given.
    mode, has_mode
        (row, parameter), without latent variables. Without a mode, it is a point to start from.
    """

    def __init__(
        self, group: Group, target: Target = "posterior", weak: Weak | None = None
    ) -> None:
        self.group, self.target = group, target
        self._form = _by_shortcut(group) or group
        self.weak = _weak_priors(self._form) if weak is None else weak
        self.problems = problems = self._form.problems(target=target, weak=self.weak)
        optimum = problems.solve()
        self.has_mode = optimum.status == Status.CONVERGED
        x = np.where(self.has_mode, optimum.x, problems.x)
        if (lost := np.flatnonzero(~self.has_mode)).size:
            inside = np.where(problems.bounded[:, None], np.clip(x[:, lost], -3, 3), x[:, lost])
            x[:, lost] = defined(problems.loss, lost, inside, problems.bounded)
        self.mode = x.T
        self.count, self.size = self.mode.shape

    def under(self, scopes: Sequence[Scope], target: Target | None = None) -> Problems:
        """The same density given other values of the earlier stages. Rows run by scope."""
        form = self._form if self._form is self.group.by_shortcut(scopes) else self.group
        return form.problems(scopes, target or self.target, self.weak)

    @cached_property
    def root(self) -> np.ndarray | None:
        """Of the Laplace covariance, (row, parameter, parameter); None if that is too large."""
        if self.size > MOST_DENSE:
            return None
        roots = roots_of(self.problems.curvature(self.mode.T).inverse)
        sound = self.has_mode & np.isfinite(roots).all(axis=(1, 2))
        return np.where(sound[:, None, None], roots, np.eye(self.size) / 2)

    def laplace(self, rows: np.ndarray | slice, normals: np.ndarray) -> np.ndarray:
        """Draws of Laplace's approximation, from (row, parameter, draw) standard normals."""
        spread = normals if self.root is None else self.root[rows] @ normals
        return self.mode[rows, :, None] + spread

    def prior_sensitive(self) -> list[str]:
        """The parameters whose default prior moves their mode by over two standard errors."""
        starts = self.group.starts
        if self.root is None or not (names := [n for n in self.weak if n in starts]):
            return []
        problems, modes = self._form.problems(), self.problems.estimates(self.mode.T)
        if not set(problems.owners) <= set(starts):
            return []
        errors = delta_method(problems, problems.x)
        return [n for n in names if (np.abs(modes[n] - starts[n]) > 2 * errors[n]).any()]


Marginals = Mapping[Step, Sequence[Marginal]]  # one for each group of a step


def outputs_at(
    problems: Problems, x: np.ndarray, rows: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The estimates (draw, row, ...) at completed (row, parameter, draw) points.

    Those of some ``rows``, or of all. With several scopes, each has one draw.
    """
    return problems.outputs(x.transpose(1, 2, 0), rows=rows)


def _by_shortcut(group: Group) -> Group | None:
    """If it is defined at every row, and gives the model's own density on the same scale."""
    if (quick := group.by_shortcut([])) is None:
        return None
    every = quick.problems()
    if not np.isfinite(every.loss(every.rows, every.x)[0]).all():
        return None
    pair = [each.spread(3).problems() for each in (group, quick)]
    if pair[0].x.shape != pair[1].x.shape or any(each.laplace for each in pair):
        return None
    x = jittered(pair[0].x, pair[0].bounded, 0, size=0.02)

    def readings(problems: Problems) -> Any:
        rows, values = problems.rows, problems.estimates(x)
        with np.errstate(all="ignore"):
            rise = problems.loss(rows, x)[0] - problems.loss(rows, pair[0].x)[0]
        return np.concatenate([rise, *(values[name] for name in group.names)], axis=None)

    return (
        quick if np.allclose(readings(pair[0]), readings(pair[1]), rtol=1e-5, atol=1e-6) else None
    )


def _weak_priors(group: Group) -> Weak:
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
    return weak_about(flat, x, delta_method(flat, x))


def weak_about(problems: Problems, x: np.ndarray, errors: Mapping[str, np.ndarray]) -> Weak:
    """Each flat variable's default prior, from (parameter, row) modes and (row, ...) errors."""
    centres, weak = problems.estimates(x), {}
    for name in problems.trace.flat:
        centre = centres[name]
        error = np.where(errors[name] > 0, errors[name], np.abs(centre) + (centre == 0))
        bounded = problems.bounded[problems.owners == name].all()
        weak[name] = centre, 10 * (np.abs(centre) + error) if bounded else 100 * error
    return weak
