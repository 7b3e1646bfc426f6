"""The PyMC model of one site: of its series, or of their sufficient statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from mpbayes.parts.parameters import Parameter
from mpbayes.stepwise.compat import Model, Tensor, pm
from mpbayes.temporal.arma.design import PERIODIC, SLOPES, Design
from mpbayes.temporal.distribution import ARMASeries
from mpbayes.temporal.kernels import periodic, sufficient
from mpbayes.temporal.kernels.stationary import Stationary

_LEAST_NOISE = 1e-3  # σ over the series' spread; below it, sums of products lose too many digits


@dataclass(frozen=True, eq=False)
class SiteModels:
    design: Design
    declared: Mapping[str, Parameter]
    steady: bool = False  # whether a periodic series has the same variance at all times

    def observed(
        self,
        series: Tensor,
        design: Tensor,
        uncentring: Tensor,
        least_squares: Tensor,
        spread: Tensor,
        p: int,
        q: int,
    ) -> Model:
        """One site's exact likelihood. The last arrays only set scales and the initial point."""
        with pm.Model() as model:
            coefficients, sigma, phi, theta = self._variables(
                design, uncentring, least_squares, spread, p, q
            )
            mean = design @ coefficients if self.design.mean else 0.0
            ARMASeries("y", mean, sigma, phi, theta, observed=series)
        return model

    def varying(
        self,
        series: Tensor,
        design: Tensor,
        scaling_design: Tensor,
        scaling_sizes: Tensor,
        ticks: Tensor,
        uncentring: Tensor,
        least_squares: Tensor,
        spread: Tensor,
        p: int,
        q: int,
    ) -> Model:
        """As `observed`, where the sd or the AR terms vary with time."""
        with pm.Model() as model:
            coefficients, sigma, phi, theta = self._variables(
                design, uncentring, least_squares, spread, p, q
            )
            mean = design @ coefficients if self.design.mean else 0.0
            log_scale = self._log_scale(scaling_design, scaling_sizes)
            if not (p and PERIODIC in self.declared):
                ARMASeries("y", mean, sigma, phi, theta, pt.exp(log_scale), observed=series)
                return model
            labels = list(self.declared[PERIODIC].dims["ar_harmonic"] or ())
            dims = {"ar_lag": range(1, p + 1), "ar_harmonic": labels}
            seasonal = replace(self.declared[PERIODIC], dims=dims).variable(
                np.zeros((p, len(labels)))
            )
            lags = pt.concatenate([phi[:, None], seasonal], axis=1)
            # Gaps are kept out of the product, whose gradient would spread their NaN.
            seen, waves = ~pt.isnan(series), self.design.ar_cycles
            x = (pt.where(seen, series, 0) - mean) * pt.exp(-log_scale) + pt.where(seen, 0, np.nan)
            density = periodic.logp(x, sigma, lags, theta, waves, ticks[0], self.steady)
            pm.Potential("y", density.sum() - (seen * log_scale).sum())
        return model

    def _log_scale(self, design: Tensor, sizes: Tensor) -> Tensor:
        """The coefficients of the log sd, added to the open model, and what they come to."""
        count, parts = len(self.design.variance_waves), []
        if count:
            parts.append(self.declared["gamma"].variable(np.zeros(count)))
        if SLOPES in self.declared:
            parts.append(self.declared[SLOPES].variable(0.0, scale=1 / sizes[count:]))
        return design @ pt.concatenate(parts) if parts else pt.zeros(())

    def summed(
        self,
        products: Tensor,
        term_products: Tensor,
        triangle: Tensor,
        sizes: Tensor,
        design: Tensor,
        uncentring: Tensor,
        least_squares: Tensor,
        spread: Tensor,
        p: int,
        q: int,
    ) -> Model:
        """The same density, at a cost that does not grow with the length of the series.

        It is undefined where it would be imprecise, so that the fit turns to `observed` there.
        """
        with pm.Model() as model:
            coefficients, sigma, phi, _ = self._variables(
                design, uncentring, least_squares, spread, p, q
            )
            offset = np.zeros(0)
            if self.design.mean:  # as a matrix product, one term alone would not vectorise
                offset = (triangle * (coefficients - least_squares)).sum(axis=-1)
            sums = products, term_products, sizes[0], sizes[1]
            loglik = Blockwise(sufficient.SummedLoglik())(offset, sigma, phi, *sums)[0]
            pm.Potential("y", loglik + pt.switch(sigma > _LEAST_NOISE * spread, 0, -np.inf))
        return model

    def _variables(
        self,
        design: Tensor,
        uncentring: Tensor,
        least_squares: Tensor,
        spread: Tensor,
        p: int,
        q: int,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean's coefficients, σ, φ and θ, added to the open model."""
        scale = spread / pt.sqrt((design**2).mean(axis=tuple(range(design.ndim - 1))))

        def coefficient(name: str, at: int | slice) -> Tensor:
            declared = self.declared[self.design.free_name(name)]
            return pt.atleast_1d(declared.variable(least_squares[at], scale=scale[at]))

        def lagged(name: str, region: Stationary) -> Tensor:
            zeros = np.zeros(region.order)
            if not region.order:
                return zeros
            lags = dict.fromkeys(self.declared[name].dims, range(1, region.order + 1))
            # A periodic series may be stationary although its constant terms alone are not.
            free = name == "phi" and PERIODIC in self.declared
            options = {} if free else {"transform": region}
            return replace(self.declared[name], dims=lags).variable(zeros, **options)

        places = self.design.coefficients
        coefficients = pt.concatenate([coefficient(*p) for p in places.items()]) if places else None
        for name, at in places.items():
            if self.design.free_name(name) != name:
                plain = (uncentring * coefficients).sum(axis=-1)[at]
                pm.Deterministic(name, plain, dims=tuple(self.declared[name].dims))
        return (
            coefficients,
            self.declared["sigma"].variable(spread),
            lagged("phi", Stationary(p)),
            lagged("theta", Stationary(q, sign=-1)),
        )
