"""Two LAPACK routines called through ctypes, which frees the GIL where SciPy's wrappers hold it.

Both work in place on the upper triangle of a C-ordered float64 matrix.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address


def cholesky(matrix: np.ndarray) -> bool:
    """Replace A by U, where A = U'U. False if A is not positive definite."""
    return _call("dpotrf", matrix)


def invert_from_cholesky(matrix: np.ndarray) -> bool:
    """Replace U by the inverse of U'U."""
    return _call("dpotri", matrix)


def _call(name: str, matrix: np.ndarray) -> bool:
    if not (matrix.dtype == float and matrix.flags.carray and matrix.shape == matrix.T.shape):
        raise ValueError("LAPACK needs a square, writeable, C-ordered float64 matrix.")
    size, info = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    _routine(name)(b"L", size, matrix.ctypes.data, size, ctypes.byref(info))
    return info.value == 0


@cache
def _routine(name: str) -> Callable[..., None]:
    signature = ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_void_p] * 4)
    return signature(get_cython_function_address("scipy.linalg.cython_lapack", name))
