"""A stationary Gaussian ARMA series as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.utils import normalize_size_param

from mpbayes.stepwise.compat import pm, standard_normals
from mpbayes.stepwise.kernels.kernel import LogDensityOp, VectorOp
from mpbayes.stepwise.kernels.portable import as_row, as_rows, portable
from mpbayes.temporal.kernels import banded, filters, recursion
from mpbayes.temporal.kernels.stationary import is_stationary


def loglik(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """`filters.loglik_and_gradient` for any batch axes."""
    batch, rows = as_rows(arrays, [1, 0, 1, 1])
    with np.errstate(all="ignore"):
        return tuple(a.reshape(batch + a.shape[1:]) for a in _of_rows(*rows))


@portable
def _of_rows(
    x: np.ndarray, sigma: np.ndarray, phi: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, ...]:
    """By the fastest recursion that applies."""
    if not theta.shape[1] and x.shape[1] >= phi.shape[1]:
        return banded.loglik_and_gradient(x, sigma, phi, theta)
    if theta.shape[1] == 1 and phi.shape[1] <= 2 and x.size and not np.isnan(x.min()):
        return filters.tridiagonal_loglik_and_gradient(x, sigma, phi, theta)
    return filters.loglik_and_gradient(x, sigma, phi, theta)


def _of_one(
    x: np.ndarray, sigma: np.ndarray, phi: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, ...]:
    rows = as_row(x), as_row(sigma), as_row(phi), as_row(theta)
    value, d_x, d_sigma, d_phi, d_theta = _of_rows(*rows)
    return np.asarray(value[0]), d_x[0], np.asarray(d_sigma[0]), d_phi[0].copy(), d_theta[0]


class _Loglik(LogDensityOp):
    n_gradients = 4
    function = loglik
    native = _of_one
    gufunc_signature = "(t),(),(p),(q)->(),(t),(),(p),(q)"
    gufunc_spec = (f"{__name__}.loglik", 4, 5)  # lets PyTensor pass a whole batch at once


def series(*arrays: np.ndarray) -> np.ndarray:
    """A stationary series of unit σ, from normals for its innovations and for its first state."""
    batch, (innovations, normals, phi, theta) = as_rows(arrays, [1, 1, 1, 1])
    # A prior may stray outside the stationary region, where there is no series to draw.
    valid = is_stationary(phi)[:, None]
    phi, values = np.where(valid, phi, 0), innovations.T.copy()
    root = recursion.stationary_root(phi, theta)
    state = recursion.first_state(root, normals.T[: root.shape[1]])
    ar, ma = recursion.state_form(phi, theta)
    recursion.advance(state, values, ar[None], ma)
    return np.where(valid, values.T, np.nan).reshape(*batch, -1)


class _Series(VectorOp):
    gufunc_signature = "(t),(r),(p),(q)->(t)"
    gufunc_spec = (f"{__name__}.series", 4, 1)


class _ARMASeriesRV(pm.SymbolicRandomVariable):
    name = "arma_series"
    extended_signature = "[rng],[size],(t),(),(p),(q),(s)->[rng],(t)"
    _print_name = ("ARMASeries", "\\operatorname{ARMASeries}")

    @classmethod
    def rv_op(
        cls,
        mu: Any,
        sigma: Any,
        phi: Any,
        theta: Any,
        scale: Any,
        size: Any = None,
        rng: Any = None,
    ) -> Any:
        rng, size = pm.pytensorf.normalize_rng_param(rng), normalize_size_param(size)
        batch = size
        if pm.distributions.shape_utils.rv_size_is_none(size):
            batch = pm.distributions.shape_utils.implicit_size_from_params(
                mu, sigma, phi, theta, scale, ndims_params=[1, 0, 1, 1, 1]
            )
        steps, spare = mu.shape[-1], phi.shape[-1] + theta.shape[-1] + 1
        next_rng, normals = standard_normals(rng, (*batch, steps + spare))
        x = Blockwise(_Series())(normals[..., :steps], normals[..., steps:], phi, theta)
        inputs = [rng, size, mu, sigma, phi, theta, scale]
        return cls(inputs=inputs, outputs=[next_rng, mu + scale * sigma[..., None] * x])(*inputs)


class ARMASeries(pm.Continuous):
    """A stationary Gaussian ARMA series along the last axis, for use in a ``pm.Model``.

    ::

        y[t] = mu[t] + scale[t] x[t],   x[t] = Σ phi[i] x[t-1-i] + e[t] + Σ theta[j] e[t-1-j],

    with e ~ N(0, sigma²). The log density is exact, and is -inf unless ``phi`` is stationary.
    NaN in ``observed`` is a gap, and is marginalised. Leading axes are independent series.

    Parameters
    ----------
    name
        Of the variable. Keywords such as ``observed`` and ``dims`` are as for any distribution.
    mu
        The mean: a scalar, or one value a time step on the last axis.
    sigma
        The standard deviation of the innovations.
    phi, theta
        AR and MA coefficients, lags on the last axis. Either can be left out.
    scale
        A positive factor, by time step, such as a seasonal standard deviation.
    steps
        The length, if neither ``observed``, ``shape``, ``dims`` nor ``mu`` gives it.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     phi = pm.Uniform("phi", -1, 1, shape=1)
    ...     y = mp.ARMASeries("y", 10, pm.HalfNormal("sigma"), phi, observed=wind[:, 0].values)
    >>> model.observed_RVs
    [y]
    """

    rv_type = _ARMASeriesRV
    rv_op = _ARMASeriesRV.rv_op

    def __new__(cls, name: str, *args: Any, steps: Any = None, **kwargs: Any) -> Any:
        observed = kwargs.get("observed")
        if observed is not None and not isinstance(observed, pt.TensorVariable):
            # As a tensor, its NaNs reach the likelihood, and PyMC does not impute them.
            filled: Any = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
            kwargs["observed"] = observed = pt.as_tensor(filled)
        steps = pm.distributions.shape_utils.get_support_shape_1d(
            steps, dims=kwargs.get("dims"), observed=observed
        )
        return super().__new__(cls, name, *args, steps=steps, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any = 0.0,
        sigma: Any = 1.0,
        phi: Any = (),
        theta: Any = (),
        scale: Any = 1.0,
        *,
        steps: Any = None,
        **kwargs: Any,
    ) -> Any:
        mu, sigma, phi, theta, scale = (
            pt.as_tensor(np.asarray(x, float) if isinstance(x, list | tuple) else x).astype(float)
            for x in (mu, sigma, phi, theta, scale)
        )
        steps = pm.distributions.shape_utils.get_support_shape_1d(steps, shape=kwargs.get("shape"))
        if mu.ndim == 0 or mu.type.shape[-1] == 1:
            if steps is None:
                raise ValueError("ARMASeries needs a length: pass `steps`, `shape` or `dims`.")
            mu = mu + pt.zeros(steps)
        return super().dist([mu, sigma, *map(pt.atleast_1d, (phi, theta, scale))], **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, *rest: Any) -> Any:
        return pt.full_like(rv, mu)

    def logp(value: Any, mu: Any, sigma: Any, phi: Any, theta: Any, scale: Any) -> Any:
        if scale.type.shape[-1] == 1:
            return Blockwise(_Loglik())(value - mu, sigma * scale[..., 0], phi, theta)[0]
        # Gaps are kept out of the division, whose gradient would spread their NaN.
        seen = ~pt.isnan(value)
        x = (pt.where(seen, value, 0) - mu) / scale + pt.where(seen, 0, np.nan)
        return Blockwise(_Loglik())(x, sigma, phi, theta)[0] - (seen * pt.log(scale)).sum(axis=-1)
