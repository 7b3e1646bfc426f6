"""The temporal models of all sites at given parameters, as plain arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Index, indices, is_lazy, regrouped, transformed
from mpbayes.compute.threads import map_blocks, slices
from mpbayes.data.space import Space
from mpbayes.temporal.filters import prediction_errors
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

    def anomalies(
        self, values: np.ndarray, design: np.ndarray, at: slice = slice(None)
    ) -> np.ndarray:
        """Values of the sites ``at``, less their mean, over σ; NaN at sites without noise."""
        x = values - design @ self.coefficients[:, at]
        x /= np.where(self.random[at], self.sd(design, at), np.nan)
        return x

    def standardise(
        self, values: np.ndarray, design: np.ndarray, first_site: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standardised one-step prediction errors, and the errors' variances in units of `sd`.

        Both are (member, step, site), like ``values``. The first is NaN where there is no error.
        """
        standardised, variances = np.empty(values.shape), np.empty(values.shape)

        def work(member: int, part: slice, at: slice) -> None:
            x = self.anomalies(values[member, :, part], design[member % len(design)], at)
            errors, variance = prediction_errors(x, self.phi[at], self.theta[at])
            variances[member, :, part] = variance
            standardised[member, :, part] = errors / np.sqrt(variance)

        _each_block(work, values.shape, first_site)
        return standardised, variances

    def residuals(self, values: Any, design: np.ndarray) -> Any:
        """The first result of `standardise`, lazy if the values are."""
        work = partial(self._residuals, design)
        return transformed(work, regrouped(values, [1]) if is_lazy(values) else values)

    def _residuals(self, design: np.ndarray, chunk: np.ndarray, index: Index) -> np.ndarray:
        return self.standardise(chunk, _of_members(design, index[0]), index[2].start)[0]

    def after_first_steps(self, present: np.ndarray) -> np.ndarray:
        """Of the marked (member, step), those that lie beyond the member's first p steps."""
        order = orders(self.phi).max()
        return present & (np.arange(present.shape[1]) >= present.argmax(axis=1)[:, None] + order)

    def innovations(
        self, values: Any, design: np.ndarray, present: np.ndarray, kept: np.ndarray | bool = True
    ) -> Any:
        """What later stages are fitted to: (replicate, site), with NaN for gaps; perhaps lazy.

        ``present`` marks the (member, step) at which any site has a value.
        """
        wanted = self.after_first_steps(present) & kept
        work = partial(self._innovations, design, present.argmax(axis=1), wanted)
        if not is_lazy(values):
            return transformed(work, values)
        values = regrouped(values, [1])
        rows = tuple(int(wanted[members].sum()) for members in indices(values.chunks)[0])
        return transformed(work, values, drop_axis=1, chunks=(rows, values.chunks[2]))

    def _innovations(
        self,
        design: np.ndarray,
        firsts: np.ndarray,
        wanted: np.ndarray,
        chunk: np.ndarray,
        index: Index,
    ) -> np.ndarray:
        design, firsts, wanted = _of_members(design, index[0]), firsts[index[0]], wanted[index[0]]
        edges = np.cumsum([0, *wanted.sum(axis=1)])
        result = np.empty((edges[-1], chunk.shape[2]))

        def work(member: int, part: slice, at: slice) -> None:
            since = slice(firsts[member], None)
            x = self.anomalies(chunk[member, since, part], design[member % len(design), since], at)
            result[edges[member] : edges[member + 1], part] = self._errors(x, at)[
                wanted[member, since]
            ]

        _each_block(work, chunk.shape, index[2].start)
        return result

    def _errors(self, x: np.ndarray, at: slice) -> np.ndarray:
        """The innovations of (step, site) anomalies, but for the first p steps.

        The error just after a gap mixes several innovations. It is less correlated with other
        sites' errors than an innovation is, and would pass for a nugget, so it is left out too.
        """
        phi, theta = self.phi[at], self.theta[at]
        complete = not (np.isnan(x.sum(axis=0)) & self.random[at]).any()
        if complete and not theta.any():  # no filter is needed, so no kernel has to be loaded
            errors = x.copy()
            for lag, weight in enumerate(np.ascontiguousarray(phi.T), start=1):
                errors[lag:] -= weight * x[:-lag]
            return errors
        errors, variances = prediction_errors(x, phi, theta)
        if not complete:
            _, without_gaps = prediction_errors(np.zeros(x.shape), phi, theta)
            errors[variances > 1.01 * without_gaps] = np.nan
        return errors / np.sqrt(variances)


def presence(values: np.ndarray) -> np.ndarray:
    """Marks the (member, step) at which any site has a value."""
    return ~np.isnan(values).all(axis=-1)


def _of_members(design: np.ndarray, members: slice) -> np.ndarray:
    return design[members] if len(design) > 1 else design


def _each_block(
    work: Callable[[int, slice, slice], None], shape: tuple[int, ...], first_site: int
) -> None:
    """``work`` gets a member, some columns of an array of this shape, and the sites in them."""
    members, steps, sites = shape
    blocks = [
        (member, part, slice(first_site + part.start, first_site + part.stop))
        for member in range(members)
        for part in slices(sites, max(_BLOCK_VALUES // steps, 64))
    ]
    map_blocks(lambda block: work(*block), blocks)
