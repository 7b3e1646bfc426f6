"""`ARMA`: the user's description of the temporal model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.parameters import DATA_UNITS, PER_COVARIATE, Parameter, estimated
from mpbayes.parts.registry import register
from mpbayes.parts.temporal import TemporalModel
from mpbayes.stepwise.arguments import flag, whole_number
from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.prior import Prior, checked_priors
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.variables import POSITIVE
from mpbayes.temporal import joint
from mpbayes.temporal.fitting import CRITERIA, SPARE_VALUES, ARMAFitting
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.mean import Mean, check_independent, check_period, checked_period, typical
from mpbayes.temporal.state_space import StateSpace
from mpbayes.temporal.stationary import is_stationary


@register
@dataclass(frozen=True, repr=False)
class ARMA(TemporalModel):
    """The model of each site's series: a mean, plus a stationary and invertible ARMA.

        Y[t] = m[t] + X[t],   X[t] = Σ phi[i] X[t-i] + sigma (U[t] + Σ theta[j] U[t-j]),
        m[t] = mu + trend · t + Σ beta[k] · x[k, t]

    It is fitted by exact Gaussian likelihood, with gaps marginalised and ensemble members as
    independent replicates. After a margin it has no mean, and its variance is 1.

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
        self._normalise(
            p=_checked_orders("p", self.p),
            q=_checked_orders("q", self.q),
            constant=flag("constant", self.constant),
            trend=flag("trend", self.trend),
            harmonics=whole_number("harmonics", self.harmonics, 0),
            criterion=str(self.criterion).lower(),
            variance_harmonics=whole_number("variance_harmonics", self.variance_harmonics, 0),
            period=checked_period(self.period),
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
        priors = self.priors
        self._normalise(priors=None)
        possible = estimated(self.parameters(Domain.example("covariate")))
        self._normalise(priors=checked_priors(priors, possible, "ARMA"))

    def parameters(self, domain: Domain) -> list[Parameter]:
        mean, priors = self._mean(domain), self.priors or {}
        found: list[Parameter] = []

        def add(name: str, long_name: str, **details: Any) -> None:
            details.setdefault("prior", priors.get(name))
            found.append(Parameter(name, long_name, per="site", **details))

        if mean.constant:
            add("mu", "constant of the mean", units=DATA_UNITS)
        if self.trend:
            add("trend", "trend of the mean", units=f"{DATA_UNITS} per time step")
        if mean.labels or "beta" in priors:
            terms = {"covariate": mean.labels}
            add("beta", "coefficient of the mean", dims=terms, units=DATA_UNITS + PER_COVARIATE)
        if domain.normal_scores:  # the law takes the one that gives them a variance of 1
            add("sigma", "innovation standard deviation", range=POSITIVE, kind="interim")
        else:
            add("sigma", "innovation standard deviation", units=DATA_UNITS, range=POSITIVE)
        if p := max(_listed(self.p)):
            add("phi", "autoregressive coefficient", dims={"ar_lag": range(1, p + 1)})
        if q := max(_listed(self.q)):
            add("theta", "moving-average coefficient", dims={"ma_lag": range(1, q + 1)})
        if mean.variance_labels:
            waves = {"harmonic": mean.variance_labels}
            add("gamma", "seasonal coefficient of the log standard deviation", dims=waves)
        for name, long_name in {"p": "autoregressive order", "q": "moving-average order"}.items():
            kind = "fixed" if isinstance(getattr(self, name), int) else "choice"
            rule = f"chosen by {self.criterion.upper()}"
            add(name, long_name, range=POSITIVE, kind=kind, prior=rule)
        return found

    def steps(self, domain: Domain) -> list[Step]:
        return [self._fitting(domain).step()]

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        mean, order = self._fitting(domain).mean, min(_listed(self.p))
        count = len(mean.scalars) + len(mean.labels) + order + min(_listed(self.q)) + 1
        if data.present.sum() < count + SPARE_VALUES or len(data.ticks) <= order:
            raise ValueError(
                f"Each site has {count} parameters, so it needs at least {count + SPARE_VALUES} "
                f"values and more than {order} time steps. The data have {data.present.sum()} "
                f"values a site, over {len(data.ticks)} steps. Use a longer record or a smaller "
                "model."
            )
        names = ["constant" if name == "mu" else name for name in mean.scalars + mean.labels]
        check_independent(data.rows(typical(mean.design(times))), names, "the mean")
        return []

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        self._check_domain(domain)
        explosive = ~is_stationary(self._by_lag(domain, params, "phi"))
        if explosive.any():
            raise ValueError(
                f"At {explosive.sum():,} site(s), the first at "
                f"{domain.space.describe(int(explosive.argmax()))}, 'phi' is not stationary, so a "
                "run has no law to start from."
            )

    def law(self, domain: Domain, params: xr.Dataset) -> LinearLaw:
        space, mean = domain.space, self._mean(domain)
        rows = [space.flatten(params[name])[None] for name in mean.scalars]
        if mean.labels:
            rows.append(space.flatten(params["beta"], "covariate"))
        coefficients, scaling = np.concatenate([np.zeros((0, space.size)), *rows]), None
        if mean.variance_labels:
            scaling = np.zeros(coefficients.shape)
            scaling[mean.variance_terms] = self._by_lag(domain, params, "gamma").T
        dynamics = StateSpace(*(self._by_lag(domain, params, name) for name in ("phi", "theta")))
        sigma = space.flatten(params.get("sigma", xr.DataArray(1.0))).astype(float)
        if domain.normal_scores:
            sigma = np.where((sigma > 0) & domain.active, dynamics.variance**-0.5, np.nan)
        return LinearLaw(dynamics, sigma, mean.terms, coefficients, scaling)

    def joint(
        self,
        domain: Domain,
        params: xr.Dataset,
        values: np.ndarray,
        times: Times,
        counted: np.ndarray,
    ) -> Tensor:
        return joint.innovations(self._fitting(domain), params, values, times, counted)

    def _by_lag(self, domain: Domain, params: xr.Dataset, name: str) -> np.ndarray:
        """A vector parameter as (site, entry): 0 where it is NaN, and empty if there is none."""
        for parameter in self.parameters(domain):
            if parameter.name == name:
                return np.nan_to_num(domain.space.flatten(params[name], *parameter.dims).T)
        return np.zeros((domain.space.size, 0))

    def _mean(self, domain: Domain) -> Mean:
        period = self.period or domain.steps_a_year
        if domain.normal_scores:
            return Mean(False, False, 0, period, ())
        return Mean(
            self.constant,
            self.trend,
            self.harmonics,
            period,
            domain.covariates,
            self.variance_harmonics,
        )

    def _check_domain(self, domain: Domain) -> None:
        mean = self._mean(domain)
        if domain.normal_scores and (self.trend or self.harmonics or "mu" in (self.priors or {})):
            raise ValueError(
                "With a margin, ARMA describes normal scores, whose mean is 0. Give the Margin the "
                "harmonics, the prior or the trend, as in Margin(..., harmonics=2) or "
                "terms={'loc': ['trend']}."
            )
        check_period(self.harmonics, mean.period)
        if "beta" in (self.priors or {}) and not mean.labels:
            raise ValueError("There is a prior on 'beta', but no harmonic or covariate. Drop it.")

    def _fitting(self, domain: Domain) -> ARMAFitting:
        self._check_domain(domain)
        orders = _listed(self.p), _listed(self.q)
        return ARMAFitting(
            domain, self._mean(domain), self.parameters(domain), *orders, self.criterion
        )


def _checked_orders(name: str, orders: int | Sequence[int]) -> int | tuple[int, ...]:
    if not isinstance(orders, range | list | tuple | np.ndarray):
        return whole_number(name, orders, 0)
    if not len(orders):
        raise ValueError(f"`{name}` is empty. For orders up to 2, pass range(3).")
    return tuple(sorted({whole_number(name, order, 0) for order in orders}))


def _listed(orders: int | Sequence[int]) -> Sequence[int]:
    return [orders] if isinstance(orders, int) else orders
