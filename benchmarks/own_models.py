"""Users' own models, beside the loops of loops.py and beside SciPy or statsmodels.

Usage: own_models.py [NAME ...]

The models are those of zoo.py. "flu" is a Poisson model with a latent field, on real data.
"""

import inspect
import logging
import sys
import time
import warnings

import loops
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from common import best_time, machine, real_data, table
from zoo import SHARED, ZOO

import mpbayes as mp

LOOPED, BY_PEER = 4, 20  # sites
AGREEING = 0.05  # standard errors


def looped(case, y):
    """Seconds a site and the modes: by find_MAP and, if set_data can serve, by SciPy."""
    names = inspect.signature(case.body).parameters
    shared = {name: np.asarray(SHARED[name][1]) for name in names if name != "y"}
    if case.needs_numbers:
        return [loops.by_find_map(lambda v: case.model(y=v[~np.isnan(v)], **shared), y[:LOOPED])]
    with pm.Model() as model:
        case.body(y=pm.Data("y", np.asarray(y[0], float)), **shared)
    return [loops.by_find_map(loops.reused(model), y[:LOOPED]), loops.by_scipy(model, y[:BY_PEER])]


def times(ratio):
    return f"{ratio:.2g}×" if ratio < 10 else f"{ratio:,.0f}×"


def measured(name):
    case = ZOO[name]
    y = case.draw(np.random.default_rng(1), case.sites)
    plan, data, fits = case.plan, case.data(y), []
    seconds = best_time(lambda: fits.append(plan.fit(data, progressbar=False)), 3)
    each, fit = seconds / case.sites, fits[-1]
    estimated = fit.status["model"].isin(["converged", "boundary"]).mean()
    row = [name.replace("_", " "), f"{case.sites:,}", f"{estimated:.1%}", f"{seconds:.2f} s"]
    first = case.estimates.split()[0]
    errors = plan.fit(case.data(y[:BY_PEER]), progressbar=False).stderr()[first].values

    def apart(answers):
        """Each site's largest difference from our first estimate, in standard errors."""
        count = len(answers)
        gaps = np.abs(fit.params[first].values[:count] - answers) / errors[:count]
        return np.fmax.reduce(gaps.reshape(count, -1), axis=1)

    runs, against_loops, against_peer = looped(case, y), ["", "", ""], ["", ""]
    against_loops[: len(runs)] = [times(theirs / each) for theirs, _ in runs]
    if "latent" not in case.options:  # for which the loops find another thing, the joint mode
        gaps = [apart([point[first] for point in points]) for _, points in runs]
        against_loops[2] = ", ".join(f"{(gap < AGREEING).sum()} of {len(gap)}" for gap in gaps)
    if case.peer:
        began = time.perf_counter()
        answers = [case.peer(values) for values in y[:BY_PEER]]
        against_peer = [times((time.perf_counter() - began) / BY_PEER / each)]
        against_peer.append(f"{np.nanmax(apart(answers)):.3f}")
    return each, row, [*against_loops, *against_peer]


def zoo(names):
    rows, (floor, *first) = [], measured("poisson")
    for name in names:
        each, row, ratios = (floor, *first) if name == "poisson" else measured(name)
        rows.append([*row, f"{each / floor:.1f}", *ratios])
        print(*rows[-1], file=sys.stderr, flush=True)
    against = ["`find_MAP` loop", "Compiled loop", "Loops agree", "Peer", "Apart"]
    table(["Model", "Sites", "Estimated", "Time", "Cost", *against], rows)


def flu():
    def districts(cases, season, adjacent):
        with pm.Model() as model:
            week = season @ pm.Normal("beta", 0, 10, shape=3)
            field = pm.HalfNormal("sigma", 2) * pm.ICAR("phi", W=adjacent)
            pm.Poisson("observed", pm.math.exp(week[:, None] + field), observed=cases)
        return model

    cases = xr.load_dataset(real_data() / "flu/flu.nc")["cases"].transpose("time", ...)
    adjacent = pd.read_csv(real_data() / "flu/adjacency.csv", index_col=0).to_numpy()
    angle = 2 * np.pi * np.arange(len(cases)) / 52
    season = np.column_stack([np.ones(len(cases)), np.sin(angle), np.cos(angle)])
    data = xr.Dataset({"cases": cases, "season": (("time", "term"), season)})
    data["adjacent"] = (cases.dims[1], "other"), adjacent
    began = time.perf_counter()
    fit = mp.Plan(mp.Step(districts, estimates=["beta", "sigma"], latent="phi")).fit(data)
    seconds, sigma = (
        time.perf_counter() - began,
        f"{fit.params.sigma:.2f} ± {fit.stderr().sigma:.2f}",
    )
    table(
        ["Data", "Outcome", "sigma", "Time"],
        [
            [
                f"{len(cases)} weeks × {cases.shape[1]} districts",
                fit.status.districts.item(),
                sigma,
                f"{seconds:.1f} s",
            ]
        ],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mp.FitWarning)  # the outcomes are counted
    warnings.filterwarnings("ignore", "`find_MAP` will", FutureWarning)
    warnings.filterwarnings("ignore", "The optimizer did not converge")  # see "Loops agree"
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(machine(), end="\n\n")
    chosen = sys.argv[1:] or [*ZOO, "flu"]
    if in_zoo := [name for name in chosen if name != "flu"]:
        zoo(in_zoo)
    if "flu" in chosen:
        flu()
