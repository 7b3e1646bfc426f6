"""Rain on the scales that matter: simulated over real, for three networks.

Usage: python benchmarks/rain.py [danube] [trentino] [safran]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import real_data

import mpbayes as mp

RUNS = 20


def network(name):
    if name == "safran":
        cells = mp.read(real_data() / "safran/*.nc", var="pr")
        return cells.isel({dim: slice(None, None, 6) for dim in cells.dims if dim != "time"})
    rain = mp.read(real_data() / name / "*.nc", var="pr").sel(
        time=slice("1961", "1990") if name == "trentino" else slice(None)
    )
    return rain.isel(site=rain.notnull().all("time")) if name == "trentino" else rain


def spells(marks):
    """The lengths of the runs of True in each column."""
    edges = np.diff(np.pad(marks.T.reshape(-1, len(marks)) * 1, [(0, 0), (1, 1)]).ravel())
    return np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)


def statistics(values, dates):
    """Of (time, site) values."""
    wet, pairs = values > 0, np.triu_indices(values.shape[1], 1)
    area = pd.Series(np.nanmean(values, axis=1), dates)
    high = 1.0 * (values > np.nanquantile(values, 0.99, axis=0))
    months = area.resample("MS").sum()
    return {
        "dry spell": spells(values == 0).mean(),
        "wet spell": spells(wet).mean(),
        "correlation of wet days": np.corrcoef(wet.T)[pairs].mean(),
        "dry everywhere": (~wet).all(axis=1).mean(),
        "yearly maximum, 1 day": area.resample("YS").max().mean(),
        "yearly maximum, 5 days": area.rolling(5).sum().resample("YS").max().mean(),
        "sd of months": (months - months.groupby(months.index.month).transform("mean")).std(),
        "sd of years": area.resample("YS").sum().std(),
        "joint 99%": (high.T @ high / high.sum(axis=0))[pairs].mean(),
        "99% areal dry spell": np.quantile(spells(area.values < 1), 0.99),
    }


def models():
    def margin(weight="auto"):
        return mp.Margin("extended_gpd", harmonics=2, zeros=True, amount_weight=weight)

    return {
        "one field": mp.DiagonalVARMA(mp.ARMA(p=2), mp.Matern(), margin(1)),
        "ARMA": mp.DiagonalVARMA(mp.ARMA(p=2), mp.Matern(), margin()),
        "CoupledAR": mp.DiagonalVARMA(mp.CoupledAR(p=2), mp.Matern(), margin()),
    }


def table(name):
    rain = network(name).transpose("time", ...)
    values, dates = rain.values.reshape(len(rain), -1), rain.indexes["time"]
    columns = {"real": (real := pd.Series(statistics(values, dates)))}
    for label, model in models().items():
        start = time.perf_counter()
        fit = model.fit(rain, progressbar=False)
        seconds = time.perf_counter() - start
        runs = fit.simulate(RUNS, seed=0).values.reshape(RUNS, *values.shape)
        found = pd.DataFrame([statistics(run + 0 * values, dates) for run in runs]) / real
        weight = float(fit.params["margin_amount_weight"])
        columns[label] = pd.concat([found.mean(), pd.Series({"weight": weight, "s": seconds})])
    columns["sd of a run"] = found.std()
    return pd.DataFrame(columns).loc[columns["ARMA"].index]


if __name__ == "__main__":
    warnings.simplefilter("ignore", mp.FitWarning)
    for name in sys.argv[1:] or ["danube", "trentino", "safran"]:
        print(name, table(name).round(2).to_string(), sep="\n", flush=True)
