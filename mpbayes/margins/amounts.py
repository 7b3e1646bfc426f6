"""The second field of a margin with zeros: its parameters, the sites that fit them, and its law."""

from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from mpbayes.compute.chunks import gathered
from mpbayes.data.panel import Panel
from mpbayes.data.space import Space
from mpbayes.margins import pairs
from mpbayes.parts.domain import Domain
from mpbayes.parts.margin import AmountField
from mpbayes.parts.parameters import Parameter
from mpbayes.spatial.matern.law import MaternLaw
from mpbayes.spatial.neighbors import nearest

WEIGHT, _PREFIX = "margin_amount_weight", "margin_amount_"

_LONG_NAMES = {
    "weight": "weight in the amounts of the field that says where it is wet",
    "phi": "lag-1 correlation of the amounts' own field",
    "alpha": "inverse range of the amounts' own field",
    "nugget": "share of the amounts' own field that no two sites have in common",
}
_HIGHEST_WEIGHT = 0.95  # nearer to 1, a light amount's mixture is lost in rounding
# At a site, for wet and dry days alone to fit the first field. The last is if the user asks for it.
_FEWEST_DAYS, _LEAST_DRY, _LEAST_IF_ASKED = 50, 0.12, 0.05
_VALUES, _FEWEST_SITES, _MOST_SITES = 300_000, 8, 40


def checked_weight(weight: Any) -> str | float:
    if isinstance(weight, str) and weight == "auto":
        return weight
    if not (isinstance(weight, Real) and (weight == 1 or 0 <= float(weight) <= _HIGHEST_WEIGHT)):
        raise ValueError(
            f"`amount_weight` must be 'auto', a number from 0 to {_HIGHEST_WEIGHT}, or 1 for one "
            f"field; got {weight!r}."
        )
    return float(weight)


