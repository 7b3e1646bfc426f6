"""Turning a PyTensor graph into a plain NumPy function.

A vectorised log density spends its time inside large array operations, so machine code would
gain little and cost seconds to compile. The function made here is also stateless, which lets
threads share it.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile.mode import Mode, optdb
from pytensor.compile.ops import ViewOp
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Join, MakeVector, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.utils import import_func_from_string

_REWRITES = RewriteDatabaseQuery(
    include=["fast_run"],
    # These serve compiled code. In NumPy, the last would loop over every element in Python.
    exclude=[
        "cxx_only",
        "BlasOpt",
        "fusion",
        "inplace",
        "local_usmm",
        "local_pow_to_nested_squaring",
    ],
)

# Scalar operations for which PyTensor would loop in Python.
_UFUNCS: dict[type, Callable[..., Any]] = {
    scalar.Add: lambda *terms: reduce(operator.add, terms),
    scalar.Mul: lambda *factors: reduce(operator.mul, factors),
    scalar.Cast: lambda x: x,
    scalar.Identity: lambda x: x,
    scalar.Second: lambda like, x: np.broadcast_arrays(like, x)[1].copy(),
    scalar.Clip: np.clip,
    scalar.Reciprocal: lambda x: 1 / x,
    scalar.Softplus: lambda x: np.logaddexp(0, x),
    scalar.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def rewritten(inputs: Sequence[Any], outputs: Sequence[Any]) -> FunctionGraph:
    """The graph after PyTensor's simplifying and stabilising rewrites."""
    graph = FunctionGraph(list(inputs), list(outputs), clone=True)
    Mode(linker="py", optimizer=_REWRITES, db=optdb).optimizer.rewrite(graph)
    return graph


def has_loop(nodes: Any) -> bool:
    """Whether any of the nodes is a recursion, which only machine code runs at speed."""
    return any(isinstance(getattr(node.op, "core_op", node.op), Scan) for node in nodes)


def is_batched(graph: FunctionGraph) -> bool:
    """Whether every node of a vectorised graph is sure to give one shape for all subsets."""
    return all(
        type(node.op.core_op) in _BATCHED or hasattr(node.op.core_op, "gufunc_signature")
        for node in graph.apply_nodes
        if isinstance(node.op, Blockwise)
    )


def to_numpy(graph: FunctionGraph) -> Callable[..., list[np.ndarray]]:
    """A function from the graph's inputs to its outputs."""
    nodes, slots = graph.toposort(), {variable: i for i, variable in enumerate(graph.inputs)}
    for variable in [v for node in nodes for v in (*node.inputs, *node.outputs)] + graph.outputs:
        slots.setdefault(variable, len(slots))
    constants = [getattr(variable, "data", None) for variable in slots][len(graph.inputs) :]
    last_use = {v: node for node in nodes for v in node.inputs if v not in graph.outputs}
    program = [
        (
            _implementation(node.op, node),
            [slots[v] for v in node.inputs],
            [slots[v] for v in node.outputs],
            [slots[v] for v in node.inputs if last_use.get(v) is node],
        )
        for node in nodes
    ]
    returned = [slots[variable] for variable in graph.outputs]

    def evaluate(*inputs: np.ndarray) -> list[np.ndarray]:
        values: list[Any] = [*inputs, *constants]
        for function, reads, writes, spent in program:
            result = function(*[values[slot] for slot in reads])
            for slot, value in zip(writes, [result] if len(writes) == 1 else result, strict=True):
                values[slot] = value
            for slot in spent:  # freed memory is reused while it is still in cache
                values[slot] = None
        return [values[slot] for slot in returned]

    return evaluate


def _implementation(op: Any, node: Any) -> Callable[..., Any]:
    if isinstance(op, Elemwise) and (ufunc := _ufunc(op, node)):
        dtype = node.outputs[0].dtype
        if dtype != "bool" and all(variable.dtype != dtype for variable in node.inputs):
            # NumPy would take the log of an int8 in half precision, and add booleans with `or`.
            return lambda *inputs: np.asarray(ufunc(*(x.astype(dtype) for x in inputs)), dtype)
        return lambda *inputs: np.asarray(ufunc(*inputs), dtype)
    if isinstance(op, DimShuffle):
        order = [*op.shuffle, *op.drop]
        kept = (None if axis == "x" else slice(None) for axis in op.new_order)
        index = (*kept, ..., *[0] * len(op.drop))
        return lambda x: x.transpose(order)[index]
    if isinstance(op, Sum) and node.inputs[0].dtype == node.outputs[0].dtype == "float64":
        # Along a short axis, einsum is several times faster than NumPy's own sum.
        axes = list(range(node.inputs[0].ndim))
        left = [axis for axis in axes if op.axis is not None and axis not in op.axis]
        return lambda x: np.asarray(np.einsum(x, axes, left) if x.size and left else x.sum(op.axis))
    if isinstance(op, Blockwise) and type(op.core_op) in _BATCHED:
        return partial(_BATCHED[type(op.core_op)], op.core_op, op.batch_ndim(node))

    op.prepare_node(node, None, None, "py")

    def perform(*inputs: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, inputs, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


def _ufunc(op: Elemwise, node: Any) -> Callable[..., Any] | None:
    if type(op.scalar_op) in _UFUNCS:
        return _UFUNCS[type(op.scalar_op)]
    spec = getattr(op.scalar_op, "nfunc_spec", None)
    if spec and spec[1:] == (len(node.inputs), 1):
        return import_func_from_string(spec[0])
    return None


def _dot(op: Dot, batch_ndim: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # One large product in place of many small ones, where either side is shared.
    if b.size == b.shape[-2] * b.shape[-1] and a.size:
        return (a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])).reshape(*a.shape[:-1], -1)
    if a.size == a.shape[-2] * a.shape[-1] and b.size:
        return _dot(op, batch_ndim, b.mT, a.mT).mT
    return a @ b


def _make_vector(op: MakeVector, batch_ndim: int, *entries: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*entries), axis=-1).astype(op.dtype, copy=False)


def _join(op: Join, batch_ndim: int, *inputs: np.ndarray) -> np.ndarray:
    axis, parts = (op.axis, inputs) if hasattr(op, "axis") else (inputs[0].flat[0], inputs[1:])
    batch = np.broadcast_shapes(*(part.shape[:batch_ndim] for part in parts))
    spread = [np.broadcast_to(part, batch + part.shape[batch_ndim:]) for part in parts]
    return np.concatenate(spread, axis=axis + batch_ndim * (axis >= 0))


def _split(op: Split, batch_ndim: int, x: np.ndarray, *rest: np.ndarray) -> Any:
    axis = op.axis if hasattr(op, "axis") else rest[0].flat[0]
    edges = np.cumsum(rest[-1][(0,) * batch_ndim][:-1])
    parts = np.split(x, edges, axis=axis + batch_ndim * (axis >= 0))
    return parts[0] if len(parts) == 1 else parts


_BATCHED: dict[type, Callable[..., Any]] = {
    Dot: _dot,
    ViewOp: lambda op, batch_ndim, x: x,
    MakeVector: _make_vector,
    Join: _join,
    Split: _split,
}
