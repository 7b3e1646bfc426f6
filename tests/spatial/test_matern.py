"""Matérn innovations, exact and approximate, against dense Gaussian densities."""

import numpy as np
import pytest
import xarray as xr
from helpers import (
    STATIONS,
    find_map,
    flags_allowed,
    gaussian_logpdf,
    global_data,
    logp_at,
    matern_correlation,
    positions,
    station_data,
    station_params,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import mpbayes as mp
from mpbayes.spatial import dense
from mpbayes.spatial.dense import grouped
from mpbayes.spatial.matern import correlation, likelihood
from mpbayes.spatial.matern.correlation import at_distances, distance_span, with_derivatives
from mpbayes.spatial.matern.law import MaternLaw
from mpbayes.spatial.neighbors import earlier_neighbors, maximin_order

WHITE = mp.ARMA(p=0)
NAMES = ["alpha", "kappa", "nugget"]


def estimates(fit):
    return np.array([float(fit.params[name]) for name in NAMES])


@pytest.mark.parametrize("kappa", [0.1, 0.5, 1.0, 2.5, 20.0])
def test_the_table_matches_the_bessel_function(kappa):
    distances = np.r_[0, np.geomspace(1e-4, 2e3, 5000)]
    direct = with_derivatives(distances, 0.7, kappa)
    np.testing.assert_allclose(at_distances(distances, 0.7, kappa), direct, atol=1e-9)
    if kappa == 2.5:
        x = 0.7 * distances
        np.testing.assert_allclose(direct[0], (1 + x + x**2 / 3) * np.exp(-x), atol=1e-13)


@given(st.integers(0, 10_000), st.sampled_from([0, 0.2, 0.7]), st.sampled_from([3, 30]))
def test_both_likelihoods_and_their_gradients_equal_the_dense_one(seed, missing, steps):
    rng = np.random.default_rng(seed)
    points, values = rng.uniform(0, 5, (7, 2)), rng.normal(size=(steps, 7))
    points[3], values[rng.random(values.shape) < missing] = points[0], np.nan
    at = rng.uniform([0.3, 0.3, 0.05], [2, 3, 0.5])

    def dense(at):
        return gaussian_logpdf(values, matern_correlation(points, *at))

    expected = [dense(at), *((dense(at + h) - dense(at - h)) / 2e-6 for h in 1e-6 * np.eye(3))]
    exact = likelihood.exact(*at, pdist(points), *grouped(values))
    everyone = earlier_neighbors(points, 6)
    vecchia = likelihood.approximate(*at, values.T, points, everyone, distance_span(points))
    np.testing.assert_allclose([exact, vecchia], [expected] * 2, rtol=1e-5, atol=1e-5)


@given(st.integers(0, 10_000), st.integers(1, 3), st.integers(2, 60))
def test_the_ordering_and_its_neighbours_equal_brute_force(seed, axes, count):
    points = np.random.default_rng(seed).integers(0, 12, (count, axes)).astype(float)
    order = maximin_order(points)
    assert sorted(order) == list(range(count))
    distances, neighbors = cdist(points[order], points[order]), earlier_neighbors(points[order], 4)
    for k in range(1, count):
        assert distances[k, :k].min() == pytest.approx(distances[k:, :k].min(axis=1).max())
        found = neighbors[k][neighbors[k] >= 0]
        assert (found < k).all()
        np.testing.assert_allclose(distances[k, found], np.sort(distances[k, :k])[:4])


@pytest.mark.parametrize("neighbors", [None, 10])
def test_draws_have_the_matern_correlation(neighbors):
    points = np.random.default_rng(0).uniform(0, 10, (30, 2))
    law = MaternLaw(np.arange(30) != 4, points, 0.5, 1.5, 0.05, neighbors)
    draws = np.delete(law.draw(np.random.default_rng(1), 40_000), 4, axis=1)
    expected = matern_correlation(np.delete(points, 4, axis=0), 0.5, 1.5, 0.05)
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.04)


