"""Lags between variables, against a known truth and the dense algebra of a periodic VAR."""

import re
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import flags_allowed
from scipy import linalg, stats

import mpbayes as mp

pytestmark = pytest.mark.xdist_group("lagged links")

SITES, NAMES = 4, ("a", "b")
MODEL = mp.DiagonalVARMA(mp.CoupledAR(modes=2, spans=()), mp.Unstructured())


def weather(steps=1205, seed=0, mean=0.3, swing=0.35):
    """Monthly series of variance 1. b follows a's last value, most in January and least in July."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 3, SITES)
    root = np.linalg.cholesky(np.exp(-abs(x - x[:, None]) / 6))
    a, b = rng.standard_normal((2, steps, SITES)) @ root.T
    link = mean + swing * np.cos(2 * np.pi * np.arange(steps) / 12)
    for t in range(1, steps):
        a[t] = 0.4 * a[t - 1] + 0.84**0.5 * a[t]
        b[t] = link[t] * a[t - 1] + (1 - link[t] ** 2) ** 0.5 * b[t]
    coords = {"time": xr.date_range("1901", periods=steps, freq="MS"), "x": ("site", x)}
    return xr.Dataset({"a": (("time", "site"), a), "b": (("time", "site"), 10 + 3 * b)}, coords)


def fitted(data, model=MODEL):
    with flags_allowed():
        return model.fit(data, progressbar=False)


def link_in(month, data):
    """The correlation of b in a month with a in the month before, in the means over sites."""
    a, b, now = data.a.mean("site").shift(time=1), data.b.mean("site"), data.time.dt.month == month
    return float(xr.corr(a.where(now), b.where(now)))


def flat(data):
    """(time, variable and site)."""
    array = data.to_dataarray() if isinstance(data, xr.Dataset) else data
    return array.transpose("time", "variable", "site").values.reshape(-1, 2 * SITES)


class Dense:
    """The model's equations as matrices. Its state is the last two fields, over their σ."""

    def __init__(self, params):
        def both(name):
            return [params[f"{variable}_{name}"] for variable in NAMES]

        self.mean, sigma = np.concatenate(both("mu")), np.concatenate(both("sigma"))
        self.sd = np.concatenate(both("sigma_alone"))
        self.sd /= np.sqrt(1 - np.concatenate(both("phi_alone"))[:, 0] ** 2)
        projections = [
            np.linalg.solve(p.values.T * w.values @ p.values, p.values.T * w.values)
            for p, w in zip(both("mode_pattern"), both("mode_weight"), strict=True)
        ]
        amplitudes = linalg.block_diag(*projections)
        self.own = np.diag(np.concatenate(both("phi"))[:, 0])
        self.own += linalg.block_diag(*both("coupling")) @ amplitudes
        cross = np.concatenate(both("cross_coupling")).reshape(2 * SITES, 4, 3, 2)
        self.cross = np.einsum("s,smwl,mr->lwsr", sigma, cross, amplitudes)
        left = np.where(cross.any(axis=(1, 2, 3)), np.concatenate(both("cross_sigma")), 1)
        correlation = params.correlation.values.reshape(2 * SITES, -1)
        self.noise = correlation * np.outer(sigma * left, sigma * left)
        self.following = cross.any(axis=(1, 2, 3))

    def ahead(self, tick):
        """From the state before a tick to that after it."""
        angles = 2 * np.pi * (tick - np.array([1, 2])) / 12
        waves = np.column_stack([np.ones(2), np.cos(angles), np.sin(angles)])
        first, second = np.einsum("lw,lwsr->lsr", waves, self.cross)
        return np.block([[self.own + first, second], [np.eye(2 * SITES), 0 * second]])

    def law(self, ticks):
        """The stationary covariance of the values at consecutive ticks."""
        size, noise = 2 * SITES, linalg.block_diag(self.noise, 0 * self.noise)
        state, blocks = 0 * noise, np.zeros((len(ticks), size, len(ticks), size))
        for tick in range(ticks[0] - 120, ticks[0]):
            state = self.ahead(tick) @ state @ self.ahead(tick).T + noise
        for first, tick in enumerate(ticks):
            later = state = self.ahead(tick) @ state @ self.ahead(tick).T + noise
            for second in range(first, len(ticks)):
                blocks[second, :, first] = later[:size, :size]
                blocks[first, :, second] = later[:size, :size].T
                later = self.ahead(ticks[second] + 1) @ later
        covariance = blocks.reshape(len(ticks) * size, -1)
        steady = np.tile(self.sd, len(ticks)) / np.sqrt(np.diag(covariance))
        scale = np.where(np.tile(self.following, len(ticks)), steady, 1)
        return covariance * np.outer(scale, scale)

    def given(self, values, ticks):
        """The mean and the sd of (time, site) values, given those that are not NaN."""
        x, covariance = (values - self.mean).ravel(), self.law(ticks)
        seen = ~np.isnan(x)
        weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
        variance = np.diag(covariance - weights @ covariance[seen]).clip(0)
        mean, sd = (each.reshape(values.shape) for each in (weights @ x[seen], variance**0.5))
        return self.mean + mean, sd


