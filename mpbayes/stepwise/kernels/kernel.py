"""Numba kernels, and PyTensor Ops made of kernels that return their own gradient."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar, TypeVar

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    register_funcify_and_cache_key,
)
from pytensor.tensor.utils import import_func_from_string

from mpbayes.stepwise.compat import DifferentiableOp
from mpbayes.stepwise.kernels.cache import cached, digest
from mpbayes.stepwise.kernels.linking import linked

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def kernel(function: Kernel) -> Kernel:
    """Compile a function with Numba, free of the GIL and cached on disk."""
    options = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    return cached(numba.njit(nogil=True, **options)(function))


@cache
def exact_kernel(function: Kernel) -> Kernel:
    """A `kernel` that rounds as NumPy would, for work in which ties matter."""
    return cached(numba.njit(nogil=True, error_model="numpy")(function))


class PythonOp(DifferentiableOp):
    """An Op that spends its time in kernels or in LAPACK.

    A compiled graph calls ``native``, which Numba compiles for one subset, or else Python.
    """

    __props__: tuple[str, ...] = ()
    native: ClassVar[Any] = None


class LogDensityOp(PythonOp):
    """A scalar log density whose function also returns its gradient in the leading inputs.

    Subclasses set ``function``, which returns the density and then ``n_gradients`` arrays.
    """

    n_gradients: ClassVar[int]
    function: ClassVar[Callable[..., Sequence[Any]]]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(x) for x in inputs]
        tensors[: self.n_gradients] = [x.astype("float64") for x in tensors[: self.n_gradients]]
        return Apply(
            self, tensors, [pt.dscalar(), *(x.type() for x in tensors[: self.n_gradients])]
        )

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        for cell, value in zip(outputs, type(self).function(*inputs), strict=True):
            cell[0] = np.asarray(value, dtype=float)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), *arguments[-1][: self.n_gradients]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < self.n_gradients] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> list[Any]:
        if any(not isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            first = [grad_not_implemented(self, i, inputs[i]) for i in range(self.n_gradients)]
        else:
            first = [cotangents[0] * gradient for gradient in outputs[1:]]
        return [*first, *(DisconnectedType()() for _ in inputs[self.n_gradients :])]


class VectorOp(PythonOp):
    """Maps vectors to one like the first, by the NumPy function that ``gufunc_spec`` names.

    That function also takes leading batch axes, so PyTensor passes it a whole batch at once.
    """

    gufunc_spec: ClassVar[tuple[str, int, int]]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(x).astype("float64") for x in inputs]
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Any) -> None:
        outputs[0][0] = import_func_from_string(self.gufunc_spec[0])(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][:1]


@register_funcify_and_cache_key(PythonOp)
def _for_numba(op: PythonOp, node: Apply, **kwargs: Any) -> tuple[Any, str | None]:
    if native := type(op).native:
        arrays = [(variable.dtype, variable.ndim) for variable in node.inputs]
        return linked(exact_kernel(native), digest(native) + digest(linked), arrays)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node, **kwargs), None
