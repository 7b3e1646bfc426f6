"""Rain from two fields, against SciPy's normal integrals and a simulation made by hand."""

import numpy as np
import pytest
import xarray as xr
from helpers import flags_allowed
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import mpbayes as mp
from mpbayes.extend import Times
from mpbayes.margins import mixture
from mpbayes.varma.density import conditional

X, LENGTH, DRY = np.arange(6.0), 4000, 0.55
LIMIT, AMOUNT = stats.norm.ppf(DRY), stats.gamma(0.8, scale=5)
FIRST, SECOND = {"phi": 0.6, "alpha": 0.08}, {"phi": 0.2, "alpha": 0.4}

pytestmark = pytest.mark.xdist_group("two fields")


def model(weight="auto", temporal=None, spatial=None):
    margin = mp.Margin("gamma", zeros=True, pool=None, amount_weight=weight)
    return mp.DiagonalVARMA(temporal or mp.ARMA(p=1), spatial or mp.Matern(kappa=0.5), margin)


def truth(weight):
    second = {f"margin_amount_{name}": value for name, value in SECOND.items()}
    second |= {"margin_amount_weight": weight, "margin_amount_nugget": 0}
    margin = {"margin_scale": 5, "margin_shape": 0.8, "margin_zero": DRY}
    return xr.Dataset(margin | FIRST | second | {"nugget": 0}, {"x": X})


def by_hand(weight, length=LENGTH, seed=0):
    rng = np.random.default_rng(seed)

    def field(phi, alpha):
        shocks = rng.multivariate_normal(0 * X, np.exp(-alpha * abs(X - X[:, None])), length + 50)
        return signal.lfilter([(1 - phi**2) ** 0.5], [1, -phi], shocks, axis=0)[50:]

    z, e = field(**FIRST), field(**SECOND)
    wet, values = z > LIMIT, np.zeros(z.shape)
    ranks = stats.rankdata((weight * z + (1 - weight**2) ** 0.5 * e)[wet])
    values[wet] = AMOUNT.ppf(ranks / (wet.sum() + 1))
    return xr.DataArray(values, {"time": np.arange(length), "x": X}, name="pr")


@pytest.fixture(scope="module")
def fitted():
    """With every fourth value of one site hidden."""
    data = by_hand(0.6)
    with flags_allowed():
        return model().fit(data.where((data.time % 4 > 0) | (data.x != 2))), data


@given(st.floats(-3, 4), st.floats(-4, 7), st.floats(0, 0.95))
def test_mixtures_and_scores_are_inverses(limit, wet_score, weight):
    found = mixture.mixture_at(wet_score, limit, weight)
    score = mixture.score_of(found, limit, weight)
    assert mixture.among_wet(score, limit) == pytest.approx(wet_score, abs=1e-4)
    peer = stats.multivariate_normal(cov=[[1, weight], [weight, 1]], abseps=1e-9, seed=0)
    assert stats.norm.sf(score) == pytest.approx(peer.cdf([-limit, -found]), abs=1e-7)


def test_runs_are_like_those_made_by_hand():
    def summary(values):
        both = np.hstack([values[1:, :2], values[:-1, :1]])
        return [values.mean(), *stats.spearmanr(both)[0][0, 1:], values.mean(axis=1).std()]

    run = model().simulate(truth(0.6), time=60_000, seed=0).values[0]
    np.testing.assert_allclose(summary(run), summary(by_hand(0.6, 60_000).values), rtol=0.04)
    assert stats.kstest(run[::10, 0][run[::10, 0] > 0], AMOUNT.cdf).pvalue > 0.001


def test_a_lazy_run_goes_on_where_it_left_off(monkeypatch):
    monkeypatch.setattr("mpbayes.varma.process._BLOCK_VALUES", 60)
    monkeypatch.setattr("mpbayes.varma.simulation.chunk_bytes", lambda: 1000)
    plain, lazy = (model().simulate(truth(0.6), time=90, seed=0, chunks=c) for c in (None, "auto"))
    assert len(lazy.chunksizes["time"]) > 1
    xr.testing.assert_allclose(lazy.compute(), plain)


def test_both_fields_are_recovered(fitted):
    params = fitted[0].params
    assert params["margin_amount_weight"] == pytest.approx(0.6, abs=0.08)
    assert params["margin_amount_phi"] == pytest.approx(SECOND["phi"], abs=0.08)
    near = (1 - params["margin_amount_nugget"]) * np.exp(-params["margin_amount_alpha"])
    assert near == pytest.approx(np.exp(-SECOND["alpha"]), abs=0.07)
    assert params["phi"].mean() == pytest.approx(FIRST["phi"], abs=0.04)
    near = (1 - params["nugget"]) * np.exp(-params["alpha"])
    assert near == pytest.approx(np.exp(-FIRST["alpha"]), abs=0.02)


def link(values):
    return stats.spearmanr(values[..., 0].ravel(), values[..., 1].ravel())[0]


@pytest.mark.parametrize("weight", ["auto", 1])
def test_stations_of_different_eras_keep_their_links(weight):
    data = by_hand(0.6, 3000)
    eras = data.copy()
    eras[:1500, :2] = eras[1500:, 4:] = np.nan
    with flags_allowed():
        runs = model(weight).fit(eras).simulate(4, seed=0)
    assert link(runs.values) == pytest.approx(link(data.values), abs=0.06)


