"""Pooling in users' own plans."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import modelled

import mpbayes as mp
from mpbayes.demo import MODEL, true_parameters
from mpbayes.stepwise.compat import pm


@modelled
def line(y, x):
    level = pm.Flat("level", initval=np.nanmean(y))
    pm.Normal("observed", level + pm.Flat("slope") * x, pm.HalfFlat("sd"), observed=y)


STEP = mp.Step(line, estimates=["level", "slope", "sd"], over=["row", "column"], name="line")


def field(slope, noise=lambda white: white, length=40):
    rng = np.random.default_rng(0)
    x = xr.DataArray(rng.normal(size=length), dims="time")
    errors = noise(rng.normal(size=(length, *slope.shape)))
    return {"x": x, "y": x * slope + xr.DataArray(errors, dims=("time", *slope.dims))}


def rms(error):
    return float(np.sqrt((error**2).mean()))


WAVE = xr.DataArray(0.4 * np.sin(np.arange(24) / 4)[:, None] * np.ones(24), dims=("row", "column"))
ROUGH = WAVE.copy(data=np.random.default_rng(1).normal(0, 2, WAVE.shape))


@pytest.mark.parametrize(("truth", "most"), [(0 * WAVE, 0.15), (WAVE, 0.4), (ROUGH, 1.01)])
def test_the_amount_suits_the_map(truth, most):
    params = mp.Plan(mp.pooled(STEP, "slope")).fit(field(truth)).params
    assert rms(params["slope"] - truth) < most * rms(params["slope_unpooled"] - truth)


def test_errors_that_neighbours_share_are_not_taken_for_signal():
    def patchy(white):
        return np.kron(white[:, ::3, ::3], np.ones((3, 3)))

    params = mp.Plan(mp.pooled(STEP, "slope")).fit(field(0 * WAVE, patchy)).params
    assert rms(params["slope"]) < 0.4 * rms(params["slope_unpooled"])


def test_the_others_are_refitted_and_errors_include_the_pooling():
    truth, data = WAVE[:12, :12], field(WAVE[:12, :12])
    data["y"][:, 3, 3] = np.nan
    step = STEP.replace(masked=lambda y: y.isnull().all("time"))
    fit = mp.Plan(mp.pooled(step, "slope")).fit(data)
    left = data["y"] - fit.params["slope"] * data["x"]
    np.testing.assert_allclose(fit.params["level"], left.mean("time"), atol=1e-4)
    assert 0.5 < rms((fit.params["slope"] - truth) / fit.stderr()["slope"]) < 1.5
    low, high = fit.intervals(replicates=39, seed=0)["slope"]
    assert ((low < truth) & (truth < high)).mean() > 0.85


def test_a_table_with_positions():
    data = field(xr.DataArray(np.sin(np.arange(60) / 8), dims="place"))
    table = pd.DataFrame(xr.Dataset(data).to_dataframe()).reset_index()
    table = table.assign(lat=0.0, lon=table["place"] / 2, station=table["place"] * 37 % 60)
    steps = mp.pooled(STEP.replace(over="station"), "slope", positions=["lat", "lon"])
    params = mp.Plan(steps).fit(table).params
    truth = np.sin(np.argsort(np.arange(60) * 37 % 60) / 8)
    assert rms(params["slope"] - truth) < 0.7 * rms(params["slope_unpooled"] - truth)


def test_a_model_that_cannot_be_cut_into_blocks_is_refused():
    @modelled
    def trend(y):
        pm.Normal("observed", pm.Flat("slope") * np.arange(y.shape[0]), 1, observed=y)

    y = xr.DataArray(np.arange(40.0) + np.zeros((5, 1)), dims=("site", "time"))
    with pytest.raises(ValueError, match=r"do not add up.*as an argument"):
        mp.Plan(mp.pooled(mp.Step(trend, estimates="slope", over="site"), "slope")).fit({"y": y})
    with pytest.raises(ValueError, match="must be some of the estimates"):
        mp.pooled(STEP, "shape")


def test_pooling_cuts_the_error_of_phi_on_the_demo_by_a_third():
    truth = true_parameters(16, 32)
    data = MODEL.simulate(truth, time=95, seed=0)
    errors = []
    for pool in (None, "phi"):
        fit = mp.DiagonalVARMA(mp.ARMA(p=2, trend=True, pool=pool)).fit(data)
        errors.append(np.sqrt(((fit.params.phi - truth.phi) ** 2).mean()))
    assert errors[1] < 2 / 3 * errors[0]


def test_pooling_leaves_constant_and_masked_sites_alone():
    data = MODEL.simulate(true_parameters(8, 16), time=40, seed=0)
    data[..., 0, 0], data[..., 1, 1] = 3.0, np.nan
    with pytest.warns(mp.FitWarning, match="degenerate"):
        fit = mp.DiagonalVARMA(mp.ARMA(pool=["mu", "sigma"])).fit(data)
    run = fit.simulate(seed=0)
    assert (run[..., 0, 0] == 3).all()
    assert run[..., 1, 1].isnull().all()
    assert run.count() == data.count()


def test_the_mean_keeps_its_error_when_phi_is_pooled():
    truth = xr.Dataset({"mu": 0, "sigma": 1, "phi": 0.6}, {"x": np.arange(12.0)})
    data = mp.DiagonalVARMA().simulate(truth, time=200, members=2, seed=0)
    errors = mp.DiagonalVARMA(mp.ARMA(pool="phi")).fit(data).stderr()
    np.testing.assert_allclose(errors.mu, 1 / 0.4 / np.sqrt(400), rtol=0.2)


def test_a_margin_under_memory_has_the_errors_of_a_persistent_series():
    truth = xr.Dataset({"mu": 0, "sigma": 0.6, "phi": 0.8}, {"x": np.arange(4.0)})
    data = 100 + mp.DiagonalVARMA().simulate(truth, time=600, seed=0)
    errors = mp.DiagonalVARMA(margin=mp.Margin("gamma", pool=None)).fit(data).stderr()
    level = errors[next(name for name in errors if name in ("margin_mean", "margin_scale"))]
    independent = mp.DiagonalVARMA(mp.ARMA(p=0), margin=mp.Margin("gamma", pool=None)).fit(data)
    assert (level / independent.stderr()[level.name] > 1.5).all()
