"""`CoupledAR`, against the dense algebra of its vector autoregression."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from helpers import flags_allowed, matern_correlation, positions
from scipy import linalg, stats

import mpbayes as mp
from mpbayes.cli import main

SITES = 30
MODEL = mp.DiagonalVARMA(mp.CoupledAR(), mp.Matern(kappa=0.5))
pytestmark = pytest.mark.xdist_group("coupled")


def drifting(steps=600, seed=0):
    """Sites with little memory, in a field whose mean persists and feeds its east-west contrast."""
    x, y = np.random.default_rng(0).uniform(0, 10, (2, SITES))
    data = xr.DataArray(
        np.zeros((steps + 50, SITES)), {"x": ("site", x), "y": ("site", y)}, ("time", "site")
    )
    root = np.linalg.cholesky(matern_correlation(positions(data), 0.2, 0.5, 0.05))
    noise = np.random.default_rng(seed).standard_normal(data.shape) @ root.T
    ahead = 0.1 * np.eye(SITES) + np.outer(0.7 + 0.1 * (x - x.mean()), np.ones(SITES)) / SITES
    for t in range(1, len(data)):
        noise[t] += ahead @ noise[t - 1]
    return (5 + data.copy(data=noise))[50:].assign_coords(time=np.arange(steps)), ahead


@pytest.fixture(scope="module")
def fitted():
    data, _ = drifting()
    with flags_allowed():
        return MODEL.fit(data), data


def dense(fit):
    """The transition, the innovations' covariance and the stationary one, from the parameters."""
    p = fit.params
    patterns, weights = p.mode_pattern.values, p.mode_weight.values
    amplitudes = np.linalg.solve(patterns.T * weights @ patterns, patterns.T * weights)
    ahead = np.diag(p.phi[:, 0]) + p.coupling.values @ amplitudes
    correlation = matern_correlation(positions(p), float(p.alpha), 0.5, float(p.nugget))
    noise = correlation * np.outer(p.sigma, p.sigma)
    return ahead, noise, linalg.solve_discrete_lyapunov(ahead, noise)


def test_the_score_is_the_dense_density_and_the_truth_is_recovered(fitted):
    fit, _ = fitted
    (ahead, noise, _), (other, truth) = dense(fit), drifting(200, seed=1)
    x = (other - fit.params.mu).values
    expected = stats.multivariate_normal.logpdf(x[1:] - x[:-1] @ ahead.T, cov=noise)
    assert fit.score(other) == pytest.approx(expected.mean() / SITES, abs=1e-8)
    np.testing.assert_allclose(ahead.sum(axis=1), truth.sum(axis=1), atol=0.15)


def test_runs_and_quantiles_have_the_stationary_law(fitted):
    fit, _ = fitted
    sd = np.sqrt(np.diag(dense(fit)[2]))
    np.testing.assert_allclose(
        fit.simulate(1500, time=2, seed=0)[:, 0].std("member"), sd, rtol=0.07
    )
    upper = fit.quantile(stats.norm.cdf(1), time=2)[0] - fit.params.mu
    np.testing.assert_allclose(upper, sd, rtol=0.02)


def test_the_mean_keeps_its_memory_and_the_verdict_knows(fitted, capsys):
    fit, data = fitted
    other, _ = drifting(seed=1)
    plain = mp.DiagonalVARMA(mp.ARMA(), MODEL.spatial).fit(data)
    memory = fit.diagnose(other).global_mean_memory.sel(lag=1)
    assert "No check" in capsys.readouterr().out
    np.testing.assert_allclose(memory, 0.8, atol=0.06)
    found = plain.diagnose(other, quiet=True)
    assert not capsys.readouterr().out
    assert "global mean's lag-1" in found.verdict
    assert "CoupledAR()" in found.verdict
    variance = found.global_mean_spectrum.integrate("frequency") * 2
    np.testing.assert_allclose(variance, found.global_mean_sd**2, rtol=1e-3)


def test_forecasts_are_those_of_the_vector_autoregression_and_survive_saving(fitted, tmp_path):
    fit, data = fitted
    ahead, noise, _ = dense(fit)
    found = fit.forecast(40, draws=400, seed=0)
    mean, covariance = (data[-1] - fit.params.mu).values, 0 * noise
    for step in range(40):
        mean, covariance = ahead @ mean, ahead @ covariance @ ahead.T + noise
        np.testing.assert_allclose(found.expected[step], fit.params.mu + mean, atol=1e-6)
        np.testing.assert_allclose(found.sd[step], np.sqrt(np.diag(covariance)), rtol=0.03)
    assert float((found.draws.std("draw") / found.sd).mean()) == pytest.approx(1, abs=0.03)
    fit.save(tmp_path / "fit.nc")
    code = "import sys, mpbayes; print(float(mpbayes.load(sys.argv[1]).forecast(2).expected[1, 0]))"
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "fit.nc"], capture_output=True)
    assert float(done.stdout) == pytest.approx(float(found.expected[1, 0]))


def test_gaps_are_filled_with_honest_errors():
    data, truth = drifting()
    scattered = np.random.default_rng(0).random(data.shape) < 0.15
    whole = np.broadcast_to((np.arange(len(data)) % 30 >= 25)[:, None], data.shape)
    with flags_allowed():
        fit = MODEL.fit(data.where(~(scattered | whole)))
    np.testing.assert_allclose(dense(fit)[0].sum(axis=1), truth.sum(axis=1), atol=0.2)
    with pytest.warns(mp.FitWarning, match="No site has a value for 5 steps"):
        filled = fit.impute(draws=30, seed=0)
    errors = ((filled.expected - data) / filled.sd).values
    spreads = (filled.draws.std("draw", ddof=1) / filled.sd).values
    for hidden in (scattered & ~whole, whole):
        assert errors[hidden].std() == pytest.approx(1, abs=0.12)
        assert spreads[hidden].mean() == pytest.approx(1, abs=0.06)


