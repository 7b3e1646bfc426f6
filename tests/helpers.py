"""Small data, and answers worked out without the library."""

import inspect
import warnings
from contextlib import contextmanager

import numpy as np
import pytensor
import xarray as xr
from pytensor.compile.mode import Mode
from scipy import special, stats
from scipy.spatial.distance import pdist, squareform
from statsmodels.tools.sm_exceptions import ModelWarning
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma2ma

import mpbayes as mp
from mpbayes.stepwise.compat import pm

# PyTensor's own interpreter: nothing to compile, and no code shared with the runner's backend.
INTERPRETED = Mode(linker="py", optimizer="fast_compile")
GLOBAL = mp.DiagonalVARMA(mp.ARMA(p=2, trend=True), mp.AxiallySymmetric())
STATIONS = mp.DiagonalVARMA(mp.ARMA(p=1, q=1), mp.Matern())
LINE = mp.DiagonalVARMA(mp.ARMA(p=2, constant=False), mp.Matern(nugget=False))


def global_params(lat=(-50.0, -30.0, -25.0, 0.0, 15.0), n_lon=12, seed=0):
    rng = np.random.default_rng(seed)
    grid, shape = ("lat", "lon"), (len(lat), n_lon)
    return xr.Dataset(
        {
            "mu": (grid, rng.normal(280, 10, shape)),
            "trend": (grid, rng.normal(0.02, 0.01, shape)),
            "sigma": (grid, rng.uniform(0.5, 2, shape), {"units": "K"}),
            "phi": (
                ("ar_lag", *grid),
                rng.uniform([[[0.1]], [[-0.2]]], [[[0.6]], [[0.2]]], (2, *shape)),
            ),
            "alpha": ("lat", rng.uniform(0.4, 0.8, len(lat))),
            "kappa": ("lat", rng.uniform(0.8, 1.3, len(lat))),
            "xi": 0.98,
            "tau": 0.03,
        },
        coords={"lat": list(lat), "lon": np.arange(n_lon) * 360 / n_lon, "ar_lag": [1, 2]},
    )


def years(count, first=1950):
    return np.array([f"{first + k}-07-01" for k in range(count)], dtype="datetime64[ns]")


def global_data(steps=80, members=2, seed=1, **grid):
    runs = GLOBAL.simulate(global_params(**grid), time=years(steps), members=members, seed=seed)
    return runs.rename("tas")


def line_data(seed):
    """The paper's simulation design."""
    truth = {"sigma": 1.2, "phi": ("ar_lag", [0.5, 0.25]), "alpha": 0.3, "kappa": 1.5}
    return LINE.simulate(xr.Dataset(truth, {"x": np.arange(20.0)}), time=50, seed=seed)


def series(values, **coords):
    """(time, site) values as a DataArray."""
    return xr.DataArray(values, dims=("time", "site"), coords=coords)


def axial_correlation(params):
    """The paper's R, entry by entry, for sites in (lat, lon) order."""
    lat, lon = params.lat.values, np.radians(params.lon.values)
    c = np.arange(len(lon))
    s = 4 * np.sin(np.pi * c / len(lon)) ** 2
    f = (params.alpha.values[:, None] ** 2 + s) ** -(params.kappa.values[:, None] + 0.5)
    f /= f.mean(axis=1, keepdims=True)
    rho = (float(params.xi) / (1 + s) ** float(params.tau)) ** abs(lat[:, None] - lat)[..., None]
    waves = np.cos((lon[:, None] - lon)[..., None] * c) / len(lon)
    blocks = np.einsum("mkc,ijc->mikj", np.sqrt(f[:, None] * f) * rho, waves)
    return blocks.reshape(len(lat) * len(lon), -1)


def gaussian_logpdf(rows, covariance):
    """Independent zero-mean rows, with NaN marginalised."""
    total = 0.0
    for row in rows:
        if (seen := ~np.isnan(row)).any():
            total += stats.multivariate_normal.logpdf(row[seen], cov=covariance[np.ix_(seen, seen)])
    return total


