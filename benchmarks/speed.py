"""mpbayes beside its peers, in one run. A peer that is not installed is left out, with a note.

Usage: speed.py [floors] [temporal] [matern] [emulator] [start] [scaling]
"""

import sys
import time
import tracemalloc
import warnings
from functools import cache, partial

import numpy as np
import peers
from common import (
    best_time,
    best_times,
    in_new_process,
    machine,
    scattered,
    scratch,
    table,
)

import mpbayes as mp
from mpbayes.demo import MODEL, true_parameters
from mpbayes.spatial import neighbors

warnings.simplefilter("ignore", mp.FitWarning)  # some MA roots end on the boundary
HEADER = ["Work", "mpbayes", "Peer", "Its time", "Its time over ours"]
LOOPS = {
    "statsmodels": peers.statsmodels,
    "statsforecast": peers.statsforecast,
    "R's `arima`": peers.r_arima,
    "`pm.find_MAP` loop": peers.find_map,
    "SciPy on one compiled PyMC model": peers.compiled_loop,
}


def shown(number):
    return f"{number:,.0f}" if number >= 100 else f"{number:#.3g}"


def beside(work, ours, name, peer):
    try:
        theirs = peer()
    except ModuleNotFoundError as error:
        return [work, f"{shown(ours)} s", name, f"{error.name} is not installed", ""]
    return [work, f"{shown(ours)} s", name, f"{shown(theirs)} s", f"{shown(theirs / ours)}×"]


def globe(steps=95, lats=192, lons=288):
    return MODEL.simulate(true_parameters(lats, lons), time=steps, seed=1)[0].rename("tas")


def temporal():
    truth, rows = true_parameters(192, 288).isel(ar_lag=0, drop=True).assign(theta=0.3), []
    arma = mp.DiagonalVARMA(mp.ARMA(p=1, q=1, trend=True))
    for work, model, data in [
        ("AR(2) with trend", mp.DiagonalVARMA(MODEL.temporal), globe()),
        ("ARMA(1,1) with trend", arma, arma.simulate(truth, time=95, seed=1)[0]),
    ]:
        ours = best_time(partial(model.fit, data, progressbar=False), 3)
        for name, loop in LOOPS.items():
            orders = model.temporal.p, model.temporal.q
            rows.append(beside(work, ours, name, partial(loop, data, *orders)))
    table(HEADER, rows)


def floors():
    data = globe()
    fit, rng = MODEL.fit(data), np.random.default_rng(0)
    gappy = data.where(rng.random(data.shape) > 0.01)
    learnt = mp.DiagonalVARMA(MODEL.temporal, mp.Nonstationary())

    def afresh():
        neighbors._conditioning_sets.cache_clear()  # noqa: SLF001
        learnt.fit(data, progressbar=False)

    def against_floor(work, repeats):
        return best_times(work, lambda: peers.floor(data), repeats=repeats)

    pairs = {
        "Three stages": against_floor(lambda: MODEL.fit(data, progressbar=False), 10),
        "With 1% missing": against_floor(lambda: MODEL.fit(gappy, progressbar=False), 3),
        "AR(2) with `Nonstationary`": against_floor(afresh, 3),
        "Three stages and `stderr()`": against_floor(lambda: MODEL.fit(data).stderr(), 1),
        "Drawing one member": best_times(fit.simulate, lambda: rng.standard_normal(data.shape)),
    }
    rows = [[k, f"{shown(a)} s", f"{shown(b)} s", f"{a / b:.1f}×"] for k, (a, b) in pairs.items()]
    table(["Work", "mpbayes", "Floor", "Ours over the floor"], rows)


def matern():
    model = mp.DiagonalVARMA(spatial=mp.Matern(kappa=1.5, neighbors=30))
    data, rows = scattered(20_000, model.spatial)[0], []
    model.fit(data[:, :200])
    began = time.perf_counter()
    fit = model.fit(data, progressbar=False)
    ours, innovations = time.perf_counter() - began, fit.residuals[1:]
    for steps in (1, 2):
        peer = partial(peers.gpboost, innovations[:steps], 1.5, 30)
        rows.append(beside("Matérn, 20,000 × 100", ours, f"GPBoost, on {steps} of the steps", peer))
    table(HEADER, rows)


def emulator():
    data = globe(95, 36, 72)
    model = mp.DiagonalVARMA(mp.ARMA(p=1, trend=True), mp.Nonstationary())
    fit = model.fit(data)
    ours = best_time(lambda: model.fit(data), 2), best_time(lambda: fit.simulate(100))
    theirs = cache(lambda: peers.mesmer(data, 100))
    works = ["Fitting 95 × 36 × 72", "Drawing 100 members"]
    table(HEADER, [beside(works[k], ours[k], "MESMER", lambda k=k: theirs()[k]) for k in (0, 1)])


def start():
    with scratch() as folder:
        globe().to_netcdf(f"{folder}/first.nc")
        globe(120, 160, 280).to_netcdf(f"{folder}/other.nc")
        script = (
            "import mpbayes as mp\n"
            "model = mp.DiagonalVARMA(mp.ARMA(p=2, trend=True), mp.AxiallySymmetric())\n"
            f"model.fit(mp.read({folder!r} + '/{{}}.nc')).save({folder!r} + '/fit.nc')"
        )
        command = "import sys; from mpbayes.cli import run; sys.argv[1:] = {!r}; run()"
        flags = ["fit", f"{folder}/first.nc", "-p", "2", "--trend", "-o", f"{folder}/fit.nc"]
        rows = []
        for work, code, repeats in [
            ("`import mpbayes`", "import mpbayes", 3),
            ("`mpbayes --help`", command.format(["--help"]), 3),
            ("A script that reads, fits and saves; empty cache", script.format("first"), 1),
            ("The same in a second process", script.format("first"), 3),
            ("The same on 120 × 160 × 280", script.format("other"), 3),
            ("`mpbayes fit`", command.format(flags), 3),
        ]:
            seconds, peak = sorted(in_new_process(code, f"{folder}/cache") for _ in range(repeats))[
                repeats // 2
            ]
            rows.append([work, f"{shown(seconds)} s", f"{peak:,.0f} MB"])
    table(["A new process, start to end", "Time", "Memory"], rows)


def scaling():
    def cost(*size):
        """Of the fit alone: its time, and the peak of what it allocates."""
        data = globe(*size)
        seconds = best_time(lambda: MODEL.fit(data, progressbar=False), 3)
        tracemalloc.start()
        MODEL.fit(data, progressbar=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak / 1e6])

    sizes = {
        "95 × 192 × 288": (95, 192, 288),
        "10× the sites": (95, 576, 960),
        "10× the steps": (950, 192, 288),
    }
    costs = {name: cost(*size) for name, size in sizes.items()}
    base = next(iter(costs.values()))
    rows = [
        [name, f"{shown(c[0])} s", f"{c[1]:,.0f} MB", *(f"{ratio:.1f}×" for ratio in c / base)]
        for name, c in costs.items()
    ]
    table(["Three stages", "Time", "Memory", "Time ratio", "Memory ratio"], rows)


print(machine(), end="\n\n")
for study in [floors, temporal, matern, emulator, start, scaling]:
    if study.__name__ in sys.argv or len(sys.argv) == 1:
        study()
