"""Spatial models and MESMER's tapered covariance, on climate runs that none was fitted to.

All share one temporal fit, so the rows differ in their innovation model alone.
Usage: emulators.py [pcm] [ipsl] [ocean] [iris] [size]
"""

import sys
import threading
import time
import warnings
from dataclasses import replace

import numpy as np
import psutil
from common import in_new_process, machine, real_data, table
from peers import mesmer_covariance

import mpbayes as mp
from mpbayes.spatial.dense import DenseLaw
from mpbayes.varma.diagnostics import diagnose
from mpbayes.varma.fit import trained_of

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


def mesmer_law(fit, radii, folds):
    """MESMER's covariance of the same innovations, at the radius that its own search picks."""
    trained = trained_of(fit)
    space, used = trained.layout.space, trained.process.active
    values = trained.innovations("benchmark")[0][:, used]
    lat, lon = (space.along_sites(role)[used] for role in ("lat", "lon"))
    found = mesmer_covariance(values, lat, lon, radii, folds)
    return DenseLaw(used, found.localized_covariance.values), float(found.localization_radius)


def contest(title, temporal, train, test, radii, folds=5, covariates=(None, None), skip=()):
    def fitted(spatial):
        model = mp.DiagonalVARMA(temporal, spatial)
        return model.fit(train, covariates=covariates[0], progressbar=False)

    baseline = fitted(mp.Independent())
    trained = trained_of(baseline)
    held_out = trained.held_out(test, covariates[1])

    def row(name, process, seconds, peak):
        found = diagnose(process, trained.layout.space, *held_out, runs=10, seed=0)
        gain = float(found.score) - trained.process.score(*held_out)
        real, simulated = found.global_innovation_sd.values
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
            rows.append(row(name, trained_of(fit).process, *cost))
    if radii:
        (law, radius), *cost = measured(lambda: mesmer_law(baseline, radii, folds))
        rows.append(
            row(f"MESMER, radius {radius:,.0f} km", replace(trained.process, spatial=law), *cost)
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
for study in [pcm, ipsl, ocean, iris, size]:
    if study.__name__ in sys.argv or len(sys.argv) == 1:
        study()
