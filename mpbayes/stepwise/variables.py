"""Free variables that are flat unless the user gave them a `Prior`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor.random.op import RandomVariable

from mpbayes.stepwise.compat import Tensor, pm
from mpbayes.stepwise.prior import Prior, as_arrays, extent
from mpbayes.stepwise.trace.build import PlanError

REAL, POSITIVE, UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


class _Affine(pm.distributions.transforms.Transform):
    """Puts a flat or normal variable on a scale near 1, for optimisers and samplers."""

    name = "affine"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + pt.log(inputs[-1])


class _FlatRV(RandomVariable):
    name = "flat"
    signature = "(),()->()"
    dtype = "float64"
    _print_name = ("Flat", "\\operatorname{Flat}")

    @classmethod
    def rng_fn(cls, *arguments: Any) -> Any:
        raise ValueError("A flat prior cannot be drawn from. Give the model proper `priors`.")


class _Flat(pm.Continuous):
    """A flat prior with an initial point. `initval` would do, but `pm.do` refuses it."""

    rv_op = _FlatRV()

    @classmethod
    def dist(cls, start: Any, scale: Any, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor(x, dtype="float64") for x in (start, scale)], **kwargs)

    def support_point(rv: Any, size: Any, start: Any, scale: Any) -> Any:
        return start

    def logp(value: Any, start: Any, scale: Any) -> Any:
        return pt.zeros_like(value)


def held(array: ArrayLike) -> Tensor:
    """Numbers as a tensor. They stay out of the compiled form, which other data can then share."""
    return pt.constant(np.asarray(array))


def free_variable(
    name: str,
    prior: Prior | None,
    start: Tensor | ArrayLike,
    support: tuple[float, float] = REAL,
    transform: Any = None,
    scale: Any = None,
    dims: tuple[str, ...] = (),
    labels: Mapping[str, Sequence[Any] | None] | None = None,
    shape: tuple[int, ...] = (),
) -> Tensor:
    """Add a free variable to the open model, flat unless it has a prior.

    ``transform`` replaces the usual one for ``support``, unless the prior has tighter bounds.
    ``scale`` is the size of a natural change of an unbounded parameter in the data's units.
    ``labels`` are those of any dims that the model lacks. Without dims, it has ``shape``.
    """
    transform = transform or _interval(*support)
    model = pm.modelcontext(None)
    for dim, own in (labels or {}).items():
        if own is not None and dim not in model.coords:
            model.add_coord(dim, own)
    size = tuple(len(model.coords[dim]) for dim in dims) or shape
    if prior is None:
        if size:
            start = pt.specify_shape(start if np.ndim(start) else pt.full(size, start), size)
        transform, scale = (transform, 1) if scale is None else (_Affine(), scale)
        return _Flat(name, start, scale, default_transform=transform, dims=dims or None, shape=size)

    lowest, typical, highest = extent(prior)
    if typical.shape not in ((), size[-1:]):
        raise PlanError(
            f"{prior} has shape {typical.shape}, but {name!r} has shape {size}. Give one "
            "value for all its entries, or one for each."
        )
    lower, upper = np.maximum(lowest, support[0]), np.minimum(highest, support[1])
    if (lower >= upper).any():
        raise PlanError(f"{prior} puts no mass on {support}, where {name!r} lies.")
    if (lower > support[0]).any() or (upper < support[1]).any():
        transform = _interval(lower, upper)
    initval = None
    if not ((lower < typical) & (typical < upper)).all() or _maps_outside(transform, typical, size):
        initval = transform.backward(pt.zeros(size))
    return getattr(pm, prior.distribution)(
        name,
        **as_arrays(prior),
        default_transform=transform,
        initval=initval,
        dims=dims or None,
        shape=size,
    )


def about_zero(name: str, sd: Tensor, labels: Mapping[str, Sequence[Any] | None]) -> Tensor:
    """Add a vector with a normal prior, whose sd may depend on the data, to the open model."""
    ((dim, entries),) = labels.items()
    pm.modelcontext(None).add_coord(dim, entries)
    return pm.Normal(name, 0, sd, dims=dim, shape=len(entries or ()), default_transform=_Affine())


def _maps_outside(transform: Any, typical: np.ndarray, size: tuple[int, ...]) -> bool:
    """Whether a transform with a region of its own, such as stationarity, excludes a point."""
    return hasattr(transform, "contains") and not transform.contains(np.broadcast_to(typical, size))


def _interval(lower: Any, upper: Any) -> Any:
    if np.isinf(lower).all() and np.isinf(upper).all():
        return None
    if np.all(lower == 0) and np.isinf(upper).all():
        return pm.distributions.transforms.log
    bounds = [None if np.isinf(end).all() else np.asarray(end, float) for end in (lower, upper)]
    return pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: tuple(bounds))
