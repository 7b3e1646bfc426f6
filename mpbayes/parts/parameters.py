"""A part's parameters as data. Labels, checks, displays and maps all follow from them."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mpbayes.data.space import Space
from mpbayes.stepwise.compat import Tensor
from mpbayes.stepwise.prior import Prior
from mpbayes.stepwise.variables import REAL, free_variable

DATA_UNITS = "{data}"
PER_COVARIATE = " per unit of covariate"


@dataclass(frozen=True)
class Parameter:
    """One variable of ``fit.params``.

    Parameters
    ----------
    name, long_name
        Its name there, and what it means.
    per
        "site" if each site has its own, or "" if all share it. Another word, such as "ring", says
        that it lies along dims of the part's own choosing.
    dims
        Further dims, each with its labels; or with None, if the fit decides its length.
    units
        "{data}" in them stands for the data's own.
    range
        Its lowest and highest value.
    prior
        A `Prior`; or text for display, if the part sees to the prior itself. By default, flat.
    kind
        "estimate"; "choice" for a setting in a step's ``choose``; "fixed" for one that was given;
        "index" for bookkeeping that the law needs; or "interim" for what a law can do without.
        Displays leave out the last two.
    optional
        Whether the law also takes parameters without it, such as those of an earlier release.
    """

    name: str
    long_name: str
    per: str = ""
    dims: Mapping[str, Sequence[Any] | None] = field(default_factory=dict)
    units: str = "1"
    range: tuple[float, float] = REAL
    prior: Prior | str | None = None
    kind: Literal["estimate", "choice", "fixed", "index", "interim"] = "estimate"
    optional: bool = False

    @property
    def shown(self) -> bool:
        return self.kind not in ("index", "interim")

    def variable(self, start: Tensor | ArrayLike, **options: Any) -> Tensor:
        """Add it to the open ``pm.Model`` as a free variable, with its range and its prior.

        Parameters
        ----------
        start
            Its initial value.
        **options
            ``scale``, the size of a natural change of an unbounded parameter in the data's units;
            ``transform``, a PyMC transform in place of that of its range; or other ``dims``.
        """
        prior = self.prior if isinstance(self.prior, Prior) else None
        options.setdefault("dims", tuple(self.dims))
        return free_variable(self.name, prior, start, self.range, labels=self.dims, **options)


def by_name(declared: Sequence[Parameter]) -> dict[str, Parameter]:
    return {parameter.name: parameter for parameter in declared}


def estimated(declared: Sequence[Parameter]) -> list[str]:
    return [each.name for each in declared if each.kind in ("estimate", "interim")]


def labelled(array: xr.DataArray, parameter: Parameter, data_units: str | None) -> xr.DataArray:
    """With its long name, and with its units if they are known."""
    attrs = {"long_name": parameter.long_name}
    if data_units or DATA_UNITS not in parameter.units:
        attrs["units"] = parameter.units.replace(DATA_UNITS, data_units or "")
    return array.assign_attrs(attrs | array.attrs)


def entries(array: xr.DataArray, dims: Sequence[str]) -> dict[str, xr.DataArray]:
    """A parameter split along those of ``dims`` that it has, into entries such as "phi[1]"."""
    own = [dim for dim in dims if dim in array.dims]
    by_label = {}
    for labels in itertools.product(*(array[dim].values for dim in own)):
        entry, index = array, ", ".join(map(str, labels))
        for dim, label in zip(own, labels, strict=True):
            entry = _entry(entry, dim, label)
        by_label[f"{array.name}[{index}]" if own else str(array.name)] = entry
    return by_label


def _entry(array: xr.DataArray, dim: str, label: object) -> xr.DataArray:
    entry = array.sel({dim: label})
    if "units" in entry.attrs and re.fullmatch(r"(cos|sin)\d+", str(label)):  # these have no unit
        return entry.assign_attrs(units=entry.attrs["units"].removesuffix(PER_COVARIATE))
    return entry


def checked(params: xr.Dataset, declared: Sequence[Parameter], space: Space) -> xr.Dataset:
    """The parameters with their entries in the declared order, if they are as declared."""
    for parameter in declared:
        if parameter.kind in ("choice", "fixed", "interim"):
            continue
        if parameter.name not in params:
            if parameter.optional:
                continue
            raise ValueError(f"The parameters lack {parameter.name!r}, which this model needs.")
        for dim, labels in parameter.dims.items():
            if labels is not None:
                params = _in_order(params, parameter.name, dim, list(labels))
        _check_values(params[parameter.name], parameter, space)
    return params


def _in_order(params: xr.Dataset, name: str, dim: str, labels: list[Any]) -> xr.Dataset:
    size = params[name].sizes.get(dim, 1)
    if size != len(labels):
        raise ValueError(
            f"This model has {len(labels)} value(s) of {name!r} along the dim {dim!r}, but the "
            f"parameters have {size}."
        )
    if dim not in params[name].dims:
        params = params.drop_vars(dim, errors="ignore") if dim not in params.dims else params
        params = params.assign({name: params[name].expand_dims(dim)})
    if dim not in params.indexes or not isinstance(labels[0], str):
        return params
    if set(given := params[dim].values.tolist()) != set(labels):
        raise ValueError(f"{name!r} is labelled {given}, but this model's terms are {labels}.")
    return params if given == labels else params.sel({dim: labels})


def _check_values(array: xr.DataArray, parameter: Parameter, space: Space) -> None:
    name, (low, high) = parameter.name, parameter.range
    if not parameter.per and (others := [dim for dim in array.dims if dim not in parameter.dims]):
        raise ValueError(f"{name!r} must be one number for all sites; it has the dims {others}.")
    slack = 1e-9 * (high - low) if np.isfinite(high - low) else 0  # for rounding
    outside = (array.variable < low - slack) | (array.variable > high + slack)
    if not outside.any():
        return
    fault = "is negative" if low == 0 and (array < 0).any() else "is out of range"
    if parameter.per == "site":
        sites = space.flatten(outside.any([dim for dim in array.dims if dim not in space.dims]))
        fault += f" at {sites.sum():,} site(s), the first at {space.describe(int(sites.argmax()))}"
    raise ValueError(f"{name!r} {fault}. It must lie between {low:g} and {high:g}.")
