"""Regions found by clustering, each with its own Matérn, then the dependence between them.

A site is the sum of its region's signal, which has a `share` of the variance, and a local field.
The signals of two regions have the correlation `link`. The data are simulated, with variance 1.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.cluster.hierarchy import fclusterdata

import mpbayes as mp


def covariance(xy, region, share, length, link):
    """`share` and `length` are by site."""
    same, root = pt.eq(region[:, None], region), pt.sqrt(share)
    h = np.sqrt(3) * pt.sqrt(((xy[:, None] - xy) ** 2).sum(axis=-1)) / length
    return pt.where(same, share + (1 - share) * (1 + h) * pt.exp(-h), link * root[:, None] * root)


def within(z, xy, region):
    with pm.Model() as model:
        share = pm.Uniform("share") + pt.zeros(region.shape)
        pm.MvNormal("field", 0, covariance(xy, region, share, pm.HalfFlat("length"), 0), observed=z)
    return model


def between(z, xy, region, share, length):
    with pm.Model() as model:
        whole = covariance(xy, region, share[region], length[region], pm.Uniform("link"))
        pm.MvNormal("field", 0, whole, observed=z)
    return model


plan = mp.Plan(
    mp.Step(within, estimates=["share", "length"], over="region"),
    mp.Step(between, estimates="link", needs=["share", "length"]),
)

rng = np.random.default_rng(1)
xy = np.repeat([[0, 0], [12, 0], [6, 12]], [10, 14, 18], axis=0) + rng.uniform(0, 5, (42, 2))
region = fclusterdata(xy, 3, "maxclust", method="ward") - 1
truth = covariance(xy, region, np.full(42, 0.4), np.array([0.5, 1, 2])[region], 0.6).eval()
z = rng.multivariate_normal(np.zeros(42), truth, 300)

data = xr.Dataset({"z": (("time", "site"), z), "xy": (("site", "axis"), xy)})
fit = plan.fit(data.assign_coords(region=("site", region)))
print(fit, fit.params, sep="\n\n")
