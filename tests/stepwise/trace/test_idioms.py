"""Models as PyMC's users write them, against PyMC's own density on real arrays."""

import re

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import INTERPRETED, flags_allowed, global_data, station_data
from scipy import special

import mpbayes as mp
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate import numpy_backend, program
from mpbayes.stepwise.trace import tracer
from mpbayes.stepwise.trace.check import Reference
from mpbayes.stepwise.trace.job import job_named

SITES, STEPS = 6, 40
RNG = np.random.default_rng(0)
Y = RNG.gamma(2, 1, (SITES, STEPS)) + np.arange(SITES)[:, None] / 5
Y[3, :5] = 0  # only this site has zeros, and it is neither the first nor the last
DATA = xr.Dataset(
    {
        "y": (("site", "time"), Y),
        "X": (("time", "coef"), RNG.normal(size=(STEPS, 2))),
        "g": ("time", np.arange(STEPS) % 3),
        "k": ("site", [10, 20, 10, 30, 15, 10]),
        "wet": (("site", "time"), Y > 1.5),
        "days": (("site", "time"), RNG.integers(150, 365, Y.shape).astype("int16")),
    },
    {
        "coef": ["a", "b"],
        "time": pd.date_range("2000", periods=STEPS, freq="MS"),
        "site": list("abcdef"),
    },
)


def normal(mean, observed, sd=1.0, **options):
    pm.Normal("obs", mean, sd, observed=observed, **options)


def not_equal(c, y):
    pm.Bernoulli("obs", logit_p=c, observed=np.floor(y) != 1)


def unique_levels(c, y, g):
    normal(c * len(np.unique(g)), y)


def own_levels(c, y):
    levels, index = np.unique(y > 2, return_inverse=True)
    normal(c + index * levels.size, y)


def container(c, y, X):
    predictors = pm.Data("predictors", X, dims=("row", "column"))
    normal(c + predictors @ np.ones(2), pm.Data("values", y, dims="row"), dims="row")


def coords(c, y, coef, time):
    pm.modelcontext(None).add_coords({"coef": coef, "time": time, "step": np.arange(len(y))})
    normal(c, y, dims="time")


def dates(c, y, time):
    normal(c * (1 + (time - time[0]) / np.timedelta64(365, "D")), y)


def pandas_dates(c, y, time):
    normal(c * pd.DatetimeIndex(time).month.to_numpy(), y)


def scaled(c, y):
    low, high = np.percentile(y, [25, 75])
    normal(c * np.std(y) + np.median(y) - y.mean(), special.expit(y), sd=high - low)


def lags(c, y):
    normal(c * np.column_stack([y[1:-1], y[:-2]]).sum(axis=1), np.diff(y)[1:])


def positive_part(c, y):
    kept = y[y > 1]
    normal(c / kept.shape[0], np.log(kept))


def own_split(c, y, k):
    normal(c, y[k:])


def tensor_split(c, y, k):
    normal(c, pt.split(y, [k, y.shape[0] - k], n_splits=2)[1])


def booleans(c, y, wet):
    normal(wet + (wet + c) + (wet + wet), y)


def small_integers(c, y, days):
    normal(1e4 * c / days / days, y)


def branch_on_equality(c, y):
    normal(c + (5 if y.min() == 0 else 0), y)


def branch_on_a_derived_array(c, y):
    normal(c + (5 if np.any(2 * y == 0) else 0), y)


def branch_on_a_set(c, y, k):
    normal(c + int(k in {20, 30}) + {20: 3}.get(k, 0), y)


def branch_on_a_label(c, y, site):
    normal(c + int(site == "d") + 2 * site.startswith("c"), y)


def branch_through_asarray(c, y):
    normal(c + (5 if np.asarray(y).min() == 0 else 0), y)


def branch_on_the_type(c, y):
    normal(c + int(isinstance(y, np.ndarray)), y)


def type_as_a_number(c, y):
    normal(c + (type(y) is np.ndarray) * np.sum(y == 0), y)


def branch_on_the_exact_type(c, y):
    normal(c, np.maximum(y, 1e-9) if type(y) is np.ndarray else y)


def centred_in_place(c, y):
    y -= y.mean()
    normal(c, y)


def through_a_view(c, y):
    early = y[:5]
    early += early == 0
    normal(c, y)


def caught(c, y):
    try:
        shift = y[y == 0].max() + 5
    except ValueError:
        shift = 0
    normal(c + shift, y)


def with_a_callback(c, y):
    normal(c, np.apply_along_axis(lambda row: row - row.min(), 0, y))


def assignment(c, y):
    y = y.copy()
    y[y < 1] = 1
    normal(c, y)


