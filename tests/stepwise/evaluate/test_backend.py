"""The NumPy backend against PyTensor's own interpreter."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import INTERPRETED
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mpbayes.stepwise.evaluate import numpy_backend
from mpbayes.stepwise.evaluate.vectorize import BatchFunction

ROWS = 4
LINALG = pt.linalg


def definite(v, m):
    return m @ m.T + pt.diag(1 + v**2)


def large(v, m):
    return LINALG.kron(definite(v, m), np.eye(5) + 0.1)


EXPRESSIONS = {
    "arithmetic": lambda v, m, i: (v * 2 * m[0] + v + 1) / m[1] ** 2,
    "special": lambda v, m, i: pt.softplus(v) + pt.gammaln(v**2) + pt.log1mexp(-(v**2)) + pt.erf(v),
    "casts": lambda v, m, i: pt.exp((v > 0).astype("int8")) * v + (v > 0).sum() + pt.clip(v, -1, 1),
    "products": lambda v, m, i: m @ v + v @ m + (pt.outer(v, v) @ v),
    "joins": lambda v, m, i: pt.concatenate([v[::-1], m[0], pt.stack([v[0], m[0, 0]])]) ** 2,
    "fills": lambda v, m, i: pt.alloc(v, 2, m.shape[0], 3) * m + pt.alloc(v[0], 3),
    "slices": lambda v, m, i: pt.set_subtensor(v[1:], m[0, 1:] * v[0])[[2, 0, 2]] * pt.cumsum(v),
    "own indices": lambda v, m, i: v[i] ** 2 + (m * v)[i, i[::-1]] + (m * v)[:, i].sum(axis=0),
    "own updates": lambda v, m, i: pt.inc_subtensor(v[i], v[0] * m[0, 0]) * v[i[0]],
    "own slices": lambda v, m, i: (
        (v[i[0] :] ** 2).sum() + pt.split(v, [i[1] % 3, 3 - i[1] % 3], n_splits=2)[0].sum()
    ),
    "masks": lambda v, m, i: (v[m[0] > 0] ** 2).sum(),
    "reductions": lambda v, m, i: pt.logsumexp(v * m, axis=1) + v.max() + v.prod() + v.std(),
    "softmax": lambda v, m, i: (
        pt.special.softmax(v * m, axis=0) * m + pt.special.log_softmax(v, axis=-1) ** 2
    ),
    "shapes": lambda v, m, i: (v * m).reshape((-1,))[: v.shape[0]] / v.shape[0] + pt.tril(v * m),
    "solve": lambda v, m, i: LINALG.solve(LINALG.cholesky(definite(v, m)), v),
    "triangles": lambda v, m, i: (
        LINALG.solve_triangular(m + pt.diag(v), m, lower=False)
        + LINALG.solve_triangular(m, v, lower=True, unit_diagonal=True)
    ),
    "upper root": lambda v, m, i: LINALG.cho_solve(
        (LINALG.cholesky(definite(v, m), lower=False), False), v
    ),
    "large": lambda v, m, i: LINALG.solve_triangular(
        LINALG.cholesky(large(v, m)), pt.tile(v, 5), lower=True
    ),
    "determinants": lambda v, m, i: LINALG.det(definite(v, m)) * LINALG.inv(definite(v, m)),
}


def assert_agrees(inputs, outputs, arrays, repeated, rtol=1e-6):
    single = pytensor.function(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")
    given = [array if own else array[0, ...] for array, own in zip(arrays, repeated, strict=True)]
    with np.errstate(all="ignore"):
        results = BatchFunction(inputs, outputs, repeated, "some")(ROWS, given)
        for row in range(ROWS):
            expected = single(*(a[row * own] for a, own in zip(arrays, repeated, strict=True)))
            for found, wanted in zip(results, expected, strict=True):
                assert found.dtype == wanted.dtype
                np.testing.assert_allclose(found[row], wanted, rtol=rtol, atol=rtol / 100)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_gradients_of_a_batch(name, shared):
    v, m, i = pt.dvector("v"), pt.dmatrix("m"), pt.lvector("i")
    value = EXPRESSIONS[name](v, m, i)
    rng = np.random.default_rng(0)
    arrays = (
        rng.normal(size=(ROWS, 3)),
        rng.normal(size=(ROWS, 3, 3)),
        rng.integers(-3, 3, (ROWS, 5)),
    )
    outputs = [value]
    with suppress(NotImplementedError):  # older PyTensor has no gradient of cho_solve
        outputs.append(pytensor.grad(value.sum(), v))
    assert_agrees([v, m, i], outputs, arrays, [True, not shared, not shared])


UNARY = [
    *(getattr(pt, name) for name in (
        "abs", "sign", "floor", "ceil", "exp", "expm1", "log", "log1p", "sqrt", "square", "sin",
        "arctan", "tanh", "erf", "erfc", "gammaln", "sigmoid", "softplus", "reciprocal", "isnan",
        "zeros_like", "round_half_away_from_zero", "tri_gamma",
    )),
    lambda x: x.astype("int32"),
    lambda x: x.astype("bool"),
    lambda x: x[::-1],
    lambda x: x.sum(keepdims=True),
    lambda x: x.mean(keepdims=True),
    lambda x: x.max(keepdims=True),
    lambda x: x.all(keepdims=True),
    lambda x: pt.argmax(x, keepdims=True),
    lambda x: pt.sort(x),
]  # fmt: skip
BINARY = [
    pt.add, pt.mul, pt.true_div, pt.maximum, pt.minimum, pt.arctan2, pt.eq, pt.neq, pt.lt, pt.ge,
]  # fmt: skip
TERNARY = [pt.add, pt.mul, pt.switch, pt.clip]
DTYPES = ["bool", "uint8", "int8", "int16", "int32", "int64", "float32", "float64"]


@settings(max_examples=300)
@given(
    st.sampled_from([(f, n) for n, fs in enumerate([UNARY, BINARY, TERNARY], 1) for f in fs]),
    st.lists(st.tuples(st.sampled_from(DTYPES), st.booleans()), min_size=3, max_size=3),
    st.integers(0, 999),
)
def test_any_operation_on_any_types(operation, kinds, seed):
    (function, count), rng = operation, np.random.default_rng(seed)
    dtypes, repeated = zip(*kinds[:count], strict=True)
    inputs = [pt.vector(dtype=dtype) for dtype in dtypes]
    try:
        output = function(*inputs)
    except (TypeError, ValueError, NotImplementedError):  # PyTensor refuses these types
        assume(False)
    assume(function is not pt.softplus or dtypes[0] not in ("bool", "uint8"))  # it negates them
    # Large enough for the product of two to overflow a narrow integer, if a float is coming.
    reach = 120 if output.dtype.startswith("float") and count > 1 else 5
    arrays = [
        (rng.random((ROWS, 6)) < 0.6 if dtype == "bool" else rng.uniform(0.3, reach, (ROWS, 6)))
        * (rng.choice([-1, 1], (ROWS, 6)) if dtype[0] in "if" else 1)
        for dtype in dtypes
    ]
    arrays = [array.astype(dtype) for array, dtype in zip(arrays, dtypes, strict=True)]
    if count == 3 and function in (pt.add, pt.mul):
        # The interpreter of some versions makes the very mistake; the compiled backends do not.
        wide = [array.astype(output.dtype) for array in arrays]
        expected = (
            np.prod(wide, 0, output.dtype) if function is pt.mul else np.sum(wide, 0, output.dtype)
        )
        (found,) = BatchFunction(inputs, [output], [True] * 3, "some")(ROWS, arrays)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-4)
    else:
        assert_agrees(inputs, [output], arrays, repeated, rtol=1e-4)


def test_a_matrix_that_is_not_definite_spoils_only_its_own_subset():
    m = pt.dmatrix()
    for size in (2, 15):
        matrices = np.array([np.eye(size), -np.eye(size), 4 * np.eye(size)])
        (roots,) = BatchFunction([m], [LINALG.cholesky(m)], [True], "some")(3, [matrices])
        np.testing.assert_array_equal(roots[:, 0, 0], [1, np.nan, 2])


@pytest.mark.parametrize("longest_loop", [0, 1000])
def test_threads_share_a_function_but_no_storage(longest_loop, monkeypatch):
    monkeypatch.setattr(numpy_backend, "_LONGEST_LOOP", longest_loop)
    m = pt.dmatrix()
    function = BatchFunction([m], [LINALG.solve(m, m[0] ** 2)], [True], "some")
    batches = np.random.default_rng(0).normal(size=(40, 50, 3, 3))
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda batch: function(50, [batch])[0], batches))
    finally:
        sys.setswitchinterval(usual)
    expected = np.linalg.solve(batches, batches[:, :, 0, :, None] ** 2)[..., 0]
    np.testing.assert_allclose(found, expected, rtol=1e-7)
