"""Each built-in part's fit, at ten times the sites and at ten times the steps.

Usage: growth.py [words in the names of some rows]
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
from common import machine, table

import mpbayes as mp
from mpbayes.demo import MODEL, true_parameters

warnings.simplefilter("ignore", mp.FitWarning)
AR = mp.ARMA()
GRID, FEW = (12, 24), (6, 8)
# A model, its first grid, and its first number of steps.
PARTS = {
    "`ARMA(p=2)`": (mp.DiagonalVARMA(mp.ARMA(p=2)), (48, 96), 100),
    "`ARMA(q=1)`": (mp.DiagonalVARMA(mp.ARMA(q=1)), (24, 48), 100),
    "Seasonal `phi`": (mp.DiagonalVARMA(mp.ARMA(seasonal={"phi": 1}, period=12)), GRID, 120),
    '`pool="phi"`': (mp.DiagonalVARMA(mp.ARMA(pool="phi")), GRID, 100),
    "`CoupledAR(modes=10)`": (mp.DiagonalVARMA(mp.CoupledAR(modes=10)), (24, 48), 100),
    '`Margin("gev")`': (mp.DiagonalVARMA(mp.ARMA(p=0), margin=mp.Margin("gev")), GRID, 100),
    "Zeros": (
        mp.DiagonalVARMA(AR, mp.Nonstationary(), mp.Margin("gamma", zeros=True)),
        (4, 6),
        300,
    ),
    "`AxiallySymmetric`": (mp.DiagonalVARMA(AR, mp.AxiallySymmetric()), (48, 96), 100),
    "`Nonstationary`": (mp.DiagonalVARMA(AR, mp.Nonstationary()), (24, 48), 100),
    "`Seasonal(Nonstationary)`": (
        mp.DiagonalVARMA(AR, mp.Seasonal(mp.Nonstationary(), period=4)),
        GRID,
        400,
    ),
    "`Matern`, Vecchia's": (mp.DiagonalVARMA(AR, mp.Matern(neighbors=30)), GRID, 100),
    "`Matern`, exact": (mp.DiagonalVARMA(AR, mp.Matern()), FEW, 100),
    "`Unstructured`": (mp.DiagonalVARMA(AR, mp.Unstructured()), FEW, 1000),
}


def cost(model, lats, lons, steps):
    """The seconds of a fit, and the peak MB that another allocates."""
    truth = true_parameters(lats, lons).assign(trend=0, mu=0, alpha=0.5)
    data = MODEL.simulate(truth, time=steps, seed=1)
    data = data.clip(0) if getattr(model.margin, "zeros", False) else data
    began = time.perf_counter()
    model.fit(data, progressbar=False)
    seconds = time.perf_counter() - began
    tracemalloc.start()
    model.fit(data, progressbar=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def row(name, model, grid, steps):
    cost(model, *grid, steps)  # to compile
    base = cost(model, *grid, steps)
    larger = cost(model, 2 * grid[0], 5 * grid[1], steps), cost(model, *grid, 10 * steps)
    ratios = [" / ".join(f"{ratio:.1f}" for ratio in each / base) for each in larger]
    return [name, f"{np.prod(grid):,} × {steps:,}", f"{base[0]:.2f} s, {base[1]:.0f} MB", *ratios]


print(machine(), end="\n\n")
wanted = [name for name in PARTS if any(word in name for word in sys.argv[1:] or [""])]
table(
    ["Part", "Sites × steps", "Fit", "10× sites: time / memory", "10× steps"],
    [row(name, *PARTS[name]) for name in wanted],
)
