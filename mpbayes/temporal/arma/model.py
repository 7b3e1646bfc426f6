"""`ARMA`: the user's description of the temporal model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Domain, Seasons, Times
from mpbayes.parts.parameters import DATA_UNITS, PER_COVARIATE, Parameter, estimated
from mpbayes.parts.registry import register
from mpbayes.parts.temporal import TemporalModel
from mpbayes.stepwise.arguments import flag, whole_number
from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.prior import Prior, checked_priors
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.steps.pooling import UNPOOLED
from mpbayes.stepwise.variables import POSITIVE
from mpbayes.temporal.arma import refine
from mpbayes.temporal.arma.fitting import CRITERIA, SPARE_VALUES, ARMAFitting
from mpbayes.temporal.arma.site_models import CENTRE, PERIODIC, SLOPES
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.mean import (
    TREND,
    Mean,
    Spread,
    check_independent,
    check_period,
    checked_period,
    typical,
    waves,
)
from mpbayes.temporal.periodic import PeriodicSpace, waves_of
from mpbayes.temporal.state_space import StateSpace


@register
@dataclass(frozen=True, repr=False)
class ARMA(TemporalModel):
    """Each site's series: a mean, and departures from it that fade over time.

    The departures are a stationary and invertible autoregressive moving average::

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
    seasonal
        Harmonics in the coefficient of a covariate, of "trend", or in "phi", as in
        ``{"gmt": 3, "phi": 2}``. The first two kinds are entries of ``beta``, such as "cos1:gmt".
        The last are ``phi_seasonal``, and need only keep the series stationary over the year.
    variance_covariates
        Covariates, or "trend", that also scale X[t]: by exp(Σ variance_beta[k] · x[k, t]), with
        each taken from its mean, ``variance_centre``.
    pool
        Parameters to smooth over space, by an amount chosen from the data, such as
        "phi_seasonal". With "phi", its harmonics are pooled too.

    Examples
    --------
    >>> monthly = mp.ARMA(p=range(3), harmonics=1)
    >>> chosen = mp.DiagonalVARMA(monthly).fit(wind).params["p"]
    >>> float(chosen.median())
    1.0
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
    seasonal: Mapping[str, int] | None = None
    variance_covariates: str | Sequence[str] | None = None
    pool: str | Sequence[str] | None = None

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
            seasonal=_checked_seasonal(self.seasonal),
            variance_covariates=_names(self.variance_covariates) or None,
            pool=_names(self.pool) or None,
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
        self._check_seasonal()
        priors = self.priors
        self._normalise(priors=None)
        declared = self.parameters(Domain.example("covariate"))
        possible = [name for name in estimated(declared) if not name.endswith(UNPOOLED)]
        self._check_pool(possible)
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
            labels = {"harmonic": mean.variance_labels}
            add("gamma", "seasonal coefficient of the log standard deviation", dims=labels)
        if self._ar_harmonics:
            cycles = list(waves(self._ar_harmonics, mean.period, np.zeros(0)))
            dims = {"ar_lag": range(1, p + 1), "ar_harmonic": cycles}
            add(PERIODIC, "seasonal term of the autoregressive coefficient", dims=dims)
        if used := list(_names(self.variance_covariates)):
            along = {"variance_covariate": used}
            add(SLOPES, "coefficient of the log standard deviation", dims=along)
        if self._pooled(domain):
            found += [replace(each, name=each.name + UNPOOLED, kind="interim") for each in found]
        if used:
            long_name = "value of each covariate at which sigma is given"
            found.append(Parameter(CENTRE, long_name, dims=along, kind="fixed"))
        for name, long_name in {"p": "autoregressive order", "q": "moving-average order"}.items():
            kind = "fixed" if isinstance(getattr(self, name), int) else "choice"
            rule = f"chosen by {self.criterion.upper()}"
            add(name, long_name, range=POSITIVE, kind=kind, prior=rule)
        return found

    def steps(self, domain: Domain) -> list[Step]:
        return self._fitting(domain).steps()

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
        if used := _names(self.variance_covariates):
            rows = data.rows(typical(self._fitting(domain).spread(times).design(times)))
            names = ["constant", *mean.variance_labels, *used]
            check_independent(np.column_stack([np.ones(len(rows)), rows]), names, "the variance")
        lagged = max(_listed(self.p)) + max(_listed(self.q))
        if lagged and not (data.present[:, 1:] & data.present[:, :-1]).any():
            return [
                "temporal: no value follows another, so the data cannot tell the sign of the "
                "memory. Drop the empty times, so that the time step is that of the values"
            ]
        if (self.seasonal or self.variance_harmonics) and (seasons := domain.calendar(self.period)):
            seen = np.unique(seasons.of(times.ticks[data.present.any(axis=0)]))
            if len(seen) <= 0.75 * seasons.count:
                return [
                    f"temporal: the data cover only the seasons {(seen + 1).tolist()}, so the "
                    "harmonics may be wild in the others. Simulate only these, or drop those"
                ]
        return []

    def seasons(self, domain: Domain) -> Seasons | None:
        return domain.calendar(self.period) if self._ar_harmonics else None

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        self._check_domain(domain)
        explosive = self._dynamics(domain, params).explosive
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
        coefficients = np.concatenate([np.zeros((0, space.size)), *rows])
        dynamics, sigma = self._dynamics(domain, params), self._sigma(domain, params)
        law = LinearLaw(dynamics, sigma, mean.terms, coefficients)
        if domain.normal_scores:
            sigma = np.where((sigma > 0) & domain.active, 1.0, np.nan)
            return replace(law, sigma=sigma, steady=np.ones(space.size, dtype=bool))
        used = _names(self.variance_covariates)
        if not (used or mean.variance_labels):
            return law
        centres = params[CENTRE].to_series().to_dict() if CENTRE in params else {}
        spread = Spread(self.variance_harmonics, mean.period, {k: centres.get(k, 0) for k in used})
        scaling = np.hstack(self._by_lag(domain, params, "gamma", SLOPES))
        return replace(law, scaling=scaling.T, scaling_terms=spread.terms)

    def _sigma(self, domain: Domain, params: xr.Dataset) -> np.ndarray:
        return domain.space.flatten(params.get("sigma", xr.Variable((), 1.0))).astype(float)

    def _dynamics(self, domain: Domain, params: xr.Dataset) -> StateSpace:
        ar, ma = self._by_lag(domain, params, "phi", "theta")
        if not self._ar_harmonics:
            return StateSpace(ar, ma)
        period = self._mean(domain).period or np.nan
        cycles = waves_of(list(waves(self._ar_harmonics, period, np.zeros(0))), period)
        (seasonal,) = self._by_lag(domain, params, PERIODIC)
        return PeriodicSpace(ar, ma, seasonal=seasonal, waves=cycles)

    def joint(
        self,
        domain: Domain,
        params: xr.Dataset,
        values: np.ndarray,
        times: Times,
        counted: np.ndarray,
    ) -> Tensor:
        if self._ar_harmonics or self._pooled(domain):
            raise ValueError(
                "An ARMA with `pool`, or with harmonics in 'phi', has no joint model to refine. "
                "Keep the stepwise fit."
            )
        return refine.innovations(self._fitting(domain), params, values, times, counted)

    def _by_lag(self, domain: Domain, params: xr.Dataset, *names: str) -> list[np.ndarray]:
        """Parameters as (site, *their dims): 0 where one is NaN, and empty if there is none."""
        found = dict.fromkeys(names, np.zeros((domain.space.size, 0)))
        for parameter in self.parameters(domain):
            if parameter.name in found:
                values = domain.space.flatten(params.variables[parameter.name], *parameter.dims)
                found[parameter.name] = np.moveaxis(np.where(np.isnan(values), 0, values), -1, 0)
        return list(found.values())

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
            tuple((name, count) for name, count in (self.seasonal or {}).items() if name != "phi"),
        )

    @property
    def _ar_harmonics(self) -> int:
        return (self.seasonal or {}).get("phi", 0)

    def _pooled(self, domain: Domain) -> list[str]:
        names = [*_names(self.pool)] if domain.space.size > 1 else []
        with_phi = self._ar_harmonics and "phi" in names
        return list(dict.fromkeys([*names, PERIODIC])) if with_phi else names

    def _check_seasonal(self) -> None:
        if self._ar_harmonics and not max(_listed(self.p)):
            raise ValueError("With p=0 there is no 'phi' to have harmonics. Pass p=1.")
        for name, count in (self.seasonal or {}).items():
            if name != "phi" and count > self.harmonics:
                raise ValueError(
                    f"{name!r} cannot have more harmonics than the mean itself, or the model would "
                    f"depend on where its 0 is. Pass harmonics={count}."
                )

    def _check_pool(self, possible: list[str]) -> None:
        if odd := [name for name in _names(self.pool) if name not in possible]:
            raise ValueError(f"`pool` names {odd[0]!r}, but can take: {', '.join(possible)}.")
        if self.pool and len(_listed(self.p)) * len(_listed(self.q)) > 1:
            raise ValueError("To pool, all sites need the same orders. Give one `p` and one `q`.")

    def _check_domain(self, domain: Domain) -> None:
        mean = self._mean(domain)
        of_mean = {"mu", "beta"} & {*(self.priors or ()), *_names(self.pool)}
        if domain.normal_scores and "sigma" in _names(self.pool):
            raise ValueError("With a margin, 'sigma' has no effect. Give the Margin `pool`.")
        if domain.normal_scores and (
            self.trend or self.harmonics or self.variance_covariates or of_mean
        ):
            raise ValueError(
                "With a margin, ARMA describes normal scores, whose mean is 0 and variance 1. Give "
                "the Margin the harmonics, prior or terms, as in Margin(..., harmonics=2) or "
                "terms={'loc': ['trend']}."
            )
        check_period(max(self.harmonics, self._ar_harmonics), mean.period)
        if "beta" in of_mean and not mean.labels:
            raise ValueError(
                "There is a prior on 'beta', or pooling, but no harmonic or covariate. Drop it."
            )
        slopes = [name for name, _ in mean.seasonal_slopes]
        for name in (*slopes, *_names(self.variance_covariates)):
            if name not in (TREND, *domain.covariates):
                raise ValueError(
                    f"ARMA names {name!r}, which is not '{TREND}' or a covariate; those are "
                    f"{list(domain.covariates)}. Pass covariates={{{name!r}: ...}}."
                )
        if TREND in slopes and not (self.trend or TREND in domain.covariates):
            raise ValueError("The trend has harmonics, but there is no trend. Pass trend=True.")

    def _fitting(self, domain: Domain) -> ARMAFitting:
        self._check_domain(domain)
        orders = _listed(self.p), _listed(self.q)
        mean, declared = self._mean(domain), self.parameters(domain)
        return ARMAFitting(domain, mean, declared, *orders, self.criterion, self._pooled(domain))


def _names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(dict.fromkeys(given or ()))


def _checked_seasonal(given: Mapping[str, int] | None) -> dict[str, int] | None:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError("`seasonal` maps names to numbers of harmonics: {'gmt': 3, 'phi': 2}.")
    counts = {str(k): whole_number(f"seasonal[{k!r}]", n, 0) for k, n in (given or {}).items()}
    return {name: count for name, count in counts.items() if count} or None


def _checked_orders(name: str, orders: int | Sequence[int]) -> int | tuple[int, ...]:
    if not isinstance(orders, range | list | tuple | np.ndarray):
        return whole_number(name, orders, 0)
    if not len(orders):
        raise ValueError(f"`{name}` is empty. For orders up to 2, pass range(3).")
    return tuple(sorted({whole_number(name, order, 0) for order in orders}))


def _listed(orders: int | Sequence[int]) -> Sequence[int]:
    return [orders] if isinstance(orders, int) else orders
