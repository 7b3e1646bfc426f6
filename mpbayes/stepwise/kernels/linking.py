"""Calling a kernel from other compiled code by its address."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from llvmlite.binding import add_symbol
from numba.core import cgutils
from numba.core.types.containers import BaseTuple
from numba.core.types.npytypes import Array
from numba.extending import intrinsic


def linked(kernel: Any, version: str, arrays: Sequence[tuple[str, int]]) -> tuple[Any, str]:
    """A Numba function that calls a kernel on arrays of these (dtype, ndim); and its cache key.

    Numba would copy the kernel into each caller and optimise it again, which takes seconds for
    every graph. Here a caller holds only a symbol, which each process binds before it loads one.
    """
    taken = tuple(
        Array(numba.from_dtype(np.dtype(dtype)), ndim, "A", readonly=True) for dtype, ndim in arrays
    )
    kernel.compile(taken)
    compiled = kernel.overloads[taken]
    returned = compiled.signature.return_type
    symbol = "mpbayes_" + hashlib.sha256(f"{version} {taken} {returned}".encode()).hexdigest()
    add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    @intrinsic
    def by_symbol(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention = context.call_conv
            declared = convention.get_function_type(returned, taken)
            function = cgutils.get_or_insert_function(builder.module, declared, symbol)
            given = cgutils.unpack_tuple(builder, values[0])
            status, result = convention.call_function(builder, function, returned, taken, given)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return returned(BaseTuple.from_types(taken)), generate

    def call(*arguments: Any) -> Any:
        return by_symbol(arguments)

    return numba.njit(call, no_cpython_wrapper=True, no_cfunc_wrapper=True), symbol
