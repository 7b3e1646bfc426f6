"""Operations of PyTensor on many subsets at once, where its own would loop over them in Python.

Each takes the core Op, the number of leading batch axes, and inputs that all have those axes.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
import scipy
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import special, subtensor
from pytensor.tensor.basic import Alloc, Join, MakeVector, Split
from pytensor.tensor.math import Dot

from mpbayes.stepwise.compat import index_of, linalg

Function = Callable[..., Any]
Shared = Collection[int] | slice

_LARGEST_BY_HAND = 12  # order of a matrix up to which a loop over its rows beats LAPACK's
_implementations: dict[type, tuple[Function, Shared]] = {}


def register(*kinds: type, shared: Shared = ()) -> Callable[[Function], Function]:
    """``shared`` are the inputs that must be the same for all subsets, as they set a shape."""

    def add(function: Function) -> Function:
        _implementations.update(dict.fromkeys(kinds, (function, shared)))
        return function

    return add


def implementation(node: Any) -> Function | None:
    """The function for a Blockwise node, if there is one."""
    op, batch = node.op.core_op, node.op.batch_ndim(node)
    if isinstance(op, _INDEXING + _UPDATING):
        return partial(_by_index, op, batch) if _has_fixed_layout(node, batch) else None
    kind = next((kind for kind in type(op).__mro__ if kind in _implementations), None)
    if kind is None:
        return None
    function, shared = _implementations[kind]
    fixed = node.inputs[shared] if isinstance(shared, slice) else [node.inputs[k] for k in shared]
    return partial(function, op, batch) if all(_is_shared(v, batch) for v in fixed) else None


def _is_shared(variable: Any, batch: int) -> bool:
    return all(variable.type.broadcastable[:batch])


def _spread(batch: int, *arrays: np.ndarray) -> list[np.ndarray]:
    shape = np.broadcast_shapes(*(array.shape[:batch] for array in arrays))
    return [np.broadcast_to(array, shape + array.shape[batch:]) for array in arrays]


@register(ViewOp)
def _view(op: Any, batch: int, x: np.ndarray) -> np.ndarray:
    return x


@register(CheckAndRaise)
def _checked(op: Any, batch: int, x: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
    if not all(condition.all() for condition in conditions):
        raise op.exc_type(op.msg)
    return _spread(batch, x, *conditions)[0]


@register(Dot)
def _dot(op: Any, batch: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # One large product in place of many small ones, where either side is shared.
    if b.size == b.shape[-2] * b.shape[-1] and a.size:
        return (a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])).reshape(*a.shape[:-1], -1)
    if a.size == a.shape[-2] * a.shape[-1] and b.size:
        return _dot(op, batch, b.mT, a.mT).mT
    return a @ b


@register(MakeVector)
def _make_vector(op: Any, batch: int, *entries: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*entries), axis=-1).astype(op.dtype, copy=False)


@register(Alloc, shared=slice(1, None))
def _alloc(op: Any, batch: int, x: np.ndarray, *lengths: np.ndarray) -> np.ndarray:
    x = np.expand_dims(x, tuple(range(batch, 2 * batch + len(lengths) - x.ndim)))
    return np.broadcast_to(x, (*x.shape[:batch], *(each.flat[0] for each in lengths)))


@register(Join)
def _join(op: Any, batch: int, *inputs: np.ndarray) -> np.ndarray:
    axis, parts = (op.axis, inputs) if hasattr(op, "axis") else (inputs[0].flat[0], inputs[1:])
    return np.concatenate(_spread(batch, *parts), axis=axis + batch * (axis >= 0))


@register(Split, shared=slice(1, None))
def _split(op: Any, batch: int, x: np.ndarray, *rest: np.ndarray) -> Any:
    axis = op.axis if hasattr(op, "axis") else rest[0].flat[0]
    parts = np.split(x, np.cumsum(rest[-1].ravel()[:-1]), axis=axis + batch * (axis >= 0))
    return parts[0] if len(parts) == 1 else parts


if hasattr(special, "SoftmaxGrad"):  # later versions of PyTensor spell it out

    @register(special.SoftmaxGrad)
    def _softmax_gradient(op: Any, batch: int, slope: np.ndarray, shares: np.ndarray) -> np.ndarray:
        core = np.arange(batch, shares.ndim)
        axes = tuple(core if op.axis is None else core[np.atleast_1d(op.axis)])
        return (slope - (slope * shares).sum(axes, keepdims=True)) * shares


@register(linalg.Cholesky)
def _cholesky(op: Any, batch: int, a: np.ndarray) -> np.ndarray:
    """NaN for a matrix that is not positive definite."""
    a = a if op.lower else a.mT
    root = np.zeros(a.shape, np.result_type(a, np.float32))
    if a.shape[-1] > _LARGEST_BY_HAND:
        (factorise,) = scipy.linalg.get_lapack_funcs(["potrf"], [root])
        for index in np.ndindex(a.shape[:-2]):
            factor, failure = factorise(a[index], lower=True)
            root[index] = np.nan if failure else factor
        return root if op.lower else root.mT
    for j in range(a.shape[-1]):
        column = a[..., j:, j] - np.einsum("...ik,...k->...i", root[..., j:, :j], root[..., j, :j])
        root[..., j:, j] = column / np.sqrt(np.where(column[..., :1] > 0, column[..., :1], np.nan))
    root[np.isnan(root[..., -1, -1])] = np.nan
    return root if op.lower else root.mT


def _substituted(a: np.ndarray, b: np.ndarray, lower: bool, unit: bool = False) -> np.ndarray:
    """Solves triangular systems with matrices ``b``."""
    size, batch = a.shape[-1], np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    x = np.empty((*batch, *b.shape[-2:]), np.result_type(a, b, np.float32))
    if size > _LARGEST_BY_HAND and math.prod(batch) < size:
        (solve,) = scipy.linalg.get_lapack_funcs(["trtrs"], [x])
        a, b = _spread(len(batch), a, b)
        for index in np.ndindex(batch):
            solved, failure = solve(a[index], b[index], lower=lower, unitdiag=unit)
            x[index] = np.nan if failure else solved
        return x
    for i in range(size) if lower else reversed(range(size)):
        done = slice(i) if lower else slice(i + 1, size)
        rest = b[..., i, :] - np.einsum("...k,...kj->...j", a[..., i, done], x[..., done, :])
        x[..., i, :] = rest if unit else rest / a[..., i, i, None]
    return x


def _solver(solve: Callable[[Any, np.ndarray, np.ndarray], np.ndarray]) -> Function:
    """Lets a solver of matrices take vectors. Those that share one matrix are solved together."""

    def function(op: Any, batch: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if op.b_ndim == 2:
            return solve(op, a, b)
        if a.shape[-3] == 1:
            return solve(op, a[..., 0, :, :], b.mT).mT
        return solve(op, a, b[..., None])[..., 0]

    return function


@register(linalg.SolveTriangular)
@_solver
def _solve_triangular(op: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _substituted(a, b, op.lower, op.unit_diagonal)


@register(linalg.CholeskySolve)
@_solver
def _cholesky_solve(op: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    root = a if op.lower else a.mT
    return _substituted(root.mT, _substituted(root, b, lower=True), lower=False)


_INDEXING = tuple(
    getattr(subtensor, name)
    for name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    if hasattr(subtensor, name)
)
_UPDATING = tuple(
    getattr(subtensor, name)
    for name in ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
    if hasattr(subtensor, name)
)


def _has_fixed_layout(node: Any, batch: int) -> bool:
    """Whether the indices are shared, or else whole numbers, so that the result has one shape."""
    op = node.op.core_op
    inputs = node.inputs[1 + isinstance(op, _UPDATING) :]
    if not all(hasattr(variable, "dtype") or isinstance(variable, Constant) for variable in inputs):
        return False
    for entry in index_of(op, inputs):
        if isinstance(entry, slice):
            ends = [e for e in (entry.start, entry.stop, entry.step) if hasattr(e, "type")]
            if not all(_is_shared(end, batch) for end in ends):
                return False
        elif getattr(entry, "dtype", "bool") == "bool" and not _is_shared(entry, batch):
            return False
    return True


def _by_index(op: Any, batch: int, x: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
    """Indexes each subset by flat positions, which NumPy's own rules work out."""
    updating = isinstance(op, _UPDATING)
    indices, core = inputs[updating:], x.shape[batch:]
    flat = np.arange(math.prod(core)).reshape(core)
    if all(math.prod(index.shape[:batch]) == 1 for index in indices):
        positions = flat[index_of(op, [index[(0,) * batch] for index in indices])]
        if not updating:
            return x.reshape(*x.shape[:batch], -1).take(positions, axis=-1)
        positions = positions[(None,) * batch]
    else:
        positions = _own_positions(op, batch, flat, _spread(batch, *indices))
    x, positions = _spread(batch, x, positions, *inputs[:updating])[:2]
    rows = np.arange(math.prod(x.shape[:batch])).reshape(x.shape[:batch])
    positions = positions + flat.size * np.expand_dims(rows, tuple(range(batch, positions.ndim)))
    if not updating:
        return x.ravel()[positions]
    lacking = tuple(range(batch, batch + positions.ndim - inputs[0].ndim))
    y, result = np.broadcast_to(np.expand_dims(inputs[0], lacking), positions.shape), x.flatten()
    if op.set_instead_of_inc:
        result[positions] = y
    elif getattr(op, "ignore_duplicates", False):
        result[positions] += y
    else:
        np.add.at(result, positions.ravel(), y.ravel())
    return result.reshape(x.shape)


def _own_positions(op: Any, batch: int, flat: np.ndarray, indices: list[np.ndarray]) -> np.ndarray:
    shape = indices[0].shape[:batch]
    entries = index_of(op, indices)
    if all(isinstance(entry, np.ndarray) and entry.dtype.kind in "iu" for entry in entries):
        ndim = max(entry.ndim for entry in entries)
        lacking = [tuple(range(batch, batch + ndim - entry.ndim)) for entry in entries]
        return flat[tuple(map(np.expand_dims, entries, lacking))]
    each = [flat[index_of(op, [index[at] for index in indices])] for at in np.ndindex(shape)]
    return np.reshape(each, (*shape, *each[0].shape))
