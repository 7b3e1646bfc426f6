"""`CoupledAR(spans=)`, against the dense algebra of its long vector autoregression."""

import numpy as np
import pytest
import xarray as xr
from helpers import flags_allowed, matern_correlation, positions
from scipy import linalg, stats

import mpbayes as mp

SITES, LONGEST = 12, 12
MODEL = mp.DiagonalVARMA(mp.CoupledAR(modes=2, spans=[3, LONGEST]), mp.Matern(kappa=0.5))
pytestmark = pytest.mark.xdist_group("spans")


def lingering(steps=900, seed=0, own=0.25, shared=0.3, sites=SITES, span=LONGEST):
    """Sites that follow their last value, their mean over a span, and that of the field."""
    x, y = np.random.default_rng(0).uniform(0, 10, (2, sites))
    coords = {"x": ("site", x), "y": ("site", y)}
    data = xr.DataArray(np.zeros((steps + 500, sites)), coords, ("time", "site"))
    root = np.linalg.cholesky(matern_correlation(positions(data), 0.2, 0.5, 0.05))
    values = np.random.default_rng(seed).standard_normal(data.shape) @ root.T
    for t in range(span, len(values)):
        slow = values[t - span : t].mean(axis=0)
        values[t] += 0.25 * values[t - 1] + own * slow + shared * slow.mean()
    return (5 + data.copy(data=values))[500:].assign_coords(time=np.arange(steps))


