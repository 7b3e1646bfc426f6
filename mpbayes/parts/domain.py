"""Where and when: what a part is told about the data, apart from their values."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.data.space import Space

EVERY, SEASON = slice(None), "season"


@dataclass(frozen=True, eq=False)
class Times:
    """Some times, and the covariates at them. A law is given those of one member.

    Attributes
    ----------
    ticks
        (time,): each time as a number of time steps since the first of the training data.
    names
        Those of the covariates.
    table
        Their values, (member or 1, time, covariate, site or 1).
    """

    ticks: np.ndarray
    names: tuple[str, ...]
    table: np.ndarray

    @classmethod
    def at(cls, ticks: np.ndarray) -> "Times":
        """Without covariates."""
        return cls(ticks, (), np.zeros((1, len(ticks), 0, 1)))

    def covariate(self, name: str) -> np.ndarray:
        """The first member's, (time, site or 1)."""
        if name not in self.names:
            raise ValueError(
                f"The model needs the covariate {name!r}, but has {list(self.names) or 'none'}. "
                f"Pass covariates={{{name!r}: ...}}."
            )
        return self.table[0, :, self.names.index(name)]

    def select(
        self,
        member: int | slice = EVERY,
        time: slice | np.ndarray = EVERY,
        site: slice | np.ndarray = EVERY,
    ) -> "Times":
        """Those of some members, times and sites."""
        table = self.table
        if len(table) > 1:
            table = table[member] if isinstance(member, slice) else table[member, None]
        if table.shape[-1] > 1:
            table = table[..., site]
        return Times(self.ticks[time], self.names, table[:, time])

    def before(self, count: int) -> "Times":
        """The times that lead up to these, with the covariates held at their first values."""
        first = np.nan_to_num(self.table[:, :1])
        table = np.broadcast_to(first, (len(first), count, *first.shape[2:]))
        return Times(self.ticks[0] + np.arange(-count, 0), self.names, table)


@dataclass(frozen=True)
class Seasons:
    """A period, of so many time steps, cut into equal seasons. Tick 0 is at ``phase`` of it."""

    count: int
    period: float
    phase: float = 0.0

    @property
    def labels(self) -> pd.Index:
        """From 1, so that those of a year are its months."""
        return pd.Index(np.arange(1, self.count + 1), name=SEASON)

    def of(self, ticks: np.ndarray) -> np.ndarray:
        """Each tick's season, from 0."""
        return np.floor((self.phase + ticks / self.period) * self.count).astype(int) % self.count

    def at(self, tick: int) -> int:
        """As `of`, and much faster for a single tick."""
        return math.floor((self.phase + tick / self.period) * self.count) % self.count

    def near(self, ticks: np.ndarray, season: int, window: int) -> np.ndarray:
        """Marks the ticks in a season, or in the ``window`` seasons on either side of it."""
        apart = (self.of(ticks) - season) % self.count
        return np.minimum(apart, self.count - apart) <= window


@dataclass(frozen=True, eq=False)
class Domain:
    """What a part is fitted on.

    Attributes
    ----------
    space
        The sites. Plain arrays have them on one last axis, in the order of ``space.flatten``.
    steps_a_year
        The length of a year in time steps; None if the times are plain numbers.
    covariates
        Their names.
    active
        (site,): marks the sites that the parts before this one give random values to. The others
        are masked, constant or without estimates.
    normal_scores
        Whether a margin comes first, so that the values have mean 0 and variance 1.
    year_phase
        The share of the calendar year that has passed at tick 0.
    unsaved
        Parameters that the parts have gained since the fit was saved. They do without them.
    steps_a_day
        The length of a day in time steps; None unless the times are dates, with two or more a day.
    """

    space: Space
    steps_a_year: float | None
    covariates: tuple[str, ...]
    active: np.ndarray
    normal_scores: bool = False
    year_phase: float = 0.0
    unsaved: frozenset[str] = frozenset()
    steps_a_day: float | None = None

    @classmethod
    def example(cls, *covariates: str) -> "Domain":
        """Daily data on a small global grid, for a part that has met no data yet."""
        coords = {"lat": [-30.0, 0.0, 30.0], "lon": [0.0, 90.0, 180.0, 270.0]}
        space = Space({"lat": 3, "lon": 4}, {k: xr.Variable(k, v) for k, v in coords.items()})
        everywhere, minutes = np.ones(space.size, dtype=bool), 1440.0  # room for daily harmonics
        return cls(space, 365.25, covariates, everywhere, steps_a_day=minutes)

    def of_variable(self, name: str) -> "Domain":
        return replace(self, space=self.space.single, active=self.active[self.space.sites_of(name)])

    def lacks(self, ending: str) -> bool:
        """Whether a parameter whose name ends so is `unsaved`."""
        return any(name.endswith(ending) for name in self.unsaved)

    def calendar(self, period: float | None = None) -> "Seasons | None":
        """The months of the year, or of another period; None if there are not two."""
        steps = period or self.steps_a_year
        if steps is None or steps < 2:
            return None
        phase = self.year_phase if period in (None, self.steps_a_year) else 0.5 / steps
        return Seasons(min(int(steps), 12), steps, phase)

    def times(self, ticks: xr.DataArray, covariates: xr.DataArray) -> Times:
        """From the variables of these names, which a step's functions can take."""
        variable = covariates.variable
        if "member" not in variable.dims:
            variable = variable.set_dims(("member", *variable.dims))
        if set(self.space.dims) & set(variable.dims):
            table = self.space.flatten(variable, "member", "time", "predictor")
        else:
            table = variable.values[..., None]
        return Times(ticks.values, self.covariates, table)


def as_variable(space: Space, values: np.ndarray, dim: str) -> xr.Variable:
    """(member or 1, time, ``dim``, site or 1) values, without the axes that they do not vary on."""
    dims: tuple[str, ...] = ("member", "time", dim)
    if values.shape[-1] > 1:
        variable = space.unflatten(values, *dims).variable
    else:
        variable = xr.Variable(dims, values[..., 0])
    return variable if len(values) > 1 else variable[0]
