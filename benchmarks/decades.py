"""The spread of yearly and ten-year means over regions, in IPSL's monthly temperature.

Usage: decades.py [one] [both], for fits to one member and to both.
"""

import sys
import time
import warnings

import numpy as np
import peers
import xarray as xr
from common import machine, real_data, table
from numpy.lib.stride_tricks import sliding_window_view

import mpbayes as mp

warnings.simplefilter("ignore", mp.FitWarning)
PAIRS = 20
REGIONS = {  # south, north, west, east
    "Globe": (-90, 90, -180, 180),
    "Arctic": (66, 90, -180, 180),
    "Europe": (35, 70, -10, 40),
    "North Atlantic": (20, 65, -60, -10),
    "Niño": (-5, 5, -170, -120),
}
MEAN = {
    "harmonics": 6,
    "variance_harmonics": 3,
    "seasonal": {"gmt": 3},
    "variance_covariates": "gmt",
}
MODELS = {
    "`ARMA`": mp.ARMA(**MEAN),
    "`CoupledAR(spans=())`": mp.CoupledAR(**MEAN, spans=()),
    "`CoupledAR`": mp.CoupledAR(**MEAN),
}


def yearly_means(runs):
    """(member, year, region)"""
    lat, lon, means = runs.lat, (runs.lon + 180) % 360 - 180, []
    for south, north, west, east in REGIONS.values():
        inside = (lat >= south) & (lat <= north) & (lon >= west) & (lon <= east)
        weights = np.cos(np.radians(lat)) * inside
        means.append(runs.weighted(weights).mean(["lat", "lon"]).transpose("member", "time"))
    return np.stack(means, axis=-1).reshape(runs.sizes["member"], -1, 12, len(REGIONS)).mean(axis=2)


def cubic(years):
    """The least-squares cubic in time of (…, year, region) series."""
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, years.shape[-2]), 4))[0]
    return basis @ basis.T @ years


def spreads(years):
    """(statistic, pair, region): mean squares about the one cubic that fits a pair of runs."""
    pairs = years.reshape(-1, 2, *years.shape[1:])
    pairs = pairs - cubic(pairs.mean(axis=1, keepdims=True))
    running = sliding_window_view(pairs, 10, axis=2).mean(axis=-1)
    return np.array(
        [(means**2).mean(axis=(1, 2)) for means in (pairs, running, running[:, :, ::10])]
    )


def ratios(runs, observed):
    kinds = ["Years", "Ten years, running", "Ten years, end to end"]
    for kind, ratio in zip(kinds, np.sqrt(spreads(np.concatenate(runs)) / observed), strict=True):
        pooled, doubt = np.sqrt((ratio**2).mean(axis=0)), np.log(ratio).std(axis=0)
        yield [kind, *(f"{a:.2f} ± {a * b:.2f}" for a, b in zip(pooled, doubt, strict=True))]


def study(name, real, train):
    smooth = cubic(yearly_means(train).mean(axis=0))[:, 0]
    gmt = xr.DataArray(np.repeat(smooth - smooth.mean(), 12), {"time": real.time}, name="gmt")
    observed, rows = spreads(yearly_means(real)), []
    for label, temporal in MODELS.items():
        began = time.perf_counter()
        fit = mp.DiagonalVARMA(temporal, mp.Seasonal(mp.Nonstationary())).fit(train, covariates=gmt)
        seconds = time.perf_counter() - began
        runs = [yearly_means(fit.simulate(2, seed=seed)) for seed in range(PAIRS)]
        score = f"{fit.score(real.isel(member=1)):.4f}" if name == "one" else ""
        rows += [[label, *row, score, f"{seconds:.0f} s"] for row in ratios(runs, observed)]
        if "span_length" in fit.params:
            print(f"Spans chosen: {fit.params.span_length.values.tolist()}\n")
    runs = list(map(yearly_means, peers.mesmer_monthly(train, smooth, 2 * PAIRS)))
    rows += [["MESMER with MESMER-M", *row, "", ""] for row in ratios(runs, observed)]
    print("Simulated sd over real, ± its spread from one pair of runs to another.\n")
    table([f"Fitted to {name}", "Means over", *REGIONS, "Score of r2", "Fit"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    members = [mp.read(real_data() / f"ipsl/tas_mon_*_{run}i1*.nc") for run in ("r1", "r2")]
    real = xr.concat(members, "member")
    for name, train in {"one": real.isel(member=[0]), "both": real}.items():
        if name in sys.argv or len(sys.argv) == 1:
            study(name, real, train)
