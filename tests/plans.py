"""Users' own plans, in a module that other processes can import."""

import os
import time
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm
from mpbayes.stepwise.kernels.kernel import LogDensityOp


def rain(sites=12, steps=200):
    x = np.arange(float(sites))
    z = stats.multivariate_normal.rvs(
        cov=np.exp(-abs(x[:, None] - x) / 3), size=steps, random_state=1
    )
    values = stats.gamma.ppf(stats.norm.cdf(z), 2)
    return xr.DataArray(values, {"x": ("site", x)}, ("time", "site"), name="rain")


def margin(rain):
    if folder := os.environ.get("BUILD_LOG"):
        with open(Path(folder) / str(os.getpid()), "a") as log:
            log.write("built\n")
    with pm.Model() as model:
        pm.Gamma("observed", pm.HalfFlat("form"), pm.HalfFlat("rate"), observed=rain)
    return model


def normal_scores(rain, form, rate):
    z = xr.apply_ufunc(stats.norm.ppf, xr.apply_ufunc(stats.gamma.cdf, rain * rate, form))
    return {"z": z.transpose("time", "site")}


def copula(z, x):
    with pm.Model() as model:
        correlation = pt.exp(-abs(x[:, None] - x) / pm.HalfFlat("length"))
        pm.MvNormal("scores", pt.zeros_like(x), correlation, observed=z)
    return model


RAIN_PLAN = mp.Plan(
    mp.Step(
        margin,
        estimates=["form", "rate"],
        over="site",
        start=lambda rain: {"rate": 1 / rain.mean("time")},
    ),
    mp.Step(copula, estimates="length", needs=["form", "rate"], prepare=normal_scores),
)


class Dawdling(LogDensityOp):
    """A normal density that waits DAWDLE seconds, and says so, on the way to a negative mean."""

    n_gradients = 1

    @staticmethod
    def function(level, y):
        if level < -0.5 and (seconds := float(os.environ.get("DAWDLE", 0))):
            print("dawdling", flush=True)
            time.sleep(seconds)
        return -((y - level) ** 2).sum() / 2, (y - level).sum()


def slow_level(y):
    with pm.Model() as model:
        pm.Potential("y", Dawdling()(pm.Flat("level"), y)[0])
    return model


SLOW_PLAN = mp.Plan(mp.Step(slow_level, estimates="level", over="site"))


def levels():
    """Four blocks of sites, of which the last two dawdle."""
    y = np.random.default_rng(0).normal(size=(100, 16_000)) + np.repeat([1, -1], 50)[:, None]
    return xr.DataArray(y, dims=("site", "time"), name="y")
