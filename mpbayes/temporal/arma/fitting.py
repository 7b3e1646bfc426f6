"""Fitting an ARMA: what one site's model is given, and what is made of its estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Index, fold, is_lazy
from mpbayes.compute.memo import Memo
from mpbayes.data.panel import rows_at
from mpbayes.data.space import Space
from mpbayes.parts.domain import Domain, Times, as_variable
from mpbayes.parts.parameters import Parameter, by_name, estimated
from mpbayes.parts.terms import Terms, typical
from mpbayes.stepwise.step import Frozen, Function, Step
from mpbayes.stepwise.steps.pooling import UNPOOLED, pooled
from mpbayes.stepwise.steps.variants import Taking
from mpbayes.temporal.arma import lazy_moments
from mpbayes.temporal.arma.design import CENTRE, PERIODIC, Design
from mpbayes.temporal.arma.pooling_loss import JointLoss
from mpbayes.temporal.arma.site_models import SiteModels
from mpbayes.temporal.arma.starts import closer, lags_needed, starts
from mpbayes.temporal.kernels import sufficient
from mpbayes.temporal.moments import Moments, moments, orthonormal, reach

Arrays = dict[str, xr.DataArray]

SPARE_VALUES = 2  # a site needs this many more values than parameters
ALL_POOLED = "`pool` names every parameter, but a site must keep one. Leave one out."
_WILDEST = 100  # `reach` of a seasonal cycle: an error of 10 standard deviations
_WILDEST_PHI = 0.5  # and of an AR term's: an error of about 0.7

CRITERIA: dict[str, Callable[..., Any]] = {
    "aic": lambda loglik, n_parameters: 2 * n_parameters - 2 * loglik,
    "aicc": lambda loglik, n_parameters, n_observed: (
        2 * n_parameters * n_observed / (n_observed - n_parameters - 1) - 2 * loglik
    ),
    "bic": lambda loglik, n_parameters, n_observed: (
        n_parameters * np.log(n_observed.clip(1)) - 2 * loglik
    ),
}


@dataclass(frozen=True, eq=False)
class ARMAFitting:
    domain: Domain
    design: Design
    declared: Sequence[Parameter]
    ar_orders: Sequence[int]
    ma_orders: Sequence[int]
    criterion: str
    pool: Sequence[str] = ()
    _whole: Memo[Moments] = field(default_factory=Memo, init=False, repr=False)

    @property
    def space(self) -> Space:
        return self.domain.space

    def steps(self) -> list[Step]:
        named = by_name(self.declared)
        models = SiteModels(self.design, named, self.domain.normal_scores)
        step = Step(
            models.varying if self._varies else models.observed,
            shortcut=models.summed,
            name="temporal",
            estimates=[name for name in estimated(self.declared) if not name.endswith(UNPOOLED)],
            over=self.space.dims,
            prepare=[self.designs, self.first_guess, self.shared_sums],
            start=self.start,
            choose={"p": self.ar_orders, "q": self.ma_orders},
            criterion=CRITERIA[self.criterion],
            finish=[self.filled_in, *([self.constants] if CENTRE in named else [])],
            key=Frozen((__name__, repr(self.declared), self.design, self.domain.normal_scores)),
        )
        if self.pool and {self.design.free_name(name) for name in step.estimates} - {
            "p",
            "q",
        } <= set(self.pool):
            raise ValueError(ALL_POOLED)
        return with_pooling(step, self.pool, self.filled_in, self.losses)

    def losses(
        self,
        series: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        least_squares: xr.DataArray,
        spread: xr.DataArray,
    ) -> dict[str, JointLoss]:
        if "phi" not in self.pool or max(self.ma_orders) or PERIODIC in self.pool:
            return {}
        loss = JointLoss.of(
            self.space,
            self.space.flatten(series, "member", "time"),
            self._mean_design(ticks, covariates),
            self.space.flatten(least_squares, "term"),
            self.space.flatten(spread),
            max(self.ar_orders),
        )
        return {} if loss is None else {"phi": loss}

    @property
    def _varies(self) -> bool:
        return bool(self.design.scaling or self.design.ar_waves)

    def _mean_design(self, ticks: xr.DataArray, covariates: xr.DataArray) -> np.ndarray:
        times = self.domain.times(ticks, covariates)
        return self.design.fitted_mean(times).design(times)

    def constants(self, ticks: xr.DataArray, covariates: xr.DataArray) -> Arrays:
        centres = self.design.fitted_scaling(self.domain.times(ticks, covariates)).centres
        return {CENTRE: xr.DataArray([*centres.values()], {"variance_covariate": [*centres]})}

    def designs(self, ticks: xr.DataArray, covariates: xr.DataArray) -> Arrays:
        """The terms of the mean, and of the log sd: ([member,] time, term[, *sites])."""
        times = self.domain.times(ticks, covariates)
        mean = self.design.fitted_mean(times)
        scaling = (self.design.fitted_scaling(times) or Terms(((),))).design(times)
        return {
            "design": xr.DataArray(as_variable(self.space, mean.design(times), "term")),
            "uncentring": self._by_site(mean.uncentring(), "plain_term", "term"),
            "scaling_design": xr.DataArray(as_variable(self.space, scaling, "scaling")),
            "scaling_sizes": xr.DataArray(np.sqrt((scaling**2).mean((0, 1, 3))), dims="scaling"),
        }

    def _by_site(self, values: np.ndarray, *dims: str) -> xr.DataArray:
        """From (*dims, site or 1)."""
        varies = values.shape[-1] > 1
        return (
            self.space.unflatten(values, *dims)
            if varies
            else xr.DataArray(values[..., 0], dims=dims)
        )

    def first_guess(
        self,
        series: xr.DataArray,
        ticks: xr.DataArray,
        covariates: xr.DataArray,
        present: xr.DataArray,
        gapless: xr.DataArray,
        uncut: xr.DataArray,
        uncut_present: xr.DataArray,
    ) -> Arrays:
        design = self._mean_design(ticks, covariates)
        work = partial(self._moments, design, present.values)
        values = self.space.flatten(series, "member", "time")
        found = None
        # Pooling takes Newton steps on the series, so it needs the mode of those, gaps and all.
        summed = gapless and not self.pool and self._summable(design, uncut_present.values)
        if summed and _only_lacks_times(series, uncut, present.values):
            # A jackknife leaves times out of a whole record, whose sums then serve every variant.
            values = self.space.flatten(uncut, "member", "time")
            order = max(self.ar_orders)
            found = self._whole.of_same(uncut.data, lambda: moments(values, design, order, True))
            found = found.without(values, design[..., 0], order, self._left_out(present))
        elif is_lazy(values) and gapless and self._summable(design, present.values):
            found = lazy_moments.moments(values, design[..., 0], max(self.ar_orders))
        # A margin may still have put a gap where a value is beyond its bound.
        if found is None or (self.domain.normal_scores and not found.count.all()):
            found = Moments.joined(fold(work, values, whole=[0, 1]))
        return {
            "least_squares": self.space.unflatten(found.coefficients, "term"),
            "spread": self.space.unflatten(found.spread),
            "autocorrelation": self.space.unflatten(found.autocorrelation, "lag"),
            "n_observed": self.space.unflatten(found.count),
            "products": self.space.unflatten(found.products, "lag_pair", "factor"),
        }

    def _left_out(self, present: xr.DataArray) -> np.ndarray:
        """The steps whose density, given those before them, is taken out of the sums."""
        steps = np.flatnonzero(~present.values[0])
        return steps[steps >= max(self.ar_orders)]

    def _summable(self, design: np.ndarray, present: np.ndarray) -> bool:
        """Whether sums of products can stand for the series without gaps, and are the smaller."""
        p, q = max(self.ar_orders), max(self.ma_orders)
        sums = (p + 1) * (p + 2) // 2 * (1 + design.shape[2])
        possible = design.shape[-1] == 1 and not (q or self._varies) and bool(present.all())
        return possible and 2 * p < present.shape[1] and sums < present.size

    def _moments(
        self, design: np.ndarray, present: np.ndarray, values: np.ndarray, index: Index
    ) -> Moments:
        (members, length, _), p, q = values.shape, max(self.ar_orders), max(self.ma_orders)
        own = design if design.shape[-1] == 1 else design[..., index[2]]
        found = moments(values, own, lags_needed(p, q, length), self._summable(design, present))
        if found.count.min() == members * length:
            return found
        # A few months can be fitted by harmonics that are absurd for the rest of the year.
        seen = ~np.isnan(values)[present]
        if any(self.design.mean.columns[k] for k in self.design.mean.cyclic):
            rows = rows_at(present, typical(own))[:, self.design.mean.cyclic]
            found.coefficients[:, reach(seen, rows) > _WILDEST] = np.nan
        if self.design.ar_waves:
            cycles = Terms(((),)) + Terms.of(self.design.ar_waves)
            rows = rows_at(present, cycles.at(Times.at(np.arange(length))))
            found.spread[reach(seen, rows) > _WILDEST_PHI] = np.nan
        return found

    def shared_sums(
        self,
        design: xr.DataArray,
        present: xr.DataArray,
        products: xr.DataArray,
        spread: xr.DataArray,
        n_observed: xr.DataArray,
    ) -> dict[str, np.ndarray]:
        """The rest of what the shortcut needs, if it serves every site that can be fitted."""
        if not products.size or (n_observed.values[spread.values > 0] < present.size).any():
            return {}
        members = present.sizes["member"]
        terms = design.values if design.ndim == 3 else design.values[None]
        basis, triangle = orthonormal(terms, members)
        order, left_out = max(self.ar_orders), self._left_out(present)
        shared = sufficient.term_products(basis, order)
        if left_out.size:
            shared -= sufficient.term_products(basis, order, left_out)
        return {
            "term_products": shared,
            "triangle": triangle,
            "sizes": np.array([members, present.size - members * len(left_out)], dtype=float),
        }

    def start(
        self,
        least_squares: xr.DataArray,
        spread: xr.DataArray,
        autocorrelation: xr.DataArray,
        n_observed: xr.DataArray,
        products: xr.DataArray,
        design: xr.DataArray,
        present: xr.DataArray,
        p: int,
        q: int,
    ) -> Arrays:
        """Starts from the least-squares residuals; none for a constant or short site."""
        rho = self.space.flatten(autocorrelation, "lag").T
        phi, theta, share = starts(rho, self.space.flatten(n_observed), p, q)
        terms = len(self.design.mean) + len(self.design.scaling) + p * len(self.design.ar_waves)
        enough = n_observed >= terms + p + q + 1 + SPARE_VALUES
        sds = self.space.flatten(spread) * np.sqrt(share)
        if p and (sums := self.shared_sums(design, present, products, spread, n_observed)):
            own = self.space.flatten(products, "lag_pair", "factor")
            shift, sds[0], phi[0] = closer(sds[0], phi[0], own, **sums)
            least_squares = least_squares + shift.reshape(least_squares.shape)
        sigma = self.space.unflatten(sds, "start")
        values = {self.design.free_name(k): v for k, v in self._coefficients(least_squares).items()}
        values["sigma"] = sigma.where(enough & (spread > 0))
        if p:
            values["phi"] = self.space.unflatten(phi.mT, "start", "ar_lag")
        if q:
            values["theta"] = self.space.unflatten(theta.mT, "start", "ma_lag")
        return values

    def _coefficients(self, terms: xr.DataArray) -> Arrays:
        named = terms.rename(term="covariate")
        return {name: named.isel(covariate=at) for name, at in self.design.coefficients.items()}

    def filled_in(
        self,
        least_squares: xr.DataArray,
        uncentring: xr.DataArray,
        spread: xr.DataArray,
        n_observed: xr.DataArray,
        lowest: xr.DataArray,
        highest: xr.DataArray,
        **estimates: xr.DataArray,
    ) -> Arrays:
        """With zeros beyond each site's order, and no noise where the mean fits exactly."""
        own = [name for name in by_name(self.declared) if name in estimates and name != CENTRE]
        own = [name for name in own if not name.endswith(UNPOOLED)]
        # With pooling, this finishes the pooled parameters, and then the others.
        params = {name: estimates[name] for name in [n for n in own if n not in self.pool] or own}
        fitted = estimates["sigma" if "sigma" in estimates else f"sigma{UNPOOLED}"] > 0
        for name in {"phi", "theta", PERIODIC} & set(params):
            params[name] = params[name].fillna(0).where(fitted)
        if fitted.all():
            return params
        terms, level = self.space.flatten(least_squares, "term").copy(), self.space.flatten(lowest)
        constant = (level == self.space.flatten(highest)) & ("mu" in self.design.scalars)
        if constant.any():  # without the rounding error of least squares
            terms[:, constant], terms[0, constant] = 0, level[constant]
        exact = constant | (self.space.flatten(spread) == 0)
        exact &= ~np.isnan(terms).any(axis=0)
        exact &= self.space.flatten(n_observed) >= len(terms) + 1 + SPARE_VALUES
        terms = np.where(exact, terms, np.nan)
        plain = (self.space.flatten(uncentring, "plain_term", "term") * terms).sum(axis=1)
        filled = self._coefficients(self.space.unflatten(plain, "term"))
        for name, centred in self._coefficients(self.space.unflatten(terms, "term")).items():
            filled[self.design.free_name(name)] = centred
        zero = self.space.unflatten(np.where(exact, 0.0, np.nan))
        return {name: array.fillna(filled.get(name, zero)) for name, array in params.items()}


def _only_lacks_times(series: xr.DataArray, uncut: xr.DataArray, present: np.ndarray) -> bool:
    """Whether the series are the data themselves, as no margin's scores are, less some times."""
    if present.all() or not (present == present[0]).all() or is_lazy(series):
        return False
    some = {"time": np.flatnonzero(present[0])[[0, -1]]}
    return series.variable.isel(some).equals(uncut.variable.isel(some))


def with_pooling(
    step: Step, names: Sequence[str], filled_in: Function, loss: Function | None = None
) -> list[Step]:
    """`pooled`, except that a site without a σ of its own is left to ``filled_in``."""
    if not names:
        return [step]
    alone, pooling, *rest = pooled(step, names, loss=loss)
    if not rest:
        raise ValueError(ALL_POOLED)
    own = Taking(_where_fitted, (f"sigma{UNPOOLED}", *(f"{name}_smoothed" for name in names)))
    pooling = pooling.replace(prepare=[*pooling.prepare, own], finish=[*pooling.finish, filled_in])
    return [alone, pooling, *rest]


def _where_fitted(sigma_unpooled: xr.DataArray, **smoothed: xr.DataArray) -> Arrays:
    return {name: each.where(sigma_unpooled.notnull()) for name, each in smoothed.items()}
