"""The temporal stage: what one site's model is given, and what is made of its estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Index, fold
from mpbayes.data.panel import rows_at
from mpbayes.data.space import Space
from mpbayes.data.survey import Survey
from mpbayes.stepwise.prior import Prior
from mpbayes.stepwise.run.inputs import Scope
from mpbayes.stepwise.step import Step
from mpbayes.temporal import sufficient
from mpbayes.temporal.mean import Mean
from mpbayes.temporal.moments import Moments, moments, orthonormal, reach
from mpbayes.temporal.site_models import SiteModels
from mpbayes.temporal.sites import Sites
from mpbayes.temporal.starts import lags_needed, starts

SPARE_VALUES = 2  # a site needs this many more values than parameters
_LEAST_NOISE = 1e-3  # σ over the series' spread; below it, sums of products lose too many digits
_WILDEST = 100  # `reach` of a seasonal cycle: an error of 10 standard deviations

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
class TemporalStage:
    """Its data are ``series`` (member, time, *sites) and ``design`` ([member,] time, term).

    Later stages take their innovations from ``record``, the same series, at the steps that
    ``kept`` marks. So a jackknife can leave steps out without spoiling the errors after them.
    ``present`` marks the (member, time) at which any site has a value.
    """

    mean: Mean
    space: Space
    ar_orders: Sequence[int]
    ma_orders: Sequence[int]
    criterion: str
    priors: Mapping[str, Prior]

    @property
    def parameters(self) -> list[str]:
        """Those that the residuals depend on."""
        lagged = ["phi"] * (max(self.ar_orders) > 0) + ["theta"] * (max(self.ma_orders) > 0)
        return [*self.mean.parameters, "sigma", *lagged] + ["gamma"] * bool(
            self.mean.variance_labels
        )

    def data(self, values: Any, design: np.ndarray, present: np.ndarray) -> xr.Dataset:
        terms = xr.Variable(("member", "time", "term"), design)
        series, kept = (
            self.space.unflatten(values, "member", "time"),
            np.ones(values.shape[1], bool),
        )
        shared = terms if len(design) > 1 else terms[0]
        marks = {"kept": ("time", kept), "present": (("member", "time"), present)}
        return xr.Dataset({"series": series, "record": series, "design": shared, **marks})

    def step(self, summed: bool) -> Step:
        """With ``summed``, the model has sufficient statistics for data, where there are any."""
        models = SiteModels(self.mean, self.priors)
        return Step(
            models.summed if summed else models.observed,
            name="temporal",
            estimates=self.parameters,
            over=self.space.dims,
            prepare=(self.first_guess, self.evidence) if summed else self.first_guess,
            start=self.start,
            choose={"p": self.ar_orders, "q": self.ma_orders},
            criterion=CRITERIA[self.criterion],
            key=(
                __name__,
                summed,
                *self.mean.scalars,
                tuple(self.mean.labels),
                self.mean.variance_harmonics,
                repr(self.priors),
            ),
        )

    def first_guess(
        self, series: xr.DataArray, design: xr.DataArray, present: xr.DataArray, kept: xr.DataArray
    ) -> dict[str, xr.DataArray]:
        values, terms = self.plain(series, design)
        work = partial(self._moments, terms, present.values & kept.values)
        found = Moments.joined(fold(work, values, whole=[0, 1]))
        return {
            "least_squares": self.space.unflatten(found.coefficients, "term"),
            "spread": self.space.unflatten(found.spread),
            "autocorrelation": self.space.unflatten(found.autocorrelation, "lag"),
            "n_observed": self.space.unflatten(found.count),
            "products": self.space.unflatten(found.products, "lag_pair", "factor"),
        }

    def _moments(
        self, terms: np.ndarray, present: np.ndarray, values: np.ndarray, index: Index
    ) -> Moments:
        (members, steps, _), p, q = values.shape, max(self.ar_orders), max(self.ma_orders)
        size = (p + 1) * (p + 2) // 2 * (1 + terms.shape[-1])
        summable = not (q or self.mean.variance_labels) and bool(present.all()) and 2 * p < steps
        found = moments(
            values, terms, lags_needed(p, q, steps), summable and size < members * steps
        )
        if self.mean.harmonics and found.count.min() < members * steps:
            # A few months can be fitted by harmonics that are absurd for the rest of the year.
            rows = rows_at(present, terms)
            unseen = reach(~np.isnan(values)[present], rows[:, self.mean.seasonal]) > _WILDEST
            found.coefficients[:, unseen] = np.nan
        return found

    def evidence(
        self,
        series: xr.DataArray,
        design: xr.DataArray,
        products: xr.DataArray,
        spread: xr.DataArray,
        n_observed: xr.DataArray,
    ) -> dict[str, Any]:
        """Sums of products if they serve every site that can be fitted; or else the series."""
        members, steps, p = series.sizes["member"], series.sizes["time"], max(self.ar_orders)
        fitted = self.space.flatten(spread) > 0
        if not products.size or (self.space.flatten(n_observed)[fitted] < members * steps).any():
            return {"evidence": series} | dict.fromkeys(["term_products", "triangle", "sizes"], 0.0)
        basis, triangle = orthonormal(_by_member(design), members)
        return {
            "evidence": products,
            "term_products": sufficient.term_products(basis, p),
            "triangle": triangle,
            "sizes": np.array([members, members * steps], dtype=float),
        }

    def outruns_sums(self, params: xr.Dataset, status: xr.Dataset, scope: Scope) -> bool:
        """Whether a fit to sums met a series so nearly determined that it needs the series."""
        doubtful = params["sigma"] < _LEAST_NOISE * scope["spread"]
        doubtful |= status["temporal"] == "failed"
        return bool(scope["term_products"].ndim and doubtful.any())

    def start(
        self,
        least_squares: xr.DataArray,
        spread: xr.DataArray,
        autocorrelation: xr.DataArray,
        n_observed: xr.DataArray,
        p: int,
        q: int,
    ) -> dict[str, xr.DataArray]:
        """Starts from the least-squares residuals; none for a constant or short site."""
        rho = self.space.flatten(autocorrelation, "lag").T
        phi, theta, share = starts(rho, self.space.flatten(n_observed), p, q)
        terms = least_squares.sizes["term"] + len(self.mean.variance_labels)
        enough = n_observed >= terms + p + q + 1 + SPARE_VALUES
        sigma = spread * self.space.unflatten(np.sqrt(share), "start")
        values = self._coefficients(least_squares) | {"sigma": sigma.where(enough & (spread > 0))}
        if p:
            values["phi"] = self.space.unflatten(phi.mT, "start", "ar_lag")
        if q:
            values["theta"] = self.space.unflatten(theta.mT, "start", "ma_lag")
        return values

    def _coefficients(self, terms: xr.DataArray) -> dict[str, xr.DataArray]:
        named = {name: terms.isel(term=k) for k, name in enumerate(self.mean.scalars)}
        if self.mean.labels:
            named["beta"] = terms.isel(term=slice(len(named), None)).rename(term="covariate")
        return named

    def innovations(
        self,
        record: xr.DataArray,
        present: xr.DataArray,
        kept: xr.DataArray,
        design: xr.DataArray,
        **estimates: xr.DataArray,
    ) -> dict[str, xr.DataArray]:
        """Prepares ``innovations`` (replicate, *sites) for later stages."""
        sites = Sites.of(estimates, self.mean, self.space)
        values = sites.innovations(*self.plain(record, design), present.values, kept.values)
        return {"innovations": self.space.unflatten(values, "replicate")}

    def completed(self, params: xr.Dataset, guess: Scope, survey: Survey) -> xr.Dataset:
        """With zeros beyond each site's order, and no noise where the mean fits exactly.

        ``guess`` holds the results of `first_guess`.
        """
        beyond = {name: 0 * params["sigma"] for name in ("phi", "theta") if name in params}
        params = params.assign({name: params[name].fillna(zero) for name, zero in beyond.items()})
        if params["sigma"].notnull().all():
            return params
        terms = self.space.flatten(guess["least_squares"], "term").copy()
        if self.mean.constant:  # without the rounding error of least squares
            level = survey.low == survey.high
            terms[:, level], terms[0, level] = 0, survey.low[level]
        exact = (self.space.flatten(guess["spread"]) == 0) | (
            survey.low == survey.high
        ) & self.mean.constant
        exact &= ~np.isnan(terms).any(axis=0) & (survey.count >= len(terms) + 1 + SPARE_VALUES)
        filled = self._coefficients(self.space.unflatten(np.where(exact, terms, np.nan), "term"))
        zero = self.space.unflatten(np.where(exact, 0.0, np.nan))
        names = [*self.parameters, "p", "q"]
        return params.assign({name: params[name].fillna(filled.get(name, zero)) for name in names})

    def plain(self, series: xr.DataArray, design: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
        """As (member, step, site) and (member or 1, step, term)."""
        return self.space.flatten(series, "member", "time"), _by_member(design)


def _by_member(design: xr.DataArray) -> np.ndarray:
    return design.values if design.ndim == 3 else design.values[None]
