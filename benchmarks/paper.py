"""The paper's Tables 1 and 2 and its Figure 1, with its own figures beside ours.

Usage: paper.py [replicates]. It rewrites docs/figures/paper-figure-1.png.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from common import machine, table
from matplotlib.figure import Figure

import mpbayes as mp
from mpbayes.stepwise.evaluate.objective import Objective
from mpbayes.stepwise.result import contents

warnings.simplefilter("ignore", mp.FitWarning)  # every outcome is counted below
REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 200
MODEL = mp.DiagonalVARMA(mp.ARMA(p=2, constant=False), mp.Matern(nugget=False))
TRUTH = {"sigma": 1.2, "phi": ("ar_lag", [0.5, 0.25]), "alpha": 0.3, "kappa": 1.5}
TABLE_1 = {
    "SMLE": ["1.16 (0.12)", "0.51 (0.13)", "0.21 (0.14)", "0.33 (0.04)", "1.54 (0.07)"],
    "Full MLE": ["95.13 (1746.27)", "0.30 (0.59)", "-0.03 (0.52)", "0.15 (0.11)", "1.27 (0.40)"],
    "Fixed MLE": ["-", "0.50 (0.02)", "0.24 (0.02)", "0.30 (0.02)", "1.51 (0.04)"],
}
TABLE_2 = {
    "Seconds": ["0.09 (0.00)", "0.20 (0.02)", "0.30 (0.02)", "1444.17 (486.67)"],
    "Iterations": ["125.73 (18.12)", "50.60 (5.72)", "176.33 (18.27)", "126178.30 (30820.19)"],
}

evaluations, plain_loss = {}, Objective.loss


def counted_loss(self, units, x, part):
    """Counts the evaluations of the sites, which have three parameters, apart from the others."""
    step = "sites" if len(x) == 3 else "whole"
    evaluations[step] = evaluations.get(step, 0) + len(units)
    return plain_loss(self, units, x, part)


Objective.loss = counted_loss


def simulated(steps, sites):
    truth = xr.Dataset(TRUTH, {"x": np.arange(float(sites))})
    runs = MODEL.simulate(truth, time=steps, members=REPLICATES, seed=[steps, sites])
    return [run.drop_vars("member") for run in runs]


def spread(values, digits):
    return f"{np.nanmean(values):.{digits}f} ({np.nanstd(values, ddof=1):.{digits}f})"


def tables():
    fits, costs, runs = {name: [] for name in TABLE_1}, [], simulated(50, 20)
    MODEL.fit(runs[0]).refine()  # compiles
    for data in runs:
        evaluations.clear()
        fit = MODEL.fit(data, progressbar=False)
        counts, began = [evaluations["sites"] / 20, evaluations.pop("whole")], time.perf_counter()
        full = fit.refine(progressbar=False)
        seconds = list(contents(fit)[0].seconds.values())
        took = [*seconds, sum(seconds), time.perf_counter() - began]
        costs.append([took, [*counts, sum(counts), evaluations["whole"]]])
        for name, each in zip(
            fits, [fit, full, fit.refine({"sigma": 1.2}, progressbar=False)], strict=True
        ):
            fits[name].append(each)

    rows = [["Truth", "", 1.2, 0.5, 0.25, 0.3, 1.5]]
    for name, found in fits.items():
        params = xr.concat([fit.params for fit in found], "replicate")
        columns = [params.sigma, *params.phi.transpose("ar_lag", ...), params.alpha, params.kappa]
        ours = [spread(column, 3) for column in columns]
        ours[0] = "-" if name == "Fixed MLE" else ours[0]
        rows += [[name, "paper", *TABLE_1[name]], ["", "ours", *ours]]
        sound = sum(all((s == "converged").all() for s in fit.status.values()) for fit in found)
        print(f"{name}: every step converged in {sound} of {REPLICATES}.")
        if name == "Fixed MLE":
            averaged = [spread(column.mean("x"), 3) for column in columns[1:3]]
            rows.append(["", "ours, phi averaged over sites first", "", *averaged, "", ""])
    table(["Table 1", "", "sigma", "phi 1", "phi 2", "alpha", "kappa"], rows)

    seconds, counts = np.transpose(costs, (1, 2, 0))
    rows = [
        ["Seconds", "paper", *TABLE_2["Seconds"]],
        ["", "ours", *(spread(column, 3) for column in seconds)],
        ["Iterations", "paper", *TABLE_2["Iterations"]],
        ["Evaluations", "ours", *(spread(column, 1) for column in counts)],
    ]
    table(["Table 2", "", "SMLE, step 1", "SMLE, step 2", "SMLE, total", "MLE"], rows)


def errors(steps, sites):
    """Squared bias, variance and mean square error, for alpha and for kappa."""
    fits = [MODEL.fit(data, progressbar=False).params for data in simulated(steps, sites)]
    off = np.array([[fit[name] - TRUTH[name] for name in ("alpha", "kappa")] for fit in fits])
    assert not np.isnan(off).any(), f"a fit failed at T={steps}, S={sites}"
    return np.transpose([off.mean(axis=0) ** 2, off.var(axis=0), (off**2).mean(axis=0)])


def figure():
    sweeps = {
        "time steps T, with S = 20": {steps: (steps, 20) for steps in (20, 30, 40, 60, 80, 100)},
        "sites S, with T = 100": {sites: (100, sites) for sites in range(20, 46, 5)},
    }
    found = {size: errors(*size) for sweep in sweeps.values() for size in sweep.values()}
    drawn = Figure(figsize=(8, 5.2), layout="constrained")
    for k, (row, name) in enumerate(zip(drawn.subplots(2, 2), ["alpha", "kappa"], strict=True)):
        for ax, (label, sweep) in zip(row, sweeps.items(), strict=True):
            curves = [found[size][k] for size in sweep.values()]
            ax.plot(list(sweep), curves, ".-", label=["squared bias", "variance", "MSE"])
            ax.set(xlabel=label, ylabel=name, ylim=(0, None))
            ax.ticklabel_format(axis="y", scilimits=(-2, 2))
    drawn.axes[0].legend(frameon=False)
    drawn.savefig(Path(__file__).parent.parent / "docs/figures/paper-figure-1.png", dpi=100)
    rows = [
        [*size, *(f"{1e4 * value:.1f}" for value in found[size].ravel())]
        for size in [(20, 20), (100, 20), (100, 45)]
    ]
    names = [
        f"{name}: {part}" for name in ("alpha", "kappa") for part in ("bias²", "variance", "MSE")
    ]
    print("Figure 1, in units of 0.0001:")
    table(["T", "S", *names], rows)


print(machine(), end="\n\n")
tables()
figure()
