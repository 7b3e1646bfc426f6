"""`predict`, `score` and comparisons of plans, against formulas written out in SciPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import flags_allowed, modelled
from scipy import special, stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.result import contents


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def plan(body, name="s", **options):
    return mp.Plan(mp.Step(modelled(body), name=name, **{"over": "site"} | options))


def regression(feature):
    def body(y, x):
        mean = pm.Deterministic("mean", pm.Flat("a") + pm.Flat("b") * feature(x, x))
        pm.Normal("observed", mean, pm.HalfFlat("sd"), observed=y)

    return body


def arrays(rng, times=range(30), sites="abc", centre=0):
    x = rng.normal(centre, 1, (len(times), len(sites)))
    values = {"x": x, "y": x + rng.normal(size=x.shape)}
    coords = {"time": list(times), "site": list(sites)}
    return xr.Dataset({k: (("time", "site"), v) for k, v in values.items()}, coords)


def as_table(data):
    return data.to_dataframe(["time", "site"]).reset_index()


# Each takes the rows to work on, and the rows that were fitted.
FEATURES = {
    "plain": lambda x, old: x,
    "standardised": lambda x, old: (x - old.mean()) / old.std(),
    "a knot": lambda x, old: np.maximum(x - np.quantile(old, 0.3), 0),
    "from the first": lambda x, old: x - old[0],
    "a Python number": lambda x, old: x - float(np.median(old)),
    "a threshold": lambda x, old: 1.0 * (x > np.median(old)),
}


@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_features_forms_and_gaps_means_what_it_did(seed):
    rng, feature = np.random.default_rng(seed), list(FEATURES.values())[seed % 6]
    is_table, has_gaps, is_partial = (seed // 6, *rng.integers(2, size=2))
    old = arrays(rng)
    new = arrays(rng, range(40, 40 + rng.choice([1, 4, 30])), "ca" if is_partial else "bac", 2)
    if has_gaps:
        old["y"][3, 1] = new["y"][0, 0] = np.nan
    given = as_table(new).sample(frac=1, random_state=0) if is_table else new.transpose()
    fit = plan(regression(feature)).fit(as_table(old) if is_table else old)
    features = [feature(new.x.sel(site=k).values, old.x.sel(site=k).values) for k in new.site]
    own = fit.params.sel(site=new.site)
    mean = own.a + own.b * new.x.copy(data=np.transpose(features))
    densities = new.y.copy(data=stats.norm.logpdf(new.y, mean.transpose("time", ...), own.sd))
    assert fit.score(given) == pytest.approx(densities.mean().item(), rel=1e-6)
    np.testing.assert_allclose(
        fit.score(given, by="site").sel(site=new.site), densities.mean("time")
    )
    found = fit.predict(given.drop(columns="y") if is_table else given.drop_vars("y"), seed=0)
    if is_table:
        assert found["row"].values.tolist() == given.index.tolist()
        mean = mean.sel({k: xr.Variable("row", given[k].tolist()) for k in ("time", "site")})
    else:
        assert found["observed"].dims == ("draw", "time", "site")
    np.testing.assert_allclose(found["mean"][0], mean.transpose(*found["mean"].dims[1:]), 1e-6)
    errors = (found["observed"] - found["mean"]) / fit.params.sd.sel(
        site=found.site.variable
    ).variable
    assert errors.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"body": regression(lambda x, _: x - pt.mean(x))},
        {"body": regression(lambda x, _: np.argsort(np.argsort(x)))},
        {"body": regression(lambda x, _: x), "prepare": lambda x: {"x": x - x.mean("time")}},
    ],
)
def test_what_cannot_keep_its_meaning_is_refused(options, rng):
    fit = plan(**options).fit(arrays(rng))
    for call in (fit.predict, fit.score):
        with pytest.raises(ValueError, match=r"another density.*keeps the value"):
            call(arrays(rng, range(30, 35)))


def test_a_factor_keeps_its_levels_and_a_new_one_is_refused(rng):
    def body(y, kind):
        levels, codes = np.unique(kind, return_inverse=True)
        effects = pm.Flat("effects", shape=len(levels))
        pm.Normal("observed", pm.Deterministic("mean", effects[codes]), 1, observed=y)

    table = pd.DataFrame({"kind": list("bcd") * 8, "y": rng.normal(size=24), "site": [0, 1] * 12})
    fit, means = plan(body).fit(table), table.groupby(["site", "kind"]).y.mean()
    found = fit.predict(pd.DataFrame({"kind": ["d", "c"], "site": [1, 0]}), draws=1)["mean"][0]
    np.testing.assert_allclose(found, [means[1, "d"], means[0, "c"]], atol=1e-4)
    for kind in "ae":
        with pytest.raises(ValueError, match="new level"):
            fit.predict(pd.DataFrame({"kind": [kind], "site": [1]}))


def test_bad_new_data_are_named(rng):
    fit, new = plan(regression(FEATURES["plain"])).fit(arrays(rng)), arrays(rng, range(3))
    for call, data, message in [
        (fit.predict, new.drop_vars("x"), "lack: x"),
        (fit.score, new.drop_vars("y"), "no 'y' to score"),
        (fit.predict, new.assign_coords(site=list("abz")), "not fitted at site=z.*`shared`"),
        (fit.predict, new.assign_coords(site=[0, 1, 2]), "holds numbers"),
        (fit.predict, new.isel(time=[]), "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(data)


def test_a_gap_in_a_predictor_and_a_subset_without_estimates_give_nan(rng):
    old, new = arrays(rng), arrays(rng, range(3))
    old["y"][:, 2] = new["x"][1, 0] = np.nan
    with flags_allowed():
        fit = plan(regression(FEATURES["plain"])).fit(old)
    with pytest.warns(mp.FitWarning, match="without an estimate: site=c"):
        found = fit.predict(new, draws=2)
    for name in ("observed", "mean"):
        np.testing.assert_array_equal(found[name][0].isnull(), new.x.isnull() | (new.site == "c"))


def counted(y):
    mean = pm.Deterministic("mean", pm.Flat("a") + pm.Flat("b") * np.arange(len(y)))
    pm.Normal("observed", mean, 1, observed=y)


@pytest.mark.parametrize("form", [as_table, xr.Dataset.copy])
def test_a_model_that_counts_its_rows_is_continued_or_refused(form, rng):
    fit = plan(counted).fit(form(arrays(rng)))
    found = fit.predict(form(arrays(rng, [30, 31], "b")), draws=1)["mean"]
    own = fit.params.sel(site="b")
    np.testing.assert_allclose(
        found.values.ravel(), own.a.item() + own.b.item() * np.array([30, 31])
    )
    for times in ([32, 33], [5, 6], [31, 30]):
        with pytest.raises(ValueError, match="without a break"):
            fit.predict(form(arrays(rng, times)))
    with pytest.warns(mp.FitWarning, match="taken to follow"):
        fit.predict(
            pd.DataFrame({"site": ["a"]}) if form is as_table else arrays(rng).drop_vars("time")
        )


def lagged(y):
    pm.Normal("observed", pm.Flat("rho") * y[:-1], 1, observed=y[1:])


def autoregression(y):
    rho = pm.Flat("rho")
    pm.AR("observed", rho[None], sigma=1, init_dist=pm.Normal.dist(0, 2), ar_order=1, observed=y)


@pytest.mark.parametrize("body", [lagged, autoregression])
def test_a_series_is_scored_given_its_past_and_not_drawn_without_it(body, rng):
    data = arrays(rng, range(36))
    fit, new = plan(body).fit(data.isel(time=slice(30))), data.isel(time=slice(30, None))
    errors = (data.y - fit.params.rho * data.y.shift(time=1))[30:]
    np.testing.assert_allclose(fit.score(new, by="time"), stats.norm.logpdf(errors).mean(axis=1))
    for asked in (new, new.drop_vars("y"), new.isel(time=[0])):
        with pytest.raises(ValueError, match="depends on those before"):
            fit.predict(asked)


def test_a_model_that_drops_rows_itself(rng):
    def known(y, x):
        seen = ~np.isnan(y)
        pm.Normal("observed", pm.Flat("b") * x[seen], 1, observed=y[seen])

    def positive(y):
        pm.Exponential("observed", pm.HalfFlat("rate"), observed=y[y > 0])

    old, new = arrays(rng), arrays(rng, range(30, 36))
    old["y"][2, 0] = new["y"][1, 1] = np.nan
    fit = plan(known).fit(old)
    densities = new.y.copy(data=stats.norm.logpdf(new.y - fit.params.b * new.x))
    np.testing.assert_allclose(fit.score(new, by="time"), densities.mean("site"))
    assert fit.predict(new, draws=3)["observed"].notnull().all()
    fit = plan(positive).fit(old)
    densities = (np.log(fit.params.rate) - fit.params.rate * new.y).where(new.y > 0)
    np.testing.assert_allclose(fit.score(new, by="site"), densities.mean("time"))
    with pytest.raises(ValueError, match="only some of the new rows"):
        fit.predict(new)


def mixed(y, trait):
    centre = pm.Flat("mu") + pm.Flat("slope") * np.mean(trait)
    level = pm.Normal("level", centre, pm.HalfFlat("tau"))
    pm.Normal("observed", level, pm.HalfFlat("sd"), observed=y)


MIXED = plan(mixed, shared=["mu", "slope", "tau", "sd"], latent="level")


def with_traits(rng, sites, times=range(5)):
    trait = np.sin(sites)
    y = (3 * trait + rng.normal(size=len(trait)))[None] + rng.normal(size=(len(times), len(trait)))
    coords = {"time": list(times), "site": sites}
    return xr.Dataset({"y": (("time", "site"), y), "trait": ("site", trait)}, coords)


@pytest.mark.parametrize("form", [as_table, xr.Dataset.copy])
@pytest.mark.parametrize("sites", [[-1, 40], [3, 41, 7]])
def test_a_new_subset_comes_from_the_population(form, sites, rng):
    fit, new = MIXED.fit(form(with_traits(rng, range(20)))), with_traits(rng, sites, [5, 6])
    p, is_new = fit.params, ~new.site.isin(range(20))
    mean = (p.mu + p.slope * new.trait).where(is_new, p.level.reindex(site=sites))
    sd = np.sqrt(p.sd**2 + is_new * p.tau**2)
    wanted = stats.norm.logpdf(new.y, mean, sd).mean(axis=0)
    np.testing.assert_allclose(fit.score(form(new), by="site").sel(site=sites), wanted, atol=0.1)
    drawn = fit.predict(form(new.drop_vars("y")), draws=4000, seed=0)["observed"].values
    first, second = drawn.reshape(4000, 2, -1).transpose(1, 0, 2)
    np.testing.assert_allclose([first.mean(axis=0), first.std(axis=0)], [mean, sd], atol=0.1)
    common = ((first - mean.values) * (second - mean.values)).mean(axis=0)
    np.testing.assert_allclose(common, is_new * p.tau**2, atol=0.15)


@pytest.mark.parametrize("form", [as_table, xr.Dataset.copy])
def test_a_trait_that_the_model_would_not_see_is_refused(form, rng):
    fit, new = MIXED.fit(form(with_traits(rng, range(20)))), with_traits(rng, [3], [5])
    with pytest.raises(ValueError, match="trait has other values"):
        fit.predict(form(new.assign(trait=new.trait + 1)))


def test_subsets_that_observe_one_value(rng):
    def effect(y, se):
        pm.Normal("observed", pm.Normal("own", pm.Flat("mu"), pm.HalfFlat("tau")), se, observed=y)

    values = {"y": ("site", rng.normal(0, 3, 12)), "se": ("site", rng.uniform(1, 2, 12))}
    data, own = (
        xr.Dataset(values, {"site": range(12)}),
        plan(effect, shared=["mu", "tau"], latent="own"),
    )
    fit, new = own.fit(data.isel(site=slice(9))), data.isel(site=slice(9, None))
    wanted = stats.norm.logpdf(new.y, fit.params.mu, np.hypot(fit.params.tau, new.se))
    np.testing.assert_allclose(fit.score(new, by="site"), wanted, atol=0.1)
    assert fit.predict(data[["se"]], draws=7)["observed"].shape == (7, 12)
    assert mp.cross_validate([own], data, folds=3, by="site").shape == (12, 1)


def test_over_a_posterior_and_through_an_earlier_step(rng):
    def rate(y):
        pm.Poisson("observed", pm.Gamma("rate", 2, 1), observed=y)

    def doubled(w, rate):
        pm.Normal("read", pm.Deterministic("mean", 2 * rate + pm.Flat("offset")), 1, observed=w)

    data = xr.Dataset({k: (("time", "site"), rng.poisson(3, (6, 2))) for k in "yw"})
    old, new = data.isel(time=slice(3)), data.isel(time=slice(3, None))
    fit = plan(rate).fit(old)
    exact = stats.nbinom(2 + old.y.sum("time"), 4 / 5)
    tree = fit.sample(1000, seed=0)
    assert fit.score(new, tree) == pytest.approx(exact.logpmf(new.y).mean(), abs=0.02)
    drawn = fit.predict(new, tree, 2000, seed=0)["observed"]
    np.testing.assert_allclose(drawn.var(["draw", "time"]), exact.var(), rtol=0.12)

    fit = mp.Plan(plan(rate).steps, mp.Step(modelled(doubled), over="site", needs="rate")).fit(old)
    drawn = (tree := fit.sample(20, chains=1, seed=0, method="laplace")).posterior
    found = fit.predict(new, tree, 20, seed=0)
    np.testing.assert_allclose(found["mean"], (2 * drawn["rate"] + drawn["offset"])[0])
    assert set(found) == {"observed", "read", "mean"}


def test_groups_of_sites_a_grid_and_a_model_without_subsets(rng):
    def body(y, time):
        pm.Normal("observed", pm.Flat("b") * time.reshape(-1, *[1] * (y.ndim - 1)), 1, observed=y)

    data = xr.Dataset({"y": (("time", "lat", "lon"), rng.normal(size=(12, 3, 2)))})
    data = data.assign_coords(
        time=range(12), lat=[0.1, 0.2, 0.3], lon=[5, 6], band=("lat", list("aba"))
    )
    old, new = data.isel(time=slice(9)), data.isel(time=slice(9, None))
    for over in ("band", ["lat", "lon"], ()):
        fit = plan(body, over=over).fit(old)
        b = fit.params.b.sel(band=data.band.variable) if over == "band" else fit.params.b
        wanted = stats.norm.logpdf(new.y - b * new.time).mean(axis=(0, 2))
        np.testing.assert_allclose(fit.score(new, by="lat"), wanted, rtol=1e-6)
        assert fit.predict(new, draws=2)["observed"].dims == ("draw", "time", "lat", "lon")
    one = plan(body, over=["lat", "lon"]).fit(old).predict(new.isel(lat=1, lon=0), draws=2)
    assert one["observed"].shape == (2, 3, 1, 1)


def test_plans_are_compared_on_the_same_values(rng):
    def level(y):
        pm.Normal("observed", pm.Flat("a"), pm.HalfFlat("sd"), observed=y)

    def of_squares(y):
        pm.Normal("observed", pm.Flat("a"), pm.HalfFlat("sd"), observed=y**2)

    old, new = arrays(rng), arrays(rng, range(30, 50))
    plans = {"level": plan(level), "line": plan(regression(FEATURES["standardised"]))}
    fits = {name: each.fit(old) for name, each in plans.items()}
    table = mp.compare(fits, new)
    assert table["score"].to_dict() == pytest.approx({k: f.score(new) for k, f in fits.items()})
    assert table.index[0] == "line"
    assert table["behind"].iloc[0] == 0
    np.testing.assert_allclose(
        mp.compare(fits, new, by="site")["line"], fits["line"].score(new, by="site")
    )
    with pytest.raises(ValueError, match="do not observe the same"):
        mp.compare([fits["level"], plan(of_squares).fit(old)], new)

    halves = old.y[:15], old.y[15:]
    wanted = [
        stats.norm.logpdf(a, b.mean("time"), b.std("time")) for a, b in (halves, halves[::-1])
    ]
    for data in (old, as_table(old)):
        by_site = mp.cross_validate(plans, data, folds=2, by="site")["level"]
        np.testing.assert_allclose(by_site, np.mean(wanted, axis=(0, 1)), atol=1e-4)
    assert mp.cross_validate(plans, old, folds=2).loc["level", "score"] == pytest.approx(
        np.mean(wanted), abs=1e-4
    )


def test_a_series_is_cross_validated_on_its_future_alone(rng):
    data, own = arrays(rng), plan(lagged)
    parts = [
        own.fit(data.isel(time=slice(k))).score(data.isel(time=slice(k, k + 10))) for k in (10, 20)
    ]
    assert mp.cross_validate([own], data, folds=3)["score"].item() == pytest.approx(np.mean(parts))


def test_a_value_that_is_ruled_out_is_not_skipped(rng):
    def density(y, rate):
        return pt.log(rate * y) - rate * y**2 / 2

    fit = plan(lambda y: pm.CustomDist("observed", pm.HalfFlat("rate"), logp=density, observed=y))
    fit = fit.fit(abs(arrays(rng)))
    with pytest.warns(mp.FitWarning, match="rules out"):
        assert fit.score(arrays(rng, range(9))) == -np.inf


def test_intervals_of_anything_derived(rng):
    def chance(y):
        pm.Bernoulli("observed", logit_p=pm.Flat("odds"), observed=y)

    fit = plan(chance).fit(arrays(rng, range(300)) > 0)
    bounds = fit.intervals(of=lambda each: special.expit(each.params.odds), seed=0)
    assert bounds.dims == ("bound", "site")
    np.testing.assert_allclose(bounds.diff("bound")[0], 3.92 * 0.5 / 300**0.5, rtol=0.2)

    fit = MIXED.fit(with_traits(rng, range(20)))
    bounds = fit.intervals(of=lambda each: each.params[["level", "tau"]], seed=0)
    np.testing.assert_allclose(bounds.level.diff("bound")[0], 3.92 * fit.stderr().level, rtol=0.25)

    moved = fit.params.assign(level=fit.params.level + 10)
    record, fitted = contents(fit)
    other = fit._with(replace(record, params=moved), replace(fitted, params=moved, evidence=None))
    drawn = other.predict(with_traits(rng, [3], [5]), seed=0)["observed"]
    assert drawn.mean() == pytest.approx(moved.level[3].item(), abs=0.2)

    y = xr.DataArray(rng.normal(0, 2, (200, 3)), dims=("time", "site"))
    bounds = mp.DiagonalVARMA().fit(y).intervals(of=lambda each: each.params.sigma**2, seed=0)
    np.testing.assert_allclose(bounds.diff("bound")[0], 3.92 * y.var("time") / 10, rtol=0.25)


def test_terms_that_split_the_rows_or_lie_in_several_steps_all_count_once(rng):
    def sides(y, x):
        for name, own in {"low": x < 0, "high": x >= 0}.items():
            pm.Normal(name, pm.Flat(f"{name}_mean"), 1, observed=y[own])

    def wet(y):
        pm.Bernoulli("is_wet", pm.Uniform("chance"), observed=y > 0)

    def amount(y):
        pm.Exponential("amount", pm.HalfFlat("rate"), observed=y[y > 0])

    old, new = arrays(rng), arrays(rng, range(30, 40))
    new["y"][2, 1] = np.nan
    fit = mp.Plan(plan(wet).steps, plan(amount, "later").steps).fit(old)
    p, whole = fit.params, new.fillna(1)
    wanted = xr.where(new.y > 0, np.log(p.chance * p.rate) - p.rate * new.y, np.log(1 - p.chance))
    assert fit.score(new) == pytest.approx(wanted.where(new.y.notnull()).mean().item())
    fit = plan(sides).fit(old)
    mean = xr.where(new.x < 0, fit.params.low_mean, fit.params.high_mean)
    assert fit.score(whole) == pytest.approx(stats.norm.logpdf(whole.y - mean).mean())


def test_a_potential_is_scored_by_row_and_refused_as_a_sum(rng):
    def cut_off(y, summed=False):
        law = pm.Normal.dist(mu := pm.Flat("mu"))
        pm.Normal("observed", mu, 1, observed=y[y > 0])
        pm.Potential(
            "rest", (y <= 0).sum() * pm.logcdf(law, 0) if summed else pm.logcdf(law, 0 * y[y <= 0])
        )

    old, new = arrays(rng), arrays(rng, range(30, 40))
    fit = plan(cut_off).fit(old)
    mu = fit.params.mu.values
    wanted = np.where(new.y > 0, stats.norm.logpdf(new.y, mu), stats.norm.logcdf(-mu))
    assert fit.score(new) == pytest.approx(wanted.mean())
    with pytest.raises(ValueError, match="sums over the rows"):
        plan(lambda y: cut_off(y, True)).fit(old).score(new)


@pytest.mark.parametrize(
    "feature",
    [
        lambda x, kind: x - x.mean(),
        lambda x, kind: np.arange(len(x)),
        lambda x, kind: np.unique(kind, return_inverse=True)[1],
    ],
)
def test_a_new_subset_of_a_table_derives_nothing_from_its_own_rows(feature, rng):
    def body(y, x, kind):
        pm.Normal("observed", pm.Normal("own") + pm.Flat("b") * feature(x, kind), 1, observed=y)

    table = as_table(arrays(rng)).assign(kind=lambda t: t.time % 2)
    fit = plan(body, shared="b", latent="own").fit(table)
    with pytest.raises(ValueError, match="from each subset's own rows"):
        fit.predict(pd.DataFrame({"site": "z", "x": [1.0, 2], "kind": 1}))


def test_what_is_filled_in_never_serves_as_a_predictor(rng):
    def masked(y, x):
        seen = np.isfinite(x + y)
        pm.Normal("observed", pm.Flat("b") * x[seen], 1, observed=y[seen])

    old, new = arrays(rng), arrays(rng, range(30, 33))
    with pytest.raises(ValueError, match="takes x or y as a predictor"):
        plan(masked).fit(old).predict(new.drop_vars(["x", "y"]))
    fit = plan(regression(FEATURES["plain"]), prepare=lambda y: {"x": y.sum("site") - y}).fit(old)
    with pytest.raises(ValueError, match="takes y as a predictor"):
        fit.predict(new.drop_vars("y"))
    new["x"][0, 0] = np.nan
    with pytest.warns(mp.FitWarning, match="x has gaps"):
        plan(regression(FEATURES["a threshold"])).fit(old).predict(new)


def test_subsets_without_labels_must_come_in_the_same_order(rng):
    old = arrays(rng).rename(site="place").swap_dims(place="site")
    with pytest.raises(ValueError, match="no labels to match"):
        plan(counted).fit(old).predict(old.isel(site=[2, 1, 0]))
