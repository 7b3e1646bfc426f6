"""`ARMA`: the user's description of the temporal model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Domain, Seasons, Times
from mpbayes.parts.harmonics import (
    DAY,
    YEAR,
    Harmonics,
    beats,
    check_room,
    checked_harmonics,
    count_of,
    most_of,
    waves,
)
from mpbayes.parts.parameters import DATA_UNITS, PER_COVARIATE, Parameter, estimated
from mpbayes.parts.registry import register
from mpbayes.parts.temporal import TemporalModel
from mpbayes.parts.terms import (
    TICK,
    TREND,
    Terms,
    check_independent,
    checked_period,
    on_baselines,
    typical,
)
from mpbayes.stepwise.arguments import flag, whole_number
from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.prior import Prior, checked_priors
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.steps.pooling import UNPOOLED
from mpbayes.stepwise.variables import POSITIVE
from mpbayes.temporal.arma import refine, short_records
from mpbayes.temporal.arma.design import CENTRE, CENTRED, PERIODIC, SLOPES, Design
from mpbayes.temporal.arma.fitting import CRITERIA, SPARE_VALUES, ARMAFitting
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.periodic import PeriodicSpace
from mpbayes.temporal.state_space import StateSpace

_MOST_LAGS = 2000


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
        any covariates. Here and below, a number counts those of the year, and
        ``{"year": 3, "day": 2}`` adds those of the day, such as "day_cos1".
    period
        In time steps, of a cycle that takes the place of the year.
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
        "phi_seasonal". With "phi", its harmonics are pooled too. "mu" and "beta" are smoothed at
        the covariates' means, so that their baseline does not matter.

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
    harmonics: Harmonics = 0
    period: float | None = None
    criterion: str = "bic"
    priors: Mapping[str, Prior] | None = None
    variance_harmonics: Harmonics = 0
    seasonal: Mapping[str, Harmonics] | None = None
    variance_covariates: str | Sequence[str] | None = None
    pool: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        self._normalise(
            p=_checked_orders("p", self.p),
            q=_checked_orders("q", self.q),
            constant=flag("constant", self.constant),
            trend=flag("trend", self.trend),
            harmonics=checked_harmonics("harmonics", self.harmonics),
            criterion=str(self.criterion).lower(),
            variance_harmonics=checked_harmonics("variance_harmonics", self.variance_harmonics),
            period=checked_period(self.period),
            seasonal=_checked_seasonal(self.seasonal),
            variance_covariates=_names(self.variance_covariates) or None,
            pool=_names(self.pool) or None,
        )
        if self.criterion not in CRITERIA:
            raise ValueError(
                f"`criterion` must be one of {list(CRITERIA)}; got {self.criterion!r}."
            )
        if (needed := most_of(self.harmonics, self.variance_harmonics)) != self.harmonics:
            raise ValueError(
                f"`variance_harmonics` cannot exceed `harmonics`. Pass harmonics={needed}."
            )
        self._check_seasonal()
        priors = self.priors
        self._normalise(priors=None)
        declared = self.parameters(Domain.example("covariate"))
        possible = [name for name in estimated(declared) if not name.endswith((UNPOOLED, CENTRED))]
        self._check_pool(possible)
        self._normalise(priors=checked_priors(priors, possible, "ARMA"))

    def parameters(self, domain: Domain) -> list[Parameter]:
        design, priors = self._design(domain), self.priors or {}
        found: list[Parameter] = []

        def add(name: str, long_name: str, **details: Any) -> None:
            details.setdefault("prior", priors.get(name))
            found.append(Parameter(name, long_name, per="site", **details))

        if "mu" in design.scalars:
            add("mu", "constant of the mean", units=DATA_UNITS)
        if self.trend:
            add("trend", "trend of the mean", units=f"{DATA_UNITS} per time step")
        if design.labels or "beta" in priors:
            terms = {"covariate": design.labels}
            add("beta", "coefficient of the mean", dims=terms, units=DATA_UNITS + PER_COVARIATE)
        centred = (each for each in found if design.free_name(each.name) != each.name)
        found += [replace(each, name=each.name + CENTRED, kind="interim") for each in centred]
        if domain.normal_scores:  # the law takes the one that gives them a variance of 1
            add("sigma", "innovation standard deviation", range=POSITIVE, kind="interim")
        else:
            add("sigma", "innovation standard deviation", units=DATA_UNITS, range=POSITIVE)
        if p := max(_listed(self.p)):
            add("phi", "autoregressive coefficient", dims={"ar_lag": range(1, p + 1)})
        if q := max(_listed(self.q)):
            add("theta", "moving-average coefficient", dims={"ma_lag": range(1, q + 1)})
        if design.variance_waves:
            labels = {"harmonic": [wave.label for wave in design.variance_waves]}
            add("gamma", "seasonal coefficient of the log standard deviation", dims=labels)
        if self._ar_harmonics:
            cycles = [wave.label for wave in design.ar_waves]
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
        design, order = self._fitting(domain).design, min(_listed(self.p))
        count = len(design.mean) + order + min(_listed(self.q)) + 1
        if data.present.sum() < count + SPARE_VALUES or len(data.ticks) <= order:
            raise ValueError(
                f"Each site has {count} parameters, so it needs at least {count + SPARE_VALUES} "
                f"values and more than {order} time steps. The data have {data.present.sum()} "
                f"values a site, over {len(data.ticks)} steps. Use a longer record or a smaller "
                "model."
            )
        names = ["constant" if name == "mu" else name for name in (*design.scalars, *design.labels)]
        check_independent(data.rows(typical(design.mean.design(times))), names, "the mean")
        if design.variance_drivers:
            scaling = Terms(((),)) + design.fitted_scaling(times)
            names = ["constant", *scaling.labels[1:]]
            check_independent(data.rows(typical(scaling.design(times))), names, "the variance")
        lagged = max(_listed(self.p)) + max(_listed(self.q))
        if lagged and not (data.present[:, 1:] & data.present[:, :-1]).any():
            return [
                "temporal: no value follows another, so the data cannot tell the sign of the "
                "memory. Drop the empty times, so that the time step is that of the values"
            ]
        varying = most_of(self.variance_harmonics, *(self.seasonal or {}).values())
        if count_of(varying, YEAR) and (seasons := domain.calendar(self.period)):
            seen = np.unique(seasons.of(times.ticks[data.present.any(axis=0)]))
            if len(seen) <= 0.75 * seasons.count:
                return [
                    f"temporal: the data cover only the seasons {(seen + 1).tolist()}, so the "
                    "harmonics may be wild in the others. Simulate only these, or drop those"
                ]
        drivers = design.variance_drivers if "sigma" in self._pooled(domain) else ()
        return on_baselines("temporal: sigma", drivers, times)

    def seasons(self, domain: Domain) -> Seasons | None:
        return domain.calendar(self.period) if count_of(self._ar_harmonics, YEAR) else None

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
        space, design = domain.space, self._design(domain)
        rows = [space.flatten(params[name])[None] for name in design.scalars]
        if design.labels:
            rows.append(space.flatten(params["beta"], "covariate"))
        coefficients = np.concatenate([np.zeros((0, space.size)), *rows])
        dynamics, sigma = self._dynamics(domain, params), self._sigma(domain, params)
        law = LinearLaw(dynamics, sigma, design.mean.at, coefficients)
        if domain.normal_scores:
            sigma = np.where((sigma > 0) & domain.active, 1.0, np.nan)
            return replace(law, sigma=sigma, steady=np.ones(space.size, dtype=bool))
        if not design.scaling:
            return law
        centres = params[CENTRE].to_series().to_dict() if CENTRE in params else {}
        scaling = np.hstack(self._by_lag(domain, params, "gamma", SLOPES))
        return replace(law, scaling=scaling.T, scaling_terms=design.scaling.about(centres).at)

    def widening(
        self, domain: Domain, params: xr.Dataset, data: Panel, times: Times
    ) -> dict[str, xr.Variable]:
        design, pooled = self._design(domain), self._pooled(domain)
        if not design.mean or set(design.coefficients) & {*pooled, *(self.priors or ())}:
            return {}
        rows = typical(design.mean.design(times)) * (data.present & ~data.repeated)[..., None]
        dynamics, counts = self._dynamics(domain, params), data.survey.count
        factors = short_records.widening(dynamics, rows, counts, "phi" in pooled)
        return {
            name: domain.space.unflatten(factors[at], *["covariate"] * (name == "beta")).variable
            for name, at in design.coefficients.items()
        }

    def _sigma(self, domain: Domain, params: xr.Dataset) -> np.ndarray:
        return domain.space.flatten(params.get("sigma", xr.Variable((), 1.0))).astype(float)

    def _dynamics(self, domain: Domain, params: xr.Dataset) -> StateSpace:
        ar, ma = self._by_lag(domain, params, "phi", "theta")
        if not self._ar_harmonics:
            return StateSpace(ar, ma)
        (seasonal,) = self._by_lag(domain, params, PERIODIC)
        return PeriodicSpace(ar, ma, seasonal=seasonal, waves=self._design(domain).ar_cycles)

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

    def _design(self, domain: Domain) -> Design:
        waves_of = partial(waves, period=self.period, domain=domain)
        ar_waves = waves_of(self._ar_harmonics)
        if domain.normal_scores:
            return Design((), Terms(()), ar_waves=ar_waves)
        cycles, seasonal = waves_of(self.harmonics), self.seasonal or {}
        # Without these, a false yearly cycle times the daily spread would stand in for them.
        daily = min(count_of(each, DAY) for each in (self.harmonics, self.variance_harmonics))
        cycles += beats(count_of(self.harmonics, YEAR), daily, self.period, domain)
        if taken := set(domain.covariates) & {wave.label for wave in cycles}:
            raise ValueError(
                f"The name {taken.pop()!r} is that of a harmonic. Rename the covariate."
            )
        scalars: dict[str, tuple[str, ...]] = {"mu": ()} if self.constant else {}
        scalars |= {"trend": (TICK,)} if self.trend else {}
        products = [(w, k) for k, n in seasonal.items() if k != "phi" for w in waves_of(n)]
        mean = Terms(
            (*scalars.values(), *Terms.of([*cycles, *domain.covariates]).columns, *products)
        )
        # A prior on them gives the baseline a meaning, and an older fit keeps the way it was made.
        pooled = set(self._pooled(domain)) & ({"mu", "beta"} if products else {"mu"})
        held = {"mu", "beta"} & set(self.priors or ()) or domain.lacks(CENTRED)
        centred = bool(pooled and self.constant and domain.covariates and not held)
        variance = waves_of(self.variance_harmonics), _names(self.variance_covariates)
        return Design(tuple(scalars), mean, *variance, ar_waves, centred)

    @property
    def _ar_harmonics(self) -> Harmonics:
        return (self.seasonal or {}).get("phi", 0)

    def _pooled(self, domain: Domain) -> list[str]:
        names = [*_names(self.pool)] if domain.space.size > 1 else []
        with_phi = self._ar_harmonics and "phi" in names
        return list(dict.fromkeys([*names, PERIODIC])) if with_phi else names

    def _check_seasonal(self) -> None:
        if self._ar_harmonics and not max(_listed(self.p)):
            raise ValueError("With p=0 there is no 'phi' to have harmonics. Pass p=1.")
        for name, count in (self.seasonal or {}).items():
            if name != "phi" and (needed := most_of(self.harmonics, count)) != self.harmonics:
                raise ValueError(
                    f"{name!r} cannot have more harmonics than the mean itself, or the model would "
                    f"depend on where its 0 is. Pass harmonics={needed}."
                )

    def _check_pool(self, possible: list[str]) -> None:
        if odd := [name for name in _names(self.pool) if name not in possible]:
            raise ValueError(f"`pool` names {odd[0]!r}, but can take: {', '.join(possible)}.")
        if self.pool and len(_listed(self.p)) * len(_listed(self.q)) > 1:
            raise ValueError("To pool, all sites need the same orders. Give one `p` and one `q`.")

    def _check_domain(self, domain: Domain) -> None:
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
        check_room(most_of(self.harmonics, self._ar_harmonics), self.period, domain)
        if "beta" in of_mean and not self._design(domain).labels:
            raise ValueError(
                "There is a prior on 'beta', or pooling, but no harmonic or covariate. Drop it."
            )
        slopes = [name for name in self.seasonal or () if name != "phi"]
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
        design, declared = self._design(domain), self.parameters(domain)
        pool = list(map(design.free_name, self._pooled(domain)))
        return ARMAFitting(domain, design, declared, *orders, self.criterion, pool)


def _names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(dict.fromkeys(given or ()))


def _checked_seasonal(given: Mapping[str, Harmonics] | None) -> dict[str, Harmonics] | None:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError("`seasonal` maps names to numbers of harmonics: {'gmt': 3, 'phi': 2}.")
    counts = {str(k): checked_harmonics(f"seasonal[{k!r}]", n) for k, n in (given or {}).items()}
    return {name: count for name, count in counts.items() if count} or None


def _checked_orders(name: str, orders: int | Sequence[int]) -> int | tuple[int, ...]:
    if not isinstance(orders, range | list | tuple | np.ndarray):
        return whole_number(name, orders, 0, _MOST_LAGS)
    if not len(orders):
        raise ValueError(f"`{name}` is empty. For orders up to 2, pass range(3).")
    return tuple(sorted({whole_number(name, order, 0, _MOST_LAGS) for order in orders}))


def _listed(orders: int | Sequence[int]) -> Sequence[int]:
    return [orders] if isinstance(orders, int) else orders
