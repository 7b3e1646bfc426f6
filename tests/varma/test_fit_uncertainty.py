"""Uncertainty of the built-in models. benchmarks/calibration.py is the long form."""

import arviz as az
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import (
    GLOBAL,
    LINE,
    flags_allowed,
    global_data,
    line_data,
    series,
    station_data,
    statsmodels_fit,
)
from scipy import stats

import mpbayes as mp


def draws_of(tree):
    return getattr(tree.posterior, "dataset", tree.posterior)


def test_site_errors_match_statsmodels():
    data = station_data(3, 600, missing=0.05)
    errors = mp.DiagonalVARMA(mp.ARMA(p=1, q=1)).fit(data).stderr()
    theirs = statsmodels_fit(data[0, :, 1].values, (1, 1), trend="c")
    expected = np.sqrt(np.diag(theirs.cov_params_approx))
    found = [errors[name].values[1].item() for name in ("mu", "phi", "theta")]
    np.testing.assert_allclose(found, expected[:3], rtol=0.02)


@pytest.mark.slow
def test_spatial_errors_match_the_spread_of_the_estimates():
    spread = np.std([float(LINE.fit(line_data(seed)).params.kappa) for seed in range(60)])
    errors = np.mean([float(LINE.fit(line_data(seed)).stderr().kappa) for seed in range(4)])
    assert errors == pytest.approx(spread, rel=0.3)


def test_intervals_cover_on_the_papers_design():
    covered = []
    for seed in range(10):
        bounds = LINE.fit(line_data(seed)).intervals(replicates=39, seed=seed)
        truth = {"alpha": 0.3, "kappa": 1.5, "phi": np.array([0.5, 0.25])}
        covered.append(
            [
                np.mean((bounds[n].values[0] < v) & (v < bounds[n].values[1]))
                for n, v in truth.items()
            ]
        )
        assert bounds.kappa.diff("bound") < 0.7
    assert (np.mean(covered, axis=0) >= 0.8).all()


@pytest.fixture(scope="module")
def sampled():
    fit = LINE.fit(line_data(1).rename("wind"))
    with flags_allowed():
        return fit, fit.sample(80, tune=60, seed=0, log_likelihood=True, posterior_predictive=True)


def test_site_draws_depend_on_each_other_so_they_add_no_false_nugget(sampled):
    fit, tree = sampled
    phi, kappa = tree.posterior["phi"].sel(ar_lag=1), tree.posterior["kappa"]
    assert xr.corr(phi.isel(x=9), phi.isel(x=10)) > 0.8
    assert kappa.mean() == pytest.approx(float(fit.params.kappa), abs=0.08)
    held_fixed = float(fit.summary().loc["spatial", "median stderr"].split()[-1])
    assert held_fixed < kappa.std() == pytest.approx(float(fit.stderr().kappa), rel=0.2)


def test_arviz_works_on_the_tree(sampled):
    fit, tree = sampled
    assert tree.observed_data["wind"].dims == ("member", "time", "x")
    assert (
        tree.posterior_predictive["wind"].shape
        == tree.log_likelihood["wind"].shape
        == (2, 80, 1, 50, 20)
    )
    draw, y = draws_of(tree).isel(chain=1, draw=5, x=3), line_data(1)[0, :, 3].values
    expected = stats.norm.logpdf(y[9], draw.phi.values @ y[[8, 7]], draw.sigma)
    assert tree.log_likelihood["wind"][1, 5, 0, 9, 3] == pytest.approx(expected)
    assert len(az.summary(tree)) == 62
    with flags_allowed(UserWarning):  # on Pareto's k, with so few draws
        loo = az.loo(tree)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(fit.summary().loglik["temporal"] - 60, abs=25)


