"""Handing a graph to PyTensor's own compiled backend."""

import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pytensor
from numba.core.errors import NumbaError
from pytensor.compile.mode import Mode
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
from pytensor.link.numba.dispatch.basic import numba_njit

from mpbayes.stepwise.compat import one_at_a_time

INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def jitted(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """The graph as a Numba function of `arguments`, which other Numba code can call.

    Unless an Op needs Python, it keeps no state and releases the GIL.
    """
    function = _compiled(inputs, outputs, "NUMBA").vm.jit_fn
    if function.py_func not in CACHED_SRC_FUNCTIONS:  # PyTensor caches no graph that calls Python
        return function
    CACHED_SRC_FUNCTIONS[function.py_func] += "_nogil"  # Numba's own key leaves options out
    return numba_njit(function.py_func, final_function=True, cache=True, nogil=True)


def arguments(inputs: Sequence[Any], arrays: Sequence[Any]) -> list[Any]:
    """Checked, as compiled code checks nothing; and of one layout, so that it compiles once."""
    given = [variable.type.filter(array) for variable, array in zip(inputs, arrays, strict=True)]
    return [np.require(a, None, ["C", "W", "A"]) if isinstance(a, np.ndarray) else a for a in given]


def to_numba(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """What Numba cannot compile is left to PyTensor's interpreter."""
    function = jitted(inputs, outputs)
    stateless = function if function.targetoptions.get("nogil") else None
    lock = threading.Lock()  # in Python, PyTensor keeps arguments in shared storage

    def call(*arrays: Any) -> list[np.ndarray]:
        nonlocal function
        chosen, given = function, arguments(inputs, arrays)
        try:
            with nullcontext() if chosen is stateless else lock:
                return chosen(*given)
        except NumbaError:  # it compiles at the first call
            function = _compiled(inputs, outputs, INTERPRETED)
            with lock:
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
