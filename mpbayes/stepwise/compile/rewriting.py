"""The rewrites that a graph goes through before it is evaluated."""

from collections.abc import Sequence
from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.shape import Shape, Shape_i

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
    return FunctionGraph(graph.inputs, inlined(graph.outputs), clone=True)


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
        inputs = [new.get(each, each) for each in node.inputs]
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
        inner = with_plain_shapes(core.inputs, inlined(inner_graph(core)))
        return vectorize_graph(inner, dict(zip(core.inputs, node.inputs, strict=True)))
    return node.outputs


def with_plain_shapes(inputs: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """PyTensor knows that all subsets have one ``shape``, but not one ``Shape_i``."""
    graph = FunctionGraph(list(inputs), list(outputs), clone=True, copy_inputs=False)
    for node in graph.toposort():
        if isinstance(node.op, Shape_i):
            graph.replace(node.outputs[0], Shape()(node.inputs[0])[node.op.i])
    return graph.outputs