def test_a_site_that_is_seldom_dry_keeps_one_field_and_refuses_two():
    data = by_hand(0.5, 1500)
    data[:, 0] += np.random.default_rng(0).gamma(0.5, size=1500)
    with flags_allowed():
        assert model().fit(data).params["margin_amount_weight"] == 1
    with pytest.raises(ValueError, match="x=0 is seldom dry"):
        model(0.5).fit(data)


@pytest.mark.slow
def test_near_copies_do_not_upset_the_coupling(real_data):
    rain = mp.read(real_data / "safran/safran.nc", var="pr")[:, 2::8]
    with flags_allowed():
        fits = [model(1, t).fit(rain[:2900]) for t in (mp.CoupledAR(), mp.ARMA())]
    assert fits[0].score(rain[2900:]) > fits[1].score(rain[2900:]) - 0.02


def test_one_field_is_kept_where_it_is_true_and_outscored_where_it_is_not(fitted):
    with flags_allowed():
        assert model().fit(by_hand(1, 1500)).params["margin_amount_weight"] == 1
        one = model(1).fit(fitted[1][:1500])
    held_out = by_hand(0.6, 1000, seed=1)
    assert fitted[0].score(held_out) > one.score(held_out) + 0.02


def test_the_score_is_a_density(fitted):
    """Of the last value, given the others: its chance of 0 and its density sum to 1."""
    logs = np.linspace(-14, 5.5, 400)
    values = np.tile([[3, 0, 1, 9, 0, 2], [1, 4, 0, 0, 6, 0.0]], (401, 1, 1))
    values[1:, 1, 2] = np.exp(logs)
    wanted = np.broadcast_to(np.arange(12).reshape(2, 6) == 8, values.shape)
    found = conditional(fitted[0]._emulator.process, values, Times.at(np.arange(2)), wanted)[wanted]
    assert 0.01 < np.exp(found[0]) < 0.9
    total = np.exp(found[0]) + np.trapezoid(np.exp(found[1:] + logs), logs)
    assert total == pytest.approx(1, abs=1e-3)


def assert_honest(found, real):
    """Quantiles, means and sds agree with the draws, and those with what happened."""
    draws, high = found.draws, found.quantiles.sel(quantile=0.9)
    assert (draws > high).where(high > 0).mean() == pytest.approx(0.1, abs=0.02)
    assert draws.mean() == pytest.approx(float(found.expected.mean()), rel=0.07)
    assert draws.var("draw").mean() == pytest.approx(float((found.sd**2).mean()), rel=0.2)
    if real is not None:
        assert (real > high).where(high > 0).mean() == pytest.approx(0.1, abs=0.04)
        assert (draws == 0).mean() == pytest.approx(float((real == 0).mean()), abs=0.04)
        assert ((found.expected - real) ** 2).mean() < 0.6 * real.var()


@pytest.mark.slow
def test_gaps_and_new_places_are_predicted_honestly(fitted):
    fit, data = fitted
    found = fit.impute(draws=24, seed=0, quantiles=0.9)
    assert_honest(found.isel(x=2, time=slice(0, None, 4)), data[::4, 2])
    with flags_allowed():
        others = model().fit(data[:1500].drop_isel(x=2))
    found = others.predict({"x": [2.0]}, draws=24, seed=0, quantiles=0.9)
    assert_honest(found.squeeze(found.expected.dims[-1], drop=True), data[:1500, 2].drop_vars("x"))


def test_a_forecast_knows_of_heavy_rain_and_is_saved(fitted, tmp_path):
    data = fitted[1][:1000].copy()
    data[-1] = 40
    with flags_allowed():
        fit = model(0.6).fit(data)
    found = fit.forecast(12, draws=1500, seed=0, quantiles=0.9)
    assert_honest(found.isel(time=0), None)
    assert found.expected[0].mean() > 2 * found.expected[-1].mean()
    assert found.expected[-1].mean() == pytest.approx(float(data.mean()), rel=0.05)
    fit.save(tmp_path / "fit.nc")
    again = mp.load(tmp_path / "fit.nc").forecast(12, draws=1500, seed=0, quantiles=0.9)
    xr.testing.assert_identical(again, found)


def test_the_second_field_links_no_more_than_the_model_does():
    run = model(0.3, mp.ARMA(p=0), mp.Independent()).simulate(truth(0.3), time=20_000, seed=0)[0]
    both = np.hstack([run[1:, :2], run[:-1, :1]])
    assert abs(stats.spearmanr(both)[0][0, 1:]).max() < 0.025


@pytest.mark.parametrize("weight", [-0.1, 0.99, 2, "most", None])
def test_a_weight_out_of_range_is_refused(weight):
    with pytest.raises(ValueError, match="`amount_weight` must be"):
        model(weight)


def test_weights_that_disagree_are_refused():
    with pytest.raises(ValueError, match="needs zeros=True"):
        mp.Margin("gamma", amount_weight=0.5)
    with pytest.raises(ValueError, match="Pass amount_weight='auto'"):
        model(0.5).simulate(truth(0.6), time=5)
