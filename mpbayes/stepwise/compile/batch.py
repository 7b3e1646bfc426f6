"""Compiling a graph of one subset into a function of many."""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import applys_between, graph_inputs
from pytensor.tensor.shape import Shape, Shape_i

from mpbayes.compute.threads import stop_if_abandoned
from mpbayes.stepwise.compile.numpy_backend import has_loop, is_batched, rewritten, to_numpy

Arrays = Sequence[np.ndarray]


class BatchFunction:
    """Evaluates a graph for many subsets, compiled once.

    Inputs marked in ``repeated`` have a leading axis for the subsets, as do all outputs. The
    graph is vectorised if it can be, and otherwise evaluated subset by subset.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        repeated: Sequence[bool],
        vectorise: bool,
    ) -> None:
        roots = set(graph_inputs(outputs))
        self._repeated = tuple(repeated)
        self.reads = [variable in roots for variable in inputs]
        self._ndims = [output.ndim for output in outputs]
        recursive = has_loop(applys_between(inputs, outputs))
        whole = _vectorised(inputs, outputs, repeated) if vectorise and not recursive else None
        self.vectorised = whole is not None
        self._function = whole or (
            _with_numba(inputs, outputs) if recursive else to_numpy(rewritten(inputs, outputs))
        )

    def __call__(self, count: int, arrays: Arrays) -> list[np.ndarray]:
        stop_if_abandoned()
        if self.vectorised:
            return [
                np.broadcast_to(result, (count, *result.shape[result.ndim - ndim :]))
                for result, ndim in zip(self._function(*arrays), self._ndims, strict=True)
            ]
        marked = list(zip(arrays, self._repeated, strict=True))
        results = []
        for row in range(count):
            stop_if_abandoned()
            results.append(
                self._function(*(np.asarray(a[row]) if repeats else a for a, repeats in marked))
            )
        return [np.stack(column) for column in zip(*results, strict=True)]


def _vectorised(
    inputs: Sequence[Any], outputs: Sequence[Any], repeated: Sequence[bool]
) -> Callable[..., Arrays] | None:
    batched = {
        variable: pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
        for variable, repeats in zip(inputs, repeated, strict=True)
        if repeats
    }
    try:
        results = vectorize_graph(_with_plain_shapes(inputs, outputs), batched)
    except Exception:  # PyTensor has no one error for an Op that it cannot batch
        return None
    graph = rewritten([batched.get(variable, variable) for variable in inputs], results)
    return to_numpy(graph) if is_batched(graph) else None


def _with_plain_shapes(inputs: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """PyTensor knows that all subsets have one ``shape``, but not one ``Shape_i``."""
    graph = FunctionGraph(list(inputs), list(outputs), clone=True, copy_inputs=False)
    for node in graph.toposort():
        if isinstance(node.op, Shape_i):
            graph.replace(node.outputs[0], Shape()(node.inputs[0])[node.op.i])
    return graph.outputs


def _with_numba(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Arrays]:
    with warnings.catch_warnings():
        # A Python Op inside the graph is slow, but the user chose it and it works.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        function = pytensor.function(
            list(inputs), list(outputs), mode="NUMBA", on_unused_input="ignore"
        )
    lock = threading.Lock()  # a PyTensor function keeps its arguments in shared storage

    def call(*arrays: np.ndarray) -> Arrays:
        with lock:
            return function(*(np.array(array, order="C") for array in arrays))

    return call
