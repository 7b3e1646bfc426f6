"""MA terms at the paper's size, and the Matérn on many sites."""

import warnings

import numpy as np
import xarray as xr
from common import best_time, in_new_process, machine, scratch, statsmodels_loop, table

import mpbayes as mp
from mpbayes.demo import true_parameters

warnings.simplefilter("ignore", mp.FitWarning)  # some MA roots end on the boundary
NAMES = ["alpha", "kappa", "nugget"]


def scattered(sites, spatial):
    """AR(1) series at random places in the unit square, over 100 steps."""
    x, y = np.random.default_rng(0).random((2, sites))
    truth = {"mu": 0, "sigma": 1, "phi": 0.5, "alpha": 20, "kappa": 1, "nugget": 0.05}
    params = xr.Dataset(truth, {"x": ("site", x), "y": ("site", y)})
    return mp.DiagonalVARMA(spatial=spatial).simulate(params, time=100, seed=0).rename("value")


print(machine(), end="\n\n")
arma = mp.DiagonalVARMA(mp.ARMA(p=1, q=1, trend=True))
truth = true_parameters(192, 288).isel(ar_lag=0, drop=True).assign(theta=0.3)
data = arma.simulate(truth, time=95, seed=1)[0]
ours, theirs = (
    best_time(lambda: arma.fit(data, progressbar=False), 2),
    statsmodels_loop(data, (1, 0, 1)),
)
rows = [["ARMA(1,1) with trend, 55,296 × 95", f"{ours:.1f} s; {theirs / ours:,.0f}× statsmodels"]]

small = scattered(1500, mp.Matern(neighbors=None))
exact, near = (
    mp.DiagonalVARMA(spatial=mp.Matern(neighbors=n)).fit(small).params for n in (None, 30)
)
gaps = ", ".join(f"{name} {float(near[name] / exact[name] - 1):+.2%}" for name in NAMES)
rows.append(["Vecchia against exact estimates, 1,500 sites", gaps])

with scratch() as folder:
    scattered(50_000, mp.Matern()).to_netcdf(f"{folder}/data.nc")
    code = (
        "import mpbayes as mp\n"
        f"fit = mp.DiagonalVARMA(spatial=mp.Matern()).fit(mp.read({folder!r} + '/data.nc'))\n"
        "assert fit.status.spatial == 'converged'"
    )
    seconds, peak, _ = in_new_process(code)
rows.append(["Matérn, 50,000 sites × 100 steps, start to end", f"{seconds:.0f} s, {peak:,.0f} MB"])
table(["Work", "Result"], rows)
