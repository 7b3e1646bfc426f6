"""Harmonics in slopes and AR terms, an sd that follows covariates, and `Seasonal`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mpbayes as mp
from mpbayes.parts.domain import Domain
from mpbayes.parts.harmonics import waves as harmonics
from mpbayes.temporal.kernels import periodic

SITES = {"x": ("site", [0.0, 1.0, 0.3, 2.0]), "y": ("site", [0.0, 0.2, 1.0, 1.5])}


def months(count, start="1950-04-01"):
    return pd.date_range(start, periods=count, freq="MS")


def phi_at(lags, period, ticks):
    """(time, lag), from (lag, [constant, cos1, sin1])."""
    angle = 2 * np.pi * ticks / period
    return np.column_stack([np.ones(len(ticks)), np.cos(angle), np.sin(angle)]) @ lags.T


def responses(lags, theta, period, ticks, past=600):
    """Each value as a sum of the innovations since the far past, by the plain recursion."""
    every = np.arange(ticks[0] - past, ticks[-1] + 1)
    ar = np.eye(len(every))
    for lag, terms in enumerate(phi_at(lags, period, every).T, start=1):
        ar -= np.diag(terms[lag:], -lag)
    ma = sum(value * np.eye(len(every), k=-lag) for lag, value in enumerate([1, *theta]))
    return np.linalg.solve(ar, ma)[past:]


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize(
    ("lags", "theta", "period"),
    [
        ([[0.6, 0.55, 0.1]], [], 12),  # above 1 in some months
        ([[0.5, 0.3, -0.2], [-0.2, 0.1, 0.1], [0.1, 0, 0.05]], [], 7.3),
        ([[0.5, 0.3, -0.2]], [0.4, -0.2], 12),
    ],
)
def test_the_periodic_likelihood_is_a_dense_gaussian_density(lags, theta, period, steady):
    lags, theta, ticks = np.array(lags), np.array(theta, float), np.arange(5, 35)
    x = np.random.default_rng(0).normal(size=30)
    x[[0, 7, 8, 20]] = np.nan
    seen, waves = (
        ~np.isnan(x),
        np.array([wave[1:] for wave in harmonics(1, period, Domain.example())]),
    )
    root = responses(lags, theta, period, ticks)
    root = root / np.linalg.norm(root, axis=1, keepdims=True) if steady else root
    expected = stats.multivariate_normal(cov=(1.3**2 * root @ root.T)[np.ix_(seen, seen)])

    arguments = [x, np.array(1.3), lags, theta]
    value, *gradients = periodic.loglik(*arguments, waves, 5, steady)
    assert value == pytest.approx(expected.logpdf(x[seen]), abs=1e-8)
    for k, gradient in enumerate(gradients):
        for at in np.ndindex(gradient.shape):
            sides = []
            for nudge in (1e-6, -1e-6):
                moved = [a.copy() for a in arguments]
                moved[k][at] += nudge
                sides.append(periodic.loglik(*moved, waves, 5, steady)[0])
            assert gradient[at] == pytest.approx((sides[0] - sides[1]) / 2e-6, abs=1e-5)


def test_a_series_that_grows_over_the_year_has_no_density():
    waves = np.array([wave[1:] for wave in harmonics(1, 365, Domain.example())])
    # It forgets nearly all in one half of the year, and gains more than that in the other.
    lags = np.array([[1.1, 0.5, 0]])
    assert periodic.loglik(np.ones(9), 1.0, lags, np.zeros(0), waves, 250, False)[0] == -np.inf


MODEL = mp.DiagonalVARMA(
    mp.ARMA(harmonics=1, seasonal={"gmt": 1, "phi": 1}, variance_covariates="gmt"),
    mp.Seasonal(mp.Matern(nugget=False, kappa=0.5), window=0),
)
LAGS = np.array([[0.6, 0.45, 0.1]])
ALPHA = 1 + 0.7 * np.cos(2 * np.pi * np.arange(12) / 12)
TRUTH = xr.Dataset(
    {
        "mu": 280.0,
        "beta": ("covariate", [5, -1, 2, 1.5, 0]),
        "sigma": 0.7,
        "phi": ("ar_lag", LAGS[:, 0]),
        "phi_seasonal": (("ar_lag", "ar_harmonic"), LAGS[:, 1:]),
        "variance_beta": ("variance_covariate", [0.2]),
        "alpha": ("season", ALPHA),
    },
    SITES,
)


def warming(count):
    return xr.DataArray(np.linspace(-2, 2, count), {"time": months(count)}, name="gmt")


def drawn(count, members, seed=0):
    gmt = warming(count)
    return MODEL.simulate(TRUTH, time=gmt.time, covariates=gmt, members=members, seed=seed), gmt


def dense(params, gmt):
    """The mean and covariance of one member's (time × site) values."""
    ticks, at = np.arange(len(gmt)), params.isel(ar_lag=0, variance_covariate=0)
    cos, sin = np.cos(2 * np.pi * ticks / 12), np.sin(2 * np.pi * ticks / 12)
    terms = np.column_stack([cos, sin, gmt, cos * gmt, sin * gmt])
    mean = at.mu.values + terms @ at.beta.values.T
    sd = at.sigma.values * np.exp(np.outer(gmt - at.variance_centre, at.variance_beta))
    lags = np.column_stack([at.phi, at.phi_seasonal])
    sums = np.stack([responses(own[None], [], 12, ticks) for own in lags], axis=1) * sd[..., None]
    month = (np.arange(-600, len(gmt)) + 3) % 12  # the record begins in April
    points = np.column_stack([params.x, params.y])
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    correlation = np.exp(-params.alpha.values[month, None, None] * distance)
    covariance = np.einsum("tik,kij,ujk->tiuj", sums, correlation, sums, optimize=True)
    return mean.ravel(), covariance.reshape(mean.size, -1)


