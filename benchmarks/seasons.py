"""Seasons and several variables on real data, beside MESMER-M.

Usage: seasons.py [monthly] [pair] [weather]
"""

import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import peers
import xarray as xr
from common import machine, real_data, table

import mpbayes as mp

warnings.simplefilter("ignore", mp.FitWarning)
CYCLE = {"harmonics": 6, "variance_harmonics": 3}
SEASONAL = mp.ARMA(**CYCLE, seasonal={"gmt": 3}, variance_covariates="gmt")


def ipsl(run, var="tas"):
    return mp.read(real_data() / f"ipsl/*_mon_*_{run}i1*.nc", var=var)


def area_mean(field):
    return field.weighted(np.cos(np.radians(field.lat))).mean(["lat", "lon"])


def forcing(tas):
    """A cubic in time, fitted to the annual global mean."""
    annual = area_mean(tas).groupby("time.year").mean()
    smooth = np.polynomial.Polynomial.fit(annual.year, annual, 3)(annual.year.values)
    return xr.DataArray(np.repeat(smooth - smooth.mean(), 12), {"time": tas.time}, name="gmt")


def arctic_warming(tas, gmt, month):
    arctic = area_mean(tas.sel(lat=slice(66, 90)))
    own = gmt.time.dt.month == month
    return np.polyfit(gmt[own], arctic.mean(set(arctic.dims) - {"time"})[own], 1)[0]


def monthly():
    train, test = (ipsl(run, ["tas"]).tas for run in ("r1", "r2"))
    gmt, rows = forcing(train), []

    def warming(tas):
        return [f"{arctic_warming(tas, gmt, month):.1f}" for month in (1, 6)]

    for name, parts in {
        "Harmonics in the mean and sd, `Nonstationary`": (mp.ARMA(**CYCLE), mp.Nonstationary()),
        "With `seasonal` and `variance_covariates`": (SEASONAL, mp.Nonstationary()),
        "And `Seasonal`": (SEASONAL, mp.Seasonal(mp.Nonstationary())),
    }.items():
        began = time.perf_counter()
        fit = mp.DiagonalVARMA(*parts).fit(train, covariates=gmt)
        seconds = time.perf_counter() - began
        rows.append(
            [name, f"{fit.score(test):.4f}", f"{seconds:.0f} s", *warming(fit.simulate(5, seed=0))]
        )
    seconds, score = peers.mesmer_m(train, gmt.values[::12])
    rows += [
        ["MESMER-M", f"{score(test):.4f}", f"{seconds:.0f} s", "", ""],
        ["Real", "", "", *warming(test)],
    ]
    table(["IPSL monthly `tas`, r1 → r2", "Score", "Fit", "Arctic, January", "June"], rows)


def pair():
    data = ipsl("r1", ["tas", "pr"])
    data["pr"] = np.cbrt(data.pr.clip(0) * 86400)
    gmt, held, rows = forcing(data.tas), data.time.dt.year % 5 == 2, []
    for spatial in (mp.Nonstationary(), mp.Seasonal(mp.Nonstationary())):
        model, scores = mp.DiagonalVARMA(SEASONAL, spatial), []
        for each in (data.tas, data.pr, data):
            fit = model.fit(each.where(~held), covariates=gmt)
            scores.append(fit.score(each.where(held)))
        links = fit.diagnose(data, runs=2).variable_correlation.sel(
            variable="tas", variable_other="pr"
        )
        real, simulated = links.values.reshape(2, -1)
        gain, agreement = scores[2] - np.mean(scores[:2]), np.corrcoef(real, simulated)[0, 1]
        rows.append(
            [f"`{spatial}`", f"{gain:.4f}", f"{agreement:.2f}", f"{(real - simulated).std():.2f}"]
        )
    table(["IPSL `tas` and `pr`", "Gain over separate fits", "Agreement", "Rms difference"], rows)


def links_by_season(weather):
    wet, found = weather.pr > 0, {}
    for name in ("tmin", "tmax"):
        anomalies = weather[name].groupby("time.month") - weather[name].groupby("time.month").mean()
        by_season = [
            anomalies.where(kind).groupby("time.season").mean(...)
            for kind in (wet, weather.pr == 0)
        ]
        found[name] = by_season[0] - by_season[1]
    return found


def weather():
    generator = runpy.run_path(str(Path(__file__).parent.parent / "models/weather_generator.py"))
    data = mp.read(real_data() / "trentino/trentino.nc", var=["pr", "tmin", "tmax"])
    data = data.sel(time=slice("1961", "1990"))
    data = data.isel(site=data.notnull().all("time").to_dataarray().all("variable"))
    began = time.perf_counter()
    fit = generator["fit"](data)
    seconds = time.perf_counter() - began
    title = f"Wet less dry days, °C: {data.sizes['site']} stations, fitted in {seconds:.0f} s"
    runs, seasons = generator["generate"](fit, 10, seed=0), ["DJF", "MAM", "JJA", "SON"]
    rows = [
        [
            f"`{name}`, {source}",
            *(f"{value:+.2f}" for value in links_by_season(each)[name].sel(season=seasons).values),
        ]
        for name in ("tmin", "tmax")
        for source, each in {"real": data, "simulated": runs}.items()
    ]
    table([title, *seasons], rows)
    print(f"Simulated days with tmin at or above tmax: {int((runs.tmin >= runs.tmax).sum())}\n")


print(machine(), end="\n\n")
for study in [monthly, pair, weather]:
    if study.__name__ in sys.argv or len(sys.argv) == 1:
        study()
