"""The PyMC model of one site: of its series, or of their sufficient statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from mpbayes.parts.parameters import Parameter
from mpbayes.stepwise.compat import Model, Tensor, pm
from mpbayes.temporal import sufficient
from mpbayes.temporal.distribution import ARMASeries
from mpbayes.temporal.mean import Mean
from mpbayes.temporal.stationary import Stationary

_LEAST_NOISE = 1e-3  # σ over the series' spread; below it, sums of products lose too many digits


@dataclass(frozen=True, eq=False)
class SiteModels:
    mean: Mean
    declared: Mapping[str, Parameter]

    def observed(
        self, series: Tensor, design: Tensor, least_squares: Tensor, spread: Tensor, p: int, q: int
    ) -> Model:
        """One site's exact likelihood. The last arrays only set scales and the initial point."""
        with pm.Model() as model:
            coefficients, sigma, phi, theta = self._variables(design, least_squares, spread, p, q)
            mean, season = design @ coefficients if self.mean.parameters else 0.0, 1.0
            if self.mean.variance_labels:
                gamma = self.declared["gamma"].variable(np.zeros(len(self.mean.variance_labels)))
                season = pt.exp(design[..., self.mean.variance_terms] @ gamma)
            ARMASeries("y", mean, sigma, phi, theta, season, observed=series)
        return model

    def summed(
        self,
        products: Tensor,
        term_products: Tensor,
        triangle: Tensor,
        sizes: Tensor,
        design: Tensor,
        least_squares: Tensor,
        spread: Tensor,
        p: int,
        q: int,
    ) -> Model:
        """The same density, at a cost that does not grow with the length of the series.

        It is undefined where it would be imprecise, so that the fit turns to `observed` there.
        """
        with pm.Model() as model:
            coefficients, sigma, phi, _ = self._variables(design, least_squares, spread, p, q)
            offset = np.zeros(0)
            if self.mean.parameters:  # as a matrix product, one term alone would not vectorise
                offset = (triangle * (coefficients - least_squares)).sum(axis=-1)
            sums = products, term_products, sizes[0], sizes[1]
            loglik = Blockwise(sufficient.SummedLoglik())(offset, sigma, phi, *sums)[0]
            pm.Potential("y", loglik + pt.switch(sigma > _LEAST_NOISE * spread, 0, -np.inf))
        return model

    def _variables(
        self, design: Tensor, least_squares: Tensor, spread: Tensor, p: int, q: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean's coefficients, σ, φ and θ, added to the open model."""
        scale = spread / pt.sqrt((design**2).mean(axis=tuple(range(design.ndim - 1))))

        def coefficient(name: str, at: int | slice) -> Tensor:
            return self.declared[name].variable(least_squares[at], scale=scale[at])

        def lagged(name: str, region: Stationary) -> Tensor:
            zeros = np.zeros(region.order)
            if not region.order:
                return zeros
            lags = dict.fromkeys(self.declared[name].dims, range(1, region.order + 1))
            return replace(self.declared[name], dims=lags).variable(zeros, transform=region)

        terms = [coefficient(name, k)[None] for k, name in enumerate(self.mean.scalars)]
        if self.mean.labels:
            terms.append(coefficient("beta", slice(len(terms), None)))
        return (
            pt.concatenate(terms) if terms else None,
            self.declared["sigma"].variable(spread),
            lagged("phi", Stationary(p)),
            lagged("theta", Stationary(q, sign=-1)),
        )
