"""How often 95% intervals of a probability ratio or a trend hold the truth, and their cost.

Usage: attribution.py [alone] [pooled] [trends] [speed] [grid]
"""

import sys
import time
import warnings

import numpy as np
import xarray as xr
from common import best_time, machine, peak_megabytes, table
from scipy import stats

import mpbayes as mp

warnings.simplefilter("ignore", mp.FitWarning)
NOW = 1.2
KINDS = {  # the law at some warming, and the margin's options
    "Heat": (lambda gmt: stats.genextreme(0.2, 33 + 1.5 * gmt, 1.6), {}),
    "Rain": (
        lambda gmt: stats.genextreme(-0.1, 40 * np.exp(0.07 * gmt), 12 * np.exp(0.07 * gmt)),
        {"scaling": "gmt"},
    ),
}


def fitting(kind, years, sites, seed, pool):
    law, options = KINDS[kind]
    gmt = xr.DataArray(
        NOW * np.linspace(0, 1, 100)[-years:] ** 2, {"time": range(years)}, name="gmt"
    )
    values = law(gmt.values[:, None]).rvs((years, sites), random_state=seed)
    data = xr.DataArray(values, {"time": gmt.time, "x": np.arange(sites) * 1.0})
    model = mp.DiagonalVARMA(mp.ARMA(p=0), margin=mp.Margin("gev", pool=pool, **options))
    return lambda: model.fit(data, covariates=gmt, progressbar=False)


def ratios(fit, kind, seed):
    """Those of the event that comes once in 20 years now; and the true one."""
    law = KINDS[kind][0]
    event = law(NOW).isf(0.05)
    found = fit.attribute(event, factual=NOW, counterfactual=0, seed=seed, progressbar=False)
    return found["probability_ratio"].values, 0.05 / law(0).sf(event)


def coverage(title, pool, sites, repeats):
    rows = []
    for kind in KINDS:
        for years in (30, 70):
            found = [
                ratios(fitting(kind, years, sites, k, pool)(), kind, k) for k in range(repeats)
            ]
            (low, estimate, high), true = np.hstack([each for each, _ in found]), found[0][1]
            shares = (low <= true) & (true <= high), true < low, np.isnan(low)
            median = f"{np.nanmedian(estimate):.2f}"
            rows.append([kind, years, *(f"{s.mean():.1%}" for s in shares), median, f"{true:.2f}"])
    table([title, "Years", "Covered", "Too high", "No estimate", "Median", "True"], rows)


def alone():
    coverage("Each of 200 sites alone", None, 200, 1)


def pooled():
    coverage("200 sites with a pooled shape, 5 times", "auto", 200, 5)
    coverage("5 sites with a pooled shape, 20 times", "auto", 5, 20)


def trends():
    model, rows = mp.DiagonalVARMA(mp.ARMA(trend=True)), []
    for length in (30, 95):
        for phi in (0, 0.4, 0.7):
            truth = xr.Dataset(
                {"mu": 0, "trend": 0, "sigma": 1, "phi": phi}, {"x": np.arange(2000.0)}
            )
            fit = model.fit(model.simulate(truth, time=length, seed=1), progressbar=False)
            low, high = fit.intervals(replicates=79, seed=2, progressbar=False)["trend"].values
            held = (low < 0) & (high > 0), abs(fit.params.trend) < 1.96 * fit.stderr().trend
            rows.append([length, phi, *(f"{float(each.mean()):.1%}" for each in held)])
    table(["Steps", "`phi`", "`intervals` hold the trend", "1.96 `stderr`"], rows)


def speed():
    fit = fitting("Heat", 70, 400, 0, "auto")
    seconds, began = best_time(fit, 2), time.perf_counter()
    ratios(fit(), "Heat", 0)
    print(
        f"400 sites: a fit takes {seconds:.2f} s, and the ratio {time.perf_counter() - began:.1f} s"
    )


def grid():
    fit, began = fitting("Heat", 95, 192 * 288, 0, "auto")(), time.perf_counter()
    ratios(fit, "Heat", 0)
    print(f"55,296 sites: {time.perf_counter() - began:.0f} s, and {peak_megabytes():,.0f} MB")


print(machine(), end="\n\n")
for study in [alone, pooled, trends, speed, grid]:
    if study.__name__ in sys.argv or len(sys.argv) == 1:
        study()
