"""The joint model and its maximum."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import GLOBAL, INTERPRETED, LINE, flags_allowed, global_data, line_data, station_data

import mpbayes as mp
from mpbayes.varma.fit import Fit


def gappy(spatial, most=0):
    data = station_data(6, 80, members=2, missing=0.05)
    data[..., 4] = np.nan
    return mp.DiagonalVARMA(mp.ARMA(range(most + 1), range(most + 1), trend=True), spatial), data


CASES = {
    "line": lambda: (LINE, line_data(0)),
    "exact": lambda: gappy(mp.Matern()),
    "vecchia": lambda: gappy(mp.Matern(neighbors=2)),
    "orders": lambda: (gappy(mp.Matern(), 1)[0], station_data(6, 80, members=2)),
    "complete vecchia": lambda: (mp.DiagonalVARMA(spatial=mp.Matern(neighbors=3)), station_data()),
    "unstructured": lambda: gappy(mp.Unstructured()),
    "independent": lambda: gappy(mp.Independent(), 1),
    "axial": lambda: (GLOBAL, global_data(lat=(20.0, -20.0, 0.0, 5.0), n_lon=9)),
}


@pytest.mark.parametrize("case", CASES)
def test_refine_reaches_a_maximum_of_the_score(case):
    model, data = CASES[case]()
    with flags_allowed():
        fit = model.fit(data)
        refined = fit.refine()
    best = refined.score(data)
    assert refined.status.joint.item() in ("converged", "boundary")
    assert best > fit.score(data)
    scored = data.isel(time=slice(int(fit.params.p.max()), None)).count()
    assert refined.summary().loglik["joint"] == pytest.approx(best * float(scored), abs=0.01)
    xr.testing.assert_equal(
        refined.params.isnull() | (refined.params == 0), fit.params.isnull() | (fit.params == 0)
    )
    rng = np.random.default_rng(0)
    for name in set(refined.params) - {"p", "q", "correlation"}:
        change = 1e-4 * rng.normal(size=refined.params[name].shape)
        for sign in (1, -1):
            moved = refined.params.assign({name: refined.params[name] * (1 + sign * change)})
            assert scored_at(refined, moved, data) < best + 1e-9, name


def test_gaps_do_not_bias_the_joint_maximum():
    data = station_data(6, 1500, missing=0.1, phi=0.7, theta=0.0, alpha=0.02, nugget=0.02)
    with flags_allowed():
        refined = mp.DiagonalVARMA(mp.ARMA(), mp.Matern(kappa=1.2)).fit(data).refine()
    np.testing.assert_allclose(refined.params["phi"], 0.7, atol=0.04)
    assert refined.params["nugget"] == pytest.approx(0.02, rel=0.2)


def scored_at(fit, params, data):
    return Fit(fit._record, None, replace(fit._emulator, params=params)).score(data)


def test_the_joint_model_is_the_density_of_score():
    data = line_data(0)
    fit = LINE.fit(data)
    model = fit.joint_model()
    point = model.initial_point()
    logp = model.compile_logp(jacobian=False, mode=INTERPRETED)(point)
    assert logp == pytest.approx(fit.score(data) * 48 * 20)


@pytest.mark.slow
def test_refining_cuts_the_error_of_phi_and_recovers_sigma():
    fits = [LINE.fit(line_data(seed)) for seed in range(8)]
    before, after = (
        xr.concat(p, "run", data_vars="all")
        for p in ([f.params for f in fits], [f.refine().params for f in fits])
    )
    errors = [np.sqrt(((p.phi - [0.5, 0.25]) ** 2).mean()) for p in (before, after)]
    assert errors[1] < 0.075 < 0.12 < errors[0]
    assert after.sigma.mean() == pytest.approx(1.2, abs=0.07)


def test_parameters_can_be_held_and_a_refined_fit_is_a_fit(tmp_path):
    fit = LINE.fit(line_data(0))
    held = fit.refine(fixed=["sigma", "kappa"])
    xr.testing.assert_identical(held.params[["sigma", "kappa"]], fit.params[["sigma", "kappa"]])
    errors = held.stderr()
    assert errors.phi.mean() == pytest.approx(0.06, abs=0.02)
    assert (errors.sigma == 0).all()
    held.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    assert loaded.summary().index.tolist() == ["temporal", "spatial", "joint"]
    xr.testing.assert_identical(loaded.forecast(2), held.forecast(2))
    with pytest.raises(ValueError, match="Cannot fix 'rho'"):
        fit.refine(fixed="rho")
    with pytest.raises(ValueError, match="no stages to sample"):
        held.sample()


@pytest.mark.slow
def test_intervals_of_a_refined_fit_refine_each_replicate():
    model = mp.DiagonalVARMA(mp.ARMA(constant=False), mp.Matern(nugget=False, kappa=1.5))
    fit = model.fit(line_data(0)[..., :8])
    widths = [
        f.intervals(0.9, replicates=19, seed=0).phi.diff("bound").mean()
        for f in (fit, fit.refine())
    ]
    assert widths[1] < 0.75 * widths[0]


def test_rings_with_gaps_are_refused():
    data = global_data()
    data[0, 5, 1, 1] = np.nan
    with flags_allowed(), pytest.raises(ValueError, match="only on complete rings"):
        GLOBAL.fit(data).refine()


def test_a_parameter_is_held_at_a_given_value():
    data = line_data(0)
    fit = LINE.fit(data)
    held, free = fit.refine(fixed={"sigma": 1.2}), fit.refine()
    assert (held.params["sigma"] == 1.2).all()
    assert not (fit.params["sigma"] == 1.2).any()
    assert held.refine("sigma").score(data) == pytest.approx(held.score(data), abs=1e-6)
    assert held.score(data) < free.score(data)
    with pytest.raises(ValueError, match="sigmas"):
        fit.refine(fixed={"sigmas": 1.2})