def test_the_step_is_the_dense_density_and_find_map_agrees():
    data = station_data(missing=0.1, phi=0.0, theta=0.0)
    fit = mp.DiagonalVARMA(WHITE, mp.Matern()).fit(data)
    model, residuals = fit.marginal_model("spatial"), fit.residuals[0].values
    expected = gaussian_logpdf(residuals, matern_correlation(positions(data), 0.3, 0.8, 0.2))
    assert logp_at(model, alpha=0.3, kappa=0.8, nugget=0.2) == pytest.approx(expected)
    np.testing.assert_allclose([find_map(model)[name] for name in NAMES], estimates(fit), rtol=1e-3)
    joint = gaussian_logpdf(residuals, matern_correlation(positions(data), *estimates(fit)))
    joint -= float((data.count("time") * np.log(fit.params.sigma)).sum())
    assert fit.score(data) == pytest.approx(joint / int(data.count()))


@pytest.mark.parametrize("missing", [0, 0.15])
def test_known_parameters_are_recovered_and_gaps_add_no_nugget(missing):
    fit = STATIONS.fit(station_data(30, 1500, missing=missing, nugget=0.02))
    np.testing.assert_allclose(estimates(fit), [0.4, 1.2, 0.02], rtol=0.12)


def test_vecchia_estimates_are_close_to_the_exact_ones():
    data = station_data(300, 60, phi=0.0, theta=0.0)
    exact, near = (mp.DiagonalVARMA(WHITE, mp.Matern(neighbors=n)).fit(data) for n in (None, 30))
    np.testing.assert_allclose(estimates(near), estimates(exact), rtol=0.03)
    assert 0 < exact.score(data) - near.score(data) < 0.005


def test_a_line_with_fixed_smoothness_no_nugget_and_a_prior():
    params = xr.Dataset({"mu": 0, "sigma": 1.2, "alpha": 0.3}, {"x": np.arange(20.0)})
    model = mp.DiagonalVARMA(WHITE, mp.Matern(nugget=False, kappa=1.5))
    data = model.simulate(params, time=2000, seed=0)
    found = model.fit(data).params
    assert (found.alpha, found.kappa, "nugget" in found) == (
        pytest.approx(0.3, rel=0.05),
        1.5,
        False,
    )
    pulled = mp.Matern(False, 1.5, priors={"alpha": mp.Prior("Normal", mu=0.4, sigma=1e-5)})
    assert mp.DiagonalVARMA(WHITE, pulled).fit(data).params.alpha == pytest.approx(0.4, rel=0.01)


def test_a_masked_grid_uses_chords_in_km_and_its_mask_stays_nan():
    data = global_data()
    data = data.where((data.lon > 50) | (data.lat > -30))
    with flags_allowed():
        fit = mp.DiagonalVARMA(WHITE, mp.Matern()).fit(data)
    lat, lon = (np.radians(c.values.ravel()) for c in xr.broadcast(data.lat, data.lon))
    points = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    expected = gaussian_logpdf(
        fit.residuals.values.reshape(160, 60), matern_correlation(points, *estimates(fit))
    )
    assert fit.summary().loglik["spatial"] == pytest.approx(expected, abs=0.01)
    assert fit.params.alpha.attrs["units"] == "1/km"
    mask = data.isnull().all(["member", "time"])
    outputs = [fit.params.mu, fit.residuals, fit.simulate(seed=0)]
    for output in [*outputs, *fit.forecast(2, draws=2).values(), *fit.impute(draws=2).values()]:
        assert (output.isnull() == mask).all()


