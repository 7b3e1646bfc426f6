"""How often the default 95% intervals of users' own plans cover the truth.

Usage: own_coverage.py [DESIGN ...]
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from common import machine, table
from scipy import signal
from zoo import BETA, ZOO

import mpbayes as mp

SITES, FITS = 400, 200


def by_site(case, truth):
    """Independent sites are so many repetitions, and one fit serves them all."""
    fit = case.plan.fit(case.data(case.draw(np.random.default_rng(1), SITES)), progressbar=False)
    yield fit.intervals(seed=1, progressbar=False), truth


def two_stages(second, draw, truth):
    plan = mp.Plan(ZOO["gaps"].plan.stages[0], second)
    for rng in np.random.default_rng(1).spawn(FITS):
        fit = plan.fit(xr.Dataset({"y": (("time", "site"), draw(rng))}), progressbar=False)
        yield fit.intervals(seed=rng, progressbar=False), truth


def population(mu):
    with pm.Model() as model:
        pm.Normal("means", pm.Flat("centre"), pm.HalfFlat("tau"), observed=mu)
    return model


def linked(y, mu, sigma):
    with pm.Model() as model:
        rho = pm.Uniform("rho", 0, 1)
        pm.MvNormal("scores", np.zeros(5), rho + (1 - rho) * np.eye(5), observed=(y - mu) / sigma)
    return model


def remembering(rng, shape):
    return signal.lfilter([1], [1, -0.6], rng.normal(size=shape), axis=0)[50:]


DESIGNS = {
    "ar": lambda: by_site(ZOO["autoregression"], {"rho": [0, 0.6, 0], "sigma": 1}),
    "poisson": lambda: by_site(ZOO["poisson"], {"beta": BETA}),
    "logistic": lambda: by_site(ZOO["logistic"], {"beta": BETA}),
    "gev": lambda: by_site(ZOO["gev"], {"mu": 30, "sigma": 2, "xi": -0.15}),
    "mixed": lambda: by_site(ZOO["latent_intercepts"], {"mu": 3, "tau": 0.7, "sigma": 1}),
    "unmodelled memory": lambda: by_site(
        replace(ZOO["gaps"], draw=lambda rng, n: remembering(rng, (250, n)).T),
        {"mu": 0, "sigma": 1.25},
    ),
    "population": lambda: two_stages(
        mp.Step(population, estimates=["centre", "tau"], needs="mu"),
        lambda rng: rng.normal(rng.normal(5, 2, 30), 1, (100, 30)),
        {"centre": 5, "tau": 2},
    ),
    "correlation": lambda: two_stages(
        mp.Step(linked, estimates="rho", needs=["mu", "sigma"]),
        lambda rng: rng.normal(size=(100, 5)) + rng.normal(size=(100, 1)),
        {"rho": 0.5},
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mp.FitWarning)  # an interval that is NaN counts as a miss
    print(machine(), end="\n\n")
    rows = []
    for design in sys.argv[1:] or DESIGNS:
        began, hits = time.perf_counter(), {}
        for bounds, truth in DESIGNS[design]():
            for name, value in truth.items():
                lower, upper = bounds[name].values
                covered = (lower <= value) & (value <= upper)
                hits.setdefault(name, []).extend(covered.reshape(-1, np.size(value)))
        shares = [
            f"{name} {', '.join(f'{share:.1%}' for share in np.mean(each, axis=0))}"
            for name, each in hits.items()
        ]
        rows.append([design, len(hits[name]), "; ".join(shares)])
        print(*rows[-1], f"({time.perf_counter() - began:.0f} s)", file=sys.stderr, flush=True)
    table(["Design", "Repetitions", "Coverage"], rows)
