"""The temporal law of a regression mean and linear dynamics."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpbayes.parts.domain import Times
from mpbayes.parts.temporal import TemporalLaw
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.mean import typical
from mpbayes.temporal.state_space import StateSpace


def combined(terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """(time, site), from (time, term[, site]) terms and (term, site) coefficients."""
    if terms.ndim == 2:
        return terms @ coefficients
    return np.einsum("tks,ks->ts", terms, coefficients)


@dataclass(frozen=True, eq=False)
class LinearLaw(TemporalLaw):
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
    """

    dynamics: StateSpace
    sigma: np.ndarray
    terms: Callable[[Times], np.ndarray]
    coefficients: np.ndarray
    scaling: np.ndarray | None = None
    scaling_terms: Callable[[Times], np.ndarray] | None = None
    steady: np.ndarray | None = None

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

    @cached_property
    def lags(self) -> int:  # type: ignore[override]
        return self.dynamics.order

    @cached_property
    def burn_in(self) -> int:  # type: ignore[override]
        return self.dynamics.burn_in

    def mean(self, times: Times) -> np.ndarray:
        return combined(self.terms(times), self.coefficients)

    def scale(self, times: Times) -> np.ndarray:
        scale = self.sigma
        if self.steady is not None:
            scale = scale / np.where(self.steady, self.dynamics.variance_at(times.ticks), 1) ** 0.5
        if self.scaling is None:
            return scale
        return scale * np.exp(combined((self.scaling_terms or self.terms)(times), self.scaling))

    def spread(self, times: Times) -> np.ndarray:
        """The sd of the values about their mean."""
        return self.scale(times) * np.sqrt(self.dynamics.variance_at(times.ticks))

    def typical_terms(self, times: Times) -> np.ndarray:
        """(member or 1, time, term); see `typical`."""
        terms = np.stack([self.terms(times.select(m)) for m in range(len(times.table))])
        return terms if terms.ndim == 3 else typical(terms)

    def anomalies(self, values: np.ndarray, times: Times) -> np.ndarray:
        """The x of (time, site) values; NaN at sites that are not active."""
        x = values - self.mean(times)
        x /= np.where(self.active, self.scale(times), np.nan)
        return x

    def whiten(self, values: np.ndarray, times: Times) -> tuple[np.ndarray, np.ndarray]:
        dynamics = self.dynamics.since(times.ticks[0])
        errors, variances = dynamics.errors(self.anomalies(values, times))
        spread = np.sqrt(variances)
        return errors / spread, spread * self.scale(times)

    def innovations(self, values: np.ndarray, times: Times) -> np.ndarray:
        """Without the error just after a gap, which mixes several innovations.

        It is less correlated with other sites' errors than an innovation is, and would be taken
        for noise of the site's own.
        """
        x, dynamics = self.anomalies(values, times), self.dynamics.since(times.ticks[0])
        complete = not (np.isnan(x.sum(axis=0)) & self.active).any()
        if complete and (errors := dynamics.filtered(x)) is not None:
            return errors  # and no kernel has had to be loaded
        errors, variances = dynamics.errors(x)
        if not complete:
            _, without_gaps = dynamics.errors(np.zeros(x.shape))
            errors[variances > 1.01 * without_gaps] = np.nan
        return errors / np.sqrt(variances)

    def initial_state(self, noise: Callable[[int], np.ndarray], tick: int) -> np.ndarray:
        return self.dynamics.since(tick).first_state(noise)

    def advance(
        self, state: np.ndarray, innovations: np.ndarray, times: Times
    ) -> tuple[np.ndarray, np.ndarray]:
        self.dynamics.since(times.ticks[0]).advance(state, innovations)
        innovations *= self.scale(times)
        innovations += self.mean(times)
        return innovations, state

    def select(self, sites: slice | np.ndarray) -> "LinearLaw":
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
