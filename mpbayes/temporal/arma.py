"""`ARMA`: the user's description of the temporal model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpbayes.data.space import Space
from mpbayes.data.time import TimeAxis
from mpbayes.stepwise.prior import Prior, checked_priors
from mpbayes.stepwise.settings import Settings, flag, whole_number
from mpbayes.temporal.mean import Mean
from mpbayes.temporal.step import CRITERIA, TemporalStage


@dataclass(frozen=True, repr=False)
class ARMA(Settings):
    """The model of each site's series: a mean, plus a stationary and invertible ARMA.

        Y[t] = m[t] + X[t],   X[t] = Σ phi[i] X[t-i] + sigma (U[t] + Σ theta[j] U[t-j]),
        m[t] = mu + trend · t + Σ beta[k] · x[k, t]

    It is fitted by exact Gaussian likelihood, with gaps marginalised and ensemble members as
    independent replicates.

    Parameters
    ----------
    p, q
        The autoregressive and moving-average orders. Given a ``range`` or a list, each site
        gets the orders that ``criterion`` prefers.
    constant, trend
        Whether the mean has ``mu``, and ``trend``. The trend is per time step, from the first.
    harmonics
        Pairs of cosines and sines in the mean. They are the first entries of ``beta``, before
        any covariates.
    period
        Of the harmonics, in time steps. By default, a year.
    criterion
        "bic", "aic" or "aicc".
    priors
        By parameter name, in the data's units. Without them the fit is maximum likelihood.
    variance_harmonics
        How many of the harmonics also scale X[t], by exp(Σ gamma[k] · x[k, t]).
    """

    p: int | Sequence[int] = 1
    q: int | Sequence[int] = 0
    constant: bool = True
    trend: bool = False
    harmonics: int = 0
    period: float | None = None
    criterion: str = "bic"
    priors: Mapping[str, Prior] | None = None
    variance_harmonics: int = 0

    def __post_init__(self) -> None:
        if self.period is not None and not (
            isinstance(self.period, int | float | np.number) and 2 <= self.period < np.inf
        ):
            raise ValueError(f"`period` must be at least 2 time steps; got {self.period!r}.")
        self._normalise(
            p=_checked_orders("p", self.p),
            q=_checked_orders("q", self.q),
            constant=flag("constant", self.constant),
            trend=flag("trend", self.trend),
            harmonics=whole_number("harmonics", self.harmonics, 0),
            criterion=str(self.criterion).lower(),
            variance_harmonics=whole_number("variance_harmonics", self.variance_harmonics, 0),
            period=self.period and float(self.period),
        )
        if self.criterion not in CRITERIA:
            raise ValueError(
                f"`criterion` must be one of {list(CRITERIA)}; got {self.criterion!r}."
            )
        if self.variance_harmonics > self.harmonics:
            raise ValueError(
                "`variance_harmonics` cannot exceed `harmonics`. "
                f"Pass harmonics={self.variance_harmonics}."
            )
        self._normalise(priors=checked_priors(self.priors, self._free, "ARMA"))

    @property
    def _free(self) -> list[str]:
        """The parameters that it can have; ``beta`` needs harmonics or covariates."""
        names = ["mu"] * self.constant + ["trend"] * self.trend + ["beta", "sigma"]
        names += ["gamma"] * bool(self.variance_harmonics)
        return names + ["phi"] * any(_listed(self.p)) + ["theta"] * any(_listed(self.q))

    def _stage(self, space: Space, time: TimeAxis, covariates: Sequence[str]) -> TemporalStage:
        period = self.period or time.steps_a_year
        if self.harmonics and period is None:
            raise ValueError(
                "The times are plain numbers, so the length of a year is unknown. Give the "
                "harmonics their `period` in time steps, such as period=12 for months."
            )
        if period is not None and 2 * self.harmonics > period:
            raise ValueError(
                f"A period of {period:g} time step(s) has room for {int(period // 2)} harmonics, "
                f"not {self.harmonics}. Lower `harmonics`, or set another `period`."
            )
        mean = Mean(
            self.constant,
            self.trend,
            self.harmonics,
            period,
            tuple(covariates),
            self.variance_harmonics,
        )
        if "beta" in (self.priors or {}) and not mean.labels:
            raise ValueError("There is a prior on 'beta', but no harmonic or covariate. Drop it.")
        return TemporalStage(
            mean, space, _listed(self.p), _listed(self.q), self.criterion, self.priors or {}
        )


def _checked_orders(name: str, orders: int | Sequence[int]) -> int | tuple[int, ...]:
    if not isinstance(orders, range | list | tuple | np.ndarray):
        return whole_number(name, orders, 0)
    if not len(orders):
        raise ValueError(f"`{name}` is empty. For orders up to 2, pass range(3).")
    return tuple(sorted({whole_number(name, order, 0) for order in orders}))


def _listed(orders: int | Sequence[int]) -> Sequence[int]:
    return [orders] if isinstance(orders, int) else orders
