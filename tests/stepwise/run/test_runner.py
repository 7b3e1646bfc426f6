"""Users' own plans, against closed forms and SciPy."""

import io
import itertools
import re
import sys

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import find_map
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import optimize, stats

from mpbayes import FitWarning, Plan, Step
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.evaluate import program as programs


def normal(y):
    with pm.Model() as model:
        pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sd"), observed=y)
    return model


def gamma(y):
    with pm.Model() as model:
        pm.Gamma("obs", pm.HalfFlat("shape"), pm.HalfFlat("rate"), observed=y)
    return model


NORMAL = Plan(Step(normal, estimates=["mu", "sd"], over="site"))


def table(values):
    return xr.Dataset({"y": (("site", "time"), values)}, {"site": np.arange(len(values)) * 10})


def normals(sites=6, steps=40):
    return table(np.random.default_rng(0).normal(3, 2, (sites, steps)))


@pytest.fixture
def compiled(monkeypatch):
    """The programs compiled during a test."""
    monkeypatch.setattr(programs, "_programs", {})
    return programs._programs.values()


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6)])
def test_flat_priors_give_maximum_likelihood_at_any_scale(scale, shift):
    data = normals() * scale + shift
    fit = NORMAL.fit(data)
    np.testing.assert_allclose(fit.params.mu, data.y.mean("time"), rtol=0, atol=1e-4 * scale)
    np.testing.assert_allclose(fit.params.sd, data.y.std("time"), rtol=1e-4)  # no Jacobian
    expected = stats.norm.logpdf(data.y.T, fit.params.mu, fit.params.sd).sum(axis=0)
    np.testing.assert_allclose(fit.loglik.normal, expected)


def test_a_non_gaussian_step_matches_scipy(compiled):
    data = table(np.random.default_rng(1).gamma(2.5, 3, (8, 60)))
    fit = Plan(Step(gamma, estimates=["shape", "rate"], over="site")).fit(data)
    shape, _, scale = np.transpose([stats.gamma.fit(y, floc=0) for y in data.y.values])
    np.testing.assert_allclose(fit.params["shape"], shape, rtol=1e-4)
    np.testing.assert_allclose(fit.params.rate, 1 / scale, rtol=1e-4)
    assert [program.loss("none").vectorised for program in compiled] == [True]


def test_a_prior_gives_the_posterior_mode_in_the_parameters_own_units():
    def counts(y):
        with pm.Model() as model:
            pm.Poisson("obs", pm.Gamma("rate", alpha=3, beta=2), observed=y)
        return model

    data = table(np.random.default_rng(2).poisson(4, (5, 7)))
    fit = Plan(Step(counts, estimates="rate", over="site")).fit(data)
    np.testing.assert_allclose(fit.params.rate, (3 - 1 + data.y.sum("time")) / (2 + 7), rtol=1e-4)
    expected = stats.poisson.logpmf(data.y.T, fit.params.rate).sum(axis=0)
    np.testing.assert_allclose(fit.loglik.counts, expected)


def equicorrelated(z):
    with pm.Model() as model:
        rho = pm.Uniform("rho", 0, 1)
        pm.MvNormal("obs", pt.zeros(z.shape[1]), rho + (1 - rho) * pt.eye(z.shape[1]), observed=z)
    return model


def standardise(y, mu, sd):
    return {"z": ((y - mu) / sd).transpose("time", "site")}


TWO_STAGES = Plan(
    NORMAL.stages[0], Step(equicorrelated, estimates="rho", needs=["mu", "sd"], prepare=standardise)
)


def correlated():
    return normals() + xr.DataArray(np.random.default_rng(3).normal(0, 2, 40), dims="time")


