"""What differs between PyMC 5 on Python 3.11 and PyMC 6. The package imports ``pm`` from here."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

with warnings.catch_warnings():
    # PyMC 5 imports an ArviZ that announces its successor, which Python 3.11 cannot use.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    warnings.filterwarnings("ignore", ".* from 'pytensor.ifelse'", DeprecationWarning)  # PyMC 6.3
    import pymc as pm

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace

from mpbayes.compute.threads import Turn

Model: TypeAlias = pm.Model
Tensor: TypeAlias = pt.TensorVariable

# PyTensor changes global settings while it builds or rewrites a graph, and ArviZ turns all
# warnings off while it judges chains.
one_at_a_time = Turn()

_PYMC_5 = pm.__version__.startswith("5.")

linalg = import_module("pytensor.tensor." + ("slinalg" if _PYMC_5 else "linalg"))

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Without the lock that Python 3.11 shares among instances: it deadlocks with ours."""

        def __init__(self, function: Any) -> None:
            super().__init__(function)
            self.lock = nullcontext()


class DifferentiableOp(Op):
    """An Op that defines its gradient as ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def standard_normals(rng: Any, size: Any) -> tuple[Any, Any]:
    """The generator's next state, and the draws."""
    if _PYMC_5:
        return tuple(pt.random.normal(size=size, rng=rng).owner.outputs)
    return pt.random.normal(size=size, rng=rng, return_next_rng=True)


def for_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """A DataTree; or the InferenceData that the ArviZ of PyMC 5 needs, as `pm.sample` gives."""
    if _PYMC_5:
        return import_module("arviz").InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def pareto_smoothed(log_weights: Any) -> tuple[Any, Any]:
    """ArviZ's smoothed log weights (row, draw), and its Pareto k by row."""
    with np.errstate(all="ignore"):
        if _PYMC_5:
            return import_module("arviz").psislw(log_weights)
        return import_module("arviz_stats.base").array_stats.psislw(-log_weights)


def inner_graph(node: Any) -> list[Any]:
    """The outputs of an OpFromGraph's node, as the graph that it wraps."""
    given = dict(zip(node.op.fgraph.inputs, node.inputs, strict=True))
    if _PYMC_5:
        return clone_replace(node.op.inner_outputs, given, rebuild_strict=False)
    return node.op.fgraph.bind(given)


def index_of(op: Any, inputs: Sequence[Any]) -> tuple[Any, ...]:
    """The index of an indexing Op, from those of its inputs that hold parts of it."""
    if not _PYMC_5:
        return tuple(pt.subtensor.unflatten_index_variables(inputs, op.idx_list))
    if hasattr(op, "idx_list"):
        return tuple(pt.subtensor.indices_from_subtensor(inputs, op.idx_list))
    return tuple(inputs)
