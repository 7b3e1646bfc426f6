"""The built-in models' features, and seeded cases in which every two of them meet.

A new feature is one line of `FEATURES`, and its setting in `Case`. The data are made without the
library.
"""

import random
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import mpbayes as mp

# By name: the settings of a `Case` that it makes. Two that make the same one never meet.
FEATURES = {
    "no margin": {"family": None},
    "sinh-arcsinh": {"family": "sinh_arcsinh"},
    "GEV": {"family": "gev"},
    "GEV of minima": {"family": "gev", "tail": "lower"},
    "gamma": {"family": "gamma"},
    "Weibull": {"family": "weibull"},
    "extended GPD": {"family": "extended_gpd"},
    "zeros": {"zeros": True},
    "two fields": {"zeros": True, "amount_weight": 0.6},
    "scaling": {"covariate": "global", "scaling": "gmt"},
    "AR terms": {"temporal": (mp.ARMA, {})},
    "MA terms": {"temporal": (mp.ARMA, {"q": 1})},
    "chosen orders": {"temporal": (mp.ARMA, {"p": range(3)})},
    "CoupledAR": {"temporal": (mp.CoupledAR, {"modes": 2})},
    "spans": {"temporal": (mp.CoupledAR, {"modes": 2, "spans": [3, 12]})},
    "Independent": {"spatial": mp.Independent()},
    "Matern": {"spatial": mp.Matern()},
    "Nonstationary": {"spatial": mp.Nonstationary()},
    "Unstructured": {"spatial": mp.Unstructured()},
    "AxiallySymmetric": {"spatial": mp.AxiallySymmetric()},
    "harmonics": {"harmonics": 1},
    "seasonal memory": {"seasonal_memory": True},
    "Seasonal": {"seasonal_space": True},
    "changing spread": {"changing_spread": True},
    "pooling": {"pooled": True},
    "a covariate": {"covariate": "global"},
    "a covariate by site": {"covariate": "local"},
    "a yearly covariate": {"covariate": "yearly"},
    "gaps": {"gaps": 0.04},
    "members": {"members": 2},
    "scenarios": {"scenarios": True},
    "several variables": {"several": True},
    "lazy data": {"lazy": True},
    "stations": {"stations": True},
    "360-day months": {"calendar": ("360_day", "MS")},
    "days without leap years": {"calendar": ("noleap", "D")},
    "plain numbers for times": {"calendar": None},
}
# With words of the refusal that give the remedy.
REFUSED = {
    ("sinh-arcsinh", "zeros"): "such as 'gamma'",
    ("GEV", "zeros"): "such as 'gamma'",
    ("sinh-arcsinh", "two fields"): "such as 'gamma'",
    ("GEV", "two fields"): "such as 'gamma'",
    ("spans", "seasonal memory"): "use ARMA",
    ("GEV of minima", "zeros"): "such as 'gamma'",
    ("GEV of minima", "two fields"): "such as 'gamma'",
    ("chosen orders", "pooling"): "Give one `p`",
    ("CoupledAR", "seasonal memory"): "use ARMA",
    ("Matern", "several variables"): "Use Nonstationary",
    ("AxiallySymmetric", "several variables"): "Use Nonstationary",
    ("AxiallySymmetric", "stations"): "Use Matern",
}
NEEDS = dict.fromkeys(["zeros", "two fields"], ("gamma", "Weibull", "extended GPD"))
NEEDS["scaling"] = (
    "sinh-arcsinh",
    "GEV",
    "GEV of minima",
    "gamma",
    "Weibull",
    "extended GPD",
)  # one of these
# No call can ask for these.
UNSAID = [
    {"no margin", "zeros"},
    {"no margin", "scaling"},
    {"no margin", "two fields"},
    {"a yearly covariate", "plain numbers for times"},
]

LAT, LON, AHEAD, DRY = [-40.0, 0.0, 40.0], [0.0, 90.0, 180.0, 270.0], 60, 0.35
SHAPES = {
    None: stats.norm(3),
    "sinh_arcsinh": stats.skewnorm(3, 3),
    "gev": stats.genextreme(-0.05, 3),
    "gamma": stats.gamma(2),
    "weibull": stats.weibull_min(1.6),
    "extended_gpd": stats.genpareto(0.05),
}


