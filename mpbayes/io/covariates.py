"""A user's covariates, checked and put on the data's dims."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.compute.chunks import gathered
from mpbayes.data import decoding
from mpbayes.data.coarse import UTC_OFFSET
from mpbayes.data.covariates import Covariates, GivenTimes, held_at
from mpbayes.data.decoding import zone_of
from mpbayes.data.names import find_dim, time_variable
from mpbayes.data.scenarios import SCENARIO, as_members
from mpbayes.data.space import Space
from mpbayes.io.objects import without_seam


def as_covariates(
    covariates: Any, space: Space, unnamed: str = "covariate", data: GivenTimes | None = None
) -> Covariates:
    """Each covariate by name, on the dims (["member",] "time"[, *sites]), sorted by time.

    One without times follows the ``data`` as those were given, and one without a zone is in theirs.
    A plain number holds at all times.
    """
    if covariates is None:
        return {}
    if isinstance(covariates, xr.DataArray) and "covariate" in covariates.dims:
        covariates = covariates.to_dataset("covariate")
    if isinstance(covariates, pd.DataFrame) and not _is_by_site(covariates, space):
        covariates = dict(covariates.items())
    if not isinstance(covariates, Mapping):
        covariates = {getattr(covariates, "name", None) or unnamed: covariates}
    return {
        str(name): _as_series(str(name), value, space, data) for name, value in covariates.items()
    }


def _is_by_site(table: pd.DataFrame, space: Space) -> bool:
    """Whether its columns are the labels of the sites."""
    space = space.single
    labels = space.coords.get(space.dims[0]) if len(space.dims) == 1 else None
    return labels is not None and space.size > 1 and set(table) == set(labels.values.tolist())


def _as_series(name: str, value: Any, space: Space, data: GivenTimes | None) -> xr.DataArray:
    zone = data.zone if data else _own_zone(value)
    if isinstance(value, pd.DataFrame) and _is_by_site(value, space):
        columns = [_as_series(name, value[label], space, data) for label in value.columns]
        labels = pd.Index(value.columns, name=space.dims[-1])
        value, data = xr.concat(columns, labels), None
    elif isinstance(value, pd.Series):
        index = xr.Variable("time", np.asarray(value.index))
        stamps = _stamps(name, index, zone_of(value.index), data)
        value, data = xr.DataArray(value.to_numpy(), {"time": stamps}, attrs=value.attrs), None
    elif np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf":
        units = getattr(value, "attrs", {}).get("units")
        return held_at(float(value)).assign_attrs({"units": units} if units else {})
    elif not isinstance(value, xr.DataArray):
        if np.ndim(value) != 1:
            raise ValueError(
                f"The covariate {name!r} has shape {np.shape(value)}. Pass one value a time "
                "step, or a DataArray with the dim time, and perhaps those of members and sites."
            )
        value = xr.DataArray(np.asarray(value), dims="time")
    if value.sizes.get(SCENARIO, 0) > 1 and SCENARIO not in space.dims:
        value = as_members(value)
    time_dim, member_dim = find_dim(value, "time"), find_dim(value, "member")
    others = [dim for dim in value.dims if dim not in (time_dim, member_dim)]
    value = value.squeeze([dim for dim in others if value.sizes[dim] == 1])
    site_dims = [dim for dim in others if dim in value.dims]
    if time_dim is None or not set(site_dims) <= set(space.dims):
        raise ValueError(
            f"The covariate {name!r} has the dims {value.dims}. It must vary with time, and may "
            f"vary with member and along {space.dims}. Average over other dims, or rename them."
        )
    if value.dtype.kind not in "iufb":
        raise TypeError(f"The covariate {name!r} must hold numbers, not {value.dtype}.")
    if site_dims:
        value = _on_sites(f"The covariate {name!r}", value, space)
    along = [dim for dim in space.dims if dim in value.dims]
    ordered = value.transpose(..., time_dim, *along)
    series = xr.DataArray(
        ordered.values.astype(float),
        dims=[*(["member"] if member_dim else []), "time", *along],
        attrs={key: text for key, text in value.attrs.items() if key == "units"},
    )
    if member_dim in value.coords:
        series["member"] = value[member_dim].values
    if any(variable.dims == (time_dim,) for variable in value.coords.variables.values()):
        times = time_variable(value, time_dim)
        series["time"] = _stamps(name, times, zone_of(times), data)
        if zone is not None and series["time"].dtype.kind == "M":
            # In UTC, a year or a month may begin in the one before.
            utc = pd.DatetimeIndex(series["time"].values)
            ahead = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None) - utc
            series.attrs[UTC_OFFSET] = ahead.max().total_seconds()
        return series.sortby("time")
    if data is None or (np.diff(data.order) > 0).all():
        return series
    if series.sizes["time"] != len(data.order):
        raise ValueError(
            f"The data are not in order of time, and the covariate {name!r} has neither times nor "
            "their length. Give it a time coordinate."
        )
    return series.isel(time=data.order)


def _own_zone(value: Any) -> Any:
    if isinstance(value, pd.Series | pd.DataFrame):
        return zone_of(value.index)
    return next(filter(None, map(zone_of, getattr(value, "indexes", {}).values())), None)


def _on_sites(what: str, value: xr.DataArray, space: Space) -> xr.DataArray:
    """In memory, and at the data's sites in their order."""
    lacking = {dim: size for dim, size in space.sizes.items() if dim not in value.dims}
    spread = value.drop_vars(list(lacking), errors="ignore").expand_dims(lacking)
    return gathered(space.align(without_seam(spread), what), what)


def _stamps(name: str, times: xr.Variable, zone: Any, data: GivenTimes | None) -> np.ndarray:
    """In UTC, as the data's are if they have a zone; or else by the clock on the wall."""
    stamps = decoding.decode(times)
    if data is None or stamps.dtype.kind != "M" or (zone is None) == (data.zone is None):
        return stamps
    index = pd.DatetimeIndex(stamps)
    if zone is None:
        options = {"ambiguous": np.ones(len(index), dtype=bool), "nonexistent": "shift_forward"}
        moved = index.tz_localize(data.zone, **options).tz_convert(None).values
    else:
        moved = index.tz_localize("UTC").tz_convert(zone).tz_localize(None).values
    within_days = len(index) > 1 and np.diff(np.sort(stamps)).min() < np.timedelta64(20, "h")
    if within_days and (moved != stamps).any():
        raise ValueError(
            f"Only one of the data and the covariate {name!r} has a time zone, so their hours "
            "cannot be matched. Give both one, with .tz_localize, or neither."
        )
    return moved
