"""A new temporal model: an autoregression that is noisier after a large anomaly.

y[t] - mu = phi · x + √(sigma² + gust · x²) · u[t], where x = y[t-1] - mu. The data are simulated.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

import mpbayes as mp
from mpbayes import extend

PARAMETERS = [
    extend.Parameter("mu", "mean", per="site", units="{data}"),
    extend.Parameter("sigma", "least innovation sd", per="site", units="{data}", range=(0, np.inf)),
    extend.Parameter("phi", "autoregressive coefficient", per="site", range=(-1, 1)),
    extend.Parameter("gust", "growth of the variance with the anomaly", per="site", range=(0, 1)),
]


def given(previous, mu, sigma, phi, gust):
    """The mean and the sd of the next value."""
    return mu + phi * (previous - mu), np.sqrt(sigma**2 + gust * (previous - mu) ** 2)


def temporal(series):
    with pm.Model() as model:
        starts = np.nanmean(series), np.nanstd(series), 0.0, 0.1
        free = [each.variable(start) for each, start in zip(PARAMETERS, starts, strict=True)]
        pm.Normal("y", *given(series[:, :-1], *free), observed=series[:, 1:])
    return model


class VolatileLaw(extend.TemporalLaw):
    lags, burn_in = 1, 100

    def __init__(self, *values):
        self.values, self.mu, self.active = values, values[0], values[1] > 0

    def mean(self, times):
        return self.mu

    def whiten(self, values, times):
        mean, sd = given(np.vstack([self.mu, values[:-1]]), *self.values)
        return (values - mean) / sd, sd

    def initial_state(self, noise, tick):
        return self.mu

    def advance(self, state, innovations, times):
        for t, innovation in enumerate(innovations):
            mean, sd = given(state, *self.values)
            innovations[t] = state = mean + sd * innovation
        return innovations, state


@extend.register
@dataclass(frozen=True)
class Volatile(extend.TemporalModel):
    def parameters(self, domain):
        return PARAMETERS

    def steps(self, domain):
        return [mp.Step(temporal, estimates=[p.name for p in PARAMETERS], over=domain.space.dims)]

    def law(self, domain, params):
        return VolatileLaw(*(domain.space.flatten(params[p.name]) for p in PARAMETERS))


truth = {"mu": 5, "sigma": 1, "phi": 0.5, "gust": 0.3, "alpha": 0.3, "kappa": 1, "nugget": 0.1}
model = mp.DiagonalVARMA(Volatile(), mp.Matern())
data = model.simulate(xr.Dataset(truth, {"x": np.arange(10.0)}), time=1000, seed=1)
fit = model.fit(data)
print(fit)
