"""After a plan's fit: simulating, saving, ArviZ, and all of them for a table."""

import pickle
from pathlib import Path

import arviz as az
import cftime
import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import by_site, flags_allowed, modelled, station_data
from plans import RAIN_PLAN, rain
from scipy import stats

import mpbayes as mp
from mpbayes.cli import main
from mpbayes.stepwise.compat import pm

FIXTURES = Path(__file__).parents[2] / "fixtures"
LAPLACE = {"method": "laplace", "seed": 0}


def line(x, y):
    mean = pm.Deterministic("mean", pm.Flat("a") + pm.Flat("b") * x)
    pm.Normal("obs", mean, pm.HalfFlat("sd"), observed=y)


def slopes(b):
    pm.Normal("slopes", pm.Flat("typical"), 1, observed=b)


LINES = mp.Step(modelled(line), estimates=["a", "b", "sd"], over="site", name="line")
PLAN = mp.Plan(LINES, mp.Step(modelled(slopes), estimates="typical", needs="b", name="slopes"))


def grid(gaps=False):
    time = np.arange(60)
    x = xr.DataArray(np.sin(time), {"time": pd.date_range("2000", periods=60)})
    noise = np.cos(np.outer([1.1, 2.3, 3.7], time**2))  # the same on any machine
    y = xr.DataArray(1 + 2 * x.values + noise, {"site": ["p", "q", "r"], "time": x.time})
    return xr.Dataset({"x": x, "y": y.where(~(gaps & (noise > 0.95)))})


def table():
    rows = grid(gaps=True).to_dataframe().reset_index().sample(frac=0.8, random_state=0)
    return rows.astype({"site": "category", "y": "Float64"}).assign(note="unused")


LAWS = {
    "gamma": (lambda p: pm.Gamma.dist(3, p), lambda rng: rng.gamma(3, 1, (3, 400))),
    "counts": (
        lambda p: pm.ZeroInflatedPoisson.dist(0.7, p),
        lambda rng: rng.poisson(3, (3, 400)) * (rng.random((3, 400)) < 0.7),
    ),
    "censored": (
        lambda p: pm.Censored.dist(pm.Normal.dist(p, 1), 1, None),
        lambda rng: rng.normal(2, 1, (3, 400)).clip(1),
    ),
    "truncated": (
        lambda p: pm.Truncated.dist(pm.Exponential.dist(p), upper=3),
        lambda rng: stats.truncexpon.rvs(3, size=(3, 400), random_state=rng),
    ),
    "mixture": (
        lambda p: pm.NormalMixture.dist([0.3, 0.7], pt.stack([-p, p]), 1),
        lambda rng: rng.normal(rng.choice([-3, 3], (3, 400), p=[0.3, 0.7])),
    ),
    "vectors": (
        lambda p: pm.MvNormal.dist(np.zeros(2), p * np.eye(2)),
        lambda rng: rng.normal(0, 3, (3, 400, 2)),
    ),
    "arma": (lambda p: mp.ARMASeries.dist(0, p, steps=400), lambda rng: rng.normal(0, 3, (3, 400))),
}


@pytest.mark.parametrize("name", LAWS)
def test_simulations_follow_the_models_own_law(name):
    law, truth = LAWS[name]

    def model(y):
        rv = law(pm.HalfFlat("p"))
        rv = pm.distributions.shape_utils.change_dist_size(
            rv, y.shape[: y.ndim - rv.owner.op.ndim_supp]
        )
        pm.modelcontext(None).register_rv(rv, "obs", observed=y)

    y = truth(np.random.default_rng(0))
    fit = by_site(model, "p", y=y)
    drawn = fit.simulate(seed=1).y
    assert (drawn.shape, drawn.dtype) == (y.shape, y.dtype)
    assert stats.ks_2samp(drawn.values.ravel(), y.ravel()).statistic < 0.07
    assert abs(np.corrcoef(drawn[0].values.ravel(), drawn[1].values.ravel())[0, 1]) < 0.2
    assert drawn.equals(fit.simulate(seed=1).y)
    assert not drawn.equals(fit.simulate(seed=2).y)


