"""The temporal models of all sites at given parameters, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.data.space import Space
from mpbayes.stepwise.threads import map_blocks, slices
from mpbayes.temporal.kalman import prediction_errors
from mpbayes.temporal.mean import Mean
from mpbayes.temporal.recursion import orders

_BLOCK_VALUES = 100_000


@dataclass(frozen=True)
class Sites:
    """A site without estimates has NaN ``sigma``; a constant one has ``sigma`` 0."""

    coefficients: np.ndarray  # (term, site)
    sigma: np.ndarray
    phi: np.ndarray  # (site, lag); 0 beyond a site's own order, and where there is no estimate
    theta: np.ndarray
    seasonal: np.ndarray | None = None  # (term, site): of the log of the factor on each series

    @classmethod
    def of(cls, params: Mapping[Any, xr.DataArray], mean: Mean, space: Space) -> "Sites":
        def lagged(name: str, dim: str) -> np.ndarray:
            if name not in params:
                return np.zeros((space.size, 0))
            return np.nan_to_num(np.array(space.flatten(params[name], dim).T, float, order="C"))

        rows = [space.flatten(params[name])[None] for name in mean.scalars]
        if mean.labels:
            rows.append(space.flatten(params["beta"], "covariate"))
        coefficients = np.concatenate([np.zeros((0, space.size)), *rows])
        sigma = space.flatten(params["sigma"]).astype(float)
        seasonal = None
        if mean.variance_labels:
            seasonal = np.zeros(coefficients.shape)
            seasonal[mean.variance_terms] = lagged("gamma", "harmonic").T
        return cls(
            coefficients, sigma, lagged("phi", "ar_lag"), lagged("theta", "ma_lag"), seasonal
        )

    @property
    def random(self) -> np.ndarray:
        """Which sites have innovations."""
        return self.sigma > 0

    def sd(self, design: np.ndarray, at: slice = slice(None)) -> np.ndarray:
        """The unit of the series at the design's steps: σ, times any seasonal factor."""
        if self.seasonal is None:
            return self.sigma[at]
        return self.sigma[at] * np.exp(design @ self.seasonal[:, at])

    def anomalies(self, values: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(member, step, site) values less their mean, over σ; NaN at sites without noise."""
        return (values - design @ self.coefficients) / np.where(
            self.random, self.sd(design), np.nan
        )

    def standardise(self, values: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Standardised one-step prediction errors, and the errors' variances in units of `sd`.

        Both are (member, step, site), like ``values``. The first is NaN where there is no error.
        """
        standardised, variances = np.empty(values.shape), np.empty(values.shape)

        def work(block: tuple[int, slice]) -> None:
            member, at = block
            terms = design[member % len(design)]
            x = values[member, :, at] - terms @ self.coefficients[:, at]
            x /= np.where(self.random[at], self.sd(terms, at), np.nan)
            errors, variance = prediction_errors(x, self.phi[at], self.theta[at])
            variances[member, :, at] = variance
            standardised[member, :, at] = errors / np.sqrt(variance)

        members, steps, sites = values.shape
        parts = slices(sites, max(_BLOCK_VALUES // steps, 64))
        map_blocks(work, [(member, part) for member in range(members) for part in parts])
        return standardised, variances

    def after_first_steps(self, values: np.ndarray) -> np.ndarray:
        """Marks (member, step) that have data and lie beyond the member's first p steps."""
        present = ~np.isnan(values).all(axis=-1)
        order = orders(self.phi).max()
        return present & (np.arange(values.shape[1]) >= present.argmax(axis=1)[:, None] + order)

    def innovations(
        self, values: np.ndarray, design: np.ndarray, kept: np.ndarray | bool = True
    ) -> np.ndarray:
        """What later stages are fitted to: (replicate, site), with NaN for gaps.

        The error just after a gap mixes several innovations. It is less correlated with other
        sites' errors than an innovation is, and would pass for a nugget, so it is left out too.
        """
        standardised, variances = self.standardise(values, design)
        if (np.isnan(values) & self.random).any():
            started = np.logical_or.accumulate(~np.isnan(values).all(axis=-1), axis=1)
            _, without_gaps = prediction_errors(np.zeros(values.shape[1:]), self.phi, self.theta)
            for member, running in enumerate(started):
                mixed = variances[member, running] > 1.01 * without_gaps[: running.sum()]
                standardised[member, len(running) - running.sum() :][mixed] = np.nan
        return standardised[self.after_first_steps(values) & kept]
