"""Calling a step's function, on real arrays or on stand-ins."""

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import shared_constructor
from pytensor.graph.basic import Variable

from mpbayes.stepwise.compat import one_at_a_time, pm
from mpbayes.stepwise.step import Step
from mpbayes.stepwise.trace.subsets import Subsets

QUIET = ("ignore", None, RuntimeWarning, None, 0)  # the filter of warnings during a build


class PlanError(ValueError):
    """A step's model is not what its `Step` says. No data could make it fit."""


def build(step: Step, arguments: Mapping[str, Any]) -> Any:
    """Call the step's function, outside any model that the caller has open."""
    open_models = pm.model.core.MODEL_MANAGER.active_contexts
    suspended = open_models.copy()
    open_models.clear()
    try:
        model = step.model(**arguments)
    finally:
        open_models[:] = suspended
    if not isinstance(model, pm.Model):
        raise PlanError(
            f"The function of step {step.name!r} returned {type(model).__name__}, not a "
            "pm.Model. End it with `return model`; for Bambi, build it and return .backend.model."
        )
    return model


def on_arrays(subsets: Subsets, subset: int) -> Any:
    """The model as PyMC builds it from real arrays, which the function is free to change."""
    copies = {name: value.copy() for name, value in subsets.values(subset).items()}
    return build(subsets.step, {**copies, **subsets.settings})


def of_subset(subsets: Subsets, subset: int) -> Any:
    """One subset's model; on constants, if the function uses what only tensors have."""
    values = subsets.values(subset)
    with suppress(Exception):
        return on_arrays(subsets, subset)
    with data_as_given():
        try:
            return on_arrays(subsets, subset)
        except Exception:
            if not all(value.dtype.kind in "biuf" for value in values.values()):
                raise
        tensors = {name: pt.constant(v, name=name, dtype=v.dtype) for name, v in values.items()}
        return build(subsets.step, {**tensors, **subsets.settings})


@dataclass(frozen=True)
class _Contained:
    tensor: Any


@shared_constructor.register(_Contained)
def _as_container(value: _Contained, name: str | None = None, **options: Any) -> Any:
    return pt.tensor_copy(value.tensor).copy(name)


@contextmanager
def data_as_given() -> Iterator[dict[Any, Any]]:
    """On this thread, `pm.Data` takes tensors, and NaN is neither refused nor imputed.

    It gives the containers that `pm.set_data` put a stand-in into, each with that stand-in.
    """
    usual, set_data, thread = pm.pytensorf.convert_data, pm.Model.set_data, threading.get_ident()
    assigned, restored = dict[Any, Any](), {}

    def for_observed(data: Any) -> Any:
        converted = usual(data)
        if threading.get_ident() == thread and isinstance(converted, np.ma.MaskedArray):
            return pt.as_tensor(_with_nan(data, np.ma.getmaskarray(converted)))
        return converted

    def for_container(data: Any) -> Any:
        converted = for_observed(data)
        if threading.get_ident() == thread and isinstance(converted, Variable):
            return _Contained(converted)
        return converted

    def assign(model: Any, name: str, values: Any, coords: Any = None) -> None:
        real = getattr(values, "_value", values)
        if threading.get_ident() != thread or not isinstance(real, np.ndarray | np.generic):
            return set_data(model, name, values, coords)
        set_data(model, name, np.nan_to_num(real), coords)
        model[name].set_value(np.array(real, model[name].dtype))
        assigned.pop(model[name], None)
        if real is not values:
            assigned[model[name]], restored[model[name]] = values, model[name].get_value()
            # Whatever reads the container outside the graph gets nonsense, and fails the check.
            model[name].set_value(np.full(real.shape, np.nan).astype(model[name].dtype))
            if model.named_vars_to_dims.get(name):
                values._read(np.shape)  # the lengths of those dims are not in the graph

    errors = np.errstate(divide="warn", over="warn", under="ignore", invalid="warn")
    with one_at_a_time, errors, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        before = pm.data.convert_data
        pm.pytensorf.convert_data, pm.data.convert_data = for_observed, for_container
        pm.Model.set_data = assign
        try:
            yield assigned
        finally:
            pm.pytensorf.convert_data, pm.data.convert_data = usual, before
            pm.Model.set_data = set_data
            for container in assigned:
                container.set_value(restored[container])


def _with_nan(data: Any, mask: np.ndarray) -> np.ndarray:
    return np.where(mask, np.nan, np.asarray(data, dtype=float))
