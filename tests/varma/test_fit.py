"""The fitted model as a whole: its PyMC models, priors, scales and display."""

import numpy as np
import pytest
import xarray as xr
from helpers import GLOBAL, find_map, flags_allowed, global_data, years

import mpbayes as mp
from mpbayes.stepwise.compat import pm

STEPS = {
    "temporal": ({"lat": -25.0, "lon": 60.0}, ["mu", "trend", "sigma", "phi"]),
    "longitudinal": ({"lat": -25.0}, ["alpha", "kappa"]),
    "latitudinal": ({}, ["xi", "tau"]),
}


@pytest.fixture(scope="module")
def fit():
    return GLOBAL.fit(global_data())


def assert_find_map_agrees(fit, stage):
    where, names = STEPS[stage]
    found = find_map(fit.marginal_model(stage, **where))
    for name in names:
        np.testing.assert_allclose(found[name], fit.params[name].sel(where), rtol=2e-4, atol=1e-5)


def with_priors(temporal=None, spatial=None):
    arma = mp.ARMA(p=2, trend=True, priors=temporal)
    with flags_allowed():
        return mp.DiagonalVARMA(arma, mp.AxiallySymmetric(priors=spatial)).fit(global_data())


@pytest.mark.parametrize("stage", STEPS)
def test_find_map_on_the_marginal_model_agrees_with_the_runner(fit, stage):
    assert_find_map_agrees(fit, stage)


@pytest.mark.parametrize(
    ("stage", "name", "centre"),
    [
        ("temporal", "trend", 0.1),
        ("temporal", "phi", [0.7, -0.3]),
        ("longitudinal", "kappa", 2.0),
        ("latitudinal", "xi", 0.9),
    ],
)
def test_a_tight_prior_moves_both(fit, stage, name, centre):
    priors = {name: mp.Prior("Normal", mu=centre, sigma=2e-4)}
    moved = with_priors(*((priors, None) if stage == "temporal" else (None, priors)))
    where = STEPS[stage][0]
    assert np.abs(fit.params[name].sel(where) - centre).max() > 0.05
    np.testing.assert_allclose(moved.params[name].sel(where), centre, atol=0.002)
    assert_find_map_agrees(moved, stage)


def test_wide_priors_on_everything_change_little(fit):
    wide = mp.Prior("Normal", sigma=1e5)
    other = with_priors(
        dict.fromkeys(STEPS["temporal"][1], wide),
        dict.fromkeys(["alpha", "kappa", "xi", "tau"], wide),
    )
    xr.testing.assert_allclose(other.params, fit.params, atol=1e-4)


def test_the_mode_has_no_jacobian():
    data = global_data()[0, :, 0, :2]
    prior = mp.Prior("InverseGamma", alpha=30, beta=20)
    sigma = mp.DiagonalVARMA(mp.ARMA(p=0, priors={"sigma": prior})).fit(data).params.sigma
    # The posterior is σ^-(80 + 31) exp(-S / 2σ² - 20 / σ), which peaks at a quadratic's root.
    squares = data.var("time") * 80
    np.testing.assert_allclose(sigma, (20 + np.sqrt(400 + 4 * 111 * squares)) / 222, rtol=1e-5)


def test_a_bounded_prior_confines_the_estimate():
    fit = with_priors(
        {"phi": mp.Prior("Uniform", lower=0, upper=0.3)},
        {"kappa": mp.Prior("Uniform", lower=3, upper=4), "tau": mp.Prior("Normal", mu=0, sigma=1)},
    )
    assert fit.summary().failed.sum() == 0
    assert ((fit.params.phi >= 0) & (fit.params.phi <= 0.3)).all()
    np.testing.assert_allclose(fit.params.kappa, 3, atol=1e-4)
    assert (fit.status.longitudinal == "boundary").all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mp.Prior("Gama"), "not the name of a continuous"),
        (lambda: mp.Prior("Poisson", mu=1), "not the name of a continuous"),
        (lambda: mp.Prior("Normal", sd=1), "does not take"),
        (lambda: mp.Prior("Normal", sigma=-1), "does not take"),
        (lambda: with_priors({"phi": mp.Prior("Normal", mu=[0, 0, 0])}), r"has shape \(3,\)"),
        (lambda: with_priors({"sigma": mp.Prior("Uniform", lower=-2, upper=-1)}), "no mass"),
    ],
)
def test_bad_priors_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_scaled_or_shifted_data_give_the_equivalent_fit(fit, scale, shift):
    data = global_data() * scale + shift
    other = GLOBAL.fit(data)
    back = other.params.assign(
        mu=(other.params.mu - shift) / scale,
        trend=other.params.trend / scale,
        sigma=other.params.sigma / scale,
    )
    xr.testing.assert_allclose(back, fit.params, rtol=1e-5, atol=1e-5)
    assert other.score(data) + np.log(scale) == pytest.approx(fit.score(global_data()), abs=1e-6)


def test_the_fit_does_not_depend_on_the_workers():
    data = global_data(steps=30, lat=np.linspace(-80, 80, 72), n_lon=128)
    one, two = (GLOBAL.fit(data, workers=workers).params for workers in (1, 2))
    xr.testing.assert_identical(one, two)


def test_results_carry_the_users_coordinates_and_units(fit):
    assert fit.params.phi.dims == ("lat", "lon", "ar_lag")
    assert fit.params.ar_lag.values.tolist() == [1, 2]
    units = {name: fit.params[name].attrs["units"] for name in ("mu", "trend", "phi")}
    assert units == {"mu": "K", "trend": "K per time step", "phi": "1"}
    xr.testing.assert_identical(
        fit.residuals.coords.to_dataset(), global_data().coords.to_dataset()
    )
    assert fit.summary().steps.to_dict() == {"temporal": 60, "longitudinal": 5, "latitudinal": 1}


def test_a_marginal_model_is_found_by_nearest_position_and_takes_interventions(fit):
    model = fit.marginal_model("temporal", lat=-26, lon=-58)
    observed = model.rvs_to_values[model["y"]].data
    np.testing.assert_array_equal(observed, global_data().sel(lat=-25, lon=300))
    assert {rv.name for rv in pm.do(model, {"sigma": 1.0}).free_RVs} == {"mu", "trend", "phi"}
    for stage, where, message in [
        ("temporal", {"lat": 0}, "12 subsets match"),
        ("temporal", {"lat": 80, "lon": 0}, "outside the data"),
        ("temporal", {"depth": 0}, "Cannot select by 'depth'"),
        ("spatial", {}, "temporal, longitudinal, latitudinal"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.marginal_model(stage, **where)


def test_score_continues_the_trend_into_later_years(fit):
    later = fit.simulate(members=3, time=years(60, first=2300 - 200), seed=0)
    same_period = fit.simulate(members=3, time=60, seed=0)
    assert fit.score(later) == pytest.approx(fit.score(same_period))
    with pytest.raises(ValueError, match="other values of 'lon'"):
        fit.score(later.assign_coords(lon=later.lon + 1))
    with pytest.raises(ValueError, match="in 'degC', but the fit is in 'K'"):
        fit.score(later.assign_attrs(units="degC"))


def test_a_fit_prints_as_text_and_as_escaped_html():
    fit = GLOBAL.fit(global_data().rename("<tas>"))
    assert "ARMA(p=2, trend=True)" in repr(fit)
    assert f"{float(fit.params.xi):.5g}" in repr(fit)
    assert "&lt;tas&gt;" in fit._repr_html_()