def test_new_places_follow_the_modes():
    data, _ = drifting(300)
    with flags_allowed():
        found = MODEL.fit(data[:, 4:]).predict(data[:, :4], draws=20, seed=0)
    errors = found.expected - data[:, :4]
    assert errors.std() < 0.6 * data.std()
    assert float((errors / found.sd).std()) == pytest.approx(1, abs=0.25)
    assert float((found.draws.std("draw") / found.sd).mean()) == pytest.approx(1, abs=0.1)


def test_errors_keep_the_modes_and_cover_the_coupling(fitted):
    fit, _ = fitted
    with flags_allowed():
        errors = fit.stderr()
        other = mp.DiagonalVARMA(mp.CoupledAR(modes=fit.params.sizes["mode"])).fit(
            drifting(seed=2)[0]
        )
    apart = (other.params.coupling - fit.params.coupling) / errors.coupling
    ahead, noise, _ = dense(fit)
    summed = np.linalg.inv(np.eye(SITES) - ahead)
    np.testing.assert_allclose(
        errors.mu, np.sqrt(np.diag(summed @ noise @ summed.T) / 600), rtol=0.25
    )
    assert 0.2 < abs(apart.sel(mode=1)).mean() < 3


@pytest.mark.parametrize("spatial", [mp.Independent(), mp.Nonstationary(8)], ids=repr)
def test_a_margin_is_kept_whatever_the_spatial_model(spatial):
    data = np.exp(drifting()[0] / 3)
    with flags_allowed():
        fit = mp.DiagonalVARMA(mp.CoupledAR(), spatial, mp.Margin("gamma")).fit(data)
    runs = fit.simulate(20, seed=0)
    assert float((runs > fit.quantile(0.9)).mean()) == pytest.approx(0.1, abs=0.015)


def test_zeros_and_several_variables():
    warm, wet = drifting(300)[0][:, :8], np.maximum(drifting(300, seed=3)[0][:, :8] - 5, 0)
    data = xr.Dataset({"tas": warm, "pr": wet})
    margin = {"pr": mp.Margin("gamma", zeros=True)}
    with flags_allowed():
        fit = mp.DiagonalVARMA(mp.CoupledAR(modes=2), mp.Unstructured(), margin).fit(data)
    found = fit.diagnose(data, runs=3, quiet=True)
    real, simulated = found.global_mean_memory.sel(lag=1).transpose("source", ...)
    np.testing.assert_allclose(simulated, real, atol=0.15)
    np.testing.assert_allclose(*found.dry_share.sel(variable="pr").mean("site"), atol=0.07)
    assert fit.forecast(2).expected.notnull().all()


def test_sites_that_cannot_drive_the_modes_are_warned_of():
    with pytest.warns(mp.FitWarning, match=r"simulated sites will have \d+% .* Independent"):
        mp.DiagonalVARMA(mp.CoupledAR()).fit(drifting()[0])


@pytest.mark.parametrize(
    "temporal", [mp.CoupledAR(p=0), mp.CoupledAR(2, pool=["phi", "mu"])], ids=repr
)
def test_masked_constant_and_tiny_values(temporal):
    data = drifting(120)[0] * 1e-9
    data[:, 0], data[:, 1] = np.nan, 3e-9
    with flags_allowed():
        fit = mp.DiagonalVARMA(temporal, mp.Nonstationary(5)).fit(data)
    run = fit.simulate(seed=0, time=2000)[0]
    assert run[:, 0].isnull().all()
    assert (run[:, 1] == 3e-9).all()
    assert float(run[:, 2:].std() / data[:, 2:].std()) == pytest.approx(1, abs=0.25)


def test_a_field_whose_mean_is_a_covariate():
    data = drifting(200)[0]
    with flags_allowed():
        model = mp.DiagonalVARMA(mp.CoupledAR(), mp.Nonstationary(8))
        fit = model.fit(data, covariates=data.mean("site"))
    assert (fit.status["coupling"] == "converged").all()
    assert float(fit.simulate(seed=0).std() / data.std()) == pytest.approx(1, abs=0.1)


def test_a_growing_field_is_kept_stable_and_given_parameters_are_checked(fitted):
    data, _ = drifting(100)
    with flags_allowed():
        fit = MODEL.fit(data + 1.03**data.time)
    assert np.abs(np.linalg.eigvals(dense(fit)[0])).max() < 1
    params = fitted[0].params
    with pytest.raises(ValueError, match="grows without bound"):
        MODEL.simulate(params.assign(coupling=3 * params.coupling), time=5)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda data: mp.CoupledAR(modes="all"), "'auto' or a whole number"),
        (lambda data: mp.CoupledAR(seasonal={"phi": 1}), "cannot have harmonics"),
        (lambda data: mp.DiagonalVARMA(mp.CoupledAR()).fit(data[:, :1]), "two or more sites"),
        (lambda data: mp.DiagonalVARMA(mp.CoupledAR(modes=30)).fit(data), "too many for 30 sites"),
    ],
)
def test_what_cannot_work_is_explained(work, message):
    with pytest.raises(ValueError, match=message):
        work(drifting(50)[0])


def test_the_command_line(tmp_path):
    drifting(100)[0].rename("t").to_netcdf(tmp_path / "data.nc")
    files = [str(tmp_path / "data.nc"), "-o", str(tmp_path / "fit.nc")]
    assert main(["fit", *files, "--modes", "2", "--spatial", "nonstationary", "--quiet"]) == 0
    assert mp.load(tmp_path / "fit.nc").params.sizes["mode"] == 2
