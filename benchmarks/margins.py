"""Margins on real rain, wind and maxima, beside MESMER-X; their speed; and their coverage.

Usage: margins.py [maxima] [network] [wind] [swiss] [grid] [coverage]
"""

import sys
import time
import warnings

import numpy as np
import peers
import xarray as xr
from common import best_time, in_new_process, machine, real_data, table
from scipy import stats

import mpbayes as mp

warnings.simplefilter("ignore", mp.FitWarning)
RAIN = mp.Margin("extended_gpd", harmonics=2, zeros=True)


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def maxima():
    train, test = (mp.read(real_data() / f"ipsl/tasmax_ann_*_{run}i1*.nc") for run in ("r1", "r2"))
    tas = mp.read(real_data() / "ipsl/tas_ann_*.nc")
    gmt = tas.weighted(np.cos(np.radians(tas.lat))).mean(["lat", "lon"]).rename("gmt")
    forcing, later = (each.drop_vars("member") for each in gmt - gmt[:, :51].mean())
    rows = []
    for name, margin in {
        "Gaussian": None,
        "sinh-arcsinh": mp.Margin("sinh_arcsinh"),
        "sinh-arcsinh, not pooled": mp.Margin("sinh_arcsinh", pool=None),
        "GEV": mp.Margin("gev"),
        "GEV, not pooled": mp.Margin("gev", pool=None),
    }.items():
        model = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Nonstationary(), margin=margin)
        fit, first = timed(lambda model=model: model.fit(train, covariates=forcing))
        again = best_time(lambda model=model: model.fit(train, covariates=forcing), 2)
        checks = fit.diagnose(test, covariates=later, runs=1)
        impossible = int(checks["impossible"].sum())
        rows.append(
            [name, f"{checks['score']:.4f}", impossible, f"{again:.1f} s", f"{first:.1f} s"]
        )
    seconds, law = peers.mesmer_x(train, forcing)
    densities = law(later).logpdf(test.values.reshape(len(test), -1))
    rows.append(
        ["MESMER-X's GEV, margins only", "", np.isinf(densities).sum(), f"{seconds:.0f} s", ""]
    )
    table(["IPSL annual maxima, r1 → r2", "Score", "Impossible values", "Fit", "First fit"], rows)


def network():
    data = mp.read(real_data() / "trentino/trentino.nc", var="pr")
    model = mp.DiagonalVARMA(mp.ARMA(p=2), mp.Matern(), margin=RAIN)
    fit, seconds = timed(lambda: model.fit(data))
    checks = fit.diagnose(data, runs=3)
    names = ["dry_spell", "wet_spell", "wet_correlation", "all_dry_share"]
    rows = [[name, *(f"{float(each.mean()):.3g}" for each in checks[name])] for name in names]
    table([f"Trentino, all 59 stations, fitted in {seconds:.0f} s", "Real", "Simulated"], rows)


def wind():
    data = mp.read(real_data() / "safran/safran.nc", var="wind")
    train, test = data.sel(time=slice(None, "2018")), data.sel(time=slice("2019", None))
    gaussian = mp.ARMA(p=2, harmonics=2, variance_harmonics=2)
    models = {"Gaussian": mp.DiagonalVARMA(gaussian, mp.Nonstationary())}
    for family in ("weibull", "gamma", "sinh_arcsinh"):
        margin = mp.Margin(family, harmonics=2)
        models[family] = mp.DiagonalVARMA(mp.ARMA(p=2), mp.Nonstationary(), margin=margin)
    rows = []
    for name, model in models.items():
        fit = model.fit(train)
        above = float((test > fit.quantile(0.99, time=test.time)).mean())
        negative = float((fit.simulate(seed=0) < 0).mean())
        rows.append([name, f"{fit.score(test):.3f}", f"{above:.2%}", f"{negative:.2%}"])
    table(["SAFRAN wind, last 3 years", "Score", "Above the 99% point", "Simulated below 0"], rows)


def swiss():
    data, rows = mp.read(real_data() / "swiss-rain/swiss.nc"), []
    folds = [np.arange(47) * 5 // 47 == k for k in range(5)]
    scores = {}
    for pool in (None, "auto", ("shape", "scale")):
        model = mp.DiagonalVARMA(mp.ARMA(p=0), margin=mp.Margin("gev", pool=pool))
        fits = [model.fit(data.where(xr.Variable("time", ~held))) for held in folds]
        scores[pool] = fits
    for pool in scores:
        total = np.zeros(2)
        for k, held in enumerate(folds):
            ranking = mp.compare(
                {str(p): fits[k] for p, fits in scores.items()}, data[held], runs=1
            )
            total += ranking.loc[str(pool), ["score", "impossible"]] * [held.mean(), 1]
        rows.append([f"`pool={pool!r}`", f"{total.iloc[0]:.4f}", int(total.iloc[1])])
    table(["Swiss maxima, GEV, 5 blocks held out in turn", "Score", "Impossible values"], rows)


def grid():
    code = (
        "import mpbayes as mp\n"
        "from mpbayes.demo import true_parameters\n"
        "p = true_parameters(192, 288)\n"
        "truth = p.assign(margin_loc=p.mu, margin_scale=p.sigma, margin_shape=-p.phi[0] / 3)\n"
        "model = mp.DiagonalVARMA(mp.ARMA(p=2), mp.AxiallySymmetric(), margin=mp.Margin('gev'))\n"
        "fit = model.fit(model.simulate(truth, time=95, seed=1))\n"
        "assert (fit.status.margin == 'converged').all(), fit\n"
        "assert abs(fit.params.margin_shape - truth.margin_shape).mean() < 0.03, fit"
    )
    seconds, peak = in_new_process(code)
    print(f"A pooled GEV at 95 × 192 × 288, start to end: {seconds:.0f} s, {peak:,.0f} MB\n")


def coverage():
    x, y = np.random.default_rng(0).uniform(0, 10, (2, 30))
    rows = []
    for name, shape, pool in [
        ("One shape, pooled", 0.1 + 0 * x, "auto"),
        ("Shapes from -0.15 to 0.2, pooled", 0.035 * x - 0.15, "auto"),
        ("One shape, not pooled", 0.1 + 0 * x, None),
    ]:
        model = mp.DiagonalVARMA(mp.ARMA(p=0), mp.Matern(kappa=0.5), mp.Margin("gev", pool=pool))
        truth = xr.Dataset(
            {"margin_loc": 30, "margin_scale": 5, "margin_shape": ("site", shape)},
            {"x": ("site", x), "y": ("site", y)},
        ).assign(alpha=0.4, nugget=0.2)
        level, found = stats.genextreme.ppf(0.98, -shape, 30, 5), []
        for seed in range(20):
            fit = model.fit(model.simulate(truth, time=60, seed=seed)[0])
            low, high = fit.quantile(0.98, time=[0], level=0.95, replicates=79, seed=seed).values
            error = np.sqrt(((fit.quantile(0.98, time=[0]).values - level) ** 2).mean())
            found.append([((low < level) & (level < high)).mean(), (level > high).mean(), error])
        covered, missed, error = np.mean(found, axis=0)
        rows.append([name, f"{covered:.1%}", f"{missed:.1%}", f"{error:.2f}"])
    table(["50-year level: 30 sites, 60 years, 20 times", "Covered", "Too low", "Rms error"], rows)


print(machine(), end="\n\n")
for study in [maxima, network, wind, swiss, grid, coverage]:
    if study.__name__ in sys.argv or len(sys.argv) == 1:
        study()
