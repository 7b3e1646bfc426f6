"""Spatial models and MESMER's tapered covariance, on climate runs that none was fitted to.

In the first four, the rows share one temporal model, and differ in their innovations alone.
Usage: emulators.py
    [pcm] [ipsl] [ocean] [iris] [short] [memory] [forecasts] [drift] [elevation] [size]
"""

import sys
import threading
import time
import warnings
from dataclasses import replace

import numpy as np
import psutil
from common import in_new_process, machine, real_data, table
from peers import mesmer_covariance, mesmer_whole

import mpbayes as mp
from mpbayes.spatial.dense import DenseLaw
from mpbayes.varma.density import score
from mpbayes.varma.fit import emulator_of

MODELS = {
    "`AxiallySymmetric()`": mp.AxiallySymmetric(),
    '`AxiallySymmetric(coherence="latitude")`': mp.AxiallySymmetric(coherence="latitude"),
    "`Matern()`": mp.Matern(),
    "`Nonstationary()`": mp.Nonstationary(),
}
warnings.simplefilter("ignore", mp.FitWarning)


def measured(work):
    """The result, its seconds, and the process's peak memory meanwhile, in MB."""
    process, done, sizes = psutil.Process(), threading.Event(), []

    def watch():
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    watcher, began = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        return work(), time.perf_counter() - began, max(sizes, default=0) / 1e6
    finally:
        done.set()
        watcher.join()


class Covariance(DenseLaw):
    def __post_init__(self):
        """MESMER's matrix need not have a unit diagonal."""


def mesmer_law(fit, radii, folds):
    """MESMER's covariance of the same innovations, at the radius that its own search picks."""
    emulator = emulator_of(fit)
    space, used = emulator.layout.space, emulator.process.active
    values = emulator.innovations("benchmark")[0][:, used]
    lat, lon = (space.along_sites(role)[used] for role in ("lat", "lon"))
    found = mesmer_covariance(values, lat, lon, radii, folds)
    return Covariance(used, found.localized_covariance.values), float(found.localization_radius)


def contest(title, temporal, train, test, radii, folds=5, covariates=(None, None), skip=()):
    def fitted(spatial):
        model = mp.DiagonalVARMA(temporal, spatial)
        return model.fit(train, covariates=covariates[0], progressbar=False)

    baseline = fitted(mp.Independent())
    emulator = emulator_of(baseline)
    panel, times = emulator.held_out(test, covariates[1])
    area, sd = emulator.layout.space.area * emulator.process.active, emulator.process.temporal.sigma

    def spread(innovations):
        return np.sqrt(np.mean((np.nan_to_num(innovations * sd) @ area) ** 2))

    def row(name, process, seconds, peak):
        gain = score(process, panel.values, times) - score(emulator.process, panel.values, times)
        real = spread(process.whiten(panel.values, times)[0][:, process.temporal.lags :])
        simulated = spread(process.noise(np.random.default_rng(0), np.zeros(2000, int)))
        return [
            name,
            f"{gain:.3f}",
            f"{simulated / real:.2f}",
            f"{seconds:.1f} s",
            f"{peak:,.0f} MB",
        ]

    rows = []
    for name, spatial in MODELS.items():
        if type(spatial) not in skip:
            fit, *cost = measured(lambda spatial=spatial: fitted(spatial))
            rows.append(row(name, emulator_of(fit).process, *cost))
    if title == "pcm":
        model = mp.DiagonalVARMA(replace(temporal, pool="phi"), mp.Nonstationary())
        fit, *cost = measured(lambda: model.fit(train, progressbar=False))
        rows.append(row('with `ARMA(pool="phi")`', emulator_of(fit).process, *cost))
    if radii:
        (law, radius), *cost = measured(lambda: mesmer_law(baseline, radii, folds))
        rows.append(
            row(f"MESMER, radius {radius:,.0f} km", replace(emulator.process, spatial=law), *cost)
        )
    table([title, "Score above `Independent()`", "Global-mean sd ratio", "Fit", "Memory"], rows)


def pcm():
    files = sorted((real_data() / "pcm").glob("*.nc"))
    radii = [1500, 2000, 2500, 3000]
    contest(
        "pcm",
        mp.ARMA(p=2, trend=True),
        mp.read(files[:3]),
        mp.read(files[3]),
        radii,
        3,
        skip=[mp.Matern],
    )


def global_mean(data):
    """A smooth forcing: the area mean, under a running mean of 21 years."""
    lat, lon = data.dims[-2:]
    mean = data.weighted(np.cos(np.radians(data[lat]))).mean([lat, lon])
    return mean.rolling(time=21, center=True, min_periods=1).mean().rename("forcing")


def ipsl():
    runs = mp.read(real_data() / "ipsl/tas_ann_*.nc")
    train, test = (runs.isel(member=k, drop=True) for k in (0, 1))
    forcing = global_mean(train), global_mean(test)
    contest(
        "IPSL tas, r1 → r2", mp.ARMA(p=1), train, test, range(1500, 9001, 500), covariates=forcing
    )


def ocean():
    flux = mp.read(real_data() / "ipsl/hfds_*.nc")
    radii, skip = range(1500, 9001, 500), [mp.AxiallySymmetric]
    contest(
        "IPSL hfds, masked, last 45 years", mp.ARMA(p=1), flux[:120], flux[120:], radii, skip=skip
    )


