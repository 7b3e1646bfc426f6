"""The axially symmetric model, against dense Gaussian densities and known truth."""

import numpy as np
import pytest
import xarray as xr
from helpers import (
    GLOBAL,
    axial_correlation,
    flags_allowed,
    gaussian_logpdf,
    global_data,
    global_params,
    joint_covariance,
    logp_at,
)
from hypothesis import given
from hypothesis import strategies as st

import mpbayes as mp
from mpbayes.data.space import Space
from mpbayes.extend import Domain


def law_of(params):
    space = Space.of(params, ["lat", "lon"])
    return mp.AxiallySymmetric().law(Domain(space, None, (), np.ones(space.size, bool)), params)


@pytest.fixture(scope="module", params=[12, 9], ids=["even", "odd"])
def fit(request):
    return GLOBAL.fit(global_data(n_lon=request.param))


def innovations(fit):
    return fit.residuals.isel(time=slice(2, None)).values.reshape(-1, fit.params.sigma.size)


def test_a_rings_step_is_its_dense_gaussian_density(fit):
    ring = fit.params.isel(lat=[2]).assign(alpha=("lat", [0.7]), kappa=("lat", [1.4]))
    values = innovations(fit).reshape(-1, *fit.params.sigma.shape)[:, 2]
    model = fit.marginal_model("longitudinal", lat=-25)
    expected = gaussian_logpdf(values, axial_correlation(ring))
    assert logp_at(model, alpha=0.7, kappa=1.4) == pytest.approx(expected, rel=1e-10)


def test_the_coherence_step_is_the_dense_joint_density(fit):
    expected = gaussian_logpdf(
        innovations(fit), axial_correlation(fit.params.assign(xi=0.9, tau=0.2))
    )
    found = logp_at(fit.marginal_model("latitudinal"), xi=0.9, tau=0.2)
    assert found == pytest.approx(expected, rel=1e-10)


def test_score_is_the_dense_density_given_the_first_steps(fit):
    params = fit.params
    held_out = global_data(steps=6, members=2, seed=5, n_lon=params.sizes["lon"])
    anomalies = (
        held_out - params.mu - params.trend * xr.DataArray(np.arange(6), dims="time")
    ).values
    sites = params.sigma.size
    phi = params.phi.values.reshape(sites, 2)
    covariance = joint_covariance(
        params.sigma.values.ravel(), phi, np.zeros((sites, 0)), axial_correlation(params), 6
    )
    whole = gaussian_logpdf(anomalies.reshape(2, -1), covariance)
    first = gaussian_logpdf(anomalies[:, :2].reshape(2, -1), covariance[: 2 * sites, : 2 * sites])
    assert fit.score(held_out) == pytest.approx((whole - first) / (2 * 4 * sites), rel=1e-8)


@given(st.integers(4, 9), st.integers(0, 1000), st.sampled_from([0, 0.1, 0.6]))
def test_the_law_marginalises_gaps_exactly_on_any_grid(n_lon, seed, share):
    rng = np.random.default_rng(seed)
    params = global_params(rng.permutation([-70.0, -20, -15, 3, 40]), n_lon, seed)
    params = params.isel(lon=rng.permutation(n_lon))
    values = rng.normal(size=(4, 5 * n_lon))
    values[rng.random(values.shape) < share] = np.nan
    values[:, n_lon : 2 * n_lon] *= np.nan if seed % 2 else 1
    law = law_of(params)
    assert law.logpdf(values) == pytest.approx(gaussian_logpdf(values, axial_correlation(params)))


@pytest.mark.parametrize("n_lon", [6, 7])
def test_draws_have_the_papers_correlation(n_lon):
    params = global_params(lat=(10.0, -20.0, 0.0), n_lon=n_lon)
    draws = law_of(params).draw(np.random.default_rng(0), 80_000)
    np.testing.assert_allclose(np.cov(draws.T), axial_correlation(params), atol=0.02)


