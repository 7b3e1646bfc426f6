"""What other tools take for the same work, in seconds. Loops over sites are timed on a sample."""

import logging
import shutil
import subprocess
import time
import warnings

import numpy as np
import xarray as xr
from common import best_time, scratch


def floor(data):
    """One NumPy pass: three lagged products, a real FFT and its two spectral products."""
    x = data.values
    for lag in range(3):
        np.einsum("tij,tij->ij", x[lag:], x[: len(x) - lag])
    waves = np.fft.rfft(x).view(float)
    np.einsum("tij,tij->ij", waves, waves)
    np.einsum("tij,tij->ij", waves[:, 1:], waves[:, :-1])


def _sample(data, count):
    series = data.values.reshape(data.sizes["time"], -1).T
    return np.random.default_rng(0).choice(series, count, replace=False), len(series) / count


def _loop(fit, data, count):
    chosen, factor = _sample(data, count)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peers' own notes, such as on starting values
        fit(chosen[0])
        began = time.perf_counter()
        for y in chosen:
            fit(y)
    return (time.perf_counter() - began) * factor


def statsmodels(data, p, q):
    from statsmodels.tsa.arima.model import ARIMA

    return _loop(lambda y: ARIMA(y, order=(p, 0, q), trend="ct").fit(), data, 100)


def statsforecast(data, p, q):
    from statsforecast.models import ARIMA

    return _loop(lambda y: ARIMA(order=(p, 0, q), include_drift=True).fit(y), data, 200)


def r_arima(data, p, q):
    if not shutil.which("Rscript"):
        raise ModuleNotFoundError(name="R")
    chosen, factor = _sample(data, 1000)
    with scratch() as folder:
        np.savetxt(f"{folder}/y.txt", chosen)
        code = (
            f"y <- as.matrix(read.table('{folder}/y.txt')); t <- seq_len(ncol(y)); "
            f"one <- function(i) try(arima(y[i, ], c({p}, 0, {q}), xreg = t), TRUE); "
            "invisible(lapply(1:5, one)); cat(system.time(lapply(seq_len(nrow(y)), one))[3])"
        )
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True)
    return float(done.stdout) * factor


def _arma_model(length, p, q):
    """One site's PyMC model. It has the exact likelihood, as the others do."""
    import pymc as pm

    import mpbayes as mp
    from mpbayes.temporal.kernels.stationary import Stationary

    logging.getLogger("pymc").setLevel(logging.ERROR)
    with pm.Model() as model:
        y, steps = pm.Data("y", np.zeros(length)), np.linspace(-1, 1, length)
        mean = y.mean() + pm.Flat("mu") + pm.Flat("trend") * steps
        # Unconstrained, L-BFGS-B's first step leaves the stationary region, and it stops there.
        phi, theta = (
            pm.Flat(name, shape=n, transform=Stationary(n, sign)) if n else ()
            for name, n, sign in [("phi", p, 1), ("theta", q, -1)]
        )
        mp.ARMASeries("observed", mean, pm.HalfFlat("sigma"), phi, theta, observed=y)
    return model