def iris():
    import iris_sample_data

    a1b, e1 = (mp.read(f"{iris_sample_data.path}/{s}_north_america.nc") for s in ("A1B", "E1"))
    e1 = e1.sel(time=slice("2000", None))  # before that, the two share one history
    forcing, skip = (global_mean(a1b), global_mean(e1)), [mp.AxiallySymmetric]
    contest(
        "iris, A1B → E1",
        mp.ARMA(p=1),
        a1b,
        e1,
        range(500, 3001, 250),
        covariates=forcing,
        skip=skip,
    )


def fitted(temporal, spatial, data):
    return mp.DiagonalVARMA(temporal, spatial).fit(data, progressbar=False)


def short():
    files = sorted((real_data() / "pcm").glob("*.nc"))
    first, last = mp.read(files[0]), mp.read(files[3])
    rain, rows = mp.read(real_data() / "cesm-log-precip/log_pr.nc"), []
    for count in (8, 10, 20, 40, 80):
        rows.append([count])
        for train, test in [(first[:count], last[:count]), (rain[:count], rain[-18:])]:
            learnt, alone = (
                fitted(mp.ARMA(p=0), spatial, train).score(test)
                for spatial in (mp.Nonstationary(), mp.Independent())
            )
            rows[-1].append(f"{learnt - alone:.2f}")
    table(["Fields", "PCM, 57 → 61", "CESM log precipitation, last 18"], rows)


def memory():
    runs = mp.read(sorted((real_data() / "pcm").glob("*.nc")))
    runs = (runs - runs.mean("member")).astype(float)

    def row(name, data, seconds=None):
        mean = data.weighted(np.cos(np.radians(data.lat))).mean(["lat", "lon"])
        x = (mean - mean.mean()).transpose("member", "time").values
        lags = [f"{np.mean(x[:, lag:] * x[:, :-lag]) / x.var():.2f}" for lag in (1, 2)]
        return [name, *lags, f"{x.std():.3f}", f"{seconds:.0f} s" if seconds else ""]

    rows = [row("PCM itself", runs)]
    for temporal in (mp.ARMA(), mp.CoupledAR()):
        fit, seconds, _ = measured(lambda t=temporal: fitted(t, mp.Nonstationary(), runs))
        rows.append(row(f"`{temporal}`", fit.simulate(20, seed=0), seconds))
    rows.append(row("MESMER, with its global variability", *mesmer_whole(runs, [1500, 2000, 2500])))
    table(["Global mean", "Lag 1", "Lag 2", "Sd, K", "Fit"], rows)


def forecasts():
    folder, rows = real_data() / "noaa-tmax", []
    data = mp.read(folder / "tmax_wide.csv", stations=folder / "stations.csv")
    for temporal in (mp.ARMA(harmonics=2), mp.CoupledAR(harmonics=2)):
        emulator = emulator_of(fitted(temporal, mp.Independent(), data[:1096]))
        panel, times = emulator.held_out(data[1096:], None)
        errors = np.prod(emulator.process.temporal.whiten(panel.values[0], times), axis=0)[1:]
        rows.append([f"`{temporal}`", f"{np.sqrt(np.nanmean(errors**2)):.2f}"])
    table(["noaa-tmax, fourth year", "One-day RMSE, °F"], rows)


def drift():
    """How the warning and `cross_validate` see a reanalysis."""
    data = mp.read(real_data() / "awkward/hgt.nc")[1:]
    models = [mp.DiagonalVARMA(mp.ARMA(p=0), s) for s in (mp.Independent(), mp.Nonstationary())]
    with warnings.catch_warnings():
        warnings.simplefilter("always", mp.FitWarning)
        models[1].fit(data, progressbar=False)
    print(mp.cross_validate(models, data, progressbar=False)[["score", "behind"]], end="\n\n")


def elevation():
    rows = []
    for name in ("tmin", "tmax"):
        data = mp.read(real_data() / "trentino/trentino.nc", var=name).sel(
            time=slice("1988", "1990")
        )
        data = data[:, data.notnull().mean("time") > 0.9]
        folds, errors = np.random.default_rng(0).permutation(data.shape[1]) % 5, {}
        for out in (folds == fold for fold in range(5)):
            fit = fitted(mp.ARMA(harmonics=2), mp.Matern(), data[:, ~out])
            for used in ((), ("elevation",)):
                found = fit.predict(data[:, out], site_covariates=used)
                pair = (found.expected - data[:, out]).values.ravel(), found.sd.values.ravel()
                errors.setdefault(used, []).append(np.array(pair)[:, ~np.isnan(pair[0])])
        rows.append([f"{name}, {data.shape[1]} stations"])
        for error, sd in map(np.hstack, errors.values()):
            rows[-1] += [
                f"{np.sqrt(np.mean(error**2)):.2f}",
                f"{np.mean(abs(error) < 1.96 * sd):.1%}",
            ]
    table(["Trentino, five folds", "RMSE, °C", "95% cover", "With elevation", "95% cover"], rows)


def size():
    code = (
        "import time, mpbayes as mp\n"
        "from mpbayes.demo import MODEL, true_parameters\n"
        "data = MODEL.simulate(true_parameters(192, 288), time=95, seed=1)\n"
        "fit = mp.DiagonalVARMA(MODEL.temporal, mp.Nonstationary()).fit(data)\n"
        "assert (fit.status.spatial == 'converged').all()"
    )
    seconds, peak = in_new_process(code)
    print(f"Nonstationary at 95 × 192 × 288, start to end: {seconds:.0f} s, {peak:,.0f} MB")


print(machine(), end="\n\n")
for study in [pcm, ipsl, ocean, iris, short, memory, forecasts, drift, elevation, size]:
    if study.__name__ in sys.argv or len(sys.argv) == 1:
        study()
