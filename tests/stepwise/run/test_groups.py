"""Steps over groups of different sizes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import logp_at
from scipy import stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm

REGION = np.array(["b", "a", "b", "c", "b", "a"])


def level(y):
    with pm.Model() as model:
        pm.Normal("observed", pm.Flat("mu"), 1, observed=y)
    return model


def spread(y, mu):
    with pm.Model() as model:
        pm.Normal("observed", mu, pm.HalfFlat("sd"), observed=y)
    return model


PLAN = mp.Plan(
    mp.Step(level, estimates="mu", over="site"),
    mp.Step(spread, estimates="sd", over="region", needs="mu"),
)


@pytest.fixture
def y():
    values = np.random.default_rng(0).normal(size=(60, 6)) * [2, 1, 2, 3, 2, 1]
    return xr.DataArray(values, {"region": ("site", REGION)}, ("time", "site"), name="y")


def pooled(y):
    return np.sqrt(y.var("time").groupby("region").mean())


@pytest.mark.parametrize("lazy", [False, True])
def test_each_group_gets_its_own_estimate(y, lazy):
    fit = PLAN.fit(y.chunk(site=2) if lazy else y)
    xr.testing.assert_allclose(fit.params["sd"], pooled(y), rtol=1e-4)
    own = y[:, REGION == "a"]
    expected = stats.norm.logpdf(own, own.mean("time"), 1.5).sum()
    assert logp_at(fit.marginal_model("spread", region="a"), sd=1.5) == pytest.approx(expected)


def test_a_failed_site_leaves_its_group(y):
    y[:, 2] = np.nan
    with pytest.warns(mp.FitWarning, match="level: 1 of 6"):
        fit = PLAN.fit(y)
    xr.testing.assert_allclose(fit.params["sd"], pooled(y.drop_isel(site=2)), rtol=1e-4)


def test_a_group_with_no_site_left_is_flagged_and_dropped_from_later_steps(y):
    def pooled_spread(y, mu, region, sd):
        with pm.Model() as model:
            pm.Normal("observed", mu, pm.HalfFlat("factor") * sd[region], observed=y)
        return model

    y = y.assign_coords(region=("site", [1, 0, 1, 2, 1, 0]))
    y[:, y["region"] == 0] = np.nan
    last = mp.Step(pooled_spread, estimates="factor", needs=["mu", "sd"])
    with pytest.warns(mp.FitWarning, match="spread: 1 of 3 with degenerate data.*region=0"):
        fit = mp.Plan(*PLAN.stages, last).fit(y)
    assert fit.params["sd"].isnull().values.tolist() == [True, False, False]
    assert fit.params["factor"] == pytest.approx(1, abs=1e-4)


def test_starts_are_by_group(y):
    step = mp.Step(level, estimates="mu", over="region", start=lambda y: {"mu": y.mean("time")})
    with pytest.raises(ValueError, match="one value for all groups, or one for each"):
        mp.Plan(step).fit(y)


def test_uncertainty(y):
    fit = PLAN.fit(y)
    theory = fit.params["sd"] / np.sqrt(2 * 60 * np.array([2, 3, 1]))
    np.testing.assert_allclose(fit.stderr()["sd"], theory, rtol=0.3)
    width = fit.intervals(replicates=80, seed=0)["sd"].diff("bound").squeeze()
    np.testing.assert_allclose(width, 3.92 * theory, rtol=0.4)
    draws = fit.sample(300, method="laplace", seed=0).posterior["sd"]
    np.testing.assert_allclose(draws.std(["chain", "draw"]), theory, rtol=0.3)


@pytest.mark.parametrize("name", ["site", "region"])
def test_a_step_cannot_share_the_name_of_a_dim(y, name):
    with pytest.raises(ValueError, match="give the step another `name`"):
        mp.Plan(mp.Step(level, estimates="mu", over=name, name=name)).fit(y)


def test_a_grouping_stands_alone(y):
    with pytest.raises(ValueError, match="must be its only `over`"):
        mp.Plan(mp.Step(level, estimates="mu", over=["region", "time"])).fit(y)


@pytest.mark.parametrize("sort", [True, False])
@pytest.mark.slow
def test_groups_with_their_own_levels_are_lined_up_by_label(sort, tmp_path):
    def by_soil(y, soil):
        index, levels = pd.factorize(soil, sort=sort)
        with pm.Model(coords={"kind": levels}) as model:
            mean = pm.Flat("mean", dims="kind")
            pm.Deterministic("twice", 2 * mean, dims="kind")
            pm.Normal("observed", mean[index], 1, observed=y)
        return model

    soils = {"a": "clay sand sand", "b": "sand clay sand", "c": "sand loam loam"}
    rows = [(farm, soil) for farm, own in soils.items() for soil in own.split() * 8]
    table = pd.DataFrame(rows, columns=["farm", "soil"])
    noise = np.random.default_rng(0).normal(size=len(table))
    table["y"] = table.soil.map({"clay": 0, "loam": 5, "sand": 10}) + noise
    plan = mp.Plan(mp.Step(by_soil, estimates="mean", over="farm"))
    fit, cells = plan.fit(table), table.groupby(["farm", "soil"]).y
    means, errors = cells.mean().unstack(), cells.count().unstack() ** -0.5
    assert fit.params["kind"].values.tolist() == ["clay", "loam", "sand"]
    np.testing.assert_allclose(fit.params["mean"], means, atol=1e-5)
    np.testing.assert_allclose(fit.stderr()["mean"], errors, rtol=1e-4)
    np.testing.assert_allclose(fit.intervals(seed=0)["mean"].mean("bound"), means, atol=0.15)
    draws = fit.sample(200, method="laplace", seed=0).posterior
    np.testing.assert_allclose(draws["mean"].mean(["chain", "draw"]), means, atol=0.1)
    np.testing.assert_allclose(draws["twice"], 2 * draws["mean"])