def test_a_simulation_keeps_covariates_and_gaps_and_can_be_fitted():
    data = grid(gaps=True)
    fit = PLAN.fit(data)
    drawn = fit.simulate(seed=0)
    xr.testing.assert_identical(drawn.x, data.x)
    xr.testing.assert_identical(drawn.y.isnull(), data.y.isnull())
    np.testing.assert_allclose(PLAN.fit(drawn).params.b, fit.params.b, atol=0.4)


def test_a_simulation_that_lacks_the_joint_model_warns_and_one_without_a_law_is_refused():
    with pytest.warns(mp.FitWarning, match=r"(?s)leave out part.*`simulate=`.*'copula' observes"):
        RAIN_PLAN.fit(rain(4)).simulate(seed=0)

    def custom(y):
        pm.CustomDist("obs", pm.Flat("c"), logp=lambda v, c: -((v - c) ** 2), observed=y)

    fit = by_site(custom, "c", y=grid().y.values)
    for call in (fit.simulate, lambda: fit.sample(20, posterior_predictive=True, **LAPLACE)):
        with pytest.raises(ValueError, match=r"CustomDist without `random`.*`simulate=`"):
            call()


def test_values_that_cannot_be_drawn_are_never_passed_off_as_drawn():
    fit = by_site(
        lambda y: pm.Normal("obs", pm.Flat("c"), 1, observed=np.exp(y)), "c", y=grid().y.values
    )
    with pytest.warns(mp.FitWarning, match="'obs' is drawn, and y is left out"):
        drawn = fit.simulate(seed=0)
    assert list(drawn) == ["obs"]
    np.testing.assert_allclose(drawn.obs.mean("time"), fit.params.c, atol=0.4)


@pytest.mark.slow
def test_arviz_takes_an_autoregression_and_counts():
    def series(y):
        pm.AR("obs", pm.Flat("rho", shape=1), 1.0, init_dist=pm.Normal.dist(), observed=y)

    rng, options = np.random.default_rng(0), {"log_likelihood": True, "posterior_predictive": True}
    fit = by_site(series, "rho", y=rng.normal(size=(2, 50)))
    elpd, count, _ = draw_with_arviz(fit.sample(100, **options, **LAPLACE), "obs")
    assert (elpd, count) == (pytest.approx(float(fit.loglik.model.sum()) - 2, abs=1.5), 100)
    counts = lambda y: pm.Poisson("obs", pm.HalfFlat("rate"), observed=y)  # noqa: E731
    tree = by_site(counts, "rate", y=rng.poisson(3, (2, 50))).sample(20, **options, **LAPLACE)
    assert tree.posterior_predictive["obs"].dtype == tree.observed_data["obs"].dtype == np.int64


def draw_with_arviz(tree, name):
    plt.switch_backend("agg")
    old = az.__version__.startswith("0.")
    with flags_allowed(Warning):  # ArviZ's own notes
        loo = az.loo(tree)
        pit = az.loo_pit(tree, y=name) if old else az.loo_pit(tree)[name]
        az.plot_loo_pit(tree, **({"y": name} if old else {}))
        az.plot_ppc(tree, num_pp_samples=5) if old else az.plot_ppc_dist(tree, num_samples=5)
    plt.close("all")
    return (loo.elpd_loo if old else loo.elpd), loo.n_data_points, np.ravel(pit)


@pytest.mark.parametrize("data", [grid(), grid(gaps=True), table()], ids=["grid", "gaps", "table"])
def test_arviz_runs_unaided(data, tmp_path):
    fit = PLAN.fit(data)
    tree = fit.sample(100, log_likelihood=True, posterior_predictive=True, **LAPLACE)
    observed = tree.observed_data["obs"]
    for group in (tree.log_likelihood, tree.posterior_predictive):
        assert group["obs"].dims == ("chain", "draw", *observed.dims)
    elpd, count, pit = draw_with_arviz(tree, "obs")
    assert count == int(data["y"].count())
    assert elpd == pytest.approx(float(fit.loglik.line.sum()) - 9, abs=4)
    assert pit.mean() == pytest.approx(0.5, abs=0.03)
    tree.to_netcdf(tmp_path / "tree.nc", engine="netcdf4")