@pytest.fixture(scope="module")
def data():
    return weather()


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


def test_runs_have_the_true_link_in_each_season_and_keep_their_spread(fit, data):
    runs = fit.simulate(10, seed=0)
    for month, truth in {1: 0.65, 4: 0.3, 7: -0.05, 10: 0.3}.items():
        assert link_in(month, runs) == pytest.approx(truth, abs=0.12)
    spread = runs.b.groupby("time.month").std(...)
    np.testing.assert_allclose(spread, data.b.std(), rtol=0.06)


def test_the_score_is_the_dense_density(fit):
    ticks, other = np.arange(5, 65), weather(65, seed=1).isel(time=slice(5, None))
    dense = Dense(fit.params)
    x, covariance, first = (flat(other) - dense.mean).ravel(), dense.law(ticks), 4 * SITES
    density = stats.multivariate_normal.logpdf(x, cov=covariance)
    density -= stats.multivariate_normal.logpdf(x[:first], cov=covariance[:first, :first])
    assert fit.score(other) == pytest.approx(density / (len(x) - first), abs=2e-3)


def test_a_forecast_is_the_dense_conditional_law(fit, data):
    ahead, length = fit.forecast(4, draws=600, seed=0), data.sizes["time"]
    values = np.pad(flat(data)[-6:], [(0, 4), (0, 0)], constant_values=np.nan)
    mean, sd = (each[6:] for each in Dense(fit.params).given(values, length + np.arange(-6, 4)))
    assert abs((flat(ahead["expected"]) - mean) / sd).max() < 0.02
    np.testing.assert_allclose(flat(ahead["sd"]), sd, rtol=0.02)
    assert abs((flat(ahead["draws"].mean("draw")) - mean) / sd).max() < 0.15


def test_a_gap_is_filled_from_the_other_variables_past(data):
    holed = data.copy(deep=True)
    holed.b[600] = holed.b[606] = np.nan  # a January and a July
    fit = fitted(holed)
    filled, ticks = fit.impute(), np.arange(590, 615)
    mean, sd = Dense(fit.params).given(flat(holed)[ticks], ticks)
    gaps = np.isnan(flat(holed)[ticks])
    assert abs((flat(filled["expected"])[ticks] - mean)[gaps] / sd[gaps]).max() < 0.25
    np.testing.assert_allclose(flat(filled["sd"])[ticks][gaps], sd[gaps], rtol=0.1)


def test_a_new_place_is_predicted_as_from_a_fit_of_that_variable_alone(fit, data):
    with flags_allowed():
        joint, alone = (each.predict({"x": [1.4]}) for each in (fit, fitted(data.b)))
    for name in ("expected", "sd"):
        np.testing.assert_allclose(joint[name].sel(variable="b"), alone[name], rtol=0.01)


def test_variables_without_links_are_as_if_fitted_alone():
    data = weather(mean=0, swing=0)
    fit = fitted(data)
    assert not fit.params.b_cross_coupling.any()
    bare = fit.params.drop_vars([name for name in fit.params if "cross" in name])
    runs = (MODEL.simulate(params, time=20, seed=0) for params in (fit.params, bare))
    xr.testing.assert_allclose(*runs)


def test_a_variable_with_zeros_leads_as_strongly(data):
    temporal = {"a": MODEL.temporal, "b": MODEL.temporal}
    model = mp.DiagonalVARMA(temporal, MODEL.spatial, {"a": mp.Margin("gamma", zeros=True)})
    rain = data.assign(a=data.a.clip(0) ** 1.5)
    runs = fitted(rain, model).simulate(10, seed=0)
    long = weather(6000, seed=2)
    for month in (1, 7):
        truth = link_in(month, long.assign(a=long.a.clip(0) ** 1.5))
        assert link_in(month, runs) == pytest.approx(truth, abs=0.15)