def find_map(data, p, q):
    import loops

    chosen, factor = _sample(data, 5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC's notes on its future defaults
        seconds, _ = loops.by_find_map(loops.reused(_arma_model(chosen.shape[1], p, q)), chosen)
    return seconds * len(chosen) * factor


def compiled_loop(data, p, q):
    import loops

    chosen, factor = _sample(data, 200)
    return loops.by_scipy(_arma_model(chosen.shape[1], p, q), chosen)[0] * len(chosen) * factor


def gpboost(innovations, kappa, neighbors):
    """A Matérn of fixed smoothness with a nugget, each step an independent cluster."""
    import gpboost as gpb

    steps, sites = innovations.shape
    began = time.perf_counter()
    model = gpb.GPModel(
        gp_coords=np.tile(np.column_stack([innovations.x, innovations.y]), (steps, 1)),
        cluster_ids=np.repeat(np.arange(steps), sites),
        cov_function="matern",
        cov_fct_shape=kappa,
        gp_approx="vecchia",
        num_neighbors=neighbors,
    )
    model.fit(y=innovations.values.ravel())
    return time.perf_counter() - began


def mesmer_covariance(innovations, lat, lon, radii, folds):
    """MESMER's tapered covariance of (sample, cell) values, at the radius that it picks."""
    import mesmer

    distances = mesmer.geospatial.geodist_exact(*(xr.DataArray(a, dims="cell") for a in (lon, lat)))
    tapers = mesmer.stats.gaspari_cohn_correlation_matrices(distances, radii)
    data = xr.DataArray(innovations, dims=("sample", "cell"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # its notes on singular candidates
        return mesmer.stats.find_localized_empirical_covariance(
            data, xr.ones_like(data[:, 0]), tapers, "sample", k_folds=folds
        )


def mesmer(data, members):
    """Fitting a trend, an AR(1) and a covariance; then drawing runs of the variability."""
    from mesmer import stats

    began = time.perf_counter()
    cells = data.stack(cell=["lat", "lon"], create_index=False)
    trend, predictors = stats.LinearRegression(), {"time": cells["time"].astype(float)}
    trend.fit(predictors, cells, dim="time")
    residuals = trend.residuals(predictors, cells)
    ar = stats.fit_auto_regression(residuals, "time", lags=1)
    radii = range(1500, 9001, 500)
    found = mesmer_covariance(residuals.values, cells.lat.values, cells.lon.values, radii, 5)
    covariance = stats.adjust_covariance_ar1(found.localized_covariance, ar.coeffs)
    fitting = time.perf_counter() - began
    options = {"time": data.sizes["time"], "realisation": members, "seed": 0, "buffer": 20}
    return fitting, best_time(
        lambda: stats.draw_auto_regression_correlated(ar, covariance, **options), 2
    )


def mesmer_whole(runs, radii, members=20):
    """MESMER's runs and seconds: a global AR, each cell's response to it, and local AR(1)s."""
    from mesmer import stats

    began = time.perf_counter()
    cells = runs.stack(cell=["lat", "lon"], create_index=False)
    mean = cells.weighted(np.cos(np.radians(cells.lat))).mean("cell")
    order = int(np.nanmedian([stats.select_ar_order(run, "time", maxlag=12) for run in mean]))
    globe = stats.fit_auto_regression(mean, "time", lags=max(order, 1)).mean("member")
    samples = [a.stack(sample=["member", "time"], create_index=False) for a in (mean, cells)]
    response = stats.LinearRegression()
    response.fit({"variability": samples[0]}, samples[1], dim="sample")
    residuals = response.residuals({"variability": mean}, cells)
    ar = stats.fit_auto_regression(residuals, "time", lags=1).mean("member")
    values = residuals.transpose(..., "cell").values.reshape(-1, cells.sizes["cell"])
    found = mesmer_covariance(values, cells.lat.values, cells.lon.values, radii, 3)
    covariance = stats.adjust_covariance_ar1(found.localized_covariance, ar.coeffs)
    seconds = time.perf_counter() - began
    options = {"time": runs.sizes["time"], "realisation": members, "buffer": 20}
    variability = stats.draw_auto_regression_uncorrelated(globe, seed=0, **options).samples
    local = stats.draw_auto_regression_correlated(ar, covariance, seed=1, **options).samples
    drawn = response.predict({"variability": variability}).prediction + local
    shaped = drawn.transpose("realisation", "time", "cell").values.reshape(-1, *runs.shape[1:])
    return xr.DataArray(shaped, {"lat": runs.lat}, runs.dims), seconds


def mesmer_x(maxima, forcing):
    """MESMER-X's GEV, whose location follows a forcing: its seconds, and its law at a forcing."""
    from mesmer import distrib
    from scipy import stats

    cells = maxima.stack(gridpoint=["lat", "lon"], create_index=False).rename(time="sample")
    inputs = {"gmt": forcing.rename(time="sample")}, cells, xr.ones_like(cells[:, 0], float)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        formula = distrib.Expression("genextreme(loc=c1 + c2 * __gmt__, scale=c3, c=c4)", "gev")
        model = distrib.ConditionalDistribution(formula)
        model.fit(*inputs, model.find_first_guess(*inputs), on_failed_fit="ignore")
    seconds = time.perf_counter() - began
    c1, c2, c3, c4 = (model.coefficients[f"c{k}"].values for k in range(1, 5))
    return seconds, lambda new: stats.genextreme(c4, c1 + c2 * new.values[:, None], c3)


def mesmer_m(monthly, forcing):
    """MESMER-M, on each cell's regression on an annual forcing: its seconds, and its score."""
    import mesmer
    from mesmer import stats
    from scipy.stats import multivariate_normal

    def cells(data):
        return data.stack(cell=["lat", "lon"], create_index=False)

    values, began = cells(monthly), time.perf_counter()
    yearly = values.resample(time="YS").mean()
    line = np.polyfit(forcing, yearly, 1)
    yearly = yearly.copy(data=np.outer(forcing, line[0]) + line[1] - yearly.mean("time").values)
    level = values.mean("time")
    harmonics, shapes = stats.HarmonicModel(), stats.YeoJohnsonTransformer("logistic")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        harmonics.fit(yearly, values - level)
        mean = harmonics.predict(yearly, values.time) + level
        powers = shapes.fit(yearly, values - mean)

        def normal(data):
            return shapes.transform(yearly, data - mean, powers).transformed.transpose("time", ...)

        ar, errors = stats.fit_auto_regression_monthly(normal(values))
        distances = mesmer.geospatial.geodist_exact(values.lon, values.lat)
        tapers = stats.gaspari_cohn_correlation_matrices(distances, range(1500, 9001, 500))
        weights = xr.ones_like(errors.isel(cell=0, drop=True))
        found = stats.find_localized_empirical_covariance_monthly(
            errors, weights, tapers, "time", k_folds=30
        )
    seconds = time.perf_counter() - began

    def score(other):
        x, nudged = (normal(cells(other) + nudge).values for nudge in (0, 1e-6))
        month, total = other.time.dt.month.values[1:], np.log((nudged - x)[1:] / 1e-6).sum()
        for k in range(1, 13):
            own, now = ar.sel(month=k), np.flatnonzero(month == k) + 1
            law = multivariate_normal(cov=found.localized_covariance.sel(month=k).values)
            total += law.logpdf(x[now] - own.intercept.values - own.slope.values * x[now - 1]).sum()
        return total / x[1:].size

    return seconds, score


def mesmer_monthly(runs, forcing, members):
    """MESMER's years, and MESMER-M's months on them: (member, time, lat, lon) runs, one by one.

    MESMER-M is fitted to the first of ``runs``. ``forcing`` has a value for each year.
    """
    import mesmer
    from mesmer import stats

    def cells(data):
        return data.stack(cell=["lat", "lon"], create_index=False)

    level, radii = runs.mean(["member", "time"]), range(1500, 9001, 500)
    years = (runs - level).resample(time="YS").mean().transpose(*runs.dims)
    slope, start = np.polyfit(forcing, cells(years.mean("member")), 1)
    forced = (np.outer(forcing, slope) + start).reshape(years.shape[1:])
    drawn = mesmer_whole(years - forced, radii, members)[0].values + forced
    months, yearly = cells((runs - level)[0]), cells(years[0])
    harmonics, shapes = stats.HarmonicModel(), stats.YeoJohnsonTransformer("logistic")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        harmonics.fit(yearly, months)
        rest = months - harmonics.predict(yearly, months.time)
        powers = shapes.fit(yearly, rest)
        normal = shapes.transform(yearly, rest, powers).transformed.transpose("time", ...)
        ar, errors = stats.fit_auto_regression_monthly(normal)
        distances = mesmer.geospatial.geodist_exact(months.lon, months.lat)
        tapers = stats.gaspari_cohn_correlation_matrices(distances, radii)
        weights = xr.ones_like(errors.isel(cell=0, drop=True))
        found = stats.find_localized_empirical_covariance_monthly(
            errors, weights, tapers, "time", k_folds=5
        )
    options = {"time": months.time, "n_realisations": members, "seed": 2, "buffer": 20}
    noise = stats.draw_auto_regression_monthly(ar, found.localized_covariance, **options).samples
    for k, own in enumerate(drawn):
        given = yearly.copy(data=own.reshape(yearly.shape))
        rest = shapes.inverse_transform(given, noise.isel(realisation=k), powers).inverted
        run = (harmonics.predict(given, months.time) + rest).transpose("time", "cell")
        yield runs[:1].copy(data=run.values.reshape(1, *runs.shape[1:])) + level
