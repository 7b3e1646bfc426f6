"""Daily rain and temperatures at two or more stations, with their links in every season.

With `CoupledAR`, each variable follows the last two days of all three. The temperatures' skew
follows the season, which gives winter its cold tail.

The minimum and the maximum each have a margin. A model of their middle and their range would keep
them in order, but miss the coldest nights: the range is wide on very cold days and on warm ones,
which no correlation describes. So on the few simulated days when they cross, they are swapped.
"""

import numpy as np
import xarray as xr

import mpbayes as mp

skewed = mp.Margin("sinh_arcsinh", harmonics=2, terms={"skew": ["season"]})
model = mp.DiagonalVARMA(
    temporal=mp.CoupledAR(p=2),
    spatial=mp.Seasonal(mp.Unstructured(), window=1),
    margin={
        "pr": mp.Margin("extended_gpd", harmonics=2, zeros=True),
        "tmin": skewed,
        "tmax": skewed,
    },
)


def fit(weather: xr.Dataset) -> mp.Fit:
    """To ``pr``, ``tmin`` and ``tmax``. A day whose maximum is below its minimum is a gap."""
    crossed = weather.tmax < weather.tmin
    temperatures = {name: weather[name].where(~crossed) for name in ("tmin", "tmax")}
    return model.fit(xr.Dataset({"pr": weather.pr, **temperatures}))


def generate(fitted: mp.Fit, members: int = 1, **options) -> xr.Dataset:
    runs = fitted.simulate(members, **options)
    return runs.assign(tmin=np.minimum(runs.tmin, runs.tmax), tmax=np.maximum(runs.tmax, runs.tmin))
