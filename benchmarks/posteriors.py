"""Posteriors at many sites: their cost beside a loop of nutpie, and their calibration.

Usage: posteriors.py [speed | ranks | grid [LATITUDES LONGITUDES]]
"""

import sys
import time
import warnings

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from common import best_time, machine, peak_megabytes, table
from scipy import special, stats

import mpbayes as mp

SITES, LOOPED, DRAWS = 2000, 40, ("chain", "draw")
RNG = np.random.default_rng(0)
FEW, MANY = RNG.normal(size=(100, 2)), RNG.normal(size=(100, 15))


def gev_density(value, mu, sigma, xi):
    z = 1 + xi * (value - mu) / sigma
    return pt.switch(z > 0, -pt.log(sigma) - (1 + 1 / xi) * pt.log(z) - z ** (-1 / xi), -np.inf)


def gev(y):
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 30, 5), pm.Gamma("sigma", 6, 1.2)
        xi = pm.Normal("xi", 0.1, 0.15)
        pm.CustomDist("observed", mu, sigma, xi, logp=gev_density, observed=y)
    return model


def negative_binomial(y):
    with pm.Model() as model:
        mean = pt.exp(pm.Normal("level", 0, 3) + FEW @ pm.Normal("slopes", shape=2))
        pm.NegativeBinomial("observed", mu=mean, alpha=pm.Gamma("alpha", 2, 0.3), observed=y)
    return model


def logistic(y):
    with pm.Model() as model:
        pm.Bernoulli("observed", logit_p=MANY @ pm.Normal("slopes", shape=15), observed=y)
    return model


def rare_counts(y):
    with pm.Model() as model:
        pm.Poisson("observed", pm.Gamma("rate", 1, 5), observed=y)
    return model


def mixture(y):
    with pm.Model() as model:
        share, far = pm.Beta("share", 4, 4), pm.Gamma("far", 12, 3)
        means = pt.stack([near := pm.Normal("near"), near + far])
        pm.NormalMixture("observed", pt.stack([share, 1 - share]), means, 1, observed=y)
    return model


def blanks(y):
    with pm.Model() as model:
        pm.Normal("observed", 0, pm.LogNormal("sd", 0, 0.7), observed=y)
    return model


def readings(w, sd):
    with pm.Model() as model:
        pm.Normal("read", pm.Normal("mean", 0, 30), sd, observed=w)
    return model


def fitted(model, y):
    data = {"y": xr.DataArray(y, dims=("site", "time"))}
    return mp.Plan(mp.Step(model, over="site", name="own")).fit(data, warn=False)


def cpu(work):
    began = time.process_time()
    return work(), time.process_time() - began


def least_size(posterior):
    return min(float(each.min()) for each in az.ess(posterior).values())


def speed():
    """CPU time a site for 1,000 effective draws of the slowest parameter."""
    mean, slopes = np.exp(1 + FEW @ [0.3, -0.2]), RNG.normal(0, 0.5, (SITES, 15))
    rows = []
    for model, y in {
        gev: stats.genextreme.rvs(-0.1, 30, 5, (SITES, 40), random_state=RNG),
        negative_binomial: RNG.negative_binomial(4, 4 / (4 + mean), (SITES, 100)),
        logistic: RNG.binomial(1, special.expit(slopes @ MANY.T)),
    }.items():
        with pm.Model():
            container = pm.Data("y", y[0])
        compiled, seconds, sizes = nutpie.compile_pymc_model(model(container)), 0.0, []
        for site in y[:LOOPED]:
            options = {"draws": 500, "chains": 2, "cores": 1, "seed": 0, "progress_bar": False}
            began = time.process_time()
            tree = nutpie.sample(compiled.with_data(y=site), **options)
            seconds += time.process_time() - began
            sizes.append(least_size(tree.posterior.dataset))
        costs = [1e6 * seconds / sum(sizes)]
        for method, fit in {"auto": fitted(model, y), "nuts": fitted(model, y[:LOOPED])}.items():
            fit.sample(seed=1, method=method, sites={"site": slice(4)})  # compiles
            tree, seconds = cpu(lambda fit=fit, method=method: fit.sample(seed=0, method=method))
            sizes = tree["diagnostics"].dataset.sel(diagnostic="ess_bulk")
            least = np.min([a.min(set(a.dims) - {"site"}) for a in sizes.values()], axis=0)
            costs.append(1e6 * seconds / least.sum())
        ratios = [f"{costs[0] / each:.1f}×" for each in costs[1:]]
        name = model.__name__.replace("_", " ")
        rows.append([name, f"{costs[0]:.0f} ms", f"{costs[1]:.1f} ms", ratios[0], ratios[1]])
    table(["Model", "nutpie loop", "`sample()`", "Faster by", 'With `method="nuts"`'], rows)


