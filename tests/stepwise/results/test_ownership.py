"""A result answers for what was fitted, whatever is edited afterwards."""

import pickle
import sys
import types

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from plans import SLOW_PLAN, levels
from scipy import stats

import mpbayes as mp
from mpbayes import extend
from mpbayes.compute import snapshot
from mpbayes.stepwise.compat import pm

STEPS = 100


def noise(sites=4):
    return xr.DataArray(np.random.default_rng(0).normal(size=(sites, STEPS)), dims=("site", "time"))


def level(observed, sd=1.0, shift=0.0):
    with pm.Model() as model:
        pm.Normal("obs", pm.Flat("mu") + shift, sd, observed=observed)
    return model


def fitted(model, y=None, simulate=None, **options):
    step = mp.Step(model, over="site", name="level", **options)
    return mp.Plan(step, simulate=simulate).fit({"y": noise() if y is None else y})


# Where a notebook may keep a setting: its definition, how it is read, and an edit.
PLACES = {
    "global": ("SD = 1.0", "SD", "SD = 10.0"),
    "array": ("SD = np.ones(1)", "SD[:1]", "SD *= 10"),
    "dict": ("SD = {'sd': 1.0}", "SD['sd']", "SD['sd'] = 10.0"),
    "helper": ("def sd(): return 1.0", "sd()", "def sd(): return 10.0"),
    "object": ("class S: pass\ns = S(); s.sd = 1.0", "s.sd", "s.sd = 10.0"),
    "class": ("class S: sd = 1.0", "S.sd", "S.sd = 10.0"),
    "library's object": ("law = stats.norm(1.0)", "law.mean()", "law.args = (10.0,)"),
}
COPIED = ["global", "array", "dict", "helper", "object"]


def notebook(place, source):
    definition, reading, edit = PLACES[place]
    names = {"__name__": "__main__", "np": np, "stats": stats, "level": level}
    exec(f"{definition}\nfunction = {source.replace('SETTING', reading)}", names)
    return names["function"], lambda: exec(edit, names)


@pytest.mark.parametrize("place", PLACES)
def test_errors_and_draws_are_those_of_the_graph_that_was_fitted(place):
    model, edit = notebook(place, "lambda y: level(y, SETTING)")
    fit = fitted(model)
    edit()
    np.testing.assert_allclose(fit.stderr().mu, STEPS**-0.5, rtol=1e-4)
    assert fit.simulate(seed=0).y.std() == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(fitted(model).stderr().mu, 10 * STEPS**-0.5, rtol=1e-4)
    if place in COPIED:
        assert fit.marginal_model("level", site=0)["obs"].owner.inputs[-1].eval() == 1
    else:
        with pytest.raises(ValueError, match="changed since the fit"):
            fit.marginal_model("level", site=0)


@pytest.mark.parametrize("place", PLACES)
def test_prepare_is_as_it_was_or_is_refused(place):
    prepare, edit = notebook(place, "lambda y: {'sd': np.mean(SETTING)}")
    fit = fitted(lambda y, sd: level(y, sd), prepare=prepare)
    edit()
    if place in COPIED:
        np.testing.assert_allclose(fit.stderr().mu, STEPS**-0.5, rtol=1e-4)
    else:
        with pytest.raises(ValueError, match="step 'level' has changed since the fit"):
            fit.stderr()


def test_a_plans_own_simulate_keeps_its_turn_of_a_loop():
    fits = []
    for sd in (1, 10):
        draw = lambda rng, y: {"y": rng.normal(0, sd, y.shape)}  # noqa: B023, E731
        fits.append(fitted(lambda y: level(y), simulate=draw))
    spreads = [fit.simulate(seed=0).y.std().item() for fit in fits]
    assert spreads == pytest.approx([1, 10], rel=0.2)


@pytest.mark.parametrize("is_large", [False, True])
def test_data_that_are_edited_afterwards(is_large, monkeypatch):
    def model(y):
        with pm.Model() as whole:
            pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sd"), observed=y)
        return whole

    monkeypatch.setattr(snapshot, "LARGEST_COPIED", 0 if is_large else 1e6)
    fit = fitted(model, y := noise())
    expected = y.std("time") / STEPS**0.5
    y[2] *= 3
    if is_large:
        with pytest.raises(ValueError, match="changed since the fit"):
            fit.stderr()
    else:
        np.testing.assert_allclose(fit.stderr().mu, expected, rtol=1e-3)


def test_a_store_that_is_written_again(tmp_path):
    def stored(y):
        y.rename("y").to_zarr(tmp_path / "y.zarr", mode="w", consolidated=False)
        return xr.open_zarr(tmp_path / "y.zarr", consolidated=False).y

    fit = fitted(lambda y: level(y), stored(noise()))
    fit.summary()
    stored(noise() + 1)
    with pytest.raises(ValueError, match="files of the data have changed"):
        fit.stderr()


def test_a_file_is_read_as_it_is_now_though_xarray_has_it_open(tmp_path):
    path = tmp_path / "fit.nc"
    fitted(lambda y: level(y)).save(path)
    with xr.open_dataset(path):
        (later := fitted(lambda y: level(y, shift=5))).save(path)
        xr.testing.assert_equal(mp.load(path).params, later.params)


def test_functions_that_draw_numbers_are_not_taken_for_changed():
    rng = np.random.default_rng(0)
    fit = fitted(lambda y: level(y), prepare=lambda y: {"y": y + rng.normal(0, 0.1, y.shape)})
    np.testing.assert_allclose(fit.stderr().mu, STEPS**-0.5, rtol=1e-4)


