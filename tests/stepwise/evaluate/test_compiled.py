"""The value alone, and the compiled evaluator of one subset, against the NumPy evaluator."""

import sys

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import INTERPRETED, by_site, flags_allowed
from plans import Dawdling

import mpbayes as mp
from mpbayes.spatial.nonstationary import reduction
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate.numba_backend import jitted, to_numba
from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.temporal import distribution
from mpbayes.temporal.kernels import periodic, stationary


@pytest.fixture
def objectives(monkeypatch):
    """The last objective that a fit evaluated, for each set of free variables."""
    seen, loss = {}, Objective.loss

    def recorded(self, *arguments, **options):
        if len(self.rows) > 2:  # not the check against PyMC
            seen[tuple(self.trace.free)] = self
        return loss(self, *arguments, **options)

    monkeypatch.setattr(Objective, "loss", recorded)
    return seen


def python_calls(function, *arguments):
    """The names of the Python functions that a call runs, once it is compiled."""
    function(*arguments)
    names, usual = [], sys.getprofile()
    sys.setprofile(lambda frame, event, _: event == "call" and names.append(frame.f_code.co_name))
    try:
        function(*arguments)
    finally:
        sys.setprofile(usual)
    # Numba looks up the type of each array that it hands back to Python.
    return set(names) - {function.py_func.__name__, "_numba_unpickle"}


def assert_compiled_agrees(objective, with_gradient=True):
    x = objective.probe()
    values, gradients = objective.loss(objective.lanes, x)
    assert np.isfinite(values).all()
    shared = objective.compiled(0, with_gradient)[0]
    for lane in objective.lanes:
        function, data = objective.compiled(lane, with_gradient)
        value, *gradient = function(x[:, lane].copy(), *data)
        assert function is shared
        assert len(gradient) == with_gradient
        np.testing.assert_allclose(value, values[lane], rtol=1e-10)
        if with_gradient:
            np.testing.assert_allclose(gradient[0], gradients[:, lane], rtol=1e-7, atol=1e-8)
    assert len(shared.signatures) == 1
    assert shared.targetoptions["nogil"]
    assert python_calls(shared, x[:, -1].copy(), *data) == set()


def regression(y, x):
    beta = pm.Normal("beta", 0, 5, shape=(2, 1))
    pm.Normal("y", beta[0] + beta[1] * x, pm.HalfNormal("sigma", 3), observed=y)


@pytest.fixture
def with_gaps(objectives):
    rng = np.random.default_rng(0)
    y, x = np.where(rng.random((2, 4, 30)) < 0.15, np.nan, rng.normal(size=(2, 4, 30)))
    with flags_allowed():
        by_site(regression, ["beta", "sigma"], y=y, x=x)
    (objective,) = objectives.values()
    assert objective.masking == "gaps"
    return objective


def test_the_value_alone_is_the_loss(with_gaps):
    x = with_gaps.probe()
    x[0, 1] = np.nan
    for part in ("all", "priors", "likelihood"):
        found = with_gaps.value(with_gaps.lanes, x, part)
        np.testing.assert_allclose(found, with_gaps.loss(with_gaps.lanes, x, part)[0], rtol=1e-12)
        assert np.isinf(found).tolist() == [False, True, False, False]


@pytest.mark.parametrize("with_gradient", [True, False])
def test_a_users_model_with_gaps(with_gaps, with_gradient):
    assert_compiled_agrees(with_gaps, with_gradient)


def test_other_compiled_code_can_call_it(with_gaps):
    function, data = with_gaps.compiled(2, with_gradient=False)
    x = with_gaps.probe()
    caller = numba.njit(lambda point, data: function(point, *data)[0].item(), nogil=True)
    assert caller(x[:, 2].copy(), data) == pytest.approx(with_gaps.value(with_gaps.lanes, x)[2])


def monthly(missing):
    rng = np.random.default_rng(1)
    values = rng.gamma(4, size=(2 if missing else 1, 96, 5))
    values[rng.random(values.shape) < missing] = np.nan
    coords = {"time": xr.date_range("2000", periods=96, freq="MS"), "x": ("site", np.arange(5.0))}
    return xr.DataArray(values, coords, ("member", "time", "site"))


BUILT_IN = {
    "sufficient statistics": ({"temporal": mp.ARMA(p=3, trend=True)}, 0, "phi"),
    "Kalman filter": ({"temporal": mp.ARMA(p=2, q=1)}, 0.05, "theta"),
    "periodic": ({"temporal": mp.ARMA(seasonal={"phi": 1})}, 0.05, "phi_seasonal"),
    "margin": ({"temporal": mp.ARMA(p=0), "margin": mp.Margin("gev", pool=None)}, 0, "margin_"),
    "nonstationary": ({"temporal": mp.ARMA(p=0), "spatial": mp.Nonstationary()}, 0, "noise"),
}


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.slow
def test_built_in_steps(name, objectives):
    parts, missing, variable = BUILT_IN[name]
    with flags_allowed():
        mp.DiagonalVARMA(**parts).fit(monthly(missing))
    assert_compiled_agrees(next(o for free, o in objectives.items() if variable in " ".join(free)))


def assert_native_agrees(op, *cases):
    """Each case is the arrays of one call."""
    inputs = [pt.tensor(shape=(None,) * np.ndim(array)) for array in cases[0]]
    graph = inputs, op(*inputs, return_list=True)
    native, in_python = jitted(*graph), pytensor.function(*graph, mode=INTERPRETED)
    for case in cases:
        arrays = [np.array(array, dtype=float) for array in case]
        for found, expected in zip(native(*arrays), in_python(*arrays), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
        assert python_calls(native, *arrays) == set()


@pytest.mark.slow
def test_every_branch_of_the_native_kernels():
    x = np.random.default_rng(0).normal(size=40)
    gappy = np.where(np.arange(40) % 7 == 3, np.nan, x)
    orders = [([], []), ([0.5, 0.2, -0.1], []), ([0.5, 0.2], [0.4]), ([1.5], []), ([1.5], [0.3])]
    cases = [(y, 1.3, phi, theta) for y in (x, gappy, x[:2]) for phi, theta in orders]
    assert_native_agrees(distribution._Loglik(), *cases)
    waves = (np.pi / 6, 0), (np.pi / 6, np.pi / 2)
    lags = [[0.3, 0.2, 0.1]], [[0.99, 0.05, 0]], [[1.2, 0.1, 0]]  # short, long, explosive
    cases = [(gappy, 1.3, phi, [0.2], waves, 5, steady) for phi in lags for steady in (0, 1)]
    assert_native_agrees(periodic._Loglik(), *cases)
    assert_native_agrees(stationary._ToPartial(), [[0.5, 0.2, -0.1]])
    chain = np.abs(x[:12]).reshape(3, 4)
    assert_native_agrees(reduction._Used(), (0.7, 30, 2, chain))
    assert_native_agrees(reduction._Directions(), (x[:4], 0.7, chain, x[:9]))


def test_an_op_in_python_is_seen_and_still_works():
    level, y = pt.dscalar(), pt.dvector()
    graph, arrays = ([level, y], Dawdling()(level, y)), (np.array(1.0), np.array([2.0, 4.0]))
    function = jitted(*graph)
    assert "perform" in python_calls(function, *arrays)
    assert not function.targetoptions.get("nogil")
    np.testing.assert_allclose(to_numba(*graph)(*arrays), [-5, 4])