def test_arviz_runs_on_a_built_in_model_with_gaps():
    data = station_data(count=4, missing=0.1)[0].rename("wind")
    with flags_allowed():
        fit = mp.DiagonalVARMA().fit(data)
        tree = fit.sample(100, log_likelihood=True, posterior_predictive=True, **LAPLACE)
    elpd, count, pit = draw_with_arviz(tree, "wind")
    assert count == data.count()
    assert elpd == pytest.approx(fit.summary().loglik["temporal"] - 12, abs=6)
    assert pit.mean() == pytest.approx(0.5, abs=0.04)


def test_each_draws_deterministics_and_densities_are_its_own():
    data = grid()
    tree = PLAN.fit(data).sample(20, log_likelihood=True, **LAPLACE)
    a, b, sd = (tree.posterior[name].values[..., None] for name in ("a", "b", "sd"))
    np.testing.assert_allclose(tree.posterior["mean"], a + b * data.x.values)
    expected = stats.norm.logpdf(data.y, a + b * data.x.values, sd)
    np.testing.assert_allclose(tree.log_likelihood["obs"], expected)
    np.testing.assert_array_equal(tree.log_likelihood["time"], data.time)
    np.testing.assert_array_equal(tree.observed_data["y"], data.y)


def test_a_later_deterministic_follows_the_same_draw_of_the_earlier_stage():
    def later(b):
        typical = pm.Flat("typical")
        pm.Deterministic("excess", b - typical)
        pm.Normal("slopes", typical, 1, observed=b)

    plan = mp.Plan(LINES, mp.Step(modelled(later), estimates="typical", needs="b"))
    draws = plan.fit(grid()).sample(20, **LAPLACE).posterior
    np.testing.assert_allclose(draws["excess"], draws["b"] - draws["typical"])


def test_a_table_works_through_every_method(tmp_path):
    rows = table()
    fit = PLAN.fit(rows)
    for site, own in rows.dropna().groupby("site", observed=True):
        slope = np.polyfit(own.x, own.y.astype(float), 1)[0]
        assert fit.params.b.sel(site=site) == pytest.approx(slope, abs=1e-5)
    errors = fit.stderr()
    width = fit.intervals(replicates=100, seed=0).b.diff("bound")[0]
    np.testing.assert_allclose(width, 3.92 * errors.b, rtol=0.25)
    drawn = fit.simulate(seed=0)
    pd.testing.assert_frame_equal(drawn.drop(columns="y"), rows.drop(columns="y"))
    assert drawn.y.isna().equals(rows.y.isna())
    assert drawn.y.corr(rows.x) > 0.8
    tree = fit.sample(20, sites={"site": "q"}, log_likelihood=True, **LAPLACE)
    np.testing.assert_array_equal(tree.observed_data["obs"], rows.y[rows.site == "q"].dropna())
    with flags_allowed(pm.exceptions.ImputationWarning):
        assert "sd" in fit.marginal_model("line", site="q").named_vars
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(mp.load(tmp_path / "fit.nc", rows, PLAN).simulate(seed=0), drawn)


def test_a_groups_estimate_can_be_given_to_each_of_its_rows():
    def pooled(y, x, slope):
        pm.Normal("obs", pm.Flat("level") + slope * x, 1, observed=y)

    rows = table().dropna()
    step = mp.Step(
        modelled(pooled),
        estimates="level",
        needs="b",
        prepare=lambda b, site: {"slope": b.sel(site=site.variable)},
    )
    params = mp.Plan(LINES, step).fit(rows).params
    expected = (rows.y - params.b.to_series()[rows.site].to_numpy() * rows.x).mean()
    assert params.level == pytest.approx(expected, abs=1e-5)


