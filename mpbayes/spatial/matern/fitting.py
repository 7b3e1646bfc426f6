"""The one step of the Matérn model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from mpbayes.compute.chunks import Values
from mpbayes.data.space import Space
from mpbayes.parts.parameters import Parameter
from mpbayes.spatial import sums
from mpbayes.spatial.matern.correlation import distance_span, matern
from mpbayes.spatial.matern.law import neighbor_count
from mpbayes.spatial.matern.likelihood import (
    ExactJointLoglik,
    ExactLoglik,
    VecchiaJointLoglik,
    VecchiaLoglik,
)
from mpbayes.spatial.neighbors import close_pairs, conditioning_sets
from mpbayes.stepwise.compat import Model, Tensor, cached_property, pm
from mpbayes.stepwise.step import Frozen, Step
from mpbayes.stepwise.variables import held

_MOST_SITES_UNSURE = 100  # more have so many pairs that their density has no level ridge
_CLEAR_FALL = 3.0  # standard errors


@dataclass(frozen=True, eq=False)
class MaternFitting:
    space: Space
    free: Mapping[str, Parameter]
    kappa: float | None  # if it is fixed
    neighbors: int | str | None

    def step(self) -> Step:
        return Step(
            self.field_model,
            name="spatial",
            estimates=list(self.free),
            prepare=self.arrange,
            start=self.start,
            finish=lambda: {} if self.kappa is None else {"kappa": self.kappa},
            key=Frozen((__name__, self.kappa, repr(self.free))),
        )

    def field_model(
        self,
        geometry: Tensor,
        index: Tensor,
        values: Tensor,
        extra: Tensor,
        extent: Tensor,
        level: Tensor,
    ) -> Model:
        """The density of all innovations. The arguments depend on the log-likelihood:

        exact: distances (pair,), and the edges, rows and counts of `dense.grouped`;
        Vecchia's: points (site, axis), neighbours (site, rank), values (site, replicate), span.
        """
        with pm.Model() as model:
            alpha, kappa, nugget = self.variables(3 / extent, 0.5, 0.1)
            if geometry.ndim == 1:
                loglik = ExactLoglik()(alpha, kappa, nugget, geometry, values, index, extra)
            else:
                loglik = VecchiaLoglik()(alpha, kappa, nugget, values, geometry, index, extra)
            # If correlation does not fall with distance, whole curves of the parameters fit alike,
            # and a search has nowhere to end. This slight tilt picks a usual κ and a long range.
            tilt = pt.log(kappa) ** 2 / 8 * self._is_flat("kappa")
            tilt -= nugget / 100 * self._is_flat("nugget")
            pm.Potential("innovations", loglik[0] - level * tilt)
        return model

    def _is_flat(self, name: str) -> float:
        """1 for a free parameter without a prior, and otherwise 0."""
        return float(name in self.free and self.free[name].prior is None)

    def joint(self, params: xr.Dataset, innovations: Tensor, now: np.ndarray) -> Tensor:
        starts = [held(params.get(name, 0.0)) for name in ("alpha", "kappa", "nugget")]
        variables = self.variables(*starts)
        sites = np.flatnonzero(~np.isnan(now).all(axis=0))
        points = self.space.points[sites]
        count = neighbor_count(self.neighbors, len(sites), now[:, sites])
        if count is None:
            values, distances = innovations[:, held(sites)], held(pdist(points))
            return ExactJointLoglik()(*variables, values, distances)[0]
        order, neighbors = conditioning_sets(points, count)
        geometry = map(held, (points[order], neighbors, distance_span(points)))
        return VecchiaJointLoglik()(*variables, innovations.T[held(sites[order])], *geometry)[0]

    def variables(self, alpha: Tensor, kappa: Tensor, nugget: Tensor) -> list[Tensor]:
        """α, κ and the nugget in the open model: free, from these starts, or else fixed."""
        starts = {"alpha": alpha, "kappa": kappa, "nugget": nugget}
        fixed = {"kappa": self.kappa, "nugget": 0}
        return [
            self.free[name].variable(start) if name in self.free else np.float64(fixed[name])
            for name, start in starts.items()
        ]

    def distinct(self, values: Values, counts: np.ndarray) -> np.ndarray:
        """Marks the sites of (replicate, site) that have values, and are no copy of another."""
        used = counts > 0
        if (pairs := self._close_pairs).size:
            # A copy of a series, as along a pole row, would force the nugget to zero.
            both = sums.columns(values, pairs.ravel())
            apart = np.abs(both[:, ::2] - both[:, 1::2])
            used[pairs[:, 1]] &= ~(np.fmax.reduce(apart, axis=0, initial=np.nan) < 1e-4)
        return used

    @cached_property
    def _close_pairs(self) -> np.ndarray:
        placed = np.flatnonzero(np.isfinite(self.space.points).all(axis=1))
        return placed[close_pairs(self.space.points[placed])]

    def arrange(self, innovations: xr.DataArray) -> dict[str, xr.DataArray]:
        """The usable sites' innovations, in the form that the log-likelihood takes."""
        values = self.space.flatten(innovations, "replicate")
        counts = sums.counts(values)
        used = self.distinct(values, counts)
        sites, points = np.flatnonzero(used), self.space.points[used]
        count = neighbor_count(self.neighbors, len(points), None)
        if count is None:
            rows, edges, replicates = sums.by_pattern(values, sites)
            arrays = [pdist(points), edges, rows, replicates]
            count = neighbor_count(self.neighbors, len(points), rows)
        if count is not None:
            order, neighbors = conditioning_sets(points, count)
            span = distance_span(points)
            if sums.worth_summing(values, neighbors) and (counts[used] == len(values)).all():
                products = sums.set_products(values, sites[order], neighbors)
                blocks = np.array_split(np.arange(len(sites)), len(sites) // 1000 + 1)
                given = np.concatenate([products(at) for at in blocks])
                span = np.append(span, len(values))
            else:
                given = sums.columns(values, sites[order]).T
            arrays = [points[order], neighbors, np.ascontiguousarray(given), span]
        arrays += [np.linalg.norm(np.ptp(points, axis=0)) if used.any() else np.nan, used]
        few = 1 < len(sites) <= _MOST_SITES_UNSURE
        arrays += [float(few and not _falls(sums.columns(values, sites), pdist(points)))]
        names = ["geometry", "index", "values", "extra", "extent", "used", "level"]
        return dict(zip(names, map(xr.DataArray, arrays), strict=True))

    def start(self, innovations: xr.DataArray, used: xr.DataArray) -> dict[str, float]:
        guess = self._guess(self.space.flatten(innovations, "replicate"), np.flatnonzero(used))
        named = dict(zip(["alpha", "kappa", "nugget"], guess, strict=True))
        return {name: named[name] for name in self.free}

    def _guess(self, values: Values, sites: np.ndarray) -> np.ndarray:
        """The point of a coarse grid that best matches the correlations of some pairs of sites."""
        points = self.space.points[sites]
        if len(points) < 2:
            return np.full(3, np.nan)
        rng = np.random.default_rng(0)
        some = rng.choice(len(points), 150)
        near = KDTree(points).query(points[some], min(len(points), 5))[1][:, 1:]
        others = np.column_stack([near, rng.choice(len(points), (len(some), 2))])
        pairs = np.array([np.repeat(some, others.shape[1]), others.ravel()])
        (a, b), repeats = np.unique(np.sort(pairs, axis=0), axis=1, return_counts=True)
        distance = np.linalg.norm(points[a] - points[b], axis=1)
        first, second = np.split(sums.columns(values, sites[np.r_[a, b]]), 2, axis=1)
        either = np.isnan(first) | np.isnan(second)
        first, second = np.where(either, np.nan, first), np.where(either, np.nan, second)
        overlap = (~np.isnan(first)).sum(axis=0)
        kept = (distance > 0) & (overlap > 0)
        if not kept.any():
            return np.full(3, np.nan)
        first, second, distance = first[:, kept], second[:, kept], distance[kept]
        # Half the log of this ratio is Fisher's z, whose error is the same at any correlation.
        totals, differences = (np.nansum((first + s * second) ** 2, axis=0) for s in (1, -1))
        observed = np.log((totals + 1e-9) / (differences + 1e-9)) / 2

        alphas = np.geomspace(0.02 / distance.max(), 5 / distance.min(), 32)
        nuggets = np.array([1e-4, 0.003, 0.03, 0.1, 0.3, 0.6] if "nugget" in self.free else [1e-9])
        coarse = np.geomspace(distance.min(), distance.max(), 20)
        best = []
        for kappa in [self.kappa] if self.kappa else [0.3, 0.6, 1.0, 1.6, 2.5]:
            z = np.arctanh(np.multiply.outer(1 - nuggets, matern(alphas[:, None] * coarse, kappa)))
            at = np.abs(np.log(distance[:, None] / coarse)).argmin(axis=1)
            misfit = (z[..., at] - observed) ** 2 @ (repeats * overlap)[kept]
            g, k = np.unravel_index(misfit.argmin(), misfit.shape)
            best.append((misfit.min(), alphas[k], kappa, nuggets[g]))
        return np.array(min(best)[1:])


@np.errstate(all="ignore")
def _falls(values: np.ndarray, distances: np.ndarray) -> bool:
    """Whether the correlation of (replicate, site) values clearly falls with distance."""
    seen, x = 1.0 * ~np.isnan(values), np.nan_to_num(values)
    pairs, squares = np.triu_indices(x.shape[1], 1), (x**2).T @ seen
    z = np.arctanh((x.T @ x / np.sqrt(squares * squares.T))[pairs])  # its variance is 1 / count
    kept = np.isfinite(z) & (distances > 0)
    count, apart = (seen.T @ seen)[pairs][kept], np.log(distances[kept])
    apart -= count @ apart / count.sum()
    if not (spread := np.sqrt(count @ apart**2)) > 1e-6:
        return False
    return bool(-(count * apart) @ z[kept] > _CLEAR_FALL * spread)
