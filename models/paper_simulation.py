"""The paper's simulation model: an AR(2) at 20 sites on a line, with Matérn innovations."""

import numpy as np
import xarray as xr

import mpbayes as mp

model = mp.DiagonalVARMA(mp.ARMA(p=2, constant=False), mp.Matern(nugget=False))
truth = xr.Dataset(
    {"sigma": 1.2, "phi": ("ar_lag", [0.5, 0.25]), "alpha": 0.3, "kappa": 1.5},
    coords={"x": np.arange(20.0), "ar_lag": [1, 2]},
)
data = model.simulate(truth, time=50, seed=1)

fit = model.fit(data)  # 20 steps in the first stage, and one in the second
joint = fit.refine()  # all 62 parameters at once

rows = {"truth": truth, "stepwise": fit.params, "joint": joint.params}
for name, params in rows.items():
    means = params.mean("x")[list(truth)]
    print(f"{name:>9}", *(f"{key} {value.values.round(2)}" for key, value in means.items()))
