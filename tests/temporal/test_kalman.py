"""The ARMA likelihood and its gradient, against a dense Gaussian and finite differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import INTERPRETED, gaussian_logpdf, joint_covariance
from hypothesis import given
from hypothesis import strategies as st

from mpbayes.temporal.kernels import banded, filters
from mpbayes.temporal.kernels.filters import loglik_and_gradient, tridiagonal_loglik_and_gradient
from mpbayes.temporal.kernels.recursion import longest_memory
from mpbayes.temporal.kernels.stationary import Stationary, from_partial, to_partial

partials = st.lists(st.sampled_from([0.0]) | st.floats(-0.7, 0.7), max_size=3).map(np.array)


def case(ar, ma, missing, steps):
    x = np.random.default_rng(steps).normal(size=(1, steps))
    x[0, [t for t in missing if t < steps]] = np.nan
    phi, theta = from_partial(ar), -from_partial(ma)
    return [x, np.array([1.3]), phi[None].copy(), theta[None].copy()]


@given(partials, partials, st.sets(st.integers(0, 59), max_size=8), st.sampled_from([1, 3, 60]))
def test_the_likelihood_is_the_dense_gaussian_one(ar, ma, missing, steps):
    x, sigma, phi, theta = case(ar, ma, missing, steps)
    expected = gaussian_logpdf(x, joint_covariance(sigma, phi, theta, 1.0, steps))
    assert loglik_and_gradient(x, sigma, phi, theta)[0][0] == pytest.approx(expected, abs=1e-7)


@given(partials, partials, st.sets(st.integers(0, 59), max_size=8), st.sampled_from([1, 3, 60]))
def test_the_gradient_matches_finite_differences(ar, ma, missing, steps):
    arguments = case(ar, ma, missing, steps)
    _, *gradients = loglik_and_gradient(*arguments)
    for argument, gradient in zip(arguments, gradients, strict=True):
        for index in np.ndindex(argument.shape):
            sides, centre = [], argument[index]
            for step in (1e-6, -1e-6):
                argument[index] = centre + step
                sides.append(loglik_and_gradient(*arguments)[0][0])
            argument[index] = centre
            assert gradient[index] == pytest.approx((sides[0] - sides[1]) / 2e-6, 1e-5, abs=1e-5)


@given(st.integers(0, 2), st.sampled_from([1, 2, 3, 70]), st.floats(-1.3, 1.3))
def test_the_tridiagonal_filter_agrees_with_the_general_one(p, steps, theta):
    rng = np.random.default_rng(steps)
    x, sigma, phi = (
        rng.normal(size=(70, steps)),
        rng.uniform(0.5, 2, 70),
        rng.uniform(-0.7, 0.7, (70, p)),
    )
    arguments = x, sigma, phi, np.full((70, 1), theta)
    found, expected = tridiagonal_loglik_and_gradient(*arguments), loglik_and_gradient(*arguments)
    for mine, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-6, atol=1e-6)


def test_series_in_one_batch_do_not_affect_each_other():
    rng = np.random.default_rng(0)
    x, sigma = rng.normal(size=(150, 70)), rng.uniform(0.5, 2, 150)
    phi, theta = rng.uniform(-0.4, 0.4, (150, 2)), rng.uniform(-0.5, 0.5, (150, 1))
    x[rng.random(x.shape) < 0.002] = np.nan
    phi[3], phi[70], theta[5], sigma[9] = 0.6, np.nan, np.nan, -1
    together = loglik_and_gradient(x, sigma, phi, theta)
    assert np.flatnonzero(~np.isfinite(together[0])).tolist() == [3, 5, 9, 70]
    for row in np.flatnonzero(np.isfinite(together[0])):
        alone = loglik_and_gradient(*(a[row : row + 1] for a in (x, sigma, phi, theta)))
        for found, expected in zip(together, alone, strict=True):
            np.testing.assert_allclose(found[row], expected[0], atol=1e-9)


@given(st.lists(st.floats(-0.95, 0.95), min_size=1, max_size=6).map(np.array))
def test_partial_autocorrelations_give_stationary_coefficients(partial):
    phi = from_partial(partial)
    largest = np.abs(np.roots(np.r_[1, -phi])).max()
    assert largest < 1
    assert longest_memory(phi[None]) == pytest.approx(largest, abs=2e-4)
    np.testing.assert_allclose(to_partial(phi), partial, atol=1e-7)


def test_the_jacobian_of_the_stationary_transform():
    z, transform, at = pt.dvector(), Stationary(4), np.array([0.3, -1.0, 0.7, 0.2])
    both = [transform.backward(z), transform.log_jac_det(z)]
    both.append(pytensor.grad(both[0] @ at, z))
    function = pytensor.function([z], both, mode=INTERPRETED)
    jacobian = [(function(at + h)[0] - function(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert function(at)[1] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)
    np.testing.assert_allclose(function(at)[2], jacobian @ at, atol=1e-7)


@given(
    st.integers(0, 10_000), st.integers(0, 4), st.integers(4, 25), st.sampled_from([0, 0.2, 0.8])
)
def test_an_autoregression_without_the_filter_is_the_same(seed, p, length, missing):
    rng = np.random.default_rng(seed)
    phi, sigma = np.array(from_partial(rng.uniform(-0.9, 0.9, (3, p)))), rng.uniform(0.5, 2, 3)
    x = np.where(rng.random((3, length)) < missing, np.nan, rng.standard_normal((3, length)))
    arguments = x, sigma, phi, np.zeros((3, 0))
    pairs = banded.loglik_and_gradient(*arguments), filters.loglik_and_gradient(*arguments)
    for found, expected in zip(*pairs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
