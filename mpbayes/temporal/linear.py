"""The temporal law of a regression mean and linear dynamics."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mpbayes.parts.domain import Times
from mpbayes.parts.temporal import TemporalLaw
from mpbayes.stepwise.compat import cached_property
from mpbayes.temporal.coupled.coupling import Noise, Uncoupled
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
    coupling
        What the other sites' past adds to x.
    """

    dynamics: StateSpace
    sigma: np.ndarray
    terms: Callable[[Times], np.ndarray]
    coefficients: np.ndarray
    scaling: np.ndarray | None = None
    scaling_terms: Callable[[Times], np.ndarray] | None = None
    steady: np.ndarray | None = None
    coupling: Uncoupled = field(default_factory=Uncoupled)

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
        return max(self.dynamics.order, int(bool(self.coupling)))

    @cached_property
    def burn_in(self) -> int:  # type: ignore[override]
        return max(self.dynamics.burn_in, self.coupling.burn_in)

    @cached_property
    def mean_terms(self) -> float:  # type: ignore[override]
        counts = np.count_nonzero(self.coefficients[:, self.active], axis=0)
        return float(counts.mean()) if counts.size else 0.0

    def mean(self, times: Times) -> np.ndarray:
        return combined(self.terms(times), self.coefficients)

    def scale(self, times: Times) -> np.ndarray:
        scale = self.sigma
        if self.steady is not None:
            scale = scale / np.where(self.steady, self._variance(times), 1) ** 0.5
        if self.scaling is None:
            return scale
        return scale * np.exp(combined((self.scaling_terms or self.terms)(times), self.scaling))

    def spread(self, times: Times) -> np.ndarray:
        """The sd of the values about their mean."""
        return self.scale(times) * np.sqrt(self._variance(times))

    def _variance(self, times: Times) -> np.ndarray:
        return self.dynamics.variance_at(times.ticks) + self.coupling.variance

    def given(self, noise: Noise) -> "LinearLaw":
        return replace(self, coupling=self.coupling.given(noise)) if self.coupling else self

    @cached_property
    def uncoupled(self) -> "LinearLaw":
        """With the same mean and scale, but only what each site's own past gives."""
        if not self.coupling or self.steady is None:
            return replace(self, coupling=Uncoupled())
        own = self.dynamics.variance
        factor = np.where(self.steady, np.sqrt(own / (own + self.coupling.variance)), 1)
        return replace(self, sigma=self.sigma * factor, coupling=Uncoupled())

    def typical_terms(self, times: Times) -> np.ndarray:
        """(member or 1, time, term); see `typical`."""
        terms = np.stack([self.terms(times.select(m)) for m in range(len(times.table))])
        return terms if terms.ndim == 3 else typical(terms)

    def anomalies(self, values: np.ndarray, times: Times) -> np.ndarray:
        """The x of (time, site) values; NaN at sites that are not active."""
        x = values - self.mean(times)
        x /= np.where(self.active, self.scale(times), np.nan)
        return x

    def _own(self, values: np.ndarray, times: Times) -> np.ndarray:
        x = self.anomalies(values, times)
        return x - self.coupling.driven(x)[0] if self.coupling else x

    def whiten(self, values: np.ndarray, times: Times) -> tuple[np.ndarray, np.ndarray]:
        dynamics = self.dynamics.since(times.ticks[0])
        errors, variances = dynamics.errors(self._own(values, times))
        spread = np.sqrt(variances)
        return errors / spread, spread * self.scale(times)

    def innovations(self, values: np.ndarray, times: Times) -> np.ndarray:
        """Without the error just after a gap, which mixes several innovations.

        It is less correlated with other sites' errors than an innovation is, and would be taken
        for noise of the site's own.
        """
        x, dynamics = self._own(values, times), self.dynamics.since(times.ticks[0])
        complete = not (np.isnan(x.sum(axis=0)) & self.active).any()
        if complete and (errors := dynamics.filtered(x)) is not None:
            return errors  # and no kernel has had to be loaded
        errors, variances = dynamics.errors(x)
        if not complete:
            # Without MA terms, the variance of a complete series is 1 from its p-th step on.
            settled = len(x) if dynamics.ma.any() else min(dynamics.order + 1, len(x))
            _, usual = dynamics.errors(np.zeros((settled, x.shape[1])))
            errors[:settled][variances[:settled] > 1.01 * usual] = np.nan
            errors[settled:][variances[settled:] > 1.01] = np.nan
        return errors / np.sqrt(variances)

    def initial_state(self, noise: Callable[[int], np.ndarray], tick: int) -> np.ndarray:
        own = self.dynamics.since(tick).first_state(noise)
        return np.pad(own, [(0, self.coupling.entries), (0, 0)])

    def advance(
        self, state: np.ndarray, innovations: np.ndarray, times: Times
    ) -> tuple[np.ndarray, np.ndarray]:
        own, driven = np.split(state, self.dynamics.state_shape[:1])
        self.dynamics.since(times.ticks[0]).advance(own, innovations)
        self.coupling.add(innovations, driven)
        innovations *= self.scale(times)
        innovations += self.mean(times)
        return innovations, state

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
