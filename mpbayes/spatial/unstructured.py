"""Innovations with any correlation matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.data.space import OTHER, Space
from mpbayes.spatial import dense, sums
from mpbayes.spatial.protocol import Law, Source, SpatialModel, random_sites, required
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.kernel import LogDensityOp
from mpbayes.stepwise.parameter import held
from mpbayes.stepwise.step import Step

_MOST_SITES = 1000
_INSTEAD = "Use Matern(), which has three parameters however many sites there are."
_EM_ROUNDS = 15


@dataclass(frozen=True, repr=False)
class Unstructured(SpatialModel):
    """One free correlation for every pair of sites, in ``params.correlation``.

    The step fits the innovations' covariance, which is then scaled to a unit diagonal: without
    gaps, that is their sample correlation. Every site needs more time steps than there are
    sites. If gaps leave too few complete steps, the likelihood has no maximum, and one imaginary
    step of uncorrelated values is added to give it one.
    """

    def _check(self, panel: Panel) -> list[str]:
        used, steps = np.flatnonzero(panel.survey.usable), int(panel.present.sum())
        sites = len(used)
        if not 2 <= sites <= _MOST_SITES:
            raise ValueError(
                f"Unstructured takes 2 to {_MOST_SITES:,} sites that vary; got {sites:,}. "
                f"{_INSTEAD}"
            )
        if steps <= sites + 1:
            raise ValueError(
                f"There are too few time steps for Unstructured: {sites} sites need more than "
                f"{sites + 1}, and the data have {steps}. {_INSTEAD}"
            )
        gaps = panel.survey.count[used].min() < steps
        if gaps and int((~np.isnan(panel.values[..., used])).all(axis=-1).sum()) <= sites:
            return ["Unstructured has few complete time steps, so it is shrunk slightly towards I"]
        return []

    def _outline(self) -> list[tuple[str, str, list[str]]]:
        return [("spatial", "", ["correlation"])]

    def _steps(self, space: Space, source: Source) -> list[Step]:
        def arrange(innovations: xr.DataArray) -> dict[str, xr.DataArray]:
            values = space.flatten(innovations, "replicate")
            counts = sums.counts(values)
            sites = np.count_nonzero(counts)
            if (short := np.flatnonzero((counts > 0) & (counts <= sites))).size:
                raise ValueError(
                    f"There are too few time steps for Unstructured: each of {sites} sites needs "
                    f"more than {sites} innovations, and {len(short)} have fewer, such as "
                    f"{space.describe(short[0])} with {counts[short[0]]}. Drop them. Or: {_INSTEAD}"
                )
            return _arrange(counts > 0, *sums.by_pattern(values, np.flatnonzero(counts)))

        return [source.step(_model, name="spatial", estimates="correlation", prepare=[arrange])]

    def _completed(self, space: Space, params: xr.Dataset, status: xr.Dataset) -> xr.Dataset:
        other = {dim: dim + OTHER for dim in space.dims}
        shape = [*space.sizes.values()] * 2
        random = random_sites(space, params)
        matrix = np.where(np.outer(random, random), params["correlation"].values, np.nan)
        labels = {other[d]: space.coords[d].values for d in space.dims if d in space.coords}
        pairs = xr.DataArray(matrix.reshape(shape), labels, [*other, *other.values()])
        return params.drop_vars("correlation").assign(correlation=pairs)

    def _joint(self, space: Space, params: xr.Dataset, innovations: Any, now: np.ndarray) -> Any:
        used = ~np.isnan(now).all(axis=0)
        matrix = params["correlation"].values.reshape(space.size, -1)[np.ix_(used, used)]
        root, (row, column) = held(np.linalg.cholesky(matrix)), np.tril_indices(len(matrix), -1)
        # With σ free too, only the correlations are left: the turn keeps a unit diagonal.
        turn = pm.Flat("turn", shape=len(row)) / np.sqrt(len(now))
        factor = root @ pt.set_subtensor(pt.eye(len(matrix))[held(row), held(column)], turn)
        scaled = _reported(factor, held(np.eye(space.size)[:, used]))
        return _JointLoglik()(scaled @ scaled.T, innovations[:, held(np.flatnonzero(used))])[0]

    def _law(self, space: Space, params: xr.Dataset) -> Law:
        pairs = required(params, "correlation", -1 - 1e-9, 1 + 1e-9)
        dims = [*space.dims, *(dim + OTHER for dim in space.dims)]
        if set(pairs.dims) != set(dims):
            raise ValueError(f"'correlation' must have the dims {dims}; it has {pairs.dims}.")
        random = random_sites(space, params)
        matrix = pairs.transpose(*dims).values.reshape(space.size, -1)[np.ix_(random, random)]
        valid = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
        if not (valid and np.linalg.eigvalsh(matrix)[0] > -1e-9):
            raise ValueError(
                "'correlation' must be symmetric and positive definite, with a unit diagonal."
            )
        return dense.DenseLaw(random, matrix)


class _Loglik(LogDensityOp):
    n_gradients = 1
    function = dense.logpdf_and_gradient


class _JointLoglik(LogDensityOp):
    n_gradients = 2
    function = dense.with_both_gradients


def _reported(factor: Any, placement: Any) -> Any:
    """Record a factor's correlation matrix among all sites, and return the factor of that."""
    scaled = factor / pt.sqrt((factor**2).sum(axis=1, keepdims=True))
    placed = placement @ scaled
    pm.Deterministic("correlation", placed @ placed.T + pt.diag(1 - placement.sum(axis=1)))
    return scaled


