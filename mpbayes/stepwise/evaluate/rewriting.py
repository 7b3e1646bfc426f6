"""The rewrites that a graph goes through before it is evaluated."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, optdb
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import _vectorize_node, clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor

from mpbayes.stepwise.compat import inner_graph, pm

_FOR_NUMPY = RewriteDatabaseQuery(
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


def for_numpy(inputs: Sequence[Any], outputs: Sequence[Any]) -> FunctionGraph:
    """The graph after PyTensor's simplifying and stabilising rewrites."""
    graph = FunctionGraph(list(inputs), list(outputs), clone=True)
    Mode(linker="py", optimizer=_FOR_NUMPY, db=optdb).optimizer.rewrite(graph)
    outputs = inlined(graph.outputs)
    return graph if outputs == graph.outputs else FunctionGraph(graph.inputs, outputs, clone=True)


def as_tensor(variable: Any) -> Any:
    """Also for one of `pymc.dims`, which has labelled axes."""
    return pt.as_tensor(getattr(variable, "values", variable))


def unlabelled(inputs: list[Any], graphs: list[Any]) -> tuple[list[Any], list[Any]]:
    """The inputs and graphs of a model written with `pymc.dims`, as plain tensors throughout."""
    if not any(hasattr(variable.type, "dims") for variable in ancestors(graphs)):
        return inputs, graphs
    xtensor = import_module("pytensor.xtensor")
    plain = [as_tensor(each).type() if hasattr(each.type, "dims") else each for each in inputs]
    labelled = {
        old: xtensor.as_xtensor(new, dims=old.type.dims)
        for old, new in zip(inputs, plain, strict=True)
        if old is not new
    }
    return plain, lowered(clone_replace(graphs, labelled))


def lowered(graphs: list[Any]) -> list[Any]:
    """With operations on labelled axes turned into plain ones."""
    if not any(hasattr(variable.type, "dims") for variable in ancestors(graphs)):
        return graphs
    xtensor, held = import_module("pytensor.xtensor"), {}
    for root in graph_inputs(graphs):
        if hasattr(root.type, "dims") and isinstance(root, Constant | SharedVariable):
            values = root.data if isinstance(root, Constant) else root.get_value()
            held[root] = xtensor.as_xtensor(
                pytensor.shared(values, shape=root.type.shape), root.type.dims
            )
    plain = clone_replace(list(map(as_tensor, graphs)), held)
    return list(rewrite_graph(plain, include=("lower_xtensor",), exclude=("constant_folding",)))


def smoothed(logp: Any) -> Any:
    """The log density with -inf for invalid parameters in place of an exception."""
    to_switch = in2out(pm.logprob.utils.local_check_parameter_to_ninf_switch)
    return pm.pytensorf.rewrite_pregrad(
        rewrite_graph(clone_replace(logp), include=(), custom_rewrite=to_switch)
    )


def unchecked(graphs: list[Any]) -> list[Any]:
    """Without the checks of parameters, through which one bad entry spoils all the others."""
    remove = in2out(pm.logprob.utils.local_remove_check_parameter)
    return list(rewrite_graph(clone_replace(graphs), include=(), custom_rewrite=remove))


def inlined(graphs: Sequence[Any]) -> list[Any]:
    """With each Op that wraps a graph replaced by that graph."""
    new: dict[Any, Any] = {}
    for node in toposort(graphs):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        rebuilt = node
        if any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            rebuilt = node.clone_with_new_inputs(inputs, strict=False)
        new |= zip(node.outputs, _unwrapped(rebuilt), strict=True)
    return [new.get(graph, graph) for graph in graphs]


def _unwrapped(node: Any) -> list[Any]:
    if isinstance(node.op, OpFromGraph):
        return inlined(inner_graph(node))
    if isinstance(node.op, Blockwise) and isinstance(node.op.core_op, OpFromGraph):
        core = node.op._create_dummy_core_node(node.inputs)
        inner = inlined(inner_graph(core))
        return vectorised(inner, dict(zip(core.inputs, node.inputs, strict=True)))
    return node.outputs


def vectorised(graphs: Sequence[Any], batched: Mapping[Any, Any]) -> list[Any]:
    """As PyTensor's ``vectorize_graph``, but all subsets share one shape.

    PyTensor would give each a copy of it, which takes seconds to rewrite away.
    """
    new = dict(batched)
    for node in toposort(graphs, blockers=list(batched)):
        if not any(variable in new for variable in node.inputs):
            continue
        inputs = [new.get(variable, variable) for variable in node.inputs]
        grown = [
            getattr(a, "ndim", 0) > getattr(b, "ndim", 0)
            for a, b in zip(inputs, node.inputs, strict=True)
        ]
        if isinstance(node.op, Shape | Shape_i):
            axes = range(inputs[0].ndim - node.inputs[0].ndim, inputs[0].ndim)
            lengths = [pt.shape(inputs[0])[axis] for axis in axes]
            is_whole = isinstance(node.op, Shape)
            outputs = [MakeVector("int64")(*lengths) if is_whole else lengths[node.op.i]]
        elif not any(grown):
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        elif _has_slices(node) and not any(grown[1 + isinstance(node.op, AdvancedIncSubtensor) :]):
            outputs = vectorised([_by_position(node)], {k: new[k] for k in node.inputs if k in new})
        else:
            made = _vectorize_node(node.op, node, *inputs)
            outputs = getattr(made, "outputs", made)
        new |= zip(node.outputs, outputs, strict=True)
    return [new.get(graph, graph) for graph in graphs]


def _has_slices(node: Any) -> bool:
    is_index = isinstance(node.op, AdvancedSubtensor | AdvancedIncSubtensor)
    return is_index and not all(isinstance(each.type, pt.TensorType) for each in node.inputs)


def _by_position(node: Any) -> Any:
    """The same indexing on the flattened array. Older PyTensor cannot batch a slice as an input."""
    updating, x = isinstance(node.op, AdvancedIncSubtensor), node.inputs[0]
    numbers = pt.arange(x.size).reshape(x.shape, ndim=x.ndim)
    positions = AdvancedSubtensor()(numbers, *node.inputs[1 + updating :])
    if not updating:
        return x.ravel()[positions]
    update = pt.set_subtensor if node.op.set_instead_of_inc else pt.inc_subtensor
    values = pt.broadcast_to(node.inputs[1], positions.shape).ravel()
    return update(x.ravel()[positions.ravel()], values).reshape(x.shape, ndim=x.ndim)