def test_estimates_pass_forward_as_fixed_values():
    data = correlated()
    fit = TWO_STAGES.fit(data)
    z = stats.zscore(data.y.values.T)
    best = optimize.minimize_scalar(
        lambda r: -stats.multivariate_normal.logpdf(z, cov=r + (1 - r) * np.eye(6)).sum(),
        bounds=(0, 0.99),
    )
    assert fit.params.rho == pytest.approx(best.x, abs=1e-4)
    assert find_map(fit.marginal_model("equicorrelated"))["rho"] == pytest.approx(best.x, abs=1e-4)
    assert find_map(fit.marginal_model("normal", site=20))["mu"] == pytest.approx(
        float(data.y.sel(site=20).mean()), abs=1e-4
    )
    assert fit.summary()[["stage", "steps", "converged"]].values.tolist() == [[1, 6, 6], [2, 1, 1]]


@pytest.mark.outcomes
def test_bad_subsets_neither_stop_nor_taint_the_rest():
    data = correlated()
    spoilt = data.copy(deep=True)
    spoilt.y[1], spoilt.y[4] = np.nan, 7.0
    with pytest.warns(FitWarning, match="normal: 2 of 6 with degenerate.*site=10; site=40") as seen:
        fit = TWO_STAGES.fit(spoilt)
    assert [warning.filename for warning in seen] == [__file__]
    assert fit.params.mu.isnull().values.tolist() == [False, True, False, False, True, False]
    rest = TWO_STAGES.fit(data.drop_sel(site=[10, 40]))
    xr.testing.assert_allclose(fit.params.dropna("site"), rest.params)


@pytest.mark.outcomes
def test_an_estimate_on_a_bound_is_flagged_and_kept():
    def positive_mean(y):
        with pm.Model() as model:
            pm.Normal("obs", pm.HalfFlat("mu"), 1, observed=y)
        return model

    with pytest.warns(FitWarning, match="1 of 2 at a boundary"):
        fit = Plan(Step(positive_mean, estimates="mu", over="site")).fit(
            table([[-1, -2.0], [1, 2]])
        )
    assert fit.status.positive_mean.values.tolist() == ["boundary", "converged"]
    np.testing.assert_allclose(fit.params.mu, [0, 1.5], atol=1e-4)


@pytest.mark.outcomes
def test_separated_logits_are_at_a_boundary():
    def logit(y):
        with pm.Model() as model:
            pm.Bernoulli("obs", logit_p=pm.Flat("odds"), observed=y)
        return model

    with pytest.warns(FitWarning):
        fit = Plan(Step(logit, estimates="odds", over="site")).fit(
            table([[1] * 8, [1, 1, 1, 0] * 2])
        )
    assert fit.status.logit.values.tolist() == ["boundary", "converged"]
    assert fit.params.odds[1] == pytest.approx(np.log(3), abs=1e-4)


def test_a_step_that_fails_gives_nan_and_not_its_start():
    data = table(np.random.default_rng(1).gamma(2.5, 3, (3, 60)))
    data.y[1, 0] = -1
    with pytest.warns(FitWarning, match="1 of 3 failed.*site=10"):
        fit = Plan(Step(gamma, estimates=["shape", "rate"], over="site")).fit(data)
    assert fit.status.gamma.values.tolist() == ["converged", "failed", "converged"]
    assert fit.params.rate.isnull().values.tolist() == [False, True, False]


@pytest.mark.outcomes
def test_parameters_that_the_data_cannot_separate_are_degenerate():
    def twice(y):
        with pm.Model() as model:
            pm.Normal("obs", pm.Flat("a") + pm.Flat("b"), 1, observed=y)
        return model

    with pytest.warns(FitWarning, match="6 of 6 with degenerate"):
        fit = Plan(Step(twice, estimates=["a", "b"], over="site")).fit(normals())
    assert fit.params.a.isnull().all()


