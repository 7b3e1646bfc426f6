"""One variable's part among those of others: its names get a prefix, and it sees only its data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import xarray as xr

from mpbayes.data.space import VARIABLE
from mpbayes.parts.parameters import Parameter
from mpbayes.stepwise.compat import cached_property
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.steps.renaming import Renaming

Arrays = dict[str, xr.DataArray]


def prefix_of(variable: str) -> str:
    return variable and re.sub(r"\W|^(?=\d)", "_", variable) + "_"


@dataclass(frozen=True, eq=False)
class Prefixed:
    """The parameters that a part declares for one variable, such as ``mu`` for ``tas_mu``."""

    variable: str
    declared: Sequence[Parameter]

    @cached_property
    def names(self) -> dict[str, str]:
        return {each.name: prefix_of(self.variable) + each.name for each in self.declared}

    @cached_property
    def dims(self) -> dict[str, str]:
        return {dim: prefix_of(self.variable) + dim for p in self.declared for dim in p.dims}

    @property
    def parameters(self) -> list[Parameter]:
        return [
            replace(p, name=self.names[p.name], dims={self.dims[k]: v for k, v in p.dims.items()})
            for p in self.declared
        ]

    def own(self, params: xr.Dataset) -> xr.Dataset:
        """As the part knows them."""
        arrays = {old: params[new] for old, new in self.names.items() if new in params}
        return xr.Dataset({name: self._renaming.inward(array) for name, array in arrays.items()})

    @cached_property
    def _renaming(self) -> Renaming:
        return Renaming(self.names, self.dims)

    def step(self, step: Step) -> Step:
        step = self._renaming.step(step)
        return step.replace(
            name=prefix_of(self.variable) + step.name, prepare=[self._data, *step.prepare]
        )

    def _data(
        self,
        series: xr.DataArray,
        uncut: xr.DataArray,
        covariates: xr.DataArray,
        lowest: xr.DataArray,
        highest: xr.DataArray,
    ) -> Arrays:
        given = {"series": series, "covariates": covariates, "lowest": lowest, "highest": highest}
        given["uncut"] = uncut
        label = {VARIABLE: self.variable}
        return {k: a.sel(label, drop=True) for k, a in given.items() if VARIABLE in a.dims}