@pytest.fixture(scope="module")
def long_fit():
    data, gmt = drawn(1200, 3)
    return MODEL.fit(data, covariates=gmt, progressbar=False), data


@pytest.fixture(scope="module")
def short():
    data, gmt = drawn(96, 6)
    data[0, [3, 40, 41, 95], [0, 1, 1, 2]] = np.nan
    return MODEL.fit(
        data, covariates=gmt.reindex(time=months(100), method="nearest"), progressbar=False
    ), data


def test_the_parameters_are_recovered(long_fit):
    params = long_fit[0].params
    assert params.covariate.values.tolist() == ["cos1", "sin1", "gmt", "cos1:gmt", "sin1:gmt"]
    for name in ("beta", "sigma", "phi", "phi_seasonal", "variance_beta"):
        slack = 0.15 if name == "beta" else 0.03
        np.testing.assert_allclose(params[name].mean("site"), TRUTH[name], atol=slack)
    assert params.season.values.tolist() == list(range(1, 13))
    np.testing.assert_allclose(params.alpha, ALPHA, rtol=0.3)


def test_the_score_is_a_dense_gaussian_density(short):
    fit, data = short
    mean, covariance = dense(fit.params, warming(96))
    values = data[1].values.ravel()
    # Both are given the first time, whose law the later values do not depend on.
    whole = stats.multivariate_normal(mean, covariance).logpdf(values)
    first = stats.multivariate_normal(mean[:4], covariance[:4, :4]).logpdf(values[:4])
    assert fit.score(data[1]) == pytest.approx((whole - first) / (len(values) - 4), abs=1e-7)


def test_runs_start_from_the_periodic_stationary_law(short):
    fit, _ = short
    runs = fit.simulate(3000, time=months(96)[7:9], seed=0).values.reshape(3000, -1)
    _, covariance = dense(fit.params, warming(96))
    expected = covariance[28:36, 28:36]
    assert np.abs(np.cov(runs.T) - expected).max() < 0.1 * expected.max()


def test_gaps_and_the_future_have_their_dense_conditional_law(short):
    fit, data = short
    gmt = warming(96).reindex(time=months(100), method="nearest")
    mean, covariance = dense(fit.params, gmt)
    values = np.r_[data[0].values.ravel(), np.full(16, np.nan)]
    seen = ~np.isnan(values)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen][:, ~seen]).T
    expected = mean[~seen] + gain @ (values - mean)[seen]
    sd = np.sqrt(np.diag(covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen]))
    both = xr.concat([fit.impute(), fit.forecast(4)], "time").isel(member=0)
    np.testing.assert_allclose(both.expected.values.ravel()[~seen], expected, atol=1e-5)
    np.testing.assert_allclose(both.sd.values.ravel()[~seen], sd, atol=1e-5)
    levels = fit.quantile(stats.norm.cdf(1)).isel(member=0).values.ravel()
    np.testing.assert_allclose(levels, (mean + np.sqrt(np.diag(covariance)))[:-16], atol=1e-6)


