"""All sites' temporal parameters at once, for the joint model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply

from mpbayes.compute.threads import map_blocks, slices
from mpbayes.parts.domain import Times
from mpbayes.parts.parameters import by_name
from mpbayes.stepwise.compat import Tensor, pm
from mpbayes.stepwise.kernels.kernel import PythonOp
from mpbayes.stepwise.variables import held
from mpbayes.temporal.arma.design import SLOPES
from mpbayes.temporal.arma.fitting import ARMAFitting
from mpbayes.temporal.kernels import filters
from mpbayes.temporal.kernels.stationary import Stationary
from mpbayes.temporal.state_space import StateSpace

_BLOCK_VALUES = 100_000


def innovations(
    fitting: ARMAFitting, params: xr.Dataset, values: np.ndarray, times: Times, counted: np.ndarray
) -> Tensor:
    """`TemporalModel.joint` of an ARMA. Each site keeps its own orders."""
    space, terms_of, declared = fitting.space, fitting.design, by_name(fitting.declared)
    for dim in space.dims:
        pm.modelcontext(None).add_coord(dim, params[dim].values)
    spread, design = (
        params["sigma"].where(params["sigma"] > 0, 1).values,
        terms_of.mean.design(times),
    )
    sizes = np.sqrt((design**2).mean(axis=(0, 1, 3)))

    def variable(name: str, start: np.ndarray, **options: Any) -> Tensor:
        dims = tuple(map(str, params[name].dims))
        return declared[name].variable(held(start), dims=dims, **options).reshape((space.size, -1))

    def combined(terms: np.ndarray, coefficients: Tensor) -> Tensor:
        if terms.shape[-1] == 1:
            return held(terms[..., 0]) @ coefficients.T
        return (held(terms) * coefficients.T).sum(axis=2)

    terms, first = [], 0
    for name in terms_of.coefficients:
        start = np.nan_to_num(params[name].values)
        count = start.size // space.size
        scale = np.divide.outer(spread, sizes[first : first + count]).reshape(start.shape)
        terms.append(variable(name, start, scale=held(scale)))
        first += count
    sigma = variable("sigma", spread)[:, 0]
    lags = []
    for name, order, sign in [("phi", "p", 1), ("theta", "q", -1)]:
        if name not in params:
            lags.append(pt.zeros((space.size, 0)))
            continue
        start = np.nan_to_num(params[name].values)
        used = np.arange(start.shape[-1]) < params[order].values[..., None]
        region = Stationary(start.shape[-1], sign, held(used.astype(float)))
        lags.append(variable(name, start, transform=region))

    seen = fitting.domain.active & ~np.isnan(values)
    scored = seen & counted[..., None]
    x, log_season = held(np.where(seen, values, 0)), 0.0
    if terms:
        x = x - combined(design, pt.concatenate(terms, axis=1))
    if names := [name for name in ("gamma", SLOPES) if name in declared]:
        scaling = [variable(name, np.nan_to_num(params[name].values)) for name in names]
        log_factor = combined(
            terms_of.fitted_scaling(times).design(times), pt.concatenate(scaling, axis=1)
        )
        x, log_season = x * pt.exp(-log_factor), (log_factor * held(scored)).sum()
    errors, log_variances = _Errors()(
        x + held(np.where(seen, 0, np.nan)), *lags, held(counted.astype(float))
    )
    counts = held(scored.sum(axis=(0, 1)).astype(float))
    pm.Potential("jacobian", -counts @ pt.log(sigma) - log_variances / 2 - log_season)
    return errors / sigma


def _blocks(x: np.ndarray) -> list[tuple[int, slice]]:
    parts = slices(x.shape[2], max(_BLOCK_VALUES // x.shape[1], 64))
    return [(member, part) for member in range(len(x)) for part in parts]


class _Errors(PythonOp):
    """Of (member, time, site): errors over their root variance, 0 at gaps; and Σ log variance."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dtensor3(), pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        x, phi, theta, counted = inputs
        result = np.empty(x.shape)

        def work(block: tuple[int, slice]) -> float:
            member, at = block
            errors, variances = StateSpace(phi[at], theta[at]).errors(x[member, :, at])
            missing = np.isnan(x[member, :, at])
            result[member, :, at] = np.where(missing, 0, errors / np.sqrt(variances))
            return counted[member] @ np.log(np.where(missing, 1, variances)).sum(axis=1)

        outputs[0][0], outputs[1][0] = result, np.asarray(sum(map_blocks(work, _blocks(x))))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] * 3 + [[False, False]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        given = [
            pt.zeros_like(output) if isinstance(c.type, DisconnectedType) else c
            for output, c in zip(outputs, cotangents, strict=True)
        ]
        d_x, d_phi, d_theta = _ErrorsGradient()(*inputs, *given)
        return [d_x, d_phi, d_theta, DisconnectedType()()]


class _ErrorsGradient(PythonOp):
    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[:3]])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        x, phi, theta, counted, d_errors, d_log_variances = inputs
        d_x = np.empty(x.shape)
        d_phi, d_theta = (np.empty((len(x), *lags.shape)) for lags in (phi, theta))

        def work(block: tuple[int, slice]) -> None:
            member, at = block
            weights = -2 * d_log_variances * counted[member]
            arrays = x[member, :, at], phi[at], theta[at], d_errors[member, :, at], weights
            found = filters.errors_gradient(*(np.array(array, order="C") for array in arrays))
            d_x[member, :, at], d_phi[member, at], d_theta[member, at] = found

        map_blocks(work, _blocks(x))
        for cell, value in zip(outputs, [d_x, d_phi.sum(axis=0), d_theta.sum(axis=0)], strict=True):
            cell[0] = value
