"""The NumPy backend against PyTensor's own interpreter."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import INTERPRETED

from mpbayes.stepwise.compile.batch import BatchFunction

EXPRESSIONS = {
    "arithmetic": lambda v, m: (v * 2 * m[0] + v + 1) / m[1] ** 2,
    "special": lambda v, m: pt.softplus(v) + pt.gammaln(v**2) + pt.log1mexp(-(v**2)) + pt.erf(v),
    "casts": lambda v, m: pt.exp((v > 0).astype("int8")) * v + (v > 0).sum() + pt.clip(v, -1, 1),
    "products": lambda v, m: m @ v + v @ m + (pt.outer(v, v) @ v),
    "joins": lambda v, m: pt.concatenate([v[::-1], m[0], pt.stack([v[0], m[0, 0]])]) ** 2,
    "indexing": lambda v, m: pt.set_subtensor(v[1:], m[0, 1:] * v[0])[[2, 0, 2]] * pt.cumsum(v),
    "reductions": lambda v, m: pt.logsumexp(v * m, axis=1) + v.max() + v.prod() + v.std(),
    "algebra": lambda v, m: pt.linalg.solve(pt.linalg.cholesky(m @ m.T + pt.diag(v**2)), v),
}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_gradients_of_a_batch(name, shared):
    v, m = pt.dvector("v"), pt.dmatrix("m")
    value = EXPRESSIONS[name](v, m)
    outputs = [value, pytensor.grad(value.sum(), v)]
    rng = np.random.default_rng(0)
    vs, ms = rng.normal(size=(4, 3)), rng.normal(size=(4, 3, 3))
    batch = BatchFunction([v, m], outputs, [True, not shared], "some")
    results = batch(4, [vs, ms[0] if shared else ms])
    single = pytensor.function([v, m], outputs, mode=INTERPRETED, on_unused_input="ignore")
    for row in range(4):
        for found, expected in zip(results, single(vs[row], ms[0 if shared else row]), strict=True):
            np.testing.assert_allclose(found[row], expected, rtol=1e-6)
