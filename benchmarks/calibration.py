"""How often 95% intervals cover the truth.

Usage: calibration.py DESIGN [N]

DESIGN is "paper" (20 sites on a line, 50 steps) or "globe" (a small grid, 95 steps).
"""

import sys
import time
import warnings

import numpy as np
import xarray as xr
from common import machine, table

import mpbayes as mp
from mpbayes.stepwise.result import contents
from mpbayes.stepwise.uncertainty.errors import typical

LATITUDES, LONGITUDES = np.arange(-25.0, 26, 10), np.arange(16) * 22.5
DESIGNS = {
    "paper": (
        mp.DiagonalVARMA(mp.ARMA(p=2, constant=False), mp.Matern(nugget=False)),
        xr.Dataset(
            {"sigma": 1.2, "phi": ("ar_lag", [0.5, 0.25]), "alpha": 0.3, "kappa": 1.5},
            {"x": np.arange(20.0), "ar_lag": [1, 2]},
        ),
        50,
        ["alpha", "kappa", "phi"],
    ),
    "globe": (
        mp.DiagonalVARMA(mp.ARMA(p=2, trend=True), mp.AxiallySymmetric()),
        xr.Dataset(
            {"mu": 0, "trend": 0, "sigma": 1, "phi": ("ar_lag", [0.4, 0.1])}
            | {"alpha": 0.4, "kappa": 1.0, "xi": 0.98, "tau": 0.03},
            {"lat": LATITUDES, "lon": LONGITUDES, "ar_lag": [1, 2]},
        ),
        95,
        ["xi", "tau", "alpha", "kappa"],
    ),
}
warnings.simplefilter("ignore", mp.FitWarning)  # short chains draw notes on R-hat
design, count = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 200
model, truth, steps, names = DESIGNS[design]
stages = None if design == "paper" else ["longitudinal", "latitudinal"]


def covered(lower, upper):
    return [float(((lower[n] <= truth[n]) & (truth[n] <= upper[n])).mean()) for n in names]


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


cover = []
for seed in range(count):
    data = model.simulate(truth, time=steps, seed=seed)
    fit = model.fit(data, progressbar=False)
    naive = 1.96 * typical(contents(fit)[1])
    bounds = fit.intervals(replicates=79, seed=seed, progressbar=False)
    tree = fit.sample(119, chains=1, tune=40, seed=seed, stages=stages, progressbar=False)
    quantiles = tree.posterior.dataset.quantile([0.025, 0.975], ["chain", "draw"], method="weibull")
    cover.append(
        [
            covered(fit.params - naive, fit.params + naive),
            covered(bounds.isel(bound=0), bounds.isel(bound=1)),
            covered(quantiles.isel(quantile=0), quantiles.isel(quantile=1)),
        ]
    )
    print(seed + 1, np.mean(cover, axis=0).round(2).tolist(), file=sys.stderr, flush=True)

print(f"{machine()}; {count} replicates", end="\n\n")
ways = ["Uncorrected: estimate ± 1.96 errors, earlier stages fixed", "`intervals()`", "`sample()`"]
rows = zip(ways, np.mean(cover, axis=0), strict=True)
table([design, *names], [[way, *(f"{share:.1%}" for share in shares)] for way, shares in rows])
if design == "paper":
    _, default_time = timed(lambda: fit.sample(seed=0, progressbar=False))
    print(f"sample() with its defaults: {default_time:.0f} s")