def joint_covariance(sigma, phi, theta, correlation, steps, terms=1500):
    """The covariance of all (time, site) values, from each site's MA(∞) weights."""
    psi = np.array(
        [
            s * arma2ma(np.r_[1, -a], np.r_[1, b], terms)
            for s, a, b in zip(sigma, phi, theta, strict=True)
        ]
    )
    lagged = [psi[:, h:] @ psi[:, : terms - h].T * correlation for h in range(steps)]
    return np.block(
        [[lagged[t - u] if t >= u else lagged[u - t].T for u in range(steps)] for t in range(steps)]
    )


def statsmodels_fit(y, order, exog=None, trend="n"):
    with warnings.catch_warnings():
        # The oracle's notes on its own starting values and convergence.
        warnings.simplefilter("ignore", ModelWarning)
        warnings.filterwarnings("ignore", "Non-(stationary|invertible) starting")
        return ARIMA(y, exog, order=(order[0], 0, order[1]), trend=trend).fit()


@contextmanager
def flags_allowed(category=mp.FitWarning):
    """For fits in which some steps may well end at a boundary."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def find_map(model):
    """PyMC's own optimiser, from the model's own initial point."""
    interpreted = pytensor.config.change_flags(mode=INTERPRETED)
    with interpreted, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "`find_MAP` will", FutureWarning)
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        return pm.find_MAP(model=model, progressbar=False, tol=1e-14)


def logp_at(model, **values):
    """A model's log-likelihood at values of its free variables in their own units."""
    terms = [pm.logp(rv, model.rvs_to_values[rv]).sum() for rv in model.observed_RVs]
    total = sum([*terms, *model.potentials])
    given = {rv: np.asarray(values[rv.name], dtype=float) for rv in model.free_RVs}
    return float(total.eval(given, mode=INTERPRETED, on_unused_input="ignore"))


def matern_correlation(points, alpha, kappa, nugget=0.0):
    x = alpha * squareform(pdist(np.reshape(points, (len(points), -1))))
    with np.errstate(invalid="ignore"):
        values = np.where(
            x > 0, 2 ** (1 - kappa) / special.gamma(kappa) * x**kappa * special.kv(kappa, x), 1
        )
    return (1 - nugget) * values + nugget * np.eye(len(x))


def station_params(count=8, seed=0, **changes):
    """ARMA(1, 1) stations scattered on a plane."""
    rng = np.random.default_rng(seed)
    return xr.Dataset(
        {
            "mu": ("site", rng.normal(10, 2, count)),
            "sigma": ("site", rng.uniform(0.8, 1.5, count)),
            "phi": ("site", rng.uniform(0.3, 0.8, count)),
            "theta": ("site", rng.uniform(0.2, 0.6, count)),
            "alpha": 0.4,
            "kappa": 1.2,
            "nugget": 0.1,
        }
        | changes,
        coords={axis: ("site", rng.uniform(0, 10, count)) for axis in "xy"},
    )


def station_data(count=8, steps=120, members=1, missing=0.0, seed=0, **changes):
    runs = STATIONS.simulate(
        station_params(count, seed, **changes), time=steps, members=members, seed=seed
    )
    return runs.where(np.random.default_rng(seed).random(runs.shape) >= missing)


def positions(holder):
    return np.column_stack([holder.x, holder.y])


def assert_same_fit(found, expected):
    """Sums taken in another order may move where a search stops, within its tolerance."""
    xr.testing.assert_identical(found.status, expected.status)
    xr.testing.assert_allclose(found.params, expected.params, rtol=1e-5, atol=1e-6)


def modelled(body):
    """A step's function, from one that only adds variables to the open model."""

    def model(*arguments, **named):
        with pm.Model() as whole:
            body(*arguments, **named)
        return whole

    model.__signature__ = inspect.signature(body)
    return model


def by_site(body, estimates, latent=(), **arrays):
    """The fit of such a model to (site, time, entry) arrays."""
    data = {k: xr.DataArray(v, dims=("site", "time", "entry")[: v.ndim]) for k, v in arrays.items()}
    step = mp.Step(modelled(body), estimates=estimates, over="site", latent=latent)
    return mp.Plan(step).fit(data)
