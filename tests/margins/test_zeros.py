"""Zeros as censored scores, against numerical integrals and known truth."""

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_fit, flags_allowed, series
from scipy import stats

import mpbayes as mp
from mpbayes import extend
from mpbayes.parts.margin import Unchanged
from mpbayes.spatial.dense import DenseLaw
from mpbayes.varma.censoring import density
from mpbayes.varma.censoring.latent import Latent
from mpbayes.varma.process import Process

RAIN = mp.DiagonalVARMA(
    mp.ARMA(p=1), mp.Matern(kappa=0.5), margin=mp.Margin("gamma", zeros=True, pool=None)
)
TRUTH = xr.Dataset(
    {"margin_scale": 5, "margin_shape": 0.8, "margin_zero": 0.65}
    | {"phi": 0.5, "alpha": 0.15, "nugget": 0.05},
    {"x": np.arange(6.0)},
)

pytestmark = pytest.mark.xdist_group("rain")


@pytest.fixture(scope="module")
def rain():
    data = RAIN.simulate(TRUTH, time=2500, seed=1)[0].rename("pr")
    data[100:400, 1] = data[700:703, 4] = np.nan
    with flags_allowed():
        return RAIN.fit(data), data


def test_the_dependence_survives_zeros_and_gaps(rain):
    fit, data = rain
    assert fit.params["phi"].mean() == pytest.approx(0.5, abs=0.05)
    assert fit.params["alpha"] == pytest.approx(0.15, abs=0.04)
    checks = fit.diagnose(data, runs=3)
    for name in ("dry_spell", "wet_spell", "wet_correlation", "all_dry_share"):
        real, simulated = checks[name].values.reshape(2, -1).mean(axis=1)
        assert simulated == pytest.approx(real, rel=0.08)
    wet = data[:, 0].values > 0
    assert checks["wet_spell"][0, 0] == pytest.approx(
        wet.sum() / (np.diff(wet * 1) > 0).sum(), 0.01
    )
    assert checks["normality_p"].median() > 0.01


MATRIX = np.array([[1, 0.8, 0.6], [0.8, 1, 0.7], [0.6, 0.7, 1]])
ALL = np.ones(3, bool)
WHITE = Process(
    Unchanged(ALL),
    extend.LinearLaw.standard(extend.StateSpace(np.zeros((3, 0)), np.zeros((3, 0))), ALL),
    DenseLaw(ALL, MATRIX),
)


@pytest.mark.parametrize("dry", [[], [1], [0, 2], [0, 1, 2]])
def test_the_density_is_close_to_the_integral(dry):
    x, censored = np.array([0.4, 0.9, 0.2]), np.isin(np.arange(3), dry)
    wet = ~censored
    latent = Latent(x[None, None], censored[None, None].astype(np.int8))
    found = density.log_densities(WHITE, latent, np.ones((1, 1, 3), bool), np.arange(1))
    inner = MATRIX[np.ix_(wet, wet)]
    exact = stats.multivariate_normal.logpdf(x[wet], cov=inner) if wet.any() else 0
    if dry:
        slopes = np.linalg.solve(inner, MATRIX[np.ix_(wet, censored)]).T
        left = MATRIX[np.ix_(censored, censored)] - slopes @ MATRIX[np.ix_(wet, censored)]
        exact += stats.multivariate_normal(slopes @ x[wet], left, seed=0).logcdf(x[censored])
    assert found.sum() == pytest.approx(exact, abs=0.15 if dry else 1e-7)


def test_without_zeros_the_density_is_the_exact_one(rain):
    fit, data = rain
    wet = (data[1000:1200] + 0.5).assign_coords(time=np.arange(200))
    process, times = fit._emulator.process, extend.Times.at(np.arange(200))
    innovations, log_slopes = process.whiten(wet.values[None], times)
    exact = process.spatial.logpdf(innovations[0, 1:]) + log_slopes[0, 1:].sum()
    assert fit.score(wet) == pytest.approx(exact / wet[1:].size, abs=1e-6)
    with flags_allowed(), pytest.raises(ValueError, match="cannot be compared"):
        mp.compare([fit, mp.DiagonalVARMA().fit(data)], data)


