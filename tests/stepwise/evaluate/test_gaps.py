"""NaN in users' data, and groups of different sizes, against the same fits without them."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
import xarray as xr
from helpers import by_site, flags_allowed, modelled
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def holed(values, rng, share=0.1):
    return np.where(rng.random(values.shape) < share, np.nan, values)


def plain(y):
    pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sd"), observed=y)


def contained(y):
    pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sd"), observed=pm.Data("values", y))


def masked_array(y):
    pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sd"), observed=np.ma.masked_invalid(y))


def potential(y):
    pm.Potential("obs", pm.logp(pm.Normal.dist(pm.Flat("mu"), pm.HalfFlat("sd")), y).sum())


def by_hand(y):
    law = pm.Normal.dist(pm.Flat("mu"), pm.HalfFlat("sd"))
    pm.Potential("obs", pt.where(pt.isnan(y), 0, pm.logp(law, y)))


@pytest.mark.parametrize("model", [plain, contained, masked_array, potential, by_hand])
def test_missing_values_are_skipped(model, rng):
    y = holed(rng.normal(5, 2, (4, 50)), rng)
    fit = by_site(model, ["mu", "sd"], y=y)
    mu, sd = np.nanmean(y, axis=1), np.nanstd(y, axis=1)
    np.testing.assert_allclose(fit.params.to_dataarray(), [mu, sd], rtol=1e-4)
    np.testing.assert_allclose(fit.loglik.model, np.nansum(stats.norm.logpdf(y.T, mu, sd), axis=0))


@pytest.mark.slow
def test_counts_and_their_predictors_may_have_gaps(rng):
    def model(y, x):
        pm.Poisson("obs", pt.exp(pm.Flat("a") + pm.Flat("b") * x), observed=y)

    x = rng.normal(size=(3, 80))
    y, x = holed(rng.poisson(np.exp(1 + x / 2)), rng), holed(x, rng, 0.05)
    fit = by_site(model, ["a", "b"], y=y, x=x)
    expected = sm.Poisson(y[1], sm.add_constant(x[1]), missing="drop").fit(disp=0)
    np.testing.assert_allclose(fit.params.isel(site=1).to_dataarray(), expected.params, atol=1e-4)
    np.testing.assert_allclose(fit.stderr().isel(site=1).to_dataarray(), expected.bse, rtol=1e-3)


def test_an_autoregression_skips_the_values_whose_lags_are_missing(rng):
    def model(y):
        pm.AR("obs", pm.Flat("rho", shape=1), sigma=1, init_dist=pm.Normal.dist(), observed=y)

    y = holed(rng.normal(size=(3, 200)), rng, 0.05)
    now, before = y[:, 1:], y[:, :-1] + 0 * y[:, 1:]
    expected = np.nansum(now * before, axis=1) / np.nansum(before**2, axis=1)
    np.testing.assert_allclose(by_site(model, "rho", y=y).params.rho[:, 0], expected, atol=1e-5)
    y[:, ::3] = np.nan
    with pytest.warns(mp.FitWarning, match="lost over a quarter of their observed values"):
        by_site(model, "rho", y=y)


@pytest.mark.slow
def test_a_multivariate_normal_keeps_what_is_seen_of_each_vector(rng):
    def model(y):
        rho = pm.Uniform("rho", 0, 1)
        pm.MvNormal("obs", np.zeros(3), rho + (1 - rho) * np.eye(3), observed=y)

    def loss(rho):
        seen = [row[~np.isnan(row)] for row in y[1] if not np.isnan(row).all()]
        laws = [stats.multivariate_normal(cov=rho + (1 - rho) * np.eye(n)) for n in (1, 2, 3)]
        return -sum(laws[len(row) - 1].logpdf(row) for row in seen)

    y = holed(rng.multivariate_normal(np.zeros(3), 0.5 + np.eye(3) / 2, (2, 60)), rng, 0.3)
    fit, best = by_site(model, "rho", y=y), optimize.minimize_scalar(loss, bounds=(0, 0.99))
    assert fit.params.rho[1] == pytest.approx(best.x, abs=1e-4)
    assert fit.loglik.model[1] == pytest.approx(-best.fun)


@pytest.mark.parametrize("mean", [np.mean, pt.mean])
def test_nan_that_reaches_a_prior_is_flagged_and_never_filled(mean, rng):
    def model(y):
        pm.Normal("obs", pm.Normal("mu", mean(y), 1), 1, observed=y)

    y = rng.normal(size=(3, 20))
    y[1, 4] = np.nan
    with pytest.warns(mp.FitWarning, match="(?s)1 of 3 with degenerate.*np.nanmean"):
        assert by_site(model, "mu", y=y).params.mu.isnull().values.tolist() == [False, True, False]


@pytest.mark.parametrize("select", [lambda y: y, lambda y: y[y > -9]])
def test_a_subset_without_data_does_not_pass_its_prior_for_an_estimate(select, rng):
    def model(y):
        pm.Normal("obs", pm.Normal("mu"), 1, observed=select(y))

    y = rng.normal(size=(3, 20))
    y[0] = np.nan
    with pytest.warns(mp.FitWarning, match="1 of 3 with degenerate"):
        assert by_site(model, "mu", y=y).params.mu.isnull().values.tolist() == [True, False, False]


HIDING = {
    "observed": lambda c, x, y: pm.Bernoulli("obs", logit_p=c, observed=x > 0),
    "cast": lambda c, x, y: pm.Poisson(
        "obs", pt.exp(c), observed=abs(x).clip(0, 9).astype("uint8")
    ),
    "predictor": lambda c, x, y: pm.Normal("obs", c * np.digitize(x, [0]), 1, observed=y),
    "tensor": lambda c, x, y: pm.Normal("obs", c * (pm.Data("d", x) > 0), 1, observed=y),
    "array": lambda c, x, y: pm.Normal("obs", c * (np.asarray(x) > 0), 1, observed=y),
    "rank": lambda c, x, y: pm.Normal("obs", c * x.argsort().argsort(), 1, observed=y),
    "threshold": lambda c, x, y: pm.Normal("obs", c * (x > np.nanmean(x)), 1, observed=y),
    "size": lambda c, x, y: pm.Normal("obs", c * (abs(x) > 1), 1, observed=y),
    "potential": lambda c, x, y: pm.Potential("obs", -((y - c * (x > 0)) ** 2)),
}
MINDING = {
    "zero": lambda x: np.nan_to_num(x),
    "median": lambda x: np.where(np.isnan(x), np.nanmedian(x), x),
    "indicator": lambda x: np.isnan(x),
    "also as it is": lambda x: x + (x > 0),
}


@pytest.mark.parametrize("how", MINDING)
def test_gaps_that_the_model_sees_to_are_not_warned_of(how, rng):
    def model(x, y):
        pm.Normal("obs", pm.Flat("c") * MINDING[how](x), 1, observed=y)

    x, y = holed(rng.normal(size=(3, 50)), rng), rng.normal(size=(3, 50))
    assert not by_site(model, "c", x=x, y=y).warnings


@pytest.mark.slow
def test_gaps_that_prepare_hides_are_pointed_out(rng):
    def share(wet):
        with pm.Model() as model:
            pm.Bernoulli("obs", pm.Uniform("p"), observed=wet)
        return model

    def fit(wet):
        step = mp.Step(share, over="site", prepare=lambda y: {"wet": wet(y)})
        return mp.Plan(step).fit({"y": xr.DataArray(y, dims=("site", "time"))}, warn=False)

    (y := rng.normal(size=(3, 50)))[2, 7] = np.nan
    assert "y has gaps, which" in fit(lambda y: y > 0).warnings[0]
    assert not fit(lambda y: (y > 0).where(y.notnull())).warnings


@pytest.mark.parametrize("how", HIDING)
def test_gaps_that_a_comparison_or_a_cast_hides_are_pointed_out(how, rng):
    x, y = holed(rng.normal(size=(3, 50)), rng), rng.normal(size=(3, 50))
    with flags_allowed(RuntimeWarning), pytest.warns(mp.FitWarning, match="x has gaps, which"):
        by_site(lambda x, y: HIDING[how](pm.Flat("c"), x, y), "c", x=x, y=y)


def test_the_remedy_for_hidden_gaps_works_and_is_not_warned_of(rng):
    def model(y):
        pm.Bernoulli("obs", pm.Uniform("p"), observed=np.where(np.isnan(y), np.nan, y > 0))

    y = holed(rng.normal(size=(3, 50)), rng)
    expected = (y > 0).sum(axis=1) / np.isfinite(y).sum(axis=1)
    np.testing.assert_allclose(by_site(model, "p", y=y).params.p, expected, atol=1e-5)


def test_fractions_in_counts_and_missing_labels_are_pointed_out():
    def model(y, soil):
        pm.Poisson("obs", pm.HalfFlat("rate") * (1 + (soil == "sand")), observed=y)

    table = pd.DataFrame({"y": [1, 2.5, 3], "soil": ["sand", None, "clay"]})
    with pytest.warns(mp.FitWarning, match=r"(?s)soil has gaps.*drop those rows.*y has fractions"):
        mp.Plan(mp.Step(modelled(model), estimates="rate")).fit(table)


@pytest.mark.parametrize("spoilt", [np.nan, 7.0])
def test_a_cell_without_an_estimate_does_not_cost_its_latitude(spoilt, rng):
    def band(y, mu, sd):
        pm.Normal("obs", mu + pm.Flat("shift"), sd * pm.HalfFlat("factor"), observed=y)

    y = xr.DataArray(rng.normal(size=(30, 2, 5)), dims=("time", "lat", "lon"), name="y")
    y[:, 0, 1] = spoilt
    plan = mp.Plan(
        mp.Step(modelled(plain), estimates=["mu", "sd"], over=["lat", "lon"], name="cell"),
        mp.Step(modelled(band), estimates=["shift", "factor"], over="lat", needs=["mu", "sd"]),
    )
    with pytest.warns(mp.FitWarning, match="cell: 1 of 10"):
        fit = plan.fit(y)
    np.testing.assert_allclose(fit.params.factor, 1, atol=1e-4)
    assert fit.loglik.model[0] == pytest.approx(float(fit.loglik.cell[0].sum()))


def pointwise(x, y):
    pm.Normal("obs", pm.Flat("b") * x, 1, observed=y)


def centred_in_numpy(x, y):
    pm.Normal("obs", pm.Flat("b") * (x - x.mean()), 1, observed=y)


def centred_in_the_graph(x, y):
    pm.Normal("obs", pm.Flat("b") * (x - pt.mean(x)), 1, observed=y)


def backwards(x, y):
    pm.Normal("obs", (pm.Flat("b") * x)[::-1], 1, observed=y)


def counted(x, y):
    pm.modelcontext(None).add_coord("observation", np.arange(len(y)))
    pm.Normal("obs", pm.Flat("b") * pm.Data("predictor", x), 1, observed=y, dims="observation")


PREDICTORS = {
    pointwise: lambda x: x,
    counted: lambda x: x,
    centred_in_numpy: lambda x: x - x.mean(),
    centred_in_the_graph: lambda x: x - x.mean(),
    backwards: lambda x: x[::-1],
}


@pytest.mark.parametrize("model", PREDICTORS)
def test_groups_are_padded_only_where_that_changes_nothing(model, rng):
    group = rng.permutation(np.repeat(range(5), [3, 30, 7, 7, 12]))
    table = pd.DataFrame({"group": group, "x": rng.normal(1, 1, 59), "y": rng.normal(size=59)})
    fit = mp.Plan(mp.Step(modelled(model), estimates="b", over="group")).fit(table)
    for label, rows in table.groupby("group"):
        x = PREDICTORS[model](rows.x.to_numpy())
        assert fit.params.b[label] == pytest.approx(x @ rows.y / (x @ x), abs=1e-5)
    assert ("padded" in fit._record.ran["model"]) == (
        model not in (centred_in_the_graph, backwards)
    )


@given(st.lists(st.integers(1, 400), min_size=1, max_size=6), st.floats(0, 0.5), st.integers(0, 99))
def test_any_sizes_and_gaps_give_each_groups_own_mean(sizes, share, seed):
    def model(y):
        pm.Normal("obs", pm.Flat("mu"), 1, observed=y)

    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(range(len(sizes)), sizes))
    table = pd.DataFrame({"group": group, "y": holed(rng.normal(size=len(group)), rng, share)})
    with flags_allowed():
        fit = mp.Plan(mp.Step(modelled(model), estimates="mu", over="group")).fit(table)
    np.testing.assert_allclose(fit.params.mu, table.groupby("group").y.mean(), atol=1e-5)
