"""The temporal law of a regression mean and linear dynamics."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpbayes.parts.domain import Times
from mpbayes.parts.dynamics import Dynamics, Noise
from mpbayes.parts.temporal import LinearSeries
from mpbayes.parts.terms import combined, typical
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.state_space import StateSpace


@dataclass(frozen=True, eq=False)
class LinearLaw(LinearSeries):
    """values = terms · coefficients + sigma · exp(terms · scaling) · x, with x from ``dynamics``.

    A temporal model whose law is of this form can forecast, impute and predict.

    Parameters
    ----------
    dynamics
        Those of x.
    sigma
        (site,): 0 at a site that is its mean, and NaN at one without estimates.
    terms
        A function from `Times` to (time, term), or to (time, term, site).
    coefficients, scaling
        Each (term, site). Without ``scaling``, the innovations' sd is constant.
    scaling_terms
        Like ``terms``, if ``scaling`` has others.
    steady
        (site,): marks those at which x is divided by its sd, which may follow the season.
    coupling
        The whole dynamics of x, if the other sites' past adds to ``dynamics``.
    """

    dynamics: StateSpace
    sigma: np.ndarray
    terms: Callable[[Times], np.ndarray]
    coefficients: np.ndarray
    scaling: np.ndarray | None = None
    scaling_terms: Callable[[Times], np.ndarray] | None = None
    steady: np.ndarray | None = None
    coupling: Dynamics | None = None

    def __post_init__(self) -> None:
        sites = {len(self.dynamics.ar), np.size(self.sigma), np.shape(self.coefficients)[-1]}
        if len(sites) > 1 or np.ndim(self.coefficients) != 2:
            raise ValueError(
                "A LinearLaw takes `ar` as (site, lag), `sigma` as (site,) and `coefficients` as "
                f"(term, site); got {self.dynamics.ar.shape}, {np.shape(self.sigma)} and "
                f"{np.shape(self.coefficients)}."
            )

    @classmethod
    def standard(cls, dynamics: StateSpace, active: np.ndarray) -> "LinearLaw":
        """That of x itself."""
        return cls(dynamics, active.astype(float), _no_terms, np.zeros((0, len(active))))

    @cached_property
    def active(self) -> np.ndarray:  # type: ignore[override]
        return self.sigma > 0

    @property
    def system(self) -> Dynamics:  # type: ignore[override]
        return self.coupling or self.dynamics

    @cached_property
    def mean_terms(self) -> float:  # type: ignore[override]
        counts = np.count_nonzero(self.coefficients[:, self.active], axis=0)
        return float(counts.mean()) if counts.size else 0.0

    def mean(self, times: Times) -> np.ndarray:
        return combined(self.terms(times), self.coefficients)

    def scale(self, times: Times) -> np.ndarray:
        scale = self.sigma
        if self.steady is not None:
            scale = scale / np.where(self.steady, self.system.variance_at(times.ticks), 1) ** 0.5
        if self.scaling is None:
            return scale
        return scale * np.exp(combined((self.scaling_terms or self.terms)(times), self.scaling))

    def given(self, noise: Noise) -> "LinearLaw":
        return replace(self, coupling=self.coupling.given(noise)) if self.coupling else self

    @cached_property
    def uncoupled(self) -> "LinearLaw":
        """With the same mean and scale, but only what each site's own past gives."""
        factor = np.ones(1)
        if self.coupling and self.steady is not None:
            share = self.dynamics.variance / self.coupling.variance_at(np.zeros(1, int))
            factor = np.where(self.steady, np.sqrt(share), 1)
        return replace(self, sigma=self.sigma * factor, coupling=None)

    def typical_terms(self, times: Times) -> np.ndarray:
        """(member or 1, time, term); see `typical`."""
        terms = np.stack([self.terms(times.select(m)) for m in range(len(times.table))])
        return terms if terms.ndim == 3 else typical(terms)

    def select(self, sites: slice | np.ndarray) -> "LinearLaw | None":
        if self.coupling:
            return None
        return replace(
            self,
            dynamics=self.dynamics.select(sites),
            sigma=self.sigma[sites],
            coefficients=self.coefficients[:, sites],
            scaling=None if self.scaling is None else self.scaling[:, sites],
            steady=None if self.steady is None else self.steady[sites],
        )


def _no_terms(times: Times) -> np.ndarray:
    return np.zeros((len(times.ticks), 0))
