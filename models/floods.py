"""Annual floods: a GEV at each gauge, whose size and spread follow its catchment's traits."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import mpbayes as mp


def gev_density(flow, mu, sigma, xi):
    z = 1 + xi * (flow - mu) / sigma
    return pt.switch(z > 0, -pt.log(sigma) - (1 + 1 / xi) * pt.log(z) - z ** (-1 / xi), -np.inf)


def gev_draws(mu, sigma, xi, rng=None, size=None):
    return stats.genextreme.rvs(-xi, mu, sigma, size=size, random_state=rng)


def catchment(flow, area, rain, lakes, baseflow):
    by_row = np.stack([np.log(area / 100), np.log(rain / 1000), np.log(lakes), baseflow - 0.5])
    with pm.Model(coords={"part": ["size", "spread"]}) as model:
        level, slopes = pm.Normal("level", [3, -1], 2), pm.Normal("slopes", 0, 5, shape=(2, 4))
        tau, xi = pm.HalfNormal("tau", 0.5, dims="part"), pm.Normal("xi", 0.05, 0.15)
        own = pm.Normal("own", level + slopes @ by_row[:, 0], tau, dims="part")
        mu, sigma = pt.exp(own[0]), pt.exp(own.sum())
        pm.Deterministic("century", mu + sigma * ((-np.log(0.99)) ** -xi - 1) / xi)
        pm.CustomDist("maxima", mu, sigma, xi, logp=gev_density, random=gev_draws, observed=flow)
    return model


step = mp.Step(catchment, over="gauge", shared=["level", "slopes", "tau", "xi"], latent="own")
plan = mp.Plan(step)

if __name__ == "__main__":  # on simulated gauges, of which the last 20 are never seen
    rng = np.random.default_rng(1)
    traits = rng.uniform([10, 600, 0.8, 0.3], [900, 2000, 1, 0.8], (100, 4))
    table = pd.DataFrame(traits, columns=["area", "rain", "lakes", "baseflow"]).rename_axis("gauge")
    size = (table["area"] ** 0.8 * rng.lognormal(0, 0.3, 100)).repeat(10)
    spread = size * rng.lognormal(-1.2, 0.3, 100).repeat(10)
    table = table.loc[size.index].assign(flow=gev_draws(size, spread, 0.1, rng)).reset_index()
    fit = plan.fit(table[table["gauge"] < 80])
    unseen = fit.predict(table[table["gauge"] >= 80], seed=1)  # or with posterior=fit.sample()
    print(fit, unseen["century"].quantile([0.05, 0.5, 0.95], "draw").groupby("gauge").first())
