"""Definition 1: what a plan accepts, and the stages that it finds."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from mpbayes import Plan, Step
from mpbayes.stepwise.compat import pm

DATA = xr.Dataset({"y": (("site", "time"), np.random.default_rng(0).normal(size=(3, 20)))})


def normal(y):
    with pm.Model() as model:
        pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sd"), observed=y)
    return model


def step(name, estimates, needs=(), **options):
    return Step(lambda y: None, name=name, estimates=estimates, needs=needs, **options)


def test_stages_follow_needs_whatever_the_order_given():
    plan = Plan(step("c", "z", ["x", "w"]), step("a", "x"), step("b", "w"), step("d", "v", "x"))
    assert [[s.name for s in stage] for stage in plan.stages] == [["a", "b"], ["c", "d"]]


@given(st.data())
def test_each_step_runs_in_the_first_stage_that_meets_its_needs(data):
    needs = [data.draw(st.sets(st.sampled_from(range(k)))) if k else set() for k in range(7)]
    steps = [step(f"s{k}", f"p{k}", [f"p{j}" for j in need]) for k, need in enumerate(needs)]
    plan = Plan(data.draw(st.permutations(steps)))
    stage_of = {int(s.name[1:]): n for n, stage in enumerate(plan.stages) for s in stage}
    for k, need in enumerate(needs):
        assert stage_of[k] == 1 + max((stage_of[j] for j in need), default=-1)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([step("a", "x"), step("b", "x")], "'x' is estimated more than once, by 'a' and 'b'"),
        ([step("a", "x", "w")], "'a' needs 'w', which no step estimates"),
        ([step("a", "x", "x")], "'a' needs 'x', which it estimates itself"),
        ([step("a", "x", "w"), step("b", "w", "x")], "cycle .a → b → a"),
        ([step("a", "x"), step("a", "w")], "2 steps are called 'a'"),
        (
            [step("a", "x"), Step(lambda y, x: None, name="b", estimates="w")],
            "'b' uses 'x'.* without listing it in `needs`",
        ),
    ],
)
def test_breaches_are_named(steps, message):
    with pytest.raises(ValueError, match=message):
        Plan(*steps)


def test_a_step_must_introduce_a_parameter():
    with pytest.raises(ValueError, match="estimates nothing"):
        step("a", [])


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([Step(normal, estimates="mu")], "free variable 'sd', which no step estimates"),
        ([Step(normal, estimates=["mu", "sd", "nu"])], "does not estimate nu"),
        ([Step(normal, estimates="mu"), step("b", "sd", "mu")], "another step estimates it"),
        ([Step(normal, estimates=["mu", "sd"], over="cell")], "repeated over 'cell', but none"),
        ([Step(lambda rain: None, estimates="mu")], "takes 'rain', which is not in the data"),
        ([step("a", "x")], "End it with `return model`"),
        ([Step(normal, estimates=["mu", "sd"], start=lambda: {"m": 0})], "gives 'm'"),
    ],
)
def test_a_model_that_disagrees_with_its_step_is_named(steps, message):
    with pytest.raises(ValueError, match=message):
        Plan(*steps).fit(DATA)


def test_plans_print_as_text_and_as_escaped_html():
    plan = Plan(step("<b>", ["x", "w"], over="site"), step("joint", "z", "x"))
    rows = [line.split() for line in repr(plan).splitlines()[3:]]
    assert rows == [["<b>", "1", "site", "x,", "w", "-"], ["joint", "2", "-", "z", "x"]]
    assert "&lt;b&gt;" in plan._repr_html_()


def spread(y):
    with pm.Model() as model:
        pm.Normal("observed", 0, pm.HalfFlat("sd"), observed=y)
    return model


NOISE = xr.DataArray(np.random.default_rng(0).normal(size=(3, 40)), dims=("site", "time"), name="y")


def test_masked_subsets_are_not_fitted_and_can_be_filled_in():
    step = Step(
        spread,
        estimates="sd",
        over="site",
        masked=lambda y: y.site == 1,
        finish=[lambda sd, status: {"sd": sd.where(status != "masked", 0)}, lambda: {"mean": 0.0}],
    )
    fit = Plan(step).fit(NOISE)
    assert fit.status["spread"].values.tolist() == ["converged", "masked", "converged"]
    np.testing.assert_allclose(fit.params["sd"], np.sqrt((NOISE**2).mean("time")) * [1, 0, 1], 1e-5)
    assert fit.params["mean"] == fit.stderr()["mean"] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"finish": lambda sd: {"sd": 2 * sd}}, "changes the values.*Deterministic"),
        ({"finish": lambda sd: {"variance": sd**2}}, "derives 'variance'.*no errors"),
        ({"masked": lambda y: y.isnull()}, "must give True or False on"),
    ],
)
def test_what_would_spoil_the_errors_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        Plan(Step(spread, estimates="sd", over="site").replace(**changes)).fit(NOISE)


def test_a_shortcut_is_used_where_it_works():
    def summed(squares):
        with pm.Model() as model:
            sd = pm.HalfFlat("sd")
            pm.Potential("observed", -40 * pm.math.log(sd) - squares / sd**2 / 2)
        return model

    def sums(factor):  # so that it shows, and fails once
        return lambda y: {"squares": (y**2).sum("time") * [factor**2, -1, factor**2]}

    step = Step(spread, estimates="sd", over="site", shortcut=summed)
    plain = Plan(step).fit(NOISE).params["sd"]
    quick = Plan(step.replace(prepare=sums(1.002))).fit(NOISE)
    with pytest.raises(ValueError, match="is not the same density"):
        Plan(step.replace(prepare=sums(2), key="no excuse")).fit(NOISE)
    np.testing.assert_allclose(quick.params["sd"], plain * [1.002, 1, 1.002], rtol=1e-5)


def test_a_mask_is_matched_by_label():
    data = NOISE.assign_coords(site=list("abc"))
    land = xr.DataArray([False, False, True], {"site": list("cba")})
    step = Step(spread, estimates="sd", over="site", masked=lambda: land)
    assert Plan(step).fit(data).status["spread"].sel(site="a") == "masked"
    with pytest.raises(ValueError, match="other labels along 'site'"):
        Plan(step.replace(masked=lambda: land[:2])).fit(data)


def test_a_quiet_fit_keeps_its_warning():
    fit = Plan(Step(spread, estimates="sd", over="site")).fit(NOISE * np.nan, warn=False)
    assert "3 of 3 with degenerate data" in fit.warnings[0]
