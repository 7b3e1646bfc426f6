"""One variable's part among those of others: its names get a prefix, and it sees only its data."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import xarray as xr

from mpbayes.data.space import VARIABLE
from mpbayes.parts.parameters import Parameter
from mpbayes.pooling.surgery import Taking, renamed
from mpbayes.stepwise.compat import Model, cached_property
from mpbayes.stepwise.step import Function, Step, argument_names

Arrays = dict[str, xr.DataArray]


def prefix_of(variable: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", variable) + "_"


@dataclass(frozen=True, eq=False)
class Prefixed:
    """The parameters that a part declares for one variable, such as ``mu`` for ``tas_mu``."""

    variable: str
    declared: Sequence[Parameter]
    # Steps that share a function must still do so, for it to run once.
    _made: dict[Any, Function] = field(default_factory=dict, compare=False)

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
        return xr.Dataset({name: self._as_declared(array) for name, array in arrays.items()})

    def step(self, step: Step) -> Step:
        with_own = step.replace(needs=[*step.needs, *step.estimates])
        new, made = self.names, partial(self._function, step)
        return step.replace(
            model=made(step.model, self._model),
            shortcut=made(step.shortcut, self._model),
            name=prefix_of(self.variable) + step.name,
            estimates=[new.get(name, name) for name in step.estimates if name not in step.choose],
            needs=[new.get(name, name) for name in step.needs],
            latent=[new.get(name, name) for name in step.latent],
            choose={new.get(name, name): values for name, values in step.choose.items()},
            prepare=[self._data, *(made(each, _unchanged) for each in step.prepare)],
            start=made(step.start, self._arrays),
            criterion=made(step.criterion, _unchanged),
            masked=made(step.masked, _unchanged),
            finish=[self._function(with_own, each, self._arrays) for each in step.finish],
            key=None if step.key is None else (step.key, self.variable),
        )

    def _data(
        self,
        series: xr.DataArray,
        covariates: xr.DataArray,
        lowest: xr.DataArray,
        highest: xr.DataArray,
    ) -> Arrays:
        given = {"series": series, "covariates": covariates, "lowest": lowest, "highest": highest}
        label = {VARIABLE: self.variable}
        return {k: a.sel(label, drop=True) for k, a in given.items() if VARIABLE in a.dims}

    def _function(
        self, step: Step, function: Function | None, outward: Callable[[Any], Any]
    ) -> Function | None:
        if function is None:
            return None
        parameters = {*step.needs, *step.choose} & set(self.names)
        names = argument_names(step, function)
        old = {self.names[name] if name in parameters else name: name for name in names}
        taking = Taking(partial(self._call, function, old, outward), tuple(old))
        return self._made.setdefault((function, tuple(old), outward), taking)

    def _call(
        self, function: Function, old: Mapping[str, str], outward: Function, /, **given: Any
    ) -> Any:
        return outward(function(**{old[k]: self._as_declared(each) for k, each in given.items()}))

    def _as_declared(self, value: Any) -> Any:
        if not isinstance(value, xr.DataArray):
            return value
        return value.rename({new: old for old, new in self.dims.items() if new in value.dims})

    def _model(self, model: Model) -> Model:
        return renamed(model, self.names, self.dims)

    def _arrays(self, found: Mapping[str, Any]) -> Arrays:
        arrays = {self.names.get(name, name): xr.DataArray(each) for name, each in found.items()}
        return {
            name: array.rename({old: new for old, new in self.dims.items() if old in array.dims})
            for name, array in arrays.items()
        }


def _unchanged(value: Any) -> Any:
    return value
