"""The PyMC model of one site: of its series, or of their sufficient statistics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.parameter import POSITIVE, parameter
from mpbayes.stepwise.prior import Prior
from mpbayes.temporal import sufficient
from mpbayes.temporal.distribution import ARMASeries
from mpbayes.temporal.mean import Mean
from mpbayes.temporal.stationary import Stationary


@dataclass(frozen=True, eq=False)
class SiteModels:
    mean: Mean
    priors: Mapping[str, Prior]

    def observed(
        self, series: Any, design: Any, least_squares: Any, spread: Any, p: int, q: int
    ) -> Any:
        """One site's exact likelihood. The last arrays only set scales and the initial point."""
        with pm.Model(coords=self._coords(p, q)) as model:
            coefficients, sigma, phi, theta = self._variables(design, least_squares, spread, p, q)
            mean, season = design @ coefficients if self.mean.parameters else 0.0, 1.0
            if self.mean.variance_labels:
                zeros = np.zeros(len(self.mean.variance_labels))
                gamma = parameter("gamma", self.priors, zeros, dims="harmonic")
                season = pt.exp(design[..., self.mean.variance_terms] @ gamma)
            ARMASeries("y", mean, sigma, phi, theta, season, observed=series)
        return model

    def summed(
        self,
        evidence: Any,
        term_products: Any,
        triangle: Any,
        sizes: Any,
        design: Any,
        least_squares: Any,
        spread: Any,
        p: int,
        q: int,
    ) -> Any:
        """The same density, at a cost that does not grow with the length of the series.

        Where the data have no sufficient statistics, ``evidence`` is the series.
        """
        if not term_products.ndim:
            return self.observed(evidence, design, least_squares, spread, p, q)
        with pm.Model(coords=self._coords(p, q)) as model:
            coefficients, sigma, phi, _ = self._variables(design, least_squares, spread, p, q)
            offset = np.zeros(0)
            if self.mean.parameters:  # as a matrix product, one term alone would not vectorise
                offset = (triangle * (coefficients - least_squares)).sum(axis=-1)
            sums = evidence, term_products, sizes[0], sizes[1]
            pm.Potential("y", Blockwise(sufficient.SummedLoglik())(offset, sigma, phi, *sums)[0])
        return model

    def _coords(self, p: int, q: int) -> dict[str, Any]:
        coords: dict[str, Any] = {
            "ar_lag": np.arange(1, p + 1),
            "ma_lag": np.arange(1, q + 1),
            "covariate": self.mean.labels,
            "harmonic": self.mean.variance_labels,
        }
        return {dim: labels for dim, labels in coords.items() if len(labels)}

    def _variables(
        self, design: Any, least_squares: Any, spread: Any, p: int, q: int
    ) -> tuple[Any, Any, Any, Any]:
        """The mean's coefficients, σ, φ and θ, added to the open model."""
        scale = spread / pt.sqrt((design**2).mean(axis=tuple(range(design.ndim - 1))))

        def coefficient(name: str, at: int | slice, dims: tuple[str, ...] = ()) -> Any:
            return parameter(name, self.priors, least_squares[at], scale=scale[at], dims=dims)

        def lagged(name: str, dim: str, region: Stationary) -> Any:
            zeros = np.zeros(region.order)
            if not region.order:
                return zeros
            return parameter(name, self.priors, zeros, transform=region, dims=dim)

        terms = [coefficient(name, k)[None] for k, name in enumerate(self.mean.scalars)]
        if self.mean.labels:
            terms.append(coefficient("beta", slice(len(terms), None), ("covariate",)))
        return (
            pt.concatenate(terms) if terms else None,
            parameter("sigma", self.priors, spread, POSITIVE),
            lagged("phi", "ar_lag", Stationary(p)),
            lagged("theta", "ma_lag", Stationary(q, sign=-1)),
        )
