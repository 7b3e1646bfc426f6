"""Turning a PyTensor graph into a plain NumPy function.

A vectorised log density spends its time inside large array operations, so machine code would
gain little and cost seconds to compile. Only the operations that NumPy would loop over in Python
are compiled. The function made here keeps no state, which lets threads share it.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, reduce
from itertools import chain, takewhile
from typing import Any

import numpy as np
import scipy
from pytensor import scalar
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Max, Sum
from pytensor.tensor.utils import import_func_from_string

from mpbayes.stepwise.evaluate import batched_ops
from mpbayes.stepwise.evaluate.numba_backend import node_to_numba

Branch = tuple[tuple[Any, int], ...]  # switches from the outermost in, each with one of its inputs

_LONGEST_LOOP = 100  # in Python, over the subsets of one operation; a longer one is compiled
_LOG_GAMMAS = np.array([math.inf, *map(math.lgamma, range(1, 4096))])


def _switch(condition: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    # Most switches check a support or a parameter, and every value takes the same branch.
    shape = np.broadcast_shapes(condition.shape, yes.shape, no.shape)
    if condition.size > 1000 or condition.size < math.prod(shape):
        if yes.shape == shape and condition.all():
            return yes
        if no.shape == shape and not condition.any():
            return no
    return np.where(condition, yes, no)


def _sigmoid(x: np.ndarray) -> np.ndarray:
    # SciPy's has the same formula, but takes its exponentials one at a time.
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def _log_gamma_of_counts(x: np.ndarray) -> np.ndarray:
    # Their factorials would be half the cost of a Poisson density.
    if x.size and x.min() >= 0 and x.max() < len(_LOG_GAMMAS):
        return np.asarray(_LOG_GAMMAS[x])
    return np.asarray(scipy.special.gammaln(x.astype(float)))


def _largest(x: np.ndarray, axis: int) -> np.ndarray:
    # NumPy's own is ten times slower along a short axis, such as a mixture's components.
    if 0 < x.shape[axis] <= 8:
        return np.asarray(reduce(np.maximum, np.moveaxis(x, axis, 0)))
    return np.asarray(x.max(axis, initial=-np.inf))


# Scalar operations for which PyTensor would loop in Python, by the names of their classes.
_UFUNCS: dict[str, Any] = {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": lambda *factors: reduce(operator.mul, factors),
    "Switch": _switch,
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda like, x: np.broadcast_arrays(like, x)[1].copy(),
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Reciprocal": lambda x: 1 / x,
    "Softplus": lambda x: np.maximum(np.log1p(np.exp(np.minimum(x, 40))), x),
    "Sigmoid": _sigmoid,
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "TriGamma": lambda x: scipy.special.polygamma(1, x),
    "XlogX": lambda x: scipy.special.xlogy(x, x),
    "XlogY0": lambda x, y: np.where(x == 0, 0, x * np.log(y)),
    "RoundHalfAwayFromZero": lambda x: np.trunc(x + np.copysign(0.5, x)),
}


def is_from_library(op: Any) -> bool:
    """False for an Op written in Python by a user, which compiling would not speed up."""
    return type(getattr(op, "core_op", op)).__module__.startswith(("pytensor.", "pymc."))


def unbatched(graph: FunctionGraph) -> Any:
    """An Op of a vectorised graph that may give subsets different shapes; or None."""
    for node in graph.toposort():
        core = node.op.core_op if isinstance(node.op, Blockwise) else None
        if core and not hasattr(core, "gufunc_signature") and not batched_ops.implementation(node):
            return core
    return None


def to_numpy(graph: FunctionGraph) -> Callable[..., list[np.ndarray]]:
    """A function from the graph's inputs to its outputs.

    What only one branch of a switch needs is left out where no value takes that branch.
    """
    nodes, slots = graph.toposort(), {variable: i for i, variable in enumerate(graph.inputs)}
    for variable in [v for node in nodes for v in (*node.inputs, *node.outputs)] + graph.outputs:
        slots.setdefault(variable, len(slots))
    constants = [getattr(variable, "data", None) for variable in slots][len(graph.inputs) :]
    within = _by_branch(graph, nodes)

    def in_order(branch: Branch) -> Iterator[Any]:
        for node in within[branch]:
            yield from chain(in_order((*branch, (node, 1))), in_order((*branch, (node, 2))), [node])

    last_use = {v: node for node in in_order(()) for v in node.inputs if v not in graph.outputs}

    def program(branch: Branch) -> list[Any]:
        return [
            (
                _implementation(node),
                [slots[v] for v in node.inputs],
                [slots[v] for v in node.outputs],
                [slots[v] for v in node.inputs if last_use.get(v) is node],
                [(k, program(own)) for k in (1, 2) if within[own := (*branch, (node, k))]],
            )
            for node in within[branch]
        ]

    whole, returned = program(()), [slots[variable] for variable in graph.outputs]

    def evaluate(*inputs: np.ndarray) -> list[np.ndarray]:
        values: list[Any] = [*inputs, *constants]
        _run(whole, values)
        return [values[slot] for slot in returned]

    return evaluate


def _run(program: list[Any], values: list[Any]) -> None:
    for function, reads, writes, spent, branches in program:
        for k, own in branches:
            condition = values[reads[0]]
            if not condition.size or (condition.any() if k == 1 else not condition.all()):
                _run(own, values)
            else:  # the other stands in for it
                reads = [reads[0], reads[3 - k], reads[3 - k]]
        result = function(*[values[slot] for slot in reads])
        for slot, value in zip(writes, [result] if len(writes) == 1 else result, strict=True):
            values[slot] = value
        for slot in spent:  # freed memory is reused while it is still in cache
            values[slot] = None


def _by_branch(graph: FunctionGraph, nodes: list[Any]) -> dict[Branch, list[Any]]:
    """The nodes in order, each under the innermost branch that holds all its uses."""
    branches: dict[Any, Branch] = {}
    for node in reversed(nodes):
        uses = [
            branches[client] + ((client, k),) * _can_be_skipped(client, k)
            if client in branches
            else ()
            for output in node.outputs
            for client, k in graph.clients[output]
        ]
        common = takewhile(lambda level: len(set(level)) == 1, zip(*uses, strict=False))
        branches[node] = tuple(level[0] for level in common)
    within = defaultdict(list)
    for node in nodes:
        within[branches[node]].append(node)
    return within


def _can_be_skipped(node: Any, position: int) -> bool:
    """Whether an input is a branch of a switch whose shape the other two inputs settle."""
    if not (position and isinstance(getattr(node.op, "scalar_op", None), scalar.Switch)):
        return False
    others = (node.inputs[k].type.broadcastable for k in (0, 3 - position))
    return tuple(map(operator.and_, *others)) == node.outputs[0].type.broadcastable


def _implementation(node: Any) -> Callable[..., Any]:
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, Blockwise):
        return _blockwise(node)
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
    if isinstance(op, Max) and len(op.axis or ()) == 1 and node.inputs[0].dtype == "float64":
        return lambda x: _largest(x, op.axis[0])
    # An inner graph is run by a function with storage of its own.
    if isinstance(op, HasInnerGraph) or type(op).perform is Op.perform:
        return node_to_numba(node)
    return _performed(node)


def _performed(node: Any) -> Callable[..., Any]:
    node.op.prepare_node(node, None, None, "py")

    def perform(*inputs: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, inputs, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


def _elementwise(node: Any) -> Callable[..., Any]:
    op, dtype = node.op.scalar_op, node.outputs[0].dtype
    spec = getattr(op, "nfunc_spec", None)
    if type(op) is scalar.GammaLn and node.inputs[0].dtype in ("int32", "int64"):
        return _log_gamma_of_counts
    if is_from_library(op) and type(op).__name__ in _UFUNCS:
        ufunc = _UFUNCS[type(op).__name__]
    elif spec and spec[1:] == (len(node.inputs), 1):
        ufunc = import_func_from_string(spec[0])
    else:
        return node_to_numba(node) if is_from_library(op) else _performed(node)

    # PyTensor computes in the type of the result. NumPy would take the log of an int8 in half
    # precision, add two booleans with `or`, and overflow in a product that starts with int16.
    selects = isinstance(op, scalar.Switch | scalar.Second)
    if selects or dtype == "bool" or all(variable.dtype == dtype for variable in node.inputs):
        return lambda *inputs: np.asarray(ufunc(*inputs), dtype)
    return lambda *inputs: np.asarray(ufunc(*(np.asarray(x, dtype) for x in inputs)), dtype)


def _blockwise(node: Any) -> Callable[..., Any]:
    op, batch = node.op, node.op.batch_ndim(node)
    if (function := batched_ops.implementation(node)) is not None:
        if len(node.outputs) > 1:
            return function
        return lambda *inputs: np.asarray(function(*inputs), node.outputs[0].dtype)
    if spec := op.gufunc_spec or getattr(op.core_op, "gufunc_spec", None):
        return import_func_from_string(spec[0])
    core = _implementation(op._create_dummy_core_node(node.inputs))
    compiled = cache(lambda: node_to_numba(node))

    def in_turn(*inputs: np.ndarray) -> Any:
        shape = np.broadcast_shapes(*(x.shape[:batch] for x in inputs))
        if math.prod(shape) > _LONGEST_LOOP and is_from_library(op):
            return compiled()(*inputs)
        spread = [np.broadcast_to(x, shape + x.shape[batch:]) for x in inputs]
        results = [core(*(x[*at, ...] for x in spread)) for at in np.ndindex(shape)]
        columns = [results] if len(node.outputs) == 1 else zip(*results, strict=True)
        stacked = [np.reshape(column, shape + np.shape(column[0])) for column in columns]
        return stacked[0] if len(stacked) == 1 else stacked

    return in_turn