def test_coincident_sites_need_a_nugget():
    params = station_params(12)
    params["x"].values[5], params["y"].values[5] = params.x[2], params.y[2]
    data = STATIONS.simulate(params.assign_coords(site=list("abcdefghijkl")), time=1500, seed=0)
    fit = STATIONS.fit(data)
    assert fit.params.nugget == pytest.approx(0.1, abs=0.015)
    with pytest.raises(ValueError, match=r"site=c.*site=f.* are at the same position.*nugget=True"):
        mp.DiagonalVARMA(WHITE, mp.Matern(nugget=False)).fit(data)
    copied = xr.concat([data, data.isel(site=[0]).assign_coords(site=["copy"])], "site")
    np.testing.assert_allclose(estimates(STATIONS.fit(copied)), estimates(fit), rtol=1e-4)


def test_short_and_constant_sites_are_left_out_of_the_spatial_stage():
    data = station_data(14, 200)
    spoilt = data.copy()
    spoilt[0, 4:, 1], spoilt[..., 2] = np.nan, 3.0
    with pytest.warns(mp.FitWarning, match="2 of 14 with degenerate"):
        fit = STATIONS.fit(spoilt)
    np.testing.assert_allclose(
        estimates(fit), estimates(STATIONS.fit(data.drop_isel(site=[1, 2]))), rtol=1e-5
    )
    forecast = fit.forecast(2).isel(site=2)
    assert (forecast.expected == 3).all()
    assert (forecast.sd == 0).all()


def test_sites_without_positions_are_named():
    data = station_data()
    with pytest.raises(ValueError, match="needs the sites' positions"):
        STATIONS.fit(data.drop_vars(["x", "y"]))
    with pytest.raises(ValueError, match=r"1 site.* no position.*x=nan"):
        STATIONS.fit(data.assign_coords(x=data.x.where(data.site != 3)))


@pytest.mark.parametrize("kappa", [0.02, 0.5, 1.7, 2.2, 20])
def test_the_integral_is_scipys_bessel_function_with_its_slopes(kappa):
    x, step = np.r_[0, np.geomspace(1e-7, 900, 40)], 1e-5
    value, d_alpha, d_kappa = correlation.with_derivatives(x / 3, 3.0, kappa)
    np.testing.assert_allclose(value, correlation.matern(x, kappa), atol=1e-12)
    above, below = (correlation.matern(x * (1 + s), kappa) for s in (step, -step))
    np.testing.assert_allclose(3 * d_alpha, (above - below) / (2 * step), atol=1e-7)
    above, below = (correlation.matern(x, kappa * (1 + s)) for s in (step, -step))
    np.testing.assert_allclose(kappa * d_kappa, (above - below) / (2 * step), atol=1e-7)


def test_many_small_problems_at_once_are_each_the_same_as_alone():
    rng = np.random.default_rng(0)
    distances, values = pdist(rng.random((7, 2))), rng.normal(size=(5, 30, 7))
    params, groups = rng.uniform(0.1, 0.9, (3, 5)) * [[9], [3], [1]], map(dense.grouped, values)
    grouped = [np.array(each) for each in zip(*groups, strict=True)]
    alone = [likelihood.exact(*params[:, k], distances, *(g[k] for g in grouped)) for k in range(5)]
    together = likelihood.batch_exact(*params, distances, *grouped)
    np.testing.assert_allclose(together, np.transpose(alone), rtol=1e-9)


@pytest.mark.outcomes
@pytest.mark.parametrize(("sites", "shared"), [(5, 0.6), (2, 0.6), (5, 0.0)])
def test_equally_correlated_sites_have_a_law(sites, shared):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values = shared**0.5 * rng.normal(size=(1500, 1))
        values = values + (1 - shared) ** 0.5 * rng.normal(size=(1500, sites))
        places = {axis: ("site", rng.uniform(0, 10, sites)) for axis in "xy"}
        data = xr.DataArray(values, places, ("time", "site"))
        with flags_allowed():
            found = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Matern()).fit(data).params
        estimates = (float(found[name]) for name in ("alpha", "kappa", "nugget"))
        expected = shared + (1 - shared) * np.eye(sites)
        np.testing.assert_allclose(
            matern_correlation(positions(data), *estimates), expected, atol=0.08
        )
