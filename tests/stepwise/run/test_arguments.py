"""A model's arguments are matched by name, and its estimates need not be listed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mpbayes as mp
from mpbayes.stepwise.compat import pm

RNG = np.random.default_rng(0)


def line(y, x):
    with pm.Model() as model:
        pm.Normal("obs", pm.Flat("slope") * x, pm.HalfFlat("sd"), observed=y)
    return model


def pair(members=6, x_dims=("time", "member")):
    sizes = {"time": 6, "member": members, "site": 3}
    x = xr.DataArray(RNG.normal(size=[sizes[dim] for dim in x_dims]), dims=x_dims)
    return {"y": xr.DataArray(RNG.normal(0, 0.1, [*sizes.values()]), dims=[*sizes]) + 2 * x, "x": x}


def least_squares(y, x):
    dims = set(y.dims) - {"site"}
    return (y * x).sum(dims) / (x * x).broadcast_like(y).sum(dims)


def assert_fits(model, data, **options):
    fit = mp.Plan(mp.Step(model, over="site", name="line", **options)).fit(data)
    np.testing.assert_allclose(fit.params.slope, least_squares(**data), atol=1e-4)
    return fit


@pytest.mark.parametrize("members", [6, 4])
@pytest.mark.parametrize("first", ["x", "y"])
def test_dims_in_another_order(members, first, tmp_path):
    data = pair(members, ("member", "time"))
    model = line if first == "y" else lambda x, y: line(y, x)
    fit = assert_fits(model, data)
    assert abs(fit.simulate(seed=0).y - 2 * data["x"]).max() < 0.6
    fit.save(tmp_path / "fit.nc")
    plan = mp.Plan(mp.Step(model, over="site", name="line"))
    xr.testing.assert_allclose(mp.load(tmp_path / "fit.nc", data, plan).stderr(), fit.stderr())


@pytest.mark.parametrize("members", [6, 4])
def test_a_model_that_transposes_is_left_to_it(members):
    assert_fits(lambda y, x: line(y, x.T), pair(members, ("member", "time")))


def test_an_order_that_cannot_be_told_is_matched_with_a_warning():
    with pytest.warns(mp.FitWarning, match=r"x\(member, time\) have their dims in another order"):
        assert_fits(lambda y, x: line(y.ravel(), x.ravel()), pair(6, ("member", "time")))


@pytest.mark.parametrize("model", [line, lambda y, x: line(y, x[:, None])])
def test_a_dim_that_one_argument_lacks(model):
    assert_fits(model, pair(6, ("time",)))


def test_what_prepare_gives_is_matched_by_label():
    data = {k: v.assign_coords(time=np.arange(6)) for k, v in pair(4).items()}
    assert_fits(line, data, prepare=lambda x: {"x": x.isel(time=[3, 1, 0, 5, 4, 2])})


def on_latitudes(precision):
    coords = {"time": pd.date_range("2000", periods=20), "site": [10.0, 10.1, 10.25, 10.3]}
    x = xr.DataArray(RNG.normal(size=(20, 4)), coords)
    return 2 * x + RNG.normal(0, 0.1, x.shape), x, x.assign_coords(site=x.site.astype(precision))


def test_labels_in_single_precision_are_matched():
    y, x, rounded = on_latitudes("float32")
    fit = mp.Plan(mp.Step(line, over="site")).fit({"x": rounded, "y": y})
    xr.testing.assert_allclose(fit.params.slope, least_squares(y, x), atol=1e-4)


@pytest.mark.parametrize("change", ["precision", "hours", "case"])
def test_labels_that_nearly_match_are_named(change):
    y, x, rounded = on_latitudes("float32")
    if change == "hours":
        rounded = x.assign_coords(time=x.time + pd.Timedelta(hours=12))
    elif change == "case":
        y, rounded = y.assign_coords(site=[*"abcd"]), x.assign_coords(site=[*"abCd"])
    data = xr.merge([y.rename("y"), rounded.rename("x")], join="outer")
    with pytest.warns(mp.FitWarning, match="y and x have labels along '.*' that do not match"):
        mp.Plan(mp.Step(line, over="site")).fit(data)


def test_steps_without_estimates_find_their_order():
    def overall(slope):
        with pm.Model() as model:
            pm.Normal("slopes", pm.Flat("centre"), 1, observed=slope)
        return model

    def rest(y, x, centre):
        with pm.Model() as model:
            pm.Normal("obs", centre * x + pm.Flat("offset"), 1, observed=y)
        return model

    steps = mp.Step(rest, over="site", needs="centre"), mp.Step(overall, needs="slope")
    fit = mp.Plan(*steps, mp.Step(line, over="site")).fit(data := pair(4))
    assert fit.summary().stage.to_dict() == {"line": 1, "overall": 2, "rest": 3}
    centre = least_squares(**data).mean()
    expected = (data["y"] - centre * data["x"]).mean(["time", "member"])
    np.testing.assert_allclose(fit.params.offset, expected, atol=1e-3)
    with pytest.raises(ValueError, match="needs 'slant', which no step estimates"):
        mp.Plan(mp.Step(line, over="site"), steps[1].replace(needs="slant")).fit(data)


def test_latent_variables_are_integrated_out_without_estimates():
    def groups(y):
        with pm.Model() as model:
            effect = pm.Normal("effect", 0, pm.HalfFlat("tau"), shape=4)
            pm.Normal("obs", effect, 1, observed=y)
        return model

    y = xr.DataArray(RNG.normal([-3, 0, 1, 4], 1, (10, 4)), dims=("time", "member"))
    fit = mp.Plan(mp.Step(groups, latent="effect")).fit({"y": y})
    np.testing.assert_allclose(fit.params.tau**2, (y.mean("time") ** 2).mean() - 0.1, rtol=1e-3)


def test_a_slope_may_have_its_predictors_name_unless_a_step_needs_it():
    def named(y, x):
        with pm.Model() as model:
            pm.Normal("obs", pm.Flat("x") * x, 1, observed=y)
        return model

    first, data = mp.Step(named, over="site"), pair(4)
    fit = mp.Plan(first).fit(data)
    np.testing.assert_allclose(fit.params["x"], least_squares(**data), atol=1e-4)
    xr.testing.assert_equal(fit.simulate(seed=0)["x"], data["x"])
    with pytest.raises(ValueError, match="both a parameter and a variable of the data"):
        mp.Plan(first, mp.Step(line, over="site", needs="x")).fit(data)
