"""Margins without zeros, against SciPy and known truth."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_fit, flags_allowed, gaussian_logpdf, matern_correlation, series
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mpbayes as mp
from mpbayes import extend
from mpbayes.cli import main
from mpbayes.margins.families import FAMILIES
from mpbayes.stepwise.compat import pm


@extend.register
class OwnFamily(extend.Family):
    positive = True
    parameters = (
        extend.Parameter("scale", "median", units="{data}", range=(0, np.inf)),
        extend.Parameter("shape", "sd of the log", range=(0, np.inf)),
    )

    def dist(self, scale, shape):
        return pm.LogNormal.dist(np.log(scale), shape)


LAWS = {
    "gamma": ((3.0, 0.7), stats.gamma(0.7, 0, 3)),
    "weibull": ((3.0, 1.8), stats.weibull_min(1.8, 0, 3)),
    "gev": ((20.0, 3.0, 0.15), stats.genextreme(-0.15, 20, 3)),
    "extended_gpd": ((3.0, 0.1, 1.0), stats.genpareto(0.1, 0, 3)),
    "sinh_arcsinh": ((20.0, 3.0, 0.0, 1.0), stats.norm(20, 3)),
    OwnFamily(): ((3.0, 0.5), stats.lognorm(0.5, 0, 3)),
}


def alone(family, **options):
    return mp.DiagonalVARMA(mp.ARMA(p=0), margin=mp.Margin(family, **options))


@pytest.mark.parametrize("name", LAWS, ids=str)
def test_scores_are_accurate_far_into_both_tails(name):
    (params, law), family = LAWS[name], FAMILIES.get(name, name)
    z = np.array([-12, -6, -1, 0.3, 4, 9, 20.0])
    values = np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z)))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(family.to_normal(values, *map(np.array, params)), z, rtol=1e-6)
        np.testing.assert_allclose(family.from_normal(z, *map(np.array, params)), values, rtol=1e-6)
    np.testing.assert_allclose(family.log_density(values, *params), law.logpdf(values), rtol=1e-9)


@given(st.floats(-0.45, 0.9), st.floats(0.2, 8), st.floats(-5, 5))
def test_the_pareto_families_invert_at_any_shape(shape, power, z):
    for name, params in {"gev": (1, 2, shape), "extended_gpd": (2, shape, power)}.items():
        with np.errstate(all="ignore"):
            value = FAMILIES[name].from_normal(np.array([z]), *params)
            assert FAMILIES[name].to_normal(value, *params) == pytest.approx(z, abs=1e-6)


@pytest.mark.parametrize("name", LAWS, ids=str)
def test_every_family_conforms(name):
    values = LAWS[name][1].rvs((300, 3), random_state=1)
    extend.check_part(mp.Margin(name, pool=None), series(values))


@pytest.mark.parametrize(("name", "unit"), [("gamma", 1e-8), ("weibull", 1), ("gev", 1e6)])
def test_the_estimates_are_scipys(name, unit):
    law = LAWS[name][1]
    values = law.rvs((120, 2), random_state=2)
    values[5:9, 1] = np.nan
    fit = alone(name, pool=None).fit(series(values * unit))
    own = values[~np.isnan(values[:, 1]), 1]
    peer = law.dist.fit(own, *law.args[:1], **({"loc": 20} if name == "gev" else {"floc": 0}))
    found = fit.quantile([0.1, 0.98]).isel(site=1, time=0) / unit
    np.testing.assert_allclose(found, law.dist.ppf([0.1, 0.98], *peer), rtol=1e-3)


MAXIMA = mp.DiagonalVARMA(mp.ARMA(p=1), mp.Matern(kappa=0.5), margin=mp.Margin("gev"))
WARMING = xr.DataArray(288 + np.arange(95) / 40, {"time": np.arange(95)}, name="gmt")
TRUTH = xr.Dataset(
    {"margin_loc": -546, "margin_loc_beta": 2, "margin_scale": 3, "margin_shape": -0.1}
    | {"phi": 0.3, "alpha": 0.5, "nugget": 0.2},
    {"x": np.arange(12.0)},
)


@pytest.fixture(scope="module")
def maxima():
    data = MAXIMA.simulate(TRUTH, time=80, covariates=WARMING, seed=3)[0].rename("tx")
    data[10:13, 2] = np.nan
    return MAXIMA.fit(data, covariates=WARMING), data


def true_level(q, time):
    return stats.genextreme.ppf(q, 0.1, -546 + 2 * float(WARMING[time]), 3)


@pytest.mark.xdist_group("maxima")
class TestAFitOfMaxima:
    def test_recovers_the_truth_within_its_errors(self, maxima):
        params, errors = maxima[0].params, maxima[0].stderr()
        for name in ("margin_shape", "margin_scale", "margin_loc_beta", "phi", "alpha"):
            assert abs((params[name] - TRUTH[name]) / errors[name]).mean() < 2
        assert (errors["margin_shape"] < errors["margin_shape_unpooled"]).all()
        assert "pooled, which leaves" in repr(maxima[0])

    def test_return_levels_have_intervals(self, maxima):
        fit, data = maxima
        assert fit.quantile(0.5).dims == data.dims
        low, high = fit.quantile(0.98, time=[85], level=0.95, replicates=39, seed=0)
        assert ((low < true_level(0.98, 85)) & (true_level(0.98, 85) < high)).mean() > 0.7
        assert (high - low).max() < 12

    def test_the_score_is_the_copulas_density(self, maxima):
        fit, data = maxima
        p, y = fit.params, data[20:]
        loc = p.margin_loc + p.margin_loc_beta[:, 0] * (WARMING - p.margin_centre.item())
        law = stats.genextreme(-p.margin_shape.values, loc.T[20:80], p.margin_scale.values)
        z, phi = stats.norm.ppf(law.cdf(y)), p.phi.values[:, 0]
        u = (z[1:] - phi * z[:-1]) / np.sqrt(1 - phi**2)
        total = gaussian_logpdf(
            u, matern_correlation(y.x.values, p.alpha.item(), 0.5, p.nugget.item())
        )
        total += ((law.logpdf(y) - stats.norm.logpdf(z))[1:] - np.log(1 - phi**2) / 2).sum()
        assert fit.score(y) == pytest.approx(total / u.size)

    def test_an_impossible_value_is_counted(self, maxima):
        fit, data = maxima
        hot = data.copy()
        hot[40, 5] = 1e4
        with pytest.warns(mp.FitWarning, match="1 of 957 values lie beyond a bound.*x=5"):
            assert fit.score(hot) == pytest.approx(fit.score(data), abs=0.01)
        assert fit.diagnose(hot, runs=1)["impossible"].sum() == 1

    def test_predictions_agree_with_their_own_draws(self, maxima):
        fit, _ = maxima
        for found in (
            fit.forecast(2, draws=2000, seed=0).isel(x=3),
            fit.impute(draws=500, seed=0).isel(x=2, time=slice(10, 13)),
            fit.predict({"x": [4.5]}, time=[30, 31], draws=500, seed=0),
        ):
            assert abs((found.draws.mean("draw") - found.expected) / found.sd).max() < 0.2
            np.testing.assert_allclose(found.draws.std("draw"), found.sd, rtol=0.15)
            below = (found.draws < found.quantiles).mean("draw").T
            np.testing.assert_allclose(below.squeeze().mean("time"), [0.05, 0.5, 0.95], atol=0.06)

    def test_it_is_saved_drawn_and_sampled(self, maxima, tmp_path):
        fit, data = maxima
        fit.save(tmp_path / "fit.nc")
        loaded = mp.load(tmp_path / "fit.nc", data=data)
        xr.testing.assert_identical(loaded.forecast(2), fit.forecast(2))
        plt.switch_backend("agg")
        for name in ("params", "status", "quantiles", "return_levels", "forecast", "fields", "qq"):
            getattr(loaded.plot, name)()
            plt.close()
        with flags_allowed():
            tree = loaded.sample(
                30, chains=1, propagate=False, method="laplace", log_likelihood=True, seed=0
            )
        pointwise = tree["log_likelihood"]["tx"]
        assert pointwise.sizes["observation"] == data.count()
        assert pointwise.median() == pytest.approx(-2.3, abs=0.3)

    def test_lazy_data_and_checkpoints_change_nothing(self, maxima, tmp_path):
        fit, data = maxima
        for _ in range(2):
            lazy = MAXIMA.fit(data.chunk(time=40), covariates=WARMING, checkpoint=tmp_path)
            assert_same_fit(lazy, fit)


def test_terms_may_be_products_and_seasons():
    terms = {"scale": ["season", "season:gmt", "trend"], "shape": ["gmt"]}
    model = alone("gamma", terms=terms, harmonics=1, period=12)
    gmt, t = np.random.default_rng(0).normal(size=3000), np.arange(3000)
    scale = np.exp(0.5 * np.cos(np.pi * t / 6) * (1 + 0.4 * gmt) + t / 5000)
    data = series(stats.gamma.rvs(2 * np.exp(0.2 * gmt), 0, scale, random_state=0)[:, None])
    params = model.fit(data, covariates={"gmt": gmt}).params.squeeze("site")
    found = params["margin_scale_beta"].to_series()
    assert list(found.index) == ["cos1", "sin1", "cos1:gmt", "sin1:gmt", "trend"]
    np.testing.assert_allclose(found * [1, 1, 1, 1, 1000], [0.5, 0, 0.2, 0, 0.2], atol=0.05)
    assert params["margin_shape_beta"].item() == pytest.approx(0.2, abs=0.04)


def test_empty_constant_and_short_sites():
    values = stats.gamma.rvs(2, size=(60, 8), random_state=0)
    values[:, 0], values[:, 1], values[3:, 2] = np.nan, 4.0, np.nan
    with pytest.warns(mp.FitWarning, match="margin: 1 of 8 with degenerate.*site=1"):
        fit = alone("gamma").fit(series(values))
    run = fit.simulate(seed=0)[0]
    assert run[:, 0].isnull().all()
    assert (run[:, 1] == 4).all()
    assert fit.status["margin"][2] == "converged"  # as its shape is that of the others


def test_gaussian_fits_have_quantiles_too():
    data = series(np.random.default_rng(0).normal(size=(200, 2)))
    fit = mp.DiagonalVARMA().fit(data)
    p = fit.params
    expected = stats.norm.ppf(0.9, p.mu, p.sigma / np.sqrt(1 - p.phi[:, 0] ** 2))
    np.testing.assert_allclose(fit.quantile(0.9)[7], expected)
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.quantile(50)


SKEWED = series(np.random.default_rng(0).exponential(size=(200, 4)))


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: alone("gamma").fit(SKEWED - 0.5), r"no negative values.*time 5, site=0.*clip"),
        (lambda: alone("weibull").fit(SKEWED.round()), "has no zeros.*zeros=True"),
        (lambda: mp.Margin("gev", zeros=True), "needs a family of positive values"),
        (lambda: mp.Margin("gumbel"), "must be one of"),
        (lambda: mp.Margin("gev", terms={"mean": ["trend"]}), "this margin has: loc, scale"),
        (lambda: mp.Margin("gev", terms={"loc": ["season"]}), "needs `harmonics`"),
        (lambda: alone("gev", terms={"loc": ["x**2"]}).fit(SKEWED), "is not 'season', 'trend' or"),
        (lambda: alone("gev").fit(SKEWED[:4]), "needs at least 5 values"),
        (
            lambda: mp.DiagonalVARMA(mp.ARMA(trend=True), margin=mp.Margin("gev")).fit(SKEWED),
            "Give the Margin",
        ),
    ],
)
def test_what_cannot_work_is_explained(work, message):
    with pytest.raises(ValueError, match=message):
        work()


@pytest.mark.parametrize(
    ("data", "message"),
    [(SKEWED, "skewness of about.*sinh_arcsinh"), ((SKEWED - 1).clip(0), "are 0.*zeros=True")],
)
def test_a_gaussian_fit_suggests_a_margin(data, message):
    with pytest.warns(mp.FitWarning, match=message):
        mp.DiagonalVARMA().fit(data)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SKEWED.assign_coords(time=np.arange(200)).rename("wind").to_netcdf("wind.nc")
    flags = "--margin weibull --trend --pool none --spatial independent --quiet"
    assert main(["fit", "wind.nc", "-o", "fit.nc", *flags.split()]) == 0
    assert main(["quantile", "fit.nc", "0.5", "0.9", "-o", "levels.nc"]) == 0
    levels = xr.load_dataarray("levels.nc").mean(["time", "site"])
    np.testing.assert_allclose(levels, -np.log([0.5, 0.1]), rtol=0.12)


def plain(values):
    sites = {
        "x": ("site", np.arange(values.shape[1]) * 1.0),
        "y": ("site", np.arange(values.shape[1]) % 2.0),
    }
    return xr.DataArray(values, sites, ("time", "site"))


@pytest.mark.parametrize("family", ["sinh_arcsinh", "gev"])
def test_many_zeros_are_not_fitted_in_silence_by_a_family_of_any_values(family):
    rng, model = np.random.default_rng(0), mp.DiagonalVARMA(margin=mp.Margin(family, pool=None))
    amounts, chance = rng.gamma(2, size=(300, 3)), rng.uniform(size=(300, 3))
    with pytest.warns(mp.FitWarning, match="exactly 0"):
        model.fit(plain(amounts * (chance > 0.08)))
    with pytest.raises(ValueError, match="zeros=True"):
        model.fit(plain(amounts * (chance > 0.4)))


def test_a_pooled_shape_at_its_limit_is_flagged():
    data = plain(stats.genextreme(0.9).rvs((400, 4), random_state=0))
    with pytest.warns(mp.FitWarning, match="margin_shape is near a limit"):
        mp.DiagonalVARMA(margin=mp.Margin("gev")).fit(data)


def test_a_gauge_that_was_always_dry_is_not_passed_over():
    rng = np.random.default_rng(0)
    data = plain(rng.gamma(2, size=(150, 5)) * (rng.uniform(size=(150, 5)) > 0.5))
    data[:, 0] = 0
    with pytest.warns(mp.FitWarning, match="degenerate"):
        fit = mp.DiagonalVARMA(margin=mp.Margin("gamma", zeros=True, pool=None)).fit(data)
    with pytest.warns(mp.FitWarning, match="nearest site never varies"):
        fit.predict({"x": [0.1], "y": [0.0]}, time=slice(0, 3))
    data[:3, 0] = 5
    with pytest.warns(mp.FitWarning, match="3 of 750 values"):
        fit.score(data)
    with pytest.raises(ValueError, match="codes for missing data"):
        fit.model.fit(data.where(data < 5, -9.9).where(data.time != 9, 9999.9))


def test_return_levels_of_one_season_do_not_pass_for_the_years():
    season = np.exp(np.cos(2 * np.pi * np.arange(120) / 12))[:, None]
    data = plain(np.random.default_rng(0).gamma(2, size=(120, 2)) * season)
    data["time"] = xr.date_range("2000", periods=120, freq="MS")
    fit = mp.DiagonalVARMA(margin=mp.Margin("gamma", harmonics=1, pool=None)).fit(data)
    with pytest.raises(ValueError, match="follows the season"):
        fit.plot.return_levels()
    assert "always like 2009-01" in fit.plot.return_levels("2009-01").get_title()
