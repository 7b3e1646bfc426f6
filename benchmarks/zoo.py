"""PyMC models in their users' idioms, each with simulated data and an answer by other means."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import statsmodels.api as sm
import xarray as xr
from scipy import optimize, signal, special, stats

import mpbayes as mp

STEPS = 100
X = np.column_stack([np.ones(STEPS), np.random.default_rng(0).normal(size=(STEPS, 2))])
BETA = np.array([1, 0.5, -0.3])
DATES = pd.date_range("2000", periods=STEPS, freq="MS").to_numpy()
YEARS = (DATES - DATES[0]) / np.timedelta64(365, "D")
GROUP = np.arange(STEPS) // 5
PLACES = np.random.default_rng(1).uniform(0, 10, (30, 1))
RING = np.roll(np.eye(30, dtype=int), 1, 0) + np.roll(np.eye(30, dtype=int), -1, 0)
SHARED = {
    "X": (("time", "coef"), X),
    "coef": ("coef", ["constant", "a", "b"]),
    "time": ("time", DATES),
    "group": ("time", GROUP),
}


@dataclass(frozen=True)
class Case:
    body: Callable  # adds one site's variables to the open model
    estimates: str
    draw: Callable  # (rng, sites) -> y
    peer: Callable | None  # y of one site -> the first estimate, by SciPy or statsmodels
    sites: int = 2000
    options: dict = field(default_factory=dict)
    needs_numbers: bool = False  # so that a loop must build it again, and cannot use set_data

    @property
    def model(self):
        def model(**arguments):
            with pm.Model() as whole:
                self.body(**arguments)
            return whole

        model.__signature__ = inspect.signature(self.body)
        return model

    @property
    def plan(self):
        step = mp.Step(self.model, estimates=self.estimates.split(), over="site", **self.options)
        return mp.Plan(step)

    def data(self, y):
        if isinstance(y, list):
            site = np.repeat(range(len(y)), [len(each) for each in y])
            return pd.DataFrame({"site": site, "y": np.concatenate(y)}).sample(
                frac=1, random_state=0
            )
        dims = ("site", "time" if y.shape[1] == STEPS else "point", "entry")
        return xr.Dataset({"y": (dims[: y.ndim], y), **SHARED})


ZOO = {}


def case(estimates, draw, peer=None, **more):
    def add(body):
        ZOO[body.__name__] = Case(body, estimates, draw, peer, **more)
        return body

    return add


def normal(rng, sites):
    return rng.normal(X @ BETA, 1, (sites, STEPS))


def counts(rng, sites):
    return rng.poisson(np.exp(X @ BETA), (sites, STEPS))


def gammas(rng, sites):
    return rng.gamma(2, 3, (sites, STEPS))


def least_squares(y):
    return sm.OLS(y, X).fit().params


def maximised(loglik, start):
    options = {"xatol": 1e-5, "fatol": 1e-8, "maxiter": 5000}
    return optimize.minimize(lambda p: -loglik(*p), start, method="Nelder-Mead", options=options).x


def rate(X):
    return pm.math.exp(X @ pm.Flat("beta", shape=X.shape[1]))


@case("beta", counts, lambda y: sm.Poisson(y, X).fit(disp=0).params)
def poisson(y, X):
    pm.Poisson("obs", rate(X), observed=y)


@case("beta sigma", normal, least_squares)
def data_containers(y, X):
    mean = pm.Data("predictors", X) @ pm.Flat("beta", shape=3)
    values = y if isinstance(y, pytensor.compile.SharedVariable) else pm.Data("values", y)
    pm.Normal("obs", pm.Deterministic("mean", mean), pm.HalfFlat("sigma"), observed=values)


@case("beta sigma", normal, least_squares)
def coords(y, X, coef, time):
    pm.modelcontext(None).add_coords({"coef": coef, "step": np.arange(len(time))})
    pm.Normal(
        "obs", X @ pm.Flat("beta", dims="coef"), pm.HalfFlat("sigma"), observed=y, dims="step"
    )


@case("slope level sigma", normal, lambda y: np.polyfit(YEARS, y, 1)[0])
def dates(y, time):
    pm.modelcontext(None).add_coord("time", time)
    mean = pm.Flat("level") + pm.Flat("slope") * ((time - time[0]) / np.timedelta64(365, "D"))
    pm.Normal("obs", mean, pm.HalfFlat("sigma"), observed=y, dims="time")


@case("beta sigma", normal, needs_numbers=True)
def scaled_priors(y, X):
    beta = pm.Normal("beta", 0, 2.5 * np.std(y), shape=3)
    pm.Normal("obs", X @ beta, pm.HalfNormal("sigma", y.std()), observed=y)


@case("level sigma", normal, lambda y: y.reshape(-1, 5).mean(axis=1), sites=500)
def counted_levels(y, group):
    level = pm.Flat("level", shape=len(np.unique(group)))
    pm.Normal("obs", level[group], pm.HalfFlat("sigma"), observed=y)


@case("p", counts, lambda y: np.mean(y != 0), needs_numbers=True)
def wet_days(y):
    pm.Bernoulli("obs", pm.Uniform("p"), observed=y != 0)


@case(
    "beta",
    lambda rng, sites: rng.random((sites, STEPS)) < special.expit(X @ BETA),
    lambda y: sm.Logit(y.astype(float), X).fit(disp=0).params,
)
def logistic(y, X):
    pm.Bernoulli("obs", pm.math.invlogit(X @ pm.Flat("beta", shape=3)), observed=y)


@case(
    "beta alpha",
    lambda rng, sites: rng.negative_binomial(2, 2 / (2 + np.exp(X @ BETA)), (sites, STEPS)),
    lambda y: sm.NegativeBinomial(y, X).fit(disp=0, maxiter=200).params[:3],
)
def negative_binomial(y, X):
    pm.NegativeBinomial("obs", mu=rate(X), alpha=pm.HalfFlat("alpha"), observed=y)


@case(
    "beta psi",
    lambda rng, sites: counts(rng, sites) * (rng.random((sites, STEPS)) < 0.7),
    lambda y: sm.ZeroInflatedPoisson(y, X).fit(disp=0, maxiter=200).params[1:],
)
def zero_inflated(y, X):
    pm.ZeroInflatedPoisson("obs", pm.Uniform("psi"), rate(X), observed=y)


@case(
    "mu nu sigma",
    lambda rng, n: 288 + 2 * rng.standard_t(4, (n, STEPS)),
    lambda y: 288 + stats.t.fit(y - 288)[1],
)
def student(y):
    pm.StudentT("obs", pm.HalfFlat("nu"), mu=pm.Flat("mu"), sigma=pm.HalfFlat("sigma"), observed=y)


def gev_logp(value, mu, sigma, xi):
    t = 1 + xi * (value - mu) / sigma
    return pt.switch(t > 0, -pt.log(sigma) - (1 + 1 / xi) * pt.log(t) - t ** (-1 / xi), -np.inf)


@case(
    "xi mu sigma",
    lambda rng, sites: stats.genextreme.rvs(0.15, 30, 2, (sites, STEPS), random_state=rng),
    lambda y: -stats.genextreme.fit(y, 0.1, loc=y.mean())[0],
)
def gev(y):
    parameters = pm.Flat("mu"), pm.HalfFlat("sigma"), pm.Flat("xi", initval=0.1)
    pm.CustomDist("obs", *parameters, logp=gev_logp, observed=y)


@case(
    "k scale",
    lambda rng, n: 8 * rng.weibull(2, (n, STEPS)),
    lambda y: stats.weibull_min.fit(y, floc=0)[0],
)
def weibull(y):
    pm.Weibull("obs", pm.HalfFlat("k"), pm.HalfFlat("scale"), observed=y)


@case("a b", gammas, lambda y: stats.gamma.fit(y, floc=0)[0])
def gamma(y):
    pm.Gamma("obs", pm.HalfFlat("a"), pm.HalfFlat("b"), observed=y)


@case(
    "a b psi",
    lambda rng, sites: gammas(rng, sites) * (rng.random((sites, STEPS)) < 0.6),
    lambda y: stats.gamma.fit(y[y > 0], floc=0)[0],
)
def hurdle_gamma(y):
    pm.HurdleGamma("obs", pm.Uniform("psi"), pm.HalfFlat("a"), pm.HalfFlat("b"), observed=y)


@case(
    "mu sigma",
    lambda rng, sites: normal(rng, sites).clip(0),
    lambda y: stats.norm.fit(stats.CensoredData.left_censored(y, y == 0))[0],
)
def censored_normal(y):
    pm.Censored("obs", pm.Normal.dist(pm.Flat("mu"), pm.HalfFlat("sigma")), 0, None, observed=y)


@case(
    "a b",
    lambda rng, sites: gammas(rng, sites).clip(0, 10),
    lambda y: stats.gamma.fit(stats.CensoredData.right_censored(y, y == 10), floc=0)[0],
)
def censored_gamma(y):
    pm.Censored("obs", pm.Gamma.dist(pm.HalfFlat("a"), pm.HalfFlat("b")), None, 10, observed=y)


@case(
    "mu sigma",
    lambda rng, sites: stats.truncnorm.rvs(-1.5, np.inf, 3, 2, (sites, STEPS), random_state=rng),
    lambda y: maximised(lambda m, s: stats.truncnorm.logpdf(y, -m / s, np.inf, m, s).sum(), [3, 2])[
        0
    ],
)
def truncated(y):
    pm.Truncated("obs", pm.Normal.dist(pm.Flat("mu"), pm.HalfFlat("sigma")), lower=0, observed=y)


def two_normals(rng, sites):
    return rng.normal(rng.choice([-2, 2], (sites, 200), p=[0.35, 0.65]))


def mixture_means(y):
    def loglik(low, high, first, second, weight):
        densities = stats.norm.pdf(y[:, None], [low, high], [first, second])
        return np.log(densities @ [weight, 1 - weight]).sum()

    return maximised(loglik, [-2, 2, 1, 1, 0.35])[:2]


@case("mu w sigma", two_normals, mixture_means)
def ordered_mixture(y):
    mu = pm.Flat("mu", shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
    pm.NormalMixture(
        "obs", pm.Dirichlet("w", [1, 1]), mu, pm.HalfFlat("sigma", shape=2), observed=y
    )


@case("mu w sigma", two_normals)
def symmetric_mixture(y):
    mu, sigma = pm.Normal("mu", 0, 10, shape=2), pm.HalfNormal("sigma", 5, shape=2)
    pm.NormalMixture("obs", pm.Dirichlet("w", [1, 1]), mu, sigma, observed=y)


def autoregressive(rng, sites):
    return signal.lfilter([1], [1, -0.6], rng.normal(size=(sites, 200)))


@case("rho sigma", autoregressive, lambda y: sm.tsa.AutoReg(y, 2).fit().params)
def autoregression(y):
    rho, start = pm.Flat("rho", shape=3), pm.Normal.dist(0, 10)
    pm.AR("obs", rho, pm.HalfFlat("sigma"), constant=True, init_dist=start, observed=y)


def volatile(rng, sites):
    y, variance = rng.normal(size=(500, sites)), np.ones(sites)
    for row in y:
        row *= np.sqrt(variance)
        variance = 0.2 + 0.25 * row**2 + 0.55 * variance
    return y.T


def garch_alpha(y):
    def loglik(alpha, omega, beta):
        variance = signal.lfilter([1], [1, -beta], np.r_[1, omega + alpha * y[:-1] ** 2])
        return -(np.log(variance) + y**2 / variance).sum() / 2

    return maximised(loglik, [0.25, 0.2, 0.55])[0]


@case("alpha omega beta", volatile, garch_alpha, sites=500)
def garch(y):
    pm.GARCH11(
        "obs", pm.HalfFlat("omega"), pm.Uniform("alpha"), pm.Uniform("beta"), 1.0, observed=y
    )


def wandering(rng, sites):
    return rng.normal(rng.normal(0, 0.5, (sites, STEPS)).cumsum(axis=1))


def level_noise(y):
    return sm.tsa.UnobservedComponents(y, "llevel").fit(disp=0).params[0] ** 0.5


@case("noise drift", wandering, level_noise, sites=500)
def kalman_by_scan(y):
    def update(value, level, variance, noise, drift):
        spread = variance + drift**2 + noise**2
        gain, term = 1 - noise**2 / spread, pm.logp(pm.Normal.dist(level, spread**0.5), value)
        return level + gain * (value - level), gain * noise**2, term

    noise, drift = pm.HalfFlat("noise"), pm.HalfFlat("drift")
    first = [y[0], noise**2, None]
    terms = pytensor.scan(update, y[1:], first, [noise, drift], return_updates=False)[2]
    pm.Potential("obs", terms.sum())


@case("noise drift", wandering, level_noise, sites=500, options={"latent": "level"})
def latent_level(y):
    start, drift = pm.Normal.dist(0, 100), pm.HalfFlat("drift")
    level = pm.GaussianRandomWalk("level", sigma=drift, init_dist=start, shape=STEPS)
    pm.Normal("obs", level, pm.HalfFlat("noise"), observed=y)


@case(
    "tau mu sigma",
    lambda rng, sites: rng.normal(rng.normal(3, 0.7, (sites, 20))[:, GROUP]),
    lambda y: np.sqrt(
        sm.MixedLM(y, X[:, :1], GROUP).fit(reml=False, method="powell").cov_re.item()
    ),
    options={"latent": "z"},
)
def latent_intercepts(y, group):
    effect = pm.Flat("mu") + pm.HalfFlat("tau") * pm.Normal("z", shape=20)
    pm.Normal("obs", effect[group], pm.HalfFlat("sigma"), observed=y)


@case(
    "sigma level",
    lambda rng, sites: rng.poisson(np.exp(2 + 0.5 * np.sin(np.arange(30) / 4.8)), (sites, 30)),
    sites=500,
    options={"latent": "phi"},
)
def latent_icar(y):
    field = pm.HalfNormal("sigma") * pm.ICAR("phi", W=RING)
    pm.Poisson("obs", pt.exp(pm.Normal("level", 0, 5) + field), observed=y)


def fields(covariance, count):
    return lambda rng, n: rng.multivariate_normal(np.zeros(len(covariance)), covariance, (n, count))


def pair_correlation(y):
    return maximised(
        lambda r: stats.multivariate_normal.logpdf(y, cov=[[1, r], [r, 1]]).sum(), [0.5]
    )[0]


@case("rho", fields([[1, 0.6], [0.6, 1]], STEPS), pair_correlation)
def pairs(y):
    rho = pm.Uniform("rho", -1, 1)
    pm.MvNormal("obs", np.zeros(2), pt.stack([[1, rho], [rho, 1]]), observed=y)


@case("root", fields([[1, 0.5, 0.2], [0.5, 2, -0.4], [0.2, -0.4, 1.5]], STEPS))
def lkj(y):
    root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("obs", np.zeros(3), chol=root, observed=y)


def matern(length, noise):
    h = np.sqrt(3) * np.abs(PLACES - PLACES.T) / length
    return (1 + h) * np.exp(-h) + noise**2 * np.eye(30)


def of_covariance(covariance, start):
    def first(y):
        return maximised(
            lambda *p: stats.multivariate_normal.logpdf(y, cov=covariance(*p)).sum(), start
        )[0]

    return first


@case("length noise", fields(matern(3, 0.3), 20), of_covariance(matern, [3, 0.3]), sites=500)
def gaussian_process(y):
    process = pm.gp.Marginal(cov_func=pm.gp.cov.Matern32(1, ls=pm.HalfFlat("length")))
    process.marginal_likelihood("obs", X=PLACES, y=y, sigma=pm.HalfFlat("noise"))


def conditional(alpha, tau):
    return np.linalg.inv(tau * (2 * np.eye(30) - alpha * RING))


@case("alpha tau", fields(conditional(0.7, 2), 20), of_covariance(conditional, [0.7, 2]), sites=500)
def car(y):
    pm.CAR("obs", np.zeros(30), RING, pm.Uniform("alpha"), pm.HalfFlat("tau"), observed=y)


def mean_and_spread(y):
    pm.Normal("obs", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=y)


def with_gaps(rng, sites):
    return np.where(rng.random((sites, STEPS)) < 0.02, np.nan, normal(rng, sites))


def of_many_sizes(rng, sites):
    return [rng.normal(5, 2, size) for size in rng.integers(20, 180, sites)]


ZOO["gaps"] = Case(mean_and_spread, "mu sigma", with_gaps, np.nanmean, needs_numbers=True)
ZOO["ragged_table"] = Case(mean_and_spread, "mu sigma", of_many_sizes, np.mean)