def test_a_seasonal_fit_does_all_that_a_fit_does(short, tmp_path):
    fit, data = short
    fit.save(tmp_path / "fit.nc")
    loaded = mp.load(tmp_path / "fit.nc", data=data)
    assert loaded.model == MODEL
    assert "phi_seasonal[1, cos1]" in str(loaded)
    xr.testing.assert_identical(loaded.simulate(seed=0), fit.simulate(seed=0))
    errors = loaded.stderr(progressbar=False)
    for name in ("phi_seasonal", "variance_beta", "alpha"):
        z = (fit.params[name] - TRUTH[name].variable) / errors[name]
        assert 0.3 < float((z**2).mean()) < 4, name
    there = fit.predict({"x": [1.0], "y": [0.2]}, time=months(96)[60:70])
    np.testing.assert_allclose(there.expected[..., 0], data[:, 60:70, 1], atol=1e-3)
    assert len(fit.plot.params("phi_seasonal")) == 2
    with pytest.raises(ValueError, match="no joint model"):
        fit.refine()


def test_diagnose_shows_a_seasonal_cycle_that_a_model_lacks(long_fit):
    fit, data = long_fit
    plain = mp.DiagonalVARMA(mp.ARMA(harmonics=1)).fit(data, covariates=warming(1200))
    for each, follows in [(fit, True), (plain, False)]:
        found = each.diagnose(data, runs=1).mean("site")
        for name, slack in [("seasonal_memory", 0.05), ("seasonal_sd", 0.2)]:
            assert (np.abs(found[name].diff("source")).max() < slack) == follows, name
    real = data.groupby("time.month").mean(...).values
    np.testing.assert_allclose(found.seasonal_mean.sel(source="real"), real)


def fields(alpha, time, seed=0):
    model = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Seasonal(mp.Matern(nugget=False, kappa=0.5)))
    points = np.random.default_rng(0).uniform(0, 3, (2, 10))
    sites = {"x": ("site", points[0]), "y": ("site", points[1])}
    params = xr.Dataset({"mu": 0, "sigma": 1, "alpha": ("season", alpha)}, sites)
    return model.simulate(params, time=time, seed=seed)[0]


def test_the_window_follows_how_quickly_the_seasons_change():
    model = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Seasonal(mp.Unstructured()))
    steady, abrupt = np.ones(12), np.tile([0.1, 3], 6)
    windows = [model.fit(fields(a, months(1200))).params.season_window for a in (steady, abrupt)]
    assert windows == [6, 0]


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_days_fall_in_their_own_months(calendar):
    days = xr.date_range("2001-08-20", periods=1500, calendar=calendar, use_cftime=True)
    data = fields(np.where(np.arange(12) == 2, 0.05, 5), days)
    together = (data.mean("site") ** 2).groupby("time.month").mean()
    assert together.idxmax() == 3
    assert np.sort(together)[-2] < together.max() / 2
    fit = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Seasonal(mp.Nonstationary(), window=0)).fit(data)
    assert fit.params.conditional_sd.mean("site").idxmin() == 3


def test_a_seasonal_axial_model_has_each_seasons_own_estimates():
    grid = {"lat": np.linspace(-60, 60, 5), "lon": np.arange(12) * 30.0}
    alpha = xr.DataArray(np.repeat([[0.2], [1.0]], 5, axis=1), dims=["season", "lat"])
    params = xr.Dataset(
        {"mu": 0, "sigma": 1, "alpha": alpha, "kappa": 1, "xi": 0.98, "tau": 0.01}, grid
    )
    model = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Seasonal(mp.AxiallySymmetric(), period=2))
    fit = model.fit(model.simulate(params, time=600, seed=0))
    np.testing.assert_allclose(fit.params.alpha.mean("lat"), [0.2, 1], rtol=0.25)
    assert fit.plot.periodogram(0, season=2).get_title()


