"""The paper's global model, in three stages: cells, rings of latitude, and the whole globe.

The data here are simulated. For your own, use mp.read("tas.nc").
"""

import numpy as np
import xarray as xr

import mpbayes as mp

model = mp.DiagonalVARMA(mp.ARMA(p=2, trend=True), mp.AxiallySymmetric())

truth = xr.Dataset(coords={"lat": np.linspace(-88, 88, 48), "lon": np.arange(72) * 5.0})
polar = np.sin(np.radians(truth["lat"])) ** 2
truth = truth.assign(
    mu=300 - 45 * polar,
    trend=0.02 + 0.03 * polar,
    sigma=(0.3 + 0.6 * polar).assign_attrs(units="K"),
    phi=("ar_lag", [0.4, 0.1]),
    alpha=0.5 - 0.3 * polar,
    kappa=1.0,
    xi=0.96,
    tau=0.3,
)
tas = model.simulate(truth, time=np.arange(2006, 2101), seed=1).rename("tas")

fit = model.fit(tas)
ensemble = fit.simulate(members=20, seed=2)
print(fit)