@pytest.mark.outcomes
def test_a_start_on_a_saddle_is_left():
    def squared(y):
        with pm.Model() as model:
            pm.Normal("obs", pm.Flat("root") ** 2, 1, observed=y)
        return model

    fit = Plan(Step(squared, estimates="root", over="site")).fit(normals())
    np.testing.assert_allclose(fit.params.root**2, normals().y.mean("time"), rtol=1e-4)


def test_the_best_of_several_starts_is_kept():
    def cauchy(y):
        with pm.Model() as model:
            pm.Cauchy("obs", pm.Flat("centre"), 0.1, observed=y)
        return model

    def start():
        return {"centre": xr.DataArray([-5, np.nan, 5], dims="start")}

    data = table([[-5, -5, -5, 5, 5.0], [-5, -5, 5, 5, 5]])
    fit = Plan(Step(cauchy, estimates="centre", over="site", start=start)).fit(data)
    np.testing.assert_allclose(fit.params.centre, [-5, 5], atol=0.01)


def regression(y, x, degree=2):
    with pm.Model(coords={"power": range(degree + 1)}) as model:
        weights = pm.Flat("weights", dims="power")
        pm.Deterministic("sd", pt.exp(pm.Flat("log_sd")))
        mean = pt.stack([x**k for k in range(degree + 1)], axis=-1) @ weights
        pm.Normal("obs", mean, model["sd"], observed=y)
    return model


def curves():
    x = np.linspace(-2, 2, 200)
    noise = np.random.default_rng(4).normal(size=(2, 3, 200))
    truth = np.array([0 * x + 1, 1 + 2 * x, 1 + 2 * x - x**2])
    return xr.Dataset({"y": (("row", "column", "time"), truth + noise), "x": ("time", x)})


def test_vectors_deterministics_and_two_dims(compiled):
    data = curves()
    fit = Plan(Step(regression, estimates=["weights", "sd"], over=["row", "column"])).fit(data)
    assert fit.params.weights.dims == ("row", "column", "power")
    expected = np.polynomial.polynomial.polyfit(data.x, data.y.values.reshape(6, -1).T, 2)
    np.testing.assert_allclose(fit.params.weights.values.reshape(6, 3), expected.T, atol=1e-5)
    assert [program.loss("none").vectorised for program in compiled] == [True]


def test_each_subset_keeps_its_best_candidate():
    step = Step(
        regression,
        estimates=["weights", "sd"],
        over=["row", "column"],
        choose={"degree": range(3)},
        criterion=lambda loglik, n_parameters: n_parameters * np.log(200) - 2 * loglik,
    )
    fit = Plan(step).fit(curves())
    assert fit.params.degree.values.tolist() == [[0, 1, 2]] * 2
    assert fit.params.weights.count("power").values.tolist() == [[1, 2, 3]] * 2
    assert fit.marginal_model("regression", row=0, column=1).coords["power"] == (0, 1)


def test_the_result_does_not_depend_on_the_workers():
    data = normals(sites=9000, steps=8)
    one, three = (NORMAL.fit(data, workers=workers) for workers in (1, 3))
    xr.testing.assert_identical(one.params, three.params)
    with pytest.raises(ValueError, match="`workers` must be"):
        NORMAL.fit(data, workers=0)


def test_a_model_is_compiled_once_for_all_sizes(compiled):
    NORMAL.fit(normals(6, 40))
    NORMAL.fit(normals(9, 25))
    assert len(compiled) == 1


def test_a_changed_closure_is_not_served_from_the_cache():
    def shifted(y):
        with pm.Model() as model:
            pm.Normal("obs", pm.Flat("mu") + offset, 1, observed=y)
        return model

    plan = Plan(Step(shifted, estimates="mu", over="site"))
    for offset in (1.0, 2.0):
        expected = normals().y.mean("time") - offset
        np.testing.assert_allclose(plan.fit(normals()).params.mu, expected, atol=1e-4)


def masked(y):
    with pm.Model() as model:
        normal = pm.Normal.dist(pm.Flat("mu"), pm.HalfFlat("sd"))
        pm.Potential("obs", pm.logp(normal, y[y > 0]))
    return model


