"""A step whose parameters have other names outside it than its own functions know."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import xarray as xr

from mpbayes.stepwise.compat import Model
from mpbayes.stepwise.step import Function, Step, argument_names, derived_key
from mpbayes.stepwise.steps.variants import Taking

Arrays = dict[str, xr.DataArray]


@dataclass(frozen=True, eq=False)
class Renaming:
    """The mappings go from the inner names to the outer."""

    names: Mapping[str, str]
    dims: Mapping[str, str] = field(default_factory=dict)
    # Steps that share a function must still do so, for it to run once.
    _made: dict[Any, Function] = field(default_factory=dict, compare=False)

    def step(self, step: Step) -> Step:
        with_own = step.replace(needs=[*step.needs, *step.estimates])
        new, made = self.names, partial(self._function, step)
        return step.replace(
            model=made(step.model, self._model),
            shortcut=made(step.shortcut, self._model),
            estimates=[new.get(name, name) for name in step.estimates if name not in step.choose],
            needs=[new.get(name, name) for name in step.needs],
            latent=[new.get(name, name) for name in step.latent],
            shared=[new.get(name, name) for name in step.shared],
            choose={new.get(name, name): values for name, values in step.choose.items()},
            prepare=[made(each, _unchanged, constants=True) for each in step.prepare],
            start=made(step.start, self._arrays),
            criterion=made(step.criterion, _unchanged),
            masked=made(step.masked, _unchanged),
            finish=[self._function(with_own, each, self._arrays) for each in step.finish],
            key=derived_key(step, *new.items(), *self.dims.items()),
        )

    def inward(self, value: Any) -> Any:
        return _with_dims(value, {new: old for old, new in self.dims.items()})

    def _function(
        self,
        step: Step,
        function: Function | None,
        outward: Callable[[Any], Any],
        constants: bool = False,
    ) -> Function | None:
        if function is None:
            return None
        parameters = {*step.needs, *step.choose} & set(self.names)
        names = argument_names(step, function)
        old = {self.names[name] if name in parameters else name: name for name in names}
        kinds = [each.kind for each in inspect.signature(function).parameters.values()]
        rest = constants and inspect.Parameter.VAR_KEYWORD in kinds
        known = {new: name for name, new in self.names.items()} | old
        taking = Taking(partial(self._call, function, known, outward), tuple(old), rest=rest)
        return self._made.setdefault((function, tuple(old), outward), taking)

    def _call(
        self, function: Function, old: Mapping[str, str], outward: Function, /, **given: Any
    ) -> Any:
        return outward(function(**{old[k]: self.inward(v) for k, v in given.items() if k in old}))

    def _model(self, model: Model) -> Model:
        """The same model, changed in place."""
        for old, new in self.names.items():
            if old in model.named_vars:
                variable = model.named_vars[new] = model.named_vars.pop(old)
                variable.name = new
            if old in model.named_vars_to_dims:
                model.named_vars_to_dims[new] = model.named_vars_to_dims.pop(old)
        for old, new in self.dims.items():
            if old in model.coords:
                labels = model.coords[old]
                model.add_coord(
                    new, labels, length=model.dim_lengths[old] if labels is None else None
                )
                for name, own in list(model.named_vars_to_dims.items()):
                    model.named_vars_to_dims[name] = tuple(
                        new if dim == old else dim for dim in own
                    )
        return model

    def _arrays(self, arrays: Mapping[str, Any]) -> Arrays:
        return {self.names.get(k, k): _with_dims(array, self.dims) for k, array in arrays.items()}


def _with_dims(value: Any, names: Mapping[str, str]) -> Any:
    own = {old: new for old, new in names.items() if old in getattr(value, "dims", ())}
    return value.rename(own) if own else value


def _unchanged(value: Any) -> Any:
    return value
