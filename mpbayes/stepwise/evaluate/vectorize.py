"""Compiling a graph of one subset into a function of many."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import applys_between, graph_inputs

from mpbayes.compute.threads import stop_if_abandoned
from mpbayes.stepwise.evaluate.numba_backend import to_numba
from mpbayes.stepwise.evaluate.numpy_backend import is_from_library, to_numpy, unbatched
from mpbayes.stepwise.evaluate.rewriting import for_numpy, inlined, vectorised

Arrays = Sequence[np.ndarray]
Pieces = Sequence[tuple[Any, np.ndarray]]  # row numbers, and their (row, ...) values

# For "one" subset a graph is taken as it is. For "some", it is vectorised if it can be. For
# "many", compiling is worth its seconds where it cannot. "pytensor" always compiles.
Scale = Literal["one", "some", "many", "pytensor"]


class BatchFunction:
    """Evaluates a graph for many subsets, compiled once.

    Inputs marked in ``repeated`` have a leading axis for the subsets, as do all outputs.

    Attributes
    ----------
    vectorised, compiled
        Whether all subsets are evaluated at once; and if not, whether each is by machine code.
    obstacle
        The operation that kept it from being vectorised.
    """

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], repeated: Sequence[bool], scale: Scale
    ) -> None:
        roots = set(graph_inputs(outputs))
        self._repeated = tuple(repeated)
        self.reads = [variable in roots for variable in inputs]
        self._ndims = [output.ndim for output in outputs]
        ops = [getattr(node.op, "core_op", node.op) for node in applys_between(inputs, outputs)]
        control = next((op for op in ops if type(op).__name__ in ("Scan", "IfElse")), None)
        whole, self.obstacle = None, type(control).__name__ if control else ""
        if scale in ("some", "many") and control is None:
            whole, self.obstacle = _vectorised(inputs, outputs, repeated)
        self.vectorised = whole is not None
        worthwhile = (control is not None or scale == "many") and all(map(is_from_library, ops))
        self.compiled = whole is None and (worthwhile or scale == "pytensor")
        self._function: Callable[..., Arrays]
        if self.compiled:
            self._function = to_numba(inputs, outputs)
        else:
            self._function = whole or to_numpy(for_numpy(inputs, outputs))

    @np.errstate(all="ignore")  # an undefined density is told by its value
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
            results.append(self._function(*(a[row, ...] if own else a for a, own in marked)))
        return [padded(column) for column in zip(*results, strict=True)]


def padded(arrays: Arrays) -> np.ndarray:
    """The arrays along a new first axis, the smaller ones filled out with NaN."""
    if len({np.shape(array) for array in arrays}) == 1:
        return np.stack(arrays)
    return assembled([(k, array[None]) for k, array in enumerate(arrays)], len(arrays))


def padded_shape(pieces: Pieces) -> tuple[int, ...]:
    return tuple(map(max, zip(*(values.shape[1:] for _, values in pieces), strict=True)))


def assembled(pieces: Pieces, count: int) -> np.ndarray:
    """(count, ...), with NaN where no piece has a value."""
    table = np.full((count, *padded_shape(pieces)), np.nan)
    for rows, values in pieces:
        table[:, *corner(values.shape[1:])][rows] = values
    return table


def corner(shape: Sequence[int]) -> tuple[slice, ...]:
    """The index of the part of a padded array that has this shape."""
    return tuple(map(slice, shape))


def _vectorised(
    inputs: Sequence[Any], outputs: Sequence[Any], repeated: Sequence[bool]
) -> tuple[Callable[..., Arrays] | None, str]:
    """The function, or else the name of the operation in the way."""
    batched = {
        variable: pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
        for variable, repeats in zip(inputs, repeated, strict=True)
        if repeats
    }
    try:
        results = vectorised(inlined(outputs), batched)
    except Exception as error:  # PyTensor has no one error for an Op that it cannot batch
        return None, f"an operation ({str(error).strip().splitlines()[:1]})"
    graph = for_numpy([batched.get(variable, variable) for variable in inputs], results)
    if (op := unbatched(graph)) is not None:
        return None, type(op).__name__
    return to_numpy(graph), ""