def in_place(c, y):
    total = np.zeros(STEPS)
    total += y
    y.sort()
    normal(c * total, y)


def closure(c, y, X):
    pm.CustomDist(
        "obs", c, logp=lambda v, c: -((v - c * np.abs(X[:, 0]) - y.std()) ** 2), observed=y
    )


def lazy_branch(c, y):
    normal(pytensor.ifelse(y[0] > 1, c, 2 * c), y)


VECTORISED = [
    not_equal, unique_levels, container, coords, dates, pandas_dates, scaled, lags, booleans,
    small_integers, closure, branch_on_the_type, centred_in_place,
]  # fmt: skip
OTHERS = {
    own_levels: "vectorised",
    positive_part: "padded to one size",
    own_split: "padded to one size",
    tensor_split: "one at a time, in NumPy, as Split is not vectorised",
    branch_on_equality: r"rebuilt for each case, as line \d+ .*y.min\(\) == 0",
    branch_on_a_derived_array: "rebuilt for each case",
    branch_on_a_set: "rebuilt for each case",
    branch_on_a_label: "rebuilt for each case",
    branch_through_asarray: "rebuilt .*np.asarray",
    type_as_a_number: "builds another model than on real arrays",
    branch_on_the_exact_type: r"type\(y\) is np.ndarray.* goes another way on real arrays",
    through_a_view: "changed in place",
    caught: "raises for some",
    with_a_callback: "rebuilt .*apply_along_axis",
    assignment: r"y\[y < 1\] = 1`\) needs real arrays",
    in_place: "needs real arrays",
    lazy_branch: "compiled, as IfElse is not vectorised",
}


def with_one_parameter(body):
    """The model of a body, and the names of its arguments."""
    names = body.__code__.co_varnames[1 : body.__code__.co_argcount]

    def model(y, X, g, k, wet, days, coef, time, site):
        given = locals()
        with pm.Model() as whole:
            body(pm.Normal("c", 0, 10), *(given[name] for name in names))
        return whole

    return model


def assert_is_pymcs_mode(fit, model, data=DATA):
    for site in range(SITES):
        one = data.isel(site=site)
        own = model(**{name: one[name].values.copy()[()] for name in one.variables})
        logp = own.compile_logp(mode=INTERPRETED)
        c = float(fit.params.c[site])
        below, here, above = (logp({"c": np.array(c + h)}) for h in (-1e-3, 0, 1e-3))
        newton_step = 1e-3 * (above - below) / 2 / (above - 2 * here + below)
        assert abs(newton_step) < 1e-3, site
        prior = -(c**2) / 200 - np.log(10 * np.sqrt(2 * np.pi))
        assert float(fit.loglik.model[site]) == pytest.approx(here - prior, rel=1e-6), site


@pytest.mark.parametrize("body", [*VECTORISED, *OTHERS], ids=lambda body: body.__name__)
def test_every_site_gets_the_mode_of_its_own_model(body):
    model = with_one_parameter(body)
    fit = mp.Plan(mp.Step(model, estimates="c", over="site")).fit(DATA)
    assert_is_pymcs_mode(fit, model)
    assert re.search(OTHERS.get(body, "^vectorised$"), fit._record.ran["model"])


def test_a_later_fit_with_the_same_key_minds_its_own_branches():
    model = with_one_parameter(branch_on_equality)
    plan = mp.Plan(mp.Step(model, estimates="c", over="site", key="guarded"))
    plan.fit(DATA.isel(site=[0, 1]))
    assert_is_pymcs_mode(plan.fit(DATA), model)


def test_the_marginal_model_is_built_from_real_arrays():
    fit = mp.Plan(mp.Step(with_one_parameter(not_equal), estimates="c", over="site")).fit(DATA)
    model = fit.marginal_model("model", site="b")
    assert np.array_equal(model.rvs_to_values[model["obs"]].data, np.floor(Y[1]) != 1)


def test_a_model_written_for_tensors_alone_still_fits():
    def model(y):
        with pm.Model() as whole:
            raised = pt.set_subtensor(y[:1], 9).dimshuffle(0, "x")
            normal(pm.Flat("c") / y.shape[0].astype("float64"), raised)
        return whole

    fit = mp.Plan(mp.Step(model, estimates="c", over="site")).fit(DATA)
    np.testing.assert_allclose(fit.params.c, 9 + Y[:, 1:].sum(axis=1), rtol=1e-5)
    assert fit.summary().ran.item() == "vectorised"