def test_pooled_harmonics_are_closer_to_the_truth():
    points = np.random.default_rng(0).uniform(0, 3, (2, 40))
    sites = {"x": ("site", points[0]), "y": ("site", points[1])}
    truth = xr.Dataset(
        {k: TRUTH[k].variable for k in ("mu", "sigma", "phi", "phi_seasonal")}, sites
    )
    models = [
        mp.DiagonalVARMA(mp.ARMA(seasonal={"phi": 1}, pool=k)) for k in (None, "phi_seasonal")
    ]
    data = models[0].simulate(truth, time=months(240), members=2, seed=0)
    data[..., 0] = 3.0
    with pytest.warns(mp.FitWarning, match="degenerate"):
        fits = [model.fit(data) for model in models]
    errors = [((fit.params.phi_seasonal[1:] - truth.phi_seasonal) ** 2).mean() for fit in fits]
    assert errors[1] < errors[0] / 4
    assert (fits[1].simulate(seed=0)[..., 0] == 3).all()


def test_under_a_margin_the_scores_keep_a_variance_of_one():
    model = mp.DiagonalVARMA(mp.ARMA(seasonal={"phi": 1}), margin=mp.Margin("gamma", pool=None))
    shapes = {"margin_scale": 1.0, "margin_shape": 2.0}
    truth = xr.Dataset({k: TRUTH[k].variable for k in ("phi", "phi_seasonal")} | shapes, SITES)
    data = model.simulate(truth, time=months(2400), seed=0)
    np.testing.assert_allclose(data.groupby("time.month").std(...), 2**0.5, rtol=0.15)
    fit = model.fit(data)
    np.testing.assert_allclose(fit.params.phi_seasonal.mean("site"), LAGS[:, 1:], atol=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mp.ARMA(seasonal={"gmt": 2}, harmonics=1), "Pass harmonics=2"),
        (lambda: mp.ARMA(p=0, seasonal={"phi": 1}), "Pass p=1"),
        (lambda: mp.ARMA(p=range(3), pool="phi"), "same orders"),
        (lambda: mp.ARMA(pool="theta"), "can take: mu, beta, sigma, phi"),
        (lambda: mp.ARMA(harmonics=1, seasonal={"co2": 1}), "not 'trend' or a covariate"),
        (lambda: mp.ARMA(harmonics=1, seasonal={"trend": 1}), "Pass trend=True"),
        (lambda: mp.ARMA(variance_covariates=["co2"]), "not 'trend' or a covariate"),
    ],
)
def test_a_model_that_cannot_be_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        mp.DiagonalVARMA(make()).fit(fields(np.ones(12), months(60)))


def test_annual_data_have_no_seasons():
    data = fields(np.ones(12), months(60)).assign_coords(
        time=pd.date_range("1950", periods=60, freq="YS")
    )
    with pytest.raises(ValueError, match="two or more time steps a year"):
        mp.DiagonalVARMA(spatial=mp.Seasonal(mp.Matern())).fit(data)


def test_a_month_unlike_all_others_is_found_although_another_is_missing():
    data = fields(np.where(np.arange(12) == 7, 0.03, 3), months(600))
    model = mp.DiagonalVARMA(mp.ARMA(p=1), mp.Seasonal(mp.Unstructured()))
    with pytest.warns(mp.FitWarning, match=r"lack the season\(s\) \[1\]"):
        fit = model.fit(data.where(data.time.dt.month != 1))
    assert fit.params.season_window == 0


@pytest.mark.parametrize("start", ["1950-01-01", "1950-04-01", "1950-12-31"])
def test_quarters_are_counted_from_january(start):
    quarters = pd.date_range(start, periods=400, freq="QE" if start.endswith("31") else "QS")
    data = fields([0.02, 5, 5, 5], quarters)
    assert (data.mean("site") ** 2).groupby("time.quarter").mean().idxmax() == 1


def test_harmonics_that_the_record_cannot_pin_down_are_flagged():
    data, model = fields(np.ones(12), months(360)), mp.DiagonalVARMA(mp.ARMA(seasonal={"phi": 1}))
    summer = data.time.dt.season == "JJA"
    with pytest.warns(mp.FitWarning, match=r"cover only the seasons \[6, 7, 8\]"):
        model.fit(data.where(summer))
    with pytest.warns(mp.FitWarning, match="degenerate"):
        fit = model.fit(data.where(summer | (data.site > 0)))
    assert fit.params.sigma.isnull().values.tolist() == [True] + [False] * 9
