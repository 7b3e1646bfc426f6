"""Features that meet, at the edges that the generated pairs do not reach."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import signal, stats

import mpbayes as mp
from mpbayes import extend
from mpbayes.io.panels import as_panel
from mpbayes.varma.chain import Chain
from mpbayes.varma.checks import remedies
from mpbayes.varma.plan import plan_of

pytestmark = pytest.mark.filterwarnings("ignore::mpbayes.FitWarning")


def scores(steps, sites, phi=0.0, rho=0.0, freq="MS", seed=0):
    """Standard normal AR(1) series, whose innovations all have the correlation ``rho``."""
    rng, rho = np.random.default_rng(seed), np.broadcast_to(rho, steps)[:, None]
    shocks = rho**0.5 * rng.normal(size=(steps, 1)) + (1 - rho) ** 0.5 * rng.normal(
        size=(steps, sites)
    )
    x, y = np.random.default_rng(99).uniform(0, 200, (2, sites))
    coords = {
        "time": pd.date_range("1800", periods=steps, freq=freq),
        "x": ("site", x),
        "y": ("site", y),
    }
    values = signal.lfilter([(1 - phi**2) ** 0.5], [1, -phi], shocks, axis=0)
    return xr.DataArray(values, coords, ("time", "site"))


def warming(data, highest=1.5):
    return xr.DataArray(np.linspace(0, highest, len(data)) ** 2, {"time": data["time"]}, name="gmt")


@pytest.mark.parametrize("pool", ["mu", ["mu", "beta"], ["beta"]])
@pytest.mark.slow
def test_a_pooled_mean_does_not_depend_on_the_baseline(pool):
    z = scores(240, 12, 0.2, 0.1)
    data, gmt = z + 10 + warming(z) * (1 + z["y"] / 200), warming(z)
    data[:, 0] = 3 + 2 * gmt
    model = mp.DiagonalVARMA(mp.ARMA(harmonics=1, seasonal={"gmt": 1}, pool=pool))
    plain, kelvin = (model.fit(data, covariates=gmt + baseline) for baseline in (0, 288))
    xr.testing.assert_allclose(plain.quantile(0.5), kelvin.quantile(0.5), atol=1e-3)
    slope = kelvin.params["beta"].sel(covariate="gmt", drop=True)
    xr.testing.assert_allclose(kelvin.params["mu"] + 288 * slope, plain.params["mu"], atol=1e-2)
    assert plain.params["mu"][0] == pytest.approx(3)


def test_nor_on_each_sites_baseline():
    z = scores(240, 12, 0.2, 0.1)
    local, usual = (
        (scores(240, 12, seed=1) + warming(z)).rename("c"),
        280 + 8 * z[0].drop_vars("time"),
    )
    model = mp.DiagonalVARMA(mp.ARMA(pool=["mu", "beta"]))
    plain, moved = (model.fit(z + local, covariates={"c": local + shift}) for shift in (0, usual))
    xr.testing.assert_allclose(plain.quantile(0.5), moved.quantile(0.5), atol=1e-3)
    spread = mp.DiagonalVARMA(mp.ARMA(variance_covariates="c", pool="sigma"))
    with pytest.warns(mp.FitWarning, match="another baseline at each site"):
        spread.fit(z, covariates={"c": local + usual})


def test_counted_steps_keep_the_seasons_of_the_spatial_law():
    z = scores(486, 4, rho=np.where(np.arange(486) % 12 < 6, 0.9, 0.0))[6:]
    fit = mp.DiagonalVARMA(mp.ARMA(0, harmonics=1), mp.Seasonal(mp.Unstructured(), 0)).fit(z)
    runs = fit.model.simulate(fit.params, time=480, seed=1)
    np.testing.assert_allclose(runs, fit.simulate(seed=1))


def test_parameters_that_xarray_reads_from_a_saved_fit_keep_their_start(tmp_path):
    fit = mp.DiagonalVARMA(mp.ARMA(0, trend=True, harmonics=1)).fit(scores(60, 2))
    fit.save(tmp_path / "fit.nc")
    params, later = (
        xr.load_dataset(tmp_path / "fit.nc"),
        pd.date_range("1850-07", periods=9, freq="MS"),
    )
    runs = fit.model.simulate(params, time=later, seed=1)
    np.testing.assert_allclose(runs, fit.simulate(time=later, seed=1))
    del params.attrs["first_time"]
    with pytest.warns(mp.FitWarning, match="count from the first of `time`"):
        fit.model.simulate(params, time=later)


def test_a_mean_that_was_pooled_at_the_baseline_keeps_that_way():
    fit = mp.load(Path(__file__).parents[1] / "fixtures/format3_pooled_mean.nc")
    assert "mu_centred" not in fit.params
    assert (fit.stderr()["mu"] > 0).all()


@pytest.fixture(scope="module")
def maxima():
    z = scores(600, 10, rho=0.3)
    data = z.copy(data=30 + 5 * stats.genextreme.ppf(stats.norm.cdf(z), -0.2))
    return mp.DiagonalVARMA(mp.ARMA(0), margin=mp.Margin("gev")).fit(data), data["time"][-1:]


def test_a_new_place_has_rare_quantiles_and_the_moments_of_its_draws(maxima):
    (fit, time), q = maxima, [0.5, 0.998, 0.9999]
    new = fit.predict({"x": 100, "y": 100}, time=time, quantiles=q, draws=400, seed=1).squeeze()
    np.testing.assert_allclose(new["quantiles"], stats.genextreme.ppf(q, -0.2, 30, 5), rtol=0.15)
    assert new["expected"] == pytest.approx(float(new["draws"].mean()), abs=1.3)
    assert new["sd"] == pytest.approx(stats.genextreme.std(-0.2, 30, 5), rel=0.15)


def test_far_from_any_data_a_new_place_has_the_whole_variance():
    data = scores(400, 1, 0.9).values + 0.3 * scores(400, 16, seed=1)
    fit, place = mp.DiagonalVARMA(spatial=mp.Matern()).fit(data), {"x": 100, "y": 100}
    far = fit.predict(place, time=pd.to_datetime(["1900"]))["sd"].item()
    assert far == pytest.approx(float(data.std()), rel=0.15)


@pytest.mark.parametrize(("phi", "theta", "seasonal"), [(0.95, -0.7, None), (0.5, 0.7, {"phi": 1})])
def test_new_places_keep_the_ma_terms(phi, theta, seasonal):
    model = mp.DiagonalVARMA(mp.ARMA(1, 1, seasonal=seasonal), mp.Matern(kappa=1.5))
    truth = {"mu": 0, "sigma": 1, "phi": phi, "theta": theta, "alpha": 0.005, "nugget": 0.01}
    truth |= {"phi_seasonal": (("ar_lag", "ar_harmonic"), [[0.4, 0]])} if seasonal else {}
    sites = scores(500, 24)
    truth = xr.Dataset(truth, {"x": sites["x"], "y": sites["y"]})
    data = model.simulate(truth, time=sites["time"], seed=1)[0]
    new = model.fit(data[:, 4:]).predict({k: data[k].values[:4] for k in "xy"})
    errors = new["expected"].values - data.values[:, :4]
    assert np.mean(abs(errors) < 1.96 * new["sd"].values) > 0.9
    assert errors.std() < 0.25 * data.std()


def test_more_draws_change_nothing_else(maxima):
    fit, time = maxima
    few, more = (fit.predict({"x": 100, "y": 100}, time=time, draws=n, seed=1) for n in (1, 5))
    xr.testing.assert_allclose(few, more.isel(draw=[0]))


def test_several_variables_are_predicted_with_their_link():
    a, b = (scores(300, 10, 0.3, 0.4, seed=seed) for seed in (0, 1))
    data = xr.Dataset({"a": a, "b": 10 + 5 * (0.6 * b - 0.8 * a)})
    fit = mp.DiagonalVARMA(spatial=mp.Unstructured()).fit(data.isel(site=slice(1, None)))
    new = fit.predict({"x": a["x"][0], "y": a["y"][0]}, draws=20, seed=1).squeeze("site", drop=True)
    z = (data.isel(site=0, drop=True).to_dataarray() - new["expected"]) / new["sd"]
    np.testing.assert_allclose(z.std("time"), 1, atol=0.2)
    errors = new["draws"] - new["expected"]
    assert xr.corr(*errors.transpose("variable", ...)) == pytest.approx(-0.8, abs=0.1)


def test_several_variables_keep_their_seasons_at_new_places():
    rho = np.where(np.arange(480) % 12 < 6, 0.95, 0.05)
    data = xr.Dataset({name: scores(480, 6, rho=rho, seed=k) for k, name in enumerate("ab")})
    fit = mp.DiagonalVARMA(mp.ARMA(0), mp.Seasonal(mp.Unstructured(), 0)).fit(data)
    sd = fit.predict({"x": 100, "y": 100}, time=data["time"][:12])["sd"]
    assert (sd.isel(time=2) < 0.5 * sd.isel(time=8)).all()


@pytest.mark.parametrize("dry", [0.02, 0.3])
def test_zeros_do_not_smear_a_seasonal_correlation(dry):
    z = scores(2400, 4, 0.6, np.where(np.arange(2400) % 12 < 6, 0.85, 0.1))
    rain = z.copy(data=stats.gamma.ppf(np.clip((stats.norm.cdf(z) - dry) / (1 - dry), 0, 1), 0.8))
    margin = mp.Margin("gamma", zeros=True, pool=None)
    fit = mp.DiagonalVARMA(mp.ARMA(), mp.Seasonal(mp.Unstructured(), window=0), margin).fit(rain)
    between = (fit.params["correlation"].sum(["site", "site_other"]) - 4) / 12
    np.testing.assert_allclose(between.sel(season=[1, 7]), [0.85, 0.1], atol=0.1)


def test_rain_with_a_dry_season():
    usual = np.tile([0, 0, 0, 0, 5, 60, 200, 260, 120, 10, 0, 0], 40)[:, None]
    rain = scores(480, 6).copy(data=np.random.default_rng(1).gamma(4, 1 / 4, (480, 6)) * usual)
    fit = mp.DiagonalVARMA(mp.ARMA(0), margin=mp.Margin("gamma", harmonics=2, zeros=True)).fit(rain)
    assert fit.simulate(10, seed=1).mean() / rain.mean() == pytest.approx(1, abs=0.1)


class Kumaraswamy(extend.Family):
    positive = True
    parameters = tuple(extend.Parameter(name, "shape", range=(0, np.inf)) for name in "ab")

    def dist(self, a, b):
        return pm.Kumaraswamy.dist(a, b)


def test_a_family_that_pymc_derives_from_another():
    z = scores(600, 4)
    humidity = z.copy(data=(1 - stats.norm.sf(z) ** (1 / 2)) ** (1 / 5)).where(abs(z - 1) > 0.01)
    fit = mp.DiagonalVARMA(mp.ARMA(0), margin=mp.Margin(Kumaraswamy(), pool=None)).fit(humidity)
    np.testing.assert_allclose(fit.params["margin_a"], 5, rtol=0.2)
    np.testing.assert_allclose(fit.quantile(0.75), 0.5 ** (1 / 5), atol=0.02)


class Mismatched(Kumaraswamy):
    def log_density(self, values, a, b):
        return super().log_density(values, a, 2 * b)


def test_a_family_whose_functions_disagree_is_warned_of():
    data = scores(200, 4).copy(data=np.random.default_rng(0).beta(3, 2, (200, 4)))
    with pytest.warns(mp.FitWarning, match="does not match its density"):
        mp.DiagonalVARMA(mp.ARMA(0), margin=mp.Margin(Mismatched(), pool=None)).fit(data)


@pytest.mark.parametrize(
    "model",
    [
        mp.DiagonalVARMA(mp.ARMA(0, variance_covariates="gmt")),
        mp.DiagonalVARMA(mp.ARMA(0), margin=mp.Margin("gev", {"scale": ["gmt"]}, pool=None)),
    ],
)
@pytest.mark.filterwarnings("error:A fitted spread")
def test_a_spread_that_is_carried_far_is_warned_of(model):
    z = scores(100, 8, freq="YS")
    fit = model.fit(z, covariates=(gmt := warming(z, 1)))
    fit.simulate(covariates=1.2 * gmt)
    for call in (fit.simulate, lambda **given: fit.quantile(0.9, **given)):
        with pytest.warns(mp.FitWarning, match="covariate 'gmt' changes the spread"):
            call(covariates=12 * gmt)


@pytest.mark.filterwarnings("error:A fitted spread")
def test_a_trend_in_the_spread_is_told_from_its_seasons():
    steps, z = np.arange(240), scores(240, 8).drop_vars("time")
    data = z * np.exp(np.cos(np.pi * steps / 6) + steps / 500)[:, None]
    cycle = {"harmonics": 1, "variance_harmonics": 1, "period": 12}
    mp.DiagonalVARMA(mp.ARMA(0, **cycle)).fit(data).quantile(0.9, time=np.arange(900, 1003))
    fit = mp.DiagonalVARMA(mp.ARMA(0, variance_covariates="trend", **cycle)).fit(data)
    fit.forecast(70)
    with pytest.warns(mp.FitWarning, match="the trend changes the spread"):
        fit.simulate(time=np.arange(900, 1003))


@pytest.mark.parametrize(
    "model",
    [
        mp.DiagonalVARMA(mp.ARMA(range(2), 1, trend=True), mp.Matern()),
        mp.DiagonalVARMA(mp.CoupledAR(), mp.Seasonal(mp.Unstructured())),
        mp.DiagonalVARMA(mp.ARMA(0), margin=mp.Margin("gev", harmonics=1)),
    ],
)
def test_every_remedy_is_another_model_that_takes_the_data(model):
    panel = as_panel(scores(240, 6))
    chain, times = Chain.of(model, panel.layout, []), extend.Times.at(panel.ticks)
    changes = [remedies.remedy(chain, "", panel, times, fault) for fault in remedies._REMEDIES]
    assert sum(map(bool, changes)) >= 7
    for change in filter(None, changes):
        changed = mp.DiagonalVARMA(**vars(model) | change)
        assert repr(changed) != repr(model)
        assert plan_of(Chain.of(changed, panel.layout, [])).steps


@dataclass(frozen=True, eq=False)
class Raised(extend.LinearLaw):
    def mean(self, times):
        return super().mean(times) + 100


class AboutAHundred(mp.ARMA):
    def law(self, domain, params):
        law = super().law(domain, params)
        return Raised(law.dynamics, law.sigma, law.terms, law.coefficients)


def test_a_laws_own_mean_holds_with_several_variables_and_is_not_interpolated():
    data = xr.Dataset({"a": scores(200, 4), "b": scores(200, 4, seed=1)})
    fit = mp.DiagonalVARMA(AboutAHundred()).fit(data)
    assert fit.simulate(seed=0)["b"].mean() == pytest.approx(100, abs=0.3)
    with pytest.raises(ValueError, match="cannot be interpolated"):
        fit.predict({"x": 1, "y": 1})


class Student(extend.DenseLaw):
    def logpdf(self, innovations):
        return stats.multivariate_t(shape=self.matrix * 0.6, df=5).logpdf(innovations).sum()

    def draw(self, rng, count):
        return super().draw(rng, count) * np.sqrt(3 / rng.chisquare(5, (count, 1)))


class Heavy(mp.Unstructured):
    def law(self, domain, params):
        return Student(domain.active, super().law(domain, params).matrix)


def test_what_rests_on_a_normal_law_is_refused_for_another():
    fit = mp.DiagonalVARMA(spatial=Heavy()).fit(data := scores(200, 4, 0.5, 0.5))
    assert np.isfinite(fit.score(data))
    assert fit.simulate().notnull().all()
    for call in (lambda: fit.forecast(1), fit.impute, lambda: fit.quantile(0.99)):
        with pytest.raises(ValueError, match="spatial law is not normal"):
            call()
