"""Daily rain and temperatures at a network of stations, with their links in every season.

With `CoupledAR`, each variable follows the last two days of all three. The skew of the mean
temperature follows the season, which gives winter its cold tail.

The minimum stays below the maximum because their range is modelled, by a positive family.
"""

import xarray as xr

import mpbayes as mp

model = mp.DiagonalVARMA(
    temporal=mp.CoupledAR(p=2),
    spatial=mp.Seasonal(mp.Unstructured(), window=1),
    margin={
        "pr": mp.Margin("extended_gpd", harmonics=2, zeros=True),
        "tmean": mp.Margin("sinh_arcsinh", harmonics=2, terms={"skew": ["season"]}),
        "range": mp.Margin("weibull", harmonics=2, terms={"shape": ["season"]}),
    },
)


def fit(weather: xr.Dataset) -> mp.Fit:
    """To ``pr``, ``tmin`` and ``tmax``. A day whose maximum is not above its minimum is a gap."""
    spread = weather.tmax - weather.tmin
    middle = weather.tmin + spread / 2
    return model.fit(
        xr.Dataset({"pr": weather.pr, "tmean": middle, "range": spread.where(spread > 0)})
    )


def generate(fitted: mp.Fit, members: int = 1, **options) -> xr.Dataset:
    runs = fitted.simulate(members, **options)
    half = runs.range / 2
    return xr.Dataset({"pr": runs.pr, "tmin": runs.tmean - half, "tmax": runs.tmean + half})