def test_known_parameters_are_recovered():
    grid = {"lat": np.linspace(-60, 60, 10) ** 3 / 3600, "n_lon": 32}
    truth, found = global_params(**grid), GLOBAL.fit(global_data(300, 6, **grid)).params
    errors = {"mu": 0.2, "trend": 0.001, "sigma": 0.03, "phi": 0.03, "alpha": 0.02, "kappa": 0.03}
    for name, allowed in (errors | {"xi": 0.001, "tau": 0.001}).items():
        assert np.sqrt(((found[name] - truth[name]) ** 2).mean()) < allowed, name


def test_the_order_of_dims_and_coordinates_does_not_matter(fit):
    data = global_data(n_lon=fit.params.sizes["lon"])
    turned = data.isel(lat=slice(None, None, -1)).roll(lon=4, roll_coords=True)
    turned = turned.assign_coords(lon=(turned.lon + 180) % 360 - 180)
    turned = turned.transpose("lon", "time", "lat", "member").rename(lat="latitude", member="run")
    other = GLOBAL.fit(turned)
    assert other.residuals.dims == other.simulate().dims == turned.dims
    assert other.params.latitude.values.tolist() == turned.latitude.values.tolist()
    params = other.params.rename(latitude="lat").assign_coords(lon=other.params.lon % 360)
    params = params.sortby(["lat", "lon"]).transpose("lat", "lon", ...)
    xr.testing.assert_allclose(params, fit.params, atol=1e-6)
    assert other.score(turned) == pytest.approx(fit.score(data))


def test_a_few_bad_cells_and_values_barely_move_the_estimates():
    data = global_data(120, lat=np.linspace(-40, 40, 9), n_lon=32)
    clean = GLOBAL.fit(data).params
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.03)
    data[..., 3, 5], data[..., 4, 5:8] = 1.0, np.nan
    with pytest.warns(mp.FitWarning, match=r"marginalises 4\.\d+% of the values"):
        fit = GLOBAL.fit(data)
    assert fit.summary().converged.tolist() == [9 * 32 - 4, 9, 1]
    for name, allowed in {"alpha": 0.03, "kappa": 0.03, "xi": 0.001, "tau": 0.03}.items():
        assert abs((fit.params[name] / clean[name]).mean() - 1) < allowed, name
    assert np.isfinite(fit.score(data))


def test_pole_rows_are_left_out_and_simulated_as_one_point():
    data = global_data(lat=(-90.0, -60, -30, 0, 30, 90))
    data[:, :, 0], data[:, :, -1] = data[:, :, 0, 0].drop_vars("lon"), 250.0
    with pytest.warns(mp.FitWarning, match="longitudinal: 2 of 6 with degenerate.*lat=-90; lat=90"):
        fit = GLOBAL.fit(data)
    inner = GLOBAL.fit(data[:, :, 1:-1])
    assert fit.params.xi == pytest.approx(float(inner.params.xi), rel=1e-7)
    assert fit.score(data) == pytest.approx(inner.score(data[:, :, 1:-1]))
    run = fit.simulate(seed=0)[0]
    assert run[:, 0].std("lon").max() < 1e-6 < run[:, 0].std("time").min()
    assert (run[:, -1] == 250).all()


def test_white_innovations_end_at_a_boundary_and_score_like_independent_ones():
    data = global_data().copy(data=np.random.default_rng(0).normal(size=(2, 80, 5, 12)))
    with flags_allowed():
        fit = GLOBAL.fit(data)
    assert fit.summary().failed.sum() == 0
    assert fit.score(data) == pytest.approx(
        mp.DiagonalVARMA(GLOBAL.temporal).fit(data).score(data), abs=1e-3
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lon=slice(6)), "circle the globe"),
        (lambda d: d.where(d.lon > 70), "25% of the values are missing"),
        (lambda d: d.isel(lat=0), "one dim of latitude and one of longitude"),
        (lambda d: d.isel(lat=[0]), "at least 2 latitudes"),
    ],
)
def test_other_geometries_are_refused_with_an_alternative(change, message):
    with pytest.raises(ValueError, match=f"{message}.*Use Matern"):
        GLOBAL.fit(change(global_data()))