def with_numpy(y):
    with pm.Model() as model:
        kept = pm.Data("kept", np.array([value for value in y if value > 0]))
        pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sd"), observed=kept)
    return model


class PositivePart(Op):
    """A black box: no gradient, and it raises on a bad value."""

    def make_node(self, *inputs):
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        y, mu, sd = inputs
        if y.max() > 100:
            raise OverflowError("too large for the black box")
        outputs[0][0] = np.array(stats.norm.logpdf(y[y > 0], mu, sd).sum())


def black_box(y):
    with pm.Model() as model:
        pm.Potential("obs", PositivePart()(y, pm.Flat("mu"), pm.HalfFlat("sd")))
    return model


@pytest.mark.parametrize(
    ("model", "ran"),
    [
        (masked, "vectorised; padded to one size"),
        (with_numpy, "rebuilt for each case, as line .*for value in y"),
        (black_box, "one at a time, in NumPy, as PositivePart is not vectorised"),
    ],
)
def test_a_model_of_ragged_values_says_how_it_ran(model, ran):
    data = normals()
    fit = Plan(Step(model, estimates=["mu", "sd"], over="site")).fit(data)
    positive = data.y.where(data.y > 0)
    np.testing.assert_allclose(fit.params.mu, positive.mean("time"), rtol=1e-4)
    np.testing.assert_allclose(fit.params.sd, positive.std("time"), rtol=1e-4)
    assert re.search(ran, fit.summary().ran.item())


def test_an_exception_costs_only_its_own_subset():
    plan, data = Plan(Step(black_box, estimates=["mu", "sd"], over="site")), normals()
    data.y[2, 0] = 1000
    with pytest.warns(FitWarning, match="(?s)1 of 6 failed.*OverflowError: too large"):
        assert plan.fit(data).params.mu.count() == 5
    with pytest.raises(OverflowError):
        plan.fit(data + 1000)


@pytest.mark.slow
def test_a_recursion_written_with_scan():
    def smoothed(y):
        with pm.Model() as model:
            rate = pm.Uniform("rate", 0, 1)
            level = pytensor.scan(
                lambda value, level, rate: level + rate * (value - level),
                sequences=y[:-1],
                outputs_info=pt.zeros((), "float64"),
                non_sequences=rate,
                return_updates=False,
            )
            pm.Potential("obs", -0.5 * ((y[1:] - level) ** 2).sum())
        return model

    def squares(rate, y):
        level, total = 0.0, 0.0
        for value, following in itertools.pairwise(y):
            level += rate * (value - level)
            total += (following - level) ** 2
        return total

    rng = np.random.default_rng(5)
    data = table(rng.normal(size=(3, 80)).cumsum(axis=1) + rng.normal(0, 2, (3, 80)))
    fit = Plan(Step(smoothed, estimates="rate", over="site")).fit(data)
    expected = [
        optimize.minimize_scalar(squares, bounds=(0, 1), args=(y,)).x for y in data.y.values
    ]
    np.testing.assert_allclose(fit.params.rate, expected, atol=1e-4)


def test_fitting_inside_an_open_model_leaves_it_alone():
    with pm.Model() as outer:
        NORMAL.fit(normals())
    assert outer.free_RVs == []


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "enabled", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_progress_shows_in_a_terminal_and_not_in_a_pipe(stream, enabled, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    TWO_STAGES.fit(correlated(), progressbar=enabled)
    text = sys.stderr.getvalue()
    assert all(part in text for part in ("normal", "6/6", "equicorrelated")) if shown else not text


def test_progress_shows_in_a_notebook(monkeypatch, capsys):
    monkeypatch.setattr("mpbayes.compute.progress.screen", lambda: sys.stdout)
    NORMAL.fit(normals())
    assert "6/6" in capsys.readouterr().out
