"""The autoregression's likelihood from sums of products."""

import numpy as np
import pytest
import scipy
import xarray as xr
from helpers import (
    flags_allowed,
    gaussian_logpdf,
    joint_covariance,
    logp_at,
    series,
)
from hypothesis import given
from hypothesis import strategies as st

import mpbayes as mp
from mpbayes.temporal.kernels import sufficient
from mpbayes.temporal.kernels.stationary import from_partial

partials = st.lists(st.floats(-0.8, 0.8), max_size=4).map(np.array)


@given(partials, st.integers(0, 3), st.integers(1, 3), st.sampled_from([9, 30]))
def test_it_is_the_dense_density_and_its_gradient(partial, terms, members, steps):
    rng = np.random.default_rng(steps + terms)
    y, basis = rng.normal(size=(members, steps)), rng.normal(size=(members, steps, terms))
    products = sufficient.site_products(y[..., None], basis, 4)[..., 0]
    sums = products, sufficient.term_products(basis, 4), members, y.size

    def dense(point):
        offset, sigma, phi = np.split(point, [terms, terms + 1])
        covariance = joint_covariance(sigma, [phi], [[]], 1.0, steps, terms=20_000)
        return gaussian_logpdf(y - basis @ offset, covariance)

    def summed(point):
        return sufficient.loglik(point[:terms], point[terms], point[terms + 1 :], *sums)

    point = np.r_[rng.normal(size=terms), 1.3, from_partial(partial * 0.8)]
    value, *gradient = summed(point)
    assert value == pytest.approx(dense(point), rel=1e-8)
    slopes = [
        (summed(point + h)[0] - summed(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(point))
    ]
    np.testing.assert_allclose(np.hstack(gradient), slopes, rtol=1e-5, atol=1e-5)


def test_outside_the_stationary_region_there_is_no_density():
    y, basis = np.random.default_rng(0).normal(size=(1, 20, 1)), np.ones((1, 20, 1))
    sums = sufficient.site_products(y, basis, 2)[..., 0], sufficient.term_products(basis, 2), 1, 20
    phi = np.array([[0.5, 0.3], [0.8, 0.3], [0.0, -1.1]])
    assert np.isfinite(sufficient.loglik([0.0], 1.0, phi, *sums)[0]).tolist() == [
        True,
        False,
        False,
    ]


def noise(steps=120):
    return np.random.default_rng(0).normal(size=(steps, 3))


@pytest.mark.parametrize(
    ("values", "summed"),
    [
        (1e8 + noise(), True),
        (noise().cumsum(axis=0), True),
        (np.sin(np.arange(120) / 5)[:, None] + 1e-6 * noise(), True),
        (np.where(noise() > 2.3, np.nan, noise()), False),
    ],
    ids=["far from zero", "random walk", "almost determined", "with gaps"],
)
def test_the_fit_is_that_of_the_observed_series(values, summed):
    nearly_constant = xr.DataArray(288 + 0.3 * np.cos(np.arange(120) / 3), dims="time")
    with flags_allowed():
        fit = mp.DiagonalVARMA(mp.ARMA(p=2, trend=True)).fit(
            series(values), covariates=nearly_constant
        )
    used = fit._whole.by_shortcuts().marginal_model("temporal", {"site": 0})
    assert bool(used.potentials) == summed
    at = [fit.params.isel(site=site) for site in range(3)]
    logliks = [logp_at(fit.marginal_model("temporal", site=k), **at[k]) for k in range(3)]
    assert sum(logliks) == pytest.approx(fit._record.totals["temporal"], abs=1e-4)


@given(partials, st.integers(0, 3), st.integers(1, 3))
def test_steps_that_are_left_out_take_their_conditional_densities_with_them(
    partial, terms, members
):
    rng, steps, phi = np.random.default_rng(terms), np.array([4, 5, 6, 19]), from_partial(partial)
    y, basis = rng.normal(size=(members, 20, 1)), rng.normal(size=(members, 20, terms))
    offset = rng.normal(size=terms)
    whole, own = (
        [sufficient.site_products(y, basis, 4, at)[..., 0], sufficient.term_products(basis, 4, at)]
        for at in (None, steps)
    )
    rest = [a - b for a, b in zip(whole, own, strict=True)]
    lost = sufficient.loglik(offset, 0.8, phi, *whole, members, y.size)[0]
    lost -= sufficient.loglik(offset, 0.8, phi, *rest, members, y.size - 4 * members)[0]
    z = y[..., 0] - basis @ offset
    errors = z[:, steps] - sum(weight * z[:, steps - lag] for lag, weight in enumerate(phi, 1))
    assert lost == pytest.approx(scipy.stats.norm(0, 0.8).logpdf(errors).sum())


@pytest.mark.parametrize("terms", [0, 3])
def test_the_start_is_all_but_the_mode(terms):
    rng = np.random.default_rng(0)
    y, basis = (
        scipy.signal.lfilter([1], [1, -0.5, -0.2], rng.normal(size=(1, 200, 5)), axis=1),
        rng.normal(size=(1, 200, terms)),
    )
    products, shared = sufficient.site_products(y, basis, 2), sufficient.term_products(basis, 2)
    offset, sigma, phi = sufficient.near_mode(np.full((2, 5), 0.3), products, shared, 1, 200)
    sums = products.transpose(2, 0, 1), shared, 1, 200
    for gradient in sufficient.loglik(offset.T, sigma, phi.T, *sums)[1:]:
        np.testing.assert_allclose(gradient, 0, atol=0.05)  # 0.003 standard errors
