"""Arguments that a function could take for something else: each is right, or warned of."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import by_site

import mpbayes as mp
from mpbayes.stepwise.compat import pm

RNG = np.random.default_rng(0)
Y = xr.DataArray(RNG.normal([10, 20, 30], 1, (40, 3)), {"site": ["c", "a", "b"]}, ("time", "site"))
Y = Y.assign_coords(time=np.arange(1981, 2021))
FARMS = pd.DataFrame({"farm": np.repeat(list("abcd"), 30)})
FARMS["y"] = RNG.normal(np.repeat([0, 10, 20, 30], 30))


def level(y):
    with pm.Model() as model:
        pm.Normal("obs", pm.Flat("mu"), 1, observed=y)
    return model


def slope(y, x):
    with pm.Model() as model:
        pm.Normal("obs", pm.Flat("b") * x, 1, observed=y)
    return model


def fitted(data, *steps, **options):
    return mp.Plan(*steps, **options).fit(data, warn=False)


def test_a_default_that_hides_a_variable():
    step = mp.Step(lambda y, x=1.0: slope(y, x), over="site", name="own")
    assert "keeps its default for x" in fitted({"y": Y, "x": Y}, step).warnings[0]
    assert not fitted({"y": Y}, step).warnings


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (pd.date_range("2020", periods=120, tz="America/New_York"), "comes in UTC"),
        (pd.Categorical(["low", "high"] * 60, ["low", "high"], ordered=True), "without the order"),
    ],
)
def test_what_a_column_loses(column, words):
    table = FARMS.assign(x=column)
    assert words in fitted(table, mp.Step(lambda y, x: level(y), name="own")).warnings[0]
    assert not fitted(table, mp.Step(level)).warnings


def test_changes_in_place_reach_nothing_else():
    def centred(y, mu):
        y -= y.mean("time")
        mu -= mu.mean()
        return {"x": y}

    later = mp.Step(slope, over="site", needs="mu", prepare=centred)
    fit = fitted({"y": Y}, mp.Step(level, over="site"), later)
    np.testing.assert_allclose(fit.params.mu, Y.mean("time"))
    np.testing.assert_allclose(fit.params.b, 1)
    errors = fit.stderr()
    errors["mu"] *= 2
    np.testing.assert_allclose(fit.stderr().mu, 40**-0.5, 1e-4)


def test_candidates_of_several_kinds_keep_their_errors():
    step = mp.Step(
        lambda y, shift: level(y if shift == "none" else y * np.sum(shift)),
        over="site",
        name="own",
        choose={"shift": [0.5, "none", (1, 2)]},
        criterion=lambda loglik: -loglik,
    )
    fit = fitted({"y": Y}, step)
    assert set(fit.params["shift"].values) == {"0.5"}
    np.testing.assert_allclose(fit.stderr().mu, 40**-0.5, 1e-4)


def test_what_is_prepared_for_groups_goes_by_label():
    area = pd.Series({"d": 4.0, "b": 2.0, "a": 1.0, "c": 3.0}).rename_axis("farm")
    fit = fitted(FARMS, mp.Step(slope, over="farm", prepare=lambda: {"x": area.to_xarray()}))
    np.testing.assert_allclose(fit.params.b, FARMS.groupby("farm").y.mean() / area, atol=1e-5)


def test_simulated_values_go_by_label():
    fit = fitted({"y": Y}, mp.Step(level, over="site"), simulate=lambda y: {"y": y.sortby("site")})
    xr.testing.assert_equal(fit.simulate().y, Y)


def test_other_labels_are_named_unless_they_are_lags():
    def warnings(prepare):
        return fitted({"y": Y}, mp.Step(slope, over="site", prepare=prepare)).warnings

    assert "other labels" in warnings(lambda y: {"x": y.assign_coords(time=y.time - 5)})[0]
    assert "other labels" in warnings(lambda y: {"x": y[::-1].rename(time="date")})[0]
    assert not warnings(lambda y: {"x": y[:-1], "y": y[1:]})


def test_a_few_dates_that_nearly_match():
    y = Y.assign_coords(time=pd.date_range("2020", periods=40))
    late = y.time + (np.arange(40) < 3) * np.timedelta64(1, "s")
    fit = fitted({"y": y, "x": y.assign_coords(time=late.values)}, mp.Step(slope, over="site"))
    assert "do not match" in fit.warnings[0]


def test_positions_in_single_precision_are_no_clash():
    y = Y.assign_coords(lat=("site", [0.1, 0.2, 0.3]), x=("site", [1, 2, 3]))
    x = y.assign_coords(lat=y.lat.astype("f4"))
    np.testing.assert_allclose(fitted({"y": y, "x": x}, mp.Step(slope, over="site")).params.b, 1)


def test_a_group_as_long_as_another_dim():
    x = RNG.normal(size=8)
    data = xr.Dataset({"y": (("site", "time"), np.outer(2 * x, np.ones(4))), "x": ("site", x)})
    data["region"] = "site", np.repeat([0, 1], 4)
    np.testing.assert_allclose(fitted(data, mp.Step(slope, over="region")).params.b, 2, 1e-5)


def test_needed_levels_in_another_order_than_their_models():
    def by_crop(y, crop):
        codes, levels = pd.factorize(crop)
        with pm.Model(coords={"kind": levels}) as model:
            pm.Normal("obs", pm.Flat("b", dims="kind")[codes], 1, observed=y)
        return model

    table = FARMS.assign(crop=["rye", "oat"] * 45 + ["oat", "rye"] * 15)
    later = mp.Step(lambda y, b: level(y - b[0]), over="farm", needs="b", name="later")
    assert "b has the order" in fitted(table, mp.Step(by_crop, over="farm"), later).warnings[0]


def test_the_place_of_a_group_that_was_dropped():
    later = mp.Step(lambda y, mu: slope(y, np.nanmean(mu)), needs="mu", name="later")
    table = FARMS.assign(y=FARMS.y.where(FARMS.farm != "b"))
    assert "keeps a place" in fitted(table, mp.Step(level, over="farm"), later).warnings[-1]


def test_another_deterministic_is_another_plan(tmp_path):
    def plan(factor):
        def scaled(y):
            with level(y) as model:
                pm.Deterministic("total", factor * model["mu"])
            return model

        return mp.Plan(mp.Step(scaled, estimates=["mu", "total"], over="site"))

    plan(2).fit({"y": Y}).save(path := tmp_path / "fit.nc")
    np.testing.assert_allclose(
        mp.load(path, data={"y": Y}, plan=plan(2)).stderr().total, 0.316, 1e-2
    )
    with pytest.raises(ValueError, match="not the one"):
        mp.load(path, data={"y": Y}, plan=plan(3))


def test_a_new_model_drops_the_old_shortcut():
    step = mp.Step(level, over="site", shortcut=lambda y: level(y))
    fit = fitted({"y": Y}, step.replace(model=lambda y: level(y + 0.01)))
    np.testing.assert_allclose(fit.params.mu, Y.mean("time") + 0.01)


def test_each_marginal_model_of_a_template_keeps_its_own_data():
    with pm.Model() as template:
        pm.Normal("obs", pm.Flat("mu"), 1, observed=pm.Data("y", np.zeros(40)))

    def filled(y):
        pm.set_data({"y": y}, template)
        return template

    fit = fitted({"y": Y}, mp.Step(filled, over="site"))
    first, _ = (fit.marginal_model("filled", site=site) for site in "ab")
    np.testing.assert_array_equal(first["y"].get_value(), Y.sel(site="a"))


def test_a_threshold_on_single_precision_is_numpys():
    def wet(y):
        pm.Bernoulli("observed", pm.Uniform("chance"), observed=y > 0.1)

    y = np.random.default_rng(0).integers(4, size=(3, 50)).astype("float32") / 10
    np.testing.assert_allclose(by_site(wet, "chance", y=y).params.chance, (y > 0.1).mean(1), 1e-4)