def test_a_saved_fit_goes_on_as_before(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.forecast(3), fit.forecast(3))
    runs = loaded.model.simulate(loaded.params, time=fit.forecast(9)["time"].values, seed=0)
    same = fit.simulate(time=runs["time"].values, seed=0)
    np.testing.assert_allclose(runs.b, same.b.transpose(*runs.b.dims))


def test_a_file_from_before_there_were_links_stays_without_them(data, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(mp.extend.Domain, "lacks", lambda _, name: name == "cross_coupling")
        old = fitted(data)
        old.save(tmp_path / "fit.nc")
        score = old.score(data)
    loaded = mp.load(tmp_path / "fit.nc", data=data)
    assert loaded.score(data) == pytest.approx(score)
    assert abs(link_in(1, loaded.simulate(5, seed=0))) < 0.2


def test_a_spatial_model_that_does_not_drive_the_modes_is_warned_of():
    data = weather(600, swing=0, mean=0.9)
    shared = data.a.mean("site")
    data = data.assign(a=0.3 * data.a + shared, b=0.3 * data.b + 3 * shared.shift(time=1))
    with pytest.warns(mp.FitWarning, match="the lags between variables will be off"):
        replace(MODEL, spatial=mp.Independent()).fit(data, progressbar=False)


def test_links_that_grow_in_some_season_are_refused(fit):
    feedback = 0 * fit.params.b_cross_coupling
    feedback.loc[{"cross_variable": "b", "cross_mode": 1, "cross_term": "cos1", "cross_lag": 1}] = 3
    with pytest.raises(ValueError, match="grow without bound, at least in some season"):
        MODEL.simulate(fit.params.assign(b_cross_coupling=feedback), time=5)


def test_a_fit_to_variables_that_feed_each_other_fast_in_one_season_is_stable():
    data = weather(600, mean=0, swing=0)
    a, b = data.a.values, (data.b.values - 10) / 3
    for t in range(1, len(a)):
        gain = 0.7 + 0.8 * np.cos(2 * np.pi * t / 12)
        a[t], b[t] = a[t] + gain * b[t - 1].mean(), b[t] - gain * a[t - 1].mean()
    data = data.assign(b=data.b.copy(data=b))
    dense = Dense(fitted(data).params)
    assert dense.following.all()
    by_month = [dense.ahead(tick) for tick in range(12)]
    assert abs(np.linalg.eigvals(np.linalg.multi_dot(by_month[::-1]))).max() < 1
    assert abs(np.linalg.eigvals(by_month)).max() < 1.3


def test_the_advice_runs_as_pasted_and_mends_the_lags():
    plain = replace(MODEL, temporal=mp.ARMA())
    data = weather(swing=0, mean=0.5)
    verdict = fitted(data, plain).diagnose(data, quiet=True).verdict
    advice = re.search(r"one step later.*Try (.*)[.]$", verdict, re.MULTILINE)[1]
    change = eval(f"dict({advice})", {"CoupledAR": mp.CoupledAR})
    assert list(change["temporal"]) == ["a", "b"]
    mended = fitted(data, replace(plain, **change))
    assert "No check" in mended.diagnose(data, quiet=True).verdict


def test_advice_on_one_variable_keeps_the_others_parts(data):
    model = mp.DiagonalVARMA({"a": mp.ARMA(p=0), "b": mp.ARMA(p=2)}, MODEL.spatial)
    verdict = fitted(data, model).diagnose(data, quiet=True).verdict
    assert "temporal={'a': ARMA(), 'b': ARMA(p=2)}" in verdict


@pytest.mark.slow
def test_the_errors_cover_the_difference_from_another_sample(fit):
    with flags_allowed():
        errors = fit.stderr(progressbar=False).b_cross_coupling
    first = {"cross_variable": "a", "cross_mode": 1, "cross_lag": 1}
    other = fitted(weather(seed=3)).params.b_cross_coupling
    apart = ((other - fit.params.b_cross_coupling) / errors).sel(first)
    assert abs(apart).max() < 5
    assert errors.sel(first).max() < 0.1


def test_a_driver_with_half_the_record_still_drives():
    data = weather(mean=0.6, swing=0)
    runs = fitted(data.assign(a=data.a.where(data.time.dt.year > 1950))).simulate(4, seed=0)
    assert link_in(1, runs) == pytest.approx(0.6, abs=0.1)
