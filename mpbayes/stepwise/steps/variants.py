"""Variants of a step's functions: with other arguments, or with some variables held fixed."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from mpbayes.compute.snapshot import HoldsUserCode
from mpbayes.stepwise.compat import Model, pm
from mpbayes.stepwise.trace.build import PlanError


@dataclass(frozen=True, eq=False)
class Taking(HoldsUserCode):
    """A function of ``**arguments``, which tells the runner the names that it takes."""

    func: Callable[..., Any]
    names: tuple[str, ...]
    optional: tuple[str, ...] = ()  # which it takes if there are such variables
    rest: bool = False  # whether it has a ``**`` too

    @property
    def __signature__(self) -> inspect.Signature:
        kind = inspect.Parameter.KEYWORD_ONLY
        required = [inspect.Parameter(name, kind) for name in dict.fromkeys(self.names)]
        others = (name for name in self.optional if name not in self.names)
        optional = [inspect.Parameter(name, kind, default=None) for name in others]
        rest = [inspect.Parameter("rest", inspect.Parameter.VAR_KEYWORD)] if self.rest else []
        return inspect.Signature([*required, *optional, *rest])

    def __call__(self, **arguments: Any) -> Any:
        return self.func(**arguments)


def conditioned(model: Model, values: Mapping[str, Any]) -> Model:
    """With some free variables fixed. `pm.do` takes neither initial values nor stand-ins."""
    if derived := [name for name in values if model[name] not in model.free_RVs]:
        raise PlanError(
            f"{derived[0]!r} is a Deterministic, so it cannot be held at its pooled value. Pool "
            "the free variables that it is made of."
        )
    fixed = {
        model[name]: pt.specify_shape(pt.as_tensor(value).astype("float64"), model[name].type.shape)
        if model[name].ndim
        else pt.as_tensor(value).astype("float64")
        for name, value in values.items()
    }
    free = [rv for rv in model.free_RVs if rv not in fixed]
    kept = [*free, *model.observed_RVs, *model.potentials, *model.deterministics]
    new = dict(zip(kept, graph_replace(kept, fixed, strict=False), strict=True))
    with pm.Model(coords={k: v for k, v in model.coords.items() if v is not None}) as result:
        for dim in model.coords.keys() - result.coords.keys():
            result.add_coord(dim, length=model.dim_lengths[dim])
        for old, variable in new.items():
            name, dims = old.name, model.named_vars_to_dims.get(old.name)
            if old in free:
                transform, initval = model.rvs_to_transforms[old], model.rvs_to_initial_values[old]
                result.register_rv(
                    variable, name, dims=dims, default_transform=transform, initval=initval
                )
            elif old in model.observed_RVs:
                result.register_rv(variable, name, observed=model.rvs_to_values[old], dims=dims)
            else:
                kind = pm.Potential if old in model.potentials else pm.Deterministic
                kind(name, variable, dims=dims)
    return result