def test_a_table_may_be_grouped_by_its_index_by_two_columns_and_by_coarser_groups():
    rows = grid().to_dataframe()
    rows["half"], rows["coast"] = rows.x > 0, rows.index.get_level_values("site") == "q"
    both = mp.Step(modelled(line), estimates=["a", "b", "sd"], over=["site", "half"])
    own = rows[rows.coast & rows.half]
    found = mp.Plan(both).fit(rows).params.b.sel(site="q", half=True)
    assert found == pytest.approx(np.polyfit(own.x, own.y, 1)[0], abs=1e-5)
    coarser = mp.Step(modelled(slopes), estimates="typical", needs="b", over="coast")
    params = mp.Plan(LINES, coarser).fit(rows).params
    np.testing.assert_allclose(params.typical, [params.b[[0, 2]].mean(), params.b[1]], atol=1e-5)


LABELS = {
    "text": ["007", "b", "ü"],
    "dates": pd.date_range("2000", periods=3).as_unit("s"),
    "model dates": [cftime.Datetime360Day(2000, 2, day) for day in (28, 29, 30)],
    "flags": np.array([1, 2, 3], "int8"),
    "stacked": pd.MultiIndex.from_tuples([(1, "a"), (1, "b"), (2, "a")], names=["lat", "lon"]),
}


@pytest.mark.parametrize("labels", LABELS)
def test_a_saved_result_comes_back_whole(labels, tmp_path):
    data = grid().drop_vars("site")
    if labels == "stacked":
        data = data.assign_coords(xr.Coordinates.from_pandas_multiindex(LABELS[labels], "site"))
    else:
        data = data.assign_coords(site=LABELS[labels])
    fit = PLAN.fit(data)
    errors = fit.stderr()
    fit.save(tmp_path / "fit.nc")
    alone = mp.load(tmp_path / "fit.nc")
    for name in ("params", "status", "loglik"):
        xr.testing.assert_identical(getattr(alone, name), getattr(fit, name))
    assert alone.params.site.dtype == fit.params.site.dtype
    xr.testing.assert_identical(alone.stderr(), errors)
    pd.testing.assert_frame_equal(alone.summary(), fit.summary())
    alone.save(tmp_path / "again.nc")
    whole = mp.load(tmp_path / "again.nc", data=data, plan=PLAN)
    xr.testing.assert_identical(whole.simulate(seed=0), fit.simulate(seed=0))


@pytest.mark.parametrize("name", ["format3_plan.nc", "format4_plan.nc"])
def test_every_format_of_a_plans_result_opens(name):
    saved, fit = mp.load(FIXTURES / name), PLAN.fit(grid())
    xr.testing.assert_allclose(saved.params, fit.params, atol=1e-4)
    xr.testing.assert_identical(saved.status, fit.status)
    xr.testing.assert_allclose(saved.stderr(), fit.stderr(), rtol=1e-2)


def test_what_a_saved_result_lacks_or_does_not_match_is_named(tmp_path, capsys):
    def wider(x, y):
        pm.Normal("obs", pm.Flat("a") + pm.Flat("b") * x, pm.HalfNormal("sd", 0.1), observed=y)

    PLAN.fit(grid()).save(path := tmp_path / "fit.nc")
    edited = mp.Step(modelled(wider), estimates=["a", "b", "sd"], over="site", name="line")
    for call, message in [
        (lambda: mp.load(path, data=grid()).simulate(), "`simulate` needs the plan.*plan="),
        (lambda: mp.load(path, grid(gaps=True), PLAN), "not the data.*: y is missing, or differs"),
        (lambda: mp.load(path, grid(), mp.Plan(LINES)), "not the plan.*slopes estimates typical"),
        (lambda: mp.load(path, grid(), mp.Plan(edited, PLAN.stages[1])), "'line' is not the one"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert main(["summary", str(path)]) == 0
    assert main(["simulate", str(path), "-o", str(tmp_path / "runs.nc")]) == 1
    assert "plan=" in capsys.readouterr().err
    with netCDF4.Dataset(path, "a") as file:
        file["b"][0] += 1
    with pytest.raises(ValueError, match=r"damaged.*checksums"):
        mp.load(path)


def test_a_result_can_be_pickled():
    fit = RAIN_PLAN.stages[0][0]
    fit = mp.Plan(mp.Step(fit.model, estimates=fit.estimates, over="site")).fit(rain(3))
    drawn = fit.simulate(seed=0)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fit)).simulate(seed=0), drawn)