def test_arviz_draws_traces_and_predictive_checks(sampled):
    matplotlib.use("agg")
    plt.close("all")
    check = getattr(az, "plot_ppc_dist", None) or az.plot_ppc
    with flags_allowed(Warning):  # ArviZ's own notes on its plotting defaults
        az.plot_trace(sampled[1], var_names=["kappa"])
        check(sampled[1])
    assert [bool(plt.figure(n).axes[0].has_data()) for n in plt.get_fignums()] == [True, True]
    plt.close("all")


@pytest.mark.slow
def test_a_global_fit_with_laplace_chosen_sites_and_priors():
    fit = GLOBAL.fit(global_data())
    with flags_allowed():
        whole = fit.sample(60, seed=0, method="laplace")
        some = fit.sample(
            20, tune=30, seed=0, stages="temporal", sites={"lat": -24, "lon": [0, 60]}, prior=True
        )
    errors, spread = fit.stderr(), draws_of(whole).std(["chain", "draw"])
    for name in spread:
        assert (spread[name] / errors[name]).mean() == pytest.approx(1, abs=0.35), name
    assert whole["diagnostics"]["mu"].sel(diagnostic="importance_share").median() > 0.5
    assert set(some.posterior.data_vars) == {"mu", "trend", "sigma", "phi"}
    assert some.posterior["lat"].values.tolist() == [-25]
    assert some.prior_predictive["tas"].shape == (2, 20, 2, 80, 1, 2)
    assert (
        some.prior["mu"].std(["chain", "draw"]) > 10 * some.posterior["mu"].std(["chain", "draw"])
    ).all()


@pytest.mark.parametrize("spatial", [mp.Matern(kappa=1.2), mp.Unstructured()])
@pytest.mark.slow
def test_chosen_orders_bad_sites_and_gaps(spatial, tmp_path):
    data = station_data(6, 150, missing=0.01, theta=0.0, phi=("site", [0, 0.7] * 3))
    data[..., 2], data[..., 3] = np.nan, 5.0
    with flags_allowed():
        fit = mp.DiagonalVARMA(mp.ARMA(p=range(3)), spatial).fit(data)
        results = (
            fit.stderr(),
            fit.intervals(replicates=39, seed=0),
            draws_of(fit.sample(20, tune=30, seed=0)),
        )
    assert (results[0].phi > 0).sum("ar_lag").values.tolist() == fit.params.p.fillna(
        0
    ).values.tolist()
    for result in results:
        assert result.mu.isel(site=2).isnull().all()
        assert all(
            np.isfinite(v.isel(site=[0, 1], site_other=[0, 1], missing_dims="ignore")).all()
            for v in result.values()
        )
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(mp.load(tmp_path / "fit.nc").stderr(), results[0])


def test_a_seed_fixes_intervals():
    fit = mp.DiagonalVARMA().fit(series(np.random.default_rng(0).normal(size=(40, 2))))
    xr.testing.assert_identical(*(fit.intervals(replicates=39, seed=1) for _ in range(2)))


def test_intervals_of_a_very_smooth_field():
    model = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Matern(nugget=False))
    truth = xr.Dataset({"mu": 0, "sigma": 1, "alpha": 0.4, "kappa": 6}, {"x": np.arange(20.0)})
    bounds = model.fit(model.simulate(truth, time=300, seed=0)).intervals(replicates=39, seed=0)
    np.testing.assert_allclose(bounds["kappa"], 6, rtol=0.05)


@pytest.mark.parametrize("several", [False, True])
def test_errors_and_intervals_do_not_depend_on_which_came_first(several):
    data, model = station_data(count=4)[0], mp.DiagonalVARMA(mp.ARMA(), mp.Unstructured())
    data = xr.Dataset({"a": data, "b": data.copy(data=data.values[::-1])}) if several else data
    with flags_allowed():
        one, other = model.fit(data), model.fit(data)
        bounds, errors = one.intervals(replicates=39, seed=0), one.stderr()
        xr.testing.assert_allclose(other.stderr(), errors)
        xr.testing.assert_allclose(other.intervals(replicates=39, seed=0), bounds)