def _model(
    rows: Any, edges: Any, counts: Any, root: Any, row: Any, column: Any, placement: Any
) -> Any:
    """The covariance is the guess's, turned by a triangular factor that starts as I.

    In those coordinates the likelihood is nearly round, however correlated the sites are.
    """
    with pm.Model() as model:
        turn = pm.Flat("turn", shape=row.shape[0]) / pt.sqrt(counts.sum())
        entries = pt.where(pt.eq(row, column), pt.exp(turn / np.sqrt(2)), turn)
        factor = root @ pt.set_subtensor(pt.zeros_like(root)[row, column], entries)
        covariance = factor @ factor.T
        pm.Potential("innovations", _Loglik()(covariance, rows, edges, counts)[0])
        _reported(factor, placement)
    return model


def _arrange(
    used: np.ndarray, rows: np.ndarray, edges: np.ndarray, counts: np.ndarray
) -> dict[str, xr.DataArray]:
    sites, complete = int(used.sum()), ~np.isnan(rows[edges[:-1]]).any(axis=1)
    if counts[complete].sum() <= sites:
        rows = np.concatenate([rows, np.eye(sites)])
        edges, counts = np.append(edges, len(rows)), np.append(counts, 1)

    # EM, whose update is a multiple of the gradient. It is exact in one round without gaps.
    covariance = np.eye(sites)
    for _ in range(1 if complete.all() else _EM_ROUNDS):
        _, gradient = dense.logpdf_and_gradient(covariance, rows, edges, counts)
        covariance = covariance + 2 / counts.sum() * covariance @ gradient @ covariance
        covariance = (covariance + covariance.T) / 2
    if np.linalg.eigvalsh(covariance)[:1].sum() < 1e-10:
        raise ValueError(
            "Some sites' series are copies or combinations of others, so their correlation matrix "
            f"is singular. Keep one of each. Or: {_INSTEAD}"
        )
    row, column = np.tril_indices(sites)
    arrays = {"rows": rows, "edges": edges, "counts": counts, "row": row, "column": column}
    arrays |= {"root": np.linalg.cholesky(covariance), "placement": np.eye(len(used))[:, used]}
    return {name: xr.DataArray(array) for name, array in arrays.items()}
