"""The temporal stage: one PyMC model, repeated over the sites."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.data.space import Space
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.parameter import POSITIVE, parameter
from mpbayes.stepwise.prior import Prior
from mpbayes.stepwise.step import Step
from mpbayes.temporal.distribution import ARMASeries
from mpbayes.temporal.mean import Mean
from mpbayes.temporal.moments import moments, reach
from mpbayes.temporal.sites import Sites
from mpbayes.temporal.starts import lags_needed, starts
from mpbayes.temporal.stationary import Stationary

SPARE_VALUES = 2  # a site needs this many more values than parameters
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

    def data(self, values: np.ndarray, design: np.ndarray) -> xr.Dataset:
        terms = xr.Variable(("member", "time", "term"), design)
        series, kept = (
            self.space.unflatten(values, "member", "time"),
            np.ones(values.shape[1], bool),
        )
        shared = terms if len(design) > 1 else terms[0]
        return xr.Dataset(
            {"series": series, "record": series, "kept": ("time", kept), "design": shared}
        )

    def step(self) -> Step:
        return Step(
            self.site_model,
            name="temporal",
            estimates=self.parameters,
            over=self.space.dims,
            prepare=self.first_guess,
            start=self.start,
            choose={"p": self.ar_orders, "q": self.ma_orders},
            criterion=CRITERIA[self.criterion],
            key=(
                __name__,
                *self.mean.scalars,
                tuple(self.mean.labels),
                self.mean.variance_harmonics,
                repr(self.priors),
            ),
        )

    def site_model(
        self, series: Any, design: Any, least_squares: Any, spread: Any, p: int, q: int
    ) -> Any:
        """One site's exact likelihood. The last arrays only set scales and the initial point."""
        coords: dict[str, Any] = {
            "ar_lag": np.arange(1, p + 1),
            "ma_lag": np.arange(1, q + 1),
            "covariate": self.mean.labels,
            "harmonic": self.mean.variance_labels,
        }
        with pm.Model(
            coords={dim: labels for dim, labels in coords.items() if len(labels)}
        ) as model:
            scale = spread / pt.sqrt((design**2).mean(axis=tuple(range(design.ndim - 1))))

            def coefficient(name: str, at: int | slice, dims: tuple[str, ...] = ()) -> Any:
                return parameter(name, self.priors, least_squares[at], scale=scale[at], dims=dims)

            terms = [coefficient(name, k)[None] for k, name in enumerate(self.mean.scalars)]
            if self.mean.labels:
                terms.append(coefficient("beta", slice(len(terms), None), ("covariate",)))
            mean = design @ pt.concatenate(terms) if terms else 0.0

            sigma = parameter("sigma", self.priors, spread, POSITIVE)

            def lagged(name: str, dim: str, region: Stationary) -> Any:
                zeros = np.zeros(region.order)
                if not region.order:
                    return zeros
                return parameter(name, self.priors, zeros, transform=region, dims=dim)

            phi = lagged("phi", "ar_lag", Stationary(p))
            theta = lagged("theta", "ma_lag", Stationary(q, sign=-1))
            season = 1.0
            if self.mean.variance_labels:
                zeros = np.zeros(len(self.mean.variance_labels))
                gamma = parameter("gamma", self.priors, zeros, dims="harmonic")
                season = pt.exp(design[..., self.mean.variance_terms] @ gamma)
            ARMASeries("y", mean, sigma, phi, theta, season, observed=series)
        return model

    def first_guess(self, series: xr.DataArray, design: xr.DataArray) -> dict[str, xr.DataArray]:
        lags = lags_needed(max(self.ar_orders), max(self.ma_orders), series.sizes["time"])
        values, terms = self.plain(series, design)
        found = moments(values, terms, lags=lags)
        if self.mean.harmonics and found.count.min() < values[..., 0].size:
            # A few months can be fitted by harmonics that are absurd for the rest of the year.
            present = ~np.isnan(values).all(axis=-1)
            rows = np.broadcast_to(terms, (*present.shape, terms.shape[-1]))[present]
            unseen = reach(~np.isnan(values)[present], rows[:, self.mean.seasonal]) > _WILDEST
            found.coefficients[:, unseen] = np.nan
        return {
            "least_squares": self.space.unflatten(found.coefficients, "term"),
            "spread": self.space.unflatten(found.spread),
            "autocorrelation": self.space.unflatten(found.autocorrelation, "lag"),
            "n_observed": self.space.unflatten(found.count),
        }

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
        kept: xr.DataArray,
        design: xr.DataArray,
        **estimates: xr.DataArray,
    ) -> dict[str, xr.DataArray]:
        """Prepares ``innovations`` (replicate, *sites) for later stages."""
        sites = Sites.of(estimates, self.mean, self.space)
        values = sites.innovations(*self.plain(record, design), kept.values)
        return {"innovations": self.space.unflatten(values, "replicate")}

    def completed(self, params: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
        """With zeros beyond each site's order, and no noise where the mean fits exactly."""
        beyond = {name: 0 * params["sigma"] for name in ("phi", "theta") if name in params}
        params = params.assign({name: params[name].fillna(zero) for name, zero in beyond.items()})
        values, design = self.plain(data["series"], data["design"])
        unfitted = np.flatnonzero(np.isnan(self.space.flatten(params["sigma"])))
        if not unfitted.size:
            return params
        found = moments(values[..., unfitted], design, lags=0)
        exact = (found.spread == 0) & (found.count >= design.shape[-1] + 1 + SPARE_VALUES)
        if self.mean.constant:  # without the rounding error of least squares
            low, high = (f.reduce(values[..., unfitted], axis=(0, 1)) for f in (np.fmin, np.fmax))
            found.coefficients[:, low == high] = 0
            found.coefficients[0, low == high] = low[low == high]
        table = np.full((design.shape[-1] + 1, self.space.size), np.nan)
        table[:-1, unfitted[exact]], table[-1, unfitted[exact]] = found.coefficients[:, exact], 0
        filled = self._coefficients(self.space.unflatten(table[:-1], "term"))
        zero = self.space.unflatten(table[-1])
        names = [*self.parameters, "p", "q"]
        return params.assign({name: params[name].fillna(filled.get(name, zero)) for name in names})

    def plain(self, series: xr.DataArray, design: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
        """As (member, step, site) and (member or 1, step, term)."""
        terms = design.values if design.ndim == 3 else design.values[None]
        return self.space.flatten(series, "member", "time"), terms
