"""The validated (member, time, site) form of the data, and the way back to the user's dims."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import Values, gathered, is_lazy
from mpbayes.data.codes import suspected_codes
from mpbayes.data.covariates import GivenTimes
from mpbayes.data.scenarios import shared_history
from mpbayes.data.space import VARIABLE, Space
from mpbayes.data.survey import Survey
from mpbayes.data.time import TimeAxis

PROVENANCE = "provenance"  # a key of an array's encoding: where its values came from, as text
INPUTS = "inputs"  # in a result's encoding: the files that its fit was made from


@dataclass(frozen=True)
class Layout:
    """Everything about a DataArray but its values."""

    space: Space
    time: TimeAxis
    dims: tuple[str, ...]
    time_dim: str
    member_dim: str | None = None
    members: np.ndarray | None = None  # their labels
    name: str | None = None
    attrs: dict[str, Any] | None = None
    variable_attrs: Mapping[str, dict[str, Any]] | None = None  # if there are several
    projection: tuple[str, dict[str, Any]] | None = None  # a CF grid mapping's name and attributes
    provenance: dict[str, str] | None = None

    @property
    def units(self) -> str | None:
        return (self.attrs or {}).get("units")

    @property
    def member_count(self) -> int:
        return 1 if self.members is None else len(self.members)

    def of_variable(self, name: str) -> "Layout":
        attrs = (self.variable_attrs or {}).get(name, self.attrs)
        return replace(
            self, space=self.space.single, name=name or self.name, attrs=attrs, variable_attrs=None
        )

    def by_variable(self, array: xr.DataArray) -> Any:
        """With several variables, a Dataset of them. An array's own attributes come first."""
        if not self.space.variables:
            return array
        return xr.Dataset(
            {
                name: array.sel({VARIABLE: name}, drop=True).assign_attrs(
                    array.attrs or (self.of_variable(name).attrs or {}) | self._mapped(array)
                )
                for name in self.space.variables
            }
        )

    def like_data(self, values: np.ndarray) -> xr.DataArray:
        """Values of (member, time, site), on the data's own members and stamps."""
        if len(self.time.ticks) < self.time.size:
            values = values[:, self.time.ticks]
        return self.on_members(values, self.time.stamps)

    def on_members(self, values: np.ndarray, stamps: np.ndarray, *leading: str) -> xr.DataArray:
        """Values of (*leading, member, time, site), on the data's own members, if they have any."""
        array = self.ensemble(values, stamps, self.members, *leading)
        return array if self.member_dim else array.isel(member=0, drop=True)

    def ensemble(
        self, values: np.ndarray, stamps: np.ndarray, members: np.ndarray | None, *leading: str
    ) -> xr.DataArray:
        """Values of (*leading, member, time, site), in the user's order of dims."""
        member_dim = self.member_dim or "member"
        labels = np.arange(values.shape[-3]) if members is None else members
        array = self.space.unflatten(values, *leading, member_dim, self.time_dim)
        coords: dict[str, Any] = {member_dim: labels, self.time_dim: stamps}
        if self.projection:
            coords[self.projection[0]] = xr.Variable((), np.int32(0), self.projection[1])
        array = array.assign_coords(coords).transpose(..., *self.dims).rename(self.name)
        mapped = {} if self.space.variables else self._mapped(array)
        return array.assign_attrs((self.attrs or {}) | mapped)

    def _mapped(self, array: xr.DataArray) -> dict[str, str]:
        name = self.projection and self.projection[0]
        return {"grid_mapping": name} if name and name in array.coords else {}


@dataclass(frozen=True)
class Panel:
    """Data as (member, time, site), with NaN for gaps and skipped steps."""

    values: Values  # float64 in memory, or a Dask array of floats
    layout: Layout
    ticks: np.ndarray  # consecutive; 0 is the first of the training data
    survey: Survey
    sources: tuple[Path, ...] = ()  # the files that the data came from, where that is known
    given: GivenTimes | None = None

    @property
    def present(self) -> np.ndarray:
        """(member, time): marks where any site has a value."""
        return self.survey.present

    @property
    def usable(self) -> np.ndarray:
        """(site,): the number of values, or 0 if they are all the same."""
        return self.survey.usable

    @property
    def codes(self) -> list[float]:
        """Values that look like codes for missing data. Of lazy data, the sites' extremes tell."""
        ends = np.concatenate([self.survey.low, self.survey.high])
        return suspected_codes(ends if is_lazy(self.values) else self.values)

    @cached_property
    def repeated(self) -> np.ndarray:
        """(member, time): marks a history that another member has too."""
        return shared_history(self.values, self.survey)

    def of_variable(self, name: str) -> "Panel":
        sites = self.layout.space.sites_of(name)
        layout, survey = self.layout.of_variable(name), self.survey.select(sites)
        return replace(self, values=self.values[..., sites], layout=layout, survey=survey)

    def loaded(self, purpose: str) -> "Panel":
        """In memory, for work that cannot be done a chunk at a time."""
        values = gathered(self.values, f"`{purpose}` works in memory, where the data")
        return replace(self, values=values.astype(float, copy=False))

    def rows(self, table: np.ndarray) -> np.ndarray:
        return rows_at(self.present, table)


def rows_at(present: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The rows of a (member or 1, time, column) table at the marked (member, time)."""
    return np.broadcast_to(table, (*present.shape, table.shape[-1]))[present]
