"""The site-by-site regressions, against dense Gaussian algebra and known truth."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr
from helpers import (
    find_map,
    flags_allowed,
    gaussian_logpdf,
    global_data,
    matern_correlation,
    positions,
    station_data,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mpbayes as mp
from mpbayes.spatial import neighbors
from mpbayes.spatial.neighbors import earlier_neighbors
from mpbayes.spatial.network import Network
from mpbayes.spatial.nonstationary import reduction, regression
from mpbayes.spatial.nonstationary.priors import NoisePrior, WeightPrior

WHITE = mp.ARMA(p=0)
MODEL = mp.DiagonalVARMA(WHITE, mp.Nonstationary(neighbors=8))


def white(*arguments, **options):
    return station_data(*arguments, phi=0.0, theta=0.0, **options)


@given(st.integers(0, 10_000), st.sampled_from([0, 0.3]))
def test_a_network_is_its_dense_gaussian_with_unit_variance(seed, missing):
    rng = np.random.default_rng(seed)
    neighbors = earlier_neighbors(rng.random((12, 2)), 3)
    weights, spread = rng.normal(0, 0.6, (12, 3)), rng.uniform(0.2, 1, 12)
    lower = np.eye(12)
    for site, rank in np.argwhere(neighbors >= 0):
        lower[site, neighbors[site, rank]] = -weights[site, rank]
    factor = np.linalg.inv(lower) * spread
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    network = Network(neighbors, weights, spread).with_unit_variance()
    np.testing.assert_allclose(network.covariance(np.arange(12)), factor @ factor.T, atol=1e-4)
    values = network.draw(rng, 5)
    values[rng.random(values.shape) < missing] = np.nan
    assert network.logpdf(values) == pytest.approx(
        gaussian_logpdf(values, factor @ factor.T), abs=1e-2
    )


@pytest.mark.parametrize("steps", [3, 40])
def test_a_regression_is_the_conjugate_one(steps):
    values, weights = np.random.default_rng(0).normal(size=(6, steps)), WeightPrior(1, 0.7)
    prior = np.diag(np.exp(-0.7 * np.arange(5))) + 0.02
    neighbors = earlier_neighbors(np.arange(6.0)[:, None], 5)[5:]
    rows = values[np.r_[neighbors[0], 5]]
    sets = regression.Sets(
        neighbors, np.array([float(steps)]), np.zeros(1), lambda at: (rows @ rows.T)[None]
    )
    fits = regression.Regressions.of(sets, weights, NoisePrior())
    x, y, noise = rows[:5].T, values[5], np.array([0.7])
    expected = stats.multivariate_normal.logpdf(y, cov=x @ prior @ x.T + 0.49 * np.eye(steps))
    noises = noise + np.array([[0, 1e-6, -1e-6]])
    values, slopes, used = reduction.logliks(noises, fits.count, fits.rest, fits.chains)[:, 0]
    assert values[0] == pytest.approx(expected)
    assert slopes[0] == pytest.approx((values[1] - values[2]) / 2e-6, rel=1e-5)
    covariance = np.linalg.inv(x.T @ x / 0.49 + np.linalg.inv(prior))
    assert used[0] == pytest.approx(np.trace(covariance @ x.T @ x) / 0.49)
    offsets = np.vstack([np.zeros(5), np.eye(5)])
    mean, *moved = (
        reduction.batch_directions(offsets, noise, fits.chains, fits.mirrors) @ weights.root(5).T
    )
    np.testing.assert_allclose(mean, covariance @ x.T @ y / 0.49, atol=1e-9)
    np.testing.assert_allclose((moved - mean).T @ (moved - mean), covariance, atol=1e-9)


@given(st.integers(0, 10_000), st.booleans())
def test_the_maximin_order_is_the_same_by_a_tree(seed, on_a_grid):
    points = np.random.default_rng(seed).random((70, 3))
    points = np.round(4 * points) if on_a_grid else points  # with ties and copies
    with mock.patch.object(neighbors, "_WORTH_A_TREE", 0):
        by_tree = neighbors.maximin_order(points)
    np.testing.assert_array_equal(by_tree, neighbors.maximin_order(points))


@pytest.mark.parametrize("missing", [0, 0.2])
def test_draws_recover_the_correlation_and_have_unit_variance(missing):
    data = white(25, 1500, missing=missing)
    fit = MODEL.fit(data)
    runs = (fit.simulate(time=30_000, seed=0)[0] - fit.params.mu) / fit.params.sigma
    np.testing.assert_allclose(runs.var("time"), 1, atol=0.03)
    errors = np.corrcoef(runs.T) - matern_correlation(positions(data), 0.4, 1.2, 0.1)
    assert np.sqrt((errors**2).mean()) < 0.04


def test_it_beats_a_stationary_model_where_dependence_varies():
    smooth, rough = (white(60, 400, alpha=alpha, nugget=0.01) for alpha in (0.1, 3.0))
    data = smooth.where(smooth.x < 5, rough)
    with flags_allowed():
        fits = {
            "learnt": MODEL.fit(data[:, :200]),
            "matern": mp.DiagonalVARMA(WHITE, mp.Matern()).fit(data[:, :200]),
        }
    table = mp.compare(fits, data[:, 200:], runs=1)
    assert table.index.tolist() == ["learnt", "matern"]
    assert table.behind["matern"] > 0.2


@pytest.mark.parametrize("fields", [8, 12, 25])
@pytest.mark.parametrize("temporal", [WHITE, mp.ARMA(p=1, trend=True)], ids=["white", "trend"])
def test_fewer_fields_than_neighbours_still_predict(fields, temporal):
    data = white(150, 2 * fields, alpha=0.2, nugget=0.01)[:, :fields]
    other = white(150, 2 * fields, alpha=0.2, nugget=0.01)[:, fields:].assign_coords(time=data.time)
    with flags_allowed():
        fit = mp.DiagonalVARMA(temporal, mp.Nonstationary()).fit(data)
        alone = mp.DiagonalVARMA(temporal).fit(data)
    assert fit.summary().failed.sum() == 0
    assert fit.score(other) > alone.score(other) + 0.5


def test_a_short_record_keeps_a_copy_and_sets_a_desert_apart():
    data = white(150, 40, alpha=0.2, nugget=0.01)
    data[..., 7] = data[..., 3]
    data.coords["x"][7], data.coords["y"][7] = data.x[3], data.y[3]
    data[0, :10, 20] = 1e-4 * np.array([0, 0, 0.01, 0, 1, 0, 0, 0.02, 0, 0])
    with flags_allowed():
        fit = mp.DiagonalVARMA(WHITE, mp.Nonstationary()).fit(data[:, :10])
        alone = mp.DiagonalVARMA(WHITE).fit(data[:, :10])
    runs = fit.simulate(seed=0, time=50)
    np.testing.assert_allclose(runs[..., 7], runs[..., 3], atol=1e-3)
    assert not fit.params.weight[20].any()
    assert not fit.params.weight.where(fit.params.neighbor == 20, 0).any()
    test = data[:, 10:].where(data.site != data.site[7])
    assert fit.score(test) > alone.score(test)


@pytest.mark.parametrize("steps", [20, 120])
def test_a_pole_row_with_scattered_gaps_stays_one_series(steps):
    data = global_data(steps, lat=(50.0, 60.0, 70.0, 80.0, 90.0))
    data[:, :, -1] = data[:, :, -1, :1].values
    train = data[:1].where(np.random.default_rng(0).random(data[:1].shape) > 0.1)
    with flags_allowed():
        fit = mp.DiagonalVARMA(mp.ARMA(trend=True), mp.Nonstationary()).fit(train)
        alone = mp.DiagonalVARMA(mp.ARMA(trend=True)).fit(train)
    assert fit.simulate(seed=0)[0, :, -1].std("lon").max() < 1e-3
    assert fit.score(data[1:]) > alone.score(data[1:])


def test_too_few_fields_are_named():
    with pytest.warns(mp.FitWarning, match="6 fields are too few"):
        MODEL.fit(white(20, 6))


@pytest.fixture(scope="module")
def masked():
    data = global_data(lat=(-90.0, -40, -20, 0, 20), n_lon=8)
    data[:, :, 0] = data[:, :, 0, 0].drop_vars("lon")
    data[..., 2, :3] = data[0, 10, 3, 4] = np.nan
    with flags_allowed():
        return mp.DiagonalVARMA(mp.ARMA(trend=True), mp.Nonstationary(6)).fit(data), data


def test_a_masked_grid_with_a_pole_row_saves_forecasts_and_imputes(masked, tmp_path):
    fit, data = masked
    assert (fit.status.spatial[0] == "boundary").sum() == 7
    assert (fit.status.spatial[2, :3] == "masked").all()
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert loaded.score(data) == fit.score(data) < 0
    xr.testing.assert_identical(
        loaded.forecast(2, draws=2, seed=0), fit.forecast(2, draws=2, seed=0)
    )
    assert 0 < fit.impute().sd[0, 10, 3, 4] < 0.7 * fit.params.sigma[3, 4]
    with pytest.raises(ValueError, match="no joint maximum"):
        fit.refine()


def test_find_map_agrees_and_the_posterior_surrounds_the_estimate(masked):
    fit, _ = masked
    site = fit.params.sel(lat=20, lon=90)
    found = find_map(fit.marginal_model("spatial", lat=20, lon=90))
    np.testing.assert_allclose(found["weight"], site.weight, atol=1e-4)
    with flags_allowed():
        tree = fit.sample(
            100, tune=50, seed=0, stages="spatial", sites={"lat": 20, "lon": 90}, propagate=False
        )
    draws = tree.posterior["weight"].squeeze()
    assert (
        abs(draws.mean(["chain", "draw"]) - site.weight) < 0.5 * draws.std(["chain", "draw"])
    ).all()
