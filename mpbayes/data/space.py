"""The sites: the user's spatial dims and coordinates, and positions as plain arrays."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.compute.chunks import is_lazy, unlabelled
from mpbayes.data.names import find_coord
from mpbayes.data.templates import Templates

EARTH_RADIUS_KM = 6371.0
OTHER = "_other"  # ends the name of the second site dim of a matrix
VARIABLE = "variable"


@dataclass(frozen=True)
class Space:
    """Sites, numbered in C order of the user's spatial dims.

    A part needs ``dims`` and ``size``, the positions in ``points``, and `flatten` and `unflatten`
    to go between labelled arrays and plain ones. With several ``variables``, the first dim is
    theirs, so that each variable at each place is a site.
    """

    sizes: dict[str, int]
    coords: dict[Hashable, xr.Variable]
    variables: tuple[str, ...] = ()

    @classmethod
    def of(cls, holder: xr.DataArray | xr.Dataset, dims: list[str]) -> "Space":
        coords = {
            name: variable.compute() if is_lazy(variable) else variable
            for name, variable in holder.coords.variables.items()
            if variable.ndim and set(variable.dims) <= set(dims)
        }
        space = cls({dim: holder.sizes[dim] for dim in dims}, coords)
        if space.on_sphere and (beyond := np.abs(space.along_sites("lat")) > 90.001).any():
            raise ValueError(
                f"The site at {space.describe(int(np.argmax(beyond)))} has a latitude beyond "
                "90°. Are latitude and longitude swapped?"
            )
        return space

    def for_variables(self, names: Sequence[str]) -> "Space":
        coords = {**self.coords, VARIABLE: xr.Variable(VARIABLE, np.array(names, dtype=str))}
        return Space({VARIABLE: len(names), **self.sizes}, coords, tuple(names))

    @cached_property
    def single(self) -> "Space":
        """The sites of any one variable."""
        if not self.variables:
            return self
        sizes = {dim: size for dim, size in self.sizes.items() if dim != VARIABLE}
        return Space(sizes, {name: v for name, v in self.coords.items() if name != VARIABLE})

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the ``variables``. A lone one has an empty name."""
        return self.variables or ("",)

    def sites_of(self, variable: str) -> slice:
        if (variable,) == self.names:
            return slice(0, self.size)
        if variable not in self.variables:
            raise ValueError(
                f"There is no variable {variable!r}; there are {list(self.variables)}."
            )
        first = self.variables.index(variable) * self.single.size
        return slice(first, first + self.single.size)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def name(self, role: str) -> str | None:
        """The user's name for "lat", "lon", "x", "y" or "z"."""
        return find_coord(self.coords, role)

    @property
    def on_sphere(self) -> bool:
        return self.name("lat") is not None and self.name("lon") is not None

    @property
    def grid_dims(self) -> tuple[str, str] | None:
        """The dims along which latitude and longitude run, if the sites are such a grid."""
        if not self.on_sphere or len(self.sizes) != 2:
            return None
        dims = [dim for role in ("lat", "lon") for dim in self.coords[self.name(role)].dims]
        return (str(dims[0]), str(dims[1])) if len(set(dims)) == len(dims) == 2 else None

    def along_sites(self, role: str) -> np.ndarray:
        """A coordinate's value at every site."""
        return self.flatten(self.coords[self.name(role)]).astype(float)

    @property
    def area(self) -> np.ndarray:
        """Each site's weight in a mean: on a grid the cosine of its latitude, and otherwise 1."""
        if not self.grid_dims:
            return np.ones(self.size)
        return np.cos(np.radians(self.along_sites("lat")))

    @property
    def position_roles(self) -> list[str]:
        """The coordinates that place a site."""
        if self.on_sphere:
            return ["lat", "lon"]
        if self.name("x") is None:
            raise ValueError(
                "This needs the sites' positions: coordinates `lat` and `lon`, or `x` (with `y` "
                f"and `z` if there are any). The data have {list(self.coords)}. Add them with "
                ".assign_coords, or use a model without distances, such as Unstructured()."
            )
        return [role for role in "xyz" if self.name(role)]

    @cached_property
    def points(self) -> np.ndarray:
        """Cartesian positions, (site, axis). On the sphere, distances are chords in km."""
        axes = [self.along_sites(role) for role in self.position_roles]
        if not self.on_sphere:
            return np.stack(axes, axis=1)
        lat, lon = np.radians(axes)
        axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        # Rounding to a millimetre makes the cells of a pole row exactly one point.
        return np.round(EARTH_RADIUS_KM * np.stack(axes, axis=1), 6)

    def check_placed(self, sites: np.ndarray) -> None:
        if (lost := sites[~np.isfinite(self.points[sites]).all(axis=1)]).size:
            raise ValueError(
                f"{len(lost)} site(s) have no position, the first being {self.describe(lost[0])}. "
                "Give them coordinates, or drop them."
            )

    def flatten(self, array: xr.DataArray | xr.Variable, *leading: str) -> np.ndarray:
        """Values as ``(*leading, site)``, perhaps lazy, repeated along any dim that they lack."""
        variable = array.variable if isinstance(array, xr.DataArray) else array
        if others := [dim for dim in variable.dims if dim not in (*leading, *self.sizes)]:
            raise ValueError(
                f"An array has the dim {others[0]!r} besides those of the sites, {self.dims}. "
                f"Select along it; or in a part, keep it with flatten(array, {others[0]!r})."
            )
        sizes = {dim: variable.sizes[dim] for dim in leading}
        if variable.dims != (*leading, *self.sizes):
            variable = variable.set_dims(sizes | self.sizes)
        return unlabelled(variable).reshape(*sizes.values(), self.size)

    def unflatten(self, values: np.ndarray, *leading: str) -> xr.DataArray:
        """The reverse of `flatten`."""
        shaped = values.reshape((*values.shape[:-1], *self.sizes.values()))
        make = partial(xr.DataArray, shaped, self._indexed, (*leading, *self.sizes))
        return self._templates.filled((leading, shaped.shape), shaped, make)

    @cached_property
    def _templates(self) -> Templates:
        return Templates()

    @cached_property
    def _indexed(self) -> xr.Coordinates:
        return xr.Coordinates(self.coords)

    def describe(self, site: int) -> str:
        """A site's coordinates as text."""
        labels: Mapping[Hashable, Any] = {
            name: self.flatten(variable)[site] for name, variable in self.coords.items()
        } or dict(zip(self.sizes, np.unravel_index(site, tuple(self.sizes.values())), strict=True))
        return ", ".join(
            f"{name}={value:g}" if isinstance(value, np.floating) else f"{name}={value}"
            for name, value in labels.items()
        )

    def selection(self, where: Mapping[str, Any]) -> dict[str, Any]:
        """A user's choice of site, with their names for lat and lon and their span of lon."""
        aliases = {role: self.name(role) or role for role in ("lat", "lon")}
        chosen = {aliases.get(name, name): label for name, label in where.items()}
        for role, name in aliases.items():
            if name in chosen and name in self.coords:
                label, values = chosen[name], self.along_sites(role)
                if role == "lon":
                    label = _in_own_span(label, values)
                chosen[name] = float(label) if isinstance(label, int | np.number) else label
        return chosen

    def align(self, array: xr.DataArray, what: str) -> xr.DataArray:
        """The array with these sites in this order, or an error if its sites are others."""
        advice = "Give it the same sites as the fit, for example with .reindex_like or .interp."
        if missing := [dim for dim in self.sizes if dim not in array.dims]:
            raise ValueError(f"{what} has no dim {missing[0]!r}; it has {array.dims}. {advice}")
        for dim, size in self.sizes.items():
            if array.sizes[dim] != size:
                raise ValueError(
                    f"{what} has {array.sizes[dim]} values of {dim!r}, not {size}. {advice}"
                )
            if dim in self.coords and dim in array.coords:
                mine, theirs = (self._comparable(dim, v) for v in (self.coords[dim], array[dim]))
                order = np.argsort(theirs, kind="stable")[
                    np.argsort(np.argsort(mine, kind="stable"))
                ]
                if (order != np.arange(size)).any():
                    array = array.isel({dim: order})
        for name in {*self.sizes, *(self.name(role) for role in ("lat", "lon", *"xyz"))}:
            if name in self.coords and name in array.coords:
                mine, theirs = (
                    self._comparable(name, self.flatten(v))
                    for v in (self.coords[name], array[name])
                )
                if not _agree(mine, theirs):
                    raise ValueError(f"{what} has other values of {name!r}. {advice}")
        return array

    def _comparable(self, name: Hashable, values: Any) -> np.ndarray:
        values = np.asarray(values)
        values = values.astype(str) if values.dtype.kind == "O" else values  # may be mixed
        return (values.astype(float) + 1e-3) % 360 if name == self.name("lon") else values


def _agree(mine: np.ndarray, theirs: np.ndarray) -> bool:
    if mine.dtype.kind == "f" and theirs.dtype.kind in "iuf":  # allows for single precision
        return np.allclose(
            mine, theirs, rtol=0, atol=1e-6 * np.nanmax(np.abs(mine)), equal_nan=True
        )
    return bool((mine.astype(str) == theirs.astype(str)).all())


def _in_own_span(label: Any, longitudes: np.ndarray) -> Any:
    """A longitude, a list or a slice of them, moved by whole turns to lie among those of sites."""
    if isinstance(label, slice):
        ends = [end for end in (label.start, label.stop) if end is not None]
        own = np.unique(longitudes)
        if len(ends) < 2 or own[0] <= min(ends) <= max(ends) <= own[-1]:
            return label
        return own[(own - min(ends)) % 360 <= max(ends) - min(ends)][:: label.step].tolist()
    if np.ndim(label):
        return [_in_own_span(each, longitudes) for each in np.asarray(label)]
    offset = (longitudes - float(label) + 180) % 360 - 180
    nearest = np.nanargmin(np.abs(offset))
    return float(longitudes[nearest] - offset[nearest])
