"""Handing a graph to PyTensor's own compiled backend."""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from numba.core.errors import NumbaError
from pytensor.compile.mode import Mode

from mpbayes.stepwise.compat import one_at_a_time

INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def to_numba(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """What Numba cannot compile is left to PyTensor's interpreter."""
    function = _compiled(inputs, outputs, "NUMBA")
    lock = threading.Lock()  # a PyTensor function keeps its arguments in shared storage

    def call(*arrays: Any) -> list[np.ndarray]:
        nonlocal function
        given = [
            np.require(a, None, ["C", "W", "A"]) if isinstance(a, np.ndarray) else a for a in arrays
        ]
        with lock:
            try:
                return function(*given)
            except NumbaError:  # it compiles at the first call
                function = _compiled(inputs, outputs, INTERPRETED)
                return function(*given)

    return call


def node_to_numba(node: Any) -> Callable[..., Any]:
    """One operation of a graph that is otherwise left to NumPy."""
    varying = [k for k, each in enumerate(node.inputs) if not hasattr(each, "data")]
    inputs = [each.type() if k in varying else each for k, each in enumerate(node.inputs)]
    function = to_numba([inputs[k] for k in varying], node.clone_with_new_inputs(inputs).outputs)

    def call(*arrays: Any) -> Any:
        results = function(*(arrays[k] for k in varying))
        return results[0] if len(results) == 1 else results

    return call


def _compiled(inputs: Sequence[Any], outputs: Sequence[Any], mode: Any) -> Any:
    with one_at_a_time, warnings.catch_warnings():
        # A Python Op inside the graph is slow, but the user chose it and it works.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return pytensor.function(list(inputs), list(outputs), mode=mode, on_unused_input="ignore")
