"""Learn from one climate-model run, and emulate a scenario that the fit has not seen.

It needs the runs over North America in the package iris-sample-data.
"""

import iris_sample_data
import numpy as np

import mpbayes as mp


def warming(tas):
    """The area's mean, smoothed over 21 years, less 287 K."""
    mean = tas.weighted(np.cos(np.radians(tas["latitude"]))).mean(["latitude", "longitude"])
    return mean.rolling(time=21, center=True, min_periods=1).mean().rename("warming") - 287


a1b, e1 = (mp.read(f"{iris_sample_data.path}/{name}_north_america.nc") for name in ("A1B", "E1"))
e1 = e1.sel(time=slice("2000", None))  # before that, the two runs are one

model = mp.DiagonalVARMA(mp.ARMA(p=1), mp.Nonstationary())
fit = model.fit(a1b, covariates=warming(a1b))

emulated = fit.simulate(members=50, time=e1["time"], covariates=warming(e1), seed=1)
low, high = emulated.quantile([0.05, 0.95], "member", method="weibull", skipna=False)
inside = float(((low < e1) & (e1 < high)).mean())
print(f"{inside:.0%} of the real E1 values lie in the emulator's 90% range.")