@pytest.mark.slow
def test_a_model_written_with_labelled_tensors():
    with flags_allowed(UserWarning):  # that it is experimental
        import pymc.dims as pmd

    def model(y, X, coef):
        with pm.Model(coords={"coef": coef, "time": range(STEPS)}) as whole:
            predictors = pmd.Data("predictors", X, dims=("time", "coef"))
            mean = (predictors * pmd.Flat("beta", dims="coef")).sum("coef")
            pmd.Normal("obs", mean, pmd.HalfFlat("sd"), observed=pmd.as_xtensor(y, dims=("time",)))
        return whole

    fit = mp.Plan(mp.Step(model, estimates=["beta", "sd"], over="site")).fit(DATA)
    np.testing.assert_allclose(fit.params.beta.T, np.linalg.lstsq(DATA.X, Y.T)[0], atol=1e-4)
    assert fit.summary().ran.item() == "vectorised"
    options = {"method": "laplace", "log_likelihood": True, "posterior_predictive": True}
    tree = fit.sample(100, seed=0, **options)
    np.testing.assert_allclose(
        tree.posterior["beta"].std(["chain", "draw"]), fit.stderr().beta, rtol=0.3
    )
    np.testing.assert_allclose(
        tree.posterior_predictive["obs"].std(["chain", "draw", "time"]), fit.params.sd, rtol=0.2
    )
    assert np.isfinite(fit.simulate(seed=0).y).all()


def test_parameters_may_differ_in_length_between_subsets():
    def model(y, k):
        with pm.Model() as whole:
            index = np.arange(STEPS) // k
            normal(pm.Flat("level", shape=len(np.unique(index)))[index], y)
        return whole

    fit = mp.Plan(mp.Step(model, estimates="level", over="site")).fit(DATA)
    np.testing.assert_allclose(
        fit.params.level[3], [Y[3, :30].mean(), Y[3, 30:].mean(), np.nan, np.nan], rtol=1e-5
    )
    np.testing.assert_allclose(
        fit.stderr().level[3], np.array([30, 10, np.nan, np.nan]) ** -0.5, rtol=1e-4
    )


def test_a_fault_in_the_evaluator_is_caught_and_the_graph_handed_over(monkeypatch):
    monkeypatch.setattr(program, "_programs", {})
    monkeypatch.setattr(tracer, "_checked_ranges", {})
    monkeypatch.setitem(numpy_backend._UFUNCS, "Sqr", lambda x: 1.01 * x**2)
    model = with_one_parameter(unique_levels)
    fit = mp.Plan(mp.Step(model, estimates="c", over="site")).fit(DATA)
    assert_is_pymcs_mode(fit, model)
    assert "compiled by PyTensor" in fit._record.ran["model"]


def test_the_check_sees_a_wrong_gradient_beside_a_right_value(monkeypatch):
    plain = tracer.Objective.loss

    def skewed(self, *arguments):
        value, gradient = plain(self, *arguments)
        return value, gradient + (self.scale != "pytensor")

    monkeypatch.setattr(tracer.Objective, "loss", skewed)
    monkeypatch.setattr(tracer, "_checked_ranges", {})
    model = with_one_parameter(unique_levels)
    assert_is_pymcs_mode(mp.Plan(mp.Step(model, estimates="c", over="site")).fit(DATA), model)


def test_a_slow_path_warns_of_its_line_before_the_wait():
    def model(y):
        with pm.Model() as whole:
            normal(pm.Normal("c", float(y.mean()), 1), y)
        return whole

    many = xr.Dataset({"y": (("site", "time"), RNG.normal(size=(5000, 5)))})
    with pytest.raises(mp.FitWarning, match=r"(?s)will be slow.*float\(y.mean\(\)\).*no float"):
        mp.Plan(mp.Step(model, estimates="c", over="site")).fit(many)


def test_pymc_is_left_as_it_was():
    mp.Plan(mp.Step(with_one_parameter(container), estimates="c", over="site")).fit(DATA)
    with pm.Model(), pytest.raises(NotImplementedError, match="nan"):
        pm.Data("x", np.array([np.nan, 1]))


@pytest.mark.parametrize(
    "spatial", [mp.AxiallySymmetric(), mp.Matern(), mp.Nonstationary(4)], ids=repr
)
def test_the_built_in_steps_are_checked_once(spatial, monkeypatch):
    verdicts, agrees = [], Reference.agrees
    job_named.cache_clear()
    monkeypatch.setattr(tracer, "_checked_ranges", {})
    monkeypatch.setattr(Reference, "agrees", lambda *a: verdicts.append(agrees(*a)) or verdicts[-1])
    data = station_data(count=8)[0] if isinstance(spatial, mp.Matern) else global_data()
    model = mp.DiagonalVARMA(mp.ARMA(p=1), spatial)
    with flags_allowed():
        stages, first = len(model.fit(data).status), list(verdicts)
        model.fit(data + 1)
    assert verdicts == first == [True] * max(len(first), stages)
