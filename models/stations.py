"""Monthly records with gaps at scattered stations: fill them in, forecast, and add a new place.

The data here are simulated. For your own, use mp.read("records.csv", stations="stations.csv").
"""

import numpy as np
import pandas as pd
import xarray as xr

import mpbayes as mp

rng = np.random.default_rng(1)
places = {"lat": ("station", rng.uniform(45, 50, 25)), "lon": ("station", rng.uniform(5, 12, 25))}
truth = xr.Dataset(
    {"mu": 10, "beta": ("covariate", [-8, 1]), "sigma": 1.5, "phi": 0.5}
    | {"alpha": 1 / 150, "kappa": 1, "nugget": 0.1},
    coords=places,
)
months = pd.date_range("1991-01", periods=360, freq="MS")
whole = mp.DiagonalVARMA(mp.ARMA(harmonics=1), mp.Matern()).simulate(truth, time=months, seed=1)[0]
records = whole.where(rng.random(whole.shape) > 0.1)

# Each station gets the order that BIC prefers. Gaps are marginalised, not filled beforehand.
model = mp.DiagonalVARMA(mp.ARMA(p=range(3), harmonics=1), mp.Matern())
fit = model.fit(records)

filled = fit.impute()
next_year = fit.forecast(12)
new_place = fit.predict({"lat": [47.4], "lon": [8.5]})

error = (filled["expected"] - whole).where(records.isnull())
print(fit, f"\n\nThe gaps were filled with an error of {float(error.std()):.2f}.")
