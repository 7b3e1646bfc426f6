"""The links between rain and temperature, and temperature's spread and extremes, in `danube`.

Usage: generator.py [defaults] [file], for a model of `ARMA`s and for models/weather_generator.py.
"""

import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from common import machine, real_data, table

import mpbayes as mp

RUNS = 20
# By statistic: how far the runs' mean may be from the record's.
TARGETS = {
    "Correlation of summer rain with the next day's maximum": "0.12",
    "Correlation of monthly rain with the monthly maximum": "0.12",
    "Correlation of monthly rain with the monthly mean": "0.12",
    "Sd of the monthly maximum, °C": "10%",
    "Sd of the monthly mean, °C": "10%",
    "Sd of the monthly minimum, °C": "10%",
    "Mean yearly lowest, °C": "1",
    "Mean yearly highest, °C": "1",
}


def anomalies(table):
    """Less three harmonics of the year."""
    angles = 2 * np.pi * np.outer(table.index.day_of_year / 365.25, [1, 2, 3])
    terms = np.column_stack([np.ones(len(table)), np.cos(angles), np.sin(angles)])
    return table - terms @ np.linalg.lstsq(terms, table, rcond=None)[0]


def statistics(weather):
    """Those of `TARGETS`, of the means over all stations. Any trend is left in."""
    areal = weather.mean("site").reset_coords(drop=True).to_dataframe().dropna()
    areal["tmean"] = (areal.tmin + areal.tmax) / 2
    daily, yearly = anomalies(areal), areal.groupby(areal.index.year)
    monthly, summer = daily.resample("MS").mean(), daily[daily.index.month.isin([6, 7, 8])]
    return [
        summer.pr.corr(daily.tmax.shift(-1, "D")),
        *(monthly.pr.corr(monthly[name]) for name in ("tmax", "tmean")),
        *monthly[["tmax", "tmean", "tmin"]].std(),
        yearly.tmin.min().mean(),
        yearly.tmax.max().mean(),
    ]


def with_defaults(weather):
    rain = mp.Margin("extended_gpd", harmonics=2, zeros=True)
    temperature = mp.ARMA(harmonics=3, variance_harmonics=2)
    temporal = {"pr": mp.ARMA(), "tmin": temperature, "tmax": temperature}
    model = mp.DiagonalVARMA(temporal, mp.Seasonal(mp.Unstructured(), window=1), {"pr": rain})
    return model.fit(weather).simulate(RUNS, seed=0)


def with_model_file(weather):
    generator = runpy.run_path(str(Path(__file__).parent.parent / "models/weather_generator.py"))
    return generator["generate"](generator["fit"](weather), RUNS, seed=0)


def judged(real, runs, target):
    allowed = abs(real) * float(target[:-1]) / 100 if target.endswith("%") else float(target)
    verdict = "" if abs(runs.mean() - real) <= allowed else " (missed)"
    return f"{runs.mean():.2f} ± {runs.std(ddof=1):.2f}{verdict}"


def report(weather, generators):
    real = statistics(weather)
    columns = {"Real": [f"{value:.2f}" for value in real], "Within": list(TARGETS.values())}
    for name, generate in generators.items():
        began = time.perf_counter()
        runs = generate(weather)
        print(f"{name}: fitted and drawn in {time.perf_counter() - began:.0f} s")
        by_run = np.array([statistics(runs.isel(member=m)) for m in range(runs.sizes["member"])])
        columns[name] = list(map(judged, real, by_run.T, TARGETS.values()))
    header = [f"Mean ± sd of {RUNS} runs", *columns]
    table(header, zip(TARGETS, *columns.values(), strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mp.FitWarning)
    print(machine(), end="\n\n")
    known = {"defaults": ("`ARMA`", with_defaults), "file": ("The model file", with_model_file)}
    danube = xr.load_dataset(real_data() / "danube/danube.nc")
    report(danube, dict(known[name] for name in sys.argv[1:] or known))