@dataclass(frozen=True)
class Case:
    family: str | None = None
    zeros: bool = False
    tail: str = "upper"
    scaling: str | None = None
    amount_weight: float = 1
    temporal: tuple = (mp.ARMA, {})
    spatial: object = mp.Independent()
    harmonics: int = 0
    seasonal_memory: bool = False
    seasonal_space: bool = False
    changing_spread: bool = False
    pooled: bool = False
    covariate: str | None = None
    gaps: float = 0
    members: int = 1
    scenarios: bool = False
    several: bool = False
    lazy: bool = False
    stations: bool = False
    calendar: tuple | None = ("standard", "MS")
    shift: int = 0  # months by which all times are later

    @classmethod
    def of(cls, names):
        return cls(**{key: value for name in names for key, value in FEATURES[name].items()})

    @property
    def daily(self):
        return self.calendar is not None and self.calendar[1] == "D"

    @property
    def length(self):
        return 1095 if self.daily else 480

    @property
    def positive(self):
        return self.family in ("gamma", "weibull", "extended_gpd")

    @property
    def linked(self):
        return not isinstance(self.spatial, mp.Independent)

    def model(self):
        period = None if self.calendar else 12
        spatial = mp.Seasonal(self.spatial, 1, period) if self.seasonal_space else self.spatial
        (kind, orders), driver = self.temporal, "gmt" if self.covariate else "trend"
        memory = {"phi": 1} if self.seasonal_memory else {}
        scores = kind(**orders, period=period, seasonal=memory, pool=["phi"] * self.pooled)
        normal = replace(
            scores,
            harmonics=self.harmonics,
            variance_harmonics=self.harmonics,
            variance_covariates=[driver] * self.changing_spread,
            seasonal=memory | ({"gmt": self.harmonics} if self.covariate else {}),
            pool=["phi", "mu", *["beta"] * bool(self.covariate)] * self.pooled,
        )
        if self.family is None:
            return mp.DiagonalVARMA(normal, spatial)
        terms = {"scale": [*["season"] * self.harmonics, driver]} if self.changing_spread else None
        pool = "auto" if self.pooled else None
        margin = mp.Margin(self.family, terms, self.harmonics, period, self.zeros, pool)
        if self.scaling and self.positive:  # which moves its scale already
            margin = replace(margin, terms=None)
        margin = replace(
            margin, amount_weight=self.amount_weight, scaling=self.scaling, tail=self.tail
        )
        if self.several:
            return mp.DiagonalVARMA({"a": scores, "b": normal}, spatial, {"a": margin})
        return mp.DiagonalVARMA(scores, spatial, margin)

    @cached_property
    def times(self):
        """Those of the data, and `AHEAD` more."""
        count = self.length + AHEAD
        if self.calendar is None:
            return np.arange(count) + self.shift
        calendar, step = self.calendar
        first = f"1981-{1 + self.shift:02}-01"
        return xr.date_range(first, periods=count, freq=step, calendar=calendar).values

    @cached_property
    def covariates(self):
        if self.covariate is None:
            return None
        path = self._labelled(self._warming).rename("gmt").dropna("time")
        return path.resample(time="YS").mean() if self.covariate == "yearly" else path

    def data(self, seed=0):
        """Without gaps, and in memory."""
        scores = self._scores(rng := np.random.default_rng(seed))
        if (weight := self.amount_weight) < 1:
            mixed = weight * scores[0] + (1 - weight**2) ** 0.5 * self._scores(rng)[0]
            wet = scores[0] > stats.norm.ppf(DRY)
            scores[0][wet] = np.sort(scores[0][wet])[mixed[wet].argsort().argsort()]
        fields = {"a": self._values(scores[0], self.family, self.zeros)}
        if self.several:
            fields["b"] = self._values(scores[1], None, False)
        return xr.Dataset(fields) if self.several else fields["a"].rename("a")

    def as_given(self, data, seed=0):
        """With its gaps and chunks."""
        if self.gaps:
            rng, one = np.random.default_rng(seed), data["a"] if self.several else data
            times = [one.sizes[dim] if dim == "time" else 1 for dim in one.dims]

            def holed(array):
                lost = (rng.random(one.shape) < self.gaps) | (rng.random(times) < 0.005)
                return array.where(~one.copy(data=lost))

            data = data.map(holed) if self.several else holed(data)
        return data.chunk(time=200) if self.lazy else data

    @property
    def _cycle(self):
        """(time, 1)"""
        return np.cos(2 * np.pi * np.arange(len(self.times)) / (365 if self.daily else 12))[:, None]

    @property
    def _warming(self):
        """(scenario, 1, time, site or 1). The scenarios share their first half."""
        ramp = np.linspace(0, 1, len(self.times))[:, None]
        paths = np.array([ramp**2, ramp**2 + np.maximum(ramp - 0.5, 0)][: 1 + self.scenarios])
        if self.covariate == "local":
            paths = paths + 0.3 * np.sin(np.arange(len(ramp))[:, None] / 7 + np.arange(12))
        return paths[:, None]

    def _scores(self, rng):
        """(variable, scenario, member, time, site), of variance 1."""
        lat, lon = np.radians(np.meshgrid(LAT, LON, indexing="ij")).reshape(2, -1)
        points = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        shape = 2, 1 + self.scenarios, self.members, len(self.times), 12
        normals = rng.standard_normal(shape)
        normals[:, :, :, : self.length // 2] = normals[:, :1, :, : self.length // 2]
        if self.linked:
            normals[1] = 0.6 * normals[0] + 0.8 * normals[1]
        if self.several and self.temporal[0] is mp.CoupledAR:  # so that it finds lags between them
            normals[1] = 0.6 * np.roll(normals[0], 1, axis=-2) + 0.8 * normals[1]
        x, last = np.empty(shape), np.zeros(shape[:3] + shape[4:])
        for t, cycle in enumerate(self._cycle[:, 0]):
            reach = 2.5 * np.exp(0.6 * cycle * self.seasonal_space) if self.linked else 1e-9
            root = np.linalg.cholesky(np.exp(-cdist(points, points) / reach))
            phi = 0.55 + 0.2 * cycle * self.seasonal_memory
            x[..., t, :] = last = phi * last + (1 - phi**2) ** 0.5 * normals[..., t, :] @ root.T
        return x

    def _values(self, scores, family, zeros):
        wet = np.clip((stats.norm.cdf(scores) - DRY * zeros) / (1 - DRY * zeros), 0, 1 - 1e-12)
        values, level = SHAPES[family].ppf(wet), np.linspace(0, 0.5, 12)
        values = 6 - SHAPES[family].isf(wet) if family and self.tail == "lower" else values
        level = level + 0.5 * self.harmonics * self._cycle + self._warming * bool(self.covariate)
        if scaled := bool(family and self.scaling and not self.positive):
            level = level - self._warming
        driver = self._warming if self.covariate else np.linspace(0, 1, len(self.times))[:, None]
        spread = np.exp(0.4 * driver * self.changing_spread)
        positive = family is not None and self.positive
        values = (
            values * np.exp(level / 2) * spread if positive else 2 * level + (values - 3) * spread
        )
        values = values * np.exp(0.3 * self._warming * scaled)
        return self._labelled(values).isel(time=slice(self.length))

    def _labelled(self, values):
        """From (scenario, member, time, site), without the dims that it does not vary along."""
        labels = {"scenario": ["low", "high"][: len(values)], "time": self.times}
        array = xr.DataArray(values, labels, ("scenario", "member", "time", "station"))
        array = array.squeeze(drop=True)
        if "station" not in array.dims:
            return array
        if self.stations:
            lat, lon = (("station", a.ravel()) for a in np.meshgrid(LAT, LON, indexing="ij"))
            return array.assign_coords(station=list("abcdefghijkl"), lat=lat, lon=lon)
        coords = {**array.coords, "lat": LAT, "lon": LON}
        shaped = array.values.reshape(*array.shape[:-1], 3, 4)
        return xr.DataArray(shaped, coords, (*array.dims[:-1], "lat", "lon"))


def can_meet(first, second):
    refused = (first, second) in REFUSED or (second, first) in REFUSED
    unsaid = {first, second} in UNSAID
    return not (refused or unsaid) and not FEATURES[first].keys() & FEATURES[second].keys()


def pairs_in(names):
    return set(combinations(sorted(names, key=list(FEATURES).index), 2))


PAIRS = sorted(pair for pair in pairs_in(FEATURES) if can_meet(*pair))


def covering():
    """Cases as tuples of names, each picked greedily for the pairs that are still to meet."""
    rng, left, cases = random.Random(0), set(PAIRS), []

    def grown(names):
        for name in rng.sample(list(FEATURES), len(FEATURES)):
            fits = name not in names and all(can_meet(name, other) for other in names)
            if fits and (pairs_in([*names, name]) - pairs_in(names)) & left and rng.random() < 0.8:
                names.append(name)
        for name in [each for each in NEEDS if each in names]:
            if not set(NEEDS[name]) & set(names):
                names.append(rng.choice(NEEDS[name]))
        return names if all(can_meet(*pair) for pair in pairs_in(names)) else []

    while left:
        best = max((grown([*min(left)]) for _ in range(8)), key=lambda n: len(pairs_in(n) & left))
        cases.append(tuple(sorted(best, key=list(FEATURES).index)))
        left -= pairs_in(best)
    return cases
