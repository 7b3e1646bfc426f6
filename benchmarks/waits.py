"""Where people wait, each as a ratio within one run.

Usage: python benchmarks/waits.py [rain] [save] [diagnose] [start]
"""

import resource
import runpy
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import xarray as xr
from common import best_time, best_times, in_new_process, machine, real_data, scratch, table

import mpbayes as mp

HEADER = ["Work", "Time", "Beside", "Its time", "Ratio"]
_MONTHLY = """
import mpbayes as mp
tas = mp.read({0!r} + "/ipsl/tas_mon_*_r1i1*.nc", var="tas")
temporal = mp.ARMA(trend=True, harmonics=3, variance_harmonics=2, seasonal={{"phi": 1}})
mp.DiagonalVARMA(temporal, mp.Seasonal(mp.Nonstationary())).fit(tas)
"""
_STATIONS = """
import mpbayes as mp
data = mp.read({0!r} + "/noaa-tmax/tmax_wide.csv", stations={0!r} + "/noaa-tmax/stations.csv")
fit = mp.DiagonalVARMA(mp.ARMA(p=2, harmonics=2), mp.Matern()).fit(data)
fit.simulate(seed=0), fit.impute()
"""


def row(work, ours, beside, theirs):
    return [work, f"{ours:.2f} s", beside, f"{theirs:.2f} s", f"{ours / theirs:.2f}"]


def danube():
    return xr.load_dataset(real_data() / "danube/danube.nc")


def rain():
    data = danube().pr.isel(site=slice(8))
    margin = mp.Margin("extended_gpd", harmonics=2, zeros=True)
    models = [
        mp.DiagonalVARMA(mp.ARMA(p=2), mp.Matern(), margin),
        mp.DiagonalVARMA(mp.ARMA(p=2, harmonics=2, variance_harmonics=2), mp.Matern()),
    ]
    ours, plain = best_times(*(partial(model.fit, data) for model in models), repeats=2)
    return [row("Rain at 8 gauges", ours, "A Gaussian fit", plain)]


def save():
    tas = mp.read(real_data() / "ipsl/tas_mon_*_r1i1*.nc", var="tas")
    model = mp.DiagonalVARMA(mp.CoupledAR(trend=True, harmonics=3), mp.Nonstationary())
    with scratch() as folder:
        for _ in range(2):  # the first compiles
            began, fit, fitted = time.perf_counter(), model.fit(tas), time.perf_counter()
            fit.save(Path(folder) / "fit.nc")
            saving = time.perf_counter() - fitted
    return [row("`save` of a `CoupledAR` fit", saving, "The fit", fitted - began)]


def diagnose():
    generator = runpy.run_path(str(Path(__file__).parent.parent / "models/weather_generator.py"))
    data = danube()
    generator["fit"](data.isel(site=slice(3), time=slice(2000)))
    began, fit, fitted = time.perf_counter(), generator["fit"](data), time.perf_counter()
    checking = best_time(partial(fit.diagnose, data), 1)
    return [row("`diagnose` of the weather generator", checking, "The fit", fitted - began)]


def start():
    def seconds(code, cache):
        """By the clock, and of the processor."""
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        wall = in_new_process(code.format(str(real_data())), cache)[0]
        return wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    with scratch() as one, scratch() as other:
        cold, warm = (seconds(_MONTHLY, one)[1] for _ in range(2))
        second = min(seconds(_STATIONS, other)[0] for _ in range(4))
        imports = min(seconds("import pymc, xarray", other)[0] for _ in range(3))
    return [
        row("The first monthly fit, in CPU time", cold, "The second", warm),
        row("A second process on `noaa-tmax`", second, "Importing PyMC", imports),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", mp.FitWarning)
    print(machine(), end="\n\n")
    studies = [
        s for s in (rain, save, diagnose, start) if s.__name__ in sys.argv or not sys.argv[1:]
    ]
    table(HEADER, [line for study in studies for line in study()])
