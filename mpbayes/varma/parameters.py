"""A Dataset of parameters: labelling a fit's, and checking a user's."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mpbayes.data.space import OTHER, Space
from mpbayes.spatial.protocol import SpatialModel
from mpbayes.temporal.arma import ARMA
from mpbayes.temporal.sites import Sites
from mpbayes.temporal.stationary import is_stationary
from mpbayes.temporal.step import TemporalStage

_OWN_DIMS = {"beta": "covariate", "gamma": "harmonic", "phi": "ar_lag", "theta": "ma_lag"}
_PER_COVARIATE = " per unit of covariate"
_LONG_NAMES = {
    "mu": "constant of the mean",
    "trend": "trend of the mean",
    "beta": "coefficient of the mean",
    "sigma": "innovation standard deviation",
    "phi": "autoregressive coefficient",
    "theta": "moving-average coefficient",
    "p": "autoregressive order",
    "q": "moving-average order",
    "alpha": "inverse range",
    "kappa": "smoothness",
    "nugget": "share of variance that is a site's own",
    "correlation": "correlation of the innovations",
    "gamma": "seasonal coefficient of the log standard deviation",
    "weight": "weight on a neighbour",
    "conditional_sd": "standard deviation given the neighbours",
    "order": "place in the maximin order",
    "neighbor": "site number of a neighbour",
    "xi": "coherence at one degree of latitude",
    "tau": "decay of coherence with wavenumber",
}


def labelled(params: xr.Dataset, units: str | None) -> xr.Dataset:
    """The parameters with long names, and with units where they are known."""
    scaled = {
        "mu": "{}",
        "sigma": "{}",
        "trend": "{} per time step",
        "beta": "{}" + _PER_COVARIATE,
    }
    params = params.copy()
    for name, array in params.items():
        attrs = {"long_name": _LONG_NAMES.get(str(name), str(name))}
        if name not in scaled:
            attrs["units"] = "1"
        elif units:
            attrs["units"] = scaled[str(name)].format(units)
        array.attrs = attrs | array.attrs
    return params


def entries(params: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each parameter, with vectors split into entries such as "phi[1]"."""
    split: dict[str, xr.DataArray] = {}
    for name, array in params.items():
        if (dim := _OWN_DIMS.get(str(name))) in array.dims:
            split |= {f"{name}[{k}]": _entry(array, str(dim), k) for k in array[dim].values}
        else:
            split[str(name)] = array
    return split


def _entry(array: xr.DataArray, dim: str, label: Any) -> xr.DataArray:
    entry = array.sel({dim: label})
    if "units" in entry.attrs and re.fullmatch(r"(cos|sin)\d+", str(label)):  # these have no unit
        return entry.assign_attrs(units=entry.attrs["units"].removesuffix(_PER_COVARIATE))
    return entry


def overview(params: xr.Dataset) -> pd.DataFrame:
    """The range of each parameter over the sites that have an estimate."""
    rows = {}
    for name, array in entries(params).items():
        values = pd.Series(array.values.ravel()).dropna()
        settled = name in ("order", "neighbor") or (name in ("p", "q") and values.nunique() < 2)
        if not settled:
            spread = {"min": values.min(), "median": values.median(), "max": values.max()}
            rows[name] = {"count": len(values), **spread, "units": array.attrs.get("units", "")}
    return pd.DataFrame.from_dict(rows, orient="index").replace({"units": {"1": ""}})


def structure(temporal: ARMA, spatial: SpatialModel) -> pd.DataFrame:
    """A row for each parameter of a model that has met no data yet."""
    priors = {**(temporal.priors or {}), **(getattr(spatial, "priors", None) or {})}
    usual = {"weight": "normal, set from the data"}
    own = [
        name for name in temporal._free if name != "beta" or temporal.harmonics or name in priors
    ]
    orders = [name for name in "pq" if not isinstance(getattr(temporal, name), int)]
    usual |= {name: f"chosen by {temporal.criterion.upper()}" for name in orders}
    rows = {
        name: (
            stage,
            each or "-",
            _LONG_NAMES[name],
            str(priors.get(name, usual.get(name, "flat"))),
        )
        for stage, each, names in [("temporal", "site", own + orders), *spatial._outline()]
        for name in names
    }
    return pd.DataFrame.from_dict(rows, "index", columns=["stage", "for each", "meaning", "prior"])


def space_of(params: Any) -> Space:
    """The sites that a Dataset of parameters describes."""
    if not isinstance(params, xr.Dataset):
        raise TypeError(
            f"`params` must be an xarray Dataset like fit.params, not {type(params).__name__}: "
            "xr.Dataset({'mu': 0, 'sigma': 1, ...}, coords={'lat': ..., 'lon': ...})."
        )
    dims = [*(params["sigma"].dims if "sigma" in params else ()), *params.dims]
    return Space.of(
        params,
        [str(d) for d in dict.fromkeys(dims) if not _is_parameter_dim(str(d))],
    )


def _is_parameter_dim(dim: str) -> bool:
    return dim in _OWN_DIMS.values() or dim.endswith((OTHER, "_pair", "_rank"))


def checked_sites(params: xr.Dataset, stage: TemporalStage) -> Sites:
    """The temporal parameters, if they are complete and describe stationary series."""
    if absent := [name for name in stage.parameters if name not in params]:
        raise ValueError(f"The parameters lack {absent[0]!r}, which this model needs.")
    params = params[stage.parameters]
    sizes = {
        "beta": len(stage.mean.labels),
        "gamma": len(stage.mean.variance_labels),
        "phi": max(stage.ar_orders),
        "theta": max(stage.ma_orders),
    }
    for name in set(sizes) & set(stage.parameters):
        dim = _OWN_DIMS[name]
        if dim not in params[name].dims:
            params[name] = params[name].expand_dims(dim)
        if params.sizes[dim] != sizes[name]:
            raise ValueError(
                f"This model has {sizes[name]} value(s) of {name!r} along the dim {dim!r}, but "
                f"the parameters have {params.sizes[dim]}."
            )
    if "covariate" in params.coords:
        if set(params["covariate"].values) != set(stage.mean.labels):
            raise ValueError(
                f"'beta' is labelled {params['covariate'].values.tolist()}, but the terms of the "
                f"mean are {stage.mean.labels}."
            )
        params = params.sel(covariate=stage.mean.labels)
    sites = Sites.of(params, stage.mean, stage.space)
    for bad, problem in [
        (sites.sigma < 0, "'sigma' is negative"),
        (~is_stationary(sites.phi), "'phi' is not stationary, so a run has no law to start from"),
    ]:
        if bad.any():
            where = stage.space.describe(int(np.argmax(bad)))
            raise ValueError(f"At {bad.sum():,} site(s), the first at {where}, {problem}.")
    return sites
