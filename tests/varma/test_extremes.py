"""Chances of extremes, against SciPy; and what a fit says where it cannot know."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import flags_allowed, series, station_data
from scipy import optimize, signal, stats

import mpbayes as mp
from mpbayes.varma.attribution import Attribution

WARMING = np.linspace(0, 1.3, 70) ** 2
GMT = xr.DataArray(WARMING, {"time": np.arange(70)}, name="gmt")
NOISE = stats.genextreme.rvs(-0.1, 30, 8, (70, 3), random_state=0)

pytestmark = pytest.mark.xdist_group("extremes")


def alone(margin=None, p=0, **temporal):
    return mp.DiagonalVARMA(mp.ARMA(p=p, **temporal), margin=margin)


def gev(**options):
    return alone(mp.Margin("gev", pool=None, **options))


@pytest.fixture(scope="module")
def shifted():
    return gev().fit(series(NOISE + 4 * WARMING[:, None]), covariates=GMT)


def most_likely(values, law, start):
    found = optimize.minimize(
        lambda x: -law(x, WARMING).logpdf(values).sum(),
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9, "maxiter": 4000},
    )
    return law(found.x, 1.2)


def test_a_shifted_gev_is_scipys(shifted):
    def law(x, gmt):
        return stats.genextreme(x[0], x[1] + x[3] * gmt, x[2])

    peer = most_likely(NOISE[:, 0] + 4 * WARMING, law, [-0.1, 30, 8, 4])
    found = shifted.exceedance([40, 80], covariates={"gmt": 1.2})
    np.testing.assert_allclose(found.values[:, -1, 0], peer.sf([40, 80]), rtol=2e-3)


def test_a_scaled_gev_is_scipys_and_is_saved(tmp_path):
    def law(x, gmt):
        return stats.genextreme(x[0], x[1] * np.exp(x[3] * gmt), x[2] * np.exp(x[3] * gmt))

    values = NOISE * np.exp(0.2 * WARMING[:, None])
    gev(scaling="gmt").fit(series(values), covariates=GMT).save(tmp_path / "fit.nc")
    found = mp.load(tmp_path / "fit.nc").quantile([0.5, 0.99], covariates=1.2)
    peer = most_likely(values[:, 0], law, [-0.1, 30, 8, 0.2])
    np.testing.assert_allclose(found.values[:, 0, 0], peer.ppf([0.5, 0.99]), rtol=1e-3)


def test_minima_are_maxima_with_their_sign_changed(shifted):
    fit = gev(tail="lower").fit(series(-NOISE - 4 * WARMING[:, None]), covariates=GMT)
    np.testing.assert_allclose(fit.params.margin_loc, -shifted.params.margin_loc, rtol=1e-4)
    np.testing.assert_allclose(fit.quantile(0.01), -shifted.quantile(0.99), rtol=1e-3)
    np.testing.assert_allclose(fit.exceedance(-60), shifted.exceedance(60), rtol=3e-3)


def test_chances_undo_quantiles_by_label(shifted):
    level = shifted.quantile(0.98)
    backwards = level.isel(time=slice(None, None, -1)).T
    np.testing.assert_allclose(shifted.exceedance(backwards), 0.02)
    normal = alone(p=1).fit(series(NOISE[:, :1]))
    np.testing.assert_allclose(normal.exceedance(normal.quantile(0.9)), 0.1)


def test_chances_with_zeros_and_at_a_site_that_never_varies():
    values = np.column_stack([(NOISE[:, 0] - 32).clip(0), np.zeros(70)])
    with flags_allowed():
        fit = alone(mp.Margin("gamma", zeros=True, pool=None)).fit(series(values))
    found = fit.exceedance([-1, 0, 1e6], time=[0]).values[:, 0]
    wet = 1 - fit.params.margin_zero.values[0]
    np.testing.assert_allclose(found, [[1, 1], [wet, 0], [0, 0]], atol=1e-12)


def test_a_plain_number_is_a_covariate_that_is_held_but_is_not_fitted(shifted):
    runs = (shifted.simulate(seed=0, covariates=given) for given in ({"gmt": 1}, 0 * GMT + 1))
    xr.testing.assert_allclose(*runs)
    with pytest.raises(ValueError, match="one number says nothing"):
        gev().fit(series(NOISE), covariates={"gmt": 1.0})


def pooled_heat(margin, sign=1, years=70):
    values = stats.genextreme.rvs(0.2, 33 + 1.5 * WARMING[:, None], 1.6, (70, 40), random_state=1)
    with flags_allowed():
        return alone(margin).fit(series(sign * values)[:years], covariates=GMT)


def test_an_attribution_holds_the_truth_and_is_mirrored():
    now, then = (stats.genextreme(0.2, 33 + 1.5 * gmt, 1.6) for gmt in (1.2, 0))
    event, climates = (
        now.isf(0.05),
        {"factual": 1.2, "counterfactual": 0, "seed": 0, "replicates": 20},
    )
    found = pooled_heat(mp.Margin("gev")).attribute(event, **climates)
    for name, true in zip(found, [20, 0.05 / then.sf(event), 1.8], strict=True):
        low, _, high = found[name].values
        assert ((low < true) & (true < high)).mean() > 0.8
        assert np.median(low) > true / 20
    cold = pooled_heat(mp.Margin("gev", tail="lower"), -1).attribute(-event, **climates)
    for name, sign in zip(found, [1, 1, -1], strict=True):
        np.testing.assert_allclose(sign / cold[name][1], 1 / found[name][1], atol=2e-3, rtol=0.01)


@pytest.mark.parametrize("event", [41.8, 60])
def test_an_impossible_event_has_an_endless_ratio(event):
    fit = pooled_heat(mp.Margin("gev"))
    found = fit.attribute(event, factual=1.2, counterfactual=0, replicates=10, seed=0)
    assert found.to_dataarray().notnull().all()
    assert np.isinf(found.probability_ratio.sel(bound="estimate")).mean() > 0.6


@pytest.mark.slow
def test_one_station_is_attributed_and_a_strong_prior_is_reported():
    held = gev(priors={"loc_beta": mp.Prior("Normal", mu=0, sigma=0.1)})
    fit = held.fit(series(NOISE[:, :1] + 8 * WARMING[:, None]), covariates=GMT)
    with pytest.warns(mp.FitWarning, match="priors decide"):
        found = fit.attribute(60, factual=1.2, counterfactual=0, seed=0)
    np.testing.assert_allclose(found.probability_ratio, 1, atol=0.1)


def test_an_event_that_is_no_extreme_is_warned_of():
    with pytest.warns(mp.FitWarning, match="more extreme than this event"):
        pooled_heat(mp.Margin("gev")).attribute(3, factual=1.2, counterfactual=0, replicates=10)


def test_intervals_of_chances_and_of_endless_periods_are_possible():
    def of(fit):
        chance = fit.exceedance(41, covariates=1.2, time=[0])
        return xr.Dataset({"chance": chance, "period": 1 / chance})

    with flags_allowed(), np.errstate(divide="ignore"):
        found = pooled_heat(mp.Margin("gev")).intervals(0.9, of=of, replicates=19, seed=0)
    assert (found.to_dataarray() >= 0).all()
    assert np.isinf(found.period).any()


def test_a_pooled_shape_keeps_a_bounded_tail():
    shapes = pooled_heat(mp.Margin("gev"), years=30).params.margin_shape
    assert shapes.median() == pytest.approx(-0.2, abs=0.05)


@pytest.mark.parametrize("phi", [0, 0.7])
def test_a_short_records_errors_hold_its_trend(phi):
    noise = signal.lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=(60, 1000)), 0)
    with flags_allowed():
        fit = alone(p=1, trend=True).fit(series(noise[30:]))
    assert 0.91 < (abs(fit.params.trend) < 1.96 * fit.stderr().trend).mean() < 0.975


def test_a_noisy_slope_that_is_carried_far_is_warned_of(shifted):
    shifted.quantile(0.9, covariates=2)
    with pytest.warns(mp.FitWarning, match="within its noise"):
        gev().fit(series(NOISE), covariates=GMT).quantile(0.9, covariates=5)


def test_a_saved_fit_goes_on_from_another_record(tmp_path):
    data = station_data(count=6, missing=0.05)[0]
    with flags_allowed():
        fit = mp.DiagonalVARMA(mp.ARMA(trend=True), mp.Matern()).fit(data[:80])
    fit.save(tmp_path / "fit.nc")
    loaded, recent = mp.load(tmp_path / "fit.nc"), data[90:].copy()
    xr.testing.assert_allclose(loaded.forecast(3, data=data[:80]), fit.forecast(3))
    xr.testing.assert_allclose(loaded.impute(data=data[:80]), fit.impute())
    recent[-1] = 7.0
    mean = fit.quantile(0.5, time=len(data) + 1)[-2:]
    expected = mean[1] + fit.params.phi.squeeze(drop=True) * (7 - mean[0])
    ahead = loaded.forecast(1, data=recent).expected
    assert ahead.time[0] == mean.time[1]
    np.testing.assert_allclose(ahead[0], expected)
    xr.testing.assert_allclose(loaded.forecast(1, data=recent[-1]).expected.T, ahead.T)
    with pytest.warns(mp.FitWarning, match="Check the units"):
        loaded.forecast(1, data=recent + 273)
    for one_site_or_time in (recent.x == recent.x[1], recent.time == recent.time[5]):
        with pytest.warns(mp.FitWarning, match="Check the units"):
            loaded.impute(data=recent + 273 * one_site_or_time)
    filled = loaded.impute(data=recent).expected
    assert filled.notnull().all()
    xr.testing.assert_allclose(filled.where(recent.notnull()).drop_attrs(), recent.drop_attrs())


@pytest.mark.parametrize(
    ("model", "values", "words"),
    [
        (gev(), np.where(np.arange(70)[:, None] == 5, 0, NOISE + 30), "the value 0 is far"),
        (gev(tail="lower"), np.where(np.arange(70)[:, None] == 5, 0, 120 - NOISE), "0 is far"),
        (alone(), np.random.default_rng(0).normal(0, 1, (900, 2)).round() % 8 * 45, "directions"),
        (gev(), -NOISE, "pass tail='lower'"),
        (gev(tail="lower"), NOISE, "pass tail='upper'"),
        (alone(), np.random.default_rng(0).normal(0, 40, (900, 2)) % 360, "directions"),
        (alone(), np.random.default_rng(0).normal(85, 12, (900, 2)).clip(0, 100), "ceiling of 100"),
    ],
)
def test_values_that_the_model_does_not_suit(model, values, words):
    with pytest.warns(mp.FitWarning, match=words):
        model.fit(series(values))


def test_a_season_that_the_record_lacks():
    days = pd.date_range("2001", "2004-09-30")
    values = np.random.default_rng(0).normal(size=(len(days), 2))
    summers = series(values).assign_coords(time=days)[days.month.isin(range(4, 10))]
    fit = alone(p=1, harmonics=1).fit(summers)
    fit.forecast(10)
    with pytest.warns(mp.FitWarning, match="season that the training data lack"):
        fit.forecast(100)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "gev", "tail": "left"}, "'upper' or 'lower'"),
        ({"family": "gamma", "tail": "lower"}, "either sign"),
        ({"family": "gamma", "scaling": "gmt", "terms": {"scale": ["gmt"]}}, "Leave one out"),
    ],
)
def test_margins_that_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        mp.Margin(**options)


def test_pooling_sites_that_share_their_weather_is_warned_of():
    shared = 0.8 * np.random.default_rng(1).normal(size=(70, 1))
    scores = shared + 0.6 * np.random.default_rng(2).normal(size=(70, 12))
    with flags_allowed():
        data = series(stats.gumbel_r.ppf(stats.norm.cdf(scores)))
        fit = alone(mp.Margin("gev")).fit(data, covariates=GMT)
    with pytest.warns(mp.FitWarning, match="pooled as if independent"):
        fit.attribute(3, factual=1.2, counterfactual=0, replicates=10, seed=0)


def test_an_event_keeps_its_own_date_and_units():
    data = series(np.log(NOISE) + np.arange(70)[:, None] / 70).assign_attrs(units="K").rename("t")
    data["time"] = GMT.time
    fit = alone(trend=True).fit(data, covariates=xr.DataArray(np.sin(GMT.time), GMT.coords))
    event = xr.full_like(data[20:21], 4.0)
    chance = fit.exceedance(event.to_dataset(), time=event.time, covariates=1)
    for given in (event, event[0]):
        periods = np.exp(Attribution.of(fit._emulator, given, 1, 0, None)(fit.params)[0])
        np.testing.assert_allclose(periods, 1 / chance[0])
    with pytest.raises(ValueError, match="is in 'degC', but the data were in 'K'"):
        fit.exceedance(event.assign_attrs(units="degC"))


def test_a_record_beyond_a_bound_is_no_gap():
    scores = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=(600, 2)), 0)
    data = series(stats.genextreme.ppf(stats.norm.cdf(scores), 0.3))
    with flags_allowed():
        fit = alone(mp.Margin("gev", pool=None), p=1).fit(data)
    hot, hotter = (data.where(data.time < data.time[-1], value) for value in (2.3, 6))
    with pytest.warns(mp.FitWarning, match="beyond a bound"):
        ahead = fit.forecast(1, data=hotter).expected
    assert (ahead > fit.forecast(1, data=hot).expected).all()
    with pytest.warns(mp.FitWarning, match="Check the units"):
        fit.forecast(1, data=data / 25.4)
    with pytest.warns(mp.FitWarning) as caught:
        fit.forecast(1, data=data.where(data.time < data.time[-1], -999))
    assert any("code for missing data" in str(each.message) for each in caught)


def test_an_event_in_kelvin_is_warned_of(shifted):
    with pytest.warns(mp.FitWarning, match="far from all that was fitted"):
        Attribution.of(shifted._emulator, 3000, 1, 0, None)


def test_a_clear_slope_is_not_called_noise():
    gev().fit(series(NOISE + 15 * WARMING[:, None]), covariates=GMT).quantile(0.9, covariates=9)


def test_a_long_gap_at_all_sites_is_warned_of_under_coupling():
    data = station_data(count=6)[0]
    with flags_allowed():
        fit = mp.DiagonalVARMA(mp.CoupledAR(modes=1), mp.Matern()).fit(data)
    data[50:60] = np.nan
    with pytest.warns(mp.FitWarning, match="No site has a value for 10 steps"):
        fit.impute(data=data)
