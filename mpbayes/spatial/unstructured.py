"""Innovations with any correlation matrix."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mpbayes.data.panel import Panel
from mpbayes.data.space import OTHER, Space
from mpbayes.parts.domain import Domain, Times
from mpbayes.parts.parameters import Parameter, estimated
from mpbayes.parts.registry import register
from mpbayes.parts.spatial import SpatialModel
from mpbayes.spatial import dense, sums
from mpbayes.stepwise.compat import Model, Tensor, pm
from mpbayes.stepwise.kernels.kernel import LogDensityOp
from mpbayes.stepwise.step import Frozen, Step
from mpbayes.stepwise.variables import held

_MOST_SITES = 1000
_INSTEAD = "Use Matern(), which has three parameters however many sites there are."
_EM_ROUNDS = 15


@register
@dataclass(frozen=True, repr=False)
class Unstructured(SpatialModel):
    """One free correlation for every pair of sites, in ``params.correlation``.

    The step fits the innovations' covariance, which is then scaled to a unit diagonal: without
    gaps, that is their sample correlation. Every site needs more time steps than there are
    sites. If gaps leave too few complete steps, the likelihood has no maximum, and one imaginary
    step of uncorrelated values is added to give it one.

    Examples
    --------
    >>> mp.DiagonalVARMA(spatial=mp.Unstructured()).fit(wind).params["correlation"].shape
    (6, 6)
    """

    def check_data(self, domain: Domain, data: Panel, times: Times) -> list[str]:
        used, length = np.flatnonzero(data.usable), int(data.present.sum())
        sites = len(used)
        if not 2 <= sites <= _MOST_SITES:
            raise ValueError(
                f"Unstructured takes 2 to {_MOST_SITES:,} sites that vary; got {sites:,}. "
                f"{_INSTEAD}"
            )
        if length <= sites + 1:
            raise ValueError(
                f"There are too few time steps for Unstructured: {sites} sites need more than "
                f"{sites + 1}, and the data have {length}. {_INSTEAD}"
            )
        gaps = data.survey.count[used].min() < length
        if gaps and int((~np.isnan(data.values[..., used])).all(axis=-1).sum()) <= sites:
            return ["Unstructured has few complete time steps, so it is shrunk slightly towards I"]
        return []

    def check_variables(self) -> None:
        return None

    def parameters(self, domain: Domain) -> list[Parameter]:
        long_name = "correlation of the innovations"
        return [Parameter("correlation", long_name, per="pair of sites", range=(-1, 1))]

    def steps(self, domain: Domain) -> list[Step]:
        space = domain.space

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

        def on_sites(correlation: xr.DataArray, active: xr.DataArray) -> dict[str, xr.DataArray]:
            other, used = {dim: dim + OTHER for dim in space.dims}, space.flatten(active)
            matrix = np.where(np.outer(used, used), correlation.values, np.nan)
            labels = {other[d]: space.coords[d].values for d in space.dims if d in space.coords}
            shaped = matrix.reshape([*space.sizes.values()] * 2)
            return {"correlation": xr.DataArray(shaped, labels, [*other, *other.values()])}

        names = estimated(self.parameters(domain))
        return [
            Step(
                _model,
                name="spatial",
                estimates=names,
                prepare=arrange,
                finish=on_sites,
                key=Frozen(__name__),
            )
        ]

    def joint(
        self, domain: Domain, params: xr.Dataset, innovations: Tensor, now: np.ndarray
    ) -> Tensor:
        space, used = domain.space, ~np.isnan(now).all(axis=0)
        matrix = params["correlation"].values.reshape(space.size, -1)[np.ix_(used, used)]
        root, (row, column) = held(np.linalg.cholesky(matrix)), np.tril_indices(len(matrix), -1)
        # With σ free too, only the correlations are left: the turn keeps a unit diagonal.
        turn = pm.Flat("turn", shape=len(row)) / np.sqrt(len(now))
        factor = root @ pt.set_subtensor(pt.eye(len(matrix))[held(row), held(column)], turn)
        scaled = _reported(factor, held(np.eye(space.size)[:, used]))
        return _JointLoglik()(scaled @ scaled.T, innovations[:, held(np.flatnonzero(used))])[0]

    def check_params(self, domain: Domain, params: xr.Dataset) -> None:
        if set(params["correlation"].dims) != set(dims := _pair_dims(domain.space)):
            raise ValueError(
                f"'correlation' must have the dims {dims}; it has {params['correlation'].dims}."
            )
        matrix = _matrix(domain, params)
        valid = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
        if not (valid and np.linalg.eigvalsh(matrix)[0] > -1e-9):
            raise ValueError(
                "'correlation' must be symmetric and positive definite, with a unit diagonal."
            )

    def law(self, domain: Domain, params: xr.Dataset) -> dense.DenseLaw:
        return dense.DenseLaw(domain.active, _matrix(domain, params))


def _matrix(domain: Domain, params: xr.Dataset) -> np.ndarray:
    pairs = params["correlation"].transpose(*_pair_dims(domain.space))
    return pairs.values.reshape(domain.space.size, -1)[np.ix_(domain.active, domain.active)]


def _pair_dims(space: Space) -> list[str]:
    return [*space.dims, *(dim + OTHER for dim in space.dims)]


class _Loglik(LogDensityOp):
    n_gradients = 1
    function = dense.logpdf_and_gradient


class _JointLoglik(LogDensityOp):
    n_gradients = 2
    function = dense.with_both_gradients


def _reported(factor: Tensor, placement: Tensor) -> Tensor:
    """Record a factor's correlation matrix among all sites, and return the factor of that."""
    scaled = factor / pt.sqrt((factor**2).sum(axis=1, keepdims=True))
    placed = placement @ scaled
    pm.Deterministic("correlation", placed @ placed.T + pt.diag(1 - placement.sum(axis=1)))
    return scaled


def _model(
    rows: Tensor,
    edges: Tensor,
    counts: Tensor,
    root: Tensor,
    row: Tensor,
    column: Tensor,
    placement: Tensor,
) -> Model:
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