def fitted_to(data, model=MODEL, **options):
    with flags_allowed():
        return model.fit(data, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted_to(lingering())


def lags_of(p):
    """(lag, site, site), from the parameters."""
    patterns, weights = p.mode_pattern.values, p.mode_weight.values
    amplitudes = np.linalg.solve(patterns.T * weights @ patterns, patterns.T * weights)
    lags = np.zeros((max(int(p.span.max()), p.sizes["ar_lag"]), len(weights), len(weights)))
    lags[: p.sizes["ar_lag"]] = [np.diag(phi) for phi in p.phi.values.T]
    lags[0] += p.coupling.values @ amplitudes
    for span in filter(None, p.span.values):
        own = p.sel(span=span)
        shared = own.span_coupling.values @ amplitudes[: p.sizes["slow_mode"]]
        lags[:span] += (np.diag(own.span_phi) + shared) / span
    return lags


def companion(lags):
    size = lags.shape[1]
    return np.vstack([np.hstack(lags), np.eye((len(lags) - 1) * size, len(lags) * size)])


def dense(fit):
    """The transition of the last values, latest first, and the covariance of its innovations."""
    p = fit.params
    noise = matern_correlation(positions(p), float(p.alpha), 0.5, float(p.nugget))
    ahead = companion(lags_of(p))
    return ahead, np.pad(noise * np.outer(p.sigma, p.sigma), (0, len(ahead) - len(noise)))


def test_the_score_is_the_dense_density_and_the_truth_is_recovered(fit):
    (ahead, noise), other = dense(fit), lingering(200, seed=1)
    x = np.pad((other - fit.params.mu).values, [(LONGEST, 0), (0, 0)])
    past = np.array([x[t - LONGEST : t][::-1].ravel() for t in range(LONGEST + 1, len(x))])
    errors = x[LONGEST + 1 :] - past @ ahead[:SITES].T
    expected = stats.multivariate_normal.logpdf(errors, cov=noise[:SITES, :SITES])
    assert fit.score(other) == pytest.approx(expected.mean() / SITES, abs=1e-8)
    assert lags_of(fit.params).sum() / SITES == pytest.approx(0.8, abs=0.1)


def test_runs_and_quantiles_have_the_stationary_law(fit):
    covariance = linalg.solve_discrete_lyapunov(*dense(fit))
    sd, runs = np.sqrt(np.diag(covariance)[:SITES]), fit.simulate(500, time=LONGEST, seed=0)
    np.testing.assert_allclose(runs[:, 0].std("member"), sd, rtol=0.12)
    assert float(runs.mean(["time", "site"]).std()) == pytest.approx(covariance.mean() ** 0.5, 0.1)
    upper = fit.quantile(stats.norm.cdf(1), time=2)[0] - fit.params.mu
    np.testing.assert_allclose(upper, sd, rtol=0.02)


def test_forecasts_are_those_of_the_long_autoregression_and_survive_saving(fit, tmp_path):
    (ahead, noise), found = dense(fit), fit.forecast(30, draws=300, seed=0)
    mean, covariance = (lingering() - fit.params.mu).values[::-1][:LONGEST].ravel(), 0 * noise
    for step in range(30):
        mean, covariance = ahead @ mean, ahead @ covariance @ ahead.T + noise
        np.testing.assert_allclose(found.expected[step], fit.params.mu + mean[:SITES], atol=1e-6)
        np.testing.assert_allclose(found.sd[step], np.diag(covariance)[:SITES] ** 0.5, rtol=0.02)
    assert float((found.draws.std("draw") / found.sd).mean()) == pytest.approx(1, abs=0.04)
    np.testing.assert_allclose(found.draws.mean("draw"), found.expected, atol=0.3)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(mp.load(tmp_path / "fit.nc").forecast(30).expected, found.expected)


def test_a_forecast_from_a_long_gap_has_the_errors_of_its_draws():
    data = lingering(400, own=0.6, shared=0)
    data[-60:, :3] = np.nan
    found = fitted_to(data).forecast(6, draws=1000, seed=0)
    ratio = (found.draws.std("draw") / found.sd).mean("time")
    np.testing.assert_allclose(ratio, 1, atol=0.06)


def test_gaps_are_filled_with_honest_errors():
    data = lingering()
    scattered = np.random.default_rng(0).random(data.shape) < 0.15
    long = (np.arange(len(data))[:, None] // 25 + np.arange(SITES)) % 12 == 0
    fit = fitted_to(data.where(~(scattered | long)))
    assert lags_of(fit.params).sum() / SITES == pytest.approx(0.8, abs=0.12)
    filled = fit.impute(draws=30, seed=0)
    errors = ((filled.expected - data) / filled.sd).values
    spreads = (filled.draws.std("draw", ddof=1) / filled.sd).values
    for hidden in (scattered & ~long, long):
        assert errors[hidden].std() == pytest.approx(1, abs=0.12)
        assert spreads[hidden].mean() == pytest.approx(1, abs=0.06)


def test_new_places_follow_the_slow_field():
    data = lingering(500, sites=30)
    with flags_allowed():
        found = MODEL.fit(data[:, 4:]).predict(data[:, :4], draws=20, seed=0)
    errors = found.expected - data[:, :4]
    assert errors.std() < 0.6 * data.std()
    assert float((errors / found.sd).std()) == pytest.approx(1, abs=0.25)
    assert float((found.draws.std("draw") / found.sd).mean()) == pytest.approx(1, abs=0.1)


def test_spans_are_chosen_only_where_there_is_slow_memory():
    model = mp.DiagonalVARMA(mp.CoupledAR(), mp.Unstructured())
    assert fitted_to(lingering(own=0.4), model).params.span.values.tolist() == [3, 12]
    data = lingering(own=0, shared=0)
    chosen = fitted_to(data, model)
    without = fitted_to(data, mp.DiagonalVARMA(mp.CoupledAR(spans=()), model.spatial))
    assert chosen.params.span.values.tolist() == [0]
    assert "span_phi" not in without.params
    xr.testing.assert_allclose(chosen.simulate(seed=0), without.simulate(seed=0), atol=1e-4)


def test_what_the_mean_absorbs_is_put_back():
    """Without the correction, six slow terms in the mean take the sum from 0.65 to about 0.3."""
    data = lingering(300, own=0.4, shared=0, sites=60)
    waves = {f"wave{k}": np.cos(np.pi * k * data.time / 300) for k in range(1, 6)}
    model = mp.DiagonalVARMA(mp.CoupledAR(modes=1, spans=[LONGEST]))
    p = fitted_to(data, model, covariates=waves).params
    assert float(p.phi.mean() + p.span_phi.mean()) == pytest.approx(0.65, abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize(
    "temporal",
    [mp.CoupledAR(spans=[3, 12]), mp.CoupledAR(6, spans=()), mp.CoupledAR(2, pool="phi")],
    ids=repr,
)
def test_a_field_that_wanders_or_grows_is_kept_stable(temporal):
    data = lingering(240)
    for drift in ((data - 5).cumsum("time"), 1.02**data.time * data.x):
        p = fitted_to(data + drift, mp.DiagonalVARMA(temporal)).params
        p = p if "span" in p else p.assign_coords(span=[0])
        assert np.abs(np.linalg.eigvals(companion(lags_of(p)))).max() < 1


@pytest.mark.slow
def test_errors_cover_the_effects_of_the_spans(fit):
    with flags_allowed():
        errors = fit.stderr()
    apart = (fitted_to(lingering(seed=2)).params.span_phi - fit.params.span_phi) / errors.span_phi
    assert 0.3 < abs(apart).mean() < 3
    ahead, noise = dense(fit)
    summed = np.linalg.inv(np.eye(len(ahead)) - ahead)[:SITES]
    sd = np.sqrt(np.diag(summed @ noise @ summed.T) / 900)
    np.testing.assert_allclose(errors.mu, sd, rtol=0.25)


@pytest.mark.slow
def test_each_variable_keeps_its_own_spans_with_a_margin_and_zeros():
    warm, wet = lingering(sites=6), np.maximum(lingering(seed=3, sites=6) - 4.5, 0)
    temporal = {"tas": MODEL.temporal, "pr": mp.CoupledAR(modes=1, spans=[10], pool="phi")}
    model = mp.DiagonalVARMA(temporal, mp.Unstructured(), {"pr": mp.Margin("gamma", zeros=True)})
    data = xr.Dataset({"tas": warm, "pr": wet})
    fit = fitted_to(data, model)
    runs = fit.simulate(20, seed=0)

    def slow(values):
        return values.mean("site").rolling(time=30).mean().std().to_dataarray()

    np.testing.assert_allclose(slow(runs), slow(data), rtol=0.25)
    assert float((runs.pr == 0).mean()) == pytest.approx(float((wet == 0).mean()), abs=0.05)
    alone = fitted_to(warm, mp.DiagonalVARMA(MODEL.temporal, model.spatial))
    np.testing.assert_allclose(
        fit.forecast(5).expected.sel(variable="tas"), alone.forecast(5).expected, atol=1e-3
    )


def test_a_fit_from_before_spans_opens_and_runs_as_it_did(tmp_path, monkeypatch):
    data = lingering(200)
    old = fitted_to(data, mp.DiagonalVARMA(mp.CoupledAR(modes=2, spans=()), MODEL.spatial))
    settings = mp.CoupledAR.settings
    with monkeypatch.context() as patch:
        patch.setattr(
            mp.CoupledAR,
            "settings",
            lambda part: {k: v for k, v in settings(part).items() if k != "spans"},
        )
        old.save(tmp_path / "old.nc")
    loaded = mp.load(tmp_path / "old.nc", data=data)
    assert loaded.model.temporal.spans == "auto"
    xr.testing.assert_allclose(loaded.simulate(seed=0), old.simulate(seed=0))
    xr.testing.assert_allclose(loaded.forecast(3), old.forecast(3))
    xr.testing.assert_allclose(
        *(each.model.simulate(old.params, time=9, seed=0) for each in (loaded, old))
    )


def test_what_cannot_work_is_explained(fit):
    for spans in ("all", 12, None, [1], [2.5]):
        with pytest.raises((ValueError, TypeError), match="`spans`"):
            mp.CoupledAR(spans=spans)
    with pytest.raises(ValueError, match="too long for 40 time steps"):
        MODEL.fit(lingering(40))
    params, auto = fit.params, mp.DiagonalVARMA(mp.CoupledAR(), MODEL.spatial)
    with pytest.raises(ValueError, match="lack 'span_phi'"):
        auto.simulate(params.drop_vars("span_phi"), time=5)
    with pytest.raises(ValueError, match="grows without bound"):
        auto.simulate(params.assign(span_phi=params.span_phi + 0.3), time=5)
    with pytest.raises(ValueError, match=r"parameters have \[3, 12\]"):
        mp.DiagonalVARMA(mp.CoupledAR(spans=[6]), MODEL.spatial).simulate(params, time=5)
