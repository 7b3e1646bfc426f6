"""A user's data, checked and copied into a `Panel`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike

from mpbayes.compute.chunks import Values, is_lazy
from mpbayes.compute.memory import require_memory
from mpbayes.data import calendars, decoding
from mpbayes.data.covariates import GivenTimes
from mpbayes.data.names import find_dim, role_of, time_variable
from mpbayes.data.panel import PROVENANCE, Layout, Panel
from mpbayes.data.scenarios import SCENARIO, as_members
from mpbayes.data.space import VARIABLE, Space
from mpbayes.data.survey import Survey
from mpbayes.data.time import TimeAxis
from mpbayes.data.units import same_units
from mpbayes.io.conventions import check_site_dims, projection_of, with_projection
from mpbayes.io.netcdf import with_fields
from mpbayes.io.objects import as_array, without_seam
from mpbayes.io.provenance import credits_in

_DIMS_OF_RESULTS = ("member", VARIABLE, SCENARIO, "quantile", "bound", "chain", "draw")
_DESCRIBING = ("units", "long_name", "standard_name", "cell_methods")


def as_panel(
    data: Any, like: Layout | None = None, coords: Mapping[str, Any] | None = None
) -> Panel:
    """Check a user's data, and copy them into a `Panel`. Lazy ones are read, but not kept.

    With ``like``, the sites and the time step must be those of earlier data.
    """
    if isinstance(data, Panel):
        return data
    if like is not None and like.space.variables:
        return _of_variables(data, like.space.variables, like)
    fields = with_fields(data)[1] if isinstance(data, xr.Dataset) else []
    if like is None and coords is None and len(fields) > 1:
        return _of_variables(data, fields, None)
    array = as_array(data, coords)
    zoned, origin = array.encoding.get("zoned"), array.encoding.get(PROVENANCE, {})
    named = array.encoding.get("sources", [array.encoding.get("source")])
    sources = tuple(Path(name) for name in named if isinstance(name, str) and Path(name).exists())
    if _has_scenarios(array, like):
        array = as_members(array)
    time_dim, member_dim = find_dim(array, "time"), find_dim(array, "member")
    if time_dim is None:
        raise ValueError(
            f"The data have no time dim: their dims are {array.dims}. Rename the right one with "
            ".rename({'old name': 'time'})."
        )
    if 0 in array.shape:
        raise ValueError(f"The data are empty: their sizes are {dict(array.sizes)}.")
    array = without_seam(_without_singletons(array, [time_dim, member_dim]))
    if like is not None:
        array = like.space.align(array, "The new data")
    site_dims = [str(dim) for dim in array.dims if dim not in (time_dim, member_dim)]
    if like is None:
        check_site_dims(array, site_dims)
    if len(site_dims) > (len(like.space.dims) if like else 2):
        raise ValueError(
            f"Besides time and member, the data have the dims {site_dims}. Expected two for a "
            "grid or one for sites. Select one level with .isel, or rename a dim to 'member'."
        )
    space = like.space if like else Space.of(array, site_dims)

    stamps = decoding.decode(time_variable(array, time_dim))
    zoned = time_variable(array, time_dim) if zoned is None else zoned  # a DataFrame's own times
    if like is not None:
        stamps = _as_fitted(stamps, zoned, like.time)
    order = np.argsort(stamps, kind="stable")
    time = TimeAxis.of(stamps[order])
    first = 0
    if like is not None:
        located = like.time.locate(time.stamps, "the new data")
        if np.diff(located).min() > 1:
            raise ValueError("The new data have a longer time step than the fit. Use the same.")
        first, time = located[0], replace(time, ticks=located - located[0])

    members = array[member_dim].values if member_dim else None
    if not is_lazy(array):
        needed = 8 * array.size // len(stamps) * time.size
        instead = "Select a part, or open them lazily with mpbayes.read(..., chunks='auto')."
        require_memory(3 * needed, "Fitting these data", instead)
    flat = space.flatten(array, *filter(None, [member_dim, time_dim]))
    ticks = time.ticks[np.argsort(order)]
    values = on_every_tick(flat if member_dim else flat[None], ticks, np.arange(time.size))
    layout = Layout(
        space,
        time,
        tuple(map(str, array.dims)),
        time_dim,
        member_dim,
        members,
        None if array.name is None else str(array.name),
        {key: value for key, value in array.attrs.items() if key in _DESCRIBING},
        projection=projection_of(array),
        provenance=origin,
    )
    if like is not None and not same_units(like.units, layout.units):
        raise ValueError(
            f"The new data are in {layout.units!r}, but the fit is in {like.units!r}. Convert "
            "them, and set their `units` attribute."
        )
    given = GivenTimes(order, decoding.zone_of(zoned))
    panel = Panel(values, layout, first + np.arange(time.size), Survey.of(values), sources, given)
    _check_values(panel)
    return panel


def _as_fitted(stamps: np.ndarray, zoned: Any, axis: TimeAxis) -> np.ndarray:
    """In UTC, if a fit saved in format 3 or before has these local days or months so."""
    if stamps.dtype.kind != "M" or axis.stamps.dtype.kind != "M" or axis.steps_a_day:
        return stamps
    if (zone := decoding.any_zone(zoned)) is None or decoding.zone_of(zoned) is not None:
        return stamps
    local = pd.DatetimeIndex(stamps).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    utc = local.tz_convert(None).values
    mine, theirs, fitted = (a - a.astype("M8[D]") for a in (stamps, utc, axis.stamps))
    return utc if np.isin(theirs, fitted).any() and not np.isin(mine, fitted).any() else stamps


def _has_scenarios(array: xr.DataArray, like: Layout | None) -> bool:
    """Without positions, a dim of that name may be that of the sites."""
    if array.sizes.get(SCENARIO, 0) < 2:
        return False
    if like is not None:
        return SCENARIO not in like.space.dims
    placed = _placed_dims(array)
    return bool(placed) and SCENARIO not in placed


def _of_variables(data: Any, names: Sequence[str], like: Layout | None) -> Panel:
    if not isinstance(data, xr.Dataset) or not set(names) <= set(map(str, data)):
        raise ValueError(f"The fit is of several variables. Pass a Dataset with {list(names)}.")
    dataset = with_fields(data)[0].rename({name: str(name) for name in data})
    first = dataset[names[0]]
    for name in names:
        if name in _DIMS_OF_RESULTS:
            raise ValueError(f"Results may have a dim called {name!r}. Rename that variable.")
        if set(dataset[name].dims) != set(first.dims):
            raise ValueError(
                f"To be fitted together, variables need the same dims, but {names[0]!r} has "
                f"{first.dims} and {name!r} has {dataset[name].dims}. Select those to fit, as in "
                f"dataset[{names[0]!r}], or give the other gaps with .reindex."
            )
    panels = {}
    for name in names:
        try:
            array = with_projection(dataset[name], dataset).transpose(*first.dims)
            panels[name] = as_panel(array, like and like.of_variable(name))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    one = panels[names[0]]
    layout = replace(
        one.layout,
        space=one.layout.space.for_variables(names),
        name=None,
        attrs={},
        provenance=one.layout.provenance or credits_in(data.attrs),
        variable_attrs={name: panel.layout.attrs or {} for name, panel in panels.items()},
    )
    values = np.concatenate([panel.values for panel in panels.values()], axis=-1)
    sources = tuple(source for panel in panels.values() for source in panel.sources)
    return replace(one, values=values, layout=layout, survey=Survey.of(values), sources=sources)


def on_every_tick(
    values: Values, ticks: np.ndarray, wanted: np.ndarray, dtype: DTypeLike = float
) -> Values:
    """A copy of (..., time, site) values at the sorted ticks ``wanted``, with NaN where absent."""
    if not is_lazy(values):
        spread = np.full((*values.shape[:-2], len(wanted), values.shape[-1]), np.nan, dtype)
        spread[..., np.searchsorted(wanted, ticks), :] = values
        return spread
    dims = ("member", "tick", "site")[-values.ndim :]
    floats = values.astype(np.result_type(np.float32, values.dtype))
    return xr.DataArray(floats, {"tick": ticks}, dims).reindex(tick=wanted).data


def _placed_dims(array: xr.DataArray) -> set[Any]:
    return {
        dim
        for name, variable in array.coords.variables.items()
        if role_of(name, variable) in ("lat", "lon", "x", "y")
        for dim in variable.dims
    }


def _without_singletons(array: xr.DataArray, keep: list[str | None]) -> xr.DataArray:
    """Drop dims of length 1, such as a level, but not the dim of a lone station."""
    placed = _placed_dims(array)
    others = [dim for dim in array.dims if dim not in keep]
    lone = [dim for dim in others if array.sizes[dim] == 1 and dim not in placed]
    return array.squeeze(lone if len(lone) < len(others) else lone[:-1])


def _check_values(panel: Panel) -> None:
    survey, layout = panel.survey, panel.layout
    if (sites := np.flatnonzero(np.isinf(survey.low) | np.isinf(survey.high))).size:
        tick = np.argmax(np.asarray(np.isinf(panel.values[..., sites[0]])).any(axis=0))
        when = calendars.describe(layout.time.stamps_at(np.array([tick]))[0])
        raise ValueError(
            f"The data have {int(np.isinf(panel.values).sum()):,} infinite value(s), the first at "
            f"time {when}, {layout.space.describe(sites[0])}. Mark them as missing: "
            "data.where(np.isfinite(data))."
        )
    if not survey.present.any():
        raise ValueError("Every value of the data is missing. Check the variable and selection.")
