"""Simulation, against the stationary covariance worked out from MA(∞) weights."""

import numpy as np
import pytest
import xarray as xr
from helpers import GLOBAL, axial_correlation, global_data, global_params, joint_covariance, years

import mpbayes as mp


def test_runs_have_the_joint_stationary_law_from_the_first_step():
    params = global_params(lat=(0.0, 10.0), n_lon=4).assign(mu=0.0, trend=0.0)
    phi = np.array([[0.9, 0], [-0.9, 0], [0.5, 0.25], [1.2, -0.5]] * 2)
    params["phi"] = (("lat", "lon", "ar_lag"), phi.reshape(2, 4, 2))
    runs = GLOBAL.simulate(params, time=2, members=6000, seed=0).values.reshape(6000, -1)
    sigma = params.sigma.values.ravel()
    expected = joint_covariance(sigma, phi, np.zeros((8, 0)), axial_correlation(params), 2)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(np.cov(runs.T) / scale, expected / scale, atol=0.06)


@pytest.mark.parametrize("phi", [0.5, 0.99999])
def test_the_variance_is_right_from_the_first_step_however_long_the_memory(phi):
    params = xr.Dataset({"mu": 0, "sigma": 2, "phi": phi}, {"site": np.arange(20_000)})
    run = mp.DiagonalVARMA().simulate(params, time=3, seed=0)
    np.testing.assert_allclose(run.var("site"), 4 / (1 - phi**2), rtol=0.04)


def test_a_seed_fixes_each_member_however_many_are_drawn():
    few, many = (GLOBAL.simulate(global_params(), time=5, members=n, seed=3) for n in (2, 4))
    xr.testing.assert_identical(few, many[:2])
    assert not np.allclose(many[0], many[1])
    assert not np.allclose(few, GLOBAL.simulate(global_params(), time=5, members=2, seed=4))


def test_runs_are_laid_out_like_the_data():
    data = global_data()[0].drop_vars("member")
    runs = GLOBAL.fit(data).simulate(members=3, seed=0)
    assert (runs.dims, runs.name, runs.attrs) == (("member", *data.dims), "tas", {"units": "K"})
    xr.testing.assert_identical(
        runs[0].drop_vars("member").coords.to_dataset(), data.coords.to_dataset()
    )


@pytest.fixture(scope="module")
def forced():
    rng = np.random.default_rng(0)
    forcing = xr.DataArray(rng.normal(size=60), {"time": years(60)}, name="gmt")
    noise = xr.DataArray(rng.normal(0, 1e-3, (60, 2)), dims=("time", "site"))
    data = 5 + 0.1 * xr.DataArray(np.arange(60), dims="time") + 3 * forcing + noise
    return mp.DiagonalVARMA(mp.ARMA(trend=True)).fit(data, covariates=forcing), data


def test_a_slice_selects_from_the_datas_times(forced):
    fit, data = forced
    np.testing.assert_allclose(fit.simulate(time=slice("1960", "1962"))[0], data[10:13], atol=0.01)


def test_new_times_and_covariates(forced):
    fit, data = forced
    np.testing.assert_allclose(fit.simulate(seed=0)[0], data, atol=0.01)
    # Stamped in January, where the data are stamped in July.
    stamps = np.array(["2020", "2021", "2022"], dtype="datetime64[ns]")
    scenario = xr.DataArray([[0.0, 1, 2], [0, -1, -2]], {"member": ["hot", "cold"], "time": stamps})
    expected = 5 + 0.1 * np.array([70, 71, 72]) + 3 * scenario
    for time in (None, years(3, first=2020)):
        runs = fit.simulate(time=time, covariates=scenario, seed=0)
        assert runs.member.values.tolist() == ["hot", "cold"]
        np.testing.assert_allclose(runs.isel(site=0), expected, atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": 65}, "no value of the covariate 'gmt' at 5 time step.*2010-07-01"),
        ({"covariates": {"co2": np.zeros(60)}}, r"covariates are \['gmt'\]"),
        ({"members": 0}, "`members` must be"),
        ({"seed": -1}, "`seed` must be"),
        ({"time": ["1950-01-01", "1950-02-01"]}, "do not match the data's"),
    ],
)
def test_bad_requests_are_explained(forced, arguments, message):
    with pytest.raises(ValueError, match=message):
        forced[0].simulate(**arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.drop_vars("trend"), "lack 'trend'"),
        (lambda p: p.drop_vars("tau"), "lack 'tau'"),
        (lambda p: p.assign(phi=p.phi + 0.6), "not stationary"),
        (lambda p: p.assign(sigma=-p.sigma), "'sigma' is negative"),
        (lambda p: p.assign(xi=1.2), "between 0 and 1"),
        (lambda p: p.isel(ar_lag=[0]), "has 2 value.* of 'phi'"),
    ],
)
def test_bad_parameters_are_explained(change, message):
    with pytest.raises(ValueError, match=message):
        GLOBAL.simulate(change(global_params()), time=5)