def ranks(count=1000):
    """Each site is drawn from the prior, so the truth's ranks among its draws should be uniform."""
    mu, sigma, xi = (
        RNG.normal(30, 5, count),
        RNG.gamma(6, 1 / 1.2, count),
        RNG.normal(0.1, 0.15, count),
    )
    maxima = stats.genextreme.rvs(-xi, mu, sigma, (15, count), random_state=RNG).T
    rate = RNG.gamma(1, 1 / 5, count)
    share, near, far = RNG.beta(4, 4, count), RNG.normal(size=count), RNG.gamma(12, 1 / 3, count)
    mixed = RNG.normal(near + far * (RNG.random((40, count)) > share)).T
    sd, mean = RNG.lognormal(0, 0.7, count), RNG.normal(0, 30, count)
    both = {"y": (("a", "site"), RNG.normal(0, sd, (4, count)))}
    both["w"] = ("b", "site"), RNG.normal(mean, sd, (3, count))
    stages = mp.Plan(mp.Step(blanks, over="site"), mp.Step(readings, over="site", needs="sd"))
    rows = []
    for name, fit, truth in [
        ("GEV, 15 values", fitted(gev, maxima), {"mu": mu, "sigma": sigma, "xi": xi}),
        (
            "Rare counts, 10 values",
            fitted(rare_counts, RNG.poisson(rate, (10, count)).T),
            {"rate": rate},
        ),
        ("Mixture, 40 values", fitted(mixture, mixed), {"share": share, "near": near, "far": far}),
        ("A mean given an earlier scale", stages.fit(xr.Dataset(both)), {"sd": sd, "mean": mean}),
    ]:
        tree = fit.sample(250, seed=0)
        below = np.array([(tree.posterior[k] < v).mean(DRAWS) for k, v in truth.items()])
        least = min(stats.kstest(each, "uniform").pvalue for each in below)
        covered = (np.abs(below - 0.5) < 0.475).mean(axis=1)
        by_nuts = (tree["diagnostics"][f"{fit.summary().index[0]}_way"] == "nuts").mean()
        rows.append(
            [name, f"{least:.2f}", f"{covered.min():.1%} to {covered.max():.1%}", f"{by_nuts:.1%}"]
        )
    table(["Model", "Least p-value", "95% intervals cover", "Sites by NUTS"], rows)


def grid(latitudes=192, longitudes=288):
    """The temporal stage of the paper's model."""
    model = mp.DiagonalVARMA(mp.ARMA(p=2, trend=True), mp.AxiallySymmetric())
    truth = {"mu": 0, "trend": 0, "sigma": 1, "phi": ("ar_lag", [0.4, 0.1])}
    truth |= {"alpha": 0.4, "kappa": 1.0, "xi": 0.98, "tau": 0.03}
    coords = {
        "lat": np.linspace(-89, 89, latitudes),
        "lon": np.arange(longitudes) * 360 / longitudes,
    }
    data = model.simulate(xr.Dataset(truth, coords), time=95, seed=0)
    fitting, fit = best_time(lambda: model.fit(data)), model.fit(data)
    before, began = peak_megabytes(), time.perf_counter()
    tree = fit.sample(seed=0, stages="temporal")
    seconds, output = time.perf_counter() - began, tree.posterior.nbytes / 1e6
    row = [f"{latitudes * longitudes:,}", f"{seconds:.0f} s", f"{seconds / fitting:,.0f}"]
    row += [f"{(peak_megabytes() - before) / output:.1f}"]
    row += [f"{(tree['diagnostics']['temporal_way'] == 'nuts').mean():.2%}"]
    table(["Sites", "Time", "In fits", "Memory, in outputs", "Sites by NUTS"], [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore", mp.FitWarning)
    print(machine(), end="\n\n")
    for part in sys.argv[1:2] or ["speed", "ranks", "grid"]:
        globals()[part](*map(int, sys.argv[2:]))
