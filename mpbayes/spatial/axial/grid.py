"""A global grid as rings of latitude, south to north, each running east."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from mpbayes.data.space import Space

INSTEAD = "Use Matern(), Nonstationary() or Independent() instead."


@dataclass(frozen=True)
class Rings:
    """The way between the user's order of sites and (ring, longitude)."""

    dim: str  # the user's name for the latitude dim
    order: np.ndarray  # the position of each ring along that dim
    latitudes: np.ndarray
    sites: np.ndarray  # (ring, longitude)

    @classmethod
    def of(cls, space: Space) -> "Rings":
        if space.grid_dims is None:
            raise ValueError(
                "AxiallySymmetric needs a grid with one dim of latitude and one of longitude, but "
                f"the sites' dims are {space.dims}, with coordinates {list(space.coords)}. "
                f"{INSTEAD}"
            )
        lat, lon = (space.coords[space.name(role)].values.astype(float) for role in ("lat", "lon"))
        if len(lat) < 2 or len(lon) < 4:
            raise ValueError(
                "AxiallySymmetric needs at least 2 latitudes and 4 longitudes; got "
                f"{len(lat)} and {len(lon)}. {INSTEAD}"
            )
        order, eastward = np.argsort(lat), np.argsort((lon - lon[0]) % 360)
        if not (np.diff(lat[order]) > 0).all():
            raise ValueError("A latitude is missing or appears twice. Drop the row that has it.")
        spacing = np.diff((lon[eastward] - lon[0]) % 360, append=360)
        if not _is_even(lon):
            if stray := [k for k in (-1, 0) if _is_even(np.delete(lon, k))]:
                raise ValueError(
                    f"The longitude {lon[stray[0]]:g} is out of step with the others, which "
                    f"circle the globe. Drop it: data.drop_isel({space.grid_dims[1]}={stray[0]})."
                )
            raise ValueError(
                "AxiallySymmetric needs longitudes that circle the globe in equal steps, but these "
                f"{len(lon)} run from {lon.min():g} to {lon.max():g}, in steps of "
                f"{spacing.min():g} to {spacing.max():g}. {INSTEAD}"
            )
        numbers = space.unflatten(np.arange(space.size)).transpose(*space.grid_dims).values
        return cls(space.grid_dims[0], order, lat[order], numbers[np.ix_(order, eastward)])

    @property
    def width(self) -> int:
        return self.sites.shape[1]

    @property
    def pair_dim(self) -> str:
        """Of adjacent rings, in the user's order of latitude if that is monotonic."""
        return f"{self.dim}_pair"

    @property
    def pair_order(self) -> slice:
        """Between the order along `pair_dim` and south to north, either way."""
        return slice(None, None, -1 if self.order[0] > self.order[-1] else 1)

    def by_pair(self, values: np.ndarray, *dims: str) -> xr.DataArray:
        """Values for each pair from south to north, labelled by the latitude between them."""
        middles = (self.latitudes[1:] + self.latitudes[:-1]) / 2
        labels = {self.pair_dim: middles[self.pair_order]}
        return xr.DataArray(values[self.pair_order], labels, (self.pair_dim, *dims))

    @property
    def _in_order(self) -> bool:
        return np.array_equal(self.sites.ravel(), np.arange(self.sites.size))

    def gather(self, values: np.ndarray) -> np.ndarray:
        """(replicate, site) to (replicate, ring, longitude). It may be a view."""
        return values.reshape(-1, *self.sites.shape) if self._in_order else values[:, self.sites]

    def scatter(self, fields: np.ndarray) -> np.ndarray:
        """The reverse of `gather`."""
        flat = fields.reshape(len(fields), self.sites.size)
        return flat if self._in_order else flat[:, np.argsort(self.sites.ravel())]

    def in_users_order(self, by_ring: np.ndarray) -> np.ndarray:
        return by_ring[np.argsort(self.order)]


def _is_even(lon: np.ndarray) -> bool:
    spacing = np.diff(np.sort((lon - lon[0]) % 360), append=360)
    return bool((np.abs(spacing * len(lon) / 360 - 1) < 0.02).all())