def test_estimates_may_be_edited_on_purpose():
    fit = fitted(lambda y: level(y))
    fit.params["mu"].values[:] = 50
    assert fit.simulate(seed=0).y.mean() == pytest.approx(50, abs=0.3)


def test_a_result_can_be_pickled():
    fit = SLOW_PLAN.fit(levels().isel(site=slice(3)))
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).stderr(), fit.stderr())


def test_a_key_changes_no_result():
    step = mp.Step(lambda y: level(y), over="site", name="level", key="same")
    for shift in (0, 10):
        moved = step.replace(model=lambda y, shift=shift: level(y, shift=shift), key="same")
        found = mp.Plan(moved).fit({"y": noise()}).params.mu
        np.testing.assert_allclose(found, noise().mean("time") - shift, atol=1e-4)


def test_a_function_whose_code_is_swapped_gets_its_new_arguments():
    def model(y):
        return level(y)

    fitted(model)
    model.__code__ = (lambda y, site: level(y, shift=site)).__code__
    found = fitted(model, noise().assign_coords(site=np.arange(4.0))).params.mu
    np.testing.assert_allclose(found, noise().mean("time") - np.arange(4), atol=1e-4)


def test_an_op_that_holds_a_sites_values():
    class Squares(pt.Op):
        __props__, itypes, otypes = (), (pt.dscalar,), (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(-np.sum((self.values - inputs[0]) ** 2))

    def model(y):
        (op := Squares()).values = y
        with pm.Model() as whole:
            pm.Potential("squares", op(pm.Flat("mu")))
        return whole

    np.testing.assert_allclose(fitted(model).params.mu, noise().mean("time"), atol=1e-4)


def test_a_function_that_draws_from_a_sites_values():
    def model(y):
        def draw(mu, rng, size):
            return rng.normal(mu, y.std(), size)

        with pm.Model() as whole:
            mu = pm.Flat("mu")
            pm.CustomDist("obs", mu, logp=lambda v, m: -((v - m) ** 2), random=draw, observed=y)
        return whole

    fit = fitted(model, y := noise() * xr.DataArray([1, 3, 10, 30], dims="site"))
    assert fit.summary().ran.item() == "vectorised"
    np.testing.assert_allclose(fit.simulate(seed=0).y.std("time"), y.std("time"), rtol=0.3)


def test_a_template_whose_containers_are_set():
    with pm.Model() as template:
        sd = pm.Data("sd", 1.0)
        pm.Normal("obs", pm.Flat("mu"), sd, observed=pm.Data("y", np.zeros(STEPS)), shape=STEPS)

    def model(y):
        pm.set_data({"y": y}, template)
        return template

    (y := noise(60))[7, :30] = np.nan
    fit = fitted(model, y)
    pm.set_data({"sd": 10.0}, template)
    assert fit.summary().ran.item() == "vectorised; with gaps skipped"
    np.testing.assert_allclose(fit.params.mu, y.mean("time"), atol=1e-4)
    np.testing.assert_allclose(fit.stderr().mu, y.count("time") ** -0.5, rtol=1e-4)
    assert fit.simulate(seed=0).y.std() == pytest.approx(1, abs=0.1)


def test_a_container_that_is_read_outside_the_graph():
    with pm.Model() as owner:
        container = pm.Data("y", np.zeros(STEPS))

    def model(y):
        pm.set_data({"y": y}, owner)
        return level(container, shift=container.get_value().min().clip(max=-50))

    (y := noise())[2, 0] = -60
    expected = y.mean("time") - y.min("time").clip(max=-50)
    np.testing.assert_allclose(fitted(model, y).params.mu, expected, atol=1e-4)


@pytest.mark.slow
def test_pooling_follows_an_edit_between_fits():
    def plan():
        step = mp.Step(lambda y: level(y, settings["sd"]), estimates="mu", over="site", name="own")
        return mp.Plan(mp.pooled(step, "mu"))

    settings, data = {"sd": 0.3}, {"y": noise(30) + np.linspace(0, 0.5, 30)[:, None]}
    first = (reused := plan()).fit(data)
    expected = plan().fit(data).stderr()
    settings["sd"] = 3
    xr.testing.assert_allclose(reused.fit(data).params, plan().fit(data).params)
    xr.testing.assert_allclose(first.stderr(), expected)


def test_a_family_is_fitted_as_it_is_now_and_kept_as_it_was(monkeypatch):
    monkeypatch.setitem(sys.modules, "own_settings", settings := types.ModuleType("own_settings"))

    class Stretched(extend.Family):
        parameters = (
            extend.Parameter("loc", "centre", units="{data}"),
            extend.Parameter("scale", "spread", units="{data}", range=(0, np.inf)),
        )

        def dist(self, loc, scale):
            return pm.Logistic.dist(loc, scale * settings.factor)

    y = noise().assign_coords(time=pd.date_range("2000", periods=STEPS)).rename("y")
    model, fits = mp.DiagonalVARMA(margin=mp.Margin(Stretched())), []
    expected = np.array([stats.logistic.fit(site)[1] for site in y.values])
    for settings.factor in (3.0, 1.0):
        fits.append(model.fit(y))
        np.testing.assert_allclose(fits[-1].params.margin_scale * settings.factor, expected, 1e-3)
    xr.testing.assert_allclose(*(fit.simulate(seed=0) for fit in fits), atol=1e-2)