def test_draws_of_censored_values_have_their_distribution():
    x, censored = np.tile([0.3, -0.2, 0.5], (1, 300, 1)), np.tile([True, True, False], (1, 300, 1))
    latent = Latent(x, censored.astype(np.int8))
    drawn = density.completions(WHITE, latent, np.arange(x.shape[1]), 30)[0][0, :, :2]
    left = MATRIX[:2, :2] - np.outer(MATRIX[2, :2], MATRIX[2, :2])
    free = np.random.default_rng(0).multivariate_normal(0.5 * MATRIX[2, :2], left, 400_000)
    kept = free[(free < [0.3, -0.2]).all(axis=1)]
    np.testing.assert_allclose(drawn.mean(axis=(0, 2)), kept.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(drawn.std(axis=(0, 2)), kept.std(axis=0), atol=0.02)


def test_hidden_values_are_imputed_with_honest_quantiles(rain):
    _, data = rain
    data = data[400:1600]
    hidden = (np.arange(1200) % 4 == 0)[:, None] & (np.arange(6) == 2)
    with flags_allowed():
        fit = RAIN.fit(data.where(~hidden))
    found = fit.impute(draws=100, seed=0, quantiles=0.9).isel(x=2, time=slice(0, None, 4))
    truth = data[::4, 2]
    assert (found.draws == 0).mean() == pytest.approx(float((truth == 0).mean()), abs=0.05)
    assert 0.02 < (truth > found.quantiles).mean() < 0.12
    assert ((found.expected - truth) ** 2).mean() < 0.4 * truth.var()


def test_a_forecast_after_dry_days_is_drier_and_is_saved(rain, tmp_path):
    _, data = rain
    end = int(np.flatnonzero((data == 0).all("x").rolling(time=3).sum() == 3)[-1]) + 1
    with flags_allowed():
        fit = RAIN.fit(data[end - 600 : end])
    found = fit.forecast(30, draws=300, seed=0)
    assert found.expected[0].mean() < 0.6 * found.expected[-1].mean()
    assert found.expected[-1].mean() == pytest.approx(float(data[end - 600 : end].mean()), rel=0.05)
    assert (found.draws[:, 0] == 0).mean() > 0.75
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(mp.load(tmp_path / "fit.nc").forecast(30, draws=300, seed=0), found)
    assert (fit.predict({"x": [2.5]}, time=data.time[end - 2 : end]).quantiles[1] == 0).all()


def test_uncertainty_and_lazy_data(rain):
    data = rain[1][400:600, :2]
    with flags_allowed():
        fit = RAIN.fit(data)
        assert_same_fit(RAIN.fit(data.chunk(time=100)), fit)
        bounds = fit.intervals(0.9, replicates=19, seed=0)
    assert 0.1 < bounds["phi"].diff("bound").mean() < 0.6
    with flags_allowed(), pytest.warns(mp.FitWarning, match="too narrow"):
        tree = fit.sample(10, chains=1, method="laplace", propagate=False, log_likelihood=True)
    assert (tree["log_likelihood"]["pr"].values[..., data.values == 0] < 0).all()


def test_rounding_a_dry_season_and_sites_that_are_always_dry_or_wet():
    rng, month = np.random.default_rng(0), np.arange(480) % 12
    values = 1e-5 * rng.gamma(1.5, size=(480, 4))
    values[(month > 3) & (month < 10), 0], values[:, 1] = -1e-12, 0
    margin = mp.Margin("gamma", harmonics=2, period=12, zeros=True)
    with pytest.warns(mp.FitWarning, match="down to -1e-12, count as 0"):
        fit = mp.DiagonalVARMA(margin=margin).fit(series(values))
    run = fit.simulate(20, seed=0)
    assert (run[..., 1] == 0).all()
    assert (run[..., 2] == 0).mean() < 0.01
    assert (run[:, 6::12, 0] > 0).mean() < 0.01
    assert run.max() < 5 * values.max()
    with pytest.warns(mp.FitWarning, match="1 of 1,920 values lie beyond"):
        fit.score(series(np.where(np.arange(1920).reshape(480, 4) == 50, -999, values)))
