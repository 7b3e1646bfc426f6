"""Gamma margins joined by a Gaussian copula, written from scratch. The data are simulated."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special, stats

import mpbayes as mp


def margin(rain):
    with pm.Model() as model:
        pm.Gamma("observed", pm.HalfFlat("form"), pm.HalfFlat("rate"), observed=rain)
    return model


def normal_scores(rain, form, rate):
    return {"z": special.ndtri(special.gammainc(form, rain * rate)).transpose("time", "site")}


def copula(z, x):
    with pm.Model() as model:
        correlation = pt.exp(-abs(x[:, None] - x) / pm.HalfFlat("length"))
        pm.MvNormal("scores", pt.zeros_like(x), correlation, observed=z)
    return model


plan = mp.Plan(
    mp.Step(margin, estimates=["form", "rate"], over="site"),
    mp.Step(copula, estimates="length", needs=["form", "rate"], prepare=normal_scores),
)

x = np.arange(12.0)
z = stats.multivariate_normal.rvs(cov=np.exp(-abs(x[:, None] - x) / 3), size=400, random_state=1)
rain = xr.DataArray(stats.gamma.ppf(stats.norm.cdf(z), 2), {"x": ("site", x)}, ("time", "site"))

fit = plan.fit({"rain": rain})
errors = fit.stderr()  # includes the margins' errors
print(fit, f"\n\nlength: {fit.params['length']:.2f} ± {errors['length']:.2f}; the truth is 3")
