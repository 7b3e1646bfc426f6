"""Models that Bambi and pymc-extras build, as steps."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import optimize, special, stats

import mpbayes as mp
from mpbayes.stepwise.compat import pm

RNG = np.random.default_rng(0)
DIMS = ("site", "time")


def imported(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they announce changes to come as they are imported
        return pytest.importorskip(name)


def test_a_formula_of_bambis():
    bambi = imported("bambi")

    def counts(y, x):
        priors = {name: bambi.Prior("Normal", mu=0, sigma=1e3) for name in ("Intercept", "x")}
        table = pd.DataFrame({"y": y, "x": x})
        formula = bambi.Model("y ~ x", table, "poisson", priors, center_predictors=False)
        formula.build()
        return formula.backend.model

    x = RNG.normal(size=(4, 60))
    y = RNG.poisson(np.exp(1 + 0.5 * x))
    fit = mp.Plan(mp.Step(counts, over="site")).fit(xr.Dataset({"y": (DIMS, y), "x": (DIMS, x)}))
    for site in range(4):
        glm = sm.GLM(y[site], sm.add_constant(x[site]), sm.families.Poisson()).fit()
        for found, expected in [(fit.params, glm.params), (fit.stderr(), glm.bse)]:
            np.testing.assert_allclose(
                found[["Intercept", "x"]].to_dataarray()[:, site], expected, 1e-3
            )


def test_a_distribution_of_the_extras():
    extras = imported("pymc_extras")

    def maxima(y):
        with pm.Model() as model:
            mu, sigma = pm.Flat("mu", initval=y.mean()), pm.HalfFlat("sigma", initval=y.std())
            xi = pm.Uniform("xi", -0.5, 0.7)
            extras.distributions.GenExtreme("obs", mu=mu, sigma=sigma, xi=xi, observed=y)
        return model

    y = stats.genextreme.rvs(-0.1, 30, 5, (5, 200), random_state=1)
    fit = mp.Plan(mp.Step(maxima, over="site")).fit(xr.Dataset({"y": (DIMS, y)}))
    expected = np.array([stats.genextreme.fit(site, -0.1, loc=30, scale=5) for site in y])
    found = np.column_stack([-fit.params.xi, fit.params.mu, fit.params.sigma])
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_discrete_variable_that_the_extras_sum_out():
    extras = imported("pymc_extras")
    t = np.arange(30)

    def change(y):
        with pm.Model() as model:
            before = t < pm.DiscreteUniform("when", 1, 29)
            rate = pm.math.switch(before, pm.HalfFlat("early"), pm.HalfFlat("late"))
            pm.Poisson("obs", rate, observed=y)
        return extras.marginalize(model, ["when"])

    y = RNG.poisson(np.where(t < 12, 6, 1), (3, 30))
    fit = mp.Plan(mp.Step(change, over="site")).fit(xr.Dataset({"y": (DIMS, y)}))
    for site, counts in enumerate(y):

        def loss(logs, counts=counts):
            rates = np.where(t < t[1:, None], *np.exp(logs))
            return -special.logsumexp(stats.poisson.logpmf(counts, rates).sum(axis=1))

        expected = np.exp(optimize.minimize(loss, [1.5, 0]).x)
        np.testing.assert_allclose(fit.params.to_dataarray()[:, site], expected, rtol=1e-3)
