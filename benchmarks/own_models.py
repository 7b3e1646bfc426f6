"""Users' own models, beside a loop of find_MAP and beside SciPy or statsmodels.

Usage: own_models.py [NAME ...]

The models are those of zoo.py. "flu" is a Poisson model with a latent field, on real data.
"""

import inspect
import logging
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from common import best_time, machine, real_data, table
from zoo import SHARED, ZOO

import mpbayes as mp

LOOPED, BY_PEER = 4, 20  # sites


def loop_seconds(case, y):
    """For one site, once compiled: set_data and find_MAP, or a new model if it needs numbers."""
    names = inspect.signature(case.body).parameters
    shared = {name: np.asarray(SHARED[name][1]) for name in names if name != "y"}
    if not case.needs_numbers:
        with pm.Model() as model:
            case.body(y=pm.Data("y", np.asarray(y[0], float)), **shared)
    times = []
    for values in y[: LOOPED + 1]:
        began = time.perf_counter()
        if case.needs_numbers:
            model = case.model(y=values[~np.isnan(values)], **shared)
        else:
            pm.set_data({"y": np.asarray(values, float)}, model)
        pm.find_MAP(model=model, progressbar=False)
        times.append(time.perf_counter() - began)
    return np.median(times[1:])


def measured(name):
    case = ZOO[name]
    y = case.draw(np.random.default_rng(1), case.sites)
    plan, data, fits = case.plan, case.data(y), []
    seconds = best_time(lambda: fits.append(plan.fit(data, progressbar=False)), 3)
    each, fit = seconds / case.sites, fits[-1]
    estimated = fit.status["model"].isin(["converged", "boundary"]).mean()
    row = [name.replace("_", " "), f"{case.sites:,}", f"{estimated:.1%}", f"{seconds:.2f} s"]
    against_peer = ["", ""]
    if case.peer:
        began = time.perf_counter()
        answers = np.array([case.peer(values) for values in y[:BY_PEER]])
        ratio = (time.perf_counter() - began) / BY_PEER / each
        first = case.estimates.split()[0]
        apart = np.abs(fit.params[first].values[:BY_PEER] - answers)
        errors = plan.fit(case.data(y[:BY_PEER]), progressbar=False).stderr()[first].values
        against_peer = [
            f"{ratio:.2g}×" if ratio < 10 else f"{ratio:,.0f}×",
            f"{np.nanmax(apart / errors):.3f}",
        ]
    return each, row, [f"{loop_seconds(case, y) / each:,.0f}×", *against_peer]


def zoo(names):
    rows, (floor, *first) = [], measured("poisson")
    for name in names:
        each, row, ratios = (floor, *first) if name == "poisson" else measured(name)
        rows.append([*row, f"{each / floor:.1f}", *ratios])
        print(*rows[-1], file=sys.stderr, flush=True)
    header = ["Model", "Sites", "Estimated", "Time", "Cost", "`find_MAP` loop", "Peer", "Apart"]
    table(header, rows)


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
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(machine(), end="\n\n")
    chosen = sys.argv[1:] or [*ZOO, "flu"]
    if in_zoo := [name for name in chosen if name != "flu"]:
        zoo(in_zoo)
    if "flu" in chosen:
        flu()