@dataclass(frozen=True, eq=False)
class Amounts:
    domain: Domain
    weight: float | None  # if the user gave it

    @property
    def parameters(self) -> list[Parameter]:
        found = [Parameter(_PREFIX + k, text, kind="fixed") for k, text in _LONG_NAMES.items()]
        units = "1/km" if self.domain.space.on_sphere else "1 per unit of distance"
        return [replace(p, units=units) if p.name.endswith("alpha") else p for p in found]

    def check_data(self, data: Panel) -> None:
        if self.weight in (None, 1):
            return
        values = data.loaded("zeros").values
        wet, dry = (values > 0).sum(axis=(0, 1)), (values <= 0).sum(axis=(0, 1))
        if (seldom := _seldom_dry(wet, dry, _LEAST_IF_ASKED)).any():
            fault = f"{data.layout.space.describe(int(seldom.argmax()))} is seldom dry"
        elif not self._sample(values).size:
            fault = f"no site has {_FEWEST_DAYS} of each"
        else:
            return
        raise ValueError(
            f"With an `amount_weight` below 1, the first field is fitted to wet and dry values, "
            f"but {fault}. Pass amount_weight='auto'."
        )

    def estimates(self, series: xr.DataArray, terms: xr.DataArray) -> dict[str, xr.DataArray]:
        """``terms`` are all of the margin's."""
        space, found = (
            self.domain.space,
            pairs.Estimates(1.0 if self.weight is None else self.weight),
        )
        values = gathered(space.flatten(series, "member", "time"), "For zeros, the data")
        if self.weight != 1 and (sites := self._sample(values)).size:
            design = terms.variable.set_dims({"member": len(values), **terms.sizes})
            if set(space.dims) & set(design.dims):
                design = space.flatten(design, "member", "time", "column")[..., sites]
            else:
                design = design.transpose("member", "time", "column").values[..., None]
            days = pairs.Days.of(_end_to_end(values[..., sites]), _end_to_end(design))
            distances = cdist(*[_points(space)[sites]] * 2)
            found = pairs.estimate(days, distances, _alphas(space, distances), self.weight)
        return {_PREFIX + name: xr.DataArray(value) for name, value in asdict(found).items()}

    def field(self, params: xr.Dataset, active: np.ndarray) -> AmountField | None:
        """None for one field. Without its other parameters, the second is white noise."""
        given = {k: params[_PREFIX + k] for k in _LONG_NAMES if _PREFIX + k in params}
        if odd := [name for name, value in given.items() if value.size != 1]:
            raise ValueError(f"{_PREFIX + odd[0]!r} must be one number for all sites.")
        usual = pairs.Estimates(1.0 if self.weight is None else self.weight)
        own = replace(usual, **{name: float(value.item()) for name, value in given.items()})
        if self.weight not in (None, checked_weight(own.weight)):
            raise ValueError(
                f"This margin has amount_weight={self.weight:g}, but the parameters have "
                f"{own.weight:g}. Pass amount_weight='auto', or drop {WEIGHT!r}."
            )
        if not (abs(own.phi) < 1 and own.alpha > 0 and 0 <= own.nugget <= 1):
            raise ValueError(
                f"The amounts' own field needs a phi between -1 and 1, an alpha above 0 and a "
                f"nugget from 0 to 1; got {own.phi:g}, {own.alpha:g} and {own.nugget:g}."
            )
        if own.weight == 1 or not active.any():
            return None
        law = MaternLaw(active, _points(self.domain.space), own.alpha, 0.5, own.nugget)
        return AmountField(np.where(active, own.weight, 1), own.phi * active, law)

    def _sample(self, values: np.ndarray) -> np.ndarray:
        """Sites from the driest to the wettest, each with its nearest. Their order is no matter."""
        wet, dry = (values > 0).sum(axis=(0, 1)), (values <= 0).sum(axis=(0, 1))
        enough = np.minimum(wet, dry) >= _FEWEST_DAYS
        if self.weight is None:
            enough &= not _seldom_dry(wet, dry, _LEAST_DRY).any()
            enough &= 2 * enough.sum() >= np.count_nonzero(wet)
        count = int(np.clip(_VALUES // values[..., 0].size, _FEWEST_SITES, _MOST_SITES))
        sites = np.flatnonzero(enough)
        sites = sites[np.lexsort([np.nansum(values, axis=(0, 1))[sites], wet[sites]])]
        if len(sites) <= count:
            return sites
        sites = sites[(wet + dry)[sites] >= np.median((wet + dry)[sites])]
        spread = sites[np.linspace(0, len(sites) - 1, count // 2).astype(int)]
        return np.unique(nearest(_points(self.domain.space), spread, sites, 2))


def _seldom_dry(wet: np.ndarray, dry: np.ndarray, share: float) -> np.ndarray:
    return (wet >= _FEWEST_DAYS) & (dry < share * (wet + dry))


def _end_to_end(array: np.ndarray) -> np.ndarray:
    """Members' rows, with a row of NaN after each."""
    pads = [(0, 0), (0, 1), *[(0, 0)] * (array.ndim - 2)]
    return np.pad(array.astype(float), pads, constant_values=np.nan).reshape(-1, *array.shape[2:])


def _is_placed(space: Space) -> bool:
    return bool(space.on_sphere or space.name("x")) and bool(np.isfinite(space.points).any())


def _points(space: Space) -> np.ndarray:
    """A site without a position is in the middle of the others."""
    if not _is_placed(space):
        return np.linspace(0, 1, space.size)[:, None]
    return np.where(np.isnan(space.points), np.nanmean(space.points, axis=0), space.points)


def _alphas(space: Space, distances: np.ndarray) -> np.ndarray:
    """Sites without positions all have one correlation."""
    if not (_is_placed(space) and distances.any()):
        return np.array([1e-6])
    return np.geomspace(0.01 / distances.max(), 2 / distances[distances > 0].min(), 200)
